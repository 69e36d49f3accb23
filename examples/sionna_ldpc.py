"""An LDPC-coded downlink of three UMi cells in Sionna, precoded by its RZF and by torchia.

The stations estimate the channels from uplink pilots, and the users estimate theirs from precoded
pilots, both with Sionna's least-squares estimator. It needs the sionna extra.

    python examples/sionna_ldpc.py [plot.png]
"""

import math
import sys
from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import torch
from matplotlib.figure import Figure
from sionna.phy import channel, config, mapping, mimo, ofdm
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from torch import Tensor

import torchia
from torchia.metrics import dbm_to_watts

CELLS, USERS, ANTENNAS = 3, 4, 8
SYMBOLS, SUBCARRIERS, SPACING = 7, 48, 30e3
BITS_PER_SYMBOL, CODE_RATE = 4, 0.5
# Powers are for one subcarrier. The channel is scaled so that the noise is 1.
NOISE, UPLINK_PILOT = dbm_to_watts(-120.0), dbm_to_watts(0.0)
BUDGETS_DBM = (-25, -20, -15, -10, -5, 0, 5)
ALPHA_FACTORS = (1, 4, 16)
"""RZF may also regularise more than its usual K·no/P, which helps against other cells."""


def draw_channels(drops: int) -> Tensor:
    """In Sionna's layout, ``[batch, rx, rx_ant, tx, tx_ant, symbol, subcarrier]``."""
    scenario = torchia.channels.TR38901(
        model="umi",
        cells=CELLS,
        users=USERS,
        receive_antennas=1,
        transmit_antennas=ANTENNAS,
        subbands=SUBCARRIERS,
        bandwidth_hz=SUBCARRIERS * SPACING,
    )
    h = scenario.draw(drops, seed=0).channel.flatten(2, 3)
    return h.permute(0, 2, 4, 3, 5, 1)[..., None, :] / math.sqrt(NOISE)


def sound(h: Tensor) -> tuple[Tensor, Tensor]:
    """The stations' estimate of ``h`` from one symbol of uplink pilots, and its error variance."""
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [0]}
    grid = ofdm.ResourceGrid(1, SUBCARRIERS, SPACING, CELLS * USERS, **pilots)
    sent = grid.pilot_pattern.pilots[None, :, :, None].expand(len(h), -1, -1, -1, -1)
    no = torch.tensor(1 / UPLINK_PILOT)
    received = channel.ApplyOFDMChannel()(sent, h.permute(0, 3, 4, 1, 2, 5, 6), no)
    estimate, variance = ofdm.LSChannelEstimator(grid, "lin")(received, no)
    swap = (0, 3, 4, 1, 2, 5, 6)
    return estimate.permute(swap), variance.expand(estimate.shape).permute(swap)


class Downlink:
    """One codeword for each user in a slot. Every precoder meets the same bits and noise."""

    def __init__(self, h: Tensor) -> None:
        pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [0]}
        self.grid = ofdm.ResourceGrid(SYMBOLS, SUBCARRIERS, SPACING, CELLS, USERS, **pilots)
        self.streams = mimo.StreamManagement(np.eye(CELLS, dtype=int).repeat(USERS, 0), USERS)
        length = int(self.grid.num_data_symbols) * BITS_PER_SYMBOL
        encoder = LDPC5GEncoder(int(CODE_RATE * length), length)
        self.decoder = LDPC5GDecoder(encoder, num_iter=12)
        self.bits = mapping.BinarySource()([len(h), CELLS, USERS, encoder.k])
        symbols = mapping.Mapper("qam", BITS_PER_SYMBOL)(encoder(self.bits))
        self.x, self.h, self.no = ofdm.ResourceGridMapper(self.grid)(symbols), h, torch.tensor(1.0)
        self.noise = channel.AWGN()(h.new_zeros(*h.shape[:3], SYMBOLS, SUBCARRIERS), self.no)

    def block_error_rate(self, sent: Tensor) -> float:
        received = channel.ApplyOFDMChannel()(sent, self.h) + self.noise
        estimate, variance = ofdm.LSChannelEstimator(self.grid, "lin")(received, self.no)
        equalizer = ofdm.LMMSEEqualizer(self.grid, self.streams)
        symbols, noise = equalizer(received, estimate, variance, self.no)
        llrs = mapping.Demapper("app", "qam", BITS_PER_SYMBOL)(symbols, noise)
        return (self.decoder(llrs) != self.bits).any(-1).float().mean().item()


@torch.no_grad()
def compare(drops: int, budgets_dbm: Sequence[float]) -> dict[str, list[float]]:
    """Each precoder's block error rate under each of the rising budgets."""
    config.seed, config.device = 0, "cpu"
    h = draw_channels(drops)
    estimate, variance = sound(h)
    link = Downlink(h)
    rzf, whole_slot = (
        ofdm.RZFPrecoder(link.grid, link.streams),
        estimate.repeat_interleave(SYMBOLS, 5),
    )

    theirs, ours = [], []
    for watts in map(dbm_to_watts, budgets_dbm):
        each = watts / USERS
        sent = (each**0.5 * rzf(link.x, whole_slot, factor / each) for factor in ALPHA_FACTORS)
        theirs.append(min(map(link.block_error_rate, sent)))

        precoder = torchia.adapters.SionnaPrecoder(link.grid, link.streams, tx_power=watts)
        ours.append(link.block_error_rate(precoder(link.x, estimate, link.no, variance)))
    # RZF may stay below its budget, since more power also means more interference.
    return {"Sionna's RZF at its best power": [*accumulate(theirs, min)], "torchia": ours}


def plot(budgets_dbm: Sequence[float], errors: dict[str, list[float]], path: str) -> None:
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for (name, rates), marker in zip(errors.items(), "so", strict=True):
        axes.plot(budgets_dbm, rates, marker=marker, label=name)
    axes.set(xlabel="A station's budget for a subcarrier (dBm)", ylabel="Block error rate")
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=150)


if __name__ == "__main__":
    errors = compare(drops=48, budgets_dbm=BUDGETS_DBM)
    for name, rates in errors.items():
        print(f"{name}: {', '.join(f'{rate:.3f}' for rate in rates)}")
    if len(sys.argv) > 1:
        plot(BUDGETS_DBM, errors, sys.argv[1])
