"""A design is proved for the start and the band that were stated, against closed forms.

The drum is fed at 1. Its valve passes 0 to 2, so a fault moves its level by 1/area a second, and a
fault of 10 s that begins at a level h needs an area of 10/(4 - h) below a limit of 4.
"""

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_resilience as pr

pytestmark = pytest.mark.slow

CERTIFIED, CONDITIONAL = pr.Verdict.CERTIFIED, pr.Verdict.CONDITIONAL


def drum(level=None, set_point=2, **stated):
    m = pyo.ConcreteModel("drum")
    m.t = ContinuousSet(bounds=(0, 10))
    m.h, m.valve = pyo.Var(m.t, initialize=level), pyo.Var(m.t, initialize=1)
    m.dh = DerivativeVar(m.h)
    m.area = pyo.Var(bounds=(1, 50), initialize=20)
    m.set_point = pyo.Var(bounds=(1, 3), initialize=set_point)
    m.set_point.fix()
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.area * m.dh[t] == 1 - m.valve[t])
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.valve[t] == 1 + (m.h[t] - m.set_point))
    m.cost = pyo.Objective(expr=m.area)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=3)
    annotate(m, **stated)
    return m


def annotate(m, **stated):
    usual = {"limits": {"h": (None, 4)}, "inputs": {"valve": (0, 2)}, "fault_time": 10}
    pr.annotate(m, **usual | stated)


def optimized(m, **options):
    m.safety = pr.ResilienceBlock([y for y in (m.area, m.set_point) if not y.fixed], **options)
    return pr.optimize(m)


def stuck_shut(m):
    scenario = pr.Scenario("Shut", causes={"valve": 0}, required=9)
    return pr.assess(m, [scenario], horizon=100)["Shut"]


def is_just_above(found, least):
    return least <= found <= 1.02 * least


def test_a_start_stays_where_the_operating_point_does():
    result = optimized(drum(start={"h": (1.9, 3)}))
    assert result.verdict is CERTIFIED and result.starts == {"drum": {"h": (1.9, 3)}}
    assert is_just_above(result.objective, 10)


@pytest.fixture(scope="module")
def lowered():
    """The start is stated around a set point of 3, off centre, and the model is not solved."""
    m = drum(3.15, set_point=3, start={"h": (2.9, 3.2)})
    m.set_point.unfix()
    return m, optimized(m)


def test_a_start_moves_as_far_as_the_solved_operating_point(lowered):
    m, result = lowered
    rest = m.set_point.value
    assert result.verdict is CERTIFIED and rest == pytest.approx(1, abs=0.02)
    assert result.starts["drum"]["h"] == pytest.approx((rest - 0.1, rest + 0.2), abs=1e-4)
    assert is_just_above(result.objective, 10 / (3.8 - rest))
    assert stuck_shut(m).time_to_limit == pytest.approx((3.8 - rest) * m.area.value, rel=5e-3)


def _set_point_back(m):
    m.set_point.fix(3)


def _another_law(m):
    for t, row in m.law.items():
        row.set_value(m.valve[t] == 1 + (m.h[t] - 3))


def _rebuilt(m):
    m.set_point.fix(3)
    m.safety.rebuild()


@pytest.mark.parametrize(
    "change", [_set_point_back, _another_law, _rebuilt, lambda m: m.safety.deactivate()]
)
def test_a_moved_start_ends_with_its_design(lowered, change):
    m = lowered[0].clone()
    m.area.fix(), m.set_point.fix()
    change(m)
    result = stuck_shut(m)
    assert result.verdict is pr.Verdict.NOT_CERTIFIED
    assert result.time_to_limit == pytest.approx(0.8 * m.area.value, rel=5e-3)


def test_a_moved_start_outlasts_what_leaves_the_design_alone(lowered):
    m = lowered[0].clone()
    annotate(m, start={"h": (2.9, 3.2)}, limits={"h": (None, 4.5)}, fault_time=5)
    assert m.safety.adopted_starts() == lowered[1].starts
    m.area.set_value(2 * m.area.value)  # the level still rests at its set point
    assert m.safety.adopted_starts() == lowered[1].starts
    m.h[0].set_value(1.01)
    assert m.safety.adopted_starts() == {}


def test_without_the_block_a_solution_that_has_left_the_start_is_an_assumption():
    """The design raises the level to 3, from where the drum overflows sooner than is proved."""
    m = drum(1, set_point=1, start={"h": (0.9, 1.1)})
    m.set_point.unfix()
    m.high = pyo.Constraint(expr=m.set_point >= 2.999)
    assert is_just_above(optimized(m).objective, 10 / 0.901)
    m.safety.deactivate()
    m.area.fix(), m.set_point.fix()
    assert stuck_shut(m).verdict is CONDITIONAL


def test_a_start_around_an_unknown_design_covers_each_that_it_could_be():
    """The set point may have been anywhere in the start, so the level may be 0.4 above it."""
    m = drum(start={"h": (2.5, 2.9)})
    m.set_point.unfix()
    m.set_point.set_value(None)
    result, rest = optimized(m), m.set_point.value
    assert result.starts["drum"]["h"] == pytest.approx((rest - 0.4, rest + 0.4), abs=1e-3)
    assert is_just_above(result.objective, 10 / (3.6 - rest))


def test_a_start_that_does_not_hold_the_first_solution_is_not_moved():
    """It was not stated around a set point of 2, so lowering that says nothing of the start."""
    m = drum(3, set_point=2, start={"h": (2.9, 3.1)})
    m.set_point.unfix()
    with pytest.warns(UserWarning) as caught:
        result = optimized(m)
    assert "the solution has h = 2, outside the start" in str(caught[0].message)
    assert result.starts == {"drum": {"h": (2.9, 3.1)}} and result.objective >= 10 / 0.9
    assert result.verdict is (CERTIFIED if m.set_point.value >= 2.9 else CONDITIONAL)


