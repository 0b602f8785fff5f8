"""Cost against the required time: which times vary, and the designs that were found for them."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from pyomo_resilience.model.legend import NONE
from pyomo_resilience.numerics.algebra.display import significant
from pyomo_resilience.results.proof_file.claims import plain
from pyomo_resilience.results.rendering.document import (
    Amount,
    Block,
    Bullets,
    Cell,
    Status,
    Table,
    Time,
    in_words,
)
from pyomo_resilience.results.scenarios.assessment import answers_of
from pyomo_resilience.results.units.report import contents_of
from pyomo_resilience.search.scenarios.answer import Answer
from pyomo_resilience.wording import listing

from .contents import Clock, Optimum, Statement

if TYPE_CHECKING:
    import matplotlib.figure

_OF_A_STATED_TIME = (0.5, 1.5, 2)
_OF_THE_APPROACH, _OF_THE_HORIZON = (0.25, 0.5, 1), (0.25, 0.5, 0.75)
_NEARLY_THERE = 0.95  # of the way from the start to the nearest approach to a limit
_FEW_VARIABLES = 4  # up to here, each has a column
_CHEAPER = 0.01  # a smaller share of the objective is within the search's tolerance


@dataclass(frozen=True)
class RequiredTimes:
    """Every time for which a design must stay inside its limits, in the model's unit.

    The stated ones vary together, and a scenario with none must still hold to the horizon. Where
    none at all is stated, the horizon varies.
    """

    faults: Mapping[str, float]  # each `fault_time`, by unit
    scenarios: Mapping[str, float]  # each stated `required`, by scenario
    horizon: float | None  # None if there is no scenario
    assessed: Sequence[str] = ()  # every scenario's name

    @classmethod
    def of(cls, optimum: Optimum) -> RequiredTimes:
        report, assessment = optimum.report, optimum.assessment
        units = {} if report is None else contents_of(report).network
        faults = {name: unit.fault_time for name, unit in units.items() if unit.fault_time}
        if assessment is None:
            return cls(faults, {}, None)
        stated = {n: r.required for n, r in assessment.items() if r.scenario.required is not None}
        return cls(faults, stated, assessment.horizon, list(assessment))

    @property
    def stated(self) -> list[float]:
        return [*self.faults.values(), *self.scenarios.values()]

    @property
    def longest(self) -> float:
        """Of those that vary. It is the curve's abscissa."""
        return max(self.stated, default=self.horizon or 0.0)

    def is_present(self, time: float) -> bool:
        return math.isclose(time, self.longest)

    def at(self, time: float) -> RequiredTimes:
        """The requirements in which `longest` is that time."""
        if not self.stated:
            return replace(self, horizon=time)
        factor = time / self.longest
        faults = {name: factor * own for name, own in self.faults.items()}
        scenarios = {name: factor * own for name, own in self.scenarios.items()}
        horizon = self.horizon
        if horizon is not None and (latest := max(scenarios.values(), default=0.0)) > horizon:
            # The horizon has to grow, and that must ask no more of the other scenarios.
            scenarios = dict.fromkeys(self.assessed, horizon) | scenarios
            horizon = latest
        return replace(self, faults=faults, scenarios=scenarios, horizon=horizon)

    @property
    def name(self) -> str:
        if not self.stated:
            return "horizon"
        return "required time" if len(set(self.stated)) == 1 else "longest required time"

    def explanation(self) -> str:
        """Which requirements the curve varies."""
        if not self.stated:
            return (
                "No required time is stated, so every scenario must hold up to the horizon, which "
                "varies. A design for a short one may pass a limit soon after it."
            )
        varied = [f"the fault_time of {listing(self.faults, 4)}"] if self.faults else []
        if self.scenarios:
            varied.append(f"the required time of {listing(map(repr, self.scenarios), 4)}")
        together = ", all in proportion" * (len(self.stated) > 1)
        others = " The other scenarios must still hold to the horizon."
        others *= len(self.scenarios) < len(self.assessed)
        return f"What varies is {' and '.join(varied)}{together}.{others}"


def usual_times(optimum: Optimum) -> list[float]:
    """Three other times at which the cost is likely to differ.

    Once a trip has turned the plant back, a longer horizon costs nothing. So the horizons lie
    before the worst scenario's nearest approach to its limit.
    """
    if (required := RequiredTimes.of(optimum)).stated or optimum.assessment is None:
        return [factor * required.longest for factor in _OF_A_STATED_TIME]
    end, approach = _end_and_approach(next(iter(answers_of(optimum.assessment).values())))
    if 0 < approach < end / 2:
        return [factor * significant(approach, 2) for factor in _OF_THE_APPROACH]
    return [factor * end for factor in _OF_THE_HORIZON]


