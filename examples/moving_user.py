"""Track moving users with one warm round in each slot, on feedback that is a slot old."""

import torch

from torchia import Pipeline, metrics
from torchia.channels import Rayleigh
from torchia.experiments import track

scenario = Rayleigh(speed_kmh=10, delay=1, error=0.01)
one_round = Pipeline.priced(rounds=1)

design = None
for channel, csi in scenario.trajectory(32, slots=20, seed=0):
    design = one_round(csi, design)
    warm = metrics.energy_efficiency(channel, design.precoder).mean()
cold = metrics.energy_efficiency(channel, one_round(csi).precoder).mean()
print(f"one cold round: {cold:.4f} bit/J/Hz")
print(f"one warm round: {warm:.4f} bit/J/Hz")

# `track` is the same loop. It also reports how often the paper's gate let the outer stage move.
with torch.no_grad():
    followed = track(Pipeline.paper(rounds=1), scenario.trajectory(32, slots=20, seed=0))
print(f"the gate updated in {followed.update_share:.0%} of slots")
