"""Single runs of a scenario: its limits, safeguards and inputs, as events of the simulator."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from pyomo_resilience.model.problem import Problem
from pyomo_resilience.numerics.algebra.expression import ZERO, Expr, nearest
from pyomo_resilience.numerics.intervals.arithmetic import Array
from pyomo_resilience.simulation.boxes import nearest_ends
from pyomo_resilience.simulation.dynamics import Dynamics
from pyomo_resilience.simulation.simulator import Accuracy, Halt, Samples, Simulator

from .endless import with_an_end
from .interlocks import Interlocks, thresholds_of

_ACCURATE = 1e-9
_FEWEST_STEPS = 20, 200  # of a rough run and of an accurate one, lest it step over a pulse
_STEP_SHARE = 0.03  # of a run's tolerance, which each step may use


@dataclass(frozen=True)
class TubeWitness:
    """One trajectory. `free[w][k]` holds from `times[k]` on; a delay left out is the longest.

    All times run from the failure, which begins `onset` after the start. Until then, the free
    symbols of normal operation keep their values in `before`, or else their middles.
    """

    start: dict[str, float]
    times: tuple[float, ...] = (0.0,)
    free: dict[str, tuple[float, ...]] = field(default_factory=dict)
    delays: dict[str, dict[str, float]] = field(default_factory=dict)  # by trip and symbol
    onset: float = 0.0
    before: dict[str, float] = field(default_factory=dict)
    exit_time: float = math.inf
    limit: str | None = None  # the one that it passes, or comes nearest to
    fired: dict[str, float] = field(default_factory=dict)  # when each first does
    margin: float = math.inf  # the least value of that limit's expression
    halt: tuple[float, Halt] | None = None  # when and why, if it could not be followed to its end
    is_still_closing: bool = False  # on that limit, at the horizon


@dataclass(frozen=True)
class Run:
    """From the failure to a limit or the horizon, or as far as the equations can be followed."""

    times: Array
    names: list[str]
    table: Array  # of shape (names, times)
    limits: Array  # of shape (limits, times)
    least: Array  # of each limit, before the failure too
    exit_time: float
    limit: str | None
    margin: float
    fired: dict[str, float]
    acted: dict[str, list[tuple[float, float]]]  # as `Interlocks.acted` gives
    halt: Halt | None

    @cached_property
    def values(self) -> dict[str, Array]:
        return dict(zip(self.names, self.table, strict=True))


class Runner:
    """Runs the witnesses of one problem.

    Attributes:
        start, free: Their boxes, of shape (2, states) and (2, free symbols).
        rooms: The size of each limit's expression in the middle of those.
        work: An estimate of what the runs have cost so far, in about microseconds.
    """

    def __init__(
        self, problem: Problem, dynamics: Dynamics | None = None, tolerance: float = _ACCURATE
    ) -> None:
        self.problem, self._events, self._tolerance = problem, problem.events, tolerance
        self.dynamics = dynamics = dynamics or Dynamics.of(problem)
        self.start = nearest_ends({x: problem.start[x] for x in problem.plant.rates})
        self.free, self.work = nearest_ends(problem.free), 0.0
        self.before = Runner(problem.before, None, tolerance) if problem.onset else None
        self.rooms, self._errors, accuracy = self._scales()
        watched = [*problem.limits.values(), *thresholds_of(self._events)]
        self.simulator = Simulator(dynamics, watched, accuracy)
        self.simulator.max_step = problem.horizon / _FEWEST_STEPS[tolerance <= _ACCURATE]
        self._breaks = list(_breaks_in_time(dynamics))

    @np.errstate(all="ignore")
    def _scales(self) -> tuple[Array, list[float], Accuracy]:
        """The limits' rooms and errors, and the states' errors.

        Those are a share of each state's size, or of its distance to a limit if that is less.
        """
        dynamics, n, box = self.dynamics, self.dynamics.n, np.hstack((self.start, self.free))
        middle, sizes = (box[0] + box[1]) / 2, np.maximum(-box[0], box[1])
        sizes[sizes == 0] = 1e-3
        rooms = abs(dynamics.limits(dynamics.table(middle[:n, None], middle[n:, None])))
        rooms[~np.isfinite(rooms)] = 0.0
        slopes = abs(dynamics.slopes(dynamics.limits, middle, sizes)[:, :n])
        distances = rooms / slopes
        distances = np.where(distances > 0, distances, np.inf).min(axis=0, initial=np.inf)
        tolerance, origin = _STEP_SHARE * self._tolerance, middle[:n] * (2 * distances < sizes[:n])
        floor = 0.1 * tolerance * np.minimum(sizes[:n], distances)
        in_ten_steps = 10 * slopes @ (floor + tolerance * abs(middle[:n] - origin))
        errors = np.maximum(self._tolerance * rooms[:, 0], in_ten_steps).tolist()
        return rooms[:, 0], errors, Accuracy(tolerance, floor, 1e-2 * sizes, origin)

    def run(self, witness: TubeWitness, until: float = math.inf) -> Run:
        problem, simulator, names = self.problem, self.simulator, list(self.problem.limits)
        x = np.array([witness.start[name] for name in problem.plant.rates], float)
        interlocks = Interlocks(witness.delays)
        passed: list[int] = []
        least, halt, end = np.full(len(names), np.inf), None, min(until, problem.horizon)
        if self.before is not None:
            x, least, halt = self._normal_operation(self.before, witness, x, interlocks, passed)
            end = 0.0 if passed or halt else end
        courses = np.array([witness.free[name] for name in problem.free], float)
        courses = courses.reshape(len(problem.free), len(witness.times))
        self._start(x, courses[:, 0], 0.0, interlocks, passed)
        for column, time in enumerate(witness.times[1:], 1):
            simulator.schedule(time, partial(simulator.set_free, courses[:, column]))
        times, table, levels = self._follow(end)
        least, halt = np.fmin(least, np.fmin.reduce(levels, axis=1)), halt or simulator.halt
        if not passed and math.isnan(levels.min(initial=0.0)):  # such a limit was not watched
            halt = Halt.UNDEFINED
        limit, margin = None, math.inf
        if names:
            at = passed[0] if passed else int(self.shares(least).argmin())
            limit, margin = names[at], float(least[at])
        exit_time, fired = simulator.t if passed else math.inf, interlocks.fired
        found = times, self.dynamics.names, table, levels, least
        return Run(*found, exit_time, limit, margin, fired, interlocks.acted(), halt)

    def shares(self, least: Array) -> Array:
        """The limits' least values, as shares of their rooms."""
        return np.minimum(least, 1e100) / (self.rooms + 1e-200)

    def _normal_operation(
        self,
        before: Runner,
        witness: TubeWitness,
        x: Array,
        interlocks: Interlocks,
        passed: list[int],
    ) -> tuple[Array, Array, Halt | None]:
        """The state at the onset, the limits' least values until then, and any halt."""
        assert self.problem.onset is not None
        middles = zip(before.problem.free, before.free.mean(axis=0), strict=True)
        free = np.array([witness.before.get(w, middle) for w, middle in middles])
        before._start(x, free, -witness.onset, interlocks, passed)
        _, table, levels = before._follow(0.0)
        x, sampled = before.simulator.x.copy(), self.problem.onset.sampled
        rows = [self.dynamics.row[name] for name in sampled]
        x[rows] = before.dynamics.program(sampled.values())(table[:, -1:])[:, 0]
        self.work, before.work = self.work + before.work, 0.0
        return x, np.fmin.reduce(levels, axis=1), before.simulator.halt

    def _start(
        self, x: Array, free: Array, time: float, interlocks: Interlocks, passed: list[int]
    ) -> None:
        """Starts the simulator. It stops at a limit, whose position it adds to `passed`."""
        simulator = self.simulator

        def pass_limit(at: int, _: float) -> None:
            passed.append(at)
            simulator.stop()

        simulator.start(x, free, time)
        # A limit that is passed by less than the integrator's error is not known to be passed.
        for at, error in enumerate(self._errors):
            simulator.watch(at, partial(pass_limit, at), -error)
        interlocks.attach(simulator, self._events, len(self.rooms))
        for row, level, rate in self._breaks:
            simulator.schedule(time + (level - x[row]) / rate, lambda: None)

    def _follow(self, until: float) -> Samples:
        """The samples, in which only the limits are watched."""
        simulator = self.simulator
        times, table, watched = simulator.run(until)
        simulator.drop_events()
        evaluations = simulator.steps * (6 + self.dynamics.jacobian.state_colours / 10)
        self.work += 50 + 30 * simulator.spans + evaluations * self.dynamics.cost
        return Samples(times, table, watched[: len(self.rooms)])


