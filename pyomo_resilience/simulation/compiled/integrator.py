"""Integration with error control, up to the end of a span or to the first state event in it.

The method is the backward differentiation formulas of orders one to five, held as backward
differences on a step that changes now and then. It suits stiff plants and others alike, needs only
a rough Jacobian, and has an interpolant on which events are located.
"""

import math
from typing import NamedTuple

from pyomo_resilience.numerics.compiled.kernels import kernel, kernel_in_place
from pyomo_resilience.numerics.intervals.arithmetic import Array

from .equations import ANCHOR, BEGIN, END, ROOT, Equations, evaluate, rates
from .instructions import execute
from .jacobians import Jacobian, differentiate, factorize_shifted, solve_shifted

# Why `advance` returns.
FINISHED, EVENT, FULL, FAILED, UNDEFINED = range(5)
# The entries of `Span.clock`. ELAPSED runs from START, so that steps can be very fine.
START, STOP, MAX_STEP, TOLERANCE, ELAPSED, STEP, ORDER = range(7)
# The steps since the step last changed, and since the Jacobian did; the c in I - c·J;
# how often the rates have been undefined since about which time; and the side on which slopes are
# taken, which changes when they fail, in case a kink lies on that side.
_EQUAL_STEPS, _AGE, _FACTORIZED, _TROUBLES, _TROUBLED_AT, _SIDE = range(7, 13)
CLOCK_SIZE = 13
# The rows of `Span.scales`. A state's error is held to FLOOR + TOLERANCE·|x - ORIGIN|.
FLOOR, ORIGIN, SIZE = range(3)
# The rows of `Span.work`, after the differences of orders 0 to 7. _CARRY is what rounding has taken
# from the states, without which the tiny steps across a jump might never move them.
_PREDICTED, _HISTORY, _CORRECTION, _WEIGHT, _UPDATE, _NODES, _CARRY = range(8, 15)
WORK_ROWS = 15

_MAX_ORDER, _ITERATIONS, _MOST_TROUBLES = 5, 4, 60
_CAUTION = 6.0  # a step aims at an error so many times less than is allowed
_EPSILON = 2.0**-52


class Span(NamedTuple):
    clock: Array
    scales: Array  # (3, states + free symbols)
    work: Array  # (WORK_ROWS, at least 6 and the states). A span begins from its first row
    levels: Array  # an event is a watched expression that falls below its level
    curves: Array  # (curves, 3): a symbol that is a function of time, and the range of its pieces
    pieces: Array  # (pieces, 6): the start, the length, and a cubic in the share of that length
    record: Array  # (samples, 1 + symbols + watched), each of which begins with its time


@kernel
def _set_time(eq: Equations, span: Span, elapsed: float) -> None:
    t, pieces = span.clock[START] + elapsed, span.pieces
    for curve in range(len(span.curves)):
        at, end = span.curves[curve, 1], span.curves[curve, 2]
        while end - at > 1:
            middle = (at + end) // 2
            at, end = (middle, end) if pieces[middle, 0] <= t else (at, middle)
        s = min((t - pieces[at, 0]) / pieces[at, 1], 1.0)
        value = pieces[at, 2] + s * (pieces[at, 3] + s * (pieces[at, 4] + s * pieces[at, 5]))
        eq.given[span.curves[curve, 0]] = value


@kernel
def _copy_roots(eq: Equations, source: int, target: int) -> None:
    """Each trial seeks its roots from the anchor. An earlier one may have gone past a fold."""
    for i in range(eq.roots.shape[1]):
        eq.roots[target, i] = eq.roots[source, i]


@kernel
def _change(work: Array, state: int, order: int, steps: float) -> float:
    """Newton's backward formula, for the change from the last point to so many steps after it."""
    total, weight = 0.0, 1.0
    for j in range(1, order + 1):
        weight *= (steps + j - 1) / j
        total += weight * work[j, state]
    return total


