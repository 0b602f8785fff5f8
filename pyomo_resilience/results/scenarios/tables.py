"""An assessment's tables. The titles and columns are a released format of the workbook and CSV."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

from pyomo_resilience.check.verdicts import Verdict
from pyomo_resilience.model.legend import NONE, Legend
from pyomo_resilience.model.question import Question, without_errors
from pyomo_resilience.model.scenarios import Scenario
from pyomo_resilience.model.unassessed import Unassessed
from pyomo_resilience.numerics.algebra.expression import Expr, nearest
from pyomo_resilience.results.rendering.csv_file import in_one_cell
from pyomo_resilience.results.rendering.document import Cell, Finding, Link, Table, Time
from pyomo_resilience.results.review import WITHIN_HALF, remark_columns, table_of
from pyomo_resilience.search.scenarios.answer import Answer
from pyomo_resilience.search.scenarios.findings import Findings
from pyomo_resilience.search.scenarios.outcome import Outcome
from pyomo_resilience.search.scenarios.trip_review import TripCheck
from pyomo_resilience.wording import listing

from . import narration
from .error_rows import reason
from .overview import ASSUMED, credited_text, outcome_cell
from .trip_sentences import finding_text

# By scenario: each sentence, after the kind of thing that it says.
Sentences = Mapping[str, Sequence[tuple[str, str]]]

_AFTER_ALARM = (
    '"After alarm" ends at the limit. It is not the time that an operator has, which can be far '
    "shorter. To prove that time, give the alarm its actions and ask max_delay."
)
_DOUBTFUL = 'A "?" marks a trajectory that the model may not allow, so the true time may be longer.'


def _time(question: Question, time: float | None, *, up: bool = False) -> Time:
    return Time(narration.time_text(question, time, up=up), time)


def _limit_text(answer: Answer, legend: Legend) -> str | None:
    name = answer.named_limit
    return name and narration.limit_text(answer.question.plant.limits[name], legend)


def _fails_at(answer: Answer) -> Time:
    """It has a value only if the witness ran to its end, and the model allows it."""
    if answer.course.halt:
        return Time("unknown", None)
    time = _time(answer.question, answer.course.exit_time, up=True)
    if math.isinf(answer.course.exit_time):  # no failure was found, which is not to say never
        time = Time(NONE, math.inf)
    return Time(f"{time}?", None) if answer.departures else time


def _times_record(answer: Answer) -> dict[str, Cell]:
    question, limit = answer.question, answer.named_limit
    return {
        "scenario": Link(question.scenario.name),
        "verdict": answer.verdict,
        "required": _time(question, question.required, up=True),
        "safe for": _time(question, answer.time_to_limit),
        "fails at": _fails_at(answer),
        "after alarm": _time(question, None if answer.is_silent else answer.response_time),
        "unit": question.plant.limits[limit].unit if limit else NONE,
        "limit": _limit_text(answer, question.legend) or NONE,
    }


def times_table(answers: Sequence[Answer]) -> Table:
    has_alarms = any(answer.response_time is not None for answer in answers)
    is_doubtful = any(answer.departures for answer in answers)
    note = " ".join([_DOUBTFUL] * is_doubtful + [_AFTER_ALARM] * has_alarms)
    table = table_of("Scenarios", map(_times_record, answers), note)
    return table if has_alarms else table.without("after alarm")


def summary_table(answers: Sequence[Answer]) -> Table:
    """The same times for a terminal: after the words, and with the outcome beside a failure's."""
    table = times_table(answers)
    outcomes = [outcome_cell(answer, _when_it_fails(answer)) for answer in answers]
    rows = [[*row, outcome] for row, outcome in zip(table.rows, outcomes, strict=True)]
    note = [ASSUMED] * any(outcome.text.endswith("*") for outcome in outcomes) + [table.note]
    table = Table(table.title, [*table.headings, "outcome"], rows, " ".join(note).strip())
    columns = ["scenario", "verdict", "limit", "safe for", "required", "outcome", "after alarm"]
    return table.only(*(column for column in columns if column in table.headings))


def _when_it_fails(answer: Answer) -> str:
    time = _fails_at(answer)
    if answer.outcome is Outcome.FAILS:
        return f" at {time}"
    return (
        f" (fails at {time})" if answer.outcome is Outcome.UNDECIDED and time.text != NONE else ""
    )


def side_by_side(times: Table, opening: Table) -> Table:
    """The first sheet has the columns of both, and those of the times keep their places."""
    opening = opening.without("scenario")
    headings = ["peak against" if heading == "limit" else heading for heading in opening.headings]
    rows = [[*left, *right] for left, right in zip(times.rows, opening.rows, strict=True)]
    note = f"{opening.note} {times.note}".strip()
    return Table(times.title, [*times.headings, *headings], rows, note)


def with_remarks(times: Table, scenarios: Sequence[Scenario]) -> Table:
    """`times_table`, and then the columns of free text in the user's table of causes."""
    remarks = [scenario.remarks for scenario in scenarios]
    columns = remark_columns(remarks)
    rows = [
        [*row, *(own.get(heading, "") for heading in columns)]
        for row, own in zip(times.rows, remarks, strict=True)
    ]
    return Table(times.title, [*times.headings, *columns], rows, times.note)


