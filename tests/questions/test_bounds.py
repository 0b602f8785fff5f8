"""A bound or a capacity that the user set is proved, or is an assumption that names it."""

import json
import math
import random
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.network import Arc
from scipy.integrate import solve_ivp

import pyomo_resilience as pr
from pyomo_resilience.check.tubes.exact_signs import Boxes
from pyomo_resilience.numerics.algebra.expression import constant, symbol, total
from pyomo_resilience.numerics.algebra.functions import call
from pyomo_resilience.numerics.algebra.numeric import Program

CERTIFIED, CONDITIONAL = pr.Verdict.CERTIFIED, pr.Verdict.CONDITIONAL


def dynamic(**states):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    for name, bounds in states.items():
        m.add_component(name, pyo.Var(m.t, bounds=bounds))
        m.add_component(f"d{name}", DerivativeVar(m.component(name)))
    return m


def holds(m, **rules):
    for name, rule in rules.items():
        m.add_component(name, pyo.Constraint(m.t, rule=lambda m, t, rule=rule: rule(t)))


def assessed(m, causes, horizon=200, **more):
    return pr.assess(m, [pr.Scenario("F", causes=causes, **more)], horizon=horizon)["F"]


def assumed(result, name):
    return result.verdict is CONDITIONAL and any(name in text for text in result.assumptions)


def tank(form="bound", limits=(None, 3), annotated=True):
    """With a feed of f > 1, the valve reaches 1 after -10 ln(1 - 0.2 / (f - 0.8)) seconds."""
    m = dynamic(h=(None, None))
    m.valve = pyo.Var(m.t, bounds=(0, 1) if form == "bound" else (None, None))
    m.feed, m.open = (pyo.Param(initialize=value, mutable=True) for value in (0.8, 1))
    holds(
        m,
        balance=lambda t: 10 * m.dh[t] == m.feed * m.open - m.valve[t],
        law=lambda t: m.valve[t] == 0.8 + (m.h[t] - 2),
    )
    if form == "inequality":
        holds(m, capacity=lambda t: m.valve[t] <= 1)
    elif form == "range":
        holds(m, capacity=lambda t: (0, 2 * m.valve[t], 2))
    elif form == "of the state":
        holds(m, capacity=lambda t: 0.8 + (m.h[t] - 2) <= 1)
    elif form == "output":
        m.power = pyo.Var(m.t, bounds=(0, 5))
        holds(m, pump=lambda t: m.power[t] == 5 * m.valve[t] ** 2)
    elif form == "at some times":
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=5)
        for t in m.t:
            m.valve[t].setub(1 if t == 4 else 2)
    if annotated:
        pr.annotate(m, limits={"h": limits}, start={"h": 2})
    return m


