"""Keeps the last reading of a plain Pyomo model, so that a block need not read it again.

It is given back only if every component and value of the model is what it was, and the rules of its
annotations still give the same expressions. In any doubt there is none, and the model is read.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import (
    Block,
    Constraint,
    Expression,
    Objective,
    Param,
    RangeSet,
    Set,
    Suffix,
    Var,
    value,
)
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.network import Arc, Port

from pyomo_resilience.errors import ModelError
from pyomo_resilience.reading.annotation import rules
from pyomo_resilience.reading.annotation.expressions import fold
from pyomo_resilience.reading.annotation.resolution import annotation_of

from .components.equations import describes_resilience
from .components.side_effects import quietly, undoing_changes
from .sources import Sources
from .system import System, Unit


def _of_a_variable(v: Any) -> tuple[Any, ...]:
    return v.value, v.fixed, v._lb, v._ub, v.domain


def _of_a_set(part: Any) -> tuple[Any, ...]:
    return tuple(part) if part.isfinite() else ()


# What a reading can depend on in one member of each kind of component, besides its being active.
_CONTENTS: dict[type, Callable[[Any], Iterable[Any]]] = {
    Var: _of_a_variable,
    DerivativeVar: _of_a_variable,
    Constraint: lambda row: (row.expr,),
    Expression: lambda named: (named.expr,),
    Objective: lambda goal: (goal.expr, goal.sense),
    Block: lambda block: (),
    Port: lambda port: (*port.vars, *port.vars.values(), *(r for r, _ in port._rules.values())),
    Arc: lambda arc: (*arc.ports, arc.directed),
    Set: _of_a_set,
    ContinuousSet: _of_a_set,
}


@dataclass(frozen=True)
class _Kept:
    purpose: Hashable
    state: list[Any]
    units: list[Unit]
    sources: Sources


_last: list[_Kept] = []


def keep(purpose: Hashable, system: System, sources: Callable[[], Sources]) -> None:
    """`purpose` stands for the options of the reading.

    Nothing is kept of a model that was read on a copy, since calling its rules may change it.
    """
    forget()
    if not system.working_copy.is_copy and (state := _state(system.original)):
        found = sources()
        _last.append(_Kept(purpose, [*state, *map(_number_in, found.given)], system.units, found))


def recall(purpose: Hashable, model: Any) -> Sources | None:
    for kept in _last[:]:
        if kept.purpose == purpose and kept.state[0] is model and (now := _state(model)):
            now += map(_number_in, kept.sources.given)  # which may lie inside a ResilienceBlock
            if _are_same(now, kept.state) and _have_the_same_rules(kept.units, model):
                return kept.sources
    return None


def forget() -> None:
    _last.clear()


def _state(model: Any) -> list[Any] | None:
    """List the model's objects and values, or return None if some cannot be compared later."""
    try:
        return _listed(model)
    except Exception:  # a component or a value of another kind, which may fail in any way
        return None


def _listed(model: Any) -> list[Any]:
    found, todo = list[Any](), [model]
    while todo:
        block = todo.pop()
        found += block, block.local_name, annotation_of(block)
        for part in block.component_objects(descend_into=False):
            if describes_resilience(part):
                continue
            found += part, part.active, part.local_name
            if part.ctype is Param:
                found.append(part.default())
                found += (x for at, y in part.sparse_items() for x in (at, _number_in(y)))
            elif part.ctype is Suffix:
                found += (_unchanging(x) for pair in part.items() for x in pair)
            elif part.ctype is not RangeSet:  # which never changes
                contents = _CONTENTS[part.ctype]
                for data in part.values():
                    found += data, data.active, *contents(data)
                todo += part.values() if part.ctype is Block else ()
    return found


def _unchanging(item: Any) -> Any:
    """Refuse what can be edited in place, such as a profile in a dict."""
    if item.__class__ not in native_types and not hasattr(item, "ctype"):
        raise TypeError(item)
    return item


def _number_in(data: Any) -> Any:
    return data if data.__class__ in native_types else value(data, exception=False)


def _are_same(now: list[Any], then: list[Any]) -> bool:
    """Pyomo's objects compare by identity, and its expressions never change in place."""
    return len(now) == len(then) and all(
        a is b or (a.__class__ in native_types and a.__class__ is b.__class__ and a == b)
        for a, b in zip(now, then, strict=True)
    )


def _have_the_same_rules(units: list[Unit], model: Any) -> bool:
    """A rule may read anything, such as a global gain, so each is called again."""

    def again(unit: Unit, key: str | None, when: Any) -> Any:
        roles = unit.roles
        return rules.barrier_at(roles, when) if key is None else rules.law_at(roles, key, when)

    with undoing_changes(model), quietly():
        try:
            return all(
                _are_same(_parts(again(unit, key, when)), _parts(expr))
                for unit in units
                for key, exprs in unit.called.items()
                for when, expr in exprs.items()
            )
        except ModelError:
            return False


def _parts(expr: Any) -> list[Any]:
    """List an expression's operations and leaves in prefix order."""

    def joined(node: Any, args: list[list[Any]]) -> list[Any]:
        details = node.getname(), getattr(node, "_fcn", None), str(getattr(node, "_strict", ""))
        return [type(node), *details, len(args), *(part for arg in args for part in arg)]

    return fold(expr, lambda leaf: [leaf], joined)
