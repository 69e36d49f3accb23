"""Learn the phases of a reflecting surface by the gradient that flows through the pipeline."""

import math

import torch
from torch import Tensor, nn

import torchia

USERS, ANTENNAS, ELEMENTS = 4, 4, 32
generator = torch.Generator().manual_seed(0)


def gaussian(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.complex64, generator=generator)


# The paths by way of the surface change slowly, and the weak direct ones in every slot.
to_surface, to_users = gaussian(ELEMENTS, ANTENNAS), gaussian(USERS, ELEMENTS)
pipeline = torchia.Pipeline.priced(max_power=1.0, rounds=3, objective="rate")


def sum_rate(phases: Tensor, slots: int) -> Tensor:
    reflected = to_users * torch.exp(1j * phases) @ to_surface / math.sqrt(ELEMENTS)
    h = (reflected + 0.3 * gaussian(slots, USERS, ANTENNAS)).view(slots, 1, USERS, 1, 1, ANTENNAS)
    design = pipeline(torchia.CSI(h, noise_power=0.5))
    return torchia.metrics.rate(h, design.precoder, noise_power=0.5).sum((-2, -1)).mean()


start = 2 * math.pi * torch.rand(ELEMENTS, generator=generator)
phases = nn.Parameter(start.clone())
optimizer = torch.optim.Adam([phases], lr=0.2)
for _ in range(40):
    optimizer.zero_grad()
    (-sum_rate(phases, slots=8)).backward()
    optimizer.step()

with torch.no_grad():
    print(f"random phases:  {sum_rate(start, slots=256):.2f} bit/s/Hz")
    print(f"learned phases: {sum_rate(phases, slots=256):.2f} bit/s/Hz")
