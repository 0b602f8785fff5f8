"""The search for a safeguard's latest setting that is proved safe: a set point, or a delay.

Simulation finds the setting at which the plant begins to fail, and proofs step back from it.
Safety need not be monotone in a setting, so only the one that is returned is proved.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.problem import Problem
from pyomo_resilience.model.question import Question
from pyomo_resilience.model.safeguards import Safeguard
from pyomo_resilience.model.variants import Variant
from pyomo_resilience.simulation.scenarios.lookahead import lasting_run, starts_like, turning_time
from pyomo_resilience.simulation.scenarios.runs import Run, TubeWitness, replay
from pyomo_resilience.simulation.scenarios.witness_search import find_witness

from .answer import Answer
from .outcome import Outcome
from .variants import QUICK, never, posed, proved, tried_to_the_horizon, with_failed

_HALVINGS, _SIMULATED_TO = 16, 0.002
# Steps back, each with its effort, and the resolution are shares of the way from the earliest
# setting to the last that simulates safely.
_STEPS_BACK = ((0.005, QUICK), (0.04, QUICK), *((step, 1.0) for step in (0.08, 0.2, 0.5, 1, 2)))
_BRIEF_STEPS = ((0.005, QUICK), (0.08, 4 * QUICK), (0.25, QUICK))
_BRIEF_ONSET_STEPS = ((0.1, QUICK), (0.4, QUICK))  # each is a proof of many cases
_RESOLUTION = 0.045
_WANTED, _LAST_EFFORT = 0.09, 3.0  # one more try, if the result lies further back than this
_EXTENSIONS, _BRIEF_EXTENSIONS = 3, 1  # of the horizon
_SPARE = 1.25  # times the time at which the plant turns back


@dataclass(frozen=True)
class Setting:
    value: float
    answer: Answer  # with the safeguard set there, and the horizon to which it is proved
    has_turned_back: bool = False  # by that horizon, from the limit that the safeguard guards


class _Dial(NamedTuple):
    """A number of a safeguard, which acts later as the number rises."""

    at: Callable[[float, float], Question]  # the scenario, by the number and the horizon
    least: float
    earliest: float  # at which it acts as the failure begins
    latest: float
    # The only proofs that are tried, since a review has many dials.
    brief_steps: Sequence[tuple[float, float]] = ()


class _Unaided(NamedTuple):
    """The worst trajectory without the safeguard, to a limit or to rest, past the horizon too."""

    problem: Problem
    course: TubeWitness
    run: Run

    @classmethod
    def of(cls, problems: Sequence[Problem], courses: Sequence[TubeWitness]) -> _Unaided:
        found = (cls(*pair, lasting_run(*pair)) for pair in zip(problems, courses, strict=True))
        return min(found, key=lambda each: each.run.exit_time)


def _problems(question: Question) -> list[Problem]:
    return [each.problem() for each in question.interpretations]


@np.errstate(all="ignore")
def set_point(question: Question, tag: str, farthest: float | None) -> Setting | None:
    """The threshold of a trip with one side, which is never set beyond `farthest`."""
    scenario = question.scenario
    trip = scenario.safeguards[tag]
    ((side, stated),) = trip.thresholds()
    sign = 1 if side == "above" else -1  # the dial is the threshold times this

    def changed(horizon: float, **changes: Any) -> Question:
        safeguards = scenario.safeguards | {tag: replace(trip, **changes)}
        moved = scenario.with_safeguards(safeguards.values())
        return replace(question, scenario=moved, horizon=horizon)

    problems = _problems(idle := changed(question.horizon, actions={}))
    problem, course, run = _Unaided.of(problems, list(map(find_witness, problems)))
    (name,) = (name for name, threshold in idle.thresholds.items() if threshold.tag == tag)
    longer = replace(problem, horizon=max(problem.horizon, _SPARE * float(run.times[-1])))
    levels = replay(longer, course, {"": problem.events[name].trigger}).values[""] + sign * stated
    if not np.isfinite(levels[0]):
        return None
    latest = float(np.nanmax(levels))
    if farthest is not None:
        latest = min(latest, sign * farthest) if run.exit_time < math.inf else sign * farthest
    span = max(latest - float(levels[0]), 1e-6 * abs(levels[0]), 1e-12)
    reset = -math.inf if trip.release is None else sign * trip.release
    dial = _Dial(
        lambda level, horizon: changed(horizon, **{side: sign * level}),
        least=max(latest - 1.1 * span, reset),
        earliest=max(latest - span, reset),
        latest=max(latest, reset),
    )
    found = _lasting(dial, question.horizon, run, trip.delay or 0.0)
    if found is None and question.horizon < run.exit_time < math.inf:
        found = _to_the_horizon(dial, question.horizon)
    return found and replace(found, value=sign * found.value)


def require_actions(safeguard: Safeguard) -> None:
    if not safeguard.actions:
        raise ModelError(
            f"{safeguard.subject} has no actions, so its delay changes nothing. Give actions=, "
            "such as what the operator does."
        )


@np.errstate(all="ignore")
def max_delay(
    found: Answer, tag: str, failed: Collection[str] = (), is_brief: bool = False
) -> Setting | None:
    """Of one safeguard, with those in `failed` not acting. It is infinite if none is needed."""
    question, horizon = found.question, found.question.horizon
    others = tuple(other for other in with_failed(found, failed).failed if other != tag)
    without = proved(found, with_failed(found, {*failed, tag}))
    parts = without.interpretations
    run = _Unaided.of([p.question.problem() for p in parts], [p.course for p in parts]).run

    def variant(delay: float, horizon: float | None) -> Variant:
        return Variant(others, ((tag, delay),), horizon)

    for kept, answer in found.variants.items():
        is_own = kept.delays and kept == variant(kept.delays[0][1], answer.question.horizon)
        if is_own and answer.outcome is Outcome.SAFE:
            has_turned = _turning_time(answer, run) <= answer.question.horizon
            return Setting(kept.delays[0][1], answer, has_turned)
    can_act = question.can_act(question.scenario.safeguards[tag])
    if without.outcome is Outcome.SAFE and math.isinf(run.exit_time):
        # One that is not needed may still do harm, when it acts.
        longest = never(question) if horizon < math.inf else float(run.times[-1])
        outcomes = (proved(found, variant(delay, None)).outcome for delay in (longest, 0.0))
        decided = (outcome for outcome in outcomes if outcome is not Outcome.UNDECIDED)
        if not can_act or next(decided, None) is not Outcome.FAILS:
            return Setting(math.inf, without, True)
    if not can_act:
        return None
    latest = min(run.exit_time, max(float(run.times[-1]), horizon if horizon < math.inf else 0.0))
    latest += question.last_onset  # it may have fired that long before the failure
    has_onset = any(part.question.problem().onset for part in parts)
    steps = (_BRIEF_ONSET_STEPS if has_onset else _BRIEF_STEPS) if is_brief else ()
    dial = _Dial(lambda *setting: posed(found, variant(*setting)), 0.0, 0.0, latest, steps)
    if setting := _lasting(dial, horizon, run, 0.0):
        found.variants[variant(setting.value, setting.answer.question.horizon)] = setting.answer
    return setting


def _lasting(dial: _Dial, horizon: float, unaided: Run, delay: float) -> Setting | None:
    """Any setting looks safe if the horizon ends before the peak.

    So the horizon is extended until the safeguard has acted and the plant has turned back. If that
    is never so, the setting that is proved for longest is returned.
    """
    best = None
    if horizon < unaided.exit_time < math.inf:
        horizon = _SPARE * (unaided.exit_time + delay)
    for _ in range(1 + (_BRIEF_EXTENSIONS if dial.brief_steps else _EXTENSIONS)):
        if (found := _to_the_horizon(dial, horizon)) is None:
            break
        best, needed = found, _turning_time(found.answer, unaided)
        if needed <= horizon:
            return replace(found, has_turned_back=True)
        if (horizon := max(_SPARE * needed, 2 * horizon)) == math.inf:
            break
    return best


def _turning_time(found: Answer, unaided: Run) -> float:
    """When the plant has turned back from the limit that it would reach unaided."""
    if found.question.horizon == math.inf or unaided.limit is None:
        return 0.0
    return max(
        turning_time(problem, each, unaided.limit)
        for part in found.interpretations
        if unaided.limit in (problem := part.question.problem()).limits
        for each in starts_like(problem, part.course)
    )


def _to_the_horizon(dial: _Dial, horizon: float) -> Setting | None:
    failures: list[tuple[int, TubeWitness]] = []  # each with the number of its interpretation

    @cache
    def fails(value: float) -> bool:
        """The witnesses of other settings are tried first, but may not be the worst for this."""
        problems = _problems(dial.at(value, horizon))
        if any(replay(problems[at], course).exit_time < math.inf for at, course in failures):
            return True
        courses = enumerate(map(find_witness, problems))
        # With its delays left out, a witness takes the longest that each setting allows.
        new = [(at, replace(c, delays={})) for at, c in courses if c.exit_time < math.inf]
        failures[:] = new or failures
        return bool(new)

    safe = _last_safe(fails, dial.earliest, dial.latest) if fails(dial.latest) else dial.latest
    span = max(safe - dial.earliest, dial.earliest - dial.least)

    def tried(value: float, effort: float = 1.0) -> Setting | None:
        if dial.least < value < dial.latest:  # a number that a person would write
            digits = 2 - math.floor(math.log10(span / 4))
            value = max(round(math.floor(value * 10.0**digits) / 10.0**digits, digits), dial.least)
        found = None if fails(value) else tried_to_the_horizon(dial.at(value, horizon), effort)
        return Setting(value, found) if found and found.outcome is Outcome.SAFE else None

    first, *rest = dial.brief_steps or _STEPS_BACK
    at_latest = (0.0, first[1] if dial.brief_steps is _BRIEF_ONSET_STEPS else 1.0)
    steps = [at_latest if safe == dial.latest else first, *rest]
    efforts = {max(safe - share * span, dial.least): effort for share, effort in steps}
    best, unproved = None, safe
    for value, effort in efforts.items():
        if best := tried(value, effort):
            break
        unproved = value
    if dial.brief_steps:
        return best
    while best and unproved - best.value > _RESOLUTION * span:
        middle = (best.value + unproved) / 2
        best, unproved = (found, unproved) if (found := tried(middle)) else (best, middle)
    if best and best.value < (wanted := safe - _WANTED * span):
        return tried(wanted, _LAST_EFFORT) or best
    return best


def _last_safe(fails: Callable[[float], bool], earliest: float, unsafe: float) -> float:
    safe = earliest
    for _ in range(_HALVINGS):
        middle = (safe + unsafe) / 2
        safe, unsafe = (safe, middle) if fails(middle) else (middle, unsafe)
        if unsafe - safe <= _SIMULATED_TO * (safe - earliest):
            break
    return safe
