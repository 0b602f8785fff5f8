"""No evidence makes the checker raise, or claim more than is true."""

import copy
import json
import math

import numpy as np
import pytest

from pyomo_resilience.check.reach.claims import check
from pyomo_resilience.check.reach.flowpipes import numbers
from pyomo_resilience.check.tubes.claims import Stop
from pyomo_resilience.model.plant import Implicit
from pyomo_resilience.model.problem import Interlock
from pyomo_resilience.numerics.algebra.expression import constant, exact, symbol
from pyomo_resilience.search.reach.proving import prove
from testbed.plants.problems import changed, posed, ranges

x, y, z, u = map(symbol, "xyzu")
# x + y rises at 1, then at ½ from a second after it reaches 3. From 1, it is at 6 by t = 7.
PROBLEM = posed(
    {"x": u - z, "y": z},
    ranges(x=(0.5, 1), y=0),
    {"sum": 6 - x - y},
    20.0,
    laws={"u": constant(1)},
    implicit={"z": Implicit(z + z**3 - x, 0.5)},
    trips={"high": Interlock(x + y - 3, 1.0, {"u": exact(0.5)})},
)
TRUTH, RESPONSE = 7, 5


@pytest.fixture(scope="module")
def evidence():
    """With its arrays as lists, so that single numbers can be edited."""
    found = prove(PROBLEM, effort=0.05, methods=("faces",)).evidence
    return json.loads(json.dumps(found, allow_nan=False, sort_keys=True), object_hook=_in_lists)


def _in_lists(item):
    shapes = {"sides": (2, 2), "roots": (2,), "acting": ()} if "sides" in item else {}
    return item | {
        key: numbers(item[key], *shape, -1, len(item["times"]) - 1).tolist()
        for key, shape in shapes.items()
    }


def tube(evidence):
    return evidence["start"]["tubes"][0]


def test_saved_evidence_holds(evidence):
    claims = check(PROBLEM, evidence)
    assert 0.95 * TRUTH <= claims.time_to_limit <= TRUTH
    assert 0.9 * RESPONSE <= claims.response_time <= RESPONSE


@pytest.mark.parametrize("junk", [None, 3, [], {}, {"methods": {"faces": {}}}, "x" * 10])
def test_junk_proves_nothing(junk):
    claims = check(PROBLEM, junk)
    assert (claims.time_to_limit, claims.stop, claims.response_time) == (0, Stop.MALFORMED, 0)
    assert claims.tube.states["x"].shape == (2, 0)


@pytest.mark.parametrize(
    "change",
    [
        {"start": ranges(x=(0.5, 1.01), y=0)},
        {"laws": {"u": constant(1.2)}},
        {"implicit": {"z": Implicit(z + z**3 - x - 1, 0.5)}},
        {"causes": frozenset("u")},
        {"trips": {"high": Interlock(x + y - 3, 2.0, {"u": exact(0.5)})}},
        {"trips": {"high": Interlock(x + y - 3.5, 1.0, {"u": exact(0.5)})}},
    ],
    ids=lambda change: next(iter(change)),
)
def test_it_stops_where_another_problem_departs_from_it(evidence, change):
    assert check(changed(PROBLEM, **change), evidence).time_to_limit <= 3.01


def test_an_action_cannot_be_claimed_early_nor_a_trip_ignored(evidence):
    early, ignored = copy.deepcopy(evidence), copy.deepcopy(evidence)
    branch = tube(early)["branches"]["high"]["pieces"][0]["tubes"][0]
    branch["acting"] = [[2] * len(branch["acting"][0])]
    tube(ignored)["branches"] = {}
    for edited in (early, ignored):
        claims = check(PROBLEM, edited)
        assert claims.stop is Stop.MALFORMED and 1.5 < claims.time_to_limit <= 2


def test_a_cut_needs_both_its_halves(evidence):
    whole = evidence["start"]
    for parts, is_proved in (
        ([whole, whole], True),
        ([whole], False),
        ([whole, {"tubes": []}], False),
    ):
        edited = evidence | {"start": {"tubes": [], "cut": ["x", 0.7, *parts]}}
        assert (check(PROBLEM, edited).time_to_limit > 6) == is_proved


def test_a_tube_that_does_not_come_back_is_not_repeated(evidence):
    edited = copy.deepcopy(evidence)
    own = tube(edited)
    own |= {key: np.array(own[key])[..., :5].tolist() for key in ("sides", "roots", "acting")}
    own |= {"times": own["times"][:6], "restarts": [0, 4]}
    assert check(PROBLEM, edited).time_to_limit <= own["times"][-1]


def _places(data):
    for key in data if isinstance(data, dict) else range(len(data)):
        yield data, key
        if isinstance(data[key], dict | list):
            yield from _places(data[key])


@pytest.mark.parametrize("seed", range(24))
def test_no_edit_gains_time(evidence, seed):
    rng, edited = np.random.default_rng(seed), copy.deepcopy(evidence)
    places = [(data, key) for data, key in _places(edited)]
    whole = [(data, key) for data, key in places if not isinstance(data[key], float)]
    data, key = (chosen := whole if seed % 2 else places)[rng.integers(len(chosen))]
    values = [None, -1, 0, 1, math.nan, math.inf, 1e300, "x", [], {}]
    old = data[key]
    data[key] = old * rng.uniform(0.5, 1.5) if isinstance(old, float) else values[rng.integers(10)]
    claims = check(PROBLEM, edited)
    assert claims.time_to_limit <= TRUTH and claims.response_time <= RESPONSE
