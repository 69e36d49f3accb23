"""The beams that prices lead to: one regularised solve for each station."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchia.algebra import linalg
from torchia.algebra.ridge import ridge_directions
from torchia.network import clusters, error, fading, links
from torchia.network.csi import CSI
from torchia.network.groups import Groups
from torchia.network.records import Design, for_subbands, state_of
from torchia.problem import draws, minimum_rates, rate, saturation
from torchia.problem.gains import gains_through
from torchia.stages.acceleration import kept_apart
from torchia.stages.cluster_solver import ClusterSolver

NEGLIGIBLE_ERROR = 1e-4
"""The share of a link's gain below which its error no longer draws a user's streams together."""
OWN_TERM = 0.9
"""The share of its own term that a beam on draws leaves out, at a high SINR."""


class System(NamedTuple):
    """The terms of each station's matrix Σ ω·hᴴh + loading·(I + diag(antenna_loading)).

    Attributes:
        heard: h = uᴴĤ for every stream, ``[..., B, S, M]``.
        rows: hF, with the subbands of a group stacked.
        weight: ω for each of those rows.
        user_price: ω summed over each user's streams, ``[..., B, K, 1]``.
        loading: The diagonal loading Σ ωσ² + ρQ + ν.
        pull: The weight of each subband on the right side of its group, if there are groups.
    """

    heard: Tensor
    rows: Tensor
    weight: Tensor
    user_price: Tensor
    loading: Tensor
    antenna_loading: Tensor | None
    outer: Tensor | None
    groups: Groups
    pull: Tensor | None


def priced_beams(
    csi: CSI,
    design: Design,
    combiner: Tensor,
    price: Tensor,
    power_price: Tensor,
    outer: Tensor | None,
) -> Tensor:
    """v ∝ (Fᴴ(Σ ω·hᴴh + (Σ ωσ² + ρQ)·I + ν·diag λ)F)⁻¹ Fᴴhᴴ, ``[..., B, K, m, d]``.

    The rows are h = uᴴĤ, and ``power_price`` is ρQ + ν. A group of subbands solves once, with the
    means of both sides.
    """
    groups = Groups(csi, state_of(design).group_size)
    heard, user_price = links.heard_channels(csi.h, combiner), price.sum(-1, keepdim=True)
    loading = error.load(csi, user_price) + power_price  # Σ ωσ² + ρQ + ν.
    loading, power_price = groups.mean(loading), groups.mean(power_price.expand_as(loading))
    outer = None if outer is None else for_subbands(outer, design)
    system = System(
        heard,
        rows=groups.stacked(heard if outer is None else heard @ outer),
        weight=groups.shares(price.flatten(-3)[..., None, :]),
        user_price=user_price,
        loading=loading,
        antenna_loading=_antenna_loading(design, loading, power_price),
        outer=outer,
        groups=groups,
        pull=_pull(csi, design, combiner) if state_of(design).group_size > 1 else None,
    )
    if draws.count_of(csi) > 1:
        return _over_draws(csi, design, system, combiner, price)
    if clusters.has_access_points(csi) and outer is None:
        return _by_clusters(csi, design, system)
    if error.is_white(csi) and (system.antenna_loading is None or outer is None):
        return _by_ridge(system, price)
    return _by_full_matrix(csi, design, system)


def _by_ridge(system: System, price: Tensor) -> Tensor:
    """(Σ ω·hᴴh + loading·I)⁻¹hᴴ is a ridge regression, solved in S or in M dimensions."""
    groups, pull, extra = system.groups, system.pull, system.antenna_loading
    pick = links.own_streams if pull is None else partial(_pulled_rows, groups, pull)
    scale = None if extra is None else (1 + extra).rsqrt()
    rows = system.rows if scale is None else system.rows * scale[..., None, :]
    beams = ridge_directions(rows, system.weight, system.loading, pick, mixes=pull is not None)
    beams = beams if scale is None else linalg.normalize(beams * scale[..., None])
    return links.by_user(groups.spread(beams), price)


def _by_full_matrix(csi: CSI, design: Design, system: System) -> Tensor:
    """With a covariance each hᴴh gains C, and the right side is Fᴴ(hᴴh + C)v: a power step."""
    outer, groups, like = system.outer, system.groups, design.power
    matrix = error.add_covariances(_matrix(system), csi, system.user_price, outer, groups.size)

    target = _right_sides(csi, design, system)
    target = target if outer is None else outer.mH @ target
    if not own_error_is_signal(csi):
        return groups.spread(links.by_user(linalg.solve_directions(matrix, target), like))
    target = linalg.rescale(target.mT[..., None])[..., 0].mT
    beams = links.by_user(linalg.solve(linalg.rescale(matrix), target), like)
    if beams.shape[-1] > 1:
        beams = kept_apart(beams, links.by_user(target, like), groups.mean(_has_error(csi)))
    return groups.spread(linalg.normalize(beams))


def _over_draws(
    csi: CSI, design: Design, system: System, combiner: Tensor, price: Tensor
) -> Tensor:
    """Each beam solves without most of its own term ω·hᴴh, which is on both sides.

    That term has full rank over many draws, and would hold a beam back by a factor of its SINR.
    """
    assert system.pull is not None
    groups, own = system.groups, links.own_streams(system.heard)
    own = own if system.outer is None else own @ system.outer
    sinr = gains_through(csi, design, combiner).per_watt(design.power) * design.power
    share = OWN_TERM * rate.slope_in_log(sinr)
    rest = 1 - share * rate.slope_in_log(sinr) / slope_factor(design, sinr)
    target = groups.mean(own.conj() * (system.pull.mT * rest.flatten(-2)[..., None]))
    rows, weight = groups.stacked(own[..., None, :]), (share * price).flatten(-2)[..., None]
    matrix = _matrix(system)[..., None, :, :] - rows.mH @ (groups.shares(weight)[..., None] * rows)
    if csi.serves is not None:
        inside = clusters.mask(csi)[..., None, :]
        inside = inside.expand(*inside.shape[:-2], price.shape[-1], -1).flatten(-3, -2)
        matrix, target = clusters.restricted(matrix, inside[..., None]), target * inside
    beams = linalg.solve_directions(matrix, target[..., None])[..., 0].mT
    beams = groups.spread(links.by_user(beams, price))
    return beams if csi.serves is None else clusters.unit_beams(csi, beams)


def _matrix(system: System) -> Tensor:
    rows = system.rows
    matrix = linalg.add_identity(rows.mH @ (system.weight[..., None] * rows), system.loading)
    if system.antenna_loading is None:
        return matrix
    basis = linalg.eye(system.heard.shape[-1], rows) if system.outer is None else system.outer
    extra = system.loading[..., None] * system.antenna_loading
    return matrix + basis.mH @ (extra[..., None] * basis)


def _has_error(csi: CSI) -> Tensor:
    """One for a user whose own link has error, falling to zero with it, ``[..., B, K, 1, 1]``."""
    own = csi.h.shape[-2:].numel() * error.of_own_links(error.variance(csi))
    return (linalg.divide(own, links.own_gain(csi)) / NEGLIGIBLE_ERROR).clamp(0, 1)[..., None, None]


def _by_clusters(csi: CSI, design: Design, system: System) -> Tensor:
    """Each user solves the rows and columns of that matrix which belong to its access points."""
    groups, loading, like = system.groups, system.loading[..., None], design.power
    # The beam of a silent stream needs its own row too.
    least = 1e-12 * linalg.divide(loading, linalg.abs2(system.rows).sum(-1))
    root = linalg.sqrt(torch.maximum(system.weight, least))[..., None]
    loading = loading if system.antenna_loading is None else loading * (1 + system.antenna_loading)
    solve = ClusterSolver(csi, system.rows * root, system.user_price, loading, groups.size)

    pull, rest = 1.0 if system.pull is None else system.pull, None
    streams = linalg.eye(system.heard.shape[-2], system.heard).expand(*system.heard.shape[:-1], -1)
    mixture = links.own_streams(streams).mT * pull
    if own_error_is_signal(csi):
        mixture = mixture * _signal(design, links.own_streams(system.heard).mH)
        rest = links.by_user(groups.mean(links.side_by_side(own_error(csi, design)) * pull), like)
    share = groups.shares(torch.ones_like(streams.real[..., 0]))
    mixture = groups.stacked(mixture) * share[..., None]
    beams = solve(rest, links.by_user(linalg.divide(mixture, root), like))
    if rest is not None and like.shape[-1] > 1:
        target = links.by_user(_right_sides(csi, design, system), like)
        beams = kept_apart(beams, target, groups.mean(_has_error(csi)))
    return clusters.unit_beams(csi, groups.spread(beams))


def _right_sides(csi: CSI, design: Design, system: System) -> Tensor:
    """hᴴ or its power step, for each of a cell's streams and each group, ``[..., B, M, Kd]``."""
    target = links.own_streams(system.heard).mH
    target = _power_step(csi, design, target) if own_error_is_signal(csi) else target
    return system.groups.mean(target if system.pull is None else target * system.pull)


