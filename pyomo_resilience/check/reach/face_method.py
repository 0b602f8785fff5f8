"""The method of faces: l(t) ≤ Gx ≤ u(t), where each face outruns the plant. See `tubes.steps`.

Its settings are the frame of rows and charts. A tube that comes back into the box of its last
restart repeats itself for ever.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_resilience.check.tubes.claims import Stop
from pyomo_resilience.check.tubes.forms import hull, meet
from pyomo_resilience.check.tubes.steps import OUTWARD, Bounds, TubeSystem, inside
from pyomo_resilience.numerics.intervals.arithmetic import Array

from .dynamics import Dynamics
from .flowpipes import Entry, Flowpipe, Method, hull_of, numbers, step_times

MAX_STEPS = 20_000
# Shortens the safe share of a step by 8,192 roundings. It needs five: a difference, a quotient and
# this product, then the step's length and the product with that.
_DOWN = 1 - 2.0**-40


def unfired(system: TubeSystem, branched: Iterable[int]) -> Array:
    """The mode's invariant: a box of the rows that holds while none of these events has fired."""
    box = np.full((2, system.size, 1), np.nan)
    for event in branched:
        box = meet(box, system.guards[event][0])
    return box


def safe_share(system: TubeSystem, bounds: Bounds) -> Array:
    """For each limit and step, how much of the step is inside it; infinite for all of it."""
    first, last = bounds.forms[:2, 0]  # the ends of a line above the limit's negative
    share = np.where((first < 0) & (last > 0), first / (first - last) * _DOWN, 0.0)
    share = np.maximum.reduceat(share, system.first)
    return np.where(bounds.best[0] <= 0, np.inf, share)[system.limits]


def has_fired(system: TubeSystem, bounds: Bounds) -> Array:
    """For each event and step, whether the trigger is surely ≥ 0 at the step's end."""
    at_end = np.minimum.reduceat(bounds.forms[1, 0], system.first)
    return np.minimum(at_end, bounds.best[0])[system.triggers] <= 0


def firing_rows(system: TubeSystem, boxes: Array, steps: Array, event: int, before: Array) -> Array:
    """One box around the part of these steps' boxes in which an event can fire.

    Only at a flowpipe's first moment can the state lie beyond a threshold at which it branches.
    """
    boxes = meet(boxes, system.guards[event][1])
    return hull_of(system.coordinates.contract(np.where(steps == 0, boxes, meet(boxes, before))))


class FaceMethod(Method):
    def __init__(self, dynamics: Dynamics, settings: Any = None) -> None:
        super().__init__(dynamics)
        self.frame, self.system = settings, TubeSystem(dynamics.equations, settings, dynamics.watch)
        self._checked: dict[tuple[Any, ...], tuple[Any, Flowpipe]] = {}

    def _first_box(self, entry: Entry) -> Array:
        rows = entry.details.get("faces")
        if rows is not None and np.array_equal(rows[:, : entry.box.shape[1]], entry.box):
            return rows[..., None]
        return self.system.coordinates.around(entry.box[..., None])

    def post(self, entry: Entry, branched: Sequence[int], tube: Mapping[str, Any]) -> Flowpipe:
        """Each tube is checked once, since a search asks as it goes and again at its end."""
        key = id(tube), self._first_box(entry).tobytes(), entry.roots.tobytes(), *branched
        if key not in self._checked:  # the tube is kept, so that no other can have its id
            self._checked[key] = tube, self._post(entry, branched, tube)
        return self._checked[key][1]

    def _post(self, entry: Entry, branched: Sequence[int], tube: Mapping[str, Any]) -> Flowpipe:
        system, n = self.system, len(self.dynamics.states)
        nodes = step_times(tube["times"], MAX_STEPS)
        count, times = len(nodes) - 1, np.array((nodes[:-1], nodes[1:]))
        sides = numbers(tube["sides"], 2, 2, system.size, count)
        roots = numbers(tube["roots"], 2, entry.roots.shape[1], count)
        acting = numbers(tube["acting"], len(self.dynamics.events), count)
        restarts = np.isin(range(count), [0, *numbers(tube["restarts"], -1)])

        before, bounds = unfired(system, branched), system.bounds_of_many(sides, roots, acting)
        ranges = bounds.best * OUTWARD
        root_ranges = ranges[:, system.roots]
        flow = system.flow_of_many(sides, roots, acting, times)
        known = meet(sides[:, 1], system.blocks.follow(sides[:, 0], flow, restarts))
        known = system.coordinates.contract(meet(known, before))
        boxes_before = np.concatenate((self._first_box(entry), known[..., :-1]), axis=-1)
        roots_before = np.concatenate((entry.roots[..., None], root_ranges[..., :-1]), axis=-1)
        passes = {
            Stop.MALFORMED: inside(boxes_before, sides[:, 0])
            & inside(roots_before, roots)
            & (sides[0] <= sides[1]).all(axis=(0, 1)),
            Stop.UNDEFINED: np.isfinite(ranges[:, : system.triggers.stop]).all(axis=(0, 1))
            & ((root_ranges[0] > roots[0]) & (root_ranges[1] < roots[1])).all(axis=0),
            Stop.BLEW_UP: system.holds(sides, times, bounds.best, before).all(axis=(0, 1)),
        }
        firsts = {cause: int(np.append(holds, False).argmin()) for cause, holds in passes.items()}
        stop = min(firsts, key=firsts.__getitem__)
        steps, lap = firsts[stop], None
        if steps == count:
            stop, last = Stop.EFFORT, int(np.flatnonzero(restarts)[-1])
            is_home = inside(known[..., -1], sides[:, 0, :, last])
            if is_home and inside(root_ranges[..., -1], roots[..., last]):
                lap = last
        box, ranges = hull(sides, axis=1)[..., :steps], ranges[..., :steps]
        return Flowpipe(
            nodes[: steps + 1],
            acting[:, :steps],
            states=box[:, :n],
            limits=ranges[:, system.limits],
            triggers=ranges[:, system.triggers],
            roots=ranges[:, system.roots],
            watched=ranges[:, system.roots.stop :],
            has_fired=has_fired(system, bounds)[:, :steps],
            stop=stop,
            lap=lap,
            safe_shares=safe_share(system, bounds)[:, :steps],
            rows=box[:, n:],
        )

    def firing_set(
        self, pipe: Flowpipe, steps: Array, event: int, branched: Sequence[int]
    ) -> tuple[Array, Mapping[str, Any]]:
        system = self.system
        assert pipe.rows is not None
        boxes = np.hstack((pipe.states, pipe.rows))[..., steps]
        rows = firing_rows(system, boxes, steps, event, unfired(system, branched))
        return rows[:, : len(self.dynamics.states)], {"faces": rows}
