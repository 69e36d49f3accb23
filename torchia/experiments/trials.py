"""The work of a sweep, in pieces whose numbers do not depend on who computes them, or when."""

import math
import time
import warnings
from collections.abc import Iterator

import numpy as np
import torch

from torchia import checks
from torchia.channels import Draw
from torchia.channels.recorded import as_trajectories, replay
from torchia.experiments.devices import choose_device, synchronize
from torchia.experiments.figures_of_merit import FIGURES, Outcome
from torchia.experiments.methods import Designer, arguments_of, build_method, call
from torchia.experiments.plan import Contender, Point, Sweep, at_point
from torchia.metrics import dbm_to_watts, radiated_power
from torchia.network.records import CSI, Design
from torchia.seeding import generator_for


class Trials:
    """Every method at one point of a sweep, on chunks of the draws that all points share.

    ``built`` holds the methods and files that other points have made, so that each is made once.
    """

    def __init__(
        self, sweep: Sweep, point: Point, built: dict[str, Designer], files: dict[str, CSI]
    ) -> None:
        self.sweep, shared = at_point(sweep, point)
        self.device = choose_device(sweep.device.lower())
        self.methods = []
        for contender in sweep.contenders:
            names = sorted(arguments_of(contender.method) & set(shared))
            taken = {name: shared[name] for name in names}
            key = repr((contender.method, taken | contender.options))
            if key not in built:
                built[key] = build_method(
                    contender.method, taken, contender.options, self.device, sweep.fuse
                )
            self.methods.append(built[key])

        self.recorded = None if sweep.file is None else self._read(sweep.file, files)
        shape = self.sweep.scenario.shape if self.recorded is None else self.recorded.h.shape[-5:]
        available = sweep.draws if self.recorded is None else self.recorded.batch_shape[1]
        self.draws = min(sweep.draws, available)
        self.chunk_size = min(sweep.chunk_size, checks.networks_per_chunk(shape))
        self.chunks = math.ceil(self.draws / self.chunk_size)

    @torch.no_grad()
    def run(self, chunk: int) -> np.ndarray:
        """Each network's figures, ``[method, metric, network]``."""
        return np.stack(
            [
                self._follow(contender, method, chunk)
                for contender, method in zip(self.sweep.contenders, self.methods, strict=True)
            ]
        )

    def _follow(self, contender: Contender, method: Designer, chunk: int) -> np.ndarray:
        sweep, design, total = self.sweep, None, 0.0
        for slot, (channel, csi) in enumerate(self._trajectory(chunk)):
            draw = Draw(channel.to(self.device), csi.to(self.device))
            told = draw if contender.robust else Draw(draw.channel, draw.csi.exact())
            design, seconds = self._timed(method, told, design)
            self._check_budget(contender, design)
            if slot >= sweep.warm_up:
                outcome = Outcome(draw, design, seconds, sweep.power_model, sweep.error_radius)
                figures = [FIGURES[name].measure(outcome).double().cpu() for name in sweep.metrics]
                total = total + torch.stack(figures).numpy()
        return np.asarray(total) / (sweep.slots - sweep.warm_up)

    def _timed(self, method: Designer, draw: Draw, previous: Design | None) -> tuple[Design, float]:
        if "time" in self.sweep.metrics:
            # Compiling and first allocations are not the method's cost.
            call(method, draw.csi, previous, draw.channel)
        synchronize(self.device)
        start = time.perf_counter()
        design = call(method, draw.csi, previous, draw.channel)
        synchronize(self.device)
        seconds = time.perf_counter() - start
        checks.require_finite(design.precoder, f"the precoder of {type(method).__name__}")
        return design, seconds

    def _check_budget(self, contender: Contender, design: Design) -> None:
        share = radiated_power(design.precoder).max() / dbm_to_watts(self.sweep.max_power_dbm)
        if share > 1.01 and "max_power" not in contender.options:
            warnings.warn(
                f"{contender.name} exceeds the budget of {self.sweep.max_power_dbm:g} dBm, which "
                "a method gets only if it has the argument max_power",
                stacklevel=1,
            )

    def _trajectory(self, chunk: int) -> Iterator[Draw]:
        sweep, first = self.sweep, chunk * self.chunk_size
        count = min(self.chunk_size, self.draws - first)
        generator = generator_for(sweep.seed, chunk)
        if self.recorded is None:
            return sweep.scenario.trajectory(count, sweep.slots, generator)
        return replay(self.recorded[: sweep.slots, first : first + count], sweep.error, generator)

    def _read(self, path: str, files: dict[str, CSI]) -> CSI:
        sweep = self.sweep
        key = repr((sweep.error_variance, sweep.noise_power, sweep.noise_power_dbm))
        if key not in files:
            csi, _, time_axis = sweep.read(path)
            files[key] = as_trajectories(csi, time_axis, sweep.slots, path)
        return files[key]
