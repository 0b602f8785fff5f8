"""Proposes a region around a design, from solutions and simulations near it. It proves nothing."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pyomo.core import value

from pyomo_resilience.design.tubes.region import Follower, Region, Row
from pyomo_resilience.design.tubes.requirements import Requirements
from pyomo_resilience.design.tubes.rooms import LIMIT, THRESHOLD, Room
from pyomo_resilience.numerics.intervals.arithmetic import Array

from .simulation import SimulatedSearch
from .space import DesignPoint, DesignSpace

_CAN_BIND = 0.02  # a limit gets a row if the box has a design with less spare room than this
_WIDER = 1.3  # a follower's gaps, as a multiple of the greatest that was seen
_LEAST_GAP = 1e-5  # as a share of a follower's size
_SMALLEST = 1e-4  # the least size of a follower, since solvers' tolerances are absolute
_STEP = 0.05  # of a parameter's range, for a slope


class Fitting:
    """`names` are the symbols of the coordinates: the axes, and then the parameters."""

    def __init__(self, space: DesignSpace, requirements: Requirements, centre: DesignPoint) -> None:
        self._space, self._requirements, self.centre = space, requirements, centre
        reading, self._parameters = space.formulation.reading, space.formulation.parameters
        self.names = [*(axis.name for axis in space.axes), *reading.parameters]
        self._coordinates = [axis.datas[0] for axis in space.axes]
        self._coordinates += [parameter.data[0] for parameter in self._parameters]
        firsts = {name: at[:1] for name, at in (reading.design | reading.states).items()}
        space.restore(centre)
        self._followers = {
            name: datas
            for name, datas in (firsts | reading.settings).items()
            if name not in self.names and value(datas[0], exception=False) is not None
        }
        self.far: DesignPoint | None = None  # a solution at which every coordinate differs

    def _numbers(self, point: DesignPoint, datas: list[Any]) -> Array:
        self._space.restore(point)
        return np.array([value(y, exception=False) for y in datas], float)

    def _offsets(self, point: DesignPoint) -> Array:
        here, centre = (self._numbers(p, self._coordinates) for p in (point, self.centre))
        return here - centre

    def _values(self, point: DesignPoint) -> Array:
        return self._numbers(point, self._coordinates)[len(self._space.axes) :]

    def _along(self, at: int, reach: float) -> Iterator[DesignPoint | None]:
        """Two solutions along one coordinate: on either side, unless a bound is in the way."""
        space, count = self._space, len(self._space.axes)
        if at < count:
            axis, z = space.axes[at], space.coordinates(self.centre)[at]
            ends = [axis.of(axis.number(z + sign * reach)) - z for sign in (-1, 1)]
        else:
            parameter, now = self._parameters[at - count], self._values(self.centre)
            ends = [end - now[at - count] for end in (parameter.lo, parameter.hi)]
        near, far = sorted(ends, key=abs)
        for move in (near if abs(near) > abs(far) / 4 else far / 2, far) if far else ():
            moves = move * np.eye(len(self.names))[at]
            if at < count:
                yield space.moved(self.centre, moves[:count])
            else:
                yield space.with_parameters(self.centre, (now + moves[count:]).tolist())

    def _diagonal(self, box: Array) -> DesignPoint | None:
        space, count = self._space, len(self._space.axes)
        corner = np.where(box[1] >= -box[0], box[1], box[0])
        centre, point = self._numbers(self.centre, self._coordinates), self.centre
        if count:
            targets = [axis.of(x) for axis, x in zip(space.axes, centre + corner, strict=False)]
            point = space.moved(point, targets - space.coordinates(point)) or point
        return (
            space.with_parameters(point, (centre + corner)[count:]) if self._parameters else point
        )

    def held(self) -> Region:
        """The centre alone, with its solution at every time point."""
        reading, zeros = self._space.formulation.reading, np.zeros(len(self.names))
        followers = {}
        for name, datas in (reading.design | reading.states | reading.settings).items():
            for at, (y, x) in enumerate(zip(datas, self._numbers(self.centre, datas), strict=True)):
                if np.isfinite(x):
                    size = max(abs(x), _SMALLEST)
                    followers[f"{name} at {at}"] = Follower([y], float(x), zeros, (0, 0), size)
        centre = self._numbers(self.centre, self._coordinates)
        chosen = np.zeros(len(centre), bool)
        return Region(self._coordinates, chosen, centre, np.zeros((2, len(centre))), followers, [])

    def region(self, reach: float, anchors: list[DesignPoint]) -> Region:
        """With no rows. It reaches that far along each axis, and holds the anchors."""
        count, size = len(self._space.axes), len(self.names)
        lines = [list(filter(None, self._along(at, reach))) for at in range(size)]
        cloud = [self.centre, *(point for line in lines for point in line), *anchors]
        offsets = np.array([self._offsets(point) for point in cloud]).reshape(len(cloud), size)
        box = np.array((offsets.min(axis=0), offsets.max(axis=0)))
        for at, axis in enumerate(self._space.axes if anchors else ()):
            ends = [axis.of(x) for x in self._numbers(self.centre, axis.datas)[0] + box[:, at]]
            wider = [axis.number(z + sign * reach) for z, sign in zip(ends, (-1, 1), strict=True)]
            box[:, at] = wider - self._numbers(self.centre, axis.datas)[0]
        for at, parameter in enumerate(self._parameters, count):
            box[:, at] = (parameter.lo, parameter.hi) - self._values(self.centre)[at - count]
        self.far = self._diagonal(box) if size > 1 else cloud[-1]
        cloud += filter(None, [self.far])
        offsets = np.array([self._offsets(point) for point in cloud]).reshape(len(cloud), size)
        datas = [y for each in self._followers.values() for y in each]
        table = {point: self._numbers(point, datas) for point in cloud}
        slopes = np.zeros((size, len(datas)))
        for at, line in enumerate(lines):
            steps = np.array([self._offsets(point)[at] for point in line])
            if len(line) and steps.all():
                changes = np.array([table[point] - table[self.centre] for point in line])
                powers = np.vander(steps, len(line) + 1, increasing=True)[:, 1:]
                slopes[at] = np.linalg.lstsq(powers / np.abs(powers).max(axis=0), changes)[0][0]
                slopes[at] /= np.abs(steps).max()
        numbers, first, followers = np.array([table[point] for point in cloud]), 0, {}
        for name, own in self._followers.items():
            columns = numbers[:, first : first + len(own)]
            followers[name] = _follower(own, columns, offsets, slopes[:, first], box)
            first += len(own)
        centre = self._numbers(self.centre, self._coordinates)
        return Region(self._coordinates, np.arange(size) < count, centre, box, followers, [])

    def _slopes(self, search: SimulatedSearch, point: DesignPoint) -> dict[Room, Array]:
        """Of each room, with respect to the coordinates' own values."""
        space, rooms, now = self._space, search.rooms(point), self._values(point)
        numbers = self._numbers(point, self._coordinates)
        factors = np.array([axis.slope(x) for axis, x in zip(space.axes, numbers, strict=False)])
        along = search.slopes(point)
        slopes = {key: [*(along.get(key, 0 * factors) * factors)] for key in rooms}
        for at, parameter in enumerate(self._parameters):
            step = _STEP * (parameter.hi - parameter.lo)
            step *= 1 if now[at] + step <= parameter.hi else -1
            moved = step and space.with_parameters(point, now + step * np.eye(len(now))[at])
            there = search.rooms(moved) if moved else {}
            for key, room in rooms.items():
                slopes[key].append((there[key] - room) / step if key in there else 0.0)
        return {key: np.array(row) for key, row in slopes.items()}

    def anchors(
        self, search: SimulatedSearch, wanted: Mapping[Room, float], precision: float
    ) -> list[tuple[SimulatedSearch, DesignPoint]]:
        """The centre, and the optima at the parameters that are worst and best for its rooms."""
        found, rooms = [(search, self.centre)], search.rooms(self.centre)
        if not self._parameters:
            return found
        slopes, count = self._slopes(search, self.centre), len(self._space.axes)
        ends = np.array([(parameter.lo, parameter.hi) for parameter in self._parameters]).T
        reach = {key: np.abs(slopes[key][count:]) @ np.ptp(ends, axis=0) for key in rooms}
        worst = min(rooms, key=lambda key: rooms[key] - reach[key])
        signs = sum(np.sign(slopes[key][count:]) * (1 + 9 * (key == worst)) for key in rooms)
        for corner in (np.where(signs > 0, *ends), np.where(signs > 0, *ends[::-1])):
            if (corner == self._values(self.centre)).all():
                continue
            if (start := self._space.with_parameters(self.centre, corner)) is not None:
                own = SimulatedSearch(self._space, self._requirements)
                start = self._space.nearest(self._space.coordinates(start), is_loose=True) or start
                found.append((own, own.descend(start, wanted, precision)))
        return found

    def rows(
        self,
        box: Array,
        anchors: list[tuple[SimulatedSearch, DesignPoint]],
        wanted: Mapping[Room, float],
    ) -> list[Row]:
        """The tangent plane at each anchor of each room that can bind in the box."""
        rows, scales = [], self._space.formulation.scales
        for search, point in anchors:
            slopes, rooms = self._slopes(search, point), search.rooms(point)
            for key in (k for k in wanted if k[1] in (LIMIT, THRESHOLD) and k in rooms):
                level = rooms[key] - wanted[key] - float(slopes[key] @ self._offsets(point))
                if slopes[key].any() and level + (box * slopes[key]).min(axis=0).sum() < _CAN_BIND:
                    rows.append(Row(key, level, slopes[key], scales[key]))
        # Where a room is not concave, one anchor's plane may leave no design at another's values.
        count, places = len(self._space.axes), [self._offsets(point) for _, point in anchors]

        def leaves_a_design(row: Row, place: Array) -> bool:
            best = (box * row.slopes).max(axis=0)[:count].sum()
            return row.level + best + row.slopes[count:] @ place[count:] >= 0

        return [row for row in rows if all(leaves_a_design(row, x) for x in places)] or rows


def _follower(
    datas: list[Any], numbers: Array, offsets: Array, slopes: Array, box: Array
) -> Follower:
    """`numbers` has the shape (solutions, datas), with the centre first."""
    level, size = float(numbers[0, 0]), max(float(np.nanmax(np.abs(numbers))), _SMALLEST)
    slopes = np.where(np.abs(slopes) * np.ptp(box, axis=0) > _LEAST_GAP * size / 10, slopes, 0.0)
    gaps = numbers - level - (offsets @ slopes)[:, None]
    own = np.array((np.nanmin(gaps[0]), np.nanmax(gaps[0])))  # between its time points
    lo, hi = own + _WIDER * ((np.nanmin(gaps), np.nanmax(gaps)) - own)
    spare = _LEAST_GAP * size + 0.05 * (hi - lo - np.ptp(own))
    return Follower(datas, level, slopes, (float(lo - spare), float(hi + spare)), size)
