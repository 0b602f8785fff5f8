"""Reads time itself in an equation as a state whose rate is one: the clock.

While specifications and laws are sorted out, the clock is data that vary. It becomes a state
afterwards, so that `y == sin(t)` is still seen to set one unknown.
"""

import math
import random
from collections.abc import Mapping
from typing import Any

from pyomo.core import ConcreteModel, Param, Var, value
from pyomo.core.expr import EqualityExpression

from pyomo_resilience.model.symbols import CLOCK
from pyomo_resilience.reading.annotation.expressions import applied, data_in, fold
from pyomo_resilience.reading.extraction import idaes
from pyomo_resilience.reading.extraction.components.equations import Equation
from pyomo_resilience.reading.extraction.components.quantities import Quantity
from pyomo_resilience.reading.extraction.system import System

from .dead_times import dead_time_text
from .moments import Shifted, Untraceable
from .time_points import row_at
from .tracing import Tracer

_TOLERANCE = 1e-8
_BESIDE = 1e-11  # of the span: a row at a switch may take the piece on either side


def follow_time(system: System) -> None:
    """Give each equation that uses time its formula, or else the reason why it has none."""
    reading = _Formulas(system)
    for equation in system.equations:
        equation.about_time = ""
        adapter = idaes.adapter(equation.block)
        if equation.variants or not (equation.is_stream or adapter.is_internal):
            try:
                reading.restate(equation)
            except Untraceable as error:
                equation.about_time = f" It cannot be followed in time, since {error}."
                if isinstance(error, Shifted) and error.lag > 0 and equation.variants:
                    equation.refusal = dead_time_text(equation.name, "a value", error.lag)


def clock_as_a_state(system: System) -> dict[Equation, Quantity]:
    """Return the clock's equation with the state that it computes. Empty if there is no clock."""
    if (clock := system.quantities.get(CLOCK)) is None:
        return {}
    system.values.release(clock)
    rate = system.quantities.add_auxiliary(f"rate of {CLOCK}", clock.block, clock)
    equation = Equation(CLOCK, clock.block, ("==", rate.name, 1), {rate})
    system.unknown.add(rate)
    system.states.add(clock)
    system.equations.append(equation)
    return {equation: clock}


def rows_of(system: System, equation: Equation) -> Mapping[Any, Any]:
    """Return the Pyomo equality at each time, or the expression that the equation defines."""
    defined = system.quantities.get(equation.name)
    return equation.at if defined is None else system.definitions.get(defined, {})


def _gap(sides: list[float]) -> float:
    return sides[0] - sum(sides[1:])


class _Formulas:
    def __init__(self, system: System) -> None:
        self._system = system
        self._own = own = ConcreteModel()  # apart from the user's model, which must not change
        own.now = Var()
        own.points = Param(system.times, initialize=lambda _, when: when, mutable=True)
        block = system.units[0].roles.unit
        self._clock = Quantity(CLOCK, block, CLOCK, at=dict(own.points.items()))
        system.quantities.located[id(own.now)] = self._clock, None
        self._tracer = Tracer(system, own.now)

    def _formula(self, equation: Equation, written: Any) -> Any:
        self._own.now.value = None  # so that a rule's `value(...)` cannot take one time for all
        if equation.at:
            return self._tracer.equality(equation.constraint, written)
        return self._tracer.formula(written)

    def restate(self, equation: Equation) -> None:
        system, at, rows = self._system, self._tracer.at, rows_of(self._system, equation)
        if at not in rows or equation.tables or equation.tree[0] != "==":
            return
        if equation.at and not equation.variants and self._tracer.is_timeless(equation.constraint):
            return
        formula = self._formula(equation, rows[at])
        if all(data is not self._own.now for data in data_in(formula)):
            return
        row = row_at(formula, at, system.values.moving, system.reader.trees)
        quantities = {quantity for quantity, _ in row.leaves}
        if row.times - {at}:
            raise Untraceable("its rule uses another time point")
        if any(q.state for q in quantities - equation.quantities):
            raise Untraceable("its rule uses a derivative at only some times")
        scaling, source = system.working_copy.scaling, equation.constraint
        scale = 1.0 if scaling is None or source is None else scaling.factor(source)
        for when, written in rows.items():
            self._check(formula, written, when, row.anchors, scale)
        equation.tree = row.tree if equation.at else ("==", equation.name, row.tree)
        equation.quantities = equation.quantities | quantities
        equation.anchors = equation.anchors | row.anchors
        equation.variants, equation.is_in_time = {}, True
        system.quantities[CLOCK] = self._clock
        system.values.numbers[CLOCK] = [system.times[0], system.times[-1]]

    def _check(
        self, formula: Any, written: Any, when: Any, anchors: set[Any], scale: float
    ) -> None:
        """The rows are the model. A rule may since have been overridden, or its data changed."""
        times, at = self._system.times, self._tracer.at
        wanted = self._sides(self._system.reader.to_working_copy(written), when, when, anchors)
        # An equality may have been turned round, and may still carry its scaling factor.
        factors = (1, -1, scale, -scale) if len(wanted) == 2 else (1,)
        beside = _BESIDE * (times[-1] - times[0])
        for shift in (0, -beside, beside):
            self._own.now.value = when + shift
            found = self._sides(formula, at, when, anchors)
            size = sum(map(abs, (*wanted, *found)))
            if not size >= 0:
                if math.isnan(sum(wanted)):  # the audit tries other points
                    return
            elif any(abs(_gap(wanted) - k * _gap(found)) <= _TOLERANCE * size for k in factors):
                return
        raise Untraceable(
            f"its equation at time {when:g} is not what its rule gives for all times, as when it "
            "has a Param over time that is not mutable"
        )

    def _sides(self, node: Any, own_time: Any, when: Any, anchors: set[Any]) -> list[float]:
        """Evaluate with each quantity at one arbitrary value near the model's."""

        def leaf(part: Any) -> Any:
            quantity, its_time = self._system.quantities.located.get(id(part), (None, None))
            if quantity in (None, self._clock) or its_time not in (None, own_time):
                return value(part)
            if (quantity, when) in anchors:
                return value(quantity.at[when])
            near = value(quantity.sample, exception=False) or 0.5
            return near * random.Random(quantity.name).uniform(0.9, 1.0)

        def combine(part: Any, args: list[Any]) -> float:
            try:
                return float(applied(part, args))
            except (ArithmeticError, TypeError, ValueError):  # perhaps in a piece that is not taken
                return math.nan

        sides = node.args if isinstance(node, EqualityExpression) else [node]
        return [float(fold(side, leaf, combine)) for side in sides]
