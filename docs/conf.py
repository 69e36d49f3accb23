"""The manual's site. The README is its first page, and the README's tables its navigation."""

import dataclasses
import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import torchia

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
LINK = re.compile(r"(!?)\[([^\]]*)\]\((?!\w+:|#)([^)#]+)(#[^)]*)?\)")

project, release = "torchia", torchia.__version__
html_title = f"{project} {release}"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.mermaid"]
html_theme = "furo"
html_show_copyright = html_copy_source = False
myst_heading_anchors = 4
myst_fence_as_directive = ["mermaid"]
smartquotes_action = "D"
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}  # For lines of 100.
default_role = "py:obj"
napoleon_use_ivar = True
autodoc_default_options = {"members": True, "member-order": "bysource", "show-inheritance": True}
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_inherit_docstrings = False
add_module_names = False
python_maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"


def setup(app: Sphinx) -> None:
    app.connect("source-read", complete_page)
    app.connect("autodoc-skip-member", skip_field)
    app.connect("autodoc-process-bases", public_bases)
    app.connect("autodoc-process-docstring", complete_docstring, priority=400)  # Before Napoleon.


def public_bases(app: Sphinx, name: str, obj: type, _: Any, bases: list[Any]) -> None:
    bases[:] = [base.__base__ if base.__name__.startswith("_") else base for base in bases]


def skip_field(app: Sphinx, what: str, name: str, obj: Any, *_: Any) -> bool | None:
    """A named tuple's docstring has already listed its fields."""
    return True if str(obj.__doc__).startswith("Alias for field") else None


def complete_page(app: Sphinx, name: str, source: list[str]) -> None:
    if name == "index":
        text = relinked((ROOT / "README.md").read_text(encoding="utf-8"), ROOT)
        source[0] = text
        for group, rows in re.findall(r"^\| ([\w ]+) \| \|\n((?:\|.*\n)+)", text, re.M):
            source[0] += toctree(re.findall(r"^\| \[.*?\]\(([\w-]+)\.md\)", rows, re.M), group)
    elif name == "examples":
        source[0] = relinked(source[0], DOCS)
        for path in sorted(ROOT.glob("examples/*.py")):
            source[0] += f"\n## {path.stem}\n\n```{{literalinclude}} ../examples/{path.name}\n```\n"
    elif (DOCS / f"{name}.md").exists():
        source[0] = relinked(source[0], DOCS)
        if name == "api":
            source[0] += toctree(re.findall(r"\]\((api/\w+)\.rst\)", source[0]))


def toctree(pages: list[str], caption: str = "") -> str:
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    return "\n".join(["", "```{toctree}", *options, *pages, "```", ""])


def relinked(text: str, folder: Path) -> str:
    """Links that work in the repository, made to work on the site."""

    def replace(link: re.Match[str]) -> str:
        image, label, target, anchor = link.groups("")
        path = (folder / target).resolve()
        if path == ROOT / "README.md":
            target = "index.md"
        elif ROOT / "examples" in (path, path.parent) and path.exists():
            target, anchor = "examples.md", f"#{path.stem}" * path.is_file()
        elif path.is_dir():
            return label
        elif path.is_relative_to(DOCS):
            target = path.relative_to(DOCS).as_posix()
        else:
            target = f"../{path.relative_to(ROOT).as_posix()}"
        return f"{image}[{label}]({target}{anchor})"

    return LINK.sub(replace, text)


def complete_docstring(
    app: Sphinx, what: str, name: str, obj: Any, _: Any, lines: list[str]
) -> None:
    if what == "class" and dataclasses.is_dataclass(obj) and "Args:" in lines:
        end = lines.index("", lines.index("Args:"))
        for base in filter(dataclasses.is_dataclass, obj.__mro__[1:]):
            text = textwrap.dedent("    " + (base.__doc__ or "")).partition("Args:\n")[2]
            for entry in re.findall(r"^    \w+:.*(?:\n     .*)*", text.partition("\n\n")[0], re.M):
                argument = entry.partition(":")[0]
                missing = not any(line.startswith(f"{argument}:") for line in lines)
                if missing and argument.strip() in inspect.signature(obj).parameters:
                    lines[end:end] = entry.splitlines()
                    end += len(entry.splitlines())
    # Equations are plain text, in which these signs are no markup.
    for index, line in enumerate(lines):
        if line.startswith("Example"):
            break
        parts = re.split(r"(`+[^`]*`+)", line)
        parts[::2] = [re.sub(r"[|*]|_(?!\w)", r"\\\g<0>", part) for part in parts[::2]]
        lines[index] = re.sub(r"^( +\w+: [A-Za-z])\.", r"\1\\.", "".join(parts))  # "B." is no list.
