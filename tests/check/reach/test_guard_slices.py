"""Slices at a threshold, on x' = 1 and y' = 2 until x reaches 1, where a trip stops both."""

import math
from fractions import Fraction

import numpy as np
import pytest

from pyomo_resilience.check.reach.claims import check
from pyomo_resilience.check.reach.dynamics import OFF, ON, UNKNOWN
from pyomo_resilience.check.reach.guard_slices import GuardSlices
from pyomo_resilience.model.problem import Interlock
from pyomo_resilience.numerics.algebra.expression import constant, exact, symbol
from testbed.plants.problems import changed, posed, ranges

x, y, u = map(symbol, "xyu")


def stopped(limit):
    """y ends between 2 and 2.1. z is the time since the trip."""
    rates = {"x": u, "y": 2 * u, "z": 1 - u}
    problem = posed(rates, ranges(x=0, y=(0, 0.1), z=0), {"product": limit - y * symbol("z")}, 2.0)
    return changed(
        problem, laws={"u": constant(1)}, trips={"trip": Interlock(x - 1, 0.0, {"u": exact(0)})}
    )


def evidence(settings):
    """One long step holds the threshold, so a box around it has y anywhere up to 3.1."""

    def tube(times, acting, branches):
        steps = {"times": times, "acting": [acting], "branches": branches}
        return {"tubes": [{"method": "zonotopes", "fineness": 2, "generators": 20, **steps}]}

    later = np.linspace(0, 3, 301)
    after = tube([0, 1e-9, *later[1:]], [UNKNOWN, UNKNOWN, *[ON] * 299], {})
    start = tube([0, 0.99, 1.5], [OFF, OFF], {"trip": {"breaks": [], "pieces": [after]}})
    return {"methods": {"zonotopes": settings}, "roots": [[], []], "start": start}


def time_proved(settings):
    """In truth y·z reaches 1.05 at 1 + 1.05/2.1 = 1.5."""
    return check(stopped(1.05), evidence(settings)).time_to_limit


def test_a_slice_along_the_flow_is_nearly_exact():
    assert time_proved(None) < 1 + 1.05 / 3.1
    assert 1.45 < time_proved({"slices": [["x", "y", 2.0]]}) <= 1.5


@pytest.mark.parametrize("ratio", [-2.0, 0.0, 1.0, 3.0, 1e99, -1e99, 5e-324])
def test_any_ratio_is_sound(ratio):
    for pair in (["x", "y"], ["y", "x"], ["y", "y"], ["x", "x"], ["z", "y"]):
        assert time_proved({"slices": [[*pair, ratio]]}) <= 1.5


@pytest.mark.parametrize(
    "settings",
    [
        {"slices": [["x", "y", math.nan]]},
        {"slices": [["x", "y", math.inf]]},
        {"slices": [["x", "y", [2.0, 2.0]]]},
        {"slices": [["x", "u", 2.0]]},
        {"slices": [["x", "y"]]},
        {"slices": [["x", "y", 2.0]] * 10},
        {"slices": 3},
        {"other": []},
        "slices",
    ],
    ids=repr,
)
def test_forged_settings_prove_nothing(settings):
    assert time_proved(settings) == 0


def test_no_point_of_a_box_is_lost_to_rounding():
    rng = np.random.default_rng(0)
    for ratio in rng.normal(size=20) * 10.0 ** rng.integers(-8, 8, 20):
        points = rng.normal(size=(2, 10)) * 10.0 ** rng.integers(-8, 8, (2, 10))
        exactly = [Fraction(b) - Fraction(ratio) * Fraction(a) for a, b in points.T]
        ends = np.nextafter(np.array([[list(map(float, exactly))]] * 2), [[[-np.inf]], [[np.inf]]])
        boxes = np.array([points, points])
        boxes[:, 1] = [[-np.inf], [np.inf]]
        lo, hi = GuardSlices("xy", [["x", "y", float(ratio)]]).narrowed(boxes, ends)[:, 1]
        assert (lo <= points[1]).all() and (points[1] <= hi).all() and np.isfinite(hi - lo).all()