FORMS = {
    "bound": "valve",
    "inequality": "capacity",
    "range": "capacity",
    "of the state": "capacity",
    "output": "power",
    "at some times": "valve",
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_a_capacity_is_proved_or_assumed_however_it_is_written(form):
    assert assumed(assessed(tank(form), {"feed": 1.3}), FORMS[form])
    assert assessed(tank(form), {"feed": (0.7, 0.95)}).verdict is CERTIFIED


def test_a_bound_that_only_another_trajectory_passes_is_assumed():
    assert assumed(assessed(tank(limits=(1, 3)), {"feed": (0.2, 1.3)}), "valve")


def test_a_bound_that_holds_for_the_required_time_ends_the_claims_instead():
    saturates = -10 * math.log(1 - 0.2 / 0.5)
    result = assessed(tank(), {"feed": 1.3}, required=3)
    assert result.verdict is CERTIFIED
    assert 3 <= result.time_to_limit <= saturates
    assert assumed(assessed(tank(), {"feed": 1.3}, required=saturates * 1.01), "valve")


def test_a_bound_that_is_named_as_a_target_is_no_assumption():
    m = tank("inequality", annotated=False)
    pr.annotate(m, limits={"h": (None, 3)}, start={"h": 2}, specifications=["capacity"])
    assert assessed(m, {"feed": 1.3}).verdict is CERTIFIED


def test_verify_derives_the_assumption_whatever_the_witness(tmp_path):
    m, path = tank(), tmp_path / "proof.json"
    pr.assess(m, [pr.Scenario("F", causes={"feed": (0.8, 1.3)})], horizon=200).save(path)
    data = json.loads(path.read_text())
    data["scenarios"][0]["witness"].update(times=[0.0], free={"feed": [0.8]})
    path.write_text(json.dumps(data))
    assert pr.verify(path).verdict is pr.verify(path, m).verdict is CONDITIONAL
    data["plants"][0]["bounded"] = {}
    path.write_text(json.dumps(data).replace("CONDITIONAL", "CERTIFIED"))
    assert pr.verify(path, m).verdict is CONDITIONAL


def test_set_point_warns_of_a_bound_that_is_passed_before_the_trip():
    trip = pr.Trip("h", above=2.5, delay=1, actions={"open": 0.3})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pr.set_point(tank(), pr.Scenario("F", causes={"feed": 2.5}), trip, horizon=100)
    assert any("valve is assumed" in str(each.message) for each in caught)


def lagged_valve(is_clipped):
    m = dynamic(h=(None, None), valve=(0, 0.9))
    m.feed = pyo.Param(initialize=0.5, mutable=True)
    m.signal, m.flow = pyo.Var(m.t), pyo.Var(m.t, bounds=(0, 0.63))
    holds(
        m,
        balance=lambda t: 10 * m.dh[t] == 0.7 * m.feed - m.flow[t],
        orifice=lambda t: m.flow[t] == 0.7 * m.valve[t],
        actuator=lambda t: 0.3 * m.dvalve[t] == m.signal[t] - m.valve[t],
        law=lambda t: m.signal[t] == 0.5 + 2 * (m.h[t] - 2),
    )
    inputs = {"signal": (0, 0.9)} if is_clipped else {}
    pr.annotate(m, limits={"h": (None, 4)}, start={"h": 2, "valve": 0.5}, inputs=inputs)
    return m


def test_a_lagged_valve_that_passes_its_bound_is_assumed():
    assert assumed(assessed(lagged_valve(False), {"feed": 1.5}), "valve")


def test_a_lagged_valve_whose_signal_is_clipped_is_proved_at_both_stops():
    assert assessed(lagged_valve(True), {"feed": (0, 1.5)}, horizon=30).verdict is CERTIFIED


STOPS = {
    "smoothed": lambda x: (pyo.sqrt(x**2 + 1e-8) - pyo.sqrt((x - 0.9) ** 2 + 1e-8) + 0.9) / 2,
    "abs": lambda x: (abs(x) - abs(x - 0.9) + 0.9) / 2,
    "if": lambda x: pyo.Expr_if(x >= 0.9, 0.9, pyo.Expr_if(x <= 0, 0, x)),
    "tanh": lambda x: 0.45 + 0.45 * pyo.tanh(x),
}


@pytest.mark.slow
@pytest.mark.parametrize("stop", STOPS)
@pytest.mark.parametrize("lag", [0, 0.3])
def test_a_stop_that_is_written_into_the_law_is_proved(stop, lag):
    m = dynamic(h=(None, None), valve=(0, 0.9))
    m.feed, m.flow = pyo.Param(initialize=0.5, mutable=True), pyo.Var(m.t, bounds=(0, None))
    moved = (lambda t: lag * m.dvalve[t] + m.valve[t]) if lag else m.valve.__getitem__
    if not lag:
        m.del_component(m.dvalve)
    holds(
        m,
        balance=lambda t: 10 * m.dh[t] == m.feed - m.flow[t],
        orifice=lambda t: m.flow[t] == m.valve[t] * pyo.sqrt(m.h[t] / 5),
        law=lambda t: moved(t) == STOPS[stop](0.5 + 2 * (m.h[t] - 5)),
    )
    pr.annotate(m, limits={"h": (None, 14)}, start={"h": 5} | ({"valve": 0.5} if lag else {}))
    assert assessed(m, {"feed": (-0.5, 1.5)}, horizon=10).verdict is CERTIFIED


def test_a_bound_on_a_states_rate_is_checked():
    for most, verdict in ((0.04, CONDITIONAL), (0.06, CERTIFIED)):  # the level rises at 0.05
        m = tank("none")
        for rate in m.dh.values():
            rate.setub(most)
        assert assessed(m, {"feed": 1.3}).verdict is verdict


KINETICS = {
    "first order": lambda a, r: r == 2 * a,
    "second order": lambda a, r: r == 2 * a**2,
    "order 1.5": lambda a, r: r == pyo.sqrt(abs(a)) * a,
    "Monod": lambda a, r: r == 2 * a / (0.5 + a),
    "implicit": lambda a, r: r + 0.3 * r**3 + 0.1 * pyo.tanh(r) == 2 * a,
    "never stops": lambda a, r: r == 0.2 + a / 10,
}


def reactor(kinetics):
    m = dynamic(a=(0, 0.7), b=(0, None), c=(0, None), T=(0, None))
    m.rate = pyo.Var(m.t, domain=pyo.NonNegativeReals, initialize=0.1)
    m.heat = pyo.Var(m.t, domain=pyo.NonNegativeReals)
    m.fed = pyo.Param(initialize=0.7, mutable=True)
    holds(
        m,
        kinetics=lambda t: KINETICS[kinetics](m.a[t], m.rate[t]),
        release=lambda t: m.heat[t] == 3 * m.b[t] * pyo.exp(-300 / m.T[t]) + m.c[t] * m.b[t],
        of_a=lambda t: m.da[t] == 0.3 * (m.fed - m.a[t]) - m.rate[t],
        of_b=lambda t: m.db[t] == m.rate[t] - 0.3 * m.b[t] - m.b[t] * pyo.exp(-300 / m.T[t]),
        of_c=lambda t: m.dc[t] == m.b[t] * pyo.exp(-300 / m.T[t]) - 0.3 * m.c[t],
        energy=lambda t: m.dT[t] == m.heat[t] + 0.3 * (300 - m.T[t]),
    )
    pr.annotate(m, limits={"T": (None, 340)}, start={"a": 0.7, "b": 0, "c": 0, "T": 300})
    return m


@pytest.mark.slow
@pytest.mark.parametrize("kinetics", list(KINETICS)[:-1])
def test_concentrations_that_start_at_zero_or_decay_to_it_are_proved(kinetics):
    result = assessed(reactor(kinetics), {"fed": (0, 0.7)}, horizon=20)
    assert (result.verdict, result.assumptions) == (CERTIFIED, ())


def test_a_rate_that_goes_on_at_zero_concentration_is_assumed():
    assert assumed(assessed(reactor("never stops"), {"fed": 0}, horizon=5), "a is assumed")


def test_a_feed_above_the_concentrations_bound_is_assumed():
    assert assumed(assessed(reactor("first order"), {"fed": 6}, horizon=5), "a is assumed")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outflow", "verdict"),
    [
        (lambda x: pyo.Expr_if(x >= 0, 0, 0.5), CONDITIONAL),
        (lambda x: pyo.Expr_if(x <= 0, 0, 0.5) * x, CERTIFIED),
        (lambda x: pyo.sqrt(abs(x)), CONDITIONAL),
    ],
)
def test_a_rate_that_is_zero_on_the_face_but_not_lipschitz_proves_nothing(outflow, verdict):
    """x = -t²/4 solves x' = -√|x| from zero."""
    m = dynamic(x=(0, None), y=(None, None))
    m.k = pyo.Param(initialize=1, mutable=True)
    holds(m, of_x=lambda t: m.dx[t] == -outflow(m.x[t]), of_y=lambda t: m.dy[t] == m.x[t] + m.k)
    pr.annotate(m, limits={"y": (None, 100)}, start={"x": (0, 1), "y": 0})
    assert assessed(m, {"k": 2}, horizon=1).verdict is verdict


