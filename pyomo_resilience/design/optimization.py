"""`optimize`: the search for the best design that a fresh analysis certifies, and its result."""

from typing import Any

from pyomo.core import Objective, value
from pyomo.core.base.block import BlockData

from pyomo_resilience.check.verdicts import Verdict
from pyomo_resilience.errors import ModelError, warn
from pyomo_resilience.reading.extraction.components.equations import resilience_blocks
from pyomo_resilience.reading.scenarios.legends import legend_of
from pyomo_resilience.results.units.report import Report, with_legend
from pyomo_resilience.wording import listing

from .bands.optimum import optimum
from .block import formulation_of
from .shared.model_edits import switched_off
from .shared.result import DesignResult
from .shared.solvers import Solver, check_whole_numbers
from .starts.design_space import DesignSpace
from .starts.formulation import StartFormulation


def optimize(model: Any, *, solver: Any = None, bands: bool = True) -> DesignResult:
    """Optimise the model's own objective, keeping every annotated unit safe.

    It solves, proves the rates again near the optimum, and repeats until the objective settles.
    Then it analyses the design from scratch. The model is left at the optimum, a local one, which
    is no worse than the design that it started from if `analyze` certifies that.

    Where a unit has a `start`, it optimises against simulated cycles, and backs off until the
    analysis certifies the design. That takes about ten analyses.

    Args:
        model: A Pyomo model with one active objective and one active ResilienceBlock.
        solver: A Pyomo solver or its name. Default: Ipopt where there is one, else POUNCE.
        bands: Time faults band by band, which comes close to the physical limit. If false, or if
            the block has another regime than "union", the paper's R1 and R2 alone are used.
            It has no effect where a unit has a `start`.

    Returns:
        A DesignResult: the design, what safety costs, what binds, and the report that proves it.

    Raises:
        ModelError: The model, its block or the solver cannot be used.
        DesignError: No certified design was found. The model keeps its values.

    Example:
        >>> import pyomo_resilience as pr
        >>> from pyomo_resilience.flowsheets import two_cstr
        >>> m = two_cstr.annotated_design()
        >>> result = pr.optimize(m)
        >>> print(result.verdict, f"{result.objective:.1f} m³, of which r1 {m.r1.V.value:.0f}")
        CERTIFIED 5.9 m³, of which r1 4
    """
    if not isinstance(model, BlockData):
        raise ModelError(f"Expected a Pyomo model, got {type(model).__name__}.")
    model = model.model()
    block = _the_one(
        resilience_blocks(model),
        f"{model.name} has no active ResilienceBlock. Add one: "
        "model.resilience = ResilienceBlock(design=[...]).",
        "ResilienceBlocks",
    )
    objective = _the_one(
        list(model.component_data_objects(Objective, active=True)),
        f"{model.name} has no active objective, so there is nothing to optimise. Add an Objective.",
        "objectives",
    )
    chosen, formulation = Solver(solver), formulation_of(block)
    if stale := formulation.staleness():
        raise ModelError(stale)
    chosen.refuse_what_it_relaxes(model, block)
    if isinstance(formulation, StartFormulation):
        return _from_starts(formulation, objective, chosen)
    found = optimum(formulation, objective, chosen, bands)
    return _result(
        formulation,
        objective,
        chosen,
        found.report,
        found.unconstrained_cost,
        binding=found.binding,
        lost_bands=found.lost_bands,
        solver_results=found.solver_results,
    )


def _the_one(found: list[Any], if_none: str, plural: str) -> Any:
    if len(found) > 1:
        names = listing(part.name for part in found)
        raise ModelError(f"The model has several active {plural}: {names}. Keep one active.")
    if not found:
        raise ModelError(if_none)
    return found[0]


def _from_starts(formulation: StartFormulation, objective: Any, solver: Solver) -> DesignResult:
    """Optimise a model in which some unit has a `start`. On failure, restore its values."""
    from .starts.certified_search import CertifiedSearch  # it loads SciPy's integrators

    space = DesignSpace(formulation, objective, solver)
    before, moved, uncovered = space.here(), formulation.moved, formulation.uncovered
    formulation.moved, formulation.uncovered = formulation.adopted_starts(), {}
    try:
        with switched_off(formulation.verdict_rows()), formulation.searching():
            found = CertifiedSearch(space).run()
        check_whole_numbers(space.model, solver.name)
        formulation.hold_certified(
            tuple({t: 0 for u in found.report.values() for t in u.assumptions})
        )
    except BaseException:
        space.restore(before)
        formulation.moved, formulation.uncovered = moved, uncovered
        raise
    simulated, refused = (
        None if cost is None else cost * int(objective.sense)
        for cost in (found.simulated_cost, found.refused_cost)
    )
    return _result(
        formulation,
        objective,
        solver,
        found.report,
        found.unconstrained_cost,
        binding=found.binding,
        solver_results=found.point.results,
        starts={
            n: start.stated | formulation.moved.get(n, {})
            for n, start in formulation.starts.items()
        },
        simulated_objective=simulated,
        refused_objective=refused,
    )


def _result(
    formulation: Any, goal: Any, solver: Solver, report: Report, free: float | None, **more: Any
) -> DesignResult:
    objective, sense = value(goal), int(goal.sense)
    # The safe design is also feasible without the block, so the price of safety is never negative.
    free = None if free is None else min(free, objective * sense)
    if report.verdict is Verdict.CONDITIONAL:
        warn("The design is proved only on the assumptions that its report names.")
    return DesignResult(
        objective=objective,
        unconstrained_objective=None if free is None else free * sense,
        price_of_safety=None if free is None else objective * sense - free,
        design={datas[0].name: datas[0].value for datas in formulation.design.values()},
        report=with_legend(report, legend_of(goal.model(), report.time_unit)),
        solver=solver.name,
        **more,
    )
