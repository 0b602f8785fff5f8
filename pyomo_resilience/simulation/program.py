"""Many expressions at many points, in a number of array operations that does not grow with them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import groupby

import numpy as np
from scipy.sparse import csr_array

from ..algebra.expression import Call, Expr, nearest, symbol
from ..algebra.numeric import Function

_ARGUMENTS = "abc"


@cache
def _function(op: str, arity: int) -> Function:
    return Function([symbol(Call(op, tuple(map(symbol, _ARGUMENTS[:arity]))))])


class _Sums:
    """Sums of monomials in the rows of a table whose first row is ones."""

    def __init__(self, exprs: Sequence[Expr], place: Mapping[str, int]) -> None:
        found = {monomial for expr in exprs for monomial in expr.terms} | {()}
        monomials = sorted(found, key=lambda monomial: (-len(monomial), monomial))
        self._factors = []
        for at in range(max(len(monomials[0]), 1)):
            factors = [m[at] if m else None for m in monomials if len(m) > at or at == 0]
            rows = np.array([place[factor[0]] if factor else 0 for factor in factors])
            powers = np.array([factor[1] if factor else 1 for factor in factors], float)
            raised = np.flatnonzero(powers != 1)
            self._factors.append((rows, raised, powers[raised, None]))
        column = {monomial: at for at, monomial in enumerate(monomials)}
        terms = [term for expr in exprs for term in sorted(expr.terms.items())]
        self._weights = csr_array(
            (
                np.array([nearest(c) for _, c in terms], float),
                np.array([column[monomial] for monomial, _ in terms], int),
                np.cumsum([0, *(len(expr.terms) for expr in exprs)]),
            ),
            shape=(len(exprs), len(monomials)),
        )

    def __call__(self, table: np.ndarray) -> np.ndarray:
        products = None
        for rows, raised, powers in self._factors:
            factor = table[rows]
            if raised.size:
                factor[raised] **= powers
            if products is None:
                products = factor
            else:
                products[: len(rows)] *= factor
        return self._weights @ products


class Program:
    """Takes a table with a row for each symbol and a column for each point. NaN is undefined."""

    def __init__(self, exprs: Sequence[Expr], rows: Mapping[str, int]) -> None:
        symbols = sorted(frozenset().union(*(expr.symbols for expr in exprs)))
        self._sources = np.array([rows[name] for name in symbols], int)
        place = {name: at for at, name in enumerate(symbols, 1)}
        depth: dict[str, int] = {}
        calls = list(dict.fromkeys(atom for expr in exprs for atom in expr.calls()))
        for atom in calls:
            inner = (depth.get(a, 0) for arg in atom.args for a in arg.atoms)
            depth[atom] = 1 + max(inner, default=0)
        self._layers = []
        calls.sort(key=lambda atom: (depth[atom], atom.op))
        for (_, op), group in groupby(calls, lambda atom: (depth[atom], atom.op)):
            atoms, first = list(group), len(place) + 1
            arity = len(atoms[0].args)
            arguments = _Sums([atom.args[k] for k in range(arity) for atom in atoms], place)
            place |= {atom: at for at, atom in enumerate(atoms, first)}
            self._layers.append((_function(op, arity), arguments, first, len(atoms)))
        self._outputs, self._size = _Sums(exprs, place), len(place) + 1

    def __call__(self, values: np.ndarray) -> np.ndarray:
        table = np.empty((self._size, values.shape[1]))
        table[0] = 1.0
        table[1 : len(self._sources) + 1] = values[self._sources]
        with np.errstate(all="ignore"):
            for function, arguments, first, count in self._layers:
                stacked = arguments(table).reshape(-1, count, table.shape[1])
                (table[first : first + count],) = function(
                    dict(zip(_ARGUMENTS, stacked, strict=False))
                )
            return self._outputs(table)
