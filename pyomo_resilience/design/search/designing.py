"""The two searches of a block of tubes: for its first rows, and for the optimum."""

import logging
import math
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from pyomo.core import Objective

from pyomo_resilience.design.shared.deferral import are_rows_deferred
from pyomo_resilience.design.shared.model_edits import at_values, attached, switched_off
from pyomo_resilience.design.shared.points import within_bounds
from pyomo_resilience.design.shared.ranking import count_assumptions
from pyomo_resilience.design.shared.solvers import Solver
from pyomo_resilience.design.shared.to_pyomo import unitless
from pyomo_resilience.design.tubes.excursions import excursions
from pyomo_resilience.design.tubes.formulation import TubeFormulation
from pyomo_resilience.design.tubes.region import NoRows
from pyomo_resilience.design.tubes.requirements import Requirements
from pyomo_resilience.design.tubes.rooms import FAULT, LIMIT, RECOVERY, SETTLING, THRESHOLD, Room
from pyomo_resilience.design.tubes.simulated_scenarios import SimulatedScenarios
from pyomo_resilience.errors import DesignError, ModelError, warn
from pyomo_resilience.model.plant import Barrier
from pyomo_resilience.reading.extraction.reader import adopted_design
from pyomo_resilience.reading.scenarios.questions import questions_of
from pyomo_resilience.results.designs.contents import Binding, Price
from pyomo_resilience.results.units.report import Report, proofs_of
from pyomo_resilience.wording import listing

from .back_off import BackOff, Trial
from .nominal_points import find_nominal_points
from .regions import RegionSearch
from .simulation import SimulatedSearch
from .space import DesignPoint, DesignSpace

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TubeOptimum:
    """The costs are the objective, negated if it is maximised."""

    report: Report | None
    binding: tuple[Binding, ...]
    prices: tuple[Price, ...]
    unconstrained_cost: float | None
    simulated_cost: float | None
    refused_cost: float | None
    solver_results: Any
    notes: tuple[str, ...]


def _requirements(formulation: TubeFormulation, with_cycles: bool, **more: Any) -> Requirements:
    """Without cycles, each unit's fault stands in for its own as a scenario."""
    faults = [] if with_cycles else [unit.fault for unit in formulation.timed.values()]
    return Requirements(
        formulation.block.model(),
        [*formulation.scenarios, *faults],
        math.inf if formulation.horizon is None else formulation.horizon,
        with_cycles and bool(formulation.timed),
        SimulatedScenarios(formulation.scales),
        **more,
    )


@contextmanager
def _searching(space: DesignSpace) -> Iterator[None]:
    """The rows of the last proof are off. If the search fails, the model gets its values back."""
    formulation, before = space.formulation, space.here()
    try:
        with switched_off(formulation.proof_rows()), formulation.searching():
            yield
    except BaseException:
        space.restore(before)
        raise


def _left_out(formulation: TubeFormulation) -> str:
    return (
        f"The rows of {formulation.block.name} keep {listing(formulation.timed)} inside the limits "
        "for one fault of its fault_time. The recovery from it is assumed: call optimize, or "
        "analyze the design."
        if formulation.timed
        else ""
    )


def _why_no_rows(formulation: TubeFormulation) -> str | None:
    if timed := [name for name, unit in formulation.timed.items() if unit.has_recovery_time]:
        return (
            f"{listing(timed)} has a recovery_time beside a start, which is proved for one design "
            "at a time, and no constraint stands for that."
        )
    return None


def _check_scenarios(requirements: Requirements) -> None:
    """A scenario that cannot be posed is an error at once, and not a design that fails."""
    model, scenarios = requirements.model, requirements.scenarios
    design = ((y, within_bounds(y.value, *y.bounds)) for y in adopted_design(model)[0])
    with at_values(design):
        posed = questions_of(model, scenarios, requirements.horizon) if scenarios else []
    for question in (question for question in posed if question.required > question.horizon):
        raise ModelError(
            f"Scenario {question.scenario.name!r} is required for {question.required:g}, beyond "
            f"the horizon of {question.horizon:g}. Give a longer horizon, or leave it out."
        )


