"""Registration with Pyomo and with the IDAES flowsheet UI."""

import json
import subprocess
import sys

import pyomo.environ as pyo
import pytest

import pyomo_resilience as pr
from testbed.plants import design_tanks
from testbed.truth import reactors

pytestmark = pytest.mark.slow


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True)


def test_importing_registers_the_transformation_and_loads_nothing_heavy():
    """`--help` needs no more than the plugin does."""
    script = """
import sys, pyomo_resilience.plugin
from pyomo.core import TransformationFactory
print("resilience.enforce" in TransformationFactory, "numpy" in sys.modules)
from pyomo_resilience import *
print(sorted({"idaes", "cvxpy", "matplotlib", "pyomo_pounce"} & sys.modules.keys()))
"""
    assert python("-c", script).stdout.split() == ["True", "False", "[]"]


def test_the_transformation():
    m = design_tanks.tank()
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    design_tanks.annotate(m)
    enforce = pyo.TransformationFactory("resilience.enforce")
    copy = enforce.create_using(m, design=[m.size], regime="R1")
    assert pr.optimize(copy).objective == pytest.approx(30 / 2, rel=3e-3)
    assert m.component("resilience") is None and m.size.value == 10

    enforce.apply_to(m, design=[m.size], keep_normal=False)
    assert pr.optimize(m).objective == pytest.approx(30 / 3, rel=3e-3)
    with pytest.raises(pr.ModelError, match="already has a component named resilience"):
        enforce.apply_to(m)


def test_the_pyomo_subcommand(tmp_path):
    def pyomo(*arguments):
        return python("-m", "pyomo.scripting.pyomo_main", "resilience", "analyze", *arguments)

    run = pyomo("pyomo_resilience.flowsheets.two_cstr", "--json")
    assert (run.returncode, json.loads(run.stdout)["verdict"]) == (0, "CERTIFIED")
    assert pyomo(str(tmp_path / "absent.py")).returncode == 2


def test_the_flowsheet_processor_finds_builds_and_solves_the_design():
    from idaes_flowsheet_processor.api import FlowsheetInterface

    found = FlowsheetInterface.from_installed_packages(group_name="idaes.flowsheets")
    interface = found["pyomo_resilience.flowsheets.saponification_ui"]
    interface.build()
    data = interface.dict()
    for entry in data["exports"].values():
        if entry["name"] == "Fault to ride out":
            entry["value"] = 0.03
    interface.load(data)
    interface.solve()

    shown = {entry.name: entry.value for entry in interface.fs_exp.exports.values()}
    plant = reactors.saponification(*(shown[f"Reactor {n} volume"] / 1e3 for n in (1, 2)))
    for n, reactor in enumerate(plant.values(), start=1):
        start = shown[f"Reactor {n} temperature"]
        assert 0.03 <= reactors.exit_time(reactor, start, 1.0, depletes=False) <= 0.0305
