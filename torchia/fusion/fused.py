"""`fuse`: the same call as a method, a module or a function, on the compiled path."""

import contextlib
import copy
import functools
from collections.abc import Callable
from types import MethodType
from typing import Any, TypeVar, overload

import torch
from torch import Tensor, nn

from torchia import checks
from torchia.algebra.derivatives import in_precision
from torchia.estimation import ChannelTracker, LinearPredictor
from torchia.fusion import host
from torchia.fusion.calls import Call, as_batch
from torchia.fusion.plan import suit_lanes
from torchia.fusion.predictor import fused_predictor
from torchia.fusion.purity import Description
from torchia.fusion.trees import Blank, tensors_of
from torchia.fusion.vectorize import Vectorizer
from torchia.methods.method import Method
from torchia.methods.results import in_precision_of
from torchia.network.clusters import has_access_points
from torchia.network.csi import CSI
from torchia.network.records import Design
from torchia.sample_average import SampleAverage
from torchia.scheduler import Scheduler

STRETCH = 20


class _Wrapper(nn.Module):
    """It shares the parameters and the attributes of what it wraps."""

    def __init__(self, method: Any, vectorize: Vectorizer) -> None:
        super().__init__()
        self.method, self._vectorize = method, vectorize

    def __getattr__(self, name: str) -> Any:
        return getattr(self.method, name) if self._passes_on(name) else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._passes_on(name):
            setattr(self.method, name, value)
        else:
            super().__setattr__(name, value)

    def _passes_on(self, name: str) -> bool:
        """Whether an attribute is the method's, and not one that any module has."""
        own = name.startswith("_") or name in ("method", "training") or hasattr(type(self), name)
        return not own and "method" in self._modules and hasattr(self.method, name)


class FusedCall(_Wrapper):
    """A module or a function whose calls run compiled."""

    def __init__(self, function: Callable[..., Any], batch_axes: int | None) -> None:
        owner, name = function, "__call__"
        if isinstance(function, MethodType):
            is_named = getattr(function.__self__, function.__name__, None) == function
            owner, name = (function.__self__, function.__name__) if is_named else (owner, name)  # type: ignore[assignment]
        super().__init__(owner, Vectorizer())
        vars(self).update(_adapter=Call(owner, name), _batch_axes=batch_axes)  # It is no child.

    @property
    def _wrapped(self) -> Any:
        name = self._adapter.name
        return self.method if name == "__call__" else getattr(self.method, name)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """Takes the arguments of the module or function."""
        # A caller's generator has state to advance.
        draws = any(isinstance(x, torch.Generator) for x in (*args, *kwargs.values()))
        eager = draws or torch.compiler.is_compiling()
        arguments = None if eager else as_batch((args, kwargs), self._batch_axes)
        if arguments is None:
            return self._wrapped(*args, **kwargs)
        return self._vectorize(self._adapter, arguments[0].shape, *arguments)


