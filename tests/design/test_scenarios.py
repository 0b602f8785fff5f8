"""A block's rows for scenarios, against the closed forms of a tank that loses its cooling."""

import math

import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from pyomo.dae import DerivativeVar

import pyomo_resilience as pr
from pyomo_resilience.design.tubes.region import NoRows
from pyomo_resilience.design.tubes.scenario_numbers import VaryingScenario
from pyomo_resilience.reading.scenarios.resolution import ModelNames
from testbed.campaigns import scenario_designs as campaign
from testbed.plants.cooled_tank import cooled_tank, heat_trip, no_water, time_to_the_limit
from testbed.plants.sizing import plant

pytestmark = pytest.mark.slow
LEAST_VOLUME = 20 / math.log(39 / 20)  # to last 20 from 41, on the way to 80


def protected(m, *design, **options):
    """Unless it is designed, UA stays at 2."""
    if not any(variable is m.UA for variable in design):
        m.UA.fix()
    options.setdefault("scenarios", [no_water(required=20)])
    m.safety = pr.ResilienceBlock(design or [m.V], **options)
    return m


def solved(m, aim=None):
    m = m.clone()
    if aim is not None:
        m.cost.expr = aim(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(m))
    return m


def ruled(**more):
    """The rule holds the tank at 40 if UA is 2."""
    return cooled_tank(lambda m: {"controller": {"w": lambda m, t: 0.3 * m.T[t] - 11}, **more})


def least_cost(limit):
    areas = (1 + at / 100 for at in range(500))
    return min(3 * UA + 20 / math.log((59 - 60 / (1 + UA)) / (80 - limit)) for UA in areas)


def test_each_direction_is_safe_and_assess_starts_where_the_design_rests():
    m = protected(m := cooled_tank(), m.V, m.UA)
    assert (m.V.value, m.UA.value, m.safety.assumptions) == (60, 2, ())
    for aim in (lambda m: m.V, lambda m: m.UA, lambda m: m.V - 20 * m.T[0], None):
        assert time_to_the_limit(x := solved(m, aim)) >= 20
    found = pr.assess(x, [no_water()], horizon=100)["No water"].time_to_limit
    assert x.T[0].value < 37 and 0.98 <= found / time_to_the_limit(x) <= 1

    result = pr.optimize(m)
    least = least_cost(60)
    assert result.verdict is pr.Verdict.CERTIFIED and least <= result.objective <= 1.01 * least

    # Both the dual and the price are what a kelvin more of the limit would save.
    saving = (least - least_cost(60.01)) / 0.01
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert time_to_the_limit(x := solved(m)) >= 20
    assert x.dual[x.safety.survives["No water", "T:upper", 0]] == pytest.approx(saving, rel=0.05)
    assert result.prices[0].saving == pytest.approx(saving, rel=0.05)


def test_the_operating_point_is_where_a_rule_holds_the_plant():
    """Otherwise the solver would open the water wide, and start from 32."""
    m = ruled(start={})
    m.w.unfix()
    x = solved(protected(m))
    assert x.T[0].value == pytest.approx(40) and not x.safety.assumptions
    assert 20 <= time_to_the_limit(x, start=40) <= 22


def test_a_rule_that_the_solution_cannot_follow_is_an_assumption():
    m = ruled(start={})
    m.V.fix(25)
    with pytest.warns(UserWarning, match="it settles at T = 39"):
        x = solved(protected(m, m.UA))
    assert pr.assess(x, [no_water()], horizon=10).verdict is pr.Verdict.CONDITIONAL


def test_a_design_that_leaves_a_fixed_initial_value_behind_is_conditional():
    """The least UA is 1, at which the tank settles at 50."""
    m = cooled_tank()
    m.dT[0].unfix(), m.T[0].fix(40), m.V.fix()
    with pytest.warns(UserWarning, match="it settles at T = (50|49.9)"):
        x = solved(protected(m, m.UA))
    assert pr.assess(x, [no_water()], horizon=10).verdict is pr.Verdict.CONDITIONAL


def test_a_fault_has_the_range_that_the_design_gives_its_input():
    """The heater is sold with the cooler, and sticks at 60 UA, which passes the limit."""
    m = cooled_tank(lambda m: {"inputs": {"Q": (0, 60 * m.UA)}, "fault_time": 20})
    m.UA.setlb(2)
    m.cost.expr = m.V - 100 * m.UA
    m.safety = pr.ResilienceBlock([m.V, m.UA])
    with pytest.warns(UserWarning, match="recovery from it is assumed"):
        x = solved(m)
    V, UA, start = x.V.value, x.UA.value, x.T[0].value + 1
    last = 20 + 60 * UA / (1 + UA)
    assert UA > 5 and V / (1 + UA) * math.log((last - start) / (last - 60)) >= 20


