"""Reliefs, votes, resets, stages and operators, against closed forms and SciPy with events."""

import json
import math
import random
from dataclasses import replace
from unittest import mock

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_resilience as pr
from pyomo_resilience.check.reach.claims import check
from pyomo_resilience.flowsheets import cooled_reactor
from pyomo_resilience.model.votes import kth_greatest
from pyomo_resilience.numerics.algebra.expression import constant, symbol
from pyomo_resilience.numerics.algebra.functions import substitute
from pyomo_resilience.search import cache
from testbed.campaigns import safeguards as campaign
from testbed.plants.safeguards import (
    FIRE_START,
    fire_rates,
    from_rates,
    gas_pressure,
    gas_rates,
    gas_receiver,
    storage_tank,
    vessel_in_a_fire,
    vessel_with_its_own_valve,
)
from testbed.plants.scenarios import assessed, is_tight
from testbed.truth.safeguards import Guard, simulate

PSV = pr.Relief("P", above=11, reseat=10.3, actions={"lift": 1}, tag="PSV-1")
FIRE, BLOCKED, SHUT = {"fire": 3}, {"drain": 0}, {"feed": 0}
TRANSMITTERS = ["LT-A", "LT-B", "LT-C"]
RESETS_TOO_HIGH = pr.Trip("reactor.T", above="70 °C", reset="345 K")


def true_fire(capacity):
    valve = Guard(lambda x, _: [x[0]], 11, {"lift": 1}, reset=10.3)
    return simulate(fire_rates(capacity), [8.2, 0], FIRE | {"lift": 0}, {"": valve}, 1200)


def is_safe(result):
    return result.verdict is pr.Verdict.CERTIFIED and result.limit is None


# Reliefs


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [4, 2.7])
def test_a_relief_that_cycles_holds_its_peak(capacity):
    result = assessed(vessel_in_a_fire(capacity), 1200, causes=FIRE, reliefs=[PSV])
    truth = true_fire(capacity).peak(0)
    assert is_safe(result) and result.response_time is None
    assert truth <= result.peak("P").proved <= 1.02 * truth


@pytest.mark.slow
def test_a_relief_holds_for_all_time():
    result = assessed(vessel_in_a_fire(4), math.inf, causes=FIRE, reliefs=[PSV])
    assert result.time_to_limit == math.inf


@pytest.mark.slow
def test_a_relief_that_is_too_small_gives_the_time_to_the_limit():
    alarm = pr.Alarm("P", above=12)
    result = assessed(vessel_in_a_fire(2), 1200, causes=FIRE, reliefs=[PSV], alarms=[alarm])
    run = true_fire(2)
    assert 0.95 * run.exit_time(0, 13.1) <= result.time_to_limit <= run.exit_time(0, 13.1)
    assert "enlarge the relief" in result.reasons[0]
    # It lifts minutes before the alarm sounds, and that is no warning.
    assert 0 < result.response_time <= run.exit_time(0, 13.1) - run.exit_time(0, 12)


@pytest.mark.slow
def test_a_pressure_that_follows_from_holdups_is_held_too():
    valve = pr.Relief("P", above=8, reseat=7.5, actions={"lift": 1})
    answer = assessed(gas_receiver(0.005), 600, reliefs=[valve])._answer
    guards = {"": Guard(lambda x, _: [gas_pressure(x)], 8, {"lift": 1}, reset=7.5)}
    run = simulate(gas_rates(0.005), [2.05, 302], {"lift": 0}, guards, 600)
    assert answer.time_to_limit == 600 and len(run.firings[""]) > 10
    problem, states = answer.question.problem(), np.array(run.states).T
    tube = check(problem, answer.evidence, {"P": answer.question.plant.readings["P"]}).tube
    cells = np.searchsorted(tube.times[:-1], run.times, "right") - 1
    ranges = tube.states["n"], tube.states["T"], tube.watched["P"]
    for (lo, hi), values in zip(ranges, (*states, gas_pressure(states)), strict=True):
        assert (lo[cells] <= values + 1e-7).all() and (values <= hi[cells] + 1e-7).all()
    assert tube.watched["P"].max() < 1.03 * 8


@pytest.mark.slow
def test_the_vessel_behind_a_relief_takes_only_the_mean_flow():
    """With the valve wide open, it would settle at 2.67."""

    def rates(x, u):
        return [*fire_rates(5)(x, u), (5 * u["lift"] * x[0] / 11 - 3 * (x[2] - 1)) / 80]

    limits = {"P": (None, 13.1), "Q": (None, 2.15)}
    m = from_rates(rates, FIRE_START | {"Q": 1}, {"fire": 0, "lift": 0}, limits)
    assert is_safe(assessed(m, 1200, causes=FIRE, reliefs=[PSV]))


