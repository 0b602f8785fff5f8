"""The search for zonotope tubes: finer steps, branches and cuts, for as long as they pay."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Collection
from dataclasses import replace
from itertools import count

import numpy as np

from pyomo_resilience.check.reach.flowpipes import Entry
from pyomo_resilience.check.reach.modes import halves
from pyomo_resilience.check.reach.outcomes import Reach
from pyomo_resilience.check.tubes.claims import Stop
from pyomo_resilience.numerics.compiled.evaluation import Array
from pyomo_resilience.search.tubes.stepping import first_thresholds

from .pieces import Cut, Piece
from .zonotope_tubes import Accuracy, Way, ZonotopeTubes

ACCURACIES = (
    Accuracy(3e-3, 2, 30),
    Accuracy(5e-4, 4, 120),
    Accuracy(1e-4, 4, 300),
    Accuracy(3e-5, 4, 400),
)
# A single trajectory has few directions to keep, and its tube is all error.
SINGLE = (Accuracy(3e-3, 2, 8), Accuracy(4e-5, 2, 8), Accuracy(1e-6, 4, 30))
# On a large graph a step is dear, and each adds so many generators that few would soon wrap.
LARGE_GRAPH = (Accuracy(3e-3, 2, 8), Accuracy(4e-4, 2, 30), Accuracy(3e-5, 2, 40))
CUTS = Accuracy(2e-4, 2, 70)
ON_THE_WAY = Accuracy(2e-4, 2, 25)
SPACING = 0.3  # of cuts on the way, as a share of the time that is proved without them
ENOUGH = 0.99  # of a time that cannot be passed
_BEHIND = 0.6  # of what is proved already: cuts on the way seldom make up a larger lag
_NEAR_MISS = 0.9  # of the horizon: from there on, three times the work is worth while
_BRANCHED = 3  # thresholds
_SLOW = 0.15  # of the time that is proved: an action with a longer delay is worth awaiting
_DEEPEST = 40  # cuts

Place = tuple[int, float, float]  # of a cut: the state, its value and the time


def _widths(box: Array) -> Array:
    """Zero for a side that is one number, rounded outward."""
    widths = np.ptp(box, axis=0)
    return np.where(widths > 1e-14 * np.abs(box).max(axis=0), widths, 0.0)


class ZonotopeSearch:
    """`exit_time` is that of a real trajectory, and `known` a time that is proved already.

    `accuracies` are tried in turn on the whole start, in place of those that suit a small plant.
    `fired` are the events that simulations have reached.
    """

    def __init__(
        self,
        tubes: ZonotopeTubes,
        exit_time: float = math.inf,
        known: float = 0.0,
        accuracies: tuple[Accuracy, ...] = (),
        fired: Collection[str] = (),
    ) -> None:
        self.tubes, self.dynamics = tubes, tubes.dynamics
        self.exit_time, self.known, self._accuracies = exit_time, known, accuracies
        self._ceiling = exit_time  # a time that the present kind of cut is not expected to pass
        self._is_seen = np.array([event in fired for event in self.dynamics.events], bool)
        self._cuts = CUTS  # the accuracy for the parts of the start
        self._has_free = bool(
            np.ptp(self.dynamics.inputs(np.zeros(len(self.dynamics.events))), axis=0).any()
        )

    def _goal(self) -> float:
        horizon = self.dynamics.horizon
        return horizon if self._ceiling >= horizon else ENOUGH * self._ceiling

    def _is_worth_more(self, time: float) -> bool:
        """A small gap is worth little work, unless closing it would reach the horizon."""
        goal, time = self._goal(), max(time, self.known)
        if time >= goal:
            return False
        share = 1.0 if goal == self.dynamics.horizon else min(1.0, 10 * (1 - time / goal))
        return self.tubes.spent < share * self.tubes.budget

    def _from_one_start(self, piece: Piece, accuracy: Accuracy) -> float:
        """What is proved of the start that seems worst. No cut of the start can prove more."""
        best = piece.best
        entry = replace(piece.entry, box=np.array((best.worst, best.worst)))
        reach = best.reach
        if _widths(piece.entry.box).any():
            reach = self.tubes.attempt(entry, best.way, accuracy).reach
        if not (self._has_free or self.dynamics.events) and self._is_about_to_pass(reach):
            self.exit_time = min(self.exit_time, reach.time)
            self._ceiling = min(self._ceiling, reach.time)
        return reach.time

    def _is_about_to_pass(self, reach: Reach) -> bool:
        """Whether the tube is so narrow at its limit that the trajectory itself is nearly there."""
        if reach.stop is not Stop.LIMIT:
            return False
        times, ranges = reach.spans[0]
        margin = ranges[1, len(self.dynamics.states) + (reach.limit or 0)]
        earlier = np.interp(0.99 * reach.time, times[0], margin)
        return bool(margin[-1] < earlier / 3)

    def _few_of(self, are_wanted: Array) -> list[int]:
        """As many of these events as a tube may branch at, with those that are seen preferred."""
        events = sorted(np.flatnonzero(are_wanted).tolist(), key=lambda e: not self._is_seen[e])
        return sorted(first_thresholds(self.dynamics.equations, events, _BRANCHED))

    def _ways(self, trips: list[int], plain: Reach) -> list[Way]:
        """Those that may prove more than a plain tube has, with the likeliest first."""
        dynamics = self.dynamics
        is_slow = dynamics.can_be_awaited & (dynamics.delays > _SLOW * plain.time)
        slow = self._few_of(is_slow & (self._is_seen | (plain.not_before < plain.time)))
        # Awaited actions may come in any order, so the tubes grow as the factorial of their number.
        leaders = list(dynamics.equations.leaders(slow).values())
        slow = [e for e, x in zip(slow, leaders, strict=True) if leaders.count(x) <= _BRANCHED]
        slow = slow[:_BRANCHED]
        return [Way(sorted({*trips, *slow}), slow)] * bool(slow) + [Way(trips)] * bool(trips)

    def _refine(self, whole: Piece) -> None:
        """Finer steps and more generators for the whole start, with and without branches."""
        dynamics, tubes = self.dynamics, self.tubes
        trips, alarms = self._few_of(dynamics.has_actions), self._few_of(~dynamics.has_actions)
        is_single = not (self._has_free or trips or np.ptp(whole.entry.box, axis=0).any())
        for turn, accuracy in enumerate(self._accuracies or (SINGLE if is_single else ACCURACIES)):
            before = whole.value("time")
            if not turn or self._is_worth_more(before):
                whole.attempts.append(tubes.attempt(whole.entry, Way(), accuracy))
            for way in self._ways(trips, whole.attempts[0].reach):
                has_not_paid = turn and way.awaited and not whole.best.way.awaited
                if not has_not_paid and self._is_worth_more(whole.value("time")):
                    whole.attempts.append(tubes.attempt(whole.entry, way, accuracy))
            time = whole.value("time")
            if (is_single or not turn) and not self._has_free and self._is_worth_more(time):
                self._from_one_start(whole, accuracy)
            would_run_out = bool(self._accuracies) and 4 * tubes.spent > tubes.budget
            if time < 1.03 * before or would_run_out or not self._is_worth_more(time):
                break
        may_fire = np.isfinite(whole.best.reach.not_before).any()
        if may_fire and whole.value("response") < dynamics.horizon and tubes.spent < tubes.budget:
            whole.attempts.append(
                tubes.attempt(whole.entry, Way(trips + alarms), whole.best.accuracy)
            )

    def _halved(self, piece: Piece, place: Place) -> Cut:
        low, high = (Piece(entry, piece.depth + 1) for entry in halves(piece.entry, *place))
        accuracy = ON_THE_WAY if place[2] else self._cuts
        for half in (low, high):
            half.attempts.append(self.tubes.attempt(half.entry, piece.best.way, accuracy))
        return Cut(self.dynamics.states[place[0]], *place[1:], (low, high))

    def _cut(self, whole: Piece, place_in: Callable[[Piece, float], Place | None]) -> None:
        """Halves the piece that proves least, again and again."""
        leaves = [(whole.value("time"), 0, whole)]
        for number in count(1, 2):
            time, _, piece = heapq.heappop(leaves)
            place = place_in(piece, time) if self._is_worth_more(time) else None
            if place is None or piece.depth >= _DEEPEST or not self._is_worth_more(time):
                return
            piece.cut = self._halved(piece, place)
            for side, half in enumerate(piece.cut.halves):
                heapq.heappush(leaves, (max(time, half.value("time")), number + side, half))

    def _cut_the_start(self, whole: Piece) -> None:
        """Along the side that has widened the tube most."""
        tried: set[int] = set()

        def place_in(piece: Piece, _: float) -> Place | None:
            blame = np.nan_to_num(piece.best.blame) * _widths(piece.entry.box).astype(bool)
            if not blame.any():
                return None
            if piece.depth % 4 == 0 and piece.depth not in tried:
                tried.add(piece.depth)
                self._ceiling = min(self._ceiling, self._from_one_start(piece, self._cuts))
            state = int(blame.argmax())
            return state, float(piece.entry.box[:, state].mean()), 0.0

        self._cut(whole, place_in)

    def _cut_on_the_way(self, whole: Piece) -> None:
        """For a set that a free input widens: by one state's value, at evenly spaced times."""
        first = whole.value("time")
        spacing, gains = first * SPACING, [first]

        def widest(piece: Piece, state: int, times: list[float]) -> Place:
            spans, ranges = piece.best.reach.spans[0]
            steps = np.minimum(np.searchsorted(spans[1], times, "right"), spans.shape[1] - 1)
            ends = ranges[:, state, steps]
            for time, gated, lo, hi in piece.entry.gates:
                if gated == state and time in times:
                    ends[:, times.index(time)] = ends[:, times.index(time)].clip(lo, hi)
            at = int(np.ptp(ends, axis=0).argmax())
            return state, float(ends[:, at].mean()), times[at]

        def value_of(state: int) -> float:
            if not self._is_worth_more(first):
                return 0.0
            cut = self._halved(whole, widest(whole, state, [spacing]))
            return sum(half.value("time") for half in cut.halves)

        def place_in(piece: Piece, time: float) -> Place | None:
            gains.append(time)
            has_stalled = len(gains) > 16 and time < 1.04 * gains[len(gains) // 3]
            times = np.arange(spacing, 0.85 * time, spacing).tolist()
            is_followed = piece.best.reach.spans and piece.best.reach.spans[0][0].size
            return (
                widest(piece, state, times) if times and is_followed and not has_stalled else None
            )

        state = max(range(len(self.dynamics.states)), key=value_of)
        self._cut(whole, place_in)

    def run(self, entry: Entry) -> list[Piece]:
        """Pieces that each hold the whole entry."""
        found = [whole := Piece(entry)]
        self._refine(whole)
        horizon = self.dynamics.horizon
        if (
            self._has_free
            and _NEAR_MISS * horizon < whole.value("time") < horizon <= self.exit_time
        ):
            # A free input soon hides the start, so its parts gain only if they are as accurate.
            self._cuts = whole.best.accuracy
            self.tubes.budget *= 3
        self._cut_the_start(whole)
        self._ceiling = self.exit_time
        if (
            self._has_free
            and whole.best.reach.time > _BEHIND * self.known
            and self._is_worth_more(whole.value("time"))
        ):
            found.append(Piece(entry, attempts=[whole.best]))
            self._cut_on_the_way(found[-1])
        return found

    def needs_more_effort(self, time: float) -> bool:
        return self.tubes.spent >= self.tubes.budget and time < self._goal()
