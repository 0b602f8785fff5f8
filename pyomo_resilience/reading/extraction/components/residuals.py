"""Evaluates an equation at the model's current values."""

import math
from typing import Any

from pyomo.core import is_potentially_variable, value
from pyomo.core.expr import DivisionExpression, ProductExpression, SumExpression

from pyomo_resilience.reading.annotation.expressions import applied, fold

_FAR = 1e-3  # relative to an equation's terms, since a recycle may be converged loosely
_SOLVER_TOLERANCE = 1e-6  # absolute, for an equation whose terms all vanish


def number_of(node: Any, moved: Any = None, step: float = 0.0) -> float:
    """Evaluate an expression, with `step` added to the variable `moved`. NaN if Pyomo cannot."""

    def leaf(part: Any) -> Any:
        found = value(part, exception=False)
        return found + step if part is moved else found

    try:
        return float(fold(node, leaf, applied))
    except (ArithmeticError, OSError, TypeError, ValueError):
        return math.nan


def _terms(side: Any) -> list[Any]:
    """Split a side into terms, even under a constant factor, as in IDAES's 0 == (a - b)·factor.

    A quotient is split too, or else a rate (a - b)/V at rest would have no size to be held against.
    """
    if isinstance(side, DivisionExpression) and isinstance(side.args[0], SumExpression):
        return [DivisionExpression((term, side.args[1])) for term in side.args[0].args]
    if isinstance(side, ProductExpression):
        for factor, rest in (side.args, side.args[::-1]):
            if isinstance(rest, SumExpression) and not is_potentially_variable(factor):
                return [ProductExpression((factor, term)) for term in rest.args]
    return list(side.args) if isinstance(side, SumExpression) else [side]


def gap_and_size(equality: Any, moved: Any = None, step: float = 0.0) -> tuple[float, float]:
    left, right = ([number_of(t, moved, step) for t in _terms(side)] for side in equality.args)
    return sum(left) - sum(right), sum(map(abs, left + right))


def is_violated(equality: Any) -> bool:
    """Whether the values are far from solving an equation. Not if Pyomo cannot evaluate it."""
    gap, size = gap_and_size(equality)
    return abs(gap) > _FAR * size + _SOLVER_TOLERANCE