def test_what_was_fixed_for_the_proof_cannot_change_unnoticed():
    m = cooled_tank(lambda m: {"start": {"T": (39, m.time + 21)}})
    m.UA.fix()
    protected(m, m.V, m.UA).UA.unfix()
    assert solved(m, lambda m: m.UA).UA.value == pytest.approx(2, rel=1e-4)
    m.time = 30
    with pytest.raises(pr.ModelError, match="proved for time = 20"):
        solved(m)


def test_a_start_on_an_expression_moves_too():
    def doubled(m):
        m.twice = pyo.Expression(m.t, rule=lambda m, t: 2 * m.T[t])
        return {"start": {"twice": (78, 82)}}

    m = cooled_tank(doubled)
    m.V.fix(25)
    assert protected(m, m.UA).safety.proved_box and 20 <= time_to_the_limit(solved(m)) <= 23


def test_a_bound_that_is_a_specification_does_not_cut_the_start():
    m = cooled_tank(lambda m: {"specifications": ["T"]})
    m.T.setub(42)
    m.V.fix()
    x = solved(protected(m, m.UA))
    assert x.T[0].value == pytest.approx(42)
    assert x.safety.adopted_starts()["plant"]["T"] == pytest.approx((41, 43))


def test_a_free_variable_in_a_scenario_is_refused():
    m = cooled_tank()
    m.level = pyo.Var(bounds=(45, 58), initialize=50)
    with pytest.raises(pr.ModelError, match="level is free, and stands in a number of a scenario"):
        protected(m, scenarios=[no_water(trips=[heat_trip(m.level)])], horizon=100)


def test_no_design_variables_and_no_objective():
    m = cooled_tank()
    m.cost.deactivate()
    assert protected(m).safety.proved_box["V"][0] > LEAST_VOLUME
    m.del_component(m.safety)
    m.cost.activate()
    m.V.fix(31)
    m.safety = pr.ResilienceBlock(scenarios=[no_water(required=20)])
    assert pr.optimize(m).verdict is pr.Verdict.CERTIFIED
    m.V.fix(29)
    m.safety.rebuild()
    with pytest.raises(pr.ModelError, match="'No water' passes T:upper"):
        solved(m)


def test_a_model_that_is_not_discretised():
    m = plant(T=40, w=1)
    m.V, m.UA = pyo.Var(bounds=(2, 200), initialize=60), pyo.Var(initialize=2)
    m.rise = DerivativeVar(m.T)
    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.V * m.rise[t] == 60 - (1 + m.UA * m.w[t]) * (m.T[t] - 20)
    )
    m.w.fix()
    m.cost = pyo.Objective(expr=m.V)
    pr.annotate(m, limits={"T": (None, 60)}, inputs={"w": (0, 2)}, start={"T": (39, 41)})
    assert 1 <= solved(protected(m)).V.value / LEAST_VOLUME <= 1.1


def test_a_scenario_beside_the_bands():
    banded = {"start": None, "normal": {"T": (None, 45)}, "envelope": {"T": (20, None)}}
    m = protected(cooled_tank(lambda m: banded | {"fault_time": 8, "synthesize": True}))
    assert time_to_the_limit(solved(m), start=45) >= 20
    result = pr.optimize(m)
    assert result.report.verdict is result.assessment.verdict is pr.Verdict.CERTIFIED
    assert 20 <= time_to_the_limit(m, start=45) <= 20.3


@pytest.fixture(scope="module")
def for_any_flow():
    return protected(cooled_tank(), parameters={"F": (0.8, 1.2)})


def volume_for(flow):
    return 20 * flow / math.log((60 / flow - 60 / (2 + flow) - 1) / (60 / flow - 40))


def test_a_sweep_of_a_parameter(for_any_flow):
    from idaes.core.surrogate.pysmo.sampling import UniformSampling
    from idaes.core.util.parameter_sweep import ParameterSweepSpecification, SequentialSweepRunner

    samples = ParameterSweepSpecification()
    samples.set_sampling_method(UniformSampling)
    samples.add_sampled_input("F", 0.8, 1.2)
    samples.set_sample_size([3])
    samples.generate_samples()
    results = SequentialSweepRunner(
        build_model=for_any_flow.clone,
        input_specification=samples,
        solver=pyo.SolverFactory("pounce"),
        build_outputs=lambda m, _: m.V.value / volume_for(m.F.value),
    ).execute_parameter_sweep()
    assert [1 <= each["results"] <= 1.15 for each in results.values()] == [True] * 3
    (m := for_any_flow.clone()).F = 1.3
    with pytest.raises(pr.ModelError, match="F is 1.3, outside its range"):
        solved(m)


