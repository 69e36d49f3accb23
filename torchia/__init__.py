"""Differentiable layers for multi-cell MIMO transceiver design under imperfect channel knowledge."""

from torchia import metrics
from torchia.records import CSI, Design

__all__ = ["CSI", "Design", "metrics"]
