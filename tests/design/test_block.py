"""Bad input, and a block that has gone out of date."""

import pyomo.environ as pyo
import pytest

import pyomo_resilience as pr
from pyomo_resilience.reading.extraction import reader
from testbed.plants import design_tanks
from testbed.plants.small import integrator


def leaky_tank():
    m = design_tanks.tank(x=lambda b, t: (b.u[t] - b.leak - 0.01 * b.model().k) / b.model().size)
    m.k.fix(1.0)
    return design_tanks.finish(m)


def test_a_design_variable_with_no_bounds():
    m = design_tanks.tank()
    m.size.setub(None)
    with pytest.raises(pr.ModelError, match="size needs both bounds"):
        design_tanks.finish(m)
    assert m.component("safety") is None


def test_a_design_variable_that_no_unit_depends_on():
    m = design_tanks.tank()
    with pytest.warns(UserWarning, match="depends on the design variable k"):
        design_tanks.finish(m, [m.size, m.k])


def test_a_unit_with_no_fault_time():
    m = design_tanks.tank()
    with pytest.raises(pr.ModelError, match="tank has no fault_time"):
        design_tanks.finish(m, fault_time=None)
    assert m.component("safety") is None


def test_arguments_that_make_no_sense():
    with pytest.raises(pr.ModelError, match="'size' is not a Pyomo variable"):
        pr.ResilienceBlock(design="size")
    with pytest.raises(pr.ModelError, match="regime='R3'"):
        pr.ResilienceBlock(regime="R3")
    other = design_tanks.tank()
    with pytest.raises(pr.ModelError, match="size is not part of plant"):
        design_tanks.finish(design_tanks.tank(), [other.size])


def test_no_objective_no_block_and_no_solver():
    m = design_tanks.finish(design_tanks.tank())
    with pytest.raises(pr.ModelError, match="'absent' is not available"):
        pr.optimize(m, solver="absent")
    m.cost.deactivate()
    with pytest.raises(pr.ModelError, match="plant has no active objective"):
        pr.optimize(m)
    m.safety.deactivate()
    with pytest.raises(pr.ModelError, match="plant has no active ResilienceBlock"):
        pr.optimize(m)


def test_a_model_that_is_not_discretised():
    m = design_tanks.tank()
    design_tanks.annotate(m)
    with pytest.warns(UserWarning, match="t is not discretised"):
        m.safety = pr.ResilienceBlock([m.size])
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    assert not m.safety.is_current()


CHANGES = {
    "annotation": lambda m: design_tanks.annotate(m, fault_time=60.0),
    "parameter": lambda m: m.tank.leak.set_value(0.2),
    "fixed variable": lambda m: m.k.fix(4.0),
    "bound": lambda m: m.size.setlb(0.1),
}


@pytest.fixture(scope="module")
def designed():
    m = leaky_tank()
    assert pr.optimize(m).objective == pytest.approx(10.1, rel=5e-3)
    return m


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_a_stale_block_does_not_pass(designed, change):
    m = designed.clone()
    CHANGES[change](m)
    with pytest.raises(pr.ModelError, match=r"safety is out of date.*safety.rebuild\(\)"):
        pr.optimize(m)
    with pytest.warns(UserWarning, match="out of date"):
        assert pr.analyze(m)["tank"].normal == {"x": (2, 8)}
    m.safety.rebuild()
    fall = 1 + m.tank.leak.value + 0.01 * m.k.value
    least = (60 if change == "annotation" else 30) * fall / 3
    assert least <= pr.optimize(m).objective <= 1.005 * least


@pytest.mark.parametrize("change", ["parameter", "fixed variable"])
def test_a_changed_number_leaves_a_solver_no_feasible_point(change):
    m = leaky_tank()
    assert m.safety.unchanged.slack() >= 0
    CHANGES[change](m)
    assert pyo.value(m.safety.unchanged.body) > 2


def test_so_does_a_changed_bound_on_an_input():
    m = integrator(fault_time=1)
    m.most = pyo.Param(initialize=1, mutable=True)
    m.unit.u.setub(m.most)
    m.safety = pr.ResilienceBlock()
    assert m.safety.unchanged.slack() >= 0
    m.most = 0.01
    assert pyo.value(m.safety.unchanged.body) > 2


