"""The four stages. Each is ``stage(csi, design) -> Design``."""
