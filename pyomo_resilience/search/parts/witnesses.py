"""A witness of the whole plant, for which only the units around the failure are searched."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pyomo_resilience.model.division import Ends
from pyomo_resilience.model.problem import Problem
from pyomo_resilience.simulation.boxes import nearest_ends
from pyomo_resilience.simulation.scenarios.pontryagin import courses_of, with_courses
from pyomo_resilience.simulation.scenarios.runs import TubeWitness
from pyomo_resilience.simulation.scenarios.witness_search import find_witness, followed

from .proofs import PartProofs, ProvedPart, Room
from .units import Units, Window

_FEW = 8  # states, up to which further suppliers are searched too
_GAIN = 1e-3  # of the exit time: a run that promises less is not worth following
_RINGS = 6  # of suppliers, which are added at a time to a run that is to be accurate
_NEARER = 0.9  # of the least room around the failure: a unit with less is searched too
_PROVED = 0.95  # of a run's time: for so long the units that it leaves out must be proved quiet
_SLACK = 1.02  # since a tube's first step is not exactly the start
_SAME = 1e-7  # as a share of a time or a margin


class LocalWitnesses:
    """The rest of the plant begins in the middle of its start, and so do its free symbols.

    Attributes:
        course: The worst trajectory so far. Until `finish`, its outcome is only an estimate.
        searched: The units whose starts and inputs have been varied.
    """

    def __init__(self, units: Units, proofs: PartProofs) -> None:
        self._units, self._proofs, problem = units, proofs, units.problem
        self.searched = units.widened(units.failed)
        self._is_whole = self._is_thorough = not units.failed or not units.is_small(self.searched)
        if self._is_whole:
            self.searched, self.course = Window(units.order), find_witness(problem)
            return
        while (wider := units.widened(self.searched)) != self.searched:
            if len(units.outline(wider).states) > _FEW:
                break
            self.searched = wider
        start, free = (
            dict(zip(ranges, nearest_ends(ranges).mean(axis=0).tolist(), strict=True))
            for ranges in ({x: problem.start[x] for x in problem.plant.rates}, problem.free)
        )
        self.course = TubeWitness(start, free={w: (middle,) for w, middle in free.items()})
        part = units.closed(self.searched)
        # With nothing to choose but the start, a descent will do, unless a proof falls short of it.
        self._is_thorough = bool(part.events or part.onset or part.free.keys() & free.keys())
        self._take(proofs.worst_run(part, corners=self._is_thorough))

    def _take(self, local: TubeWitness) -> None:
        """The plant's own inlets take the place of the part's."""
        course = self.course
        own = {w: each for w, each in courses_of(local).items() if w in course.free}
        self.course = replace(
            with_courses(course, courses_of(course) | own),
            start=course.start | local.start,
            delays=course.delays | local.delays,
            before=course.before | {w: v for w, v in local.before.items() if w not in course.start},
            exit_time=local.exit_time,
            fired=course.fired | local.fired,
        )

    def consider(self, window: Window, *, even_if_safe: bool = False) -> None:
        """Looks for a worse trajectory around these units."""
        units, best = self._units, self.course.exit_time
        scope = units.widened(units.up_to_the_failure(window))
        if (self._is_thorough and scope <= self.searched) or not units.is_small(scope):
            return
        self._is_thorough |= self.searched <= scope
        local = self._proofs.worst_run(units.closed(scope))
        if local.exit_time < (1 - _GAIN) * best or (even_if_safe and best == math.inf):
            self.searched |= scope
            self._take(local)

    def finish(self, parts: Mapping[str, ProvedPart]) -> None:
        """Gives the course its outcome, from an accurate run. `parts` has each unit's proof."""
        if self._is_whole:
            return
        rooms = {name: room for part in parts.values() for name, room in part.rooms.items()}
        if self.course.exit_time == math.inf:  # then it is the run that comes nearest to a limit
            least = {
                unit: min((room.share for room in part.rooms.values()), default=math.inf)
                for unit, part in parts.items()
            }
            nearest = min(least, key=least.__getitem__)
            if least[nearest] < _NEARER * min(least[unit] for unit in self.searched):
                self.consider(Window([nearest]), even_if_safe=True)
        found = self._local_outcome(parts, rooms)
        self.course = found or followed(self._units.problem, self.course)

    def _local_outcome(
        self, parts: Mapping[str, ProvedPart], rooms: Mapping[str, Room]
    ) -> TubeWitness | None:
        """From the units that bear on it, unless only a run of the whole plant can tell.

        Downstream, a unit is left out if it is proved to stay quiet and further from its limits.
        """
        horizon = self._units.problem.horizon
        claims = {unit: part.checked.claims for unit, part in parts.items()}
        time = min(horizon, *(own.time_to_limit for own in claims.values()))
        scope = self.searched.union(
            unit
            for unit, own in claims.items()
            if own.time_to_limit < horizon or any(t < time for t, _ in own.firing.values())
        )
        found = self._with_suppliers(scope, parts)
        if found is None or time < min(horizon, _PROVED * found.exit_time):
            return None
        if found.exit_time == math.inf:
            if found.limit is None or found.limit not in rooms:
                return None
            share = _SLACK * found.margin / rooms[found.limit].usual
            others = rooms.keys() - set(self._units.outline(scope).limits)
            if any(rooms[name].share < share for name in others):
                return None
        return replace(found, start=self.course.start, free=self.course.free)

    def _with_suppliers(self, scope: Window, parts: Mapping[str, ProvedPart]) -> TubeWitness | None:
        """Upstream, a unit is left out if its moving across its proved extent changes nothing."""
        units, problem = self._units, self._units.problem
        limits = {name: problem.limits[name] for name in units.outline(scope).limits}
        while limits:
            for _ in range(_RINGS):
                scope = units.widened(scope)
            outline = units.outline(scope)
            ranges = {x: parts[units.unit_of[x]].checked.extents[x] for x in outline.inlets}
            is_bounded = np.isfinite(list(ranges.values())).all()
            if 2 * len(outline.states) > len(problem.plant.rates) or not is_bounded:
                break
            part = replace(units.division.part(outline, ranges, problem.horizon), limits=limits)
            if (found := self._outcome_in(part, ranges)) is not None or not ranges:
                return found
        return None

    def _outcome_in(self, part: Problem, inlets: Mapping[str, Ends]) -> TubeWitness | None:
        """Each inlet is moved by another share of its range, so that no two moves cancel."""
        course = self.course

        def run(values: Mapping[str, float]) -> TubeWitness:
            held = {x: (value,) * len(course.times) for x, value in values.items()}
            return followed(part, replace(course, free=course.free | held))

        found = run({x: course.start[x] for x in inlets})
        moved = {}
        for at, (x, ends) in enumerate(inlets.items()):
            far = max(ends, key=lambda end: abs(end - course.start[x]))
            moved[x] = far + (course.start[x] - far) * (at * 0.618 % 1) / 2
        other = run(moved) if inlets else found
        pairs = [(found.exit_time, other.exit_time)]
        pairs += [(time, other.fired.get(name, math.inf)) for name, time in found.fired.items()]
        pairs += [(found.margin, other.margin)] * (found.exit_time == math.inf)
        is_alike = (found.limit, len(found.fired)) == (other.limit, len(other.fired))
        is_alike &= not (found.halt or other.halt)
        return found if is_alike and all(math.isclose(*p, rel_tol=_SAME) for p in pairs) else None
