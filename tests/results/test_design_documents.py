"""A design's page, workbook, files and cost curve, against the closed forms of two drums."""

import json
import math
import pickle
from dataclasses import replace

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_resilience as pr
from pyomo_resilience.design.shared.deferral import rows_deferred
from pyomo_resilience.results.designs.cost_curve import RequiredTimes, usual_times
from testbed.plants import design_tanks, manual
from testbed.plants.surge_drum import FEED_LOST, PUMP_STOPS, sized, untripped_volume
from tests.results.browsing import texts


def near(numbers):
    return pytest.approx(numbers, rel=0.02)


@pytest.fixture(scope="module")
def tripped():
    with rows_deferred():
        return pr.optimize(sized([replace(PUMP_STOPS, name="=<b>Pump stops"), FEED_LOST]))


@pytest.mark.slow
def test_the_page_shows_the_price_what_binds_and_the_curve(tripped, show):
    page = show(tripped, plots=0, curve=tripped.cost_curve(["2 min"]))
    name, volume, unit, *bounds = texts(page, "table.design td")
    assert (name, float(volume), unit, bounds) == ("drum.volume", near(5), "m³", ["1", "50"])
    assert [*map(float, texts(page, ".price-of-safety td.number"))][:3] == near([5, 1, 4])
    *binding, saving = texts(page, ".binding td")
    assert binding == ["=<b>Pump stops", "drum.level ≤ 90 %", "60 min"]
    assert saving.endswith(" m³ per %") and float(saving.split()[0]) == pytest.approx(0.5, rel=0.1)
    assert "cost nothing at the margin: 'Feed lost'" in page.inner_text("body")
    assert texts(page, ".cost-against-time td:first-child") == ["1 min", "2 min"]
    assert page.evaluate("[...document.images].filter(i => i.naturalWidth > 0).length") == 1
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert "<b>" not in tripped._repr_html_()


@pytest.mark.slow
def test_stated_times_vary_while_a_trip_must_still_hold_to_the_horizon(tripped, tmp_path):
    assert usual_times(tripped) == [30, 90, 120]
    curve = tripped.cost_curve([120])
    assert [p.objective for p in curve] == near([5, untripped_volume(120)])
    last = curve[-1].result.assessment
    assert (last["Feed lost"].required, last["=<b>Pump stops"].required) == (120, 3600)

    tripped.to_excel(tmp_path / "design.xlsx", curve=curve)
    book = openpyxl.load_workbook(tmp_path / "design.xlsx")
    assert book["Design"]["B2"].value == pytest.approx(tripped.objective, rel=1e-12)
    assert book["Binding"]["A2"].data_type == "s" and "Scenarios" in book.sheetnames
    assert book["Cost against time"]["C3"].value == near(untripped_volume(120))


@pytest.mark.slow
def test_with_no_stated_time_the_horizon_varies():
    with rows_deferred():
        result = pr.optimize(sized([PUMP_STOPS]))
    # The level stops rising after about 100 s, and beyond that a longer horizon costs nothing.
    assert usual_times(result) == pytest.approx([25, 50, 100], rel=0.1)
    curve = result.cost_curve([50])
    assert [p.time for p in curve] == [50, 3600]
    assert [p.objective for p in curve] == near([untripped_volume(50), 5])
    assert "horizon" in str(curve)


@pytest.mark.slow
def test_the_curve_is_of_the_model_as_it_was_designed_and_leaves_it_alone():
    m = design_tanks.tank()
    # This rule closes over the model, and so would read the user's in place of the copy.
    design_tanks.finish(m, controller={"u": lambda _, t: 5 - m.tank.x[t]})
    result = pr.optimize(m)
    m.cost.expr = 7 * m.size
    design_tanks.annotate(m, fault_time=1.0)
    before = design_tanks.values(m)
    curve = result.cost_curve([15, 300])
    assert design_tanks.values(m) == before
    # A fault moves the level at 1/size, and it may rest no further than 3 from its limit.
    assert [p.objective for p in curve[:2]] == near([15 / 3, 30 / 3])
    assert curve[2][:3] == (300, None, None) and "fault_time" in curve[2].reason
    assert "NO DESIGN" in str(curve) and "NO DESIGN" in result.to_html(curve=curve, plots=0)
    assert "no design found" in [text.get_text() for text in curve.plot().legends[0].get_texts()]
    assert json.loads(json.dumps(curve.to_dict()))["points"][2]["verdict"] is None

    copy = pickle.loads(pickle.dumps(result))
    assert copy.cost_curve([15])[0].objective == curve[0].objective
    assert "has no model to design for other times" in copy.to_html(plots=0)
    with pytest.raises(pr.ModelError, match="another design's"):
        copy.to_html(curve=curve)
    with pytest.raises(pr.ModelError, match="times"):
        result.cost_curve([-1])


@pytest.mark.slow
def test_a_design_for_faults_and_scenarios_has_both_proofs(tmp_path):
    m = manual.design()
    m.resilience.scenarios, m.resilience.horizon = tuple(manual.scenarios), "20 min"
    with rows_deferred():
        m.resilience.rebuild()
    result = pr.optimize(m)
    units, scenarios = result.save(tmp_path / "proof.json")
    assert scenarios.name == "proof.scenarios.json"
    assert list(pr.verify(units, m)) == ["drum"]
    assert pr.verify(scenarios, m)["Pump stops"].verdict is pr.Verdict.CERTIFIED
    result.to_excel(tmp_path / "design.xlsx", curve=False)
    sheets = openpyxl.load_workbook(tmp_path / "design.xlsx").sheetnames
    assert {"Units", "Limits", "Scenarios", "Limits of scenarios"} <= set(sheets)


TIMES = st.floats(1e-3, 1e6)


@settings(derandomize=True, max_examples=50)
@given(st.lists(TIMES, min_size=1, max_size=3), st.lists(TIMES, max_size=2), TIMES)
def test_times_keep_their_proportions_and_stay_within_the_horizon(required, faults, time):
    stated, horizon = dict(zip("abc", required, strict=False)), max(required)
    times = RequiredTimes(dict(zip("xy", faults, strict=False)), stated, horizon, ("open", *stated))
    other = times.at(time)
    factor = time / max(required + faults)
    assert [*other.faults.values()] == pytest.approx([factor * each for each in faults])
    assert [other.scenarios[name] for name in stated] == pytest.approx(
        [factor * r for r in required]
    )
    assert other.scenarios.get("open", other.horizon) == horizon
    assert max(other.scenarios.values()) <= other.horizon < math.inf
