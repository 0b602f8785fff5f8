"""Finds controllers that the annotation may have missed, which a sensor's error would reach.

The proof treats them as physics, so each is reported as an assumption.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from functools import reduce
from itertools import islice, permutations
from typing import Any

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.question import InstrumentedPlant
from pyomo_resilience.numerics.algebra.numeric import evaluate
from pyomo_resilience.reading.extraction import idaes
from pyomo_resilience.reading.extraction.components.equations import Equation
from pyomo_resilience.reading.extraction.components.expression_trees import Tree
from pyomo_resilience.reading.extraction.components.quantities import Quantity
from pyomo_resilience.reading.extraction.reduction.tearing import simplified
from pyomo_resilience.wording import listing

from .control_system import ControlSystem, is_linear
from .instruments import Instruments
from .thresholds import normal_point, threshold_at_limit

_KEEP_THE_DEGREE = {"==", "<", "+", "-", "if", "max", "min", "abs", "tanh", "atan"}
# The largest plausible control offset, relative to the distance to the limit.
_SHARE_OF_THE_ROOM = 0.5
_ROOM_WITH_NO_LIMIT = 0.1  # with no limit, that distance is this fraction of the normal value


def refuse_uncut_controllers(instruments: Instruments) -> None:
    control = instruments.control
    for quantity, equation in control.definition.items():
        if quantity in instruments.physics and idaes.adapter(equation.block).is_controller:
            behind = control.upstream([quantity], control.states - control.controller_states)
            for read in sorted(q.name for q in behind & instruments.offsets.keys()):
                raise ModelError(
                    f"{equation.block.name} reads {read}, whose sensor has an error, but was read "
                    "as physics. List its manipulated variable under inputs."
                )


def lawless_inputs(instruments: Instruments, plant: InstrumentedPlant) -> Iterator[str]:
    """Yield an assumption for each input with no law, which could follow any sensor."""
    caused = {plant.symbols[name] for name in instruments.control.exposure.causes}
    movable = {u.symbol for u in instruments.control.inputs if u.lo != u.hi}
    for name in sorted(movable & {*plant.ranges, *plant.valueless} - caused):
        yield (
            f"{name} has no law, and is assumed not to follow the error of "
            f"{listing(instruments.faulty)}. Give it its law with controller=, which may be a "
            "constant, or make its whole range a cause."
        )


def unfollowed_errors(wirings: Mapping[Instruments, InstrumentedPlant]) -> Iterator[str]:
    """Yield the assumptions about where errors do not go. `wirings` has every interpretation."""
    first, plant = next(iter(wirings.items()))
    control = first.control
    for name, sensed in first.faulty.items():
        has_a_law = any(any(each.reaches(name)[0].values()) for each in wirings)
        unlisted = _UndeclaredControllers(control, plant, sensed, has_a_law)
        if found := sorted(unlisted.names()):
            yield (
                f"The error of {name} is assumed not to reach {listing(found)}, which follows "
                "from it as a controller would, and moves the plant. If it is a controller, list "
                "what it moves under inputs. If it is physics, name it in sensors, with 0."
            )
        elif not has_a_law and (found := sorted(unlisted.written_in())):
            yield (
                f"The error of {name} is assumed not to enter {listing(found)}, which compares it "
                "with a value near its normal one, as a controller would. Give that term a "
                "variable. If it is a controller, list the variable under inputs. If it is "
                "physics, name it in sensors, with 0."
            )
        if found := sorted(_merged_transmitters(first, sensed)):
            yield (
                f"The error of {name} is assumed to be shared by {listing(found)}, since an "
                "Expression is part of each equation that uses it. Give each transmitter a Var of "
                "its own, or state a common error on the variable that they measure."
            )
        if (source := nonlinear_original(control, sensed)) is not None:
            yield (
                f"The error of {name} is assumed not to reach what reads {source.name} itself, of "
                f"which it is a nonlinear function. If {source.name} has its own sensor, name it "
                "in sensors, with 0. If not, state the error on it."
            )


def _merged_transmitters(instruments: Instruments, sensed: Quantity) -> set[str]:
    """Return the control system's Expressions that should not get the error, but do.

    Such an Expression is named as a sensor with zero error, or is identical to the faulty one.
    """
    control, found = instruments.control, set()
    system = control.system
    sound = control.exposure.sound
    counterpart = (
        None if sensed.at or sensed not in control.definition else control.definition[sensed]
    )
    if counterpart is None and not sound:
        return set()
    rates = [control.rate_of[x] for x in instruments.states & control.rate_of.keys()]
    read = (
        control.read_by([*control.laws.values(), *rates, *control.switches]) - instruments.physics
    )
    written = system.definitions | system.written_laws
    for quantity in read & control.definition.keys() - set(control.sensors.values()):
        for root in islice(written.get(quantity, control.definition[quantity].at).values(), 1):
            for node in _named_expressions(root):
                name = system.quantities.place(node)[0]
                if name in sound:
                    if instruments.is_exposed(control.sensors[name]):
                        found.add(name)
                elif counterpart is not None and name not in control.sensors:
                    inner = {system.quantities.place(n)[0] for n in _named_expressions(node)}
                    is_the_same = system.reader.trees.read(node)[0] == counterpart.tree[2]
                    if is_the_same and inner.isdisjoint(control.sensors):
                        found.add(name)
    return found


def _named_expressions(node: Any) -> Iterator[Any]:
    if getattr(node, "is_expression_type", lambda: False)():
        if node.is_named_expression_type():
            yield node
        for part in node.args:
            yield from _named_expressions(part)


def nonlinear_original(control: ControlSystem, sensed: Quantity) -> Quantity | None:
    """Return x if the sensed variable is a nonlinear f(x), and the controls also read x itself."""
    last = control.originals(sensed)[-1]
    if (equation := control.definition.get(last)) is None:
        return None
    others = control.moving(equation) - {last}
    if len(others) != 1 or is_linear(control.extraction.residual(equation)):
        return None
    (source,) = others
    if source in control.sensors.values() or source in control.system.inputs:
        return None
    own = control.controller_states | control.open_states
    readers = [*control.laws.values(), *control.switches]
    readers += [control.rate_of[x] for x in control.upstream(readers) & own & set(control.rate_of)]
    seen, todo = {last}, readers
    while todo:
        if (quantity := todo.pop()) is source:
            return source
        if quantity not in seen and (used := control.definition.get(quantity)) is not None:
            seen.add(quantity)
            # An Expression has no symbol where it is used.
            tree = used.tree if last.at else _without(used.tree, equation.tree[2])
            todo += [q for q in used.quantities if q.name in _names(tree)]
    return None


class _UndeclaredControllers:
    """Finds the user's equations that feed a sensed variable back as a controller would.

    A linear drain and a proportional controller are the same equation. One is suspect if it has a
    set point, or if it is linear and no declared law reads the sensor. A driving force, as of a
    heat loss, differs from a control error only in being far from zero in normal operation.
    """

    def __init__(
        self, control: ControlSystem, plant: InstrumentedPlant, sensed: Quantity, has_a_law: bool
    ) -> None:
        self._control, self._plant, self._has_a_law = control, plant, has_a_law
        self._named = set(control.sensors.values())
        chain = control.originals(sensed)
        self._sensed = {*chain, *control.aliases(chain[-1])}
        self._fed_back = control.upstream([sensed])
        feeding_laws = control.upstream(control.laws.values()) & control.open_states
        own = control.controller_states | set(filter(control.has_a_controllers_form, feeding_laws))
        self._own = own - (self._fed_back & control.open_states)
        system = control.system
        self._moving = {q.name for q in (*system.unknown, *system.inputs, *self._sensed)}

    def names(self) -> set[str]:
        """Return the variables and Expressions that may be the outputs of such controllers."""
        control = self._control
        signals = self._signals()
        doubted = {q for q, is_doubted in signals.items() if is_doubted} - self._sensed
        # Only the last signal on the way to the plant is named, since that would be the input.
        inner = {q for q in signals if q not in self._sensed}
        plant = [
            control.definition[q]
            for q in control.physics(self._own | inner) & control.definition.keys()
            if q not in inner and q not in self._named - self._sensed
        ]
        built_in = control.physics(control.states) & doubted
        found = {q.name for q in built_in.union(*(e.quantities & doubted for e in plant))}
        if not self._has_a_law:
            known = {q.name for q in signals}
            for equality in (next(iter(e.at.values())) for e in plant if e.at):
                found |= set(self._expressions(equality, known))
        return found - {q.name for q in self._named}

    def written_in(self) -> set[str]:
        """Return the process equations in which a term looks like a control error."""
        control = self._control
        named = self._named - self._sensed
        spared = [
            control.definition[q].tree[2] for q in named & control.definition.keys() if not q.at
        ]
        found = set()
        for quantity in control.physics(self._own, named) & control.definition.keys() - named:
            equation = control.definition[quantity]
            if quantity in self._sensed or idaes.is_of_the_library(equation):
                continue
            tree = reduce(_without, spared, equation.tree)
            for difference in self._differences(tree):
                # With no other term in its rate, the state is only a lag of that value.
                is_a_lag = quantity.state in self._sensed and _sums(tree) == 1
                if not is_a_lag and self._is_near_zero(difference, _SHARE_OF_THE_ROOM):
                    found.add(equation.name)
        return found

    def _differences(self, tree: Tree) -> Iterator[Tree]:
        """Yield each (sensed variable - constant) that only gains and saturations act on."""
        if not isinstance(tree, tuple) or tree[0] not in {*_KEEP_THE_DEGREE, "*", "/"}:
            return
        if tree[0] == "+" and len(parts := [part for part in tree[1:] if part != 0]) == 2:
            sensed = {q.name for q in self._sensed}
            for variable, constant in permutations(parts):
                is_bare = any(variable in (x, ("-", x), ("*", -1, x)) for x in sensed)
                if is_bare and _names(constant).isdisjoint(self._moving):
                    yield tree
        for part in tree[1:2] if tree[0] == "/" else tree[1:]:
            yield from self._differences(part)

    def _is_all_of(self, computed: Quantity, difference: Tree) -> bool:
        """Whether the computed quantity is zero wherever the difference is."""
        rest = _without(self._control.definition[computed].tree, difference)
        residual = self._control.system.values.convert(rest)
        return all(computed.name in dict(term) for term in residual.terms)

    def _is_near_zero(self, difference: Tree, share: float) -> bool:
        """Whether it is normally within `share` of the distance to a limit. True if unknown."""
        extraction, point = self._control.extraction, normal_point(self._plant)
        values = {q.name: extraction.value(q) for q in self._sensed if q.name in _names(difference)}
        expr = simplified(extraction.system.values.convert(difference), values)
        if not expr.symbols <= point.keys():
            return True
        offset = float(evaluate(expr, point))
        limits = (threshold_at_limit(self._plant, expr, is_above) for is_above in (True, False))
        if rooms := [abs(limit - offset) for limit in limits if limit is not None]:
            return abs(offset) <= share * min(rooms)
        (value,) = values.values()
        return abs(offset) <= share * _ROOM_WITH_NO_LIMIT * abs(float(evaluate(value, point)))

    def _is_a_driving_force(self, computed: Quantity, equation: Equation) -> bool:
        """Whether it is proportional to the distance from a far value, with no saturation."""
        return is_linear(self._control.extraction.residual(equation)) and any(
            self._is_all_of(computed, difference) and not self._is_near_zero(difference, 1)
            for difference in self._differences(equation.tree)
        )

    def _signals(self) -> dict[Quantity, bool]:
        """Return what a controller could compute from the sensor, and whether each is suspect."""
        control = self._control
        signals = dict.fromkeys(self._sensed, False)
        todo = list(signals)
        while todo:
            for computed in control.users.get(source := todo.pop(), ()):
                result = computed.state or computed
                if result in self._sensed or result in self._named or signals.get(result):
                    continue
                is_doubted = self._step(source, computed, signals[source])
                if is_doubted is not None and signals.get(result) != is_doubted:
                    signals[result] = is_doubted
                    todo.append(result)
        return signals

    def _step(self, source: Quantity, computed: Quantity, was_doubted: bool) -> bool | None:
        """Whether `computed` is suspect, or None if no controller would compute it this way."""
        control, state = self._control, computed.state
        equation = control.definition[computed]
        if state in control.controller_states:
            return True
        if state is not None and (control.is_stated(state) or state not in self._fed_back):
            return None
        line = control.extraction.residual(equation).affine_in(computed.name)
        if line is None or (state is not None and not control.has_a_controllers_form(state)):
            return None
        if state is not None and self._has_a_loop_of_its_own(state):
            return None
        has_a_set_point = self._has_a_set_point(equation.tree, {source.name})
        if has_a_set_point and self._has_a_law and source in self._sensed:
            has_a_set_point = not self._is_a_driving_force(computed, equation)
        degree = _degree(equation.tree, self._moving)
        # It may be feedforward.
        if not control.system.inputs.keys().isdisjoint(equation.quantities):
            laws = [control.laws[u] for u in equation.quantities & control.laws.keys()]
            is_anti_windup = source not in self._sensed and source in control.read_by(laws)
            is_a_law = state is None and degree == 1 and (was_doubted or has_a_set_point)
            return not is_anti_windup if is_a_law else None
        if degree == 1:
            return was_doubted or has_a_set_point or not self._has_a_law
        is_polynomial = math.isfinite(degree) and degree > 1 and degree == int(degree)
        return True if is_polynomial and has_a_set_point and not self._has_a_law else None

    def _has_a_loop_of_its_own(self, state: Quantity) -> bool:
        """Whether a law reads it, and moves it through another state, as it would a second tank.

        An integrator with anti-windup takes the input at once, and an observer's input also moves
        the sensed variable by another way.
        """
        control = self._control
        inputs = control.upstream([state], self._sensed) & control.laws.keys()
        inputs -= control.read_by([control.rate_of[state]])
        inputs -= control.upstream(self._sensed, {state})
        return state in control.read_by(control.laws[u] for u in inputs)

    def _has_a_set_point(self, tree: Tree, signals: Collection[str]) -> bool:
        """Whether a constant is added to one of the signals, or to a function of them alone."""
        if not isinstance(tree, tuple):
            return False
        if tree[0] == "+":
            moving = [_names(part) & self._moving for part in tree[1:] if part != 0]
            if not all(moving) and any(part and part <= set(signals) for part in moving):
                return True
        return any(self._has_a_set_point(part, signals) for part in tree[1:])

    def _expressions(self, node: Any, signals: set[str]) -> Iterator[str]:
        """Yield the named Expressions in a process equation that have the form of a control law."""
        system = self._control.system
        if not getattr(node, "is_expression_type", lambda: False)():
            return
        if node.is_named_expression_type():
            tree = system.reader.trees.read(node)[0]
            name = system.quantities.place(node)[0]
            if name in self._control.sensors:
                return
            if _degree(tree, self._moving) == 1 and self._has_a_set_point(tree, signals):
                yield name
                return
        for part in node.args:
            yield from self._expressions(part, signals)


def _names(tree: Tree) -> set[str]:
    if isinstance(tree, tuple):
        return set().union(*map(_names, tree[1:]))
    return {tree} if isinstance(tree, str) else set()


def _sums(tree: Tree) -> int:
    return (tree[0] == "+") + sum(map(_sums, tree[1:])) if isinstance(tree, tuple) else 0


def _without(tree: Tree, part: Tree) -> Tree:
    if tree == part:
        return 0
    return (tree[0], *(_without(t, part) for t in tree[1:])) if isinstance(tree, tuple) else tree


def _degree(tree: Tree, moving: Collection[str]) -> float:
    """Return the polynomial degree in the moving names, ignoring saturations, or infinity."""
    if not isinstance(tree, tuple):
        return float(tree in moving)
    operator, degrees = tree[0], [_degree(part, moving) for part in tree[1:]]
    if not any(degrees):
        return 0.0
    if operator in _KEEP_THE_DEGREE:
        if any(math.isfinite(degree) and degree != int(degree) for degree in degrees):
            return math.inf
        return max(degrees)
    if operator == "*":
        return sum(degrees)
    if operator == "/" and not degrees[1]:
        return degrees[0]
    if operator == "sqrt":
        return degrees[0] / 2
    if operator == "**" and isinstance(tree[2], int | float) and tree[2] > 0:
        return degrees[0] * tree[2]
    return math.inf
