"""Where work runs: on which device, and in which of several processes."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist


def choose_device(name: str) -> torch.device:
    """``auto`` is CUDA if that works. It is never MPS, which lacks complex linear algebra.

    Without an index, a node's processes take its GPUs in turn, and share them if they are more.
    """
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() and cuda_works() else "cpu"
    kind, _, index = name.partition(":")
    if kind not in ("cpu", "cuda") or not (index.isdigit() or name == kind):
        raise ValueError(f"unknown device {name!r}: choose from auto, cpu, cuda, cuda:N")
    if kind == "cpu":
        return torch.device("cpu")
    count = torch.cuda.device_count()
    number = int(index) if index else _own_gpu()
    if number >= count:
        raise ValueError(f"device {name!r} is not available: PyTorch sees {count} CUDA devices")
    if fault := fault_of(number):
        raise ValueError(f"device {name!r} cannot be used: {fault}")
    return torch.device("cuda", number)


def cuda_works() -> bool:
    """Whether this process's GPU can be used. A warning tells why not."""
    if fault := fault_of(_own_gpu()):
        warnings.warn(f"the CPU is used, since {fault}", stacklevel=2)
    return not fault


def fault_of(gpu: int) -> str | None:
    """PyTorch also lists a GPU that is full, or that its build has no kernels for."""
    try:
        torch.ones(1, dtype=torch.complex64, device=torch.device("cuda", gpu)).sum().item()
    except (RuntimeError, AssertionError) as error:
        cause = str(error).partition("\n")[0]
        return (
            f"PyTorch {torch.__version__} cannot compute on cuda:{gpu} ({cause}). If the GPU is "
            "free, install a build of PyTorch that supports it"
        )
    return None


def _own_gpu() -> int:
    rank = os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_LOCALID", "0")
    return int(rank) % max(torch.cuda.device_count(), 1)


def synchronize(device: torch.device) -> None:
    """Wait for the device, before reading a clock."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)


class Team:
    """The processes that ``torchrun`` started, or this one alone."""

    def __init__(self) -> None:
        self.size = dist.get_world_size() if dist.is_initialized() else 1
        self.rank = dist.get_rank() if dist.is_initialized() else 0
        self.leads = self.rank == 0

    def gather(self, value: Any) -> list[Any]:
        """Every process's value, in the order of their ranks."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values


@contextlib.contextmanager
def team() -> Iterator[Team]:
    """Join the other processes, if there are any and the caller has not joined them already."""
    joins = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not dist.is_initialized()
    if joins:
        dist.init_process_group("gloo")
    try:
        yield Team()
    finally:
        if joins:
            dist.destroy_process_group()
