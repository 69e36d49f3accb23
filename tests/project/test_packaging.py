import os
import shutil
import zipfile

import numpy as np
import yaml
from helpers import ROOT, gaussian, python

from torchia import __version__


def test_the_citation_names_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == __version__


def test_a_wheel_holds_all_that_the_commands_need_and_help_loads_little(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("torchia", "configs"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    python("-c", "from setuptools.build_meta import build_wheel; build_wheel('..')", cwd=source)
    with zipfile.ZipFile(next(tmp_path.glob(f"torchia-{__version__}-*.whl"))) as wheel:
        wheel.extractall(site)
    shutil.copytree(source / "configs", source / "torchia/configs")
    wanted, found = ({p.relative_to(x) for p in x.glob("torchia/**/*.*")} for x in (source, site))
    assert found == wanted and any(site.glob("*.dist-info/licenses/LICENSE"))

    np.save(tmp_path / "h.npy", gaussian(2, 1, 2, 1, 1, 4))
    script = (
        "import contextlib, sys, torchia, torchia.cli\n"
        "with contextlib.suppress(SystemExit): torchia.cli.main(['--help'])\n"
        "assert not {'lightning', 'matplotlib', 'sionna'} & set(sys.modules), 'help is slow'\n"
        "assert 'site' in torchia.__file__\n"
        "assert torchia.cli.main('design h.npy --method learned'.split()) == 0\n"
        "assert torchia.cli.main('sweep -c configs/paper/gate.yaml --print_config'.split()) == 0"
    )
    printed = python("-c", script, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)})
    assert "learned on 2 realisations" in printed and "name: gate" in printed
    assert all(command in printed.partition("Read ")[0] for command in ("design", "sweep", "train"))
