"""What `assess` returns."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from pyomo_resilience.check.verdicts import Verdict, weakest
from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.scenarios import Scenario, scenario_data
from pyomo_resilience.results.proof_file.claims import plain
from pyomo_resilience.results.rendering.csv_file import csv_text
from pyomo_resilience.results.rendering.document import Document
from pyomo_resilience.results.rendering.files import write_atomically, written
from pyomo_resilience.results.rendering.progress import progress_bar
from pyomo_resilience.results.rendering.workbook import workbook_of
from pyomo_resilience.results.review import NOTEBOOK_ROWS, checked_plots
from pyomo_resilience.search.scenarios.answer import Answer
from pyomo_resilience.search.scenarios.findings import Findings, prove_findings
from pyomo_resilience.search.scenarios.outcome import Outcome
from pyomo_resilience.search.scenarios.trip_review import TripCheck
from pyomo_resilience.search.scenarios.variants import unprotected
from pyomo_resilience.wording import listing

from . import documents, narration, overview, tables
from .cautions import warn_of_layers, warn_of_setting
from .changes import Changes, changes
from .peaks import Peak, Reread, peak_named
from .witness import ScenarioWitness

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class ScenarioResult:
    """What is proved of one scenario. Times are in the model's unit, and run from the start.

    Attributes:
        name: The scenario's.
        scenario: The scenario as it was read, with full names and the model's units.
        verdict: CERTIFIED if `time_to_limit` reaches `required`, and CONDITIONAL if that rests on
            an assumption.
        outcome: SAFE, FAILS or UNDECIDED by the horizon, whatever is required or assumed.
        passes_unwarned: Whether the witness passes a limit with no alarm or trip before it.
        time_to_limit: No trajectory passes a limit sooner. It is at most the horizon.
        required: The scenario's, or else the horizon.
        limit: The one that ends that time, such as "reactor.T:upper". None if none does.
        response_time: No trajectory passes a limit sooner after the first alarm or trip threshold,
            if that is reached by the horizon. It is zero if a limit may come first or no threshold
            can be reached, and None with no alarm or trip. It is not the time that an operator
            has, which can be far shorter: `max_delay` proves that.
        witness: The worst trajectory found, whose `exit_time` is infinite if it passes no limit
            while it is followed. It prints in words, and `simulate(model, witness)` repeats it.
        assumptions: What the verdict rests on.
        reasons: Why it is not certified, and what would help.
        notes: How the model and the scenario were read.

    Example:
        >>> import pyomo_resilience as pr
        >>> from pyomo_resilience.flowsheets import cooled_reactor
        >>> lost = pr.Scenario("No cooling", causes={"reactor.valve": 0}, required=1800)
        >>> result = pr.assess(cooled_reactor.annotated(), [lost], horizon=20_000)["No cooling"]
        >>> result.verdict.name, result.limit, round(result.witness.exit_time)
        ('CERTIFIED', 'reactor.T:upper', 3621)
    """

    name: str
    scenario: Scenario
    verdict: Verdict
    outcome: Outcome
    passes_unwarned: bool
    time_to_limit: float
    required: float
    limit: str | None
    response_time: float | None
    witness: ScenarioWitness = field(compare=False)
    assumptions: tuple[str, ...]
    reasons: tuple[str, ...]
    notes: tuple[str, ...]
    _answer: Answer = field(compare=False)
    _findings: Findings = field(compare=False)
    _reread: Reread = field(compare=False)

    def __repr__(self) -> str:
        unit = self._answer.question.plant.time_unit
        time = f"{narration.time_figure(self.time_to_limit)} {unit}".strip()
        time = "∞" if self.time_to_limit == float("inf") else time
        then = "" if self.outcome is Outcome.SAFE else f", then {self.outcome}"
        return f"<ScenarioResult: {self.name!r} is {self.verdict}, and safe for {time}{then}>"

    @property
    def process_safety_time(self) -> float:
        """The proved time to a limit with no safeguard acting. It is at most the horizon."""
        return self._findings.process_safety_time

    @cached_property
    def unprotected(self) -> ScenarioResult:
        """The scenario with no safeguard acting, whose witness is the process safety time's."""
        bare = unprotected(self._answer)
        return self if bare is self._answer else _result(bare)

    def peak(self, name: Any, lowest: bool = False) -> Peak:
        """Two numbers between which a variable's true extreme up to the horizon lies.

        The plant is followed past its limits. The proof is made at the first call.

        Args:
            name: A full name, a tag, or a pair (unit, key).
            lowest: Ask for the least value, and not the greatest.

        Returns:
            `(found, proved)` in the model's units: what a real trajectory reaches, and what none
            passes. `proved` is infinite if the proof ends early. `.witness` is that trajectory.

        Raises:
            ModelError: There is no such variable.
        """
        return peak_named(self._answer, name, not lowest, self._reread)

    def layers(self) -> list[set[str]]:
        """As `pyomo_resilience.layers`, with no need of the model."""
        warn_of_layers(found := self._findings.layers)
        return [set(each) for each in found.sets]

    def max_delay(self, tag: str) -> float | None:
        """As `pyomo_resilience.max_delay`, for one of the scenario's own alarms and trips."""
        from pyomo_resilience.search.scenarios.settings import max_delay, require_actions

        timed = {t: each for t, each in self.scenario.safeguards.items() if each.kind != "relief"}
        if not isinstance(tag, str) or tag not in timed:
            known = listing(map(repr, timed)) or "none"
            raise ModelError(f"{tag!r} is no tag of an alarm or a trip here. There are: {known}.")
        require_actions(timed[tag])
        if (found := max_delay(self._answer, tag)) is None:
            return None
        warn_of_setting("longest delay", found, found.answer.assumptions)
        return float(found.value)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """The proved tube and the witness against time, with the alarms, the trips and the limit.

        Args:
            path: Where to save the figure as well.
        """
        from pyomo_resilience.simulation.plots import saved

        from .charts import scenario_figure

        return saved(scenario_figure(self._answer), path)

    def _review_dict(self) -> dict[str, Any]:
        found = self._findings
        peak = {"found": found.peak.found, "proved": found.peak.proved}
        return {
            "peak": {"name": found.limit.variable, "lowest": not found.limit.is_upper, **peak},
            "layers": [sorted(each) for each in found.layers.sets],
            "longest_safe_delays": {tag: each and each.value for tag, each in found.delays.items()},
            "further_assumptions": list(overview.further_assumptions(found)),
        }

    def _to_dict(self) -> dict[str, Any]:
        witness = self.witness
        return {
            "verdict": self.verdict,
            "outcome": self.outcome.name,
            "passes_unwarned": self.passes_unwarned,
            "process_safety_time": self.process_safety_time,
            "time_to_limit": self.time_to_limit,
            "required": self.required,
            "limit": self.limit,
            "response_time": self.response_time,
            "witness": {
                "exit_time": witness.exit_time,
                "description": witness.description,
                "initial": witness.initial,
                "fired": witness.fired,
                "stopped_at": witness.stopped_at,
                "is_real": witness.is_real,
            },
            "scenario": scenario_data(self.scenario),
            "assumptions": self.assumptions,
            "reasons": self.reasons,
            "notes": self.notes,
        }


