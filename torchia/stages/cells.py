"""The streams that share each station's budget: all its users', over all subbands."""

from torch import Tensor

from torchia.algebra import linalg
from torchia.functional.waterfilling import fit_budget, water_fill
from torchia.network import fading
from torchia.network.csi import CSI, with_band_axis, without_band_axis
from torchia.network.groups import group_mean
from torchia.network.records import Design, state_of
from torchia.problem import draws, rate


class Cells:
    """The stations' budgets as the powers ``[..., B, K, d]`` of fixed beams use them.

    Attributes:
        usage: vᴴ·diag(λ)·v, the share of the budget that a watt on each beam uses.
    """

    def __init__(self, csi: CSI, design: Design) -> None:
        self.csi, self.state, self.curve = csi, state_of(design), rate.curve_of(design)
        self._design = design
        self.usage: Tensor | float = 1.0
        if self.state.antenna_cost is not None:
            cost = self.state.antenna_cost[..., None, :, None]
            self.usage = fading.mean(csi, (linalg.abs2(design.directions) * cost).sum(-2)) + 1e-6

    def used(self, power: Tensor) -> Tensor:
        """The watts of each budget that ``power`` uses, ``[..., B]``."""
        return self.csi.band_sum(self.times_usage(power).sum((-2, -1)))

    def water_fill(
        self, gain: Tensor, cost: Tensor, worth: Tensor, floor: Tensor | None, top: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """P = w/(c + ν) − 1/g between its bounds, and the ν ``[..., B]`` that meets the budget."""
        filled, nu = water_fill(
            self._joined(self.over_usage(gain)),
            self._joined(self.over_usage(cost)),
            without_band_axis(self.csi, self.state.budget),
            weight=self._joined(worth),
            floor=None if floor is None else self._joined(self.times_usage(floor)),
            ceiling=None if top is None else self._joined(self.times_usage(top)),
        )
        return self.over_usage(self._apart(filled)), with_band_axis(self.csi, nu)

    def fit(self, design: Design) -> Design:
        """Raise the powers to the floors of the SLNR target, and scale the rest to the budget."""
        floor, power = self.state.floor, self._joined(self.times_usage(design.power))
        floor = None if floor is None else self._joined(self.times_usage(floor))
        power = fit_budget(power, floor, without_band_axis(self.csi, self.state.budget))
        return design.replace(power=self.over_usage(self._apart(power)))

    def group_gain(self, gain: Tensor, power: Tensor) -> Tensor:
        """The one gain whose rate has the slope of the group's rate, at the present power."""
        if self.state.group_size == 1:
            return gain
        slack = draws.weighted(self._design, rate.slope(gain * power))
        return self.shared(gain * slack) / self.shared(slack)

    def rates(self, gain: Tensor, power: Tensor) -> Tensor:
        """Each user's nats over the band, ``[..., B, K]``, at the SINR per watt ``gain``."""
        return draws.total(self.csi, self._design, self.curve.value(gain * power).sum(-1))

    def shared(self, x: Tensor) -> Tensor:
        """The mean over the subbands that share a precoder."""
        return group_mean(self.csi, x, self.state.group_size)

    def times_usage(self, x: Tensor) -> Tensor:
        return x * self.usage if isinstance(self.usage, Tensor) else x

    def over_usage(self, x: Tensor) -> Tensor:
        return x / self.usage if isinstance(self.usage, Tensor) else x

    def _joined(self, x: Tensor) -> Tensor:
        """``[..., F, B, K, d]`` as ``[..., B, FKd]``."""
        return x.movedim(-4, -3).flatten(-3) if self.csi.band else x.flatten(-2)

    def _apart(self, x: Tensor) -> Tensor:
        streams = self.state.served.shape[-2:]
        if not self.csi.band:
            return x.unflatten(-1, streams)
        return x.unflatten(-1, (self.csi.subbands, *streams)).movedim(-3, -4)
