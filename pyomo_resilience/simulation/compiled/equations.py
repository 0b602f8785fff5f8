"""A plant's equations at one point: its laws and signals, its implicit variables, and its rates."""

import math
from typing import NamedTuple

from pyomo_resilience.numerics.compiled.kernels import kernel, kernel_in_place
from pyomo_resilience.numerics.intervals.arithmetic import Array

from .instructions import execute
from .linear import factorize, solve

# The columns of `stages`: its instructions, its implicit variables, and whether those have a root.
BEGIN, END, FIRST, LAST, IS_WARM = range(5)
# The rows of `roots`. A step is damped to about REACH, and ROOT is the last that was found.
# ANCHOR is the one at the last point that an integrator has accepted.
LO, HI, GUESS, SCALE, REACH, ROOT, STEP, RESIDUAL, DEFINED, ANCHOR = range(10)
# The rows of `states`: the ends of the domain, how far it may be left, and whether each one moves.
LEAST, MOST, STRAY, MOVES = range(4)

_PRECISION, _NOISE = 1e-12, 1e-6  # of a root, and of one that rounding keeps from improving
_ITERATIONS, _CONFINED_ITERATIONS = 100, 12
_LEAP = 0.3  # of a root: so long a step of Newton's method may land on another branch


class Equations(NamedTuple):
    """The first registers are the symbols, in the order of a table's rows.

    The stages are run in turn, and one with implicit variables is a block that is iterated. The
    last two stages give the rates and the watched expressions.
    """

    code: Array
    numbers: Array
    stages: Array  # (stages, 5)
    unknowns: Array  # (implicit variables, 2): the registers of each and of its residual
    roots: Array  # (10, implicit variables)
    factors: Array  # (implicit variables, largest block): each block's last Jacobian, factorised
    pivots: Array
    registers: Array
    given: Array  # by symbol: the states, the free symbols, and any overrides of the others or NaN
    outputs: Array  # the registers of the rates, then of the watched expressions
    states: Array  # (4, states)
    inputs: int  # how many states and free symbols there are
    is_scattered: bool  # whether one point says little about the roots at the next


@kernel
def _newton_step(eq: Equations, stage: int, renews: bool) -> float:
    """From the row RESIDUAL to the row STEP. Returns the step's relative size."""
    first, last = eq.stages[stage, FIRST], eq.stages[stage, LAST]
    r, roots, size = eq.registers, eq.roots, last - first
    matrix, pivots = eq.factors[first:last], eq.pivots[first:last]
    if renews:
        for j in range(first, last):
            z = r[eq.unknowns[j, 0]]
            nudge = 1e-7 * (abs(z) + roots[SCALE, j]) + 1e-10
            nudge = -nudge if z + nudge > roots[HI, j] else nudge
            r[eq.unknowns[j, 0]] = z + nudge
            execute(
                eq.code, eq.numbers, eq.stages[stage, BEGIN], eq.stages[stage, END], r, eq.given
            )
            r[eq.unknowns[j, 0]] = z
            for i in range(first, last):
                matrix[i - first, j - first] = (r[eq.unknowns[i, 1]] - roots[RESIDUAL, i]) / nudge
        factorize(matrix, pivots, size, size)
    largest = 0.0
    for i in range(first, last):
        roots[STEP, i] = -roots[RESIDUAL, i]
        largest += abs(roots[STEP, i])
    if largest == 0:  # a root, even if the Jacobian is singular there
        return 0.0
    solve(matrix, pivots, size, size, roots[STEP][first:last])
    largest = 0.0
    for i in range(first, last):
        share = abs(roots[STEP, i]) / (abs(r[eq.unknowns[i, 0]]) + roots[SCALE, i])
        largest = max(largest, share) if math.isfinite(share) else math.inf
    return largest


