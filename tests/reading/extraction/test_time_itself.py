"""Time itself in an equation, second derivatives and dead times, against SciPy and closed forms."""

import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp
from scipy.stats import gamma

import pyomo_resilience as pr
from pyomo_resilience.model.symbols import CLOCK
from pyomo_resilience.numerics.algebra.numeric import evaluate
from pyomo_resilience.reading.extraction.time_dependence import clock
from pyomo_resilience.reading.scenarios.questions import questions_of

FROM_THE_START = pr.Scenario("Normal", onset=0)
GRIDS = {
    "undiscretised": None,
    "backward": ("dae.finite_difference", {"nfe": 10}),
    "radau": ("dae.collocation", {"nfe": 5, "ncp": 3}),
}


def on_grid(m, grid):
    if GRIDS[grid]:
        pyo.TransformationFactory(GRIDS[grid][0]).apply_to(m, **GRIDS[grid][1])
    return m


def lag(force=None, **annotation):
    """dy/dt = force(m, t) - y from y = 0, with a limit of 3."""
    m = pyo.ConcreteModel("lag")
    m.t = ContinuousSet(bounds=(0, 10))
    m.y = pyo.Var(m.t)
    m.dy = DerivativeVar(m.y)
    m.y[0].fix(0)
    return m if force is None else forced(m, force, **annotation)


def forced(m, force, **annotation):
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == force(m, t) - m.y[t])
    pr.annotate(m, **{"limits": {"y": (None, 3)}, "start": {}} | annotation)
    return m


def true_time(force, since=0.0):
    def limit(t, y):
        return y[0] - 3

    run = solve_ivp(
        lambda t, y: force(t) - y, (since, since + 12), [0], events=limit, max_step=0.05, rtol=1e-9
    )
    return min(run.t_events[0], default=math.inf) - since


def proved(m, scenario=FROM_THE_START, horizon=12):
    return pr.assess(m, [scenario], horizon=horizon)[scenario.name]


def assert_tight(result, truth):
    assert 0.9 * truth <= result.time_to_limit <= truth * (1 + 1e-6)
    assert not result.assumptions


def _shifts(t):
    for since, level in ((8, 2), (6, 0), (2.5, 4), (1, 1)):
        if t >= since:
            return level
    return 0


FORCES = {
    "pyomo": lambda t: 5 * pyo.sin(t),
    "math": lambda t: 5 * (1 - math.exp(-t / 2)),
    "numpy": lambda t: np.float64(5) * np.tanh(t) + np.arctan(t),
    "step": lambda t: 0 if t < 5 else 5,
    "pulse between the points": lambda t: 20 * (3.2 < t <= 3.6),
    "ramp": lambda t: min(5, max(0, 2 * (t - 1))),
    "rectified": lambda t: max(0, 6 * pyo.sin(t - 2)),
    "partial": lambda t: 3 * math.sqrt(t - 2) if t > 3 else 0,
    "table": lambda t: float(np.interp(t, [0, 2, 3, 7], [0, 1, 5, 4])),
    "helper": lambda t: _shifts(t),
    "after the span": lambda t: 5 if t > 10.5 else 0,
    "from the last point": lambda t: 0 if t < 10 else 5,
    "past the last point": lambda t: 0 if t <= 10 else 5,
    "itself": lambda t: t,
}


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("name", FORCES)
def test_the_rate_is_the_rules_own_at_any_time(name, named, grid):
    m, force = lag(), FORCES[name]
    m.force = pyo.Expression(m.t, rule=lambda m, t: force(t))
    forced(m, (lambda m, t: m.force[t]) if named else (lambda m, t: force(t)))
    (question,) = questions(on_grid(m, grid))
    draw = random.Random(name).uniform
    for t in (3.4, 11, *(draw(0, 14) for _ in range(20))):
        rate = evaluate(question.plant.rates["y"], {"y": 0.7, CLOCK: t})
        assert rate == pytest.approx(force(t) - 0.7, abs=1e-9)