def test_the_fraction_that_the_others_leave_is_proved():
    m = dynamic(a=(0, 1), b=(0, 1))
    m.c, m.k = pyo.Var(m.t, bounds=(0, 1)), pyo.Param(initialize=1, mutable=True)
    holds(
        m,
        rest=lambda t: m.a[t] + m.b[t] + m.c[t] == 1,
        of_a=lambda t: m.da[t] == 0.1 * m.c[t] - m.k * m.a[t],
        of_b=lambda t: m.db[t] == m.k * m.a[t] - 0.7 * m.b[t],
    )
    pr.annotate(m, limits={"b": (None, 0.9)}, start={"a": 1, "b": 0})
    assert assessed(m, {"k": (1, 1.2)}, horizon=5).verdict is CERTIFIED


@pytest.mark.parametrize(("most", "verdict"), [(30, CERTIFIED), (15, CONDITIONAL)])
def test_a_capacity_that_an_input_drives_is_proved_on_the_tube(most, verdict):
    """The duty ends at 20."""
    m = dynamic(T=(None, None))
    m.u, m.duty = pyo.Var(m.t), pyo.Var(m.t, bounds=(0, most))
    m.heat = pyo.Param(initialize=10, mutable=True)
    holds(
        m,
        energy=lambda t: 50 * m.dT[t] == m.heat - m.duty[t],
        jacket=lambda t: m.duty[t] == m.u[t] * (m.T[t] - 280),
        law=lambda t: m.u[t] == 0.5 + 0.1 * (m.T[t] - 300),
    )
    pr.annotate(m, limits={"T": (None, 350)}, start={"T": 300}, inputs={"u": (0, 1)})
    assert assessed(m, {"heat": 20}).verdict is verdict


