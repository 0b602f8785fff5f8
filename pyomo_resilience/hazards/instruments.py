"""Where a sensor's error goes: to the laws, alarms and trips, and never to the physics.

The control system's equations are solved again, with the readings in place of the true values.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from graphlib import CycleError, TopologicalSorter

from flint import fmpq

from ..algebra.expression import ZERO, Expr, symbol
from ..assessment.posing import error_symbol
from ..errors import ModelError
from ..extraction import idaes
from ..extraction.elimination import simplified, solve_for
from ..extraction.equations import Equation
from ..extraction.quantities import Quantity
from ..extraction.trees import Tree
from ..wording import listing
from .control_system import ControlSystem
from .exposure import ExposedExtraction


class Instruments:
    """`laws`, `rates` and `readings` have the errors as symbols. `notes` says where each goes."""

    def __init__(self, extraction: ExposedExtraction) -> None:
        self._extraction, self._system = extraction, extraction.system
        self._control = ControlSystem(extraction)
        exposure, named = extraction.exposure, self._system.named
        self._offsets: dict[Quantity, dict[str, fmpq]] = defaultdict(dict)
        self._read({})
        sensors = {name: named[name] for name in exposure.sensors}
        if not sensors:
            self.notes: list[str] = []
            return
        # A variable that the control system computes is a transmitter, if anything reads it.
        control = self._control
        own = {n: {q: fmpq(1)} if control.is_computed(q) else None for n, q in sensors.items()}
        self._read({name: own[name] or control.aliases(q) for name, q in sensors.items()})
        if unread := [name for name in sensors if own[name] and not self._reached(name)]:
            for name in unread:
                own[name] = control.aliases(sensors[name])
            self._read({name: own[name] or control.aliases(q) for name, q in sensors.items()})
        self._refuse_uncut_controllers()
        self.notes = [self._note(name) for name in sensors]

    def _read(self, slopes: dict[str, dict[Quantity, fmpq]]) -> None:
        control, system = self._control, self._system
        self._offsets.clear()
        self._seen: dict[Quantity, Expr] = {}
        self._subtrees: dict[Tree, Tree] = {}
        for name, members in slopes.items():
            for quantity, slope in members.items():
                self._offsets[quantity][error_symbol(name)] = slope
                # Expressions and fixed data have no symbol in the equations that use them.
                if not quantity.at and quantity in control.definition:
                    self._subtrees[control.definition[quantity].tree[2]] = quantity.name
                elif quantity.name in system.values.numbers:
                    self._subtrees[quantity.name] = quantity.name
        if slopes:
            self._solve()
        self.laws = {u.name: self._reading(law) for u, law in control.laws.items()}
        switches = self._extraction.exposure.switches
        self.readings = {name: self._reading(system.named[name]) for name in switches}
        self.rates = {}
        behind = {error_symbol(name): control.upstream([system.named[name]]) for name in slopes}
        for derivative, rate in self._seen.items():
            if (state := derivative.state) is not None:
                # What a sensor measures is no part of the instrument.
                rate = simplified(rate, {e: ZERO for e in behind if state in behind[e]})
                if not rate.symbols.isdisjoint(behind):
                    self.rates[state.name] = rate

    def _error(self, quantity: Quantity) -> Expr:
        return sum((symbol(e) * c for e, c in self._offsets.get(quantity, {}).items()), ZERO)

    def _reading(self, quantity: Quantity) -> Expr:
        seen = self._seen.get(quantity)
        return (self._extraction.value(quantity) if seen is None else seen) + self._error(quantity)

    def _solve(self) -> None:
        """Each signal that an error reaches, after those that it uses."""
        control = self._control
        residuals = {equation: self._residual(equation) for equation in control.equations}
        users = defaultdict(list)
        for equation in control.equations:
            for quantity in equation.quantities:
                users[quantity].append(equation)
        computes = {equation: q for q, equation in control.definition.items()}
        todo = [e for e in residuals if residuals[e] != self._extraction.residual(e)]
        todo += [e for q in self._offsets for e in users[q] if computes.get(e) is not q]
        reached: dict[Quantity, Equation] = {}
        while todo:
            if (equation := todo.pop()) not in computes:
                raise _cannot_follow([equation.name])
            if computes[equation] not in reached:
                reached[computes[equation]] = equation
                todo += users[computes[equation]]
        uses = {q: (e.quantities & reached.keys()) - {q} for q, e in reached.items()}
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError as cycle:
            raise _cannot_follow(reached[q].name for q in cycle.args[1][1:]) from None
        for quantity in order:
            equation = reached[quantity]
            solved = solve_for(residuals[equation], quantity.name, ())
            if solved is None:
                raise _cannot_follow([equation.name])
            read = [q for q in equation.quantities if q.name in solved.symbols]
            self._seen[quantity] = simplified(solved, {q.name: self._reading(q) for q in read})
        for rate, equations in users.items():
            if rate.state in self._offsets and not control.is_own(rate) and equations:
                raise _cannot_follow(equation.name for equation in equations)

    def _residual(self, equation: Equation) -> Expr:
        def marked(tree: Tree) -> Tree:
            inner = (tree[0], *map(marked, tree[1:])) if isinstance(tree, tuple) else tree
            if (name := self._subtrees.get(tree)) is None:
                return inner
            quantity = self._system.quantities[name]
            if self._control.definition.get(quantity) is equation:
                return inner
            errors = self._offsets[quantity].items()
            return "+", inner, *(("/", ("*", int(c.p), e), int(c.q)) for e, c in errors)

        if not self._subtrees or (tree := marked(equation.tree)) == equation.tree:
            return self._extraction.residual(equation)
        if equation.variants:
            raise _cannot_follow([equation.name])
        return self._system.values.convert(tree)

    def _reached(self, sensor: str) -> dict[str, bool]:
        """Each reader, and whether the error reaches it. Empty if it reaches none."""
        error = error_symbol(sensor)
        wrong = {x for x, rate in self.rates.items() if error in rate.symbols}
        control, quantities = self._control, self._system.quantities

        def is_reached(reader: Quantity, expr: Expr) -> bool:
            return error in expr.symbols or (
                control.is_own(reader) and any(q.name in wrong for q in control.upstream([reader]))
            )

        found = {
            f"the law of {u}": is_reached(control.laws[quantities[u]], law)
            for u, law in self.laws.items()
        }
        found |= {
            f"the alarms and trips on {name}": is_reached(self._system.named[name], reading)
            for name, reading in self.readings.items()
        }
        return found if any(found.values()) else {}

    def _note(self, sensor: str) -> str:
        if not (found := self._reached(sensor)):
            control, named = self._control, self._system.named
            readers = [*control.laws.values(), *(named[name] for name in self.readings)]
            read = listing(q.name for q in control.measured(readers))
            raise ModelError(
                f"The error of the sensor {sensor} reaches nothing: no law, alarm or trip reads "
                f"it{read and f' (they read {read})'}. Name what they read. If a controller reads "
                "it, list what that controller moves under inputs."
            )
        error = error_symbol(sensor)
        reached = [reader for reader, is_reached in found.items() if is_reached]
        reached += [f"the rate of {x}" for x, rate in self.rates.items() if error in rate.symbols]
        spared = listing(reader for reader, is_reached in found.items() if not is_reached)
        return (
            f"The error of {sensor} reaches {listing(reached)}{spared and f', and not {spared}'}."
        )

    def assumptions(self) -> Iterator[str]:
        """What is read, and may be the sensor's signal or a quantity with its own instrument."""
        control, named = self._control, self._system.named
        sensors = self._extraction.exposure.sensors
        readers = [*control.laws.values(), *(named[name] for name in self.readings)]
        read = control.read_by(readers) - self._offsets.keys() if sensors else set()
        for name in sensors:
            wrong = {q for q, errors in self._offsets.items() if error_symbol(name) in errors}
            if found := sorted(q.name for q in control.derived_from(wrong) & read):
                yield (
                    f"The error of {name} is assumed not to reach the reading of {listing(found)}: "
                    "that follows from it, but a limit depends on it, so it was taken for physics. "
                    "If it has its own sensor, name it in sensors, with 0. If it is a controller's "
                    "signal, take the limit off it, and list all that it moves under inputs."
                )

    def _refuse_uncut_controllers(self) -> None:
        computes = self._extraction.computes
        for equation in self._extraction.equations:
            is_uncut = computes[equation] in self._control.physical
            if is_uncut and idaes.adapter(equation.block).is_controller:
                for quantity in equation.quantities & self._offsets.keys():
                    raise ModelError(
                        f"{equation.block.name} reads {quantity.name}, whose sensor has an error, "
                        "but was read as physics. List its manipulated variable under inputs."
                    )


def _cannot_follow(equations: Iterable[str]) -> ModelError:
    return ModelError(
        f"A sensor's error cannot be followed through {listing(equations)}. Write each signal of "
        "the control system explicitly, with no algebraic loop and no derivative of a reading, "
        "and keep numbers that change with time in a mutable Param."
    )
