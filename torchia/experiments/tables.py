"""A sweep's results as rows, and as a CSV file."""

import csv
import io
from pathlib import Path
from typing import NamedTuple

from torchia import checks
from torchia.experiments.plan import Sweep
from torchia.experiments.tally import Tally
from torchia.files import atomic

FORMAT_VERSION = 1
ESCAPED_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n", " ", "'")


class Row(NamedTuple):
    method: str
    setting: str
    value: float
    panel_setting: str
    panel_value: float | None
    metric: str
    mean: float
    ci_low: float
    ci_high: float
    draws: int


def rows_of(sweep: Sweep, tally: Tally) -> list[Row]:
    rows, panel = [], sweep.panel_setting or ""
    for p, point in enumerate(sweep.points):
        place = (sweep.setting, point[sweep.setting], panel, point.get(panel))
        for c, contender in enumerate(sweep.contenders):
            for metric in sweep.metrics:
                rows.append(Row(contender.name, *place, metric, *tally.estimate(p, c, metric)))
    return rows


def write_results(rows: list[Row], path: Path) -> None:
    """An apostrophe keeps a spreadsheet from running a label as a formula."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*Row._fields, "format_version"])
    for row in rows:
        label = "'" * row.method.startswith(ESCAPED_STARTS) + row.method
        writer.writerow([label, *row[1:], FORMAT_VERSION])
    atomic.write_text(path, text.getvalue())


def read_results(path: str | Path) -> list[Row]:
    """The rows of a sweep's results.csv, as named tuples with the file's columns.

    Example:
        >>> import tempfile
        >>> from torchia.experiments import run_sweep
        >>> with tempfile.TemporaryDirectory() as output:
        ...     sweep = Sweep(methods=["mrt"], values=[40], metrics=["power"], output=output)
        ...     round(read_results(run_sweep(sweep) / "results.csv")[0].mean, 3)
        10.0
    """
    with checks.existing_file(path).open(encoding="utf-8-sig", newline="") as file:
        records = list(csv.DictReader(file))
    rows = []
    for line, record in enumerate(records, start=2):
        try:
            version = int(record["format_version"])
            if version == FORMAT_VERSION:
                rows.append(_parse(record))
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"line {line} of {path} is no row of a sweep's results") from error
        checks.require_version(version, FORMAT_VERSION, path)
    return rows


def _parse(record: dict[str, str]) -> Row:
    label, panel = record["method"].removeprefix("'"), record["panel_value"]
    place = (
        record["setting"],
        float(record["value"]),
        record["panel_setting"],
        float(panel) if panel else None,
    )
    interval = (float(record["mean"]), float(record["ci_low"]), float(record["ci_high"]))
    return Row(label, *place, record["metric"], *interval, int(record["draws"]))


def as_text(rows: list[Row]) -> str:
    """A table for each metric and panel: a line for each method, and a column for each value."""
    tables: dict[str, dict[str, list[str]]] = {}
    titles: dict[tuple[str, float | None], str] = {}
    for row in rows:
        panel = f" at {row.panel_setting} {row.panel_value:g}" if row.panel_setting else ""
        samples = f"{row.draws} {'timings' if row.metric == 'time' else 'draws'}"
        title = titles.setdefault((row.metric, row.panel_value), f"{row.metric}{panel}, {samples}")
        table = tables.setdefault(title, {"": []})
        cells = table.setdefault(row.method, [])
        cells.append(f"{row.mean:#10.4g}")
        if len(cells) > len(table[""]):
            table[""].append(f"{row.value:10g}")
    width = max(len(text) for row in rows for text in (row.method, row.setting))
    lines = []
    for title, table in tables.items():
        lines += ["", title]
        lines += [
            f"  {name or rows[0].setting:{width}} {' '.join(cells)}"
            for name, cells in table.items()
        ]
    return "\n".join(lines)
