"""A large plant is proved in parts: how much that proves, what is shared, and what is trusted."""

import copy
import json
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import pyomo_resilience as pr
from pyomo_resilience.check.scenarios.safeguards import check_scenario
from pyomo_resilience.model.division import Division
from pyomo_resilience.numerics.algebra.expression import symbol
from pyomo_resilience.reading.scenarios import error_sizes
from pyomo_resilience.search.parts import proofs, proving
from pyomo_resilience.search.reach.proving import one_tube, prove
from pyomo_resilience.search.reach.zonotope_search import ACCURACIES
from pyomo_resilience.simulation.scenarios.witness_search import WitnessSearch, followed
from testbed.campaigns import parts as campaign
from testbed.plants.pi_loops import heated_tanks
from testbed.plants.problems import caused, posed, ranges
from testbed.truth import heated_tanks as truth

COLD = pr.Scenario("cold", causes={"tank3.power": 0})
HOT = pr.Scenario("hot", causes={"tank6.power": 1})


def chain(count=24, gain=0.2, recycle=0.0, lags=(), horizon=20.0):
    """Lags in series, each with a limit of 1. Those in `lags` are twice as slow."""
    x = [symbol(f"x{at}") for at in range(count)]
    inlets = [recycle * x[-1], *(gain * each for each in x[:-1])]
    return posed(
        {
            f"x{at}": (inlets[at] - x[at] + symbol(f"u{at}")) / (2 if at in lags else 1)
            for at in range(count)
        },
        ranges(**{f"x{at}": (-0.01, 0.01) for at in range(count)}),
        {f"x{at}:upper": 1 - x[at] for at in range(count)},
        horizon,
        units={f"x{at}": f"lag {at}" for at in range(count)},
        laws={f"u{at}": 0 * x[at] for at in range(count)},
    )


def by_parts(problem, folder=None):
    return proving.prove_by_parts(problem, 1.0, False, folder)


@pytest.fixture
def tubes(monkeypatch):
    """The states of each part for which a tube is sought, beginning with nothing remembered."""
    found, search = [], proofs.one_tube

    def counted(part, accuracy):
        found.append(list(part.plant.rates))
        return search(part, accuracy)

    pr.clear_cache()
    monkeypatch.setattr(proofs, "one_tube", counted)
    return found


@pytest.fixture(scope="module")
def ring():
    problem = caused(chain(recycle=0.2), u5=2)
    return problem, by_parts(problem)[0].evidence


def test_the_time_is_within_a_hundredth_of_the_closed_form():
    """From the top of the start, x5 = 2 - (1.99 - 0.002 t - ...) exp(-t), which is 1 at 0.68745."""
    proof, witness = by_parts(caused(chain(), u5=2))
    assert 0.99 * 0.68745 <= proof.claims.time_to_limit <= 0.68745
    assert witness.exit_time == pytest.approx(0.68745, rel=1e-4)
    assert proof.claims.limit == witness.limit == "x5:upper"


@pytest.mark.parametrize("push", [2, 0.5, -0.5])
def test_the_witness_has_the_outcome_of_a_run_of_the_whole_plant(push):
    problem = caused(chain(60), u40=push)
    found = by_parts(problem)[1]
    whole = followed(problem, found)
    assert found.limit == whole.limit
    assert (found.exit_time, found.margin) == pytest.approx(
        (whole.exit_time, whole.margin), abs=1e-7
    )


def test_a_limit_that_is_passed_downstream_is_found():
    problem = caused(chain(), u5=0.9)
    problem = replace(problem, limits=problem.limits | {"x6:upper": 0.1 - symbol("x6")})
    proof, witness = by_parts(problem)
    assert proof.claims.limit == witness.limit == "x6:upper"
    whole = prove(problem).claims.time_to_limit
    assert 0.99 * whole <= proof.claims.time_to_limit <= witness.exit_time


@pytest.mark.parametrize("recycle", [0, 0.2])
def test_a_second_failure_costs_only_the_units_that_it_reaches(tubes, recycle):
    by_parts(caused(chain(40, recycle=recycle), u5=2))
    tubes.clear()
    assert by_parts(caused(chain(40, recycle=recycle), u20=2))
    assert {x for states in tubes for x in states} <= {
        f"x{at}" for at in (*range(5, 11), *range(19, 26))
    }


def test_a_result_does_not_depend_on_what_was_proved_before(tubes):
    alone = by_parts(caused(chain(), u12=2))
    pr.clear_cache()
    by_parts(caused(chain(), u10=(0, 3)))
    again = by_parts(caused(chain(), u12=2))
    assert (again[0].evidence, again[1]) == (alone[0].evidence, alone[1])