@pytest.mark.parametrize("grid", ["undiscretised", "backward"])
@pytest.mark.parametrize(
    "force",
    [
        lambda m, t: 0 if t < m.k else 5,
        lambda m, t: 5 if m.k <= t else 0,
        lambda m, t: math.sin(m.k * t) + max(0, m.k - t) + pyo.exp(-t / m.k),
        lambda m, t: pyo.quicksum([m.q, t]) + pyo.Expr_if(m.q >= 1, t, 0) + pyo.sqrt(m.q * t),
    ],
)
def test_a_rule_may_mix_time_with_params(force, grid):
    m = lag()
    m.k, m.q = pyo.Param(initialize=4.5), pyo.Param(initialize=2, mutable=True)
    (question,) = questions(on_grid(forced(m, force), grid))
    for t in (0.3, 4.4, 4.6, 11):
        rate = evaluate(question.plant.rates["y"], {"y": 0, CLOCK: t})
        assert rate == pytest.approx(pyo.value(force(m, t)), abs=1e-9)


@pytest.mark.parametrize("grid", ["undiscretised", "backward"])
def test_the_value_of_an_expression_in_time_is_not_taken_at_one_point(grid):
    m = lag()
    m.q = pyo.Param(initialize=5, mutable=True)
    forced(m, lambda m, t: t + 9 * (11 < pyo.value(m.q * t) < 14))
    with pytest.raises(pr.ModelError, match="plain number"):
        questions(on_grid(m, grid))


@pytest.mark.parametrize("grid", ["undiscretised", "backward"])
@pytest.mark.parametrize(
    "rule", [lambda m, t: (m.w[t], t), lambda m, t: m.w[t] == pyo.Expr_if(m.q >= 1, t, 0)]
)
def test_time_may_be_a_whole_side_or_branch(rule, grid):
    m = lag()
    m.w, m.q = pyo.Var(m.t), pyo.Param(initialize=2, mutable=True)
    m.ramp = pyo.Constraint(m.t, rule=rule)
    (question,) = questions(on_grid(forced(m, lambda m, t: m.w[t]), grid))
    assert evaluate(question.plant.rates["y"], {"y": 0, CLOCK: 3.3}) == pytest.approx(3.3)


def test_a_terminal_condition_does_not_stop_the_plant():
    m = lag()
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == (2 - m.y[t] if t < 10 else 0))
    pr.annotate(m, limits={"y": (None, 3)}, start={})
    assert evaluate(questions(m)[0].plant.rates["y"], {"y": 0.5, CLOCK: 11}) == 1.5


def questions(m):
    return questions_of(m, [FROM_THE_START], 12)


@pytest.mark.slow
@pytest.mark.parametrize("name", FORCES)
def test_with_an_onset_time_is_followed(name):
    assert_tight(proved(lag(lambda m, t: FORCES[name](t))), true_time(FORCES[name]))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pyomo", "step"])
def test_with_no_onset_it_begins_anywhere_in_the_span(name, tmp_path):
    m, force = lag(lambda m, t: FORCES[name](t)), FORCES[name]
    report = pr.assess(m, [pr.Scenario("Normal")], horizon=12)
    assert_tight(report["Normal"], min(true_time(force, t) for t in np.linspace(0, 10, 21)))
    report.save(tmp_path / "proof.json")
    assert pr.verify(tmp_path / "proof.json", m)


@pytest.mark.slow
def test_an_input_may_follow_time_until_it_fails():
    m = lag()
    m.u = pyo.Var(m.t)
    m.schedule = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == 0.25 * t)
    forced(m, lambda m, t: m.u[t], inputs={"u": (0, 5)})
    result = proved(m, pr.Scenario("Open", causes={"u": 5}, onset=6))
    assert_tight(result, math.log((5 - 0.25 * (5 + math.exp(-6))) / 2))


