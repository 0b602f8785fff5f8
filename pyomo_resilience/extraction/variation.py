"""Covers an equation whose numbers change with time because it looks up data by time."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from flint import fmpq

from ..algebra.expression import Expr, symbol, total
from ..proof.obligation import Range

_MOST_COEFFICIENTS = 6


def covered(name: str, residuals: Iterable[Expr]) -> tuple[Expr, dict[str, Range]] | None:
    """One residual, with disturbances whose ranges take in all of these. None if too many."""
    forms = list(dict.fromkeys(residuals))
    # Coefficients that move in step share one disturbance, as a flow's do in F·(c_in - c).
    steps: dict[tuple[fmpq, ...], dict[Any, fmpq]] = {}
    for monomial in sorted(set().union(*(form.terms for form in forms))):
        changes = [
            form.terms.get(monomial, fmpq(0)) - forms[0].terms.get(monomial, 0) for form in forms
        ]
        if size := max(changes, key=abs):
            steps.setdefault(tuple(change / size for change in changes), {})[monomial] = size
    if len(steps) > _MOST_COEFFICIENTS:
        return None
    names = [f"change {n + 1} in {name}" for n in range(len(steps))]
    moving = (symbol(each) * Expr(terms) for each, terms in zip(names, steps.values(), strict=True))
    ranges = {each: (min(step), max(step)) for each, step in zip(names, steps, strict=True)}
    return total([forms[0], *moving]), ranges