def _result(answer: Answer, reread: Reread | None = None) -> ScenarioResult:
    answer.hold_against_the_witness()
    return ScenarioResult(
        name=answer.question.scenario.name,
        scenario=answer.question.scenario,
        verdict=answer.verdict,
        outcome=answer.outcome,
        passes_unwarned=answer.passes_unwarned,
        time_to_limit=answer.time_to_limit,
        required=answer.question.required,
        limit=answer.named_limit,
        response_time=answer.response_time,
        witness=ScenarioWitness(answer),
        assumptions=answer.assumptions,
        reasons=tuple(narration.reasons(answer)),
        notes=tuple(narration.notes(answer)),
        _answer=answer,
        _findings=Findings(answer),
        _reread=reread or Reread(),
    )


def _worst_first(answer: Answer) -> tuple[float, ...]:
    """Among scenarios that reach the horizon, the one that comes nearest to its limit is first."""
    course = answer.course
    margin = 0.0 if math.isfinite(course.exit_time) else course.margin
    return -list(Verdict).index(answer.verdict), answer.time_to_limit, course.exit_time, margin


class Assessment(Mapping[str, ScenarioResult]):
    """A result for each scenario, by name. The worst comes first: by verdict, then by proved time.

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
    ) -> None:
        self._executor = executor
        self._answers = sorted(answers, key=_worst_first)
        self._results = {a.question.scenario.name: _result(a, reread) for a in self._answers}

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

        return terminal_text(documents.summary(self._answers))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the equations, the claims and their evidence as one JSON file for `verify`.

        The proofs of the peaks, layers, delays and process safety times that have been asked for
        are in it too. The assessment that `verify` returns proves any others when they are asked.

        Raises:
            CertificateError: It is past a limit of what `verify` reads. Every scenario that fits
                in a file is then saved beside `path`, in numbered files that the message names.
        """
        from pyomo_resilience.results.proof_file.saving import save_study

        save_study(path, self._answers)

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
            from pyomo_resilience.results.proof_file.reader import verified_answers

            old = Assessment(verified_answers(old))
        if not isinstance(old, Assessment):
            raise ModelError(f"changes takes an Assessment or its saved file, not {old!r:.80}.")
        return changes(*({n: r._findings for n, r in each.items()} for each in (old, self)))

    def to_text(self, path: str | os.PathLike[str] | None = None) -> str:
        """The review's opening as plain text: each scenario's row, and each safeguard's.

        It is returned, and written to `path`. Unlike `print`, it makes the review's proofs.
        """
        from pyomo_resilience.results.rendering.terminal import terminal_text

        return written(path, terminal_text(documents.outline(self._reviewed)))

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
        findings = [result._findings for result in self.values()]
        with progress_bar("Reviewing", len(findings)) as advance:
            prove_findings(findings, names, self._executor, advance)
        return findings

    @property
    def _reviewed(self) -> list[Findings]:
        return self._proved("peak", "process_safety_time", "delays")

    @property
    def _trip_checks(self) -> list[TripCheck]:
        return [check for found in self._proved("trips") for check in found.trips]

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """A row for each scenario, for a spreadsheet. It is returned, and written to `path`."""
        findings = self._proved("peak", "process_safety_time", "layers")
        return written(path, csv_text(tables.records(findings)))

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

        return cell_html(documents.summary(self._answers, NOTEBOOK_ROWS))


def answers_of(assessment: Assessment) -> dict[str, Answer]:
    """By scenario, worst first."""
    return {name: result._answer for name, result in assessment.items()}


def review_of(assessment: Assessment, plant: str | None, plots: int = 0) -> Document:
    return documents.review(assessment._reviewed, assessment._trip_checks, plant, plots)
