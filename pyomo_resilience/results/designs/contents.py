"""What is known of an optimal design, as plain data. `DesignResult` adds the ways to show it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyomo_resilience.check.verdicts import Verdict, weakest
from pyomo_resilience.model.legend import Label, Legend
from pyomo_resilience.numerics.algebra.display import rounded
from pyomo_resilience.results.scenarios.assessment import Assessment, answers_of
from pyomo_resilience.results.units.report import Report, contents_of


class Binding(NamedTuple):
    """A requirement that the optimum only just meets.

    Attributes:
        unit: The unit's name. It is empty for a safeguard that normal operation must not set off.
        barrier: The barrier's name, such as "T:upper", or that safeguard's threshold.
        requirement: "fault_time", "recovery_time", or a scenario's name.
    """

    unit: str
    barrier: str
    requirement: str


class Price(NamedTuple):
    """What one limit costs in one scenario, at the margin: the dual of its rows.

    Attributes:
        scenario: The scenario's name.
        limit: As in `ScenarioResult.limit`, such as "reactor.T:upper".
        saving: How much the objective would improve for each unit, the model's own, by which the
            limit were eased. It is never negative, whatever the objective's sense.
    """

    scenario: str
    limit: str
    saving: float


class LostBand(NamedTuple):
    """A unit whose design is proved for a band that no longer contains the stated one.

    Attributes:
        unit: The unit's name.
        stated, proved: The two bands, as text.
        safety_time: What is proved from the stated band, or None.
        fault_time: What was required.
    """

    unit: str
    stated: str
    proved: str
    safety_time: float | None
    fault_time: float

    def sentence(self, time_unit: str) -> str:
        def time(number: float) -> str:
            return f"{rounded(number, up=False)} {time_unit}".strip()

        left = "no time is proved"
        if self.safety_time == math.inf:
            left = "no fault reaches a limit"
        elif self.safety_time:
            left = f"it is proved safe for {time(self.safety_time)}"
        return (
            f"{self.unit} is designed for {self.proved}, which no longer holds the stated normal "
            f"band, {self.stated}. From the stated band {left}, and its fault_time is "
            f"{time(self.fault_time)}. To design for the whole stated band, leave out "
            "keep_normal=False."
        )


class DesignVariable(NamedTuple):
    """A design variable's unit of measure, and the bounds that the search had."""

    label: Label = Label()
    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True)
class Statement:
    """How the model stated the problem. Only the documents read it."""

    objective: str = "objective"
    label: Label = Label()  # the objective's
    is_maximised: bool = False
    variables: Mapping[str, DesignVariable] = field(default_factory=dict)

    def variable(self, name: str) -> DesignVariable:
        return self.variables.get(name, DesignVariable())


@dataclass(frozen=True, repr=False)
class Optimum:
    """The fields of a `DesignResult`, which describes them."""

    objective: float
    unconstrained_objective: float | None
    price_of_safety: float | None
    design: dict[str, float]
    binding: tuple[Binding, ...]
    report: Report | None
    solver: str
    solver_results: Any = field(compare=False)
    lost_bands: tuple[LostBand, ...] = ()
    starts: dict[str, dict[str, tuple[float, float]]] = field(default_factory=dict)
    simulated_objective: float | None = None
    refused_objective: float | None = None
    assessment: Assessment | None = None
    prices: tuple[Price, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def verdict(self) -> Verdict:
        """CERTIFIED, or CONDITIONAL where the report or the assessment names assumptions."""
        return weakest(proved.verdict for proved in proved_parts(self))


def proved_parts(optimum: Optimum) -> list[Report | Assessment]:
    """The report and then the assessment. There is at least one."""
    return [part for part in (optimum.report, optimum.assessment) if part is not None]


class Clock(NamedTuple):
    """Shows times of the model in the units that the user wrote."""

    legend: Legend
    unit: str

    def text(self, time: float | None, up: bool | None = None) -> str:
        return self.legend.time(time, self.unit, up=up)


def clock_of(optimum: Optimum) -> Clock:
    last = proved_parts(optimum)[-1]  # an assessment's legend has the annotations' units too
    if isinstance(last, Report):
        return Clock(contents_of(last).legend, last.time_unit)
    return Clock(next(iter(answers_of(last).values())).question.legend, last.time_unit)
