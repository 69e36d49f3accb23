"""What an eager call asks of a device, whatever the device."""

from collections.abc import Callable
from typing import Any

from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode


class _Calls(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not func.is_view and func.overloadpacket.__name__ != "_unsafe_view"
        return func(*args, **(kwargs or {}))


def calls(work: Callable[[], object]) -> int:
    """The operations other than views. On a GPU nearly each is a launch."""
    counter = _Calls()
    with counter:
        work()
    return counter.count


def flops(work: Callable[[], object]) -> int:
    """Of the matrix products alone, all taken as complex, which is four real ones."""
    with FlopCounterMode(display=False) as counter:
        work()
    return 4 * counter.get_total_flops()