class Fused(_Wrapper):
    """A method whose calls run compiled."""

    method: Method

    def __init__(self, method: Method) -> None:
        super().__init__(method, Vectorizer(limits_gradients=False))  # `_call` sees to that.

    @property
    def _wrapped(self) -> Method:
        return self.method

    def forward(self, csi: CSI, design: Design | None = None, **options: Any) -> Design:
        """Takes the arguments of the method's own call."""
        return self._call(self._modules["method"], csi, design, options)

    def history(self, csi: CSI, design: Design | None = None, **options: Any) -> list[Design]:
        """Like calling the module, but return the design after each round."""
        return self._call(_History(self.method), csi, design, options)

    def start(self, csi: CSI, design: Design | None = None, **options: Any) -> Design:
        """The design before the first round."""
        return self.method.start(csi, design, **options)

    def _call(self, module: Any, csi: CSI, design: Design | None, options: Any) -> Any:
        method: Any = self._modules["method"]  # As an attribute it takes microseconds to find.
        # A program sees one network, so what compares the networks comes before it.
        csi = method._received(csi)
        precise = method._precise(csi, options.get("max_power"))
        if has_access_points(csi):  # A program cannot tell where single precision would do.
            precise = in_precision(precise, torch.complex128)
        result = self._run(module, precise, design, options)
        if isinstance(result, list):
            return [in_precision_of(csi, x) for x in result]
        return result if precise is csi else in_precision_of(csi, result)

    def _run(self, module: Any, csi: CSI, design: Design | None, options: Any) -> Any:
        method: Any = self._modules["method"]
        batch = csi.batch_shape
        given = {name: value for name, value in options.items() if value is not None}
        if _keeps_the_call(method):  # As inputs, they need no new program when given later.
            given = {"max_power": method.max_power, "weights": method.weights} | given
        inputs = _as_inputs(csi.h, batch, given)
        if isinstance(design, Design) and (
            design.inner.device != csi.h.device or design.inner.dtype != csi.h.dtype
        ):
            design = design.to(csi.h.device, csi.h.dtype)
        # The method itself explains a mismatch; and a caller's generator has state to advance.
        if inputs is None or "generator" in given:
            return module(csi, design, **options)
        if module is method and _runs_in_stretches(method):
            if csi.h.is_cpu:
                return self._in_stretches(csi, design, inputs)
            call = csi, design, inputs
            if self._vectorize.takes_host(tensors_of(call)) and not method.state_dict():
                on_host = Blank(call).fill(host.moved(tensors_of(call), host.CPU))
                result = self._in_stretches(*on_host)
                return Blank(result).fill(host.returned(tensors_of(result), csi.h.device))
        return self._vectorize(module, batch, csi, design, **inputs)

    def _in_stretches(self, csi: CSI, design: Design | None, inputs: dict[str, Any]) -> Design:
        run = self._vectorize(_Stretch(self.method, 0), csi.batch_shape, csi, design, **inputs)
        for first in range(STRETCH, self.method.rounds, STRETCH):
            run = self._vectorize(_Stretch(self.method, first), csi.batch_shape, run)
        return run


def _as_inputs(h: Tensor, batch: torch.Size, options: dict[str, Any]) -> dict[str, Any] | None:
    """The call's options as tensors with the batch axes, or ``None`` if one does not fit."""
    inputs, (cells, users), is_plain = dict(options), h.shape[-5:-3], False
    with contextlib.suppress(AttributeError):  # Another PyTorch, of which the call itself tells.
        is_plain = suit_lanes([h])
    try:
        for name, sizes in (("max_power", (cells,)), ("weights", (cells, users))):
            if is_plain and type(options.get(name)) in (int, float):
                inputs[name] = _filled(options[name], batch, sizes, h.dtype)
            elif name in options:
                checks.require_positive(options[name], name, or_zero=True)
                inputs[name] = checks.expand_real(options[name], batch + sizes, h, name)
        for name in options.keys() & {"channel", "snapshots"}:
            inputs[name] = checks.as_complex(options[name], name).to(h)
    except (TypeError, ValueError):
        return None
    return inputs


