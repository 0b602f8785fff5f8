"""The state of a ResilienceBlock that has scenarios, or a unit with a `start` and a fault_time."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from typing import Any

from pyomo.core import Constraint, Var, inequality
from pyomo.dae import ContinuousSet

from pyomo_resilience.design.shared import guard, operating_point
from pyomo_resilience.design.shared.model_edits import (
    add_spare_variables,
    at_values,
    out_of_date,
    remove,
    with_flag,
)
from pyomo_resilience.design.shared.networks import proof_inputs
from pyomo_resilience.design.shared.notice import Notice
from pyomo_resilience.design.shared.parameters import Parameter
from pyomo_resilience.design.shared.points import within_bounds
from pyomo_resilience.design.shared.reading import check_fault_times
from pyomo_resilience.design.shared.to_pyomo import unitless
from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.network import Network
from pyomo_resilience.model.scenarios import Scenario
from pyomo_resilience.reading.annotation.components import lineage
from pyomo_resilience.reading.extraction.components.equations import physical_blocks
from pyomo_resilience.reading.extraction.components.residuals import gap_and_size
from pyomo_resilience.reading.extraction.components.working_copy import refuse_a_block_if_scaled
from pyomo_resilience.reading.scenarios.resolution import ModelNames, with_times

from . import region
from .moving_starts import MovingStart, stated_start
from .reading import check_design, read_for, reading_of
from .region import Ends
from .rooms import Room
from .scenario_numbers import with_horizon
from .settling import settling_elsewhere

_NARROW = 1e-9  # the half-width used for an equality that might repeat one of the model's own
_SOLVED = 1e-5, 1e-6  # an equation's residual, as a share of its terms and as a number
_PROOF = (*region.COMPONENTS, "unproved", "needs_optimize", "partly_proved")


@dataclass(frozen=True)
class _Plant:
    """What the proofs depend on, kept in order to detect a change in the model."""

    inputs: object

    def __deepcopy__(self, memo: Any) -> "_Plant":
        return self


def _is_unmet(row: Any) -> bool:
    gap, size = gap_and_size(row.expr) if len(row.expr.args) == 2 else (0, 0)
    return abs(gap) > _SOLVED[0] * size + _SOLVED[1]


class TubeFormulation:
    """Reads the model, and writes the rows that do not depend on a proof and then those that do.

    Attributes:
        timed: The units whose fault_time is left to these rows, and not to R1 and R2.
        assumed: What the rows' proofs assume.
        uncovered: An assumption for each unit whose solution leaves its normal operation.
        symbols: While a region is read, the data that stay symbols, each with its range.
        rooms: Those that have been simulated since it was built, for a later search to reuse.
        scales: What each room of a scenario is a share of.
    """

    def __init__(self, block: Any) -> None:
        self.block = block
        self.starts: dict[str, MovingStart] = {}
        self.uncovered: dict[str, str] = {}
        self.assumed: tuple[str, ...] = ()
        self.symbols: list[tuple[Any, float, float]] = []
        self.last_design: dict[str, float] = {}  # the last that was proved, where a search begins
        self.box: dict[str, Ends] = {}
        self.is_searching = self.is_reading = False
        self._inexact: set[str] = set()  # the equations that the solver's solutions do not meet
        self._lasting: list[str] = []

    def build(
        self,
        variables: list[Any],
        scenarios: Sequence[Scenario],
        horizon: Any,
        parameters: Sequence[Parameter],
        margins: Mapping[tuple[str, str], float] | None,
    ) -> None:
        """`margins` are the stated ones, where R1 and R2 stand for the fault times."""
        model = self.block.model()
        refuse_a_block_if_scaled(list(physical_blocks(model)))
        check_design(model, variables)
        self.variables, self.parameters = variables, parameters
        self.scenarios, self.horizon = scenarios, horizon
        values = [data.value for data in variables]
        with at_values((data, within_bounds(data.value, *data.bounds)) for data in variables):
            extraction = read_for(model, scenarios)
            firsts = [parameter.data[0] for parameter in parameters]
            timed = [with_horizon(each, horizon) for each in scenarios]
            self.reading = reading_of(extraction, variables, values, firsts, timed)
            self._plant = self._plant_of(extraction.network)
            others = (y for y in model.component_data_objects(Var) if not y.fixed)
            chosen = (*self.design_data(), *(y for each in parameters for y in each.data))
            self._values = [(y, y.value, False) for y in others if not self._is_own(y)]
            self._values += [(y, y.value, True) for y in chosen]
        self._keep_nominal_points(self.reading.starts)
        self.reading = replace(self.reading, starts=self.starts)
        self.timed = self.reading.timed if margins is None else {}
        if not scenarios:
            check_fault_times(extraction.network)
        self.clocks = [(t, len(t)) for t in model.component_objects(ContinuousSet, active=True)]
        self.uncovered = {}
        self.rooms: dict[Any, Any] = {}
        self.scales: dict[Room, float] = {}
        self._write_lasting_rows(margins)
        self.refuse("no design has been proved yet.")

    def _is_own(self, data: Any) -> bool:
        return any(block is self.block for block in lineage(data.parent_block()))

    def _write_lasting_rows(self, margins: Mapping[tuple[str, str], float] | None) -> None:
        block, reading = self.block, self.reading
        covered = block.component("covered")
        given = [y for y, _ in getattr(covered, "given", ())] + reading.given
        remove(block, guard.COMPONENTS)
        before = set(block.component_map())
        self.ranges = operating_point.stated_ranges(block.model())
        if margins is None:
            operating_point.add_constant_design(block, reading.design, self.bounds)
            operating_point.add_stated_ranges(block, self.ranges, reading.times)
        elif margins:  # the scenarios are proved from the stated bands, so none may be wider
            rows = {key: block.d[key] / d >= 1 - _NARROW for key, d in margins.items() if d > 0}
            block.within_normal = Constraint(list(rows), rule=rows)
        rates = {name: inequality(-_NARROW, unitless(y), _NARROW) for name, y in reading.resting}
        block.at_rest = Constraint(list(rates), rule=rates)
        laws = {key: row.input == row.law for key, row in reading.rules.items()}
        block.follows_rule = Constraint(list(laws), rule=laws)
        designed = set(map(id, self.design_data()))
        given = list({id(y): y for y in given if id(y) not in designed}.values())
        guard.add_guard(block, given, self.parameters)
        if margins is None:  # derivatives that are fixed at every time repeat equations
            add_spare_variables(block)
        self._lasting = [name for name in block.component_map() if name not in before]

    def remove(self) -> None:
        remove(self.block, [*self._lasting, *_PROOF])
        self._lasting = []

    @property
    def bounds(self) -> dict[str, Ends]:
        chosen, design = set(map(id, self.variables)), self.reading.design
        ends = {n: [y.bounds for y in at if id(y) in chosen] for n, at in design.items()}
        return {n: (max(lo for lo, _ in at), min(hi for _, hi in at)) for n, at in ends.items()}

    def design_data(self) -> list[Any]:
        return [data for datas in self.reading.design.values() for data in datas]

    def _keep_nominal_points(self, starts: Mapping[str, MovingStart]) -> None:
        """Adopt the starts, keeping the nominal points of those that are stated as before."""
        known, self.starts = self.starts, dict(starts)
        for name, new in starts.items():
            old = known.get(name, new)
            if old.stated == new.stated and old.nominal_points is not None:
                nominal_points = {
                    key: ends for key, ends in old.nominal_points.items() if key in new.at
                }
                self.starts[name] = replace(new, nominal_points=nominal_points)

    def proof_rows(self) -> list[Any]:
        """List the constraints that stand for a proof, which a search has to deactivate."""
        parts = map(self.block.component, _PROOF)
        return [part for part in parts if part is not None and part.ctype is Constraint]

    def refuse(self, why: str) -> None:
        """Leave the block with no feasible point, and tell whoever calls a solver why."""
        remove(self.block, _PROOF)
        self.assumed, self.box = (), {}
        self._notice(why, is_refusal=True)
        self.block.needs_optimize = Constraint(expr=self._square() <= -self.block.unproved)

    def adopt(self, proved: region.Region, assumed: Iterable[str], left_out: str = "") -> None:
        """Write a proved region. `left_out` says what only `optimize` checks."""
        remove(self.block, _PROOF)
        proved.write(self.block)
        # A cycle's proof covers wherever the plant settles, and an onset says when a failure comes.
        if left_out or any(each.onset is None for each in self.scenarios):
            unsettled = dict(settling_elsewhere(self.block.model(), self.reading, self._as_built()))
            assumed = *assumed, *unsettled.values()
            self.uncovered |= unsettled if self.scenarios else {}
        self.assumed, self.box = tuple(dict.fromkeys(assumed)), proved.ranges()
        if left_out:
            self._notice(left_out, is_refusal=False)
            self.block.partly_proved = Constraint(expr=self._square() >= -self.block.unproved)

    @property
    def left_out(self) -> tuple[str, ...]:
        is_partial = self.block.component("partly_proved") is not None
        return (self.block.unproved.text,) if is_partial else ()

    def _notice(self, text: str, is_refusal: bool) -> None:
        notice = Notice(mutable=True, initialize=1.0)
        notice.text, notice.is_refusal = text, is_refusal
        self.block.unproved = notice

    def _square(self) -> Any:
        """Return something that a solver has to read, and that is never negative."""
        datas = (at[0] for at in (self.reading.design | self.reading.states).values())
        y = next((y for y in datas if not y.is_fixed()), None)
        return 1 if y is None else unitless(y) ** 2

    def searching(self) -> AbstractContextManager[None]:
        """Within this context, the starts follow the model's values without a check of them."""
        return with_flag(self, "is_searching", True)

    def building(self) -> AbstractContextManager[None]:
        """Within this context the model is read with its stated bands, not the designed ones."""
        return with_flag(self, "is_reading", True)

    def _unsolved(self) -> Iterator[str]:
        """Yield the equations that the model's values do not meet."""
        for block in physical_blocks(self.block.model()):
            for row in block.component_data_objects(Constraint, active=True, descend_into=False):
                if row.equality and _is_unmet(row):
                    yield row.name
        for row in getattr(self.block, "follows_rule", {}).values():
            if _is_unmet(row):
                yield row.name
        for name, y in self.reading.resting:
            if not abs(math.inf if y.value is None else y.value) <= _SOLVED[1]:
                yield name

    def accept_as_solved(self) -> None:
        self._inexact = set(self._unsolved())

    def _is_solved(self) -> bool:
        return self.is_searching or all(name in self._inexact for name in self._unsolved())

    def adopted_starts(self) -> dict[str, dict[str, Ends]]:
        """Return the ranges that have moved, if the model's values solve it and so say how far."""
        moved = {name: start.followed() for name, start in self.starts.items()}
        if not any(moved.values()) or not self._is_solved():
            return {}
        now = {r.unit.name: stated_start(r) for r in operating_point.annotated(self.block.model())}
        return {n: at for n, at in moved.items() if at and now.get(n) == self.starts[n].stated}

    def adopted_assumptions(self) -> dict[str, str]:
        return self.uncovered if self.uncovered and self._is_solved() else {}

    def _plant_of(self, network: Network) -> _Plant:
        names = ModelNames.of(model := self.block.model())
        units = {name: replace(unit, assumptions=()) for name, unit in network.items()}
        starts = {
            roles.unit.name: (roles.annotation.start is None, stated_start(roles))
            for roles in operating_point.annotated(model)
        }
        scenarios = [with_times(names.resolved(each), network.time_unit) for each in self.scenarios]
        return _Plant((proof_inputs(replace(network, units=units)), starts, scenarios))

    def _as_built(self) -> list[tuple[Any, float | None]]:
        return [(y, x) for y, x, is_chosen in self._values if is_chosen or not y.fixed]

    def staleness(self) -> str | None:
        """The model is read again with the values that it had, except those fixed since."""
        if why := guard.complaint(self.block):
            return why
        model = self.block.model()
        with suppress(ModelError), at_values(self._as_built()), self.building():
            check_design(model, self.variables)
            is_the_same = self._plant_of(read_for(model, self.scenarios).network) == self._plant
            if is_the_same and all(len(time) == points for time, points in self.clocks):
                return None
        return out_of_date(self.block)