@pytest.mark.slow
@pytest.mark.parametrize(("share", "verdict"), [(0.99, CONDITIONAL), (1.02, CERTIFIED)])
def test_a_second_tube_proves_an_output_that_boxes_overstate(share, verdict, tmp_path):
    peak = (
        solve_ivp(lambda t, y: [0.2 - y[0] - y[1], y[0]], (0, 30), [0, 0], max_step=0.02)
        .y.sum(axis=0)
        .max()
    )
    m = dynamic(h=(None, None), i=(None, None))
    m.valve = pyo.Var(m.t, bounds=(-1, share * peak))
    m.feed = pyo.Param(initialize=0, mutable=True)
    holds(
        m,
        balance=lambda t: m.dh[t] == m.feed - m.valve[t],
        integral=lambda t: m.di[t] == m.h[t],
        law=lambda t: m.valve[t] == m.h[t] + m.i[t],
    )
    pr.annotate(m, limits={"h": (None, 3)}, start={"h": 0, "i": 0})
    study = pr.assess(m, [pr.Scenario("F", causes={"feed": 0.2})], horizon=30)
    study.save(tmp_path / "proof.json")
    assert study.verdict is pr.verify(tmp_path / "proof.json").verdict is verdict


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("share", "verdict"), [(0.995, CONDITIONAL), (1.05, CERTIFIED)])
def test_a_bound_is_certified_only_if_a_hand_written_simulation_keeps_it(seed, share, verdict):
    draw = random.Random(seed).uniform
    lag, gain, feed = draw(0.2, 3), draw(0.5, 3), draw(0.6, 1.2)
    run = solve_ivp(
        lambda t, y: [(feed - y[1]) / 10, (0.5 + gain * y[0] - y[1]) / lag],
        (0, 60),
        [0, 0.5],
        max_step=0.05,
    )
    m = dynamic(h=(None, None), valve=(0, share * run.y[1].max()))
    m.feed = pyo.Param(initialize=0.5, mutable=True)
    holds(
        m,
        balance=lambda t: 10 * m.dh[t] == m.feed - m.valve[t],
        actuator=lambda t: lag * m.dvalve[t] == 0.5 + gain * m.h[t] - m.valve[t],
    )
    pr.annotate(m, limits={"h": (None, 5)}, start={"h": 0, "valve": 0.5})
    assert assessed(m, {"feed": feed}, horizon=60).verdict is verdict


def cooled_vessel(capacity, form="bound"):
    """The hot feed needs 204 kW, and the normal one 46 kW."""
    pytest.importorskip("idaes")
    from idaes.core import FlowsheetBlock
    from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
    from idaes.models.unit_models import Heater

    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.liquid = SaponificationParameterBlock()
    cooler = m.fs.cooler = Heater(property_package=m.fs.liquid)
    cooler.inlet.flow_vol.fix(1e-3)
    cooler.inlet.conc_mol_comp.fix(100)
    cooler.inlet.conc_mol_comp[0, "H2O"].fix(55388)
    cooler.inlet.temperature.fix(322)
    cooler.inlet.pressure.fix(101325)
    cooler.outlet.temperature.fix(311)
    if form == "bound":
        cooler.heat_duty[0].setlb(-capacity)
    else:
        m.fs.rating = pyo.Constraint(expr=cooler.heat_duty[0] >= -capacity)
    m.fs.vessel = Heater(property_package=m.fs.liquid)
    m.fs.vessel.heat_duty.fix(0)
    m.fs.pipe = Arc(source=cooler.outlet, destination=m.fs.vessel.inlet)
    start = {"outlet.temperature": 311}
    pr.annotate(
        m.fs.vessel, limits={"outlet.temperature": (None, 320)}, start=start, holdup="500 L"
    )
    return m


