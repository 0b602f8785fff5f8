"""Gets at the rules of Pyomo components, most of which Pyomo keeps in private attributes."""

from collections.abc import Callable
from typing import Any

from pyomo.common.errors import DeveloperError
from pyomo.core import Param, value

from pyomo_resilience.reading.annotation.components import split_index, time_position, with_time

# Only a Constraint exposes its rule publicly.
_RULE_ATTRIBUTES = ("rule", "_rule_init", "_rule")


def rule_of(component: Any) -> Any:
    found = (getattr(component, name, None) for name in _RULE_ATTRIBUTES)
    return next((rule for rule in found if rule is not None), None)


def is_a_member(data: Any) -> bool:
    """Whether a row or a named expression belongs to a component of a model, and so has its rule.

    Pyomo builds an Integral anew when it discretises, but the rows keep the discarded members.
    """
    if data is None or not data.is_component_type() or data.parent_block() is None:
        return False
    try:
        data.index()
    except DeveloperError:
        return False
    return True


def as_a_function_of_time(component: Any, index: Any, time: Any) -> Callable[[Any], float] | None:
    """Return the rule of a Var or a Param as a function of time, at the rest of `index`.

    It is None if the values come from a table or a single number.
    """
    position, rule = time_position(component, time)[0], rule_of(component)
    if rule is None or rule.contains_indices():
        default = component.default() if isinstance(component, Param) else None
        rule = (
            with_unpacked_index(default)
            if callable(default) and default is not Param.NoValue
            else None
        )
    elif rule.constant():
        return None
    if position is None or rule is None:
        return None
    rest, block = split_index(index, position)[1], component.parent_block()
    return lambda when: float(value(rule(block, with_time(rest, position, when))))


def declared_bounds(data: Any) -> tuple[Any, Any] | None:
    """Return the bounds with which a Var was declared, or None if they cannot be read."""
    component = data.parent_component()
    try:
        rule = component._rule_bounds
        ends = (None, None) if rule is None else rule(component.parent_block(), data.index())
        given = [None if end is None else value(end) for end in ends]
    except Exception:  # the rule may raise anything
        return None
    lows, highs = (
        [e for e in pair if e is not None] for pair in zip(given, data.domain.bounds(), strict=True)
    )
    return max(lows, default=None), min(highs, default=None)


def declared_value(data: Any) -> float | None:
    """Return the value with which a Var was declared, or None if it has none that can be read."""
    component = data.parent_component()
    try:
        return float(value(component._rule_init(component.parent_block(), data.index())))
    except Exception:  # there may be no rule, and one may raise anything
        return None


def with_unpacked_index(function: Callable[..., Any]) -> Callable[[Any, Any], Any]:
    return lambda block, index: function(block, *(index if type(index) is tuple else (index,)))
