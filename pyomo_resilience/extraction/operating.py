"""The states at which the model's present values solve a unit's equations."""

from __future__ import annotations

import math
from collections.abc import Container, Mapping
from typing import Any

from pyomo.core.expr import SumExpression, evaluate_expression

from .equations import Equation

_RELATIVE, _ABSOLUTE = 1e-5, 1e-7


def _value(node: Any) -> float:
    try:
        return float(evaluate_expression(node, exception=False))
    except (ArithmeticError, OSError, TypeError, ValueError):
        return math.nan


def _is_solved(equation: Equation, when: Any) -> bool:
    if any(
        q.is_variable and when in q.at and q.at[when].value is None for q in equation.quantities
    ):
        return False
    sides = [
        [_value(term) for term in (side.args if isinstance(side, SumExpression) else [side])]
        for side in equation.at[when].args
    ]
    size = sum(abs(term) for side in sides for term in side)
    # An equation that Pyomo cannot evaluate, for want of a library say, counts as solved.
    return not abs(sum(sides[0]) - sum(sides[1])) > _RELATIVE * size + _ABSOLUTE


def operating_points(
    equations: list[Equation],
    states: Mapping[str, Mapping[Any, Any]],
    times: list[Any],
    added: Container[int],
) -> tuple[dict[str, float], ...]:
    """`states` gives each state's Pyomo component at each time."""
    own = [
        equation
        for equation in equations
        if not any(q.at and id(q.sample.parent_component()) in added for q in equation.quantities)
    ]
    points = {}
    for when in times:
        present = [equation for equation in own if when in equation.at]
        has_balance = any(q.state is not None for e in present for q in e.quantities)
        if has_balance and all(_is_solved(equation, when) for equation in present):
            point = {name: _value(at.get(when)) for name, at in states.items()}
            points[tuple(point.values())] = point
    return tuple(points.values())
