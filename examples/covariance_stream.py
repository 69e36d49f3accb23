"""Follow the quiet subspace of an array as three jammers move. No cellular network is needed."""

import torch

from torchia.functional import fdpm, minor_subspace
from torchia.metrics import chordal_distance

ANTENNAS, JAMMERS, NOISE = 8, 3, 0.01
generator = torch.Generator().manual_seed(0)
from_covariance = from_snapshots = torch.eye(ANTENNAS, ANTENNAS - JAMMERS, dtype=torch.complex64)

for slot in range(100):
    angles = torch.tensor([-0.7, 0.1, 0.6]) + 0.001 * slot
    steering = torch.exp(1j * torch.pi * torch.arange(ANTENNAS)[:, None] * angles.sin())
    covariance = steering @ steering.mH + NOISE * torch.eye(ANTENNAS)
    white = torch.randn(ANTENNAS, 32, dtype=torch.complex64, generator=generator)
    snapshots = (torch.linalg.cholesky(covariance) @ white).mT

    from_covariance = minor_subspace(covariance, from_covariance, steps=2)
    from_snapshots = fdpm(snapshots, from_snapshots, step=0.3)

exact = torch.linalg.eigh(covariance).eigenvectors[:, : ANTENNAS - JAMMERS]
print(f"tracker, 2 steps a slot:   {chordal_distance(from_covariance, exact):.4f} from eigh")
print(f"FDPM, 32 snapshots a slot: {chordal_distance(from_snapshots, exact):.4f} from eigh")
