"""Where a failure begins: the start, its normal band, and what the disturbances make of them."""

import json
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import pyomo_resilience as pr
from pyomo_resilience.check.cycles.disturbed import unproved_states
from pyomo_resilience.flowsheets import cooled_reactor
from pyomo_resilience.model.problem import KeptBox
from pyomo_resilience.numerics.algebra.expression import exact, nearest, symbol
from pyomo_resilience.search.cycles import disturbed
from testbed.plants.loops import drum, drum_rates
from testbed.plants.problems import changed, posed
from testbed.plants.scenarios import TANK, add, assessed, bare_tank, implicit_tank, is_tight, tank

CERTIFIED, CONDITIONAL = pr.Verdict.CERTIFIED, pr.Verdict.CONDITIONAL
BLOCKED = {"tank.drain": 0}
SWINGING = {"feed": (0.5, 1.5)}  # the tank's law then keeps its level between 4 and 6


def plant(rates, **data):
    """`rates` has a rule for each state, and `data` the mutable parameters."""
    m = pyo.ConcreteModel("plant")
    m.t = ContinuousSet(bounds=(0, 10))
    for name, number in data.items():
        m.add_component(name, pyo.Param(initialize=number, mutable=True))
    for x in rates:
        m.add_component(x, pyo.Var(m.t))
        m.add_component(f"d{x}", DerivativeVar(m.component(x)))
    for x, rate in rates.items():
        add(m, f"balance_{x}", lambda m, t, x=x, rate=rate: m.component(f"d{x}")[t] == rate(m, t))
    return m


def vessel():
    """Any level is a steady state."""
    return plant({"h": lambda m, t: m.feed - m.out}, feed=1, out=1)


def only(assumptions):
    (sentence,) = assumptions
    return sentence


def test_a_band_from_a_table_widens_the_models_own_start(tmp_path):
    m = vessel()
    m.h[0].fix(50)
    pr.annotate(m, limits={"h": (None, 100)}, start={}, time_units="min")
    (tmp_path / "limits.csv").write_text("Variable,Normal low,Normal high,Safe high\nh,20,80,100\n")
    pr.read_limits(m, tmp_path / "limits.csv")
    result = assessed(m, causes={"out": 0}, required=40)
    assert is_tight(result, 20) and result.verdict is pr.Verdict.NOT_CERTIFIED


def test_an_open_side_of_a_band_keeps_the_starts():
    m = tank(normal={"level": (None, 7)})
    assert is_tight(assessed(m, causes=BLOCKED), 20)
    assert is_tight(assessed(m, causes={"tank.drain": 2}), 35)
    narrow = assessed(tank(normal={"level": (4.9, 5.1)}), causes=BLOCKED, required=30)
    assert is_tight(narrow, 35) and narrow.verdict is CERTIFIED


@pytest.mark.parametrize(
    "reading", [lambda x: 10 * x + 3, lambda x: x**2, lambda x: 100 - x, lambda x: 1 / x]
)
def test_a_band_on_what_is_no_state(reading):
    m = bare_tank()
    m.tank.y = pyo.Expression(m.t, rule=lambda b, t: reading(b.level[t]))
    limits, band = (tuple(sorted(map(reading, ends))) for ends in ((1, 9), (4, 7)))
    pr.annotate(m.tank, **TANK | {"limits": {"y": limits}, "normal": {"y": band}})
    result = assessed(m, causes=BLOCKED, required=15)
    assert is_tight(result, 20, 0.95) and result.verdict is CERTIFIED


def test_a_band_on_an_implicit_variable():
    """A head of 1.8 is a level of 7.632, and the limit of 2 is a level of 10."""
    m = implicit_tank()
    pr.annotate(m.tank, **TANK | {"limits": {"head": (None, 2)}, "normal": {"head": (None, 1.8)}})
    assert is_tight(assessed(m, causes=BLOCKED), 23.68, 0.9)


def test_a_band_on_several_states_must_be_held_by_the_start():
    def result(start):
        m = plant({"a": lambda m, t: m.feed, "b": lambda m, t: -m.b[t]}, feed=0)
        m.total = pyo.Expression(m.t, rule=lambda m, t: m.a[t] + m.b[t])
        pr.annotate(m, limits={"total": (None, 10)}, normal={"total": (None, 6)}, start=start)
        return assessed(m, causes={"feed": 1}, required=1)

    assert "total is normal as far as 6" in only(result({"a": 3, "b": 1}).assumptions)
    assert result({"a": (3, 5), "b": (0, 1)}).verdict is CERTIFIED


