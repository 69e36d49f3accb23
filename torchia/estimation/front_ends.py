"""What a front end is: the pilots that it asks for, its call, and its place before a method."""

import abc
import copy
import inspect
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchia import checks
from torchia.checks import TensorLike
from torchia.network import blocks
from torchia.network.csi import CSI
from torchia.network.records import Design

Reuse = int | list[list[int]] | None


class FrontEnd(nn.Module, abc.ABC):
    """Makes a `CSI` from what a station has observed, such as an estimator or a predictor.

    A front end is called as ``front_end(past, observation_noise, noise_power, band=...)``.
    ``past`` holds the noisy pilots of successive slots, oldest first. Its shape is
    ``[..., T, B, K, B, N, M]``, or for a band ``[..., T, F, B, K, B, N, M]``.
    ``observation_noise`` is the variance of their noise, and broadcasts to ``[..., B, K, B]``.
    ``noise_power`` and ``band`` are as for `CSI`. If ``forward`` has an argument ``covariance``,
    it also gets each link's long-term E[HᴴH], unless its attribute ``uses_covariance`` is false.

    Any module with this call is a front end, whether or not it inherits from this class. It may
    set the attributes below, to tell `observe`, sweeps and training which pilots to simulate.

    Attributes:
        horizon: How many slots after the last pilots the design is used. By default 0.
        past_slots: T, the number of slots in ``past``. By default 1.
        reuse: Who shares a pilot, as for `PilotEstimator`. By default nobody.
        pilot_power: The pilots' power in watts. By default it is that of the experiment.

    Example:
        >>> class Average(FrontEnd):
        ...     past_slots = 4
        ...
        ...     def forward(self, past, observation_noise, noise_power, band):
        ...         h = past.mean(-7 if band else -6)
        ...         return CSI(h, observation_noise / 4, noise_power, band=band)
        >>> Average()(torch.ones(4, 3, 4, 3, 2, 8), 0.1, 1.0, band=False).h.shape
        torch.Size([3, 4, 3, 2, 8])
    """

    @classmethod
    def __subclasshook__(cls, other: type) -> Any:
        is_module = cls is FrontEnd and issubclass(other, nn.Module)
        return (is_module and _takes(other, "band")) or NotImplemented

    @abc.abstractmethod
    def forward(
        self, past: TensorLike, observation_noise: TensorLike, noise_power: TensorLike, band: bool
    ) -> CSI:
        """What the stations know of the slot that comes ``horizon`` slots after ``past``."""


class EndToEnd(nn.Module):
    """A front end and the method that designs on its `CSI`, as one module from pilots to design.

    `torchia.save` stores the two in one file, and `torchia.load` returns such a file in this form.

    Args:
        front_end: Any `FrontEnd`.
        pipeline: A pipeline, or any other method.

    Example:
        >>> import torchia
        >>> both = EndToEnd(torchia.estimation.LinearPredictor(), torchia.Pipeline.priced())
        >>> both(torch.ones(16, 3, 4, 3, 2, 8), observation_noise=0.1).precoder.shape
        torch.Size([3, 4, 8, 1])
    """

    def __init__(self, front_end: nn.Module, pipeline: nn.Module) -> None:
        super().__init__()
        sounding_of(front_end)
        self.front_end, self.pipeline = front_end, pipeline

    def forward(
        self,
        past: TensorLike,
        observation_noise: TensorLike = 0.0,
        noise_power: TensorLike = 1.0,
        band: bool = False,
        *,
        covariance: TensorLike | None = None,
        design: Design | None = None,
        **options: Any,
    ) -> Design:
        """Takes the front end's arguments. ``design`` and ``options`` go to the method."""
        if isinstance(past, CSI):
            raise TypeError("EndToEnd takes past pilots: to design on a CSI, call its .pipeline")
        heard = (past, observation_noise, noise_power)
        csi = call(self.front_end, *heard, band=band, covariance=covariance)
        return self.pipeline(*((csi,) if design is None else (csi, design)), **options)


class Sounding(NamedTuple):
    """The attributes by which a `FrontEnd` asks for pilots."""

    horizon: int = 0
    past_slots: int = 1
    reuse: Reuse = None
    pilot_power: float | None = None

    @property
    def lead(self) -> int:
        """How many slots must come before the first one that the front end can serve."""
        return self.past_slots - 1 + self.horizon


