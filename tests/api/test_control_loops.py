"""Plants under feedback, proved through `assess`: to the horizon, for all time, and with effort."""

import json
import math
import subprocess
import sys

import pytest

import pyomo_resilience as pr
from pyomo_resilience.cli.commands import main
from pyomo_resilience.flowsheets import cooled_reactor
from pyomo_resilience.numerics.compiled.machine_code import interpreter
from testbed.plants.loop_models import (
    adsorption_front,
    bloom,
    drum,
    laub_loomis,
    model_of,
    semi_batch,
    separator,
)

ALARM = pr.Alarm("reactor.T", above=338.15)
SHUT = {"reactor.valve": 0}
LOSS_OF_COOLING = 3620.9  # the quickest exit from a corner of the start, by SciPy


def assessed(model, horizon, effort=1, **scenario):
    return pr.assess(model, [pr.Scenario("it", **scenario)], horizon=horizon, effort=effort)["it"]


def slow(*values, id):
    return pytest.param(*values, id=id, marks=pytest.mark.slow)


def tank(drain=1.0):
    """From 1, its level tends to feed/drain. With no drain it rises at the rate of the feed."""
    return model_of(lambda s: {"h": s.feed - drain * s.h}, {"h": 1}, {"h": (None, 3)}, feed=1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "horizon", "scenario"),
    [
        pytest.param(drum, 1800, {"causes": {"demand": (0.95, 1.05)}}, id="drum, 5 %"),
        slow(drum, 1800, {"causes": {"demand": (0.85, 1.15)}}, id="drum, 15 %"),
        slow(separator, 1800, {"causes": {"P_well": (100, 120)}}, id="separator, well"),
        slow(separator, 1800, {"causes": {"liquid_share": (0.75, 1.25)}}, id="separator, liquid"),
        slow(semi_batch, 8, {}, id="semi-batch"),
        pytest.param(bloom, 100, {}, id="a state that cannot cross zero"),
        slow(lambda: laub_loomis(0.1, 5), 20, {}, id="Laub-Loomis"),
        slow(cooled_reactor.annotated, 20_000, {"sensors": {"reactor.T": -10}}, id="reads low"),
        slow(cooled_reactor.annotated, 20_000, {"sensors": {"reactor.T": (-2, 2)}}, id="noisy"),
    ],
)
def test_it_is_certified_to_the_horizon_and_its_file_verifies(build, horizon, scenario, tmp_path):
    study = pr.assess(build(), [pr.Scenario("it", **scenario)], horizon=horizon)
    assert (study.verdict, study["it"].time_to_limit) == (pr.Verdict.CERTIFIED, horizon)
    study.save(tmp_path / "proof.json")
    assert pr.verify(tmp_path / "proof.json")["it"].time_to_limit == horizon
    assert study["it"].plot().axes


@pytest.mark.parametrize("alarms", [[], [ALARM]], ids=["alone", "with an alarm"])
def test_the_loss_of_cooling_is_proved_to_a_hundredth(alarms):
    result = assessed(cooled_reactor.annotated(), 20_000, causes=SHUT, alarms=alarms)
    assert 0.99 * LOSS_OF_COOLING <= result.time_to_limit <= LOSS_OF_COOLING


@pytest.mark.slow
def test_a_steep_front_in_forty_cells():
    """SciPy finds the limit at 73.70."""
    assert 0.9 * 73.7 <= assessed(adsorption_front(40), 80).time_to_limit <= 73.7


@pytest.mark.slow
def test_all_time_is_proved_shown_and_saved(tmp_path):
    m = cooled_reactor.annotated()
    scenarios = [
        pr.Scenario("Rich feed", causes={"reactor.feed_conc": 3}),
        pr.Scenario("No cooling", causes=SHUT, alarms=[ALARM], required=1800),
    ]
    study = pr.assess(m, scenarios, horizon=math.inf)
    study.save(tmp_path / "proof.json")
    for found in (study, pr.verify(tmp_path / "proof.json", m)):
        assert (found.verdict, found.horizon) == (pr.Verdict.CERTIFIED, math.inf)
        assert found["Rich feed"].time_to_limit == math.inf
        assert 0.98 * LOSS_OF_COOLING <= found["No cooling"].time_to_limit <= LOSS_OF_COOLING
        assert found["No cooling"].witness.exit_time == pytest.approx(LOSS_OF_COOLING, rel=1e-3)
    assert "∞" in str(study) and "∞" in repr(study["Rich feed"])
    json.dumps(study.to_dict(), allow_nan=False)
    study.to_html(tmp_path / "study.html")
    study.to_excel(tmp_path / "study.xlsx")
    assert "inf" in study.to_csv()
    assert pr.simulate(m, study["Rich feed"].witness)["reactor.T"].max() < 353.15