def trips_table(question: Question, checks: Sequence[TripCheck]) -> Table:
    """Any of the assessment's questions will do, since they share a legend and a horizon."""
    rows: list[dict[str, Cell]] = [
        {
            "scenario": Link(check.scenario),
            WITHIN_HALF: Finding(finding_text(check.finding, question), check.finding.is_met),
            "response": _time(question, check.response, up=True),
            "of which stroke": _time(question, check.stroke, up=True),
            "process safety time": _time(question, check.safety_time),
            "left after the trip point": _time(question, check.after_trip_point),
            "trip": check.trip.text(question.legend).removeprefix("trip ").removeprefix("at ")
            + f" ({check.unreached} other trips are not reached either)" * bool(check.unreached),
        }
        for check in checks
    ]
    horizon = narration.time_text(question, question.horizon)
    strokes = dict.fromkeys(question.legend.name(x) for check in checks for x in check.stroke_of)
    note = (
        "Each trip that may fire has a row. Its response is its delay, and 99% of any stroke in "
        f"the model{f' ({listing(strokes, 6)})' if strokes else ''}. The other two times are "
        "proved with that trip doing nothing, and end at the first limit. “Yes” means that the "
        "response is within half of each, and that the limits hold. It does not mean that the trip "
        "could be twice as slow, since the process goes on moving after it. “Not needed” means "
        f"that the limits hold without it. Both are proved up to the horizon of {horizon}."
    )
    table = table_of("Trips", rows, note)
    has_strokes = any(check.stroke is not None for check in checks)
    return table if has_strokes else table.without("of which stroke")


def limits_table(answers: Sequence[Answer]) -> Table:
    legend = answers[0].question.legend
    limits = {name: x for answer in answers for name, x in answer.question.plant.limits.items()}
    remarks = remark_columns(legend.of(limit.variable).remarks for limit in limits.values())
    rows, levels = [], _set_points(answers)
    for limit in limits.values():
        label = legend.of(limit.variable)
        alarm, trip = (
            listing(
                map(label.amount, sorted(levels[side, limit.variable] | levels[side, limit.expr]))
            )
            for side in (("alarm", limit.is_upper), ("trip", limit.is_upper))
        )
        safe = f"{'≤' if limit.is_upper else '≥'} {label.amount(nearest(limit.level), 10)}"
        cells = [limit.unit, label.tag or NONE, limit.variable, safe, trip or NONE, alarm or NONE]
        rows.append([*cells, *(label.remarks.get(heading, "") for heading in remarks)])
    headings = ["unit", "tag", "variable", "safe limit", "trip", "alarm", *remarks]
    return Table("Limits", headings, rows)


def _set_points(answers: Sequence[Answer]) -> dict[tuple[tuple[str, bool], str | Expr], set[float]]:
    """By kind and side, and by what is read: each of its names, and the quantity itself."""
    distinct = {
        (switch.kind, is_above, level, switch.names, question.plant.readings[switch.names[0]])
        for question in (answer.question for answer in answers)
        for switch, is_above, level in question.thresholds.values()
    }
    levels = defaultdict(set)
    for kind, is_above, level, names, reading in distinct:
        for read in (*names, without_errors(reading)):
            levels[(kind, is_above), read].add(level)
    return levels


def details_sheet(
    answers: Sequence[Answer],
    shared: Mapping[str, str],
    findings: Sentences,
    errors: Sequence[Unassessed],
) -> Table:
    """A row for each sentence. Those in `shared` are given once, and `findings` are by scenario."""
    rows = [[error.scenario.name, "Why not certified", reason(error)] for error in errors]
    rows += [["Every scenario", "Given", text] for text in shared.values()]
    for answer in answers:
        for kind, sentences in (
            ("Why not certified", narration.reasons(answer)),
            ("Assumption", answer.assumptions),
            ("The worst trajectory found", [narration.witness_text(answer)]),
            *((kind, [text]) for kind, text in findings[answer.question.scenario.name]),
            ("Given", narration.statement(answer.question)),
            ("Note", narration.notes(answer)),
        ):
            name = answer.question.scenario.name
            rows += [[name, kind, text] for text in sentences if text not in shared]
    if any(answer.response_time is not None for answer in answers):
        rows.append(["Every scenario", "Note", _AFTER_ALARM])
    return Table("Details", ["scenario", "kind", "text"], rows)


def records(findings: Sequence[Findings], errors: Sequence[Unassessed]) -> Table:
    """For programs: unrounded numbers, in the model's units."""
    rows = list(map(_record, findings))
    common = {
        key: cell if key in ("horizon", "time_unit") else None for key, cell in rows[0].items()
    }
    common.update(verdict=Verdict.NOT_CERTIFIED, outcome=Outcome.UNDECIDED.name, time_to_limit=0.0)
    unproved = [dict(common, scenario=e.scenario.name, reasons=reason(e)) for e in errors]
    return table_of("Scenarios", [*unproved, *rows])


def _record(found: Findings) -> dict[str, Cell]:
    answer = found.answer
    question, notes = answer.question, list(narration.notes(answer))
    if answer.response_time is not None:
        notes.append(_AFTER_ALARM.replace('"After alarm"', "response_time"))
    return {
        "scenario": question.scenario.name,
        "verdict": answer.verdict,
        "limit": _limit_text(answer, Legend()),
        "time_to_limit": answer.time_to_limit,
        "required": question.required,
        "fails_at": _fails_at(answer).value,
        "response_time": answer.response_time,
        "horizon": question.horizon,
        "time_unit": question.plant.time_unit,
        "statement": in_one_cell(narration.statement(question)),
        "witness": in_one_cell([narration.witness_text(answer)]),
        "assumptions": in_one_cell(answer.assumptions),
        "reasons": in_one_cell(list(narration.reasons(answer))),
        "notes": in_one_cell(notes),
        "outcome": answer.outcome.name,
        "passes_unwarned": "yes" if answer.passes_unwarned else "no",
        "peak_limit": narration.limit_text(found.limit),
        "peak_found": found.peak.found,
        "peak_proved": found.peak.proved,
        "process_safety_time": found.process_safety_time,
        "credited": credited_text(found),
    }
