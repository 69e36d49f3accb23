"""Differentiable layers for multi-cell MIMO transceiver design under imperfect channel knowledge."""

from torchia import functional, metrics
from torchia.pipeline import Pipeline
from torchia.records import CSI, Design
from torchia.stages.inner import SLNRBeamformer
from torchia.stages.outer import GrassmannTracker
from torchia.stages.power import EEPowerAllocator
from torchia.stages.receiver import FDPMReceiver, MMSEReceiver
from torchia.fusion.fused import fuse
