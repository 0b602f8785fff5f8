"""Where a sensor's error goes is stated, or each way that the model allows is proved."""

import json
import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from idaes.models.control.controller import ControllerType
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

import pyomo_resilience as pr
from testbed.plants.idaes_units import gas_tank

CERTIFIED, CONDITIONAL = pr.Verdict.CERTIFIED, pr.Verdict.CONDITIONAL


class At:
    """A model's components at one time."""

    def __init__(self, m, t):
        self._m, self._t = m, t

    def __getattr__(self, name):
        found = self._m.component(name)
        return found[self._t] if found.is_indexed() else found


def plant(rates, signals=None, expressions=None, data=None, fixed=None, **annotation):
    """Each rule takes the values at one time. A signal that is under inputs has that law."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    for name in (*rates, *(signals or ()), *(fixed or ())):
        m.add_component(name, pyo.Var(m.t))
    for name, value in (fixed or {}).items():
        m.component(name).fix(value)
    for name, value in (data or {}).items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))

    def equation(name, rule):
        return pyo.Constraint(m.t, rule=lambda m, t: m.component(name)[t] == rule(At(m, t)))

    def expression(rule):
        return pyo.Expression(m.t, rule=lambda m, t: rule(At(m, t)))

    for name, rule in (expressions or {}).items():
        m.add_component(name, expression(rule))
    for name, rule in rates.items():
        m.add_component(f"d{name}", DerivativeVar(m.component(name)))
        m.add_component(f"{name}_balance", equation(f"d{name}", rule))
    for name, rule in (signals or {}).items():
        m.add_component(f"{name}_is", equation(name, rule))
    pr.annotate(m, **annotation)
    return m


def assessed(m, horizon, **scenario):
    return pr.assess(m, [pr.Scenario("Failure", **scenario)], horizon=horizon)["Failure"]


def first_zero(rates, start, room):
    events = lambda _, x: room(x)  # noqa: E731
    run = solve_ivp(
        lambda _, x: rates(*x), (0, 300), start, events=events, rtol=1e-9, atol=1e-9, max_step=1
    )
    return next(iter(run.t_events[0]), math.inf)


def is_timed(result, truth):
    is_found = result.witness.exit_time == pytest.approx(truth, rel=1e-3)
    return is_found and 0.85 * truth <= result.time_to_limit <= truth


def heater(kind="expressions", read=lambda x: x.T - 333.15, **more):
    """A reading 30 low shuts the valve, and T then rises by 2 a second."""
    parts = {"signals": {"valve": lambda x: 0.5 + 0.1 * read(x)} | more, "expressions": {}}
    parts[kind] |= {"TC": lambda x: x.T - 273.15}
    stated = {"limits": {"TC": (None, 80)}, "inputs": {"valve": (0, 1)}, "start": {"T": 333.15}}
    return plant({"T": lambda x: 2 - 4 * x.valve}, **parts, **stated)


@pytest.mark.parametrize("kind", ["expressions", "signals"])
@pytest.mark.parametrize("alarms", [[], [pr.Alarm("TC", above=70)]])
def test_an_error_on_a_copy_reaches_what_reads_the_variable_whatever_the_alarms(kind, alarms):
    assert is_timed(assessed(heater(kind), 30, sensors={"TC": -30}, alarms=alarms), 10)


def test_an_error_on_a_copy_may_reach_a_deviation():
    m = heater(read=lambda x: x.off, off=lambda x: x.T - 333.15)
    result = assessed(m, 30, sensors={"TC": -30}, alarms=[pr.Alarm("TC", above=70)])
    assert is_timed(result, 10) and "off is read through the faulty sensor" in result.reasons[-1]


@pytest.mark.parametrize("gain", [1, 1.000001])
def test_an_error_on_a_copy_spares_another_transmitter(gain):
    m = heater(read=lambda x: x.TT2 - 333.15, TT2=lambda x: gain * x.T)
    result = assessed(m, 30, sensors={"TC": -30}, alarms=[pr.Alarm("TC", above=70)])
    assert result.verdict is CERTIFIED


def test_an_error_on_a_curve_of_what_a_law_reads_is_an_assumption():
    m, alarms = heater(glow=lambda x: (x.T / 100) ** 4), [pr.Alarm("glow", above=140)]
    (assumed,) = assessed(m, 5, sensors={"glow": -20}, alarms=alarms).assumptions
    assert "what reads T itself" in assumed
    assert assessed(m, 5, sensors={"glow": -20, "T": 0}, alarms=alarms).verdict is CERTIFIED


def drum(limits=None, **stated):
    def demand(x):
        return 40 + 0.06 * (x.I - x.water - x.swell)

    rates = {
        "water": lambda x: (x.feed - 40) / 10,
        "swell": lambda x: (-4 * (x.feed - 40) - x.swell) / 12,
        "feed": lambda x: (80 * x.valve - x.feed) / 4,
        "I": lambda x: -(x.water + x.swell) / 400,
        "J": lambda x: (demand(x) - x.feed) / 6,
    }
    return plant(
        rates,
        {"valve": lambda x: 0.5 + 0.008 * (demand(x) - x.feed + x.J)},
        limits={"water": (-100, 400)} | (limits or {}),
        inputs={"valve": (0, 1)},
        start=dict.fromkeys(rates, 0) | {"feed": 40},
        **stated,
    )


def drum_time():
    def rates(water, swell, feed, i, j):
        error = 40 + 0.06 * (i - water - swell) - (feed + 10)
        valve = np.clip(0.5 + 0.008 * (error + j), 0, 1)
        swelling, filling = (-4 * (feed - 40) - swell) / 12, (80 * valve - feed) / 4
        return (feed - 40) / 10, swelling, filling, -(water + swell) / 400, error / 6

    return first_zero(rates, [0, 0, 40, 0, 0], lambda x: x[0] + 100)


def test_a_false_flow_does_not_enter_a_drums_swell():
    errors = {"feed": 10, "water": 0}
    unstated = assessed(drum(), 150, sensors=errors)
    assert is_timed(unstated, drum_time()) and "swell is physical" in unstated.reasons[-1]
    stated = assessed(drum(controller_states=["I", "J"]), 150, sensors={"feed": 10})
    assert is_timed(stated, drum_time()) and stated.reasons[0].startswith("A real trajectory")


def two_tanks(limits=None, gain=1, **stated):
    return plant(
        {"h": lambda x: (x.feed - 0.8 * x.h) / 30, "sump": lambda x: 0.4 * (gain * x.h - x.sump)},
        {"feed": lambda x: 1.6 + 4 * (2 - x.h)},
        limits={"h": (None, 3)} | (limits or {}),
        inputs={"feed": (0, 4)},
        start={"h": 2, "sump": 2},
        **stated,
    )


SUMP_TRIP = pr.Trip("sump", below=1.2, delay=1, actions={"feed": 0})
SPOOFED = pr.Scenario("Failure", sensors={"h": -1.5}, trips=[SUMP_TRIP])
OVERFLOW = first_zero(
    lambda h: [(min(4, 1.6 + 4 * (3.5 - h)) - 0.8 * h) / 30], [2], lambda x: x[0] - 3
)


@pytest.fixture(scope="module")
def study():
    return pr.assess(two_tanks(), [SPOOFED], horizon=40)


def test_the_worst_interpretation_is_reported_and_is_not_called_real(study):
    result = study["Failure"]
    assert is_timed(result, OVERFLOW) and not result.witness.fired
    assert "sump is physical" in result.reasons[-1] and "controller_states" in result.reasons[-1]
    assert "real trajectory" not in str(study) and "sump is physical" in str(result.witness)


def test_stated_states_and_no_others_get_the_error():
    tank, filtered = (
        pr.assess(two_tanks(controller_states=states), [SPOOFED], horizon=40)["Failure"]
        for states in ([], ["sump"])
    )
    assert is_timed(tank, OVERFLOW) and len(tank.reasons) == 1
    assert filtered.verdict is CERTIFIED
    assert list(filtered.witness.fired.values()) == pytest.approx([2.06], abs=0.1)


def test_a_controller_state_must_be_a_state():
    m = plant(
        {"h": lambda x: 1 - x.out},
        {"out": lambda x: x.h},
        limits={"h": (0, 3)},
        start={"h": 1},
        controller_states=["out"],
    )
    with pytest.raises(pr.ModelError, match="'out' is not a state"):
        assessed(m, 1)


def test_a_witness_is_repeated_in_its_own_interpretation(study):
    for source in (two_tanks(), study, two_tanks(controller_states=[])):
        run = pr.simulate(source, study["Failure"].witness)
        assert run["h"][-1] == pytest.approx(3, abs=1e-3) and run["sump"][-1] > 2


def test_the_file_holds_and_checks_every_interpretation(study, tmp_path):
    study.save(path := tmp_path / "study.json")
    for model in (None, two_tanks()):
        assert pr.verify(path, model)["Failure"] == study["Failure"]
    with pytest.raises(pr.CertificateError, match="ways for a sensor's error"):
        pr.verify(path, two_tanks(controller_states=[]))
    saved = json.loads(path.read_text())
    saved["scenarios"][0]["alternatives"][0]["evidence"] = {}
    path.write_text(json.dumps(saved))
    with pytest.raises(pr.CertificateError):
        pr.verify(path)


def test_a_proof_of_one_interpretation_is_no_proof_of_the_model(tmp_path):
    path = tmp_path / "study.json"
    pr.assess(two_tanks(controller_states=["sump"]), [SPOOFED], horizon=40).save(path)
    with pytest.raises(pr.CertificateError, match="ways for a sensor's error"):
        pr.verify(path, two_tanks())
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 3}))
    assert pr.verify(path, two_tanks()).verdict is CONDITIONAL


@pytest.mark.slow
def test_a_set_point_holds_in_every_interpretation():
    """As a filter the sump reads 0.2 lower than as a tank, so its high trip must be set lower."""
    scenario = pr.Scenario("Failure", sensors={"h": -0.2}, causes={"feed": 4})
    found = []
    for stated in ({}, {"controller_states": ["sump"]}, {"controller_states": []}):
        m = plant(
            {
                "h": lambda x: (x.supply * x.feed - 0.8 * x.h) / 30,
                "sump": lambda x: 0.4 * (x.h - x.sump),
            },
            {"feed": lambda x: 1.6 + 4 * (2 - x.h)},
            data={"supply": 1},
            limits={"h": (None, 3)},
            inputs={"feed": (0, 4)},
            start={"h": 2, "sump": 2},
            **stated,
        )
        trip = pr.Trip("sump", above=2.5, delay=1, actions={"supply": 0})
        found.append(pr.set_point(m, scenario, trip, horizon=30))
    assert found[0] == found[1] == pytest.approx(found[2] - 0.2, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_alarms_far_limits_and_a_millionth_change_nothing(seed):
    draw = random.Random(seed)
    scenario = {"sensors": {"h": draw.uniform(-2, -1.3)}, "trips": [SUMP_TRIP] * draw.randrange(2)}
    alarms = [pr.Alarm(draw.choice(["h", "sump"]), above=draw.uniform(2.1, 2.9))]
    plain = assessed(two_tanks(), 40, **scenario)
    for other in (
        assessed(two_tanks(), 40, **scenario, alarms=alarms),
        assessed(two_tanks({"sump": (-1e4, 1e4)}), 40, **scenario),
        assessed(two_tanks(gain=1.000001), 40, **scenario),
    ):
        assert other.verdict is plain.verdict is pr.Verdict.NOT_CERTIFIED
        assert other.witness.exit_time == pytest.approx(plain.witness.exit_time, rel=1e-4)


@pytest.mark.parametrize("gain", [1, 1.000001, 2])
def test_a_flow_that_follows_a_level_may_share_its_transmitter(gain):
    """If it does, the feed opens fully and the level tends to 4."""
    m = plant(
        {"h": lambda x: (x.feed - x.out / gain) / 10},
        {"out": lambda x: gain * x.h, "feed": lambda x: 2 + 4 * (2 - x.out / gain)},
        limits={"h": (None, 3)},
        inputs={"feed": (0, 4)},
        start={"h": 2},
    )
    assert is_timed(assessed(m, 20, sensors={"h": -2}), 10 * math.log(2))


def pi_loops(count, limits=None):
    def loop(i):
        h, integral, valve = (lambda x, n=f"{n}{i}": getattr(x, n) for n in ("h", "I", "valve"))
        rates = {f"h{i}": lambda x: (1 - valve(x)) / 10, f"I{i}": lambda x: (h(x) - 2) / 20}
        return rates, {f"valve{i}": lambda x: 1 + h(x) - 2 + integral(x)}

    rates, laws = ({k: v for i in range(count) for k, v in loop(i)[at].items()} for at in (0, 1))
    return plant(
        rates,
        laws,
        limits={f"h{i}": (1, 3) for i in range(count)} | (limits or {}),
        inputs=dict.fromkeys(laws, (0, 2)),
        start={x: 2 if x[0] == "h" else 0 for x in rates},
    )


def test_a_plain_pi_loop_stays_certified_among_many():
    result = assessed(pi_loops(6), 60, sensors={"h0": -0.3})
    assert result.verdict is CERTIFIED and len(result._answer.parts) == 2


def test_past_the_limit_of_interpretations_the_rest_is_an_assumption():
    result = assessed(pi_loops(5), 5, sensors={f"h{i}": -0.3 for i in range(5)})
    assert result.verdict is CONDITIONAL and "controller_states" in result.assumptions[0]


def test_a_limit_on_an_integrator_is_judged_with_the_error():
    def rates(h, i):
        return -(h - 2.3 + i) / 10, (h - 2.3) / 20

    result = assessed(pi_loops(1, {"I0": (-0.04, 1)}), 20, sensors={"h0": -0.3})
    assert is_timed(result, first_zero(rates, [2, 0], lambda x: x[1] + 0.04))


def test_so_is_a_limit_on_a_clamped_integrator():
    rates = {
        "h": lambda x: (1 - x.valve) / 10,
        "I": lambda x: pyo.Expr_if(x.I >= -0.5, (x.h - 2) / 20, 0),
    }
    stated = {"limits": {"h": (1, 3), "I": (-0.04, 1)}, "start": {"h": 2, "I": 0}}
    m = plant(rates, {"valve": lambda x: x.h - 1 + x.I}, inputs={"valve": (0, 2)}, **stated)
    truth = first_zero(
        lambda h, i: (-(h - 2.3 + i) / 10, (h - 2.3) / 20), [2, 0], lambda x: x[1] + 0.04
    )
    assert is_timed(assessed(m, 20, sensors={"h": -0.3}), truth)


def test_a_false_flow_does_not_pass_the_limit_of_a_controlled_tank():
    m = plant(
        {"h": lambda x: (1 - x.h / 2) / 10, "sump": lambda x: (x.h / 2 - x.pump) / 10},
        {"pump": lambda x: 1 + (x.sump - 2) / 2},
        limits={"h": (0, 4), "sump": (1.5, 3)},
        inputs={"pump": (0, 2)},
        start={"h": 2, "sump": 2},
    )
    result = assessed(m, 60, sensors={"h": -1.5}, alarms=[pr.Alarm("h", above=3)])
    assert result.verdict is CERTIFIED


LEVEL = {"limits": {"h": (None, 3)}, "start": {"h": 2}}
BLINDED = {"sensors": {"h": -1.5}, "alarms": [pr.Alarm("h", above=2.5)]}


def test_an_input_with_no_law_may_follow_the_error():
    def result(**law):
        rates, stated = {"h": lambda x: (1 - x.valve) / 10}, {"inputs": {"valve": (0, 2)}}
        return assessed(plant(rates, fixed={"valve": 1}, **LEVEL, **stated, **law), 50, **BLINDED)

    assert result().verdict is CONDITIONAL and "valve has no law" in result().assumptions[0]
    assert result(controller={"valve": lambda m, t: 1}).verdict is CERTIFIED


@pytest.mark.parametrize(
    "parts",
    [
        {"signals": {"valve": lambda x: 1 + 0.5 * (x.h - 2)}},
        {"signals": {"valve": lambda x: 1 + (x.h - 2)}},
        {"signals": {"valve": lambda x: 1 + (x.h - 2) ** 3}},
        {"signals": {"off": lambda x: x.h - 2, "valve": lambda x: 1 + pyo.tanh(x.off)}},
        {"expressions": {"valve": lambda x: 1 + 0.5 * (x.h - 2)}},
    ],
)
def test_a_controller_that_is_not_listed_is_an_assumption(parts):
    m = plant({"h": lambda x: (1 - x.valve) / 10}, **parts, **LEVEL)
    (assumed,) = assessed(m, 20, **BLINDED).assumptions
    assert "not to reach valve" in assumed
    named = BLINDED | {"sensors": {"h": -1.5, "valve": 0}}
    assert assessed(m, 20, **named).verdict is CERTIFIED


@pytest.mark.parametrize("stated", [{}, {"controller_states": ["I"]}])
def test_so_is_an_integral_controller(stated):
    rates = {"h": lambda x: (1 - x.valve - x.h / 2) / 10, "I": lambda x: (x.h - 2) / 50}
    start = {"start": {"h": 2, "I": 0}}
    m = plant(rates, {"valve": lambda x: x.I / 2}, **LEVEL | start | stated)
    assert "not to reach valve" in assessed(m, 5, **BLINDED).assumptions[0]


@pytest.mark.parametrize(
    ("out", "is_doubted"),
    [
        (lambda x: 0.25 * x.h, False),
        (lambda x: 0.5 * pyo.sqrt(x.h / 2), False),
        (lambda x: 0.5 + 0.3 * (x.h - 2), True),
    ],
)
def test_beside_a_listed_controller_only_a_set_point_is_in_doubt(out, is_doubted):
    signals = {"out": out, "valve": lambda x: 0.5 + (x.h - 2)}
    rates = {"h": lambda x: (1 - x.valve - x.out) / 10}
    m = plant(rates, signals, **LEVEL, inputs={"valve": (0, 2)})
    assert assessed(m, 20, sensors={"h": -0.2}).verdict is (
        CONDITIONAL if is_doubted else CERTIFIED
    )


def test_so_is_a_controller_with_feedforward_from_an_input():
    signals = {"valve": lambda x: x.feed + 0.5 * (x.h - 2), "feed": lambda x: 2 - x.h / 2}
    m = plant({"h": lambda x: (x.feed - x.valve) / 10}, signals, **LEVEL, inputs={"feed": (0, 2)})
    assert "not to reach valve" in assessed(m, 5, sensors={"h": -0.2}).assumptions[0]


def hot_feed(law, start, **stated):
    rates = {"h": lambda x: (x.feed - 1) / 20, "T": lambda x: 2 * x.feed - x.k * (x.T - 40) / 10}
    stated |= {"limits": {"T": (None, 78)}, "inputs": {"feed": (0, 3)}}
    return plant(rates, {"feed": law}, data={"k": 1}, start={"T": 60, "h": start}, **stated)


def test_a_law_that_reads_only_a_state_with_no_limit_is_kept():
    m = hot_feed(lambda x: 1 + (2 - x.h), (1, 3))
    truth = first_zero(
        lambda h, T: ((2 - h) / 20, 2 * (3 - h) - 0.06 * (T - 40)), [1, 60], lambda x: x[1] - 78
    )
    result = assessed(m, 50, causes={"k": 0.6})
    assert is_timed(result, truth) and not result.assumptions
    (unit,) = pr.extract(m).values()
    assert unit.inputs[0].law.symbols == {"h"}


def swept_sensors(m, **options):
    return {name for scenario in pr.sweep(m, **options) for name in scenario.sensors}


def test_a_sweep_has_a_measured_level_that_has_no_limit():
    m = hot_feed(lambda x: 3 - x.h + 0.01 * (60 - x.T), 2, faults=[])
    assert swept_sensors(m) == {"h", "T"}
    assert is_timed(assessed(m, 20, sensors={"h": -30}), 10 * math.log(40 / 22))


def test_a_sweep_has_whatever_may_be_measured():
    assert swept_sensors(drum()) == {"water", "swell", "feed", "I", "J"}
    assert swept_sensors(drum(controller_states=["I", "J"])) == {"water", "swell", "feed"}
    twins = {"TT1": lambda x: x.T, "TT2": lambda x: x.T}
    m = heater(read=lambda x: x.TT1 - 333.15, **twins)
    assert swept_sensors(m, alarms=[pr.Alarm("TT2", above=340)]) == {"T", "TT1", "TT2"}


def test_a_sweep_of_a_saturated_pi_loop_with_anti_windup_can_be_assessed():
    signals = {
        "off": lambda x: (x.lagged - 2) * abs(x.lagged - 2),
        "wanted": lambda x: 1 + x.off + x.I,
        "excess": lambda x: x.valve - x.wanted,
        "valve": lambda x: 1 + pyo.tanh(x.wanted - 1),
    }
    rates = {
        "h": lambda x: (1 - x.valve) / 10,
        "lagged": lambda x: x.h - x.lagged,
        "I": lambda x: x.off / 20 + x.excess,
    }
    start = {"start": {"h": 2, "lagged": 2, "I": 0}}
    m = plant(rates, signals, **LEVEL | start, inputs={"valve": (0, 2)}, faults=[])
    assert swept_sensors(m) == {"h", "lagged", "I"}
    for result in pr.assess(m, pr.sweep(m)[::3], horizon=0.5).values():
        assert result.verdict is CERTIFIED, result.assumptions


def test_a_sweep_says_which_sensors_are_sound():
    signals = {
        "out": lambda x: pyo.sqrt(x.h),
        "leak": lambda x: 0.1 * (x.h - 1),
        "feed": lambda x: x.out + 2.1 - x.h,
    }
    rates = {"h": lambda x: (x.feed - x.out - x.leak) / 10}
    m = plant(rates, signals, **LEVEL, inputs={"feed": (0, 3)}, faults=[])
    scenarios = pr.sweep(m, errors={"h": 0.1, "leak": 0})[::3]
    assert [s.sensors for s in scenarios] == [
        {"out": 0.28, "h": 0, "leak": 0},
        {"h": 0.1, "leak": 0},
    ]
    assert pr.assess(m, scenarios, horizon=5).verdict is CERTIFIED


@pytest.mark.parametrize("stated", [{}, {"controller_states": []}])
@pytest.mark.parametrize(
    "rate",
    [
        lambda x: (1 - (1 + 0.5 * (x.h - x.sp))) / 10,
        lambda x: 0.02 - 0.1 * (x.h - 1.8),
        lambda x: 0.1 - (1 + pyo.tanh(x.h - x.sp)) * pyo.sqrt(x.h / 2) / 10,
    ],
)
def test_a_law_that_is_written_into_a_balance_is_an_assumption(rate, stated):
    m = plant({"h": rate}, data={"sp": 2}, **LEVEL, **stated)
    (assumed,) = assessed(m, 20, **BLINDED).assumptions
    assert "not to enter h_balance" in assumed


@pytest.mark.parametrize(
    "rate", [lambda x: 1 - x.h / 2, lambda x: (2 - x.h) / 10, lambda x: 0.15 - 0.1 * (x.h - 0.5)]
)
def test_a_drain_or_a_lag_in_a_balance_is_not(rate):
    assert assessed(plant({"h": rate}, **LEVEL), 20, **BLINDED).verdict is CERTIFIED


@pytest.mark.parametrize(("ambient", "verdict"), [(298, CERTIFIED), (335, CONDITIONAL)])
def test_a_heat_loss_to_far_surroundings_is_no_controller(ambient, verdict):
    signals = {"loss": lambda x: 0.1 * (x.T - ambient), "duty": lambda x: 4.2 + (340 - x.T) / 2}
    stated = {"limits": {"T": (None, 360)}, "start": {"T": 340}, "inputs": {"duty": (0, 10)}}
    m = plant({"T": lambda x: (x.duty - x.loss) / 10}, signals, **stated)
    assert assessed(m, 20, sensors={"T": -3}).verdict is verdict


def test_a_limit_on_an_observer_is_judged_with_the_error():
    def rates(h, guess):
        feed = 1 + 0.1 * (2 - guess)
        return (feed - h / 2) / 10, (feed - guess / 2) / 10 + h - 1.5 - guess

    m = plant(
        {
            "h": lambda x: (x.feed - x.h / 2) / 10,
            "guess": lambda x: (x.feed - x.guess / 2) / 10 + x.h - x.guess,
        },
        {"feed": lambda x: 1 + 0.1 * (2 - x.guess)},
        limits={"h": (0, 4), "guess": (1, 3)},
        inputs={"feed": (0, 2)},
        start={"h": 2, "guess": 2},
    )
    truth = first_zero(rates, [2, 2], lambda x: x[1] - 1)
    assert is_timed(assessed(m, 5, sensors={"h": -1.5}), truth)


@pytest.mark.parametrize("sound", [{}, {"LT2": 0}])
def test_transmitters_that_are_expressions_cannot_fail_apart(sound):
    twins = {"LT1": lambda x: 25 * x.h, "LT2": lambda x: 25 * x.h}
    law = {"valve": lambda x: 1 + 0.01 * (x.LT1 + x.LT2 - 100)}
    m = plant({"h": lambda x: (1 - x.valve) / 10}, law, twins, **LEVEL, inputs={"valve": (0, 2)})
    (assumed,) = assessed(m, 5, sensors={"LT1": -5} | sound).assumptions
    assert "shared by LT2" in assumed


def test_a_sweep_shifts_the_set_point_of_an_idaes_controller_that_moves_no_input():
    m = gas_tank(ControllerType.PI)
    start = {"outlet.pressure": 3e5, "outlet.temperature": 400}
    start |= {"outlet.mole_frac_comp[benzene]": 0.5, "control.mv_integral_component": 0}
    pr.annotate(m.fs.tank, limits={"outlet.pressure": (1.5e5, 4.5e5)}, start=start)
    high, low = pr.sweep(m, errors={"fs.tank.outlet.pressure": 1e5})
    assert (high.causes, low.causes) == ({"fs.control.setpoint": 2e5}, {"fs.control.setpoint": 4e5})
    assert pr.assess(m, [low], horizon=1).verdict is CERTIFIED


def test_a_sweep_sizes_the_integrator_of_a_loop_whose_set_point_is_an_input():
    rates = {
        "h": lambda x: (x.flow - 1) / 10,
        "flow": lambda x: 2 * x.valve - x.flow,
        "J": lambda x: x.target - x.flow,
    }
    laws = {"target": lambda x: 3 - x.h, "valve": lambda x: 0.5 + 0.1 * (x.target - x.flow + x.J)}
    stated = {"start": {"h": 2, "flow": 1, "J": 0}, "inputs": {"target": (0, 2), "valve": (0, 1)}}
    errors = [scenario.sensors for scenario in pr.sweep(plant(rates, laws, **LEVEL | stated))]
    assert {"J": 0.2 / 0.1} in errors


@pytest.mark.parametrize("is_held", [True, False])
def test_a_tank_under_its_own_law_is_no_missing_controller(is_held):
    """With no law that reads it, the second state could as well be a controller's lag."""
    m = plant(
        {
            "T": lambda x: 0.3 * (x.next - x.T) + 290 - x.T + 100 * x.power,
            "next": lambda x: 0.3 * (x.T - x.next) + 290 - x.next + 4 * (x.wall - x.next),
            "wall": lambda x: 100 * x.second - 4 * (x.wall - x.next),
        },
        signals={
            "power": lambda x: 0.4 + 0.04 * (330 - x.T),
            "second": lambda x: 0.4 + 0.04 * (330 - (x.next if is_held else x.T)),
        },
        limits={"T": (305, 360)},
        inputs={"power": (0, 1), "second": (0, 1)},
        start={"T": 330, "next": 330, "wall": 340},
    )
    result = assessed(m, 1, sensors={"T": -3})
    assert result.verdict is (CERTIFIED if is_held else CONDITIONAL)
