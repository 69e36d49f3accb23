"""The power allocator: a priced water-filling, at the objective's worth of rates and watts."""

import torch
from torch import Tensor

from torchia import checks
from torchia.metrics import PowerModel
from torchia.network import error, links
from torchia.network.csi import CSI
from torchia.network.records import (
    Design,
    GivenPrices,
    State,
    forget,
    state_of,
    with_state,
    worth_of,
)
from torchia.problem import minimum_rates, rate, saturation
from torchia.problem.gains import Gains, gains_through, price_per_watt
from torchia.problem.objectives import (
    EachCell,
    MinPower,
    Objective,
    ObjectiveLike,
    as_objective,
    performance_of,
)
from torchia.problem.problem import NOTHING_TO_SEND, appraise
from torchia.stages.balancing import balance
from torchia.stages.cells import Cells
from torchia.stages.filling import fill
from torchia.stages.least_power import least_power
from torchia.stages.prices import as_given
from torchia.stages.selection import with_selected_streams
from torchia.stages.stage import Stage
from torchia.steps import powers

MINIMUM_RATE_STEPS = 6
"""The water-filling steps under minimum rates, whose floors and multipliers settle slowly."""
LEAST_SHARE = 1e-7
"""Of the highest ν. With free watts, a beam would stray into directions that reach no user."""


