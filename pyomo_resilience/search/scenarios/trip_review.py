"""Whether each trip responds within half of the time from its own trip point to a limit.

That is the time which the plant would take without the trip. So the scenario is proved again with
the trip turned into an alarm, which marks the trip point and does nothing.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import TYPE_CHECKING, Any

from pyomo_resilience.check.tubes.claims import Stop
from pyomo_resilience.model.problem import Interlock, Problem
from pyomo_resilience.model.question import Question, Threshold
from pyomo_resilience.model.safeguards import Relief, Safeguard, Trip
from pyomo_resilience.model.symbols import CLOCK_SPEED, sensor_error
from pyomo_resilience.numerics.algebra.expression import constant, exact, symbol

from .answer import Answer
from .proving import answer

if TYPE_CHECKING:
    from .strokes import Stroke

_LOOK_AHEAD = 1e4  # horizons that are simulated, to see whether a finding rests on a short horizon
_MANY = 8  # trips: with more, those that are never reached share a row
_STROKE_SPAN = 20  # process safety times, for which a stroke is followed


class Outcome(Enum):
    """Of comparing a trip's response, which is its delay and its stroke, with the time it has."""

    IN_TIME = auto()  # within half of the time left after its trip point, and the limits hold
    IN_TIME_BUT_LIMIT_NOT_HELD = auto()
    IN_TIME_BUT_ANOTHER_IS_NOT = auto()
    NOT_NEEDED = auto()  # the limits hold without it
    # Shown to fall short.
    TOO_SLOW = auto()
    NO_EFFECT = auto()
    LIMIT_COMES_FIRST = auto()
    # Shown neither to be in time nor to fall short.
    IN_TIME_FROM_FAILURE = auto()  # only if its trip point is reached at once
    BACKUP_NOT_PROVED = auto()
    FIRES_IN_NORMAL_OPERATION = auto()
    NO_DELAY = auto()
    ENDLESS_STROKE = auto()
    PROCESS_LAG = auto()
    SLOW_FOR_LATER_LIMIT = auto()
    NOT_PROVED = auto()


_IN_TIME = {Outcome.IN_TIME, Outcome.IN_TIME_BUT_LIMIT_NOT_HELD}
_NO_SHORTFALL = {*_IN_TIME, Outcome.NOT_NEEDED}


@dataclass(frozen=True)
class TripFinding:
    """An outcome, and what it rests on."""

    outcome: Outcome
    is_conditional: bool = False  # on the scenario's assumptions
    may_fail_later: bool = False  # beyond the horizon
    needs_other_trips: bool = False
    alone: TripFinding | None = None  # with none of the other trips acting
    states: tuple[str, ...] = ()  # whose stroke or lag stands in the way

    @property
    def is_met(self) -> bool:
        is_qualified = self.is_conditional or self.may_fail_later or self.alone is not None
        return self.outcome in (Outcome.IN_TIME, Outcome.NOT_NEEDED) and not is_qualified


@dataclass(frozen=True)
class TripCheck:
    """One threshold of one trip. Its times are None if the trip is not needed."""

    scenario: str
    trip: Threshold
    finding: TripFinding
    response: float | None  # the delay and the stroke; None if either is not known
    stroke: float | None = None
    safety_time: float | None = None  # proved, from the failure to a limit
    after_trip_point: float | None = None  # proved, from the trip point to a limit
    stroke_of: tuple[str, ...] = ()  # the states on which the stroke was timed
    unreached: int = 0  # further trips, which are not reached either and have no check


def trip_checks(tripped: Answer) -> list[TripCheck]:
    """For each trip that may fire, as things are or if the others fail. With none, for them all."""
    review = _TripReview(tripped)
    names = [name for name in review.trips if review.may_fire(name)]
    backups = [x for x in review.trips if x not in names and review.backs_up(x, names)]
    # Trips that cannot fire are of no interest where a relief or an operator holds the plant.
    idle = [] if review.any_acts and tripped.stop is Stop.HORIZON else review.trips
    checks = [review.check(name) for name in names + backups or review.standing_for(idle)]
    if not names and len(checks) < len(idle):
        checks[-1] = replace(checks[-1], unreached=len(idle) - len(checks))
    if all(check.finding.outcome in _NO_SHORTFALL for check in checks):
        return checks
    # No trip may pass outright in a scenario where another falls short.
    passed, let_down = TripFinding(Outcome.IN_TIME), TripFinding(Outcome.IN_TIME_BUT_ANOTHER_IS_NOT)
    return [replace(c, finding=let_down) if c.finding == passed else c for c in checks]


