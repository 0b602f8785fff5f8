"""Exact steps that turn one obligation into simpler ones, for minima that are exactly zero."""

from __future__ import annotations

import math

from flint import fmpq

from ..algebra.expression import Call, Expr, constant, symbol, symbols_of
from ..algebra.functions import NotDifferentiable, derivative, substitute
from ..algebra.rational import cancel, factor
from .obligation import Domain, Obligation, Range
from .tape import enclose

_MONOTONE = {"exp", "log", "pow", "cbrt", "tanh", "asin", "atan", "ramp", "clip"}


def _monotone_in(atom: str, name: str) -> bool:
    """Whether an atom moves one way with the symbol, whatever the other symbols are."""
    if not isinstance(atom, Call):
        return True
    return atom.op in _MONOTONE and atom.args[0].affine_in(name) is not None


def _ends(expr: Expr, name: str, ranges: dict[str, Range]) -> tuple[fmpq, ...]:
    """The ends of the symbol's range that hold the minimum; none if that cannot be shown."""
    lo, hi = ranges[name]
    line = expr.affine_in(name)
    if line is not None and line[0].value is not None:
        return (lo,) if line[0].value >= 0 else (hi,)
    if math.isnan(enclose(expr, ranges)[0]):
        return ()
    try:
        least, most = enclose(derivative(expr, name), ranges)
    except NotDifferentiable:
        return ()
    if least >= 0 or most <= 0:
        return (lo,) if least >= 0 else (hi,)
    atom, *others = (atom for atom in expr.atoms if name in symbols_of(atom))
    if not others and expr.by_power(atom).keys() <= {0, 1} and _monotone_in(atom, name):
        return lo, hi
    return ()


def at_ends(obligation: Obligation, name: str) -> list[Obligation]:
    """Obligations without the symbol, whose least bound holds for this one. May be none."""
    expr, domain = obligation.expr, obligation.domain
    ranges = domain.ranges
    rest = Domain.of(
        {other: ends for other, ends in ranges.items() if other != name},
        (g for g in domain.constraints if name not in g.symbols),
        (g for g in domain.equations if name not in g.symbols),
    )
    return [
        Obligation(cancel(substitute(expr, {name: constant(end)})), rest)
        for end in _ends(expr, name, ranges)
    ]


def factors(expr: Expr) -> list[tuple[Expr, int]]:
    """Factors with their powers. Their product is the expression, if all are defined."""
    term, sums = factor(expr)
    ((monomial, c),) = term.terms.items()
    return [(constant(c), 1), *((symbol(atom), n) for atom, n in monomial), *sums]