def own_error_is_signal(csi: CSI) -> bool:
    return not (error.is_white(csi) or fading.is_fading(csi))


def with_long_term_lengths(
    csi: CSI, design: Design, combiner: Tensor, price: Tensor, power_price: Tensor
) -> Design:
    """For the hardening bound, give each realisation's unit beam v the length that A⁻¹hᴴ has.

    That is (hv)*/vᴴAv. All realisations share the prices in A, and one normalisation.
    """
    design = links.with_arrivals(csi, design)
    heard = combiner.mH @ links.arrivals_of(csi, design)
    reached = linalg.abs2(heard) + links.error_gains(csi, design)[..., None, :]
    cost = (price[..., None] * reached).sum((-4, -3, -2)).view_as(price)
    extra, usage = _antenna_loading(design, power_price, power_price), torch.ones_like(cost)
    if extra is not None:
        usage = usage + (linalg.abs2(design.directions) * extra[..., None, :, None]).sum(-2)
    signal = links.wanted(heard).diagonal(dim1=-2, dim2=-1)
    length = linalg.divide(signal.conj(), cost + power_price[..., None, None] * usage)
    scale = linalg.as_divisor(csi.band_mean(linalg.abs2(length))).rsqrt()
    return links.with_amplitudes(csi, design, length * scale + (scale == 0))


