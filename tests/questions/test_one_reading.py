"""A study reads its model once, and no scenario's plant depends on the others."""

import random

import pyomo.environ as pyo
import pytest

import pyomo_resilience as pr
from pyomo_resilience.reading.extraction import reader
from pyomo_resilience.reading.scenarios.questions import questions_of
from testbed.plants.cooled_train import train
from testbed.plants.pi_loops import heated_tanks
from testbed.plants.scenarios import add, tank, uncontrolled_tank


@pytest.fixture
def audits(monkeypatch):
    """Each reading of the model ends in one audit."""
    made, audit = [], reader.audit
    monkeypatch.setattr(reader, "audit", lambda claimed: made.append(claimed) or audit(claimed))
    return made


def tank_with_a_pipe(most):
    """The pipe carries twice the drain. Inside the limits the law keeps the drain below 1.5."""
    m = tank(limits={"level": (4, 6)})
    m.tank.pipe = pyo.Var(m.t, bounds=(None, most))
    add(m.tank, "carries", lambda b, t: b.pipe[t] == 2 * b.drain[t])
    return m


def test_all_pairs_of_failures_take_one_reading(audits):
    m = train(3)
    trip = pr.Trip("r1.T", above=345, delay=5, actions={"r1.valve": 1, "r0.c_in": 0})
    pairs = pr.sweep(m, pairs=True, trips=[trip])
    assert len(audits) == 1
    assert len(questions_of(m, pairs, 100)) == 18 + 15 * 9
    assert len(audits) == 2


def test_plants_share_what_a_failure_leaves_alone():
    scenarios = [
        pr.Scenario("first", causes={"r0.valve": 0}),
        pr.Scenario("second", causes={"r1.valve": (0, 1)}),
        pr.Scenario("misread", sensors={"r1.T": 2}),
    ]
    first, second, misread = (q.plant for q in questions_of(train(3), scenarios, 100))
    assert first.rates is second.rates
    assert first.laws is second.laws
    assert first.start is misread.start
    assert [u for u, law in first.laws.items() if law is not misread.laws[u]] == ["r1.valve"]
    assert [x for x, rate in first.rates.items() if rate is not misread.rates[x]] == ["r1.integral"]


@pytest.mark.parametrize("build", [lambda: heated_tanks(2), lambda: tank_with_a_pipe(3.5)])
def test_a_scenario_is_posed_as_it_would_be_alone(build):
    m, rng = build(), random.Random(0)
    scenarios = pr.sweep(m, pairs=True)
    scenarios = rng.sample(scenarios, 8)
    for scenario, question in zip(scenarios, questions_of(m, scenarios, 50), strict=True):
        assert [question] == questions_of(m, [scenario], 50)


def fed_train(count):
    """Each reactor has a feed whose temperature and concentration are fixed data."""
    m = train(count)
    for at in range(1, count):
        m.component(f"to_r{at}").deactivate()
        m.component(f"r{at}").T_in.fix()
        m.component(f"r{at}").c_in.fix()
    return m


def test_scenarios_that_set_different_data_share_two_readings(audits):
    m, trip = fed_train(4), pr.Trip("r1.T", above=345, delay=5, actions={"r1.c_in": 0})
    causes = [{f"r{at}.T_in": to} for at in (1, 2, 3) for to in (350, (300, 340))]
    causes += [{"r2.c_in": 1, "r3.T_in": pr.Stuck(300, 310), "r0.valve": 0}, {"r1.valve": 0}]
    scenarios = [pr.Scenario(str(each), causes=each, trips=[trip]) for each in causes]
    posed = questions_of(m, scenarios, 100)
    assert len(audits) == 2
    assert posed[0].plant.rates["r3.T"] is posed[2].plant.rates["r3.T"]
    assert posed == [questions_of(m, [scenario], 100)[0] for scenario in scenarios]


def test_no_scenario_takes_an_assumption_from_the_data_that_another_sets():
    m = uncontrolled_tank()
    m.tank.drain.fix()
    m.tank.spill = pyo.Var(m.t, initialize=1)
    add(m.tank, "spills", lambda b, t: (b.feed - 3) * b.spill[t] == (b.feed - 3) * b.level[t])
    m.tank.balance.deactivate()
    add(m.tank, "more", lambda b, t: b.dlevel[t] == b.feed - b.drain[t] - b.spill[t])
    scenarios = [pr.Scenario(str(to), causes={"tank.feed": to / 2}) for to in range(8)]
    assumed = [bool(q.plant.assumptions) for q in questions_of(m, scenarios, 10)]
    assert assumed == [False] * 6 + [True] * 2  # only those may take the factor through zero


def test_a_bound_that_only_a_law_keeps_is_checked_once_that_law_fails():
    scenarios = [
        pr.Scenario("sound"),
        pr.Scenario("open", causes={"tank.drain": 2}, required=2),
        pr.Scenario("misread", sensors={"tank.level": 3}, required=2),
    ]
    study = pr.assess(tank_with_a_pipe(3.5), scenarios, horizon=3)
    assert study["sound"].verdict is pr.Verdict.CERTIFIED
    assert not study["sound"]._answer.question.plant.bounded
    for name in ("open", "misread"):  # the pipe would carry 4
        assert study[name].verdict is pr.Verdict.CONDITIONAL
        assert "tank.pipe is assumed to follow its equation" in study[name].assumptions[0]


def test_a_bound_that_the_range_keeps_is_checked_for_a_cause_beyond_that_range():
    scenarios = [pr.Scenario(str(to), causes={"tank.drain": to}, required=1) for to in (2, 3)]
    study = pr.assess(tank_with_a_pipe(4.5), scenarios, horizon=2)
    assert [study[name].verdict.name for name in "23"] == ["CERTIFIED", "CONDITIONAL"]