def test_analyze_begins_in_the_band_too():
    result = pr.analyze(tank(normal={"level": (3, 7)}))["tank"]
    assert result.verdict is CERTIFIED and 19 < result.safety_time <= result.time_to_limit <= 20
    away = pr.analyze(tank(normal={"level": (6, 7)}))["tank"]  # it settles at 5
    assert away.verdict is pr.Verdict.NOT_CERTIFIED and "outside its normal" in away.reasons[0]


def test_a_failure_begins_wherever_a_disturbance_has_taken_the_plant():
    """From a level of 6, at 0.15 a minute."""
    m = tank(disturbances=SWINGING)
    result = assessed(m, causes=BLOCKED, required=19)
    assert is_tight(result, 20, 0.99) and result.verdict is CERTIFIED
    assert is_tight(assessed(m, sensors={"tank.level": -20}), 20, 0.99)


@pytest.mark.slow
def test_the_page_of_analyze_times_a_trip_from_disturbed_operation(tmp_path):
    """Half of the true 20 min is less than the response. Half of the start's 23.3 min is not."""
    m, table = tank(disturbances=SWINGING), tmp_path / "limits.csv"
    table.write_text("Variable,Trip high,Safe high,Response time\ntank.level,7,9,11 min\n")
    pr.read_limits(m, table)
    report = pr.analyze(m)
    assert 19 < report["tank"].time_to_limit <= 20 and ">yes<" not in report.to_html(plots=0)
    again = pr.verify(saved(report, tmp_path / "proof.json"), m)
    assert again["tank"].time_to_limit == report["tank"].time_to_limit


@pytest.mark.slow
def test_a_set_point_below_disturbed_operation_does_not_help():
    """In the delay the level rises by 3.15: too much from 6, and not from the start's 5.5."""
    scenario = pr.Scenario("it", causes=BLOCKED)
    trip = pr.Trip("tank.level", above=7, delay=21, actions={"tank.feed": 0})
    assert pr.set_point(tank(disturbances=SWINGING), scenario, trip, horizon=100) is None


def test_a_start_that_holds_the_disturbances_is_kept_as_it_is():
    result = assessed(tank(disturbances={"feed": (0.9, 1.1)}), causes=BLOCKED, required=30)
    assert is_tight(result, 35 / 1.1, 0.999) and result.verdict is CERTIFIED
    assert not any("widened" in note for note in result.notes)


def test_a_plant_with_no_rest_is_an_assumption_only_if_something_fails():
    m = vessel()
    pr.annotate(m, limits={"h": (None, 100)}, start={"h": 50}, disturbances={"feed": (0.9, 1.1)})
    result = assessed(m, causes={"out": 0}, required=40)
    assert is_tight(result, 50 / 1.1) and result.verdict is CONDITIONAL
    assert "with feed anywhere" in only(result.assumptions)
    assert assessed(m).verdict is CERTIFIED


def test_an_alarm_on_a_totaliser_does_not_hide_disturbed_operation():
    rates = {"h": lambda m, t: m.feed - m.k * m.h[t], "total": lambda m, t: m.h[t]}
    m = plant(rates, feed=2, k=1)
    start = {"h": 2, "total": 0}
    pr.annotate(m, limits={"h": (None, 9)}, start=start, disturbances={"feed": (1, 3)})
    result = assessed(m, causes={"k": 0}, alarms=[pr.Alarm("total", above=1e3)], required=2.2)
    assert is_tight(result, 2) and result.verdict is pr.Verdict.NOT_CERTIFIED


def test_an_input_with_no_value_before_its_failure_is_an_assumption():
    m = bare_tank()
    pr.annotate(m.tank, **TANK, disturbances=SWINGING)
    result = assessed(m, causes=BLOCKED, required=5)
    assert "Fix the value that tank.drain has" in only(result.assumptions)


def test_a_concentration_is_not_widened_below_zero():
    m = plant({"c": lambda m, t: m.feed - m.k * m.c[t]}, feed=1, k=1)
    pr.annotate(m, limits={"c": (0, 9)}, start={"c": 1}, disturbances={"feed": (0, 2)})
    lo, hi = map(nearest, assessed(m, causes={"k": 0})._answer.question.start["c"])
    assert 0 <= lo < 1e-6 and 2 <= hi < 2.01


def test_a_study_searches_for_disturbed_operation_once(monkeypatch):
    calls, search = [], disturbed.swing_of
    monkeypatch.setattr(disturbed, "swing_of", lambda law: calls.append(1) or search(law))
    scenarios = [
        pr.Scenario("blocked", causes=BLOCKED),
        pr.Scenario("silted", causes={"tank.area": 5}),
        pr.Scenario("spoofed", sensors={"tank.level": -1}),
    ]
    pr.assess(tank(disturbances=SWINGING), scenarios, horizon=10)
    assert len(calls) == 1


