"""Run the manual's sweeps, print their tables, and redraw their plots in docs/plots.

Name some of them, as in ``python scripts/plots.py power demo``, or none for all.
"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

from torchia import checks
from torchia.cli import main

ROOT = Path(__file__).parents[1]
PLOTS = ROOT / "docs/plots"
SWEEPS = {
    path.stem: path
    for folder in ("paper", "networks")
    for path in sorted((ROOT / "configs" / folder).glob("[!_]*.yaml"))
}
NAMES = [*SWEEPS, "demo", "tutorial"]


def redraw(name: str, scratch: Path) -> None:
    if name == "tutorial":
        text = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
        with contextlib.chdir(PLOTS):
            exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)), {})
        return
    command = ["demo"] if name == "demo" else ["sweep", str(SWEEPS[name])]
    if status := main([*command, f"--output={scratch}"]):
        sys.exit(status)
    [plot] = scratch.rglob("plot.png")
    shutil.copy(plot, PLOTS / f"{name}.png")
    if name == "fairness":
        shutil.copy(plot.with_name("distribution.png"), PLOTS)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        checks.require_choice(name, NAMES, "plot")
    for name in sys.argv[1:] or NAMES:
        print(f"\n== {name}", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            redraw(name, Path(scratch))
