"""Expressions as sums of monomials with exact rational coefficients.

A monomial is a product of integer powers of atoms. An atom is a symbol (a plain string) or a
`Call`. Equal terms cancel exactly, which a rounded bound could never show. SymPy is used for
display only: it is too slow for plant-wide networks, and a saved proof must never reach `sympify`.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from decimal import Decimal
from functools import lru_cache
from hashlib import blake2b
from typing import Any

from flint import fmpq

Monomial = tuple[tuple[str, int], ...]
Terms = dict[Monomial, fmpq]

MAX_TERMS = 20_000
MAX_PRODUCTS = 500_000
MAX_POWER = 64
_UNIT = fmpq(1)


class TooLarge(ArithmeticError):
    """An expression passed the size at which symbolic work stops."""


_allowance: ContextVar[list[int] | None] = ContextVar("allowance", default=None)


@contextmanager
def work_limit(terms: int) -> Iterator[None]:
    """Raise TooLarge once so many terms have been worked on. Counted, so that it is repeatable."""
    token = _allowance.set([terms])
    try:
        yield
    finally:
        _allowance.reset(token)


def _spend(terms: int) -> None:
    if (left := _allowance.get()) is not None:
        left[0] -= terms
        if left[0] < 0:
            raise TooLarge("more symbolic work than is allowed")


def exact(number: Any) -> fmpq:
    """A float is read as the decimal that prints it, so that 0.7 + 0.3 is exactly 1."""
    if isinstance(number, fmpq):
        return number
    if isinstance(number, int):
        return fmpq(int(number))
    return _decimal(float(number))


@lru_cache(maxsize=4096)
def _decimal(number: float) -> fmpq:
    return fmpq(*Decimal(repr(number)).as_integer_ratio())


def nearest(number: fmpq) -> float:
    try:
        return int(number.p) / int(number.q)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def rounded_down(number: float, digits: int) -> fmpq:
    """A short decimal at or just below the number."""
    return exact(float(f"{number - abs(number) * 10.0 ** (1 - digits):.{digits}g}"))


def bracket(number: fmpq) -> tuple[float, float]:
    """The floats on either side of a rational; the same float twice if it is one."""
    near = nearest(number)
    if math.isfinite(near) and near.as_integer_ratio() == (number.p, number.q):
        return near, near
    return math.nextafter(near, -math.inf), math.nextafter(near, math.inf)


class Call(str):
    """A function of expressions. Its text is a digest, so it hashes and sorts as a symbol does.

    The function "group" is a bracket around a sum, kept unexpanded under a power.
    """

    op: str
    args: tuple[Expr, ...]
    symbols: frozenset[str]

    def __new__(cls, op: str, args: tuple[Expr, ...]) -> Call:
        self = super().__new__(cls, f"\0{op}:{','.join(arg.digest for arg in args)}")
        self.op, self.args = op, args
        self.symbols = frozenset().union(*(arg.symbols for arg in args))
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Call, (self.op, self.args)

    def __repr__(self) -> str:
        return f"{self.op}({', '.join(map(repr, self.args))})"


def symbols_of(atom: str) -> frozenset[str]:
    return atom.symbols if isinstance(atom, Call) else frozenset((atom,))


def is_group(atom: str) -> bool:
    return isinstance(atom, Call) and atom.op == "group"


def times(left: Monomial, right: Monomial) -> Monomial:
    if not left or not right:
        return left or right
    powers = dict(left)
    for atom, n in right:
        if n := n + powers.get(atom, 0):
            powers[atom] = n
        else:
            del powers[atom]
    return tuple(sorted(powers.items()))


@lru_cache(maxsize=4096)
def _shared(atoms: frozenset[str]) -> frozenset[str]:
    """One object for equal sets, of which a large model has very many."""
    return atoms


@lru_cache(maxsize=4096)
def _symbols_in(atoms: frozenset[str]) -> frozenset[str]:
    calls = [atom for atom in atoms if isinstance(atom, Call)]
    inside = [atom.symbols for atom in calls]
    return _shared(atoms.difference(calls).union(*inside)) if calls else atoms


class Expr:
    """An immutable expression. Numbers on either side of an operator are made exact."""

    __slots__ = ("_atoms", "_digest", "_hash", "_symbols", "terms")

    def __init__(self, terms: Terms) -> None:
        if len(terms) > 8:
            if len(terms) > MAX_TERMS:
                raise TooLarge(f"more than {MAX_TERMS} terms")
            _spend(len(terms))
        self.terms = terms
        self._atoms: frozenset[str] | None = None
        self._symbols: frozenset[str] | None = None
        self._digest: str | None = None
        self._hash: int | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Expr, (self.terms,)

    @property
    def atoms(self) -> frozenset[str]:
        if self._atoms is None:
            self._atoms = _shared(frozenset({atom for m in self.terms for atom, _ in m}))
        return self._atoms

    @property
    def symbols(self) -> frozenset[str]:
        if self._symbols is None:
            self._symbols = _symbols_in(self.atoms)
        return self._symbols

    @property
    def digest(self) -> str:
        if self._digest is None:
            parts = []
            for monomial, coefficient in sorted(self.terms.items()):
                parts += [f"{len(atom)}'{atom}^{n}*" for atom, n in monomial]
                parts.append(f"({coefficient.str()})")
            data = "".join(parts).encode("utf-8", "surrogatepass")
            self._digest = blake2b(data, digest_size=16).hexdigest()
        return self._digest

    @property
    def value(self) -> fmpq | None:
        """The number that this is, if it is a rational one."""
        if not self.terms:
            return fmpq(0)
        return self.terms.get(()) if len(self.terms) == 1 else None

    @property
    def name(self) -> str | None:
        """The symbol that this is, if it is just one."""
        if len(self.terms) == 1 and len(self.symbols) == 1:
            (name,) = self.symbols
            if self.terms.get(((name, 1),)) == 1:
                return name
        return None

    def calls(self) -> list[Call]:
        """Every call at any depth, each after the calls in its arguments."""
        return list(_with_calls(self, {}))

    def by_power(self, atom: str) -> dict[int, Expr]:
        """The coefficient of each power of an atom. Does not look inside calls."""
        parts: dict[int, Terms] = {}
        for monomial, coefficient in self.terms.items():
            power, rest = 0, monomial
            for at, (other, n) in enumerate(monomial):
                if other == atom:
                    power, rest = n, monomial[:at] + monomial[at + 1 :]
                    break
            parts.setdefault(power, {})[rest] = coefficient
        return {power: Expr(terms) for power, terms in parts.items()}

    def affine_in(self, name: str) -> tuple[Expr, Expr] | None:
        """The slope and the rest, if this is affine in the symbol."""
        parts = self.by_power(name)
        if parts.keys() - {0, 1} or any(name in part.symbols for part in parts.values()):
            return None
        return parts.get(1, ZERO), parts.get(0, ZERO)

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expr) and self.terms == other.terms

    def __hash__(self) -> int:
        if self._hash is None:  # an fmpq's own hash is slow
            self._hash = hash(frozenset([(m, c.p + c.q) for m, c in self.terms.items()]))
        return self._hash

    def __repr__(self) -> str:
        shown = (
            "*".join([str(c), *(f"{a!r}" + (f"**{n}" if n != 1 else "") for a, n in monomial)])
            for monomial, c in sorted(self.terms.items())
        )
        return " + ".join(shown) or "0"

    def __neg__(self) -> Expr:
        return Expr({monomial: -c for monomial, c in self.terms.items()})

    def __add__(self, other: Any) -> Expr:
        return total((self, constant(other)))

    def __sub__(self, other: Any) -> Expr:
        return total((self, -constant(other)))

    def __rsub__(self, other: Any) -> Expr:
        return total((-self, constant(other)))

    def __mul__(self, other: Any) -> Expr:
        left, right = self.terms, constant(other).terms
        if len(left) < len(right):
            left, right = right, left
        if len(right) == 1:
            ((by, scale),) = right.items()
            if not by:
                return Expr({monomial: c * scale for monomial, c in left.items()})
            return Expr({times(monomial, by): c * scale for monomial, c in left.items()})
        if len(left) * len(right) > MAX_PRODUCTS:
            raise TooLarge(f"a product of {len(left)} by {len(right)} terms")
        _spend(len(left) * len(right))
        terms: Terms = {}
        for by, scale in right.items():
            _accumulate(terms, ((times(monomial, by), c * scale) for monomial, c in left.items()))
        return Expr(terms)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Expr:
        return self * constant(other) ** -1

    def __rtruediv__(self, other: Any) -> Expr:
        return constant(other) * self**-1

    def __pow__(self, n: int) -> Expr:
        if n in (0, 1):
            return self if n else ONE
        if not self.terms:
            if n < 0:
                raise ZeroDivisionError("division by zero")
            return ZERO
        if abs(n) > MAX_POWER:
            raise TooLarge(f"a power above {MAX_POWER}")
        if len(self.terms) == 1:
            ((monomial, c),) = self.terms.items()
            return Expr({tuple((atom, k * n) for atom, k in monomial): c**n})
        scale = self.terms[max(self.terms)]
        return Expr({((Call("group", (self * (1 / scale),)), n),): scale**n})


def _with_calls(expr: Expr, found: dict[Call, None]) -> dict[Call, None]:
    for atom in sorted(expr.atoms):
        if isinstance(atom, Call) and atom not in found:
            for arg in atom.args:
                _with_calls(arg, found)
            found[atom] = None
    return found


def _accumulate(terms: Terms, more: Iterable[tuple[Monomial, fmpq]]) -> None:
    for monomial, c in more:
        if monomial in terms:
            c = c + terms[monomial]
            if not c:
                del terms[monomial]
                continue
        terms[monomial] = c


def constant(number: Any) -> Expr:
    if isinstance(number, Expr):
        return number
    c = exact(number)
    return Expr({(): c} if c else {})


@lru_cache(maxsize=4096, typed=True)
def symbol(atom: str) -> Expr:
    return Expr({((atom, 1),): _UNIT})


def total(parts: Iterable[Expr]) -> Expr:
    terms: Terms = {}
    for part in parts:
        if terms:
            _accumulate(terms, part.terms.items())
        else:
            terms = dict(part.terms)
    return Expr(terms)


def product(parts: Iterable[Expr]) -> Expr:
    result = ONE
    for part in parts:
        result = result * part
    return result


def replace_atoms(expr: Expr, new: Mapping[str, Expr]) -> Expr:
    """Put expressions in place of atoms. Does not look inside calls."""
    kept: dict[Monomial, Terms] = {}
    for monomial, c in expr.terms.items():
        changed = tuple([factor for factor in monomial if factor[0] in new])
        rest = tuple([each for each in monomial if each[0] not in new]) if changed else monomial
        kept.setdefault(changed, {})[rest] = c
    parts = []
    for changed, terms in kept.items():
        part = Expr(terms)
        for atom, n in changed:
            part = part * new[atom] ** n
        parts.append(part)
    return total(parts)


ZERO = constant(0)
ONE = constant(1)
