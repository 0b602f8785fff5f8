"""Gets a rule's formula in time, by calling it with a `Moment` along each path through it."""

from collections.abc import Callable
from copy import copy
from typing import Any

from pyomo.core import Constraint, Expression, Var
from pyomo.core.expr import EqualityExpression
from pyomo.core.expr.numeric_expr import NumericExpression
from pyomo.dae import DerivativeVar

from pyomo_resilience.reading.annotation.components import split_index, time_position, with_time
from pyomo_resilience.reading.annotation.expressions import data_in, fold, is_model_data, rebuilt
from pyomo_resilience.reading.extraction.system import System

from .moments import Fork, Moment, Path, Untraceable
from .probing import TimeUse
from .rules import is_a_member, rule_of
from .symbolic_functions import accepting_moments

_MOST_RUNS, _MOST_COMPARISONS = 1000, 100

Sides = tuple[Any, ...]  # the two of an equality, or the one of an Expression


class Pieces(NumericExpression):
    """The second argument where the first, a function of time, is positive; else the third."""

    __slots__ = ("args",)

    def __init__(self, args: Any) -> None:
        self.args = tuple(args)

    def nargs(self) -> int:
        return 3

    def getname(self, *args: Any, **options: Any) -> str:
        return "pieces"

    def _apply_operation(self, args: Any) -> Any:
        return args[1] if args[0] > 0 else args[2]


class Tracer:
    """Its formulas use the variable `clock`, and every other component at the time point `at`."""

    def __init__(self, system: System, clock: Var) -> None:
        self._system, self._clock = system, clock
        self.at = system.times[1]
        self._named: dict[int, Any] = {}
        self._copies: dict[Any, Any] = {}

    def is_timeless(self, row: Any) -> bool:
        """Whether the probe has shown that a constraint's formula would have no time in it."""
        system = self._system
        if row is None or not is_a_member(row) or system.probe.of_blocks_around(row):
            return False
        component = row.parent_component()
        when = split_index(row.index(), time_position(component, system.time)[0])[0]
        return when == self.at and system.probe.component(component, row.index()).is_timeless

    def equality(self, row: Any, written: Any) -> Any:
        """Return the formula of a constraint's row. `written` is its equality at the point `at`."""
        sides = self._of_rule(row, _sides_of_an_equality) or map(self.formula, written.args)
        return EqualityExpression(tuple(sides))

    def formula(self, node: Any) -> Any:
        """Return an expression with the formula of each Moment and named Expression put in."""

        def leaf(part: Any) -> Any:
            return self._system.working_copy.counterpart(part) if is_model_data(part) else part

        def combine(part: Any, args: list[Any]) -> Any:
            return part.formula if isinstance(part, Moment) else rebuilt(part, args)

        return fold(node, leaf, combine, self._of_named)

    def _of_named(self, part: Any) -> Any:
        if id(part) not in self._named:
            sides = self._of_rule(part, _side_of_an_expression)
            self._named[id(part)] = sides[0] if sides else self.formula(part.expr), part
        return self._named[id(part)][0]

    def _of_rule(self, data: Any, sides_of: Callable[[Any], Sides | None]) -> Sides | None:
        """None if the member stands for all times as it is, or belongs to another time."""
        system = self._system
        if not is_a_member(data):
            return None
        component = data.parent_component()
        position, rule = time_position(component, system.time)[0], copy(rule_of(component))
        when, rest = split_index(data.index(), position)
        if system.probe.of_blocks_around(data) > TimeUse.INDEX:
            raise Untraceable("the rule of the Block around it uses time, and is not followed")
        if when != self.at or position is None:
            return None
        if system.probe.of_own_rule(data) is TimeUse.LOOP:
            raise Untraceable("its rule loops over the time points, and so links them")
        if not hasattr(rule, "_fcn") or system.probe.of_own_rule(data) is TimeUse.UNKNOWN:
            if system.time_grid.is_discretised:
                return None
            raise Untraceable(f"{component.name} has no rule to ask")
        rule._fcn = accepting_moments(rule._fcn, self._copies)

        def run(time: Moment) -> Sides | None:
            sides = sides_of(rule(component.parent_block(), with_time(rest, position, time)))
            return None if sides is None else tuple(map(self.formula, sides))

        self._runs = 0
        return self._explored(run, ())

    def _explored(
        self, run: Callable[[Moment], Sides | None], answers: tuple[bool, ...]
    ) -> Sides | None:
        """None only after the model's last time point, where a rule may well give no equation."""
        times, self._runs = self._system.times, self._runs + 1
        if self._runs > _MOST_RUNS or len(answers) > _MOST_COMPARISONS:
            raise Untraceable("its rule has too many branches in time")
        path = Path(answers, times[0], times[-1])
        try:
            sides = run(Moment(self._clock, path, self.at))
        except Fork as fork:
            then, otherwise = self._both_ways(run, answers, fork)
            if then is None or otherwise is None:
                return then or otherwise
            pairs = zip(then, otherwise, strict=True)
            return tuple(a if a is b else Pieces((fork.switch, a, b)) for a, b in pairs)
        except Untraceable:
            raise
        except Exception:  # a user's rule may raise anything
            raise Untraceable("its rule needs the time as a plain number or as a key") from None
        if sides is None and path.since < times[-1]:
            raise Untraceable("its rule gives an equation at only some times")
        return sides

    def _both_ways(
        self, run: Callable[[Moment], Sides | None], answers: tuple[bool, ...], fork: Fork
    ) -> list[Sides | None]:
        """A branch that begins at the last point with other variables is a terminal condition."""
        if fork.at_the_end is None:
            return [self._explored(run, (*answers, each)) for each in (True, False)]
        before = self._explored(run, (*answers, not fork.at_the_end))
        try:
            after = self._explored(run, (*answers, fork.at_the_end))
        except Untraceable:
            after = None
        if self._free_in(after) != self._free_in(before):
            after = None
        return [after, before] if fork.at_the_end else [before, after]

    def _free_in(self, sides: Sides | None) -> set[int]:
        datas = (data for side in sides or () for data in data_in(side))
        return {id(data) for data in datas if not data.is_fixed() and data is not self._clock}


def _has_a_derivative(side: Any) -> bool:
    return any(isinstance(data.parent_component(), DerivativeVar) for data in data_in(side))


def _sides_of_an_equality(result: Any) -> Sides | None:
    """The derivative comes first, so that its coefficient keeps its sign from piece to piece."""
    if isinstance(result, EqualityExpression):
        return tuple(sorted(result.args, key=lambda side: not _has_a_derivative(side)))
    if isinstance(result, tuple):
        result = tuple(side.formula if isinstance(side, Moment) else side for side in result)
    made = Constraint(expr=result)
    made.construct()
    return (made.body, made.upper) if len(made) and made.equality else None


def _side_of_an_expression(result: Any) -> Sides | None:
    return None if result is Expression.Skip else (result,)
