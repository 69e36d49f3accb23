"""A warm start: what it takes from the last slot's design, and how it never does worse."""

import torch

from torchia.algebra import linalg
from torchia.algebra.derivatives import in_precision
from torchia.network import fading, links
from torchia.network.csi import CSI
from torchia.network.groups import group_mean
from torchia.network.records import Design, State, forget, state_of, with_state, worth_of
from torchia.network.tree import Record, choose
from torchia.problem import limits, minimum_rates
from torchia.problem.gains import gains_through
from torchia.problem.objectives import Objective, mean_one
from torchia.problem.problem import Candidate, Problem
from torchia.problem.returning import cold_where_returned
from torchia.stages import starts

LASTING = ("power_price", "budget_price", "last_phi", "mean_signal")
"""What outlives a slot, beside a stage's own memory. Prices of interference are computed anew."""


def fitting(csi: CSI, design: Design, state: State) -> Design:
    """A warm start on this call's device and in its precision, if its sizes are this call's."""
    if not isinstance(design, Design):
        raise TypeError(f"a warm start must be a torchia.Design, not {type(design).__name__}")
    if design.inner.dtype != csi.h.dtype:
        design = in_precision(design, csi.h.dtype)
    design = design.to(csi.h.device, csi.h.dtype)
    antennas = (design.inner if design.outer is None else design.outer).shape[-2]
    found = (*design.power.shape, design.combiner.shape[-2], antennas)
    needed = (*state.served.shape, *csi.h.shape[-2:])
    if found != needed:
        raise ValueError(
            f"the warm start has sizes [..., B, K, d, N, M] = {list(found)}, "
            f"but this call needs {list(needed)}"
        )
    shared = design.state is None or design.state.budget.shape == state.budget.shape
    if not shared or (design.outer is not None and design.outer.shape[:-3] != csi.batch_shape):
        raise ValueError("only one of the warm start and the CSI is a band")
    return limits.within_clusters(csi, fading.joined(csi, design))


def resumed(csi: CSI, design: Design, state: State) -> Design:
    """The last slot's design, on this slot's streams and groups, and within its budget."""
    if (last := design.state) is not None:
        state = Record.replace(state, **{name: getattr(last, name) for name in LASTING})
        state = state.remember(*(item for item in last.memory if item.outlives_slot))
    if (size := state.group_size) > 1:
        inner, power = (group_mean(csi, x, size) for x in (design.inner, design.power))
        design = design.replace(inner=linalg.normalize(inner), power=power)
    power = design.power * state.served
    radiated = csi.band_sum(power.sum((-2, -1)))
    shrink = linalg.divide(state.budget, torch.maximum(radiated, state.budget))
    return design.replace(power=power * shrink[..., None, None], feasible=None, state=state)


def with_multipliers(design: Design, last: Design, objective: Objective) -> Design:
    """The users' worths and multipliers as the last slot left them, unless the start is cold."""
    weight, multipliers = state_of(design).weight, design.recall(minimum_rates.Multipliers)
    if state_of(design).min_rate is None:
        design, multipliers = (
            forget(forget(design, minimum_rates.Multipliers), minimum_rates.Scarcity),
            None,
        )
    if last.state is None or (multipliers is None and objective.linear):
        return design
    base, alone = weight, objective.equalises or minimum_rates.is_power_only(design)
    if not objective.linear:
        base = worth_of(last.state) if multipliers is None or alone else multipliers.base
        factor = linalg.divide(base, last.state.weight)  # The weights may have changed since.
        base = cold_where_returned(design, weight, mean_one(weight * (factor + (factor == 0))))
    if multipliers is None:
        return with_state(design, worth=base)
    extra = cold_where_returned(design, torch.zeros_like(base), multipliers.extra)
    design = design.remember(multipliers.replace(base=base, extra=extra))
    return with_state(design, worth=base if alone else base + extra)


def with_new_streams(csi: CSI, design: Design, last: Design) -> Design:
    """Start new streams as if cold. With no power they would have no price, and stay shut out."""
    if last.state is None:
        return design
    state = state_of(design)
    new, matched = state.served & ~last.state.served, starts.cold(csi, state)
    usual = design.power.amax((-2, -1), keepdim=True)
    power = torch.where(usual > 0, torch.minimum(usual, matched.power), matched.power)
    columns = new[..., None, :]
    design = design.replace(
        inner=torch.where(columns, matched.with_outer(design.outer).inner, design.inner),
        power=torch.where(new, power, design.power),
        combiner=torch.where(columns, matched.combiner, design.combiner),
    )
    return resumed(csi, design.replace(state=None), state)


def judged(csi: CSI, design: Design, problem: Problem) -> Candidate:
    """The given design as it would be returned: within the limits, and with new combiners."""
    if len(problem.limits) or csi.antennas is not None:
        design = links.with_arrivals(csi, problem.enforce(csi, design))
    design = design.replace(combiner=links.mmse_combiner(csi, design))
    gain, _ = gains_through(csi, design, design.combiner).at(design.power)
    return problem.judge(csi, design, gain)


def no_worse_than(csi: CSI, best: Candidate, given: Candidate) -> Candidate:
    """The given transceivers wherever they are better, and of the kind that the method designs.

    The state stays that of the rounds, so that the multipliers go on converging.
    """
    ours, state = best.design, state_of(best.design)
    theirs = given.design.with_outer(None) if ours.outer is None else given.design
    if state.floor is not None or (ours.analog is not None and theirs.analog is None):
        return best  # The given design may miss the SLNR target, or have no phase shifters.
    wins = given.beats(best)
    if ours.outer is not None:
        if theirs.outer is None or theirs.outer.shape != ours.outer.shape:
            return best
        chains = (linalg.abs2(x).sum((-2, -1)) for x in (theirs.outer, ours.outer))
        wins = wins & (torch.sub(*chains).amax(-1) < 0.5)  # No cell may use more dimensions.
    fields = ("outer", "inner", "power", "combiner", "analog", "feasible")
    known = [x for x in fields if getattr(ours, x) is not None and getattr(theirs, x) is not None]
    taken = {name: choose(wins, getattr(theirs, name), getattr(ours, name)) for name in known}
    return best._replace(design=ours.replace(**taken))