def test_a_relief_acts_on_the_true_value_and_a_disc_stays_open():
    disc = pr.Relief("h", above=7, actions={"drain": 2})
    result = assessed(storage_tank(), 200, causes={"feed": 1.5}, sensors={"h": -3}, reliefs=[disc])
    assert result.limit == "h:lower" and is_tight(result, (7 - 5) / 0.05 + (7 - 2) / 0.05)


def test_a_failed_safeguard_does_not_act():
    result = assessed(
        storage_tank(),
        causes=BLOCKED,
        trips=[pr.Trip("LT-A", above=7, actions=SHUT)],
        failed=["LT-A HH"],
    )
    assert is_tight(result, 30) and not result.assumptions and result.response_time is None


# Votes


@pytest.mark.parametrize("seed", range(20))
def test_a_vote_is_the_kth_greatest_reading(seed):
    rng = random.Random(seed)
    values = {f"e{at}": rng.randint(-3, 3) for at in range(rng.randint(1, 5))}
    k, common = rng.randint(1, len(values)), symbol("x")
    voted = kth_greatest([common + symbol(name) for name in values], k)
    point = {name: constant(value) for name, value in (values | {"x": 10}).items()}
    assert substitute(voted, point).value == 10 + sorted(values.values())[-k]


@pytest.mark.parametrize("vote, dead", [(1, 2), (2, 1), (2, 2), (3, 1)])
def test_a_vote_survives_as_many_dead_transmitters_as_it_has_to_spare(vote, dead):
    errors = dict.fromkeys(TRANSMITTERS, (-0.1, 0.1)) | dict.fromkeys(TRANSMITTERS[:dead], -5)
    trip = pr.Trip(TRANSMITTERS, vote=vote, above=7.68, delay=2, actions=SHUT)  # to 7.98
    result = assessed(storage_tank(), causes=BLOCKED, sensors=errors, trips=[trip])
    assert is_safe(result) if dead <= 3 - vote else is_tight(result, 30)


# Resets, stages and conflicts


@pytest.mark.slow
def test_a_trip_that_resets_keeps_a_tank_that_a_latched_one_empties(tmp_path):
    latched = pr.Trip("h", above=7, delay=5, actions=SHUT)
    scenarios = [
        pr.Scenario(name, causes={"drain": 0.5}, trips=[trip])
        for name, trip in (("latched", latched), ("resets", replace(latched, reset=6)))
    ]
    study = pr.assess(m := storage_tank(), scenarios, horizon=2000)
    assert is_tight(study["latched"], 40 + 100) and is_safe(study["resets"])
    assert 7.25 <= study["resets"].peak("h").proved < 7.35

    # Premises are proved, so a file gains nothing by stating stronger ones.
    answer = study["resets"]._answer
    problem, (name,) = answer.question.problem(), answer.question.thresholds
    for premises in ({"latched": [name], "rises": {}}, {"rises": {name: 0.01}}):
        edited = answer.evidence | {"premises": answer.evidence["premises"] | premises}
        assert check(problem, edited).time_to_limit < 100
    study.save(path := tmp_path / "proof.json")
    assert is_safe(pr.verify(path, m)["resets"])


@pytest.mark.slow
def test_a_trip_may_cycle_close_to_a_limit():
    trip = pr.Trip("h", above=7.6, reset=3, delay=5, actions=SHUT)  # it peaks at 7.85
    assert is_safe(assessed(storage_tank(), 20_000, causes={"drain": 0.5}, trips=[trip]))


@pytest.mark.parametrize("delay", [0, 5])
def test_a_later_stage_has_its_way(delay):
    first = pr.Trip("h", above=6, delay=delay, actions={"feed": 0.5})
    second = pr.Trip("h", above=7.5, delay=5, actions=SHUT)
    assert is_safe(assessed(storage_tank(), causes=BLOCKED, trips=[second, first]))


@pytest.mark.slow
def test_a_slow_operator_may_undo_a_trip():
    operator = pr.Alarm("h", above=6, delay=60, actions={"feed": 0.5})
    trip = pr.Trip("h", above=7.5, delay=0, actions=SHUT)
    scenario = pr.Scenario("it", causes=BLOCKED, alarms=[operator], trips=[trip])
    result = pr.assess(storage_tank(), [scenario], horizon=200, effort=0.1)["it"]
    # The level is at 7.5 after 25 s, and the operator then lets it rise at half of the rate.
    assert 0.9 * 35 <= result.time_to_limit <= 35


