"""The whole search for the best design of units with bands: refine the rates, then try others."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pyomo_resilience.design.shared.solvers import Solver, check_whole_numbers
from pyomo_resilience.errors import DesignError
from pyomo_resilience.results.designs.contents import Binding, LostBand
from pyomo_resilience.results.units.report import Report

from .design_model import Candidate, DesignModel
from .formulation import Formulation
from .lost_bands import lost_bands
from .refinement import RefinementSearch
from .trials import BandTrials

_UNSETTLED = (
    "The search used all of its rounds before the objective settled, so a better design may lie "
    "near this one. Call optimize again to go on from here."
)


@dataclass(frozen=True)
class BandOptimum:
    report: Report
    unconstrained_cost: float | None  # the objective, with its sign turned where it is maximised
    binding: tuple[Binding, ...]
    lost_bands: tuple[LostBand, ...]
    solver_results: Any
    notes: tuple[str, ...]


def optimum(
    formulation: Formulation, objective: Any, solver: Solver, by_bands: bool
) -> BandOptimum:
    """Leave the model at the best certified design, or as it was if there is none."""
    problem = DesignModel(formulation, objective, solver)
    before, by_bands = problem.state(), by_bands and formulation.regime == "union"
    try:
        with _sparing_what_exists(), formulation.at_present_parameters():
            formulation.hold_operating_point(linear_only=False)
            search = RefinementSearch(problem, by_bands)
            best = _best(problem, search, by_bands)
            search.adopt(best)
            check_whole_numbers(problem.model, solver.name)
            binding, lost = search.bands.binding(), lost_bands(best.stated, formulation.margins())
    except BaseException:
        formulation.hold_operating_point(linear_only=not formulation.variables)
        problem.restore(before, formulation.regime)
        raise
    formulation.choose_disjuncts()
    free = None if problem.unconstrained is None else problem.unconstrained.cost
    notes = () if search.has_settled else (_UNSETTLED,)
    return BandOptimum(best.report, free, binding, lost, best.state.results, notes)


@contextmanager
def _sparing_what_exists() -> Iterator[None]:
    """Keep the garbage collector off the objects that exist now, which it would scan each round."""
    is_ours = not gc.get_freeze_count()
    if is_ours:
        gc.freeze()
    try:
        yield
    finally:
        if is_ours:
            gc.unfreeze()


def _best(problem: DesignModel, search: RefinementSearch, by_bands: bool) -> Candidate:
    start, trials = problem.state(), BandTrials(problem, search)
    # `analyze` knows only the annotations, and not what else the user asks of the index.
    with_trials = by_bands and problem.leaves_the_index_alone()
    try:
        best = search.optimum()
    except DesignError:
        if not with_trials or (rescued := trials.any_design(start)) is None:
            raise
        best = rescued
    else:
        best = trials.no_worse_than(start, best) if with_trials else best
    if with_trials:
        best = trials.polished(best)
    if by_bands and problem.formulation.keep_normal:
        best = search.at_the_stated_bands(best)
    return best
