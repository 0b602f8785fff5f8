"""One variable with several transmitters, each with its own error.

The tank rises at (feed - drain)/10, under the law drain = 1 + (reading - 5)/2, to a limit of 9.
"""

import pytest

import pyomo_resilience as pr
from testbed.plants.scenarios import assessed, is_tight, tank

TAGS = {"level": ["LT-1", "LT-2", "LT-3", "LT-4"]}
STOP = {"above": 7, "delay": 0, "actions": {"tank.feed": 0}}
SHUT = {"tank.drain": 0}


def tagged():
    return tank(tags=TAGS, start={"level": 5})


def test_a_trip_on_its_own_transmitter_survives_the_controllers():
    blind = {"sensors": {"LT-1": -10}}  # which shuts the drain
    assert is_tight(assessed(tagged(), trips=[pr.Trip("LT-1", **STOP)], **blind), 40)
    own = assessed(tagged(), trips=[pr.Trip("LT-2", **STOP)], **blind)
    assert own.verdict is pr.Verdict.CERTIFIED


def test_a_further_transmitters_error_spares_the_law_and_the_other_trips():
    blind = {"sensors": {"LT-2": -10}, "trips": [pr.Trip("LT-2", **STOP)]}
    assert assessed(tagged(), **blind).verdict is pr.Verdict.CERTIFIED
    assert is_tight(assessed(tagged(), causes=SHUT, **blind), 40)


def test_a_transmitter_that_reads_high_fires_no_trip_that_reads_another():
    trips = [pr.Trip("LT-2", **STOP | {"delay": 30})]
    alarms = [pr.Alarm("LT-3", above=8)]
    result = assessed(tagged(), causes=SHUT, sensors={"LT-3": 2}, alarms=alarms, trips=trips)
    assert is_tight(result, 40)


@pytest.mark.parametrize(("blind", "is_safe"), [(["LT-2"], True), (["LT-2", "lt-4"], False)])
def test_two_out_of_three_survive_one_blind_transmitter(tmp_path, blind, is_safe):
    trip = pr.Trip(TAGS["level"][1:], vote=2, **STOP)
    scenario = pr.Scenario("it", causes=SHUT, sensors=dict.fromkeys(blind, -10), trips=[trip])
    assessment = pr.assess(tagged(), [scenario], horizon=100)
    assert (assessment.verdict is pr.Verdict.CERTIFIED) == is_safe
    assessment.save(tmp_path / "proof.json")
    assert pr.verify(tmp_path / "proof.json", tagged()).verdict is assessment.verdict


def test_an_error_that_nothing_reads_is_refused():
    with pytest.raises(pr.ModelError, match="LT-2 reaches nothing"):
        assessed(tagged(), sensors={"LT-2": 1})


@pytest.mark.parametrize("blind", TAGS["level"][:3])
def test_the_laws_may_read_any_voter_if_the_first_transmitter_is_one(tmp_path, blind):
    """The law shuts the drain, the trip at 7 comes after 20, and its delay is 30."""
    trip = pr.Trip(TAGS["level"][:3], vote=2, **STOP | {"delay": 30})
    scenario = pr.Scenario("it", sensors={blind: -10}, trips=[trip])
    pr.assess(tagged(), [scenario], horizon=100).save(tmp_path / "proof.json")
    result = pr.verify(tmp_path / "proof.json", tagged())["it"]
    assert result.verdict is pr.Verdict.NOT_CERTIFIED and is_tight(result, 40)
    assert "list its tag first" in " ".join(result.reasons)
    quick = pr.Trip(TAGS["level"][:3], vote=2, **STOP)
    held = assessed(tagged(), sensors={blind: -10}, trips=[quick])
    assert held.verdict is pr.Verdict.CERTIFIED and held.response_time == 100


def test_a_frozen_voter_may_blind_the_law():
    """The drain stays at 1 against a feed of 1.5, where a law that sees would hold 6."""
    trip = pr.Trip(TAGS["level"][:3], vote=2, above=7)
    result = assessed(
        tagged(), causes={"tank.feed": 1.5}, sensors={"LT-3": pr.Stuck()}, trips=[trip]
    )
    assert is_tight(result, 80)
