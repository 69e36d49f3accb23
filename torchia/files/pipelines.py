"""The stored form of a method: a JSON description and tensors, exported or in a checkpoint.

No reader here unpickles or imports, so opening a file cannot run anything that it names.
"""

import inspect
import json
import warnings
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch import Tensor, nn

from torchia import checks
from torchia import settings as table
from torchia.checks import TensorLike
from torchia.estimation import EndToEnd
from torchia.files import descriptions
from torchia.files.atomic import replacing
from torchia.files.descriptions import Description
from torchia.files.formats.pickles import read_tensors
from torchia.metrics import PowerModel
from torchia.problem.limits import Limits
from torchia.problem.objectives import ObjectiveLike

FORMAT_VERSION = 3
KEY = "torchia"
CHECKPOINT_PREFIX, FRONT_END_PREFIX = "pipeline.", "front_end."


class Stored(NamedTuple):
    description: Description
    tensors: dict[str, Tensor]
    front_end: "Stored | None" = None


def save(pipeline: nn.Module, path: str | Path) -> None:
    """Store a method with its settings and learned values, so that `load` can build it again.

    The file is in the safetensors format. To store a front end with the method, pass the two as
    an `estimation.EndToEnd`.

    Example:
        >>> import tempfile, torchia
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(torchia.Pipeline.priced(rounds=3, learn=True), f"{folder}/mine.safetensors")
        ...     load(f"{folder}/mine.safetensors").rounds
        3
    """
    if not isinstance(pipeline, nn.Module):
        raise TypeError(f"save takes a Pipeline or another module, not {type(pipeline).__name__}")
    tensors, complex_names = {}, []
    for name, tensor in pipeline.state_dict().items():
        if not isinstance(tensor, Tensor):
            raise TypeError(f"cannot store {name}: it is a {type(tensor).__name__}, not a tensor")
        if tensor.is_complex():  # The container has no complex type of double precision.
            complex_names.append(name)
            tensor = torch.view_as_real(tensor.resolve_conj())
        tensors[name] = tensor.cpu().clone(memory_format=torch.contiguous_format)
    text = header(pipeline, complex=complex_names)
    with replacing(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, {KEY: text}))


def load(
    path: str | Path,
    *,
    max_power: TensorLike | None = None,
    streams: TensorLike | None = None,
    outer_dim: int | Sequence[int] | None = None,
    weights: TensorLike | None = None,
    power_model: PowerModel | None = None,
    rounds: int | None = None,
    objective: ObjectiveLike | None = None,
    limits: Limits | None = None,
    min_rate: TensorLike | None = None,
    starts: int | None = None,
    group_size: int | None = None,
    analog: bool | None = None,
    statistical: bool | None = None,
    classes: Sequence[type] = (),
    into: nn.Module | None = None,
    **more: Any,
) -> Any:
    """Build the method that `save` or a training checkpoint stored. No code from the file runs.

    Learned values do not depend on the number of cells, users or antennas. So you can pass any
    setting of `Pipeline.priced`, such as ``max_power``, to replace the stored one. A file that also
    holds a front end gives an `estimation.EndToEnd`.

    If the file holds a stage, method or objective of your own, pass ``classes`` or ``into``.

    Args:
        classes: Your classes. They are built with their stored arguments.
        into: A module that you have built. It takes the stored tensors, and is returned.

    Example:
        >>> import tempfile, torchia
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(torchia.Pipeline.priced(max_power=10.0), f"{folder}/mine.safetensors")
        ...     load(f"{folder}/mine.safetensors", max_power=1.0).max_power
        1.0
    """
    given = table.among(locals()) | table.by_keyword(more, "load")
    settings = {name: value for name, value in given.items() if value is not None}
    stored = read(path)
    if into is None:
        method = rebuild(stored, settings, classes, path)
        if stored.front_end is None:
            return method
        return EndToEnd(rebuild(stored.front_end, {}, classes, path), method)
    if settings:
        raise ValueError(f"set {', '.join(settings)} on the module that you pass as into")
    return fill(into, stored, path)


