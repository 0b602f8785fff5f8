"""Puts sensor errors into the control system's equations, for one interpretation of the model.

Those equations are solved again with measured values in place of true ones. The errors never enter
the process equations.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable

from flint import fmpq

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.symbols import sensor_error
from pyomo_resilience.numerics.algebra.expression import ZERO, Expr, nearest, symbol
from pyomo_resilience.reading.extraction.components.equations import Equation
from pyomo_resilience.reading.extraction.components.expression_trees import Tree
from pyomo_resilience.reading.extraction.components.quantities import Quantity
from pyomo_resilience.reading.extraction.reduction.tearing import simplified, solve_for
from pyomo_resilience.wording import listing

from .control_system import ControlSystem, closure, is_linear

_SAME_SCALE = 1e-3  # the relative tolerance for two signals to have the same scale


class CannotFollow(ModelError):
    def __init__(self, equations: Iterable[str]) -> None:
        super().__init__(
            f"A sensor's error cannot be followed through {listing(equations)}. Write each signal "
            "of the control system explicitly, with no algebraic loop and no derivative of a "
            "reading, and keep numbers that change with time in a mutable Param."
        )


class Instruments:
    """The control `laws`, controller `rates` and switch `readings`, with errors as symbols.

    Args:
        control: The model's control system.
        filters: The open states that belong to the control system in this interpretation.
        shares: Whether a variable that could have its own transmitter shares the faulty one.
    """

    def __init__(
        self,
        control: ControlSystem,
        filters: frozenset[Quantity] = frozenset(),
        shares: Callable[[Quantity], bool] = lambda quantity: True,
    ) -> None:
        self.control, self.filters, self._shares = control, filters, shares
        self._extraction, self._system = control.extraction, control.system
        exposure = control.exposure
        self.faulty = {n: q for n, q in control.sensors.items() if n not in exposure.sound}
        self.states = control.controller_states | filters
        self.physics = control.physics(self.states) if self.faulty else set()
        self.offsets: dict[Quantity, dict[str, fmpq]] = defaultdict(dict)
        self._chains = {sensor_error(name): self._chain(q) for name, q in self.faulty.items()}
        self._subtrees: dict[Tree, Quantity] = {}
        self._wrong: dict[Quantity, Expr | None] = {}
        self._path: list[Quantity] = []
        self._place_the_errors()
        self._downstream = self._computed_from_errors()

        self.laws = {u.name: self.reading(law) for u, law in control.laws.items()}
        self.readings = {name: self.reading(control.named[name]) for name in exposure.switches}
        reached = self.states & {q.state for q in self._downstream}
        rates = {x.name: self._rate(x) for x in sorted(reached, key=lambda x: x.name)}
        self.rates = {x: rate for x, rate in rates.items() if rate is not None}

    def _chain(self, sensed: Quantity) -> list[Quantity]:
        """Return the sensed variable, and each of its originals that shares the error."""
        chain = [sensed]
        for original in self.control.originals(sensed)[1:]:
            if original in self.control.sensors.values():
                break
            # If the multiple drives the process it may be a flow, and not a rescaled level.
            if chain[-1] in self.physics and not self._shares(original):
                break
            chain.append(original)
        return chain

    def _place_the_errors(self) -> None:
        """Put each error on the last variable of its chain, from which the copies inherit it."""
        control = self.control
        for error, chain in self._chains.items():
            slopes = filter(None, map(control.original, chain[:-1]))
            scale = math.prod((slope for _, slope in slopes), start=fmpq(1))
            for quantity, slope in control.aliases(chain[-1]).items():
                self.offsets[quantity][error] = slope / scale
                # Expressions and fixed data have no symbol in the equations that use them.
                if not quantity.at and quantity in control.definition:
                    self._subtrees[control.definition[quantity].tree[2]] = quantity
                elif quantity.name in self._system.values.numbers:
                    self._subtrees[quantity.name] = quantity

    def _computed_from_errors(self) -> set[Quantity]:
        """Return all that may follow an error at once. The rest of the plant is not looked at."""
        control = self.control
        seeds = {*self.offsets, *(q for x in self.offsets for q in control.derivatives.get(x, ()))}
        if self._subtrees:
            seeds |= {q for q, e in control.definition.items() if self._marked(q) != e.tree}
        return closure(seeds, lambda quantity: control.users.get(quantity, ()))

    def reading(self, quantity: Quantity) -> Expr:
        """Return a quantity's value as the control system sees it, errors included."""
        wrong = self._with_errors(quantity) if quantity in self._downstream else None
        return self._extraction.value(quantity) if wrong is None else wrong

    def is_exposed(self, quantity: Quantity) -> bool:
        """Whether it is computed from anything that has an error."""
        control = self.control
        return quantity in self._downstream and any(
            q in self.offsets
            or (q.state in self.offsets and q is not quantity)
            or (q in control.definition and self._marked(q) != control.definition[q].tree)
            for q in control.read_by([quantity])
        )

    def _rate(self, state: Quantity) -> Expr | None:
        control = self.control
        if state not in control.rate_of or not self.is_exposed(control.rate_of[state]):
            return None
        # A state upstream of the sensor is part of the process, and takes no error from it.
        physical = control.states - self.states - control.open_states
        measured = {
            sensor_error(name): ZERO
            for name, sensed in self.faulty.items()
            if state in control.upstream([sensed], physical)
        }
        if len(measured) == len(self.faulty):
            return None
        rate = self._computed(control.rate_of[state])
        if rate is None or (rate := simplified(rate, measured)).symbols.isdisjoint(self._chains):
            return None
        return rate

    def _with_errors(self, quantity: Quantity) -> Expr | None:
        """Return a quantity's value with the errors in it, or None if no error reaches it."""
        if quantity not in self._wrong:
            wrong = self._rate(quantity.state) if quantity.state in self.states else None
            if quantity.state is None and quantity in self.control.definition:
                wrong = self._passed_on(quantity)
            if quantity in self.offsets:
                wrong = self._extraction.value(quantity) if wrong is None else wrong
                wrong += sum((symbol(e) * c for e, c in self.offsets[quantity].items()), ZERO)
            self._wrong[quantity] = wrong
        return self._wrong[quantity]

    def _passed_on(self, signal: Quantity) -> Expr | None:
        """Return a signal with the errors that it inherits from its sources, or None."""
        if not any(map(self.is_exposed, self._sources(signal))) and (
            self._marked(signal) == self.control.definition[signal].tree
        ):
            return None
        is_physical = signal in self.physics
        try:
            wrong = self._computed(signal)
        except CannotFollow:
            if is_physical:  # an algebraic loop in the process is no controller
                return None
            raise
        if wrong is None:
            return None
        errors = wrong.symbols & self._chains.keys()
        spared = {e: ZERO for e in sorted(errors) if not self._takes(signal, e)}
        return None if len(spared) == len(errors) else simplified(wrong, spared)

    def _takes(self, signal: Quantity, error: str) -> bool:
        """Whether a signal inherits an error from its sources."""
        control, chain = self.control, self._chains[error]
        if signal in chain or signal in control.laws.values():
            return signal is not chain[-1]
        is_named = signal in control.sensors.values()
        original = control.original(signal)
        if original is not None and original[0] in chain[1:]:  # a sibling of the faulty copy
            is_a_transmitter = is_named or any(self._is_on_the_scale_of(signal, q) for q in chain)
            if signal not in self.physics and (is_a_transmitter or not self._is_used(signal)):
                return False
        elif signal not in self.physics and (
            is_linear(self._extraction.residual(control.definition[signal]))
            or not control.read_by([signal]).isdisjoint(self.states)
        ):
            return True
        return not is_named and self._shares(signal)

    def _is_on_the_scale_of(self, copy: Quantity, other: Quantity) -> bool:
        first, second = (self._extraction.value(q).terms for q in (copy, other))
        return first.keys() == second.keys() and all(
            math.isclose(nearest(first[term]), nearest(second[term]), rel_tol=_SAME_SCALE)
            for term in first
        )

    def _is_used(self, signal: Quantity) -> bool:
        """Whether a law or a state's rate uses the signal, and not only alarms and trips."""
        control = self.control
        return signal in control.read_by([*control.laws.values(), *control.rate_of.values()])

    def _sources(self, quantity: Quantity) -> list[Quantity]:
        others = self.control.definition[quantity].quantities - {quantity}
        return sorted(others, key=lambda q: q.name)

    def _computed(self, quantity: Quantity) -> Expr | None:
        """Solve a quantity's equation with measured sources. None if none has an error."""
        equation, sources = self.control.definition[quantity], self._sources(quantity)
        if quantity in self._path:
            loop = self._path[self._path.index(quantity) :]
            raise CannotFollow(self.control.definition[q].name for q in loop)
        if any(q.state in self.offsets and q.state not in self.states for q in sources):
            raise CannotFollow([equation.name])
        residual = self._residual(quantity, equation)
        self._path.append(quantity)
        try:
            wrong = [self._with_errors(q) for q in sources if q.name in residual.symbols]
        finally:
            self._path.pop()
        if all(each is None for each in wrong) and residual.symbols.isdisjoint(self._chains):
            return None
        if (solved := solve_for(residual, quantity.name, ())) is None:
            raise CannotFollow([equation.name])
        read = {q.name: self.reading(q) for q in sources if q.name in solved.symbols}
        return simplified(solved, read)

    def _residual(self, quantity: Quantity, equation: Equation) -> Expr:
        if (tree := self._marked(quantity)) == equation.tree:
            return self._extraction.residual(equation)
        if equation.variants:
            raise CannotFollow([equation.name])
        return self._system.values.convert(tree)

    def _marked(self, computed: Quantity) -> Tree:
        """Return a quantity's equation, with errors added to its Expressions and fixed data."""

        def marked(tree: Tree) -> Tree:
            inner = (tree[0], *map(marked, tree[1:])) if isinstance(tree, tuple) else tree
            if (quantity := self._subtrees.get(tree)) is None or quantity is computed:
                return inner
            errors = self.offsets[quantity].items()
            return "+", inner, *(("/", ("*", int(c.p), e), int(c.q)) for e, c in errors)

        tree = self.control.definition[computed].tree
        return marked(tree) if self._subtrees else tree

    def reaches(self, sensor: str) -> tuple[dict[str, bool], dict[str, bool]]:
        """Return whether a sensor's error reaches each input's law, and each switch's reading."""
        error, control, system = sensor_error(sensor), self.control, self._system
        wrong = {system.quantities[x] for x, rate in self.rates.items() if error in rate.symbols}

        def is_reached(reader: Quantity, expr: Expr) -> bool:
            return error in expr.symbols or (
                bool(wrong) and not wrong.isdisjoint(control.upstream([reader], physical))
            )

        physical = control.states - self.states - control.open_states
        return (
            {u.name: is_reached(law, self.laws[u.name]) for u, law in control.laws.items()},
            {name: is_reached(control.named[name], expr) for name, expr in self.readings.items()},
        )

    def note(self, sensor: str) -> str:
        laws, switches = self.reaches(sensor)
        found = {f"the law of {u}": is_reached for u, is_reached in laws.items()}
        for y in (y for y in switches if y not in self.control.exposure.true_values):
            found[f"the alarms and trips on {y}"] = switches[y]
        error = sensor_error(sensor)
        reached = [reader for reader, is_reached in found.items() if is_reached]
        reached += [f"the rate of {x}" for x, rate in self.rates.items() if error in rate.symbols]
        if not reached:
            return f"The error of {sensor} reaches no law, alarm or trip."
        spared = listing(reader for reader, is_reached in found.items() if not is_reached)
        return (
            f"The error of {sensor} reaches {listing(reached)}{spared and f', and not {spared}'}."
        )
