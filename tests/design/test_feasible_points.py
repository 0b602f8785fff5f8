"""Any feasible point is safe, whoever calls the solver, or else `assumptions` says why not."""

import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

import pyomo_resilience as pr
from testbed.plants import design_tanks


def solve(m, solver="pounce"):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))


def is_feasible(m):
    return pyo.check_optimal_termination(pyo.SolverFactory("highs").solve(m, load_solutions=False))


def at_rest(rates, **variables):
    """One block whose states rest at both of its time points."""
    m = pyo.ConcreteModel("plant")
    m.t = ContinuousSet(bounds=(0, 1))
    for name, (lo, start, hi) in variables.items():
        index = [m.t] if name.islower() else []
        m.add_component(name, pyo.Var(*index, bounds=(lo, hi), initialize=start))
    design_tanks.add_states(m, m.t, rates)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=1)
    for name in rates:
        m.component(f"d{name}")[:].fix(0.0)
    return m


@pytest.mark.slow
def test_the_banded_form_takes_no_negative_time():
    m = at_rest(
        {"x": lambda m, t: (m.f[t] - m.CV * m.u[t] * pyo.sqrt(m.x[t])) / m.A},
        A=(0.5, 2.06, 50),
        CV=(0.5, 1.18, 10),
        u=(None, 0.5, None),
        f=(None, 1, None),
    )
    m.x[:].set_value(2)
    m.x.setlb(0.01)
    m.f.fix()
    m.cost = pyo.Objective(expr=m.A + m.CV)
    ranges = {
        "limits": {"x": (0.5, 4)},
        "inputs": {"u": (0, 1)},
        "synthesize": True,
        "disturbances": {"f": (0.8, 1.2)},
    }
    pr.annotate(m, **ranges, fault_time=5, recovery_time=30)
    m.safety = pr.ResilienceBlock([m.A, m.CV])
    pr.optimize(m)
    m.cost.set_value(m.A - m.CV)
    solve(m)
    assert m.safety.assumptions == ()
    area, valve, start = m.A.value, m.CV.value, 0.5 + m.safety.d["plant", "x:lower"].value
    assert valve * start**0.5 > 0.8  # so that it does drain
    drained = solve_ivp(lambda t, x: (0.8 - valve * x**0.5) / area, (0, 5), [start], rtol=1e-9)
    assert drained.y.min() >= 0.5
    assert m.safety.tau["plant", "x:lower"].value >= 5


def fed_tank(feed=(0, 1, 3)):
    m = at_rest({"x": lambda m, t: (m.F - m.u[t]) / m.A}, A=(0.5, 5, 20), F=feed, u=(None, 1, None))
    ranges = {
        "limits": {"x": (0, 4)},
        "normal": {"x": (1, 3)},
        "inputs": {"u": (0, 2)},
        "synthesize": True,
    }
    pr.annotate(m, **ranges, disturbances={"F": (0.9, 1.1)}, fault_time=5)
    return m


@pytest.mark.slow
@pytest.mark.parametrize("is_fixed_at_first", [False, True])
def test_a_free_disturbance_stays_in_its_range(is_fixed_at_first):
    m = fed_tank()
    m.cost = pyo.Objective(expr=m.A - 10 * m.F)
    m.F.fixed = is_fixed_at_first
    m.safety = pr.ResilienceBlock([m.A])
    m.F.unfix()
    solve(m)
    assert m.F.value == pytest.approx(1.1)
    assert pr.optimize(m).verdict is pr.Verdict.CERTIFIED
    assert m.F.value == pytest.approx(1.1)
    assert min(4 - m.x[0].value, m.x[0].value) * m.A.value / 1.1 >= 5
    assert m.A.value == pytest.approx(5 * 1.1 / 1, rel=0.01)


@pytest.mark.slow
def test_a_disturbance_that_is_fixed_outside_its_range_leaves_no_design():
    m = fed_tank()
    m.F.fix(1.5)
    m.cost = pyo.Objective(expr=m.A)
    m.safety = pr.ResilienceBlock([m.A])
    with pytest.raises(pr.DesignError, match="input or disturbance F:upper"):
        pr.optimize(m)


def test_a_parameter_is_held_in_its_range_too():
    m = design_tanks.tank(x=lambda b, t: (b.u[t] - b.leak) / b.model().size)
    m.size.fix(20)
    design_tanks.finish(m, [], disturbances={"leak": (0, 0.1)})
    assert is_feasible(m)
    m.tank.leak.set_value(0.2)
    assert not is_feasible(m)


def dosed_tank(**envelope):
    m = at_rest(
        {
            "c": lambda m, t: m.v[t] - m.c[t],
            "x": lambda m, t: m.u[t] + m.c[t] - 0.5 * m.x[t] + 2,
        },
        u=(None, 0, None),
        v=(0, 0.5, 3),
    )
    m.c[:].set_value(0.5)
    m.cost = pyo.Objective(expr=-m.c[0])
    inputs = {"u": (-4, 4), "v": (0, 1)}
    pr.annotate(
        m,
        limits={"x": (0, 10)},
        normal={"x": (4, 6)},
        inputs=inputs,
        synthesize=True,
        envelope=envelope,
        fault_time=0.2,
    )
    return m


