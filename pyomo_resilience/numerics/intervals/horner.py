"""From expressions to a straight-line program, with sums in multivariate Horner form.

Interval arithmetic overestimates where a symbol occurs more than once (the dependency problem).
Factoring out common atoms makes fewer occurrences, and so tighter enclosures.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from flint import fmpq, fmpq_poly

from pyomo_resilience.numerics.algebra.expression import (
    Call,
    Expr,
    TooLarge,
    bracket,
    exact,
    nearest,
)
from pyomo_resilience.numerics.algebra.functions import FUNCTIONS, NotDifferentiable, slopes
from pyomo_resilience.numerics.bounds.obligation import Range

from .programs import Operation

MAX_STEPS = 200_000
ZERO, ONE, _UNDEFINED = 0, 1, 2  # the first steps
# A sum: its terms; each (atom, power, inner sum); and the rest, by its symbol and (degree, term).
_Nesting = tuple[list[int], list[Any], int | None, list[tuple[int, int]]]


@lru_cache(maxsize=4096)
def nested(terms: Any, is_symbol: tuple[bool, ...]) -> _Nesting:
    """A greedy Horner scheme for a sum, given as (monomial, number of the term) pairs.

    Atoms are given by their rank, so sums that differ only in names and coefficients share the
    result.
    """
    own, products = [k for _, k in terms], list[Any]()
    while counts := Counter((atom, n > 0) for monomial, _ in terms for atom, n in monomial):
        ((atom, above), *others) = counts
        if not others and len(terms) > 1 and above and is_symbol[atom]:
            return own, products, atom, [(m[0][1] if m else 0, k) for m, k in terms]
        # a symbol with high powers goes innermost, where it is expanded about its middle
        curved = {a for m, _ in terms for a, n in m if n > 1 and is_symbol[a]}
        atom, above = max(
            counts, key=lambda k: (counts[k] == len(terms), k[0] not in curved, counts[k])
        )
        powers = {k: n for m, k in terms for a, n in m if a == atom and (n > 0) == above}
        least = min(powers.values(), key=abs)
        inner = tuple(
            (tuple((a, n - least * (a == atom)) for a, n in m if (a, n) != (atom, least)), k)
            for m, k in terms
            if k in powers
        )
        products.append((atom, least, nested(inner, is_symbol)))
        terms = [(m, k) for m, k in terms if k not in powers]
    return own, products, None, [(0, k) for _, k in terms]


class StepBuilder:
    """Builds a straight-line program. A step is known by its index, and equal steps are shared."""

    def __init__(self, ranges: Mapping[str, Range]) -> None:
        self.ranges = ranges
        self.steps: list[Operation] = []
        self.depth: list[int] = []
        self._known: dict[Any, int] = {}
        for ends in ((0.0, 0.0), (1.0, 1.0), (math.nan, math.nan)):
            self.step("number", (), ends)
        self.atoms = {name: self.step("symbol", (), (at,)) for at, name in enumerate(ranges)}
        self._calls: dict[int, Call] = {}

    def without_numbers(self) -> tuple[Operation, ...]:
        """The steps, as a key that is the same for programs that differ only in their numbers."""
        steps = enumerate(self.steps)
        return tuple([("number", (), (at,)) if s[0] == "number" else s for at, s in steps])

    @classmethod
    def resuming(cls, steps: Sequence[Operation]) -> StepBuilder:
        """From what `without_numbers` gave. It can add steps, but no numbers."""
        builder = cls({})
        for step in steps[len(builder.steps) :]:
            builder.step(*step)
        return builder

    def step(self, op: str, args: tuple[int, ...], numbers: tuple[Any, ...] = ()) -> int:
        key = (op, args, numbers)
        if (at := self._known.get(key)) is None:
            at = self._known[key] = len(self.steps)
            if at > MAX_STEPS:
                raise TooLarge(f"more than {MAX_STEPS} operations")
            self.steps.append(key)
            self.depth.append(1 + max(map(self.depth.__getitem__, args)) if args else 0)
        return at

    def number(self, c: fmpq) -> int:
        return self.step("number", (), bracket(c))

    def add(self, a: int, b: int) -> int:
        return self.step("add", (a, b)) if a and b else a or b

    def mul(self, a: int, b: int) -> int:
        if not (a and b):
            return ZERO
        return b if a == ONE else a if b == ONE else self.step("mul", (a, b))

    def power(self, a: int, n: int) -> int:
        if n < 0:
            return self.power(self.step("inv", (a,)), -n)
        return ONE if n == 0 else a if n == 1 else self.step("ipow", (a,), (n,))

    def total(self, parts: list[int]) -> int:
        """Adds in a balanced tree, which rounds least."""
        while len(parts) > 1:
            parts.sort(key=self.depth.__getitem__)
            pairs = [self.add(a, b) for a, b in zip(parts[::2], parts[1::2], strict=False)]
            parts = pairs + parts[2 * len(pairs) :]
        return parts[0] if parts else ZERO

    def atom(self, atom: str) -> int:
        if atom not in self.atoms:
            assert isinstance(atom, Call), f"{atom} has no range"
            # A clip's ends are steps, so that they are no part of a schedule.
            own = 0 if atom.op == "clip" else FUNCTIONS[atom.op].numbers
            split = len(atom.args) - own
            args = tuple(self.expr(arg) for arg in atom.args[:split])
            if atom.op in ("group", "value"):
                self.atoms[atom] = args[0]
            else:
                at = self.step(atom.op, args, tuple(arg.value for arg in atom.args[split:]))
                self.atoms[atom], self._calls[at] = at, atom
        return self.atoms[atom]

    def expr(self, expr: Expr) -> int:
        if len(expr.terms) == 1:  # most arguments and slopes, and there is nothing to nest
            ((monomial, c),) = expr.terms.items()
            if not monomial:
                return self.number(c)
            if len(monomial) == 1 and c != -1:
                ((atom, n),) = monomial
                return self.mul(self.power(self.atom(atom), n), self.number(c))
        atoms, monomials = sorted(expr.atoms), sorted(expr.terms)
        rank = {atom: at for at, atom in enumerate(atoms)}
        terms = tuple([(tuple([(rank[a], n) for a, n in m]), k) for k, m in enumerate(monomials)])
        nesting = nested(terms, tuple([atom in self.ranges for atom in atoms]))
        return self._sum(nesting, atoms, {k: expr.terms[m] for k, m in enumerate(monomials)})

    def _sum(self, nesting: _Nesting, atoms: list[str], c: dict[int, fmpq]) -> int:
        own, products, at, rest = nesting
        # k·x - k·y must come out exactly zero where x = y
        if own[1:] and (size := abs(c[own[0]])) != 1 and all(abs(c[k]) == size for k in own[1:]):
            unscaled = self._sum(nesting, atoms, {k: c[k] / size for k in own})
            return self.mul(self.number(size), unscaled)
        parts, negated = [], []
        for atom, n, inner in products:
            factor = self.power(self.atom(atoms[atom]), n)
            (first, *_), its_products, its_symbol, _ = inner
            if not its_products and its_symbol is None and c[first] == -1:
                negated.append(factor)
            else:
                parts.append(self.mul(factor, self._sum(inner, atoms, c)))
        if by_degree := {n: c[k] for n, k in rest}:
            parts.append(
                self.number(by_degree[0]) if at is None else self._polynomial(atoms[at], by_degree)
            )
        if negated:
            return self.step("sub", (self.total(parts), self.total(negated)))
        return self.total(parts)

    def _polynomial(self, name: str, by_degree: dict[int, fmpq]) -> int:
        """A polynomial in one symbol, expanded about a point in or near its range."""
        poly = fmpq_poly([by_degree.get(n, 0) for n in range(max(by_degree) + 1)])
        lo, hi = self.ranges[name]
        centre = exact(nearest((lo + hi) / 2))
        if poly.degree() <= 2:
            # about its root or its vertex, the symbol appears once and the range is exact
            special = -poly[poly.degree() - 1] / (poly.degree() * poly[poly.degree()])
            if poly.degree() == 1 or abs(special - centre) <= 1000 * (hi - lo):
                centre = special
        offset = self.add(self.atoms[name], self.number(-centre))
        shifted = poly(fmpq_poly([centre, 1])).coeffs()
        return self.total(
            [self.mul(self.number(c), self.power(offset, n)) for n, c in enumerate(shifted) if c]
        )

    def all_slopes(self) -> tuple[tuple[int, ...], ...]:
        """The `slopes` of each step so far that has any. They may need further numbers."""
        varies, found = list[bool](), []
        for at, (op, args, _) in enumerate(list(self.steps)):
            varies.append(op == "symbol" or any(map(varies.__getitem__, args)))
            is_own = varies[at] and op not in ("symbol", "add", "sub", "if")
            found.append(tuple(self.slopes(at)) if is_own else ())
        return tuple(found)

    def slopes(self, at: int) -> Sequence[int]:
        """The steps for a step's derivatives in its arguments. Not for a sum or a branch."""
        op, args, numbers = self.steps[at]
        if op == "mul":
            return args[::-1]
        if op == "inv":
            return [self.step("neg", (self.power(at, 2),))]
        if op == "ipow":
            return [self.mul(self.number(fmpq(numbers[0])), self.power(args[0], numbers[0] - 1))]
        if op == "clip":
            return [self.step("clip_slope", args), ZERO, ZERO]
        if op == "sign" and not numbers[0]:
            return [self.step("jump", (args[0], ZERO, ZERO))]
        try:
            return [self.expr(slope) for slope in slopes(self._calls[at])]
        except NotDifferentiable:
            return [_UNDEFINED] * len(args)