@pytest.mark.parametrize("form", ["bound", "inequality"])
def test_the_duty_that_holds_a_coolers_outlet_is_checked(form):
    hot = {"fs.cooler.inlet.temperature": 360}
    assert assumed(assessed(cooled_vessel(2.0e5, form), hot, horizon=3600), "cooler")
    assert assessed(cooled_vessel(2.1e5, form), hot, horizon=3600).verdict is CERTIFIED


def test_a_tank_upstream_that_only_a_duty_depends_on_is_followed():
    m = cooled_vessel(2.0e5)
    fs = m.fs
    from idaes.models.unit_models import Heater

    fs.tank = Heater(property_package=fs.liquid)
    fs.tank.heat_duty.fix(0)
    for name, members in fs.cooler.inlet.vars.items():
        for index, member in members.items():
            fs.tank.inlet.vars[name][index].fix(member.value)
            member.unfix()
    fs.feed_pipe = Arc(source=fs.tank.outlet, destination=fs.cooler.inlet)
    pr.annotate(fs.tank, holdup="100 L", start={"outlet.temperature": 322})
    assert assumed(assessed(m, {"fs.tank.inlet.temperature": 360}, horizon=3600), "heat")
    assert assessed(m, {"fs.tank.inlet.temperature": 350}, horizon=3600).verdict is CERTIFIED


def test_bands_prove_a_growth_rate_by_the_bound_of_a_state_with_no_stated_range():
    m = dynamic(X=(0, None), S=(0, None))
    m.D, m.mu = pyo.Var(m.t), pyo.Var(m.t, bounds=(0, 0.53))
    holds(
        m,
        growth=lambda t: m.mu[t] == 0.53 * m.S[t] / (0.12 + m.S[t]),
        cells=lambda t: m.dX[t] == (m.mu[t] - m.D[t]) * m.X[t],
        substrate=lambda t: m.dS[t] == m.D[t] * (4 - m.S[t]) - m.mu[t] * m.X[t] / 0.4,
    )
    pr.annotate(m, limits={"X": (0.8, None)}, normal={"X": (1.4, None)}, inputs={"D": (0, 0.8)})
    assert [unit.assumptions for unit in pr.extract(m).values()] == [()]


def two_valves(form, most, **normal):
    """The feed can fail to 1.3, and the level then stays below 2.5 and the valve below 1.3."""
    m = dynamic(h=(0, None))
    m.feed, m.valve = pyo.Var(m.t), pyo.Var(m.t, bounds=(None, most if form == "bound" else None))
    holds(
        m,
        balance=lambda t: 10 * m.dh[t] == m.feed[t] - m.valve[t],
        law=lambda t: m.valve[t] == 0.8 + (m.h[t] - 2),
        supply=lambda t: m.feed[t] == 0.8 - (m.h[t] - 2),
    )
    if form == "inequality":
        holds(m, capacity=lambda t: m.valve[t] <= most)
    pr.annotate(m, limits={"h": (None, 3)}, inputs={"feed": (0, 1.3)}, **normal)
    return m


@pytest.mark.slow
@pytest.mark.parametrize("form", ["bound", "inequality"])
def test_a_cycle_is_kept_short_of_a_bound_and_verified(form, tmp_path):
    m, path = two_valves(form, 1, start={"h": 2}), tmp_path / "proof.json"
    report = pr.analyze(m)
    (unit,) = report.values()
    saturates = -10 * math.log(1 - 0.2 / 0.5)
    assert unit.verdict is CERTIFIED
    assert 0.7 * saturates < unit.safety_time <= unit.time_to_limit <= saturates
    report.save(path)
    assert pr.verify(path).verdict is pr.verify(path, m).verdict is CERTIFIED
    (wide,) = pr.analyze(two_valves(form, 1.6, start={"h": 2})).values()
    assert (wide.verdict, wide.safety_time) == (CERTIFIED, math.inf)


