"""What `optimize` returns."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from pyomo_resilience.check.verdicts import Verdict, weakest
from pyomo_resilience.numerics.algebra.display import rounded
from pyomo_resilience.results.proof_file.claims import plain
from pyomo_resilience.results.rendering.document import Document, Table, bulleted
from pyomo_resilience.results.scenarios.assessment import Assessment
from pyomo_resilience.results.units.report import Report, summary_of


class Binding(NamedTuple):
    """A requirement that the optimum only just meets.

    Attributes:
        unit: The unit's name.
        barrier: The barrier's name, such as "T:upper".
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


@dataclass(frozen=True, repr=False)
class DesignResult:
    """What `optimize` returns. The model holds this design. Print it for a summary.

    Attributes:
        objective: The objective's value at the safe optimum.
        unconstrained_objective: Its optimum without the block. None if the solver found none, or
            if the objective uses the block's variables.
        price_of_safety: How much worse the objective is for being safe, or None with the above.
        design: Each design variable's value, by its name.
        binding: The requirements that the optimum only just meets, each a named tuple of `unit`,
            `barrier` and `requirement`.
        report: The Report that was proved for this design from scratch, at the chosen bands.
            None where the scenarios are all that is required.
        assessment: The block's scenarios, proved from scratch for this design. None if it has none.
        prices: For each limit that binds in a scenario, a named tuple of `scenario`, `limit` and
            `saving`: how much the objective would improve for each unit that the limit gave way.
        notes: What else there is to know of the search, such as that the optimum is local.
        solver: The solver's name.
        solver_results: Pyomo's results of the solve that gave this design.
        lost_bands: With `keep_normal=False`, the units whose chosen band no longer holds the stated
            one. Each is a named tuple of `unit`, the bands `stated` and `proved` as text, the
            `safety_time` from the stated band, and the `fault_time`.
        starts: For each unit with a `start`, the ranges that were proved, by key. They have moved
            with the operating point, and `annotate(start=...)` takes them as they are.
        simulated_objective: Where a unit has a `start`, the best objective at which simulated
            cycles meet the requirements. Nothing is proved there. Otherwise None.
        refused_objective: The nearest better objective at which such a design was analysed and
            not certified, or None.

    Example:
        >>> import pyomo_resilience as pr
        >>> from pyomo_resilience.flowsheets import two_cstr
        >>> result = pr.optimize(two_cstr.annotated_design(), bands=False)
        >>> round(result.objective, 1), round(result.price_of_safety, 1), list(result.design)
        (6.1, 3.7, ['r1.V', 'r2.V'])
        >>> ("r2", "T:upper", "fault_time") in result.binding
        True
    """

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
        return weakest(part.verdict for part in (self.report, self.assessment) if part is not None)

    def __repr__(self) -> str:
        return f"<DesignResult: {self.verdict}, objective {self.objective:.6g}>"

    def __str__(self) -> str:
        from pyomo_resilience.results.rendering.terminal import terminal_text

        rows = [["objective", f"{self.objective:.6g}"]]
        free, price = self.unconstrained_objective, self.price_of_safety
        if free is not None and price is not None:
            share = f" ({price / abs(free):.1%})" if free else ""
            rows += [["without safety", f"{free:.6g}"], ["price of safety", f"{price:.6g}{share}"]]
        nearby = {"in simulation": self.simulated_objective, "not proved": self.refused_objective}
        rows += [[name, f"{x:.6g}"] for name, x in nearby.items() if x is not None]
        rows += [[name, f"{number:.6g}"] for name, number in self.design.items()]
        limits = [f"{b.unit} {b.barrier} ({b.requirement})" for b in self.binding] or ["none"]
        rows += [["" if at else "binding", text] for at, text in enumerate(limits)]
        rows.append(["solver", self.solver])
        design = [Table("Design", (), rows), *bulleted("Notes", self.notes)]
        if self.report is None:
            return f"{terminal_text(Document(self.verdict, '', design))}\n{self.assessment}"
        lost = (band.sentence(self.report.time_unit) for band in self.lost_bands)
        design += bulleted("The normal band has shrunk", lost)
        summary = summary_of(self.report)
        return terminal_text(replace(summary, body=[*design, *summary.body]))

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON: the verdict, and every field but `solver_results`."""
        return {
            "verdict": self.verdict.name,
            "objective": self.objective,
            "unconstrained_objective": self.unconstrained_objective,
            "price_of_safety": self.price_of_safety,
            "design": dict(self.design),
            "binding": [limit._asdict() for limit in self.binding],
            "lost_bands": [plain(band._asdict()) for band in self.lost_bands],
            "starts": {u: {k: list(e) for k, e in at.items()} for u, at in self.starts.items()},
            "simulated_objective": self.simulated_objective,
            "refused_objective": self.refused_objective,
            "solver": self.solver,
            "prices": [price._asdict() for price in self.prices],
            "notes": list(self.notes),
            "report": None if self.report is None else self.report.to_dict(),
            "assessment": None if self.assessment is None else self.assessment.to_dict(),
        }
