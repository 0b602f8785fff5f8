"""What is proved of one scenario of an assessment."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from pyomo_resilience.check.verdicts import Verdict
from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.scenarios import Scenario, scenario_data
from pyomo_resilience.model.unassessed import Unassessed
from pyomo_resilience.search.scenarios.answer import Answer
from pyomo_resilience.search.scenarios.findings import Findings
from pyomo_resilience.search.scenarios.outcome import Outcome
from pyomo_resilience.search.scenarios.variants import unprotected
from pyomo_resilience.wording import listing

from . import error_rows, narration, overview
from .cautions import warn_of_layers, warn_of_setting
from .peaks import Peak, Reread, UnknownPeak, peak_named
from .witness import NoWitness, ScenarioWitness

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
        error: What kept it from being assessed, if anything did. Nothing is then proved of it.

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
    error: str | None = None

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
        return self if bare is self._answer else result_of(bare)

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
        } | ({} if self.error is None else {"error": self.error})


def result_of(answer: Answer, reread: Reread | None = None) -> ScenarioResult:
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


class UnassessedResult(ScenarioResult):
    """Nothing is proved, and each further question gets the answer that claims nothing."""

    def __init__(self, unassessed: Unassessed, horizon: float) -> None:
        scenario = unassessed.scenario
        vars(self).update(
            name=scenario.name,
            scenario=scenario,
            verdict=Verdict.NOT_CERTIFIED,
            outcome=Outcome.UNDECIDED,
            passes_unwarned=False,
            time_to_limit=0.0,
            required=scenario.required or horizon,
            limit=None,
            response_time=None,
            witness=NoWitness("", stopped_at=0.0),
            assumptions=(),
            reasons=(error_rows.reason(unassessed),),
            notes=(),
            error=str(unassessed),
        )

    def __repr__(self) -> str:
        return f"<ScenarioResult: {self.name!r} is {self.verdict}, because of an error>"

    @property
    def process_safety_time(self) -> float:
        return 0.0

    @cached_property
    def unprotected(self) -> ScenarioResult:
        return self

    def peak(self, name: Any, lowest: bool = False) -> Peak:
        return UnknownPeak(math.nan, -math.inf if lowest else math.inf)

    def layers(self) -> list[set[str]]:
        return []

    def max_delay(self, tag: str) -> float | None:
        return None

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        raise ModelError(f"There is nothing to plot of {self.name!r}. {self.reasons[0]}")

    def _review_dict(self) -> dict[str, Any]:
        return {"peak": None, "layers": [], "longest_safe_delays": {}, "further_assumptions": []}