def test_an_action_lasts_while_any_safeguard_holds_it():
    resets = pr.Trip("h", above=6, reset=5.5, delay=10, actions=SHUT)
    latches = pr.Trip("LT-B", above=6, delay=0, actions=SHUT)
    result = assessed(storage_tank(), 200, causes={"drain": 0.5}, trips=[resets, latches])
    assert result.witness.exit_time == pytest.approx(20 + 80, rel=1e-4)
    assert 90 <= result.time_to_limit <= 100


def test_an_operator_acts_within_the_delay_and_none_is_an_assumption():
    def with_delay(delay):
        operator = pr.Alarm("h", above=6, delay=delay, actions=SHUT)
        return assessed(storage_tank(), causes=BLOCKED, alarms=[operator])

    assert is_safe(with_delay("19 s")) and is_tight(with_delay("21 s"), 30)
    assert "operator at the alarm on LT-A states no delay" in with_delay(None).assumptions[0]


@pytest.mark.parametrize("kind", [pr.Alarm, pr.Trip, pr.Relief])
def test_an_action_may_not_make_a_holdup_jump(kind):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.mass, m.level = pyo.Var(m.t), pyo.Var(m.t)
    m.filling, m.area = DerivativeVar(m.mass), pyo.Param(initialize=2, mutable=True)
    m.holdup = pyo.Constraint(m.t, rule=lambda m, t: m.mass[t] == m.area * m.level[t])
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.filling[t] == 1)
    pr.annotate(m, limits={"level": (None, 8)}, start={"level": (4, 5)}, time_units="s")
    scenario = pr.Scenario("it").with_safeguards([kind("mass", above=12, actions={"area": 4})])
    with pytest.raises(pr.ModelError, match="would not conserve the holdup mass"):
        pr.assess(m, [scenario], horizon=100)


# Switches in the model


@pytest.mark.slow
def test_a_relief_valve_that_is_written_in_the_model():
    assert is_safe(assessed(vessel_with_its_own_valve(4), 300, causes=FIRE))


@pytest.mark.slow
def test_an_on_off_heater_with_a_lag_holds_a_room():
    def rates(x, u):
        heater = (pyo.Expr_if(x[0] <= 20, 1, 0) - x[1]) / 20
        return [(u["outside"] - x[0]) / 1000 + 0.03 * x[1], heater]

    m = from_rates(rates, {"T": (19, 20), "Q": (0, 1)}, {"outside": 10}, {"T": (18.5, 21)})
    assert is_safe(assessed(m, 2000, causes={"outside": (0, 12)}))


# Tags, files and bad input


def test_default_tags():
    scenario = pr.Scenario(
        "it",
        alarms=[pr.Alarm("TT-101", above=65, below=5)],
        trips=[pr.Trip("TT-101", above=level) for level in (70, 75)]
        + [pr.Trip(["A", "B"], vote=1, below=1)],
        reliefs=[replace(PSV, tag=None), PSV],
    )
    tags = ["TT-101 H", "TT-101 L", "TT-101 HH", "TT-101 HH (2)", "A/B LL", "P PSV", "PSV-1"]
    assert list(scenario.safeguards) == tags


@pytest.mark.slow
def test_every_kind_is_saved_shown_and_compared(tmp_path):
    scenario = pr.Scenario(
        "it",
        causes=BLOCKED,
        sensors={"LT-C": -1},
        alarms=[pr.Alarm("LT-A", above=6, delay=30, actions=SHUT, tag="LAH-1")],
        trips=[pr.Trip(TRANSMITTERS, vote=2, above=7, reset=6, delay=2, actions=SHUT, tag="LSHH")],
        reliefs=[pr.Relief("h", above=7.5, reseat=7.4, actions=SHUT, tag="overflow")],
        failed=["LAH-1"],
    )
    study = pr.assess(m := storage_tank(), [scenario], horizon=100)
    study.save(path := tmp_path / "proof.json")
    again = pr.verify(path, m)["it"]
    assert is_safe(again) and again.scenario == study["it"].scenario
    study.to_html(tmp_path / "review.html")
    page = (tmp_path / "review.html").read_text(encoding="utf-8")
    for words in ("trip LSHH at 2 of LT-A, LT-B, LT-C", "until it reseats at 7.4", "LAH-1"):
        assert words in page

    saved = json.loads(path.read_text(encoding="utf-8"))
    saved["scenarios"][0]["failed"] = ["LAH-1", "LSHH", "overflow"]
    path.write_text(json.dumps(saved), encoding="utf-8")
    with pytest.raises(pr.CertificateError):
        pr.verify(path)