def test_a_pi_loop_under_a_wide_disturbance():
    m = drum(disturbances={"feed": (0.007, 0.013)})
    result = assessed(m, 2000, causes={"drum.valve": 0}, required=300)
    state, highest = [1.0, 0.0], 1.0
    for feed in (0.007, 0.013):  # a step after the integrator has settled is the worst
        run = solve_ivp(lambda _, x, w=feed: drum_rates(x, feed=w), (0, 2e4), state, max_step=20)
        state, highest = run.y[:, -1], max(highest, run.y[0].max())
    truth = (2.5 - highest) * 4 / 0.013
    assert result.verdict is CERTIFIED and 0.95 * truth < result.time_to_limit <= truth
    assert result.witness.initial["drum.level"] == pytest.approx(highest, abs=2e-3)


@pytest.mark.slow
def test_the_cooled_reactor_stays_certified_when_its_water_varies():
    m = cooled_reactor.build()
    water = {"water_temperature": (288, 298)}
    pr.annotate(m.reactor, **cooled_reactor.ANNOTATION, disturbances=water)
    result = assessed(m, 5000, causes={"reactor.valve": 0}, required=3400)
    assert result.verdict is CERTIFIED and result.time_to_limit < 3621


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_linear_plant_is_bounded_by_the_integral_of_its_impulse_response(seed):
    rng = np.random.default_rng(seed)
    n = 2 + seed % 3
    a, b = rng.normal(size=(n, n)).round(2), rng.normal(size=n).round(2)
    a -= np.eye(n) * round(np.linalg.eigvals(a).real.max() + 0.5, 2)
    names = [f"x{k}" for k in range(n)]
    rates = {
        x: sum(
            (symbol(y) * exact(c) for y, c in zip(names, row, strict=True)), symbol("w") * exact(g)
        )
        for x, row, g in zip(names, a, b, strict=True)
    }
    start = dict.fromkeys(names, (exact(0), exact(0)))
    law = posed(rates, start, {}, 1.0, ranges={"w": (exact(-1), exact(1))})
    step, response, gains = expm(a * 0.002), b, np.zeros(n)
    for _ in range(20_000):
        response = step @ response
        gains += 0.002 * np.abs(response)
    kept = disturbed.swing_of(law).kept
    reach = np.array([nearest(kept.box[x][1]) for x in names])
    assert not unproved_states(law, kept)
    assert (0.995 * gains < reach).all() and (reach < 1.1 * gains).all()
    shrunk = {x: (lo * exact(0.9), hi * exact(0.9)) for x, (lo, hi) in kept.box.items()}
    assert unproved_states(law, KeptBox(shrunk, kept.tubes))


def saved(result, path, edit=None):
    result.save(path)
    if edit is not None:
        top = json.loads(path.read_text())
        edit(top)
        path.write_text(json.dumps(top))
    return path


def test_a_saved_proof_holds_its_disturbed_operation(tmp_path):
    m, path = drum(disturbances={"feed": (0.009, 0.011)}), tmp_path / "proof.json"
    study = pr.assess(m, [pr.Scenario("it", causes={"drum.valve": 0})], horizon=400)
    assert pr.verify(saved(study, path)).verdict is pr.verify(path, m).verdict is CERTIFIED
    for edit in (
        lambda top: top["operation"][0].update(tubes=[]),
        lambda top: top["operation"][0]["box"].update({"drum.level": ["19/20", "21/20"]}),
        lambda top: top["scenarios"][0].update(operation=[]),
        lambda top: top["scenarios"][0].update(operation=[7]),
    ):
        with pytest.raises(pr.CertificateError):
            pr.verify(saved(study, path, edit))


def test_a_proof_from_before_bands_were_used_is_conditional(tmp_path):
    study = pr.assess(tank(), [pr.Scenario("it", causes=BLOCKED, required=30)], horizon=100)
    path, m = tmp_path / "proof.json", tank(normal={"level": (3, 7)})
    with pytest.raises(pr.CertificateError, match="other starts"):
        pr.verify(saved(study, path), m)
    saved(study, path, lambda top: top.update(version=3))
    assert "did not widen it" in only(pr.verify(path, m)["it"].assumptions)
    assert pr.verify(path, tank(normal={"level": (4.8, 5.2)})).verdict is CERTIFIED


