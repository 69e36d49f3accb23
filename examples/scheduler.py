"""Proportional-fair scheduling over slots: weigh each user by the inverse of its mean rate."""

import torch
from torch import Tensor

import torchia
from torchia.channels import Hexagonal

MEMORY = 0.9

# Twice as many users as antennas, so that no slot can serve them all.
scenario = Hexagonal(users=8, transmit_antennas=4, speed_kmh=30, error=0.02, edge_snr_db=10)
pipeline = torchia.Pipeline.priced(rounds=3, objective="rate")


def throughput(fair: bool) -> Tensor:
    """Each user's mean rate over the slots, ``[networks, B, K]``."""
    design, recent, rates = None, torch.ones(()), []
    for channel, csi in scenario.trajectory(4, slots=40, seed=0):
        design = pipeline(csi, design, weights=1 / recent if fair else 1.0)
        rates.append(torchia.metrics.rate(channel, design.precoder, csi.noise_power))
        recent = MEMORY * recent + (1 - MEMORY) * rates[-1]
    return torch.stack(rates).mean(0)


for name, fair in (("equal weights", False), ("proportional fair", True)):
    rate = throughput(fair)
    print(f"{name}: {rate.quantile(0.1):.3f} bit/s/Hz at the 10th percentile of the users", end="")
    print(f" (mean {rate.mean():.3f})")
