"""The immutable records that pass between stages: what was designed, and what is remembered."""

import math
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from torchia import checks
from torchia.algebra import linalg
from torchia.checks import TensorLike
from torchia.network.csi import CSI
from torchia.network.tree import Record

__all__ = ["CSI", "Design", "Memory", "State"]  # Old pickles name CSI here.


class Memory(Record):
    """State that a stage or method of your own keeps between rounds. It travels in the design.

    Subclass it, and list your tensors as fields. They must begin with the batch axes. Store it with
    `Design.remember`, and get it back with `Design.recall`. A warm start drops it, unless the class
    sets ``outlives_slot``.

    Example:
        >>> import torchia
        >>> class Backlog(Memory):
        ...     outlives_slot = True
        ...     bits: Tensor
        >>> csi, method = CSI(torch.ones(1, 2, 1, 1, 4)), torchia.Pipeline.priced(rounds=1)
        >>> design = method(csi).remember(Backlog(torch.ones(1, 2)))
        >>> method(csi, design).recall(Backlog)
        Backlog(bits=[1, 2])
    """

    outlives_slot: ClassVar[bool] = False


Kind = TypeVar("Kind", bound=Memory)


class GivenPrices(Memory):
    """The ω that a user has set, and one for each network in which they differ from the method's.

    Stages use them in place of their own, until a power stage has run.
    """

    price: Tensor
    changed: Tensor


class State(Record):
    """What stages tell each other between rounds and slots, in units of each user's noise.

    In a band every tensor has an axis after the batch axes: F long for what belongs to a stream,
    and 1 long for what the band shares.

    Prices that you set with ``state.replace(price=...)`` hold in every later stage, and into a
    pipeline's warm start, until a power stage has used them. A ``power_price`` holds until a power
    stage computes the next.

    Attributes:
        budget: P_T in watts, ``[..., B]``.
        served: Whether a stream exists and its user has a channel, ``[..., B, K, d]``.
        weight: The weight of each user's rate, scaled to mean one, ``[..., B, K]``.
        price: ω, the price of interference at each stream, ``[..., B, K, d]``. ``None`` from the
            power stage until an `MMSEReceiver` has run, and outside a pipeline. `prices_of` always
            has it.
        mmse_combiner: The combiners that the stations assume, ``[..., B, K, N, d]``. ``None`` in a
            warm start until an `MMSEReceiver` has run, and outside a pipeline.
        power_price: ρQ + ν, the price of a watt, ``[..., B]``. May be ``None`` until an
            `EEPowerAllocator` has run.
        floor: The least power that meets the SLNR target, ``[..., B, K, d]``; ``None`` without one.
        multiplier: μ, the multiplier of that target, ``[..., B, K]``; ``None`` without one.
        last_phi: Φ at the outer beamformer's last update, ``[..., B, M, M]``; ``None`` without a
            gate.
        mean_signal: The own users' Gram matrix, averaged over slots, ``[..., B, M, M]``; ``None``
            without an adaptive gate.
        updated: Whether the gate let the outer beamformer move in this slot, ``[..., B]``; ``None``
            without a gate.
        round: The index of the running round, which selects learned steps.
        final: Whether that round is the last.
        worth: w, the objective's derivative by each user's rate, ``[..., B, K]``. ``None`` until
            the first power step; ``weight`` then stands for it.
        min_rate: The rate that each user must get, ``[..., B, K]``; ``None`` if none was asked.
        antenna_cost: λ, the share of the budget that a watt on each antenna uses, ``[..., B, M]``;
            ``None`` without limits on antennas.
        budget_price: ν alone, ``[..., B]``. ``None`` unless an allocator has run with limits,
            minimum rates, a cap or max-min.
        arrived: Each unit beam at each user, ``[..., B, K, N, S]``; ``None`` between rounds.
        gain: The SINR per watt that the MMSE receiver found, ``[..., B, K, d]``, likewise.
        analytic: Whether this round ignores all that is learned, and solves for the beams once.
        group_size: How many adjacent subbands share a precoder.
        memory: The stages' own records.

    Example:
        >>> import torchia
        >>> csi = CSI(torch.ones(2, 1, 2, 1, 4))
        >>> torchia.Pipeline.priced(max_power=2.0)(csi).state.budget
        tensor([2., 2.])
    """

    budget: Tensor
    served: Tensor
    weight: Tensor
    price: Tensor | None = None
    mmse_combiner: Tensor | None = None
    power_price: Tensor | None = None
    floor: Tensor | None = None
    multiplier: Tensor | None = None
    last_phi: Tensor | None = None
    mean_signal: Tensor | None = None
    updated: Tensor | None = None
    round: int = 0
    final: bool = True
    worth: Tensor | None = None
    min_rate: Tensor | None = None
    antenna_cost: Tensor | None = None
    budget_price: Tensor | None = None
    arrived: Tensor | None = None
    gain: Tensor | None = None
    analytic: bool = False
    group_size: int = 1
    memory: tuple[Memory, ...] = ()

    def replace(self, **changes: Any) -> "State":
        """A copy with some fields changed. Later stages obey the prices that are set here."""
        state = Record.replace(self, **changes)
        for name, like, axes in (("price", state.served, 3), ("power_price", state.budget, 1)):
            if changes.get(name) is not None and changes[name] is not getattr(self, name):
                price = as_price(changes[name], name, like.shape, axes, state.budget)
                state = Record.replace(state, **{name: price})
        if "price" not in changes or state.price is self.price:
            return state
        earlier = [x for x in state.memory if type(x) is GivenPrices]
        state = Record.replace(state, memory=tuple(x for x in state.memory if x not in earlier))
        if state.price is None:
            return state
        changed = torch.ones_like(state.price[..., :1, :1, :1])
        if self.price is not None and self.price.shape == state.price.shape:
            changed = (state.price != self.price).to(changed).amax((-3, -2, -1), keepdim=True)
        changed = torch.maximum(changed, earlier[0].changed) if earlier else changed
        return state.remember(GivenPrices(state.price, changed))

    def remember(self, *records: Memory) -> "State":
        """A copy that holds these records, in place of any others of their classes."""
        kinds = [type(item) for item in records]
        kept = [item for item in self.memory if type(item) not in kinds]
        ordered = sorted([*kept, *records], key=lambda item: type(item).__qualname__)
        return self.replace(memory=tuple(ordered))