def _reached(found: Answer, name: str) -> bool:
    return found.firing[name][0] < found.time_to_limit or name in found.course.fired


def _problems(question: Question, limits: Collection[str] | None) -> list[Problem]:
    """One for each interpretation, with only those limits, or with None all."""
    problems = (each.problem() for each in question.interpretations)
    return [
        replace(p, limits={k: v for k, v in p.limits.items() if limits is None or k in limits})
        for p in problems
    ]


def _is_safe(problem: Problem) -> bool:
    from pyomo_resilience.search.reach.proving import prove

    return prove(problem).claims.stop is Stop.HORIZON


def _may_fail_later(found: Answer, limits: Collection[str] | None = None) -> bool:
    """False only if simulations far beyond the horizon all stay inside the limits."""
    from pyomo_resilience.simulation.scenarios.witness_search import WitnessSearch

    horizon = found.question.horizon * _LOOK_AHEAD
    return math.isfinite(horizon) and any(
        run.halt or math.isfinite(run.exit_time)
        for problem in _problems(found.question, limits)
        for run in WitnessSearch(replace(problem, horizon=horizon)).runs
    )


def _lasts(problem: Problem, name: str, time: float) -> bool:
    """Whether no limit is passed within `time` of one threshold, whatever has fired before it.

    The threshold becomes a trip that stops the plant's clock at any moment within that time.
    """
    stopping = Interlock(problem.events[name].trigger, time, {CLOCK_SPEED: exact(0)})
    rates = {x: rate * symbol(CLOCK_SPEED) for x, rate in problem.plant.rates.items()}
    laws = problem.plant.laws | {CLOCK_SPEED: constant(1)}
    stopped = replace(
        problem,
        plant=replace(problem.plant, rates=rates, laws=laws),
        alarms={},
        trips=problem.trips | {name: stopping},
        horizon=problem.horizon + time,
    )
    return _is_safe(stopped)


def _holds_if_late(problem: Problem, name: str, time: float) -> bool:
    """Whether the plant is still safe if one trip may act that much later."""
    trip = problem.trips[name]
    late = problem.trips | {name: replace(trip, delay=trip.delay + time)}
    return _is_safe(replace(problem, trips=late, horizon=problem.horizon + time))


