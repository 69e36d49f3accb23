"""What is done to a design that a stage or a method hands back."""

import torch
from torch import nn
from torch.utils import _pytree as pytree

from torchia.algebra.derivatives import cap_gradient
from torchia.network import links
from torchia.network.csi import CSI
from torchia.network.records import Design


def tied_to_parameters(design: Design, method: nn.Module) -> Design:
    """DistributedDataParallel needs a gradient for each, even a receiver's that no loss sees."""
    sums = [x.real.sum() for x in method.parameters() if x.requires_grad]
    if not sums:
        return design
    return design.replace(power=design.power + 0 * torch.stack(sums).sum().to(design.power))


def in_precision_of(csi: CSI, design: Design) -> Design:
    return design if design.inner.dtype == csi.h.dtype else design.to(csi.h.dtype)


def checked(result: object, given: Design, source: object) -> Design:
    """What a stage or a step returned, with the state that it was given if it has none."""
    if not isinstance(result, Design):
        raise TypeError(
            f"{type(source).__name__} must return a Design, not {type(result).__name__}"
        )
    return result.replace(state=given.state) if result.state is None else result


def between_rounds(design: Design) -> Design:
    """Without a round's caches, and with a cap on gradients that would else grow to overflow."""
    design = links.without_caches(design)
    return pytree.tree_map(cap_gradient, design) if torch.is_grad_enabled() else design
