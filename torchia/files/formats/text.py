"""A table of real or complex numbers as text: CSV, or columns between spaces."""

import codecs
import collections
import csv
import io
import itertools
import math
import operator
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchia.files.formats.tree import Explained, Node, in_memory

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
SPELLINGS = str.maketrans({"−": "-", "–": "-", "\x1a": None, "\u200b": None, "\ufeff": None})
REAL = r"(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf"
NUMBER = re.compile(rf"[+-]?(?:{REAL})(?:[+-](?:{REAL})?j)?|[+-]?(?:{REAL})?j")
MISSING = r"#?n/?a\b|#\w+[/!?]|#+\s*(?:[,;\t]|$)|null|none"
"""What spreadsheets and programs write for a number that they lack."""
NO_ROW = re.compile(rf'^[ \t]*"?(?!{MISSING})([#%]|sep=|```).*$', re.M | re.I)
WORD = re.compile(rf"(?!{MISSING}).*[^\W\deij]", re.I)
LABEL = re.compile(
    r".*(?:(?<![a-z])(?i:id|no|nr)|I[dD]|(?i:idx|index|number))|(?i:user|ue|time)(?:id)?"
)
WHOLE = re.compile(r"[+-]?\d+(?:[.,]0*)?|\d\.\d{0,3}0{8,}e\+\d+")
PART = re.compile(r"(?:.*[\W_])?(?:re|im|real|imag[a-z]*|[iq])(?:[\W_].*)?", re.I)
IMAGINARY = re.compile(r"im(ag(inary)?)?(?![a-z])")
MOST_GAPS = 10**6

Row = tuple[int, list[str]]
"""A line's number and its cells."""


