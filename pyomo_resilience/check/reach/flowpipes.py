"""What the loop over modes asks of a method, and what it gets back.

A method follows the trajectories from an entry, under what its evidence assumes of the events, and
returns ranges in time. It need not know what an event means: the loop checks those assumptions.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_resilience.check.tubes.claims import Stop
from pyomo_resilience.check.tubes.forms import meet
from pyomo_resilience.numerics.intervals.arithmetic import Array

from .dynamics import Dynamics
from .packing import unpacked

# What evidence that is no proof may raise as it is read.
EVIDENCE_ERRORS = (
    ArithmeticError,
    AttributeError,
    LookupError,
    RecursionError,
    TypeError,
    ValueError,
)
_LONGEST_AXIS = 100_000  # of a packed array, where the evidence chooses that length


@dataclass(frozen=True)
class Entry:
    """What is known where a flowpipe begins. Times are on its own clock."""

    box: Array  # (2, states)
    roots: Array  # (2, implicit variables)
    may_have_fired: Array  # (events,)
    fired_by: Array  # (events,); infinite where not proved
    details: Mapping[str, Any] = field(default_factory=dict)  # more, that one method can read
    # Each is (time, state, lo, hi): a method may leave out a trajectory from that time on, if the
    # state is then outside that range.
    gates: tuple[tuple[float, int, float, float], ...] = ()


@dataclass(frozen=True)
class Flowpipe:
    """Ranges, each (2, entries, steps), for every trajectory that has not gone to a branch.

    Step k holds from times[k] to times[k + 1], if the events' actions are as `acting` says on it
    and on every step before it. The last time may be infinite. Every step is proved, and the
    equations are defined on it; a step may pass a limit.
    """

    times: Array  # (steps + 1,), from 0
    acting: Array  # (events, steps)
    states: Array
    limits: Array
    triggers: Array
    roots: Array
    watched: Array
    has_fired: Array  # (events, steps): whether the trigger is surely ≥ 0 at the step's end
    stop: Stop  # why there are no more steps
    lap: int | None = None  # the steps from this one on hold for all later time too, between them
    safe_shares: Array | None = None  # (limits, steps): for how much of a step a limit surely holds
    rows: Array | None = None  # combinations of the states that the method also bounds
    slices: Array | None = None  # the same, for `guard_slices` alone


class Method(ABC):
    """`settings` is the part of the evidence that all of a method's flowpipes share."""

    def __init__(self, dynamics: Dynamics, settings: Any = None) -> None:
        self.dynamics = dynamics

    @abstractmethod
    def post(self, entry: Entry, branched: Sequence[int], tube: Mapping[str, Any]) -> Flowpipe:
        """A trajectory need be followed only until one of the branched events fires on it."""

    def firing_set(
        self, pipe: Flowpipe, steps: Array, event: int, branched: Sequence[int]
    ) -> tuple[Array, Mapping[str, Any]]:
        """An entry's box and details, for the states at which an event can fire on these steps."""
        after, stay = self.dynamics.guards[event][1], self.dynamics.stay(branched)
        boxes = meet(pipe.states[..., steps], after[..., None])
        # Only at the first moment can a trajectory lie beyond a threshold at which it branches.
        boxes = np.where(steps == 0, boxes, meet(boxes, stay[..., None]))
        return hull_of(self.on_a_guard(pipe, steps, boxes)), {}

    def on_a_guard(self, pipe: Flowpipe, steps: Array, boxes: Array) -> Array:
        """What the method can tell of the states on these steps, if they lie in the boxes."""
        return boxes


def hull_of(boxes: Array) -> Array:
    """Of those on the last axis that are not empty. If all are, any box will do."""
    is_empty = (boxes[0] > boxes[1]).any(axis=0)
    boxes = np.sort(boxes[..., ~is_empty | is_empty.all()], axis=0)
    return np.array((boxes[0].min(axis=-1), boxes[1].max(axis=-1)))


def numbers(data: Any, *shape: int) -> Array:
    """Evidence, in nested lists or packed, as an array of ordinary floats."""
    most = math.prod(_LONGEST_AXIS if length < 0 else length for length in shape)
    found = unpacked(data, most) if isinstance(data, str) else np.array(data, float)
    found = found.reshape(shape)
    if not (np.abs(found) < 1e100).all():
        raise ValueError("a number is out of range")
    return found


def step_times(data: Any, most: int) -> Array:
    times = numbers(data, -1)
    if not 0 < len(times) <= most + 1 or times[0] != 0 or (np.diff(times) <= 0).any():
        raise ValueError("the times do not rise from zero")
    return times
