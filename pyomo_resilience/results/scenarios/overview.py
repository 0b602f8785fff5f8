"""The tables that open a review: a row for each scenario, and a row for each safeguard."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

from pyomo_resilience.model.legend import NONE
from pyomo_resilience.model.question import Question
from pyomo_resilience.model.safeguards import Safeguard
from pyomo_resilience.results.rendering.document import Cell, Link, Number, Status, Table, Time
from pyomo_resilience.results.review import table_of
from pyomo_resilience.search.scenarios.answer import Answer
from pyomo_resilience.search.scenarios.findings import Findings
from pyomo_resilience.search.scenarios.outcome import Outcome
from pyomo_resilience.search.scenarios.peaks import Peak
from pyomo_resilience.search.scenarios.settings import Setting
from pyomo_resilience.search.scenarios.variants import unprotected
from pyomo_resilience.wording import listing

from .narration import limit_text, time_text
from .safeguard_text import actions_text, delay_text, readings_text, set_point_text

ASSUMED = "* rests on the assumptions."


def outcome_cell(answer: Answer, detail: str = "") -> Status:
    """SAFE is never shown without a mark for its assumptions."""
    is_assumed = answer.outcome is Outcome.SAFE and bool(answer.assumptions)
    text = f"{answer.outcome}{'*' * is_assumed}{detail}"
    return Status(text, "CONDITIONAL" if is_assumed else answer.outcome.name)


def peak_cell(found: Findings, question: Question) -> Number:
    """The proved bound, or else how far a real trajectory goes."""
    peak, is_upper = found.peak, found.limit.is_upper
    label = question.legend.of(found.limit.variable)
    if math.isfinite(peak.proved):
        return Number(label.amount(peak.proved, 4, up=is_upper))
    figure = label.amount(peak.found, 4, up=not is_upper)
    return Number(f"{'over' if is_upper else 'under'} {figure}{'?' * bool(peak.part.departures)}")


def peak_text(peak: Peak, question: Question) -> str:
    name, is_upper = question.legend.name(peak.name), peak.is_upper
    label, moves = question.legend.of(peak.name), "rises" if is_upper else "falls"
    real = f"{name} {moves} to {label.amount(peak.found, 5, up=not is_upper)} on one trajectory"
    real += ", which the model may not allow" * bool(peak.part.departures)
    if math.isinf(peak.proved):
        return f"{real}. No bound on it is proved up to the horizon."
    bound = f"{'above' if is_upper else 'below'} {label.amount(peak.proved, 5, up=is_upper)}"
    proviso = " under the assumptions" * bool(peak.part.assumptions)
    return f"{real}, and is proved{proviso} never to be {bound}."


def safety_time_cell(found: Findings) -> Time:
    question, time = found.answer.question, found.process_safety_time
    is_longer = question.horizon <= time < math.inf
    return Time(f"{'over ' * is_longer}{time_text(question, time)}", time)


def credited_text(found: Findings) -> str:
    sets = found.layers.sets
    if not any(sets):
        return "none needed" if sets else NONE
    return " or ".join(" + ".join(sorted(each)) for each in sets)


def layer_sentences(found: Findings) -> Iterator[str]:
    """What comes of each least set of failures that is not proved safe."""
    for failed, case in found.layers.cuts.items():
        if failed and case is None:
            yield f"Without {listing(sorted(failed))} it was not tried: there are too many cases."
        elif failed and case is not None:
            ending = "it is not proved safe, though no real failure was found"
            if case.outcome is Outcome.FAILS:
                when = time_text(case.question, case.course.exit_time, up=True)
                ending = f"a trajectory passes a limit at {when}"
            yield f"Without {' and '.join(sorted(failed))}, {ending}."


def opening_table(findings: Sequence[Findings], question: Question) -> Table:
    """Here and below, `question` gives only the names and the units that are shown."""
    rows: list[dict[str, Cell]] = [
        {
            "scenario": Link(found.answer.question.scenario.name),
            "outcome": outcome_cell(found.answer),
            "peak": peak_cell(found, question),
            "limit": limit_text(found.limit, question.legend),
            "process safety time": safety_time_cell(found),
            "credited": credited_text(found),
        }
        for found in findings
    ]
    note = (
        "The peak is proved, unless it says over or under. The process safety time is proved with "
        "no safeguard acting. Each choice of credited safeguards is proved to be enough."
    )
    is_assumed = any(str(row["outcome"]).endswith("*") for row in rows)
    return table_of("Outcomes", rows, f"{note} {ASSUMED}" if is_assumed else note)


def further_assumptions(found: Findings) -> Iterator[str]:
    """What the credited safeguards and their delays rest on, beyond the scenario's own."""
    settings = (setting for setting in found.delays.values() if setting)
    assumed = [*found.layers.assumptions, *(x for s in settings for x in s.answer.assumptions)]
    for text in dict.fromkeys(assumed):
        if text not in found.answer.assumptions:
            yield f"For the credited safeguards and their longest delays: {text}"


