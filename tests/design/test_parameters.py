"""One block for many values of named parameters, against closed forms.

The tank is fed at `feed`, and its pump takes 0 to 2. Its band ends 1 below its upper limit and 2
above its lower one, so it needs an area of fault_time·max(feed, (2 - feed)/2).
"""

import numpy as np
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from pyomo.common.collections import ComponentMap
from pyomo.dae import ContinuousSet

import pyomo_resilience as pr
from testbed.plants import design_tanks

RANGES = {"feed": (0.4, 1.5), "outage": (2, 8)}


def fill(b):
    b.t = ContinuousSet(bounds=(0, 1))
    b.area = pyo.Var(bounds=(0.5, 40), initialize=10)
    b.feed = pyo.Param(initialize=1, mutable=True)
    b.outage = pyo.Param(initialize=5, mutable=True)
    b.leak = pyo.Param(initialize=0, mutable=True)
    b.u = pyo.Var(b.t, initialize=1)
    design_tanks.add_states(b, b.t, {"x": lambda b, t: (b.feed - b.leak - b.u[t]) / b.area})


def tank(parameters=RANGES, **changes):
    m = pyo.ConcreteModel("tank")
    fill(m)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=1)
    m.cost = pyo.Objective(expr=m.area)
    annotate(m, **{key: rule(m) for key, rule in changes.items()})
    if parameters is not None:
        m.safety = pr.ResilienceBlock([m.area], parameters=parameters)
    return m


def annotate(b, **changes):
    usual = {
        "limits": {"x": (0, 4)},
        "normal": {"x": (2, 3)},
        "inputs": {"u": (0, 2)},
        "controller": {"u": lambda b, t: 1 + 10 * (b.x[t] - 2.5)},
        "fault_time": b.outage,
    }
    pr.annotate(b, **usual | changes)


def least_area(feed, outage):
    return outage * max(feed, (2 - feed) / 2)


def solved(m, solver="pounce"):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    return pyo.value(m.cost)


def is_just_above(found, least):
    return least <= found <= 1.005 * least


@pytest.mark.slow
def test_a_solver_and_optimize_follow_the_parameters():
    m, rng = tank(), np.random.default_rng(0)
    for feed, outage in [(0.4, 8), *rng.uniform(*np.transpose([*RANGES.values()]), (3, 2))]:
        m.feed, m.outage = feed, outage
        assert is_just_above(solved(m), least_area(feed, outage))
    assert m.safety.is_current()
    result = pr.optimize(m)
    assert is_just_above(result.objective, least_area(feed, outage))
    assert pr.analyze(m)["tank"] == result.report["tank"]
    m.feed, m.outage = 1.5, 7  # far from where `optimize` proved its rates
    assert pr.analyze(m).verdict is pr.Verdict.NOT_CERTIFIED
    assert is_just_above(solved(m), least_area(1.5, 7))
    assert pr.analyze(m).verdict is pr.Verdict.CERTIFIED


@pytest.mark.parametrize("solver", ["pounce", "pounce_v2"])
@pytest.mark.parametrize(
    ("name", "number", "said"),
    [
        ("feed", 1.6, r"feed is 1.6, outside its range in parameters=, 0.4 to 1.5"),
        ("leak", 0.1, r"proved for leak = 0, which is now 0.1.*rebuild\(\).*parameters="),
    ],
)
def test_a_value_that_is_not_covered_is_named(solver, name, number, said):
    m = tank().clone()
    m.component(name).set_value(number)
    for call in (solved, lambda m, _: pr.optimize(m)):
        with pytest.raises(pr.ModelError, match=said):
            call(m, solver)
    assert not m.safety.is_current()
    assert pyo.value(m.safety.unchanged.body) > 1 or m.safety.in_parameter_range[name].slack() < 0


def test_a_persistent_solver_follows_the_required_times():
    m = tank(None, recovery_time=lambda m: 5 * m.outage)
    m.area.fix(8)
    m.safety = pr.ResilienceBlock(parameters={"outage": (1, 8)})
    margin = m.safety.d["tank", "x:upper"]
    highs = pyo.SolverFactory("highs")
    for outage, sense, true in [(4, 1, 4 / 8), (2, 1, 2 / 8), (1, -1, 5 / 8)]:
        m.outage, m.cost.expr = outage, sense * margin
        highs.solve(m)
        assert margin.value == pytest.approx(true, rel=0.005)
        assert sense * margin.value >= sense * true
    m.outage = 9
    with pytest.raises(pr.ModelError, match="outage is 9, outside its range"):
        highs.solve(m)
    m.safety.deactivate()
    m.cost.expr = m.u[0]
    highs.solve(m)


def year():
    """Two periods with one area. The second begins at the level at which the first ends."""
    one, m = tank(), pyo.ConcreteModel("year")
    one.cost.deactivate()
    m.period = pyo.Block([0, 1])
    for period, (feed, outage) in zip(m.period.values(), [(1.4, 3), (0.5, 7)], strict=True):
        period.transfer_attributes_from(one.clone())
        period.feed, period.outage = feed, outage
    m.same = pyo.Constraint(expr=m.period[0].area == m.period[1].area)
    m.carried = pyo.Constraint(expr=m.period[1].x[0] == m.period[0].x[1])
    m.cost = pyo.Objective(expr=m.period[0].area)
    return m