@kernel
def _resize(span: Span, n: int, step: float) -> None:
    """Takes the differences of the same polynomial on another step."""
    clock, work, nodes = span.clock, span.work, span.work[_NODES]
    order, ratio = int(clock[ORDER]), step / clock[STEP]
    for i in range(n):
        for k in range(order + 1):
            nodes[k] = _change(work, i, order, -k * ratio)
        for j in range(1, order + 1):
            for k in range(order + 1 - j):
                nodes[k] -= nodes[k + 1]
            work[j, i] = nodes[0]
    clock[STEP], clock[_EQUAL_STEPS] = step, 0


@kernel
def _norm(work: Array, row: int, n: int) -> float:
    """The largest entry, as a share of its state's allowed error."""
    largest = 0.0
    for i in range(n):
        share = abs(work[row, i]) / work[_WEIGHT, i]
        largest = max(largest, share) if share < math.inf else math.inf
    return largest


@kernel
def _weigh(jac: Jacobian, span: Span) -> None:
    """No error is asked to be less than what rounding in the rates does to the state in a step."""
    clock, work, n = span.clock, span.work, len(jac.place)
    noise, damping = work[_WEIGHT], work[_UPDATE]
    for i in range(n):
        noise[i], damping[i] = 0.0, 1.0
    for at in range(len(jac.entries) if clock[_AGE] < math.inf else 0):
        i, j, slope = jac.entries[at, 0], jac.entries[at, 1], clock[STEP] * abs(jac.values[at])
        if j < n:
            noise[i] += slope * abs(work[0, j])
            damping[i] += slope if i == j else 0.0
    for i in range(n):
        relative = clock[TOLERANCE] * abs(work[0, i] - span.scales[ORIGIN, i])
        rounding = 16 * _EPSILON * (abs(work[0, i]) + noise[i] / damping[i])
        work[_WEIGHT, i] = span.scales[FLOOR, i] + relative + rounding


@kernel
def _correct(eq: Equations, jac: Jacobian, span: Span) -> int:
    """Predicts the next point, and corrects it by a simplified Newton iteration."""
    clock, work, n = span.clock, span.work, len(jac.place)
    order, update, harmonic = int(clock[ORDER]), work[_UPDATE], 0.0
    for i in range(n):
        work[_PREDICTED, i], work[_HISTORY, i], work[_CORRECTION, i] = work[_CARRY, i], 0.0, 0.0
    for j in range(1, order + 1):
        harmonic += 1 / j
        for i in range(n):
            work[_PREDICTED, i] += work[j, i]
            work[_HISTORY, i] += harmonic * work[j, i]
    _set_time(eq, span, clock[ELAPSED] + clock[STEP])
    _copy_roots(eq, ANCHOR, ROOT)
    c, before = clock[STEP] / harmonic, math.inf
    is_fresh = clock[_AGE] > 20 + 5 * jac.state_colours
    for iteration in range(_ITERATIONS):
        for i in range(n):
            eq.given[i] = work[0, i] + (work[_PREDICTED, i] + work[_CORRECTION, i])
        if not rates(eq, update):
            return UNDEFINED
        if iteration == 0:
            if is_fresh:
                differentiate(eq, jac, span.scales[SIZE], jac.state_colours, clock[_SIDE])
                clock[_AGE] = 0
            if is_fresh or c != clock[_FACTORIZED]:
                factorize_shifted(jac, c, c < 0)
                clock[_FACTORIZED] = c
        for i in range(n):
            update[i] = c * update[i] - work[_HISTORY, i] / harmonic - work[_CORRECTION, i]
        residual = _norm(work, _UPDATE, n)
        solve_shifted(jac, update)
        size = _norm(work, _UPDATE, n)
        for i in range(n):
            work[_CORRECTION, i] += update[i]
        # A small update alone shows nothing, since an old Jacobian may be far too steep.
        if size < 0.03 and (residual < 0.03 or (is_fresh and iteration > 0)):
            return FINISHED
        if not size < 0.9 * before:
            break
        if iteration > 0 and size * size / (before - size) < 0.1:
            return FINISHED
        before = size
    return FAILED


