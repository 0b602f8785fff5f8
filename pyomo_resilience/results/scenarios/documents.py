"""An assessment as a `Document`: a summary to print, or a review to sign.

The answers are given worst first.
"""

from __future__ import annotations

import math
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest

from pyomo_resilience.check.verdicts import Verdict
from pyomo_resilience.model.legend import NONE
from pyomo_resilience.model.network import narrowing
from pyomo_resilience.model.question import Question
from pyomo_resilience.model.unassessed import Unassessed
from pyomo_resilience.results.proof_file import writer
from pyomo_resilience.results.rendering.document import (
    Block,
    Bullets,
    Definitions,
    Document,
    Entry,
    Paragraph,
    Picture,
    Section,
    bulleted,
    tabled,
)
from pyomo_resilience.results.rendering.screen import printable
from pyomo_resilience.results.review import cover, each_once, standing_assumptions
from pyomo_resilience.search.scenarios.answer import Answer
from pyomo_resilience.search.scenarios.findings import Findings
from pyomo_resilience.search.scenarios.outcome import Outcome
from pyomo_resilience.search.scenarios.trip_review import TripCheck
from pyomo_resilience.wording import first_line, listing

from . import error_rows, narration, overview, tables

_Errors = Sequence[Unassessed]
_PICTURE_WIDTH = 6.4  # inches
_NEARLY_ALL = 0.9  # of the scenarios
_TERMS = {
    "Outcome": (
        "SAFE: it is proved that no trajectory passes a limit by the horizon. FAILS: one that the "
        "model allows does. UNDECIDED: neither was shown. Unlike the verdict, it ignores the "
        "required time."
    ),
    "Peak": (
        "The extreme, up to the horizon, toward the limit that the worst trajectory passes, or "
        "would pass with no safeguard, or else comes nearest to. It is followed past that limit, "
        "and is rounded outward."
    ),
    "Process safety time": "Proved: the time from the failure to a limit, if no safeguard acts.",
    "Credited": (
        "The least sets of safeguards that are proved to keep every limit up to the horizon, "
        "whether or not each other safeguard acts."
    ),
    "Required": (
        "How long the plant must stay inside its limits. Where the scenario states none, it is the "
        "horizon."
    ),
    "Safe for": (
        "Proved: no trajectory from normal operation passes a limit sooner. It is at most the "
        "horizon, and is rounded down."
    ),
    "Fails at": (
        "When the worst trajectory found passes a limit, rounded up. The true time lies between "
        'the two, under any assumptions listed. With a "?", the model may not allow that '
        f"trajectory, and the true time may be longer. {NONE} means that none was found, which is "
        'no proof, and "unknown" that the simulation stopped early.'
    ),
    "After alarm": (
        "Proved: the least time from the first alarm or trip threshold to a limit. It is 0 if a "
        "limit may come first. An action must come sooner than this, since the plant goes on "
        "moving after it."
    ),
    "Tube": "The range, at each moment, that is proved to hold every trajectory of the scenario.",
    "Model digest": (
        "Of the equations, limits and start as they were read for these scenarios. It changes if "
        "any of them does."
    ),
}


def summary(answers: Sequence[Answer], most: int | None = None, errors: _Errors = ()) -> Document:
    """It proves nothing more. With `most`, it shows only that many scenarios."""
    shown = answers[:most]
    body: list[Block] = [error_rows.with_rows(tables.summary_table(shown), errors[:most])]
    if len(shown) < len(answers):
        which = f"These are the worst {len(shown)} of {len(answers)} scenarios."
        body.append(Paragraph(f"{which} to_html and to_csv give them all.", is_aside=True))
    witnesses = (f"{_name(answer)}: {narration.witness_text(answer)}" for answer in shown)
    body += bulleted("The worst trajectory found", witnesses)
    body += bulleted("Notes", _each_once(shown, narration.notes))
    body += bulleted("Assumptions", _each_once(answers, lambda answer: answer.assumptions))
    body += bulleted("Not certified", _reasons(shown))
    return _for_a_terminal(answers, errors, body)


def _for_a_terminal(answers: Sequence[Answer], errors: _Errors, body: list[Block]) -> Document:
    body, warning = [*body, *error_rows.section(errors)], " ".join(_unwarned(answers))
    return Document(_verdict(answers, errors), _conclusion(answers, errors), body, warning=warning)


def _verdict(answers: Sequence[Answer], errors: _Errors) -> Verdict:
    return Verdict.NOT_CERTIFIED if errors else answers[0].verdict


