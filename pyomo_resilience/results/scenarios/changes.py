"""What differs between two assessments, for the review of a change to a plant."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Set
from dataclasses import replace
from typing import Any

from pyomo_resilience.model.question import InstrumentedPlant, Question, no_errors, range_text
from pyomo_resilience.model.symbols import is_made_up
from pyomo_resilience.model.unassessed import Unassessed
from pyomo_resilience.numerics.algebra.display import text
from pyomo_resilience.numerics.algebra.expression import Expr, constant
from pyomo_resilience.numerics.algebra.functions import substitute
from pyomo_resilience.results.rendering.screen import printable
from pyomo_resilience.results.rendering.terminal import wrapped
from pyomo_resilience.results.review import each_once
from pyomo_resilience.search.scenarios.findings import Findings
from pyomo_resilience.search.scenarios.outcome import Outcome
from pyomo_resilience.wording import listing

from .narration import failure_text, limit_text, named_range, time_text
from .overview import peak_cell, safety_time_cell
from .safeguard_text import safeguard_text

_LONGEST_EQUATION = 100  # characters
_DRIFT = 1e-3  # of a proved time, between two machines

_Result = Findings | Unassessed
_Entries = Callable[[Question], Mapping[str, Any]]


class Changes(list[str]):
    """A sentence for each difference. It is empty if there is none."""

    def __str__(self) -> str:
        return "\n".join(wrapped(line, "- ", "  ") for line in self) or "Nothing has changed."


def changes(old: Mapping[str, _Result], new: Mapping[str, _Result]) -> Changes:
    """What was asked comes first, and then the results: of every scenario, if anything differs."""
    shown = next(each for each in new.values() if isinstance(each, Findings)).answer.question
    pairs = {name: (old[name], found) for name, found in new.items() if name in old}
    asked = {
        printable(name): list(_of_the_question(was.answer.question, now.answer.question))
        for name, (was, now) in pairs.items()
        if isinstance(was, Findings) and isinstance(now, Findings)
    }
    found = Changes(each_once(asked))
    for own, others, what in (new, old, "is new"), (old, new, "is no longer assessed"):
        found += [
            f"The scenario {printable(name)!r} {what}: {_result(own[name], shown)}."
            for name in own
            if name not in others
        ]
    if found or not all(_has_the_same_result(*pair) for pair in pairs.values()):
        for name, pair in pairs.items():
            was, now = (_result(each, shown) for each in pair)
            result = f"still {now}" if was == now else f"was {was}; is now {now}"
            found.append(f"{printable(name)}: {result}.")
    return found


def _has_the_same_result(old: _Result, new: _Result) -> bool:
    if isinstance(old, Unassessed) or isinstance(new, Unassessed):
        return old == new
    was, now = old.answer, new.answer
    is_as_long = math.isclose(was.time_to_limit, now.time_to_limit, rel_tol=_DRIFT)
    return is_as_long and (was.verdict, was.outcome) == (now.verdict, now.outcome)


def _result(found: _Result, shown: Question) -> str:
    if isinstance(found, Unassessed):
        return f"not assessed, because of an error ({found.kind})"
    answer, legend = found.answer, shown.legend
    time = f" after {time_text(answer.question, answer.time_to_limit)}"
    extreme = f"{'peak' if found.limit.is_upper else 'lowest'} {legend.name(found.limit.variable)}"
    return (
        f"{answer.verdict} and {answer.outcome}{time * (answer.outcome is not Outcome.SAFE)} "
        f"({extreme} {peak_cell(found, shown)}, process safety time {safety_time_cell(found)})"
    )


def _of_the_question(old: Question, new: Question) -> Iterator[str]:
    legend = new.legend
    old = replace(old, legend=legend)
    symbolic = old.plant.ranges.keys() & new.plant.ranges.keys()

    def equations(part: Callable[[InstrumentedPlant], Mapping[str, Expr]]) -> _Entries:
        return lambda question: _equations(part(question.plant), question.plant, symbolic)

    def compared(subject: str, entries: _Entries) -> Iterator[str]:
        """Each entry is a pair: what is compared, and how it is shown."""
        before, after = entries(old), entries(new)
        for key in {**before, **after}:
            name = subject.format(legend.name(key))
            if key not in before or key not in after:
                shown = {**before, **after}[key][1]
                yield f"{name} is {'new' if key in after else 'gone'}{shown and f': {shown}'}."
            elif before[key][0] != after[key][0]:
                was, now = before[key][1], after[key][1]
                is_shown = was and now and was != now
                yield f"{name} was {was}, and is now {now}." if is_shown else f"{name} has changed."

    def ranges(entries: Mapping[str, Any]) -> dict[str, Any]:
        shared = (x for x in entries if x in old.plant.known and x in new.plant.known)
        texts = {x: named_range(x, entries[x], legend) for x in shared}
        return {x: (entries[x], t.removeprefix(f"{legend.name(x)} ")) for x, t in texts.items()}

    def readings(plant: InstrumentedPlant) -> dict[str, Expr]:
        """One that is new or gone comes with its safeguard."""
        shared = old.plant.readings.keys() & new.plant.readings.keys()
        return {name: expr for name, expr in plant.readings.items() if name in shared}

    def profiles(question: Question) -> dict[str, Any]:
        are_followed = old.onset is not None and new.onset is not None
        return {u: (course, "") for u, course in question.plant.courses.items() if are_followed}

    def bounds(question: Question) -> dict[str, Any]:
        return {x: (ends, range_text(ends)) for x, (_, ends) in question.plant.bounded.items()}

    def limits(question: Question) -> dict[str, Any]:
        return {
            f"{'upper' if x.is_upper else 'lower'} limit of {legend.name(x.variable)}": (
                _with_values(x.h, question.plant, symbolic),
                limit_text(x, legend),
            )
            for x in question.plant.limits.values()
        }

    def safeguards(question: Question) -> dict[str, Any]:
        return {
            tag: (each, safeguard_text(each, question))
            for tag, each in question.scenario.safeguards.items()
        }

    def terms(question: Question) -> dict[str, Any]:
        scenario, unit = question.scenario, question.plant.time_unit
        onset = scenario.onset if isinstance(scenario.onset, tuple) else (scenario.onset,)
        required = scenario.required and time_text(question, scenario.required, up=True)
        return {
            "unit of time": (unit, unit),
            "horizon": (question.horizon, time_text(question, question.horizon)),
            "failure": ((scenario.causes, scenario.sensors), repr(failure_text(question))),
            "onset": (scenario.onset, " to ".join(time_text(question, t) for t in onset)),
            "list of failed safeguards": (scenario.failed, listing(scenario.failed) or "empty"),
            "required time": (scenario.required, required or "the horizon"),
        }

    yield from compared("The rate of {}", equations(lambda plant: plant.rates))
    yield from compared("The law of {}", equations(lambda plant: plant.laws))
    yield from compared("The equation of {}", equations(lambda p: p.signals | p.residuals))
    yield from compared("The reading of {}", equations(readings))
    yield from compared("The profile of {}", profiles)
    yield from compared("The bound on {}", bounds)
    yield from compared("The value of {}", lambda q: ranges(q.plant.ranges))
    yield from compared("The start of {}", lambda q: ranges(q.start))
    yield from compared("The {}", limits)
    yield from compared("The safeguard {}", safeguards)
    yield from compared("The {}", terms)
    was, now = set(old.assumptions()), set(new.assumptions())
    yield from (f"A new assumption: {each}" for each in sorted(now - was))
    yield from (f"No longer assumed: {each}" for each in sorted(was - now))


def _with_values(expr: Expr, plant: InstrumentedPlant, symbolic: Set[str]) -> Expr:
    """A parameter is a symbol only where a scenario sets it, which is no change to an equation.

    Those in `symbolic` are kept, since a value of zero would hide all that it multiplies.
    """
    fixed = {u: lo for u, (lo, hi) in plant.ranges.items() if lo == hi}
    values = {u: constant(value) for u, value in fixed.items() if u not in symbolic}
    try:
        return substitute(expr, values | no_errors(expr.symbols))
    except ArithmeticError:
        return expr


def _equations(
    exprs: Mapping[str, Expr], plant: InstrumentedPlant, symbolic: Set[str]
) -> dict[str, Any]:
    found = {}
    for name, expr in exprs.items():
        if not is_made_up(name):
            shown = text(expr := _with_values(expr, plant, symbolic))
            found[name] = expr, shown if len(shown) <= _LONGEST_EQUATION else ""
    return found
