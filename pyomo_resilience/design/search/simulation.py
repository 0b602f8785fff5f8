"""Finds the cheapest design with given rooms, under linear rows that are fitted to simulations."""

import logging
from collections.abc import Mapping
from functools import partial

import numpy as np

from pyomo_resilience.design.trust_region import Rank, descend
from pyomo_resilience.design.tubes.requirements import Requirements
from pyomo_resilience.design.tubes.rooms import NONE, Room
from pyomo_resilience.errors import ModelError
from pyomo_resilience.numerics.intervals.arithmetic import Array

from .space import DesignPoint, DesignSpace

_log = logging.getLogger(__name__)
_LEAST_RADIUS, _FIRST_RADIUS, _MOST_RADIUS = 0.01, 0.4, 3.0
_OVERSHOOTS = 0.25, 1.0, 2.0, 0.0  # of what a step missed, for each correction of it
_RETREATS = 0.7, 0.35  # the fractions of a step that backtracking tries
_BEYOND = 1e-3  # a step aims for this much more room than it needs
_HOPELESS = 3 * NONE
_NEAR = 0.05  # within this distance, slopes are not measured again
_STILL = 1e-3  # an axis that has moved less is held
_APART = 0.4  # a start this far from every optimum may lead to another
_STARTS = 2  # further ones, among the designs that are cheaper and unsafe
_EASED = 0.002  # the room by which a limit is eased, to find its price


