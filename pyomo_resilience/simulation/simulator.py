"""One trajectory of a plant with events: the simulator behind every witness and every plot.

There are two kinds of event. A state event (`watch`) happens when an expression falls below a
level, and a time event (`schedule`) at a given time. Each calls an action, which may `set` a
symbol, `stop` the run, or add further events. So a limit is a state event that stops the run, and a
trip is one that schedules its actions after their delays. A kernel integrates between events.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Sequence
from enum import Enum
from itertools import count
from typing import NamedTuple

import numpy as np

from pyomo_resilience.numerics.algebra.expression import Expr
from pyomo_resilience.numerics.intervals.arithmetic import Array

from .compiled import integrator as bdf
from .compiled.equations import MOVES
from .compiled.jacobians import adjoint
from .cubics import pieces_of
from .dynamics import Dynamics
from .tape import Program

_SAMPLES_AT_ONCE = 640
# A run may take as many steps as fill so many entries of its table, within these bounds.
_ENTRIES, _FEWEST_STEPS, _MOST_STEPS = 5_000_000, 40_000, 500_000
_STALL = 10_000  # steps: if so many add under a hundredth to the time, the run ends
_LAYER = 1e-6  # the half width of a switch along which the plant slides, as a share of the states
_NO_CURVES, _NO_PIECES = np.empty((0, 3), np.int64), np.empty((0, 6))


class Halt(Enum):
    """Why a run ends before both its limits and its horizon."""

    SOLVER = "solver"  # it failed, or the solution ran away
    UNDEFINED = "undefined"  # an equation has no value, or an implicit variable no root
    EFFORT = "effort"  # the steps ran out


class Accuracy(NamedTuple):
    """The error of each state in a step is held to `floor` + `tolerance`·|x - `origin`|."""

    tolerance: float
    floor: Array
    sizes: Array  # of the states and the free symbols: smaller values count as these for slopes
    origin: Array | float = 0.0


class Samples(NamedTuple):
    """The time of an event appears twice: before its action, and after."""

    times: Array
    table: Array  # of every symbol, of shape (symbols, times)
    watched: Array  # of shape (expressions, times)


class Simulator:
    """Runs of one plant, one after another. Each begins with `start`.

    Args:
        watched: The expressions that may have state events, which `watch` names by position.
        moving: A mask of the states to integrate. Default: all.

    Attributes:
        t, x: The present time and state.
        max_step: The longest step, which has at least two samples. An action may change it.
        steps, spans: How many steps the run has taken, and how often the integrator has started.
        halt: Why it could not be followed to its end, if so.
        has_slid: Whether it slid along a switch, which is followed less accurately.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        watched: Sequence[Expr],
        accuracy: Accuracy,
        moving: Array | None = None,
    ) -> None:
        self.dynamics, self._watched, n = dynamics, dynamics.program(watched), dynamics.n
        self._equations = eq = dynamics.watching(self._watched)
        if moving is not None:
            eq.states[MOVES] = moving
        self._span = span = bdf.Span(
            np.zeros(bdf.CLOCK_SIZE),
            np.zeros((3, dynamics.inputs)),
            np.zeros((bdf.WORK_ROWS, max(n, 6))),
            np.zeros(len(watched)),
            _NO_CURVES,
            _NO_PIECES,
            np.empty((_SAMPLES_AT_ONCE, 1 + len(dynamics.names) + len(watched))),
        )
        span.clock[bdf.TOLERANCE], span.scales[bdf.SIZE] = accuracy.tolerance, accuracy.sizes
        span.scales[bdf.FLOOR, :n], span.scales[bdf.ORIGIN, :n] = accuracy.floor, accuracy.origin
        self.max_step, self.has_slid = math.inf, False
        self.max_steps = min(max(_ENTRIES // span.record.shape[1], _FEWEST_STEPS), _MOST_STEPS)

    def start(self, x: Array, free: Array, t: float = 0.0) -> None:
        """A new run, with no events and nothing set. `free` has a value for each free symbol."""
        if self.has_slid:
            self._equations.numbers[list(self.dynamics.jumps), 0] = 0.0
        self.t, self.x, self.steps, self.spans, self.has_slid = t, x, 0, 0, False
        self.halt: Halt | None = None
        self._is_stopped, self._began, self._milestone = False, t, (0, t)
        self._settings: dict[int, float | Callable[[float], float]] = {}  # by row
        self._actions: dict[int, Callable[[float], object]] = {}
        self._agenda: list[tuple[float, int, Callable[[], object]]] = []  # a heap
        self._order = count()
        self._samples: list[Array] = []
        self._span.levels.fill(-math.inf)
        self._equations.given.fill(math.nan)
        self.dynamics.forget_roots(self._equations)
        self.set_free(free)

    def watch(self, at: int, action: Callable[[float], object], level: float = 0.0) -> None:
        """Calls `action` once, with the time at which a watched expression is first below `level`.

        Events at the same time take place in the order of the expressions.
        """
        self._span.levels[at], self._actions[at] = level, action

    def schedule(self, time: float, action: Callable[[], object]) -> None:
        """Actions for the same time are taken in the order in which they were scheduled."""
        heapq.heappush(self._agenda, (time, next(self._order), action))

    def set_free(self, free: Array) -> None:
        """The values of the free symbols, for as long as `set` gives them no others."""
        n, inputs, given = self.dynamics.n, self.dynamics.inputs, self._equations.given
        self._free = given[n:inputs] = free
        for row, value in self._settings.items():
            if not callable(value):
                given[row] = value

    def set(self, symbol: str, value: float | Callable[[float], float] | None) -> None:
        """Override a free or defined symbol with a number or a function of time. None ends that."""
        row = self.dynamics.row[symbol]
        if value is None:
            self._settings.pop(row, None)
            value = self._free[row - self.dynamics.n] if row < self.dynamics.inputs else math.nan
        else:
            self._settings[row] = value
        if not callable(value):
            self._equations.given[row] = value

    def drop_events(self) -> None:
        """Their actions refer to the simulator, and would keep its arrays until a collection."""
        self._actions.clear()
        self._agenda.clear()

    def stop(self) -> None:
        self._is_stopped = True

    def run(self, until: float) -> Samples:
        agenda, levels, first = self._agenda, self._span.levels, 1 + len(self.dynamics.names)
        while not (self._is_stopped or self.halt):
            while agenda and agenda[0][0] <= self.t:
                heapq.heappop(agenda)[2]()
            if self._advance(min(until, agenda[0][0]) if agenda else until):
                for at in (self._samples[-1][-1, first:] < levels).nonzero()[0].tolist():
                    if not self._is_stopped:
                        levels[at] = -math.inf
                        self._actions[at](self.t)
            elif self.t >= until:
                break
        samples = (self._samples[0] if len(self._samples) == 1 else np.vstack(self._samples)).T
        return Samples(samples[0], samples[1:first], samples[first:])

    def _advance(self, end: float) -> bool:
        """Integrates toward `end`, and returns whether it stopped at a state event."""
        span, n, began, skipped = self._with_curves(end), self.dynamics.n, self.t, 0
        span.clock[: bdf.TOLERANCE], span.clock[bdf.ORDER] = (began, end, self.max_step), 0
        span.work[0, :n] = self.x
        self.spans += 1
        while self._may_go_on():
            outcome, rows, steps = bdf.advance(self._equations, self.dynamics.jacobian, span)
            self._samples.append(span.record[min(skipped, rows - 1) : rows].copy())
            before, last, skipped = self.t, self._samples[-1][-1], 1
            self.t, self.x, self.steps = float(last[0]), last[1 : 1 + n], self.steps + steps
            if outcome in (bdf.FINISHED, bdf.EVENT):
                return outcome == bdf.EVENT
            if self.dynamics.jumps and outcome != bdf.UNDEFINED:
                is_slow = outcome == bdf.FAILED or self.t - before < 0.01 * (end - self.t)
                # A fresh start counts time from here, so its steps can be fine enough for a jump.
                may_pass = outcome == bdf.FAILED and self.t - began > 1e-9 * abs(self.t)
                if may_pass or (is_slow and self._widen_switches(span.record[:rows])):
                    return False
            if outcome != bdf.FULL:
                self.halt = Halt.UNDEFINED if outcome == bdf.UNDEFINED else Halt.SOLVER
                return False
        self.halt = Halt.EFFORT
        return False

    def _may_go_on(self) -> bool:
        """Whether steps are left, and the last many have not stalled."""
        steps, (earlier, time) = self.steps + 10 * self.spans, self._milestone
        if steps >= earlier + _STALL:
            if self.t - time <= 1e-2 * (self.t - self._began):
                return False
            self._milestone = steps, self.t
        return steps <= self.max_steps

    def _with_curves(self, end: float) -> bdf.Span:
        """The span, with each setting that is a function of time from now to `end`."""
        curves, pieces, first = [], [], 0
        for row, value in self._settings.items():
            if callable(value):
                pieces.append(pieces_of(value, self.t, end, min(self.max_step, end - self.t or 1)))
                curves.append((row, first, first := first + len(pieces[-1])))
        if not curves:
            return self._span
        return self._span._replace(curves=np.array(curves, np.int64), pieces=np.vstack(pieces))

    def _widen_switches(self, samples: Array) -> bool:
        """Gives a thin layer to each jump at which the run chatters, and says if there was one.

        Across the layer one branch passes steadily into the other. The plant then slides within
        it, as it does on average under a relay that is quick enough.
        """
        dynamics, numbers, levels = self.dynamics, self._equations.numbers, self._span.levels
        jumps, conditions = (
            np.array(list(dynamics.jumps)),
            dynamics.program(dynamics.jumps.values()),
        )
        values = conditions(samples[:, 1 : 1 + len(dynamics.names)].T)
        widths = self._layers(conditions)
        is_stuck = (abs(values[:, len(samples) // 2 :]).max(axis=1) < widths) & (
            numbers[jumps, 0] == 0
        )
        is_stuck &= (np.ptp(values, axis=1) > 0) | (len(samples) == 1)
        if is_stuck.any():
            numbers[jumps[is_stuck], 0] = widths[is_stuck]
            if not self.has_slid:  # what must be passed by more than the error has a larger one now
                levels[levels < 0] -= 2 * self._layers(self._watched)[levels < 0]
            self.has_slid = True
        return bool(is_stuck.any())

    def _layers(self, program: Program) -> Array:
        """By how much some expressions change across a layer at the present point."""
        dynamics, (floor, origin, sizes) = self.dynamics, self._span.scales
        at = np.append(self.x, self._equations.given[dynamics.n : dynamics.inputs])
        errors = floor + self._span.clock[bdf.TOLERANCE] * abs(at - origin)
        layers = np.maximum(30 * errors, _LAYER * np.maximum(abs(at), sizes))[: dynamics.n]
        given = {dynamics.names[row]: self._equations.given[row] for row in self._settings}
        slopes = dynamics.slopes(program, at, sizes, dynamics.overrides(given))
        return abs(slopes[:, : dynamics.n]) @ layers

    def adjoint(self, times: Array, points: Array, at: int) -> Array:
        """For a watched expression at the last time, as `compiled.jacobians.adjoint` describes."""
        found = np.zeros((len(times) + 1, self.dynamics.inputs + 1))
        sizes = self._span.scales[bdf.SIZE]
        adjoint(self._equations, self.dynamics.jacobian, sizes, times, points, at, found)
        return found