@pytest.mark.parametrize(
    "build, words",
    [
        (lambda: pr.Trip(["A", "B"], vote=3, above=1), "from 1 to 2"),
        (lambda: pr.Trip(["A", "B"], above=1), "no vote"),
        (lambda: pr.Trip(["A", "A"], vote=2, above=1), "a reading twice"),
        (lambda: pr.Trip("A", below=1, reset=0.5), "Put it above"),
        (lambda: pr.Trip("A", above=2, below=1, reset=1.5), "a trip for each side"),
        (lambda: pr.Alarm(["A", "B"], above=1), "cannot vote"),
        (lambda: replace(PSV, reseat=12), "Put it below"),
        (lambda: replace(PSV, actions={}), "no actions"),
        (lambda: pr.Scenario("it", reliefs=[PSV, PSV]), "two safeguards have the tag 'PSV-1'"),
        (lambda: assessed(vessel_in_a_fire(4), reliefs=[PSV], failed=["PSV"]), "tags are 'PSV-1'"),
        (lambda: assessed(cooled_reactor.annotated(), trips=[RESETS_TOO_HIGH]), "wrong side"),
    ],
)
def test_bad_input(build, words):
    with pytest.raises(pr.ModelError, match=words):
        build()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [4, 9])
def test_no_simulation_contradicts_a_random_study(seed):
    result, contradicted = campaign.trial(seed, runs=3)
    assert result.time_to_limit > 0 and math.isfinite(result.time_to_limit) and not contradicted


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mistake", "seed"),
    [
        (campaign.vote_of_one_fewer, 6),
        (campaign.relief_that_never_reseats, 43),
        (campaign.trip_that_never_resets, 62),
        (campaign.failed_safeguard_that_acts, 77),
        (campaign.conflict_taken_for_stages, 4669),
    ],
)
def test_the_campaign_catches_a_planted_mistake(mistake, seed):
    with mistake(), mock.patch.object(cache, "proofs", cache.ProofCache(cache.CAPACITY)):
        assert campaign.trial(seed, runs=3)[1]
    assert not campaign.trial(seed, runs=3)[1]


def with_feeds(count):
    """10·dh/dt = the sum of the feeds, which is 1, once the drain is shut."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    m.h, m.drain = pyo.Var(m.t), pyo.Param(initialize=1, mutable=True)
    m.dh, m.feed = DerivativeVar(m.h), pyo.Param(range(count), initialize=1 / count, mutable=True)
    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: 10 * m.dh[t] == sum(m.feed.values()) - m.drain
    )
    pr.annotate(m, limits={"h": (None, 9)}, start={"h": (4.5, 5.5)})
    return m


@pytest.mark.slow
@pytest.mark.parametrize("count", [4, 10])
def test_trips_on_one_threshold_are_proved_together(count, tmp_path):
    """From 7 the level rises by a tenth of the mean delay. With 30 it reaches 9 at 35."""

    def tripped(name, delays):
        trips = [
            pr.Trip("h", above=7, delay=d, actions={f"feed[{i}]": 0}) for i, d in enumerate(delays)
        ]
        return pr.Scenario(name, causes={"drain": 0}, trips=trips)

    scenarios = [tripped("quick", np.linspace(2, 36, count)), tripped("slow", [30] * count)]
    pr.assess(with_feeds(count), scenarios, horizon=200).save(tmp_path / "proof.json")
    study = pr.verify(tmp_path / "proof.json")
    assert is_safe(study["quick"]) and is_tight(study["slow"], 35)


@pytest.mark.slow
def test_a_shared_branch_is_drawn(tmp_path):
    trips = [
        pr.Trip("h", above=7, delay=d, actions={f"feed[{i}]": 0}) for i, d in enumerate((5, 9))
    ]
    wide = pr.Scenario("it", causes={"drain": (0, 1)}, trips=trips)
    study = pr.assess(with_feeds(2), [wide], horizon=200)
    study.save(path := tmp_path / "proof.json")
    assert '"with"' in path.read_text() and is_safe(study["it"])
    study["it"].plot(picture := tmp_path / "tube.svg")
    assert "<svg" in picture.read_text()


def test_a_trip_on_another_threshold_cannot_share_a_branch():
    from pyomo_resilience.reading.scenarios.questions import questions_of
    from pyomo_resilience.search.reach.proving import prove

    def problem(second):
        trips = [
            pr.Trip("h", above=at, delay=1, actions={f"feed[{i}]": 0})
            for i, at in enumerate((7, second))
        ]
        scenario = pr.Scenario("it", causes={"drain": 0}, trips=trips)
        posed = questions_of(with_feeds(2), [scenario], 200)[0].problem()
        return replace(posed, trips=dict(zip("ab", posed.trips.values(), strict=True)))

    evidence = prove(problem(7), methods=("faces",)).evidence
    assert check(problem(7), evidence).time_to_limit == 200
    assert check(problem(8.99), evidence).time_to_limit == 0
