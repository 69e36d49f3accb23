"""NaN where nothing was measured, as on guard subcarriers or in a lost packet."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchia.files.layout import Channels

OF_EACH_SUBBAND = ("h", "error_variance", "noise_power")
MOST_NAMED = 12


def unmeasured(h: Tensor, names: list[str]) -> Tensor | None:
    """Where a station's whole row is NaN, or an antenna always is. Any other NaN is a fault."""
    missing = h.isnan()
    if not missing.any() or missing.all():
        return None
    in_a_row = [axis for axis, name in enumerate(names) if name in ("tx", "part")]
    others = [axis for axis, name in enumerate(names) if name not in ("bs", "tx")]
    return missing.all(in_a_row, keepdim=True) | missing.all(others, keepdim=True)


def without_empty_items(channels: Channels, share: float, what: str) -> Channels:
    """Leave out the subbands and realisations that have no channel, which would lower each mean."""
    csi, user_index, time_axis = channels
    leading, effects = len(csi.batch_shape) + csi.band, []
    for axis in (axis for axis in range(leading) if axis != time_axis):
        is_kept = csi.h.movedim(axis, 0).flatten(1).any(1)
        if is_kept.all():
            continue
        index: Any = (*[slice(None)] * axis, is_kept)
        if axis < len(csi.batch_shape):
            csi, user_index = csi[index], user_index[index]
        else:
            csi = csi.replace(**{x: getattr(csi, x)[index] for x in OF_EACH_SUBBAND})
        kind = "subbands" if axis == len(csi.batch_shape) else "batch items"
        numbers = torch.nonzero(~is_kept)[:, 0].tolist()
        listed = ", ".join(map(str, numbers[:MOST_NAMED])) + ", ..." * (len(numbers) > MOST_NAMED)
        effects.append(f"; the {kind} {listed} are left out, also of the design")
    message = f"{share:.1%} of {what} is NaN, which counts as no channel, or as a lost pilot"
    warnings.warn(message + "".join(effects), stacklevel=4)
    return Channels(csi, user_index, time_axis)
