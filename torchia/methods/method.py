"""The loop that the pipeline and every comparison scheme share: start, then repeat a round."""

import contextlib
from collections import deque
from collections.abc import Iterator
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree
from torch.utils.checkpoint import checkpoint

from torchia import checks
from torchia.algebra import eigen, linalg
from torchia.checks import TensorLike
from torchia.metrics import dbm_to_watts
from torchia.network import links
from torchia.network.records import CSI, Design, State, with_state

Objective = Literal["ee", "rate"]
OBJECTIVES = ("ee", "rate")
DEFAULT_MAX_POWER = dbm_to_watts(42.0)


class Method(nn.Module):
    """A way to design transceivers: the base of `Pipeline` and of the comparison schemes.

    Subclasses define ``_round`` and may define ``_start``. Both see whitened channels.

    Args:
        max_power: P_T, each station's budget in watts: one number, or one for each cell ``[B]``.
        streams: d, for all users, or for each ``[B, K]``, zero included.
        weights: The weight of each user's rate, ``[B, K]``.
        rounds: How often the round is repeated.

    Attributes:
        checkpointing: Set it to recompute each round in the backward pass and so save memory.
    """

    _rounds_alike = False
    """Whether a round ignores its own index and what the receiver observes."""

    def __init__(
        self,
        max_power: TensorLike = DEFAULT_MAX_POWER,
        rounds: int = 1,
        *,
        streams: TensorLike = 1,
        weights: TensorLike = 1.0,
    ) -> None:
        super().__init__()
        checks.require_count(rounds, "rounds")
        if any(getattr(value, "requires_grad", False) for value in (max_power, weights)):
            raise ValueError(
                "max_power and weights are kept as plain numbers, so no gradient would reach them: "
                "detach them, or pass a differentiable budget in the call, as max_power="
            )
        self.max_power, self.streams, self.weights = map(_plain, (max_power, streams, weights))
        checks.require_positive(self.max_power, "max_power")
        checks.require_positive(self.weights, "weights", or_zero=True)
        checks.require_positive(self.streams, "streams", or_zero=True)
        for count in _entries(self.streams):
            checks.require_count(count, "streams", minimum=0)
        checks.require_count(max(_entries(self.streams)), "the largest count of streams")
        self.rounds = rounds
        self.checkpointing = False

    def forward(
        self,
        csi: CSI,
        design: Design | None = None,
        *,
        channel: TensorLike | None = None,
        snapshots: TensorLike | None = None,
        generator: torch.Generator | None = None,
        max_power: TensorLike | None = None,
    ) -> Design:
        """Design transceivers for ``csi``.

        Args:
            csi: The estimate, which is all that the transmit side sees.
            design: The previous slot's design, for a warm start.
            channel: The true channel, for a receiver that simulates snapshots.
            snapshots: Measured interference and noise for such a receiver, ``[..., B, K, T, N]``.
            generator: The source of simulated snapshots, in place of the receiver's seed.
            max_power: A budget for this call alone. Broadcasts to ``[..., B]``.
        """
        rounds = self._iterate(csi, design, channel, snapshots, generator, max_power)
        return deque(rounds, maxlen=1)[0]

    def history(
        self,
        csi: CSI,
        design: Design | None = None,
        *,
        channel: TensorLike | None = None,
        snapshots: TensorLike | None = None,
        generator: torch.Generator | None = None,
        max_power: TensorLike | None = None,
    ) -> list[Design]:
        """Like calling the module, but return the design after each round."""
        return list(self._iterate(csi, design, channel, snapshots, generator, max_power))

    def start(
        self, csi: CSI, design: Design | None = None, *, max_power: TensorLike | None = None
    ) -> Design:
        """The design before the first round: a cold start, or ``design`` made ready for ``csi``."""
        require_csi(csi)
        csi = csi.whitened()
        state = self._fresh_state(csi, self.max_power if max_power is None else max_power)
        if design is None:
            return self._start(csi, matched_design(csi, state), warm=False)
        return self._start(csi, _carry_over(csi, design, state), warm=True)

    def extra_repr(self) -> str:
        return f"max_power={self.max_power}, streams={self.streams}, rounds={self.rounds}"

    def _start(self, csi: CSI, design: Design, *, warm: bool) -> Design:
        """Adapt the previous design, or if not ``warm`` the matched one at equal powers."""
        return design

    def _round(self, csi: CSI, design: Design, observed: dict[str, Any]) -> Design:
        """One round. ``observed`` holds the keyword arguments meant for the receiver."""
        raise NotImplementedError

    def _iterate(
        self,
        csi: CSI,
        design: Design | None,
        channel: TensorLike | None,
        snapshots: TensorLike | None,
        generator: torch.Generator | None,
        max_power: TensorLike | None,
    ) -> Iterator[Design]:
        require_csi(csi)
        if channel is not None:
            channel = true_channel(csi, channel).h
        observed = {"channel": channel, "snapshots": snapshots, "generator": generator}
        observed = {name: value for name, value in observed.items() if value is not None}
        csi = csi.whitened()
        with _full_precision(csi.h.device):
            design = self.start(csi, design, max_power=max_power)
        for index in range(self.rounds):
            design = with_state(design, round=index, final=index == self.rounds - 1)
            # A recomputed round would draw other snapshots from the caller's generator.
            if (
                self.checkpointing
                and torch.is_grad_enabled()
                and not (generator is not None and index == self.rounds - 1)
            ):
                design = checkpoint(self._exact_round, csi, design, observed, use_reentrant=False)
            else:
                design = self._exact_round(csi, design, observed)
            yield with_state(design, round=0, final=True)

    def _exact_round(self, csi: CSI, design: Design, observed: dict[str, Any]) -> Design:
        with _full_precision(csi.h.device):
            design = self._round(csi, design, observed)
        return pytree.tree_map(linalg.cap_gradient, design) if torch.is_grad_enabled() else design

    def _fresh_state(self, csi: CSI, max_power: TensorLike) -> State:
        h, most = csi.h, max(_entries(self.streams))
        for antennas, side in ((h.shape[-2], "receive"), (h.shape[-1], "transmit")):
            if most > antennas:
                raise ValueError(f"streams is {most}, more than the {antennas} {side} antennas")
        checks.require_positive(max_power, "max_power")
        streams = checks.expand_real(self.streams, h.shape[:-3], h, "streams")
        reachable = linalg.abs2(links.own_links(h)).sum((-2, -1)) != 0
        return State(
            budget=checks.expand_real(max_power, h.shape[:-4], h, "max_power"),
            served=torch.arange(most, device=h.device) < (streams * reachable)[..., None],
            weight=checks.expand_real(self.weights, h.shape[:-3], h, "weights"),
        )