@pytest.mark.slow
def test_a_target_may_change_and_an_unsolved_block_leaves_the_stated_band(designed):
    assert pr.analyze(leaky_tank())["tank"].normal == {"x": (2, 8)}
    m = designed.clone()
    m.low.set_value(m.tank.x[0] <= 1)
    assert pr.optimize(m).objective == pytest.approx(30.3, rel=5e-3)
    m.tank.x[0].set_value(0.5)
    with pytest.warns(UserWarning, match="do not solve safety"):
        assert pr.analyze(m)["tank"].normal == {"x": (2, 8)}


def test_the_users_own_constraints_on_the_index_survive():
    m = design_tanks.finish(design_tanks.tank())
    m.safety.wide = pyo.Constraint(expr=m.safety.d["tank", "x:lower"] <= 1.5)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert pr.optimize(m).objective == pytest.approx(30 / 1.5, rel=5e-3)
    assert all(row.model() is m for row in m.dual)


GAIN = {"value": 1.0}
AFTER_AN_ANALYSIS = {
    "nothing": lambda m: None,
    "parameter": lambda m: m.tank.leak.set_value(0.2),
    "fixed variable": lambda m: m.size.fix(15),
    "bound": lambda m: m.tank.x.setub(9),
    "annotation": lambda m: design_tanks.annotate(m, inputs={"u": (-2, 2)}),
    "expression": lambda m: m.tank.drain.set_value(0.1),
    "constraint": lambda m: m.add_component("cap", pyo.Constraint(m.t, rule=_rate_limit)),
    "what a rule reads": lambda m: GAIN.update(value=0.1),
}


def _rate_limit(m, t):
    return m.tank.u[t] - m.tank.u[0] <= 0.01 if t else pyo.Constraint.Skip


@pytest.mark.parametrize("change", AFTER_AN_ANALYSIS)
@pytest.mark.without_ipopt
def test_a_block_shares_an_analysis_only_while_the_model_is_the_same(change, monkeypatch):
    monkeypatch.setitem(GAIN, "value", 1.0)
    m = design_tanks.tank(x=lambda b, t: (b.u[t] - b.leak - b.drain) / b.model().size)
    m.size.fix(20)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=1)
    design_tanks.annotate(m, controller={"u": lambda b, t: GAIN["value"] * (5 - b.x[t])})
    pr.analyze(m)
    AFTER_AN_ANALYSIS[change](m)
    readings, read = [], reader.Extraction
    monkeypatch.setattr(reader, "Extraction", lambda *a, **k: readings.append(a) or read(*a, **k))
    m.safety = pr.ResilienceBlock()
    assert len(readings) == (change != "nothing")

    shared = [pyo.value(rate[key]) for rate in (m.safety.a, m.safety.b) for key in rate]
    pr.clear_cache()
    m.safety.rebuild()
    afresh = [pyo.value(rate[key]) for rate in (m.safety.a, m.safety.b) for key in rate]
    assert shared == pytest.approx(afresh, rel=1e-3)


@pytest.mark.without_ipopt
def test_components_of_other_kinds_neither_break_an_analysis_nor_hide_a_change():
    m = design_tanks.tank(x=lambda b, t: (b.u[t] - b.leak) / b.model().size)
    m.size.fix(20)
    m.stages, m.choice = pyo.RangeSet(3), pyo.BooleanVar()
    m.labels = pyo.Param(m.stages, within=pyo.Any, initialize=lambda _, k: [k])
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=1)
    design_tanks.annotate(m)
    assert pr.analyze(m)["tank"].safety_time == pytest.approx(2 * 20, rel=1e-3)
    m.del_component("choice"), m.del_component("labels")
    m.profiles = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.profiles[m.tank.leak] = {0: 0.0}
    pr.analyze(m)
    m.profiles[m.tank.leak][0.5] = 0.3
    m.safety = pr.ResilienceBlock()
    assert m.safety.a["tank", "x:lower"] == pytest.approx(1.3 / 20, rel=2e-3)
