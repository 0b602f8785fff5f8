"""Builds the Network from the reduced equations and the annotations."""

from collections import defaultdict
from dataclasses import replace

from flint import fmpq

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.network import Network, middle_of
from pyomo_resilience.model.plant import Barrier, Implicit, reached_from
from pyomo_resilience.model.units import Input, Span, Subsystem
from pyomo_resilience.numerics.algebra.expression import Expr, exact, symbol
from pyomo_resilience.reading.annotation import amounts
from pyomo_resilience.wording import listing

from . import idaes
from .components.equations import Equation
from .components.quantities import Quantity
from .components.stencils import has_a_length
from .couplings import Link, Splitter
from .idaes.equilibrium import ROWS
from .options import Purpose
from .reduction.index_reduction import Reduction, bounded_work
from .reduction.model_solution import ModelSolution
from .system import System, Unit
from .time_dependence.time_grid import time_unit


class Assembly:
    def __init__(
        self, system: System, equations: list[Equation], reduction: Reduction, links: list[Link]
    ) -> None:
        self._system, self._reduction, self._links = system, reduction, links
        self._owner, tiers = reduction.dae.owner, reduction.dae.tiers
        self._units = {unit.name: unit for unit in system.units}
        self._values: dict[Quantity, Expr] = {}
        self._stated = {u.keys[key]: s for u in system.units for key, s in u.roles.envelope.items()}
        self._time_unit = time_unit(
            [unit.roles for unit in system.units],
            {volume.name: idaes.adapter(volume).time_unit(volume) for volume in system.steady},
            {q for equation in equations for q in equation.quantities if q.state is not None},
        )
        system.values.disturbances |= {n: (fmpq(0), cap) for n, cap in reduction.capped.items()}

        in_barriers = {s for name in reduction.dae.watched for s in reduction.value(name).symbols}
        self._states: dict[str, list[str]] = {name: [] for name in self._units}
        for name in sorted(reduction.local_rates, key=lambda name: (tiers[name], name)):
            if name not in reduction.implicit or name in in_barriers:
                self._states.setdefault(self._owner(name), []).append(name)
        self._holder = {name: unit for unit, names in self._states.items() for name in names}
        self._holder |= {q.name: unit.name for q, (unit, _) in system.inputs.items()}

        own: dict[str, list[Equation]] = defaultdict(list)
        # The model's values solve its smoothed equations, and not a regime's exact ones.
        equations = [equation for equation in equations if f".{ROWS}[" not in equation.name]
        for equation in equations:
            unknown = equation.quantities & system.unknown
            owners = {self._owner(q.name) for q in [q for q in unknown if q.state] or unknown}
            if len(owners) == 1 and not equation.is_stream:
                own[owners.pop()].append(equation)
        self.solution = ModelSolution(system, own, equations)

    def network(self) -> Network:
        system, reduction = self._system, self._reduction
        self._refuse_a_volume_that_jumps()
        self._subsystems = {}
        for name in self._states:
            with bounded_work(name):
                self._subsystems[name] = self._subsystem(name)
        splitter = Splitter(
            reduction, self._links, set(self._states), self._holder.get, self._middle
        )
        units, couplings = dict(self._subsystems), []
        # A tube follows the whole plant, and needs no couplings.
        for name, subsystem in () if system.purpose is Purpose.TUBES else self._subsystems.items():
            with bounded_work(name):
                alone, more = splitter.split(name, subsystem.rates)
            units[name] = replace(subsystem, alone=alone)
            couplings += more
        network = Network(
            units,
            tuple(couplings),
            {},
            design=dict(system.values.design),
            time_unit="" if self._time_unit is None else str(self._time_unit),
            notes=tuple(
                f"Left out as {kind}: {listing(names, 12)}."
                for kind, names in sorted(system.reader.left_out.items())
            ),
        )
        return self.with_definitions(network)

    def with_definitions(self, network: Network) -> Network:
        """Give the network each disturbance, signal and implicit variable that its units use."""
        system, reduction = self._system, self._reduction
        symbols = (name for unit in network.values() for name in unit.symbols)
        used = reached_from(symbols, (reduction.signals | reduction.implicit).get)
        return replace(
            network,
            disturbances={n: r for n, r in sorted(system.values.disturbances.items()) if n in used},
            signals={name: expr for name, expr in reduction.signals.items() if name in used},
            implicit={
                name: Implicit(residual, 1.0, *self.range_of(system.quantities[name]))
                for name, residual in reduction.implicit.items()
                if name in used
            },
        )

    def _refuse_a_volume_that_jumps(self) -> None:
        """Refuse a vessel's volume that an equation ties to something that a fault can move."""
        system, reduction = self._system, self._reduction
        moving = {q.name for q in system.inputs} | system.stated_disturbances.keys()
        sizes = (
            data for each in system.steady for data in (each.component("volume") or {}).values()
        )
        for name in sorted({system.quantities.locate(data)[0].name for data in sizes}):
            follows = reduction.value(name).symbols if name in reduction.dae.tiers else ()
            if causes := reached_from(follows, reduction.signals.get) & moving:
                raise ModelError(
                    f"An equation makes {name} follow {listing(sorted(causes))} with no lag. If it "
                    "only sizes the vessel, fix the volume and deactivate that equation."
                )

    def _subsystem(self, name: str) -> Subsystem:
        reduction, quantities = self._reduction, self._system.quantities
        rates = {x: reduction.finished(reduction.local_rates[x]) for x in self._states[name]}
        for state, rate in rates.items():
            reduction.check(rate, f"the rate of {state}")
        unit = self._units.get(name)
        components = {state: quantities[state].at for state in rates}
        subsystem = Subsystem(name, rates, rates, envelope=self._bounds(name), annotated=False)
        if unit is not None:
            for key, entry in (*unit.roles.limits.items(), *unit.roles.envelope.items()):
                if unit.keys[key].name in rates:
                    components[unit.keys[key].name] = entry.found.at
            stated = tuple(
                Span(
                    key,
                    self.value_of(unit.keys[key]) * entry.scale,
                    _exact(entry.lo),
                    _exact(entry.hi),
                )
                for key, entry in unit.roles.envelope.items()
            )
            subsystem = replace(
                subsystem,
                barriers=self._barriers(unit),
                inputs=tuple(self._input(unit, key) for key in unit.roles.inputs),
                envelope=stated + subsystem.envelope,
                fault_time=self._duration(unit, "fault_time"),
                recovery_time=self._duration(unit, "recovery_time"),
                annotated=True,
                synthesize=unit.roles.annotation.synthesize,
            )
            _refuse_a_loop_of_laws(unit, subsystem.inputs)
        return replace(subsystem, operating_points=self.solution.points(name, components))

    def value_of(self, quantity: Quantity) -> Expr:
        if quantity not in self._system.unknown:
            return self._system.values.convert(quantity.name)
        if quantity not in self._values:
            expr = self._reduction.value(quantity.name)
            self._reduction.check(expr, quantity.name)
            self._values[quantity] = expr
        return self._values[quantity]

    def _limited(self, unit: Unit, quantity: Quantity) -> Expr:
        """Return a limited quantity's expression. For a band it may use only the unit's states."""
        expr = self.value_of(quantity)
        is_a_wall = quantity not in self._system.limited and has_a_length(quantity)
        if (expr.symbols or is_a_wall) and self._system.purpose.follows(unit.has_start):
            return expr
        moving = expr.symbols - self._system.values.design.keys()
        if not moving:
            raise ModelError(
                f"{quantity.name} does not depend on any state of {unit.name}: the equations hold "
                "it constant. Put the limit on a quantity that the dynamics move."
            )
        for name in sorted(moving - set(self._states[unit.name])):
            if (
                self._holder.get(name) in (None, unit.name)
                or name not in self._reduction.local_rates
            ):
                raise ModelError(
                    f"{quantity.name} follows {name} with no lag, so it can jump and no time "
                    f"can be proved for it. Put the limit on a quantity that only the states of "
                    f"{unit.name} determine."
                )
            raise ModelError(
                f"{quantity.name} depends on {name}, a state of {self._holder[name]}. State the "
                "limit on that unit, or annotate one block that holds both."
            )
        return expr

    def _barriers(self, unit: Unit) -> tuple[Barrier, ...]:
        barriers = []
        for key, limit in unit.roles.limits.items():
            y, band = (
                self._limited(unit, unit.keys[key]) * limit.scale,
                unit.roles.normal.get(key),
            )
            for side, sign, end, edge in (
                ("lower", 1, limit.lo, band and band.lo),
                ("upper", -1, limit.hi, band and band.hi),
            ):
                if end is not None:
                    margin = None if edge is None else (exact(edge) - exact(end)) * sign
                    barriers.append(Barrier(f"{key}:{side}", (y - end) * sign, margin, exact(end)))
        if unit.barrier is not None:
            h = self._limited(unit, unit.barrier)
            barriers.append(Barrier("barrier", h, _exact(unit.margin)))
        return tuple(barriers)

    def _input(self, unit: Unit, key: str) -> Input:
        entry, faults = unit.roles.inputs[key], unit.roles.annotation.faults
        lo, hi = map(self._system.values.amount, (entry.lo, entry.hi))
        law = self.value_of(unit.laws[key]) if key in unit.laws else None
        return Input(key, unit.keys[key].name, lo, hi, faults is None or key in faults, law)

    def _duration(self, unit: Unit, argument: str) -> float | None:
        given = getattr(unit.roles.annotation, argument)
        where = f"{argument} of {unit.name}"
        return None if given is None else amounts.duration(given, self._time_unit, where)

    def _bounds(self, unit: str) -> tuple[Span, ...]:
        """Use the variables' own bounds for the sides that the annotation leaves open."""
        system = self._system
        found = [system.quantities[state] for state in self._states[unit]]
        # A steady volume that is not fixed is a design variable, and its bounds are no envelope.
        sizes = (q for q in found if q.local_name == "volume")
        volumes = [q for q in sizes if any(q.block is volume for volume in system.steady)]
        named = self._units[unit].keys.values() if unit in self._units else ()
        for volume in (q for q in volumes if q not in named):
            raise ModelError(
                f"{idaes.public_name(volume) or volume.name} is free, in a steady flowsheet. Fix "
                "it, or list it in ResilienceBlock(design=[...]). If it really rises and falls, "
                "give it limits or an envelope."
            )
        found = [q for q in found if q not in volumes]
        loose = {
            id(q.block) for q in found if idaes.meaning(q).is_fraction and q not in self._stated
        }
        if loose:  # the fraction that the others determine keeps their sum below one
            found += [
                q
                for name in self._reduction.dae.tiers
                if idaes.meaning(q := system.quantities[name]).is_fraction and id(q.block) in loose
                if q not in found and q not in self._stated
                if idaes.meaning(q).coordinate_rank is not None
            ]
        spans: dict[Expr, Span] = {}  # a package has several names for one fraction
        for quantity in found:
            lo, hi = _own_bounds(quantity)
            if (lo, hi) != (None, None):
                key, expr = quantity.name.removeprefix(unit + "."), self.value_of(quantity)
                spans.setdefault(expr, Span(key, expr, lo, hi, stated=False))
        return tuple(spans.values())

    def range_of(self, quantity: Quantity) -> tuple[fmpq | None, fmpq | None]:
        lo, hi = _own_bounds(quantity)
        if (entry := self._stated.get(quantity)) is None:
            return lo, hi
        ends = [None if end is None else exact(end / entry.scale) for end in (entry.lo, entry.hi)]
        least, most = ends[:: 1 if entry.scale > 0 else -1]
        return lo if least is None else least, hi if most is None else most

    def _middle(self, name: str) -> Expr:
        middle = middle_of(self._subsystems[self._holder[name]], name)
        return symbol(name) if middle is None else middle


def _refuse_a_loop_of_laws(unit: Unit, inputs: tuple[Input, ...]) -> None:
    laws = {u.symbol: u for u in inputs if u.law is not None}
    while free := [n for n, u in laws.items() if u.law is None or u.law.symbols.isdisjoint(laws)]:
        laws = {name: u for name, u in laws.items() if name not in free}
    if laws:
        raise ModelError(
            f"{listing(unit.laws[u.key].name for u in laws.values())} depends on the input "
            f"{listing(laws)}, which makes an algebraic loop. Write the law in states, "
            "disturbances and inputs that do not follow it."
        )


def _exact(number: float | None) -> fmpq | None:
    return None if number is None else exact(number)


def _own_bounds(quantity: Quantity) -> tuple[fmpq | None, fmpq | None]:
    lo, hi = quantity.bounds
    return _exact(idaes.adapter(quantity.block).lower_bound(lo)), _exact(hi)
