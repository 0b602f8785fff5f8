"""A scenario's result in words. Proved times are rounded down, and a witness's up."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

from pyomo_resilience.check.tubes.claims import Stop
from pyomo_resilience.check.verdicts import Verdict
from pyomo_resilience.model.amounts import Stuck, is_course
from pyomo_resilience.model.failure_text import action_text, cause_text, error_text, off_by
from pyomo_resilience.model.flows import FLOW, RECYCLE, is_of_a_flow, past_the_pole
from pyomo_resilience.model.legend import NONE, Legend
from pyomo_resilience.model.plant import Barrier
from pyomo_resilience.model.question import LAWS_READ, Question, Threshold
from pyomo_resilience.model.symbols import auxiliary, sensor_error
from pyomo_resilience.numerics.algebra.display import rounded, text
from pyomo_resilience.numerics.algebra.expression import nearest
from pyomo_resilience.numerics.bounds.obligation import Range
from pyomo_resilience.search.scenarios.answer import Answer
from pyomo_resilience.search.scenarios.departures import replaced_profiles
from pyomo_resilience.wording import listing

from .remedies import remedy_for_a_failure

_NO_LEGEND = Legend()
_MOST_SWITCHES = 3
_NOTABLY_LONGER = 1.05  # the ratio of two interpretations' times that is worth a sentence
_WHY_IT_HALTS = {
    "solver": "the solution runs away or the solver fails",
    "undefined": "an equation has no finite value or no solution",
    "effort": "it has used all of its steps",
}


def time_figure(time: float | None, *, up: bool = False) -> str:
    """Four digits, and every digit before the point of a time below a million."""
    if time is None or math.isinf(time):
        return NONE
    return rounded(time, up=up, digits=len(str(int(time))) if 1e3 <= time < 1e6 else 4)


def time_text(question: Question, time: float | None, *, up: bool = False) -> str:
    if time is None or time == math.inf > question.horizon:
        return NONE
    return question.legend.time(time, question.plant.time_unit, up=up)


def limit_text(limit: Barrier, legend: Legend = _NO_LEGEND) -> str:
    return legend.limit(limit.variable, limit.is_upper, nearest(limit.level))


def named_range(name: str, ends: Range, legend: Legend) -> str:
    label = legend.of(name)
    lo, hi = (
        sign if end is None else label.figure(nearest(end))
        for end, sign in zip(ends, ("-∞", "∞"), strict=True)
    )
    return f"{legend.name(name)} {label.with_unit(lo if lo == hi else f'{lo} to {hi}')}"


def failure_text(question: Question) -> str:
    scenario, legend = question.scenario, question.legend
    failed = [
        cause_text(*each, legend, question.plant.time_unit) for each in scenario.causes.items()
    ]
    return "; ".join(failed + [error_text(*entry, legend) for entry in scenario.sensors.items()])


def _onset_text(question: Question) -> str:
    if question.onset is None or not question.has_a_past:
        return "time zero"
    first, last = (time_text(question, time) for time in question.onset)
    return f"an onset at {last}" if first == last else f"any onset between {first} and {last}"


def _safeguard_text(question: Question, threshold: Threshold) -> str:
    legend, switch, name = question.legend, threshold.switch, threshold.text(question.legend)
    if switch.kind == "alarm" and not switch.actions:
        return f"There is an {name}."
    actions = [
        action_text(u, to, legend, question.plant.time_unit)
        + " (overridden)" * (question.plant.symbols[u] in question.caused)
        for u, to in switch.actions.items()
    ]
    when = f"within {time_text(question, switch.delay, up=True)}" if switch.delay else "at once"
    when += ", as is assumed" * (switch.delay is None and bool(actions))
    if switch.release is not None:
        level = legend.of(switch.names[0]).amount(switch.release)
        when += f", until it {'reseats' if switch.kind == 'relief' else 'resets'} at {level}"
    who = f"After an {name}, an operator" if switch.kind == "alarm" else f"A {name}"
    return f"{who} sets {', '.join(actions) or 'nothing'} {when}."


def statement(question: Question) -> list[str]:
    """What the proof was given: a reviewer checks these against the plant."""
    plant, legend, failed = question.plant, question.legend, failure_text(question)
    lines = [f"From {_onset_text(question)}: {failed}." if failed else "Nothing fails."]
    if question.has_a_past:
        lines[0] += " Until then the plant runs normally. Times are counted from the onset."
    lines += [_safeguard_text(question, each) for each in question.thresholds.values()]
    if question.scenario.failed:
        lines.append(f"Taken to have failed: {listing(question.scenario.failed, 12)}.")
    laws = [f"{u} = {text(law)}" for u, law in plant.laws.items() if u not in question.caused]
    in_whose = ", in the model's units" * legend.is_stated
    lines += [f"On their laws{in_whose}: {listing(laws, 4)}."] if laws else []
    kept = [
        named_range(u, ends, legend)
        for u, ends in plant.ranges.items()
        if u not in question.replaced and u not in plant.courses
    ]
    lines += [f"With no law, or as disturbances: {listing(kept, 12)}."] if kept else []
    if followed := listing(map(legend.name, plant.courses), 12):
        lines.append(
            f"As the model fixes them in time: {followed}. Between two time points each may be "
            "anywhere between its values there, and after the last anywhere in its range."
        )
    starts = (named_range(x, ends, legend) for x, ends in question.start.items())
    return [*lines, f"It starts from: {listing(starts, 12)}."]


def _signal_text(answer: Answer, symbol: str, amount: Any, show: Any) -> str:
    course = answer.course
    values = course.free.get(symbol) or [amount[0] if isinstance(amount, tuple) else amount]
    steps = [
        (time, value)
        for at, (time, value) in enumerate(zip(course.times, values, strict=False))
        if not at or value != values[at - 1]
    ]
    later = [f"{show(v)} from {time_text(answer.question, t)}" for t, v in steps[1:]]
    if len(later) > _MOST_SWITCHES:
        later[_MOST_SWITCHES:] = [f"switches {len(later) - _MOST_SWITCHES} more times"]
    return ", then ".join([show(values[0]), *later])


def _cause_taken(answer: Answer, name: str, amount: Any) -> str:
    plant, legend = answer.question.plant, answer.question.legend
    u = plant.symbols[name]
    if isinstance(amount, Stuck) and amount.lo is not None:
        amount = answer.course.start[auxiliary("held", u)]
    elif is_course(amount):
        return cause_text(name, amount, legend, plant.time_unit)
    how = "is held" if isinstance(amount, tuple) else "is stuck"
    return f"{legend.name(name)} {how} at {_signal_text(answer, u, amount, legend.of(name).amount)}"


def _error_taken(answer: Answer, name: str, amount: Any) -> str:
    legend, error = answer.question.legend, sensor_error(name)
    if amount == Stuck():
        return error_text(name, amount, legend)
    if isinstance(amount, Stuck):
        amount = answer.course.start[auxiliary("held", error)]
    show = partial(off_by, legend.of(name))
    return f"{legend.name(name)} reads {_signal_text(answer, error, amount, show)}"


_WHAT_IT_DOES = {"alarm": "sounds", "trip": "fires", "relief": "lifts"}


def witness_text(answer: Answer) -> str:
    """What failed, to what value, and what came of it."""
    question, course = answer.question, answer.course
    scenario, plant, legend = question.scenario, question.plant, question.legend
    failed = [_cause_taken(answer, *entry) for entry in scenario.causes.items()]
    failed += [_error_taken(answer, *entry) for entry in scenario.sensors.items()]
    disturbed = [
        f"{legend.name(u)} is at {_signal_text(answer, u, None, legend.of(u).amount)}"
        for u in course.free
        if u in plant.ranges and u not in question.caused
    ]
    failed = failed or ["nothing fails"]
    sentences = ["; ".join([*failed, listing(disturbed, 3)] if disturbed else failed) + "."]
    if question.has_a_past:
        onset = time_text(question, course.onset)
        sentences.append(f"The onset is at {onset}, and these times count from it.")
    thresholds = question.thresholds
    events = [
        f"the {thresholds[name].text(legend)} "
        f"{_WHAT_IT_DOES[thresholds[name].switch.kind]}"
        + (f" at {time_text(question, time)}" if time >= 0 else " before the onset")
        for name, time in sorted(course.fired.items(), key=lambda entry: entry[1])
    ]
    idle = [threshold for name, threshold in thresholds.items() if name not in course.fired]
    so_far = " while it is followed" * bool(course.halt)
    if len(idle) == 1:
        events.append(f"the {idle[0].text(legend)} is not reached{so_far}")
    if events:
        sentences.append("T" + listing(events, 8)[1:] + ".")
    if len(idle) > 1:
        sentences.append(f"No {'other ' * bool(events)}safeguard is reached{so_far}.")
    if course.halt:
        sentences.append(f"{_halt_text(answer)}, so it does not show whether a limit is passed.")
    elif course.limit is not None:
        limit = plant.limits[course.limit]
        level, name = nearest(limit.level), legend.name(limit.variable)
        shown = legend.of(limit.variable).amount
        if math.isfinite(course.exit_time):
            passes = "rises above" if limit.is_upper else "falls below"
            when = f"at {time_text(question, course.exit_time, up=True)}"
            if course.onset and not course.exit_time:
                when = "by the onset"
            sentences.append(f"{name} {passes} {shown(level, 10)} {when}.")
        elif math.isfinite(course.margin):
            reached = level - course.margin if limit.is_upper else level + course.margin
            extreme = "peaks at" if limit.is_upper else "dips to"
            if course.is_still_closing:
                extreme = f"is still {'rising' if limit.is_upper else 'falling'} at the horizon, at"
            sentences.append(
                f"No failure was found: in this run {name} {extreme} {shown(reached, 5)}, against "
                f"its limit of {shown(level, 10)}."
            )
    if answer.departures:
        sentences.append(f"The model may not allow this trajectory: {_departures_text(answer)}.")
    return " ".join(sentences)


def _halt_text(answer: Answer) -> str:
    assert answer.course.halt is not None
    time, why = answer.course.halt
    when = time_text(answer.question, time)
    return f"The simulation stopped early, at {when}, where {_WHY_IT_HALTS[why.value]}"


def _departures_text(answer: Answer) -> str:
    found, question = answer.departures, answer.question
    own = [name for name in found.bounds if not is_of_a_flow(name)]
    profiles, bounds = (
        listing(map(question.legend.name, names), 4) for names in (found.profiles, own)
    )
    flows = listing(filter(is_of_a_flow, found.bounds), 4)
    moved = f"the model's course for {profiles} was replaced by its range"
    clauses = (
        (profiles, moved),
        (found.is_outside_start, "it starts where normal operation is not known to go"),
        (bounds, f"it passes the bounds of {bounds}"),
        (flows, f"it takes {flows} below zero"),
        (found.has_wide_action, "a Ramp or a Stuck was covered more widely than it can move"),
        (found.interpretation, f"it supposes that {' and '.join(found.interpretation)}"),
    )
    return "; ".join(clause for applies, clause in clauses if applies)


def _remedy_for_departures(answer: Answer) -> str:
    found = answer.departures
    remedies = (
        (found.profiles, "To follow a recipe, give the scenario an onset, such as onset=0."),
        (found.is_outside_start, "State a start for each state, or split it over scenarios."),
        (found.has_wide_action, "Give each input one such action, on a safeguard with no reset."),
        (
            not all(map(is_of_a_flow, found.bounds)),
            "If a variable saturates at its bound, write that into the model.",
        ),
    )
    return " ".join(remedy for applies, remedy in remedies if applies)


_WHY_IT_STOPS = {
    Stop.LIMIT: "there the tube that holds every trajectory reaches {limit}",
    Stop.BLEW_UP: "there the tube that holds every trajectory blows up",
    Stop.UNDEFINED: (
        "there an equation may be undefined, as with a root of a negative number, a division by "
        "zero, or an implicit variable with no single solution"
    ),
    Stop.EFFORT: "there the search has used all of its steps",
    Stop.BOUND: "there a variable may pass its bound, beyond which its equation may not hold",
    Stop.SWITCHING: (
        "there a safeguard may reset, or act out of its turn, in a way that is not followed"
    ),
    Stop.MALFORMED: "the search found no tube that the checker accepts",
}


def _ending_bound(answer: Answer) -> str:
    """The name of the bound at which the proof ends. Empty if something else ends it."""
    sides = (
        side
        for part in answer.interpretations
        for side, time in part.unproved_bounds.items()
        if answer.stop is Stop.BOUND and time == answer.time_to_limit
    )
    return next(sides, "").rpartition(":")[0]


def why_it_stops(answer: Answer) -> str:
    question = answer.question
    limit = answer.limit and limit_text(question.plant.limits[answer.limit], question.legend)
    why = _WHY_IT_STOPS[answer.stop].format(limit=f"the limit {limit}")
    if (bound := _ending_bound(answer)).startswith(RECYCLE):
        why = f"there {past_the_pole(bound)}".removesuffix(".")
    elif bound.startswith(FLOW):
        why = f"there {bound} may run backwards, which the balances do not describe"
    if question.has_a_past and not answer.evidence.get("cases"):
        return f"The proof ends in normal operation, before the last onset: {why}."
    return f"The proof ends at {time_text(question, answer.time_to_limit)}: {why}."


def _interpretations_text(answer: Answer) -> str:
    """The worst and the best interpretation of a sensor's error. Empty if they agree."""
    question = answer.question

    def times(part: Answer) -> str:
        safe = f"it is safe for {time_text(question, part.time_to_limit)}"
        if part.response_time == answer.response_time or answer.depends_on_interpretation:
            return safe
        return f"{safe}, and for {time_text(question, part.response_time)} after an alarm"

    def is_better(part: Answer) -> bool:
        pairs = (
            (part.time_to_limit, answer.time_to_limit),
            (part.response_time or 0.0, answer.response_time or 0.0),
        )
        return part.verdict is not answer.verdict or any(a > _NOTABLY_LONGER * b for a, b in pairs)

    if not (answer.depends_on_interpretation or any(map(is_better, answer.parts))):
        return ""
    parts = sorted(answer.parts, key=lambda part: (part.time_to_limit, part.response_time or 0.0))
    worst, best = (
        f"if {' and '.join(part.question.plant.interpretation)}, {times(part)}"
        for part in (parts[0], parts[-1])
    )
    remedy = (
        "If the laws have a transmitter of their own, list its tag first in annotate(tags=...)."
        if all(clause.startswith(LAWS_READ) for clause in question.plant.interpretation)
        else "State annotate(controller_states=[...]), and name in sensors, with 0, each variable "
        "that has a transmitter of its own."
    )
    return (
        f"The model does not say where a sensor's error goes, so the worst of {len(parts)} "
        f"interpretations is reported: {worst}; {best}. {remedy}"
    )