BAND = {"limits": {"h": (0, 4)}, "normal": {"h": (1, 3)}}


def test_by_default_a_design_keeps_the_stated_band():
    m = drum(2, **BAND)
    result = optimized(m)
    assert result.verdict is CERTIFIED and is_just_above(result.objective, 10)
    assert result.lost_bands == () and "stated normal band" not in str(pr.analyze(m))


def test_so_does_the_transformation_with_a_solver_of_your_own():
    m = drum(2, **BAND)
    pyo.TransformationFactory("resilience.enforce").apply_to(m, design=[m.area])
    pr.ensure_ipopt()
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(m))
    report = pr.analyze(m)
    lo, hi = report["drum"].normal["h"]
    assert is_just_above(m.area.value, 10) and report.verdict is CERTIFIED and lo <= 1 and hi >= 3


def test_a_stated_band_is_kept_beside_a_start():
    result = optimized(drum(2, start={"h": (1.9, 2.1)}, normal={"h": (None, 3)}))
    assert result.verdict is CERTIFIED and is_just_above(result.objective, 10)


def test_beside_a_start_keep_normal_false_says_that_it_narrows_nothing():
    m = drum(2, start={"h": (1.9, 2.1)}, normal={"h": (None, 3)})
    with pytest.warns(UserWarning, match="keep_normal=False narrows no band"):
        m.safety = pr.ResilienceBlock([m.area], keep_normal=False)


def test_a_narrowed_band_is_never_passed_off_as_the_stated_one(tmp_path):
    m = drum(2, **BAND)
    result = optimized(m, keep_normal=False)
    assert is_just_above(result.objective, 5)
    result.report.save(path := tmp_path / "proof.json")
    for report in (result.report, pr.analyze(m), pr.verify(path), pr.verify(path, m)):
        assert "not from the stated normal band, 1 ≤ h ≤ 3" in " ".join(str(report).split())
        verdict = " ".join(str(report).split("\n\n")[-1].split())
        assert verdict.startswith("CERTIFIED. This is NOT proved for the stated normal band")
        assert "each fault starts in the designed band" in verdict
    result.report.to_html(page := tmp_path / "report.html")
    banner = page.read_text(encoding="utf-8").split('<div class="banner')[1].split("</div>")[0]
    assert "NOT proved for the stated normal band" in banner
    shut = pr.assess(m, [pr.Scenario("Shut", causes={"valve": 0}, required=9)], horizon=100)
    assert shut["Shut"].time_to_limit == pytest.approx(2 * m.area.value, rel=5e-3)
    shut.save(path)
    for assessment in (shut, pr.verify(path), pr.verify(path, m)):
        said = " ".join(str(assessment).split())
        assert "not from the stated normal band, 1 ≤ h ≤ 3" in said
        assert "CERTIFIED. This is NOT proved for the stated normal band" in said
    m.safety.deactivate()
    m.area.fix()
    from_the_stated_band = stuck_shut(m)
    assert from_the_stated_band.verdict is pr.Verdict.NOT_CERTIFIED
    assert from_the_stated_band.time_to_limit == pytest.approx(m.area.value, rel=5e-3)


def test_a_start_moves_inside_a_band_that_stays():
    """The least cost is 10 + 5·2.1, and the search backs off from both requirements."""
    m = drum(
        2.5, set_point=2.5, limits={"h": (0, 4)}, start={"h": (2.4, 2.6)}, normal={"h": (2, 3)}
    )
    m.set_point.unfix()
    m.cost.set_value(m.area + 5 * m.set_point)
    result = optimized(m)
    assert result.verdict is CERTIFIED and 20.5 <= result.objective <= 1.05 * 20.5
    assert m.area.value >= 10 and result.starts["drum"]["h"][0] >= 2


def steered_to(level, **stated):
    """The optimiser moves the valve, and has to end at that level."""
    m = drum(2)
    m.del_component(m.law)
    m.h[0].fix(2)
    m.end = pyo.Constraint(expr=m.h[10] == level)
    m.cost.set_value(m.area + 1e-3 * sum((u - 1) ** 2 for u in m.valve.values()))
    annotate(m, start={"h": (1.9, 2.1)}, **stated)
    return m


LAW = {"controller": {"valve": lambda m, t: 1 + (m.h[t] - 2)}}


@pytest.mark.parametrize("stated", [LAW, {"synthesize": True, "limits": {"h": (-10, 4)}}])
def test_a_solution_that_leaves_normal_operation_is_an_assumption(stated, tmp_path):
    """From 3.5, the drum that is sized for the start overflows in about 3 s."""
    m = steered_to(3.5, **stated)
    with pytest.warns(UserWarning, match="only on the assumptions"):
        result = optimized(m)
    assert 0.5 * m.area.value < 10 and result.verdict is CONDITIONAL
    assert "own solution takes h out of it" in m.safety.assumptions[0]
    result.report.save(path := tmp_path / "proof.json")
    assert pr.verify(path).verdict is pr.verify(path, m).verdict is CONDITIONAL
    assert pr.analyze(m).verdict is CONDITIONAL


def test_a_band_that_holds_the_solution_is_designed_for():
    result = optimized(steered_to(2.4, normal={"h": (None, 3)}, **LAW))
    assert result.verdict is CERTIFIED and is_just_above(result.objective, 10)


def test_a_synthesised_law_beside_a_start_needs_no_lower_limit():
    result = optimized(steered_to(2, synthesize=True))
    assert result.verdict is CERTIFIED and result.objective >= 10 / 1.9
