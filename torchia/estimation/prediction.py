"""Linear prediction of a later slot from noisy earlier ones, with the error that it leaves."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchia import checks
from torchia.algebra import eigen, linalg
from torchia.checks import TensorLike
from torchia.estimation import front_ends, packets
from torchia.estimation.front_ends import FrontEnd
from torchia.network.csi import CSI

RIDGE = 1e-5
"""Relative to a direction's power. It keeps the fit solvable for a channel that stands still."""
POOLING = 30.0
"""How readily a noisy direction takes its link's correlation over time in place of its own."""
MARGIN = 0.1
"""Hidden power lies mostly in eigenvectors within this share of the noise's largest eigenvalue."""
BLOCK = 16
"""This many windows share one Gram matrix over time, so memory grows only as the past does."""


class Fit(NamedTuple):
    """What `LinearPredictor.fit` has learned of each link. All begin with ``[..., B, K, B]``.

    Attributes:
        basis: The directions as columns, the strongest first, ``[M, M]``.
        taps: Each direction's weights for the latest slots, the oldest first, ``[M, order]``.
        power: The mean power of the pilots along each direction, with their noise, ``[M]``.
        error: The variance of the prediction's error along each direction, ``[M]``.
        correlation: The correlation of those errors, ``[M, M]``.

    Example:
        >>> LinearPredictor().fit(torch.ones(16, 3, 4, 3, 2, 8), 0.1).taps.shape
        torch.Size([3, 4, 3, 8, 4])
    """

    basis: Tensor
    taps: Tensor
    power: Tensor
    error: Tensor
    correlation: Tensor


