"""A plant's equations in floating point, at many points at once. Nothing here is a proof.

A *table* has a row for each symbol, as `Dynamics.row` places them, and a column for each point.
NaN stands for a value that is undefined.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_resilience.model.plant import Implicit, Plant
from pyomo_resilience.model.problem import Problem
from pyomo_resilience.numerics.algebra.expression import Expr, nearest
from pyomo_resilience.numerics.intervals.arithmetic import Array

from .compiled.equations import IS_WARM, SCALE, STRAY, Equations, fill_table
from .compiled.jacobians import Jacobian
from .structure import jacobian_of, stages_of
from .tape import Program, Tape, registers

# How far outside its range a state may stray by rounding, as a share of that range.
ROUNDING = 1e-5

_NO_RATES = np.empty((0, 0))


class Overrides(NamedTuple):
    """Values that replace some rows of a table, such as inputs that have left their laws."""

    rows: Array
    values: Array  # (rows, points) or (rows, 1). Where it is NaN, nothing is replaced

    def apply(self, table: Array) -> None:
        """The table may hold several copies of the points, side by side."""
        copies, values = table.reshape(len(table), -1, self.values.shape[1]), self.values[:, None]
        copies[self.rows] = np.where(np.isnan(values), copies[self.rows], values)


class Dynamics:
    """The evaluator of a plant in which each input has a law or a range, as `Plant.under` gives.

    Args:
        plant: The rows are its states, free symbols, implicit variables, laws and signals.
        limits: The expressions for the program `limits`.
        scattered: Whether the points of a table may lie far apart. If not, they are taken to
            follow one trajectory, and each implicit variable follows its root.
        domain: The ranges of the states, of shape (2, states), and the width of each.
    """

    def __init__(
        self,
        plant: Plant,
        limits: Iterable[Expr] = (),
        *,
        scattered: bool = False,
        domain: tuple[Array, Array] | None = None,
    ) -> None:
        self.plant, self._limits, defined = plant, tuple(limits), plant.laws | plant.signals
        self.names = [*plant.rates, *plant.ranges, *plant.implicit, *defined]
        self.row = {name: at for at, name in enumerate(self.names)}
        self.n, self.inputs = len(plant.rates), len(plant.rates) + len(plant.ranges)
        self._programs: dict[tuple[Expr, ...], Program] = {}
        self._tape = tape = Tape(self.row)
        unknowns: list[tuple[int, int]] = []
        stages, implicit = [], []
        for stage in stages_of(plant):
            begin, first = len(tape), len(unknowns)
            for name in stage.defined:
                tape.define(name, defined[name])
            unknowns += [(self.row[z], tape.register_of(e)) for z, e in stage.residuals.items()]
            implicit += [plant.implicit[z] for z in stage.residuals]
            stages.append((begin, len(tape), first, len(unknowns), 0))
        begin = len(tape)
        outputs = [tape.register_of(rate) for rate in plant.rates.values()]
        stages += [(begin, len(tape), 0, 0, 0), (len(tape), len(tape), 0, 0, 0)]
        states = np.zeros((4, self.n))
        states[-1], self._widths = 1.0, None
        if domain is not None:
            states[:2], self._widths = domain
            states[STRAY] = ROUNDING * self._widths
        self._equations = Equations(
            *tape.arrays(),
            np.array(stages, np.int64),
            np.array(unknowns, np.int64).reshape(-1, 2),
            _roots(implicit, scattered),
            np.zeros((len(unknowns), max(last - first for _, _, first, last, _ in stages))),
            np.zeros(len(unknowns), np.int64),
            registers(len(self.names), tape.size),
            np.empty(len(self.names)),
            np.array(outputs, np.int64),
            states,
            self.inputs,
            scattered,
        )
        # About how many microseconds the rates take.
        solves = sum((last - first) ** 2 for _, _, first, last, _ in stages)
        self.cost = 0.3 + (len(tape) + solves) / 500 * (4 if unknowns else 1)
        self._first_scales = self._equations.roots[SCALE].copy()

    @classmethod
    def of(cls, problem: Problem) -> Dynamics:
        """A state that starts at or above zero may run out, and round to just below it."""
        starts = [problem.start.get(x, (-1, -1)) for x in problem.plant.rates]
        ends = [(0.0 if lo >= 0 else -math.inf, math.inf) for lo, _ in starts]
        widths = np.array([1e-2 * abs(float(hi)) or 1e-5 for _, hi in starts])
        domain = np.array(ends).reshape(-1, 2).T, widths
        return cls(problem.in_mode, problem.limits.values(), domain=domain)

    def program(self, exprs: Iterable[Expr]) -> Program:
        if (key := tuple(exprs)) not in self._programs:
            self._programs[key] = Program(key, self.row)
        return self._programs[key]

    @cached_property
    def rates(self) -> Program:
        return self.program(self.plant.rates.values())

    @cached_property
    def limits(self) -> Program:
        return self.program(self._limits)

    @cached_property
    def jacobian(self) -> Jacobian:
        return jacobian_of(self.plant)

    @property
    def jumps(self) -> dict[int, Expr]:
        """By instruction, the expressions at whose zeros the equations may jump."""
        return self._tape.jumps

    def watching(self, watched: Program) -> Equations:
        """A copy of the equations for a simulator, whose last stage is this program."""
        eq = self._equations
        stages = eq.stages.copy()
        stages[-1, 1] += len(watched.code)
        return eq._replace(
            code=np.concatenate((eq.code, watched.code)),
            numbers=np.concatenate((eq.numbers, watched.numbers)),
            stages=stages,
            roots=eq.roots.copy(),
            factors=eq.factors.copy(),
            pivots=eq.pivots.copy(),
            registers=registers(len(self.names), max(self._tape.size, watched.tape.size)),
            given=np.empty(len(self.names)),
            outputs=np.concatenate((eq.outputs, watched.outputs)),
            states=eq.states.copy(),
        )

    def forget_roots(self, equations: Equations) -> None:
        """So that a run seeks the implicit variables from their guesses, whatever ran before."""
        if self.plant.implicit:
            equations.stages[:, IS_WARM], equations.roots[SCALE] = 0, self._first_scales

    def overrides(self, values: Mapping[str, float]) -> Overrides | None:
        if not values:
            return None
        rows = np.array([self.row[name] for name in values])
        return Overrides(rows, np.array(list(values.values()), float)[:, None])

    def _given(self, x: Array, free: Array, overrides: Overrides | None) -> Array:
        table = np.empty((len(self.names), x.shape[1]))
        table[: self.n], table[self.n : self.inputs], table[self.inputs :] = x, free, np.nan
        if overrides is not None:
            overrides.apply(table)
        return table

    def table(self, x: Array, free: Array, overrides: Overrides | None = None) -> Array:
        """From the states, (states, points), and the free symbols, (symbols, points or 1)."""
        table = self._given(x, free, overrides)
        fill_table(self._equations, table, _NO_RATES)
        return table

    def derivative(
        self, x: Array, free: Array, overrides: Overrides | None = None, stray: float = ROUNDING
    ) -> Array:
        """The rates. One that is undefined within `stray` widths of the domain is read there."""
        eq, found = self._equations, np.empty((x.shape[1], self.n))
        if self._widths is not None and stray != ROUNDING:
            eq = eq._replace(states=eq.states.copy())
            eq.states[STRAY] = stray * self._widths
        fill_table(eq, self._given(x, free, overrides), found)
        return found.T

    @np.errstate(all="ignore")
    def slopes(
        self, program: Program, at: Array, scale: Array, overrides: Overrides | None = None
    ) -> Array:
        """A program's Jacobian in the states and then the free symbols, whose values are `at`."""
        nudge = 1e-7 * np.maximum(np.abs(at), scale)
        points = at[:, None] + np.eye(len(at), len(at) + 1, 1) * nudge[:, None]
        found = program(self.table(points[: self.n], points[self.n :], overrides))
        slopes = (found[:, 1:] - found[:, :1]) / nudge
        return np.where(np.isfinite(slopes), slopes, 0.0)


def _roots(implicit: Sequence[Implicit], scattered: bool) -> Array:
    """The array of that name in `Equations`. Scattered points need damped steps."""
    found = np.zeros((10, len(implicit)))
    for at, z in enumerate(implicit):
        lo = -math.inf if z.lo is None else nearest(z.lo)
        hi = math.inf if z.hi is None else nearest(z.hi)
        guess = min(max(z.guess, lo), hi)
        width = hi - lo if 0 < hi - lo < math.inf else abs(guess) + 1
        scale = 1e-2 * width if scattered else 1e-3 * abs(guess) + 1e-9 * min(width, 1.0)
        found[:5, at] = lo, hi, guess, scale, width if scattered else math.inf
    return found