@pytest.mark.slow
@pytest.mark.parametrize("grid", ["undiscretised", "backward"])
def test_each_branch_may_be_written_its_own_way_and_the_model_scaled(grid):
    m = lag()
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.dy[t] == 0 if t < 2 else 2 * t - m.y[t] == 2 * m.dy[t]
    )
    pr.annotate(on_grid(m, grid), limits={"y": (None, 3)}, start={})
    assert_tight(proved(m), 1.5 + 2)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.y], m.scaling_factor[m.dy], m.scaling_factor[m.ode] = 10, 10, 7
    assert_tight(
        proved(pyo.TransformationFactory("core.scale_model").create_using(m, rename=False)), 3.5
    )


@pytest.mark.slow
def test_a_limit_may_move_with_time():
    m = lag()
    m.excess = pyo.Expression(m.t, rule=lambda m, t: m.y[t] + 1 - math.exp(-t))
    assert_tight(proved(forced(m, lambda m, t: 5, limits={"excess": (None, 3)})), math.log(2))


@pytest.mark.slow
def test_disturbed_operation_is_proved_with_a_clock():
    m = lag()
    m.w, m.u = pyo.Param(initialize=0, mutable=True), pyo.Param(initialize=0, mutable=True)
    forced(m, lambda m, t: m.u + m.w + 0.5 * pyo.sin(t), disturbances={"w": (0, 0.5)})
    result = proved(m, pr.Scenario("Open", causes={"u": 5}))
    assert not result.assumptions
    assert 0.9 * math.log(5 / 3) <= result.time_to_limit <= math.log(5.5 / 2.5)


def test_extract_shows_the_clock_and_analyze_points_to_assess():
    m = lag(lambda m, t: pyo.sin(t))
    assert set(pr.extract(m)["lag"].states) == {"y", CLOCK}
    with pytest.raises(pr.ModelError, match="assess follows time itself"):
        pr.analyze(m)


@pytest.mark.parametrize(
    ("force", "why"),
    [
        (lambda m, t: t % 3, "plain number"),
        (lambda m, t: 9 if t == 5 else 0.1 * t, "singles out one moment"),
        (lambda m, t: m.p[t] * t, "at time 0 is not what its rule gives|at time 2 is not"),
    ],
)
def test_a_rule_with_no_formula_is_refused_with_the_reason(force, why):
    m = on_grid(lag(), "backward")
    m.p = pyo.Param(m.t, initialize=lambda m, t: t)
    with pytest.raises(pr.ModelError, match=why):
        questions(forced(m, force))


def test_a_row_that_was_overridden_is_not_replaced_by_its_rule():
    m = on_grid(lag(lambda m, t: 0.1 * t), "backward")
    m.ode[7].set_value(m.dy[7] == 50)
    with pytest.raises(pr.ModelError, match="at time 7 is not what its rule gives"):
        questions(m)


@pytest.mark.parametrize("grid", GRIDS)
def test_the_audit_alone_catches_a_wrong_clock(grid, monkeypatch):
    tracer = clock.Tracer
    monkeypatch.setattr(clock._Formulas, "_check", lambda *args: None)
    monkeypatch.setattr(clock, "Tracer", lambda own, now, **how: tracer(own, 1.01 * now, **how))
    with pytest.raises(pr.ModelError, match="failed its audit"):
        questions(on_grid(lag(lambda m, t: pyo.sin(t)), grid))


def oscillator(twice, grid):
    """x'' = -4x from x = 0 and x' = 2, so that x = sin 2t."""
    m = pyo.ConcreteModel("spring")
    m.t = ContinuousSet(bounds=(0, 10))
    m.x = pyo.Var(m.t)
    m.v = DerivativeVar(m.x, wrt=m.t)
    m.a = DerivativeVar(m.x, wrt=(m.t, m.t)) if twice else DerivativeVar(m.v, wrt=m.t)
    m.newton = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] == -4 * m.x[t])
    m.x[0].fix(0)
    m.v[0].fix(2)
    return on_grid(m, grid)


@pytest.mark.slow
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("twice", [False, True])
def test_a_second_derivative_is_the_rate_of_the_first(twice, grid):
    m = oscillator(twice, grid)
    pr.annotate(m, limits={"x": (None, 0.5)}, start={})
    assert_tight(proved(m), math.pi / 12)
    pr.annotate(m, limits={"v": (-1, None)}, start={"x": 0, "v": 2})
    assert_tight(proved(m), math.pi / 3)


