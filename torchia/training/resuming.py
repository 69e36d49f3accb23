"""What a checkpoint needs before Lightning goes on from it."""

from collections.abc import Mapping
from typing import Any

import lightning
from torch import nn

from torchia import checks
from torchia.estimation import MixtureEstimator
from torchia.files import configs, descriptions, pipelines
from torchia.training.variants import share_parameters

HPARAMS, ARGUMENTS_VERSION = "hyper_parameters", "torchia_config_version"
OTHER = "the checkpoint is of another pipeline ({}): resume with its own config"


def stored_arguments(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `PipelineModule`, as this release means them."""
    stored = checkpoint.get(HPARAMS, {})
    version = checkpoint.get(ARGUMENTS_VERSION, 1)
    checks.require_version(version, configs.FORMAT_VERSION, "the checkpoint")
    return configs.upgraded_model(stored) if version == 1 else stored


def adopt_stored_preset(
    checkpoint: dict[str, Any],
    hparams: Mapping[str, Any],
    preset: nn.Module,
    problem: dict[str, Any],
) -> bool:
    """Set a preset up as its checkpoint describes it, since another release may do so otherwise.

    It stays the same object with the same parameters, which an optimiser may hold or a user may
    have frozen. The result says whether anything changed.
    """
    stored, then = pipelines.from_checkpoint(checkpoint, "the checkpoint"), checkpoint[HPARAMS]
    if hparams["method"] is not None or hparams["options"] or then.get("method") is not None:
        return False
    for name in ("preset", "tied", "hidden", *([] if hparams["tied"] else ["rounds"])):
        if then[name] != hparams[name]:
            raise ValueError(OTHER.format(f"its {name} is {then[name]}"))
    described = descriptions.describe(preset)
    if stored.description == described:
        return False
    rebuilt = pipelines.rebuild(stored, problem, [type(problem["objective"])], "the checkpoint")
    if descriptions.describe(rebuilt) == described:
        return False
    share_parameters(preset, rebuilt.to(next(preset.parameters())))
    vars(preset).update(vars(rebuilt))
    return True


def require_same_method(
    checkpoint: dict[str, Any], method: nn.Module, front_end: nn.Module | None
) -> None:
    stored = pipelines.from_checkpoint(checkpoint, "the checkpoint")
    _require_same(stored, method)
    if stored.front_end is not None and front_end is not None:
        _require_same(stored.front_end, front_end)
    elif stored.front_end is not None or front_end is not None:
        raise ValueError(OTHER.format(f"it has {'a' if front_end is None else 'no'} front end"))


def _require_same(stored: pipelines.Stored, module: nn.Module) -> None:
    changes = descriptions.differences(stored.description, descriptions.describe(module))
    other_class = next((path for path in changes if path.endswith("class")), None)
    if reason := pipelines.misfit(module, stored.tensors) or other_class:
        raise ValueError(OTHER.format(reason))
    if changes and isinstance(module, MixtureEstimator):  # It would be fitted anew.
        raise ValueError(OTHER.format(f"its front end has other {', '.join(changes)}"))


def reopen_epoch(checkpoint: dict[str, Any]) -> None:
    """Place a run that had closed an epoch just before its next step, so that none is skipped.

    Lightning counts an epoch that ``max_steps`` cut short as whole. And with ``max_steps`` set, it
    counts a whole epoch's batches for the next epoch too.
    """
    if "loops" not in checkpoint:
        return
    try:
        loop = checkpoint["loops"]["fit_loop"]
        _reopen(loop["epoch_loop.batch_progress"], loop["epoch_progress"])
    except KeyError as error:  # These counters are no public interface.
        raise ValueError(
            f"the checkpoint's counters lack {error}, so Lightning {lightning.__version__} could "
            "skip steps: resume with Lightning 2.6, or start from the checkpoint as --weights"
        ) from None


def _reopen(batches: dict[str, Any], epochs: dict[str, Any]) -> None:
    started = epochs["current"]["started"]
    if not started or epochs["current"]["processed"] < started:
        return
    closed = started if batches["is_last_batch"] else started - 1
    for counts in epochs.values():
        counts.update(ready=closed + 1, started=started, processed=closed, completed=closed)
    if batches["is_last_batch"]:
        batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)
