"""Where records that were pickled by ``torch.save`` under this module's name are found."""

from torchia.network.records import CSI, Design, State

__all__ = ["CSI", "Design", "State"]
