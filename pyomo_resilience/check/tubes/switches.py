"""A problem's equations for all its modes at once, and the template's coordinates. Trusted."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from graphlib import TopologicalSorter
from typing import TYPE_CHECKING

import numpy as np
from flint import fmpq

from pyomo_resilience.model.problem import Problem
from pyomo_resilience.model.symbols import is_sensor_error, state_combination
from pyomo_resilience.numerics.algebra.expression import Expr, Terms, nearest, symbol, total
from pyomo_resilience.numerics.algebra.functions import substitute
from pyomo_resilience.numerics.intervals.arithmetic import Array
from pyomo_resilience.numerics.intervals.tape import box_of, enclose
from pyomo_resilience.numerics.rounding import UNDERFLOW

from . import radicals
from .actions import Actions

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Row = Mapping[str, fmpq]
Chart = Sequence[tuple[int, str]]  # each row in turn takes the place of a state
# Error of a linear relation with k members, 8,192u, relative to their magnitudes. The centre and
# the radius are each a dot product (k·u), with rounded weights (u) and arguments (2u). With the
# last sums that is under (2k + 8)·u, which holds up to k = 4,000.
_RELATION_ERROR = 2.0**-40


def linear_part(expr: Expr, names: Mapping[str, object]) -> tuple[dict[str, fmpq], Expr]:
    """The coefficients of the terms that are one of the names alone, and the other terms."""
    own: Terms = {
        m: c for m, c in expr.terms.items() if len(m) == 1 and m[0][1] == 1 and m[0][0] in names
    }
    return {m[0][0]: c for m, c in own.items()}, expr - Expr(own)


class Equations:
    """The vector field, with the interlocks' `Actions` in it, and the guards and the limits."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.events = problem, problem.events
        self.states = list(problem.plant.rates)
        kinds: tuple[Mapping[str, object], ...] = (
            problem.plant.rates,
            problem.defined,
            problem.free,
            problem.plant.signals,
            problem.plant.implicit,
        )
        names = set().union(*kinds)
        if len(names) != sum(map(len, kinds)) or problem.start.keys() != problem.plant.rates.keys():
            raise ValueError("each symbol needs one role, and each state a start")
        has_times = problem.horizon >= 0 and all(
            0 <= event.delay < math.inf for event in self.events.values()
        )
        ranges = (*problem.start.values(), *problem.free.values())
        if not has_times or any(lo > hi for lo, hi in ranges):
            raise ValueError("a time is negative, a delay is infinite or a range is empty")
        actions = Actions(problem)
        self.events, self.free, self.switches = actions.events, actions.free, actions.switches
        defined = actions.defined | problem.plant.signals

        self._inlined: dict[str, Expr] = {}
        self.defined: dict[str, Expr] = {}  # each after those that it uses
        self._known = names | self.free.keys()
        graph = {name: sorted(expr.symbols & defined.keys()) for name, expr in defined.items()}
        for name in TopologicalSorter(graph).static_order():
            expr = self.closed(defined[name])
            is_affine = linear_part(expr, dict.fromkeys(expr.symbols))[1].value is not None
            # A frozen reading's error must cancel the true value exactly.
            (self._inlined if is_affine or is_sensor_error(name) else self.defined)[name] = expr
        self.rates = {name: self.closed(rate) for name, rate in problem.plant.rates.items()}
        self._extend_roots()
        self.residuals = {
            name: self.closed(z.residual) for name, z in problem.plant.implicit.items()
        }
        self.limits = [self.closed(limit) for limit in problem.limits.values()]
        self.triggers = [self.closed(event.trigger) for event in self.events.values()]

    def leaders(self, events: Sequence[int]) -> dict[int, int]:
        """For each of these events, the first of them that always fires at the same moment."""
        warns, first = [event.warns for event in self.events.values()], dict[object, int]()
        return {e: first.setdefault((self.triggers[e], warns[e]), e) for e in events}

    def _extend_roots(self) -> None:
        """For tanks that may run empty."""
        states = {
            x
            for x in radicals.emptying(self.rates, self.defined)
            if self.problem.start[x][0] >= 0
            and radicals.cannot_fall(x, self.rates[x], self.defined, self.free)
        }
        for exprs in (self.rates, self.defined) if states else ():
            exprs.update({k: radicals.extend_in_states(expr, states) for k, expr in exprs.items()})

    def closed(self, expr: Expr) -> Expr:
        if unknown := expr.symbols - self._known:
            raise ValueError(f"{min(unknown)} is neither a state, bound, free nor defined")
        inlined = {s: self._inlined[s] for s in expr.symbols if s in self._inlined}
        return radicals.extend_in_branches(substitute(expr, inlined))