@functools.lru_cache(maxsize=16)
def _filled(value: float, batch: torch.Size, sizes: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """Kept from call to call, since making it takes as long as a small network's round."""
    checks.require_positive(value, "the option", or_zero=True)
    with torch.inference_mode(False):
        return torch.full(sizes, value, dtype=dtype.to_real(), device="cpu").expand(batch + sizes)


def _keeps_the_call(method: Method) -> bool:
    """Whether no subclass has put a call with other arguments in the place of the base's."""
    return (type(method).forward, type(method).history) == (Method.forward, Method.history)


def _runs_in_stretches(method: Method) -> bool:
    """Stretches bypass ``forward`` and its hooks, and a user's round may read its own index."""
    if method.rounds <= STRETCH or not method._rounds_alike or "forward" in vars(method):
        return False
    try:
        Description(method)
    except Exception:
        return False
    return type(method).__module__.startswith("torchia.") and _keeps_the_call(method)


class _Stretch(nn.Module):
    """Some rounds of a long iteration. All but the first and the last are one compiled program."""

    def __init__(self, method: Method, first: int) -> None:
        super().__init__()
        self.method, self.count = method, min(STRETCH, method.rounds - first)
        self.opens, self.closes = first == 0, first + STRETCH >= method.rounds

    def forward(self, *inputs: Any, **options: Any) -> Any:
        run = self.method._open(*inputs, **options) if self.opens else inputs[0]
        for index in range(self.count):
            final = self.closes and index == self.count - 1
            run = self.method._advance(run, index if self.opens else STRETCH + index, final)
        return self.method._close(run) if self.closes else run


class _History(nn.Module):
    def __init__(self, method: Method) -> None:
        super().__init__()
        self.method = method

    def forward(self, csi: CSI, design: Design | None, **options: Any) -> list[Design]:
        return self.method.history(csi, design, **options)


Kept = TypeVar("Kept", Scheduler, SampleAverage, LinearPredictor, ChannelTracker)


@overload
def fuse(method: Kept, *, host_limit: float | None = None) -> Kept: ...
@overload
def fuse(method: Method | Fused, *, host_limit: float | None = None) -> Fused: ...
@overload
def fuse(
    method: Callable[..., Any], *, batch_axes: int | None = None, host_limit: float | None = None
) -> Callable[..., Any]: ...
def fuse(method: Any, *, batch_axes: int | None = None, host_limit: float | None = None) -> Any:
    """Compile a method, a module or a function for the CPU, so that it runs many times faster.

    The result takes the same arguments, shares the parameters, and is differentiable. The first
    call for each size of network compiles for some seconds. The program is then kept on disk.

    Some calls run uncompiled: those with a ``generator``, for forward-mode or second derivatives,
    or on only one or two large channel realisations. You get a warning if the cause is another:
    code of your own that is not marked with `pure`, an operation with no compiled form, or no C++
    compiler.

    Args:
        method: A `Method`, a wrapper around one, or any pure module or function of records and
            tensors, such as a metric, a front end or a loss for each channel realisation.
        batch_axes: For a module or function, how many leading axes of its first tensor are the
            batch. By default they are those of a `CSI` among the arguments, or else one. Every
            result begins with these axes. An argument that does not is shared by the batch.
        host_limit: A call on a GPU is copied to the CPU and back, unless one of its tensors has
            more entries than this. With 0 it always stays on the GPU, uncompiled, and with
            ``math.inf`` never. The default is ``TORCHIA_HOST_LIMIT``, or else 2²².

    Example:
        >>> import torch, torchia
        >>> csi = CSI(torch.ones(100, 1, 2, 1, 1, 2))
        >>> design = fuse(torchia.Pipeline.priced(rounds=3))(csi)
        >>> fuse(torchia.metrics.rate)(csi.h, design.precoder, csi.noise_power).shape
        torch.Size([100, 1, 2])
    """
    if not callable(method) or isinstance(method, type):
        raise TypeError(f"fuse takes a method, a module or a function, not {method!r}")
    if isinstance(method, functools.partial):
        inner = fuse(method.func, batch_axes=batch_axes, host_limit=host_limit)
        return functools.partial(inner, *method.args, **method.keywords)
    if isinstance(method, Scheduler | SampleAverage):
        inner = fuse(method.method, batch_axes=batch_axes, host_limit=host_limit)
        if isinstance(method, SampleAverage):
            return SampleAverage(inner, method.samples, method.outage)
        return Scheduler(inner, method.window)
    fused = method if isinstance(method, _Wrapper) else fused_predictor(method)
    if batch_axes is not None:
        checks.require_count(batch_axes, "batch_axes", 0)
        if fused is not None or isinstance(method, Method):
            raise TypeError(f"a {type(method).__name__} knows its batch: leave out batch_axes")
    if fused is None:
        fused = Fused(method) if isinstance(method, Method) else FusedCall(method, batch_axes)
    if host_limit is not None:
        if not host_limit >= 0:
            raise ValueError(f"host_limit must be a count of entries, but is {host_limit}")
        fused = copy.copy(fused)  # It may be the caller's own.
        fused._vectorize = Vectorizer(host_limit, fused._vectorize.limits_gradients)
    return fused
