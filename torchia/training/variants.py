"""One method with the settings of several problems, with one set of parameters."""

import copy
from typing import Any

from torch import nn

from torchia import settings as table
from torchia.files import descriptions
from torchia.pipeline import Pipeline


def with_settings(method: nn.Module, settings: dict[str, Any], strict: bool = True) -> nn.Module:
    """A twin of ``method`` that shares its parameters, with other settings in it and its parts."""
    if not settings:
        return method
    taken = set(table.names("goal"))
    if settings.get("outer_dim") == 0:
        settings = {name: x for name, x in settings.items() if name != "outer_dim"}
        settings |= {"outer": None} if getattr(method, "outer", None) is not None else {}
    outer = {name: settings[name] for name in table.names("outer") if settings.get(name)}
    if outer and isinstance(method, Pipeline) and method.outer is None:
        settings = settings | {"outer": Pipeline.priced(**outer).outer}
        taken |= outer.keys()
    twin = _twin(method, settings, taken)
    if strict:
        descriptions.require_taken(settings, taken, type(method).__name__)
    return twin


def share_parameters(source: nn.Module, twin: nn.Module) -> None:
    """Put the parameters of ``source`` in the places of those that ``twin`` names alike."""
    theirs = dict(source.named_parameters())
    for path, _ in list(twin.named_parameters()):
        if path in theirs:
            owner, _, name = path.rpartition(".")
            setattr(twin.get_submodule(owner), name, theirs[path])


def _twin(part: nn.Module, settings: dict[str, Any], taken: set[str]) -> nn.Module:
    cls = type(part)
    built_in = descriptions.is_built_in(cls)
    names = descriptions.parameters_of(cls) if built_in else [*vars(part), *part._modules]
    asked = {name: settings[name] for name in names if name in settings}
    taken.update(asked)
    changes = {name: x for name, x in asked.items() if x is not getattr(part, name)}
    for name, child in part.named_children():
        if name in names and name not in asked and _takes_settings(child):
            twin = _twin(child, descriptions.for_part(name, settings), taken)
            changes |= {} if twin is child else {name: twin}
    if not changes:
        return part
    if not built_in:  # Its constructor may be slow, or draw random numbers.
        twin = copy.copy(part)
        twin._modules = dict(part._modules)
        given = getattr(part, descriptions.GIVEN, {})
        vars(twin)[descriptions.GIVEN] = {k: x for k, x in given.items() if k not in changes}
        for name, value in changes.items():
            (twin._modules if name in twin._modules else vars(twin))[name] = value
        return twin
    arguments = {name: descriptions.argument_of(part, name) for name in names}
    twin = descriptions.constructed(cls, arguments | changes)
    share_parameters(part, twin)
    if hasattr(part, "checkpointing"):
        twin.checkpointing = part.checkpointing
    return twin.train(part.training)


def _takes_settings(module: nn.Module) -> bool:
    """PyTorch's own layers have attributes such as ``dim``, which mean something else."""
    return not type(module).__module__.startswith("torch.")