@kernel
def _step(eq: Equations, jac: Jacobian, span: Span) -> int:
    """One step, of the length and the order that the errors of the last ones suggest."""
    clock, work, n = span.clock, span.work, len(jac.place)
    order, step, left = int(clock[ORDER]), clock[STEP], clock[STOP] - clock[START] - clock[ELAPSED]
    _weigh(jac, span)
    if clock[_EQUAL_STEPS] > order:
        growth = 0.0
        for other in range(max(order - 1, 1), min(order + 1, _MAX_ORDER) + 1):
            gain = (_CAUTION * _norm(work, other + 1, n) / (other + 1)) ** (-1 / (other + 1))
            if gain > growth:
                growth, clock[ORDER] = gain, other
        if clock[ORDER] != order or not 0.9 < growth < 1.2:
            step, clock[_EQUAL_STEPS] = step * min(growth, 10.0), 0
    step = min(step, clock[MAX_STEP])
    step = left if 1.001 * step >= left else step
    rejections, outcome = 0, FAILED
    while step == left or step > 4 * _EPSILON * clock[ELAPSED] + 1e-40 * left:
        if step != clock[STEP]:
            _resize(span, n, step)
        order, outcome = int(clock[ORDER]), _correct(eq, jac, span)
        error = _norm(work, _CORRECTION, n) / (order + 1)
        if outcome == FINISHED and error <= 1:
            for i in range(n):
                work[order + 2, i] = work[_CORRECTION, i] - work[order + 1, i]
                work[order + 1, i] = work[_CORRECTION, i]
                for j in range(order, 0, -1):
                    work[j, i] += work[j + 1, i]
                x, change = work[0, i], work[1, i] + work[_CARRY, i]
                work[0, i], work[_CARRY, i] = x + change, change - ((x + change) - x)
            clock[ELAPSED] = clock[STOP] - clock[START] if step == left else clock[ELAPSED] + step
            clock[_EQUAL_STEPS] += 1
            clock[_AGE] += 1
            return FINISHED
        if outcome == UNDEFINED:  # a run may creep along the edge of its equations for ever
            if clock[ELAPSED] > (1 + 1e-6) * clock[_TROUBLED_AT]:
                clock[_TROUBLED_AT], clock[_TROUBLES] = clock[ELAPSED], 0
            clock[_TROUBLES] += 1
            if clock[_TROUBLES] > _MOST_TROUBLES:
                break
        if outcome == FAILED:
            was_old, clock[_AGE] = clock[_AGE] > 0, math.inf
            if was_old:
                continue
            clock[_SIDE] = -clock[_SIDE]
        is_first = outcome == FINISHED and rejections == 0
        step *= max(0.1, (_CAUTION * error) ** (-1 / (order + 1))) if is_first else 0.25
        rejections += 1
        if rejections > 2:  # there may be a kink, across which the older points mislead
            clock[ORDER] = max(order - 1, 1)
    return UNDEFINED if outcome == UNDEFINED else FAILED


@kernel
def _sample(eq: Equations, span: Span, elapsed: float, row: int) -> bool:
    """Records a time within the last step, and returns whether an event has happened by then."""
    clock, sample, r = span.clock, span.record[row], eq.registers
    n, symbols, steps = eq.states.shape[1], len(eq.given), (elapsed - clock[ELAPSED]) / clock[STEP]
    _set_time(eq, span, elapsed)
    for i in range(n):
        eq.given[i] = span.work[0, i] + _change(span.work, i, int(clock[ORDER]), steps)
    _copy_roots(eq, ANCHOR, ROOT)
    evaluate(eq)
    execute(eq.code, eq.numbers, eq.stages[-1, BEGIN], eq.stages[-1, END], r, eq.given)
    sample[0] = clock[START] + elapsed if elapsed < clock[STOP] - clock[START] else clock[STOP]
    for i in range(symbols):
        sample[1 + i] = r[i]
    has_happened = False
    for k in range(len(span.levels)):
        sample[1 + symbols + k] = r[eq.outputs[n + k]]
        has_happened |= sample[1 + symbols + k] < span.levels[k]
    return has_happened


