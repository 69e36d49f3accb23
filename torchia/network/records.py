"""The immutable records that pass between stages: what is known, and what was designed."""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torchia import checks
from torchia.algebra import linalg
from torchia.checks import TensorLike

Index = int | slice | Tensor | None


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """A frozen dataclass that PyTorch sees through. All its tensors share their batch axes."""

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Like ``Tensor.to``, but a dtype sets only the precision: complex stays complex."""

        def convert(tensor: Tensor) -> Tensor:
            target = tensor.real.new_empty(0, dtype=tensor.dtype.to_real()).to(*args, **kwargs)
            dtype = tensor.dtype
            if dtype != torch.bool:
                dtype = target.dtype.to_real()
                if dtype not in (torch.float32, torch.float64):
                    raise TypeError(f"records hold single or double precision, not {dtype}")
                dtype = dtype.to_complex() if tensor.is_complex() else dtype
            return tensor.to(target.device, dtype, kwargs.get("non_blocking", False))

        return pytree.tree_map(convert, self)

    def detach(self) -> Self:
        """A copy cut off from the autograd graph."""
        return pytree.tree_map(Tensor.detach, self)

    def __getitem__(self, index: Index | tuple[Index, ...]) -> Self:
        """Index the leading batch axes."""
        return pytree.tree_map(lambda tensor: tensor[index], self)

    def __repr__(self) -> str:
        fields = (
            f"{name}={list(value.shape) if isinstance(value, Tensor) else value}"
            for name, value in vars(self).items()
            if value is not None
        )
        return f"{type(self).__name__}({', '.join(fields)})"


_COUNTERS = ("round", "final")
Tree = TypeVar("Tree")
RecordType = TypeVar("RecordType", bound=type[Record])


def _pytree_node(cls: RecordType) -> RecordType:
    """Register a record with only its tensors as leaves, which is what ``vmap`` needs."""

    def flatten_with_keys(record: Record) -> tuple[list[tuple[Any, Any]], Any]:
        fields = vars(record)
        names = tuple(name for name in fields if fields[name] is not None and name not in _COUNTERS)
        static = tuple(item for item in fields.items() if item[0] not in names)
        return [(pytree.GetAttrKey(name), fields[name]) for name in names], (names, static)

    def flatten(record: Record) -> tuple[list[Any], Any]:
        children, context = flatten_with_keys(record)
        return [child for _, child in children], context

    def unflatten(children: Iterable[Any], context: Any) -> Record:
        names, static = context
        fields = dict(static) | dict(zip(names, children, strict=True))
        record = object.__new__(cls)  # Transforms pass leaves that would fail the checks.
        vars(record).update({field.name: fields[field.name] for field in dataclasses.fields(cls)})
        return record

    pytree.register_pytree_node(
        cls,
        flatten,
        unflatten,
        serialized_type_name=f"torchia.{cls.__name__}",
        flatten_with_keys_fn=flatten_with_keys,
    )
    return cls


@_pytree_node
@dataclass(frozen=True, eq=False, repr=False, init=False)
class CSI(Record):
    """What the base stations know: H = Ĥ + Δ, with Δ independent of Ĥ and of variance σ².

    Args:
        h: The estimate Ĥ, ``[..., B, K, B, N, M]``. ``h[..., b, k, c]`` runs from base station c
            to user k of cell b.
        error_variance: σ² for each entry, in the units of |h|². Broadcasts to ``[..., B, K, B]``.
        noise_power: δ² in watts. Broadcasts to ``[..., B, K]``.

    Example:
        >>> CSI(torch.ones(3, 4, 3, 2, 8, dtype=torch.complex64), error_variance=0.05)
        CSI(h=[3, 4, 3, 2, 8], error_variance=[3, 4, 3], noise_power=[3, 4])
    """

    h: Tensor
    error_variance: Tensor
    noise_power: Tensor

    def __init__(
        self, h: TensorLike, error_variance: TensorLike = 0.0, noise_power: TensorLike = 1.0
    ) -> None:
        h = checks.as_channel(h)
        checks.require_positive(error_variance, "error_variance", or_zero=True)
        checks.require_positive(noise_power, "noise_power")
        vars(self).update(
            h=h,
            error_variance=checks.expand_real(error_variance, h.shape[:-2], h, "error_variance"),
            noise_power=checks.expand_real(noise_power, h.shape[:-3], h, "noise_power"),
        )

    @staticmethod
    def from_relative_error(
        h: TensorLike,
        epsilon: float,
        noise_power: TensorLike = 1.0,
        *,
        gain: TensorLike | None = None,
    ) -> "CSI":
        """Take the error as the share ε of each link's gain g: σ² = εg.

        ``gain`` broadcasts to ``[..., B, K, B]``. Without it, g is the mean |Ĥ|² over (1 − ε).

        Example:
            >>> CSI.from_relative_error(torch.ones(1, 1, 1, 2, 4), 0.2).error_variance
            tensor([[[0.2500]]])
        """
        if not 0 <= epsilon < 1:
            raise ValueError(f"epsilon must be at least 0 and below 1, but is {epsilon}")
        h = checks.as_channel(h)
        if gain is None:
            gain = linalg.abs2(h).mean((-2, -1)) / (1 - epsilon)
        checks.require_positive(gain, "gain", or_zero=True)
        return CSI(h, epsilon * checks.expand_real(gain, h.shape[:-2], h, "gain"), noise_power)

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes, before ``[B, K, B, N, M]``."""
        return self.h.shape[:-5]

    def check(self) -> Self:
        """Refuse NaN, infinity and negative powers, and say where. This reads from the device."""
        variance, noise = self.error_variance, self.noise_power
        checks.require_finite(self.h, "h")
        valid = variance.isfinite() & (variance >= 0)
        checks.require_all(valid, variance, "error_variance", "finite and not negative")
        valid = noise.isfinite() & (noise > 0)
        checks.require_all(valid, noise, "noise_power", "finite and positive")
        return self

    def exact(self) -> "CSI":
        """The same estimate, taken as free of error. It makes any method non-robust."""
        return type(self)(self.h, 0.0, self.noise_power)

    def whitened(self) -> "CSI":
        """The same network in units of each user's noise, so that δ² = 1."""
        h = self.h * self.noise_power.rsqrt()[..., None, None, None]
        # With each station's links side by side in memory, no later product has to copy them.
        h = h.movedim(-3, -5).contiguous().movedim(-5, -3)
        return _WhitenedCSI(h, self.error_variance / self.noise_power[..., None])


