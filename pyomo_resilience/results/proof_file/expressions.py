"""Exact numbers, ranges and expressions, as a proof file holds them.

An expression is a list of terms, and a term is [coefficient, [atom, power], ...]. An atom is a
symbol's name, or a position in the file's one table of function calls, so that a shared
subexpression is written once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from flint import fmpq

from pyomo_resilience.numerics.algebra.expression import MAX_TERMS, Call, Expr, Terms
from pyomo_resilience.numerics.algebra.functions import FUNCTIONS
from pyomo_resilience.numerics.bounds.obligation import Range

from .fields import Field

MAX_DEGREE = 256
MAX_NESTING = 40

_Read = TypeVar("_Read")


def write_number(number: fmpq | None) -> str | None:
    return None if number is None else str(number)


def write_range(ends: Iterable[fmpq | None]) -> list[str | None]:
    return list(map(write_number, ends))


def write_ranges(ranges: Mapping[str, Range]) -> dict[str, Any]:
    return {name: write_range(ends) for name, ends in ranges.items()}


def read_range(field: Field, *, may_be_open: bool = False) -> Range:
    lo, hi = (end.optional_rational() if may_be_open else end.rational() for end in field.pair())
    field.require(lo is None or hi is None or lo <= hi, "the range is reversed")
    return lo, hi


def read_ranges(field: Field, *, may_be_open: bool = False) -> dict[str, Range]:
    return {name: read_range(entry, may_be_open=may_be_open) for name, entry in field.items()}


class ExpressionWriter:
    """`calls` grows as expressions are written, so it goes into the file after them all."""

    def __init__(self) -> None:
        self.calls: list[Any] = []
        self._position: dict[str, int] = {}
        self._written: dict[Expr, list[Any]] = {}  # a study's plants have most of theirs in common

    def expr(self, expr: Expr) -> Any:
        if expr not in self._written:
            self._written[expr] = [
                [str(c), *([self._atom(atom), n] for atom, n in monomial)]
                for monomial, c in sorted(expr.terms.items())
            ]
        return self._written[expr]

    def each(self, exprs: Mapping[str, Expr]) -> dict[str, Any]:
        return {name: self.expr(expr) for name, expr in exprs.items()}

    def _atom(self, atom: str) -> str | int:
        if not isinstance(atom, Call):
            return atom
        if atom not in self._position:
            entry = [atom.op, *map(self.expr, atom.args)]
            self._position[atom] = len(self.calls)
            self.calls.append(entry)
        return self._position[atom]


class ExpressionReader:
    """Refuses an expression that is not in canonical form, or is too large to evaluate."""

    def __init__(self, calls: Field) -> None:
        self._calls: list[Call] = []
        self._size: dict[str, tuple[int, int]] = {}  # a call's degree and depth
        self._read: dict[tuple[Any, int], tuple[Any, Any]] = {}
        for entry in calls:
            self._calls.append(self._call(entry))

    def once(self, read: Callable[[Field, ExpressionReader], _Read], field: Field) -> _Read:
        """What the file shares is one object, so it is read once and is shared in memory too."""
        if (key := (read, id(field.raw))) not in self._read:
            self._read[key] = field.raw, read(field, self)  # kept, so that no other has its id
        return self._read[key][1]  # type: ignore[no-any-return]

    def _call(self, entry: Field) -> Call:
        fields = list(entry)
        op = fields[0].text() if fields else ""
        count, numbers = (
            (FUNCTIONS[op].arity, FUNCTIONS[op].numbers) if op in FUNCTIONS else (-1, 0)
        )
        entry.require(len(fields) == count + 1 > 0, "not a known function with its arguments")
        args = tuple(map(self.expr, fields[1:]))
        values = [arg.value for arg in args[count - numbers :]]
        entry.require(None not in values, f"the last arguments of {op} must be numbers")
        known: list[fmpq] = list(values)
        if op == "pow":
            entry.require(abs(known[0]) <= MAX_DEGREE, f"a power above {MAX_DEGREE}")
        elif known:
            entry.require(known[0] <= known[1] if op == "clip" else known[0] >= 0, "out of range")
        call = Call(op, args)
        depth = 1 + max(
            self._size.get(atom, (0, 0))[1] for arg in args for atom in (*arg.atoms, "")
        )
        entry.require(depth <= MAX_NESTING, f"functions nested more than {MAX_NESTING} deep")
        self._size[call] = max(1, *map(self._degree, args)), depth
        return call

    def _degree(self, expr: Expr) -> int:
        sizes = self._size
        return max(
            (sum(abs(n) * sizes.get(a, (1, 0))[0] for a, n in m) for m in expr.terms), default=0
        )

    def expr(self, field: Field) -> Expr:
        terms: Terms = {}
        for term in field:
            field.require(len(terms) < MAX_TERMS, f"more than {MAX_TERMS} terms")
            parts = list(term)
            term.require(0 < len(parts) <= MAX_DEGREE, "expected a coefficient, then its factors")
            powers = {self._atom(atom): n.whole() for atom, n in map(Field.pair, parts[1:])}
            monomial, coefficient = tuple(sorted(powers.items())), parts[0].rational()
            is_proper = len(powers) == len(parts) - 1 and all(powers.values()) and coefficient != 0
            term.require(is_proper and monomial not in terms, "a term is zero, or is repeated")
            terms[monomial] = coefficient
        expr = Expr(terms)
        field.require(self._degree(expr) <= MAX_DEGREE, f"a degree above {MAX_DEGREE}")
        return expr

    def _atom(self, field: Field) -> str:
        if isinstance(field.raw, str):
            return field.text()
        field.require(0 <= field.whole() < len(self._calls), "names no earlier entry of calls")
        return self._calls[field.raw]

    def each(self, field: Field) -> dict[str, Expr]:
        return {name: self.once(_expr, entry) for name, entry in field.items()}


def _expr(field: Field, reader: ExpressionReader) -> Expr:
    return reader.expr(field)
