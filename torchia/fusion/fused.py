"""`fuse`: the same call as a pipeline, on the compiled path."""

from typing import Any

import torch
from torch import nn

from torchia import checks
from torchia.checks import TensorLike
from torchia.fusion.purity import Description
from torchia.fusion.vectorize import Vectorizer
from torchia.methods.method import Method, require_csi
from torchia.network.records import CSI, Design, with_state

BLOCK = 20
SETTINGS = ("max_power", "streams", "weights", "rounds", "checkpointing")


class Fused(nn.Module):
    """A method whose calls run compiled. It shares the method's parameters and settings."""

    def __init__(self, method: Method) -> None:
        super().__init__()
        self.method = method
        self._vectorize = Vectorizer()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.method, name) if name in SETTINGS else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in SETTINGS:
            setattr(self.method, name, value)
        else:
            super().__setattr__(name, value)

    def forward(self, csi: CSI, design: Design | None = None, **options: Any) -> Design:
        """Takes the arguments of the method's own call."""
        return self._call(self.method, csi, design, **options)

    def history(self, csi: CSI, design: Design | None = None, **options: Any) -> list[Design]:
        """Like calling the module, but return the design after each round."""
        return self._call(_History(self.method), csi, design, **options)

    def start(self, csi: CSI, design: Design | None = None, **options: Any) -> Design:
        """The design before the first round."""
        return self.method.start(csi, design, **options)

    def _call(
        self,
        module: nn.Module,
        csi: CSI,
        design: Design | None,
        *,
        generator: torch.Generator | None = None,
        max_power: TensorLike | None = None,
        channel: TensorLike | None = None,
        snapshots: TensorLike | None = None,
    ) -> Any:
        require_csi(csi)
        h, batch = csi.h, csi.batch_shape
        max_power = self.method.max_power if max_power is None else max_power
        checks.require_positive(max_power, "max_power")
        tensors = {"max_power": checks.expand_real(max_power, h.shape[:-4], h, "max_power")}
        for name, value in (("channel", channel), ("snapshots", snapshots)):
            if value is not None:
                tensors[name] = checks.as_complex(value, name).to(h)
        shapes = [tensor.shape[: len(batch)] for tensor in tensors.values()]
        if design is not None:
            design = design.to(h.device, h.dtype)
            shapes.append(design.power.shape[:-3])
        # The method itself explains a mismatch; and a caller's generator has state to advance.
        if generator is not None or any(shape != batch for shape in shapes):
            return module(csi, design, generator=generator, **tensors)
        if module is self.method and _runs_in_stretches(self.method):
            for first in range(0, self.method.rounds, BLOCK):
                block = _Block(self.method, first)
                design = self._vectorize(block, batch, csi, design, tensors["max_power"])
            return design
        return self._vectorize(module, batch, csi, design, **tensors)


def _runs_in_stretches(method: Method) -> bool:
    """Stretches bypass ``forward`` and its hooks, so there must be nothing else to them."""
    if method.rounds <= BLOCK or not method._rounds_alike:
        return False
    try:
        Description(method)
    except Exception:
        return False
    return type(method).forward is Method.forward


class _Block(nn.Module):
    """A stretch of a long iteration. All but the first and the last are one compiled program."""

    def __init__(self, method: Method, first: int) -> None:
        super().__init__()
        self.method, self.count = method, min(BLOCK, method.rounds - first)
        self.starts, self.ends = first == 0, first + BLOCK >= method.rounds

    def forward(self, csi: CSI, design: Design, max_power: torch.Tensor) -> Design:
        csi = csi.whitened()
        if self.starts:
            design = self.method.start(csi, design, max_power=max_power)
        for left in reversed(range(self.count)):
            design = with_state(design, final=self.ends and not left)
            design = self.method._exact_round(csi, design, {})
        return design


class _History(nn.Module):
    def __init__(self, method: Method) -> None:
        super().__init__()
        self.method = method

    def forward(self, csi: CSI, design: Design | None, **options: Any) -> list[Design]:
        return self.method.history(csi, design, **options)


def fuse(method: Method | Fused) -> Fused:
    """Compile a pipeline or comparison scheme for the CPU, with a network in each SIMD lane.

    The result takes the same arguments, shares the parameters, and is differentiable. Each new
    size of network compiles once, in seconds, into a cache on disk; the batch size is free. Large
    networks, other devices and calls with a ``generator`` take the eager path. So do, with a
    warning, stages that cannot be compiled and machines without a C++ compiler.

    Example:
        >>> import torchia
        >>> fast = fuse(torchia.Pipeline.priced(rounds=3))
        >>> fast(CSI(torch.ones(100, 1, 2, 1, 1, 2))).power.shape
        torch.Size([100, 1, 2, 1])
    """
    if isinstance(method, Fused):
        return method
    if not isinstance(method, Method):
        raise TypeError(
            f"fuse takes a Pipeline or a comparison scheme, not {type(method).__name__}"
        )
    return Fused(method)
