"""Flows that run backwards, and recycles whose gain passes 1, against balances written by hand."""

import numpy as np
import pytest
from idaes.models.properties.modular_properties import GenericParameterBlock
from idaes.models.unit_models import Heater, Mixer, MomentumMixingType, Separator
from pyomo.network import Arc

import pyomo_resilience as pr
from pyomo_resilience import Verdict
from pyomo_resilience.check.cycles.conclusions import with_start_in_bands
from pyomo_resilience.model.flows import FLOW, RECYCLE
from pyomo_resilience.reading.scenarios.evaluation import Evaluator, middle_of
from pyomo_resilience.reading.scenarios.normal_operation import normal_operation
from pyomo_resilience.reading.scenarios.questions import questions_of
from testbed.plants.idaes_units import benzene_toluene, feed, finish, flowsheet
from testbed.plants.recycles import R, _around_the_loop, _gas_vessel
from testbed.plants.vessels import CONTENTS, TEMPERATURE, Mixture, time_until

pytestmark = pytest.mark.slow

PRESSURE, FEED, START = 2e5, 10.0, 400.0
FED, DUTY = "fs.v[0].inlet.flow_mol", "fs.v[0].heat_duty"
STARTS = {TEMPERATURE: START, CONTENTS + "mole_frac_comp[benzene]": 0.5}


def with_a_package(phase):
    m = flowsheet(dynamic=False)
    m.fs.props = GenericParameterBlock(**benzene_toluene(phase))
    return m, {"property_package": m.fs.props}


def hold(vessel, size, **more):
    vessel.heat_duty.fix(0)
    pr.annotate(
        vessel, **{"limits": {TEMPERATURE: (250, 500)}, "start": STARTS, "holdup": size} | more
    )


def in_series(phase, *sizes, **more):
    m, package = with_a_package(phase)
    v = m.fs.v = Heater(range(len(sizes)), **package)
    m.fs.pipe = Arc(range(1, len(sizes)), rule=lambda _, n: (v[n - 1].outlet, v[n].inlet))
    finish(m)
    feed(v[0].inlet, FEED, START, PRESSURE)
    for vessel, size in zip(v.values(), sizes, strict=True):
        hold(vessel, size, **more)
    return m


def assessed(m, causes, horizon=10, **more):
    results = pr.assess(m, [pr.Scenario("Fault", causes=causes, **more)], horizon=horizon)
    return results["Fault"], results


def gas_of(vessel):
    return Mixture(vessel.control_volume.properties_out[0], PRESSURE, (250, 620))


def test_a_quench_that_reverses_the_outflow_is_an_assumption(tmp_path):
    m = in_series("Vap", 5)
    gas, flows = gas_of(m.fs.v[0]), np.full(2, FEED / 2)
    state, heat = np.array([START, 0.5, 0.5]), flows @ gas.vapour(START)
    mild, hard = (_gas_vessel(gas, 5 * PRESSURE, state, flows, heat + q)[1] for q in (-3e5, -6e5))
    assert hard < 0 < mild
    assert assessed(m, {DUTY: -3e5}, 3)[0].verdict is Verdict.CERTIFIED
    result, results = assessed(m, {DUTY: -6e5}, 3)
    assert result.verdict is Verdict.CONDITIONAL
    assert "properties_out is assumed not to run backwards" in result.assumptions[0]
    results.save(path := tmp_path / "proof.json")
    assert pr.verify(path)["Fault"].assumptions == result.assumptions


def test_a_time_ends_before_a_fading_feed_lets_the_outflow_reverse():
    m, duty = in_series("Vap", 5), -1e5
    gas = gas_of(m.fs.v[0])

    def vessel(state):
        flows = np.full(2, FEED * (1 - state[3] / 20) / 2)
        return _gas_vessel(gas, 5 * PRESSURE, state[:3], flows, flows @ gas.vapour(START) + duty)

    true = time_until(lambda x: [*vessel(x)[0], 1], [START, 0.5, 0.5, 0], lambda x: vessel(x)[1])
    result, results = assessed(m, {DUTY: duty, FED: pr.Ramp(0, over=20)}, 19, required=5)
    assert result.verdict is Verdict.CERTIFIED
    assert 0.9 * true < result.time_to_limit <= true < 19
    assert "may run backwards" in " ".join(str(results).split())


@pytest.mark.parametrize(
    ("phase", "sizes", "duty", "verdict"),
    [
        ("Liq", [0.1], -1e5, Verdict.CERTIFIED),
        ("Liq", [0.1, 0.1], -1e5, Verdict.CERTIFIED),
        ("Vap", [5], -1e4, Verdict.CONDITIONAL),
        ("Vap", [5, 5], 0, Verdict.CERTIFIED),
    ],
)
def test_a_trip_stops_the_feed(phase, sizes, duty, verdict):
    m = in_series(phase, *sizes)
    heat = 1e5 if phase == "Liq" else 2e4
    trip = pr.Trip(f"fs.v[0].{TEMPERATURE}", above=400.5, actions={FED: 0, DUTY: duty}, delay=1)
    m.fs.v[0].heat_duty.fix(heat)
    result, _ = assessed(m, {"fs.v[0].inlet.temperature": 405}, 3, trips=[trip])
    assert result.verdict is verdict and result.witness.fired


def test_a_large_tank_of_liquid_may_not_draw_on_a_small_one():
    result, _ = assessed(in_series("Liq", 1, 0.1), {FED: 0, DUTY: -1e5}, 1)
    (assumption,) = result.assumptions
    assert assumption.startswith("The flow through fs.v[0].control_volume.properties_out is")