def test_a_cycle_whose_normal_operation_passes_a_bound_is_assumed():
    (unit,) = pr.analyze(two_valves("bound", 0.82, start={"h": (1.9, 2.1)})).values()
    assert assumed(unit, "valve")


@pytest.mark.parametrize("form", ["bound", "inequality"])
def test_bands_prove_a_computed_variables_bound_up_to_the_limits(form):
    normal = {"normal": {"h": (None, 2.1)}}
    (unit,) = pr.analyze(two_valves(form, 1, **normal)).values()
    assert assumed(unit, "valve")
    assert pr.analyze(two_valves(form, 1.8, **normal)).verdict is CERTIFIED


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_sign_is_proved_only_where_no_sampled_point_is_negative(seed):
    rng, count, proved = np.random.default_rng(seed), 30, 0
    x, y = symbol("x"), symbol("y")
    atoms = [
        *(x, y, 1 - x, x - y, constant(1), call("clip", x + y, 0, 1), call("tanh", y)),
        *(call("abs", x - 1, 0), call("ramp", y, 0), call("abs", y, 1e-4), call("if", x - y, x, y)),
    ]
    for _ in range(15):
        picks = rng.integers(len(atoms), size=(3, 2))
        expr = total(atoms[a] * atoms[b] * int(rng.choice([1, 1, -1])) for a, b in picks)
        ranges = {name: np.sort(rng.uniform(-1, 2, (2, count)), axis=0) for name in "xy"}
        boxes = Boxes(count, ranges).given([(x, True), (1 - x, True)])
        with np.errstate(all="ignore"):
            flags = boxes.nonnegative(expr, np.ones(count, bool))
        points = np.array([rng.uniform(*boxes.ranges[n], (50, count)) for n in "xy"])
        values = Program([expr], {"x": 0, "y": 1})(points.reshape(2, -1)).reshape(50, count)
        assert (values[:, flags] >= -1e-12).all()
        proved += flags.sum()
    assert proved > count


def quenched(stock, form="bound", **stated):
    """The quench ends at the heat's rate, so with a heat of 2 it uses 2t - 10(1 - exp(-t/10))."""
    m = dynamic(T=(None, None), inventory=(0, None) if form == "bound" else (None, None))
    m.heat, m.open = (pyo.Param(initialize=1, mutable=True) for _ in range(2))
    m.flow = pyo.Var(m.t)
    holds(
        m,
        energy=lambda t: 10 * m.dT[t] == m.heat * m.open - m.flow[t],
        law=lambda t: m.flow[t] == 1 + (m.T[t] - 300),
        reservoir=lambda t: m.dinventory[t] == -m.flow[t],
    )
    if form == "inequality":
        holds(m, inventory_left=lambda t: m.inventory[t] >= 0)
    elif form == "level":
        m.inventory_level = pyo.Var(m.t, domain=pyo.NonNegativeReals)
        holds(m, geometry=lambda t: 4 * m.inventory_level[t] == m.inventory[t])
    start = {"T": 300} | ({} if stock is None else {"inventory": stock})
    pr.annotate(m, limits={"T": (None, 305)}, **(stated or {"start": start}))
    return m


@pytest.mark.slow
@pytest.mark.parametrize("form", ["bound", "inequality", "level"])
def test_a_reservoir_that_no_limit_depends_on_is_followed_to_its_bound(form, tmp_path):
    assert assumed(assessed(quenched(385, form), {"heat": 2}), "inventory")  # it needs 390
    assert assumed(assessed(quenched(None, form), {"heat": 2}), "inventory")
    m, path = quenched(400, form), tmp_path / "proof.json"
    pr.assess(m, [pr.Scenario("F", causes={"heat": 2})], horizon=200).save(path)
    assert pr.verify(path).verdict is pr.verify(path, m).verdict is CERTIFIED


def test_set_point_warns_of_a_reservoir_that_runs_dry():
    trip = pr.Trip("T", above=303, delay=1, actions={"open": 0})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pr.set_point(quenched(5), pr.Scenario("F", causes={"heat": 9}), trip, horizon=100)
    assert any("inventory is assumed" in str(each.message) for each in caught)