def load_named(
    factory: Callable[..., Any] | None, path: str | Path, settings: dict[str, Any]
) -> Any:
    """A stored method, given the class or function that the user has named for it.

    A class that the file holds is built with its stored arguments, as are the other classes of its
    module. Anything else is called to make a module, which then takes the stored tensors. An
    objective or a limit among the settings names its class too.
    """
    stored = read(path)
    settings = {name: value for name, value in settings.items() if value is not None}
    names = descriptions.class_names(stored.description)
    if factory is not None and not (inspect.isclass(factory) and factory.__name__ in names):
        taken = inspect.signature(factory).parameters
        return fill(factory(**{k: v for k, v in settings.items() if k in taken}), stored, path)
    given = [type(x) for x in (settings.get("objective"), *settings.get("limits", ()))]
    own = [
        kind for kind in given if kind.__module__.partition(".")[0] not in ("builtins", "torchia")
    ]
    classes = [kind for named in (factory, *own) for kind in descriptions.classes_beside(named)]
    # Commands always give these two, which a user's module may take in its call or not at all.
    unused = {"max_power", "streams"} - descriptions.argument_names(stored.description)
    problem = {name: x for name, x in table.among(settings).items() if name not in unused}
    options = {name: settings[name] for name in settings.keys() - table.names()}
    described = descriptions.with_settings(stored.description, options)
    return rebuild(stored._replace(description=described), problem, classes, path)


def load_front_end(named: nn.Module | None, path: str | Path) -> nn.Module | None:
    """The front end that is stored with a method, unless the user has ``named`` another kind.

    One of the stored kind supplies the class. Its arguments count where they are no defaults.
    """
    stored = read(path).front_end
    if stored is None or named is None:
        return stored and rebuild(stored, {}, (), path)
    if not stored.tensors or type(named).__name__ not in descriptions.class_names(stored[0]):
        return named
    parameters = inspect.signature(type(named)).parameters
    given = {
        name: value
        for name, value in descriptions.kept_arguments(named).items()
        if isinstance(value, int | float | str) and value != parameters[name].default
    }
    kinds = {type(part) for part in named.modules()}
    return rebuild(stored, given, [*descriptions.classes_beside(type(named)), *kinds], path)


def header(method: nn.Module, **more: Any) -> str:
    """Everything but the tensors, as versioned JSON."""
    if isinstance(method, EndToEnd):
        return header(method.pipeline, front_end=descriptions.describe(method.front_end), **more)
    described = descriptions.describe(method)
    return json.dumps({"format_version": FORMAT_VERSION, "method": described, **more})