def _end_and_approach(answer: Answer) -> tuple[float, float]:
    """How far a scenario's witness is followed, and when it has nearly come closest to a limit."""
    from pyomo_resilience.simulation.scenarios.runs import replay

    problem = answer.question.problem()
    run = replay(problem, answer.course)
    end = problem.horizon if problem.horizon < math.inf else significant(float(run.times[-1]), 2)
    if run.limit is None:
        return end, 0.0
    room = run.limits[list(problem.limits).index(run.limit)]
    is_near = room <= room[0] - _NEARLY_THERE * (room[0] - room.min())
    return end, float(run.times[is_near.argmax()])


class CostPoint(NamedTuple):
    """The best design that was certified for one required time.

    Attributes:
        time: In the model's unit.
        objective, result: Its objective and its `DesignResult`, or None if none was found.
        reason: Why none was found.
    """

    time: float
    objective: float | None
    result: Any
    reason: str = ""


class CostCurve(list[CostPoint]):
    """What `DesignResult.cost_curve` returns: a `CostPoint` for each time, in order."""

    def __init__(
        self,
        points: Iterable[CostPoint],
        required: RequiredTimes,
        statement: Statement,
        clock: Clock,
    ) -> None:
        super().__init__(sorted(points, key=lambda point: point.time))
        self._required, self._statement, self._clock = required, statement, clock

    def __repr__(self) -> str:
        return f"<CostCurve: {len(self)} point{'s' * (len(self) != 1)}>"

    def __str__(self) -> str:
        from pyomo_resilience.results.rendering.terminal import blocks_text

        return blocks_text(curve_blocks(self))

    def plot(self, path: str | os.PathLike[str] | None = None) -> matplotlib.figure.Figure:
        """The objective against the time, with the optimum without safety.

        Args:
            path: Where to save the figure as well.
        """
        from pyomo_resilience.simulation.plots import saved

        from .chart import cost_figure

        results = [(point.time, point.result) for point in self]
        figure = cost_figure(
            results, self._present.time, self._required.name, self._statement, self._clock
        )
        return saved(figure, path)

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, which has no infinity: that is the text "inf"."""
        points = [
            {
                "time": time,
                "objective": objective,
                "verdict": result and result.verdict,
                "design": result and result.design,
                "reason": reason,
            }
            for time, objective, result, reason in self
        ]
        return {"of": self._required.name, "time_unit": self._clock.unit, "points": plain(points)}

    @property
    def _present(self) -> CostPoint:
        return next(point for point in self if self._required.is_present(point.time))

    def _table(self) -> Table:
        statement, present = self._statement, self._present
        shown = list(present.result.design) if len(present.result.design) <= _FEW_VARIABLES else []
        rows: list[list[Cell]] = []
        for point in self:
            time = Time(self._clock.text(point.time), point.time)
            if (result := point.result) is None:
                blanks = [Amount(NONE, None)] * (1 + len(shown))
                rows.append([time, Status("NO DESIGN", "NOT_CERTIFIED"), *blanks, ""])
                continue
            numbers = [result.objective, *(result.design[name] for name in shown)]
            verdict = Status(in_words(result.verdict), result.verdict.name)
            figures = (Amount(f"{number:.4g}", number) for number in numbers)
            rows.append([time, verdict, *figures, "this design" * (point is present)])
        headings = [statement.label.titled(statement.objective)]
        headings += [statement.variable(name).label.titled(name) for name in shown]
        note = f"Each point is optimised and proved by itself. {self._required.explanation()}"
        return Table(
            "Cost against time", [self._required.name, "verdict", *headings, ""], rows, note
        )

    def _remarks(self) -> list[str]:
        """Why a point has no design, what it alone assumes, and whether it beats this design."""
        present, remarks = self._present, []
        sign, known = -1 if self._statement.is_maximised else 1, set(assumed_by(present.result))
        for time, objective, result, reason in self:
            at = f"At {self._clock.text(time)}"
            if objective is None:
                remarks.append(f"{at}: {' '.join(reason.split())}")
                continue
            further = [text for text in assumed_by(result) if text not in known]
            if time != present.time and result.verdict is not present.result.verdict:
                remarks += [f"{at}, it is assumed: {text}" for text in further]
            gain = sign * (present.result.objective - objective)
            if time > present.time and gain > _CHEAPER * abs(objective) and not further:
                remarks.append(
                    f"{at}, a better design was found than this one, whose optimum is only local. "
                    "Start optimize from there."
                )
        return remarks


def assumed_by(optimum: Optimum) -> list[str]:
    """What any unit or scenario of a design rests on, each once."""
    parts = (part.values() for part in (optimum.report, optimum.assessment) if part is not None)
    return list(dict.fromkeys(text for each in parts for one in each for text in one.assumptions))


def curve_blocks(curve: CostCurve) -> list[Block]:
    """The table, and then any remarks."""
    remarks = curve._remarks()
    return [curve._table(), *[Bullets(remarks)] * bool(remarks)]
