"""Proves that a region is safe, by dividing it into cells and proving the scenarios on each.

The cells nearest the centre come first. When the work is spent, the region shrinks to those that
are proved. This file is trusted to leave no part of that region out.
"""

import heapq
import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import count

import numpy as np

from pyomo_resilience.model.problem import Evidence
from pyomo_resilience.model.question import Question
from pyomo_resilience.numerics.intervals.arithmetic import Array
from pyomo_resilience.search.scenarios.answer import Answer
from pyomo_resilience.search.scenarios.operation import in_normal_operation
from pyomo_resilience.search.scenarios.proving import answer_all

from .region import NoRows, Region
from .requirements import TRIAL_EFFORT
from .rooms import LIMIT, Room
from .simulated_scenarios import in_simulated_operation
from .symbolic import SymbolicReading

_log = logging.getLogger(__name__)
# For each scenario. A proof that fails has spent all of its effort, and counts as several.
_PROOFS, _PROOFS_WITH_PARAMETERS, _FAILURE = 12, 96, 5
_SIMULATIONS = 2  # cells that may be simulated for each that may be proved
_SMALL = 12  # states: the work on a larger plant counts in proportion
_FEW = 3  # coordinates
_QUICK = 0.04  # of the effort: to divide a wide cell is cheaper than to search on
_NARROW = 0.005  # of its coordinates' sizes: a cell that must not fail where its centre did not
_INNER = 4  # the cell around the centre shrinks by this factor
_LEAST = 1e-4  # of its coordinates' sizes: a smaller cell is not divided


def _doubts(answer: Answer) -> set[str]:
    """What a proof itself leaves to be assumed, without the numbers that differ between cells."""
    parts = answer.interpretations
    return {x for p in parts for x in (*p.unproved_roots, *p.assumed_bounds)}.union(
        *(part.question.operation.unproved for part in parts)
    )


def _is_by_zonotopes(evidence: Evidence) -> bool:
    return [*evidence.get("methods", ())] == ["zonotopes"] and "bounds" not in evidence


class Cover:
    """`needed` is the room that a cell must have in simulation, to be worth a proof."""

    def __init__(self, reading: SymbolicReading, needed: Mapping[Room, float]) -> None:
        self._reading, self.needed = reading, needed
        self.cells, self.requirements = reading.cells, reading.requirements

    def _posed(self, question: Question, cell: Array) -> Question:
        return self.cells.before_the_failure(self._reading.on(question, cell), cell)

    def rooms(self, question: Question, cell: Array) -> dict[Room, float]:
        posed = in_simulated_operation(self._posed(question, cell))
        rooms = self.requirements.simulated.rooms(self.cells.during_the_failure(posed, cell))
        return {key: room for key, room in rooms.items() if key[1] == LIMIT}

    def _is_promising(self, question: Question, cell: Array) -> bool:
        rooms = self.rooms(question, cell)
        _log.debug("On %s the least room is %.3g", cell.T, min(rooms.values()))
        return all(room >= self.needed.get(key, 0.0) for key, room in rooms.items())

    def _is_proved(self, question: Question, cell: Array, at_the_centre: Answer) -> bool:
        """On no more assumptions than the centre's own proof makes."""
        executor, effort = self.requirements.executor, self.requirements.effort
        region = self.cells.region
        is_central = _is_narrow(region, cell) and not _distance(region, cell)
        effort *= 2 * TRIAL_EFFORT if is_central else _QUICK
        (posed,) = in_normal_operation([self._posed(question, cell)], executor)
        posed = replace(self.cells.during_the_failure(posed, cell), effort=effort)
        if all(_is_by_zonotopes(part.evidence) for part in at_the_centre.interpretations):
            posed = replace(posed, methods=("zonotopes",))  # the others would fail, and slowly
        (answer,) = answer_all([posed], executor)
        answer.hold_against_the_witness()
        is_safe = answer.time_to_limit >= posed.horizon
        _log.debug("%r on %s is proved for %g", posed.scenario.name, cell.T, answer.time_to_limit)
        return is_safe and _doubts(answer) <= _doubts(at_the_centre)

    def proved_share(self, question: Question, at_the_centre: Answer, most: float) -> float:
        """Return the share of the region's box, up to `most`, on which the scenario is proved."""
        region = self.cells.region
        for name in self.cells.ranges(region.box).keys() & at_the_centre.question.plant.profiles:
            raise NoRows(f"{name} follows a profile in time")
        work = _PROOFS if region.is_chosen.all() else _PROOFS_WITH_PARAMETERS
        size = max(len(question.plant.rates) / _SMALL, 1.0) if region.is_chosen.all() else 1.0
        proofs, simulations, order = work / size, _SIMULATIONS * work / size**0.5, count()
        if region.is_chosen.all() and len(region.centre) > _FEW:
            proofs = 1  # a wider box would take two more cells for each coordinate
        todo, has_failed = [(0.0, next(order), region.shrunk(most).box)], False
        while todo:
            distance, _, whole = heapq.heappop(todo)
            if (cell := region.clipped(whole)) is None:
                continue
            if simulations <= 0 or proofs <= (0 if distance else -2 * _FAILURE):
                return distance
            # Once a proof has failed, the centre is too near its limit for a wide cell around it.
            if distance or not has_failed or _is_narrow(region, cell):
                simulations -= 1
                if self._is_promising(question, cell):
                    proofs -= 1
                    if self._is_proved(question, cell, at_the_centre):
                        continue
                    proofs, has_failed = proofs + 1 - _FAILURE, bool(region.is_chosen.all())
            if not (parts := list(_divided(region, cell))):
                return distance
            for part in parts:
                heapq.heappush(todo, (max(distance, _distance(region, part)), next(order), part))
        return most


def _is_narrow(region: Region, cell: Array) -> bool:
    return bool((np.ptp(cell, axis=0) <= _NARROW * region.sizes).all())


def _distance(region: Region, cell: Array) -> float:
    """The greatest share of the region's box that has no interior point in the cell."""
    nearest = np.clip(0.0, *cell)
    ends = np.where(nearest < 0, region.box[0], region.box[1])
    shares = nearest / np.where(ends == 0, 1.0, ends)
    return float(shares[region.is_chosen].max(initial=0.0))


def _divided(region: Region, cell: Array) -> Iterator[Array]:
    """Cells whose union is this one, or none if it is too small to be worth dividing."""
    widths = np.ptp(cell, axis=0) / region.sizes
    if widths.max(initial=0.0) < _LEAST:
        return
    if region.is_chosen.all() and _distance(region, cell) == 0:
        inner = cell.copy()
        for at, side in np.ndindex(cell.shape[1], 2):
            reach = np.abs(cell[:, at]).max() / _INNER
            if abs(cell[side, at]) > max(reach, _LEAST / 10 * region.sizes[at]):
                slab = inner.copy()
                inner[side, at] = slab[1 - side, at] = np.copysign(reach, cell[side, at])
                yield slab
        yield inner
        return
    effects = sum((np.abs(row.slopes) * region.sizes for row in region.rows), np.zeros(len(widths)))
    at = int((widths * (effects + 0.1 * (effects.max() or 1.0))).argmax())
    for side in (0, 1):
        half = cell.copy()
        half[side, at] = cell[:, at].mean()
        yield half