def with_a_bystander(kind, **stated):
    m = two_valves("bound", None, **stated)
    m.x = pyo.Var(m.t, bounds=(0, None))
    if kind in ("total", "ample total"):
        m.x.setlb(None)
        m.x.setub(1.5 if kind == "total" else 4)
        holds(m, header=lambda t: m.x[t] == m.valve[t] + 0.4 * m.h[t])
        return m
    m.dx, m.other = DerivativeVar(m.x), pyo.Var(m.t, initialize=1)
    m.other.fix()
    rates = {
        "reservoir": lambda t: -m.feed[t],
        "meter": lambda t: m.feed[t],
        "downstream": lambda t: 2 * m.h[t] - pyo.sqrt(m.x[t]),
        "apart": lambda t: -m.other[t],
    }
    holds(m, of_x=lambda t: m.dx[t] == rates[kind](t))
    return m


@pytest.mark.slow
@pytest.mark.parametrize("stated", [{"start": {"h": 2}}, {"normal": {"h": (None, 2.1)}}])
def test_analyze_assumes_only_the_bystanders_that_may_pass_their_bounds(stated):
    for kind in ("reservoir", "total"):
        (unit,) = pr.analyze(with_a_bystander(kind, **stated)).values()
        assert assumed(unit, "x is assumed") or assumed(unit, "bound x ≤ 1.5"), kind
    for kind in ("meter", "downstream", "apart", "ample total"):
        assert pr.analyze(with_a_bystander(kind, **stated)).verdict is CERTIFIED, kind


@pytest.mark.parametrize("kind", ["meter", "downstream", "apart"])
def test_a_state_that_cannot_pass_its_bound_or_is_apart_needs_no_start(kind):
    assert assessed(with_a_bystander(kind, start={"h": 2}), {"feed": 1.3}).verdict is CERTIFIED


@pytest.mark.parametrize(("stock", "verdict"), [(150, CONDITIONAL), (250, CERTIFIED)])
def test_a_reservoir_that_a_constant_flow_drains_is_checked(stock, verdict):
    m = dynamic(T=(None, None), inventory=(0, None))
    m.heat, m.flow = (pyo.Param(initialize=1, mutable=True) for _ in range(2))
    holds(
        m,
        energy=lambda t: m.dT[t] == m.heat - m.flow * (m.T[t] - 299),
        reservoir=lambda t: m.dinventory[t] == -m.flow,
    )
    pr.annotate(m, limits={"T": (None, 305)}, start={"T": 300, "inventory": stock})
    assert assessed(m, {"heat": 2}).verdict is verdict


@pytest.mark.parametrize(("most", "is_assumed"), [(1, True), (1.8, False)])
def test_a_design_block_assumes_a_capacity_that_some_design_may_pass(most, is_assumed):
    m = dynamic(h=(0, None))
    m.area = pyo.Var(bounds=(5, 20), initialize=10)
    m.feed, m.valve = pyo.Var(m.t), pyo.Var(m.t, bounds=(None, most))
    holds(
        m,
        balance=lambda t: m.area * m.dh[t] == m.feed[t] - m.valve[t],
        law=lambda t: m.valve[t] == 0.8 + (m.h[t] - 2),
        supply=lambda t: m.feed[t] == 0.8 - (m.h[t] - 2),
    )
    stated = {"normal": {"h": (None, 2.1)}, "inputs": {"feed": (0, 1.3)}, "fault_time": 5}
    pr.annotate(m, limits={"h": (None, 3)}, **stated)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        m.safety = pr.ResilienceBlock(design=[m.area])
    assert any("valve is assumed" in text for text in m.safety.assumptions) is is_assumed


def test_a_stop_short_of_the_variables_own_limit_is_checked():
    m = tank(annotated=False)
    pr.annotate(m, limits={"h": (None, 3), "valve": (None, 1.5)}, start={"h": 2})
    assert assumed(assessed(m, {"feed": 1.3}), "valve")