class EEPowerAllocator(Stage):
    """The powers P, ``[..., B, K, d]``, by water-filling with a price on interference.

    It maximises any objective, by default energy efficiency. The objective gives the user weights w
    and the price ρQ of a watt. Each step then moves part of the way to P_j = max(p_j, w_j / (Σ_i
    ω_i x_ij + ρQ + ν) − z_j/g_j).

    Here g_j is the stream's gain and z_j its interference plus noise. x_ij is its gain at stream i,
    whose price is ω_i. p_j is a lower bound from a minimum rate or an SLNR target. The multiplier ν
    meets the budget.

    One call takes ``steps`` such steps and leaves the beams. Two suit a pipeline, whose beams still
    move. Alone it needs about 30 to reach a local optimum for the beams that it is given.

    Args:
        objective: ``"ee"``, ``"rate"``, ``"pf"``, ``"maxmin"``, ``"power"`` or an `Objective`.
        cooperative: Maximise the network's objective. Otherwise each cell maximises its own, as in
            the paper's game.
        steps: Water-filling steps in each round. With minimum rates there are at least six.
        damping: The share of the old power that a step keeps.
        power_model: What a station consumes.
        learn: Learn each step's damping and factors on its two prices.
        rounds: How many rounds have learned values of their own; 1 ties them.
        hidden: With ``learn``, the width of a network that sets these for each stream; 0 for none.
        neighbours: With ``learn``, the width of a graph network that does so in place of all else.

    Example:
        >>> import torchia
        >>> csi = torchia.CSI(torch.ones(1, 1, 1, 1, 1))
        >>> EEPowerAllocator("rate")(csi, max_power=2.5).power
        tensor([[[2.5000]]])
    """

    _is_unitarily_invariant = True

    def __init__(
        self,
        objective: ObjectiveLike = "ee",
        *,
        cooperative: bool = True,
        steps: int = 2,
        damping: float = 0.3,
        power_model: PowerModel | None = None,
        learn: bool = False,
        rounds: int = 1,
        hidden: int = 0,
        neighbours: int = 0,
    ) -> None:
        super().__init__()
        checks.require_count(steps, "steps")
        if not 0 <= damping < 1:
            raise ValueError(f"damping must be at least 0 and below 1, but is {damping}")
        self.objective, self.cooperative = objective, cooperative
        self.steps, self.damping, self.power_model = steps, damping, power_model or PowerModel()
        self.learn, self.rounds, self.hidden, self.neighbours = learn, rounds, hidden, neighbours
        powers.add_parameters(self, saves_power=as_objective(objective, power_model).saves_power)

    def start(self, csi: CSI, design: Design) -> Design:
        """A cold start. For the sum rate or the efficiency, a crowded network selects streams.

        Efficient designs use little of the budget, so they begin at a quarter.
        """
        csi, objective = csi.whitened(), as_objective(self.objective, self.power_model)
        if objective.saves_power:
            design = design.replace(power=design.power / 4)
        if objective.linear and self.cooperative:
            design = with_selected_streams(csi, design, saves_power=objective.saves_power)
        if not objective.saves_power:
            return design
        gains = gains_through(csi, design, design.combiner)
        _, power_price = self._appraise(csi, design, gains.per_watt(design.power))
        if (price := state_of(design).price) is not None:
            power_price = torch.maximum(power_price, price_per_watt(csi, price, design.power))
        return with_state(design, power_price=power_price)

    def _step(self, csi: CSI, design: Design) -> Design:
        csi, state = csi.whitened(), state_of(design)
        objective, cells = as_objective(self.objective, self.power_model), Cells(csi, design)
        design = links.with_arrivals(csi, design)
        gains, sure_gains = _gains(csi, design, objective)
        paid = gains if self.cooperative else _within_cells(gains, design)
        if objective.equalises:
            design = balance(csi, design, gains, paid, cooperative=self.cooperative)
        elif minimum_rates.is_power_only(design):
            _, price = self._appraise(csi, design, gains.per_watt(design.power))
            design = least_power(cells, design, gains, paid, price)
        elif isinstance(objective, MinPower) and state.min_rate is None:
            raise ValueError(NOTHING_TO_SEND)
        else:
            design = design if state.floor is None else cells.fit(design)
            return forget(self._water_filled(cells, design, gains, sure_gains, paid), GivenPrices)
        return forget(design if state.floor is None else cells.fit(design), GivenPrices)

    def _water_filled(
        self, cells: Cells, design: Design, gains: Gains, sure_gains: Gains | None, paid: Gains
    ) -> Design:
        """Steps towards P = max(p, w/(Σ ω·x + ρQ + ν) − z/g), whose x are in ``paid``."""
        csi, state, steps = cells.csi, cells.state, powers.in_round(self, cells.state)
        objective = as_objective(self.objective, self.power_model)
        for step in range(max(self.steps, 0 if state.min_rate is None else MINIMUM_RATE_STEPS)):
            gain, price = gains.at(design.power)  # g/z, and s/((1 + s)·z).
            design, power_price = self._appraise(csi, design, gain)  # w and ρQ.
            worth = worth_of(state_of(design))[..., None] * state.served
            price = as_given(design, saturation.stream_worth(design) * price)  # ω.
            cost = paid.interference_cost(price)  # Σ ω·x.
            terms = powers.PowerStep(worth, cost, power_price, self.damping)
            if step < self.steps:  # Learned steps scale these terms; analytic ones leave them.
                terms = steps.fill(csi, design, step, gains, terms)
            sure_gain = gain if sure_gains is None else sure_gains.per_watt(design.power)
            design, nu = fill(cells, design, gain, sure_gain, terms, linear=objective.linear)
        design, nu = self._smoothed(design, nu, state, objective)
        return with_state(design, power_price=terms.power_price + nu)

    def _smoothed(
        self, design: Design, nu: Tensor, before: State, objective: Objective
    ) -> tuple[Design, Tensor]:
        """ν as the next beams see it: averaged over the rounds under limits, and never zero."""
        if objective.saves_power and before.antenna_cost is not None:
            # Beams that saw all of ν would leave the limits slack, then ignore them, and so on.
            last, share = before.budget_price, max(0.1, 3 / (before.round + 6))
            nu = nu if last is None else torch.lerp(last, nu, share)
            design = with_state(design, budget_price=nu)
        if not objective.saves_power and self.cooperative:
            nu = torch.add(nu, nu.amax(-1, keepdim=True), alpha=LEAST_SHARE)
        return design, nu

    def _appraise(self, csi: CSI, design: Design, gain: Tensor) -> tuple[Design, Tensor]:
        """Each user's worth w in the design's state, and ρQ for each cell."""
        objective = as_objective(self.objective, self.power_model)
        nats = rate.curve_of(design).value(gain * design.power).sum(-1)
        performance = performance_of(csi, design, nats)
        return appraise(
            objective if self.cooperative else EachCell(objective), csi, design, performance
        )


def _gains(csi: CSI, design: Design, objective: Objective) -> tuple[Gains, Gains | None]:
    """The gains through the MMSE combiners, and those that a minimum rate counts on, if others.

    They differ with an error covariance, since a minimum rate counts all the error as noise.
    """
    combiner = links.mmse_combiner(csi, design)
    if state_of(design).min_rate is None or error.is_white(csi):
        return gains_through(csi, design, combiner), None
    if objective.equalises:
        return gains_through(csi, design, combiner, minimum_rates.multipliers_of(design).open), None
    return gains_through(csi, design, combiner), gains_through(csi, design, combiner, 1.0)


def _within_cells(gains: Gains, design: Design) -> Gains:
    """In the game a cell pays only for the interference to its own users."""
    cells, users, streams = design.power.shape[-3:]
    cell = torch.arange(cells * users * streams, device=gains.own.device) // (users * streams)
    return gains._replace(cross=gains.cross * (cell[:, None] == cell))
