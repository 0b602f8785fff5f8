"""Finds rules that use time as a number, whose equations between the time points are unknown."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partialmethod
from typing import Any
from weakref import WeakKeyDictionary

from pyomo.common.numeric_types import native_types
from pyomo.core import Expression, Param

from ..annotation.components import split_index, time_position

_COMPARISONS = ("__lt__", "__le__", "__gt__", "__ge__")
_ARITHMETIC = (
    *(f"__{name}__" for name in ("float", "int", "round", "neg", "abs")),
    *(
        f"__{r}{op}__"
        for op in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
        for r in ("", "r")
    ),
)
_known: WeakKeyDictionary[Any, dict[Any, bool]] = WeakKeyDictionary()


def _is_in_a_default() -> bool:
    """Whether a Param is working out a value. That is data, and is checked on its own."""
    callers = (frame.f_code.co_name for frame, _ in traceback.walk_stack(None))
    return "_getitem_when_not_present" in callers


class _SomeTime:
    """A time between the first and the last. It serves as the index `at`, and is no number."""

    def __init__(self, at: float, first: float, last: float) -> None:
        self._at, self._first, self._last, self.is_used = at, first, last, False

    def __hash__(self) -> int:
        return hash(self._at)

    def __eq__(self, other: Any) -> bool:
        return bool(other == self._at)

    def apply(self, method: str, *args: Any) -> Any:
        if _is_in_a_default():
            return getattr(float(self._at), method)(*args)
        if method in _COMPARISONS and not self._first < args[0] < self._last:
            return (args[0] <= self._first) == (method in ("__gt__", "__ge__"))
        self.is_used = True
        raise TypeError("time is used as a number")


for _method in (*_COMPARISONS, *_ARITHMETIC):
    setattr(_SomeTime, _method, partialmethod(_SomeTime.apply, _method))


class Probe:
    """Calls each rule again, with a stand-in for the time."""

    def __init__(self, blocks: list[Any], time: Any, times: list[Any]) -> None:
        self._blocks, self._time, self._times = blocks, time, times

    def calls_for_time(self, rule: Callable[[Any], Any]) -> bool:
        """`rule` takes just the time."""
        when = _SomeTime(self._times[:2][-1], self._times[0], self._times[-1])
        try:
            rule(when)
        except Exception:  # a rule that cannot take the stand-in does more than index by it
            return True
        return when.is_used

    def _uses_time(self, component: Any, function: Any, index: Any) -> bool | None:
        """None where there is no rule to ask."""
        position = time_position(component, self._time)[0]
        if position is None or not hasattr(function, "__code__"):
            return None
        if str(function.__module__).startswith(("idaes.core", "idaes.models.", "pyomo.network")):
            return False
        rest = split_index(index, position)[1]
        known = _known.setdefault(component, {})
        key = id(function), rest, *self._times[:2], self._times[-1]
        if key not in known:
            block = component.parent_block()
            known[key] = self.calls_for_time(
                lambda t: function(block, *rest[:position], t, *rest[position:])
            )
        return known[key]

    def _of_data(self, data: Any) -> bool | None:
        component = data.parent_component()
        function = getattr(getattr(component, "_rule", None), "_fcn", None)
        return self._uses_time(component, function, data.index())

    def _components(self, kind: type) -> Iterator[Any]:
        for block in self._blocks:
            for component in block.component_objects(kind, descend_into=False):
                if time_position(component, self._time)[0] is not None:
                    yield component

    @cached_property
    def _timed_expressions(self) -> set[int]:
        return {
            id(data)
            for component in self._components(Expression)
            for data in component.values()
            if self._of_data(data)
        }

    def in_constraint(self, data: Any) -> bool | None:
        """Whether its rule, or that of an Expression in it, uses time. None if it has no rule."""
        if self._timed_expressions and self.holds_timed_expression(data.expr):
            return True
        return self._of_data(data)

    def holds_timed_expression(self, node: Any) -> bool:
        if node.__class__ in native_types or not node.is_expression_type():
            return False
        return id(node) in self._timed_expressions or any(
            map(self.holds_timed_expression, node.args)
        )

    def unsettled_parameters(self) -> Iterable[Any]:
        """Those that discretising would give values which they do not have now."""
        for param in self._components(Param):
            rule, default = getattr(param._rule, "_fcn", None), param.default()
            functions = [function for function in (rule, default) if callable(function)]
            uses_time = any(self._uses_time(param, f, index) for f in functions for index in param)
            is_number = isinstance(default, int | float)
            if uses_time or (is_number and default not in param.extract_values().values()):
                yield param
