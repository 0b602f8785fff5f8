"""Tries to prove that an inequality or a bound follows from the stated ranges and control laws."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from flint import fmpq
from pyomo.core import is_fixed, value

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.network import Network
from pyomo_resilience.model.plant import reached_from
from pyomo_resilience.numerics.algebra.expression import ZERO, Expr, TooLarge, symbol, work_limit
from pyomo_resilience.numerics.algebra.functions import NotDifferentiable, call, substitute
from pyomo_resilience.numerics.algebra.rational import fraction
from pyomo_resilience.numerics.bounds.obligation import Range
from pyomo_resilience.reading.extraction.components.equations import Equation
from pyomo_resilience.reading.extraction.components.quantities import Quantity
from pyomo_resilience.reading.extraction.reduction.conversion import Unsupported
from pyomo_resilience.reading.extraction.reduction.index_reduction import Reduction
from pyomo_resilience.reading.extraction.reduction.signals import signals_written_out
from pyomo_resilience.reading.extraction.reduction.tearing import solve_for
from pyomo_resilience.reading.extraction.structure.feedthrough import Feedthrough
from pyomo_resilience.reading.extraction.system import System
from pyomo_resilience.reading.extraction.time_dependence.time_varying_data import covered

from .known_ranges import KnownRanges

_DEEPEST = 12
_FAR = fmpq(10**30)  # stands for infinity: no range that a band's proof derives is wider
_MOST_WORK, _MOST_WORK_TO_WRITE = 50_000, 2_000_000
_CANNOT_BE_WRITTEN = (
    ModelError,
    NotDifferentiable,
    RecursionError,
    TooLarge,
    Unsupported,
    ZeroDivisionError,
)


class Implications:
    """Writes bounds in terms of the states, and proves them where it can.

    In the methods, `drivers` are the inputs on which the bounded quantity depends algebraically,
    and a *gap* is an expression that is ≥ 0 where the bound holds.
    """

    def __init__(
        self,
        system: System,
        feedthrough: Feedthrough,
        reduction: Reduction,
        network: Network,
        ranges: KnownRanges,
    ) -> None:
        self._system, self._feedthrough, self._reduction = system, feedthrough, reduction
        self._network, self._ranges = network, ranges
        self.unit_of = {u.symbol: name for name, unit in network.items() for u in unit.inputs}
        self._changes: dict[str, tuple[fmpq, fmpq]] = {}
        self.laws_relied_on: set[str] = set()  # by their inputs

    def of_inequality(self, row: Any, drivers: list[str]) -> bool:
        """Whether an inequality is proved to hold."""

        def written(node: Any) -> Expr:
            tree, leaves = self._system.reader.trees.read(node)
            return self._in_states(self._system.values.convert(tree), {q for q, _ in leaves}, 0)

        def gaps() -> Iterator[Expr]:
            lower, body, upper = _sides(row)
            for end, sign in ((lower, 1), (upper, -1)):
                if end is not None and not _is_infinite(end):
                    yield (written(body) - written(end)) * sign

        return self._all_hold(gaps, drivers)

    def written(self, quantity: Quantity) -> Expr | None:
        """Return a quantity in terms of states, inputs and disturbances, or None."""
        return self._attempted(lambda: self._in_states(symbol(quantity.name), {quantity}, 0))

    def written_in_own_states(self, quantity: Quantity, deepest: int = _DEEPEST) -> Expr | None:
        """Return a quantity in terms of the model's differential variables, or None.

        Substitution stops after `deepest` equations.
        """

        def formula(each: Quantity, depth: int) -> Expr:
            equation = self._feedthrough.definers.get(each)
            if not isinstance(equation, Equation) or depth >= deepest:
                return symbol(each.name)
            if (solved := solve_for(self._residual(equation), each.name, ())) is None:
                return symbol(each.name)
            others = (equation.quantities & self._system.unknown) - {each}
            return substitute(solved, {q.name: formula(q, depth + 1) for q in others})

        with suppress(*_CANNOT_BE_WRITTEN), work_limit(_MOST_WORK):
            return formula(quantity, 0)
        return None

    def written_sides(self, row: Any) -> list[tuple[Expr | None, Range]]:
        """Return each bound of an inequality as an expression in the states, and its range."""

        def written(node: Any) -> Expr | None:
            tree, leaves = self._system.reader.trees.read(node)
            convert, quantities = self._system.values.convert, {q for q, _ in leaves}
            return self._attempted(lambda: self._in_states(convert(tree), quantities, 0))

        lower, body, upper = _sides(row)
        found: list[tuple[Expr | None, Range]] = []
        for end, is_upper in ((lower, False), (upper, True)):
            if end is not None and not _is_infinite(end):
                y, level = written(body), written(end)
                if y is None or level is None or level.value is None:
                    y, level = None if y is None or level is None else y - level, ZERO
                found.append((y, (None, level.value) if is_upper else (level.value, None)))
        return found

    def _attempted(self, write: Callable[[], Expr]) -> Expr | None:
        try:
            with work_limit(_MOST_WORK_TO_WRITE):
                self._reduction.check(expr := write(), "a bound")
        except _CANNOT_BE_WRITTEN:
            return None
        return expr

    def relaxing_directions(self, row: Any, quantity: Quantity) -> set[int]:
        """Return the directions (1, -1) in which moving a variable relaxes the whole inequality."""
        system, ways = self._system, {1, -1}
        lower, body, upper = _sides(row)
        try:
            for low, high in ((lower, body), (body, upper)):
                if low is not None and high is not None:
                    gap = system.values.convert(system.reader.trees.read(high - low)[0])
                    slope = line[0].value if (line := gap.affine_in(quantity.name)) else None
                    ways &= {1 if slope > 0 else -1} if slope else set()
        except _CANNOT_BE_WRITTEN:
            return set()
        return ways

    def of_bounds(self, quantity: Quantity, ends: tuple[Any, Any], drivers: list[str]) -> bool:
        """Whether a variable is proved to stay within `ends`."""

        def gaps() -> Iterator[Expr]:
            y = self._in_states(symbol(quantity.name), {quantity}, 0)
            return ((y - e) * sign for e, sign in zip(ends, (1, -1), strict=True) if e is not None)

        return self._all_hold(gaps, drivers)

    def _all_hold(self, gaps: Callable[[], Iterator[Expr]], drivers: list[str]) -> bool:
        try:
            with work_limit(_MOST_WORK):
                return all(self._holds(gap, drivers) for gap in gaps())
        except _CANNOT_BE_WRITTEN:
            return False

    def _in_states(self, expr: Expr, quantities: set[Quantity], depth: int) -> Expr:
        """Substitute until only states, inputs, disturbances and free variables remain."""
        unknown = quantities & self._system.unknown
        return substitute(expr, {q.name: self._formula(q, depth) for q in unknown})

    def _formula(self, quantity: Quantity, depth: int) -> Expr:
        if quantity in self._feedthrough.selected:
            return self._reduction.value(quantity.name)
        equation = self._feedthrough.definers.get(quantity)
        if equation is None or depth >= _DEEPEST:
            return symbol(quantity.name)
        if not isinstance(equation, Equation):
            raise Unsupported(quantity.name)
        if (solved := solve_for(self._residual(equation), quantity.name, ())) is None:
            raise Unsupported(quantity.name)
        return self._in_states(solved, equation.quantities - {quantity}, depth + 1)

    def _residual(self, equation: Equation) -> Expr:
        convert = self._system.values.convert
        if not equation.variants:
            return convert(equation.tree)
        forms = {when: convert(tree) for when, tree in equation.variants.items()}
        if (cover := covered(equation.name, forms)) is None:
            raise Unsupported(equation.name)
        self._changes |= {n: (min(at.values()), max(at.values())) for n, at in cover[1].items()}
        return cover[0]

    def holds_in_bands(self, gap: Expr, bounds: Mapping[str, Range] | None = None) -> bool:
        """Whether gap ≥ 0 in the ranges that the units' own proofs keep their states in.

        `bounds` are for the states that have no such range yet.
        """
        signals, given = self._reduction.signals, self._given(bounds or {})
        try:
            with work_limit(_MOST_WORK_TO_WRITE):
                while others := gap.symbols & signals.keys():
                    gap = substitute(gap, {name: signals[name] for name in others})
                numerator, scale = fraction(gap)
        except _CANNOT_BE_WRITTEN:
            return False
        forms = dict.fromkeys((gap, numerator * scale))
        return any(self._ranges.is_nonnegative_anywhere(form, given) for form in forms)

    def holds_at_roots_in_bands(self, gap: Expr) -> bool:
        """The same for a large expression, using the equations of its implicit variables."""
        signals, implicit = self._reduction.signals, self._reduction.implicit
        roots = sorted(reached_from(gap.symbols, signals.get, implicit.get) & implicit.keys())
        written = signals_written_out(signals)
        with suppress(*_CANNOT_BE_WRITTEN):
            residuals = [written(implicit[z]) for z in roots]
            return self._ranges.is_nonnegative_at_roots(written(gap), self._given({}), residuals)
        return False

    def _given(self, bounds: Mapping[str, Range]) -> dict[str, Range]:
        open_ended = {z: (y.lo, y.hi) for z, y in self._network.implicit.items()} | dict(bounds)
        ends = {
            name: (-_FAR if lo is None else lo, _FAR if hi is None else hi)
            for name, (lo, hi) in open_ended.items()
        }
        return self._system.values.disturbances | self._changes | ends

    def _holds(self, gap: Expr, drivers: list[str]) -> bool:
        """Whether gap ≥ 0 for every value of the inputs, or else under the laws that are given."""
        values, unit = self._system.values, self.unit_of[drivers[0]]
        inputs = [u for name in drivers for u in self._network[self.unit_of[name]].inputs]
        if gap.symbols.isdisjoint(self.unit_of):
            return gap.symbols <= self._reduction.dae.tiers.keys() | values.moving
        sized = {
            u.symbol: u.lo + (u.hi - u.lo) * symbol(u.symbol) for u in inputs if None in u.range
        }
        given = values.disturbances | self._changes | dict.fromkeys(sized, (fmpq(0), fmpq(1)))
        if self._ranges.is_nonnegative(substitute(gap, sized), unit, given):
            return True
        laws = {
            u.symbol: call("clip", u.law, u.lo, u.hi)
            for u in inputs
            if u.law is not None and u.symbol not in sized
        }
        for _ in laws:  # one law may use another input
            gap = substitute(gap, laws)
        if not (laws and self._ranges.is_nonnegative(substitute(gap, sized), unit, given)):
            return False
        self.laws_relied_on.update(laws)
        return True


def _sides(row: Any) -> tuple[Any, Any, Any]:
    """Return (lower, body, upper), even for a ranged inequality whose ends are variables."""
    return row.expr.args if row.expr.nargs() == 3 else row.to_bounded_expression()


def _is_infinite(end: Any) -> bool:
    return is_fixed(end) and value(end, exception=False) in (math.inf, -math.inf)
