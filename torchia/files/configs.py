"""YAML configs, in whatever encoding an editor saved them, and those that ship with torchia."""

import codecs
import re
import warnings
from pathlib import Path
from typing import Any

import yaml

from torchia import checks
from torchia.files.reader import FileOptions

FORMAT_VERSION = 2
MAX_BYTES = MAX_VALUES = 1_000_000
MAX_DEPTH = 16


def shipped(name: str | Path) -> Path:
    """A wheel holds the configs inside the package, and a checkout beside it."""
    package = Path(__file__).parents[1]
    return (package if (package / "configs").is_dir() else package.parent) / "configs" / name


def locate(name: str | Path) -> Path:
    """``name``, or if that does not exist and starts with configs/, the shipped one."""
    path = Path(name)
    if path.exists() or path.parts[:1] != ("configs",):
        return path
    inside = shipped(path.relative_to("configs"))
    return inside if inside.exists() else path


def read_config(path: str | Path, depth: int = 0) -> list[dict[str, Any]]:
    """The settings of each file that this one ``extends``, and then its own."""
    path = checks.existing_file(path)
    if path.stat().st_size > MAX_BYTES:
        raise checks.TooLarge(f"{path} is no config: the limit is {MAX_BYTES:,} bytes")
    if depth > MAX_DEPTH:
        raise ValueError(f"{path} extends itself")
    try:
        # Text from a web page has no-break spaces, and may still have its fence.
        text = re.sub(r"(?m)^```.*", "", _decode(path).replace("\xa0", " "))
        _inspect(yaml.compose(text, yaml.SafeLoader), path)
        settings = yaml.safe_load(text) or {}
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        fix = ". Indent with spaces, not tabs" if "'\\t'" in str(error.problem) else ""
        raise ValueError(
            f"{path} is not valid YAML on line {line}: {error.problem}{fix}"
        ) from error
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"{path} is not valid YAML: {error}") from error
    if not isinstance(settings, dict):
        raise ValueError(f"{path} must hold keys with values, not a {type(settings).__name__}")
    version = settings.pop("format_version", FORMAT_VERSION)
    checks.require_version(version, FORMAT_VERSION, path)
    if version == 1:
        _upgrade_training(settings)
    base = settings.pop("extends", None)
    if not settings and base is None:
        raise ValueError(f"{path} holds no settings: write some as key: value, or leave it out")
    return [*([] if base is None else read_config(path.parent / str(base), depth + 1)), settings]


def versioned(text: str, version: int = 1) -> str:
    """A resolved config as it is stored. Only a training's needs more than version 1."""
    return f"format_version: {version}\n{text}"


def upgraded_model(model: dict[str, Any], from_weights: bool = False) -> dict[str, Any]:
    """Version 1 spelt out defaults that counted as not given, but for changing stored weights."""
    unset: dict[str, Any] = {}
    has_method = model.get("method") is not None
    changed_weights = from_weights and not has_method and not model.get("scheduler_window")
    if model.get("objective") == "ee" and not changed_weights:
        unset["objective"] = None
    if model.get("rounds") == 7 and has_method:
        unset["rounds"] = None
    return model | unset


def _upgrade_training(config: dict[str, Any]) -> None:
    """Unset what did not act in version 1, and spell out what was implied."""
    model, data = config.get("model"), config.get("data")
    if not isinstance(model, dict) or not isinstance(data, dict):
        return
    config["model"] = upgraded_model(model, config.get("weights") is not None)
    if config.pop("seed_everything", False) is not False:
        warnings.warn(
            "seed_everything had no effect in format version 1: it is unset", stacklevel=1
        )
    data["seed"] = data.get("seed") or None
    tasks = data.get("tasks")
    for task in tasks if isinstance(tasks, list) else ():
        if not isinstance(task, dict):
            continue
        if task.get("streams") == 1:
            del task["streams"]
        if task.get("scheduler_window") and not model.get("scheduler_window"):
            task["objective"] = task.get("objective") or "rate"
        if task.get("file") is None:
            for name in vars(FileOptions()):
                task.pop(name, None)


def _decode(path: Path) -> str:
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    if 0 in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        warnings.warn(f"{path} is not UTF-8, so it is read as Windows-1252", stacklevel=3)
        return data.decode("cp1252", errors="replace")


def _inspect(root: yaml.Node | None, path: Path) -> None:
    """Refuse a key given twice, and aliases that unfold beyond any real config."""
    pending = [root]
    for _ in range(MAX_VALUES):
        if not pending:
            return
        node = pending.pop()
        if isinstance(node, yaml.SequenceNode):
            pending += node.value
        elif isinstance(node, yaml.MappingNode):
            seen = set()
            for key, value in node.value:
                if isinstance(key, yaml.ScalarNode):
                    if key.value in seen:
                        line = key.start_mark.line + 1
                        raise ValueError(f"{path} gives {key.value} twice, again on line {line}")
                    seen.add(key.value)
                pending += (key, value)
        if len(pending) > MAX_VALUES:
            break
    raise checks.TooLarge(f"{path} unfolds to more than the limit of {MAX_VALUES:,} values")
