"""`set_point`, `max_delay` and `layers`: what a scenario needs of its safeguards."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.question import Question
from pyomo_resilience.model.safeguards import Alarm, Safeguard, Trip
from pyomo_resilience.model.scenarios import Scenario
from pyomo_resilience.reading.scenarios.questions import questions_of
from pyomo_resilience.reading.scenarios.resolution import ModelNames, check_failed
from pyomo_resilience.reading.scenarios.threshold_checks import ThresholdChecks
from pyomo_resilience.reading.scenarios.thresholds import threshold_at_limit
from pyomo_resilience.results.scenarios.cautions import warn_of_layers, warn_of_setting
from pyomo_resilience.search.scenarios.folder import ProofFolder
from pyomo_resilience.search.scenarios.layers import layers_of
from pyomo_resilience.search.scenarios.operation import in_normal_operation
from pyomo_resilience.search.scenarios.variants import attempted
from pyomo_resilience.search.scheduling import run_one

from .assessment import check_executor, checked_effort


def set_point(
    model: Any,
    scenario: Scenario,
    trip: Trip,
    *,
    horizon: Any,
    effort: float = 1,
    executor: Executor | None = None,
    cache: str | os.PathLike[str] | None = None,
) -> float | None:
    """The threshold nearest to the limit at which a trip is proved to keep the plant safe.

    It looks past the horizon until the trip has acted and the plant has turned back, and warns
    where it cannot. Safety need not be monotone in a set point, so only the one that is returned is
    proved. If that proof rests on assumptions, a warning names them. The model is left as it was.

    Args:
        model: An annotated model.
        scenario: Its `required` is ignored. The trip replaces the safeguard with its tag, or else
            any trip on the same readings and side, unless both have tags.
        trip: `above` or `below` says only which side. The rest is used as it is, `reset` too.
        horizon: The plant must stay inside every limit for at least this long.
        effort: As for `assess`, for each threshold that is tried.
        executor: One of its workers makes the proofs, since each depends on those before it.
        cache: As for `assess`.

    Returns:
        The threshold in the model's units, or None if no threshold is proved.

    Raises:
        ModelError: The model, the scenario or the trip cannot be used.
        SoundnessError: A witness passes a limit at the proved threshold.

    Example:
        >>> import pyomo_resilience as pr
        >>> from pyomo_resilience.flowsheets import cooled_reactor
        >>> lost = pr.Scenario("No cooling", causes={"reactor.valve": 0})
        >>> trip = pr.Trip("reactor.T", above=343.15, delay=20, actions={"reactor.feed": 0})
        >>> 346.9 < pr.set_point(cooled_reactor.annotated(), lost, trip, horizon=20_000) < 348.4
        True
    """
    from pyomo_resilience.search.scenarios import settings

    if not isinstance(scenario, Scenario) or not isinstance(trip, Trip):
        raise ModelError(
            f"set_point takes one Scenario and one Trip, not {scenario!r} and {trip!r}."
        )
    _check_failed_beside(scenario, trip)
    (side, _), *other = trip.thresholds()
    if other:
        raise ModelError(f"{trip.subject} has two thresholds. Give the one that is to be found.")
    asked, tag = _with(_without_rivals(model, scenario, trip, side), trip)
    question = _posed(model, asked, horizon, effort, executor, cache, unset_trips=1)
    reading = question.plant.readings[question.scenario.safeguards[tag].names[0]]
    farthest = threshold_at_limit(question.plant, reading, side == "above")
    found = run_one(partial(settings.set_point, question, tag, farthest), scenario.name, executor)
    if found is None:
        return None
    question = found.answer.question
    own = [threshold for threshold in question.thresholds.values() if threshold.tag == tag]
    active = ThresholdChecks().doubts(question, own)
    assumptions = tuple(dict.fromkeys([*found.answer.assumptions, *active]))
    warn_of_setting("set point", found, assumptions)
    return float(found.value)


def max_delay(
    model: Any,
    scenario: Scenario,
    safeguard: Alarm | Trip,
    *,
    horizon: Any,
    effort: float = 1,
    executor: Executor | None = None,
    cache: str | os.PathLike[str] | None = None,
) -> float | None:
    """The longest delay at which an operator or a trip is proved to keep every limit.

    As `set_point` does, it looks past the horizon until the plant has turned back, and warns where
    it cannot, or where the proof rests on assumptions. The model is left as it was.

    Args:
        model: An annotated model.
        scenario: Its `required` is ignored, and its other safeguards act.
        safeguard: An alarm with an operator's actions, or a trip. Its own `delay` is ignored. It
            replaces the scenario's safeguard with its tag, even one that has failed.
        horizon: The plant must stay inside every limit for at least this long.
        effort: As for `assess`, for each delay that is tried.
        executor: One of its workers makes the proofs, since each depends on those before it.
        cache: As for `assess`.

    Returns:
        The delay in the model's unit of time. It is None if none is proved, and `math.inf` if the
        safeguard is not needed.

    Raises:
        ModelError: The model, the scenario or the safeguard cannot be used.
        SoundnessError: A witness passes a limit at the proved delay.

    Example:
        >>> import pyomo_resilience as pr
        >>> from pyomo_resilience.flowsheets import cooled_reactor
        >>> lost = pr.Scenario("No cooling", causes={"reactor.valve": 0})
        >>> operator = pr.Alarm("reactor.T", above="65 °C", actions={"reactor.feed": 0})
        >>> 1420 < pr.max_delay(cooled_reactor.annotated(), lost, operator, horizon="6 h") < 1568.3
        True
    """
    from pyomo_resilience.search.scenarios import settings

    if not isinstance(scenario, Scenario) or not isinstance(safeguard, Alarm | Trip):
        raise ModelError(
            f"max_delay takes one Scenario, and one Alarm or Trip, not {scenario!r} and "
            f"{safeguard!r}. A Relief acts at once, and has no delay."
        )
    settings.require_actions(safeguard)
    _check_failed_beside(scenario, safeguard)
    asked, tag = _with(_without_namesake(model, scenario, safeguard), replace(safeguard, delay=0))
    question = _posed(model, asked, horizon, effort, executor, cache)
    failed = replace(question.scenario, failed=[*question.scenario.failed, tag])
    search = partial(_searched, settings.max_delay, replace(question, scenario=failed), tag)
    if (found := run_one(search, scenario.name, executor)) is None:
        return None
    warn_of_setting("longest delay", found, found.answer.assumptions)
    return float(found.value)


def layers(
    model: Any,
    scenario: Scenario,
    *,
    horizon: Any,
    effort: float = 1,
    executor: Executor | None = None,
    cache: str | os.PathLike[str] | None = None,
) -> list[set[str]]:
    """The least sets of a scenario's safeguards that are proved to keep every limit.

    A set counts only if it is enough whether or not each other safeguard acts. If that rests on
    assumptions, a warning names them. The model is left as it was.

    Args:
        model: An annotated model.
        scenario: Its `required` is ignored, and the safeguards in its `failed` stay failed.
        horizon: The plant must stay inside every limit for this long.
        effort: As for `assess`, for each choice of failed safeguards.
        executor: One of its workers makes the proofs, since each depends on those before it.
        cache: As for `assess`.

    Returns:
        Sets of tags, smallest first: `[set()]` if none is needed, and `[]` if no set is proved.

    Raises:
        ModelError: The model or the scenario cannot be used.

    Example:
        >>> import pyomo_resilience as pr
        >>> from pyomo_resilience.flowsheets import cooled_reactor
        >>> trip = pr.Trip("reactor.T", above=343, delay=20, actions={"reactor.feed": 0}, tag="TSH")
        >>> lost = pr.Scenario("No cooling", causes={"reactor.valve": 0}, trips=[trip])
        >>> pr.layers(cooled_reactor.annotated(), lost, horizon="6 h")
        [{'TSH'}]
    """
    if not isinstance(scenario, Scenario):
        raise ModelError(f"layers takes one Scenario, not {scenario!r:.80}.")
    question = _posed(model, scenario, horizon, effort, executor, cache)
    found = run_one(partial(_searched, layers_of, question), scenario.name, executor)
    warn_of_layers(found)
    return [set(each) for each in found.sets]


def _posed(
    model: Any,
    scenario: Scenario,
    horizon: Any,
    effort: float,
    executor: Executor | None,
    cache: str | os.PathLike[str] | None,
    unset_trips: int = 0,
) -> Question:
    check_executor(executor)
    effort = checked_effort(effort)
    kept = None if cache is None else os.path.abspath(ProofFolder(cache).path)
    posed = questions_of(model, [replace(scenario, required=None)], horizon, unset_trips)
    return replace(in_normal_operation(posed, executor)[0], effort=effort, cache=kept)


def _searched(search: Callable[..., Any], question: Question, *args: Any) -> Any:
    """A search that begins from the question's own proof."""
    return search(attempted(question), *args)


