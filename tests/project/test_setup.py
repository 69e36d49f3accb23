"""scripts/setup in a copy of its own, with shell scripts in place of Python and pip."""

import os
import shutil
import subprocess

import pytest
from helpers import ROOT

pytestmark = pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
PYTHON = """#!/bin/sh
case "$*" in
    -c*) exit {too_old};;
    --version) echo Python {version};;
    "-m venv --clear"*) rm -rf "$4"; mkdir -p "$4/bin"
        cp "$0" "$4/bin/python"; cp "$0" "$4/bin/pip";;
    "-m pip install"*) echo "pip: $*"; [ "$4" != "$FAILS" ];;
esac
"""


@pytest.fixture
def setup(tmp_path):
    """Runs the script, and returns its status and what it told the user."""
    (tmp_path / "scripts").mkdir()
    script = shutil.copy(ROOT / "scripts/setup", tmp_path / "scripts")
    (tmp_path / "pyproject.toml").write_text("")
    for version, too_old in (("3.9", 1), ("3.12", 0)):
        (tmp_path / version).write_text(PYTHON.format(version=version, too_old=too_old))
        (tmp_path / version).chmod(0o755)

    def run(version="3.12", fails=""):
        env = os.environ | {"PYTHON": str(tmp_path / version), "FAILS": fails}
        done = subprocess.run([script], env=env, capture_output=True, text=True)
        assert not done.stdout  # That belongs to the command which follows.
        return done.returncode, done.stderr

    return run


def test_an_old_python_is_named_before_anything_is_made(setup, tmp_path):
    status, told = setup("3.9")
    assert status == 1 and "3.11 or later" in told and "is Python 3.9" in told
    assert not (tmp_path / ".venv").exists()


def test_the_download_is_shown_and_done_once(setup):
    status, told = setup()
    assert status == 0 and "pip: -m pip install torch==" in told and "--quiet" not in told
    assert setup() == (0, "")


def test_without_a_build_of_the_tested_pytorch_pip_chooses(setup):
    status, told = setup(fails="torch==2.13.0")
    assert status == 0 and "another version" in told and "install --editable" in told


def test_a_failed_installation_is_tried_again(setup):
    assert setup(fails="--editable")[0] != 0
    assert "install --editable" in setup()[1]


def test_a_broken_environment_is_made_again(setup, tmp_path):
    setup()
    (tmp_path / ".venv/bin/python").unlink()
    (tmp_path / ".venv/bin/python").symlink_to(tmp_path / "removed")
    status, told = setup()
    assert status == 0 and "made again" in told and "install --editable" in told


def test_an_environment_that_only_lacks_pip_is_kept(setup, tmp_path):
    setup()
    (tmp_path / ".venv/bin/pip").rename(tmp_path / ".venv/mine")
    (tmp_path / "pyproject.toml").write_text("changed")
    assert setup()[0] == 0 and (tmp_path / ".venv/mine").exists()