def reasons(answer: Answer) -> Iterator[str]:
    if answer.verdict is Verdict.NOT_CERTIFIED:
        yield from (text.strip() for text in _why_not(answer))
        yield from filter(None, [_interpretations_text(answer)])


def _why_not(answer: Answer) -> Iterator[str]:
    question, course = answer.question, answer.course
    needed = time_text(question, question.required, up=True)
    needed = f"the {'horizon of' if question.scenario.required is None else 'required'} {needed}"
    if answer.stop is Stop.HORIZON:
        yield f"The horizon ends before {needed}. Assess it with a longer horizon."
    elif _ending_bound(answer).startswith(RECYCLE):
        yield why_it_stops(answer)
    elif course.exit_time < question.required and answer.departures:
        yield (
            f"{why_it_stops(answer)} A trajectory inside the ranges fails at "
            f"{time_text(question, course.exit_time, up=True)}, before {needed}, but the model may "
            f"not allow it: {_departures_text(answer)}. {_remedy_for_departures(answer)}"
        )
    elif course.exit_time < question.required:
        assert course.limit is not None
        remedy = remedy_for_a_failure(answer)
        if question.scenario.required is None:
            remedy += "; if some time is enough, state it with required="
        limit = limit_text(question.plant.limits[course.limit], question.legend)
        which = "Under the assumptions, a" if answer.assumptions else "A real"
        yield (
            f"{which} trajectory passes the limit {limit} "
            f"at {time_text(question, course.exit_time, up=True)}, before {needed}. {remedy}."
        )
    elif course.halt and course.halt[0] < question.required:
        yield (
            f"{why_it_stops(answer)} {_halt_text(answer)}, so it is not known whether the plant "
            f"fails before {needed}. Check that the equations hold there, and smooth any switch."
        )
    else:
        remedy = "Narrow the start or the free ranges, or split them over scenarios."
        can_end = any(each.release is not None for each in question.scenario.working.values())
        if answer.stop is Stop.UNDEFINED and question.plant.implicit and can_end:
            remedy += (
                " If a safeguard that resets acts in an implicit variable's equation, write that "
                "flow explicitly."
            )
        if any(part.needs_more_effort for part in answer.parts or [answer]):
            remedy += " The search ran out of work, so more may help: raise effort= or --effort."
        yield (
            f"{why_it_stops(answer)} No trajectory was found that fails before {needed}, so the "
            f"plant may be safe. {remedy}"
        )


