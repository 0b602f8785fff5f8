"""Finds what rules do between the time points, by calling them with a stand-in for the time."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from functools import cache, cached_property, partial, partialmethod
from typing import Any

from pyomo.core import Block, ConcreteModel, Constraint, Expression, Param, Var, value
from pyomo.core.base.block import ScalarBlock

from pyomo_resilience.reading.annotation.components import (
    is_a,
    lineage,
    split_index,
    time_position,
    with_time,
)
from pyomo_resilience.reading.annotation.expressions import fold
from pyomo_resilience.reading.extraction.components.side_effects import quietly, undoing_changes

from .loops import is_looped_over
from .rules import is_a_member, rule_of, with_unpacked_index

_COMPARISONS = ("__lt__", "__le__", "__gt__", "__ge__", "__eq__", "__ne__")
_ARITHMETIC = (
    *(f"__{name}__" for name in ("float", "int", "index", "round", "neg", "abs", "str")),
    *(
        f"__{r}{op}__"
        for op in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
        for r in ("", "r")
    ),
)


class TimeUse(IntEnum):
    """What a rule does with its time argument, from the most harmless use to the least."""

    INDEX = 0  # it indexes components, and may test for the first time point
    END = 1  # it also tests for the last time point
    UNKNOWN = 2  # there is no rule to call
    LOOKUP = 3  # it looks up its own data by time
    NUMBER = 4  # it uses time in arithmetic
    LOOP = 5  # it compares time with each time point in turn, as a running sum does


@dataclass(frozen=True)
class Probed:
    use: TimeUse
    result: Any = None  # what the rule gives between the time points, if its use is INDEX or END
    is_timeless: bool = False  # time only indexes variables and parameters, and is never tested


class _InteriorTime:
    """A stand-in for an interior time, which records how it is used. It is no number or dict key.

    Pyomo evaluates an index that cannot be hashed, and this one evaluates to the point `at`.
    """

    args = ()

    def __init__(self, at: float, first: float, last: float) -> None:
        self._at, self._first, self._last, self.use = at, first, last, TimeUse.INDEX
        self.was_compared = self.has_met_a_name = False

    def is_expression_type(self, kind: Any = None) -> bool:
        return True

    def is_named_expression_type(self) -> bool:
        return False

    def is_in(self, result: Any) -> bool:
        """Whether it is a term of what a rule gave, as through a tuple of sides or `Expr_if`."""
        todo, seen = list(result) if isinstance(result, tuple) else [result], set()
        for node in todo:
            if id(node) not in seen and getattr(node, "is_expression_type", bool)():
                seen.add(id(node))
                if getattr(node, "is_named_expression_type", bool)():
                    self.has_met_a_name = True
                else:
                    todo += node.args
        return id(self) in seen

    def nargs(self) -> int:
        return 0

    def _apply_operation(self, args: Any) -> float:  # Pyomo's hook for a new kind of expression
        return self._at

    def __hash__(self) -> int:
        raise TypeError("time is used as a key")

    def __bool__(self) -> bool:
        return _InteriorTime.compare(self, "__ne__", 0)

    def compare(self, method: str, other: Any) -> bool:
        if other is self:
            return getattr(0, method)(0)
        self.was_compared |= isinstance(other, int | float)
        if not isinstance(other, int | float) and method in ("__eq__", "__ne__"):
            if not hasattr(other, "__float__"):
                return method == "__ne__"
        elif isinstance(other, int | float) and not self._first < other < self._last:
            if other == self._last and method not in ("__eq__", "__ne__") and is_looped_over(other):
                self.use = TimeUse.LOOP
                raise TypeError("time is compared with each time point")
            answer = getattr((self._first + self._last) / 2, method)(other)
            if answer != getattr(float(self._last), method)(other):
                self.use = max(self.use, TimeUse.END)
            return answer
        return self.compute()

    def compute(self, *args: Any) -> Any:
        self.use = TimeUse.NUMBER
        raise TypeError("time is used as a number")


class _InteriorKey(_InteriorTime):
    """The same stand-in, but as a dict key it equals the point `at`."""

    def __hash__(self) -> int:
        return hash(self._at)

    def compare(self, method: str, other: Any) -> bool:
        if method == "__eq__" and isinstance(other, int | float):
            return other == self._at
        return super().compare(method, other)


def _comparison(self: _InteriorTime, method: str, other: Any) -> bool:
    return self.compare(method, other)


for _method in _COMPARISONS:
    setattr(_InteriorTime, _method, partialmethod(_comparison, _method))
for _method in _ARITHMETIC:
    setattr(_InteriorTime, _method, _InteriorTime.compute)


def _call(rule: Callable[[Any], Any], times: list[Any]) -> Probed:
    for kind in (_InteriorTime, _InteriorKey):
        when = kind(times[:2][-1], times[0], times[-1])
        try:
            result = rule(when)
        except Exception:  # a rule that rejects the stand-in uses time as more than an index
            if when.use >= TimeUse.NUMBER:
                return Probed(when.use)
        else:
            if result is not when and when.is_in(result):
                return Probed(TimeUse.NUMBER)
            use = when.use if kind is _InteriorTime else max(when.use, TimeUse.LOOKUP)
            is_timeless = use is TimeUse.INDEX and not (when.was_compared or when.has_met_a_name)
            return Probed(use, result if use <= TimeUse.END else None, is_timeless)
    try:
        rule(times[:2][-1])
    except Exception:  # the rule no longer runs at all, as when a component was renamed
        return Probed(TimeUse.UNKNOWN)
    return Probed(TimeUse.NUMBER)


@cache
def _pyomo_is_as_expected() -> bool:
    """Test the stand-in and Pyomo's private rule attributes on a model with known answers."""
    m = ConcreteModel()
    m.x = Var([0, 1], initialize=lambda m, t: t)
    m.p, m.e = Param([0, 1], rule=lambda m, t: t), Expression([0, 1], rule=lambda m, t: t)
    m.b = Block([0, 1], rule=lambda b, t: None)
    rules = [rule_of(part) for part in (m.x, m.p, m.e, m.b)]
    known = {
        TimeUse.INDEX: lambda t: m.x[t],
        TimeUse.LOOKUP: lambda t: {}.get(t),
        TimeUse.NUMBER: lambda t: m.x[0] * t,
    }
    with quietly():
        return all(map(callable, rules)) and all(
            _call(rule, [0, 1]).use is use for use, rule in known.items()
        )


