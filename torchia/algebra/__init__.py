"""Guarded linear algebra and the geometry of subspaces. Nothing here knows of networks."""
