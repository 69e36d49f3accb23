"""What Lightning must be told on a cluster: which device a process takes, and whose job this is."""

import hashlib
import os
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy

from torchia.experiments.devices import cuda_works


def placement(accelerator: Any, devices: Any, strategy: Any) -> dict[str, Any]:
    """The trainer's settings that must change for the devices of this node."""
    gpus = torch.cuda.device_count() if accelerator in ("auto", "gpu", "cuda") else 0
    changes: dict[str, Any] = {}
    if accelerator == "auto" and not (gpus and cuda_works()):
        changes["accelerator"], gpus = "cpu", 0  # MPS lacks complex linear algebra.
    if devices == "auto" and (launched := _launched_on_this_node()) > 1:
        changes["devices"] = devices = launched
    processes = int(devices) if str(devices).isdigit() else 0
    if 0 < gpus < processes and str(strategy).startswith(("auto", "ddp")):
        # Lightning refuses to name a GPU twice, and NCCL to share one.
        shared = DDPStrategy(
            parallel_devices=[torch.device("cuda", rank % gpus) for rank in range(processes)],
            process_group_backend="gloo",
        )
        changes |= {"accelerator": "cuda", "devices": "auto", "strategy": shared}
    return changes


def requeue_folder(root: Path, config: str) -> Path | None:
    """Where this Slurm job alone keeps the checkpoints from which it goes on after a requeue.

    Lightning resumes any ``hpc_ckpt`` that it finds in its root, whichever job wrote it.
    """
    if not SLURMEnvironment.detect():
        return None
    training = hashlib.sha256(config.encode()).hexdigest()[:8]  # A job may train several times.
    return root / f"slurm_{os.environ.get('SLURM_JOB_ID', 'job')}_{training}"


def _launched_on_this_node() -> int:
    count = os.environ.get("LOCAL_WORLD_SIZE", "")
    if not count and SLURMEnvironment.detect():
        count = os.environ.get("SLURM_NTASKS_PER_NODE", "")
    return int(count) if count.isdigit() else 1