def _check_failed_beside(scenario: Scenario, new: Safeguard) -> None:
    """Before the safeguards are replaced, since that forgets the tags which none of them has."""
    check_failed(replace(scenario, failed=[tag for tag in scenario.failed if tag != new.tag]))


def _with(scenario: Scenario, new: Safeguard) -> tuple[Scenario, str]:
    """The scenario with the new safeguard last and working, and the tag that this has there."""
    kept = {tag: old for tag, old in scenario.safeguards.items() if tag != new.tag}
    tag = new.tag or new.default_tag(next(new.thresholds())[0])
    while tag in kept:
        tag += "′"
    without = scenario.with_safeguards(kept.values())
    return without.with_safeguards([*kept.values(), replace(new, tag=tag)]), tag


def _alike(model: Any, scenario: Scenario, new: Safeguard) -> dict[str, Safeguard]:
    """By tag, those of the same kind on the same readings, however these are spelt."""
    names = ModelNames.of(model)

    def readings(each: Safeguard) -> set[Any]:
        return {
            name if names.further_transmitter(name) else id(names.find(name, each.subject).sample)
            for name in each.names
        }

    own, safeguards = readings(new), scenario.safeguards.items()
    return {tag: old for tag, old in safeguards if old.kind == new.kind and readings(old) == own}