def sounding_of(front_end: nn.Module) -> Sounding:
    if not isinstance(front_end, nn.Module):
        raise TypeError(f"a front end must be a module that you have built, not {front_end!r}")
    if not isinstance(front_end, FrontEnd):
        raise TypeError(
            f"{type(front_end).__name__} is no front end: its forward must take "
            "(past, observation_noise, noise_power, band)"
        )
    defaults = Sounding._field_defaults.items()
    sounding = Sounding._make(getattr(front_end, name, default) for name, default in defaults)
    checks.require_count(sounding.horizon, "horizon", minimum=0)
    checks.require_count(sounding.past_slots, "past_slots")
    if sounding.pilot_power not in (None, math.inf):
        checks.require_positive(sounding.pilot_power, "pilot_power")
    return sounding


def takes_covariance(front_end: nn.Module | None) -> bool:
    if front_end is None or not getattr(front_end, "uses_covariance", True):
        return False
    return _takes(type(front_end), "covariance")


def _takes(cls: Any, argument: str) -> bool:
    return argument in inspect.signature(cls.forward).parameters


def for_evaluation(front_end: nn.Module, device: torch.device, dtype: torch.dtype) -> nn.Module:
    """A copy in that place and precision. ``to(dtype)`` would make its complex tensors real."""

    def convert(x: Tensor) -> Tensor:
        real = dtype.to_real() if x.is_floating_point() else x.dtype
        return x.to(device, dtype.to_complex() if x.is_complex() else real)

    return copy.deepcopy(front_end)._apply(convert).requires_grad_(False).eval()


def call(front_end: nn.Module, *heard: Any, band: bool, covariance: TensorLike | None) -> CSI:
    """Run any front end. Only one that names the long-term covariance is given it."""
    given = {"covariance": covariance} if takes_covariance(front_end) else {}
    csi = front_end(*heard, band=band, **given)
    if not isinstance(csi, CSI):
        raise TypeError(f"{type(front_end).__name__} must return a CSI, not {type(csi).__name__}")
    return csi


def as_past(past: TensorLike, band: bool) -> Tensor:
    """The pilots as ``[..., T, F, B, K, B, N, M]``, with F = 1 if they are no band."""
    past = checks.as_channel(past, "past")
    if past.ndim < 6 + band or 0 in past.shape[-6 - band :]:
        raise ValueError(
            f"past must have shape [..., T, {'F, ' * band}B, K, B, N, M], oldest slot first, "
            f"but has shape {list(past.shape)}"
        )
    return past if band else past.unsqueeze(-6)


def for_each_link(observation_noise: TensorLike, past: Tensor) -> Tensor:
    """The pilots' noise variance as ``[..., B, K, B]``, for the result of `as_past`."""
    checks.require_positive(observation_noise, "observation_noise", or_zero=True)
    links = (*past.shape[:-7], *past.shape[-5:-2])
    return checks.expand_real(observation_noise, links, past, "observation_noise")


def row_covariance(covariance: TensorLike | None, past: Tensor, user: nn.Module) -> Tensor:
    """R = E[hᴴh] of one row of each link, whole or in blocks, for the result of `as_past`."""
    receive, size = past.shape[-2:]
    shape = (*past.shape[:-7], *past.shape[-5:-2], size, size)
    if covariance is None:
        raise ValueError(
            f"{type(user).__name__} needs covariance=, each link's long-term E[HᴴH] {list(shape)}"
        )
    spread = checks.as_complex(covariance, "covariance") / receive
    found = blocks.for_each_link(spread, past.select(-7, -1), past.shape[:-7], "covariance", None)
    assert found is not None
    return found


def as_csi(h: Tensor, noise_power: TensorLike, band: bool, error: Tensor | None = None) -> CSI:
    """An estimate ``[..., F, B, K, B, N, M]`` and its error covariance as a `CSI`."""
    h = h if band else h.squeeze(-6)
    if error is not None and error.shape[-1] < h.shape[-1]:
        return CSI(h, noise_power=noise_power, band=band, error_blocks=error)
    return CSI(h, noise_power=noise_power, band=band, error_covariance=error)