def outline(findings: Sequence[Findings], errors: _Errors = ()) -> Document:
    """The review's opening tables and what they assume, for a terminal."""
    answers = [found.answer for found in findings]
    question = _as_documents_show(answers)[0].question
    opening = error_rows.with_rows(overview.opening_table(findings, question), errors)
    headings = [heading.removeprefix("process ") for heading in opening.headings]
    body = [
        replace(opening, headings=headings),
        *bulleted("Safeguards", overview.safeguard_sentences(findings, question)),
        *bulleted("Assumptions", _assumed(findings)),
        *bulleted("Not certified", _reasons(answers)),
    ]
    return _for_a_terminal(answers, errors, body)


def review(
    findings: Sequence[Findings],
    checks: Sequence[TripCheck],
    plant: str | None,
    plots: int = 0,
    errors: _Errors = (),
) -> Document:
    """For the page and the workbook. `plots` is the number of scenarios to draw."""
    answers = _as_documents_show([found.answer for found in findings])
    question = answers[0].question
    opening = error_rows.with_rows(overview.opening_table(findings, question), errors)
    safeguards = overview.safeguards_table(findings, question)
    times = error_rows.with_rows(tables.times_table(answers), errors)
    limits = tables.limits_table(answers)
    trips, (shared, exceptions) = tables.trips_table(question, checks), _shared(answers)
    sentences = {f.answer.question.scenario.name: _sentences(f, question) for f in findings}
    for name, text in exceptions:
        sentences[name].append(("Not true here", f"“{text}”"))
    body = [
        *error_rows.section(errors),
        *tabled("Outcomes, worst first", opening),
        *tabled("Safeguards", safeguards),
        *tabled("Required against proved time", times),
        *tabled("Trips: is each response within half the process safety time?", trips),
        *tabled("Limits", limits),
        Section("Assumptions", _assumptions(findings)),
        *bulleted("What every scenario is given", shared.values()),
        Section("Each scenario", _entries(answers, shared, sentences, plots)),
        Section("Terms", [Definitions(list(_TERMS.items()))]),
    ]
    scenarios = [*(e.scenario for e in errors), *(a.question.scenario for a in answers)]
    results = tables.with_remarks(tables.side_by_side(times, opening), scenarios)
    details = tables.details_sheet(answers, shared, sentences, errors)
    tally = Counter(error_rows.OUTCOME for _ in errors)
    tally.update(overview.outcome_cell(answer).text for answer in answers)
    return Document(
        _verdict(answers, errors),
        _conclusion(answers, errors),
        body,
        tally=", ".join(f"{count} {outcome}" for outcome, count in tally.items()),
        warning=" ".join([*_unwarned(answers), _trip_warning(checks)]).strip(),
        cover=cover("Scenarios", plant or question.legend.plant, writer.model_digest(answers)),
        sheets=[results, safeguards, trips, limits, details],
        time_unit=question.plant.time_unit,
    )


def _reasons(answers: Sequence[Answer]) -> Iterator[str]:
    return (f"{_name(a)}: {reason}" for a in answers for reason in narration.reasons(a))


def _as_documents_show(answers: Sequence[Answer]) -> list[Answer]:
    """With the model's own units, where the user wrote none."""
    legend = answers[0].question.legend.with_declared_units()
    return [replace(a, question=replace(a.question, legend=legend)) for a in answers]


def _given(answer: Answer) -> list[str]:
    return [*narration.statement(answer.question), *narration.notes(answer)]


def _shared(answers: Sequence[Answer]) -> tuple[dict[str, str], list[tuple[str, str]]]:
    """What nearly all are given, with how that is shown; and each scenario that is an exception.

    In a sweep each trip is overridden somewhere, and would else be listed under every scenario.
    """
    given = {a.question.scenario.name: dict.fromkeys(map(sys.intern, _given(a))) for a in answers}
    shared, exceptions = {}, []
    for text, count in Counter(text for own in given.values() for text in own).items():
        if count > 1 and count >= _NEARLY_ALL * len(answers):
            names = [name for name, own in given.items() if text not in own]
            but = f" Not in {listing((repr(printable(n)) for n in names), 4)}." if names else ""
            shared[text] = text + but
            exceptions += [(name, text) for name in names]
    return shared, exceptions


def _sentences(found: Findings, question: Question) -> list[tuple[str, str]]:
    sentences = [("Peak", overview.peak_text(found.peak, question))]
    if found.answer.question.scenario.working:
        layers = [overview.safety_time_text(found), *overview.layer_sentences(found)]
        sentences.append(("Layers", " ".join(layers)))
    return sentences + [("Also assumed", text) for text in overview.further_assumptions(found)]


def _name(answer: Answer) -> str:
    return printable(answer.question.scenario.name)


def _each_once(
    answers: Sequence[Answer], sentences: Callable[[Answer], Iterable[str]]
) -> list[str]:
    return each_once({_name(answer): sentences(answer) for answer in answers})


