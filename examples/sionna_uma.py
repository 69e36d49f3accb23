"""Design for moving users of 3GPP UMa, with what real stations know. Needs the sionna extra."""

import argparse
import math
import time
from collections import defaultdict
from collections.abc import Callable

import scipy.stats
import torch

import torchia
from torchia.baselines import WMMSE, MultiCellMMSE
from torchia.estimation import LinearPredictor, Perfect, PilotEstimator, Statistical, observe

SLOTS = 17
SCENARIO = torchia.channels.TR38901(
    model="uma",
    transmit_antennas=32,
    array_rows=2,
    dual_polarised=True,
    subbands=6,
    speed_kmh=30,
    slot_seconds=2e-3,
)
KNOWLEDGE = {
    "perfect knowledge": Perfect(),
    "pilots reused in every cell": PilotEstimator(reuse=1),
    "other cells by covariance": Statistical(own=Perfect()),
    "predicted from pilots": LinearPredictor(),
    "covariances alone": Statistical(),
}

priced, mmse = torchia.Pipeline.priced(objective="rate"), MultiCellMMSE()
power_control = torchia.Pipeline(power=torchia.EEPowerAllocator("rate"))


def with_white_error(csi: torchia.CSI) -> torchia.CSI:
    """Each link's mean error variance, in place of its covariance."""
    if csi.error_covariance is None:
        return csi
    variance = csi.error_covariance.diagonal(dim1=-2, dim2=-1).real.mean(-1)
    return csi.exact().replace(error_variance=csi.error_variance + variance[:, None])


METHODS: dict[str, Callable[[torchia.CSI], torchia.Design]] = {
    "priced": priced,
    "pretrained": torchia.Pipeline.pretrained(objective="rate"),
    "priced, white error": lambda csi: priced(with_white_error(csi)),
    "MMSE": mmse,
    "MMSE, power control": lambda csi: power_control(csi, mmse(csi)),
    "WMMSE": WMMSE(rounds=100, objective="rate", start="mmse"),
}


@torch.no_grad()
def compare(drops: int) -> tuple[dict[tuple[str, str], torch.Tensor], dict[str, float]]:
    """Each drop's sum rate of a cell on the truth, and each method's seconds for one design."""
    rates, seconds = defaultdict(list), dict.fromkeys(METHODS, 0.0)
    for seed, few in enumerate(torch.arange(drops).split(4)):
        slots = list(SCENARIO.trajectory(len(few), SLOTS, seed))
        for known, front_end in KNOWLEDGE.items():
            [(channel, csi)] = observe(front_end, slots, start=SLOTS - 1)
            for name, method in METHODS.items():
                start = time.process_time()
                precoder = method(csi).precoder
                seconds[name] += (time.process_time() - start) / drops / len(KNOWLEDGE)
                rate = torchia.metrics.rate(channel, precoder, csi.noise_power, band=True)
                rates[known, name].append(rate.sum(-1).mean(-1))
    return {key: torch.cat(parts) for key, parts in rates.items()}, seconds


def against(rate: torch.Tensor, base: torch.Tensor) -> str:
    """The gain of the mean, with its paired 95% interval by the delta method."""
    ratio, count = rate.mean() / base.mean(), len(rate)
    error = (rate - ratio * base).std() / base.mean() / math.sqrt(count)
    return f"{100 * (ratio - 1):+.1f} ± {100 * scipy.stats.t.ppf(0.975, count - 1) * error:.1f}%"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=24, help="At least 2.")
    rates, seconds = compare(parser.parse_args().drops)
    print("| method |", " | ".join(KNOWLEDGE), "| ms |\n|" + " --- |" * (len(KNOWLEDGE) + 2))
    for name in METHODS:
        cells = [against(rates[known, name], rates[known, "priced"]) for known in KNOWLEDGE]
        if name == "priced":
            cells = [f"{rates[known, name].mean():.1f} bit/s/Hz" for known in KNOWLEDGE]
        print(f"| {name} |", " | ".join(cells), f"| {1000 * seconds[name]:.0f} |")