def _pulled_rows(groups: Groups, pull: Tensor, rows: Tensor) -> Tensor:
    """Each own stream's rows in a group's stack, summed with their pulls, ``[..., B, Kd, n]``."""
    by_subband = rows.unflatten(-2, (groups.size, rows.shape[-2] // groups.size)).movedim(-3, -4)
    own = links.own_streams(by_subband)
    return (own * groups.split(pull.mH)).sum(-4)


def own_error(csi: CSI, design: Design) -> Tensor:
    """E[eᴴe]·v of each unit beam's own link, as far as that is signal, ``[..., B, K, M, d]``."""
    noise_share = minimum_rates.noise_share(design)
    share = 1 - (noise_share[..., None, None] if isinstance(noise_share, Tensor) else noise_share)
    return share * error.through_own(csi, design.directions)


def _power_step(csi: CSI, design: Design, columns: Tensor) -> Tensor:
    """(hᴴh + C)v for each of a cell's streams, from the ``columns`` hᴴ ``[..., B, M, Kd]``."""
    return columns * _signal(design, columns) + links.side_by_side(own_error(csi, design))


def _signal(design: Design, columns: Tensor) -> Tensor:
    """hv for each of a cell's streams, ``[..., B, 1, Kd]``."""
    return (columns.conj() * links.side_by_side(design.directions)).sum(-2, keepdim=True)


def _antenna_loading(design: Design, loading: Tensor, power_price: Tensor) -> Tensor | None:
    """ν(λ − 1) over the whole loading: how much more each antenna costs, ``[..., B, M]``."""
    state = state_of(design)
    if state.antenna_cost is None:
        return None
    nu = power_price
    if state.budget_price is not None and state.power_price is not None:
        nu = nu * linalg.divide(state.budget_price, state.power_price).clamp(max=1)
    return linalg.divide(nu, loading)[..., None] * (state.antenna_cost - 1) * (1 - 1e-4)


def _pull(csi: CSI, design: Design, combiner: Tensor) -> Tensor:
    """How each subband draws the beam of its group, ``[..., B, 1, Kd]``: hv/z on Shannon's rate."""
    design = links.with_arrivals(csi, design)
    gains = gains_through(csi, design, combiner)
    pull = gains.disturbance(design.power).reciprocal()
    if not rate.curve_of(design).is_shannon:
        pull = pull * slope_factor(design, gains.per_watt(design.power) * design.power)
    pull = pull * saturation.stream_worth(design, torch.ones_like(pull[..., 0]))
    if error.is_white(csi):  # A power step has hv in it already.
        pull = pull * (combiner.conj() * links.wanted(links.arrivals_of(csi, design))).sum(-2)
    return pull.flatten(-2)[..., None, :]


def slope_factor(design: Design, sinr: Tensor) -> Tensor:
    """(1 + s)·R′(s), which is 1 with no gap. ``sinr`` is s/Γ."""
    return (1 / rate.curve_of(design).gap + sinr) * rate.slope(sinr)
