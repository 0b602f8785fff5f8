"""The user's model as the searches by bands handle it: solved, saved, restored and read."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core import ConstraintList, Var, inequality, value
from pyomo.core.expr import identify_variables

from pyomo_resilience.api.analysis import analyze_network
from pyomo_resilience.design.shared.model_edits import (
    attached,
    set_values,
    solve_model,
    solves,
    switched_off,
)
from pyomo_resilience.design.shared.points import within_bounds
from pyomo_resilience.design.shared.ranking import count_assumptions
from pyomo_resilience.design.shared.rescaling import needs_rescaling
from pyomo_resilience.design.shared.solvers import Solver
from pyomo_resilience.design.shared.to_pyomo import unitless
from pyomo_resilience.model.network import Network
from pyomo_resilience.reading.extraction.reader import Extraction
from pyomo_resilience.results.units.report import Report

from .formulation import INDEX, Formulation
from .narrowed_bands import with_designed_bands
from .plant_reading import timed_part
from .proved_rates import ProvedRates
from .scaling import known_sizes, stated_sizes

_PINNED = 1e-9  # a fraction of a variable's size


@dataclass(frozen=True)
class Snapshot:
    """The values of the model's variables, and the rates that the block held with them.

    The block's own variables are stored by name, since new rates replace some of them.

    `cost` is the objective, with its sign turned where it is maximised. `is_solved` says whether
    the values satisfy those rates.
    """

    proved: ProvedRates
    plant: list[float | None]
    block: dict[str, dict[Any, float | None]]
    design: dict[str, float]
    cost: float = math.inf
    results: Any = None
    is_solved: bool = False


@dataclass(frozen=True)
class Candidate:
    """A solution of the model, and what a fresh analysis proves of it."""

    state: Snapshot
    stated: Network  # the designed plant, with the annotations' bands
    report: Report

    @property
    def assumption_count(self) -> float:
        return count_assumptions(self.report)

    def beats(self, other: "Candidate | None") -> bool:
        """Whether this is the better design: fewer assumptions first, and then a lower cost."""
        best = (
            (math.inf, -math.inf) if other is None else (other.assumption_count, other.state.cost)
        )
        return (self.assumption_count, self.state.cost) < best


class DesignModel:
    """A Pyomo model with its block, objective and solver, whose values can be restored."""

    def __init__(self, formulation: Formulation, objective: Any, solver: Solver) -> None:
        self.formulation, self.objective, self.solver = formulation, objective, solver
        self.block = block = formulation.block
        self.model = block.model()
        # With η = b the disjunction and the union are the same set, and the union is smooth.
        self.regime = "union" if formulation.regime == "gdp" else formulation.regime
        own = {id(data) for part in formulation.own_variables() for data in part.values()}
        self._plant = [v for v in self.model.component_data_objects(Var) if id(v) not in own]
        self._objective_uses_index = any(id(v) in own for v in identify_variables(objective.expr))
        used = (v for row in formulation.users_constraints() for v in identify_variables(row.expr))
        self.uses_the_index = self._objective_uses_index or any(id(v) in own for v in used)
        self.is_solved = False
        self.unconstrained: Snapshot | None = None  # the best that was found without the block
        if needs_rescaling(objective, stated_sizes(formulation)):
            solver.sizes = partial(known_sizes, formulation)

    def leaves_the_index_alone(self) -> bool:
        """Whether nothing but the annotations asks anything of the block's variables."""
        return not self.uses_the_index and self.formulation.has_its_own_bounds()

    def design(self) -> dict[str, float]:
        bounds = self.formulation.prover.bounds
        return {
            n: within_bounds(at[0].value, *bounds[n]) for n, at in self.formulation.design.items()
        }

    def state(self, cost: float = math.inf, results: Any = None) -> Snapshot:
        own = {part.local_name: part.extract_values() for part in self.formulation.own_variables()}
        plant, proved = [data.value for data in self._plant], self.formulation.proved
        return Snapshot(proved, plant, own, self.design(), cost, results, self.is_solved)

    def restore(self, state: Snapshot, regime: str | None = None) -> None:
        block = self.block
        self.restore_plant(state, INDEX)
        if self.formulation.proved is not state.proved or regime == "gdp":
            self.formulation.write_rates(state.proved, regime or self.regime)
        for name, values in state.block.items():
            if isinstance(block.component(name), Var):
                set_values(block.component(name), values)
        self.is_solved = state.is_solved

    def restore_plant(self, state: Snapshot, and_of_the_block: Iterable[str] = ()) -> None:
        for data, number in zip(self._plant, state.plant, strict=True):
            data.set_value(number, skip_validation=True)
        for name in and_of_the_block:
            set_values(self.block.component(name), state.block[name])
        self.is_solved = False

    def solve(self) -> bool:
        self.is_solved = solve_model(self.model, self.solver, self.formulation.design)
        return self.is_solved

    def move_to(self, design: Mapping[str, float]) -> list[tuple[Any, float]]:
        """Give the free design variables those values, and list them."""
        at_times = self.formulation.design.items()
        free = [(data, design[name]) for name, at in at_times for data in at if not data.fixed]
        for data, number in free:
            data.set_value(number, skip_validation=True)
        return free

    def solve_at(self, design: Mapping[str, float]) -> bool:
        """Solve with the design held at those values.

        Narrow ranges hold it, since fixing it may leave more equations than variables.
        """
        with attached(self.model, "pinned") as pinned:
            pinned.rows = ConstraintList()
            for data, number in self.move_to(design):
                gap = (unitless(data) - number) / (abs(number) or 1.0)
                pinned.rows.add(inequality(-_PINNED, gap, _PINNED))
            is_solved = solve_model(self.model, self.solver, self.formulation.design)
        self.move_to(design)
        return is_solved

    def cost_of_the_design(self) -> float | None:
        """Return the present cost if it depends on nothing but the design, and otherwise None."""
        design = set(map(id, self.formulation.design_data()))
        used = identify_variables(self.objective.expr, include_fixed=False)
        if all(id(variable) in design for variable in used):
            with suppress(ArithmeticError, ValueError):
                return value(self.objective) * int(self.objective.sense)
        return None

    def solution(self) -> Snapshot:
        """Take a snapshot that includes the objective's present value."""
        return self.state(value(self.objective) * int(self.objective.sense), self.solver.results)

    def solve_without_safety(self) -> Snapshot | None:
        if self._objective_uses_index:
            return None
        self.is_solved = False
        with switched_off([self.block]):
            found = self.solution() if solves(self.model, self.solver) else None
        if found and (self.unconstrained is None or found.cost < self.unconstrained.cost):
            self.unconstrained = found
        return found

    def network(self) -> Network:
        """Read the plant at the model's present values, with its stated bands."""
        with PauseGC():
            network = Extraction(self.model, held=self.formulation.design_data()).network
        return timed_part(network) if self.formulation.with_scenarios else network

    def analysed(self, state: Snapshot) -> Candidate:
        """Analyse from scratch the model, which is in that state."""
        stated = self.network()
        designed = with_designed_bands(stated, self.formulation.margins())
        return Candidate(state, stated, analyze_network(designed, with_remedies=False))
