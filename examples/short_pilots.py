"""Short pilots and reports with a learned prior, against a published network or 5G's codebooks."""

import argparse
import math
import time
from dataclasses import replace

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchia
from torchia import estimation

# Sohrabi, Attiah and Yu, IEEE Trans. Wireless Commun. 20(7), 2021: their data for Figure 4.
PUBLISHED = {3: 8.47, 6: 12.14, 10: 12.57, 15: 13.35, 20: 13.83, 30: 14.19, 40: 14.38, 60: 14.60}


def two_paths(count: int, seed: int) -> Tensor:
    """Their rows ``[count, 64]``: two Gaussian paths within ±30°, at half a wavelength."""
    generator = torch.Generator().manual_seed(seed)
    angle = math.radians(30) * (2 * torch.rand(count, 2, 1, generator=generator) - 1)
    amplitude = torch.randn(count, 2, 1, dtype=torch.complex64, generator=generator) / math.sqrt(2)
    return (amplitude * torch.exp(1j * math.pi * angle.sin() * torch.arange(64))).sum(1)


@torch.no_grad()
def score(name: str, front_end: nn.Module, truth: torchia.CSI, watts: float) -> float:
    """The sum rate on the true channels. A pilot has the power of the data."""
    pipeline, rates = torchia.Pipeline.priced(watts, objective="rate"), []
    for start in range(0, len(truth.h), 250):
        part = [truth[start : start + 250]]
        [(channel, csi)] = estimation.observe(front_end, part, pilot_power=watts, seed=start)
        rate = torchia.metrics.rate(channel, pipeline(csi).precoder, csi.noise_power, band=csi.band)
        rates.append(rate.sum((-2, -1)))
    rate = torch.cat(rates)
    print(f"{name}: {rate.mean():.2f} ± {1.96 * rate.std() / len(rate) ** 0.5:.2f}", flush=True)
    return float(rate.mean())


def against_the_network(components: int, steps: int, drops: int, bits: list[int]) -> None:
    rows, start = two_paths(64 * components, seed=0), time.process_time()
    front = estimation.MixtureEstimator(8, components, feedback_bits=bits[-1], pilot_steps=steps)
    front.fit(rows, observation_noise=0.1)
    print(f"Fitting took {time.process_time() - start:.0f} s.")
    truth = torchia.CSI(two_paths(2 * drops, seed=1).view(drops, 1, 2, 1, 1, 64), noise_power=0.1)

    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axes = figure.subplots()
    rates = [score(f"{x} bits", front.with_settings(feedback_bits=x), truth, 1.0) for x in bits]
    axes.plot(bits, rates, marker="o", label="mixture, then priced")
    axes.plot([*PUBLISHED], [*PUBLISHED.values()], "s", label="Sohrabi, Attiah and Yu")
    for name, other, style in [
        ("true channel", estimation.Perfect(), "-"),
        ("mixture, unquantised", front.with_settings(feedback_bits=None), "--"),
        ("linear, unquantised", front.with_settings(components=1, feedback_bits=None), ":"),
    ]:
        axes.axhline(score(name, other, truth, 1.0), color="grey", linestyle=style, label=name)
    axes.set(xlabel="Feedback bits of a user", ylabel="Sum rate (bit/s/Hz)")
    axes.legend(frameon=False, loc="center right", bbox_to_anchor=(1, 0.53))
    figure.savefig("short_pilots.png", dpi=150)


def against_the_codebooks(components: int, steps: int, drops: int) -> None:
    """One cell of 3GPP's urban macro model. The mixture shares the bits among its rows."""
    subbands, watts, ports = 13, torchia.metrics.dbm_to_watts(42), (8, 2)
    cell = torchia.channels.TR38901(cells=1, receive_antennas=1, subbands=subbands)
    cell = replace(cell, transmit_antennas=32, array_rows=2, dual_polarised=True)
    rows = replace(cell, users=64).draw(components // 4, seed=0).channel[:, ::4].flatten(0, -2)
    channel, known = replace(cell, covariance=True).draw(drops, seed=1)
    truth, noise = known.exact().replace(h=channel), subbands * known.noise_power.mean() / watts

    score("true channel", estimation.Perfect(), truth, watts)
    mixture = estimation.MixtureEstimator(8, components, pilot_steps=steps).fit(rows, noise)
    score("mixture, unquantised", mixture, truth, watts)
    score("linear, unquantised", mixture.with_settings(components=1), truth, watts)
    for codebook in (estimation.ETypeII(ports, x) for x in (1, 6)):
        bits = codebook.most_bits(subbands)
        for knows in (True, False):
            front = estimation.LimitedFeedback(codebook, uses_covariance=knows)
            score(f"{bits} bits, codebook {'with' if knows else 'without'} R", front, truth, watts)
        reporting = mixture.with_settings(feedback_bits=bits // subbands)
        score(f"{bits} bits, mixture", reporting, truth, watts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--components", type=int, default=1024)
    parser.add_argument("--steps", type=int, default=400, help="Steps that learn the pilots.")
    parser.add_argument("--drops", type=int, default=4000, help="Unseen drops to score on.")
    parser.add_argument("--bits", type=int, nargs="+", default=[*PUBLISHED])
    parser.add_argument("--uma", action="store_true", help="Needs the sionna extra.")
    given = parser.parse_args()
    if given.uma:
        against_the_codebooks(given.components, given.steps, given.drops)
    else:
        against_the_network(given.components, given.steps, given.drops, given.bits)