@pytest.mark.parametrize(
    ("drain", "feed", "truth"),
    [(1, (0, 2.5), math.inf), (1, (0, 4), math.log(3)), (0, (0, 1e-6), 2e6)],
    ids=["settles", "overflows", "drifts"],
)
def test_all_time_is_claimed_only_where_it_is_true(drain, feed, truth):
    result = assessed(tank(drain), math.inf, causes={"feed": feed})
    assert 0.98 * truth <= result.time_to_limit <= truth
    assert result.witness.exit_time == pytest.approx(truth, rel=1e-3)
    assert (result.verdict is pr.Verdict.CERTIFIED) == (truth == math.inf)


def test_a_trip_and_its_set_point_hold_for_all_time(tmp_path):
    """The level rises at 4 - h for 0.1 s after the trip, and so reaches 3 from 4 - exp(0.1)."""
    trip = pr.Trip("h", above=2, delay=0.1, actions={"stop": 0})
    m = model_of(
        lambda s: {"h": s.stop * s.feed - s.h}, {"h": 1}, {"h": (None, 3)}, feed=1.0, stop=1.0
    )
    flooded = pr.Scenario("it", causes={"feed": 4}, trips=[trip])
    study = pr.assess(m, [flooded], horizon=math.inf)
    assert study["it"].time_to_limit == study["it"].response_time == math.inf
    study.to_html(tmp_path / "study.html")
    assert 2.7 < pr.set_point(m, flooded, trip, horizon=math.inf, effort=2) <= 4 - math.exp(0.1)


def test_the_command_takes_all_time_and_an_effort(capsys, tmp_path):
    (tmp_path / "plant.py").write_text(
        "from pyomo_resilience import Scenario\n"
        "from testbed.plants.loop_models import model_of\n"
        "m = model_of(lambda s: {'h': s.feed - s.h}, {'h': 1}, {'h': (None, 3)}, feed=1.0)\n"
        "scenarios = [Scenario('it', causes={'feed': (0, 2.5)})]"
    )
    words = ["assess", str(tmp_path / "plant.py"), "--horizon", "inf"]
    assert main([*words, "--effort", "2"]) == 0
    assert "up to a horizon of ∞" in " ".join(capsys.readouterr().out.split())
    assert main([*words, "--effort", "0"]) != 0
    assert "effort: expected a number above 0" in capsys.readouterr().err


@pytest.mark.parametrize("effort", [0, -1, math.inf, math.nan, "high", None, True, 1e9])
def test_a_bad_effort_is_refused(effort):
    with pytest.raises(pr.ModelError, match="effort: expected a number"):
        assessed(tank(), 1, effort)
    with pytest.raises(pr.ModelError, match="effort: expected a number"):
        pr.set_point(tank(), pr.Scenario("it"), pr.Trip("h", above=2), horizon=1, effort=effort)


@pytest.mark.slow
def test_the_reason_says_when_more_effort_may_help(tmp_path):
    scenario = pr.Scenario("it", causes={"demand": (0.85, 1.15)})
    study = pr.assess(drum(), [scenario], horizon=1800, effort=0.002)
    study.save(tmp_path / "proof.json")
    for found in (study, pr.verify(tmp_path / "proof.json")):
        assert "raise effort=" in " ".join(found["it"].reasons)
    assert "effort" not in " ".join(assessed(tank(), 10, causes={"feed": 4}).reasons)


@pytest.mark.slow
def test_a_proof_by_bands_and_its_check_never_load_numba(tmp_path):
    interpreter()  # compiled here, if it is not yet kept
    script = (
        "import sys, pyomo_resilience as pr; from pyomo_resilience.flowsheets import two_cstr\n"
        "pr.analyze(two_cstr.annotated()).save('proof.json'); pr.verify('proof.json')\n"
        "print([name for name in sys.modules if name.startswith('numba')])"
    )
    found = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert found == "[]\n"