class SimulatedSearch:
    """The search and its memory. `known` has every solution that has been simulated."""

    def __init__(self, space: DesignSpace, requirements: Requirements) -> None:
        self._space, self._requirements = space, requirements
        self.known: list[DesignPoint] = []
        self.starts: list[DesignPoint] = []  # from which a first optimum was looked for
        self._slopes: dict[DesignPoint, dict[Room, Array]] = {}
        self._was_corrected = False  # the last step missed the rooms at its first try
        self.error: ModelError | None = None  # the last error from reading a design

    def rooms(self, point: DesignPoint) -> dict[Room, float]:
        """Simulate a design, once.

        Return {} if that fails, as when its start has passed a limit.
        """
        kept = self._space.formulation.rooms
        if (key := (self._requirements.has_cycles, *point.values)) not in kept:
            self._space.restore(point)
            try:
                kept[key] = self._requirements.rooms()
            except ModelError as error:
                kept[key], self.error = {}, error
            except (ArithmeticError, np.linalg.LinAlgError):
                kept[key] = {}
        return kept[key]

    def slopes(self, point: DesignPoint) -> dict[Room, Array]:
        """Of each room, along the axes.

        Those of a design nearby will do. Further away, they are measured again only along the axes
        that the search has moved, since the others are held by a bound or a constraint.
        """
        z, rooms = self._space.coordinates(point), self.rooms(point)
        gaps = {other: np.abs(z - self._space.coordinates(other)) for other in self._slopes}
        nearest = min(gaps, key=lambda other: gaps[other].max(initial=0.0), default=None)
        known, are_new = {}, np.ones(len(z), bool)
        if nearest is not None:
            if gaps[nearest].max(initial=0.0) <= _NEAR:
                return self._slopes[nearest]
            if rooms.keys() <= self._slopes[nearest].keys():
                known, are_new = self._slopes[nearest], gaps[nearest] > _STILL

        def measured(moved: DesignPoint) -> Array:
            return np.array([self.rooms(moved).get(key, room) for key, room in rooms.items()])

        found = zip(rooms, self._space.slopes(point, measured, are_new), strict=True)
        self._slopes[point] = {k: np.where(are_new, row, known.get(k, 0.0)) for k, row in found}
        return self._slopes[point]

    def add(self, point: DesignPoint) -> None:
        if self.rooms(point):
            self.known.append(point)

    def _surplus(self, point: DesignPoint, wanted: Mapping[Room, float]) -> Array:
        rooms = self.rooms(point)
        return np.array([rooms.get(key, _HOPELESS) - least for key, least in wanted.items()])

    def shortfall(self, point: DesignPoint, wanted: Mapping[Room, float]) -> float:
        return float(-self._surplus(point, wanted).min(initial=0.0))

    def rank(self, point: DesignPoint, wanted: Mapping[Room, float]) -> Rank:
        return self.shortfall(point, wanted), point.cost

    def descend(
        self, start: DesignPoint, wanted: Mapping[Room, float], precision: float
    ) -> DesignPoint:
        """`precision` is the absolute tolerance on the cost."""
        if not self._space.axes:
            return start
        step = partial(self._stepped, wanted=wanted, precision=precision)
        rank = partial(self.rank, wanted=wanted)

        def resized(radius: float, centre: DesignPoint, found: DesignPoint | None) -> float | None:
            length = radius if found is None else self.distance(found, centre)
            if found is None or rank(found) >= rank(centre):
                return shorter if (shorter := min(radius, length) / 3) >= _LEAST_RADIUS else None
            # A step that had to be corrected was as long as its rows allow.
            return min(
                max(length, _LEAST_RADIUS) if self._was_corrected else max(radius, 2 * length),
                _MOST_RADIUS,
            )

        return descend(start, step, rank, _FIRST_RADIUS, resized)

    def first_optimum(
        self, wanted: Mapping[Room, float], precision: float, is_rough: bool
    ) -> DesignPoint:
        """Descend from the best design that is known, and then from cheaper ones far from it.

        The safe designs need not be connected, so those that nearly meet the rooms are tried too.
        With `is_rough` they are tried only until some design has the rooms.
        """
        rank = partial(self.rank, wanted=wanted)
        surveyed = sorted(self.known, key=rank)
        self.starts = surveyed[:1]
        best = self.descend(surveyed[0], wanted, precision)
        visited = [surveyed[0], best]
        for start in surveyed[1:]:
            is_promising = start.cost < best.cost - precision and self.shortfall(start, wanted) < 1
            may_gain = self.shortfall(best, wanted) or (is_promising and not is_rough)
            is_new = all(self.distance(start, other) > _APART for other in visited)
            if may_gain and is_new and len(self.starts) <= _STARTS:
                self.starts.append(start)
                visited += [start, found := self.descend(start, wanted, precision)]
                best = min(best, found, key=rank)
        return best

    def cheapest(
        self, last: DesignPoint, wanted: Mapping[Room, float], precision: float
    ) -> DesignPoint:
        """Return the cheapest design with the wanted rooms, or else the one nearest to having them.

        `last` is an optimum for other rooms.
        """
        rank = partial(self.rank, wanted=wanted)
        best = self.descend(last, wanted, precision)
        if rank(other := min(self.known, key=rank)) < rank(best):
            best = self.descend(other, wanted, precision)
        least = min(self.rooms(best).values())
        _log.info("In simulation, a cost of %.6g leaves a room of %.3g", best.cost, least)
        return best

    def distance(self, first: DesignPoint, second: DesignPoint) -> float:
        gaps = self._space.coordinates(first) - self._space.coordinates(second)
        return float(np.abs(gaps).max(initial=0.0))

    def _jacobian(self, point: DesignPoint, wanted: Mapping[Room, float]) -> Array:
        slopes, flat = self.slopes(point), np.zeros(len(self._space.axes))
        return np.array([slopes.get(key, flat) for key in wanted])

    def saving(self, point: DesignPoint, wanted: Mapping[Room, float], key: Room) -> float:
        """What the cost of an optimum would fall by, for each share by which one room is eased."""
        surplus, slopes = self._surplus(point, wanted).clip(0), self._jacobian(point, wanted)
        eased = surplus + _EASED * np.array([each == key for each in wanted])
        first, second = (
            self._space.step(point, _FIRST_RADIUS, x, slopes) for x in (surplus, eased)
        )
        return max(first.cost - second.cost, 0.0) / _EASED if first and second else 0.0

    def _stepped(
        self, point: DesignPoint, radius: float, wanted: Mapping[Room, float], precision: float
    ) -> DesignPoint | None:
        """Take one step, and correct it if it misses the wanted rooms.

        Returns `point` itself if no step is worth taking, and None if the solver fails.
        """
        space, surplus = self._space, self._surplus(point, wanted)
        slopes, short, best = self._jacobian(point, wanted), self.shortfall(point, wanted), None
        aim, z = surplus - _BEYOND, space.coordinates(point)
        for overshoot in _OVERSHOOTS:
            if (found := space.step(point, radius, aim, slopes)) is None:
                break
            move = space.coordinates(found) - z
            gain = short + (surplus + slopes @ move).min(initial=0.0)
            worth = precision / 2 if np.abs(move).max() > 0.9 * radius else precision
            if gain < min(short, _BEYOND) if short else point.cost - found.cost < worth:
                return best or point
            if best is not None and self.distance(found, best) < _STILL / 10:
                break  # the correction has changed nothing
            self.add(found)
            self._was_corrected = best is not None
            best, left = found, self.shortfall(found, wanted)
            if not left or left < short:
                break
            if min(self.rooms(found).values(), default=NONE) <= NONE and not short:
                return self._backtrack(point, found, wanted)
            aim = np.minimum(
                aim, self._surplus(found, wanted) - slopes @ move - _BEYOND - left * overshoot
            )
        return best

    def _backtrack(
        self, point: DesignPoint, beyond: DesignPoint, wanted: Mapping[Room, float]
    ) -> DesignPoint:
        """Shorten a step that crossed a discontinuity in the rooms, as where a valve saturates."""
        first, last = self._space.coordinates(point), self._space.coordinates(beyond)
        for share in _RETREATS:
            if (found := self._space.nearest(first + share * (last - first))) is not None:
                self.add(found)
                if not self.shortfall(found, wanted):
                    return found
        return beyond