def require_csi(csi: object) -> None:
    if not isinstance(csi, CSI):
        raise TypeError(f"expected a torchia.CSI, not {type(csi).__name__}: use CSI(h)")


def equal_power(state: State) -> Tensor:
    """Each cell's budget, shared equally among its served streams, ``[..., B, K, d]``."""
    served = state.served.to(state.budget.dtype)
    return served * (state.budget / served.sum((-2, -1)).clamp(min=1))[..., None, None]


def true_channel(csi: CSI, channel: TensorLike) -> CSI:
    """The true channel behind ``csi``, whitened and free of error."""
    channel = checks.as_channel(channel, "channel").to(csi.h)
    if channel.shape != csi.h.shape:
        raise ValueError(f"channel has shape {list(channel.shape)}, but h has {list(csi.h.shape)}")
    return CSI(channel, noise_power=csi.noise_power).whitened()


def matched_design(csi: CSI, state: State) -> Design:
    """Each user's dominant singular vectors, at equal powers."""
    left, right = eigen.singular_vectors(links.own_links(csi.h), state.served.shape[-1])
    return Design(None, inner=right, power=equal_power(state), combiner=left, state=state)


def _carry_over(csi: CSI, design: Design, state: State) -> Design:
    """Keep what outlives a slot. Prices of interference belong to the old channel, and go."""
    design = design.to(csi.h.device, csi.h.dtype)
    antennas = (design.inner if design.outer is None else design.outer).shape[-2]
    found = (*design.power.shape, design.combiner.shape[-2], antennas)
    needed = (*state.served.shape, *csi.h.shape[-2:])
    if found != needed:
        raise ValueError(
            f"the warm start has sizes [..., B, K, d, N, M] = {list(found)}, "
            f"but this call needs {list(needed)}"
        )
    if design.state is not None:
        lasting = ("power_price", "last_phi", "mean_signal")
        state = state.replace(**{name: getattr(design.state, name) for name in lasting})
        design = _admit(design, matched_design(csi, state), state.served & ~design.state.served)
    power = design.power * state.served
    shrink = state.budget / torch.maximum(power.sum((-2, -1)), state.budget)
    return design.replace(power=power * shrink[..., None, None], feasible=None, state=state)


def _admit(design: Design, matched: Design, new: Tensor) -> Design:
    """Start new streams as if cold. With no power they would have no price, and stay shut out."""
    usual = design.power.amax((-2, -1), keepdim=True)
    power = torch.where(usual > 0, torch.minimum(usual, matched.power), matched.power)
    columns = new[..., None, :]
    return design.replace(
        inner=torch.where(columns, matched.with_outer(design.outer).inner, design.inner),
        power=torch.where(new, power, design.power),
        combiner=torch.where(columns, matched.combiner, design.combiner),
    )


def _full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Switch autocast off: gains span more decades than half precision holds."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def _plain(value: TensorLike) -> Any:
    """Python numbers, which belong to no device or precision and can be stored as JSON."""
    return value.tolist() if hasattr(value, "tolist") else value


def _entries(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return [entry for item in value for entry in _entries(item)]
    return [value]
