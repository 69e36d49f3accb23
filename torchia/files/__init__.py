"""Channels, designs and pipelines on disk. The public names are exported by `torchia` itself."""
