"""The rates follow the design, and are never better than the true ones."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_resilience as pr
from pyomo_resilience.design.shared.design_factors import affine_form, intermediate
from pyomo_resilience.flowsheets import two_cstr
from pyomo_resilience.numerics.algebra.expression import symbol
from pyomo_resilience.numerics.algebra.numeric import evaluate
from testbed.truth import reactors

pytestmark = pytest.mark.without_ipopt


def best_rate(m, goal):
    """With the design fixed, the weights are a linear program."""
    block = m.safety
    block.goal.expr = goal
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(block))
    return pyo.value(goal)


@pytest.mark.slow
def test_at_random_volumes_flows_and_heater_sizes():
    m = two_cstr.design()
    m.flow = pyo.Var(bounds=(2.0, 10.0), initialize=4.998)
    m.size = pyo.Var(bounds=(1e6, 4e6), initialize=2.8e6)
    for part in (m.r1.energy_balance, m.r1.mass_balance, m.r1.overflow):
        for row in part.values():
            row.set_value(pyo.expr.replace_expressions(row.expr, {id(m.r1.feed): m.flow}))
    for unit in (m.r1, m.r2):
        sized = {
            "inputs": {"Q": (-m.size, m.size)},
            "controller": {"Q": lambda unit, t: -m.size / 50 * (unit.T[t] - 350)},
        }
        pr.annotate(unit, **two_cstr.ANNOTATIONS["r1"] | sized, fault_time=1e-3)
    design = [m.r1.V, m.r2.V, m.flow, m.size]
    block = m.safety = pr.ResilienceBlock(design, keep_normal=False)
    block.goal = pyo.Objective(expr=0)
    for part in block.component_objects(pyo.Constraint):
        if part.local_name not in ("convex", "lump", "rate"):
            part.deactivate()

    rng, levels, deltas = np.random.default_rng(3), np.linspace(0, 100, 201), []
    for _ in range(6):
        for variable in design:
            variable.fix(float(np.exp(rng.uniform(*np.log(variable.bounds)))))
        v1, v2, flow, size = (variable.value for variable in design)
        plant = {
            "r1": reactors.Reactor(v1, flow, 4.0, 0.0, size),
            "r2": reactors.Reactor(v2, 30.0, 2.0, flow, size),
        }
        for key in block.barriers:
            in_fault, under_law = reactors.least_rates(plant[key[0]], key[1], levels)
            fall = best_rate(m, block.a[key] - block.delta[key])
            assert -in_fault.min() <= fall <= -1.25 * in_fault.min()
            for d in (30, 45):
                rise = -best_rate(m, block.z[key] * (d - 30) - block.b[key] - block.delta[key])
                assert rise <= under_law[levels <= d].min()
        deltas.append(-best_rate(m, -block.delta["r2", "T:upper"]) / (-100 * flow / v2))
    # the flow through r1 sets δ in r2
    assert 1 <= min(deltas) <= max(deltas) <= 1.01


def test_factors_that_multiply_the_same_terms_are_one():
    x, y, f, g, v = map(symbol, "xyfgv")
    found = affine_form([(f + 2 * g) * (y - x) / v + x * x], {"f": 1.0, "g": 1.0, "v": 1.0})
    assert len(found.factors) == 1
    at = {"x": 2.0, "y": 7.0, "f": 3.0, "g": 0.5, "v": 8.0}
    (expr,) = found.at([evaluate(found.factors[0], at)])
    assert evaluate(expr, at) == pytest.approx(4 * 5 / 8 + 4)


@pytest.mark.parametrize("v", [0.5, 2.0, 2.1, 6.0])
def test_a_design_variable_in_a_denominator_with_a_state_is_bounded_from_below(v):
    x = symbol("x")
    found = affine_form([-1 / (symbol("v") + x * x)], {"v": 2.0})
    (expr,) = found.at([evaluate(factor, {"v": v}) for factor in found.factors])
    least = np.min(evaluate(expr, {"x": 1.0, intermediate("v"): np.linspace(2.0, v, 50)}))
    assert -1 / (v + 1) - 0.2 * (v - 2) ** 2 - 1e-12 <= least <= -1 / (v + 1) + 1e-12