def test_a_ceiling_on_a_flow_of_a_steady_flowsheet_is_a_capacity_and_a_floor_is_a_target():
    m = cooled_vessel(1e9)
    flow, cause = m.fs.vessel.outlet.flow_vol[0], "fs.cooler.inlet.flow_vol"
    m.fs.pump = pyo.Constraint(expr=flow <= 1.5e-3)
    m.fs.demand = pyo.Constraint(expr=flow >= 0.9e-3)
    assert assumed(assessed(m, {cause: 2e-3}, horizon=600), "pump")
    assert assessed(m, {cause: 0.5e-3}, horizon=600).verdict is CERTIFIED


@pytest.mark.parametrize("upset", ["cause", "disturbance"])
def test_a_fixed_outlet_temperature_with_no_capacity_is_assumed_where_it_hides_an_upset(upset):
    """With its duty kept, the cooler passes on 349 K, and the vessel's limit is 320 K."""
    m, feed = cooled_vessel(1), "fs.cooler.inlet.temperature"
    m.fs.cooler.heat_duty[0].setlb(None)
    own = {"fs.vessel.heat_duty": 1000}
    if upset == "cause":
        assert assessed(m, own, horizon=600).verdict is CERTIFIED
        assert assumed(assessed(m, {feed: 360}, horizon=600), "perfect controller")
    else:
        limits, start = ({"outlet.temperature": x} for x in ((None, 320), 311))
        stated = {"disturbances": {"cooler.inlet.temperature": (320, 360)}, "holdup": "500 L"}
        pr.annotate(m.fs.vessel, limits=limits, start=start, **stated)
        assert assumed(assessed(m, own, horizon=600), "perfect controller")


def stopping_valve(**limits):
    """The valve lags behind its signal, and stops at 1. A feed of 1.3 then fills the tank."""
    m = dynamic(h=(None, None), valve=(0, 1))
    m.feed = pyo.Param(initialize=0.8, mutable=True)
    holds(
        m,
        balance=lambda t: 10 * m.dh[t] == m.feed - m.valve[t],
        lag=lambda t: m.dvalve[t] == 0.8 + (m.h[t] - 2) - m.valve[t],
    )
    pr.annotate(m, limits=limits, start={"h": 2, "valve": 0.8})
    return m


def test_a_limit_on_a_state_does_not_excuse_a_stop_that_endangers_another():
    m = stopping_valve(h=(None, 3), valve=(None, 1.5))
    assert assumed(assessed(m, {"feed": 1.3}), "valve")
    assert assessed(m, {"feed": 0.9}).verdict is CERTIFIED
    assert assessed(stopping_valve(valve=(None, 1.5)), {"feed": 1.3}).verdict is CERTIFIED


def test_an_overflow_short_of_a_limit_counts_only_if_the_level_can_come_back():
    """A trip at 7 that acts 1 late drains the tank to 1 by 10, or by 9.5 if it spills at 7.5."""
    m = dynamic(h=(0, 7.5))
    m.feed = pyo.Param(initialize=0, mutable=True)
    m.open = pyo.Param(initialize=1, mutable=True)
    holds(m, balance=lambda t: m.dh[t] == (m.feed + 1) * m.open - 1)
    pr.annotate(m, limits={"h": (1, 10)}, start={"h": 5})
    assert assessed(m, {"feed": 1}, horizon=4.5).verdict is CERTIFIED
    trip = pr.Trip("h", above=7, delay=1, actions={"open": 0})
    assert assumed(assessed(m, {"feed": 1}, horizon=6, trips=[trip]), "h is assumed")


def test_a_peak_past_a_limit_heeds_the_bound_behind_it(tmp_path):
    """The level rises at 1 from 5, and the tank spills at 10. A float follows it with a lag."""
    m = dynamic(h=(0, 10), y=(None, None))
    m.feed = pyo.Param(initialize=0, mutable=True)
    holds(m, balance=lambda t: m.dh[t] == m.feed, lag=lambda t: m.dy[t] == m.h[t] - m.y[t])
    pr.annotate(m, limits={"h": (None, 9), "y": (None, 9)}, start={"h": 5, "y": 5})
    pr.assess(m, [pr.Scenario("F", causes={"feed": 1})], horizon=8).save(tmp_path / "proof.json")
    result = pr.verify(tmp_path / "proof.json")["F"]
    found, proved = result.peak("h")
    assert found == pytest.approx(10) and 13 <= proved < 14
    found, proved = result.peak("y")
    assert found == pytest.approx(9 + math.exp(-5), rel=1e-4) and proved == math.inf
