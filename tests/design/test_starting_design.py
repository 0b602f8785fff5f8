"""The optimum hangs neither on the design that the search starts from, nor on the block's rates."""

import pytest

import pyomo_resilience as pr
from pyomo_resilience.design.bands import unit_rates
from testbed.plants import design_tanks
from testbed.plants.sizing import drained_tank, is_certified, jacketed_reactor

pytestmark = pytest.mark.slow


def test_distant_starts_reach_one_optimum():
    known = drained_tank(2.06, 1.18, normal={"L": (1.0, 1.085)})
    assert is_certified(known, known.A, known.Cv)
    for start in ((50, 10), (0.5, 0.5)):
        m = drained_tank(*start)
        m.safety = pr.ResilienceBlock([m.A, m.Cv])
        assert pr.optimize(m).objective == pytest.approx(2.06 + 1.18, rel=3e-3)


@pytest.mark.parametrize("cushion", [0.2, 0.99], ids=["a dearer design", "no design"])
def test_a_certified_start_is_never_given_up(monkeypatch, cushion):
    """The least safe size is 30/3, and the block's rates are made too cautious to show it."""
    monkeypatch.setattr(unit_rates, "CUSHION", cushion)
    m = design_tanks.tank()
    m.size.set_value(10.05)
    m.size.setub(11 if cushion > 0.5 else 40)
    result = pr.optimize(design_tanks.finish(m))
    assert result.verdict is pr.Verdict.CERTIFIED
    assert 10 <= result.objective <= 10.05
    assert m.safety.tau["tank", "x:lower"].value <= 3 * m.size.value
    assert pr.analyze(m)["tank"] == result.report["tank"]


def test_a_start_does_not_override_the_users_own_limit_on_the_index():
    m = design_tanks.tank()
    m.size.set_value(10.05)
    design_tanks.finish(m).safety.tau.setlb(60)
    assert pr.optimize(m).objective == pytest.approx(60 / 3, rel=5e-3)


def test_no_jacketed_reactor_that_is_two_percent_smaller_is_certified():
    m = jacketed_reactor(30)
    m.safety = pr.ResilienceBlock([m.V])
    result = pr.optimize(m)
    assert result.verdict is pr.Verdict.CERTIFIED
    for share in (0.98, 0.9):
        smaller = jacketed_reactor(share * result.objective)
        assert not is_certified(smaller, smaller.V)
