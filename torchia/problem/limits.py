"""Limits on the power of antennas, beside each station's budget."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchia import checks
from torchia.algebra import linalg
from torchia.network import clusters, fading
from torchia.network.csi import CSI, live_antennas, with_band_axis
from torchia.network.records import Design, Memory, state_of, with_state

LEAST_SHARE = 1e-4
"""Of an even share: the multiplier at which a slack limit waits, so that it can soon bind again."""
SETTLED = 16
STRIDES = (0.05, 0.5)
"""The range of a multiplier's step. A lone beam's power falls as 1/λ², so a longer one swings."""


class Limit:
    """Linear limits A·p ≤ 1 on the watts p of a station's antennas. A subclass defines `matrix`.

    Example:
        >>> import torchia
        >>> class FirstAntenna(Limit):
        ...     def matrix(self, like):
        ...         return torch.eye(like.shape[-1]).to(like)[:1] / 0.1
        >>> design = torchia.baselines.MRT(limits=[FirstAntenna()])(CSI(torch.ones(1, 1, 1, 1, 2)))
        >>> torchia.metrics.antenna_power(design.precoder)[0, 0].round(decimals=3)
        tensor(0.1000)
    """

    def matrix(self, like: Tensor) -> Tensor:
        """A ≥ 0 in 1/W, ``[G, M]`` or ``[B, G, M]``. ``like`` is a real ``[..., B, M]``."""
        raise NotImplementedError(f"{type(self).__name__} must define matrix(like)")


@dataclass(frozen=True)
class AntennaLimit(Limit):
    """At most ``watts`` on each antenna or group of antennas, summed over a band.

    Joint transmission by several access points is one cell with a group for each.

    Attributes:
        watts: One number, one for each group ``[G]``, or ``[B, G]`` or ``[B, 1]`` by cell.
        group_size: How many adjacent antennas share a limit.
        groups: In place of that, the antennas of each group. Groups may overlap.

    Example:
        >>> AntennaLimit(0.5, group_size=2).matrix(torch.ones(1, 4))
        tensor([[2., 2., 0., 0.],
                [0., 0., 2., 2.]])
    """

    watts: float | Sequence[float] | Sequence[Sequence[float]]
    group_size: int = 1
    groups: Sequence[Sequence[int]] | None = None

    def __post_init__(self) -> None:
        for name in ("watts", "groups"):
            object.__setattr__(self, name, checks.as_plain(getattr(self, name), name))
        checks.require_positive(self.watts, "watts")
        checks.require_count(self.group_size, "group_size")
        if self.groups is not None and (self.group_size != 1 or not self.groups):
            raise ValueError("give either group_size or some groups")
        for antenna in checks.entries(self.groups or ()):
            checks.require_count(antenna, "an antenna of a group", minimum=0)

    def matrix(self, like: Tensor) -> Tensor:
        cells, size = like.shape[-2:]
        if self.groups is None:
            if size % self.group_size:
                raise ValueError(f"groups of {self.group_size} do not divide {size} antennas")
            member = linalg.eye(size // self.group_size, like).repeat_interleave(self.group_size, 1)
        else:
            if (last := max(checks.entries(self.groups))) >= size:
                raise ValueError(f"a group names antenna {last}, but there are only {size}")
            rows = [[float(antenna in group) for antenna in range(size)] for group in self.groups]
            member = checks.expand_real(rows, (len(rows), size), like, "groups")
        if isinstance(self.watts, int | float):
            return member / self.watts
        watts = checks.expand_real(self.watts, (cells, len(member)), like, "watts")
        return member / watts[..., None]


Limits = Limit | Sequence[Limit]


class Multipliers(Memory):
    """The share of each limit in the one that stands for all, ``[..., B, 1 + G]``, budget first."""

    outlives_slot = True
    shares: Tensor


class _Stride(Memory):
    """How the last round loaded the limits, and how far their multipliers followed.

    Attributes:
        move: ln(load over mean load), ``[..., B, 1 + G]``.
        size: The share of that move which was taken, ``[..., B, 1]``.
        peak: The highest load, ``[..., B, 1]``.
    """

    outlives_slot = True
    move: Tensor
    size: Tensor
    peak: Tensor

    def after(self, load: Tensor, shares: Tensor) -> "_Stride":
        """Shorter if the new move reverses the last one, and longer if it goes on."""
        move = linalg.divide(load, (shares * load).sum(-1, keepdim=True)).clamp(0.05, 20).log()
        both, now, before = (
            (shares * a * b).sum(-1, keepdim=True)
            for a, b in ((move, self.move), (move, move), (self.move, self.move))
        )
        cosine = both * (now * before + 1e-12).rsqrt()
        size = (self.size * (0.7 * cosine).exp()).clamp(*STRIDES)
        return _Stride(move, size, load.amax(-1, keepdim=True))


def overload(design: Design) -> Tensor | float:
    """The factor by which the next powers may break a limit, for ``[..., B, K, d]``.

    It is the last round's, and fades, since the multipliers settle and the best round is kept.
    """
    known, fading = design.recall(_Stride), 1 - state_of(design).round / SETTLED
    return 1.0 if known is None or fading <= 0 else known.peak.clamp(1, 2)[..., None] ** fading


def _rows(limits: Sequence[Limit], like: Tensor) -> Tensor:
    """Every limit's rows as diagonal blocks ``[B, blocks, rows, antennas]``, by default one."""
    first, (cells, size) = limits[0], like.shape[-2:]
    if len(limits) == 1 and type(first) is AntennaLimit and first.groups is None:
        groups, left = divmod(size, first.group_size)
        if not left:  # The whole matrix would grow with the square of the antennas.
            watts = checks.expand_real(first.watts, (cells, groups), like, "watts")
            return watts.reciprocal()[..., None, None].expand(-1, -1, 1, first.group_size)
    parts = [limit.matrix(like).to(like).expand(cells, -1, -1) for limit in limits]
    return torch.cat(parts, -2)[:, None]