@kernel
def _has_converged(eq: Equations, stage: int, is_cold: bool) -> bool:
    """Newton's method on one block, which keeps its Jacobian for as long as it converges quickly.

    From the guess it stays inside the ranges, since the proofs speak of the root there. After that
    a trajectory follows its root, even out of the range, but does not leap out of it.
    """
    first, last = eq.stages[stage, FIRST], eq.stages[stage, LAST]
    r, roots, unknowns = eq.registers, eq.roots, eq.unknowns
    confined = _CONFINED_ITERATIONS if eq.is_scattered else _ITERATIONS * is_cold
    for i in range(first, last):
        r[unknowns[i, 0]] = roots[GUESS if is_cold else ROOT, i]
    before = math.inf
    for iteration in range(_ITERATIONS):
        execute(eq.code, eq.numbers, eq.stages[stage, BEGIN], eq.stages[stage, END], r, eq.given)
        total = 0.0
        for i in range(first, last):
            roots[RESIDUAL, i] = r[unknowns[i, 1]]
            total += roots[RESIDUAL, i]
        if not math.isfinite(total):
            if iteration == 0:
                return False
            for i in range(first, last):  # back toward the last point at which it was defined
                r[unknowns[i, 0]] = (r[unknowns[i, 0]] + roots[DEFINED, i]) / 2
            continue
        renews = is_cold and iteration == 0
        size = _newton_step(eq, stage, renews)
        if not renews and size > max(_PRECISION, min(0.03 * before, 0.01)):
            renews = not renews
            size = _newton_step(eq, stage, renews)
        if size == math.inf:
            return False
        error = size * min(1.0, 10 * size / before) if iteration else size
        is_done = error <= _PRECISION or (renews and before / 2 < size < _NOISE)
        before, damping = size, 1.0
        for i in range(first, last):
            z = roots[DEFINED, i] = r[unknowns[i, 0]]
            reach = roots[REACH, i] + abs(z - roots[GUESS, i])
            damping = max(damping, 2 * abs(roots[STEP, i]) / reach)
        for i in range(first, last):
            z, step = roots[DEFINED, i], roots[STEP, i] / damping
            is_a_leap = size > _LEAP and roots[LO, i] < z < roots[HI, i]
            if iteration < max(confined, _CONFINED_ITERATIONS * is_a_leap) and not is_done:
                step = min(max(step, 0.9 * (roots[LO, i] - z)), 0.9 * (roots[HI, i] - z))
            r[unknowns[i, 0]] = z + step
        if is_done:
            return True
    return False


@kernel
def evaluate(eq: Equations) -> None:
    """Fills the registers of all symbols from `given`. A block with no root spoils no other."""
    r, roots, stages = eq.registers, eq.roots, eq.stages
    for i in range(eq.inputs):
        r[i] = eq.given[i]
    for stage in range(len(stages) - 2):
        first, last = stages[stage, FIRST], stages[stage, LAST]
        if first < last:
            is_cold = stages[stage, IS_WARM] == 0
            for i in range(first, last if eq.is_scattered else first):
                # A root outside its range may be on another branch.
                is_cold |= not roots[LO, i] <= roots[ROOT, i] <= roots[HI, i]
            has_root = _has_converged(eq, stage, is_cold)
            if eq.is_scattered and not (has_root or is_cold):
                has_root = _has_converged(eq, stage, not is_cold)
            for i in range(first, last):
                if has_root:
                    stages[stage, IS_WARM], roots[ROOT, i] = 1, r[eq.unknowns[i, 0]]
                    roots[SCALE, i] = max(roots[SCALE, i], 1e-2 * abs(roots[ROOT, i]))
                else:
                    r[eq.unknowns[i, 0]] = math.nan
        execute(eq.code, eq.numbers, stages[stage, BEGIN], stages[stage, END], r, eq.given)


@kernel
def rates(eq: Equations, found: Array) -> bool:
    """Whether all are finite. One that is undefined just outside the domain is read on its edge.

    A tank that runs dry has its level round to just below zero, under a square root.
    """
    r, given, states, n = eq.registers, eq.given, eq.states, eq.states.shape[1]
    for attempt in range(2):
        evaluate(eq)
        execute(eq.code, eq.numbers, eq.stages[-2, BEGIN], eq.stages[-2, END], r, given)
        is_finite, has_strayed = True, False
        for i in range(n):
            if attempt == 0 or not math.isfinite(found[i]):
                found[i] = r[eq.outputs[i]] if states[MOVES, i] else 0.0
                is_finite &= math.isfinite(found[i])
        if is_finite:
            return True
        for i in range(n):
            edge = min(max(given[i], states[LEAST, i]), states[MOST, i])
            if 0 < abs(edge - given[i]) <= states[STRAY, i]:
                given[i], has_strayed = edge, True
        if not has_strayed:
            break
    return False


@kernel_in_place
def fill_table(eq: Equations, table: Array, found: Array) -> None:
    """Each column holds what is given. The rest is filled in, or else the rows of `found` are.

    Those are the rates, so `found` is (points, states), or has no rows.
    """
    for point in range(table.shape[1]):
        for row in range(len(table)):
            eq.given[row] = table[row, point]
        if len(found):
            rates(eq, found[point])
        else:
            evaluate(eq)
            for row in range(eq.inputs, len(table)):
                table[row, point] = eq.registers[row]
