"""Design transceivers for the channel estimates in a file."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch

from torchia.cli.parsing import new_parser, parse, values_of
from torchia.cli.summary import summarize
from torchia.estimation import FrontEnd
from torchia.experiments import knowledge, methods
from torchia.experiments.chunks import design_in_chunks
from torchia.experiments.devices import choose_device
from torchia.experiments.figures_of_merit import models_of
from torchia.experiments.options import MethodOptions, arguments_for, warn_if_over_budget
from torchia.files import designs
from torchia.files.arrays import existing_files
from torchia.files.reader import FileOptions, read_with_account
from torchia.methods.calls import takes
from torchia.metrics import dbm_to_watts

OF_THE_HARDWARE = ("analog", "group_size")
"""A design that lacks one of these could not be sent, so a warning would not do."""


@dataclass(kw_only=True)
class Job(FileOptions, MethodOptions):
    """Options.

    Args:
        output: Where to write the design, as .npz or .mat. Without it, figures are only printed.
        method: paper, priced, learned, wmmse, hybrid_wmmse, chen_lau, trace_quotient, min_leakage,
            max_sinr, min_mse, mmse, rzf, zf, mrt, or an import path. By default priced, or learned
            with weights.
        start: For wmmse, the beams to start from: singular (the default), or the faster mmse.
        weights: A checkpoint or an exported file, for learned or for a method of your own.
        front_end: Take the file as pilots, with noise of its error_variance, and design on what
            this makes of them, such as LinearPredictor. By default the one stored with the weights.
    """

    output: str | None = None
    method: str | None = None
    start: str | None = None
    weights: str | None = None
    front_end: FrontEnd | None = None


def run(arguments: Sequence[str]) -> None:
    parser = new_parser("design", __doc__)
    parser.add_argument(
        "file",
        type=str,
        help=".npy, .npz, .pt, .safetensors, .pkl, HDF5, NetCDF, .mat, Octave or CSV. Several "
        "files, or a pattern such as 'user*.npy', are stacked as the first axis.",
    )
    parser.add_class_arguments(Job, as_group=False)
    more: list[str] = []
    settings = values_of(parser, parse(parser, arguments, more))
    files, job = [settings.pop("file"), *more], Job(**settings)

    name, device = _method_name(job), choose_device(job.device)
    method = _build(name, job, device)
    front_end = knowledge.chosen(job.front_end, None, job.weights)
    knowledge.warn_if_untrained(front_end, job.weights)
    if job.output is not None:
        designs.check_destination(job.output)
        for file in existing_files(files) if Path(job.output).exists() else ():
            if file.samefile(job.output):
                raise ValueError(f"the output would overwrite the channels in {file}")
    channels, account = read_with_account(files, job)
    print(f"Read {account}", flush=True)
    if (job.group_size or 1) > 1 and not channels.csi.band:
        raise ValueError("group_size needs a band: name the axis of the subbands freq in --axes")
    if job.scheduler_window is not None and channels.time_axis is None:
        raise ValueError("scheduler_window needs slots: name the axis of the slots time in --axes")
    if front_end is not None:
        channels = knowledge.seen_through(front_end, channels, device)
        print(f"Designing on what {type(front_end).__name__} makes of these pilots", flush=True)
    design, figures = design_in_chunks(method, channels, job, device)
    warn_if_over_budget(name, figures.antenna_power, dbm_to_watts(job.max_power_dbm))
    if job.output is not None:
        designs.write_design(design, job.output, user_index=channels.user_index)
    print(summarize(name, channels, design, figures, job, models_of(method, arguments_for(job))))
    print("Nothing was written: name an --output." if job.output is None else f"Wrote {job.output}")


def _method_name(job: Job) -> str:
    name = methods.plain_name(job.method or ("priced" if job.weights is None else "learned"))
    return methods.with_outer_stage(name, arguments_for(job))


def _build(name: str, job: Job, device: torch.device) -> methods.Designer:
    shared, options = arguments_for(job), {} if job.weights is None else {"weights": job.weights}
    shared |= {} if job.start is None else {"start": job.start.lower()}
    method = methods.build_method(name, shared, options, device, job.fuse)
    lacking = methods.unsupported(name, shared, options)
    if job.user_weights is not None and not takes(method, "weights"):
        job.user_weights, lacking = None, [*lacking, "user_weights"]
    for key in lacking:
        if key in OF_THE_HARDWARE:
            raise ValueError(f"method {name} has no {key}: leave it out, or use priced or wmmse")
        warnings.warn(f"method {name} has no {key}, so that flag is ignored", stacklevel=1)
    return method
