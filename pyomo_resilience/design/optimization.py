"""`optimize`: the search for the best design that a fresh analysis certifies, and its result."""

import os
from concurrent.futures import Executor
from functools import partial
from typing import Any

from pyomo.core import Objective, value
from pyomo.core.base.block import BlockData

from pyomo_resilience.api.assessment import assess, check_executor, checked_effort, longest_required
from pyomo_resilience.check.verdicts import Verdict
from pyomo_resilience.errors import DesignError, ModelError, warn
from pyomo_resilience.reading.extraction.components.equations import resilience_blocks
from pyomo_resilience.reading.scenarios.legends import legend_of
from pyomo_resilience.results.scenarios.assessment import Assessment
from pyomo_resilience.results.units.report import with_legend
from pyomo_resilience.wording import listing

from .bands import optimum as by_bands
from .block import formulations_of, staleness_of
from .periods import as_one_block
from .result import DesignResult, with_its_model
from .shared.model_edits import restored_on_failure
from .shared.solvers import Solver, check_whole_numbers


def optimize(
    model: Any,
    *,
    solver: Any = None,
    bands: bool = True,
    effort: float = 1,
    executor: Executor | None = None,
    cache: str | os.PathLike[str] | None = None,
) -> DesignResult:
    """Optimise the model's own objective, keeping it safe in every fault and scenario.

    It solves within a trust region, writes the rows again around the solution, and repeats until
    the objective settles. Then it proves the design from scratch. The model is left at the optimum,
    a local one, which is no worse than the design that it started from if that is certified.

    Args:
        model: A Pyomo model with one active objective and an active ResilienceBlock. For units
            with bands, each period of a multi-period model may have a block of its own.
        solver: A Pyomo solver or its name. Default: Ipopt where there is one, else POUNCE.
        bands: Time faults band by band, which comes close to the physical limit. If false, or if
            the block has another regime than "union", the paper's R1 and R2 alone are used.
            It has no effect on scenarios, or where a unit has a `start`.
        effort: Multiplies the work of each proof of a scenario or a cycle. More allows a design
            nearer to the limit.
        executor: Any `concurrent.futures.Executor`, for those proofs.
        cache: A folder for the proofs of the final assessment, as for `assess`.

    Returns:
        A DesignResult: the design, what safety costs, what binds, and the proofs.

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
    check_executor(executor)
    effort = checked_effort(effort)
    design = partial(_optimum, solver=solver, bands=bands, effort=effort, cache=cache)
    with as_one_block(model.model()):
        return with_its_model(design(model.model(), executor=executor), model.model(), design)


def _optimum(
    model: Any, *, solver: Any, bands: bool, effort: float, executor: Executor | None, cache: Any
) -> DesignResult:
    if not (blocks := resilience_blocks(model)):
        raise ModelError(
            f"{model.name} has no active ResilienceBlock. Add one: "
            "model.resilience = ResilienceBlock(design=[...])."
        )
    (block,), objective = blocks, _the_objective(model)
    chosen, sense = Solver(solver), int(objective.sense)
    if stale := staleness_of(block):
        raise ModelError(stale)
    chosen.refuse_what_it_relaxes(model, block)
    with restored_on_failure(model):
        free, found = _searched(block, objective, chosen, bands, effort, executor)
        check_whole_numbers(model, chosen.name)
        assessment = _assessed(block, effort, executor, cache) if block.scenarios else None
    if (report := found.pop("report")) is not None:
        report = with_legend(report, legend_of(model, report.time_unit))
    # The safe design is also feasible without the block, so the price of safety is never negative.
    number = value(objective)
    free = None if free is None else min(free, number * sense)
    of_bands, of_tubes = formulations_of(block)
    design = of_tubes.reading.design if of_tubes else of_bands.design if of_bands else {}
    result = DesignResult(
        objective=number,
        unconstrained_objective=None if free is None else free * sense,
        price_of_safety=None if free is None else number * sense - free,
        design={datas[0].name: datas[0].value for datas in design.values()},
        report=report,
        assessment=assessment,
        solver=chosen.name,
        **found,
    )
    if result.verdict is Verdict.CONDITIONAL:
        warn("The design is proved only on the assumptions that its report names.")
    return result


def _searched(
    block: Any, objective: Any, solver: Solver, bands: bool, effort: float, executor: Any
) -> tuple[float | None, dict[str, Any]]:
    """Return the least cost without safety, and the result's fields that the search decides.

    Beside scenarios, the bands' rates are tightened last, within the scenarios' proved region.
    """
    of_bands, of_tubes = formulations_of(block)
    found: dict[str, Any] = {"binding": ()}
    free, sense = None, int(objective.sense)
    if of_tubes is not None:
        from .search.designing import optimum  # it loads the simulator and the proofs

        if of_bands is not None:
            of_bands.hold_operating_point(linear_only=False)
            of_bands.write_rates(of_bands.prover.overall, of_bands.regime.replace("gdp", "union"))
        tubes = optimum(of_tubes, objective, solver, effort, executor)
        free, costs = tubes.unconstrained_cost, (tubes.simulated_cost, tubes.refused_cost)
        simulated, refused = (None if x is None or of_bands else x * sense for x in costs)
        found = {
            "report": tubes.report,
            "binding": tubes.binding,
            "prices": tubes.prices,
            "notes": tubes.notes,
            "solver_results": tubes.solver_results,
            "simulated_objective": simulated,
            "refused_objective": refused,
        }
    if of_bands is not None:
        best = by_bands.optimum(of_bands, objective, solver, bands)
        free = best.unconstrained_cost
        found |= {
            "report": best.report,
            "binding": (*best.binding, *found["binding"]),
            "lost_bands": best.lost_bands,
            "notes": (*found.get("notes", ()), *best.notes),
            "solver_results": best.solver_results,
        }
    if of_tubes is not None:
        moved = of_tubes.adopted_starts()
        found["starts"] = {n: s.stated | moved.get(n, {}) for n, s in of_tubes.starts.items()}
    return free, found


def _assessed(block: Any, effort: float, executor: Executor | None, cache: Any) -> Assessment:
    """Prove the scenarios afresh, as `assess` does at the model's values."""
    model, horizon = block.model(), block.horizon
    horizon = longest_required(model, block.scenarios) if horizon is None else horizon
    found = assess(
        model, block.scenarios, horizon=horizon, effort=effort, executor=executor, cache=cache
    )
    for name, result in found.items():
        if result.verdict is Verdict.NOT_CERTIFIED:
            raise DesignError(
                f"No certified design was found. At the optimum, {name!r} was not proved again up "
                f"to the horizon: {' '.join(result.reasons[:2])} Try more effort."
            )
    return found


def _the_objective(model: Any) -> Any:
    found = list(model.component_data_objects(Objective, active=True))
    if len(found) > 1:
        names = listing(part.name for part in found)
        raise ModelError(f"The model has several active objectives: {names}. Keep one active.")
    if not found:
        raise ModelError(
            f"{model.name} has no active objective, so there is nothing to optimise. Add an "
            "Objective."
        )
    return found[0]
