"""Expressions in floating point, for searches and simulation. Nothing here is a proof."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .expression import Call, Expr, nearest


def _logmean(a: Any, b: Any) -> Any:
    excess = (a - b) / b
    return b * np.where(excess == 0, 1.0, excess / np.log1p(excess))


def _logmean_slope(r: Any) -> Any:
    s = np.log(r)
    return np.where(np.abs(s) < 1e-6, 0.5 - s / 6, (s + np.expm1(-s)) / (s * s))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "group": lambda x: x,
    "exp": np.exp,
    "log": np.log,
    "pow": np.power,
    "cbrt": np.cbrt,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "asin": np.arcsin,
    "atan": np.arctan,
    "abs": lambda x, c: np.hypot(x, np.sqrt(c)),
    "ramp": lambda x, c: (x + np.hypot(x, np.sqrt(c))) / 2,
    "clip": lambda x, lo, hi: np.minimum(np.maximum(x, lo), hi),
    "if": lambda x, then, otherwise: np.where(x >= 0, then, np.where(x < 0, otherwise, x))[()],
    "logmean": _logmean,
    "sign": lambda x, c: x / np.hypot(x, np.sqrt(c)) if c else np.sign(x),
    "logmean_slope": _logmean_slope,
}


class Function:
    """Some expressions, ready to evaluate many times. Undefined values come out as NaN."""

    def __init__(self, exprs: Sequence[Expr]) -> None:
        calls = dict.fromkeys(atom for expr in exprs for atom in expr.calls())
        self.symbols = sorted(frozenset().union(*(expr.symbols for expr in exprs)))
        self._calls = [(atom, [_floats(arg) for arg in atom.args]) for atom in calls]
        self._outputs = [_floats(expr) for expr in exprs]

    def __call__(self, point: Mapping[str, Any]) -> list[Any]:
        """The values of `point` are numbers, or arrays that broadcast together."""
        known = {name: np.asarray(point[name], dtype=float)[()] for name in self.symbols}
        with np.errstate(all="ignore"):
            for atom, args in self._calls:
                known[atom] = _FUNCTIONS[atom.op](*(_sum(arg, known) for arg in args))
            return [_sum(output, known) for output in self._outputs]


def evaluate(expr: Expr, point: Mapping[str, Any]) -> Any:
    return Function([expr])(point)[0]


_Floats = list[tuple[tuple[tuple[str | Call, int], ...], Any]]


def _floats(expr: Expr) -> _Floats:
    return [(monomial, np.float64(nearest(c))) for monomial, c in sorted(expr.terms.items())]


def _sum(terms: _Floats, known: Mapping[str, Any]) -> Any:
    result = np.float64(0.0)
    for monomial, term in terms:
        for atom, n in monomial:
            term = term * (known[atom] if n == 1 else known[atom] ** n)
        result = result + term
    return result
