"""A polytope of designs and operating points, and the linear rows that hold a model inside it.

Its coordinates z are the design variables, whatever else a solve may choose freely, and the
parameters. It is a box in z, cut by one row for each limit that can bind. The rest of the operating
point is tied to z: each *follower* lies between two parallel planes. Any choice of these numbers is
sound, since `cover` proves the polytope as it is written.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint, inequality

from pyomo_resilience.design.shared.row_scaling import magnification
from pyomo_resilience.design.shared.to_pyomo import unitless
from pyomo_resilience.numerics.intervals.arithmetic import Array

from .rooms import LIMIT, THRESHOLD, Room

COMPONENTS = ("survives", "clears_threshold", "in_proved_box", "follows_design")
# As a share of its size: how far a solver may overstep a row, and still be covered.
TOLERANCE = 1e-6
Ends = tuple[float, float]


class NoRows(Exception):
    """A proof depends on the design in a way that no cell can cover. The message says how."""


class Row(NamedTuple):
    """Where `level + slopes·(z - centre)` is at least zero. It is in shares of the room's scale."""

    room: Room
    level: float
    slopes: Array
    scale: float


class Follower(NamedTuple):
    """Each of its variables lies within `gaps` of `level + slopes·(z - centre)`."""

    datas: list[Any]
    level: float
    slopes: Array
    gaps: tuple[float, float]
    size: float

    def between_planes(self, offsets: Array) -> Ends:
        """Over a box of shape (2, coordinates) in z - centre."""
        ends = offsets * self.slopes
        lo, hi = float(ends.min(axis=0).sum()), float(ends.max(axis=0).sum())
        return self.level + lo + self.gaps[0], self.level + hi + self.gaps[1]

    @property
    def bounds(self) -> Ends:
        """The widest of its variables', and no tighter than its level."""
        los, his = zip(*(getattr(y, "bounds", (None, None)) for y in self.datas), strict=True)
        lo, hi = -math.inf if None in los else min(los), math.inf if None in his else max(his)
        return min(lo, self.level), max(hi, self.level)

    def range_on(self, offsets: Array) -> Ends:
        (lo, hi), (least, most) = self.between_planes(offsets), self.bounds
        return max(lo - TOLERANCE * self.size, least), min(hi + TOLERANCE * self.size, most)


@dataclass(frozen=True)
class Region:
    """`box` has the shape (2, coordinates), and is in z - centre, as every cell is."""

    coordinates: list[Any]  # each variable or parameter, at its first time point
    is_chosen: Array  # False for a parameter, whose range may not shrink
    centre: Array
    box: Array
    followers: dict[str, Follower]
    rows: list[Row]

    @property
    def sizes(self) -> Array:
        sizes = np.maximum(np.abs(self.centre), np.ptp(self.box, axis=0))
        return np.where(sizes > 0, sizes, 1.0)

    def shrunk(self, share: float) -> "Region":
        return replace(self, box=np.where(self.is_chosen, share * self.box, self.box))

    def eased(self, cell: Array) -> Array:
        """With what a solver may overstep. A parameter is set exactly, and stays in its range."""
        return cell + TOLERANCE * self.sizes * self.is_chosen * [[-1], [1]]

    def clipped(self, cell: Array) -> Array | None:
        """A box around the part of a cell that meets the rows, or None if no part does."""
        cell = cell.copy()
        for row in self.rows:
            most = (cell * row.slopes).max(axis=0)
            if (spare := row.level + TOLERANCE + most.sum()) < 0:
                return None
            for at in np.flatnonzero(row.slopes):
                end = (most[at] - spare) / row.slopes[at]
                cell[int(row.slopes[at] < 0), at] = np.clip(end, *cell[:, at])
        return cell

    def _affine(self, level: float, slopes: Array) -> Any:
        terms = zip(slopes.tolist(), self.coordinates, self.centre.tolist(), strict=True)
        return level + sum(slope * (unitless(y) - x) for slope, y, x in terms if slope)

    def _rows_of(self, kind: str) -> Iterator[tuple[tuple[str, str, int], Any]]:
        """Each is in the units of what it limits, so that its dual is a price for one of those."""
        counts: dict[Room, int] = {}
        for row in (row for row in self.rows if row.room[1] == kind):
            counts[row.room] = at = counts.get(row.room, -1) + 1
            factor = row.scale * magnification(row.scale)
            body = self._affine(factor * row.level, factor * row.slopes)
            yield (row.room[0], row.room[2], at), body >= 0

    def ranges(self) -> dict[str, tuple[float, float]]:
        """The box, by the name of each variable that a solver may move."""
        ends = zip(self.coordinates, (self.centre + self.box).T.tolist(), strict=True)
        return {y.name: (lo, hi) for y, (lo, hi) in compress(ends, self.is_chosen)}

    def write(self, block: Any) -> None:
        box, ties = {}, {}
        for at in np.flatnonzero(self.is_chosen).tolist():
            y, size = self.coordinates[at], float(self.sizes[at])
            lo, hi = ((self.centre[at] + self.box[:, at]) / size).tolist()
            box[y.name] = inequality(lo - TOLERANCE / 10, unitless(y) / size, hi + TOLERANCE / 10)
        for name, each in self.followers.items():
            lo, hi = (gap / each.size for gap in each.gaps)
            for at, y in enumerate(each.datas):
                gap = (unitless(y) - self._affine(each.level, each.slopes)) / each.size
                ties[name, at] = inequality(lo - TOLERANCE / 10, gap, hi + TOLERANCE / 10)
            # Where the proof relies on a bound, a row repeats it, since it may be widened later.
            (lo, hi), (least, most) = each.between_planes(self.box), each.bounds
            for at, y in enumerate(each.datas if lo < least or hi > most else ()):
                ends = max(lo, least) / each.size - TOLERANCE, min(hi, most) / each.size + TOLERANCE
                ties[f"{name} bounds", at] = inequality(ends[0], unitless(y) / each.size, ends[1])
        groups: list[dict[Any, Any]] = [
            *map(dict, map(self._rows_of, (LIMIT, THRESHOLD))),
            box,
            ties,
        ]
        for name, rows in zip(COMPONENTS, groups, strict=True):
            block.add_component(name, Constraint(list(rows), rule=rows))