def test_a_changed_plant_proves_only_what_the_change_reaches(tubes, tmp_path):
    folder = proofs.ProofFolder(tmp_path)
    by_parts(caused(chain(), u5=2), folder)
    pr.clear_cache()
    tubes.clear()
    by_parts(caused(chain(lags=[18]), u5=2), folder)
    assert ["x18"] in tubes and len(tubes) <= 2


@pytest.mark.parametrize("damage", ["", "[]", '[[{"parts": []}, [20.0, null, {}], false]]'])
def test_a_damaged_folder_costs_only_a_new_search(tubes, tmp_path, damage):
    folder, problem = proofs.ProofFolder(tmp_path), caused(chain(), u5=2)
    first = by_parts(problem, folder)
    for path in tmp_path.iterdir():
        path.write_text(damage)
    pr.clear_cache()
    again = by_parts(problem, folder)
    assert (again[0].evidence, again[1]) == (first[0].evidence, first[1])


def test_a_kept_part_that_is_itself_in_parts_is_proved_again(tubes, tmp_path):
    """A file that held it would not verify."""
    folder, problem = proofs.ProofFolder(tmp_path), caused(chain(), u5=2)
    first = by_parts(problem, folder)[0].evidence
    for path in tmp_path.iterdir():
        kept = json.loads(path.read_text())
        if len(kept) == 1 and kept[0][0] == first["parts"][0]["proof"]:
            kept[0][0] = {"parts": first["parts"][:1]}
            path.write_text(json.dumps(kept))
    pr.clear_cache()
    tubes.clear()
    assert by_parts(problem, folder)[0].evidence == first and ["x0"] in tubes


def test_a_stream_that_passes_everything_on_is_followed_whole():
    assert by_parts(caused(chain(40, gain=1.0, horizon=200.0), u35=2)) is None


def test_parts_prove_all_time():
    proof, witness = by_parts(problem := caused(chain(horizon=math.inf), u5=0.5))
    evidence = json.loads(json.dumps(proof.evidence, allow_nan=False))
    assert check_scenario(problem, evidence).time_to_limit == witness.exit_time == math.inf


def narrowed(parts):
    next(part for part in parts if "x5" in part["assumed"])["assumed"]["x5"][1] = 0.5


def recycle_narrowed(parts):
    parts[0]["assumed"]["x23"] = [-0.001, 0.001]


def failed_unit_left_out(parts):
    parts[:] = [part for part in parts if "x5" not in part["states"]]


def last_unit_left_out(parts):
    parts[0]["states"], _ = ["x0"], parts.pop()


def inlet_left_out(parts):
    parts[10]["assumed"] = {}


def parts_within_a_part(parts):
    parts[10]["proof"] = {"parts": [copy.deepcopy(parts[10])]}


def range_that_is_no_number(parts):
    parts[10]["assumed"] = dict.fromkeys(parts[10]["assumed"], (math.nan, math.inf))


@pytest.mark.parametrize(
    "forge",
    [
        narrowed,
        recycle_narrowed,
        failed_unit_left_out,
        last_unit_left_out,
        inlet_left_out,
        parts_within_a_part,
        range_that_is_no_number,
        list.clear,
    ],
    ids=lambda forge: forge.__name__,
)
def test_forged_parts_prove_nothing(ring, forge):
    problem, evidence = ring[0], copy.deepcopy(ring[1])
    forge(evidence["parts"])
    assert check_scenario(problem, evidence, known={}).time_to_limit == 0


def test_a_part_that_is_known_is_not_taken_for_one_that_fails(ring):
    problem, evidence = ring
    known = {}
    assert check_scenario(problem, evidence, known=known).time_to_limit > 0.68
    # x15 would pass its limit at 0.1.
    worse = check_scenario(caused(problem, u15=10), evidence, known=known)
    assert worse.time_to_limit < 0.11


def test_a_part_that_is_known_with_a_disturbance_still_needs_a_guarantee_of_an_inlet():
    x, w, start = symbol("x"), symbol("w"), ranges(x=(0, 0), w=(0, 0))
    linked = posed({"w": 5 - w, "x": w - x}, start, {"x": 1 - x}, 9.0, units={"w": "a", "x": "b"})
    division, entries, known = Division(linked), [], {}
    for states, assumed in ((["w"], {}), (["x"], {"w": (-0.5, 0.5)})):
        part = division.part(division.outline(states), assumed, 9.0)
        proof = one_tube(part, ACCURACIES[0]).evidence
        entries.append({"states": states, "assumed": assumed, "horizon": 9.0, "proof": proof})
    assert check_scenario(part, {"parts": entries[1:]}, known=known).time_to_limit == 9
    assert check_scenario(linked, {"parts": entries}, known=known).time_to_limit == 0


