"""Channels from Sionna and DeepMIMO, and precoders back. Neither package is imported."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchia import checks
from torchia.checks import TensorLike
from torchia.files import layout
from torchia.files.layout import Association, Channels

__all__ = ["from_deepmimo", "from_sionna", "to_sionna"]


def from_sionna(
    h: TensorLike,
    *,
    error_variance: float = 0.0,
    noise_power: float = 1.0,
    association: Association = "order",
) -> Channels:
    """Sionna's downlink OFDM channel ``[batch, rx, rx_ant, tx, tx_ant, symbol, subcarrier]``.

    Each resource element becomes a network, ``[batch, symbol, subcarrier, B, K, B, N, M]``, so
    budgets and noise are those of one subcarrier. A user keeps its station over the whole grid.

    Example:
        >>> from_sionna(torch.ones(5, 6, 2, 3, 8, 1, 12)).csi.h.shape
        torch.Size([5, 1, 12, 3, 2, 3, 2, 8])
    """
    h = checks.as_complex(h, "h")
    if h.ndim != 7:
        raise ValueError(
            "h must have shape [batch, rx, rx_ant, tx, tx_ant, symbol, subcarrier], "
            f"but has shape {list(h.shape)}"
        )
    names = ["batch", "user", "rx", "bs", "tx", "batch", "batch"]
    return layout.lay_out(h, names, error_variance, noise_power, association, steady=(1, 2))


def to_sionna(precoder: Tensor) -> Tensor:
    """``[batch, symbol, subcarrier, B, K, M, d]`` as Sionna's precoding matrices.

    These are ``[batch, tx, symbol, subcarrier, tx_ant, stream]``. Stream kd + s of a station is
    stream s of the user in its seat k.

    Example:
        >>> to_sionna(torch.ones(5, 1, 12, 3, 2, 8, 1)).shape
        torch.Size([5, 3, 1, 12, 8, 2])
    """
    if precoder.ndim != 7:
        raise ValueError(
            "precoder must have shape [batch, symbol, subcarrier, B, K, M, d], "
            f"but has shape {list(precoder.shape)}"
        )
    return precoder.permute(0, 3, 1, 2, 5, 4, 6).flatten(-2)


def from_deepmimo(
    stations: Sequence[TensorLike],
    *,
    error_variance: float = 0.0,
    noise_power: float = 1.0,
    association: Association = "strongest",
) -> Channels:
    """DeepMIMO's channels: one ``[user, rx, tx, subcarrier]`` for each station, of the same users.

    Each subcarrier becomes a network, ``[subcarrier, B, K, B, N, M]``. A user keeps its station
    over all subcarriers, and one that no station reaches gets no power.

    Example:
        >>> near, far = torch.ones(3, 2, 8, 16), torch.full((3, 2, 8, 16), 0.1)
        >>> from_deepmimo([far, near]).user_index[0]
        tensor([[-1, -1, -1],
                [ 0,  1,  2]])
    """
    links = [checks.as_complex(station, "a station's channel") for station in stations]
    shapes = {tuple(link.shape) for link in links}
    if len(shapes) != 1 or links[0].ndim != 4:
        raise ValueError(
            "stations must be a list of arrays [user, rx, tx, subcarrier] of one shape, "
            f"but their shapes are {sorted(shapes)}"
        )
    h, names = torch.stack(links), ["bs", "user", "rx", "tx", "batch"]
    return layout.lay_out(h, names, error_variance, noise_power, association, steady=(0,))
