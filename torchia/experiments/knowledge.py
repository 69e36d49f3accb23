"""Front ends in commands: which one a method gets, and a file's pilots seen through it."""

import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from torchia import checks
from torchia.estimation import ChannelTracker, front_ends
from torchia.estimation.observing import Listener, warn_if_unaligned
from torchia.estimation.pilots import sharing
from torchia.experiments.chunks import networks_at_once
from torchia.files import descriptions, pipelines
from torchia.files.layout import Channels
from torchia.network import error
from torchia.network.csi import CSI
from torchia.network.tree import rebatch


def chosen(own: nn.Module | None, shared: nn.Module | None, weights: Any) -> nn.Module | None:
    """A method's own front end, or else the one stored with its weights, or else the shared one."""
    if not isinstance(weights, str) or (stored := pipelines.read(weights).front_end) is None:
        return shared if own is None else own
    if own is None and type(shared).__name__ in descriptions.class_names(stored.description):
        own = shared
    return pipelines.load_front_end(own, weights)


def settings_of(front_end: nn.Module | None) -> set[str]:
    """The arguments of a front end and of its parts, which a sweep can vary."""
    if front_end is None:
        return set()
    return descriptions.argument_names(descriptions.describe(front_end)) - {"class"}


def varied(front_end: nn.Module, point: dict[str, Any]) -> nn.Module:
    """The front end with those of a point's values that it takes, and the same weights."""
    changes = {name: point[name] for name in point.keys() & settings_of(front_end)}
    if not changes:
        return front_end
    present = pipelines.Stored(descriptions.describe(front_end), front_end.state_dict())
    classes = [type(part) for part in front_end.modules()]
    return pipelines.rebuild(present, changes, classes, type(front_end).__name__)


def warn_if_untrained(front_end: nn.Module | None, weights: Any) -> None:
    """A config holds a front end's arguments, and none of what it has learned."""
    parts = [] if front_end is None else front_end.modules()
    if not any([*x.parameters(recurse=False)] for x in parts if type(x) is not ChannelTracker):
        return
    if not isinstance(weights, str) or pipelines.read(weights).front_end is None:
        name = type(front_end).__name__
        warnings.warn(f"{name} runs untrained, since no weights file holds it", stacklevel=1)


@torch.no_grad()
def seen_through(front_end: nn.Module, pilots: Channels, device: torch.device) -> Channels:
    """What a front end makes of recorded pilots, whose error variance is their noise.

    The time axis has an entry for each slot from ``past_slots`` on, or one for a shorter file.
    """
    csi, user_index, time_axis = pilots
    if not error.is_white(csi):
        raise ValueError("a front end takes pilots with white noise, not with an error_covariance")
    series = csi[None] if time_axis is None else _moved(csi, time_axis, 0)
    times, *batch = series.batch_shape
    series = rebatch(series, series.batch_shape, (times, csi.batch_shape.numel() // times))
    if csi.covariance is None and front_ends.takes_covariance(front_end):
        series = series.replace(covariance=_measured_covariance(series, front_end))
    length = min(times, front_ends.sounding_of(front_end).past_slots)
    shape, windows = csi.h.shape[-5:], times - length + 1
    covariances = series.batch_shape[1] * windows * shape[:3].numel() * shape[-1] ** 2
    checks.require_memory(2 * covariances * csi.h.itemsize, "the front end's error covariances")
    size = networks_at_once(shape, csi.subbands * length, device)
    front_end = front_ends.for_evaluation(front_end, device, csi.h.dtype)
    warn_if_unaligned(front_end, series)
    chunks = [
        [*_known(front_end, series[:, start : start + size], length, device)]
        for start in range(0, series.batch_shape[1], size)
    ]
    parts = [part for window in zip(*chunks, strict=True) for part in window]
    known = pytree.tree_map(lambda *leaves: torch.cat(leaves), *parts)
    known = rebatch(known, known.batch_shape, (windows, *batch))
    if time_axis is None:
        return Channels(known[0], user_index, None)
    user_index = user_index.narrow(time_axis, length - 1, windows)
    return Channels(_moved(known, 0, time_axis), user_index, time_axis)


def _measured_covariance(series: CSI, front_end: nn.Module) -> Tensor:
    """Each link's E[HᴴH], from the noisy pilots of all the slots in ``[time, network]``."""
    h, noise = (x if series.band else x.unsqueeze(2) for x in (series.h, series.error_variance))
    reuse = front_ends.sounding_of(front_end).reuse
    if reuse is not None and (sharing(reuse, h).real.sum(-1) > 1).any():
        raise ValueError(
            f"{type(front_end).__name__} tells users who share a pilot apart by their covariances: "
            "store them as an array covariance beside the channel, or set its reuse to null"
        )
    receive, transmit = h.shape[-2:]
    heard = h.any(-1).sum((0, 2, -1))[..., None]  # A lost pilot is no sample.
    values, vectors = torch.linalg.eigh(torch.einsum("tif...nm,tif...nk->i...mk", h.conj(), h))
    values, noise = values / heard.clamp(min=1), noise.mean((0, 2))[..., None]
    # Sampling spreads the noise's eigenvalues this far, so a weaker signal could hide among them.
    hidden = noise * (transmit / heard.clamp(min=1)).sqrt()
    values = receive * (values - noise).maximum(hidden) * (heard > 0)
    return (vectors * values[..., None, :]) @ vectors.mH


def _known(front_end: nn.Module, series: CSI, length: int, device: torch.device) -> Iterator[CSI]:
    """What is known of ``[time, network]`` after each slot, once ``length`` of them are heard."""
    listener = Listener(front_end)
    for slot in range(len(series.h)):
        last = series[slot].to(device)
        noise = last.error_variance.mean(1) if last.band else last.error_variance
        listener.hear(last.h, noise, last.band)
        if slot + 1 >= length:
            yield listener.known(last, last.covariance).to("cpu")


def _moved(csi: CSI, source: int, destination: int) -> CSI:
    return pytree.tree_map(lambda tensor: tensor.movedim(source, destination), csi)