class Design(Record):
    """What a method returns: the beams, powers and receive combiners of all users.

    User k of cell b has the precoder F_b V_bk √P_bk, which `precoder` computes. In a band,
    ``inner``, ``power`` and ``combiner`` have the subbands as their last leading axis.

    Attributes:
        outer: F, with orthonormal columns, ``[..., B, M, m]``; ``None`` with no outer stage. A
            cell with a lower dimension has columns of zeros.
        inner: V, with unit columns, ``[..., B, K, m, d]``.
        power: P in watts, ``[..., B, K, d]``.
        combiner: U, with unit columns, ``[..., B, K, N, d]``.
        feasible: Whether a user's SLNR target and minimum rate are met, ``[..., B, K]``;
            ``None`` if neither was asked for.
        state: Prices and multipliers for the next round or slot.
        analog: Phase shifters of one modulus that span F, ``[..., B, M, m]``, if F is analog.

    Example:
        >>> unit = torch.ones(1, 1, 1, 1, dtype=torch.complex64)
        >>> Design(None, inner=unit, power=torch.full((1, 1, 1), 4.0), combiner=unit).precoder
        tensor([[[[2.+0.j]]]])
    """

    outer: Tensor | None
    inner: Tensor
    power: Tensor
    combiner: Tensor
    feasible: Tensor | None = None
    state: State | None = None
    analog: Tensor | None = None

    @property
    def directions(self) -> Tensor:
        """FV, the unit beams at the antennas, ``[..., B, K, M, d]``."""
        if self.outer is None:
            return self.inner
        return torch.einsum("...bma,...bkas->...bkms", for_subbands(self.outer, self), self.inner)

    @property
    def precoder(self) -> Tensor:
        """FV√P, ``[..., B, K, M, d]``."""
        return self.directions * linalg.sqrt(self.power)[..., None, :]

    def with_outer(self, outer: Tensor | None) -> "Design":
        """Change the outer beamformer, and move each beam to its nearest direction inside it."""
        inner = self.directions
        if outer is not None:
            inner = linalg.normalize(_inside(for_subbands(outer, self), inner))
        return self.replace(outer=outer, inner=inner, analog=None)

    def with_precoder(self, precoder: Tensor) -> "Design":
        """The design that sends ``precoder``, ``[..., B, K, M, d]``, with no outer beamformer."""
        inner, power = linalg.normalize(precoder), linalg.abs2(precoder).sum(-2)
        return self.replace(outer=None, inner=inner, power=power, analog=None)

    def hybrid(self) -> tuple[Tensor, Tensor]:
        """``analog``, and the digital precoder ``[..., B, K, m, d]`` that feeds it."""
        if self.analog is None:
            raise ValueError("the design has no analog beamformer: make it with analog=True")
        analog = for_subbands(self.analog, self)[..., None, :, :]
        gram = analog.mH @ analog
        # An unused column would make the matrix singular.
        gram = gram + torch.diag_embed(linalg.diagonal(gram) == 0)
        digital = linalg.solve(gram, analog.mH @ self.precoder)
        digital = digital + linalg.solve(gram, analog.mH @ (self.precoder - analog @ digital))
        return self.analog, digital

    def remember(self, memory: Memory) -> "Design":
        """A copy that holds ``memory``, in place of any other of its class."""
        return self.replace(state=state_of(self).remember(memory))

    def recall(self, kind: type[Kind]) -> Kind | None:
        """What was last remembered of that class, if anything."""
        memory = () if self.state is None else self.state.memory
        found = [item for item in memory if type(item) is kind]
        return found[0] if found else None


