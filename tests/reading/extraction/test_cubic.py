"""Cubic equations of state, and the external functions that cannot be read."""

import math
import random
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from idaes.core import FlowsheetBlock
from idaes.models.properties import iapws95
from idaes.models.properties.modular_properties.examples import HC_PR
from idaes.models.unit_models import Heater
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import quad

import pyomo_resilience as pr
from pyomo_resilience.numerics.algebra.brackets import as_factor, multiplied
from pyomo_resilience.numerics.algebra.expression import symbol, total
from pyomo_resilience.numerics.algebra.numeric import evaluate
from pyomo_resilience.reading.extraction.components.cubic_roots import CubicRoot
from pyomo_resilience.reading.extraction.components.external_functions import GREATEST, LEAST
from pyomo_resilience.reading.extraction.components.quantities import Quantity
from pyomo_resilience.reading.extraction.idaes.cubic_flash import flash_of
from pyomo_resilience.reading.extraction.idaes.trial_flash import FlashConditions, trial_flash
from pyomo_resilience.reading.extraction.reduction.conversion import Converter
from pyomo_resilience.reading.extraction.reduction.mixing_rules import CollectedByFractions
from pyomo_resilience.reading.scenarios.questions import questions_of
from testbed.plants import cubic

PUSH = [pr.Scenario("Push", causes={"u": 1}, required=1)]


@pytest.fixture
def stand_in():
    with cubic.stand_in():
        yield


def duty(watts):
    return [pr.Scenario("Duty", causes={"fs.unit.heat_duty": watts}, required=10)]


