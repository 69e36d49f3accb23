"""Several starts as one batch. Each is of a kind that escapes another sort of poor optimum.

The last batch axis counts the starts. What a start does depends on the round's index and not on
the count of rounds, so a longer search passes through every design of a shorter one.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torchia.algebra import linalg
from torchia.network import clusters, error, links
from torchia.network.csi import CSI, without_band_axis
from torchia.network.records import Design, state_of, with_state, worth_of
from torchia.network.tree import Tree, choose
from torchia.problem.gains import price_per_watt
from torchia.problem.problem import Candidate
from torchia.stages.selection import Exempt


class Kind(NamedTuple):
    """How a start differs from the plain one.

    Attributes:
        cooling: The rounds over which the noise falls to its true level, from a mean SNR of 0 dB.
        holding: The rounds for which powers and prices stay equal, which aligns interference.
        leads: Whether one strong user begins with nearly all the power.
    """

    cooling: int = 0
    holding: int = 0
    leads: bool = False


LEADER = Kind(leads=True)
KINDS = (
    Kind(),
    Kind(cooling=4),
    LEADER,
    Kind(cooling=20),
    Kind(holding=26),
    LEADER,
    LEADER,
    Kind(cooling=20, holding=26),
)
"""The kinds in turn. Each later turn has other leaders, and begins from other combiners."""
FOLLOWER = 3e-3
"""The share of its usual power with which a user begins who does not lead."""


def varied(csi: CSI, first: Design, cold: Design) -> Design:
    """``first`` for the first start, and for the others ``cold`` as their kinds change it."""
    kinds = _kinds(csi)
    strength = csi.band_mean(links.own_gain(csi)) * state_of(cold).weight
    rank = linalg.ranks(strength.flatten(-2)).view_as(strength)
    earlier = [sum(kind.leads for kind in kinds[:index]) for index in range(len(kinds))]
    users = (strength > 0).to(rank.dtype).sum((-2, -1), keepdim=True).clamp(min=1)
    turn = _each(csi, earlier, 2)
    leader = turn - users * ((turn + 0.5) / users).floor()
    follows = (_each(csi, [kind.leads for kind in kinds], 2) > 0) & (rank != leader)
    power = torch.where(follows[..., None], FOLLOWER * cold.power, cold.power)

    cold = cold.replace(power=power)
    if len(kinds) > len(KINDS):
        cold = _turned(csi, cold, _each(csi, [n >= len(KINDS) for n in range(len(kinds))], 4) > 0)
    cold = cold.with_outer(first.outer).replace(state=first.state, analog=first.analog)
    is_first = torch.arange(len(kinds), device=rank.device) == 0
    design = choose(is_first.expand(csi.batch_shape), first, cold)
    # If all starts made the same selection of streams, they would end alike.
    later = _each(csi, [index > 0 for index in range(len(kinds))], 1)
    return design.remember(Exempt(later.expand_as(state_of(design).budget)))


def annealed(csi: CSI, design: Design, index: int) -> CSI:
    """The network as each start sees it in a round: with more noise, while it cools."""
    heat = [max(0.0, 1 - index / kind.cooling) if kind.cooling else 0.0 for kind in _kinds(csi)]
    if not any(heat):
        return csi
    state = state_of(design)
    users = state.served[..., 0].to(state.budget.dtype)
    count = users.sum(-1, keepdim=True).clamp(min=1)
    share = state.budget[..., None] / (csi.subbands * count * csi.h.shape[-2])
    level = (users * (links.own_gain(csi) * share).clamp(min=1).log()).sum((-2, -1), keepdim=True)
    level = csi.band_mean(level / users.sum((-2, -1), keepdim=True).clamp(min=1))
    return error.scaled(
        csi, without_band_axis(csi, (-_each(csi, heat, 2) * level).exp())[..., None]
    )


def holds(csi: CSI, design: Design) -> Tensor | None:
    """Which starts hold powers and prices equal in this round, for ``[..., B, K, d]``, if any."""
    held = [state_of(design).round < kind.holding for kind in _kinds(csi)]
    return _each(csi, held, 3) > 0 if any(held) else None


def with_equal_prices(csi: CSI, design: Design, held: Tensor) -> Design:
    """With ω = w and Σω/ΣP for a watt, the priced beams are those of maximum SINR."""
    state = state_of(design)
    if state.price is None or state.power_price is None:
        return design
    price = torch.where(held, worth_of(state)[..., None] * state.served, state.price)
    power_price = price_per_watt(csi, price, design.power)
    power_price = torch.where(held[..., 0, 0], power_price, state.power_price)
    return with_state(design, price=price, power_price=power_price)


def repeated(tree: Tree, axis: int, count: int) -> Tree:
    """Every tensor with one more batch axis, along which the starts lie."""

    def repeat(x: Tensor) -> Tensor:
        return x.unsqueeze(axis).expand(*x.shape[:axis], count, *x.shape[axis:])

    return pytree.tree_map_only(Tensor, repeat, tree)


def best_of(candidates: Candidate, axis: int) -> Candidate:
    """Each network's best start."""

    def start(index: int) -> Candidate:
        return pytree.tree_map_only(Tensor, lambda x: x.select(axis, index), candidates)

    best = start(0)
    for index in range(1, candidates.value.shape[axis]):
        best = best.or_better(start(index))
    return best


def _kinds(csi: CSI) -> list[Kind]:
    return [KINDS[index % len(KINDS)] for index in range(csi.batch_shape[-1])]


def _each(csi: CSI, values: list[float] | list[int] | list[bool], axes: int) -> Tensor:
    """A value for each start, before any band and ``axes`` more. None is copied from the host."""
    index = torch.arange(len(values), dtype=csi.h.real.dtype, device=csi.h.device)
    column = torch.zeros_like(index)
    for place, value in enumerate(values):
        column = column.masked_fill(index == place, float(value)) if value else column
    return column.view(-1, *[1] * (csi.band + axes))


def _turned(csi: CSI, design: Design, turned: Tensor) -> Design:
    """Fixed combiners that line up with nothing, and beams matched to them, where ``turned``."""
    count, shape = csi.batch_shape[-1], design.combiner.shape[-4:]
    generic = linalg.generic_columns(design.combiner.new_empty(shape.numel(), count)).mT
    combiner = linalg.normalize(generic.reshape(count, *[1] * csi.band, *shape))
    design = design.replace(combiner=torch.where(turned, combiner, design.combiner))
    if state_of(design).group_size > 1:
        return design
    matched = clusters.unit_beams(csi, links.own_links(csi.h).mH @ combiner)
    turned = turned & (links.estimated_gain(csi) >= links.own_gain(csi) / 2)[..., None, None]
    return design.replace(inner=torch.where(turned, matched, design.inner))
