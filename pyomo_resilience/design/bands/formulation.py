"""Writes the variables and constraints of a ResilienceBlock whose units all have bands."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core import Constraint, Param, Set, Var, value
from pyomo.dae import ContinuousSet

from pyomo_resilience.design.shared import guard, operating_point
from pyomo_resilience.design.shared.model_edits import out_of_date, remove, set_values
from pyomo_resilience.design.shared.networks import at_design, unused_design_variables
from pyomo_resilience.design.shared.parameters import read_parameters
from pyomo_resilience.design.shared.points import within_bounds
from pyomo_resilience.design.shared.to_pyomo import unitless
from pyomo_resilience.errors import ModelError, warn
from pyomo_resilience.model.network import Network
from pyomo_resilience.numerics.algebra.display import significant
from pyomo_resilience.numerics.algebra.expression import nearest
from pyomo_resilience.reading.scenarios.normal_operation import has_a_start
from pyomo_resilience.results.units.sentences import law_assumed

from . import band_constraints, index_constraints, rate_constraints
from .nesting import Home, naming_other_blocks
from .plant_reading import PlantReading, check_parameters, read_plant
from .proved_rates import Key, ProvedRates
from .rate_prover import RateProver

INDEX = ("d", "tau", "phi", "eta")
_AMPLE = 1e3  # this multiple of the natural time scale stands in for an unlimited time


def _values_of(block: Any, names: Iterable[str]) -> dict[str, dict[Key, float | None]]:
    return {name: block.component(name).extract_values() for name in names}


class Formulation:
    """The internal state of a block, which `optimize` shares and users do not see.

    `prover.overall` are the rates for all designs, and `proved` those that the block now holds.
    `design` has each design symbol's variable at every time point.

    In a block `with_scenarios`, a unit may lack a fault_time. It is then left out, unless a unit
    that has one depends on it.
    """

    def __init__(
        self,
        block: Any,
        variables: list[Any],
        regime: str,
        keep_normal: bool,
        parameters: Any = None,
        with_scenarios: bool = False,
    ) -> None:
        self.block, self.variables, self.regime = block, variables, regime
        self.keep_normal, self.with_scenarios = keep_normal, with_scenarios
        self.parameters = parameters  # as they were given, and from the first reading on, as read
        self._lasting: list[str] = []  # components that depend only on the plant
        self._fitted: list[str] = []  # components that depend on the proved rates

    def build(self) -> None:
        """Read the model, prove the rates for all designs, and write every component."""
        # Collections would scan the whole of a large model, again and again.
        with PauseGC(), naming_other_blocks(self.block):
            self._write(self._read())

    def _read(self) -> PlantReading:
        block, model = self.block, self.block.model()
        parameters = read_parameters(self.parameters, model)
        plant = read_plant(block, self.variables, parameters, self.with_scenarios)
        check_parameters(block, self.variables, parameters, self.with_scenarios, plant.basis)
        reading, network = plant.reading, plant.required.put_into(plant.basis.network, present=True)
        symbols = reading.parameters
        self.prover = self._prover_of(network, reading.design, symbols)
        self.parameters, self._symbols, self.design = parameters, symbols, reading.design
        self.required, self._basis, self._home = plant.required, plant.basis, Home.of(block)
        self.clocks = [(t, len(t)) for t in model.component_objects(ContinuousSet, active=True)]
        return plant

    def _prover_of(
        self, network: Network, design: Mapping[str, list[Any]], parameters: Mapping[str, Any]
    ) -> RateProver:
        start = {name: value(data) for name, data in parameters.items()}
        for name, at in design.items():
            start[name] = within_bounds(at[0].value, *map(nearest, network.design[name]))
        only_r1 = self.regime == "R1"
        return RateProver(network, start, frozenset(parameters), only_r1, self.keep_normal)

    def _write(self, plant: PlantReading) -> None:
        block, network, overall = self.block, plant.basis.network, self.prover.overall
        remove(block, [*self._fitted, *self._lasting, *rate_constraints.RATES])
        if block.component("barriers") is None or list(block.barriers) != list(overall.rates):
            remove(block, [*INDEX, "barriers"])
            block.barriers = Set(dimen=2, initialize=list(overall.rates))
            for name in INDEX:
                block.add_component(name, Var(block.barriers))
        self._reset_index(overall)
        before = set(block.component_map())
        self.required.add_rows()
        index_constraints.add_shared_point(block, network)
        if self.keep_normal:
            index_constraints.add_stated_margins(block, self.stated_margins(), overall)
            symbols = {n: unitless(data) for n, data in (self._first() | self._symbols).items()}
            index_constraints.add_implied_margins(block, network, symbols)
        operating_point.add_constant_design(block, self.design, self.prover.bounds)
        guard.add_guard(block, plant.reading.given, self.parameters)
        self.ranges = band_constraints.held_ranges(plant, overall)
        self._levels = band_constraints.levels_of(plant)
        self.hold_operating_point(linear_only=not self.variables)
        self._lasting = [name for name in block.component_map() if name not in before]
        self.write_rates(overall, self.regime)

    def _first(self) -> dict[str, Any]:
        return {name: at[0] for name, at in self.design.items()}

    @contextmanager
    def at_present_parameters(self) -> Iterator[None]:
        """Within this context the rates are proved for the parameters' present values alone.

        Afterwards the block again has those for all their values, whatever was written meanwhile.
        """
        if not self.parameters:
            yield
            return
        read_parameters(self.parameters, self.block.model())  # it refuses one that was freed
        general, symbols = self.prover, self._symbols
        network = at_design(general.network, {name: value(x) for name, x in symbols.items()})
        present = self._prover_of(self.required.put_into(network, present=True), self.design, {})
        self.prover, self._symbols = present, {}
        try:
            self.write_rates(present.overall, self.regime)
            yield
        finally:
            self.prover, self._symbols = general, symbols
            self._cover_every_design(_values_of(self.block, rate_constraints.RATES))

    def _cover_every_design(self, solution: Mapping[str, Mapping[Key, float | None]]) -> None:
        """Write the rates for all designs, and give the variables the values of that solution."""
        self.hold_operating_point(linear_only=False)
        self.write_rates(self.prover.overall, self.regime)
        for name, values in solution.items():
            if isinstance(part := self.block.component(name), Var):
                set_values(part, values)

    @property
    def written(self) -> list[str]:
        return [*self._fitted, *self._lasting, *rate_constraints.RATES, *INDEX, "barriers"]

    def _reset_index(self, proved: ProvedRates) -> None:
        """Bound and initialise d, tau, phi and eta.

        `eta` is left without a value, so that a value shows that the block has been solved.
        """
        for key, window in proved.windows.items():
            unit, top = self._basis.network[key[0]], proved.tops[key]
            slowest = min(proved.size(key, "a"), proved.size(key, "b"))
            ample = significant(_AMPLE * max(unit.fault_time or 0.0, top / slowest), 1)
            d, tau, phi, eta = (self.block.component(name)[key] for name in INDEX)
            d.bounds, eta.bounds = (0.0, max(top, window.most)), (0.0, None)
            tau.bounds = 0.0 if self.required.follows(key[0]) else unit.fault_time, ample
            phi.bounds = 0.0, unit.recovery_time
            if not d.fixed:
                d.set_value(window.reference)
            tau.set_value(proved.fault_times[key[0]])
            phi.fix(unit.recovery_time or ample)
            eta.set_value(None)
        self._index_bounds = self._bounds_of_the_index()

    def _bounds_of_the_index(self) -> list[tuple[Any, ...]]:
        parts = [self.block.component(name) for name in INDEX]
        return [
            (d.lb, d.ub, tau.lb, eta.lb, phi.value, phi.fixed, d.fixed, tau.fixed, eta.fixed)
            for d, tau, phi, eta in zip(*(part.values() for part in parts), strict=True)
        ]

    def has_its_own_bounds(self) -> bool:
        """Whether the user has neither fixed the index nor changed its bounds."""
        now = self._bounds_of_the_index()
        return now == self._index_bounds and not any(data.fixed for data in self.block.d.values())

    def write_rates(self, proved: ProvedRates, regime: str) -> None:
        """Rewrite the rates and the systems R1 and R2. The variables of the index are kept."""
        block, self.proved = self.block, proved
        tables = (*proved.rates.values(), *proved.inflows.values())
        vary = bool(self.variables or proved.by_bands or any(table.factors for table in tables))
        fresh = () if vary and isinstance(block.component("a"), Var) else rate_constraints.RATES
        reformulations = [name for name in block.component_map() if name.startswith("_pyomo_gdp")]
        remove(block, [*reformulations, *self._fitted, *fresh])
        for name in fresh:
            known = {key: table.points[0].bounds.get(name) for key, table in proved.rates.items()}
            rate = Var(block.barriers) if vary else Param(block.barriers, initialize=known)
            block.add_component(name, rate)
        before = set(block.component_map())
        if vary:
            self._bound_rates(regime)
            rate_constraints.add_hulls(block, proved, self._first(), self._symbols)
        for key, table in proved.rates.items() if regime == "gdp" else ():  # a big M needs bounds
            block.eta[key].setub(max(abs(c.bounds["b"] + c.bounds["delta"]) for c in table.points))
        index_constraints.add_systems(block, proved, regime, self.required)
        self._fitted = [name for name in block.component_map() if name not in before]

    def _bound_rates(self, regime: str) -> None:
        for key, table in self.proved.rates.items():
            for name in rate_constraints.RATES:
                reach = 10 * max(abs(c.bounds.get(name, 0.0)) for c in table.columns)
                reach += self.proved.size(key, name)
                ends = (-reach, reach) if regime == "gdp" else (None, None)
                self.block.component(name)[key].bounds = ends
            if self.proved.is_by_bands(key):  # a negative speed would pair with a negative time
                self.block.a[key].setlb(0.0)

    def choose_disjuncts(self) -> None:
        """Say of each margin whether it is in R1 or R2, where the regime leaves that choice."""
        block = self.block
        for key, window in self.proved.windows.items() if self.regime == "gdp" else ():
            is_r1 = block.d[key].value <= window.reference
            block.R1[key].indicator_var.set_value(is_r1)
            block.R2[key].indicator_var.set_value(not is_r1)

    def hold_operating_point(self, linear_only: bool) -> None:
        remove(self.block, operating_point.COMPONENTS)
        self._unheld = band_constraints.add_operating_point(
            self.block, self.ranges, self._levels, self.prover.overall, linear_only
        )

    @property
    def unused(self) -> list[str]:
        return sorted(unused_design_variables(self.prover.network) & self.design.keys())

    @property
    def assumed(self) -> tuple[str, ...]:
        """The assumptions of the proofs, without those about the operating point."""
        laws = (law_assumed(unit, keys) for unit, keys in self.proved.assumed_laws.items())
        return (*self.proved.assumptions, *laws)

    def adopted_starts(self) -> dict[str, dict[str, tuple[float, float]]]:
        return {}

    def assumptions(self) -> Iterator[str]:
        yield from self.assumed
        for name in self._unheld:
            yield (
                f"{name} is assumed to run inside its band and envelope, which no linear "
                "constraint can say. optimize() does hold it there."
            )
        for each in (each for each in self.ranges if not each.at):
            yield (
                f"{each.unit} is assumed to run inside the {each.key}, a variable that the model "
                "has not built. Mention it once, and rebuild the block."
            )
        for time in (time for time, points in self.clocks if len(time) > points):
            yield (
                f"The plant is assumed to run inside its ranges at the points that {time.name} "
                f"has gained. Call {self.block.name}.rebuild()."
            )

    def staleness(self) -> str | None:
        """Return a message if the plant has changed since it was read, and otherwise None."""
        if complaint := guard.complaint(self.block):
            return complaint
        with suppress(ModelError):
            model, twin = self._home.alone(self.block, self)
            now = read_plant(twin.block, twin.variables, twin.parameters, self.with_scenarios).basis
            if self._basis.covers(now) and (self.with_scenarios or not has_a_start(model)):
                return None
        return out_of_date(self.block)

    @property
    def has_moved(self) -> bool:
        """Whether the model that the block was built for has since become part of another."""
        return self._home.has_moved(self.block)

    def take_solution(self, whole: Any) -> None:
        """Copy the index from a solved block on the whole of the model that this one is part of."""
        keys = {k: (self._home.name_of(self.block, k[0]), k[1]) for k in self.block.barriers}
        solved = _values_of(whole, ("d", "tau", "eta", *rate_constraints.RATES))
        own = {name: {key: at[there] for key, there in keys.items()} for name, at in solved.items()}
        self._cover_every_design(own)
        self.choose_disjuncts()

    def adopted_margins(self) -> dict[Key, float]:
        """Return the margins of a solution that is up to date, or else none, with a warning."""
        block, margins = self.block, self.margins()
        if any(block.eta[key].value is None or margins[key] is None for key in margins):
            return {}
        if stale := self.staleness():
            warn(f"{stale} The stated bands are analysed instead.")
            return {}
        rows, overall = (row for row in block.in_band.values() if row.active), self.prover.overall
        if min(margins.values()) < 0 or not all(band_constraints.holds(r, overall) for r in rows):
            warn(f"The model's values do not solve {block.name}, so the stated bands are analysed.")
            return {}
        most = self.stated_margins() if self.keep_normal else {}
        return {
            (self._home.name_of(block, key[0]), key[1]): min(margin, most.get(key, margin))
            for key, margin in margins.items()
        }

    def own_variables(self) -> list[Any]:
        parts = (self.block.component(name) for name in self.written)
        return [part for part in parts if part is not None and part.ctype is Var]

    def users_constraints(self) -> Iterator[Any]:
        own = {id(self.block.component(name)) for name in (*self._lasting, *self._fitted)}
        for part in self.block.model().component_objects(Constraint, active=True):
            if id(part) not in own:
                yield from (row for row in part.values() if row.active)

    def margins(self) -> dict[Key, float]:
        return self.block.d.extract_values()

    def stated_margins(self) -> dict[Key, float]:
        return {
            (name, barrier.name): nearest(barrier.margin)
            for name, unit in self._basis.network.items()
            for barrier in unit.barriers
            if barrier.margin is not None
        }

    def rooms(self) -> dict[Key, float]:
        return band_constraints.rooms(self._levels)

    def rate_rows(self) -> list[Any]:
        """List the constraints that depend on the proved rates."""
        parts = map(self.block.component, self._fitted)
        return [row for part in parts if part.ctype is Constraint for row in part.values()]

    def design_data(self) -> list[Any]:
        return [data for datas in self.design.values() for data in datas]
