"""The least power under SINR targets, beside the global optimum of the second-order cone program.

Users have one antenna, and the channels are Rayleigh. Each station's budget is 1 dB above the
lowest with which the cone program can meet the targets.

    python scripts/published/least_power.py
"""

import math

import cvxpy as cp
import numpy as np
import torch

from torchia import CSI, Pipeline
from torchia.baselines import WMMSE

NETWORKS, ROUNDS, SPARE = 16, 30, 10**0.1
CASES = [(1, 4, 8, 10.0), (1, 4, 4, 10.0), (1, 8, 8, 5.0), (3, 2, 8, 8.0), (3, 4, 4, -4.5)]
"""B, K, M, and the SINR target in dB."""


def cone_program(h: np.ndarray, sinr: float, budget: float | None = None) -> float:
    """The least total power within a ``budget`` for each station, or else the least budget."""
    cells, users, _, antennas = h.shape
    beams = [cp.Variable((antennas, users), complex=True) for _ in h]
    sizes = cp.hstack([cp.norm(x, "fro") for x in beams])
    rules = [] if budget is None else [sizes <= math.sqrt(budget)]
    for b, k in np.ndindex(cells, users):
        heard = cp.hstack([h[b, k, c] @ beams[c] for c in range(cells)] + [np.ones(1)])
        own = cp.real(h[b, k, b] @ beams[b][:, k])
        rules.append(cp.norm(heard) <= math.sqrt(1 + 1 / sinr) * own)
    goal = cp.max(sizes) if budget is None else cp.norm(cp.vstack(beams), "fro")
    return cp.Problem(cp.Minimize(goal), rules).solve() ** 2


@torch.no_grad()
def main(networks: int = NETWORKS) -> None:
    print(
        "| B, K, M | SINR target | feasible | method | met | power over the optimum: mean, most |"
    )
    print("| --- " * 6 + "|")
    for cells, users, antennas, target_db in CASES:
        shape, sinr = (networks, cells, users, cells, antennas), 10 ** (target_db / 10)
        h = torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
        budget = torch.tensor([SPARE * cone_program(x.numpy(), sinr) for x in h])
        h, budget = h[budget.isfinite()], budget[budget.isfinite()]
        pairs = zip(h.numpy(), budget.tolist(), strict=True)
        least = torch.tensor([cone_program(x, sinr, watts) for x, watts in pairs])
        csi = CSI(h[..., None, :].to(torch.complex64))
        for build in (Pipeline.priced, WMMSE):
            method = build(rounds=ROUNDS, objective="power", min_rate=math.log2(1 + sinr))
            design = method(csi, max_power=budget[:, None])
            met, over = design.feasible.all(-1).all(-1), design.power.sum((1, 2, 3)) / least
            print(
                f"| {cells}, {users}, {antennas} | {target_db:g} dB | {len(h)} of {networks} "
                f"| {build.__name__} | {met.sum()} | {over.mean():.4f}, {over.max():.4f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