def test_periods_that_each_have_a_clone_of_the_block():
    m = year()
    parts = [part.name for part in m.component_objects(active=True)]
    result = pr.optimize(m)
    assert is_just_above(result.objective, least_area(0.5, 7))
    assert result.binding == (("period[1]", "x:lower", "fault_time"),)
    assert sorted(part.name for part in m.component_objects(active=True)) == sorted(parts)
    assert dict(pr.analyze(m)) == dict(result.report)
    assert is_just_above(m.period[1].safety.a["tank", "x:lower"].value, 1.5 / result.objective)
    m.period[0].outage = 8
    assert is_just_above(solved(m), least_area(1.4, 8))
    assert is_just_above(result.cost_curve([14])[1].objective, least_area(0.5, 14))


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda b: b.safety.tau.setlb(9), "bounds of your own"),
        (lambda b: b.add_component("more", _longer(b.safety)), "bounds of your own"),
        (lambda b: b.safety.add_component("more", _longer(b.safety)), "bounds of your own"),
        (lambda b: setattr(b.safety, "keep_normal", False), "differ in regime or keep_normal"),
        (lambda b: b.feed.set_value(3), "feed is 3, outside its range"),
    ],
)
def test_periods_whose_blocks_cannot_be_joined(change, said):
    m = year()
    change(m.period[1])
    with pytest.raises(pr.ModelError, match=said):
        pr.optimize(m)
    assert all(period.safety.active for period in m.period.values())


def _longer(block):
    return pyo.Constraint(expr=block.tau["tank", "x:upper"] >= 9)


def test_a_block_that_would_miss_another_periods_design_says_so():
    m = year()
    m.same.deactivate()
    with pytest.raises(pr.ModelError, match=r"whole of year, which already has period\[1\].safety"):
        m.period[0].safety.rebuild()


@pytest.mark.slow
@pytest.mark.without_ipopt
def test_pyros_gives_the_design_for_the_worst_feed():
    from pyomo.contrib import pyros

    def robust(m, feeds):
        m.dx[1].fix(0)
        m.x[0].fix(2.5)
        return pyo.SolverFactory("pyros").solve(
            m,
            [m.area, *(v for v in m.safety.component_data_objects(pyo.Var) if not v.fixed)],
            [],
            [m.feed],
            pyros.BoxSet([feeds]),
            local_solver=pyo.SolverFactory("pounce"),
            global_solver=pyo.SolverFactory("pounce"),
            bypass_global_separation=True,
        )

    robust(m := tank(), (0.6, 1.3))
    assert is_just_above(m.area.value, least_area(1.3, 5))
    with pytest.raises(pr.ModelError, match="feed is 1.8, outside its range"):
        robust(tank(), (0.6, 1.8))


def test_a_scaled_copy_is_solved_and_its_rows_still_guard():
    m = tank(None)
    m.gain = pyo.Var(initialize=10)
    m.gain.fix()
    annotate(m, controller={"u": lambda b, t: 1 + b.gain * (b.x[t] - 2.5)})
    m.safety = pr.ResilienceBlock([m.area], parameters=RANGES)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.gain] = 0.1
    scaled = pyo.TransformationFactory("core.scale_model").create_using(m, rename=False)
    assert is_just_above(solved(scaled), least_area(1, 5))
    scaled.gain.fix(2)
    assert scaled.safety.unchanged.slack() < -1


def test_the_ways_to_name_a_parameter():
    m = tank(None)
    m.height = pyo.Var(m.t, initialize=1, units=pyo.units.m)
    m.height.fix()
    for given in (
        {m.height: ("50 cm", 2)},
        {"height": (0.5, 200 * pyo.units.cm)},
        [(m.height[:], (0.5, 2))],
        ComponentMap([(m.height[0], (0.5, 2))]),
    ):
        copy = pyo.TransformationFactory("resilience.enforce").create_using(
            m, design=[m.area], parameters=given
        )
        copy.height.fix(2)
        assert copy.resilience.is_current()
        copy.height[1].fix(1)
        assert not copy.resilience.is_current()


@pytest.mark.parametrize(
    ("parameters", "changes", "said"),
    [
        ({"fed": (0, 1)}, {}, "unknown key 'fed'.*feed"),
        (["feed"], {}, "'feed' has no range"),
        ({"feed": (2, 3)}, {}, "feed is 1, outside its range"),
        ({"feed": (0, None)}, {}, "both ends"),
        ({"u": (0, 2)}, {}, r"u\[0\] is free"),
        ({"outage": (0, 8)}, {}, "a time must be positive"),
        (
            {"leak": (0, 1)},
            {"limits": lambda m: {"x": (m.leak, 4)}},
            "an Expression that subtracts",
        ),
        (
            {"feed": (0.5, 1.5)},
            {"controller": lambda m: {"u": lambda b, t: pyo.value(b.feed) + b.x[t] - 2.5}},
            "cannot follow feed",
        ),
    ],
)
def test_what_cannot_be_a_parameter(parameters, changes, said):
    with pytest.raises(pr.ModelError, match=said):
        tank(parameters, **changes)


@pytest.mark.slow
@pytest.mark.without_ipopt
def test_the_sweep_of_idaes():
    from idaes.core.surrogate.pysmo.sampling import UniformSampling
    from idaes.core.util.parameter_sweep import ParameterSweepSpecification, SequentialSweepRunner

    samples = ParameterSweepSpecification()
    samples.set_sampling_method(UniformSampling)
    samples.add_sampled_input("feed", 0.5, 2.5)
    samples.set_sample_size([3])
    samples.generate_samples()
    first, second, outside = (
        SequentialSweepRunner(
            build_model=tank().clone,
            input_specification=samples,
            solver=pyo.SolverFactory("pounce"),
            build_outputs=lambda m, _: m.area.value,
        )
        .execute_parameter_sweep()
        .values()
    )
    assert is_just_above(first["results"], least_area(0.5, 5))
    assert is_just_above(second["results"], least_area(1.5, 5))
    assert "feed is 2.5, outside its range" in outside["error"]