@pytest.mark.parametrize("has_rates", [True, False])
def test_a_start_in_the_wrong_units_contradicts_the_model(has_rates):
    m = plant({"T": lambda m, t: m.heat}, heat=0)
    m.T[:].set_value(333.15)
    m.T[0].fix()
    m.dT[:].set_value(0 if has_rates else None)
    pr.annotate(m, limits={"T": (None, 353.15)}, start={"T": (59, 61)})
    result = assessed(m, causes={"heat": 1}, required=60)
    assert result.verdict is CONDITIONAL and "at 333.15" in only(result.assumptions)


def test_a_start_that_the_solution_has_left_behind():
    m = tank()
    m.tank.feed, m.tank.drain[:], m.tank.level[:], m.tank.dlevel[:] = 1.1, 1.1, 5.2, 0
    assert assessed(m, causes=BLOCKED, required=10).verdict is CERTIFIED
    m.tank.feed, m.tank.drain[:], m.tank.level[:] = 1.5, 1.5, 6
    assert "outside that, at 6" in only(assessed(m, causes=BLOCKED, required=10).assumptions)
    assert "outside that, at 6" in only(pr.analyze(m)["tank"].assumptions)


def test_a_placeholder_is_no_start_and_contradicts_none():
    def result(**stated):
        pr.annotate(m, limits={"h": (None, 100)}, **{"start": {}} | stated)
        return assessed(m, causes={"out": 0}, required=10)

    m = vessel()
    m.h[:], m.dh[:] = 0, 0
    assert "h = 0" in only(result().assumptions)
    assert result(start={"h": 70}).verdict is CERTIFIED
    m.h[0].fix(0)
    assert result().verdict is CERTIFIED


def test_placeholders_that_multiply_each_other():
    def rate(m, t):
        return m.feed - m.a[t] * m.b[t]

    m = plant({"a": rate, "b": lambda m, t: -m.a[t] * m.b[t]}, feed=0)
    m.a[:], m.b[:], m.da[:], m.db[:] = 0, 0, 0, 0
    pr.annotate(m, limits={"a": (None, 100)}, start={})
    assert assessed(m, 5, causes={"feed": 1}).verdict is CONDITIONAL


def test_values_that_break_an_initial_inequality_are_no_solution():
    m = tank(start={})
    m.tank.dlevel[:] = 0
    m.heel = pyo.Constraint(expr=m.tank.level[0] >= 7)
    result = assessed(m, causes=BLOCKED, required=5)
    assert any("level = 5" in sentence for sentence in result.assumptions)


def test_a_start_pieced_together_from_a_start_up():
    def result(start):
        rates = {
            "c": lambda m, t: m.feed - 0.1 * m.c[t],
            "T": lambda m, t: 5 * m.c[t] - m.cooling * (m.T[t] - 55),
        }
        m = plant(rates, feed=0.1, cooling=1)
        m.T[0].fix(20)
        m.c[0].fix(0)
        pr.annotate(m, limits={"T": (None, 80)}, start=start)
        return assessed(m, causes={"cooling": 0, "feed": 0}, required=5)

    assert "may belong to a start-up" in only(result({"T": 60}).assumptions)
    running = result({"T": 60, "c": 1})
    assert running.verdict is CERTIFIED and is_tight(running, 10 * math.log(5 / 3))
    assert result({}).verdict is result({"T": (19, 21)}).verdict is CERTIFIED


def test_a_trip_that_has_fired_before_anything_fails():
    def result(name="tank.level", causes=BLOCKED, sensors=None, **side):
        trip = pr.Trip(name, delay=1, actions={"tank.feed": 0}, **side)
        return assessed(tank(), 10, causes=causes, sensors=sensors or {}, trips=[trip])

    assert "has fired before anything fails" in only(result(above=4).assumptions)
    assert result(below=7).verdict is result("tank.drain", above=0.5).verdict is CONDITIONAL
    assert result(above=5).verdict is CERTIFIED  # in a part of the start, and the rest is proved
    assert result("tank.drain", below=0.1).verdict is CERTIFIED  # at once, by the cause
    assert result(causes={}, sensors={"tank.level": 3}, above=7).verdict is CERTIFIED


def test_a_cooler_that_was_cut_down_after_its_start_was_stated():
    from testbed.plants.sized_for_trips import cooler

    unit = (m := cooler()).fs.x
    hot, cold = "hot_side_outlet.temperature", "cold_side_outlet.temperature"
    pr.annotate(
        unit,
        limits={hot: (None, 316)},
        inputs={"cold_side_inlet.flow_vol": (1e-4, 4e-3)},
        holdup={"hot_side": 0.1, "cold_side": 0.2},
        start={hot: (309.6, 309.9), cold: (305.5, 305.8)},
    )
    starved = {"causes": {"fs.x.cold_side_inlet.flow_vol": 1e-4}, "required": 50}
    assert assessed(m, 50, **starved).verdict is CERTIFIED
    unit.area.fix(3.25)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(m))
    assert "outside that, at 315.78" in only(assessed(m, 50, **starved).assumptions)


