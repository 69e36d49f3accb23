"""The error Δ of an estimate: the power that beams send through it, and what that costs.

A row e of Δ has E[eᴴe] = σ²I + C. C is kept in blocks, of which a whole matrix is one. Weights
``[..., B, K, B]`` may broadcast.
"""

from typing import Any

import torch
from torch import Tensor

from torchia import checks
from torchia.algebra import eigen, linalg
from torchia.algebra.derivatives import is_tracked
from torchia.checks import TensorLike
from torchia.network import blocks
from torchia.network.csi import CSI, error_in_blocks, with_band_axis
from torchia.network.groups import Groups
from torchia.network.tree import Record, unexpanded
from torchia.runtime.reading import is_free_to_read
from torchia.seeding import white_noise

LOADING = 1e-7
"""The share of its trace on a sum of covariances, which outweighs a negative rounding error."""
ROWS = 8


def is_white(csi: CSI) -> bool:
    return csi.error_covariance is None and csi.error_blocks is None


def without_zero_covariance(csi: CSI) -> CSI:
    """White error has exact rates and a quicker round. A covariance under training is kept."""
    for name in ("error_covariance", "error_blocks"):
        given = getattr(csi, name)
        if given is not None and is_free_to_read(given) and not is_tracked(given):
            has_error = linalg.diagonal(unexpanded(given, len(csi.batch_shape))).any()
            if is_free_to_read(has_error) and not has_error:
                csi = Record.replace(csi, **{name: None})
    return csi


def variance(csi: CSI) -> Tensor:
    """The mean variance of each link's entries, ``[..., B, K, B]``."""
    if is_white(csi):
        return csi.error_variance
    return csi.error_variance + _gain(csi) * linalg.diagonal(_covariance(csi)).mean((-2, -1))


def own_variances(csi: CSI) -> Tensor:
    """The variance at each antenna of each user's own link, ``[..., B, K, M]``."""
    gain, white = (of_own_links(x)[..., None] for x in (_gain(csi), csi.error_variance))
    return white + gain * linalg.diagonal(_own_covariance(csi)).flatten(-2)


def power(csi: CSI, beams: Tensor) -> Tensor:
    """wᴴE[eᴴe]w: the error power at each user's antennas from each beam, ``[..., B, K, S]``."""
    white = white_power(csi, linalg.abs2(beams).sum(-2))
    if is_white(csi):
        return white
    columns = beams.movedim(-3, -2).flatten(-2)
    directly = not csi.band and csi.error_blocks is None
    each = (_directly if directly else _by_outer_products)(_covariance(csi), columns).clamp(min=0)
    return white + (_gain(csi)[..., None] * each).flatten(-2)


def _directly(covariance: Tensor, columns: Tensor) -> Tensor:
    return (columns.conj()[..., None, None, :, :, :] * _through(covariance, columns)).real.sum(-2)


def _through(covariance: Tensor, columns: Tensor) -> Tensor:
    """CW for each link, ``[..., B, K, B, M, Kd]``."""
    columns = columns.unflatten(-2, covariance.shape[-3:-1])
    return torch.einsum("...bkclmp,...clps->...bkclms", covariance, columns).flatten(-3, -2)


def _by_outer_products(covariance: Tensor, columns: Tensor) -> Tensor:
    """wᴴCw = Σ (Re C + Im C)∘(Re wwᴴ + Im wwᴴ), in a quarter of the multiplications.

    All subbands share the first factor. The second is made a few rows at a time, to stay in cache.
    """
    # The access points come last, since a block's few antennas would not fill a vector register.
    parts = torch.view_as_real(columns.resolve_conj()).unflatten(-3, covariance.shape[-3:-1])
    x, y = (part.transpose(-3, -1).contiguous() for part in parts.unbind(-1))
    less, more = (x - y).unsqueeze(-3), (x + y).unsqueeze(-3)
    factors = (_packed(covariance).movedim(-3, -1), x.unsqueeze(-2), y.unsqueeze(-2))
    sums = []
    for packed, *rows in zip(*(part.split(ROWS, -3) for part in factors), strict=True):
        outer = torch.addcmul(rows[0] * less, rows[1], more)
        sums.append(torch.einsum("...bkcn,...csn->...bkcs", packed.flatten(-3), outer.flatten(-3)))
    return sum(sums[1:], sums[0])


