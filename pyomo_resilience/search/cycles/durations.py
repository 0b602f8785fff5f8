"""The search for the longest part of a fault's tube that the law recovers from."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from pyomo_resilience.check.cycles.checker import reached
from pyomo_resilience.check.cycles.disturbed import ENDLESS
from pyomo_resilience.check.cycles.returns import TargetBox
from pyomo_resilience.check.cycles.unions import PolytopeUnion
from pyomo_resilience.check.reach.claims import check_by_faces
from pyomo_resilience.model.problem import Evidence
from pyomo_resilience.numerics.intervals.arithmetic import Array

from .covering import RECOVERY, Covering, CutSearch
from .fault_tube import FaultTube
from .return_tube import find_return_tube

_TOP = 0.99  # of the tube's time: the limit itself is never recovered from
_FIRST = 1 / 16  # of it, if the whole is not
_CLOSE = 1.06  # durations this near are not worth much work, and at its fourth root none
_GLANCE = 0.04  # of the budget, for the whole at once
_REQUIRED = 4  # budgets, for the duration that the user requires
_GROWTH = 8  # of the work from one attempt to the next, within which it can be foreseen
_MANY = 8  # pieces, from which other axes than the states are tried
_TUBES = 7  # attempts at a recovery by faces


@dataclass(frozen=True)
class Recovered:
    duration: float
    time: float
    evidence: Evidence


class DurationSearch:
    """A longer fault needs more pieces, so the durations that are tried follow the cost so far."""

    def __init__(
        self, cuts: CutSearch, target: TargetBox, tube: FaultTube, deadline: float, budget: float
    ) -> None:
        self._cuts, self._target, self._tube = cuts, target, tube
        self._deadline, self._budget = deadline, budget
        self._last = Covering()  # of the longest fault so far
        self._has_axes, self._compared = False, 0.0  # the work at which they last lost
        self._has_run_out = False  # the last attempt
        self.best: Recovered | None = None
        self.touched: set[int] = set()
        self.needs_more_effort = False

    def _reach(self, duration: float) -> tuple[PolytopeUnion, Array] | None:
        evidence = self._tube.until(duration)
        problem = replace(self._tube.problem, horizon=min(duration, ENDLESS))
        if (claims := check_by_faces(problem, evidence)).time_to_limit < problem.horizon:
            return None
        return reached(problem, evidence, claims)

    def _attempt(self, duration: float, allowed: float) -> bool:
        self._has_run_out = False
        if (reach := self._reach(duration)) is None:
            return False
        axes = self._last.axes(reach[0].box) if self._has_axes else []
        found = self._cuts.run(*reach, self._target, RECOVERY, allowed, axes)
        self.touched, self._has_run_out = found.touched or self.touched, found.has_run_out
        if not (found.evidence and self._keep(duration, found.time, found.evidence)):
            return False
        self._last = found
        return True

    def _try_other_axes(self, duration: float) -> None:
        """On the last fault that was recovered from, to see whether they save work."""
        last = self._last
        is_due = len(last.seen) >= _MANY and 4 * self._compared < last.work < self._budget / 8
        if is_due and not self._has_axes:
            self._has_axes = True
            self._has_axes, self._compared = self._attempt(duration, last.work), last.work

    def _keep(self, duration: float, time: float, recovery: Any) -> bool:
        """Whether it is in time. A late one is kept only for want of a sooner one."""
        fault = {"box": self._tube.box.tolist(), "tube": self._tube.until(duration)}
        fault["duration"] = None if duration == math.inf else duration
        old, is_late = self.best, time > self._deadline
        if old is None or not is_late or old.time > max(self._deadline, time):
            self.best = Recovered(duration, time, {"fault": fault, "recovery": recovery})
        return not is_late

    def _first(self, bad: float) -> tuple[float, float]:
        """A duration that is recovered from, or else zero, and a longer one that is not."""
        duration = bad * _FIRST
        for _ in range(4):
            if self._attempt(duration, 0.2 * self._budget):
                return duration, bad
            bad, duration = duration, duration / 5
        self.needs_more_effort = self._has_run_out
        return 0.0, bad

    def _climb(self, good: float, top: float, budget: float, is_required: bool) -> float:
        """Returns the longest duration up to `top` that is recovered from. `good` is one."""
        if self._attempt(top, _GLANCE * budget):
            return top
        may_retry = self._has_run_out and top < math.inf
        bad = top = self._tube.saturation() if top == math.inf else top
        if not good:
            good, bad = self._first(top)
        power = min(max(self._cuts.loop.n - 0.5, 1.5), 3.5)  # of the duration, in the work
        is_costly = False  # whether `bad` failed only for want of work
        while good and good * _CLOSE**0.25 < bad:
            self._try_other_axes(good)
            # A small gap is worth little work, unless it is what the user requires.
            worth = 1.0 if is_required else min(1.0, 0.3 + 1.4 * (1 - good / top))
            funds, work = worth * budget - self._cuts.spent, self._last.work
            if funds <= 0:
                is_costly = True
                break
            aim = 0.6 * funds if funds < 4 * _GROWTH * work else _GROWTH * work
            affordable = good * (aim / work) ** (1 / (power + 1))  # which rises as it goes
            if may_retry and bad == top and (affordable >= top or top < _CLOSE * good):
                duration, may_retry = top, False
            elif affordable < _CLOSE * good:
                is_costly = True
                break
            else:
                duration = min(affordable, (good * bad) ** 0.5 if bad < 3 * good else 0.7 * bad)
            if self._attempt(duration, min(funds, max(0.05 * budget, _GROWTH**2 * work))):
                seen = math.log(self._last.work / work) / math.log(duration / good)
                good, power = duration, min(max((power + seen) / 2, seen, 1.5), 6.0)
            else:
                bad, is_costly = duration, self._has_run_out
        self.needs_more_effort |= is_costly and (is_required or good * _CLOSE < top)
        return good

    def run(self, longest: float, required: float | None, is_enough: bool) -> None:
        """With `is_enough`, no longer duration than a required one is tried."""
        good, top = 0.0, min(longest, self._tube.time * _TOP)
        if required and required <= self._tube.time:
            budget = self._budget * (1 if is_enough else _REQUIRED)
            if (good := self._climb(0.0, required, budget, True)) < required:
                return
        if good < top and not (is_enough and required):
            self._climb(good, top, max(self._budget, self._cuts.spent + self._budget / 3), False)

    def lengthen_by_faces(self, longest: float, required: float | None, is_enough: bool) -> None:
        """After `run`. It gives up at once if the faces do no better than the zonotopes did."""

        def attempt(duration: float) -> bool:
            if (reach := self._reach(duration)) is None:
                return False
            loop, slowest = self._cuts.loop, self._cuts.rest.slowest
            found = find_return_tube(loop, reach[0].box, self._target, slowest)
            return found is not None and self._keep(duration, found.time, found.evidence)

        best, bad = self.best, min(longest, self._tube.time * _TOP)
        good = best.duration if best is not None and best.time <= self._deadline else 0.0
        if required is not None and good < required <= self._tube.time:
            good, bad = (required, bad) if attempt(required) else (good, required)
        if is_enough and required or good * _CLOSE >= bad or bad != required and attempt(bad):
            return
        bad = self._tube.saturation() if bad == math.inf else bad
        duration = 1.2 * good or bad * _FIRST
        if duration >= bad or not attempt(duration):
            return
        good = duration
        for _ in range(_TUBES):
            if good * _CLOSE**0.25 < bad:
                duration = math.sqrt(good * bad)
                good, bad = (duration, bad) if attempt(duration) else (good, duration)
