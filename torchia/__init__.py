"""Differentiable layers for multi-cell MIMO transceiver design under imperfect CSI."""

from torchia import adapters, baselines, channels, estimation, functional, metrics, problem
from torchia import records as records  # Registers the names that old pickles use.
from torchia.files.designs import read_design, write_design
from torchia.files.layout import Channels, arrange
from torchia.files.pipelines import load, save
from torchia.files.reader import read_channels
from torchia.fusion.fused import fuse
from torchia.fusion.purity import pure
from torchia.methods.method import Method
from torchia.network import links
from torchia.network.csi import CSI
from torchia.network.records import Design, Memory, State
from torchia.pipeline import Pipeline
from torchia.sample_average import SampleAverage
from torchia.scheduler import Scheduler
from torchia.stages.duality import priced_precoder, prices_of
from torchia.stages.inner import SLNRBeamformer
from torchia.stages.outer import GrassmannTracker
from torchia.stages.power import EEPowerAllocator
from torchia.stages.receiver import FDPMReceiver, MMSEReceiver

__version__ = "0.4.0"

__all__ = [
    "CSI",
    "Channels",
    "Design",
    "EEPowerAllocator",
    "FDPMReceiver",
    "GrassmannTracker",
    "MMSEReceiver",
    "Memory",
    "Method",
    "Pipeline",
    "SLNRBeamformer",
    "SampleAverage",
    "Scheduler",
    "State",
    "adapters",
    "arrange",
    "baselines",
    "channels",
    "estimation",
    "functional",
    "fuse",
    "links",
    "load",
    "metrics",
    "priced_precoder",
    "prices_of",
    "problem",
    "pure",
    "read_channels",
    "read_design",
    "save",
    "write_design",
]