def _distance_from_here(formulation: TubeFormulation) -> Any:
    """What stands in for the objective of a model that has none yet."""
    firsts = ((at[0], formulation.bounds[name]) for name, at in formulation.reading.design.items())
    gaps = (
        (unitless(y) - within_bounds(y.value, lo, hi)) / (hi - lo or 1) for y, (lo, hi) in firsts
    )
    return sum(gap**2 for gap in gaps)


def write_first_rows(formulation: TubeFormulation) -> None:
    """Prove rows around a rough optimum, or else refuse solvers. The model keeps its values."""
    model = formulation.block.model()
    _check_scenarios(_requirements(formulation, with_cycles=True))
    if are_rows_deferred():
        return formulation.refuse("its rows were left to optimize.")
    if why := _why_no_rows(formulation):
        return formulation.refuse(why)
    requirements = _requirements(formulation, with_cycles=False)
    with ExitStack() as stack:
        objectives = list(model.component_data_objects(Objective, active=True))
        stack.enter_context(switched_off(objectives if len(objectives) > 1 else ()))
        if len(objectives) != 1:
            aim = stack.enter_context(attached(model, "aim"))
            aim.stay = Objective(expr=_distance_from_here(formulation))
            objectives = [aim.stay]
        try:
            space = DesignSpace(formulation, objectives[0], Solver())
            stack.callback(space.restore, space.here())
            space.solver.refuse_what_it_relaxes(model, formulation.block)
            with _searching(space):
                find_nominal_points(space)
                back_off = BackOff(space, requirements, is_rough=True)
                best = back_off.run()
                _write_rows(space, requirements, back_off, best, best.wanted)
        except (DesignError, ModelError) as error:
            return formulation.refuse(f"it has no rows. {error}")


def _write_rows(
    space: DesignSpace,
    requirements: Requirements,
    back_off: BackOff,
    best: Trial,
    wanted: Mapping[Room, float],
    search: SimulatedSearch | None = None,
) -> None:
    """Write a proved region around a certified design, or else hold the model at that design."""
    formulation, answers = space.formulation, best.proofs.answers
    regions = RegionSearch(space, requirements, search or back_off.search, best.point, answers)
    try:
        if best.took_all_effort and not formulation.parameters:
            raise NoRows("its own proof took all of the effort")
        region, assumed = regions.proved(wanted, back_off.precision(best.point.cost))
    except NoRows as why:
        if formulation.parameters:
            raise DesignError(f"The block cannot follow its parameters, since {why}.") from None
        _log.info("The block holds the model at one design, since %s.", why)
        region, assumed = regions.held(), tuple(x for a in answers for x in a.assumptions)
    space.restore(best.point)
    formulation.accept_as_solved()
    formulation.adopt(region, assumed, _left_out(formulation))


def optimum(
    formulation: TubeFormulation,
    objective: Any,
    solver: Solver,
    effort: float,
    executor: Executor | None,
) -> TubeOptimum:
    """Leave the model at the best certified design, and the block with rows around it."""
    space = DesignSpace(formulation, objective, solver)
    requirements = _requirements(formulation, True, effort=effort, executor=executor)
    formulation.uncovered = {}
    with _searching(space):
        find_nominal_points(space)
        given = space.here()
        with switched_off([formulation.block]):
            free = space.optimum()
        space.restore(given)
        back_off = BackOff(space, requirements, is_rough=False)
        best = back_off.run()
        search, tight = back_off.search, back_off.tight(best)
        rooms = search.rooms(best.point)
        # The rows pass through the design, so that a solver finds it again.
        wanted = {key: rooms[key] if key in tight else x for key, x in best.wanted.items()}
        prices = tuple(
            Price(key[0], key[2], search.saving(best.point, wanted, key) / formulation.scales[key])
            for key in tight
            if key[1] == LIMIT and _limit_of(best, key) is not None
        )
        report = _final_report(space, requirements, best)
        if report is None:
            _write_rows(space, requirements, back_off, best, wanted)
        else:
            _write_rows_of_cycles(space, back_off, best, report)
        point = best.point
        if formulation.parameters and report is None:  # their rows ask for a little more room
            point = _on_the_rows(space, best.point)
        space.restore(point)
        formulation.accept_as_solved()
    return TubeOptimum(
        report,
        tuple(dict.fromkeys(_binding(best, tight, rooms))),
        prices,
        None if free is None else free.cost,
        None if back_off.simulated is None else back_off.simulated.cost,
        back_off.refused_cost(best),
        point.results,
        (_local_note(len(search.known), len(search.starts)),),
    )