def _packed(hermitian: Tensor) -> Tensor:
    """Re A + Im A, whose symmetric and antisymmetric parts are the two."""
    real, imag = torch.view_as_real(hermitian.resolve_conj()).unbind(-1)
    return (real + imag + (real - imag).mT) / 2


def between(csi: CSI, beams: Tensor) -> Tensor:
    """WᴴE[eᴴe]W for each link, with W its station's beams, ``[..., B, K, B, Kd, Kd]``."""
    columns = beams.movedim(-3, -2).flatten(-2)
    through = _through(_covariance(csi), columns)
    columns = columns[..., None, None, :, :, :]
    gain, white = (x[..., None, None] for x in (_gain(csi), csi.error_variance))
    return columns.mH @ (gain * through + white * columns)


def white_power(csi: CSI, power: Tensor) -> Tensor:
    """The part σ²P of `power`, for which the beams' directions do not matter."""
    sent = power.flatten(-2)[..., None, None, :, :]
    return (csi.error_variance[..., None] * sent).flatten(-2)


def load(csi: CSI, weight: Tensor) -> Tensor:
    """Σ weight·σ² over the users, ``[..., B]``."""
    return (weight * csi.error_variance).sum((-3, -2))


def add_covariances(
    matrix: Tensor, csi: CSI, weight: Tensor, basis: Tensor | None, group_size: int = 1
) -> Tensor:
    """``[..., B, m, m]`` plus Fᴴ(Σ weight·C)F over the users, with F the ``basis`` or I.

    With a ``group_size`` there is one matrix for each group, which gains its subbands' mean.
    """
    if is_white(csi):
        return matrix
    total = blocks.dense(weighted_sum(csi, weight, group_size))
    return matrix + (total if basis is None else basis.mH @ total @ basis)


def weighted_sum(csi: CSI, weight: Tensor, group_size: int = 1) -> Tensor:
    """Σ weight·C over the users, ``[..., B, L, A, A]``, where there is a covariance."""
    weight = Groups(csi, group_size).mean(weight * _gain(csi))
    if csi.band:  # Packing costs once, and halves each subband's sum.
        half = torch.einsum("...bkc,...bkclmp->...clmp", weight / 2, _packed(_covariance(csi)))
        total, trace = torch.complex(half + half.mT, half - half.mT), 2 * linalg.trace(half)
    else:
        parts = torch.view_as_real(_covariance(csi).resolve_conj())
        total = torch.einsum("...bkc,...bkclmpr->...clmpr", weight, parts)
        total = torch.view_as_complex(total.contiguous())
        trace = linalg.trace(total)
    return linalg.add_identity(total, LOADING * trace.abs())


def add_to_own(matrix: Tensor, csi: CSI, weight: float, basis: Tensor | None) -> Tensor:
    """``[..., B, K, m, m]`` plus weight·FᴴE[eᴴe]F of each user's own link."""
    matrix = linalg.add_identity(matrix, weight * of_own_links(csi.error_variance))
    if is_white(csi):
        return matrix
    own = blocks.dense(_own_covariance(csi))
    own = own if basis is None else basis.mH[..., None, :, :] @ own @ basis[..., None, :, :]
    return matrix + weight * of_own_links(_gain(csi))[..., None, None] * own


def through_own(csi: CSI, beams: Tensor) -> Tensor:
    """E[eᴴe]·w of each beam's own link, ``[..., B, K, M, d]``, where there is a covariance."""
    own = _own_covariance(csi)
    parts = beams.unflatten(-2, own.shape[-3:-1])
    through = torch.einsum("...bklmp,...bklps->...bklms", own, parts).flatten(-3, -2)
    gain, white = (of_own_links(x)[..., None, None] for x in (_gain(csi), csi.error_variance))
    return gain * through + white * beams


def of_own_links(values: Tensor) -> Tensor:
    """``[..., B, K, B]`` as ``[..., B, K]``."""
    return values.diagonal(dim1=-3, dim2=-1).mT


