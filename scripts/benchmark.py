#!/usr/bin/env python3
"""Times torchia beside its peers in one run, and prints a Markdown table."""

import argparse
import platform
import sys
from pathlib import Path

import torch
from benchmarks import jobs, pairs, peers, pipelines, rivals, scale, slots
from benchmarks.timing import HEADING, Bench

from torchia.experiments.devices import choose_device

TABLE = {
    "slot": slots.plain,
    "groups": slots.groups,
    "outer": slots.outer,
    "warm": slots.warm,
    "rate_model": slots.rate_model,
    "covariance": slots.covariance,
    "single": pipelines.one_realisation,
    "sizes": pipelines.sizes_against_rivals,
    "learned": pipelines.learned_against_rivals,
    "band": scale.growing_band,
    "cell_free": scale.cell_free,
    "draws": scale.drawn_errors,
    "parts": slots.whole_slot,
    "process": scale.new_process,
    "eager": pipelines.against_eager,
    "training": pipelines.training_step,
    "backward": jobs.backward_passes,
    "loss": jobs.losses,
    "sweep": jobs.sweep_chunk,
    "routes": jobs.routes,
    "sionna": peers.sionna_rzf,
    "eigh": peers.warm_tracker,
    "pymanopt": peers.cold_tracker,
    "pyphysim": peers.alignment,
}
ROWS = TABLE | {"batch": scale.growing_batch, "pairs": pairs.pairs_of_options}
ROWS["mixture"] = jobs.mixture_estimate
PARTS = dict.fromkeys(("fuse", "paper"), "eager") | dict.fromkeys(
    ("wmmse", "matmul", "large"), "sizes"
)
"""Further names for --rows, each of which runs the rows that hold it."""
HEADINGS = {rivals.Race: rivals.HEADING, jobs.Routes: jobs.ROUTE_HEADING}


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return (
        f"{names[0] if names else platform.processor()} ({torch.backends.cpu.get_cpu_capability()})"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=[*ROWS, *PARTS])
    parser.add_argument("--device", default="cpu", help="On cuda, the default row is routes.")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--networks", type=int, default=2048)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--channels", help="A file for the learned row; else a hexagonal layout.")
    settings = parser.parse_args()
    try:
        device = choose_device(settings.device)
    except ValueError as error:
        parser.error(str(error))
    torch.set_num_threads(settings.threads)
    bench = Bench(device, settings.networks, settings.repeats, settings.channels)

    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else processor()
    print(f"{hardware}, {settings.threads} threads, PyTorch {torch.__version__}")
    print(f"float32 matmul: {bench.matmul_rate() / 1e9:.0f} Gflop/s")
    heading, rows = None, settings.rows or (["routes"] if device.type == "cuda" else TABLE)
    for name in dict.fromkeys(PARTS.get(name, name) for name in rows):
        try:
            with torch.no_grad():
                for row in ROWS[name](bench):
                    needed = HEADINGS.get(type(row), HEADING)
                    print(row if needed is heading else f"\n{needed}\n{row}", flush=True)
                    heading = needed
        except ModuleNotFoundError as error:
            print(f"{name} is skipped: {error.name} is not installed", file=sys.stderr)


if __name__ == "__main__":
    main()
