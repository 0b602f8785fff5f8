"""Designs for units with a start, against closed forms and against SciPy."""

import io
import json
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from scipy.integrate import solve_ivp

import pyomo_resilience as pr
from pyomo_resilience.design.tubes import requirements
from testbed.plants.sizing import drained_to_rest, drum, two_tanks

pytestmark = pytest.mark.slow


def started_drum(**changes):
    """From 30 to 70% a fault of 600 s needs 600 · 0.2/20 = 6 m³."""
    return drum(**{"normal": None, "start": {"level": (30, 70)}} | changes)


def optimized(m, *design, **options):
    m.safety = pr.ResilienceBlock(design or [m.V], **options)
    return pr.optimize(m)


@pytest.fixture(scope="module")
def designed():
    m = drained_to_rest(valve=1.0)
    return m, optimized(m, m.Cv, keep_normal=True)


@pytest.mark.parametrize("volume", [1, 50])
def test_the_least_volume_from_either_end(volume):
    m = started_drum()
    m.V.set_value(volume)
    result = optimized(m)
    assert result.verdict is pr.Verdict.CERTIFIED
    assert 6 <= result.objective == m.V.value <= 6.07
    assert result.simulated_objective == pytest.approx(6, rel=5e-3)
    assert 0.985 * result.objective < result.refused_objective < result.objective
    assert result.starts == {"plant": {"level": (30, 70)}}
    assert ("plant", "level:upper", "fault_time") in result.binding
    assert pr.analyze(m)["plant"] == result.report["plant"]


def test_the_start_moves_with_the_operating_point(designed):
    m, result = designed
    rest = 1 / (0.5 * result.objective) ** 2
    assert result.starts["plant"]["L"] == pytest.approx((rest - 0.1, rest + 0.2), abs=1e-3)
    assert abs(rest - 4) > 0.5
    assert "has moved with its design" in str(result)
    assert pr.analyze(m)["plant"] == result.report["plant"]
    assert json.loads(json.dumps(result.to_dict()))["starts"]["plant"]["L"][0] > rest - 0.11


def test_a_moved_design_is_safe_and_nearly_the_least(designed):
    def peak(valve):
        """A shut valve fills it at a steady rate, and it falls as soon as the valve opens."""
        return 1 / (0.5 * valve) ** 2 + 0.2 + 10 / 4

    assert peak(designed[1].objective) <= 8 < peak(0.985 * designed[1].objective)


def test_the_proof_of_a_moved_start_is_saved_and_verified(designed, tmp_path):
    m, result = designed
    result.report.save(tmp_path / "proof.json")
    assert pr.verify(tmp_path / "proof.json", m).verdict is pr.Verdict.CERTIFIED


def test_the_stated_start_returns_with_no_block_or_with_a_new_annotation(designed):
    m = designed[0].clone()
    shown = io.StringIO()
    m.safety.report(ostream=shown)
    assert "held at the design" in shown.getvalue() and "plant starts in L 5.1" in shown.getvalue()
    m.safety.rebuild()
    assert m.safety.adopted_starts() == designed[1].starts
    pr.annotate(m, limits={"L": (0.1, 8)}, inputs={"u": (0, 1)}, start={"L": 3}, fault_time=10)
    assert not m.safety.is_current() and m.safety.adopted_starts() == {}
    with pytest.raises(pr.ModelError, match="rebuild"):
        pr.optimize(m)


def test_a_solver_of_your_own_finds_a_design_that_survives_the_fault():
    m = started_drum()
    m.safety = pr.ResilienceBlock([m.V])
    assert m.V.value == 4 and m.clone().safety.is_current()
    with pytest.warns(UserWarning, match="The recovery from it is assumed"):
        pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(m))
    assert 6 <= m.V.value <= 6.6 and "recovery from it" in m.safety.assumptions[0]


def test_no_row_stands_for_a_recovery_time():
    m = started_drum(recovery_time=5000)
    m.safety = pr.ResilienceBlock([m.V])
    with pytest.raises(pr.ModelError, match="cannot be given to a solver.*recovery_time.*optimize"):
        pyo.SolverFactory("pounce").solve(m)
    m.pprint(ostream=io.StringIO())
    assert m.V.value == 4 and m.clone().safety.is_current()


def test_afterwards_a_solver_finds_that_design_or_none(designed):
    m = designed[0].clone()
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(m))
    assert m.Cv.value == pytest.approx(designed[1].objective, rel=1e-6)
    m.A.fix(3)
    assert not m.safety.is_current()
    with pytest.raises(pr.ModelError, match="proved for A = 4, which is now 3"):
        pyo.SolverFactory("pounce").solve(m)


