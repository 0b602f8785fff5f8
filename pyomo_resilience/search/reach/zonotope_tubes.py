"""One zonotope tube for an entry, with its branches, and what a search can learn from it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_resilience.check.reach.dynamics import Dynamics
from pyomo_resilience.check.reach.flowpipes import Entry, Flowpipe
from pyomo_resilience.check.reach.modes import ModeLoop, branches_of, time_flowpipe
from pyomo_resilience.check.reach.outcomes import Reach
from pyomo_resilience.check.reach.packing import packed
from pyomo_resilience.check.reach.zonotope_method import MAX_GENERATORS, ZonotopeMethod
from pyomo_resilience.numerics.compiled.evaluation import Array

from .marching import Events, March, Plan, march

_RUNS = 4  # into which the steps on which an event may fire are divided
_STEPS = 5_000


class Accuracy(NamedTuple):
    tolerance: float
    fineness: int
    generators: int  # for each state


class Way(NamedTuple):
    """The events at which a tube branches, and those whose actions it awaits.

    One that is both is awaited in its branches, which begin at its threshold.
    """

    branched: Sequence[int] = ()
    awaited: Sequence[int] = ()


class _Remembering(ZonotopeMethod):
    """Gives back the flowpipes that the search has seen. The final check works them out again."""

    def __init__(self, dynamics: Dynamics, settings: Any) -> None:
        super().__init__(dynamics, settings)
        self.seen: dict[int, tuple[Any, Flowpipe]] = {}  # the tube is kept, so its id is its own

    def post(self, entry: Entry, branched: Sequence[int], tube: Mapping[str, Any]) -> Flowpipe:
        return self.seen[id(tube)][1]


class Attempt(NamedTuple):
    tube: dict[str, Any]
    reach: Reach
    way: Way
    accuracy: Accuracy
    blame: Array  # (states,): how much each side of the start has widened the tube
    worst: Array  # (states,): the start that seems to come nearest the limit


class ZonotopeTubes:
    """`budget` is in units of work that take about a second. It is counted, and not timed."""

    def __init__(
        self, dynamics: Dynamics, duration: float, budget: float, settings: Any = None
    ) -> None:
        self.dynamics, self.duration, self.budget, self.spent = dynamics, duration, budget, 0.0
        self.method = _Remembering(dynamics, settings)
        self.loop = ModeLoop(dynamics, {"zonotopes": self.method})
        layout = self.method.field.layout
        n, probes, columns = layout.states, len(layout.probes), layout.columns
        self.costs = (
            2e-5 + len(layout.code) * (5e-7 + 4e-9 * columns) + 6e-9 * n**3,
            3e-6 + 1.5e-9 * n**3 + 2.5e-10 * columns * (2 * n * n + 6 * probes),
            1.2e-10 * (2 * n * n + 8 * probes),
        )
        self.scales = np.zeros(n)  # how far each state is expected to move, where that is known

    def _march(self, entry: Entry, way: Way, accuracy: Accuracy) -> March:
        dynamics, method = self.method.dynamics, self.method
        is_branched, is_awaited = (np.isin(np.arange(len(dynamics.events)), own) for own in way)
        found = march(
            method.field,
            np.ascontiguousarray(entry.box.T),
            np.array(entry.gates, float).reshape(-1, 4),
            method.domain(entry, way.branched),
            method.outputs,
            dynamics.limits,
            Events(
                dynamics.triggers,
                dynamics.switches,
                np.where(is_branched, 0.0, dynamics.delays * (1 + 1e-10 * is_awaited)),
                is_branched | is_awaited,
                entry.may_have_fired.copy(),
                entry.fired_by.copy(),
            ),
            Plan(
                float(dynamics.horizon or self.duration),
                float(self.duration),
                self.scales,
                accuracy.tolerance,
                accuracy.fineness,
                self._generators(accuracy),
                _STEPS,
                max(self.budget - self.spent, 0.0) + 0.02 * self.budget,
                self.costs,
            ),
        )
        self.spent += found.spent + 1e-3
        return found

    def _generators(self, accuracy: Accuracy) -> int:
        return min(accuracy.generators * len(self.dynamics.states), MAX_GENERATORS)

    def attempt(self, entry: Entry, way: Way, accuracy: Accuracy) -> Attempt:
        """One tube, with its branches."""
        dynamics, method = self.dynamics, self.method
        branched = [event for event in way.branched if not entry.may_have_fired[event]]
        awaited = [event for event in way.awaited if event not in branched]
        found = self._march(entry, Way(branched, awaited), accuracy)
        tube: dict[str, Any] = {
            "method": "zonotopes",
            "times": found.times.tolist(),
            "acting": packed(found.acting.T),
            "fineness": accuracy.fineness,
            "generators": self._generators(accuracy),
            "for_ever": bool(found.for_ever),
            "branches": {},
        }
        pipe = method.flowpipe(tube, found.status, found.found.copy())
        method.seen[id(tube)] = tube, pipe
        leaving = [*branched, *awaited]
        timing = time_flowpipe(dynamics, entry, branched, pipe, awaited) if leaving else None
        leaders = dynamics.equations.leaders(branched)
        for event in leaving:
            assert timing is not None
            if leaders.get(event, event) != event:
                tube["branches"][dynamics.events[event]] = {"with": dynamics.events[leaders[event]]}
                continue
            sharing = [other for other in branched if other != event == leaders[other]]
            is_awaited_later = event in branched and event in way.awaited
            count = accuracy.fineness // 2 if is_awaited_later else _RUNS
            runs = np.array_split(timing.leaving(event, branched), count)
            breaks = [int(run[0]) for run in runs[1:] if len(run)]
            trips = [other for other in branched if dynamics.has_actions[other]]
            later = Way(
                trips, [other for other in way.awaited if other != event or is_awaited_later]
            )
            pieces = [
                {"tubes": [self.attempt(branch.entry, later, accuracy).tube] if branch else []}
                for branch in branches_of(method, pipe, timing, event, branched, breaks, sharing)
            ]
            kind = {"awaited": True} if event in awaited else {}
            tube["branches"][dynamics.events[event]] = {"breaks": breaks, "pieces": pieces} | kind
        reach = self.loop.tube(entry, tube)
        return Attempt(tube, reach, way, accuracy, found.blame, self._worst(entry, found, reach))

    def _worst(self, entry: Entry, found: March, reach: Reach) -> Array:
        """The corner that the sides' own generators point to, at the end of the tube."""
        dynamics, middle = self.dynamics, entry.box.mean(axis=0)
        if reach.limit is None or len(dynamics.roots):
            return middle
        rest = dynamics.free.mean(axis=0)

        def margin(x: Array) -> float:
            point = np.concatenate((x, rest))
            return dynamics.graph.ranges(np.column_stack((point, point)))[limit, 0]

        limit, centre = dynamics.limits[reach.limit], found.last.centre
        sides = found.last.generators[:, : len(middle)].T
        rises = np.array([margin(centre + side / 100) for side in sides]) - margin(centre)
        return np.where(rises > 0, entry.box[0], np.where(rises < 0, entry.box[1], middle))
