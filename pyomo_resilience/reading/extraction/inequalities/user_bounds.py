"""Picks out the bounds that the user set, and proves them on the bands or leaves them to a tube."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.flows import flow_assumption
from pyomo_resilience.model.network import Network
from pyomo_resilience.numerics.algebra.expression import Expr, constant, exact
from pyomo_resilience.numerics.algebra.functions import substitute
from pyomo_resilience.numerics.bounds.obligation import Range
from pyomo_resilience.reading.annotation.expressions import data_in
from pyomo_resilience.reading.extraction import idaes
from pyomo_resilience.reading.extraction.assumptions import Assumption
from pyomo_resilience.reading.extraction.components.equations import Equation
from pyomo_resilience.reading.extraction.components.quantities import Quantity, bounds_of
from pyomo_resilience.reading.extraction.reduction.index_reduction import Reduction
from pyomo_resilience.reading.extraction.structure.feedthrough import Feedthrough
from pyomo_resilience.reading.extraction.system import System
from pyomo_resilience.reading.extraction.time_dependence.rules import declared_bounds

from .capacities import IF_IT_IS_A_TARGET, Capacity, gaps
from .forward_flows import ForwardFlow
from .implications import Implications
from .own_limits import OwnLimits, cannot_stop


class UserBounds:
    """Checks the user's bounds. `banded` names the units proved by bands, and not by tubes.

    Attributes:
        capacities: The bounds that are left for the tubes to prove.
        superseded: Those that a limit makes needless, which count only in a peak past it.
        stops: Those short of a limit that also count if a safeguard or a recipe can turn the plant.
        held: By state that no limit depends on, those of its own bounds that its rate proves.
        unproved_in_bands: By the text of each assumption, the gaps that were not proved ≥ 0.
    """

    def __init__(
        self,
        system: System,
        feedthrough: Feedthrough,
        implied: Implications,
        reduction: Reduction,
        network: Network,
        banded: Collection[str],
    ) -> None:
        self._system, self.feedthrough, self._implied = system, feedthrough, implied
        self._implicit, self._formulas = reduction.implicit, reduction.formulas()
        self._banded, self._is_a_design = set(banded), bool(network.design)
        self._limits = OwnLimits(system, feedthrough, banded)
        self._holder = {state: unit.name for unit in network.values() for state in unit.rates}
        self.capacities: list[Capacity] = []
        self.superseded: list[Capacity] = []
        self.stops: list[Capacity] = []
        self.held: dict[str, Range] = {}
        self.unproved_in_bands: dict[str, tuple[Expr, ...]] = {}

    def bounds_that_count(self, quantity: Quantity) -> tuple[Any, Any]:
        """Return the (lo, hi) of a variable's bounds that may be physical capacities.

        A bound at the first or last time alone is a target, and that a total is ≥ 0 is no capacity.
        IDAES bounds nearly all properties to guide a solver. Those count only on an input's alias.
        """
        adapter, datas = idaes.adapter(quantity.block), self._in_between(quantity)
        lows, highs = zip(*map(bounds_of, datas), strict=True)
        lo = adapter.lower_bound(max((end for end in lows if end is not None), default=None))
        hi = min((end for end in highs if end is not None), default=None)
        if (lo, hi) != (None, None) and self._is_declared_by_idaes(quantity):
            least, most = declared_bounds(datas[0]) or (lo, hi)
            is_physical = lo == 0 and idaes.meaning(quantity).is_property
            lo = None if is_physical or lo == adapter.lower_bound(least) else lo
            hi = None if hi == most else hi
        if lo == 0 and self.feedthrough.is_a_total(quantity):
            lo = None
        return None if lo is None else exact(lo), None if hi is None else exact(hi)

    def _in_between(self, quantity: Quantity) -> list[Any]:
        """Return a quantity's data at the interior time points, or all data if there are none."""
        system, at = self._system, quantity.at
        ends = (system.times[0], system.times[-1]) if system.time_grid.is_dynamic else ()
        return [data for when, data in at.items() if len(at) <= 2 or when not in ends]

    def _is_declared_by_idaes(self, quantity: Quantity) -> bool:
        """Whether the declared bounds are IDAES's own.

        A variable on a unit model may be the user's, so its bounds count if the plant uses it.
        """
        if idaes.adapter(quantity.block).is_internal:
            return not self._is_an_input(quantity)
        is_an_output = quantity not in self.feedthrough.selected
        is_of_a_unit = is_an_output and idaes.unit_around(quantity.block) is not None
        return is_of_a_unit and not self.feedthrough.drivers({quantity})

    def _is_an_input(self, quantity: Quantity) -> bool:
        name: str | None = quantity.name
        while name in self._formulas:
            name = self._formulas[name].name
        return name in self._implied.unit_of

    def may_be_a_capacity(self, row: Any, quantities: set[Quantity], is_linking: bool) -> bool:
        """Whether an inequality that involves no input may be a capacity, and not just a target.

        In a steady model, one on the states alone, such as a purity, is a target for the operating
        point. An upper bound on flows is still a capacity.
        """
        system, feedthrough = self._system, self.feedthrough
        moving = {q for q in quantities & system.unknown if feedthrough.is_determined(q)}
        if is_linking and not moving <= feedthrough.selected:
            return False
        if moving and all(
            idaes.meaning(q).is_flow and self._implied.relaxing_directions(row, q) == {-1}
            for q in moving
        ):
            return True
        return any(
            system.time_grid.is_dynamic
            or feedthrough.holds_a_value(q)
            or (q in feedthrough.selected - system.states and not idaes.meaning(q).is_property)
            for q in moving
        )

    def is_for_tubes(self, drivers: list[str]) -> bool:
        return self._banded.isdisjoint(self._implied.unit_of[name] for name in drivers)

    def of_rows(
        self, name: str, rows: list[Any], quantities: set[Quantity]
    ) -> Iterator[Assumption]:
        """Check an inequality, given one row for each form that it has over time.

        With no rows it cannot be checked, and becomes an assumption if it matters.
        """
        body = rows[0].to_bounded_expression()[1] if rows and rows[0].expr.nargs() == 2 else None
        body = rows[0].expr.args[1] if rows and body is None else body
        is_bare = body is not None and body.is_variable_type()
        variable = self._system.quantities.locate(body)[0] if is_bare else None
        name = f"the expression in {name}" if variable is None else f"{variable.name} (in {name})"
        narrowest: dict[Expr | None, Range] = {} if rows else {None: (None, None)}
        for expr, ends in (side for row in rows for side in self._implied.written_sides(row)):
            if (
                variable is not None
                and expr is not None
                and expr == self._implied.written(variable)
            ):
                ends = self._set_aside(variable, ends)
            if ends != (None, None):
                narrowest[expr] = _intersection(ends, narrowest.get(expr, ends))
        for expr, ends in narrowest.items():
            yield from self._record(self._capacity(name, expr, ends, quantities))

    def of_variable(self, quantity: Quantity, ends: Range, varies: bool) -> Iterator[Assumption]:
        """Check a variable's bounds. `varies` means that they may differ between time points."""
        system, name = self._system, quantity.name
        if (ends := self._set_aside(quantity, ends)) == (None, None) and not varies:
            return
        levels = (end for data in quantity.at.values() for end in (data.lower, data.upper))
        in_levels = (system.quantities.located.get(id(d)) for end in levels for d in data_in(end))
        varies |= any(found and found[0].name in system.values.moving for found in in_levels)
        capacity = self._capacity(name, self._implied.written(quantity), ends, {quantity})
        if varies and capacity.affects_plant:
            text = (
                f"{name} is assumed to stay within its bounds, which may take other values than "
                "at the time points. Discretise the model, or write them as an inequality."
            )
            yield Assumption(text, list(capacity.reads))
        is_own = name in self._holder or name in self._implicit
        is_constant = quantity.bounds == quantity.narrowest_bounds
        is_interior = len(set(map(bounds_of, self._in_between(quantity)))) == 1
        is_guarded = is_own and (is_constant or is_interior)
        yield from self._record(
            capacity, is_guarded or self._is_of_a_unit_model(quantity), quantity
        )

    def of_flow(self, flow: ForwardFlow) -> Iterator[Assumption]:
        """Check that a flow goes forward. A tube needs that if it follows the flow's vessel."""
        units = {self._holder[x] for x in flow.behind if x in self._holder}
        if not units <= self._banded or not units:
            sources = flow.behind & (self._holder.keys() | self._implied.unit_of.keys())
            self.capacities.append(
                Capacity(
                    flow.name,
                    flow.expr,
                    (exact(0), None),
                    frozenset(flow.reads),
                    frozenset(sources),
                    drivers=(),
                    is_used=False,
                    holds_a_value=False,
                    find_shared=lambda: (frozenset(flow.held), False),
                )
            )
        is_banded = not units.isdisjoint(self._banded) if units else bool(self._banded)
        proofs = self._implied.holds_at_roots_in_bands, self._implied.holds_in_bands
        if is_banded and (flow.expr is None or not any(holds(flow.expr) for holds in proofs)):
            doubt = "within the limits, the envelope and the inputs' ranges"
            text = f"{flow_assumption(flow.name, doubt)} Or narrow those ranges."
            yield Assumption(text, list(flow.reads))

    def _is_of_a_unit_model(self, quantity: Quantity) -> bool:
        """Whether IDAES wrote both its equation and its bounds, which then only guide a solver."""
        relation = self.feedthrough.definers.get(quantity)
        if not isinstance(relation, Equation) or idaes.unit_around(quantity.block) is None:
            return False
        is_stock = idaes.is_of_the_library(relation) or idaes.adapter(relation.block).is_internal
        is_driven = idaes.adapter(relation.block).is_controller
        return is_stock and not is_driven and declared_bounds(quantity.sample) == quantity.bounds

    def _capacity(
        self, name: str, expr: Expr | None, ends: Range, quantities: set[Quantity]
    ) -> Capacity:
        feedthrough = self.feedthrough
        moving = {q for q in quantities if q.name not in self._system.values.numbers}
        return Capacity(
            name,
            expr,
            ends,
            frozenset(feedthrough.read_by(quantities)),
            frozenset(q.name for q in feedthrough.sources(quantities)),
            tuple(feedthrough.drivers(quantities)),
            not moving.isdisjoint(feedthrough.selected),
            any(map(feedthrough.holds_a_value, moving)),
            partial(self._shared_with_the_plant, moving),
        )

    def _shared_with_the_plant(self, moving: set[Quantity]) -> tuple[frozenset[Quantity], bool]:
        """Return a Capacity's `shared` and `is_drawn_on`."""
        system, feedthrough = self._system, self.feedthrough
        ancestors = feedthrough.ancestors(moving)
        common = ancestors & feedthrough.selected
        free = feedthrough.sources(moving) & system.unknown - system.states
        if any(None in q.at and q not in feedthrough.selected for q in free):
            common = set()  # it only sizes equipment that the selected equations do not use
        inventories = filter(feedthrough.is_an_inventory, ancestors & self._left_out)
        drawn_on = feedthrough.ancestors(inventories) & common
        varying = {q for q in common if q.name not in system.values.numbers}
        return frozenset(drawn_on | varying), bool(drawn_on)

    def _record(
        self, capacity: Capacity, is_guarded: bool = False, variable: Quantity | None = None
    ) -> Iterator[Assumption]:
        """Record a capacity for the tubes, and try to prove it on the ranges of banded units.

        `is_guarded` means that the band's proof already covers it, as it does a state's own bounds.
        `variable` is the bounded variable, if there is just one.
        """
        if capacity.is_always_met:
            return
        if self._is_a_design and capacity.sources.isdisjoint(x.name for x in self._system.states):
            return  # no fault moves it, so the design's solver enforces it
        left_out = {x.name: x for x in self._left_out if x.name in capacity.sources}
        if left_out and (not capacity.affects_plant or self._cannot_be_passed(capacity, left_out)):
            return
        units = {self._holder[x] for x in capacity.sources if x in self._holder}
        if not units <= self._banded or not units:
            self.capacities.append(capacity)
        is_banded = not units.isdisjoint(self._banded) if units else bool(self._banded)
        if is_guarded or capacity.drivers or not (is_banded and capacity.affects_plant):
            return
        affected = list(capacity.reads or capacity.shared)
        if capacity.expr is None or left_out:
            yield Assumption(capacity.unchecked(left_out), affected)
        elif unproved := self._open_in_bands(capacity.expr, capacity.ends, variable):
            text = (
                f"{capacity.name} is assumed to follow its equation beyond its bounds, which the "
                "limits and the envelope do not keep it within. If it saturates, list it under "
                f"inputs, which clips its law, or else narrow the envelope. {IF_IT_IS_A_TARGET}"
            )
            self.unproved_in_bands[text] = (*self.unproved_in_bands.get(text, ()), *unproved)
            yield Assumption(text, affected)

    @cached_property
    def _left_out(self) -> set[Quantity]:
        """The states that nothing annotated depends on."""
        return self._system.states - {q.state or q for q in self.feedthrough.selected}

    def rate_if_left_out(self, name: str) -> Expr | None:
        """Return the rate of a state that nothing annotated depends on, if it can be written."""
        state = next((x for x in self._left_out if x.name == name), None)
        rate = None if state is None else self.feedthrough.rate_of.get(state)
        return None if rate is None else self._implied.written(rate)

    def _cannot_be_passed(self, capacity: Capacity, left_out: dict[str, Quantity]) -> bool:
        """Whether a bound can be proved without extracting the states that were left out.

        Either it holds on the ranges, or the state's rate points inward at the bound. Every other
        variable is taken within its own bounds, which are proved or assumed in turn.
        """
        if capacity.expr is None:
            return False
        system, implied, feedthrough = self._system, self._implied, self.feedthrough
        ancestors = feedthrough.ancestors(left_out.values()) | capacity.reads
        bounds = {
            q.name: self._limits.not_superseded(q, self.bounds_that_count(q))
            for q in ancestors
            if q.at and q.is_variable and q in system.unknown and q.name != capacity.name
            if q in feedthrough.selected or q in system.states
        }

        def holds(gap: Expr) -> bool:
            if capacity.name not in left_out and implied.holds_in_bands(gap, bounds):
                return True
            name, *others = sorted(gap.symbols) or [""]
            line = None if others or name not in left_out else gap.affine_in(name)
            if line is None or not (slope := line[0].value) or line[1].value is None:
                return False
            if (rate := feedthrough.rate_of.get(left_out[name])) is None:
                return False
            face = {name: constant(-line[1].value / slope)}
            for form in (implied.written_in_own_states(rate, 1), implied.written(rate)):
                with suppress(ArithmeticError, ModelError):
                    if form is not None and implied.holds_in_bands(
                        substitute(form, face) * slope, bounds
                    ):
                        return True
            return False

        lo, hi = capacity.ends
        held = (
            lo if lo is not None and holds(capacity.expr - lo) else None,
            hi if hi is not None and holds(hi - capacity.expr) else None,
        )
        if capacity.name in left_out:
            self.held[capacity.name] = held
        return held == (lo, hi)

    def _open_in_bands(self, expr: Expr, ends: Range, variable: Quantity | None) -> list[Expr]:
        """Return the gaps that are proved neither in the coordinates nor in the model's states."""
        implied, system = self._implied, self._system
        unproved = [gap for gap in gaps(expr, ends) if not implied.holds_in_bands(gap)]
        if not unproved or variable is None or variable in system.states:
            return unproved
        if (own := implied.written_in_own_states(variable)) is None:
            return unproved
        enveloped = {unit.keys[key] for unit in system.units for key in unit.roles.envelope}
        states = self.feedthrough.sources({variable}) & system.states - enveloped
        bounds = {
            q.name: self._limits.not_superseded(q, self.bounds_that_count(q))
            for q in states
            if q.at
        }
        pairs = zip(gaps(expr, ends), gaps(own, ends), strict=True)
        return [
            g for g, same in pairs if g in unproved and not implied.holds_in_bands(same, bounds)
        ]

    def _set_aside(self, quantity: Quantity, ends: Range) -> Range:
        """Return the ends that no limit supersedes, and record the others."""
        kept = self._limits.not_superseded(quantity, ends)
        if kept != ends and not (self._banded or cannot_stop(quantity)):
            short, expr = (
                self._limits.short_of_limits(quantity, ends),
                self._implied.written(quantity),
            )
            stops = self.superseded if self._limits.is_the_only_limit(quantity) else self.stops
            for found, own in ((self.superseded, _but(ends, short)), (stops, _but(short, kept))):
                if own != (None, None):
                    found.append(self._capacity(quantity.name, expr, own, {quantity}))
        return kept


def _but(ends: Range, others: Range) -> Range:
    lo, hi = (end if other is None else None for end, other in zip(ends, others, strict=True))
    return lo, hi


def _intersection(a: Range, b: Range) -> Range:
    lows, highs = ([end for end in pair if end is not None] for pair in zip(a, b, strict=True))
    return max(lows, default=None), min(highs, default=None)