@kernel
def _turning_point(span: Span, row: int) -> float:
    """Where a parabola through a step's three samples dips nearest to a level, from -1 to 1."""
    record, first = span.record, span.record.shape[1] - len(span.levels)
    where, nearest = 0.0, math.inf
    for k in range(len(span.levels)):
        a, b, c = record[row - 1, first + k], record[row, first + k], record[row + 1, first + k]
        bend, level = a - 2 * b + c, span.levels[k]
        if abs(a - c) < 2 * bend and level > -math.inf:
            share = (b - (a - c) ** 2 / (8 * bend) - level) / (min(a, b, c) - level)
            if share < nearest:
                where, nearest = (a - c) / (2 * bend), share
    return where


@kernel
def _locate(eq: Equations, span: Span, early: float, late: float, row: int) -> None:
    """Records an event between two times. Bisection ends on its later side."""
    finest = 16 * _EPSILON * max(abs(span.clock[START] + late), span.clock[STEP], late)
    while late - early > finest:
        middle = (early + late) / 2
        if _sample(eq, span, middle, row):
            late = middle
        else:
            early = middle
    _sample(eq, span, late, row)


@kernel
def _record_step(eq: Equations, span: Span, row: int) -> tuple[int, bool]:
    """Samples the last step's middle, its end and any turning point, as far as the first event.

    Returns the next free row, and whether there was an event.
    """
    end, half = span.clock[ELAPSED], span.clock[STEP] / 2
    has_event = _sample(eq, span, end - half, row) | _sample(eq, span, end, row + 1)
    turn = _turning_point(span, row)
    if turn == 0 and not has_event:
        return row + 2, False
    shares = (-1.0, min(turn, 0.0), max(turn, 0.0), 1.0)
    for at in range(3):
        time = end + (shares[at + 1] - 1) * half
        if _sample(eq, span, time, row + at):
            _locate(eq, span, end + (shares[at] - 1) * half, time, row + at)
            return row + at + 1, True
    return row + 3, False


@kernel
def _begin(eq: Equations, jac: Jacobian, span: Span) -> bool:
    """Sets the history for a first step of order one, unless the rates are undefined."""
    clock, work, n = span.clock, span.work, eq.states.shape[1]
    is_defined = rates(eq, work[1])
    for i in range(n):
        work[_CARRY, i] = 0.0
    clock[_AGE], clock[_SIDE], clock[_TROUBLES], clock[_TROUBLED_AT] = math.inf, 1.0, 0.0, 0.0
    _weigh(jac, span)
    clock[ORDER], root = 1.0, math.sqrt(clock[TOLERANCE])
    _resize(span, n, min(root * (clock[STOP] - clock[START]), 1 / (root * _norm(work, 1, n))))
    return is_defined


@kernel_in_place
def advance(eq: Equations, jac: Jacobian, span: Span) -> tuple[int, int, int]:
    """Returns why it stopped, how many rows of the record it filled, and how many steps it took.

    The first row is the present point. A span begins where the clock's ORDER is zero, and
    otherwise goes on from a record that was FULL.
    """
    clock, row, steps = span.clock, 1, 0
    length = clock[STOP] - clock[START]
    if clock[ORDER] == 0:
        clock[ELAPSED], clock[STEP] = 0.0, 1.0
    has_event = _sample(eq, span, clock[ELAPSED], 0)
    _copy_roots(eq, ROOT, ANCHOR)
    if has_event:
        return EVENT, row, steps
    if clock[ORDER] == 0 and length > 0 and not _begin(eq, jac, span):
        return UNDEFINED, row, steps
    while clock[ELAPSED] < length:
        if row + 3 > len(span.record):
            return FULL, row, steps
        outcome = _step(eq, jac, span)
        if outcome != FINISHED:
            return outcome, row, steps
        steps += 1
        row, has_event = _record_step(eq, span, row)
        _copy_roots(eq, ROOT, ANCHOR)
        if has_event:
            return EVENT, row, steps
    return FINISHED, row, steps
