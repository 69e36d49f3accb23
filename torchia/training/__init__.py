"""Unsupervised training of the learned steps with Lightning."""

from torchia.training.data import ChannelData, Task
from torchia.training.module import PipelineModule

__all__ = ["ChannelData", "PipelineModule", "Task"]
