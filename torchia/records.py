"""Where ``torch.load`` finds what ``torch.save`` pickled under a released module's name."""

import sys

import torch

from torchia.network.csi import CSI
from torchia.network.records import Design, State
from torchia.problem import returning
from torchia.steps import graph, offsets

__all__ = ["CSI", "Design", "State"]

MOVED = {"methods.returning": returning, "stages.learned": offsets, "stages.neighbours": graph}
sys.modules.update({f"torchia.{name}": module for name, module in MOVED.items()})
torch.serialization.add_safe_globals([(returning.Standing, "torchia.methods.returning.Standing")])
