"""A precoder for Sionna's OFDM links."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchia import checks
from torchia.adapters.sionna import GRID_AXES, as_grid, lay_out_grid
from torchia.adapters.sionna_sys import in_seats, noise_on_grid, sinr_unless_off
from torchia.baselines.min_mse import MinMSE
from torchia.checks import TensorLike
from torchia.network.csi import CSI
from torchia.network.records import Design
from torchia.pipeline import Pipeline
from torchia.runtime.reading import is_free_to_read

WHISPER = 1e-10
"""The least power of a stream, as a share of the mean. Sionna's equalizers divide by its gain."""
STARVED = 0.25
"""The share of a stream's data that may fall where it is switched off, before a warning."""


class SionnaPrecoder(nn.Module):
    """Puts a torchia method into a Sionna link, in the place of ``sionna.phy.ofdm.RZFPrecoder``.

    It takes the noise power ``no`` where that block takes ``alpha``. All base stations are designed
    together, and the used subcarriers of each OFDM symbol form one band.
    A stream's phase is smooth over the grid, so that receivers can interpolate between pilots.

    A link sends the same constellation on all streams of a receiver, so the weakest stream makes
    most of the errors. `baselines.MinMSE` designs for that. On the CPU, the block warns if data is
    sent on a stream that the method has switched off.

    Args:
        resource_grid: Sionna's ``ResourceGrid``.
        stream_management: Its ``StreamManagement``, which says who receives each stream.
        return_effective_channel: Also return the channel from each stream to each receiver.
        method: Any method with as many ``streams`` as a receiver has. Where one station sends
            several streams to each receiver, the default is `baselines.MinMSE`. Otherwise it is
            `Pipeline.priced` with proportional fairness.
        tx_power: A base station's mean power per resource element. By default it is 1 for each of
            its streams, as for RZF.
        association: Each receiver's base station, or ``"strongest"``. Use it for cells of unequal
            size, which a stream management cannot describe.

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
        # Plain numbers belong to no device, so no call has to copy them to one.
        self.subcarriers = [int(x) for x in resource_grid.effective_subcarrier_ind]
        self.streams = [[int(x) for x in row] for row in stream_management.rx_stream_ids]
        self._runs = _runs_of(self.subcarriers)
        each = len(self.streams[0])
        self.method = method or (
            MinMSE(streams=each)
            if each > 1 and self.transmitters == 1
            else Pipeline.priced(objective="pf", streams=each)
        )
        self.return_effective_channel = return_effective_channel
        self.tx_power, self.association = tx_power, checks.as_plain(association, "association")

    def forward(
        self, x: Tensor, h: Tensor, no: TensorLike, err_var: TensorLike = 0.0
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Precode ``x`` into ``[batch, tx, tx_ant, symbol, subcarrier]``.

        With ``return_effective_channel`` it also returns the channel that Sionna's equalizers take.

        Args:
            x: The grids to send, ``[batch, tx, stream, symbol, subcarrier]``.
            h: The estimate, ``[batch, rx, rx_ant, tx, tx_ant, symbol, subcarrier]``. With one
                symbol, a single design serves the whole slot. Nulled subcarriers may be left out.
            no: The noise power, or the first axes of ``[batch, rx, rx_ant, symbol, subcarrier]``.
            err_var: The variance of the estimate's error. It broadcasts to ``h``.
        """
        h = as_grid(h)
        self._check_shapes(x, h)
        checks.require_positive(err_var, "err_var", or_zero=True)
        no = noise_on_grid(no, h, "no")
        err_var = checks.expand_real(err_var, h.shape, h, "err_var")
        if h.shape[-1] != len(self.subcarriers):
            h, no, err_var = map(self._used, (h, no, err_var))

        symbols = self._used(x).flatten(1, 2).to(h.dtype)
        matrices = self._matrices(h * no.rsqrt(), (err_var / no).mean((2, 4), True), symbols)
        parts = torch.einsum("btmiof,biof->btmof", matrices, symbols)
        sent = h.new_zeros(len(x), *h.shape[3:5], *self.grid_shape)
        for run, among_used in self._runs:
            sent[..., run] = parts[..., among_used]
        if not self.return_effective_channel:
            return sent
        effective = torch.einsum("brntmof,btmiof->brniof", h, matrices)
        # A receiver that no station reaches must not make the equalizer divide by zero either.
        effective = effective.where(effective != 0, WHISPER * no[:, :, :, 0].sqrt())
        effective = effective.unflatten(3, x.shape[1:3])
        return sent, effective.expand(*effective.shape[:5], self.grid_shape[0], -1)

    def _used(self, grid: Tensor) -> Tensor:
        return torch.cat([grid[..., run] for run, _ in self._runs], -1)

    def _matrices(self, h: Tensor, error_variance: Tensor, symbols: Tensor) -> Tensor:
        """``[batch, tx, tx_ant, stream, symbol, subcarrier]`` over all streams, for unit noise."""
        csi, seats = self._cells(h, error_variance)
        each, count = len(self.streams[0]), symbols.shape[1]
        budget = self.tx_power or count / h.shape[3]
        design = self.method(csi, max_power=budget * h.shape[-1])
        if design.power.shape[-1] != each:
            raise ValueError(
                f"the method designs {design.power.shape[-1]} streams for a user, but the stream "
                f"management has {each}: build it with streams={each}"
            )
        beams = _with_smooth_phase(design.directions, csi.h)
        beams = beams * (design.power + WHISPER * budget).sqrt()[..., None, :]
        numbers = _on_device(self.streams, h)[seats].masked_fill(seats[..., None] < 0, -1)
        carries = (numbers[..., None] == torch.arange(count, device=h.device)).to(h.real.dtype)
        if is_free_to_read(h) and is_free_to_read(symbols):
            _warn_if_starved(csi.detach(), design.precoder.detach(), carries, symbols != 0)
        return torch.einsum("boftkms,btksi->btmiof", beams, carries.to(h.dtype))

    def _cells(self, h: Tensor, error_variance: Tensor) -> tuple[CSI, Tensor]:
        """The CSI, and each cell's receivers ``[batch, B, K]``, padded with −1."""
        if isinstance(self.association, str):
            csi, seats, _ = lay_out_grid(h, error_variance[:, :, 0, :, 0], 1.0, "strongest", True)
            return csi, seats[:, 0]
        seats = _on_device(self._members(h.shape[3]), h).expand(len(h), -1, -1)
        h, error_variance = in_seats(h, seats), in_seats(error_variance, seats)
        return lay_out_grid(h, error_variance[:, :, 0, :, 0], 1.0, "order", True).csi, seats

    def _members(self, stations: int) -> list[list[int]]:
        serving = self.association
        if serving is None:
            if stations != self.transmitters:
                raise ValueError(
                    f"h has {stations} transmitters and the stream management "
                    f"{self.transmitters}: give an association"
                )
            each = len(checks.entries(self.streams)) // stations
            serving = [row[0] // each for row in self.streams]
        if len(serving) != len(self.streams) or not all(x in range(-1, stations) for x in serving):
            raise ValueError(
                f"the association must give each of {len(self.streams)} users a station from 0 to "
                f"{stations - 1}"
            )
        cells = [[rx for rx, tx in enumerate(serving) if tx == cell] for cell in range(stations)]
        fullest = max(1, *map(len, cells))
        return [cell + [-1] * (fullest - len(cell)) for cell in cells]

    def _check_shapes(self, x: Tensor, h: Tensor) -> None:
        (symbols, size), receivers = self.grid_shape, len(self.streams)
        fits_grid = h.shape[5] in (1, symbols) and h.shape[6] in (size, len(self.subcarriers))
        if h.shape[1] != receivers or not fits_grid:
            raise ValueError(
                f"h must be a resource grid {GRID_AXES} of {receivers} receivers, {symbols} "
                f"symbols and {size} subcarriers, but has shape {list(h.shape)}. Convert an "
                "impulse response with Sionna's cir_to_ofdm_channel"
            )
        each = len(checks.entries(self.streams)) // self.transmitters
        if x.shape != (wanted := (len(h), self.transmitters, each, symbols, size)):
            raise ValueError(f"x must have shape {list(wanted)}, but has shape {list(x.shape)}")


def _runs_of(indices: list[int]) -> list[tuple[slice, slice]]:
    """Each stretch of consecutive indices, and its place in the list."""
    runs = []
    for offset, run in itertools.groupby(range(len(indices)), lambda at: indices[at] - at):
        places = list(run)
        first, end = places[0], places[-1] + 1
        runs.append((slice(first + offset, end + offset), slice(first, end)))
    return runs


def _on_device(table: list[list[int]], like: Tensor) -> Tensor:
    return checks.expand_real(table, (len(table), len(table[0])), like, "indices").long()


def _warn_if_starved(csi: CSI, precoder: Tensor, carries: Tensor, data: Tensor) -> None:
    on = (sinr_unless_off(csi, precoder) != 0).to(carries)
    lost = data & (torch.einsum("boftks,btksi->biof", on, carries) == 0)
    share = lost.sum((2, 3)) / data.sum((2, 3)).clamp(min=1)
    if (share > STARVED).any():
        warnings.warn(
            f"a stream is starved: over {STARVED:.0%} of its data is sent where it has no power or "
            "no channel. If every stream carries the same constellation, pass "
            f"method=torchia.baselines.MinMSE(streams={precoder.shape[-1]})",
            stacklevel=2,
        )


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
    total = torch.cat([steps.new_ones(first), steps], axis).angle().movedim(axis, -1)
    # A running sum by doubling, since CUDA's cumsum refuses to run in deterministic mode.
    for shift in (2**power for power in range(steps.shape[axis].bit_length())):
        total = total + nn.functional.pad(total[..., :-shift], (shift, 0))
    return torch.exp(1j * total.movedim(-1, axis))
