"""Sorts a model's states and signals into those of the control system and those of the process.

A sensor's error enters only the former. Equations alone cannot tell a filter from a tank, so some
states stay *open*: they may be either. Nothing here depends on where the limits are.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from copy import copy
from itertools import product

from flint import fmpq

from pyomo_resilience.errors import ModelError
from pyomo_resilience.numerics.algebra.expression import Expr, replace_atoms, symbol
from pyomo_resilience.reading.extraction import idaes
from pyomo_resilience.reading.extraction.components.equations import Equation
from pyomo_resilience.reading.extraction.components.quantities import Quantity
from pyomo_resilience.reading.extraction.options import Exposure
from pyomo_resilience.reading.extraction.reader import Extraction
from pyomo_resilience.reading.extraction.reduction.tearing import simplified
from pyomo_resilience.reading.extraction.structure.matching import Matching

_SWITCHES = {"if", "clip", "ramp", "abs", "sign", "tanh"}
_MOST_KEPT = 256  # sets of physical variables, each as large as the plant


class ControlSystem:
    """The dependency graph of the model, as seen by its control system.

    It is the same in every scenario, but for the `sensors` and the `open_states` that they leave.

    Attributes:
        exposure: The scenario's, with the quantity for each of its names in `named`.
        controller_states: The states that certainly belong to the control system.
        open_states: The states that may belong to it. All others are physical.
        definition: The equation for each rate, and each signal that a controller could compute.
        guarded: The quantities that have limits, and the barriers.
    """

    def __init__(self, extraction: Extraction) -> None:
        self.extraction, self.system = extraction, extraction.system
        system = self.system
        self.exposure, self.named = extraction.exposure, system.named
        self._equation_of = {q: equation for equation, q in extraction.computes.items()}
        self.laws = {u.keys[key]: law for u in system.units for key, law in u.laws.items()}
        self.guarded = [unit.keys[key] for unit in system.units for key in unit.roles.limits]
        self.guarded += [unit.barrier for unit in system.units if unit.barrier is not None]
        self.sensors = dict[str, Quantity]()
        self.rates = {x: rate for u in extraction.network.values() for x, rate in u.rates.items()}
        self.inputs = [u for unit in extraction.network.values() for u in unit.inputs]
        self.states = system.states & self._equation_of.keys()

        unknown = system.unknown - system.states
        rows = {e: {q.name for q in e.quantities & unknown} for e in extraction.equations}
        computed = {system.quantities[name]: row for name, row in Matching(rows).row_of.items()}
        self._built_in = [e for e in extraction.equations if self._is_built_in(e)]
        built_in = set(self._built_in)
        self.definition = {q: e for q, e in computed.items() if e not in built_in}
        self.rate_of = {q.state: q for q in self.definition if q.state is not None}

        self.controller_states = self._stated_states() | {
            x for x in self.states if idaes.adapter(x.block).is_controller
        }
        physical = {x for x in self.states if self.is_stated(x) or x not in self.rate_of}
        physical |= {extraction.computes[equation] for equation in self._built_in}
        self.open_states = self.states - self.controller_states - self._physical_with(physical)

        self.users: dict[Quantity, list[Quantity]] = {}  # the reverse of `definition`
        for quantity, equation in self.definition.items():
            for source in equation.quantities - {quantity}:
                self.users.setdefault(source, []).append(quantity)
        self._driven: dict[Quantity, list[Quantity]] = {}
        for quantity, equation in self._equation_of.items():
            for source in equation.quantities:
                self._driven.setdefault(source.state or source, []).append(quantity)
        self.derivatives: dict[Quantity, list[Quantity]] = {}
        for rate in system.quantities.values():
            if rate.state is not None:
                self.derivatives.setdefault(rate.state, []).append(rate)
        self._ties = self._all_ties()
        self._physics: dict[tuple[frozenset[Quantity], ...], set[Quantity]] = {}
        self._forms: dict[Quantity, bool] = {}

    def in_scenario(self, exposure: Exposure, named: dict[str, Quantity]) -> ControlSystem:
        """A copy with a scenario's sensors. It shares all that has been worked out."""
        own = copy(self)
        own.exposure, own.named = exposure, named
        own.sensors = {name: named[name] for name in exposure.sensors}
        measured = {self.originals(q)[-1] for q in own.sensors.values()} & self.open_states
        own.open_states = self.open_states - self._physical_with(measured)
        return own

    def _physical_with(self, states: set[Quantity]) -> set[Quantity]:
        """Any state that drives a physical one is physical too, as a measured one is."""
        return self.upstream(states - self.controller_states, self.controller_states)

    @property
    def switches(self) -> list[Quantity]:
        """What the safeguards read."""
        return [self.named[name] for name in self.exposure.switches]

    def _is_built_in(self, equation: Equation) -> bool:
        is_internal = equation.is_stream or idaes.adapter(equation.block).is_internal
        return is_internal or self._tie(equation) is not None

    def _stated_states(self) -> set[Quantity]:
        system, found = self.system, set()
        for unit in system.units:
            for key, entry in unit.roles.controller_states.items():
                if (state := system.quantities.of(entry.at.values())) not in system.states:
                    raise ModelError(
                        f"controller_states of {unit.name}: {key!r} is not a state, since no "
                        "active equation has its derivative. List only integrators and filters."
                    )
                found.add(state)
        return found & self.states

    def is_stated(self, state: Quantity) -> bool:
        """Whether the state's unit gives `controller_states`. Outside any unit, whether all do."""
        extraction = self.extraction
        owner = extraction.units.get(extraction.owner(state.name))
        units = self.system.units if owner is None else [owner]
        return all(unit.roles.annotation.controller_states is not None for unit in units)

    def upstream(
        self, quantities: Iterable[Quantity], ends: Collection[Quantity] = ()
    ) -> set[Quantity]:
        """Return all that these depend on, not through control laws, and stopping at `ends`."""

        def used(quantity: Quantity) -> Iterable[Quantity]:
            equation = None if quantity in ends else self._equation_of.get(quantity)
            return (q.state or q for q in equation.quantities) if equation else ()

        return closure((q.state or q for q in quantities), used)

    def downstream(self, quantities: Iterable[Quantity]) -> set[Quantity]:
        """Return all that have one of these `upstream`."""
        return closure(quantities, lambda quantity: self._driven.get(quantity, ()))

    def upstream_through_laws(self, quantities: Iterable[Quantity]) -> set[Quantity]:
        found = self.upstream(quantities)
        while fresh := {self.laws[u] for u in found & self.laws.keys()} - found:
            found |= self.upstream(fresh)
        return found

    def read_by(
        self, readers: Iterable[Quantity], ends: Collection[Quantity] = ()
    ) -> set[Quantity]:
        """Return these and all that they depend on algebraically, stopping at `ends`."""

        def used(quantity: Quantity) -> Iterable[Quantity]:
            equation = None if quantity in ends else self.definition.get(quantity)
            return equation.quantities if equation else ()

        return closure(readers, used)

    def physics(
        self, controller_states: Collection[Quantity], ends: Collection[Quantity] = ()
    ) -> set[Quantity]:
        """Return the variables that drive the process, if every state but these is physical."""
        if (key := (frozenset(controller_states), frozenset(ends))) not in self._physics:
            if len(self._physics) >= _MOST_KEPT:
                self._physics.clear()
            rates = [rate for x, rate in self.rate_of.items() if x not in controller_states]
            built_in = (q for e in self._built_in for q in e.quantities)
            self._physics[key] = self.read_by([*rates, *built_in], ends)
        return self._physics[key]

    def moving(self, equation: Equation) -> set[Quantity]:
        symbols = self.extraction.residual(equation).symbols
        return {q for q in equation.quantities if q.name in symbols}

    def original(self, quantity: Quantity) -> tuple[Quantity, fmpq] | None:
        """If a signal is an affine function of one other variable, return that and the slope."""
        equation = self.definition.get(quantity)
        if equation is None or quantity.state is not None or quantity in self.laws.values():
            return None
        others = self.moving(equation) - {quantity}
        # An alias of fixed data.
        if not others and all(isinstance(side, str) for side in equation.tree):
            return next(iter(equation.quantities - {quantity})), fmpq(1)
        if len(others) != 1 or (other := others.pop()).state or other in self.system.inputs:
            return None
        slope = _slope(self.extraction.residual(equation), quantity, other)
        return None if slope is None else (other, slope)

    def originals(self, quantity: Quantity) -> list[Quantity]:
        """Return the chain from a signal, through each `original`, to the underlying variable."""
        chain = [quantity]
        while (found := self.original(chain[-1])) and found[0] not in chain:
            chain.append(found[0])
        return chain

    def _tie(self, equation: Equation) -> tuple[Quantity, Quantity, fmpq] | None:
        """Return (a, b, slope) if IDAES or a stream wrote this equation to make a an alias of b."""
        adapter = idaes.adapter(equation.block)
        is_built_in = equation.is_stream or adapter.is_internal
        if not is_built_in and idaes.unit_around(equation.block) is not None:
            is_built_in = idaes.is_of_the_library(equation)
        if not is_built_in or adapter.is_controller or any(q.state for q in equation.quantities):
            return None
        if equation.tree[0] == "==" and all(isinstance(side, str) for side in equation.tree):
            left, right = (self.system.quantities[side] for side in equation.tree[1:])
            return left, right, fmpq(1)  # either may be fixed
        if len(pair := list(self.moving(equation))) != 2:
            return None
        slope = _slope(self.extraction.residual(equation), *pair)
        return (pair[0], pair[1], slope) if slope is not None and abs(slope) == 1 else None

    def _all_ties(self) -> dict[Quantity, list[tuple[Quantity, fmpq]]]:
        ties = defaultdict(list)
        for first, second, slope in filter(None, map(self._tie, self._built_in)):
            ties[second].append((first, slope))
            ties[first].append((second, 1 / slope))
        return ties

    def aliases(self, quantity: Quantity) -> dict[Quantity, fmpq]:
        """Return a variable's aliases in a flowsheet's ports and blocks, each with its slope."""
        slopes, todo = {quantity: fmpq(1)}, [quantity]
        while todo:
            known = todo.pop()
            for other, slope in self._ties.get(known, ()):
                if other not in slopes:
                    slopes[other] = slopes[known] * slope
                    todo.append(other)
        return slopes

    def has_a_controllers_form(self, state: Quantity) -> bool:
        """Whether it has the form of a filter or an integrator, with or without anti-windup."""
        if state not in self._forms:
            self._forms[state] = self._has_the_form(state)
        return self._forms[state]

    def _has_the_form(self, state: Quantity) -> bool:
        if (rate := self.rates.get(state.name)) is None:  # it was eliminated
            equation = self._equation_of[state]
            has_no_input = self.system.inputs.keys().isdisjoint(equation.quantities)
            return has_no_input and is_linear(self.extraction.residual(equation))
        clamps: list[str] = [atom for atom in rate.calls() if atom.op in _SWITCHES]
        rate = replace_atoms(rate, dict.fromkeys(clamps, symbol("a clamp")))
        if inputs := [u for u in self.system.inputs if u.name in rate.symbols]:
            # Back-calculation cancels while the input follows its law.
            rate = self.rates[state.name]
            if state.name not in rate.symbols or not all(u in self.laws for u in inputs):
                return False
            laws = {u.name: self.extraction.value(self.laws[u]) for u in inputs}
            return state.name not in simplified(rate, laws).symbols
        line = rate.affine_in(state.name)
        return line is not None and line[0].symbols.isdisjoint(self.rates)

    def is_in_an_observer(self, state: Quantity) -> bool:
        """Whether the state is, or depends on, an observer's estimate of a measured state.

        An estimate is corrected by the measurement, and is driven by the same inputs as the true
        state. A downstream vessel differs in having an input of its own, or none.
        """
        inputs = {u.name for u in self.system.inputs}
        measured = {self.originals(q)[-1].name for q in self.sensors.values()} & self.rates.keys()
        estimates = {x.name for x in self.upstream([state]) & self.open_states} & self.rates.keys()
        for true, estimate in product(measured, estimates):
            if {true, estimate} <= self.rates[estimate].symbols:
                moving = simplified(self.rates[estimate], {estimate: symbol(true)}).symbols & inputs
                if moving and moving <= self.rates[true].symbols:
                    return True
        return False


def is_linear(expr: Expr) -> bool:
    return not expr.calls() and all(
        len(term) <= 1 and all(n == 1 for _, n in term) for term in expr.terms
    )


def _slope(residual: Expr, copy: Quantity, original: Quantity) -> fmpq | None:
    lines = [residual.affine_in(q.name) for q in (copy, original)]
    a, b = (None if line is None else line[0].value for line in lines)
    return -b / a if a and b and len(residual.symbols) == 2 else None


def closure(
    roots: Iterable[Quantity], used: Callable[[Quantity], Iterable[Quantity]]
) -> set[Quantity]:
    found = set(roots)
    todo = list(found)
    while todo:
        fresh = set(used(todo.pop())) - found
        found |= fresh
        todo += fresh
    return found
