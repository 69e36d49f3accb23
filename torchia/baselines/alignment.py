"""Interference alignment by alternating over the network and its reverse.

Both schemes are from Gomadam, Cadambe and Jafar (2011). They take the estimate as exact, and share
the whole budget equally among the streams.
"""

import torch
from torch import Tensor

from torchia import checks
from torchia.algebra import eigen, linalg
from torchia.baselines.linear import FullPower
from torchia.checks import TensorLike
from torchia.methods.method import DEFAULT_MAX_POWER
from torchia.network import links
from torchia.network.csi import CSI
from torchia.network.records import Design, state_of
from torchia.problem.limits import Limits

TIE_BREAK = 1e-3


class _Alternating(FullPower):
    _rounds_alike = True

    def __init__(
        self,
        max_power: TensorLike = DEFAULT_MAX_POWER,
        rounds: int = 500,
        *,
        streams: TensorLike = 1,
        limits: Limits = (),
    ) -> None:
        super().__init__(max_power, rounds, streams, limits)

    def begin(self, csi: CSI, design: Design, warm: bool) -> Design:
        return super().begin(csi, design.with_outer(None), warm)

    def finish(self, csi: CSI, design: Design) -> Design:
        return design


class MinLeakage(_Alternating):
    """Interference alignment by minimising the total leakage Σ P·‖UᴴHV‖², at full power.

    A round sets the beams V, and then the combiners U, to the directions with the least
    interference. Each half of a round lowers the leakage.

    Example:
        >>> h = torch.randn(3, 1, 3, 2, 2, dtype=torch.cdouble, generator=torch.Generator())
        >>> leaked, _ = alignment_residuals(h, MinLeakage()(CSI(h)))
        >>> bool(leaked < 1e-6)
        True
    """

    def step(self, csi: CSI, design: Design) -> Design:
        served, power = state_of(design).served, design.power
        heard = links.heard_channels(csi.h, design.combiner * served[..., None, :])
        reverse = heard.mH[..., None, :, :].expand(*power.shape[:-1], -1, -1)
        gains = linalg.abs2(csi.h.detach())
        inner = _quietest(reverse, served, gains.sum((-5, -4, -2))[..., None, :] == 0)
        arrived = links.arrivals(csi.h, inner * linalg.sqrt(power)[..., None, :])
        combiner = _quietest(arrived, served, gains.sum((-3, -1)) == 0)
        return design.replace(inner=inner, combiner=combiner)


def _quietest(arrived: Tensor, served: Tensor, absent: Tensor) -> Tensor:
    """The directions in which the others' columns of ``[..., B, K, size, S]`` are weakest."""
    matrix = -_to_largest_one(links.interference_covariance(arrived, 0.0))
    size, signal, streams = arrived.shape[-2], links.wanted(arrived), served.to(matrix.real.dtype)
    # Where many directions are silent, take the one with most signal.
    spare = size - absent.to(streams).sum(-1) - streams.sum((-3, -2, -1))[..., None, None]
    tie_break = TIE_BREAK * (spare > 0).to(spare)[..., None, None]
    matrix = matrix + tie_break * _to_largest_one(signal @ signal.mH)
    # An antenna that is not there would be the quietest of all.
    matrix = matrix - 2 * size * absent[..., None] * linalg.eye(size, streams)
    return eigen.dominant(matrix, served.shape[-1])


def _to_largest_one(gram: Tensor) -> Tensor:
    """Like `linalg.rescale`, but with the derivative of the scale, on which a sum depends."""
    gram = linalg.rescale(gram)
    return linalg.divide(gram, linalg.diagonal(gram).amax(-1)[..., None, None])


class MaxSINR(_Alternating):
    """Interference alignment by the max-SINR algorithm, at full power.

    A round sets each beam, and then each combiner, to J⁻¹ times its stream's channel. J is the
    covariance of interference and noise: in the reciprocal uplink for the beams, and in the
    downlink for the combiners.

    Example:
        >>> MaxSINR(rounds=5)(CSI(torch.ones(3, 1, 3, 2, 2))).inner.shape
        torch.Size([3, 1, 2, 1])
    """

    def step(self, csi: CSI, design: Design) -> Design:
        heard = links.heard_channels(csi.h, design.combiner)
        covariance = heard.mH @ (design.power.flatten(-3)[..., None, :, None] * heard)
        covariance = linalg.add_identity(covariance, 1.0)
        beams = linalg.solve_directions(covariance, links.own_streams(heard).mH)
        inner = links.by_user(beams, design.power)
        design = design.replace(inner=inner)
        return design.replace(combiner=links.mmse_combiner(csi.exact(), design))


def alignment_residuals(h: TensorLike, design: Design) -> tuple[Tensor, Tensor]:
    """How well a design meets the alignment conditions: UᴴHW = 0 across users, rank d within.

    Returns:
        The leaked power over the wanted power after the combiners, ``[...]``; and whether each
        user's UᴴHW has as high a rank as it has streams with power, ``[..., B, K]``.

    Example:
        >>> csi = CSI(torch.ones(2, 1, 2, 1, 1))
        >>> alignment_residuals(csi.h, MinLeakage(rounds=1)(csi))
        (tensor(1.), tensor([[True],
                [True]]))
    """
    h = checks.as_channel(h)
    h = linalg.rescale(h.flatten(-5, -2)).view(h.shape)
    design = design.to(h.dtype)
    sent = design.power > 0
    heard = (design.combiner * sent[..., None, :]).mH @ links.arrivals(h, design.precoder)
    signal = links.wanted(heard)
    leaked, wanted = (linalg.abs2(x).sum((-4, -3, -2, -1)) for x in (links.unwanted(heard), signal))
    scale = linalg.norm(links.own_links(h)) * linalg.norm(design.precoder)
    rank = torch.linalg.matrix_rank(signal, atol=100 * linalg.epsilon(h) * scale.detach())
    return leaked / wanted, rank == sent.sum(-1)


def is_proper(
    cells: int, users: int, receive_antennas: int, transmit_antennas: int, streams: int = 1
) -> bool:
    """The counting bound M + N ≥ (BK + 1)d, without which generic channels cannot be aligned.

    Example:
        >>> is_proper(3, 1, 2, 2), is_proper(3, 4, 2, 8)
        (True, False)
    """
    fits = streams <= receive_antennas and users * streams <= transmit_antennas
    return fits and transmit_antennas + receive_antennas >= (cells * users + 1) * streams
