"""A witness of the whole plant, for which only the units around the failure are searched."""

from __future__ import annotations

import math
from dataclasses import replace

from pyomo_resilience.simulation.boxes import nearest_ends
from pyomo_resilience.simulation.scenarios.pontryagin import courses_of, with_courses
from pyomo_resilience.simulation.scenarios.runs import TubeWitness
from pyomo_resilience.simulation.scenarios.witness_search import find_witness, followed

from .proofs import PartProofs
from .units import Units, Window

_FEW = 8  # states, up to which further suppliers are searched too
_GAIN = 1e-3  # of the exit time: a run that promises less is not worth following


class LocalWitnesses:
    """The rest of the plant begins in the middle of its start, and so do its free symbols.

    Attributes:
        course: The worst trajectory so far, with its outcome from a run of the whole plant.
        searched: The units whose starts and inputs have been varied.
    """

    def __init__(self, units: Units, proofs: PartProofs) -> None:
        self._units, self._proofs, problem = units, proofs, units.problem
        self.searched = units.widened(units.failed)
        if not units.failed or not units.is_small(self.searched):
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
        self.course = self._with(proofs.worst_run(units.closed(self.searched)))

    def _with(self, local: TubeWitness) -> TubeWitness:
        """The plant's own inlets take the place of the part's."""
        course, problem = self.course, self._units.problem
        own = {w: each for w, each in courses_of(local).items() if w in course.free}
        lifted = replace(
            with_courses(course, courses_of(course) | own),
            start=course.start | local.start,
            delays=course.delays | local.delays,
            before=course.before | {w: v for w, v in local.before.items() if w not in course.start},
        )
        return followed(problem, lifted)

    def consider(self, window: Window, *, even_if_safe: bool = False) -> None:
        """Looks for a worse trajectory around these units."""
        units, best = self._units, self.course.exit_time
        scope = units.widened(units.up_to_the_failure(window))
        if scope <= self.searched or not units.is_small(scope):
            return
        local = self._proofs.worst_run(units.closed(scope))
        if local.exit_time < (1 - _GAIN) * best or (even_if_safe and best == math.inf):
            self.searched |= scope
            if (course := self._with(local)).exit_time <= best:
                self.course = course
