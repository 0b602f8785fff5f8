"""Covers an equation whose numbers change with time because of a time-indexed constant."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from flint import fmpq
from pyomo.core import Param

from ..algebra.expression import Expr, symbol, total
from ..annotation.components import split_index, time_position
from ..proof.obligation import Range

_MOST_COEFFICIENTS = 6


def schedule(blocks: Iterable[Any], time: Any) -> dict[Any, tuple[Any, ...]]:
    """At each time, the values of the immutable parameters, which Pyomo writes in as numbers."""
    found: dict[Any, list[Any]] = {}
    for block in blocks:
        for param in block.component_objects(Param, descend_into=False):
            position = None if param.mutable else time_position(param, time)[0]
            for index, number in param.items() if position is not None else ():
                found.setdefault(split_index(index, position)[0], []).append(number)
    return {when: tuple(numbers) for when, numbers in found.items()}


def covered(
    name: str, residuals: Mapping[Any, Expr], data: Mapping[Any, tuple[Any, ...]]
) -> tuple[Expr, dict[str, Range]] | None:
    """One residual, with disturbances whose ranges take in all of these.

    None if the parameters do not explain the change. Time itself is then in the equation, and its
    values at the time points say nothing of those between.
    """
    by_data: dict[Any, Expr] = {}
    for when, residual in residuals.items():
        if by_data.setdefault(data.get(when), residual) != residual:
            return None
    forms = list(by_data.values())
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
