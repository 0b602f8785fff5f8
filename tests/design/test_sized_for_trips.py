"""The least sizes for a trip and for a PI loop, against SciPy and closed forms."""

import math

import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest

import pyomo_resilience as pr
from testbed.plants import sized_for_trips
from testbed.plants.pi_loops import pi_cstr
from testbed.plants.sized_for_trips import reactors_margin

pytestmark = pytest.mark.slow


def attached(m, design, scenarios):
    m.safety = pr.ResilienceBlock(design, scenarios=scenarios)
    return m


def test_the_cooled_reactors_least_volume_is_found_to_one_percent():
    m = attached(*sized_for_trips.reactor())
    result = pr.optimize(m)
    assert result.verdict is result.assessment.verdict is pr.Verdict.CERTIFIED
    assert reactors_margin(result.objective) > 0 > reactors_margin(result.objective / 1.01)
    assert result.binding == (("reactor", "T:upper", "No cooling"),) and result.report is None
    slope = (reactors_margin(1.01 * result.objective) - reactors_margin(result.objective)) / 0.01
    assert result.prices[0].saving == pytest.approx(result.objective / slope, rel=0.1)

    m.reactor.V.set_value(10)
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(m))
    assert m.reactor.V.value == pytest.approx(result.objective, rel=1e-4)
    assert pr.assess(m, m.safety.scenarios, horizon=20_000).verdict is pr.Verdict.CERTIFIED


def test_a_solver_takes_a_model_whose_fixed_derivatives_repeat_its_equations():
    m, design, scenarios = sized_for_trips.reactor()
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=3)
    for state in ("T", "c", "Tj", "integral"):
        m.reactor.component(f"d{state}")[:].fix(0)
    pyo.assert_optimal_termination(
        pyo.SolverFactory("pounce").solve(attached(m, design, scenarios))
    )
    assert reactors_margin(m.reactor.V.value) > 0 and m.reactor.V.value < 1.15 * 2.684


def test_a_cooler_is_sized_so_that_it_runs_short_of_its_trip():
    """At 315 K it takes 8 K of the 24 between its inlets, against twice its flow of water."""
    m = attached(*sized_for_trips.tripped_cooler())
    result = pr.optimize(m)
    least = 2 * math.log((1 - 1 / 6) / (1 - 1 / 3)) * 55.388 * 75.327 / 500
    assert result.verdict is pr.Verdict.CERTIFIED and least < result.objective < 1.02 * least
    assert result.assessment["No water"].outcome is pr.Outcome.SAFE
    assert "local" in result.notes[0]


def test_idaess_reactor_under_its_own_controller_gets_a_volume():
    """A fault of 120 s adds 75.7 kW net, less what flows out, and may add 8 K."""
    m = pi_cstr()
    m.fs.r.volume.unfix()
    m.fs.r.volume.setlb(0.1)
    m.fs.r.volume.setub(5)
    m.cost = pyo.Objective(expr=m.fs.r.volume[0])
    m.safety = pr.ResilienceBlock([m.fs.r.volume])
    result = pr.optimize(m)
    least = 0.12 / -math.log(1 - 8 * 4.172 / 75.7)
    assert result.verdict is pr.Verdict.CERTIFIED and least < result.objective < 1.1 * least
