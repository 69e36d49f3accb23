"""A precoder for Sionna's OFDM links."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchia import checks
from torchia.adapters.sionna import GRID_AXES, as_grid, lay_out_grid
from torchia.checks import TensorLike
from torchia.network.records import Design
from torchia.pipeline import Pipeline

WHISPER = 1e-10
"""The least power of a stream, as a share of the mean. Sionna's equalizers divide by its gain."""


class SionnaPrecoder(nn.Module):
    """Stands where ``sionna.phy.ofdm.RZFPrecoder`` does, with ``no`` in place of ``alpha``.

    The used subcarriers of each OFDM symbol are designed as one band, with all stations together.
    A stream's phase is smooth over the grid, so that receivers can interpolate between pilots.

    Args:
        resource_grid: Sionna's ``ResourceGrid``.
        stream_management: Its ``StreamManagement``, which says who receives each stream.
        return_effective_channel: Also return the channel from each stream to each receiver.
        method: Any method with as many ``streams`` as a receiver has. By default `Pipeline.priced`
            for proportional fairness, since every stream of the grid carries data.
        tx_power: A station's budget for the mean resource element. By default it is 1 for each of
            its streams, which is what RZF radiates.
        association: Who sends to whom, where that is not what ``stream_management`` says, whose
            cells must be even: a station's number for each receiver, or ``"strongest"``.

    Example:
        >>> from types import SimpleNamespace as Stub  # For Sionna's two objects.
        >>> grid = Stub(num_ofdm_symbols=2, fft_size=6, effective_subcarrier_ind=range(1, 6))
        >>> streams = Stub(num_tx=1, num_tx_per_rx=1, rx_stream_ids=[[0], [1]])
        >>> x, h = torch.ones(5, 1, 2, 2, 6), torch.ones(5, 2, 1, 1, 4, 2, 6)
        >>> SionnaPrecoder(grid, streams)(x, h, no=0.1).shape
        torch.Size([5, 1, 4, 2, 6])
    """

    def __init__(
        self,
        resource_grid: Any,
        stream_management: Any,
        return_effective_channel: bool = False,
        *,
        method: Callable[..., Design] | None = None,
        tx_power: float | None = None,
        association: Literal["strongest"] | Sequence[int] | Tensor | None = None,
    ) -> None:
        super().__init__()
        if stream_management.num_tx_per_rx != 1:
            raise ValueError("each receiver must get all its streams from one transmitter")
        if isinstance(association, str):
            checks.require_choice(association, ["strongest"], "association")
        if tx_power is not None:
            checks.require_positive(tx_power, "tx_power")
        self.grid_shape = (resource_grid.num_ofdm_symbols, resource_grid.fft_size)
        self.transmitters = int(stream_management.num_tx)
        self.subcarriers = torch.as_tensor(resource_grid.effective_subcarrier_ind).long()
        self.streams = torch.as_tensor(stream_management.rx_stream_ids).long()
        self.method = method or Pipeline.priced(objective="pf", streams=self.streams.shape[1])
        self.return_effective_channel = return_effective_channel
        self.tx_power, self.association = tx_power, association

    def forward(
        self, x: Tensor, h: Tensor, no: TensorLike, err_var: TensorLike = 0.0
    ) -> Tensor | tuple[Tensor, Tensor]:
        """The precoded grids ``[batch, tx, tx_ant, symbol, subcarrier]``, and perhaps the channel.

        Args:
            x: The grids to send, ``[batch, tx, stream, symbol, subcarrier]``.
            h: The estimate, ``[batch, rx, rx_ant, tx, tx_ant, symbol, subcarrier]``. With one
                symbol, a single design serves the whole slot. Nulled subcarriers may be left out.
            no: The noise power, or the first axes of ``[batch, rx, rx_ant, symbol, subcarrier]``.
            err_var: The variance of the estimate's error. It broadcasts to ``h``.
        """
        h = as_grid(h)
        self._check_shapes(x, h)
        checks.require_positive(no, "no")
        checks.require_positive(err_var, "err_var", or_zero=True)
        no = checks.as_tensor(no)
        no = no[(..., *[None] * (5 - no.ndim))]
        no = checks.expand_real(no, (*h.shape[:3], *h.shape[5:]), h, "no")[:, :, :, None, None]
        err_var = checks.expand_real(err_var, h.shape, h, "err_var")
        used = self.subcarriers.to(h.device)
        if h.shape[-1] != len(used):
            h, no, err_var = h[..., used], no[..., used], err_var[..., used]

        matrices = self._matrices(h * no.rsqrt(), (err_var / no).mean((2, 4)))
        symbols = x[..., used].flatten(1, 2).to(h.dtype)
        sent = h.new_zeros(len(x), *h.shape[3:5], *self.grid_shape)
        sent[..., used] = torch.einsum("btmiof,biof->btmof", matrices, symbols)
        if not self.return_effective_channel:
            return sent
        effective = torch.einsum("brntmof,btmiof->brniof", h, matrices)
        # A receiver that no station reaches must not make the equalizer divide by zero either.
        effective = effective.where(effective != 0, WHISPER * no[:, :, :, 0].sqrt())
        effective = effective.unflatten(3, x.shape[1:3])
        return sent, effective.expand(*effective.shape[:5], self.grid_shape[0], -1)

    def _matrices(self, h: Tensor, error_variance: Tensor) -> Tensor:
        """``[batch, tx, tx_ant, stream, symbol, subcarrier]`` over all streams, for unit noise."""
        (receivers, each), stations = self.streams.shape, h.shape[3]
        csi, seats, _ = lay_out_grid(h, error_variance, 1.0, self._association(h), band=True)
        budget = self.tx_power or self.streams.numel() / stations
        design = self.method(csi, max_power=budget * h.shape[-1])
        if design.power.shape[-1] != each:
            raise ValueError(
                f"the method designs {design.power.shape[-1]} streams for a user, but the stream "
                f"management has {each}: build it with streams={each}"
            )
        beams = _with_smooth_phase(design.directions, csi.h)
        beams = beams * (design.power + WHISPER * budget).sqrt()[..., None, :]
        seated = seats[:, 0, ..., None] == torch.arange(receivers, device=h.device)
        by_receiver = torch.einsum("boftkms,btkr->btmrsof", beams, seated.to(h.dtype))
        return by_receiver.flatten(3, 4)[:, :, :, self.streams.flatten().argsort().to(h.device)]

    def _association(self, h: Tensor) -> Literal["strongest"] | Tensor:
        if isinstance(self.association, str):
            return self.association
        if self.association is not None:
            return torch.as_tensor(self.association)
        if h.shape[3] != self.transmitters:
            raise ValueError(
                f"h has {h.shape[3]} transmitters and the stream management {self.transmitters}: "
                "give an association"
            )
        return self.streams[:, 0] // (self.streams.numel() // self.transmitters)

    def _check_shapes(self, x: Tensor, h: Tensor) -> None:
        (symbols, size), receivers = self.grid_shape, len(self.streams)
        fits_grid = h.shape[5] in (1, symbols) and h.shape[6] in (size, len(self.subcarriers))
        if h.shape[1] != receivers or not fits_grid:
            raise ValueError(
                f"h must be a resource grid {GRID_AXES} of {receivers} receivers, {symbols} "
                f"symbols and {size} subcarriers, but has shape {list(h.shape)}. Convert an "
                "impulse response with Sionna's cir_to_ofdm_channel"
            )
        each = self.streams.numel() // self.transmitters
        if x.shape != (wanted := (len(h), self.transmitters, each, symbols, size)):
            raise ValueError(f"x must have shape {list(wanted)}, but has shape {list(x.shape)}")


def _with_smooth_phase(beams: Tensor, h: Tensor) -> Tensor:
    """Turn each of ``[batch, symbol, F, B, K, M, d]`` so that it arrives as its neighbour does."""
    arrived = torch.einsum("...bkbnm,...bkms->...bkns", h, beams).detach()
    along_band = _turns((arrived[:, :, 1:].conj() * arrived[:, :, :-1]).sum(-2, keepdim=True), 2)
    arrived = arrived * along_band
    along_slot = _turns((arrived[:, 1:].conj() * arrived[:, :-1]).sum((2, -2), keepdim=True), 1)
    return beams * along_band * along_slot


def _turns(steps: Tensor, axis: int) -> Tensor:
    """The unit factors that undo each step of phase along an axis, after a first of 1."""
    first = list(steps.shape)
    first[axis] = 1
    return torch.exp(1j * torch.cat([steps.new_ones(first), steps], axis).angle().cumsum(axis))
