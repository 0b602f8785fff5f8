"""The search for a trajectory that reaches a limit soonest, or comes nearest to one.

It descends by the adjoint from the middle of the start, which finds the ends of ranges and inputs
that switch. It then tries corners, and scans single numbers for a worse value inside their range:
the onset, a stuck value, an input that is held just short of a trip, and each action's delay.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_resilience.model.problem import Problem
from pyomo_resilience.numerics.algebra.expression import Expr, exact
from pyomo_resilience.numerics.intervals.arithmetic import Array
from pyomo_resilience.simulation.boxes import corners_of

from .endless import with_an_end
from .pontryagin import between, courses_of, descend, with_courses
from .runs import Run, Runner, TubeWitness, replay

_ROUGH = 1e-4  # the tolerance of the runs that are compared
_GAIN = 1e-4  # a run that gains less may owe that to the integrator's error
_ROUNDS = 6
_LIMITS_TRIED = 3
_FEWEST_CORNERS, _MOST_CORNERS = 4, 64
_WORK = 300_000  # of each stage after the first descent, as `Runner.work` counts
_ALL_WORK = 1_500_000  # after which no stage goes on
_SCANNED = 6  # how many states, free symbols and delays are each scanned
_NOTABLE = 0.01  # the influence below which a state is left at an end of its range
_INTERVALS, _ONSET_INTERVALS = 6, 24  # of a scan's grid
_HALVINGS = 9  # of such an interval, around the worst point
_REPLAYS = 6
_FURTHER, _TRIES = 30, 4  # how a limit that must not be reached is moved away, and how often
_LAST_PART = 0.05  # of a run, over which its final rate is taken
_NOTHING = np.empty(0)

Rank = tuple[float, float]  # lower is worse: the exit time, then the least share of a limit's room


class _Trial(NamedTuple):
    witness: TubeWitness
    run: Run
    rank: Rank


def _is_worse(rank: Rank, other: Rank) -> bool:
    """By more than the error of the runs. That is a share of what is lost, if the limit is far."""
    if min(rank[0], other[0]) < math.inf:
        return rank[0] < other[0] * (1 - _GAIN)
    return rank[1] < other[1] - _GAIN * min(max(1 - other[1], 1e-2), 1.0)


class WitnessSearch:
    """The worst run found, and what the search for a tube can learn from the runs.

    Without `corners` it only descends from the middle of the start, which is enough to plan a tube.

    Attributes:
        influence: How much each state's range in the start matters, from 0 to 1.
    """

    def __init__(self, problem: Problem, *, corners: bool = True) -> None:
        self.problem = with_an_end(problem)
        self._runner = Runner(self.problem, tolerance=_ROUGH)
        self._runner.simulator.max_steps //= 6  # a run that cycles for longer shows nothing new
        self._states = list(problem.plant.rates)
        self._kept: list[_Trial] = []  # a tube is planned from these, so they are few
        self._seen: dict[object, _Trial] = {}
        self.influence = np.zeros(len(self._states))
        self._doubtful: set[str] = set()  # states that a descent would move, but to no avail
        with np.errstate(all="ignore"):
            self._search(corners)

    @property
    def runs(self) -> list[Run]:
        return [trial.run for trial in self._kept]

    @property
    def worst(self) -> tuple[TubeWitness, Run]:
        return self._worst[:2]

    def witness(self) -> TubeWitness:
        """The worst, with its outcome. One on the verge of a trip may fail an accurate run."""
        runner, found = Runner(self.problem, self._runner.dynamics), []
        for rough in sorted(self._kept, key=lambda trial: trial.rank)[:_REPLAYS]:
            found.append(self._trial(rough.witness, runner.run(rough.witness)))
            (time, share), (rough_time, rough_share) = found[-1].rank, rough.rank
            if time <= 1.01 * rough_time and (time < math.inf or share <= rough_share + 0.01):
                break
        witness, run, _ = min(found, key=lambda trial: trial.rank)
        return _with_outcome(self.problem, witness, run)

    @property
    def _is_spent(self) -> bool:
        return self._runner.work > _ALL_WORK

    def _runs_within(self, work: float) -> int:
        return int(work * len(self._seen) / self._runner.work)

    def _trial(self, witness: TubeWitness, run: Run) -> _Trial:
        share = min(self._runner.shares(run.least).tolist(), default=math.inf)
        return _Trial(witness, run, (run.exit_time, share))

    def _try(self, witness: TubeWitness, keep: bool = False, until: float = math.inf) -> _Trial:
        """Its run is kept if it is the worst so far. Of any other, only the outcome is."""
        delays = (delay for each in witness.delays.values() for delay in each.values())
        numbers = witness.start, witness.free, witness.before
        key = witness.times, witness.onset, *delays, *(tuple(each.values()) for each in numbers)
        if key not in self._seen:
            self._seen[key] = trial = self._trial(witness, self._runner.run(witness, until))
            if keep or _is_worse(trial.rank, self._worst.rank):
                self._kept.append(trial)
                if len(self._kept) == 1 or trial.rank < self._worst.rank:
                    self._worst: _Trial = trial
            else:  # the courses of a large plant's hundreds of runs would fill the memory
                outcome = replace(trial.run, times=_NOTHING, table=_NOTHING, limits=_NOTHING)
                self._seen[key] = trial._replace(run=outcome)
        return self._seen[key]

    def _whole(self, trial: _Trial) -> _Trial:
        """With the course of its run, which a descent needs."""
        if trial.run.table is not _NOTHING:
            return trial
        return trial._replace(run=self._runner.run(trial.witness))

    def _steady(self, witness: TubeWitness, point: Array) -> TubeWitness:
        """From a point of the start and the free ranges, whose values it keeps."""
        values, n = point.tolist(), len(self._states)
        free = {w: tuple(values[at : at + 1]) for at, w in enumerate(self.problem.free, n)}
        start = dict(zip(self._states, values[:n], strict=True))
        return TubeWitness(start, (0.0,), free, witness.delays, witness.onset, witness.before)

    def _search(self, corners: bool) -> None:
        problem, start, free = self.problem, self._runner.start, self._runner.free
        delays = {name: dict.fromkeys(e.actions, e.delay) for name, e in problem.events.items()}
        onset = problem.onset.first if problem.onset else 0.0
        first = TubeWitness({}, delays={name: d for name, d in delays.items() if d}, onset=onset)
        for values in ((free[0] + free[1]) / 2, *free) if free.size else free[:1]:
            self._try(self._steady(first, np.append((start[0] + start[1]) / 2, values)), keep=True)
        if not problem.limits:
            return
        self._scan_onset()
        if free.size or (start[0] < start[1]).any():
            self._aim_at_limits()
            if corners:
                self._improve(self._try_corners())
        if corners:
            before = self._worst
            self._scan_numbers()
            if self._worst is not before:
                self._improve(self._worst)
            self._scan_onset()

    def _descend(self, trial: _Trial, limit: int, time: float) -> TubeWitness:
        witness, influence = descend(self._runner, trial.witness, trial.run, limit, time)
        self.influence = np.maximum(self.influence, influence / (influence.max() + 1e-300))
        return witness

    def _aim_at_limits(self) -> None:
        seeds, names = list(self._kept), list(self.problem.limits)

        def rank(limit: int, trial: _Trial) -> Rank:
            time = trial.run.exit_time if trial.run.limit == names[limit] else math.inf
            return time, float(self._runner.shares(trial.run.least)[limit])

        aims = [(min(seeds, key=partial(rank, at)), at) for at in range(len(names))]
        for best, limit in sorted(aims, key=lambda aim: rank(aim[1], aim[0]))[:_LIMITS_TRIED]:
            for _ in range(_ROUNDS):
                time = _nearest_approach(best.run, limit)
                better = self._try(self._descend(best, limit, time), keep=True)
                if not _is_worse(rank(limit, better), rank(limit, best)) or self._is_spent:
                    break
                best = self._whole(better)

    def _try_corners(self) -> _Trial:
        """A descent from the middle misses a failure that only a far part of the start ignites.

        They are the corners of the start under the worst course so far, then those of the start
        and the free ranges. Returns the worst run, even if it is worse by very little.
        """
        runner, worst = self._runner, self._worst.witness
        count = min(max(self._runs_within(_WORK), _FEWEST_CORNERS), _MOST_CORNERS)
        starts = corners_of(runner.start, count).tolist()
        corners = [replace(worst, start=dict(zip(self._states, x, strict=True))) for x in starts]
        if runner.free.size:
            box = np.hstack((runner.start, runner.free))
            corners += [self._steady(worst, point) for point in corners_of(box, max(count // 4, 2))]
        tried = [
            self._try(each, until=self._worst.rank[0]) for each in corners if not self._is_spent
        ]
        return min([self._worst, *tried], key=lambda trial: trial.rank)

    def _improve(self, seed: _Trial) -> None:
        """Descends toward several times. If no whole step gains, a part of one may."""
        budget, names = self._runner.work + _WORK, list(self.problem.limits)
        for _ in range(0 if self._is_spent else 2 * _ROUNDS):
            seed = self._whole(seed)
            before, limit = self._worst, names.index(seed.run.limit or "")
            steps = [self._descend(seed, limit, time) for time in self._aims(seed, limit)]
            for witness in steps:
                self._try(witness, until=self._worst.rank[0])
            for share in (0.5, 0.25, 0.1) if steps[0].free != seed.witness.free else ():
                if self._worst is before:
                    self._try(between(seed.witness, steps[0], share), until=before.rank[0])
            if self._worst is before or self._runner.work > budget:
                moved = steps[0].start.items() - seed.witness.start.items()
                self._doubtful = {name for name, _ in moved}
                return
            seed = self._worst

    def _aims(self, trial: _Trial, limit: int) -> list[float]:
        """The nearest approach, and the first peak, since a long run has forgotten its start.

        An input that switches may drive a swing that is greatest at the end, or one swing sooner.
        """
        run, noise = trial.run, _GAIN * self._runner.rooms[limit]
        times = [_nearest_approach(run, limit), *_first_peak(run, limit, noise)]
        if trial.witness.free and run.exit_time == math.inf:
            times.append(float(run.times[-1]))
        elif len(trial.witness.times) > 1:
            times += [share * run.exit_time for share in (0.9, 0.75, 0.5)]
        return list(dict.fromkeys(times))

    def _scan_onset(self) -> None:
        if (onset := self.problem.onset) is not None and not self._is_spent:
            witness = self._worst.witness
            count = min(max(self._runs_within(_WORK), _INTERVALS), _ONSET_INTERVALS)
            self._scan(lambda t: replace(witness, onset=t), onset.first, onset.last, count)

    def _scan_numbers(self) -> None:
        """One after another, each from the worst run so far. Where work is short, only the ends."""
        budget = self._runner.work + _WORK
        for change, name, (lo, hi) in self._numbers():
            if self._runner.work < budget + _WORK and not self._is_spent:
                intervals = _INTERVALS if self._runner.work < budget else 1
                self._scan(partial(change, self._worst.witness, name), lo, hi, intervals)

    def _numbers(self) -> Iterator[tuple[Callable[..., TubeWitness], object, list[float]]]:
        """How to change each in a witness, its name, and its range."""
        problem, runner, events = self.problem, self._runner, self.problem.events
        is_blind = self._worst.run.acted or self._worst.witness.onset  # the adjoint, that is
        ranges = dict(zip(self._states, runner.start.T.tolist(), strict=True))
        ranged = [x for x, (lo, hi) in ranges.items() if lo < hi]
        stuck = [x for x in ranged if not problem.plant.rates[x]]
        influence = dict(zip(self._states, self.influence.tolist(), strict=True))
        doubtful = {x for x in self._doubtful if influence[x] > _NOTABLE}
        others = [x for x in ranged if x not in stuck and (is_blind or x in doubtful)]
        others.sort(key=lambda x: -influence[x])
        yield from ((_with_start, x, ranges[x]) for x in stuck[:_SCANNED])
        for change, own in ((_with_constant, runner), (_with_before, runner.before)):
            if own is not None and (own is runner or own.problem.horizon > 0):
                free = zip(own.problem.free, own.free.T.tolist(), strict=True)
                yield from [(change, w, ends) for w, ends in free if ends[0] < ends[1]][:_SCANNED]
        late = [name for name in self._worst.run.fired if events[name].delay]
        actions = [(name, u) for name in late for u in events[name].actions][: 2 * _SCANNED]
        yield from ((_with_delay, action, [0.0, events[action[0]].delay]) for action in actions)
        yield from ((_with_start, x, ranges[x]) for x in others[:_SCANNED])

    def _scan(
        self, witness_at: Callable[[float], TubeWitness], lo: float, hi: float, intervals: int
    ) -> None:
        """A grid, then halving around its worst point for each set of safeguards that fire.

        The worst value often lies on the verge of a trip, on the side that looks the milder.
        """
        grid = np.linspace(lo, hi, intervals + 1).tolist() if lo < hi else []
        trials = [(self._try(witness_at(value)), value) for value in grid]
        seeds: dict[frozenset[str], tuple[_Trial, float]] = {}
        for trial, value in sorted(trials, key=lambda pair: pair[0].rank):
            seeds.setdefault(frozenset(trial.run.fired), (trial, value))
        for best, value in list(seeds.values())[:3] if intervals > 1 else ():
            step = (hi - lo) / intervals
            for _ in range(0 if self._is_spent else _HALVINGS):
                step /= 2
                near = [v for v in (value - step, value + step) if lo < v < hi]
                around = [(self._try(witness_at(v)), v) for v in near]
                is_flat = not any(_is_worse(best.rank, trial.rank) for trial, _ in around)
                centre, (best, value) = best, min([(best, value), *around], key=lambda p: p[0].rank)
                is_smooth = all(
                    trial.run.fired.keys() == best.run.fired.keys() for trial, _ in around
                )
                is_at_end = value in (lo, hi) and step < (hi - lo) / (3 * intervals)
                if is_smooth and (is_at_end or (is_flat and not _is_worse(best.rank, centre.rank))):
                    break


def _with_start(witness: TubeWitness, name: str, value: float) -> TubeWitness:
    return replace(witness, start=witness.start | {name: value})


def _with_constant(witness: TubeWitness, name: str, value: float) -> TubeWitness:
    return with_courses(witness, courses_of(witness) | {name: (np.zeros(1), np.array([value]))})


def _with_before(witness: TubeWitness, name: str, value: float) -> TubeWitness:
    return replace(witness, before=witness.before | {name: value})


def _with_delay(witness: TubeWitness, action: tuple[str, str], value: float) -> TubeWitness:
    trip, u = action
    return replace(witness, delays=witness.delays | {trip: witness.delays[trip] | {u: value}})


def _nearest_approach(run: Run, limit: int) -> float:
    """If the run only moves away from the limit, it is its end: something may yet turn it back."""
    return float(run.times[np.fmin(run.limits[limit], np.inf).argmin()] or run.times[-1])


def _first_peak(run: Run, limit: int, noise: float) -> list[float]:
    """The first time from which the limit's value rises again after it has fallen, if any."""
    values = np.fmin(run.limits[limit], np.inf)
    has_fallen = np.maximum.accumulate(values) - values > noise
    first = int(has_fallen.argmax())
    has_risen = values[first:] - np.minimum.accumulate(values[first:]) > noise
    if not (has_fallen[first] and has_risen.any()):
        return []
    return [float(run.times[first + values[first : first + has_risen.argmax()].argmin()])]


