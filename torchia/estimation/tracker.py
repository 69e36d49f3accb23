"""A recursive predictor, which takes one slot's pilots at a time and predicts any later time."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchia import checks
from torchia.algebra import linalg
from torchia.checks import TensorLike
from torchia.estimation import doppler, front_ends, packets, tracker_state
from torchia.estimation.front_ends import FrontEnd
from torchia.estimation.tracker_state import HOP, NEVER, WINDOW, TrackerState, times_matrix
from torchia.network.csi import CSI
from torchia.network.tree import choose
from torchia.runtime.reading import is_free_to_read

DELAYS = 24
"""The most groups of delays. In a wider band, adjacent delays share a spectrum."""


class ChannelTracker(FrontEnd):
    """Tracks moving users from slot to slot, and predicts their channels with an honest error.

    It follows each link's strongest directions. For each direction and delay it learns a Doppler
    spectrum, and predicts with that spectrum's Wiener filter. All other directions share one
    spectrum for each delay. Use `observe` and `predict` for one slot at a time, or call it on a
    whole past, like any front end. A pilot that is NaN or all zeros is lost.

    Args:
        align: Remove a phase and a timing offset from each user's packet, as captures need.
        rank: The most directions that are tracked for a link.
        order: How many of a link's latest pilots the prediction combines, at most 16.
        memory: After this many pilot periods, the statistics have faded by a factor of e.
        horizon: As a front end, how many slots after the last one the predicted slot lies.
        past_slots: How many slots sweeps, ``design`` and training let it hear before the first
            design. It then keeps its state for the later slots.
        sounding_period: As a front end, it hears only the first of every so many slots.

    Example:
        >>> tracker, state = ChannelTracker(), None
        >>> channel = lambda t: torch.exp(torch.full((4, 1, 1, 1, 1, 2), 0.5j * t))
        >>> for t in range(32):
        ...     state = tracker.observe(channel(t), 0.0, state, time=t)
        >>> bool((tracker.predict(state, time=31.5).h - channel(31.5)).abs().max() < 0.05)
        True
    """

    def __init__(
        self,
        align: bool = False,
        *,
        rank: int = 16,
        order: int = 8,
        memory: float = 64.0,
        horizon: int = 1,
        past_slots: int = 16,
        sounding_period: int = 1,
    ) -> None:
        super().__init__()
        for name, count in ("rank", rank), ("order", order), ("sounding_period", sounding_period):
            checks.require_count(count, name)
        if order > WINDOW:
            raise ValueError(f"order must be at most {WINDOW}, but is {order}")
        checks.require_positive(memory, "memory")
        self.align, self.rank, self.order, self.memory = align, rank, order, memory
        self.horizon, self.past_slots, self.sounding_period = horizon, past_slots, sounding_period
        self.gate_offset = nn.Parameter(torch.zeros(len(doppler.GATE)))
        front_ends.sounding_of(self)

    def forward(
        self,
        past: TensorLike,
        observation_noise: TensorLike,
        noise_power: TensorLike = 1.0,
        band: bool = False,
    ) -> CSI:
        """Predict the slot that comes ``horizon`` slots after ``past``, as `LinearPredictor`."""
        slots, state = front_ends.as_past(past, band).unbind(-7), None
        for slot, pilots in enumerate(slots):
            pilots = pilots if band else pilots.squeeze(-6)
            state = self._hear(pilots, observation_noise, state, slot, band)
        return self._ahead(state, len(slots) - 1, noise_power)

    def observe(
        self,
        pilots: TensorLike,
        observation_noise: TensorLike,
        state: TrackerState | None = None,
        *,
        time: TensorLike,
        band: bool | None = None,
    ) -> TrackerState:
        """Take in one slot's pilots, and return the next state.

        Args:
            pilots: ``[..., F, B, K, B, N, M]``, on evenly spaced subbands. A user who does not
                sound in this slot has NaN or zeros.
            observation_noise: The variance of their noise. It broadcasts to ``[..., B, K, B]``.
            state: The result of the last call, or ``None`` at first.
            time: When they were sent, in pilot periods. It broadcasts to ``[..., B, K]``.
            band: Whether ``pilots`` has the axis F. By default it has, if it has over five axes.
        """
        pilots = checks.as_channel(pilots, "pilots")
        if band is None:
            band = pilots.ndim > 5 if state is None else _checked(state).band
        if pilots.ndim < 5 + band or (band and not pilots.shape[-6]):
            raise ValueError(f"a band must be [..., F, B, K, B, N, M], not {list(pilots.shape)}")
        pilots = pilots if band else pilots.unsqueeze(-6)
        state = self._start(pilots, band) if state is None else self._fitting(state, pilots)
        noise = front_ends.for_each_link(observation_noise, pilots.unsqueeze(-7))
        present = packets.is_present(pilots)
        time = _each_link(time, state, present)
        present = present & (time >= state.times[..., -1])
        pilots = packets.received(pilots, present)
        if self.align:
            # The trained gate stays out of this, so that no graph grows from slot to slot.
            expected = self._filtered(state, state.statistics.spectrum, time)[0]
            expected = torch.add(expected, state.pilots[-1], alpha=1e-3)
            pilots = packets.aligned(pilots, _by_subband(expected, state.subbands))
        rows = _by_delay(pilots)
        noise = noise * (pilots.shape[-6] * pilots.shape[-2] / rows.shape[-3:-1].numel())
        window = {
            "pilots": (*state.pilots[1:], rows),
            "turned": (*state.turned[1:], times_matrix(rows, state.statistics.basis)),
            "times": torch.cat([state.times[..., 1:], time[..., None]], -1),
            "noise": torch.cat([state.noise[..., 1:], noise[..., None]], -1),
        }
        if not packets.none_lost(present):
            window = choose(present, window, {name: getattr(state, name) for name in window})
        slot = state.slot + 1 if state.slot < 2 * HOP else HOP + 1
        state = state.replace(**window, slot=slot)
        if slot % HOP and slot != HOP // 2:
            return state
        gate = self.gate_offset.to(noise)
        gate = gate + checks.expand_real(doppler.GATE, gate.shape, noise, "gate")
        return tracker_state.renewed(state, self.memory, gate, self._run)

    def predict(self, state: TrackerState, time: TensorLike, noise_power: TensorLike = 1.0) -> CSI:
        """What is known of the channel at a ``time`` that is not before a user's latest pilots.

        ``time`` is as for `observe`, and ``noise_power`` as for `CSI`.
        """
        known = _checked(state).statistics
        rows, error = self._filtered(state, known.sure, _each_link(time, state))
        error = (error + known.unsure).mean(-2) * known.noise[..., None]
        # Nothing tells yet how fast a newcomer's channel changes.
        latest = linalg.abs2(state.turned[-1]).mean((-3, -2, -1)).nan_to_num()
        error = torch.where(known.weight[..., None] > 0, error, latest[..., None] / 2)
        inside, outside = error[..., None, :-1], error[..., -1]
        covariance = known.basis * (inside - outside[..., None, None]) @ known.basis.mH
        covariance = linalg.add_identity(covariance, outside)
        return front_ends.as_csi(
            _by_subband(rows, state.subbands), noise_power, state.band, covariance
        )

    def _hear(self, pilots: Tensor, noise: TensorLike, state: Any, slot: int, band: bool) -> Any:
        time, unsounded = divmod(slot, self.sounding_period)
        return state if unsounded else self.observe(pilots, noise, state, time=time, band=band)

    def _ahead(self, state: Any, slot: int, noise_power: TensorLike) -> CSI:
        return self.predict(state, (slot + self.horizon) / self.sounding_period, noise_power)

    def _run(self, function: Callable[..., Any], links: torch.Size, *tensors: Tensor) -> Any:
        """Call a function that treats links apart. The fused tracker compiles it."""
        return function(*tensors)

    def _filtered(self, state: TrackerState, spectrum: Tensor, time: Tensor) -> tuple[Tensor, ...]:
        """The prediction by delay, and each cell's error in units of the noise."""
        known, order = state.statistics, len(state.turned)
        ages = tracker_state.ages_at(time, state.times[..., -order:], known.period)
        noise, usual = state.noise[..., -order:], known.stated_noise[..., None]
        noise = (noise / usual.masked_fill(usual == 0, math.inf)).clamp(min=1)
        taps, error = self._run(doppler.wiener, time.shape, spectrum, ages.to(noise), noise)
        hold = linalg.eye(order, taps)[-1, :, None, None]
        taps = torch.where(known.weight[..., None, None, None] > 0, taps, hold)[..., None, :]
        inside, outside = (taps[..., :-1] - taps[..., -1:]).unbind(-4), taps[..., -1:].unbind(-4)
        turned = _weighted_sum(inside, state.turned, torch.zeros_like(state.turned[-1]))
        rows = times_matrix(turned, known.basis.mH)
        return _weighted_sum(outside, state.pilots[-order:], rows), error

    def _start(self, pilots: Tensor, band: bool) -> TrackerState:
        rows, rank = torch.zeros_like(_by_delay(pilots)), min(self.rank, pilots.shape[-1] - 1)
        noise = rows.real.new_zeros(*rows.shape[:-3], WINDOW)
        window = (rows,) * WINDOW, (rows[..., :rank],) * self.order, noise.double() + NEVER, noise
        return TrackerState(*window, tracker_state.blank(rows, rank), pilots.shape[-6], band, 0)

    def _fitting(self, state: TrackerState, pilots: Tensor) -> TrackerState:
        """The state in the place and precision of the pilots, if it is one for their sizes."""
        rows = _checked(state).pilots[0]
        receive = rows.shape[-2] // math.ceil(state.subbands / DELAYS)
        shape = [*rows.shape[:-6], state.subbands, *rows.shape[-6:-3], receive, rows.shape[-1]]
        sizes = state.turned[0].shape[-1], len(state.turned)
        if shape != list(pilots.shape) or sizes != (min(self.rank, shape[-1] - 1), self.order):
            raise ValueError(
                f"the state is for pilots [..., F, B, K, B, N, M] = {shape}, rank {sizes[0]} and "
                f"order {sizes[1]}, but these are {list(pilots.shape)}, {self.rank} and "
                f"{self.order}: start again with state=None"
            )
        if (rows.device, rows.dtype) == (pilots.device, pilots.dtype):
            return state
        return state.to(pilots.device, pilots.dtype)