class Coordinates:
    """The rows of the template matrix G: the states, then the given combinations of them."""

    def __init__(self, equations: Equations, extra: Sequence[Row]) -> None:
        self.equations, states = equations, equations.states
        self.rows: list[Row] = [*({name: fmpq(1)} for name in states), *extra]
        self.names = [*states, *map(state_combination, range(len(extra)))]
        self.index = {name: at for at, name in enumerate(states)}
        self.exprs = [total(symbol(x) * c for x, c in row.items()) for row in self.rows]
        self.rates = [total(equations.rates[x] * c for x, c in row.items()) for row in self.rows]
        self.free = box_of(equations.free)
        self._rows_of: dict[frozenset[str], list[int]] = {}  # by the states in them
        for at, row in enumerate(self.rows):
            self._rows_of.setdefault(frozenset(row), []).append(at)
        # Each relation y = Σ g·x, solved for each of its members.
        solved: list[tuple[int, dict[int, fmpq]]] = []
        for at, row in enumerate(extra, len(states)):
            relation = {self.index[x]: c for x, c in row.items()} | {at: fmpq(-1)}
            for own, c in relation.items():
                solved.append((own, {k: -g / c for k, g in relation.items() if k != own}))
        self._solved_for = np.array([own for own, _ in solved], int)
        self._solved = matrix([weights for _, weights in solved], len(self.rows))
        self._sizes = abs(self._solved)

    def chart(self, chart: Chart) -> dict[str, Expr]:
        """A change of variables: some states, exactly, in terms of the others and some rows."""
        values: dict[str, Expr] = {}
        for row, pivot in chart:
            relation = substitute(self.exprs[row], values) - symbol(self.names[row])
            slope = linear_part(relation, self.index)[0][pivot]
            new = {pivot: symbol(pivot) - relation / slope}
            values = {x: substitute(value, new) for x, value in values.items()} | new
        return values

    def contract(self, box: Array) -> Array:
        """Narrows (2, rows, batch) by the relations between rows. Crossed ends mean empty."""
        box = box.copy()
        for _ in range(2 if len(self._solved_for) else 0):
            implied = self._implied(box)
            np.fmax.at(box[0], self._solved_for, implied[0])
            np.fmin.at(box[1], self._solved_for, implied[1])
        return box

    def _implied(self, box: Array) -> Array:
        """Encloses each solved relation, in midpoint-radius form."""
        radii = (box[1] - box[0]) / 2 + np.abs(box).max(axis=0) * _RELATION_ERROR
        radius = self._sizes @ radii + UNDERFLOW
        centre = self._solved @ ((box[0] + box[1]) / 2)
        return np.array((centre - radius, centre + radius))

    def around(self, start: Array) -> Array:
        """The rows on a box of the states."""
        rest = np.ones((2, len(self.rows) - start.shape[1], start.shape[2])) * 1e150
        rest[0] *= -1
        return self.contract(np.concatenate((start, rest), axis=1))

    def guard(self, trigger: Expr) -> tuple[Array, Array]:
        """Boxes that hold wherever the trigger may be < 0, and wherever it may be ≥ 0."""
        before, after = (
            np.ones((2, 2, len(self.rows), 1)) * np.array([-np.inf, np.inf])[:, None, None]
        )
        weights, rest = linear_part(trigger, self.index)
        if weights and rest.symbols <= self.equations.free.keys():
            first = min(weights)
            for at in self._rows_of.get(frozenset(weights), ()):
                scale = weights[first] / self.rows[at][first]
                if not trigger - rest - self.exprs[at] * scale:
                    ends = enclose(rest * (-1 / scale), self.equations.free)
                    if ends[0] <= ends[1]:
                        side = int(scale > 0)
                        before[side, at], after[1 - side, at] = ends[side], ends[1 - side]
        return before, after


def matrix(rows: Sequence[Mapping[int, fmpq]], columns: int) -> csr_array:
    """Rounded to floats, of a size for which the enclosures' allowances hold."""
    from scipy.sparse import csr_array  # with Pyomo, any of SciPy brings in half of it

    data = np.array([nearest(c) for row in rows for c in row.values()], float)
    if not ((np.abs(data) > 1e-100) & (np.abs(data) < 1e100)).all():
        raise ValueError("a weight is out of range")
    at = np.array([k for row in rows for k in row], int)
    return csr_array((data, at, np.cumsum([0, *map(len, rows)])), shape=(len(rows), columns))