def read(path: str | Path) -> Stored:
    """What an exported file or a Lightning checkpoint holds, in the newest version."""
    path = checks.existing_file(path)
    try:
        if zipfile.is_zipfile(path):
            return from_checkpoint(read_tensors(path), path)
        with safetensors.safe_open(path, "pt") as file:
            # Copies, since the mapped file aligns to 8 bytes and a complex double needs 16.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
            return _parse((file.metadata() or {}).get(KEY), tensors, path)
    except (safetensors.SafetensorError, AttributeError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is cut off, or no weights file or checkpoint: {error}") from error


def from_checkpoint(checkpoint: dict[str, Any], source: object) -> Stored:
    state = dict(checkpoint.get("state_dict", {}))
    return _parse(checkpoint.get(KEY), state, source, CHECKPOINT_PREFIX)


def rebuild(
    stored: Stored, settings: dict[str, Any], classes: Sequence[type], source: object
) -> nn.Module:
    """The stored method, with some settings replaced."""
    try:
        changed = descriptions.with_settings(stored.description, settings)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from error
    try:
        _require_sizes(stored, classes)
    except descriptions.NeedsClass as error:
        raise ValueError(f"{source}: {error}") from None
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise ValueError(f"{source} does not describe a valid pipeline: {error}") from error
    method = descriptions.build(changed, classes)
    # Another objective may add or drop a learned value. One that is added starts as analytic.
    present = method.state_dict(keep_vars=True)
    fitting = {name: stored.tensors.get(name, tensor) for name, tensor in present.items()}
    if reason := misfit(method, fitting):
        raise ValueError(f"{source} does not fit the given {', '.join(settings)}: {reason}")
    for name, tensor in present.items():
        if not nn.parameter.is_lazy(tensor):  # It takes the stored precision, and keeps its ties.
            tensor.data = tensor.data.to(fitting[name].dtype)
    method.load_state_dict(fitting)
    _require_finite(method, fitting, source)
    return method


def fill(method: nn.Module, stored: Stored, source: object) -> nn.Module:
    """Copy the stored tensors into ``method``, which is left as it was if they do not fit."""
    if not isinstance(method, nn.Module):
        raise TypeError(f"into takes a module that you have built, not {method!r}")
    if isinstance(method, EndToEnd):
        stored = _as_one(stored, source)
    if reason := misfit(method, stored.tensors):
        raise ValueError(f"{source} does not fit this {type(method).__name__}: {reason}")
    _require_finite(method, stored.tensors, source)
    changes = descriptions.differences(stored.description, descriptions.describe(method))
    for name, (old, new) in changes.items():
        if {*table.names(), "dim"}.isdisjoint(name.split(".")):
            warnings.warn(f"{source} was stored with {name} {old}, not {new}", stacklevel=3)
    method.load_state_dict(stored.tensors)
    return method


def _as_one(stored: Stored, source: object) -> Stored:
    """A method and its front end as the `EndToEnd` that holds them."""
    if stored.front_end is None:
        raise ValueError(f"{source} holds no front end: load it into the pipeline alone")
    parts = {"pipeline": stored, "front_end": stored.front_end}
    return Stored(
        {"class": "EndToEnd", "arguments": {name: x.description for name, x in parts.items()}},
        {f"{name}.{key}": x for name, part in parts.items() for key, x in part.tensors.items()},
    )


def _parse(
    text: str | None, tensors: dict[str, Tensor], source: object, prefix: str = ""
) -> Stored:
    found = json.loads(text or "{}")
    if found.get("format_version") is None:
        raise ValueError(f"{source} holds no torchia pipeline")
    checks.require_version(found["format_version"], FORMAT_VERSION, source)
    try:
        description = _upgrade(found) if found["format_version"] == 1 else found["method"]
        for part in (description, found.get("front_end", description)):
            descriptions.class_names(part)[0]
        for name in found.get("complex", ()):
            tensors[name] = torch.view_as_complex(tensors[name])
    except (LookupError, RuntimeError) as error:
        raise ValueError(f"{source} does not describe a valid pipeline: {error!r}") from error
    front_end = None
    if "front_end" in found:
        prefix, names = CHECKPOINT_PREFIX, [x for x in tensors if x.startswith(FRONT_END_PREFIX)]
        own = {name.removeprefix(FRONT_END_PREFIX): tensors.pop(name) for name in names}
        front_end = Stored(found["front_end"], own)
    return Stored(description, {x.removeprefix(prefix): tensors[x] for x in tensors}, front_end)


def _upgrade(first: dict[str, Any]) -> Description:
    """Version 1 held a `Pipeline` alone, and its power model as bare numbers."""
    for stage in filter(None, first["stages"].values()):
        if model := stage["arguments"].get("power_model"):
            stage["arguments"]["power_model"] = {"class": "PowerModel", "arguments": model}
    return {"class": "Pipeline", "arguments": first["stages"] | first["settings"]}


def _require_sizes(stored: Stored, classes: Sequence[type]) -> None:
    """Nothing is allocated until the declared sizes prove to be those of the stored tensors."""
    # A user's constructor may read values, which the meta device does not have.
    with torch.device("cpu" if classes else "meta"), warnings.catch_warnings(action="ignore"):
        skeleton = descriptions.build(stored.description, classes)
    if reason := misfit(skeleton, stored.tensors):
        raise ValueError(reason)


def misfit(method: nn.Module, tensors: dict[str, Tensor]) -> str | None:
    """The first difference in names or shapes, in words."""
    present = method.state_dict()
    for name in sorted({*present, *tensors}):
        if name not in tensors:
            return f"{name} is not stored"
        if name not in present:
            return f"the stored {name} has no place"
        wanted, found = present[name], tensors[name]
        sized = isinstance(wanted, Tensor) and not nn.parameter.is_lazy(wanted)
        # An empty tensor is a mixture's, which takes its sizes from the stored ones.
        if sized and wanted.shape not in (found.shape, (0,)):
            return f"{name} is stored with shape {list(found.shape)}, not {list(wanted.shape)}"
    return None


def _require_finite(method: nn.Module, tensors: dict[str, Tensor], source: object) -> None:
    if not all(tensors[name].isfinite().all() for name, _ in method.named_parameters()):
        raise ValueError(f"{source} holds weights that are not finite")