def decode(data: bytes) -> str:
    """Text in any encoding that Windows or a spreadsheet saves, with plain ends of lines."""
    marked = next((name for mark, name in MARKS.items() if data.startswith(mark)), None)
    if marked is None and data[:64].count(0) >= len(data[:64]) // 3 > 0:
        marked = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(marked or "utf-8")
    except UnicodeDecodeError:  # Only labels differ between the old code pages.
        text = data.decode(marked or "cp1252", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").translate(SPELLINGS)


def table(path: Path) -> Node:
    """The numbers, without any title, header, column of labels, comment or empty row."""
    rows = _rows(decode(path.read_bytes()))
    width = max((len(cells) for _, cells in rows), default=0)
    if width * len(rows) > 2 * sum(len(cells) for _, cells in rows) + MOST_GAPS:
        raise Explained(f"{path} is no table: one row has {width:,} cells, and most have far fewer")
    rows = [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    start = next((index for index, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise Explained(f"{path} is cut off, or holds no row of numbers")
    start += _numbers_the_columns(rows[start][1], rows[start + 1 :])
    header, rows = rows[start - 1][1] if start else None, rows[start:]

    indices, order = _long_form(header, [cells for _, cells in rows], path)
    rows = [rows[index] for index in order]
    columns = _columns_of_numbers(header, [cells for _, cells in rows], indices, path)
    values = np.empty((len(rows), len(columns)), complex)
    for row, (line, cells) in zip(values, rows, strict=True):
        for place, column in enumerate(columns):
            if (number := _number(cells[column])) is None:
                found = repr(cells[column][:40]) if cells[column] else "nothing"
                raise Explained(
                    f"{path} has {found} in line {line}, column {column + 1}, where a number such "
                    "as 1.5-2i belongs"
                )
            row[place] = number
    # Like a MATLAB array, a table has two axes even if it is one row or one column.
    return in_memory(values if values.imag.any() else values.real.copy(), matlab=True)


def _rows(text: str) -> list[Row]:
    text = NO_ROW.sub("", text)
    last = text.rstrip().rpartition("\n")[2].strip()
    delimiter = next((mark for mark in ";\t|" if mark in last), None)
    has_decimal_commas = " " in last and all(re.search(r"\d,\d", word) for word in last.split())
    if delimiter is None and "," in last and not has_decimal_commas:
        delimiter = ","
    if delimiter is None:
        # Spaces may stand around the sign between the parts too, as in "1 - 2i".
        lines = [re.sub(r"(?<! ) +([+-]) +", r"\1", line).split() for line in text.split("\n")]
    else:
        lines = list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))
    rows = [(line, [cell.strip() for cell in cells]) for line, cells in enumerate(lines, 1)]
    return [(line, cells) for line, cells in rows if any(cells)]


def _number(cell: str) -> complex | None:
    cell = cell.lower().strip("=\"' \u00a0")
    # Python brackets a complex number. Around a real one, brackets may stand for a minus.
    cell = cell[1:-1] if cell.startswith("(") and cell.endswith(("i)", "j)")) else cell
    cell = f"{cell[:-1]}j" if cell.endswith("i") else cell
    if not NUMBER.fullmatch(cell):
        # A comma that is still inside a cell is a decimal comma.
        cell = re.sub(r" ?([+-]) ?", r"\1", " ".join(cell.split()))
        cell = cell.replace("+-", "-").replace(",", ".")
        cell = re.sub(r" ?\*?(j|im)$", "j", cell)
        if not NUMBER.fullmatch(cell):
            return None
    return complex(cell)


def _is_data(cells: list[str]) -> bool:
    """Whether a row has a number. In a header, i, j and Im are names."""
    return any(_number(cell) is not None for cell in cells if cell.lower() not in ("i", "j", "im"))


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def _numbers_the_columns(cells: list[str], below: list[Row]) -> bool:
    """Whether a row is a header 0, 1, 2 as pandas writes it, above numbers that are not whole."""
    is_whole = all(cell.lstrip("-").isdecimal() for _, row in below for cell in row if cell)
    counted = cells if cells[0] == "0" else cells[1:]
    has_corner = _number(cells[0]) is None
    return not is_whole and bool(counted) and _counts(counted) and (has_corner or cells[0] == "0")


def _long_form(
    header: list[str] | None, rows: list[list[str]], path: Path
) -> tuple[list[int], Sequence[int]]:
    """Any columns of indices that give each entry a row, and the order to read the rows in."""
    cells, names = list(zip(*rows, strict=True)), header or [""] * len(rows[0])
    indices = [x for x, column in enumerate(cells) if all(map(WHOLE.fullmatch, column))]
    if len(indices) == len(cells):  # Captures hold whole numbers.
        indices = [x for x in indices if names[x] and not PART.fullmatch(names[x])]
    sizes = {x: size for x in indices if (size := len(set(cells[x]))) < len(rows)}
    # A constant column after the indices is a silent antenna, or an imaginary part of zero.
    last = max((x for x in sizes if sizes[x] > 1), default=-1)
    indices = [x for x in sizes if x <= last]
    places = {tuple(row[x] for x in indices) for row in rows}
    is_grid = len(places) == len(rows) == math.prod(sizes.values())
    if not (is_grid and 1 < len(indices) < len(cells)):
        return [], range(len(rows))
    changes = {x: sum(map(operator.ne, cells[x], cells[x][1:])) for x in indices}
    loops = sorted(indices, key=changes.__getitem__)
    order: Sequence[int] = range(len(rows))
    nested = itertools.product(*(dict.fromkeys(cells[x]) for x in loops))
    if list(nested) != list(zip(*(cells[x] for x in loops), strict=True)):
        loops, numbers = indices, [[(_number(row[x]) or 0j).real for x in indices] for row in rows]
        order = sorted(order, key=numbers.__getitem__)
    axes = ", ".join(f"{names[x][:40] or f'column {x + 1}'} ({sizes[x]})" for x in loops)
    message = f"{path} has a row for each entry. From the slowest, its rows are read by {axes}"
    warnings.warn(message, stacklevel=2)
    return indices, order


def _columns_of_numbers(
    header: list[str] | None, rows: list[list[str]], indices: list[int], path: Path
) -> list[int]:
    """All but the empty ones, those of words, and those that label the rows with numbers."""
    cells = [list(column) for column in zip(*rows, strict=True)]
    columns = [
        index
        for index, column in enumerate(cells)
        if index not in indices
        and not all(WORD.match(cell) and _number(cell) is None for cell in column if cell)
    ]
    if header is None:
        return _without_labels({index: ("", cells[index]) for index in columns}, path)
    series = {_stem(header[index]) for index in columns if _stem(header[index]) != header[index]}
    for index, column in enumerate(cells):
        if not any(column) and _stem(header[index]) in series - {""}:
            raise Explained(f"column {index + 1} ({header[index]:.40}) of {path} has no values")
    if len(columns) > 1 and _counts(cells[columns[0]]) and (len(rows) > 1 or not header[0]):
        columns.pop(0)
    columns = _without_labels({index: (header[index], cells[index]) for index in columns}, path)
    return _in_named_order(columns, header, path)


def _stem(name: str) -> str:
    return re.sub(r"\d+", "", name)


def _in_named_order(columns: list[int], header: list[str], path: Path) -> list[int]:
    """Columns a0, a1, a2 by their numbers, and each real part before its imaginary one."""
    series = collections.defaultdict(list)
    for index in columns:
        series[_stem(header[index])].append(index)
    in_turn: dict[int, int] = {}
    for members in series.values():
        numbers = [int("".join(re.findall(r"\d", header[x]))[:9] or 0) for x in members]
        # Names such as h12 and h21 hold two numbers, of which either may run faster.
        if sorted(numbers) == [*range(min(numbers), min(numbers) + len(numbers))]:
            ranked = (index for _, index in sorted(zip(numbers, members, strict=True)))
            in_turn |= dict(zip(members, ranked, strict=True))
    ordered = [in_turn.get(index, index) for index in columns]
    if ordered != columns:
        warnings.warn(f"the columns of {path} are put in the order of their numbers", stacklevel=2)
    places = {header[index].lower(): place for place, index in enumerate(ordered)}
    for name, place in places.items():
        real = max(places.get(IMAGINARY.sub(word, name), -1) for word in ("re", "real"))
        if real > place:
            ordered[place], ordered[real] = ordered[real], ordered[place]
    return ordered


def _without_labels(columns: dict[int, tuple[str, list[str]]], path: Path) -> list[int]:
    """Warn of each real column that is unlike the others, and drop it if its name is unlike too.

    ``columns`` holds each one's name and cells. Antennas have names such as a0, a1 and a2.
    """
    stems = {index: _stem(name) for index, (name, _) in columns.items()}
    shares = collections.Counter(stems.values())
    has_series = any(stem and count > 1 for stem, count in shares.items())
    has_series |= sum(bool(PART.fullmatch(stem)) for stem in stems.values()) == 2
    real = [x for x, (_, cells) in columns.items() if not re.search("[ij]", "".join(cells), re.I)]
    whole = [x for x in real if all(WHOLE.fullmatch(cell) for cell in columns[x][1])]
    odd = real if len(real) < len(columns) else whole
    odd = odd if 2 * len(odd) <= len(columns) else []
    kept = list(columns)
    for index in real:
        name, cells = columns[index]
        is_apart = stems[index] and shares[stems[index]] == 1 and not PART.fullmatch(stems[index])
        what = f"column {index + 1}{f' ({name:.40})' * bool(name)} of {path}"
        if is_apart and len(kept) > 1 and (has_series or LABEL.fullmatch(name)):
            kept.remove(index)
            warnings.warn(f"{what} is left out, as no part of the channel", stacklevel=2)
        elif index in odd and (is_apart or len(set(cells)) > 1):
            warnings.warn(
                f"{what} is read as part of the channel, but unlike the others it holds "
                f"{'whole' if index in whole else 'real'} numbers: if it labels the rows, head it "
                "id or remove it",
                stacklevel=2,
            )
    return kept
