"""What ``design`` prints: the figures of a design, and whom it leaves out."""

import numpy as np
from torch import Tensor

from torchia.experiments.chunks import Figures, is_scored_on_draws
from torchia.experiments.figures_of_merit import SOME_RATE, Models, Users
from torchia.experiments.options import MethodOptions, arguments_for
from torchia.files.layout import Channels
from torchia.network.records import Design
from torchia.problem import RateModel

MOST_NAMED = 5


def summarize(
    name: str,
    channels: Channels,
    design: Design,
    figures: Figures,
    options: MethodOptions,
    models: Models,
) -> str:
    csi, model = channels.csi, models.rate
    cells, each, _, receive, transmit = csi.h.shape[-5:]
    sizes = f"B={cells}, K={each}, N={receive}, M={transmit}, d={design.power.shape[-1]}"
    sizes += f", F={csi.subbands}" * csi.band
    sizes += "" if design.outer is None else f", m={design.outer.shape[-1]}"
    lines = {
        "rate": f"{figures.users.rates.double().sum(-1).mean():.4f} bit/s/Hz per cell",
        "energy efficiency": f"{figures.efficiency.double().mean():.4f} bit/J/Hz",
        "radiated power": f"{figures.antenna_power.double().sum(-1).mean():.4g} W per cell",
    }
    if options.outage is not None:
        kept = figures.outage_rates.double().sum(-1).mean()
        lines["outage rate"] = f"{kept:.4f} bit/s/Hz per cell, at an outage of {options.outage:g}"
    if "limits" in arguments_for(options):
        lines["loudest antenna"] = f"{figures.antenna_power.max():.4g} W"
    if figures.users.present.any():
        users = figures.users
        if options.scheduler_window is not None and channels.time_axis is not None:
            users, slots = users.over_time(channels.time_axis), csi.h.shape[channels.time_axis]
            mean = users.rates[users.present].double().mean()
            lines["mean throughput"] = f"{mean:.4f} bit/s/Hz per user over {slots} slots, as below"
        lines |= _of_users(users)
        lines |= _of_targets(name, channels, design, figures, options.min_rate, model)
    if model is not None:
        cap = (
            "no cap"
            if model.max_stream_rate is None
            else f"at most {model.max_stream_rate:g} bit/s/Hz for a stream"
        )
        lines["all rates are with"] = f"a gap of {model.gap_db:g} dB, and {cap}"
    if models.hardening:
        lines["hardening bound"] = f"over {csi.subbands} realisations of the fading, at mean powers"
    basis = (
        "over draws of the estimate's error"
        if is_scored_on_draws(csi, options)
        else "on the estimate"
    )
    count = csi.batch_shape.numel()
    title = f"{name} on {count:,} realisation{'s' * (count > 1)} ({sizes}); means {basis}:"
    return "\n".join([title, *(f"  {label:18} {text}" for label, text in lines.items())])


def _of_users(users: Users) -> dict[str, str]:
    rates = users.rates[users.present].double()
    return {
        "users with a rate": f"{(rates >= SOME_RATE).double().mean():.1%}",
        "5th percentile": f"{np.percentile(rates.numpy(), 5):.4f} bit/s/Hz",
        "geometric mean": f"{users.geometric_mean().mean():.4f} bit/s/Hz",
        "minimum rate": f"{users.least_rate().double().mean():.4f} bit/s/Hz",
    }


def _of_targets(
    name: str,
    channels: Channels,
    design: Design,
    figures: Figures,
    min_rate: float | None,
    model: RateModel | None,
) -> dict[str, str]:
    if not min_rate and design.feasible is None:
        return {}
    # A user without any channel misses it too, though padding does not.
    seated = channels.user_index >= 0
    missed = ~figures.feasible & seated
    # Without the flag, the target is the method's own: the paper's SLNR, or a stored minimum rate.
    label = "min_rate met" if min_rate else "SLNR target met" if name == "paper" else "target met"
    lines = {label: f"{1 - missed[seated].double().mean():.1%} of users"}
    cap = None if model is None else model.max_stream_rate
    if cap is not None and (min_rate or 0.0) > (most := cap * design.power.shape[-1]):
        lines["infeasible"] = f"min_rate is above the {most:g} bit/s/Hz that the cap allows a user"
    elif missed.any():
        lines["missed by"] = _named(missed, channels.user_index)
    return lines


def _named(missed: Tensor, user_index: Tensor) -> str:
    """The first few users, by their number in the file, counted from 0."""
    places = missed.nonzero()
    names = [
        f"user {int(user_index[tuple(place)])}"
        + f" of realisation {','.join(map(str, place[:-2]))}" * (len(place) > 2)
        for place in places[:MOST_NAMED].tolist()
    ]
    more = len(places) - len(names)
    return "; ".join(names) + f"; and {more:,} more" * (more > 0)