def drift(function, name="compress_fact_vap_func", sign=1, **annotation):
    """x' = u, and y' is a root of z³ − 3z + sign·(5 − x). A second root appears at x = 3."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.y, m.u = (pyo.Var(m.t, initialize=0) for _ in range(3))
    m.dx, m.dy = DerivativeVar(m.x), DerivativeVar(m.y)
    m.u.fix()
    m.add_component(name, function)
    m.moves = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.follows = pyo.Constraint(
        m.t, rule=lambda m, t: m.dy[t] == function(0, -3, sign * (5 - m.x[t]))
    )
    pr.annotate(m, **({"limits": {"y": (-50, 50)}, "start": {"x": 0, "y": 0}} | annotation))
    return m


@pytest.mark.parametrize("operator", [LEAST, GREATEST])
def test_the_margin_is_positive_at_that_root_alone(operator):
    root = CubicRoot(operator, ("b", "c", "d"), *(Quantity(n, None, n) for n in ("z", "room")))
    room, residual = map(Converter(symbol), (root.room(), root.residual()))
    rng = random.Random(0)
    for _ in range(300):
        b, c, d = (rng.uniform(-2, 2) for _ in range(3))
        real = sorted(z.real for z in np.roots([1, b, c, d]) if z.imag == 0)
        for z in real:
            point = {"b": b, "c": c, "d": d, "z": z}
            assert evaluate(residual, point) == pytest.approx(0, abs=1e-12)
            assert (evaluate(room, point) > 0) == (z == real[-(operator == GREATEST)])


def test_a_collected_mixing_rule_is_the_same_function():
    rng = random.Random(1)
    fractions = [symbol("x"), symbol("y"), 1 - symbol("x") - symbol("y")]
    for _ in range(10):
        pairs = (multiplied(a, b) for a in fractions for b in fractions)
        rule = as_factor(total(pair * (symbol("T") ** rng.randrange(3)) for pair in pairs)) ** -1
        collected, point = CollectedByFractions()(rule), {n: rng.random() for n in "xyT"}
        assert collected != rule
        assert evaluate(collected, point) == pytest.approx(evaluate(rule, point))


@pytest.mark.slow
@pytest.mark.parametrize(("compiled", "sign"), [("cubic_root_h", 1), ("cubic_root_l", -1)])
def test_a_proof_ends_before_another_root_takes_over(compiled, sign):
    """The root that is followed stays smooth there. The library is not installed."""
    m = drift(pyo.ExternalFunction(library="not_installed", function=compiled), "root", sign)
    (answer,) = pr.assess(m, PUSH, horizon=6).values()
    assert answer.verdict is pr.Verdict.CERTIFIED
    assert 2.9 < answer.time_to_limit <= 3


@pytest.mark.slow
def test_a_limit_before_the_jump_is_proved_and_verified(tmp_path):
    level = quad(lambda x: cubic.greatest_root(0, -3, 5 - x), 0, 2)[0]
    m = drift(pyo.ExternalFunction(cubic.greatest_root), limits={"y": (level, None)})
    assessment = pr.assess(m, PUSH, horizon=6)
    assessment.save(tmp_path / "proof.json")
    for each in (assessment, pr.verify(tmp_path / "proof.json", m)):
        assert each.verdict is pr.Verdict.CERTIFIED
        assert 1.95 < each["Push"].time_to_limit <= 2


@pytest.mark.parametrize("callback", [cubic.least_root, lambda b, c, d: 1.0])
def test_the_audit_holds_the_reading_against_the_users_function(callback):
    with pytest.raises(pr.ModelError, match="read as the greatest real root .* but at"):
        pr.assess(drift(pyo.ExternalFunction(callback)), PUSH, horizon=6)


def test_a_band_cannot_follow_a_root():
    bands = {"start": None, "normal": {"y": (-1, 1)}, "envelope": {"x": (0, 1)}}
    m = drift(pyo.ExternalFunction(cubic.greatest_root), inputs={"u": (0, 1)}, **bands)
    with pytest.raises(pr.ModelError, match="greatest root .* Give the unit a start"):
        pr.analyze(m)


@pytest.mark.slow
def test_a_gas_heater(stand_in):
    """With Z written out by hand as a variable, the limit is passed at 129 s."""
    (answer,) = pr.assess(cubic.gas_heater(), duty(6e4), horizon=600).values()
    assert answer.verdict is pr.Verdict.CERTIFIED
    assert 0.98 * 129 < answer.time_to_limit < 129


@pytest.mark.slow
@pytest.mark.parametrize(("drum", "watts"), [(cubic.BENZENE, 2.8e6), (cubic.AIR, 4.5e5)])
def test_a_flash_against_an_integration_by_hand(stand_in, drum, watts):
    true = cubic.ByHand(drum).time_to_limit(watts, drum.limits[1])
    (answer,) = pr.assess(drum.annotated(), duty(watts), horizon=600).values()
    assert answer.verdict is pr.Verdict.CERTIFIED
    assert 0.98 * true < answer.time_to_limit <= true
    assert answer.witness.exit_time == pytest.approx(true, rel=1e-3)


def test_a_stream_with_no_saturation_point_is_refused(stand_in):
    m = cubic.BENZENE.annotated()
    m.fs.unit.inlet.pressure.fix(9e6, skip_validation=True)
    with pytest.raises(pr.ModelError, match="nor a bubble or dew point"):
        pr.assess(m, duty(2.8e6), horizon=600)


def steam_heater(limit, presentation):
    with cubic.helmholtz_stand_in():
        m = pyo.ConcreteModel()
        m.fs = FlowsheetBlock(dynamic=False)
        m.fs.water = iapws95.Iapws95ParameterBlock(phase_presentation=presentation)
        unit = m.fs.unit = Heater(property_package=m.fs.water)
    for data in m.component_data_objects(pyo.Var):
        data.bounds = None, None  # the stand-in gave them
    for name, number in (("flow_mol", 10), ("pressure", 1e5), ("enth_mol", 3000)):
        unit.inlet.vars[name].fix(number)
    unit.heat_duty.fix(0)
    start = {"outlet.enth_mol": 3000}
    pr.annotate(unit, limits={limit: (None, 8000)}, start=start, holdup=100 * pyo.units.mol)
    return m


@pytest.mark.parametrize("presentation", [iapws95.PhaseType.MIX, iapws95.PhaseType.LG])
def test_a_helmholtz_function_is_named_where_it_is_needed(presentation):
    with pytest.raises(pr.ModelError, match="uses the external function T_hp .*Helmholtz"):
        pr.assess(steam_heater(cubic.TEMPERATURE, presentation), duty(1e5), horizon=100)


@pytest.mark.slow
def test_a_limit_on_enthalpy_needs_no_helmholtz_function():
    """h = 3000 + 10⁴·(1 − exp(−t / 10))."""
    m = steam_heater("outlet.enth_mol", iapws95.PhaseType.MIX)
    (answer,) = pr.assess(m, duty(1e5), horizon=100).values()
    assert 0.98 * 10 * math.log(2) < answer.time_to_limit <= 10 * math.log(2)


@pytest.mark.slow
def test_a_rich_gas_at_high_pressure_has_its_upper_dew_point(stand_in):
    gas = {"methane": 0.85, "nbutane": 0.15}
    data = HC_PR.configuration["components"]
    methane = {key: each for key, each in data["methane"].items() if key != "valid_phase_types"}
    methane["phase_equilibrium_form"] = data["nbutane"]["phase_equilibrium_form"]
    configuration = HC_PR.configuration | {
        "components": {"methane": methane, "nbutane": data["nbutane"]},
        "parameter_data": {"PR_kappa": {(i, j): 0.0 for i in gas for j in gas}},
    }
    _, unit = cubic._fed(Heater, configuration, 1, 330, 9.5e6, gas)
    flash = flash_of(unit.control_volume.properties_out[0])
    trial = trial_flash(flash, FlashConditions(330, 9.5e6, gas), 330)
    assert trial.regime.absent == "Liq"
    by_hand = cubic.ByHand(cubic.Drum(configuration, gas, 9.5e6, 330, 0, ()))
    x = np.array([trial.fractions["Liq"][j] for j in gas])
    at_it, colder = (by_hand._ratios(trial.saturation - gap, x, by_hand.z) for gap in (0, 1))
    assert x[0] < 0.7
    assert x * at_it == pytest.approx(by_hand.z, rel=1e-3)
    assert sum(by_hand.z / colder) > sum(by_hand.z / at_it)


@pytest.mark.slow
def test_a_temperature_at_which_two_liquids_boil_is_no_start(stand_in):
    """A large interaction parameter gives benzene and toluene an azeotrope."""
    configuration = cubic.BENZENE.configuration
    data = configuration["parameter_data"]
    pairs = {(i, j): 0.1 * (i != j) for i, j in data["PR_kappa"]}
    drum = replace(
        cubic.BENZENE,
        configuration=configuration | {"parameter_data": data | {"PR_kappa": pairs}},
        fractions={"benzene": 0.6, "toluene": 0.4},
        feed=340,
        limits=(None, 370),
    )
    by_hand = cubic.ByHand(drum)
    start, liquid = by_hand.steady_state()
    lowest, pure = (by_hand.boiling(np.array([x, 1 - x]))[0] for x in (0.75, 1.0))
    assert liquid[0] < 0.75 and lowest < start < pure  # so a liquid beyond 0.75 boils there too

    (assumption,) = questions_of(drum.annotated(), duty(2e6), 10)[0].assumptions()
    assert "benzene and toluene may form an azeotrope" in assumption