class _TripReview:
    """The further proofs for one scenario, which its trips share.

    Trips are named as in `Question.thresholds`. They must hold the limits in `guarded`, or all.
    """

    def __init__(self, tripped: Answer, guarded: Collection[str] | None = None) -> None:
        self.tripped, self.question, self._guarded = tripped, tripped.question, guarded
        self._without_trip: dict[str, Answer] = {}
        thresholds = self._thresholds = self.question.thresholds
        self.trips = {name: t for name, t in thresholds.items() if isinstance(t.switch, Trip)}
        events = self.question.problem().events
        self._acting = [name for name in thresholds if events[name].actions]
        self.any_acts = any(_reached(tripped, name) for name in self._acting)

    def _one_side(self, name: str) -> Safeguard:
        """An operator counts as a trip, so that the thresholds stay in the order given."""
        each, is_above, level = self._thresholds[name]
        if isinstance(each, Relief):
            return replace(each, tag=None)
        side: dict[str, Any] = {"above" if is_above else "below": level}
        votes = {"vote": each.vote, "reset": each.reset} if isinstance(each, Trip) else {}
        return Trip(each.name, delay=each.delay, actions=each.actions, **side, **votes)

    def _proved(self, sounding: Collection[str], acting: Collection[str]) -> Answer:
        """The scenario with the trips in `sounding` doing nothing, and then those `acting`."""
        idle = [replace(self._one_side(name), actions={}, delay=None) for name in sounding]
        scenario = replace(self.question.scenario, failed=())
        scenario = scenario.with_safeguards([*idle, *map(self._one_side, acting)])
        found = answer(replace(self.question, scenario=scenario))
        found.hold_against_the_witness()
        return found

    @cached_property
    def _unprotected(self) -> Answer:
        """The scenario with every trip turned into an alarm."""
        return self._proved(self.trips, ()) if self.any_acts else self.tripped

    def _is_reached_unprotected(self, name: str) -> bool:
        if self._unprotected is not self.tripped:
            name = list(self._unprotected.question.thresholds)[list(self.trips).index(name)]
        return _reached(self._unprotected, name)

    def may_fire(self, name: str) -> bool:
        tripped = self.tripped
        is_cut_short = tripped.stop is not Stop.HORIZON and math.isinf(tripped.course.exit_time)
        is_open = is_cut_short and len(self.trips) <= _MANY
        return _reached(tripped, name) or is_open or self._is_reached_unprotected(name)

    def standing_for(self, idle: Collection[str]) -> list[str]:
        """Of many trips that are not reached, those on the limit's variable, or else the first.

        A plant-wide study would otherwise have a row and a search for every trip in every scenario.
        """
        if len(idle) <= _MANY:
            return list(idle)
        limit = self.question.plant.limits.get(self.tripped.named_limit or "")
        own = [name for name in idle if limit and limit.variable in self.trips[name].switch.names]
        return own or [next(iter(idle))]

    def _others(self, name: str) -> list[str]:
        return [other for other in self._acting if other != name] if name in self._acting else []

    def _without(self, name: str) -> Answer:
        """The scenario with this trip turned into an alarm, while the others act."""
        if name not in self._without_trip:
            self._without_trip[name] = self._proved([name], self._others(name))
        return self._without_trip[name]

    def backs_up(self, name: str, firing: Collection[str]) -> bool:
        """Whether it may fire if just one of those fails, while the rest hold off other limits."""
        for failed in firing:
            if name in (others := self._others(failed)):
                without = self._without(failed)
                if _reached(without, list(without.question.thresholds)[1 + others.index(name)]):
                    return True
        return False

    def check(self, name: str) -> TripCheck:
        if not (self.any_acts or self.may_fire(name)):
            return self._judged(name, self.tripped)
        without = self._without(name)
        found = self._judged(name, without)
        if not any(_reached(without, other) for other in list(without.question.thresholds)[1:]):
            return found
        # Other trips have helped. Where they guard the same limit, this one must do without them.
        unprotected, is_spare = self._unprotected, without.stop is Stop.HORIZON
        if unprotected.stop is Stop.HORIZON:
            return found
        relying = replace(found.finding, needs_other_trips=True)
        is_same_limit = is_spare or without.named_limit == unprotected.named_limit
        if not (is_same_limit and self._is_reached_unprotected(name)):
            return replace(found, finding=relying) if is_spare else found
        unaided = self._proved([name], ())
        alone = self._as_a_backup(name, unaided) if is_spare else self._judged(name, unaided)
        if alone.finding.outcome in _IN_TIME or found.finding.outcome not in _NO_SHORTFALL:
            return alone
        return replace(alone, finding=replace(relying, alone=alone.finding))

    def _as_a_backup(self, name: str, unaided: Answer) -> TripCheck:
        """The plant is safe without this trip, so only a proof with it alone shows that it works.

        It must hold the limit on the side that it watches, or else the first that is reached.
        """
        limits, (trip, is_above, _) = self.question.plant.limits, self.trips[name]
        own = [k for k, x in limits.items() if x.variable in trip.names and x.is_upper == is_above]
        guarded = own or [k for k in limits if unaided.named_limit in (k, None)]
        review = _TripReview(self._proved((), [name]), guarded)
        (only,) = review.trips
        found = replace(review._judged(only, unaided), trip=self.trips[name])
        if found.finding.outcome in _IN_TIME and not review._holds:
            return replace(found, finding=TripFinding(Outcome.BACKUP_NOT_PROVED))
        return found

    def _judged(self, name: str, without: Answer) -> TripCheck:
        """`without` has this trip as its first alarm, or is the scenario if no trip fires."""
        from .strokes import Stroke, stroke_of

        delay, scenario = self._one_side(name).delay, self.question.scenario.name
        if without.stop is Stop.HORIZON:
            is_own = without is self.tripped and self._guarded is None
            later = self._fails_later if is_own else _may_fail_later(without)
            spare = TripFinding(Outcome.NOT_NEEDED, bool(without.assumptions), later)
            return TripCheck(scenario, self.trips[name], spare, delay)
        stroke = Stroke()
        if name in self._acting and without.time_to_limit > 0:
            span = _STROKE_SPAN * without.time_to_limit
            stroke = stroke_of(self.tripped, name, without.named_limit, span)
        response = (delay or 0.0) + stroke.time
        left = 0.0 if without is self.tripped else self._time_left(name, without, response)
        return TripCheck(
            scenario,
            self.trips[name],
            finding=self._finding(name, without, stroke, left),
            response=None if delay is None or math.isinf(response) else response,
            stroke=stroke.time if stroke.states else None,
            safety_time=without.time_to_limit,
            after_trip_point=left,
            stroke_of=stroke.states,
        )

    def _time_left(self, name: str, without: Answer, response: float) -> float:
        """A lower bound on the time from this trip's own threshold to a limit."""
        own, *others = without.question.thresholds
        # Until it fires, the plant does the same with it as without.
        firing = self.tripped.firing
        latest = min(firing[name][1], self.question.horizon)
        is_first = all(firing[x][0] >= latest for x in self._acting if x != name)
        if is_first or not others:
            return without.response_time or 0.0
        latest = min(firing[name][1], without.firing[own][1])
        left = max(0.0, math.nextafter(without.time_to_limit - latest, 0.0)) if latest >= 0 else 0.0
        needed = 2 * response or without.time_to_limit / 100
        is_worth_trying = left < needed < self.question.horizon and self._holds
        proofs = (_lasts(each, own, needed) for each in _problems(without.question, None))
        return needed if is_worth_trying and all(proofs) else left

    @cached_property
    def _holds(self) -> bool:
        if self.tripped.stop is Stop.HORIZON:
            return True
        if self._guarded is None or self.tripped.named_limit in self._guarded:
            return False
        return all(map(_is_safe, _problems(self.question, self._guarded)))

    def _leaves_half_in_hand(self, name: str, left: float) -> bool:
        """A lag with no end of its own is timed by its effect: how much later may the trip act?"""
        problems = _problems(self.question, self._guarded)
        return self._holds and all(_holds_if_late(each, name, left / 2) for each in problems)

    def _slow_toward_a_later_limit(self, name: str, without: Answer, left: float) -> Stroke | None:
        """A stroke that is not shown to be in time for a limit other than the first."""
        from .strokes import stroke_of

        own, delay = next(iter(without.question.thresholds)), self._one_side(name).delay or 0.0
        limits = self.question.plant.limits
        sides: dict[str, list[str]] = {}
        for key in self._guarded or limits:
            sides.setdefault(limits[key].variable, []).append(key)
        for keys in sides.values():
            if without.named_limit in (*keys, None):
                continue
            stroke = stroke_of(self.tripped, name, keys[0], _STROKE_SPAN * without.time_to_limit)
            needed = min(2 * (delay + stroke.time), self.question.horizon)
            problems = _problems(without.question, keys)
            if needed > left and not all(_lasts(each, own, needed) for each in problems):
                return stroke
        return None

    def _finding(self, name: str, without: Answer, stroke: Stroke, left: float) -> TripFinding:
        """`left` is the proved time from the trip point to a limit."""
        if name not in self._acting:
            return TripFinding(Outcome.NO_EFFECT)
        tripped, delay = self.tripped, self._one_side(name).delay
        response = (delay or 0.0) + stroke.time
        is_conditional = bool(tripped.assumptions or without.assumptions)
        is_in_time = left > 0 and response <= left / 2
        if not is_in_time:
            if tripped.is_failure_allowed and name not in tripped.course.fired:
                return TripFinding(Outcome.LIMIT_COMES_FIRST, is_conditional)
            real = (delay or 0.0) + stroke.simulated
            if without.is_failure_allowed and real > without.course.exit_time / 2:
                return TripFinding(Outcome.TOO_SLOW, is_conditional)
        if self._has_fired_already(name):
            return TripFinding(Outcome.FIRES_IN_NORMAL_OPERATION)
        if delay is None:
            return TripFinding(Outcome.NO_DELAY)
        if math.isinf(stroke.time):
            return TripFinding(Outcome.ENDLESS_STROKE, states=stroke.states)
        if stroke.untimed and not (is_in_time and self._leaves_half_in_hand(name, left)):
            return TripFinding(Outcome.PROCESS_LAG, states=stroke.untimed)
        if is_in_time and not self._holds:
            return TripFinding(Outcome.IN_TIME_BUT_LIMIT_NOT_HELD, is_conditional)
        if is_in_time and (slow := self._slow_toward_a_later_limit(name, without, left)):
            return TripFinding(Outcome.SLOW_FOR_LATER_LIMIT, states=slow.states)
        if is_in_time:
            return TripFinding(Outcome.IN_TIME, is_conditional, self._fails_later)
        if left > 0 and response <= without.time_to_limit / 2:
            return TripFinding(Outcome.IN_TIME_FROM_FAILURE, is_conditional)
        return TripFinding(Outcome.NOT_PROVED)

    def _has_fired_already(self, name: str) -> bool:
        """On the witness it fires at once, and not because the failure steps its reading."""
        problem, sensors = self.question.problem(), self.question.scenario.sensors
        read = problem.plant.closure(problem.trips[name].trigger.symbols, problem.defined)
        failed = {*problem.causes, *map(sensor_error, sensors)}
        return self.tripped.course.fired.get(name) == 0 and read.isdisjoint(failed)

    @cached_property
    def _fails_later(self) -> bool:
        return _may_fail_later(self.tripped, self._guarded)