def notes(answer: Answer) -> Iterator[str]:
    stops_short = answer.stop not in (Stop.HORIZON, Stop.LIMIT)
    if stops_short and not any(why_it_stops(answer) in reason for reason in reasons(answer)):
        yield why_it_stops(answer)
    if answer.is_silent:
        yield "No alarm or trip is reached by the horizon, so no time after one is proved."
    question = answer.question
    for each in question.scenario.working.values():
        for name in each.actions:
            if question.plant.symbols[name] in question.caused:
                cause, read = question.legend.name(name), map(question.legend.name, each.names)
                yield (
                    f"The cause on {cause} overrides the action of the {each.kind} on "
                    f"{listing(read)}."
                )
    for name in replaced_profiles(question):
        ends = question.plant.ranges[name]
        assert ends is not None
        yield (
            f"The model's course for {question.legend.name(name)} is replaced by its range, at "
            f"every moment: {named_range(name, ends, question.legend)}."
            + " With onset= it is followed."
            * (question.onset is None)
        )
    if widened := [
        named_range(x, ends, question.legend)
        for x, ends in question.start.items()
        if ends != question.plant.start[x]
    ]:
        yield (
            "The failure may begin wherever the disturbances have taken the plant, so the start is "
            f"widened to {listing(widened, 12)}."
        )
    yield from question.plant.notes
    if answer.verdict is not Verdict.NOT_CERTIFIED:
        yield from filter(None, [_interpretations_text(answer)])