def _breaks_in_time(dynamics: Dynamics) -> Iterator[tuple[int, float, float]]:
    """Where the equations jump on a clock: its row, its reading there, and its constant rate.

    The integrator starts afresh at each, or else it might step over a pulse.
    """
    for condition in dict.fromkeys(dynamics.jumps.values()):
        name, *others = sorted(condition.symbols) or [""]
        rate = dynamics.plant.rates.get(name)
        if rate is None or not rate.value or others or condition.calls():
            continue
        if (parts := condition.by_power(name)).keys() <= {0, 1}:
            level = -nearest(parts.get(0, ZERO).value) / nearest(parts[1].value)
            yield dynamics.row[name], level, nearest(rate.value)


def run_witness(
    problem: Problem, dynamics: Dynamics, witness: TubeWitness, tolerance: float = _ACCURATE
) -> Run:
    """`dynamics` is that of the problem, which a caller builds once for all its runs."""
    return Runner(problem, dynamics, tolerance).run(witness)


def replay(problem: Problem, witness: TubeWitness, watch: Mapping[str, Expr] | None = None) -> Run:
    """The witness's trajectory, with the values of each expression in `watch` beside the rest."""
    runner = Runner(with_an_end(problem))
    run = runner.run(witness)
    if not watch:
        return run
    table = np.vstack((run.table, runner.dynamics.program(watch.values())(run.table)))
    return replace(run, names=[*run.names, *watch], table=table)
