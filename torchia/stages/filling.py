"""One water-filling for each cell, over all its streams and subbands and under all its limits."""

import torch
from torch import Tensor

from torchia.algebra import linalg
from torchia.functional.slnr import affordable
from torchia.functional.waterfilling import fit_budget, water_fill
from torchia.network.csi import CSI, group_mean, with_band_axis, without_band_axis
from torchia.network.records import Design, state_of, with_state
from torchia.problem import least_rates


class Cells:
    """The streams that share each station's budget, for beams that stay as they are.

    Under limits on antennas, a watt on the beam v uses vᴴ·diag(λ)·v of the budget.
    """

    def __init__(self, csi: CSI, design: Design) -> None:
        state = state_of(design)
        self.csi, self.group_size, self.like = csi, state.group_size, design.power
        self.budget, self.usage = state.budget, None
        if state.antenna_cost is not None:
            cost = state.antenna_cost[..., None, :, None]
            self.usage = (linalg.abs2(design.directions) * cost).sum(-2)

    def fill(
        self, design: Design, gain: Tensor, cost: Tensor, worth: Tensor, damping: Tensor | float
    ) -> tuple[Design, Tensor]:
        """Move part of the way to P = max(p, w/(c + ν) − 1/g). Also returns ν, ``[..., B]``."""
        state, power = state_of(design), design.power
        if self.group_size > 1:
            # The one gain whose rate has the slope of the group's, at the present power.
            slack = (1 + gain * power).reciprocal()
            gain = self._shared(gain * slack) / self._shared(slack)
            cost, worth = self._shared(cost), self._shared(worth)
        floor = state.floor
        if state.min_rate is not None:
            floor, worth, level = self._claim(design, gain, cost, worth)
        if self.usage is None:
            filled, nu = self._fill(gain, cost, worth, floor)
        else:
            floor = None if floor is None else floor * self.usage
            gain_used, cost_used = (linalg.divide(x, self.usage) for x in (gain, cost))
            filled, nu = self._fill(gain_used, cost_used, worth, floor)
            filled = linalg.divide(filled, self.usage)
        if state.min_rate is not None:
            claims = least_rates.claims_of(design)
            extra = (level - claims.base).clamp(min=0)
            design = design.remember(claims.replace(extra=(claims.extra + extra) / 2))
            design = with_state(design, worth=claims.base + (claims.extra + extra) / 2)
        if state.min_rate is not None or self.usage is not None:
            design = with_state(design, budget_price=nu)
        if isinstance(damping, Tensor):  # A learned step may overshoot.
            damping = self._shared(damping) if damping.ndim else damping
            return self.fit(design.replace(power=torch.lerp(filled, power, damping))), nu
        return design.replace(power=torch.lerp(filled, power, damping)), nu

    def fit(self, design: Design) -> Design:
        """Raise the powers to the floors of the SLNR target, and scale the rest to the budget."""
        floor, power = state_of(design).floor, design.power
        if self.usage is not None:
            floor, power = None if floor is None else floor * self.usage, power * self.usage
        floor = None if floor is None else self._joined(floor)
        budget = without_band_axis(self.csi, self.budget)
        power = self._apart(fit_budget(self._joined(power), floor, budget))
        return design.replace(
            power=power if self.usage is None else linalg.divide(power, self.usage)
        )

    def _claim(
        self, design: Design, gain: Tensor, cost: Tensor, worth: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The floors that meet the least rates, the objective's own worth, and the worth needed."""
        state, claims = state_of(design), least_rates.claims_of(design)
        usage = 1.0 if self.usage is None else self.usage
        nu = state.budget_price
        if nu is None:
            nu = linalg.divide(self.csi.band_sum(worth.sum((-2, -1))), self.budget)
        cost = (
            cost
            + nu[..., None, None] * usage
            + 1e-3 * linalg.divide(worth, self.budget[..., None, None])
        )
        level = least_rates.water_level(self.csi, design, gain, cost)
        floor = (
            linalg.divide(level[..., None], cost) - linalg.as_divisor(gain).reciprocal()
        ).clamp(min=0)
        floor = floor * (state.served & (gain > 0))
        fits = affordable(self.csi.band_sum((floor * usage).sum(-1)), self.budget)
        floor = floor * fits[..., None]
        if state.floor is not None:
            floor = torch.maximum(floor, state.floor)
            need = self.csi.band_sum((floor * usage).sum((-2, -1)))
            floor = (
                floor
                * linalg.divide(self.budget, torch.maximum(need, self.budget))[..., None, None]
            )
        worth = worth * linalg.divide(claims.base, claims.base + claims.extra)[..., None]
        return floor, worth, level

    def _fill(
        self, gain: Tensor, cost: Tensor, worth: Tensor, floor: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        power, nu = water_fill(
            self._joined(gain),
            self._joined(cost),
            without_band_axis(self.csi, self.budget),
            weight=self._joined(worth),
            floor=None if floor is None else self._joined(floor),
        )
        return self._apart(power), with_band_axis(self.csi, nu)

    def _shared(self, x: Tensor) -> Tensor:
        return group_mean(self.csi, x, self.group_size)

    def _joined(self, x: Tensor) -> Tensor:
        """``[..., F, B, K, d]`` as ``[..., B, FKd]``."""
        return x.movedim(-4, -3).flatten(-3) if self.csi.band else x.flatten(-2)

    def _apart(self, x: Tensor) -> Tensor:
        if not self.csi.band:
            return x.unflatten(-1, self.like.shape[-2:])
        return x.unflatten(-1, (self.csi.subbands, *self.like.shape[-2:])).movedim(-3, -4)