@pytest.mark.slow
def test_bands_take_a_first_derivative_as_a_state():
    m = oscillator(False, "backward")
    m.newton.deactivate()
    m.u = pyo.Var(m.t)
    m.thrust = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] == m.u[t])
    pr.annotate(m, limits={"v": (-3, 3)}, normal={"v": (-2, 2)}, inputs={"u": (-0.5, 0.5)})
    assert pr.analyze(m)["spring"].safety_time == pytest.approx(2, rel=1e-3)


def test_a_rescaled_second_difference_is_refused():
    m = oscillator(True, "backward")
    pr.annotate(m, limits={"x": (None, 0.5)}, start={})
    for t, row in m.a_disc_eq.items():
        row.set_value(m.a[t] == 2 * (m.x[t] - 2 * m.x[t - 1] + m.x[t - 2]))
    with pytest.raises(pr.ModelError, match="changed or rescaled"):
        questions(m)


@pytest.mark.parametrize("form", ["in the balance", "on its own", "of a state", "of data"])
def test_a_dead_time_is_refused_for_what_it_is(form):
    m = on_grid(lag(), "backward")
    m.u, m.late = pyo.Var(m.t, initialize=lambda m, t: t / 10), pyo.Var(m.t)
    m.u.fix()
    source = m.y if form == "of a state" else m.u

    def delayed(m, t):
        return source[t - 2] if t >= 2 else 0

    if form == "on its own":
        m.delay = pyo.Constraint(m.t, rule=lambda m, t: m.late[t] == delayed(m, t))
    inputs = {"inputs": {"u": (0, 1)}} if form in ("in the balance", "on its own") else {}
    forced(m, (lambda m, t: m.late[t]) if form == "on its own" else delayed, **inputs)
    with pytest.raises(pr.ModelError, match=r"has a dead time.* 2 earlier.*lags in series"):
        questions(m)


@pytest.mark.slow
def test_the_lags_that_the_refusal_offers_are_proved():
    m = lag()
    m.u, m.x = pyo.Param(initialize=0, mutable=True), pyo.Var(m.t, range(1, 6), initialize=0)
    m.dx = DerivativeVar(m.x, wrt=m.t)

    @m.Constraint(m.t, range(1, 6))
    def lags(m, t, k):
        return 0.4 * m.dx[t, k] == (m.x[t, k - 1] if k > 1 else m.u) - m.x[t, k]

    m.x[0, :].fix()
    result = proved(forced(m, lambda m, t: 5 * m.x[t, 5]), pr.Scenario("Open", causes={"u": 1}))
    assert_tight(result, true_time(lambda t: 5 * gamma.cdf(t, 5, scale=0.4)))


@pytest.mark.parametrize("stated", [{"start": {"y": 0}}, {"normal": {"y": (-1, 1)}}])
def test_simulate_follows_time_itself(stated):
    """y' = sin t - y + u from t = 2, where u is 0 but for a fault from 1 to 3."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(2, 10))
    m.y, m.u = pyo.Var(m.t), pyo.Var(m.t, initialize=0)
    m.dy = DerivativeVar(m.y)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == pyo.sin(t) - m.y[t] + m.u[t])
    pr.annotate(m, limits={"y": (-3, 3)}, inputs={"u": (0, 5)}, **stated)

    def free(t):
        return (np.sin(t + 2) - np.cos(t + 2) - (np.sin(2) - np.cos(2)) * np.exp(-t)) / 2

    run = pr.simulate(m, until=6)
    assert run["y"] == pytest.approx(free(run.time), abs=1e-6) and not run.exits
    for inputs in ({"u": 5}, "worst"):
        run = pr.simulate(m, pr.Fault(m, start=1, duration=2, inputs=inputs), until=3)
        (left,) = run.exits.values()
        assert free(left) + 5 * (1 - np.exp(1 - left)) == pytest.approx(3, abs=1e-3)