@_pytree_node
class _WhitenedCSI(CSI):
    """Lets every stage whiten its input while a pipeline pays for that only once."""

    def whitened(self) -> CSI:
        return self

    def replace(self, **changes: Any) -> Any:
        return CSI(**vars(self) | changes)


@_pytree_node
@dataclass(frozen=True, eq=False, repr=False)
class State(Record):
    """What stages tell each other between rounds and slots, in units of each user's noise.

    Attributes:
        budget: P_T in watts, ``[..., B]``.
        served: Whether a stream exists and its user has a channel, ``[..., B, K, d]``.
        weight: The weight of each user's rate, ``[..., B, K]``.
        price: ω, the price of interference at each stream, ``[..., B, K, d]``.
        mmse_combiner: The combiners that the stations assume, ``[..., B, K, N, d]``.
        power_price: ρQ + ν, the price of a watt, ``[..., B]``.
        floor: The least power that meets the SLNR target, ``[..., B, K, d]``.
        multiplier: μ, the multiplier of the SLNR constraint, ``[..., B, K]``.
        last_phi: Φ at the last update of the outer beamformer, ``[..., B, M, M]``.
        mean_signal: The own users' Gram matrix, averaged over slots, ``[..., B, M, M]``.
        updated: Whether the gate let the outer beamformer move in this slot, ``[..., B]``.
        round: The index of the running round, which selects learned steps.
        final: Whether that round is the last.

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


@_pytree_node
@dataclass(frozen=True, eq=False, repr=False)
class Design(Record):
    """The transceivers of a network. User k of cell b is sent F_b V_bk √P_bk.

    Attributes:
        outer: F, with orthonormal columns, ``[..., B, M, m]``; ``None`` with no outer stage.
        inner: V, with unit columns, ``[..., B, K, m, d]``.
        power: P in watts, ``[..., B, K, d]``.
        combiner: U, with unit columns, ``[..., B, K, N, d]``.
        feasible: Whether the SLNR target is met, ``[..., B, K]``; ``None`` with no target.
        state: Prices and multipliers for the next round or slot.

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

    @property
    def directions(self) -> Tensor:
        """FV, the unit beams at the antennas, ``[..., B, K, M, d]``."""
        if self.outer is None:
            return self.inner
        return torch.einsum("...bma,...bkas->...bkms", self.outer, self.inner)

    @property
    def precoder(self) -> Tensor:
        """FV√P, ``[..., B, K, M, d]``."""
        return self.directions * linalg.sqrt(self.power)[..., None, :]

    def with_outer(self, outer: Tensor | None) -> "Design":
        """Change the outer beamformer, and move each beam to its nearest direction inside it."""
        inner = self.directions
        if outer is not None:
            inner = linalg.normalize(torch.einsum("...bma,...bkms->...bkas", outer.conj(), inner))
        return self.replace(outer=outer, inner=inner)


def rebatch(tree: Tree, old: Sequence[int], new: Sequence[int]) -> Tree:
    """Reshape the batch axes of every tensor in a record, or in any nest of records."""
    return pytree.tree_map(lambda tensor: tensor.reshape((*new, *tensor.shape[len(old) :])), tree)


def state_of(design: Design) -> State:
    if design.state is None:
        raise ValueError("the design has no state: get one from pipeline.start(csi, design)")
    return design.state


def with_state(design: Design, **changes: Any) -> Design:
    return design.replace(state=state_of(design).replace(**changes))
