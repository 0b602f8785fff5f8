"""What a design has to meet: its rooms in simulation, and its proofs, at the model's values."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

from pyomo_resilience.api.analysis import analyze_cycles
from pyomo_resilience.check.bands.findings import Assumed, Failure
from pyomo_resilience.check.cycles.conclusions import Doubt
from pyomo_resilience.check.verdicts import Verdict
from pyomo_resilience.design.shared.ranking import count_assumptions
from pyomo_resilience.model.question import Question
from pyomo_resilience.model.scenarios import Scenario
from pyomo_resilience.reading.scenarios.normal_operation import normal_operation
from pyomo_resilience.reading.scenarios.questions import questions_of
from pyomo_resilience.results.units.report import Report, proofs_of
from pyomo_resilience.search.scenarios.answer import Answer
from pyomo_resilience.search.scenarios.operation import in_normal_operation
from pyomo_resilience.search.scenarios.proving import answer_all

from .rooms import BAND, FAULT, LIMIT, RECOVERY, Room
from .simulated_cycles import rooms_of
from .simulated_scenarios import SimulatedScenarios, in_simulated_operation

Need = tuple[str, str]  # a unit with FAULT, RECOVERY or BAND, or a scenario with LIMIT or THRESHOLD
# A design must be proved with this share of the effort, which leaves some for the region around it.
TRIAL_EFFORT = 0.3
_LATE = 0.8  # a recovery that takes this fraction of its deadline needs more room


@dataclass(frozen=True)
class Proofs:
    """One design's cycles, and its scenarios as far as they are required."""

    report: Report | None
    answers: Sequence[Answer]

    @property
    def assumption_count(self) -> float:
        """Infinite if it is not certified."""
        if any(answer.verdict is Verdict.NOT_CERTIFIED for answer in self.answers):
            return math.inf
        assumed = {text for answer in self.answers for text in answer.assumptions}
        return len(assumed) + (0 if self.report is None else count_assumptions(self.report))

    def unmet(self) -> set[Need]:
        """Return the requirements that fail, or rest on an assumption that depends on design."""
        found = {
            (answer.question.scenario.name, LIMIT)
            for answer in self.answers
            if answer.verdict is Verdict.NOT_CERTIFIED
        }
        kinds: dict[object, str] = {Failure.TOO_SLOW: RECOVERY, Failure.NO_ROOM: BAND}
        for name, own in proofs_of(self.report).findings.items() if self.report else ():
            found |= {(name, kinds.get(failure.kind, FAULT)) for failure in own.failures}
            if any(f.subject is Doubt.BOUND or f.kind is Assumed.FACE for f in own.assumptions):
                found.add((name, FAULT))
        return found

    def blamed(self, tight: set[Need]) -> set[Need]:
        """Return the requirements that need more room.

        The analysis shortens a fault to meet a recovery time, and then reports the fault as
        failing. A recovery near its deadline is therefore blamed too.
        """
        found = self.unmet()
        for unit in {unit for unit, kind in found if kind == FAULT}:
            assert self.report is not None
            proofs = proofs_of(self.report)
            took, most = proofs.findings[unit].recovery_time, proofs.network[unit].recovery_time
            if took and most and took > _LATE * most:
                found.add((unit, RECOVERY))
                found -= {(unit, FAULT)} - tight
        return found


@dataclass(frozen=True)
class Requirements:
    """With `has_cycles`, each unit must also ride out its fault_time and recover."""

    model: Any
    scenarios: Sequence[Scenario]
    horizon: Any
    has_cycles: bool
    simulated: SimulatedScenarios
    effort: float = 1.0
    executor: Executor | None = None

    def questions(self) -> list[Question]:
        """Each ends at its required time."""
        if not self.scenarios:
            return []
        posed = questions_of(self.model, self.scenarios, self.horizon)
        return [replace(q, horizon=q.required, is_all_or_nothing=True) for q in posed]

    def rooms(self) -> dict[Room, float]:
        rooms = rooms_of(normal_operation(self.model)) if self.has_cycles else {}
        for question in self.questions():
            rooms |= self.simulated.rooms(in_simulated_operation(question))
        return rooms

    def proofs(self, share: float = TRIAL_EFFORT) -> Proofs:
        effort = share * self.effort
        questions = [replace(question, effort=effort) for question in self.questions()]
        answers = answer_all(in_normal_operation(questions, self.executor), self.executor)
        return Proofs(self.cycles(is_enough=True), answers)

    def cycles(self, is_enough: bool) -> Report | None:
        if not self.has_cycles:
            return None
        return analyze_cycles(
            self.model, executor=self.executor, is_enough=is_enough, effort=self.effort
        )
