"""What `optimize` returns."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pyomo_resilience.errors import ModelError
from pyomo_resilience.reading.scenarios.resolution import span_of_time
from pyomo_resilience.results.designs import documents
from pyomo_resilience.results.designs.contents import Optimum, Statement, clock_of, proved_parts
from pyomo_resilience.results.designs.cost_curve import (
    CostCurve,
    CostPoint,
    RequiredTimes,
    usual_times,
)
from pyomo_resilience.results.proof_file.claims import plain
from pyomo_resilience.results.rendering.document import Document
from pyomo_resilience.results.rendering.files import write_atomically, written
from pyomo_resilience.results.rendering.progress import progress_bar
from pyomo_resilience.results.rendering.workbook import workbook_of
from pyomo_resilience.results.review import NOTEBOOK_ROWS, checked_plots

from .redesign import Redesign, statement_of


@dataclass(frozen=True, repr=False)
class DesignResult(Optimum):
    """What `optimize` returns. The model holds this design. Print it for a summary.

    Attributes:
        verdict: CERTIFIED, or CONDITIONAL where the report or the assessment names assumptions.
        objective: The objective's value at the safe optimum.
        unconstrained_objective: Its optimum without the block. None if the solver found none, or
            if the objective uses the block's variables.
        price_of_safety: How much worse the objective is for being safe, or None with the above.
        design: Each design variable's value, by its name.
        binding: The requirements that the optimum only just meets, each a named tuple of `unit`,
            `barrier` and `requirement`. For a scenario, `requirement` is its name.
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
        simulated_objective: For scenarios, or where a unit has a `start`, the best objective at
            which simulations meet the requirements. Nothing is proved there. Otherwise None.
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

    _statement: Statement = field(default=Statement(), compare=False)
    _redesign: Redesign = field(default_factory=Redesign, compare=False)

    def __repr__(self) -> str:
        return f"<DesignResult: {self.verdict}, objective {self.objective:.6g}>"

    def __str__(self) -> str:
        from pyomo_resilience.results.rendering.terminal import terminal_text

        return terminal_text(documents.summary(self, self._statement))

    def _repr_html_(self) -> str:
        from pyomo_resilience.results.rendering.page import cell_html

        return cell_html(documents.summary(self, self._statement, NOTEBOOK_ROWS))

    def cost_curve(
        self, times: Iterable[Any] | None = None, *, executor: Executor | None = None
    ) -> CostCurve:
        """The best certified objective against the required time.

        Each point is a run of `optimize`, from this design, on a copy of the model as it was then.
        It is made when it is first asked for, and kept.

        Args:
            times: Other values for the longest `fault_time` or `required`, such as "20 min". The
                rest change in proportion. If none is stated, they are horizons. Default: three.
            executor: Any `concurrent.futures.Executor`, for the proofs.

        Returns:
            A list of points by time, this design's among them, which prints and has `plot`. Each
            has `time`, `objective` and its own `result`, or None for both and a `reason`.

        Raises:
            ModelError: A time cannot be used, or the result was unpickled, and so has no model.
        """
        required = RequiredTimes.of(self)
        asked = usual_times(self) if times is None else self._in_model_time(times)
        others = sorted({time for time in asked if not required.is_present(time)})
        points = [CostPoint(required.longest, self.objective, self)]
        with progress_bar("Designing for other times", len(others)) as advance:
            for time in others:
                points.append(self._redesign.point(required, time, executor))
                advance()
        return CostCurve(points, required, self._statement, clock_of(self))

    def _in_model_time(self, times: Any) -> list[float]:
        if isinstance(times, str) or not isinstance(times, Iterable) or hasattr(times, "ctype"):
            times = [times]
        return [span_of_time(time, clock_of(self).unit, "times") for time in times]

    def to_html(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        curve: bool | CostCurve = True,
        plots: int = 4,
        plant: str | None = None,
    ) -> str:
        """The design's review document: one page that needs no network and no script.

        It is returned, and written to `path`.

        Args:
            path: The file to write, if any.
            curve: Whether to show `cost_curve()`, which takes three more runs of `optimize`. Or
                give one for times of your own.
            plots: How many units, and how many scenarios, to draw.
            plant: Its name. Default: the model's.
        """
        from pyomo_resilience.results.rendering.page import page_html

        plots = checked_plots(plots, "units and scenarios")
        return written(path, page_html(self._review(curve, plant, plots)))

    def to_excel(
        self,
        path: str | os.PathLike[str],
        *,
        curve: bool | CostCurve = True,
        plant: str | None = None,
    ) -> None:
        """Write what the page says as an xlsx workbook, in which text stays text."""
        write_atomically(path, workbook_of(self._review(curve, plant, None)))

    def _review(self, curve: bool | CostCurve, plant: str | None, plots: int | None) -> Document:
        shown: CostCurve | str | None = None
        if isinstance(curve, CostCurve):
            if not any(point.result is self for point in curve):
                raise ModelError("curve: that is another design's. Give this one's cost_curve().")
            shown = curve
        elif not isinstance(curve, bool):
            raise ModelError(f"curve: expected True, False or cost_curve(times), got {curve!r}.")
        elif curve:
            try:
                shown = self.cost_curve()
            except ModelError as error:  # the rest of the page needs no model
                shown = str(error)
        return documents.review(self, self._statement, shown, plant, plots)

    def save(self, path: str | os.PathLike[str]) -> list[Path]:
        """Write the design's proof for `verify`, and return the paths that were written.

        A design that has both a report and an assessment has two files. The report's is `path`,
        such as proof.json, and the assessment's is beside it, as proof.scenarios.json.
        """
        files = files_of(self, path)
        for file, proved in files.items():
            proved.save(file)
        return list(files)

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON: the verdict, and every field but `solver_results`."""
        return {
            "verdict": self.verdict.name,
            "objective": self.objective,
            "unconstrained_objective": self.unconstrained_objective,
            "price_of_safety": self.price_of_safety,
            "design": dict(self.design),
            "binding": [limit._asdict() for limit in self.binding],
            "prices": [plain(price._asdict()) for price in self.prices],
            "lost_bands": [plain(band._asdict()) for band in self.lost_bands],
            "starts": {u: {k: list(e) for k, e in at.items()} for u, at in self.starts.items()},
            "simulated_objective": self.simulated_objective,
            "refused_objective": self.refused_objective,
            "solver": self.solver,
            "notes": list(self.notes),
            "report": None if self.report is None else self.report.to_dict(),
            "assessment": None if self.assessment is None else self.assessment.to_dict(),
        }


def with_its_model(
    result: DesignResult, model: Any, optimize: Callable[..., DesignResult]
) -> DesignResult:
    """Add what the documents need of the model, which must still hold this design.

    `optimize(model, executor=...)` designs another model with the same options.
    """
    statement = statement_of(model, result.design)

    def described(copy: Any, executor: Executor | None) -> DesignResult:
        return replace(optimize(copy, executor=executor), _statement=statement)

    return replace(result, _statement=statement, _redesign=Redesign(model, described))


def second_file(path: str | os.PathLike[str]) -> Path:
    """Where the assessment's file goes, if the report's is at `path`."""
    given = Path(path)
    return given.with_name(f"{given.stem}.scenarios{given.suffix}")


def files_of(result: Optimum, path: str | os.PathLike[str]) -> dict[Path, Any]:
    """The report and the assessment, by the file that each is written to."""
    return dict(zip((Path(path), second_file(path)), proved_parts(result), strict=False))
