"""An optimised model is read at the values that its solve has set."""

import math
import random

import pyomo.environ as pyo
import pytest

import pyomo_resilience as pr
from testbed.plants.small import plant, snapshot


def sized_tank(area, is_solved=True):
    """area·dx/dt = u, at rest. Its cost follows from its area, and both are free."""
    m = plant(x=lambda b, t: b.u[t])
    tank = m.unit
    tank.area, tank.cost = pyo.Var(initialize=area), pyo.Var(initialize=3 * area + (not is_solved))
    for t, row in tank.x_balance.items():
        row.set_value(tank.area * tank.dx[t] == tank.u[t])
        tank.x[t].value, tank.dx[t].value = 5, 0
    tank.costing = pyo.Constraint(expr=tank.cost == 3 * tank.area)
    m.cheapest = pyo.Objective(expr=tank.cost)
    pr.annotate(tank, limits={"x": (0, 10)}, inputs={"u": (-1, 1)}, start={"x": 5})
    return m


@pytest.mark.parametrize("seed", range(3))
def test_a_decision_keeps_its_value_and_is_listed(seed):
    area = round(random.Random(seed).uniform(1, 9), 3)
    before = snapshot(m := sized_tank(area))
    results = pr.assess(m, [pr.Scenario("Filling", causes={"unit.u": 1})], horizon=100)
    assert math.isclose(results["Filling"].time_to_limit, 5 * area, rel_tol=1e-2)
    assert f"gave them: unit.area = {area:g}. To" in " ".join(str(results).split())
    assert snapshot(m) == before and not m.unit.area.fixed


def test_values_that_solve_nothing_are_no_decisions():
    with pytest.raises(pr.ModelError, match="is free"):
        pr.extract(sized_tank(2, is_solved=False))


def test_with_no_objective_a_free_variable_is_refused():
    m = sized_tank(2)
    m.cheapest.deactivate()
    with pytest.raises(pr.ModelError, match="is free"):
        pr.extract(m)


@pytest.mark.parametrize(("gain", "inflow"), [(0, 1), (0.5, 0)])
def test_a_first_guess_that_solves_the_equations_by_chance_is_assumed(gain, inflow):
    """dx/dt = gain·u, where the gain is still to be fitted. Its true value of 2 fails at 2.5."""
    m = plant(x=lambda b, t: b.u[t])
    tank = m.unit
    tank.gain = pyo.Var(initialize=gain)
    for t, row in tank.x_balance.items():
        row.set_value(tank.dx[t] == tank.gain * tank.u[t])
        tank.x[t].value, tank.dx[t].value = 5, 0
        tank.u[t].fix(inflow)
    m.fit = pyo.Objective(expr=(tank.gain - 2) ** 2)
    pr.annotate(tank, limits={"x": (0, 10)}, inputs={"u": (-1, 1)}, start={"x": 5})
    filling = [pr.Scenario("Filling", causes={"unit.u": 1})]
    result = pr.assess(m, filling, horizon=5)["Filling"]
    assert result.verdict is pr.Verdict.CONDITIONAL and "first guess" in result.assumptions[0]

    tank.gain.value = 2
    for t in tank.dx:
        tank.dx[t].value = 2 * inflow
    result = pr.assess(m, filling, horizon=5)["Filling"]
    assert not result.assumptions and result.time_to_limit == pytest.approx(2.5, rel=1e-2)