def for_subbands(outer: Tensor, design: Design) -> Tensor:
    """A band's one ``[..., B, M, m]``, made to broadcast over the design's subbands."""
    return outer.unsqueeze(-4) if outer.ndim == design.inner.ndim - 2 else outer


def _inside(outer: Tensor, beams: Tensor) -> Tensor:
    return torch.einsum("...bma,...bkms->...bkas", outer.conj(), beams)


def state_of(design: Design) -> State:
    if design.state is None:
        raise ValueError("the design has no state: get one from method.start(csi, design)")
    return design.state


def with_state(design: Design, **changes: Any) -> Design:
    """With fields that torchia has computed itself, which need no check."""
    return design.replace(state=Record.replace(state_of(design), **changes))


def as_price(value: TensorLike, name: str, shape: torch.Size, axes: int, like: Tensor) -> Tensor:
    """A caller's prices in ``shape``. Only the axes before its last ``axes`` may be left out."""
    checks.require_positive(value, name, or_zero=True)
    if 0 < (given := checks.as_tensor(value)).ndim < axes:
        raise ValueError(f"{name} must have shape {list(shape)}, but has {list(given.shape)}")
    price = checks.expand_real(value, shape, like, name)
    # A tensor is not read, so a negative entry spoils its network's design.
    return price.masked_fill(price < 0, math.nan)


def forget(design: Design, kind: type[Memory]) -> Design:
    return with_state(
        design, memory=tuple(x for x in state_of(design).memory if type(x) is not kind)
    )


def stream_count(state: State, axes: tuple[int, ...] = (-2, -1)) -> Tensor:
    """How many streams each cell serves, ``[..., B, 1, 1]``, and at least one."""
    return state.served.to(state.budget.dtype).sum(axes, keepdim=True).clamp(min=1)


def stream_mean(state: State, x: Tensor, axes: tuple[int, ...] = (-2, -1)) -> Tensor:
    """The mean of ``[..., B, K, d]`` over each cell's served streams, so padding does not count."""
    return (x * state.served).sum(axes, keepdim=True) / stream_count(state, axes)


def worth_of(state: State) -> Tensor:
    """w: as the objective last set it, or else the users' weights."""
    return state.weight if state.worth is None else state.worth
