"""Design transceivers for the channel estimates in a file."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch

from torchia import checks
from torchia.cli.parsing import new_parser, parse, values_of
from torchia.experiments import methods
from torchia.experiments.chunks import design_in_chunks
from torchia.experiments.devices import choose_device
from torchia.files import designs
from torchia.files.reader import FileOptions
from torchia.methods.method import Objective
from torchia.metrics import dbm_to_watts


@dataclass(kw_only=True)
class Job(FileOptions):
    """Options.

    Args:
        output: Where to write the design, as .npz or .mat. Without it, figures are only printed.
        method: paper, priced, learned, wmmse, chen_lau, trace_quotient, min_leakage, max_sinr, rzf,
            zf, mrt, or an import path. By default priced, or learned if there are weights.
        weights: A checkpoint or an exported file, in place of the shipped weights.
        objective: What to maximise; by default ee, or what the weights were trained for.
        max_power_dbm: Each station's budget.
        streams: Streams for each user.
        outer_dim: The outer beamformer's dimension. By default none for priced and learned, and
            min(Kd, M) for paper and its two rivals.
        rounds: Rounds or iterations; by default 7, and enough to converge for a comparison scheme.
        device: auto, cpu, cuda or cuda:N.
        fuse: Compile the method for the CPU. It pays from some ten thousand networks on.
    """

    output: str | None = None
    method: str | None = None
    weights: str | None = None
    objective: Objective | None = None
    max_power_dbm: float = 42.0
    streams: int = 1
    outer_dim: int | None = None
    rounds: int | None = None
    device: str = "auto"
    fuse: bool = False


def run(arguments: Sequence[str]) -> None:
    parser = new_parser("design", __doc__)
    parser.add_argument("file", type=str, help=".npy, .npz, .pt, .safetensors, .h5 or .mat.")
    parser.add_class_arguments(Job, as_group=False)
    settings = values_of(parser, parse(parser, arguments))
    file, job = settings.pop("file"), Job(**settings)

    name = methods.plain_name(job.method or ("priced" if job.weights is None else "learned"))
    device = choose_device(job.device.lower())
    method = _build(name, job, device)
    if job.output is not None:
        designs.check_destination(job.output)
        if Path(job.output).exists() and checks.existing_file(file).samefile(job.output):
            raise ValueError(f"the output would overwrite the channels in {file}")
    channels = job.read(file)
    design, figures = design_in_chunks(method, channels, device)
    if job.output is not None:
        designs.write_design(design, job.output, user_index=channels.user_index)

    cells, users, _, receive, transmit = channels.csi.h.shape[-5:]
    sizes = f"B={cells}, K={users}, N={receive}, M={transmit}, d={design.power.shape[-1]}"
    print(
        f"{name} on {channels.csi.batch_shape.numel():,} networks ({sizes}); means on the estimate:"
    )
    print(f"  rate               {figures['rate']:.4f} bit/s/Hz per cell")
    print(f"  energy efficiency  {figures['ee']:.4f} bit/J/Hz")
    print(f"  radiated power     {figures['power']:.4g} W per cell")
    if design.feasible is not None:
        seated = design.feasible[channels.user_index >= 0]
        print(f"  SLNR target met    {seated.double().mean():.1%} of users")
    print("Nothing was written: name an --output." if job.output is None else f"Wrote {job.output}")


def _build(name: str, job: Job, device: torch.device) -> methods.Designer:
    checks.require_dbm(job.max_power_dbm, "max_power_dbm")
    taken = methods.arguments_of(name)
    if job.weights is not None and name != "learned":
        raise ValueError(f"--weights belongs to --method learned, not {name}")
    shared = {key: getattr(job, key) for key in ("streams", "rounds", "outer_dim", "objective")}
    for key in ("rounds", "outer_dim", "objective"):
        if shared[key] is not None and key not in taken:
            warnings.warn(f"method {name} has no {key}, so that flag is ignored", stacklevel=1)
    shared["max_power"] = dbm_to_watts(job.max_power_dbm)
    options = {} if job.weights is None else {"weights": job.weights}
    return methods.build_method(name, shared, options, device, job.fuse)