def safeguards_table(findings: Sequence[Findings], question: Question) -> Table:
    """A tag that stands for different safeguards in different scenarios has a row for each."""
    users: dict[str, tuple[Safeguard, list[Findings]]] = {}
    for found in findings:
        for safeguard in found.answer.question.scenario.safeguards.values():
            users.setdefault(repr(safeguard), (safeguard, []))[1].append(found)
    ordered = sorted(users.values(), key=lambda pair: str(pair[0].tag))
    rows = [_safeguard_row(safeguard, own, question) for safeguard, own in ordered]
    note = (
        "The longest safe delay is proved in each scenario that needs the safeguard, with no help "
        "from those that could take its place, and until the plant has turned back."
    )
    table = table_of("Safeguards", rows, note)
    for heading in ("not enough in", "failed in"):
        if rows and all(row[heading] == NONE for row in rows):
            table = table.without(heading)
    return table


def safeguard_sentences(findings: Sequence[Findings], question: Question) -> Iterator[str]:
    """The rows of `safeguards_table`, which is too wide for a terminal."""
    table = safeguards_table(findings, question)
    for row in table.rows:
        tag, kind, reads, level, *rest = map(str, row)
        pairs = zip(table.headings[4:], rest, strict=True)
        stated = (f" {heading.capitalize()}: {text}." for heading, text in pairs if text != NONE)
        yield f"{tag} ({kind}): {reads} {level}.{''.join(stated)}"


def _safeguard_row(
    safeguard: Safeguard, users: Sequence[Findings], question: Question
) -> dict[str, Cell]:
    tag = str(safeguard.tag)
    needing = [found for found in users if tag in found.layers.credited or found.delays.get(tag)]
    too_weak = [found for found in users if tag in found.delays and found not in needing]
    settings = [found.delays[tag] for found in needing if tag in found.delays]
    return {
        "tag": tag,
        "kind": "operator" if safeguard.kind == "alarm" and safeguard.actions else safeguard.kind,
        "reads": readings_text(safeguard, question),
        "set point": set_point_text(safeguard, question),
        "action": actions_text(safeguard, question),
        "delay": Time(delay_text(safeguard, question), safeguard.delay),
        "longest safe delay": _longest_delay(settings, question),
        "needed in": _names(needing, tag),
        "not enough in": _names(too_weak),
        "failed in": _names(f for f in users if tag in f.answer.question.scenario.failed),
    }


def _longest_delay(settings: Sequence[Setting | None], question: Question) -> Time:
    proved = [setting for setting in settings if setting]
    if not settings or len(proved) < len(settings):
        return Time("only as stated" if settings else NONE, None)
    delay = min(setting.value for setting in proved)
    text = "any" if math.isinf(delay) else time_text(question, delay)
    text += "*" * any(setting.answer.assumptions for setting in proved)
    return Time(text + " for a time" * (not all(s.has_turned_back for s in proved)), delay)


def _names(findings: Iterable[Findings], tag: str = "") -> str:
    """With a tag, each scenario is followed by what qualifies its need of that safeguard."""

    def named(found: Findings) -> str:
        name, sets = found.answer.question.scenario.name, found.layers.sets
        if tag and not sets:
            return f"{name} (it is too slow)"
        return f"{name} (or another)" if tag and any(tag not in each for each in sets) else name

    return "; ".join(map(named, findings)) or NONE


def safety_time_text(found: Findings) -> str:
    bare, question = unprotected(found.answer), found.answer.question
    proved = f"With no safeguard acting it is safe for {safety_time_cell(found)}"
    if bare.outcome is not Outcome.FAILS:
        return f"{proved}."
    return f"{proved}, and fails at {time_text(question, bare.course.exit_time, up=True)}."