def test_a_draw_may_not_exceed_its_supply():
    m, package = with_a_package("Liq")
    m.fs.tee, m.fs.v = Separator(**package), Heater([0], **package)
    m.fs.pipe = Arc(source=m.fs.tee.outlet_1, destination=m.fs.v[0].inlet)
    finish(m)
    feed(m.fs.tee.inlet, FEED, START, PRESSURE)
    m.fs.tee.outlet_1.flow_mol.fix(6)
    hold(m.fs.v[0], 0.1)
    assert assessed(m, {"fs.tee.inlet.flow_mol": 7})[0].verdict is Verdict.CERTIFIED
    (assumption,) = assessed(m, {"fs.tee.inlet.flow_mol": 5})[0].assumptions
    assert assumption.startswith("The flow through fs.tee.outlet_2_state is assumed not to run")


@pytest.mark.parametrize("start", [STARTS, None])
@pytest.mark.parametrize(("most", "verdict"), [(1e5, "CERTIFIED"), (8e5, "CONDITIONAL")])
def test_a_cycle_and_a_band_check_the_outflow(start, most, verdict):
    roles = {"limits": {TEMPERATURE: (380, 420)}, "inputs": {"heat_duty": (-most, most)}}
    if start is None:
        roles["normal"] = {TEMPERATURE: (395, 405)}
        roles["envelope"] = {CONTENTS + "mole_frac_comp[benzene]": (0.4, 0.6)}
    report = pr.analyze(in_series("Vap", 5, start=start, synthesize=True, **roles))
    assert report.verdict is Verdict[verdict]
    assert ("not to run backwards" in " ".join(str(report).split())) == (verdict != "CERTIFIED")


@pytest.mark.parametrize(("most", "doubts"), [(1e5, 0), (8e5, 1)])
def test_a_start_can_still_fall_back_on_its_bands(most, doubts):
    m = in_series(
        "Vap",
        5,
        limits={TEMPERATURE: (380, 420)},
        normal={TEMPERATURE: (395, 405)},
        envelope={CONTENTS + "mole_frac_comp[benzene]": (0.4, 0.6)},
        inputs={"heat_duty": (-most, most)},
    )
    assert len(with_start_in_bands(normal_operation(m), "fs.v[0]").assumptions) == doubts


def in_a_recycle(kept, preheat):
    """A preheater with no holdup expands the recycle, so the gain is near kept × preheat / T."""
    m, package = with_a_package("Vap")
    fs = m.fs
    fs.mixer = Mixer(momentum_mixing_type=MomentumMixingType.none, **package)
    fs.preheater, fs.v, fs.tee = Heater(**package), Heater([0], **package), Separator(**package)
    sources = fs.mixer.outlet, fs.preheater.outlet, fs.v[0].outlet, fs.tee.outlet_1
    ends = fs.preheater.inlet, fs.v[0].inlet, fs.tee.inlet, fs.mixer.inlet_2
    fs.pipe = Arc(range(4), rule=lambda _, n: (sources[n], ends[n]))
    finish(m)
    feed(fs.mixer.inlet_1, FEED, START, PRESSURE)
    fs.mixer.outlet.pressure.fix(PRESSURE)
    fs.preheater.outlet.temperature.fix(preheat)
    fs.tee.split_fraction[0, "outlet_1"].fix(kept)
    hold(fs.v[0], 50)
    return m


def gain_and_flow(m, kept, preheat, duty):
    gas = gas_of(m.fs.v[0])

    def outflow(recycled):
        flows = np.full(2, (FEED + kept * recycled) / 2)
        state, heat = np.array([START, 0.5, 0.5]), flows @ gas.vapour(preheat) + duty
        return _gas_vessel(gas, 50 * PRESSURE, state, flows, heat)[1]

    return outflow(1) - outflow(0), _around_the_loop(lambda f: (outflow(f), outflow(f)))


@pytest.mark.parametrize(("kept", "preheat"), [(0.5, 450), (0.9, 420), (0.9, 500)])
def test_a_recycles_margin_is_a_multiple_of_one_less_its_gain(kept, preheat):
    m = in_a_recycle(kept, preheat)
    (question,) = questions_of(m, [pr.Scenario("Fault", causes={DUTY: 0})], 1)
    plant, (gain, flow) = question.plant, gain_and_flow(m, kept, preheat, 0)
    point = middle_of(plant.start)
    found = {name: Evaluator(plant, expr).at(point) for name, (expr, _) in plant.bounded.items()}
    assert found[f"{FLOW}fs.v[0].{CONTENTS[:-1]}"] == pytest.approx(flow, rel=1e-6)
    # The multiple is cp / cv over the moles held.
    gas = gas_of(m.fs.v[0])
    cp = np.mean(gas.vapour(START + 1e-20j).imag) / 1e-20
    multiple = cp / (cp - R) * R * START / (50 * PRESSURE)
    assert found[f"{RECYCLE}fs.v[0]"] == pytest.approx((1 - gain) * multiple, rel=1e-6)


def test_nothing_is_proved_past_a_pole_even_where_the_flow_is_forward(tmp_path):
    m, share = in_a_recycle(0.5, 500), "fs.tee.split_fraction[outlet_1]"
    assert assessed(m, {share: 0.55, DUTY: -3e5}, 1)[0].time_to_limit == 1
    gain, flow = gain_and_flow(m, 0.9, 500, -8e5)
    assert gain > 1 and flow > 0
    result, results = assessed(m, {share: 0.9, DUTY: -8e5}, 1)
    assert (result.verdict, result.time_to_limit) == (Verdict.NOT_CERTIFIED, 0)
    assert "gain of the recycle through fs.v[0] may be 1" in " ".join(str(results).split())
    results.save(path := tmp_path / "proof.json")
    assert pr.verify(path)["Fault"].verdict is Verdict.NOT_CERTIFIED
