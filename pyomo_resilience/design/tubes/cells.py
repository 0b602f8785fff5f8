"""Poses a scenario for every design and operating point in one cell of a region. Trusted.

Each design variable, setting and parameter becomes a constant state over its range in the cell, and
the start covers every operating point there. Where a row r(z) ≥ 0 cuts the cell, its limit h ≥ 0 is
replaced by h ≥ r(z). The tube then bounds h by an affine function of the design, so every design of
the cell that meets the row keeps the limit. Rows that a solver may overstep are eased first.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from pyomo_resilience.model.question import InstrumentedPlant, Question, as_range
from pyomo_resilience.model.symbols import CLOCK
from pyomo_resilience.numerics.algebra.expression import ZERO, Expr, exact, symbol
from pyomo_resilience.numerics.bounds.obligation import Range
from pyomo_resilience.numerics.intervals.arithmetic import Array

from .reading import TubeReading
from .region import TOLERANCE, Ends, NoRows, Region
from .rooms import LIMIT


@dataclass(frozen=True)
class Cells:
    """`names` has the symbol of each of the region's coordinates."""

    region: Region
    reading: TubeReading
    names: list[str]

    def ranges(self, cell: Array) -> dict[str, Ends]:
        """Of every coordinate and follower."""
        region, cell = self.region, self.region.eased(cell)
        ends = region.centre + cell
        ranges = {name: each.range_on(cell) for name, each in region.followers.items()}
        return dict(zip(self.names, map(tuple, ends.T.tolist()), strict=True)) | ranges

    def before_the_failure(self, question: Question, cell: Array) -> Question:
        """With the cell's ranges in place of the centre's numbers, and no constant state yet."""
        ranges = self.ranges(cell)
        plant, *others = (self._over(part.plant, ranges) for part in question.interpretations)
        return replace(question, plant=plant, alternatives=tuple(others))

    def _over(self, plant: InstrumentedPlant, ranges: Mapping[str, Ends]) -> InstrumentedPlant:
        own = {u: as_range(ranges[u]) for u in self._numbers(plant, ranges)}
        start = {x: self._start(plant, x, ranges) for x in plant.start}
        return replace(plant, ranges=plant.ranges | own, start=start)

    @staticmethod
    def _numbers(plant: InstrumentedPlant, ranges: Mapping[str, Any]) -> list[str]:
        """A stated disturbance keeps its own range."""
        return [u for u in plant.ranges if u in ranges and u not in plant.disturbances]

    def _start(self, plant: InstrumentedPlant, x: str, ranges: Mapping[str, Ends]) -> Range:
        reading, at_the_centre = self.reading, plant.start[x]
        if x == CLOCK or x in reading.startless:
            return at_the_centre
        if x in reading.keys:
            unit, key = reading.keys[x]
            if key not in (reading.starts[unit].nominal_points or {}):
                return at_the_centre
            lo, hi = as_range(reading.starts[unit].covering(key, ranges[x]))
        elif x in ranges:
            lo, hi = as_range(ranges[x])
        else:
            raise NoRows(f"the model has no variable for the state {x}")
        if x in reading.banded:  # the band has widened the centre's start, and stays where it is
            return min(lo, at_the_centre[0]), max(hi, at_the_centre[1])
        return lo, hi

    def during_the_failure(self, question: Question, cell: Array) -> Question:
        """Of a question from `before_the_failure`, whose normal operation has been found since."""
        ranges, name = self.ranges(cell), question.scenario.name
        plant, *others = (
            self._tilted(self._with_constants(part.plant, ranges), name, cell)
            for part in question.interpretations
        )
        return replace(question, plant=plant, alternatives=tuple(others))

    def _with_constants(
        self, plant: InstrumentedPlant, ranges: Mapping[str, Ends]
    ) -> InstrumentedPlant:
        """What a scenario sets stays an input, and so does a setting with a value for each time."""
        followers, set_ = self.region.followers, set(plant.symbols.values())
        constants = {
            u: plant.ranges[u]
            for u in self._numbers(plant, ranges)
            if u not in set_ and (u in self.reading.design or len(_datas(followers, u)) <= 1)
        }
        unit = next(iter(plant.unit_of.values()))
        return replace(
            plant,
            rates=plant.rates | dict.fromkeys(constants, ZERO),
            start=plant.start | constants,
            unit_of=plant.unit_of | dict.fromkeys(constants, unit),
            ranges={u: ends for u, ends in plant.ranges.items() if u not in constants},
        )

    def _tilted(self, plant: InstrumentedPlant, scenario: str, cell: Array) -> InstrumentedPlant:
        limits, middle = dict(plant.limits), cell.mean(axis=0)
        for name, limit in plant.limits.items():
            rows = [row for row in self.region.rows if row.room == (scenario, LIMIT, name)]
            row = min(rows, key=lambda row: row.level + row.slopes @ middle, default=None)
            if row is None or row.level + (cell * row.slopes).min(axis=0).sum() > -2 * TOLERANCE:
                continue
            bound: Expr = ZERO + exact(row.level) + exact(2 * TOLERANCE)
            for at, (z, slope) in enumerate(zip(self.names, row.slopes.tolist(), strict=True)):
                if z in plant.rates and not plant.rates[z] and z not in self.reading.states:
                    bound += (symbol(z) - exact(self.region.centre[at])) * exact(slope)
                else:  # it is no state of the tube, so its greatest part stands for it
                    bound += exact(float((self.region.eased(cell)[:, at] * slope).max()))
            limits[name] = replace(limit, h=limit.h - bound * exact(row.scale))
        return replace(plant, limits=limits)


def _datas(followers: Mapping[str, Any], name: str) -> list[Any]:
    return followers[name].datas if name in followers else []