def test_periods_that_share_one_volume(for_any_flow):
    m = pyo.ConcreteModel("year")
    m.period = pyo.Block([0.9, 1.0])
    for flow, period in m.period.items():
        period.transfer_attributes_from(for_any_flow.clone())
        period.F = flow
        period.cost.deactivate()
    m.same = pyo.Constraint(expr=m.period[0.9].V == m.period[1.0].V)
    m.cost = pyo.Objective(expr=m.period[1.0].V)
    assert 1 <= solved(m).period[1.0].V.value / volume_for(0.9) <= 1.15


def test_pyros_gives_the_design_for_the_worst_flow(for_any_flow):
    from pyomo.contrib import pyros

    m, solver = for_any_flow.clone(), pyo.SolverFactory("pounce")
    solvers = {"local_solver": solver, "global_solver": solver, "bypass_global_separation": True}
    pyo.SolverFactory("pyros").solve(m, [m.V], [], [m.F], pyros.BoxSet([(0.85, 1.15)]), **solvers)
    assert 1 <= m.V.value / volume_for(0.85) <= 1.15


def test_a_required_time_and_a_cause_may_follow_a_parameter():
    """The least volume is concave in it, so a tangent at one end allows no design at the other."""
    m = cooled_tank()
    fire = pr.Scenario("Fire", causes={"w": 0, "Q": 3 * m.time}, required=m.time / 10 + 18)
    protected(m, scenarios=[fire], parameters={"time": (15, 25)})
    for time in (15, 20, 25):
        m.time = time
        assert 1 <= time_to_the_limit(solved(m), heat=3 * time) / (time / 10 + 18) <= 1.6


def test_the_scenario_that_covers_a_range_of_its_numbers():
    m = cooled_tank()

    def covering(scenario):
        varying = VaryingScenario(scenario, {id(m.time): "p"}, ModelNames.of(m).space, "")
        return varying.over({"p": (10, 30)})

    found = covering(
        pr.Scenario(
            "it",
            causes={"w": 1 - m.time / 40, "Q": (m.time, 2 * m.time)},
            trips=[heat_trip(delay=40 - m.time)],
            onset=m.time,
            required=100 - m.time,
        )
    )
    assert found.causes == {"w": pr.Stuck(0.25, 0.75), "Q": (10, 60)} and m.time.value == 20
    assert (found.trips[0].delay, found.onset, found.required) == (30, (10, 30), 90)
    with pytest.raises(NoRows, match="a threshold of .* varies"):
        covering(no_water(trips=[heat_trip(m.time + 25)]))
    with pytest.raises(NoRows, match="is not linear"):
        covering(no_water(required=(m.time - 20) ** 2 + 1))


def test_a_ramp_from_disturbed_operation():
    """The hottest it runs is 41.5. With the water coasting down it lasts longer than with none."""
    m = cooled_tank(lambda m: {"disturbances": {"Q": (55.5, 64.5)}})
    m.V.fix(), m.UA.fix()
    coasting = pr.Scenario("Coasting", causes={"w": pr.Ramp(0, 2)})
    found = pr.assess(m, [coasting], horizon=100)["Coasting"]
    assert 0 < found.witness.exit_time - time_to_the_limit(m, 41.5, 64.5) < 2


def test_a_rate_that_is_a_quotient_is_solved_to_rounding():
    m = campaign.model_of(campaign.Tank(designed=(), water="chosen", lag=3))
    m.T[:], m.q[:] = 40 + 1e-13, 60 + 1e-13
    assert pr.assess(m, [no_water()], horizon=1)["No water"].assumptions == ()


@pytest.mark.parametrize("seed", [1])
def test_no_random_design_fails_in_simulation(seed):
    outcome = campaign.trial(campaign.draw(seed))
    assert outcome.failures == [] and len(outcome.designs) == 3


@pytest.mark.parametrize("mistake", campaign.MISTAKES, ids=lambda mistake: mistake.__name__)
def test_the_campaign_catches_a_mistake(mistake):
    with mistake():
        assert campaign.trial(campaign.MISTAKES[mistake], optimizes=False).failures