class _Scratch(ScalarBlock):
    """An empty block that poses as a member of an indexed block, for that block's rule to fill."""

    def __init__(self, like: Any, index: Any) -> None:
        super().__init__(concrete=True)
        self.__dict__.update(_like=like, _stand_in=index)

    def index(self) -> Any:
        return self._stand_in

    def parent_block(self) -> Any:
        return self._like.parent_block() if "_like" in vars(self) else None


class Probe:
    """Calls the rules of a model's components with the stand-in, and caches their `TimeUse`."""

    def __init__(self, blocks: list[Any], time: Any, times: list[Any]) -> None:
        self._blocks, self._time, self._times = blocks, time, times
        self._known: dict[tuple[int, Any], Probed] = {}

    def rule(self, rule: Callable[[Any], Any]) -> Probed:
        """Probe a function whose only argument is the time."""
        if not _pyomo_is_as_expected():
            return Probed(TimeUse.UNKNOWN)
        with quietly():
            return _call(rule, self._times)

    def component(self, component: Any, index: Any) -> Probed:
        """Probe a component's rule, with the time in `index` replaced by the stand-in."""
        position = time_position(component, self._time)[0]
        if position is None:
            return Probed(TimeUse.INDEX)
        rest = split_index(index, position)[1]
        if (key := (id(component), rest)) not in self._known:
            self._known[key] = self._probe_rule(component, rule_of(component), position, rest)
        return self._known[key]

    def _probe_rule(
        self, component: Any, rule: Any, position: int, rest: tuple[Any, ...]
    ) -> Probed:
        is_data = isinstance(component, Param | Var)
        if rule is None or (hasattr(rule, "contains_indices") and rule.contains_indices()):
            is_settled = is_data and _pyomo_is_as_expected()
            return Probed(TimeUse.INDEX if is_settled else TimeUse.UNKNOWN)

        def at(when: Any) -> Any:
            index = with_time(rest, position, when)
            if isinstance(component, Block):
                return rule(_Scratch(component, index), index)
            return rule(component.parent_block(), index)

        return self.rule(at)

    def at_first_point(self, component: Any, index: Any) -> Any:
        """Return a rule's result for an interior time that indexes as the first point, or None."""
        position, rule = time_position(component, self._time)[0], rule_of(component)
        if position is None or rule is None or rule.contains_indices():
            return None
        when = _InteriorTime(self._times[0], self._times[0], self._times[-1])
        rest = split_index(index, position)[1]
        with quietly(), suppress(Exception):  # a rule may raise anything
            result = rule(component.parent_block(), with_time(rest, position, when))
            return None if when.is_in(result) else result
        return None

    def _built_between(self, block: Any, at: Any) -> tuple[list[Any], bool]:
        """Run a block's rule for an interior time that indexes as `at`.

        Returns its constraints and Expressions, and whether it compared the time with a number.
        """
        component = block.parent_component()
        position, rule = time_position(component, self._time)[0], rule_of(component)
        if position is None or rule is None or is_a(block, "ProcessBlockData"):
            return [], False
        when = _InteriorTime(at, self._times[0], self._times[-1])
        index = with_time(split_index(block.index(), position)[1], position, when)
        scratch = _Scratch(component, index)
        with quietly(), undoing_changes(block.model()), suppress(Exception):
            rule(scratch, index)
        return list(scratch.component_data_objects((Constraint, Expression))), when.was_compared

    def compares_the_time(self, block: Any) -> bool:
        """Whether the rule of a block that is indexed by time compares the time with a number."""
        return self._built_between(block, self._times[-1])[1]

    def in_blocks_at_first_point(self, component: Any) -> list[Any]:
        """As `at_first_point`, for a component of a block that is indexed by time."""
        return [
            made.expr
            for block in lineage(component.parent_block())
            for made in self._built_between(block, self._times[0])[0]
            if made.parent_component().local_name == component.local_name
        ]

    def _timed(self, kind: type) -> Iterator[Any]:
        for block in self._blocks:
            for component in block.component_objects(kind, descend_into=False):
                if time_position(component, self._time)[0] is not None:
                    yield component

    @cached_property
    def _block_uses(self) -> dict[int, TimeUse]:
        """The use of each block that is indexed by time, by id. IDAES's only index by it."""
        members = [data for component in self._timed(Block) for data in component.values()]
        uses = {id(data): TimeUse.INDEX for data in members if is_a(data, "ProcessBlockData")}
        if others := [data for data in members if id(data) not in uses]:
            with undoing_changes(others[0].model()):
                for data in others:
                    uses[id(data)] = self.component(data.parent_component(), data.index()).use
        return uses

    def of_blocks_around(self, data: Any) -> TimeUse:
        uses = (self._block_uses.get(id(block)) for block in lineage(data.parent_block()))
        return max((use for use in uses if use is not None), default=TimeUse.INDEX)

    def of_own_rule(self, data: Any) -> TimeUse:
        return self.component(data.parent_component(), data.index()).use

    def of_data(self, data: Any) -> TimeUse:
        """Return the worst use of time by a component's rule or by those of its ancestors."""
        return max(self.of_own_rule(data), self.of_blocks_around(data))

    def of_bounds(self, data: Any) -> TimeUse:
        component = data.parent_component()
        position, rule = (
            time_position(component, self._time)[0],
            getattr(component, "_rule_bounds", None),
        )
        if position is None or rule is None:
            return self.of_blocks_around(data)
        return self._probe_rule(
            component, rule, position, split_index(data.index(), position)[1]
        ).use

    def of_expressions_in(self, node: Any) -> TimeUse:
        """Return the worst use of time by the named Expressions in an expression."""

        def named(part: Any) -> TimeUse:
            if (key := (id(part), None)) not in self._known:
                own = self.of_data(part) if is_a_member(part) else TimeUse.INDEX
                self._known[key] = Probed(max(own, self.of_expressions_in(part.expr)))
            return self._known[key].use

        lowest = TimeUse.INDEX
        return fold(node, lambda _: lowest, lambda _, uses: max(uses, default=lowest), named)

    def parameters(self) -> Iterator[tuple[Any, TimeUse]]:
        """Yield each Param over time with its use. NUMBER means that discretising adds values."""
        for param in self._timed(Param):
            default, position = param.default(), time_position(param, self._time)[0]
            assert position is not None
            uses = [self.component(param, index).use for index in param]
            if callable(default) and default is not Param.NoValue:
                for rest in {split_index(index, position)[1] for index in param}:
                    probed = self._probe_rule(param, with_unpacked_index(default), position, rest)
                    uses.append(max(probed.use, self._use_of_default(param, rest, probed.result)))
            elif isinstance(default, int | float):
                for rest in {split_index(index, position)[1] for index in param}:
                    uses.append(self._use_of_default(param, rest, default))
            yield param, max(uses, default=TimeUse.INDEX)

    def _use_of_default(self, param: Any, rest: tuple[Any, ...], default: Any) -> TimeUse:
        """Return NUMBER if the default differs from the Param's value at every time point."""
        position = time_position(param, self._time)[0]
        assert position is not None
        indices = (with_time(rest, position, when) for when in self._times)
        present = [value(param[index], exception=False) for index in indices if index in param]
        is_new = isinstance(default, int | float) and default not in present
        return TimeUse.NUMBER if is_new else TimeUse.INDEX

    def values_between(self) -> Iterator[tuple[Any, Callable[[Any], Any], float]]:
        """Yield each Param with a default, its index at any time, and its interior value."""
        for param in self._timed(Param):
            default, position = param.default(), time_position(param, self._time)[0]
            assert position is not None
            rests = {split_index(index, position)[1]: None for index in param}
            for rest in rests if default is not Param.NoValue else ():
                index_at = partial(with_time, rest, position)
                between = self.component(param, index_at(self._times[-1])).result
                if between is None and callable(default):
                    between = self._probe_rule(
                        param, with_unpacked_index(default), position, rest
                    ).result
                between = default if between is None else between
                if isinstance(between, int | float):
                    yield param, index_at, between