def _load(rows: Tensor, power: Tensor) -> Tensor:
    """A·p, ``[..., B, blocks, rows]``."""
    return (rows * power.unflatten(-1, (rows.shape[-3], 1, -1))).sum(-1)


def at_antennas(csi: CSI, design: Design) -> Tensor:
    """p, the watts of each antenna, ``[..., B, M]``."""
    power = design.power.clamp(min=0)[..., None, :]
    return csi.band_sum((linalg.abs2(design.directions) * power).sum((-3, -1)))


def reprice(limits: Sequence[Limit], csi: CSI, design: Design, *, update: bool = True) -> Design:
    """Merge budget and limits into Σ λp ≤ P_T, with more weight on those that are most loaded."""
    power, budget = at_antennas(csi, design), state_of(design).budget[..., None]
    if not update:
        live = torch.ones_like(power)
        live = live if csi.antennas is None else live * with_band_axis(csi, live_antennas(csi))
        power = budget * live / live.sum(-1, keepdim=True)
    load = loads(limits, power, budget)
    last, stride = design.recall(Multipliers), design.recall(_Stride)
    if stride is None or stride.move.shape != load.shape:
        stride = _Stride(0 * load, torch.full_like(budget, STRIDES[1]), torch.ones_like(budget))
    if last is None or last.shares.shape != load.shape:
        shares = linalg.divide(load, load.amax(-1, keepdim=True)) ** 4
    elif update:
        stride = stride.after(load, last.shares)
        shares = last.shares * (stride.size * stride.move).exp()
    else:
        shares = last.shares
    shares = linalg.divide(shares, shares.sum(-1, keepdim=True)) + LEAST_SHARE / shares.shape[-1]
    return merged(limits, design.remember(stride), power, shares / shares.sum(-1, keepdim=True))


def loads(limits: Sequence[Limit], power: Tensor, budget: Tensor) -> Tensor:
    """The share of the budget, and of each limit, that the antennas use, ``[..., B, 1 + G]``."""
    total = linalg.divide(power.sum(-1, keepdim=True), budget)
    if not limits:
        return total
    return torch.cat([total, _load(_rows(limits, power), power).flatten(-2)], -1)


def steepness(limits: Sequence[Limit], like: Tensor, budget: Tensor) -> Tensor:
    """How many times faster than the budget a watt can fill each of the `loads`."""
    one = torch.ones_like(budget)
    if not limits:
        return one
    return torch.cat([one, budget * _rows(limits, like).amax(-1).flatten(-2)], -1)


def merged(limits: Sequence[Limit], design: Design, like: Tensor, shares: Tensor) -> Design:
    """With λ as the mean of budget and limits, by these ``shares``."""
    rows, budget = _rows(limits, like), state_of(design).budget[..., None]
    on_rows = shares[..., 1:].unflatten(-1, rows.shape[-3:-1])[..., None]
    cost = shares[..., :1] + budget * (on_rows * rows).sum(-2).flatten(-2)
    return with_state(design.remember(Multipliers(shares)), antenna_cost=cost)


def scaled_as_a_whole(limits: Sequence[Limit], csi: CSI, design: Design) -> Design:
    """Each station's powers, lowered just enough for its budget and every limit."""
    power, budget = at_antennas(csi, design), state_of(design).budget
    scale = linalg.divide(budget, torch.maximum(power.sum(-1), budget))
    if limits:
        load = _load(_rows(limits, power), power).amax((-2, -1))
        scale = torch.minimum(scale, load.clamp(min=1).reciprocal())
    return design.replace(power=design.power * scale[..., None, None])


def scaled_by_antenna(limits: Sequence[Limit], csi: CSI, design: Design) -> Design:
    """Only the antennas under a broken limit are lowered, which turns the beams a little."""
    power = at_antennas(csi, design)
    rows = _rows(limits, power)
    excess = (_load(rows, power)[..., None] * (rows > 0)).amax(-2).flatten(-2)
    gains = excess.clamp(min=1).rsqrt()[..., None, :]
    return scaled_as_a_whole(limits, csi, with_gains(csi, design, gains))


def with_gains(csi: CSI, design: Design, gains: Tensor) -> Design:
    """A design without an outer beamformer, behind a real gain ``[..., B, K, M]``."""
    inner, share = fading.split(csi, design.inner * gains[..., None])
    return design.replace(inner=inner, power=design.power * share)


def within_clusters(csi: CSI, design: Design) -> Design:
    """Without what any beam sends from outside its user's cluster."""
    if csi.serves is None:
        return design
    cut = with_gains(csi, design.with_outer(None), clusters.mask(csi))
    return cut.replace(inner=cut.inner * clusters.mask(csi)[..., None])