def _checked(state: Any) -> TrackerState:
    if not isinstance(state, TrackerState):
        raise TypeError(f"state must be a result of observe, not a {type(state).__name__}")
    return state


def _each_link(time: TensorLike, state: TrackerState, present: Tensor | None = None) -> Tensor:
    """The users' time as ``[..., B, K, B]``, in double precision, since a clock runs for long."""
    latest = state.times[..., -1].double()
    time = checks.expand_real(time, latest.shape[:-1], latest, "time")[..., None]
    time = time.expand_as(latest) if present is None else torch.where(present, time, latest)
    if is_free_to_read(time):
        rule = "finite, and must not run backwards from a user's latest pilots"
        checks.require_all(time.isfinite() & (time >= latest), time, "time", rule)
    return time


def _by_delay(pilots: Tensor) -> Tensor:
    """``[..., B, K, B, delays, rows, M]``. Zeros pad the band to whole groups of delays."""
    group = math.ceil(pilots.shape[-6] / DELAYS)
    # The transform is slow for a large prime factor.
    delays = pilots.shape[-6] if group == 1 else 4 * math.ceil(pilots.shape[-6] / group / 4)
    rows = torch.fft.ifft(pilots, delays * group, -6, "ortho")
    return rows.movedim(-6, -3).unflatten(-3, (-1, group)).flatten(-3, -2).contiguous()


def _by_subband(rows: Tensor, subbands: int) -> Tensor:
    rows = rows.unflatten(-2, (math.ceil(subbands / DELAYS), -1)).flatten(-4, -3)
    return torch.fft.fft(rows, dim=-3, norm="ortho")[..., :subbands, :, :].movedim(-3, -6)


def _weighted_sum(taps: tuple[Tensor, ...], terms: tuple[Tensor, ...], total: Tensor) -> Tensor:
    for tap, term in zip(taps, terms, strict=True):
        total.addcmul_(tap, term)  # In place, since fresh pages cost more than the sum.
    return total