def _names(answers: Iterable[Answer]) -> str:
    return listing((repr(_name(answer)) for answer in answers), 4)


def _shortfall(answers: Sequence[Answer]) -> str:
    """To fail, and not to be proved, are different findings."""
    short = [answer for answer in answers if answer.verdict is Verdict.NOT_CERTIFIED]
    failing, open_ = list[Answer](), list[Answer]()
    for answer in short:
        is_too_soon = answer.course.exit_time < answer.question.required
        (failing if answer.outcome is Outcome.FAILS and is_too_soon else open_).append(answer)
    sentences = [f"The plant fails before the required time in {_names(failing)}."] * bool(failing)
    if open_:
        sentences.append(f"The required time is neither proved nor disproved in {_names(open_)}.")
    return " ".join(sentences)


def _unwarned(answers: Sequence[Answer]) -> Iterator[str]:
    """The verdict is about the required times alone, so these are named beside it."""
    surely, perhaps = list[Answer](), list[Answer]()
    for answer in answers:
        if answer.passes_unwarned and answer.outcome is Outcome.FAILS:
            surely.append(answer)
        elif math.isfinite(answer.course.exit_time) and not answer.response_time:
            perhaps.append(answer)
    for own, verb in (surely, "is"), (perhaps, "may be"):
        if own:
            yield f"A limit {verb} passed with no alarm or trip before it in {_names(own)}."


def _conclusion(answers: Sequence[Answer], errors: _Errors) -> str:
    verdict, question = answers[0].verdict, answers[0].question
    names = _names(answer for answer in answers if answer.verdict is verdict)
    every = "Every other" if errors else "Every"
    conclusion = {
        Verdict.CERTIFIED: f"{every} scenario stays inside the limits for as long as is required.",
        Verdict.CONDITIONAL: (
            f"The times for {names} hold only under the assumptions. Next: defend each one, or "
            "remove it as it says."
        ),
        Verdict.NOT_CERTIFIED: f"{_shortfall(answers)} Next: try the remedies, then assess again.",
    }[verdict]
    if errors:
        conclusion = f"{error_rows.conclusion(errors)} {conclusion}"
    horizon = narration.time_text(question, question.horizon)
    narrowed = narrowing(note for answer in answers for note in answer.question.plant.notes)
    return f"{narrowed}{conclusion} Times run from the start, up to a horizon of {horizon}."


def _trip_warning(checks: Sequence[TripCheck]) -> str:
    """The verdict is about the required times alone, so a slow trip is named beside it."""
    short = dict.fromkeys(repr(check.scenario) for check in checks if not check.finding.is_met)
    names = listing(short, 4)
    return f"Not every trip is shown to act in time in {names}: see Trips." if names else ""


def _assumed(findings: Sequence[Findings]) -> list[str]:
    return each_once(
        {
            _name(found.answer): [*found.answer.assumptions, *overview.further_assumptions(found)]
            for found in findings
        }
    )


def _assumptions(findings: Sequence[Findings]) -> list[Block]:
    assumed = _assumed(findings)
    standing = standing_assumptions(
        bool(assumed),
        "that the failure begins in normal operation, that disturbances stay in their ranges, and "
        "that all else works",
    )
    return [Bullets(assumed), standing] if assumed else [standing]


def _entries(
    answers: Sequence[Answer], shared: Mapping[str, str], sentences: tables.Sentences, plots: int
) -> list[Block]:
    pictures = _pictures(answers[:plots]) if plots else []
    blocks: list[Block] = []
    if 0 < plots < len(answers):
        blocks.append(Paragraph(f"The worst {plots} of {len(answers)} are drawn.", is_aside=True))
    for answer, picture in zip_longest(answers, pictures):
        scenario = answer.question.scenario
        findings = [
            *scenario.remarks.items(),
            *(("Why not", reason) for reason in narration.reasons(answer)),
            ("The worst trajectory found", narration.witness_text(answer)),
            *sentences[scenario.name],
        ]
        given = Bullets([text for text in _given(answer) if text not in shared])
        blocks.append(Entry(scenario.name, answer.verdict, [Definitions(findings), given], picture))
    return blocks


def _pictures(answers: Sequence[Answer]) -> list[Picture]:
    # Matplotlib is slow to import.
    from pyomo_resilience.results.rendering.svg import plain_style, svg_of

    from .charts import scenario_figure

    def picture(answer: Answer) -> Picture:
        try:
            svg = svg_of(scenario_figure(answer, _PICTURE_WIDTH))
        except Exception as error:  # the page says all that is proved without it
            return Picture(b"", f"It was not drawn ({type(error).__name__}: {first_line(error)}).")
        return Picture(svg, "The proved tube and the worst trajectory found.")

    with plain_style():
        return list(map(picture, answers))
