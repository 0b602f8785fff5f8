"""The page judges each trip from its own trip point, with its stroke. Truths are closed forms."""

import math
import re
from types import SimpleNamespace

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_resilience as pr
from testbed.plants.scenarios import tank as controlled_tank
from tests.reading.tables.limit_files import csv_file


def plant(rates, parameters, **annotation):
    """`rates` maps each state to a function of the values by name."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    for name, value in parameters.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    for x in rates:
        m.add_component(x, pyo.Var(m.t))
        m.add_component(f"d{x}", DerivativeVar(m.component(x)))

    def values(t):
        return {x: m.component(x)[t] for x in rates} | {p: m.component(p) for p in parameters}

    def balance(x):
        return lambda m, t: m.component(f"d{x}")[t] == rates[x](**values(t))

    for x in rates:
        m.add_component(f"balance_{x}", pyo.Constraint(m.t, rule=balance(x)))
    pr.annotate(m, time_units="s", **annotation)
    return m


def judged(m, trips, causes, horizon=300):
    """The checks by trip point, and the findings as the page shows them."""
    study = pr.assess(m, [pr.Scenario("it", causes=causes, trips=trips)], horizon=horizon)
    return as_shown(study)


def as_shown(study):
    shown = re.findall(r'<td class="finding( unmet)?">([^<]*)', study.to_html(plots=0))
    checks = [check for found in study._findings for check in found.trips]
    return {
        check.trip.level: SimpleNamespace(**vars(check) | {"finding": text, "is_met": not is_red})
        for check, (is_red, text) in zip(checks, shown, strict=True)
    }


def heated_tank(h=50):
    rates = {
        "h": lambda feed, out, **_: feed - out,
        "T": lambda heat, out, **_: heat * (1 - out),
    }
    limits = {"h": (None, 100), "T": (None, 80)}
    return plant(rates, {"feed": 1, "out": 1, "heat": 1}, limits=limits, start={"h": h, "T": 60})


def tank(limits=(None, 100)):
    rates = {"h": lambda feed, out, **_: feed - out}
    return plant(rates, {"feed": 1, "out": 1}, limits={"h": limits}, start={"h": 50})


def level_trip(level, delay, feed=0):
    return pr.Trip("h", above=level, delay=delay, actions={"feed": feed})


BLOCKED = {"out": 0}
HEATER_TRIP = pr.Trip("T", above=65, delay=1, actions={"heat": 0})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("delay", "finding"),
    [(27, "no"), (20, "from the failure, yes; from the trip point, not proved"), (10, "yes")],
)
def test_a_trip_that_fires_only_after_another_has_acted(delay, finding):
    """T would pass its limit at 20. The level trips at 22, and would pass its own at 50."""
    checks = judged(heated_tank(), [HEATER_TRIP, level_trip(72, delay)], BLOCKED)
    assert checks[72].finding == finding and checks[65].finding.startswith("yes")
    assert checks[65].is_met == (finding == "yes")
    assert 49 < checks[72].safety_time <= 50 and 2 * 10 <= checks[72].after_trip_point <= 28
    assert 14 < checks[65].after_trip_point <= 15


@pytest.mark.slow
def test_a_wide_start_does_not_cost_a_later_trip_its_time():
    """It fires between 12 and 52, and has 28 on every trajectory."""
    checks = judged(heated_tank(h=(20, 60)), [HEATER_TRIP, level_trip(72, 10)], BLOCKED)
    assert checks[72].finding == "yes" and 20 <= checks[72].after_trip_point <= 28


def test_a_backup_is_judged_alone_and_from_its_own_point():
    checks = judged(tank(), [level_trip(60, 2), level_trip(95, 4)], BLOCKED)
    assert checks[60].finding == "yes" and 39 < checks[60].after_trip_point <= 40
    assert checks[95].finding.startswith("not needed while the other trips act; alone, ")
    assert not checks[95].is_met and 4.5 < checks[95].after_trip_point <= 5


NO_BACKUP = "not needed while the other trips act; alone, it is not proved to hold the limit"


@pytest.mark.slow
@pytest.mark.parametrize(("feed", "finding"), [(0, "yes"), (0.9, NO_BACKUP)])
def test_a_backup_must_hold_the_limit_by_itself(feed, finding):
    checks = judged(tank(), [level_trip(60, 2), level_trip(80, 2, feed)], BLOCKED)
    assert (checks[60].finding, checks[80].finding) == ("yes", finding)


@pytest.mark.slow
@pytest.mark.parametrize(("action", "finding"), [("heat", "yes"), ("feed", NO_BACKUP)])
def test_a_backup_must_hold_only_its_own_limit(action, finding):
    backup = pr.Trip("T", above=70, delay=1, actions={action: 0})
    checks = judged(heated_tank(), [HEATER_TRIP, backup, level_trip(60, 1)], BLOCKED)
    assert [checks[level].finding for level in (65, 70, 60)] == ["yes", finding, "yes"]


def test_a_trip_that_fires_if_just_one_other_fails_has_a_row():
    """With no trip acting, T passes its limit at 20, long before the level is at 95."""
    checks = judged(heated_tank(), [HEATER_TRIP, level_trip(72, 2), level_trip(95, 20)], BLOCKED)
    assert checks[95].finding.startswith("not needed while the other trips act")


@pytest.mark.slow
def test_a_helping_trip_does_not_lengthen_the_process_safety_time():
    """The second halves the rise from 60 on, and the first comes too late in either case."""
    checks = judged(tank(), [level_trip(55, 60), level_trip(60, 0, feed=0.5)], BLOCKED)
    assert checks[55].finding == "no" and 49 < checks[55].safety_time <= 50


def test_a_trip_that_has_fired_in_normal_operation_is_no_yes():
    check = judged(tank(), [level_trip(40, 1)], BLOCKED)[40]
    assert check.finding == "not proved: its trip point is passed in normal operation"


def test_a_trip_that_cannot_fire_has_no_row():
    low = pr.Trip("h", below=10, delay=100, actions={"feed": 2})
    checks = judged(tank((0, 100)), [low, level_trip(60, 2)], BLOCKED)
    assert {level: check.finding for level, check in checks.items()} == {60: "yes"}


def separator(stroke):
    rates = {"P": lambda stem, outlet, P, **_: 0.4 * (stem - outlet * P / 60), "stem": stroke}
    start = {"P": (59.5, 60), "stem": 1}
    return plant(rates, {"outlet": 1, "solenoid": 1}, limits={"P": (None, 76)}, start=start)


def travel(seconds):
    def rate(stem, solenoid, **_):
        return (solenoid - 1) * pyo.Expr_if(stem >= 0.01, 1 / seconds, 100 / seconds * stem)

    return rate


def lag(seconds):
    return lambda stem, solenoid, **_: (solenoid - stem) / seconds


SHUTDOWN = pr.Trip("P", above=70, delay=2, actions={"solenoid": 0})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stroke", "truth", "finding"),
    [
        (travel(20), 19.8, "no"),
        (travel(4), 3.96, "yes"),
        (lag(0.5), 0.5 * math.log(100), "yes"),
        (lag(2), 2 * math.log(100), "from the failure, yes; from the trip point, not proved"),
    ],
)
def test_a_modelled_stroke_is_part_of_the_response(stroke, truth, finding):
    """15 s are left after the trip point, of 40 s."""
    check = judged(separator(stroke), [SHUTDOWN], {"outlet": 0})[70]
    assert check.finding == finding and truth <= check.stroke <= 1.15 * truth
    assert check.response == 2 + check.stroke


def test_a_stroke_is_counted_with_a_sensor_in_error():
    """The trip sees 70 at a true 71, so 12.5 s are left."""
    scenario = pr.Scenario("it", causes={"outlet": 0}, sensors={"P": -1}, trips=[SHUTDOWN])
    (check,) = as_shown(pr.assess(separator(lag(0.5)), [scenario], horizon=300)).values()
    assert check.finding.startswith("yes") and 12 < check.after_trip_point <= 12.5
    assert check.stroke == pytest.approx(0.5 * math.log(100), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("speed", "finding"), [(120, "yes"), (10, "not proved: it acts through the lag of stem")]
)
def test_a_lag_that_depends_on_the_process_must_leave_half_of_the_time_in_hand(speed, finding):
    """It costs about P / speed, which is 0.6 s or 7.2 s, of the 15 s / 2 - 2 s that it may."""
    m = separator(lambda stem, solenoid, P, **_: (solenoid - stem) * speed / P)
    assert judged(m, [SHUTDOWN], {"outlet": 0})[70].finding == finding


@pytest.mark.parametrize(
    ("held", "finding"), [(12, "yes"), (25, "not proved: it acts through the lag of upper")]
)
def test_a_tank_upstream_is_no_stroke(held, finding):
    """All that it holds comes down after the trip, into a room of 40, less 2 for the delay."""
    rates = {
        "upper": lambda feed, upper, **_: feed - upper / held,
        "h": lambda upper, out, **_: upper / held - out,
    }
    limits = {"h": (None, 100), "upper": (None, 50)}
    m = plant(rates, {"feed": 1, "out": 1}, limits=limits, start={"upper": held, "h": 50})
    check = judged(m, [level_trip(60, 2)], BLOCKED)[60]
    assert (check.finding, check.response) == (finding, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("heating", "finding"),
    [(0.1, "yes"), (0.38, "not proved: the stroke of stem, for a later limit")],
)
def test_a_stroke_toward_a_later_limit_counts(heating, finding):
    """The trip fires at 10 and h would fail at 50. T would at 200 or 53, and its valve takes 60."""
    rates = {
        "h": lambda feed, out, **_: feed - out,
        "T": lambda stem, out, **_: heating * stem * (1 - out),
        "stem": travel(60),
    }
    limits, start = {"h": (None, 100), "T": (None, 80)}, {"h": 50, "T": 60, "stem": 1}
    m = plant(rates, {"feed": 1, "out": 1, "solenoid": 1}, limits=limits, start=start)
    trip = pr.Trip("h", above=60, delay=2, actions={"feed": 0, "solenoid": 0})
    assert judged(m, [trip], BLOCKED)[60].finding == finding


def test_a_delay_that_is_not_stated_is_no_yes():
    check = judged(tank(), [pr.Trip("h", above=99, actions={"feed": 0})], BLOCKED)[99]
    assert (check.finding, check.response) == ("not proved: no delay is stated", None)


def test_a_finding_that_rests_on_an_assumption_says_so():
    m = tank()
    m.del_component(m.balance_h)
    m.valve = pyo.Var(initialize=1, bounds=(0.5, 1))
    m.valve.fix()
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dh[t] == m.valve - m.out)
    trip = pr.Trip("h", above=60, delay=1, actions={"valve": 0})
    assert judged(m, [trip], BLOCKED)[60].finding == "yes, under the assumptions"


def test_a_finding_that_rests_on_a_short_horizon_says_so():
    short = judged(tank(), [level_trip(98, 60)], BLOCKED, horizon=1)[98]
    assert short.finding == "not needed within the horizon of 1 s" and not short.is_met
    weak = judged(tank(), [level_trip(60, 1, feed=0.01)], BLOCKED)[60]
    assert weak.finding == "yes, within the horizon"
    assert judged(tank(), [level_trip(98, 60)], {"out": 1})[98].finding == "not needed"


def test_analyze_does_not_pass_a_trip_point_that_it_has_not_judged(tmp_path):
    m = controlled_tank(start=None)
    header = ["Variable", "Safe low", "Normal low", "Normal high", "Trip high", "Safe high"]
    rows = [[*header, "Response time"], ["tank.level", 1, 3, 7, 8.9, 9, "9 min"]]
    pr.read_limits(m, csv_file(tmp_path, rows))
    assert ">from the fault, yes; from the trip point, not proved<" in pr.analyze(m).to_html(
        plots=0
    )


def test_a_level_that_is_still_rising_at_the_horizon_has_no_peak():
    scenarios = [
        pr.Scenario("rising", causes=BLOCKED),
        pr.Scenario("stopped", causes=BLOCKED, trips=[level_trip(60, 2)]),
    ]
    study = pr.assess(tank(), scenarios, horizon=45)
    assert "h is still rising at the horizon, at 95, against" in study["rising"].witness.description
    assert "h peaks at 62, against" in study["stopped"].witness.description
