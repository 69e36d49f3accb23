"""A sweep's curves, on paper and in TensorBoard."""

import itertools
import math
import shutil
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator
from torch.utils.tensorboard import SummaryWriter

from torchia.experiments.figures_of_merit import FIGURES
from torchia.experiments.plan import Sweep
from torchia.experiments.tables import Row
from torchia.experiments.tally import DISTRIBUTION, LEVELS, Tally
from torchia.files.atomic import replacing, safe_name

# Okabe and Ito's colours and then Tol's, which stay apart for colour-blind readers.
COLOURS = {
    "priced": "#0072B2",
    "wmmse": "#D55E00",
    "learned": "#009E73",
    "paper": "#CC79A7",
    "chen_lau": "#E69F00",
    "mmse": "#000000",
    "rzf": "#888888",
    "zf": "#56B4E9",
    "mrt": "#8C510A",
    "hybrid_wmmse": "#882255",
    "trace_quotient": "#332288",
    "min_leakage": "#999933",
    "max_sinr": "#44AA99",
    "min_mse": "#DDCC77",
}
SPARE_COLOURS = ("#EE3377", "#117733", "#7B2FBE", "#B8860B", "#663333")
VARIANTS = (("-", 0.0), ("--", 0.35), ("-.", -0.45))
"""The dashes of a method's curves, and how far its colour moves towards white or black."""
MARKERS = "os^vDp<>h"
SHADE: Any = {"alpha": 0.18, "linewidth": 0}
LEGEND: Any = {"loc": "outside lower center", "frameon": False, "handlelength": 3.2}
MOST_COLUMNS = 3
STYLE: Any = {
    "font.size": 9,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "markers.fillstyle": "none",
    "lines.markeredgewidth": 0.9,
    "pdf.fonttype": 42,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
SETTING_TITLES = {
    "max_power_dbm": "Power budget (dBm)",
    "error": "CSI error ε",
    "speed_kmh": "Speed (km/h)",
    "rounds": "Rounds or iterations",
    "transmit_antennas": "Transmit antennas M",
    "cross_gain_db": "Cross-cell gain (dB)",
    "error_radius": "Error radius r, as a share of ‖Ĥ‖²",
    "outer_dim": "Outer dimension m",
    "gate": "Gate Π",
    "feedback_bits": "Feedback bits of a user",
    "angular_spread_deg": "Angular spread (degrees)",
    "min_rate": "Required minimum rate (bit/s/Hz)",
    "max_antenna_power_dbm": "Limit on an antenna (dBm)",
    "scheduler_window": "Scheduler's window (slots)",
    "samples": "Drawn channels S",
    "outage": "Outage probability",
    "gap_db": "Gap to capacity (dB)",
    "max_stream_rate": "Cap on a stream (bit/s/Hz)",
    "access_points": "Access points",
    "subbands": "Subbands F",
    "group_size": "Subbands that share a precoder",
    "delay_spread_seconds": "Delay spread (s)",
}


def write_plots(
    sweep: Sweep, rows: list[Row], path: Path, relative: bool = False, by_time: bool = False
) -> None:
    """A row of plots for each metric and a column for each panel, against the setting or time."""
    metrics = [x for x in sweep.metrics if not (by_time and x == "time")]
    with matplotlib.rc_context(STYLE):
        panels: list[float | None] = [*sweep.panel_values] or [None]
        shape = (len(metrics), len(panels))
        if not sweep.panel_values:
            lines_of_plots = math.ceil(len(metrics) / MOST_COLUMNS)
            shape = (lines_of_plots, math.ceil(len(metrics) / lines_of_plots))
        figure = _figure(shape)
        grid = figure.subplots(
            *shape, sharey="row" if sweep.panel_values else "none", squeeze=False
        ).flat
        for (metric, panel), axes in zip(itertools.product(metrics, panels), grid, strict=False):
            _draw(axes, sweep, [row for row in rows if row.panel_value == panel], metric, by_time)
            title = FIGURES[metric].name + ", ratio" if relative else FIGURES[metric].title
            axes.set(ylabel=title, yscale="log" if metric == "time" else "linear")
            if panel is not None:
                axes.set_title(f"{_title(str(sweep.panel_setting))}: {panel:g}", fontsize=9)
        for unused in grid:
            unused.remove()
        _save(figure, sweep, shape[1], path)


def write_distribution(sweep: Sweep, tally: Tally, folder: Path) -> None:
    """The distribution function of the users' rates, in a plot for each point of the sweep."""
    with matplotlib.rc_context(STYLE):
        columns = math.ceil(len(sweep.values) / math.ceil(len(sweep.values) / MOST_COLUMNS))
        shape = (math.ceil(len(sweep.points) / columns), columns)
        figure = _figure(shape)
        rate = "long-term throughput" if "throughput" in sweep.metrics else "rate"
        for p, point in enumerate(sweep.points):
            axes, widest = figure.add_subplot(*shape, p + 1), 0.0
            for index, style in enumerate(_styles(sweep)):
                share, half, _ = tally.means(p, index, DISTRIBUTION)
                axes.plot([0, *LEVELS], [0, *share], markevery=0.15, **style)
                axes.fill_between(LEVELS, share - half, share + half, color=style["color"], **SHADE)
                widest = max(widest, LEVELS[np.argmax(share >= 0.99 * share[-1])])
            axes.set(
                xlim=(-0.02 * widest, widest), ylim=(0, 1), xlabel=f"A user's {rate} (bit/s/Hz)"
            )
            axes.set_ylabel("Share of users below it")
            axes.set_title("; ".join(f"{_title(key)}: {x:g}" for key, x in point.items()), size=9)
        _save(figure, sweep, columns, folder / "distribution")


def _figure(shape: tuple[int, int]) -> Figure:
    return Figure(figsize=(max(5, 3.6 * shape[1]), 2.7 * shape[0] + 0.7), layout="constrained")


def _save(figure: Figure, sweep: Sweep, across: int, path: Path) -> None:
    for axes in figure.axes:
        axes.grid(alpha=0.3)
        _uncover(axes)
    lines = [Line2D([], [], **style) for style in _styles(sweep)]
    labels = [x.name if x.math else x.name.replace("$", r"\$") for x in sweep.contenders]
    most = 2 if across == 1 else 3 if len(labels) in (5, 6) else 4
    for columns in range(most, 0, -1):
        key = figure.legend(lines, labels, ncols=columns, **LEGEND)
        if columns == 1 or key.get_window_extent().width <= figure.bbox.width:
            break
        key.remove()
    for extension in (".png", ".pdf"):
        with replacing(path.with_suffix(extension)) as scratch:
            figure.savefig(scratch, dpi=200)


def _styles(sweep: Sweep) -> list[dict[str, Any]]:
    """A method has one colour in every sweep, and shades of it for two further curves.

    More curves than that are a study of its variants, which shades could not tell apart.
    """
    styles, named = [], [x.method for x in sweep.contenders]
    methods = [
        f"curve {index}" if named.count(x) > len(VARIANTS) and x in named[:index] else x
        for index, x in enumerate(named)
    ]
    others = (name for name in dict.fromkeys(methods) if name not in COLOURS)
    colours = COLOURS | dict(zip(others, itertools.cycle(SPARE_COLOURS)))
    for index, method in enumerate(methods):
        dashes, shade = VARIANTS[methods[:index].count(method)]
        colour = (1 - abs(shade)) * np.array(to_rgb(colours[method])) + max(shade, 0)
        marker = MARKERS[index % len(MARKERS)]
        styles.append({"color": tuple(colour), "linestyle": dashes, "marker": marker})
    return styles


def _uncover(axes: Axes) -> None:
    """Widen each curve that later ones lie on, so that it shows around them."""
    axes.autoscale_view()
    in_the_frame, heights = axes.transScale + axes.transLimits, []
    for line in axes.lines:
        x, y = in_the_frame.transform(line.get_xydata()).T
        heights.append(np.interp(np.linspace(0, 1, 50), np.sort(x), y[np.argsort(x)]))
    depth = [0] * len(heights)
    for low, high in sorted(itertools.combinations(range(len(heights)), 2), reverse=True):
        if np.mean(abs(heights[low] - heights[high]) < 0.015) > 0.4:
            depth[low] = max(depth[low], depth[high] + 1)
    for line, below in zip(axes.lines, depth, strict=True):
        line.set(linewidth=1.1 + 0.7 * below, markersize=4 + 2.6 * below)


def _draw(axes: Axes, sweep: Sweep, rows: list[Row], metric: str, by_time: bool) -> None:
    for contender, style in zip(sweep.contenders, _styles(sweep), strict=True):
        own = sorted(row for row in rows if row.method == contender.name)
        curve = [(r.value, r.mean, r.ci_low, r.ci_high) for r in own if r.metric == metric]
        values, means, lows, highs = zip(*curve, strict=True)
        across = [row.mean for row in own if row.metric == "time"] if by_time else values
        axes.plot(across, means, **style)
        axes.fill_between(across, lows, highs, color=style["color"], **SHADE)
    if by_time:
        axes.set(xscale="log", xlabel=FIGURES["time"].title)
        return
    if sweep.log_x:
        axes.set_xscale("log")
        axes.set_xticks(sweep.values, [f"{value:g}" for value in sweep.values])
        axes.xaxis.set_minor_locator(NullLocator())
    elif all(isinstance(value, int) for value in sweep.values):
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 4, 5, 10]))
    axes.set_xlabel(_title(sweep.setting))


def _title(setting: str) -> str:
    return SETTING_TITLES.get(setting, setting)


def write_curves(sweep: Sweep, rows: list[Row], folder: Path) -> None:
    """A TensorBoard run for each method. Its steps are whole numbers, so the setting is scaled."""
    scales = (10**digits for digits in range(16))
    whole = (s for s in scales if all(math.isclose(v * s, round(v * s)) for v in sweep.values))
    scale = next(whole, 1)
    axis = sweep.setting + (f"_x{scale}" if scale > 1 else "")
    shutil.rmtree(folder / "tensorboard", ignore_errors=True)  # A resumed run would double them.
    for index, contender in enumerate(sweep.contenders):
        run = folder / "tensorboard" / f"{index}-{safe_name(contender.name)}"
        curve = [row for row in rows if row.method == contender.name]
        with SummaryWriter(str(run)) as writer:
            for row in sorted(curve, key=lambda row: row.value):
                panel = f"_at_{row.panel_setting}_{row.panel_value:g}" if row.panel_setting else ""
                writer.add_scalar(f"{row.metric}/{axis}{panel}", row.mean, round(row.value * scale))
