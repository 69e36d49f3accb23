"""A distributed design: each station runs the stages alone, and the cells exchange only prices.

A station knows its own links to all users. Its own users also report the interference that they
get from other cells. The other cells' prices arrive late, and rounded to a few bits.
"""

import argparse

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchia
from torchia import CSI, links, metrics

CELLS, USERS, BUDGET, RANGE_DB = 7, 3, 10.0, 40.0
NETWORK = torchia.channels.Hexagonal(cells=CELLS, users=USERS, receive_antennas=1, error=0.0)
IS_OWN = torch.eye(CELLS).repeat_interleave(USERS, 1)[:, None]  # [station, 1, user]
STATION = torchia.Pipeline(
    inner=torchia.SLNRBeamformer("priced"),
    power=torchia.EEPowerAllocator("rate"),
    receiver=torchia.MMSEReceiver(),
    rounds=1,
    max_power=BUDGET,
)


def local_view(h: Tensor, precoder: Tensor) -> CSI:
    """A batch of one-cell networks, one for each station. Other cells' beams count as noise."""
    by_cell = links.arrivals(h, precoder).abs().square().unflatten(-1, (CELLS, -1)).sum((-3, -1))
    outside = (by_cell * (1 - torch.eye(CELLS)[:, None])).sum(-1).flatten(1)
    outgoing = h.flatten(1, 2).movedim(2, 1)[:, :, None, :, None]
    return CSI(outgoing, noise_power=1 + outside[:, None, None] * IS_OWN)


def rounded(price: Tensor, bits: int | None) -> Tensor:
    """One level says zero. The others are equal steps in decibels below 1, the highest price."""
    if bits is None:
        return price
    if bits == 0:
        return 0 * price
    step = RANGE_DB / (2**bits - 1)
    level = (-10 * price.log10() / step).floor()
    return torch.where(level < 2**bits - 1, 10 ** (-(level + 0.5) * step / 10), 0.0)


def distributed(h: Tensor, bits: int | None, delay: int, slots: int) -> list[Tensor]:
    """The network's precoder in each slot."""
    precoder, design = torchia.baselines.MRT(BUDGET)(CSI(h)).precoder, None
    sent, precoders = [torch.zeros(len(h), 1, 1, CELLS * USERS, 1)] * (delay + 1), []
    own = IS_OWN[..., None]
    for _ in range(slots):
        csi = local_view(h, precoder)
        design = STATION.start(csi, design, weights=IS_OWN)  # It serves only its own users.
        assert design.state is not None
        price, _ = torchia.prices_of(csi, design)
        # Prices are in units of a user's noise, which only its own station has raised.
        announced = (price * own / csi.noise_power[..., None]).sum(1, keepdim=True)
        sent.append(rounded(announced, bits))
        price = price * own + sent[-1 - delay] * (1 - own)
        design = design.replace(state=design.state.replace(price=price))
        design = STATION(csi, design, weights=IS_OWN)
        precoder = (design.precoder * own[..., None]).sum(1).view_as(precoder)
        precoders.append(precoder)
    return precoders


@torch.no_grad()
def main(drops: int, slots: int) -> None:
    h = NETWORK.draw(drops, seed=0).csi.whitened().h
    central = torchia.Pipeline.priced(BUDGET, rounds=slots, objective="rate")(CSI(h)).precoder
    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    axes = figure.subplots()
    exchanges = {
        "exact prices at once": (None, 0),
        "3 bits, two slots late": (3, 2),
        "1 bit, two slots late": (1, 2),
        "no exchange": (0, 0),
    }
    for (name, exchange), marker in zip(exchanges.items(), "os^v", strict=True):
        rates = [metrics.rate(h, w).mean() for w in distributed(h, *exchange, slots)]
        shares = torch.stack(rates) / metrics.rate(h, central).mean()
        print(f"{name}: {shares[-1]:.3f} of the central design's rate")
        axes.plot(range(1, slots + 1), shares, marker=marker, markersize=4, label=name)
    axes.set(xlabel="Slot", ylabel="Sum rate over that of the central design")
    axes.set_xticks(range(0, slots + 1, 5))
    axes.legend(frameon=False, loc=(0.55, 0.5))
    figure.savefig("distributed.png", dpi=150)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=128)
    parser.add_argument("--slots", type=int, default=20)
    main(**vars(parser.parse_args()))
