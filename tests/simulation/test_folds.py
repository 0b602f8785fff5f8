"""A witness stays on the branch of each implicit variable, as the proof does."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_resilience as pr
from pyomo_resilience.reading.scenarios.questions import questions_of
from pyomo_resilience.simulation.scenarios.witness_search import WitnessSearch


def drifting(equation, rate, guess, bounds, limits):
    """dx/dt = rate(u, z), with an implicit z. x starts at -3, and u is 0.999 until it is set."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    m.x, m.z = pyo.Var(m.t), pyo.Var(m.t, initialize=guess, bounds=bounds)
    m.dx, m.u = DerivativeVar(m.x), pyo.Param(initialize=0.999, mutable=True)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == rate(m.u, m.z[t]))
    m.root = pyo.Constraint(m.t, rule=lambda m, t: equation(m.x[t], m.z[t], m.u))
    pr.annotate(m, limits=limits, start={"x": -3})
    return m


@pytest.mark.parametrize("horizon", [100, 1000])
def test_a_step_past_a_fold_does_not_move_the_run_to_the_other_branch(horizon):
    """The lower root of z³ - 3z = x stays below -1 until x = 2, at time 5."""
    m = drifting(lambda x, z, u: z**3 - 3 * z == x, lambda u, z: u, -2, None, {"z": (None, 0)})
    result = pr.assess(m, [pr.Scenario("F", causes={"u": 1})], horizon=horizon)["F"]
    assert 4.5 < result.time_to_limit <= 5 <= result.witness.exit_time * (1 + 1e-6)


def test_a_step_in_an_input_does_not_throw_a_root_out_of_its_range():
    """sin z = u falls from near its crest to -1/2, so x falls at π/6."""
    m = drifting(
        lambda x, z, u: pyo.sin(z) == u, lambda u, z: z, 1.5, (-1.56, 1.56), {"x": (-4, None)}
    )
    trip = pr.Trip("x", above=-2, delay=0, actions={"u": -0.5})
    (question,) = questions_of(m, [pr.Scenario("F", trips=[trip])], 10)
    true = 1 / math.asin(0.999) + 2 / (math.pi / 6)
    assert WitnessSearch(question.problem()).witness().exit_time == pytest.approx(true, rel=1e-6)
