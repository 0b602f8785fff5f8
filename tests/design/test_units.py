"""The design does not depend on the units of level, time, flow, size or cost."""

from dataclasses import replace
from functools import cache

import pyomo.environ as pyo
import pytest

import pyomo_resilience as pr
from testbed.campaigns import designs
from testbed.campaigns.designs import Plant, Units, Vessel
from testbed.plants import design_tanks

pytestmark = pytest.mark.slow

VESSEL = Vessel("tank", "pump", 10, 2.5, 1, 10, (2.2, 3.8), fault_time=4, recovery_time=80)
SIZED = Plant((VESSEL,), (("tank", "area"),), 40, "union", False, Units(), seed=0)
EXTREMES = [
    Units(**{what: factor}) for what in ("level", "time", "flow", "area") for factor in (1e-9, 1e9)
]


def name_of(units):
    return ", ".join(f"{what} {factor:g}" for what, factor in vars(units).items() if factor != 1)


def sized(units):
    m = designs.build(replace(SIZED, units=units))
    m.cost = pyo.Objective(expr=m.tank.area * (units.cost / units.area))
    return m


@cache
def least_area_by_a_solver(units):
    m = sized(units)
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(m))
    assert not list(designs.broken_promises(m, replace(SIZED, units=units), designs.Outcome()))
    return m.tank.area.value / units.area


@pytest.mark.parametrize("units", EXTREMES, ids=name_of)
@pytest.mark.without_ipopt
def test_a_solver_called_directly(units):
    assert least_area_by_a_solver(units) == pytest.approx(least_area_by_a_solver(Units()), rel=1e-3)


@pytest.mark.parametrize("units", EXTREMES[:6], ids=name_of)
@pytest.mark.without_ipopt
def test_the_linear_program(units):
    m = designs.build(replace(SIZED, designed=(), units=units))
    key = "tank", "x:lower"
    m.safety.d[key].fix(units.level)
    m.cost = pyo.Objective(expr=-m.safety.tau[key] / units.time)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m))
    longest = 1 * 10 / (2.5 - 0.8)
    assert 0.998 * longest <= -m.cost() <= longest


@cache
def least_area_by_optimize():
    return pr.optimize(sized(Units())).objective


@pytest.mark.parametrize(
    "units",
    [Units(level=1e-9, flow=1e9, cost=1e-9), Units(level=1e9, area=1e-9), Units(time=1e-9)],
    ids=name_of,
)
def test_optimize(units):
    m = sized(units)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    result = pr.optimize(m)
    assert result.verdict is pr.Verdict.CERTIFIED
    assert not list(designs.broken_promises(m, replace(SIZED, units=units), designs.Outcome()))
    assert result.objective / units.cost == pytest.approx(least_area_by_optimize(), rel=1e-4)
    assert pr.analyze(m)["tank"].normal == result.report["tank"].normal


def test_a_rescaled_solve_gives_the_models_own_duals():
    duals = []
    for cost in (1.0, 1e-9):
        m = design_tanks.finish(design_tanks.tank())
        m.cost.expr *= cost
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        pr.optimize(m, bands=False)
        duals.append(m.dual[m.low] / cost)
    assert duals == pytest.approx([-30 / 3**2] * 2, rel=0.01)


def test_any_change_to_a_parameter_at_zero_leaves_no_feasible_point():
    m = design_tanks.finish(
        design_tanks.tank(x=lambda b, t: (b.u[t] - 1e12 * b.leak) / b.model().size)
    )
    m.tank.leak.set_value(1e-12)
    assert pyo.value(m.safety.unchanged.body) > 2
