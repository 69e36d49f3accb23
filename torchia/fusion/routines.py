"""Rules for the factorisations, which hand whole matrices to the functions of ``routines.hpp``."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchia.fusion.loops import Factorisation, Formula, Loop, Op, Routine, TooBig, Unsupported
from torchia.fusion.recorder import Recorder

MAX_EIGH = 128
"""Beyond this size the work of a block leaves the cache, and LAPACK is faster."""


def _is_dense(matrix: Tensor) -> bool:
    rows, columns = matrix.shape[-2:]
    across = columns == 1 or matrix.stride(-1) == 1
    return across and (rows == 1 or matrix.stride(-2) == columns)


def _is_ready(recorder: Recorder, matrix: Tensor) -> bool:
    plain = not matrix.is_conj() and not matrix.is_neg()
    return plain and _is_dense(matrix) and recorder.varies(matrix)


def _call(recorder: Recorder, routine: Routine, outs: Sequence[Tensor], *matrices: Tensor) -> None:
    """Call the routine on each matrix of the batch. The first of ``outs`` is a matrix too."""
    batch, operands = outs[0].shape[:-2], []
    for matrix in matrices:
        if not _is_ready(recorder, matrix):
            source, matrix = matrix, recorder.new(matrix.shape, matrix.dtype)
            recorder.assign(matrix, source)
        access = recorder.access(matrix, (*batch, *matrix.shape[-2:]))
        operands.append(access.along(access.strides[:-2]))
    targets = [recorder.access(out, out.shape) for out in outs]
    targets = [target.along(target.strides[: len(batch)]) for target in targets]
    value = Formula(routine, tuple(operands), outs[0].is_complex())
    if outs[0].numel():
        recorder.emit(Loop(tuple(batch), tuple(targets), value))


def _cholesky(recorder: Recorder, a: Tensor, upper: bool = False, **_: Any) -> Any:
    factor, info = recorder.new(a.shape, a.dtype), recorder.new(a.shape[:-2], torch.int32)
    if upper:
        raise Unsupported("the upper Cholesky factor has no fused form")
    form = (a.shape[-1], int(recorder.guards_cholesky))
    _call(recorder, Routine(Factorisation.CHOLESKY, form), (factor, info), a)
    return factor, info


def _solve_triangular(
    recorder: Recorder, a: Tensor, b: Tensor, *, upper: bool, **options: bool
) -> Tensor:
    if options.get("unitriangular"):
        given, a = a, recorder.new(a.shape, a.dtype)
        recorder.assign(a, Op.SELECT(torch.eye(a.shape[-1]), 1, given))
    batch = torch.broadcast_tensors(a[..., :1, :1], b[..., :1, :1])[0].shape[:-2]
    out = recorder.new((*batch, *b.shape[-2:]), b.dtype)
    adjoint = _is_ready(recorder, a.transpose(-2, -1).conj())
    a = a.transpose(-2, -1).conj() if adjoint else a
    form = (*b.shape[-2:], upper, options.get("left", True), adjoint)
    _call(recorder, Routine(Factorisation.SOLVE_TRIANGULAR, tuple(map(int, form))), [out], a, b)
    return out


def _lu(recorder: Recorder, a: Tensor, *, pivot: bool = True) -> Any:
    size = a.shape[-1]
    if a.shape[-2] != size or not pivot:
        raise Unsupported("only the pivoted LU factors of a square matrix have a fused form")
    both, swaps, lower, upper = (recorder.new(a.shape, a.dtype) for _ in range(4))
    order, below = recorder.new(a.shape[:-1]), torch.ones(size, size).tril(-1)
    _call(recorder, Routine(Factorisation.LU, (size,)), (both, order), a)
    recorder.assign(swaps, Op.EQ(order[..., None, :], torch.arange(size)[:, None]))
    recorder.assign(lower, Op.SELECT(below, both, torch.eye(size)))
    recorder.assign(upper, Op.SELECT(below, 0, both))
    return swaps, lower, upper


def _eigh(recorder: Recorder, a: Tensor, uplo: str = "L", *_: Any) -> Any:
    if uplo != "L":
        raise Unsupported("only eigh of the lower triangle has a fused form")
    if a.shape[-1] > MAX_EIGH:
        raise TooBig
    rows, values = recorder.new(a.shape, a.dtype), recorder.new(a.shape[:-1])
    # Every matrix of the batch uses the same two scratch matrices.
    scratch = [recorder.new(a.shape[-2:], dtype).expand(a.shape) for dtype in (a.dtype, None)]
    _call(recorder, Routine(Factorisation.EIGH, (a.shape[-1],)), (rows, values, *scratch), a)
    return values, rows.transpose(-2, -1)


ROUTINES: dict[str, Callable[..., Any]] = {
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "linalg_lu": _lu,
    "_linalg_eigh": _eigh,
    "_linalg_check_errors": lambda *_, **__: None,  # A failure shows as NaN or infinity.
}
"""Unlike other rules these make their own results, since LAPACK's lie column by column."""
