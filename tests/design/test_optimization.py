"""`optimize` on the reference plants, against simulation of their own equations."""

import json

import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

import pyomo_resilience as pr
from pyomo_resilience.flowsheets import saponification, two_cstr
from testbed.plants import design_tanks
from testbed.truth import reactors as physics
from tests.design.real_ipopt import RealIpopt

pytestmark = pytest.mark.slow


def reactors_and_temperatures(m):
    if hasattr(m, "fs"):
        units = saponification.reactors(m)
        plant = physics.saponification(*(unit.volume[0].value for unit in units))
        return [(plant[u.name], u.name, u.outlet.temperature[0].value) for u in units]
    plant = physics.two_cstr(m.r1.V.value, m.r2.V.value)
    return [(plant[u.name], u.name, u.T[0].value) for u in (m.r1, m.r2)]


def assert_survives(m, result, fault_time):
    assert result.verdict is pr.Verdict.CERTIFIED
    for reactor, name, temperature in reactors_and_temperatures(m):
        ((lo, hi),) = result.report[name].normal.values()
        assert lo <= temperature <= hi
        assert min(physics.exit_time(reactor, T, 5 * fault_time) for T in (lo, hi)) >= fault_time


@pytest.mark.parametrize(
    ("plant", "unsafe", "by_the_index", "floor"),
    [(two_cstr, 2.412, 6.190, 5.67), (saponification, 0.899, 1.122, 1.095)],
)
def test_the_reference_designs(plant, unsafe, by_the_index, floor):
    fault_time = plant.REQUIREMENTS["fault_time"]
    m = plant.annotated_design(keep_normal=False)
    result = pr.optimize(m, bands=False)
    assert result.objective == pytest.approx(by_the_index, rel=3e-3)
    assert_survives(m, result, fault_time)

    result = pr.optimize(m)
    assert floor <= result.objective <= 1.022 * floor
    assert_survives(m, result, fault_time)
    assert result.unconstrained_objective == pytest.approx(unsafe, rel=1e-3)
    assert result.price_of_safety == pytest.approx(result.objective - unsafe, abs=1e-3)
    too_hot = {b.unit for b in result.binding if b.barrier.endswith("upper")}
    assert too_hot == set(result.report)

    later = pr.analyze(m)
    assert later.verdict is pr.Verdict.CERTIFIED
    assert all(later[name].normal == unit.normal for name, unit in result.report.items())
    assert json.loads(json.dumps(result.to_dict()))["objective"] == result.objective
    assert "price of safety" in str(result)


@pytest.mark.parametrize(("plant", "least"), [(two_cstr, 5.67), (saponification, 1.9)])
def test_the_reference_designs_with_their_stated_bands(plant, least):
    """The heater alone takes a reactor of 0.95 litres across 2 K in its fault_time."""
    m = plant.annotated_design(keep_normal=True)
    result = pr.optimize(m)
    assert_survives(m, result, plant.REQUIREMENTS["fault_time"])
    assert result.objective > least and result.lost_bands == ()


@pytest.mark.parametrize("plant", [two_cstr, saponification])
@pytest.mark.without_ipopt
def test_the_unconstrained_optimum_does_not_survive(plant):
    m, fault_time = plant.design(), plant.REQUIREMENTS["fault_time"]
    pyo.assert_optimal_termination(RealIpopt().solve(m))
    found = reactors_and_temperatures(m)
    assert min(physics.exit_time(r, T, fault_time) for r, _, T in found) < fault_time / 100


