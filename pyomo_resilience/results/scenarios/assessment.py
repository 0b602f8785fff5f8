"""What `assess` returns."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from typing import Any

from pyomo_resilience.check.verdicts import Verdict, weakest
from pyomo_resilience.errors import ModelError, reported
from pyomo_resilience.model.scenarios import Scenario
from pyomo_resilience.model.unassessed import Unassessed
from pyomo_resilience.results.proof_file.claims import plain
from pyomo_resilience.results.rendering.csv_file import csv_text
from pyomo_resilience.results.rendering.document import Document
from pyomo_resilience.results.rendering.files import write_atomically, written
from pyomo_resilience.results.rendering.progress import progress_bar
from pyomo_resilience.results.rendering.workbook import workbook_of
from pyomo_resilience.results.review import NOTEBOOK_ROWS, checked_plots
from pyomo_resilience.search.scenarios.answer import Answer
from pyomo_resilience.search.scenarios.findings import Findings, prove_findings
from pyomo_resilience.wording import listing

from . import documents, tables
from .changes import Changes, changes
from .peaks import Reread
from .result import ScenarioResult, UnassessedResult, result_of

_REVIEWED = "peak", "process_safety_time", "delays"


def _worst_first(answer: Answer) -> tuple[float, ...]:
    """Among scenarios that reach the horizon, the one that comes nearest to its limit is first."""
    course = answer.course
    margin = 0.0 if math.isfinite(course.exit_time) else course.margin
    return -list(Verdict).index(answer.verdict), answer.time_to_limit, course.exit_time, margin


class Assessment(Mapping[str, ScenarioResult]):
    """A result for each scenario, by name. The worst comes first: by verdict, then by proved time.

    A scenario that raises an error, even later in its review, is NOT_CERTIFIED and has an `error`.

    Example:
        >>> import pyomo_resilience as pr
        >>> from pyomo_resilience.flowsheets import cooled_reactor
        >>> feeds = [pr.Scenario(f"Feed at {c}", causes={"reactor.feed_conc": c}) for c in (3, 5)]
        >>> study = pr.assess(cooled_reactor.annotated(), feeds, horizon=2000)
        >>> [(name, result.verdict.name) for name, result in study.items()]
        [('Feed at 5', 'NOT_CERTIFIED'), ('Feed at 3', 'CERTIFIED')]
    """

    def __init__(
        self,
        answers: Iterable[Answer],
        reread: Reread | None = None,
        executor: Executor | None = None,
        errors: Iterable[Unassessed] = (),
    ) -> None:
        self._executor, self._errors = executor, list(errors)
        self._results: dict[str, ScenarioResult] = {}
        self._answers = sorted(answers, key=_worst_first)
        raised: dict[str, Exception] = {}
        for answer in self._answers:
            with reported(name := answer.question.scenario.name, raised.__setitem__):
                self._results[name] = result_of(answer, reread)
        self._set_aside(raised)

    def _set_aside(self, raised: Mapping[str, Exception]) -> None:
        """These scenarios lose their results. If none would be left, the error is raised."""
        scenarios = {a.question.scenario.name: a.question.scenario for a in self._answers}
        if raised and len(raised) == len(scenarios):
            raise next(iter(raised.values()))
        self._errors += [Unassessed.of(scenarios[name], error) for name, error in raised.items()]
        self._answers = [a for a in self._answers if a.question.scenario.name not in raised]
        unassessed = {e.scenario.name: UnassessedResult(e, self.horizon) for e in self._errors}
        others = {name: each for name, each in self._results.items() if name not in unassessed}
        self._results = {**unassessed, **others}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_executor": None}

    @property
    def verdict(self) -> Verdict:
        """The weakest of the scenarios' verdicts."""
        return weakest(result.verdict for result in self.values())

    @property
    def horizon(self) -> float:
        """How far the scenarios were followed."""
        return self._answers[0].question.horizon

    @property
    def time_unit(self) -> str:
        """Such as "s" or "h". Empty if the model's time has no unit."""
        return self._answers[0].question.plant.time_unit

    def __getitem__(self, scenario: str | Scenario) -> ScenarioResult:
        name = scenario.name if isinstance(scenario, Scenario) else scenario
        if name not in self._results:
            raise KeyError(f"{name!r} was not assessed. There are {listing(map(repr, self))}.")
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return f"<Assessment: {self.verdict}, {len(self)} scenario{'s' * (len(self) != 1)}>"

    def __str__(self) -> str:
        from pyomo_resilience.results.rendering.terminal import terminal_text

        return terminal_text(documents.summary(self._answers, errors=self._errors))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the equations, the claims and their evidence as one JSON file for `verify`.

        The proofs of the peaks, layers, delays and process safety times that have been asked for
        are in it too. The assessment that `verify` returns proves any others when they are asked.

        Raises:
            CertificateError: It is past a limit of what `verify` reads. Every scenario that fits
                in a file is then saved beside `path`, in numbered files that the message names.
        """
        from pyomo_resilience.results.proof_file.saving import save_study

        save_study(path, self._answers, self._errors)

    def changes(self, old: Assessment | str | os.PathLike[str]) -> Changes:
        """What differs from an earlier assessment: equations, limits, safeguards and results.

        Args:
            old: An `Assessment`, or the file that one was saved to, which is verified.

        Returns:
            A list of sentences, which prints one to a line. It is empty if nothing differs.

        Raises:
            CertificateError: The file does not verify, or holds no assessment.
        """
        if isinstance(old, str | os.PathLike):
            from pyomo_resilience.results.proof_file.reader import verified_study

            answers, errors = verified_study(old)
            old = Assessment(answers, errors=errors)
        if not isinstance(old, Assessment):
            raise ModelError(f"changes takes an Assessment or its saved file, not {old!r:.80}.")
        return changes(_compared(old), _compared(self))

    def to_text(self, path: str | os.PathLike[str] | None = None) -> str:
        """The review's opening as plain text: each scenario's row, and each safeguard's.

        It is returned, and written to `path`. Unlike `print`, it makes the review's proofs.
        """
        from pyomo_resilience.results.rendering.terminal import terminal_text

        return written(path, terminal_text(documents.outline(self._reviewed, self._errors)))

    def to_html(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        plots: int = 8,
        plant: str | None = None,
    ) -> str:
        """The review document: one page that needs no network and no script.

        It is returned, and written to `path`. Each scenario is proved again, for its peak and for
        what it needs of each safeguard.

        Args:
            path: The file to write, if any.
            plots: How many scenarios to draw, worst first.
            plant: Its name. Default: the model's.
        """
        from pyomo_resilience.results.rendering.page import page_html

        plots = checked_plots(plots, "scenarios")
        review = review_of(self, plant, plots)
        return written(path, page_html(review))

    def to_excel(self, path: str | os.PathLike[str], *, plant: str | None = None) -> None:
        """Write what the page says as an xlsx workbook, in which text stays text."""
        write_atomically(path, workbook_of(review_of(self, plant)))

    def _proved(self, *names: str) -> list[Findings]:
        """Each scenario's findings, once these of them are proved."""
        findings, raised = self._findings, dict[str, Exception]()
        with progress_bar("Reviewing", len(findings)) as advance:
            prove_findings(findings, names, self._executor, advance, raised.__setitem__)
        self._set_aside(raised)
        return self._findings

    @property
    def _findings(self) -> list[Findings]:
        return [result._findings for result in self.values() if result.error is None]

    @property
    def _reviewed(self) -> list[Findings]:
        return self._proved(*_REVIEWED)

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """A row for each scenario, for a spreadsheet. It is returned, and written to `path`."""
        findings = self._proved("peak", "process_safety_time", "layers")
        return written(path, csv_text(tables.records(findings, self._errors)))

    def to_dict(self, *, review: bool = False) -> dict[str, Any]:
        """Plain data for JSON, which has no infinity: that is the text "inf".

        Args:
            review: Also prove each scenario's peak, layers and longest safe delays.
        """
        _ = self._reviewed if review else self._proved("process_safety_time")
        return {
            "verdict": self.verdict.name,
            "time_unit": self.time_unit,
            "horizon": plain(self.horizon),
            "scenarios": {
                name: plain(result._to_dict() | (result._review_dict() if review else {}))
                for name, result in self.items()
            },
        }

    def _repr_html_(self) -> str:
        from pyomo_resilience.results.rendering.page import cell_html

        return cell_html(documents.summary(self._answers, NOTEBOOK_ROWS, self._errors))


def answers_of(assessment: Assessment) -> dict[str, Answer]:
    """By scenario, worst first."""
    return {answer.question.scenario.name: answer for answer in assessment._answers}


def errors_of(assessment: Assessment) -> list[Unassessed]:
    return list(assessment._errors)


def review_of(assessment: Assessment, plant: str | None, plots: int = 0) -> Document:
    findings = assessment._proved(*_REVIEWED, "trips")
    checks = [check for found in findings for check in found.trips]
    return documents.review(findings, checks, plant, plots, assessment._errors)


def _compared(assessment: Assessment) -> dict[str, Findings | Unassessed]:
    found = {each.answer.question.scenario.name: each for each in assessment._findings}
    return {**{error.scenario.name: error for error in assessment._errors}, **found}
