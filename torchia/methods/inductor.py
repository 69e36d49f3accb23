"""Keeps Inductor, the default backend of ``torch.compile``, right on complex tensors."""

import contextlib

import torch


def drop_unsound_rules() -> None:
    """Have Inductor call PyTorch's kernels for four operations, from now on in this process.

    In PyTorch 2.13 its complex sum fails on a last axis of length one, and its backward pass of
    complex views gives wrong gradients. Neither can be avoided by spelling a formula otherwise.
    """
    with contextlib.suppress(ImportError, AttributeError):  # The table is private.
        from torch._inductor import decomposition

        aten = torch.ops.aten
        views = (aten.diagonal_backward, aten.select_backward, aten.slice_backward)
        for operation in (aten.add.Tensor, *(view.default for view in views)):
            decomposition.decompositions.pop(operation, None)
        decomposition.fast_random_decomps.cache_clear()