def _local_note(simulated: int, starts: int) -> str:
    return (
        "The optimum is local. The safe designs need not be connected, so designs across the "
        f"bounds were simulated, {simulated} in all, and the search began from {starts} of them."
    )


def _on_the_rows(space: DesignSpace, point: DesignPoint) -> DesignPoint:
    space.restore(point)
    if (found := space.optimum()) is None:
        raise DesignError(
            "A certified design was found for the parameters' present values, but the rows for "
            "their whole ranges allow none there. Narrow the ranges."
        )
    return found


def _write_rows_of_cycles(
    space: DesignSpace, back_off: BackOff, best: Trial, report: Report
) -> None:
    """A recovery is proved for one design, so the block holds that one, if it has no parameters."""
    formulation = space.formulation
    assumed = [text for unit in report.values() for text in unit.assumptions]
    assumed += [text for answer in best.proofs.answers for text in answer.assumptions]
    requirements = _requirements(formulation, with_cycles=False)
    search = SimulatedSearch(space, requirements)
    if not formulation.parameters:
        return formulation.adopt(
            RegionSearch(space, requirements, search, best.point, ()).held(), assumed
        )
    if why := _why_no_rows(formulation):
        return formulation.refuse(why)
    rooms, least = search.rooms(best.point), dict[str, float]()
    for (name, kind, _), room in rooms.items():
        least[name] = min(room, least.get(name, room)) if kind == LIMIT else least.get(name, 1.0)
    wanted = {key: best.wanted.get(key, least[key[0]] * (key[1] == LIMIT)) for key in rooms}
    space.restore(best.point)
    trial = replace(best, proofs=requirements.proofs())
    return _write_rows(space, requirements, back_off, trial, wanted, search)


def _final_report(space: DesignSpace, requirements: Requirements, best: Trial) -> Report | None:
    """Run the full analysis at the best design, and keep it unless it proves less.

    It proves longer faults than are required, which a neighbour downstream may not withstand.
    """
    space.restore(best.point)
    if (enough := best.proofs.report) is None or (whole := requirements.cycles(False)) is None:
        return None
    kept = min(whole, enough, key=count_assumptions)
    formulation = space.formulation
    if all(time.get_discretization_info() for time, _ in formulation.clocks):
        # The cost is that of the model's whole solution, so the proof has to cover all of it.
        for found in excursions(proofs_of(kept), formulation.reading.states):
            if found.is_start_up:
                warn(found.sentence())
            else:
                formulation.uncovered[found.unit] = found.sentence()
    return requirements.cycles(is_enough=kept is enough) if formulation.uncovered else kept


def _limit_of(best: Trial, room: Room) -> Barrier | None:
    """None for a room of a scenario that is on no stated limit, as one on a threshold is."""
    own = (a for a in best.proofs.answers if a.question.scenario.name == room[0])
    limits = (part.question.plant.limits for answer in own for part in answer.interpretations)
    return next((each[room[2]] for each in limits if room[2] in each), None)


def _binding(best: Trial, tight: list[Room], rooms: Mapping[Room, float]) -> Iterator[Binding]:
    """Yield the tight requirements. Tight damping is reported as the unit's nearest limit."""
    for owner, kind, what in tight:
        limits = [key for key in rooms if key[:2] == (owner, FAULT)]
        if kind in (LIMIT, THRESHOLD):
            limit = _limit_of(best, (owner, kind, what))
            yield Binding(limit.unit, limit.name, owner) if limit else Binding("", what, owner)
        elif kind in (FAULT, RECOVERY, SETTLING) and limits:
            name = what or min(limits, key=rooms.__getitem__)[2]
            yield Binding(owner, name, RECOVERY if kind == RECOVERY else FAULT)
