"""Writes the variables and constraints of a ResilienceBlock whose units all have bands."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from pyomo.core import Constraint, Param, Set, Var
from pyomo.dae import ContinuousSet

from pyomo_resilience.design.shared import guard, operating_point
from pyomo_resilience.design.shared.model_edits import out_of_date, remove
from pyomo_resilience.design.shared.networks import proof_inputs, unused_design_variables
from pyomo_resilience.design.shared.points import within_bounds
from pyomo_resilience.design.shared.reading import read
from pyomo_resilience.design.shared.to_pyomo import unitless
from pyomo_resilience.errors import ModelError
from pyomo_resilience.numerics.algebra.display import significant
from pyomo_resilience.numerics.algebra.expression import nearest
from pyomo_resilience.reading.scenarios.normal_operation import has_a_start
from pyomo_resilience.results.units.sentences import law_assumed

from . import band_constraints, index_constraints, rate_constraints
from .proved_rates import Key, ProvedRates, RateProver

INDEX = ("d", "tau", "phi", "eta")
_AMPLE = 1e3  # this multiple of the natural time scale stands in for an unlimited time


class Formulation:
    """The internal state of a block, which `optimize` shares and users do not see.

    `prover.overall` are the rates for all designs, and `proved` those that the block now holds.
    `design` has each design symbol's variable at every time point.
    """

    def __init__(self, block: Any, variables: list[Any], regime: str, keep_normal: bool) -> None:
        self.block, self.variables, self.regime = block, variables, regime
        self.keep_normal = keep_normal
        self._lasting: list[str] = []  # components that depend only on the plant
        self._fitted: list[str] = []  # components that depend on the proved rates

    def build(self) -> None:
        """Read the model, prove the rates for all designs, and write every component."""
        block, model = self.block, self.block.model()
        reading = read(model, self.variables)
        network = reading.network
        if not any(unit.barriers for unit in network.values()):
            raise ModelError(f"No unit of {model.name} has limits or a barrier. Give some.")
        self.bounds = {n: (nearest(lo), nearest(hi)) for n, (lo, hi) in network.design.items()}
        start = {n: within_bounds(at[0].value, *self.bounds[n]) for n, at in reading.design.items()}
        self.prover = RateProver(network, start, self.regime == "R1", self.keep_normal)
        self.design, self._times, overall = reading.design, reading.times, self.prover.overall
        self.clocks = [(t, len(t)) for t in model.component_objects(ContinuousSet, active=True)]

        remove(block, [*self._fitted, *self._lasting, *rate_constraints.RATES])
        if block.component("barriers") is None or list(block.barriers) != list(overall.rates):
            remove(block, [*INDEX, "barriers"])
            block.barriers = Set(dimen=2, initialize=list(overall.rates))
            for name in INDEX:
                block.add_component(name, Var(block.barriers))
        self._reset_index(overall)
        before = set(block.component_map())
        index_constraints.add_shared_point(block, network)
        if self.keep_normal:
            index_constraints.add_stated_margins(block, self.stated_margins(), overall)
            design = {name: unitless(at[0]) for name, at in reading.design.items()}
            index_constraints.add_implied_margins(block, network, design)
        operating_point.add_constant_design(block, reading.design, self.bounds)
        guard.add_guard(block, reading.given)
        self.ranges = band_constraints.held_ranges(reading, overall)
        self.hold_operating_point(linear_only=not self.variables)
        self._lasting = [name for name in block.component_map() if name not in before]
        self.write_rates(overall, self.regime)

    @property
    def written(self) -> list[str]:
        return [*self._fitted, *self._lasting, *rate_constraints.RATES, *INDEX, "barriers"]

    def _reset_index(self, proved: ProvedRates) -> None:
        """Bound and initialise d, tau, phi and eta.

        `eta` is left without a value, so that a value shows that the block has been solved.
        """
        for key, window in proved.windows.items():
            unit, top = self.prover.network[key[0]], proved.tops[key]
            slowest = min(proved.size(key, "a"), proved.size(key, "b"))
            ample = significant(_AMPLE * max(unit.fault_time or 0.0, top / slowest), 1)
            d, tau, phi, eta = (self.block.component(name)[key] for name in INDEX)
            d.bounds, tau.bounds = (0.0, max(top, window.most)), (unit.fault_time, ample)
            phi.bounds, eta.bounds = (0.0, unit.recovery_time), (0.0, None)
            if not d.fixed:
                d.set_value(window.reference)
            tau.set_value(unit.fault_time)
            phi.fix(unit.recovery_time or ample)
            eta.set_value(None)

    def write_rates(self, proved: ProvedRates, regime: str) -> None:
        """Rewrite the rates and the systems R1 and R2. The variables of the index are kept."""
        block, self.proved = self.block, proved
        vary = bool(self.variables) or proved.by_bands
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
            rate_constraints.add_hulls(
                block, proved, {name: at[0] for name, at in self.design.items()}
            )
        for key, table in proved.rates.items() if regime == "gdp" else ():  # a big M needs bounds
            block.eta[key].setub(max(abs(c.bounds["b"] + c.bounds["delta"]) for c in table.points))
        index_constraints.add_systems(block, proved, regime)
        self._fitted = [name for name in block.component_map() if name not in before]

    def _bound_rates(self, regime: str) -> None:
        for key, table in self.proved.rates.items():
            for name in rate_constraints.RATES:
                reach = 10 * max(abs(c.bounds.get(name, 0.0)) for c in (*table.points, *table.rays))
                reach += self.proved.size(key, name)
                ends = (-reach, reach) if regime == "gdp" else (None, None)
                self.block.component(name)[key].bounds = ends
            if self.proved.by_bands:  # a negative speed would pair with a negative time
                self.block.a[key].setlb(0.0)

    def hold_operating_point(self, linear_only: bool) -> None:
        remove(self.block, operating_point.COMPONENTS)
        self._unheld = band_constraints.add_operating_point(
            self.block, self.ranges, self.prover.overall, self._times, linear_only
        )

    @property
    def unused(self) -> list[str]:
        return sorted(unused_design_variables(self.prover.network))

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
        with suppress(ModelError):
            reading, then = read(self.block.model(), self.variables), self.prover.as_read
            bounds = ((*then.design[n], *ends) for n, ends in reading.network.design.items())
            if (
                proof_inputs(reading.network) == proof_inputs(then)
                and reading.times == self._times
                and not has_a_start(self.block.model())
                and all(least <= lo and hi <= most for least, most, lo, hi in bounds)
            ):
                return None
        return out_of_date(self.block)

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
            for name, unit in self.prover.as_read.items()
            for barrier in unit.barriers
            if barrier.margin is not None
        }

    def rooms(self) -> dict[Key, float]:
        return band_constraints.rooms(self.block.model(), self._times)

    def rate_rows(self) -> list[Any]:
        """List the constraints that depend on the proved rates."""
        parts = map(self.block.component, self._fitted)
        return [row for part in parts if part.ctype is Constraint for row in part.values()]

    def design_data(self) -> list[Any]:
        return [data for datas in self.design.values() for data in datas]
