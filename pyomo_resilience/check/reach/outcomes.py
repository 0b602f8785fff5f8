"""What is proved of a set of trajectories, and how such proofs combine."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_resilience.check.tubes.claims import Steps, Stop
from pyomo_resilience.numerics.intervals.arithmetic import Array


def down(x: Any) -> Any:
    """Below a sum that was rounded; one that comes out zero is exact."""
    return np.where(np.isfinite(x) & (x != 0), np.nextafter(x, -np.inf), x)[()]


def up(x: Any) -> Any:
    return -down(-x)


@dataclass(frozen=True)
class Reach:
    """What holds for every trajectory from an entry."""

    time: float  # for so long it is inside the limits
    stop: Stop
    limit: int | None
    response: float  # and for so long after the first event that warns
    not_before: Array  # (events,)
    surely_by: Array
    # The times of some steps, (2, steps), and the ranges on them, (2, entries, steps).
    spans: tuple[tuple[Array, Array], ...] = ()
    steps: tuple[Steps, ...] = ()

    @classmethod
    def nothing(cls, events: int, stop: Stop = Stop.MALFORMED) -> Reach:
        return cls(0.0, stop, None, 0.0, np.zeros(events), np.full(events, np.inf))

    def together_with(self, other: Reach) -> Reach:
        """For these trajectories and the other's."""
        return replace(
            min(self, other, key=lambda reach: reach.time),
            response=min(self.response, other.response),
            not_before=np.minimum(self.not_before, other.not_before),
            surely_by=np.maximum(self.surely_by, other.surely_by),
            spans=self.spans + other.spans,
            steps=self.steps + other.steps,
        )

    def improved_by(self, other: Reach) -> Reach:
        """From two proofs about the same trajectories."""
        longer, shorter = (other, self) if other.time > self.time else (self, other)
        steps = longer.steps
        if shorter.response > longer.response:  # the model's bounds must hold to its end too
            steps += tuple(
                Steps(*(part[..., each.times[1] > longer.time] for part in each))
                for each in shorter.steps
            )
        return replace(
            longer,
            steps=steps,
            response=max(self.response, other.response),
            not_before=np.maximum(self.not_before, other.not_before),
            surely_by=np.minimum(self.surely_by, other.surely_by),
        )

    def after_event(self, events: list[int], first: float, last: float) -> Reach:
        """A branch that begins when the events fire, between two times, on its parent's clock."""

        def shifted(times: Array) -> Array:
            return np.array((down(times[0] + first), up(times[1] + last)))

        # An event that no trajectory is left to miss is sure by -inf, however late they began.
        surely_by = np.where(self.surely_by == -np.inf, -np.inf, up(last + self.surely_by))
        not_before = down(first + self.not_before)
        not_before[events], surely_by[events] = first, last
        return Reach(
            max(first, self.time, down(first + self.time)),
            self.stop,
            self.limit,
            self.response,
            not_before,
            surely_by,
            tuple((shifted(times), ranges) for times, ranges in self.spans),
            tuple(each._replace(times=shifted(each.times)) for each in self.steps),
        )
