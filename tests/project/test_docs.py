"""The code that people copy: the manual's blocks and the examples."""

import dataclasses
import re
import runpy
import shlex

import numpy as np
import pytest
import scipy.io
from helpers import ROOT, gaussian

from torchia.experiments.figures_of_merit import FIGURES
from torchia.experiments.methods import METHODS
from torchia.experiments.options import MethodOptions

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.fixture
def files(cli):
    """The files that the manual takes for the reader's own."""
    scipy.io.savemat("uma.mat", {"coeff": gaussian(4, 2, 16, 6).numpy()})
    np.savez("channels.npz", h=gaussian(10, 2, 2, 2, 2, 4))
    np.save("drive.npy", 1e-6 * gaussian(3, 6, 2, 2, 4))


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_python_blocks_run(page, files):
    exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), {"__name__": "manual"})


def test_design_commands_run(cli, files):
    text = "\n".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", "")
    commands = re.findall(r"^(?:torchia|scripts/run) (design .*)", text, re.M)
    assert commands
    for command in commands:
        status, printed = cli(*shlex.split(command, comments=True))
        assert status == 0, printed


@pytest.mark.long
def test_configs_run(cli, files, tmp_path):
    found = [block for page in PAGES for block in blocks(page, "yaml")]
    assert found
    for block in found:
        (tmp_path / "c.yaml").write_text(block)
        trains = re.search("^(model|data):", block, re.M)
        flags = ["train", "--print_config"] if trains else ["sweep", "--draws=2", "--rounds=3"]
        try:
            status, printed = cli(flags[0], "--config=c.yaml", *flags[1:])
        except SystemExit as stop:
            status, printed = stop.code, block
        assert status == 0, printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_readme_lists_every_page_for_the_sites_navigation():
    table = PAGES[0].read_text().partition("## Manual")[2]
    listed = {*re.findall(r"^\| \[.*?\]\(docs/([\w-]+)\.md", table, re.M), "index"}
    assert listed == {page.stem for page in PAGES[1:]}


def test_every_plot_is_shown():
    text = "".join(page.read_text() for page in PAGES)
    assert not [x.name for x in ROOT.glob("docs/plots/*") if f"plots/{x.name})" not in text]


def test_the_reference_has_every_module_with_promised_names():
    names = (ROOT / "tests/public_names.txt").read_text()
    promised = set(re.findall(r"^(torchia(?:\.[a-z]+)?)\.\w+\(", names, re.M))
    text = "".join(page.read_text() for page in ROOT.glob("docs/api/*.rst"))
    assert "torchia.metrics" in promised
    assert promised <= set(re.findall(r"automodule:: (\S+)", text))


def test_the_command_lines_page_has_every_method_metric_and_setting_of_a_problem():
    text = (ROOT / "docs/command-line.md").read_text()
    settings = [setting.name for setting in dataclasses.fields(MethodOptions)]
    assert not [name for name in (*METHODS, *FIGURES, *settings) if f"`{name}`" not in text]


def test_some_test_runs_each_example():
    tests = "".join(path.read_text() for path in ROOT.glob("tests/**/test_*.py"))
    assert not [path.stem for path in ROOT.glob("examples/*.py") if path.stem not in tests]


def test_the_index_of_examples_has_each():
    index = (ROOT / "docs/examples.md").read_text()
    assert not [path.name for path in ROOT.glob("examples/*.py") if f"[{path.name}]" not in index]


def figures(name, capsys):
    runpy.run_path(ROOT / f"examples/{name}.py")
    return [float(number) for number in re.findall(r": +(\d+\.\d+)", capsys.readouterr().out)]


@pytest.mark.parametrize("name", ["custom_stage", "denoiser", "moving_user", "sionna_umi"])
@pytest.mark.long
def test_each_example_beats_what_it_compares_with(name, capsys):
    if name == "sionna_umi":
        pytest.importorskip("sionna")
    plain, ours = figures(name, capsys)
    assert ours > 1.01 * plain


def test_the_covariance_stream_is_followed(capsys):
    tracker, fdpm = figures("covariance_stream", capsys)
    assert tracker < 0.01 and fdpm < 0.1
