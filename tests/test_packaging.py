"""The package as a user installs it, away from this checkout."""

import os
import shutil
import subprocess
import sys
from configparser import ConfigParser
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parent.parent
SOURCES = ("setup.cfg", "pyproject.toml", "README.md", "pyomo_resilience", "flowsheets")


@pytest.mark.slow
def test_a_wheel_has_every_module_and_writes_the_page(tmp_path):
    """`make test-wheel` runs the demo from one."""
    source, site = tmp_path / "source", tmp_path / "site"
    source.mkdir()
    for name in SOURCES:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", site]
    subprocess.run([*pip, source], check=True)
    shutil.rmtree(source)

    def modules(folder):
        return {path.relative_to(folder) for path in folder.rglob("*.py")}

    shipped = modules(site / "pyomo_resilience")
    assert shipped >= modules(ROOT / "pyomo_resilience")
    assert shipped >= {"flowsheets" / path for path in modules(ROOT / "flowsheets")}

    def run(*command):
        environment = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    assert run(sys.executable, "-c", "import pyomo_resilience as p; print(p.__file__)").startswith(
        str(site)
    )
    command = site / "bin" / "pyomo-resilience"
    run(command, "analyze", "pyomo_resilience.flowsheets.runaway_cstr", "--html", "page.html")
    assert "<svg" in (tmp_path / "page.html").read_text()


def pins(name):
    lines = (ROOT / "constraints" / name).read_text().splitlines()
    return [Requirement(line) for line in lines if not line.startswith("#")]


def test_the_constraints_are_those_of_the_stated_ranges():
    """If not, run `make constraints`."""
    config = ConfigParser()
    config.read(ROOT / "setup.cfg")
    stated = list(map(Requirement, config["options"]["install_requires"].split()))
    locked, oldest = pins("locked.txt"), pins("oldest.txt")

    def versions(among, wanted):
        return [
            Version(s.version) for pin in among if pin.name == wanted.name for s in pin.specifier
        ]

    for wanted in stated:
        assert versions(locked, wanted), wanted
        assert all(version in wanted.specifier for version in versions(locked, wanted)), wanted
        floor = [Version(s.version) for s in wanted.specifier if s.operator == ">="]
        assert versions(oldest, wanted) == floor, wanted
