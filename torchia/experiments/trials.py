"""The work of a sweep, in pieces whose numbers do not depend on who computes them, or when."""

import copy
import functools
import time
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchia import checks, settings
from torchia.channels.scenario import Draw, mixed_rays
from torchia.experiments import knowledge, methods
from torchia.experiments.chunks import networks_at_once
from torchia.experiments.devices import choose_device, synchronize
from torchia.experiments.figures_of_merit import (
    FIGURES,
    OF_USERS,
    Models,
    Outcome,
    Users,
    models_of,
    true_rates,
)
from torchia.experiments.methods import Designer
from torchia.experiments.options import arguments_for, seated_weights, warn_if_over_budget
from torchia.experiments.plan import CHUNK_SIZE, Contender, Point, Sweep, asked_of, at_point
from torchia.experiments.sources import Recording, Source
from torchia.experiments.tally import DISTRIBUTION, LEVELS
from torchia.fusion.fused import fuse
from torchia.methods.calls import takes
from torchia.network import error
from torchia.network.csi import CSI

TIMINGS = 5
OF_POWER = {"ee", "worst_case_ee", "objective"}
"""The metrics that may depend on a power model."""

Piece = dict[str, np.ndarray]
"""One chunk's samples of each figure, ``[method, column, sample]``."""


class Entrant(NamedTuple):
    contender: Contender
    method: Designer
    max_power: Any
    weights: Tensor | None
    front_end: nn.Module | None
    models: Models


