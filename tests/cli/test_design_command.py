"""`optimize` designs from the tables and options that `assess` takes."""

import json
import sys
from argparse import ArgumentParser
from pathlib import Path

import pytest

from pyomo_resilience.cli import main
from pyomo_resilience.cli.commands import add_commands
from pyomo_resilience.cli.design_problem import posed_model
from testbed.plants import surge_drum

DRUM = surge_drum.__file__
SIZE = ["--design", "drum.volume", "--minimize", "drum.volume"]
TABLES = ["--limits", "limits.csv", "--causes", "causes.csv"]


@pytest.fixture(autouse=True)
def _tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("limits.csv").write_text(
        "Tag,Variable,Trip high,Safe high,Response time,Action\n"
        "LT-1,drum.level,80,88,28 s,drum.feed = 0\n"
    )
    Path("causes.csv").write_text("Scenario,Variable,Value\nNo pump,drum.pump,0\n")


@pytest.mark.slow
def test_a_plant_with_no_block_is_designed_from_its_tables(capsys):
    files = ["--html", "d.html", "--excel", "d.xlsx", "--csv", "d.csv", "--save", "proof.json"]
    size = ["--design", "drum.volume=2000 L:30", "--minimize", "drum.volume"]
    asked = ["--curve", "80 s", "--peak", "LT-1", "--json"]
    assert main(["optimize", DRUM, *TABLES, "--horizon", "20 min", *size, *files, *asked]) == 0
    found = json.loads(capsys.readouterr().out)
    # The level rises at 2/V for the trip's 28 s, and has 8 to go.
    assert 7 <= found["objective"] <= 7.1 and found["unconstrained_objective"] == pytest.approx(2)
    assert list(scenarios := found["assessment"]["scenarios"]) == ["No pump"]
    assert scenarios["No pump"]["peaks"]["LT-1"]["proved"] <= 88
    assert [point["time"] for point in found["cost_curve"]["points"]] == [80, 1200]
    assert "LT-1 ≤ 88" in Path("d.html").read_text() and "No pump" in Path("d.csv").read_text()
    assert main(["verify", "proof.json"]) == 0


def posed(*words):
    add_commands(parser := ArgumentParser())
    return posed_model(parser.parse_args(["optimize", *words]))[0]


@pytest.mark.slow
def test_the_tables_add_to_the_files_own_block():
    block = posed(f"{DRUM}:sized", *TABLES).safety
    assert [each.name for each in block.scenarios] == ["Pump stops", "Feed lost", "No pump"]
    assert block.is_current()


def test_the_files_scenarios_and_horizon_are_taken():
    model = posed(DRUM, *SIZE)
    assert [each.name for each in model.resilience.scenarios] == ["Pump stops", "Feed lost"]
    assert model.resilience.horizon == "1 h" and not model.drum.volume.fixed


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "--design reactor.V=1:30"),
        (SIZE[:2], "--minimize drum.volume"),
        (["--design", "drum.volum"], "Did you mean 'drum.volume'"),
        (["--design", "drum.level"], "needs both bounds"),
        (["--design", "drum.feed=0:1"], "must be a Var"),
        (["--design", "drum.volume=5"], "LO:HI"),
        (["--design", "drum.volume=9:2"], "reversed"),
        (["--design", "drum.volume=60:"], "no value is at least 60"),
        (["--design", "drum.volume=1 kg:9 kg"], "wrong units"),
        ([*SIZE[:2], "--maximize", "drum.level"], "such as drum.level[0]"),
        ([*SIZE, "--curve", "5 kg"], "--curve"),
        ([*SIZE, "--save", "p.json", "--html", "p.scenarios.json"], "named twice"),
    ],
)
def test_bad_input(capsys, words, message):
    assert main(["optimize", DRUM, *words]) == 2
    out, err = capsys.readouterr()
    assert not out and message in " ".join(err.split())
