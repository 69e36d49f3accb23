"""The public surface is a promise. Add to public_names.txt, but never take from it."""

import ast
import importlib
import inspect
import re

import pytest
from helpers import ROOT

MODULES = [
    "",
    ".adapters",
    ".baselines",
    ".channels",
    ".estimation",
    ".experiments",
    ".functional",
    ".metrics",
    ".network.links",
    ".problem",
    ".training",
]


def public():
    for suffix in MODULES:
        module = importlib.import_module(f"torchia{suffix}")
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                yield f"{module.__name__}.{name}", value


def signature(function):
    found = inspect.signature(function)
    offered = [p for p in found.parameters.values() if p.name != "self" and p.name[0] != "_"]
    bare = [p.replace(annotation=p.empty) for p in offered]
    return str(inspect.Signature(bare))


def members(cls):
    """Those that torchia defines, less the hooks that Lightning calls."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("torchia")]
    theirs = [base for base in cls.__mro__ if base not in ours]
    for name in sorted({name for base in ours for name in vars(base) if name[0] != "_"}):
        if name == "forward" or not any(hasattr(base, name) for base in theirs):
            value = inspect.getattr_static(cls, name)
            if isinstance(value, property):
                yield name
            elif inspect.isroutine(getattr(cls, name)):
                yield name + signature(getattr(cls, name))


def listing():
    for name, value in public():
        yield name + signature(value)
        if inspect.isclass(value):
            yield from (f"{name}.{member}" for member in members(value))


def parts(line):
    """A listed name, its positional parameters in order, and its keyword-only ones."""
    name, _, parameters = line.removesuffix(")").partition("(")
    positional, _, keywords = (f", {parameters}").partition(", *, ")
    return name, *(re.findall(r"[*\w]+(?:=(?:\(.*?\)|[^,]+))?", x) for x in (positional, keywords))


NOW_NONE = {
    ("torchia.training.ChannelData", "seed=0", "seed=None"),
    ("torchia.training.PipelineModule", "rounds=7", "rounds=None"),
    ("torchia.training.PipelineModule", "objective='ee'", "objective=None"),
    ("torchia.training.Task", "streams=1", "streams=None"),
}
"""None means what the old default did, so that the same value can count as given."""


@pytest.mark.parametrize(
    "promise", [*(f"stored/v{n}/public_names.txt" for n in (1, 2, 3)), "public_names.txt"]
)
def test_every_promised_call_still_binds(promise):
    current = {name: rest for name, *rest in map(parts, listing())}
    for name, positional, keywords in map(
        parts, (ROOT / "tests" / promise).read_text().splitlines()
    ):
        first, second = current[name]
        # A parameter may gain a default, and nobody can name a ** parameter in a call.
        positional = [x for x in positional if not x.startswith("**")]
        assert len(first) >= len(positional), name
        for old, new in zip(positional, first, strict=False):
            assert old in (new, new.partition("=")[0]) or (name, old, new) in NOW_NONE, name
        assert set(keywords) <= {*first, *second}, name
        assert all("=" in x or "*" in x for x in {*first, *second} - {*positional, *keywords}), name


def test_each_has_a_docstring_with_an_example():
    assert not [name for name, value in public() if ">>>" not in (value.__doc__ or "")]


LAYERS = [
    "checks algebra seeding capabilities",
    "network metrics functional channels runtime",
    "problem settings estimation",
    "steps records",
    "stages",
    "methods weights",
    "pipeline baselines fusion sample_average scheduler",
    "files adapters experiments training",
    "cli __main__",
]


def imported(path):
    """The parts of torchia that a file imports, at any depth of indentation."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                words = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                yield from words[1:2] if words[0] == "torchia" else ()


def test_imports_run_one_way():
    rank = {name: index for index, layer in enumerate(LAYERS) for name in layer.split()}
    for path in set(ROOT.glob("torchia/**/*.py")) - {ROOT / "torchia/__init__.py"}:
        part = path.relative_to(ROOT / "torchia").parts[0].removesuffix(".py")
        for name in imported(path):
            assert rank.get(name, len(LAYERS) - 2) <= rank[part], f"{path} imports {name}"