def least_volume_by_the_index(converted, fault_time):
    """R1 or R2 for the two reactors, with rates from grids and SciPy's own optimiser."""

    def spare(x):
        plant, rows, fed = physics.two_cstr(*x[:2]), [], 0.0
        for reactor, T in zip(plant.values(), 100 * x[2:], strict=True):
            at_zero, at_one = (reactor.rates(T, c, 0.0, T, fed)[1] for c in (0.0, 1.0))
            fed = at_zero / (at_zero - at_one)
            for barrier, room in (("lower", T - 300), ("upper", 400 - T)):
                d = -fault_time * physics.least_rates(reactor, barrier, range(101))[0].min()
                rows += [room - d, 0.1 * physics.least_rates(reactor, barrier, [d])[1][0] - d]
        return [*rows, 4 * 4.998 + 60 - 34.998 * fed - converted]

    limits = [(0.5, 20)] * 2 + [(3, 4)] * 2
    safe = {"type": "ineq", "fun": spare}
    best = minimize(lambda x: x[0] + x[1], [6, 6, 3.7, 3.6], bounds=limits, constraints=safe)
    assert min(spare(best.x)) > -1e-4
    return best.fun


@pytest.mark.parametrize(("converted", "seconds"), [(3.0, 10), (10.0, 20), (6.0, 45)])
def test_other_targets_and_fault_times(converted, seconds):
    m = two_cstr.annotated_design(converted, keep_normal=False, fault_time=seconds / 3600)
    result = pr.optimize(m)
    assert_survives(m, result, seconds / 3600)
    assert result.objective <= least_volume_by_the_index(converted, seconds / 3600)


@pytest.mark.without_ipopt
def test_a_real_ipopt_finds_the_same_optimum():
    by_ipopt = pr.optimize(two_cstr.annotated_design(), solver=RealIpopt())
    by_pounce = pr.optimize(two_cstr.annotated_design(), solver="pounce")
    assert (by_ipopt.solver, by_pounce.solver) == ("casadi ipopt", "pounce")
    assert by_ipopt.objective == pytest.approx(by_pounce.objective, rel=1e-3)


@pytest.mark.without_ipopt
def test_a_solver_called_directly_gives_a_safe_design():
    m = two_cstr.annotated_design(keep_normal=False)
    pyo.assert_optimal_termination(RealIpopt().solve(m))
    assert pyo.value(m.volume) == pytest.approx(6.190, rel=0.03)
    for reactor, _, temperature in reactors_and_temperatures(m):
        assert physics.exit_time(reactor, temperature, 0.1) >= 20 / 3600
    assert pr.analyze(m).verdict is pr.Verdict.CERTIFIED


@pytest.mark.parametrize("regime", ["R1", "R2", "gdp"])
def test_the_other_regimes(regime):
    m = design_tanks.finish(design_tanks.tank(), regime=regime)
    # The level rests at 3, and R1 cannot go past the stated margin of 2.
    assert pr.optimize(m).objective == pytest.approx(15 if regime == "R1" else 10, rel=3e-3)
    if regime == "gdp":
        assert m.safety.R2["tank", "x:lower"].indicator_var.value


@pytest.mark.parametrize(
    ("changes", "blame"),
    [
        ({"fault_time": 500.0}, "tank cannot ride out its fault_time before x:lower"),
        ({"recovery_time": 5.0}, "tank cannot recover from x:lower within its recovery_time"),
        ({"controller": {"u": lambda b, t: 0.2}}, "control law of tank does not recover"),
    ],
)
def test_with_no_design_the_error_names_the_cause_and_the_values_return(changes, blame):
    m = design_tanks.finish(design_tanks.tank(), **changes)
    before, parts = design_tanks.values(m), [part.name for part in m.component_objects(active=True)]
    with pytest.raises(pr.DesignError, match=blame):
        pr.optimize(m)
    assert design_tanks.values(m) == before
    assert sorted(part.name for part in m.component_objects(active=True)) == sorted(parts)


def test_a_model_with_no_solution_is_not_blamed_on_safety():
    m = design_tanks.finish(design_tanks.tank())
    m.impossible = pyo.Constraint(expr=m.size**2 >= 5000)
    with pytest.raises(pr.DesignError, match="even with every safety requirement relaxed"):
        pr.optimize(m)


def test_the_index_can_be_the_objective():
    m = design_tanks.finish(design_tanks.tank())
    m.cost.deactivate()
    m.longest = pyo.Objective(expr=m.safety.tau["tank", "x:lower"], sense=pyo.maximize)
    result = pr.optimize(m)
    assert 119 <= result.objective <= 40 * 3
    assert result.price_of_safety is None
