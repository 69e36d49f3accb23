"""The ``torchia`` command. Each subcommand is imported only when it runs."""

import argparse
import contextlib
import functools
import importlib
import io
import logging
import os
import sys
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from torchia import __version__

COMMANDS = {
    "design": "design precoders and combiners for the channels in a file",
    "sweep": "compare methods while one setting varies, with tables and plots",
    "train": "train a method or a front end with Lightning",
    "demo": "train briefly, then compare the methods in a table and a plot",
}
USER_ERRORS = (
    ValueError,
    TypeError,
    OSError,
    ArithmeticError,
    MemoryError,
    ImportError,
    argparse.ArgumentError,
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its status. Set TORCHIA_DEBUG=1 to see tracebacks."""
    if arguments is None and sys.getfilesystemencoding() == "ascii":  # It cannot spell all paths.
        os.execv(sys.executable, [sys.executable, "-X", "utf8", "-m", "torchia", *sys.argv[1:]])
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # Help and labels are not all ASCII.
        sys.stdout.reconfigure(errors="backslashreplace")
    command = _parser().parse_args([word.lower() for word in arguments[:1]]).command
    if os.getcwd() not in sys.path:  # Configs name the user's own classes by import path.
        sys.path.append(os.getcwd())
    try:
        with warnings.catch_warnings(), _showing_notes():
            warnings.showwarning = functools.partial(_show_warning, set())
            importlib.import_module(f"torchia.cli.{command}").run(arguments[1:])
    except KeyboardInterrupt:
        print("torchia: interrupted; earlier output is whole", file=sys.stderr)
        return 130
    except Exception as error:
        if os.environ.get("TORCHIA_DEBUG"):
            raise
        message = " ".join(line.strip() for line in str(error).splitlines())
        if not isinstance(error, USER_ERRORS):
            message = f"{type(error).__name__}: {message} (TORCHIA_DEBUG=1 shows where)"
        print(f"torchia: error: {message}", file=sys.stderr)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchia",
        allow_abbrev=False,
        description="Multi-cell MIMO transceiver design under imperfect channel knowledge.",
        epilog="torchia COMMAND --help lists a command's flags. Every flag is also a YAML key.",
    )
    parser.add_argument("--version", action="version", version=f"torchia {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


@contextlib.contextmanager
def _showing_notes() -> Iterator[None]:
    """Print what the library logs, such as where `fuse` runs, once each."""
    log, handler, counts = logging.getLogger("torchia"), logging.StreamHandler(), Counter[str]()

    def is_new(record: logging.LogRecord) -> bool:
        counts[record.getMessage()] += 1
        return counts[record.getMessage()] == 1

    handler.addFilter(is_new)
    with contextlib.ExitStack() as undo:
        undo.callback(log.setLevel, log.level)
        undo.callback(log.removeHandler, handler)
        log.setLevel(logging.INFO)
        log.addHandler(handler)
        yield


def _show_warning(shown: set[str], message: Warning | str, *_: Any, **__: Any) -> None:
    """Once each. Python forgets what it has shown whenever a library changes the filters."""
    if str(message) not in shown:
        shown.add(str(message))
        print(f"torchia: warning: {message}", file=sys.stderr)