@pytest.mark.parametrize("solver", ["pounce", "highs"])
def test_variables_that_are_freed_later_stay_in_their_ranges(solver):
    m = dosed_tank(c=(0, 1))
    m.v.fix(), m.c.fix()
    m.safety = pr.ResilienceBlock()
    m.v.unfix(), m.c.unfix()
    solve(m, solver)
    assert (m.v[0].value, m.c[0].value) == pytest.approx((1, 1))


@pytest.mark.parametrize("escape", ["fixed outside", "loosened"])
def test_a_bound_that_a_proof_leans_on_is_a_constraint(escape):
    m = dosed_tank()
    m.c.setlb(0), m.c.setub(1)
    m.safety = pr.ResilienceBlock()
    m.dc[0].unfix()
    assert is_feasible(m)
    if escape == "loosened":
        m.c.setub(3)
        solve(m, "highs")
        assert m.c[0].value == pytest.approx(1)
    else:
        m.c[0].set_value(1.5, skip_validation=True)
        m.c[0].fix()
        m.c_balance[0].deactivate()
        assert m.safety.in_envelope["plant", "bounds of c:upper", 0].slack() < 0
        assert not is_feasible(m)


def test_an_implicit_variable_behind_a_flow_is_named_and_held():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.A = pyo.Var(bounds=(0.5, 50), initialize=5)
    m.a, m.b = a, b = pyo.Block(), pyo.Block()
    a.p, a.F, b.u = (pyo.Var(m.t, initialize=1) for _ in range(3))
    a.y = pyo.Var(m.t, bounds=(0, 1), initialize=0.68)
    made = {"M": lambda a, t: 3 * a.y[t] / (1 + a.y[t]) + 0.1 * a.p[t] - a.F[t]}
    design_tanks.add_states(a, m.t, made)
    design_tanks.add_states(b, m.t, {"x": lambda b, t: (a.F[t] - b.u[t]) / m.A})
    a.full = pyo.Constraint(m.t, rule=lambda a, t: a.M[t] == 1)
    a.pump = pyo.Constraint(m.t, rule=lambda a, t: a.y[t] ** 3 + a.y[t] == a.p[t])
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=1)
    ranges = {
        "limits": {"x": (0, 4)},
        "normal": {"x": (1, 3)},
        "inputs": {"u": (0, 3)},
        "synthesize": True,
    }
    pr.annotate(b, **ranges, disturbances={"a.p": (1, 10)}, fault_time=5)
    # At p = 10 the root is y = 2.
    with pytest.warns(UserWarning, match="a.y is assumed to stay within 0 to 1"):
        m.safety = pr.ResilienceBlock([m.A])
    a.y[1].set_value(2, skip_validation=True)
    assert [row.index()[2] for row in m.safety.in_envelope.values() if row.slack() < 0] == [1]


@pytest.mark.slow
def test_what_the_reading_assumes_is_the_blocks_assumption():
    m = design_tanks.finish(design_tanks.tank())
    assert m.safety.assumptions == ()
    m.slow = pyo.Constraint([0.5, 1], rule=lambda m, t: m.tank.u[t] - m.tank.u[t - 0.5] <= 0.01)
    assert not m.safety.is_current()
    with pytest.warns(UserWarning, match="assumed to follow its law at once"):
        m.safety.rebuild()
    assert set(m.safety.assumptions) == set(pr.extract(m)["tank"].assumptions) != set()
    with pytest.warns(UserWarning, match="only on the assumptions"):
        assert pr.optimize(m).verdict is pr.Verdict.CONDITIONAL


def test_time_points_that_come_after_the_block_are_an_assumption():
    m = design_tanks.tank()
    m.size.fix(20)
    design_tanks.annotate(m)
    m.safety = pr.ResilienceBlock()
    assert m.safety.assumptions == ()
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    (assumption,) = m.safety.assumptions
    assert "points that t has gained" in assumption


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.25, 1.0])
def test_a_sized_input_that_follows_another(share):
    """y = share·u gives back half of what u moves, unless its own range cuts it off at k/4."""
    m = design_tanks.tank(x=lambda b, t: (b.u[t] - b.y[t] / (2 * share) + b.leak) / b.model().size)
    m.k.fix(2)
    design_tanks.finish(
        m,
        [m.size, m.k],
        inputs={"u": (-m.k, m.k), "y": (-m.k / 4, m.k / 4)},
        faults=["u"],
        controller={"u": lambda b, t: m.k * (5 - b.x[t]), "y": lambda b, t: share * b.u[t]},
    )
    least = 30 * (2 - 0.5 / (2 * share)) / 3
    solve(m)
    assert least <= m.size.value
    assert least <= pr.optimize(m).objective <= 1.01 * least


def test_a_barrier_in_mixed_units_holds_the_operating_point():
    m = pyo.ConcreteModel("plant")
    m.t = ContinuousSet(bounds=(0, 1))
    m.u = pyo.Var(m.t, initialize=0)
    m.x = pyo.Var(m.t, initialize=1, units=pyo.units.m)
    m.dx = DerivativeVar(m.x, initialize=0)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] * pyo.units.m)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=1)
    m.cost = pyo.Objective(expr=-m.x[0])
    pr.annotate(
        m,
        limits={"x": (0, None)},
        barrier=lambda m, t: 400 * pyo.units.cm - m.x[t],
        inputs={"u": (-1, 1)},
        synthesize=True,
        fault_time=0.5,
    )
    m.safety = pr.ResilienceBlock()
    solve(m, "highs")
    assert 3.49 <= m.x[0].value <= 3.5
