"""A table of real or complex numbers as text: CSV, or columns between spaces."""

import codecs
import csv
import io
import re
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
REAL = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf"
NUMBER = re.compile(rf"[+-]?(?:{REAL})(?:[+-](?:{REAL})?j)?|[+-]?(?:{REAL})?j")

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
    rows = [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    start = next((index for index, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise Explained(f"{path} is cut off, or holds no row of numbers")
    start += _numbers_the_columns(rows[start][1], rows[start + 1 :])
    header, rows = rows[start - 1][1] if start else None, rows[start:]

    columns = [index for index in range(width) if any(cells[index] for _, cells in rows)]
    while len(columns) > 1 and _labels_the_rows(columns[0], header, rows):
        columns.pop(0)
    values = np.empty((len(rows), len(columns)), complex)
    for row, (line, cells) in zip(values, rows, strict=True):
        for place, column in enumerate(columns):
            if (number := _number(cells[column])) is None:
                found = repr(cells[column]) if cells[column] else "nothing"
                raise Explained(
                    f"{path} has {found} in line {line}, column {column + 1}, where a number such "
                    "as 1.5-2i belongs"
                )
            row[place] = number
    # Like a MATLAB array, a table has two axes even if it is one row or one column.
    return in_memory(values if values.imag.any() else values.real.copy(), matlab=True)


def _rows(text: str) -> list[Row]:
    text = re.sub(r"^[ \t]*\"?([#%]|sep=).*$", "", text, flags=re.M | re.I)
    last = text.rstrip().rpartition("\n")[2].strip()
    delimiter = next((mark for mark in ";\t|" if mark in last), None)
    if delimiter is None and "," in last and not re.fullmatch(r"\S*\d,\d\S*( +\S*\d,\d\S*)+", last):
        delimiter = ","
    if delimiter is None:
        # Spaces may stand around the sign between the parts too, as in "1 - 2i".
        lines = [re.sub(r" +([+-]) +", r"\1", line).split() for line in text.split("\n")]
    else:
        lines = list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))
    rows = [(line, [cell.strip() for cell in cells]) for line, cells in enumerate(lines, 1)]
    return [(line, cells) for line, cells in rows if any(cells)]


def _number(cell: str) -> complex | None:
    """A comma that is still inside a cell is a decimal comma."""
    cell = re.sub(r"\s*([+-])\s*", r"\1", cell.lower().strip("=\"'() \u00a0")).replace(",", ".")
    cell = re.sub(r" ?\*?(i|j|im)$", "j", cell).replace("+-", "-")
    return complex(cell) if NUMBER.fullmatch(cell) else None


def _is_data(cells: list[str]) -> bool:
    """Whether a row has a number. A header's lone i or j is a name."""
    return any(_number(cell) is not None and cell.lower() not in ("i", "j") for cell in cells)


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def _numbers_the_columns(cells: list[str], below: list[Row]) -> bool:
    """Whether a row is a header 0, 1, 2 as pandas writes it, above numbers that are not whole."""
    is_whole = all(cell.lstrip("-").isdecimal() for _, row in below for cell in row if cell)
    counted = cells if cells[0] == "0" else cells[1:]
    has_corner = _number(cells[0]) is None
    return not is_whole and bool(counted) and _counts(counted) and (has_corner or cells[0] == "0")


def _labels_the_rows(column: int, header: list[str] | None, rows: list[Row]) -> bool:
    """Whether a column holds words, or under a header only counts the rows."""
    cells = [row[column] for _, row in rows]
    if all(re.search(r"[^\W\deij]", cell, re.I) and _number(cell) is None for cell in cells):
        return True
    return header is not None and _counts(cells) and (len(cells) > 1 or not header[column])
