"""Parts of torchia against other libraries. Each peer is imported only for its own row."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from benchmarks.timing import Bench, Row, both_efficiencies, efficiency, one_thread
from torchia import Design, GrassmannTracker, Pipeline, fuse
from torchia.algebra import linalg
from torchia.baselines import MinLeakage, alignment_residuals
from torchia.channels import Rayleigh
from torchia.functional.subspace import conjugate_gradient
from torchia.network import links
from torchia.stages.subspaces import leakage_matrix


def _excess(phi: Tensor, basis: Tensor) -> float:
    """The mean share by which tr(FᴴΦF) exceeds its minimum."""
    phi, basis = phi.to(torch.complex128), basis.to(torch.complex128)
    least = torch.linalg.eigvalsh(phi)[..., : basis.shape[-1]].sum(-1)
    return float((linalg.quadratic_form(phi, basis).sum(-1) / least - 1).mean())


def _fewest(excess: Callable[[int], float], goal: float) -> int:
    return next(count for count in itertools.count(1) if excess(count) <= goal)


def cold_tracker(bench: Bench) -> Iterator[Row]:
    """Both start at the same bases, and take the fewest steps that reach 1e-4 on 48 of them."""
    import pymanopt

    csi = bench.draw(bench.networks, dtype=torch.complex128).csi
    start = Pipeline(GrassmannTracker()).start(csi).outer
    assert start is not None
    phi, start = leakage_matrix(csi).flatten(0, 1), start.flatten(0, 1)
    few, manifold = slice(48), pymanopt.manifolds.ComplexGrassmann(8, 4)

    def solve(matrix: np.ndarray, point: np.ndarray, steps: int) -> np.ndarray:
        on_manifold = pymanopt.function.numpy(manifold)
        cost = on_manifold(lambda f: np.vdot(f, matrix @ f).real)
        problem = pymanopt.Problem(
            manifold, cost, euclidean_gradient=on_manifold(lambda f: 2 * matrix @ f)
        )
        solver = pymanopt.optimizers.ConjugateGradient(max_iterations=steps + 1, verbosity=0)
        return solver.run(problem, initial_point=point).point

    def peer(steps: int) -> Tensor:
        pairs = zip(phi[few].numpy(force=True), start[few].numpy(force=True), strict=True)
        return torch.from_numpy(np.stack([solve(*pair, steps) for pair in pairs])).to(phi.device)

    ours = _fewest(lambda n: _excess(phi[few], conjugate_gradient(phi[few], start[few], n)), 1e-4)
    theirs = _fewest(lambda n: _excess(phi[few], peer(n)), 1e-4)
    fast = fuse(Pipeline(GrassmannTracker(steps=ours), rounds=1))
    with one_thread():
        times = bench.race(lambda: fast(csi), lambda: peer(theirs))
    reached = _excess(phi[few], fast(csi).outer.flatten(0, 1)[few]), _excess(phi[few], peer(theirs))
    yield Row(
        f"tracker, 8×4, cold, {ours} steps",
        f"pymanopt, {theirs} steps",
        times[0] / len(phi),
        times[1] / len(phi[few]),
        "excess leakage {:.0e}, {:.0e}".format(*reached),
    )


def warm_tracker(bench: Bench) -> Iterator[Row]:
    """Ten slots of 16 networks with 8 users a cell. Each has fresh estimation noise, ε = 0.05."""
    scenario = Rayleigh(users=8, transmit_antennas=128, speed_kmh=5)
    slots = list(scenario.trajectory(16, 11, seed=2026))
    first, *rest = (leakage_matrix(csi).flatten(0, 1).to(bench.device) for _, csi in slots)
    start = torch.linalg.eigh(first).eigenvectors[..., :8].contiguous()

    def follow(steps: int) -> list[Tensor]:
        bases = [start]
        for phi in rest:
            bases.append(conjugate_gradient(phi, bases[-1], steps, exact_search=True))
        return bases[1:]

    def worst_slot(steps: int) -> float:
        return max(map(_excess, rest, follow(steps)))

    steps = _fewest(worst_slot, 0.01)
    ours, theirs = bench.race(
        lambda: follow(steps),
        lambda: [torch.linalg.eigh(phi) for phi in rest],
        per=len(first) * len(rest),
    )
    quality = f"excess leakage {worst_slot(steps):.1%}"
    work = f"tracker, 128×8, warm, {steps} steps"
    yield Row(work, "`torch.linalg.eigh`", ours, theirs, quality)


def alignment(bench: Bench) -> Iterator[Row]:
    from pyphysim.channels.multiuser import MultiUserChannelMatrix
    from pyphysim.ia.algorithms import MinLeakageIASolver

    scenario = Rayleigh(users=1, transmit_antennas=2, error=0.0)
    csi, rounds, few = bench.draw(bench.networks, scenario, torch.complex128).csi, 100, 16
    fast, sizes = fuse(MinLeakage(1.0, rounds)), np.full(3, 2)
    iterations = np.zeros(few)

    def solve(h: Tensor, seed: int) -> tuple[np.ndarray, np.ndarray]:
        channel = MultiUserChannelMatrix()
        channel.init_from_channel_matrix(
            h[:, 0].transpose(1, 2).reshape(6, 6).numpy(force=True), sizes, sizes, 3
        )
        solver = MinLeakageIASolver(channel)
        solver.max_iterations, solver.relative_factor = rounds, 0.0
        solver._rs.seed(seed)
        iterations[seed] = solver.solve(1, 1.0)  # It stops early once nothing changes.
        return np.stack(list(solver.F)), np.stack(list(solver.W))

    def peer() -> Design:
        solved = np.array([solve(h, seed) for seed, h in enumerate(csi.h[:few])])
        inner, combiner = torch.from_numpy(solved)[:, :, :, None].to(bench.device).unbind(1)
        return Design(None, inner, torch.ones_like(inner[..., 0, :].real), combiner)

    with one_thread():
        ours, theirs = bench.race(lambda: fast(csi), peer)
    leaks = (alignment_residuals(csi.h[:few], d)[0].median() for d in (fast(csi)[:few], peer()))
    work = "minimum leakage, 2×2, an iteration"
    quality = "median leakage {:.0e}, {:.0e}".format(*leaks)
    yield Row(work, "pyphysim", ours / len(csi.h) / rounds, theirs / iterations.sum(), quality)


def sionna_rzf(bench: Bench) -> Iterator[Row]:
    """Sionna is given each user's combined channel for free, and is scored at its best power."""
    from sionna.phy.mimo import rzf_precoding_matrix

    draw, pipeline = bench.draw(bench.networks), Pipeline.priced(rounds=1)
    fast, matched = fuse(pipeline), Pipeline().start(draw.csi)
    rows = links.own_streams(links.heard_channels(draw.csi.h, matched.combiner)).contiguous()

    def peer(share: float = 1.0) -> Tensor:
        return rzf_precoding_matrix(rows, alpha=4 / (share * pipeline.max_power))

    def design(share: float) -> Design:
        inner = links.by_user(peer(share), matched.power)
        return matched.replace(inner=inner, power=share * matched.power)

    ours, theirs = bench.race(lambda: fast(draw.csi), peer, per=bench.networks)
    rzf = max((design(10 ** (-db / 10)) for db in range(25)), key=lambda x: efficiency(draw, x))
    quality = both_efficiencies(draw, fast(draw.csi), rzf)
    yield Row(
        "the start and one round",
        "Sionna's RZF, equal powers",
        ours,
        theirs,
        quality,
    )
