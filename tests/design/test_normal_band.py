"""The stated normal band: kept by default, and otherwise never lost in silence."""

import json

import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_resilience as pr
from pyomo_resilience.design import trust_region
from pyomo_resilience.search.bands import margins
from testbed.plants import design_tanks
from testbed.plants.sizing import drum


def optimized(m, bands=True, **options):
    m.safety = pr.ResilienceBlock([m.V], **options)
    return pr.optimize(m, bands=bands)


@pytest.mark.slow
def test_a_band_that_has_shrunk_is_named_with_the_time_from_the_stated_one():
    result = optimized(drum(), keep_normal=False)
    (lost,) = result.lost_bands
    true_time = 20 / (0.2 / result.objective)
    assert (lost.unit, lost.stated, lost.fault_time) == ("plant", "30 ≤ level ≤ 70", 600)
    assert 0.999 * true_time <= lost.safety_time <= true_time < 302
    said = " ".join(str(result).split())
    assert "no longer holds the stated normal band, 30 ≤ level ≤ 70" in said
    assert f"safe for {int(10 * lost.safety_time) / 10:g} s" in said and "keep_normal=False" in said
    assert json.loads(json.dumps(result.to_dict()))["lost_bands"] == [lost._asdict()]


@pytest.mark.slow
def test_no_band_is_lost_where_none_was_stated():
    assert optimized(drum(normal=None), keep_normal=False).lost_bands == ()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"bands": False}, {"regime": "R2"}, {"regime": "gdp"}])
def test_keep_normal(options):
    result = optimized(drum(), keep_normal=True, **options)
    assert 600 * 0.2 / 20 <= result.objective <= 6.02
    lo, hi = result.report["plant"].normal["level"]
    assert lo <= 30 and hi >= 70
    assert result.lost_bands == () and "shrunk" not in str(result)


def test_keep_normal_binds_a_solver_that_is_called_directly():
    m = drum()
    enforce = pyo.TransformationFactory("resilience.enforce")
    copy = enforce.create_using(m, design=[m.V], keep_normal=True)
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(copy))
    assert 6 <= copy.V.value <= 6.02


@pytest.mark.slow
def test_a_side_that_does_not_bind_stays_as_stated():
    result = optimized(drum(normal={"level": (45, 70)}), keep_normal=True)
    assert result.report["plant"].normal == {"level": (45, 70)}


@pytest.mark.slow
def test_a_band_is_widened_to_hold_an_operating_point_outside_it():
    m = design_tanks.tank()
    m.low.set_value(m.tank.x[0] <= 1)
    design_tanks.finish(m).del_component("safety")
    m.safety = pr.ResilienceBlock([m.size], keep_normal=True)
    result = pr.optimize(m)
    assert result.objective == pytest.approx(30 / 1, rel=5e-3)
    assert result.report["tank"].normal["x"] == pytest.approx((1, 8), rel=1e-3)


@pytest.mark.slow
def test_a_band_that_cannot_be_kept():
    with pytest.raises(pr.DesignError, match="level:lower.*keep_normal=False"):
        optimized(drum(normal={"level": (11, 70)}), keep_normal=True)
    with pytest.raises(pr.ModelError, match="keep_normal='yes'"):
        pr.ResilienceBlock(keep_normal="yes")


def test_a_band_that_is_searched_for_is_not_given_up_for_a_near_miss(monkeypatch):
    """The level moves by 30 in a fault. Here the search proposes half a percent less."""
    monkeypatch.setattr(margins, "_CUSHION", 0.995)
    m = drum(normal=None)
    m.V.fix(4)
    unit = pr.analyze(m)["plant"]
    assert unit.verdict is pr.Verdict.CERTIFIED
    assert 40 <= unit.normal["level"][0] <= 40.5


def with_a_freeboard(area=20.0, height=2.0):
    """A shut outlet fills it at 1/A, so from 1.1 the freeboard lasts (S - 1.2)·A."""
    m = pyo.ConcreteModel("tank")
    m.t = ContinuousSet(bounds=(0, 1))
    m.A, m.S = pyo.Var(bounds=(1, 50), initialize=area), pyo.Var(bounds=(1.3, 4), initialize=height)
    m.L, m.G = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=1)
    m.rise = DerivativeVar(m.L)
    m.room = pyo.Expression(m.t, rule=lambda m, t: m.S - m.L[t])
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.A * m.rise[t] == 1 - m.G[t])
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.G[t] == 1 + 2 * (m.L[t] - 1))
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    m.cost = pyo.Objective(expr=m.A + 5 * m.S)
    limits = {"L": (0.2, 4), "room": (0.1, None)}
    pr.annotate(m, limits=limits, normal={"L": (0.9, 1.1)}, inputs={"G": (0, 2)}, fault_time=5)
    return m


def test_a_limit_with_no_band_does_not_cut_into_a_stated_one():
    m = with_a_freeboard(area=8, height=1.75)
    m.A.fix(), m.S.fix()
    unit = pr.analyze(m)["tank"]
    assert unit.verdict is pr.Verdict.NOT_CERTIFIED
    assert unit.safety_time == pytest.approx(0.55 * 8, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("keep_normal", [False, True])
def test_nor_does_a_design_in_silence(keep_normal):
    m = with_a_freeboard()
    m.safety = pr.ResilienceBlock([m.A, m.S], keep_normal=keep_normal)
    result = pr.optimize(m)
    is_kept = min(m.S.value - 1.2, 0.7) * m.A.value >= 5
    assert (is_kept, not result.lost_bands) == (keep_normal, keep_normal)
    if keep_normal:  # the lower limit needs A = 5/0.7, and the freeboard then S = 1.9
        assert result.objective <= 1.005 * (5 / 0.7 + 5 * 1.9) and result.notes == ()


def test_a_search_that_runs_out_of_rounds_says_so(monkeypatch):
    monkeypatch.setattr(trust_region, "_ROUNDS", 1)
    assert "Call optimize again" in " ".join(str(optimized(drum())).split())