def _without_rivals(model: Any, scenario: Scenario, trip: Trip, side: str) -> Scenario:
    """Less that side of the trips on the same readings. Tags that differ keep two trips apart."""
    kept, stated = scenario.safeguards, {each.tag for each in scenario.listed}
    for tag, old in {} if trip.tag in kept else _alike(model, scenario, trip).items():
        if getattr(old, side) is not None and not (trip.tag and tag in stated):
            if len(list(old.thresholds())) > 1:
                kept[tag] = (
                    replace(old, above=None) if side == "above" else replace(old, below=None)
                )
            else:
                del kept[tag]
    return scenario.with_safeguards(kept.values())


def _without_namesake(model: Any, scenario: Scenario, new: Safeguard) -> Scenario:
    """Less what a safeguard with no tag replaces, on each of its sides.

    That is the one with the same threshold, and otherwise the first like it that has no tag.
    """
    kept, stated = scenario.safeguards, {each.tag for each in scenario.listed}
    alike = {} if new.tag else _alike(model, scenario, new)
    for side, level in new.thresholds():
        own = [tag for tag, old in alike.items() if getattr(old, side) is not None]
        same = [tag for tag in own if str(getattr(alike[tag], side)) == str(level)]
        same.sort(key=lambda tag: repr(alike[tag].actions) != repr(new.actions))
        for tag in (same or [tag for tag in own if tag not in stated])[:1]:
            kept.pop(tag, None)
    return scenario.with_safeguards(kept.values())
