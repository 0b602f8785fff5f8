"""The block as a linear program, against grids of the plant's own equations."""

import io

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import polynomial_degree

import pyomo_resilience as pr
from pyomo_resilience.design.bands import index_constraints
from pyomo_resilience.flowsheets import two_cstr
from testbed.truth import reactors

pytestmark = pytest.mark.without_ipopt

PLANT = reactors.two_cstr(1.0, 3.0)


def program(regime="union", annotations=two_cstr.ANNOTATIONS, **times):
    times = {"fault_time": 1e-4, "recovery_time": 0.1} | times
    m = two_cstr.annotated({name: given | times for name, given in annotations.items()})
    m.safety = pr.ResilienceBlock(regime=regime, keep_normal=False)
    m.safety.goal = pyo.Objective(expr=0)
    return m


def minimise(m, goal):
    m.safety.goal.expr = goal
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m.safety))


def whole_set_fall(key):
    return -reactors.least_rates(PLANT[key[0]], key[1], np.linspace(0, 100, 401))[0].min()


@pytest.mark.parametrize("annotations", [two_cstr.ANNOTATIONS, two_cstr.PAPER])
def test_with_no_design_every_constraint_is_linear(annotations):
    m = program(annotations=annotations)
    rows = list(m.safety.component_data_objects(pyo.Constraint, active=True))
    assert len(rows) > 10
    assert {polynomial_degree(row.body) for row in rows} <= {0, 1}


def test_the_longest_fault_at_the_papers_margins():
    m = program(annotations=two_cstr.PAPER)
    m.safety.d["r1", "barrier"].fix(2100)
    m.safety.d["r2", "barrier"].fix(500)
    minimise(m, -sum(m.safety.tau.values()))
    # d / (a - δ), from dense grids
    for unit, tau in (("r1", 0.00175645), ("r2", 0.00123115)):
        assert 0.995 * tau <= m.safety.tau[unit, "barrier"].value <= tau


def test_the_least_margin_and_its_dual():
    m = program(fault_time=2e-3)
    m.safety.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    minimise(m, sum((k + 1) * d for k, d in enumerate(m.safety.d.values())))
    for k, key in enumerate(m.safety.barriers):
        needed = 2e-3 * whole_set_fall(key)
        assert needed <= m.safety.d[key].value <= 1.05 * needed
        assert abs(m.safety.dual[m.safety.fault[key]]) == pytest.approx(k + 1)
    report = pr.analyze(m)
    assert report.verdict is pr.Verdict.CERTIFIED
    assert report["r1"].normal["T"][0] == pytest.approx(300 + m.safety.d["r1", "T:lower"].value)


def test_each_regime_keeps_to_its_side_and_the_disjunction_is_the_union():
    key, ranges = ("r2", "T:lower"), {}
    for regime in index_constraints.REGIMES:
        m = program(regime)
        if regime == "gdp":
            pyo.TransformationFactory("gdp.bigm").apply_to(m.safety)
        ranges[regime] = []
        for sign in (1, -1):
            minimise(m, sign * m.safety.d[key])
            ranges[regime].append(m.safety.d[key].value)
    assert ranges["R1"][1] == pytest.approx(30) == ranges["R2"][0]
    assert ranges["R2"][1] == pytest.approx(ranges["union"][1])
    assert ranges["gdp"] == pytest.approx(ranges["union"], rel=1e-4)
    levels = np.linspace(0, 50, 5001)
    recovers = reactors.least_rates(PLANT["r2"], "T:lower", levels)[1] >= levels / 0.1
    # R2 by hand: b and δ from grids, and z is the slope of the law and the feed together.
    b, delta, z = 1316.16, -166.6, (2.8e6 / 50 / 231 + 30) / 3
    assert ranges["union"][1] == pytest.approx((b + delta + 30 * z) / (z + 1 / 0.1), rel=3e-3)
    assert ranges["union"][1] <= levels[recovers].max()


def broken_by_random_solutions(regime):
    rng, broken = np.random.default_rng(7), set()
    m = program(regime)
    block = m.safety
    for _ in range(20):
        for phi in block.phi.values():
            phi.fix(rng.uniform(0.03, 0.1))
        pulls = [(block.d, 1.0), (block.tau, 5e3), (block.eta, 1e-2)]
        minimise(m, sum(rng.normal(-0.5) * size * x for var, size in pulls for x in var.values()))
        for unit, barrier in block.barriers:
            index = (var[unit, barrier].value for var in (block.d, block.tau, block.phi, block.eta))
            broken |= reactors.broken_conditions(PLANT[unit], barrier, *index)
    return broken


@pytest.mark.slow
@pytest.mark.parametrize("regime", ["union", "R1", "R2"])
def test_every_solution_meets_the_conditions_on_the_coupled_plant(regime):
    assert broken_by_random_solutions(regime) == set()


@pytest.mark.parametrize("regime", ["union", "R2"])
def test_the_property_catches_the_papers_sign_error(regime, monkeypatch):
    def as_printed(block, key, window):
        return block.b[key] + block.delta[key] + block.z[key] * (block.d[key] - window.reference)

    monkeypatch.setattr(index_constraints, "r2_rate", as_printed)
    assert "c" in broken_by_random_solutions(regime)


def test_pprint_shows_the_systems():
    out = io.StringIO()
    two_cstr.annotated_design().resilience.pprint(ostream=out)
    assert "R1_recovery" in out.getvalue() and "R2_invariance" in out.getvalue()
    assert (
        "tau[r1,T:lower]*(resilience.a[r1,T:lower] - resilience.delta["
        in out.getvalue().replace("'", "")
    )