def started_up(feed, start, **initial):
    """With a feed of 0.1 it runs at c = 1 and T = 60. With none, it is a batch that ends at 55."""
    rates = {
        "c": lambda m, t: m.feed - 0.1 * m.c[t],
        "T": lambda m, t: 5 * m.c[t] - m.cooling * (m.T[t] - 55),
    }
    m = plant(rates, feed=feed, cooling=1)
    for name, number in initial.items():
        m.component(name)[0].fix(number)
    pr.annotate(m, limits={"T": (None, 80)}, start={"T": start})
    return assessed(m, causes={"cooling": 0, "feed": 0}, required=3)


@pytest.mark.parametrize("initial", [{"c": 0, "T": 60}, {"c": 0}, {"c": 0.5}])
@pytest.mark.parametrize("start", [60, (50, 62)])
def test_a_start_up_that_begins_at_the_running_temperature(start, initial):
    assert "settles inside the stated start with c = 1," in only(
        started_up(0.1, start, **initial).assumptions
    )


def test_a_charge_and_a_rough_steady_state_are_no_start_ups():
    batch = started_up(0, (54, 60), c=1)
    assert batch.verdict is CERTIFIED and is_tight(batch, 10 * math.log(5 / 3))
    assert started_up(0.1, (59, 61), c=1.01).verdict is CERTIFIED


@pytest.mark.parametrize("a", [1, (0.9, 1.1)])
def test_a_closed_circuit_under_a_disturbance(a, tmp_path):
    """b rises to 6/11 of the total, and then gains 1 in unit time."""
    rates = {
        "a": lambda m, t: m.back * m.b[t] - m.k * m.a[t],
        "b": lambda m, t: m.k * m.a[t] - m.back * m.b[t] + m.leak,
    }
    m = plant(rates, k=1, back=1, leak=0)
    pr.annotate(m, limits={"b": (None, 5)}, start={"a": a, "b": 1}, disturbances={"k": (0.8, 1.2)})
    scenario = pr.Scenario("Leak", causes={"leak": 1, "k": 0, "back": 0}, required=3)
    study = pr.assess(m, [scenario], horizon=20)
    assert study.verdict is CERTIFIED
    true = 5 - (2 if a == 1 else 2.1) * 6 / 11
    assert 0.95 * true < study["Leak"].time_to_limit <= true
    study.save(path := tmp_path / "study.json")
    assert pr.verify(path, m).verdict is CERTIFIED

    saved = json.loads(path.read_text())
    saved["operation"][0]["tubes"][0]["reduced"]["box"]["a"] = ["9/10", "11/10"]
    path.write_text(json.dumps(saved))
    with pytest.raises(pr.CertificateError):
        pr.verify(path)


def test_a_total_that_leaks_is_not_conserved():
    a, b, k = map(symbol, "abk")
    start = dict.fromkeys("ab", (exact(1), exact(1)))
    free, units = {"k": (exact(0.8), exact(1.2))}, dict.fromkeys("ab", "plant")
    law = posed({"a": b - k * a, "b": k * a - b}, start, {}, 1.0, units=units, ranges=free)
    kept = disturbed.swing_of(law).kept
    assert not unproved_states(law, kept)
    assert unproved_states(
        changed(law, rates=law.plant.rates | {"b": k * a - b * exact(0.999999)}), kept
    )
    assert unproved_states(law, KeptBox(kept.box | {"b": (exact(0.9), exact(1.09))}, kept.tubes))


@pytest.mark.slow
def test_a_lightly_damped_plant_at_resonance():
    """The peak-to-peak gain of x'' + 2ζx' + x = w is coth(πζ / 2√(1 − ζ²))."""
    x, v, w = map(symbol, "xvw")
    rates, start = {"v": w - x - v * exact(0.06), "x": v}, dict.fromkeys("vx", (exact(0),) * 2)
    free, units = {"w": (exact(-1), exact(1))}, dict.fromkeys("vx", "plant")
    law = posed(rates, start, {}, 1.0, units=units, ranges=free)
    kept, gain = (
        disturbed.swing_of(law).kept,
        1 / math.tanh(math.pi * 0.03 / 2 / math.sqrt(1 - 0.03**2)),
    )
    assert not unproved_states(law, kept) and gain <= nearest(kept.box["x"][1]) < 1.05 * gain