class LinearPredictor(FrontEnd):
    """Predicts the channel of moving users from past pilots, and states the error that remains.

    Each link is turned into the eigenvectors of its sample covariance. Along each eigenvector, a
    short linear predictor is fitted to the past, over all subbands and receive antennas. The error
    covariance is what that predictor cannot explain. So the module needs no speed, no array
    geometry and no training.

    The fit is most of the work, and it holds while the users' paths do. To save time, call `fit`
    now and then, and pass its result to the calls in between.

    A pilot that is NaN or all zeros is lost. The fit leaves it out, and the prediction bridges it.

    Args:
        order: How many of the latest slots the prediction combines. With 1, it only shrinks the
            last pilots by how much they have aged.
        horizon: How many slots after the last pilots the predicted slot lies.
        past_slots: How many slots of pilots `observe`, sweeps and training give it. A direct call
            may pass any number that is enough for the fit.
        align: Remove a phase and a timing offset from each user's packet, as captures need.

    Example:
        >>> turning = torch.exp(0.5j * torch.arange(17.0)).view(17, 1, 1, 1, 1, 1)
        >>> csi = LinearPredictor()(turning[:16], observation_noise=0.0)
        >>> bool((csi.h - turning[16]).abs() < 1e-3)
        True
    """

    align = False  # For a pickle that lacks it.

    def __init__(
        self, order: int = 4, horizon: int = 1, *, past_slots: int = 16, align: bool = False
    ) -> None:
        super().__init__()
        checks.require_count(order, "order")
        self.order, self.horizon, self.past_slots, self.align = order, horizon, past_slots, align
        front_ends.sounding_of(self)

    def extra_repr(self) -> str:
        names = ("order", "horizon", "past_slots", "align")
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

    def forward(
        self,
        past: TensorLike,
        observation_noise: TensorLike,
        noise_power: TensorLike = 1.0,
        band: bool = False,
        *,
        fit: Fit | None = None,
    ) -> CSI:
        """Predict the slot that comes ``horizon`` slots after the last one of ``past``.

        Args:
            past: Noisy channels of successive slots, oldest first: ``[..., T, B, K, B, N, M]``, or
                for a band ``[..., T, F, B, K, B, N, M]``.
            observation_noise: The variance of the noise on each entry of ``past``. It broadcasts
                to ``[..., B, K, B]``.
            noise_power: The users' noise in the downlink, as for `CSI`.
            band: Whether ``past`` has an axis of subbands.
            fit: An earlier result of `fit`. With it, ``order`` past slots are enough.
        """
        fit = self.fit(past, observation_noise, band) if fit is None else fit
        basis, taps, error = fit.basis, fit.taps, fit.error
        past = front_ends.as_past(past, band)
        slots, subbands, *links, receive, size = past.shape[-7:]
        order = taps.shape[-1]
        if slots < order or basis.shape[-5:] != (*links, size, size):
            raise ValueError(
                f"this fit needs {order} past slots of links {list(basis.shape[-5:-2])} with "
                f"{basis.shape[-1]} antennas, but past has {slots} of {links} with {size}"
            )
        past = past.narrow(-7, -min(slots, 3 * order), min(slots, 3 * order))
        present = packets.is_present(past)
        if not packets.none_lost(present):
            taps, error = self._bridged(fit, present.movedim(-4, -1))
        latest = _by_link(packets.repaired(past, present, self.align))
        latest, turned = latest[..., -taps.shape[-1] :, :, :, :], basis.new_zeros(())
        for slot, tap in zip(latest.unbind(-4), taps.mT.split(1, -2), strict=True):
            turned = torch.addcmul(turned, slot.flatten(-3, -2) @ basis, tap)
        estimate = (turned @ basis.mH).unflatten(-2, (subbands, receive)).movedim(-3, -6)
        spread = basis * _root(error)[..., None, :]
        covariance = spread @ fit.correlation @ spread.mH
        return front_ends.as_csi(estimate, noise_power, band, covariance)

    def fit(self, past: TensorLike, observation_noise: TensorLike, band: bool = False) -> Fit:
        """Find each link's directions and their predictors. Some of a band's subbands will do."""
        past = front_ends.as_past(past, band)
        slots, subbands, *_, receive, size = past.shape[-7:]
        series = subbands * receive
        self._require_slots(slots, series)
        noise = front_ends.for_each_link(observation_noise, past)[..., None]
        present = packets.is_present(past)
        links = _by_link(packets.repaired(past, present, self.align))
        by_slot, by_window, distinct, windows = self._weights(present, series, noise.dtype)
        basis, gram, heard, unit = self._directions(links, by_slot, by_window)
        noise = torch.minimum(noise * _reciprocal(unit), _most_noise(heard, distinct * series))
        # Rounding is noise too, and the weakest directions of clean pilots hold nothing else.
        noise = noise + linalg.epsilon(noise)
        seen, apparent = _above_noise(heard, noise, distinct * series)
        hidden = _below_noise(heard, noise, distinct * series, seen, basis)
        true, apparent = (x + linalg.diagonal(hidden) for x in (seen, apparent))
        taps, error = self._solve(gram, heard, noise, windows * series, apparent)

        # Part of what the past shows along a direction is the noise that made it stand out.
        share, scale = linalg.divide(true, apparent), linalg.as_divisor(true).rsqrt()
        identity = linalg.eye(size, scale)
        correlation = identity + hidden * (scale[..., None] * scale[..., None, :] * (1 - identity))
        taps = taps[..., 0] * linalg.sqrt(share)[..., None]
        # With fewer rows than antennas, the directions too fit the past better than the next slot.
        error = error * share * (size / (distinct * series)).sqrt().clamp(1, 3)
        return Fit(basis, taps, heard * unit, error * unit, correlation)

    def _weights(self, present: Tensor, series: int, dtype: torch.dtype) -> tuple[Tensor, ...]:
        """Each link's weights for its slots and its windows, and how many of each really count."""
        present = present.movedim(-4, -1).to(dtype)
        # Before a link's first pilot there is none to repeat, which is far worse.
        flaws = 1 - present + 4 * (present.long().cumsum(-1) == 0)
        flaws = flaws.unfold(-1, self.order + self.horizon, 1).sum(-1)
        whole = (flaws == 0).to(dtype)
        # Windows that lack a pilot only make up the number of equations that the taps need.
        lack = (self.order / series - whole.sum(-1, keepdim=True)).relu()
        kept = whole + lack * (-3 * flaws - 100 * whole).softmax(-1)
        slots, windows = present.sum(-1, keepdim=True).clamp(min=1), kept.sum(-1, keepdim=True)
        return present / slots, kept / windows, slots, windows

    def _directions(self, links: Tensor, by_slot: Tensor, by_window: Tensor) -> tuple[Tensor, ...]:
        """Each link's eigenvectors, a window's Gram matrix and the power along each, and a unit."""
        slots, subbands, receive, size = links.shape[-4:]
        series, span = subbands * receive, self.order + self.horizon
        rows = links.flatten(-4, -2)
        spatial = _adjoint(rows) @ rows
        basis = eigen.dominant(spatial, size)
        turned = (basis.mT @ rows.mT).unflatten(-1, (slots, series))
        gram, powers = turned.new_zeros(()), []
        for number, weights in enumerate(by_window.split(BLOCK, -1)):
            block = turned.narrow(-2, number * BLOCK, weights.shape[-1] + span - 1)
            temporal = (block @ _adjoint(block)).mT
            powers.append(linalg.diagonal(temporal)[..., span - 1 if number else 0 :])
            for t, weight in enumerate(weights[..., None, None, None].unbind(-4)):
                gram = gram + weight * temporal[..., t : t + span, t : t + span]
        heard = (torch.cat(powers, -1) * by_slot[..., None, :]).sum(-1)
        # In units of each link's own power, since squares of physical powers would underflow.
        unit = linalg.trace(spatial.detach())[..., None] / (slots * series * size)
        scale = _reciprocal(unit) / series
        return basis, gram * scale[..., None, None], heard * scale, unit

    def _require_slots(self, slots: int, series: int) -> None:
        needed = self.order + self.horizon - 1 + math.ceil(self.order / series)
        if slots < needed:
            raise ValueError(
                f"a prediction of order {self.order} over a horizon of {self.horizon} needs "
                f"{needed} past slots at these sizes, but there are {slots}"
            )

    def _solve(
        self, gram: Tensor, heard: Tensor, noise: Tensor, count: Tensor, apparent: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each direction's taps and error variance, from the Gram matrix of ``count`` windows."""
        order, removed = self.order, heard - apparent
        signal = self._both_ways(linalg.add_identity(gram, -removed))

        doubt = POOLING * noise * (noise + 2 * apparent) / count
        trust = linalg.divide(apparent**2, apparent**2 + doubt)
        prior = noise / count.sqrt()
        memoryless = self._both_ways(linalg.eye(order + self.horizon, signal))
        signal = _pooled(signal, memoryless, apparent, trust, prior)
        removed = _pooled(removed[..., None, None], 0.0, apparent, trust, prior)[..., 0, 0]

        # With less noise put back than was removed, the equations could be indefinite.
        noise = torch.maximum(noise, removed)
        regressors = linalg.add_identity(signal[..., :-1, :-1], noise + RIDGE * apparent)
        taps = linalg.solve(regressors, signal[..., :-1, -1:])
        error = signal[..., -1, -1].real - linalg.inner_product(signal[..., :-1, -1:], taps)
        error = torch.maximum(error, noise * linalg.abs2(taps).sum((-2, -1)))
        # A fit looks better on its own samples than on the next one.
        error = error + (error + noise) * trust**2 * 2 * order / (2 * count - order)
        return taps, error

    def _both_ways(self, gram: Tensor) -> Tensor:
        """The Gram matrix of the regressors and, last, the target, in both ways of time."""
        mean = (gram + gram.flip(-2, -1).conj()) / 2
        mean = torch.cat([mean[..., : self.order, :], mean[..., -1:, :]], -2)
        return torch.cat([mean[..., : self.order], mean[..., -1:]], -1)

    def _bridged(self, fit: Fit, present: Tensor) -> tuple[Tensor, Tensor]:
        """The taps for all slots of ``present``, and the error, if lost slots are predicted too."""
        order, slots = fit.taps.shape[-1], present.shape[-1]
        before, error = order + max(self.horizon - 1, 0), fit.error
        taps = pad(fit.taps, (before + slots - order, 0))
        relation = pad(pad(fit.taps, (0, before - order)), (0, 1), value=-1)
        for slot in reversed(range(slots)):
            lost = taps[..., before + slot] * ~present[..., slot, None]
            # A lost slot's tap passes on to the slots that predict it.
            taps = taps + lost[..., None] * pad(relation, (slot, slots - 1 - slot))
            error = error + linalg.abs2(lost) * fit.error
        error = error + linalg.sqrt(linalg.abs2(taps[..., :before])).sum(-1) ** 2 * fit.power
        return taps[..., before:], torch.minimum(error, torch.maximum(fit.power, fit.error))


def _pooled(own: Tensor, usual: Tensor | float, *weights: Tensor) -> Tensor:
    """Blend each direction's matrix with its link's mean, and that with the ``usual`` one."""
    power, trust, prior = (x[..., None, None] for x in weights)
    total = (trust * own).sum(-3, keepdim=True) + prior * usual
    link = linalg.divide(total, (trust * power).sum(-3, keepdim=True) + prior)
    return trust * own + (1 - trust) * power * link


def _by_link(past: Tensor) -> Tensor:
    """``[..., B, K, B, T, F, N, M]``."""
    return past.movedim((-7, -6), (-4, -3))


def _adjoint(matrix: Tensor) -> Tensor:
    """Aᴴ for a product, which would else conjugate it by a slow, transposing copy."""
    return matrix.conj().resolve_conj().mT


def _reciprocal(unit: Tensor) -> Tensor:
    return torch.threshold(unit, torch.finfo(unit.dtype).tiny, math.inf).reciprocal()


def _root(power: Tensor) -> Tensor:
    """√power for ``[..., M]``, also where physical units are too small for the guarded root."""
    unit = torch.threshold(power.detach().amax(-1, keepdim=True), 0.0, 1.0)
    return linalg.sqrt(power / unit) * unit.sqrt()


def _most_noise(heard: Tensor, rows: Tensor) -> Tensor:
    """The most noise that the lower half of the sample eigenvalues allows, by Marchenko-Pastur."""
    size = heard.shape[-1]
    rank, longer = rows.clamp(max=size), rows.clamp(min=size)
    place = torch.arange(size, device=heard.device)
    lower = (place >= (rank / 2).floor()) & (place < rank)
    mean = (heard * lower).sum(-1, keepdim=True) / lower.sum(-1, keepdim=True) * rows / longer
    return mean / (1 - 0.8 * (rank / longer).sqrt()) * (1 + 4 * (rank * longer).rsqrt())


def _above_noise(heard: Tensor, noise: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The channel's power along each sample eigenvector: the true one, and the one in the past.

    Noise spreads the sample eigenvalues ``heard`` and turns the eigenvectors toward itself, so
    subtracting it would credit a weak link with power in directions that hold none. The spiked
    covariance model undoes both, for the eigenvalues that stand out of the noise.
    """
    ratio = heard.shape[-1] / rows
    excess, edge = heard - noise * (1 + ratio), 2 * ratio.sqrt() * noise
    root = linalg.sqrt((excess - edge).relu() * (excess + edge))
    spike = (excess + root).relu() / 2
    alignment = linalg.divide(spike, spike + ratio * noise)
    return root * alignment, linalg.divide(root, alignment)


def _below_noise(heard: Tensor, noise: Tensor, rows: Tensor, seen: Tensor, basis: Tensor) -> Tensor:
    """The covariance of the power that no eigenvalue shows, ``[..., M, M]`` in the ``basis``.

    Spread evenly, it would draw a weak user's beam to where the array reaches nobody. So it leans
    toward eigenvalues at the noise's upper edge, and by half toward the station's other links.
    """
    size = heard.shape[-1]
    # It is known only in sum, and only to within the noise of that sum.
    excess = (heard - noise - seen).mean(-1, keepdim=True)
    power = (excess + linalg.sqrt(excess**2 + noise**2 / (size * rows))) / 2

    shares = linalg.divide(seen, seen.sum(-1, keepdim=True) + noise)
    usual = ((basis * shares[..., None, :]) @ basis.mH).sum((-5, -4), keepdim=True)
    usual = linalg.add_identity(usual, (1 + linalg.trace(usual)) / size)
    edge = noise * (1 + (size / rows).sqrt()) ** 2
    lean = (MARGIN + (1 - linalg.divide(heard, edge)).abs()).rsqrt()
    shape = basis.mH @ usual @ basis * (lean[..., None] * lean[..., None, :])
    return shape * (power * size / linalg.trace(shape)[..., None])[..., None]