def followed(problem: Problem, witness: TubeWitness) -> TubeWitness:
    """The witness with its outcome filled in, from an accurate run."""
    return _with_outcome(problem, witness, replay(problem, witness))


def _with_outcome(problem: Problem, witness: TubeWitness, run: Run) -> TubeWitness:
    halt = None
    if run.halt:
        is_watched = ~np.isnan(run.limits).any(axis=0)
        halt = float(run.times[-1 if is_watched.all() else is_watched.argmin()]), run.halt
    return replace(
        witness,
        exit_time=run.exit_time,
        limit=run.limit,
        fired=run.fired,
        margin=run.margin,
        halt=halt,
        is_still_closing=_is_still_closing(problem, run),
    )


def _is_still_closing(problem: Problem, run: Run) -> bool:
    """Whether it ends at its nearest to a limit, and at that rate gets there in ten horizons."""
    if run.limit is None or run.halt or math.isfinite(run.exit_time):
        return False
    margins = run.limits[list(problem.limits).index(run.limit)]
    lost = np.interp((1 - _LAST_PART) * run.times[-1], run.times, margins) - margins[-1]
    return bool(margins[-1] <= run.margin and 10 * lost / _LAST_PART > margins[-1])


def find_witness(problem: Problem) -> TubeWitness:
    """The quickest exit found; with none, the nearest approach, and an infinite `exit_time`."""
    return WitnessSearch(problem).witness()


def extreme(problem: Problem, expr: Expr, lowest: bool = False) -> tuple[float, TubeWitness]:
    """The greatest or least value of `expr` that was found up to the horizon, and its witness.

    The runs go on past the problem's limits. In their place is one on `expr`, far beyond them.
    """
    sign, problem = -1 if lowest else 1, with_an_end(problem)
    unlimited = WitnessSearch(replace(problem, limits={}))
    values = sign * replay(unlimited.problem, unlimited.worst[0], {"": expr}).values[""]
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    level, gap = values.max(), np.ptp(values) + 1e-2 * abs(values).max() or 1.0
    for _ in range(_TRIES):
        level += (gap := _FURTHER * gap)
        witness = find_witness(replace(problem, limits={"": exact(level) - sign * expr}))
        if witness.exit_time == math.inf:
            break
    return sign * float(level - witness.margin), witness
