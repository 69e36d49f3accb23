"""Unsupervised training of any method with Lightning."""

from torchia.training.data import ChannelData
from torchia.training.module import PipelineModule
from torchia.training.tasks import Task

__all__ = ["ChannelData", "PipelineModule", "Task"]