def test_a_start_that_is_added_or_dropped_needs_a_rebuild():
    m = drum()
    m.safety = pr.ResilienceBlock([m.V], keep_normal=True)
    stated = {"limits": {"level": (10, 90)}, "inputs": {"out": (0, 0.004)}, "fault_time": 600}
    stated |= {"normal": {"level": (30, 70)}, "time_units": "s"}
    pr.annotate(m, **stated, start={"level": (45, 55)})
    assert not m.safety.is_current()
    m.safety.rebuild()
    assert pr.optimize(m).objective == pytest.approx(600 * 0.2 / 20, rel=0.015)
    pr.annotate(m, **stated)
    m.safety.rebuild()
    assert pr.optimize(m).objective == pytest.approx(6, rel=0.005)


def test_a_free_operating_point_is_chosen_too():
    """The level falls three times as fast as it rises, so it should rest at 70%."""
    m = drum(normal=None, start={"level": (49, 51)}, inputs={"out": (0, 0.008)})
    m.control.deactivate()
    result = optimized(m)
    assert result.objective == pytest.approx(600 * 0.8 / 78, rel=0.02)
    assert m.level[0].value == pytest.approx(11 + 78 * 0.75, abs=1)


def test_a_recovery_time_and_a_greatest_objective():
    """The law returns the level at 0.01/V of its error a second, so a large drum is slow."""
    m = started_drum(start={"level": (45, 55)}, recovery_time=1500)
    m.cost.sense = pyo.maximize
    result = optimized(m)

    def way_back(V):
        return V / 0.01 * np.log((5 + 600 * 0.2 / V) / 5)

    assert 0.85 * 1500 < way_back(result.objective) <= 1500
    assert result.refused_objective > result.objective
    assert {limit.requirement for limit in result.binding} == {"recovery_time"}


@pytest.mark.parametrize("second", [{"start": {"b": (4.8, 5.2)}}, {"normal": {"b": (4, 6)}}])
def test_two_units(second):
    m = two_tanks(**second)
    result = optimized(m, m.first.A, m.second.A)
    assert result.verdict is pr.Verdict.CERTIFIED
    areas, ends = (m.first.A.value, m.second.A.value), next(iter(second.values()))["b"]

    def rates(_, x, feed, drain):
        return [(feed - x[0] / 5) / areas[0], (x[0] / 5 - drain) / areas[1]]

    runs = product((4.8, 5.2), ends, (0, 2), (0, 3))
    last = np.array([solve_ivp(rates, (0, 10), x[:2], args=x[2:]).y[:, -1] for x in runs])
    assert last.min() > 1 and last.max() < 9
    assert last[:, 1].min() < 2.2


def test_a_certified_start_is_never_given_up(monkeypatch):
    """The simulation is made to condemn every design."""
    monkeypatch.setattr(requirements, "rooms_of", lambda *_: {("plant", "settling", ""): -1.0})
    m = started_drum()
    m.V.set_value(6.5)
    result = optimized(m)
    assert result.verdict is pr.Verdict.CERTIFIED and 6 <= result.objective <= 6.5


def test_no_design():
    m = started_drum()
    m.V.setub(5)
    with pytest.raises(pr.DesignError, match="plant passes level:.* wider bounds"):
        optimized(m)
    assert (m.V.value, m.level[0].value, m.safety.adopted_starts()) == (4, 50, {})
    assert m.safety.needs_optimize.active and m.cost.active and not m.V.fixed


def test_what_a_block_refuses():
    def refused(m, design, text, **options):
        with pytest.raises(pr.ModelError, match=text):
            m.safety = pr.ResilienceBlock(design, **options)
        assert m.component("safety") is None

    m = started_drum()
    refused(m, [m.V], "regime='R1'.*Leave regime out", regime="R1")
    m.out.setlb(0), m.out.setub(1), m.V.fix()
    refused(m, [m.out], "is a state, an input or a disturbance")
    m.V.unfix()
    m.V.domain = pyo.Integers
    refused(m, [m.V], "V is discrete")
    m.V.domain, m.V.bounds = pyo.Reals, (1, None)
    refused(m, [m.V], "V needs both bounds")
    m = started_drum(fault_time=None)
    refused(m, [m.V], "no fault_time")


def test_a_start_stays_where_a_rule_holds_the_plant():
    """The model has no law, so a solver may leave the level anywhere."""
    m = started_drum(controller={"out": lambda m, t: 0.002 + 1e-4 * (m.level[t] - 40)})
    m.control.deactivate()
    result = optimized(m)
    assert result.starts == {"plant": {"level": (30, 70)}} and result.objective >= 6