class Trials:
    """Every method at one point of a sweep, on chunks of the draws that all points share.

    ``built`` holds the methods and files that other points have made, so that each is made once.
    """

    def __init__(
        self, sweep: Sweep, point: Point, built: dict[str, Designer], files: dict[str, Recording]
    ) -> None:
        self.sweep = at_point(sweep, point)
        self.device = choose_device(sweep.device)
        self.score: Any = true_rates
        if sweep.fuse:
            self.score = built.setdefault("score", fuse(true_rates))
            mix = built.setdefault("mix", fuse(mixed_rays, batch_axes=4))  # A link in each lane.
            self.sweep = copy.copy(self.sweep)
            self.sweep.scenario = self.sweep.scenario._mixing_by(mix)
        used = {x.name: sweep.front_end_of(x) for x in sweep.contenders}
        self.front_ends = {name: x for name, x in used.items() if x is not None}
        everywhere = [
            knowledge.varied(x, p) for x in self.front_ends.values() for p in sweep.points
        ]
        self.source = Source(self.sweep, files, everywhere)
        self.weights = seated_weights(sweep.user_weights, self.source.user_index())
        self.entrants = [self._enter(contender, point, built) for contender in sweep.contenders]
        if len({x.models.rate for x in self.entrants}) > 1:
            _warn_of_own("rate model", "gap_db or max_stream_rate")
        if len({x.models.hardening for x in self.entrants}) > 1:
            _warn_of_own("rate bound", "hardening")
        if len({x.models.power for x in self.entrants}) > 1 and OF_POWER & {*sweep.metrics}:
            _warn_of_own("power model", "power_model")

    @property
    def together(self) -> int:
        """How many chunks run in one call. A GPU takes several, unless their size was chosen."""
        source = self.source
        if self.device.type != "cuda" or self.sweep.chunk_size != CHUNK_SIZE:
            return 1
        copies = source.subbands * max(self.sweep.starts or 1, 1 + source.lead // 2)
        copies *= self.sweep._most_samples
        fitting = networks_at_once(source.shape, copies, self.device)
        return max(1, fitting // (source.chunk_size * source.each))

    @torch.no_grad()
    def run(self, chunks: Sequence[int]) -> list[Piece]:
        drawn = functools.partial(self.source.trajectory, chunks, device=self.device)
        kept = functools.lru_cache(1)(lambda front_end: [*drawn(front_end)])

        def draws(front_end: nn.Module | None) -> Iterable[Draw]:
            if self.sweep.slots > 1:  # They might not fit in memory, and so are drawn again.
                return drawn(front_end)
            # Copies, in case a user's method changes its input.
            return [Draw(h.clone(), csi.replace(h=csi.h.clone())) for h, csi in kept(front_end)]

        found = [self._follow(x, chunks, draws(x.front_end)) for x in self.entrants]
        pieces: list[Piece] = [{} for _ in chunks]
        ends = np.cumsum([self.source.draws_in(chunk) for chunk in chunks])[:-1]
        for name in found[0]:
            figures = np.stack([np.atleast_2d(figures[name]) for figures in found])
            if name == "time":  # Its samples are timings, whatever the count of networks.
                pieces[0][name] = figures
                continue
            by_drop = figures.reshape(*figures.shape[:2], -1, self.source.each).mean(-1)
            for piece, part in zip(pieces, np.split(by_drop, ends, -1), strict=True):
                piece[name] = part
        return pieces

    def _enter(self, contender: Contender, point: Point, built: dict[str, Designer]) -> Entrant:
        name = contender.method
        own, shared, options = asked_of(contender, self.sweep, point)
        taken = {*methods.arguments_of(name, options), *methods.FOR_EVERY_METHOD}
        # Between two points only numbers change, which a repr shows. It may hide other options.
        key = repr((contender.name, {key: x for key, x in shared.items() if key in taken}))
        if key not in built:
            built[key] = methods.build_method(name, shared, options, self.device, self.sweep.fuse)
        weights = seated_weights(own.user_weights, self.source.user_index())
        lacking = [key for key in methods.unsupported(name, shared, options) if key not in point]
        if weights is not None and not takes(built[key], "weights"):
            weights, lacking = None, [*lacking, "user_weights"]
        if lacking and not contender.reference:
            message = f"{name} has no {', '.join(lacking)}, so {contender.name!r} runs without"
            warnings.warn(message, stacklevel=1)
        if (front_end := self.front_ends.get(contender.name)) is not None:
            front_end = knowledge.varied(front_end, point)
        budget = (shared | options)["max_power"]
        models = models_of(built[key], arguments_for(self.sweep))
        return Entrant(contender, built[key], budget, weights, front_end, models)

    def _follow(
        self, entrant: Entrant, chunks: Sequence[int], draws: Iterable[Draw]
    ) -> dict[str, np.ndarray]:
        """Each figure's mean over the scored slots, or its value for the long-term throughputs."""
        sweep, design, networks = self.sweep, None, self.source.networks(chunks)
        totals: dict[str, Any] = defaultdict(float)
        weights, scored_with = (
            None if x is None else x[networks].to(self.device)
            for x in (entrant.weights, self.weights)
        )
        objective = settings.with_implied(arguments_for(sweep)).get("objective", "ee")
        asked = (
            methods.named_objective(objective),
            scored_with,
            sweep.min_rate,
            sweep.error_radius,
            self.score,
        )
        long_term, delivered, history = "throughput" in sweep.metrics, None, []
        for slot, draw in enumerate(draws):
            channel, csi = draw
            told = _told(csi, entrant.contender.robust)
            arguments = (entrant.method, told, design, draw.channel, weights, delivered)
            design = methods.next_design(*arguments)
            checks.require_finite(design.precoder, f"the precoder of {entrant.contender.name}")
            outcome = Outcome(draw, design, entrant.models, *asked)
            warn_if_over_budget(entrant.contender.name, outcome.antenna_power(), entrant.max_power)
            delivered = outcome.user_rates if long_term else None
            if slot >= sweep.warm_up:
                measures = {name: FIGURES[name].measure for name in sweep.metrics}
                figures = {name: measure(outcome) for name, measure in measures.items() if measure}
                if long_term:
                    history.append(outcome.users)
                elif OF_USERS.keys() & sweep.metrics:
                    figures |= self._of_users(outcome.users)
                for name, figure in figures.items():
                    totals[name] += figure.double().cpu().numpy()
                if "time" in sweep.metrics:  # The call above has paid for compiling.
                    seconds = [self._seconds(*arguments) for _ in range(TIMINGS)]
                    totals["time"] += 1e3 * np.array(seconds) / len(channel)
        means = {name: total / (sweep.slots - sweep.warm_up) for name, total in totals.items()}
        if long_term:
            users = Users(*map(torch.stack, zip(*history, strict=True))).over_time(0)
            means |= {name: x.double().cpu().numpy() for name, x in self._of_users(users).items()}
        return means

    def _of_users(self, users: Users) -> dict[str, Tensor]:
        measures = {name: OF_USERS.get(name) for name in self.sweep.metrics}
        figures = {name: measure(users) for name, measure in measures.items() if measure}
        return figures | {DISTRIBUTION: users.share_below(torch.from_numpy(LEVELS))}

    def _seconds(self, *arguments: Any) -> float:
        synchronize(self.device)
        start = time.perf_counter()
        methods.next_design(*arguments)
        synchronize(self.device)
        return time.perf_counter() - start


def _warn_of_own(model: str, keys: str) -> None:
    message = f"each method is scored with its own {model}, and they differ: set {keys} for all"
    warnings.warn(message, stacklevel=1)


def _told(csi: CSI, robust: bool | str) -> CSI:
    if robust == "white":
        return csi.exact().replace(error_variance=error.variance(csi))
    return csi if robust else csi.exact()