def test_a_part_with_a_short_horizon_limits_the_time(ring):
    problem, evidence = ring[0], copy.deepcopy(ring[1])
    evidence["parts"][15]["horizon"] = 0.25
    assert check_scenario(problem, evidence, known={}).time_to_limit == 0.25


def test_a_part_has_each_trip_that_acts_on_it():
    problem, _ = campaign.train(np.random.default_rng(0), "trip elsewhere")
    (target,) = problem.trips["trip"].actions
    at = int(target.removeprefix("load"))
    outline = Division(problem).outline([f"x{at}", f"w{at}"])
    assert outline.events == ["trip"] and set(outline.inlets) == {f"x{at - 2}", f"x{at - 1}"}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3, 8, 11, 12, 15, 20])
def test_no_trajectory_contradicts_a_claim(seed):
    claims, contradictions = campaign.trial(seed, runs=1)
    assert claims.time_to_limit > 0 and not contradictions


@pytest.mark.slow
@pytest.mark.parametrize("mistake", campaign.MISTAKES, ids=lambda mistake: mistake.__name__)
def test_the_same_trials_catch_a_mistake(mistake):
    with mistake():
        assert any(campaign.trial(seed, 1, campaign.MISTAKES[mistake])[1] for seed in range(8))


@pytest.fixture(scope="module")
def study():
    return pr.assess(heated_tanks(8), [COLD, HOT], horizon=truth.HORIZON)


@pytest.mark.slow
def test_a_study_by_parts_agrees_with_scipy(study):
    for scenario, sign in ((COLD, -1), (HOT, 1)):
        real = truth.simulated(8, scenario, (330 + sign / 2, 340 + sign, sign * 0.3))
        assert "parts" in study[scenario.name]._answer.evidence
        assert 0.99 * real <= study[scenario.name].time_to_limit <= real


@pytest.mark.slow
def test_its_file_is_verified_against_the_model_and_equals_that_of_workers(study, tmp_path):
    study.save(path := tmp_path / "study.json")
    assert pr.verify(path, heated_tanks(8))["cold"].time_to_limit == study["cold"].time_to_limit
    pr.clear_cache()
    with ThreadPoolExecutor(2) as executor:
        again = pr.assess(heated_tanks(8), [COLD, HOT], horizon=truth.HORIZON, executor=executor)
    again.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == path.read_text()


@pytest.mark.slow
def test_the_time_after_a_late_alarm_is_that_of_the_whole_plant_at_a_low_effort():
    late = replace(HOT, alarms=[pr.Alarm("tank6.T", above=359)])
    result = pr.assess(heated_tanks(8), [late], horizon=truth.HORIZON, effort=0.05)["hot"]
    problem = result._answer.question.problem()
    whole = prove(problem, effort=0.05, witnesses=WitnessSearch(problem)).claims
    assert result.response_time >= 0.99 * whole.response_time > 0


@pytest.mark.slow
def test_a_plot_leaves_out_the_alarms_of_quiet_units():
    alarms = [pr.Alarm(f"tank{at}.T", above=345) for at in range(8)]
    alarms += [pr.Alarm("tank6.wall", above=400), pr.Alarm("tank7.T", above=330.7)]
    study = pr.assess(heated_tanks(8), [replace(HOT, alarms=alarms)], horizon=truth.HORIZON)
    titles = [axes.get_title("left") for axes in study["hot"].plot().axes]
    assert titles == ["tank6.T", "tank7.T", "tank6.wall"]


def test_a_sweep_sizes_an_error_from_its_own_unit_alone(monkeypatch):
    """An integral of 5 moves the power by a fifth of its range."""
    calls, plain, counts = [], error_sizes.evaluate, []
    monkeypatch.setattr(error_sizes, "evaluate", lambda *given: calls.append(1) or plain(*given))
    for count in (3, 9):
        calls.clear()
        assert "tank2.integral reads 5 high" in [s.name for s in pr.sweep(heated_tanks(count))]
        counts.append(len(calls))
    assert counts[1] == 3 * counts[0]


@pytest.mark.slow
def test_a_file_whose_range_is_narrowed_is_refused(study, tmp_path):
    answer = study["hot"]._answer
    part = next(part for part in answer.evidence["parts"] if "tank6.T" in part["assumed"])
    study.save(path := tmp_path / "study.json")
    ends = json.dumps(part["assumed"]["tank6.T"], separators=(",", ":"))
    assert ends in path.read_text()
    path.write_text(path.read_text().replace(ends, "[329.0,331.0]"))
    with pytest.raises(pr.CertificateError, match="hot"):
        pr.verify(path)