def scaled(csi: CSI, gain: Tensor) -> CSI:
    """Each link ``gain`` times as strong, in estimate and error. A whitened CSI stays so."""
    each = gain.unsqueeze(-4) if csi.band else gain
    changes = {
        "h": csi.h * each.sqrt()[..., None, None],
        "error_variance": csi.error_variance * each,
    }
    if csi.covariance is not None:
        changes["covariance"] = blocks.times(csi.covariance, gain, csi.h.shape[-1])
    if not is_white(csi):
        changes["_error_gain"] = _gain(csi) * each
    return Record.replace(csi, **changes)


def draw(csi: CSI, generator: torch.Generator) -> Tensor:
    """One true channel Ĥ + Δ. The numbers of a stored sweep depend on this very root of C."""

    def white() -> Tensor:
        source: dict[str, Any] = {"generator": generator, "device": generator.device}
        return torch.randn(csi.h.shape, dtype=csi.h.dtype, **source).to(csi.h.device)

    truth = csi.h + _sqrt(csi.error_variance) * white()
    if is_white(csi):
        return truth
    values, vectors = eigen.eigh(_covariance(csi))
    root = (vectors * values.clamp(min=0).sqrt()[..., None, :]) @ vectors.mH
    return truth + _coloured(csi, white(), root)


def draws(csi: CSI, count: int, source: int | torch.Generator) -> Tensor:
    """``count`` true channels after the batch axes. A seed gives each network the same draws."""
    axes, is_fixed = len(csi.batch_shape), isinstance(source, int)
    shape = (*(() if is_fixed else csi.batch_shape), count, *csi.h.shape[axes:])
    white = white_noise((1 if is_white(csi) else 2, *shape), source, csi.h)
    csi = csi[(*[slice(None)] * axes, None) if axes else None]
    truth = csi.h + _sqrt(csi.error_variance) * white[0]
    return truth if is_white(csi) else truth + _coloured(csi, white[1], _root(_covariance(csi)))


def as_draws(csi: CSI, samples: TensorLike) -> Tensor:
    """A caller's own true channels, if they have the shape of `draws`."""
    samples, axes = checks.as_complex(samples, "samples").to(csi.h), len(csi.batch_shape)
    if samples.shape[:axes] + samples.shape[axes + 1 :] != csi.h.shape or not samples.shape[axes]:
        needed = ", ".join(map(str, (*csi.batch_shape, "S", *csi.h.shape[axes:])))
        raise ValueError(f"samples must have shape [{needed}], not {list(samples.shape)}")
    return samples


def _coloured(csi: CSI, white: Tensor, root: Tensor) -> Tensor:
    parts = white.unflatten(-1, root.shape[-3:-1])
    return _sqrt(_gain(csi)) * torch.einsum("...nlm,...lmp->...nlp", parts, root).flatten(-2)


def _root(covariance: Tensor) -> Tensor:
    """R with RᴴR = C. Unlike eigenvectors, a Cholesky factor needs no read from the device."""
    size = linalg.trace(covariance)
    unit = covariance / size.masked_fill(size == 0, 1.0)[..., None, None]
    failed = torch.linalg.cholesky_ex(linalg.add_identity(unit.detach(), 10 * LOADING)).info != 0
    loading = torch.full_like(size, 10 * LOADING).masked_fill(failed, 2 * blocks.ROUNDING)
    return torch.linalg.cholesky_ex(linalg.add_identity(unit, loading)).L.mH * _sqrt(size)


def _sqrt(variance: Tensor) -> Tensor:
    """``[..., 1, 1]``, with a finite gradient at zero, and no floor under physical units."""
    return (variance.masked_fill(variance == 0, 1.0).sqrt() * (variance != 0))[..., None, None]


def _covariance(csi: CSI) -> Tensor:
    """C with axes of length 1 for the subbands and a batch that shares it.

    ``einsum`` makes one product of such an axis, where ``@`` would copy C along it.
    """
    matrices = error_in_blocks(csi)
    assert matrices is not None
    return with_band_axis(csi, matrices)


def _own_covariance(csi: CSI) -> Tensor:
    return _covariance(csi).diagonal(dim1=-6, dim2=-4).movedim(-1, -5)


def _gain(csi: CSI) -> Tensor:
    return torch.ones_like(csi.error_variance) if csi._error_gain is None else csi._error_gain
