"""Reads the scenarios with a region's coordinates and settings left as symbols. Trusted."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.question import InstrumentedPlant, Question
from pyomo_resilience.numerics.intervals.arithmetic import Array

from .cells import Cells, NoRows
from .formulation import TubeFormulation
from .requirements import Requirements


class SymbolicReading:
    """Raises NoRows wherever a number that follows the design would be taken as fixed."""

    def __init__(
        self, formulation: TubeFormulation, requirements: Requirements, cells: Cells
    ) -> None:
        self._formulation, self.requirements, self.cells = formulation, requirements, cells
        region, reading = cells.region, formulation.reading
        self._ranges = cells.ranges(region.box)
        datas = {name: each.datas[0] for name, each in region.followers.items()}
        datas |= dict(zip(cells.names, region.coordinates, strict=True))
        self._datas = {name: y for name, y in datas.items() if name not in reading.states}
        varying = {id(y): y for y in datas.values() if not y.is_fixed()}
        varying |= {id(y): y for each in formulation.parameters for y in each.data}
        for y in (y for y in reading.in_ranges if id(y) in varying):
            raise NoRows(f"{y.name} stands in the end of an annotated range")
        for y in formulation.data_in_scenarios(with_required=False):
            if id(y) in varying or not y.is_fixed():
                raise NoRows(f"{y.name} stands in a number of a scenario")
        self._stated = {each.name: each.required for each in requirements.scenarios}

    def questions(self) -> list[Question]:
        """At the model's present values."""
        self._formulation.symbols = [(y, *self._ranges[name]) for name, y in self._datas.items()]
        try:
            found = self.requirements.questions()
        except ModelError as error:
            raise NoRows(f"the model cannot be read for a range of designs: {error}") from None
        finally:
            self._formulation.symbols = []
        banded = self._formulation.reading.banded
        for plant in (part.plant for question in found for part in question.interpretations):
            for name, limit in plant.limits.items():
                behind = plant.closure(limit.h.symbols, plant.laws)
                if behind & banded and behind & self._datas.keys():
                    raise NoRows(f"the states in the normal band of {name} depend on the design")
        return found

    def compare(self, here: list[Question], there: list[Question]) -> None:
        """Two solutions must give the same equations, or some solved value is hidden in them."""
        for one, other in zip(here, there, strict=True):
            if [*self._fixed_parts(one)] != [*self._fixed_parts(other)]:
                raise NoRows(f"the reading of {one.scenario.name!r} changes with the solution")

    def _fixed_parts(self, question: Question) -> Iterator[Any]:
        is_timed = self._time_at(question) is not None
        yield replace(question.scenario, required=None), is_timed or question.horizon
        for part in question.interpretations:
            yield from self._equations(part.plant)

    def _equations(self, plant: InstrumentedPlant) -> Iterator[Any]:
        yield plant.rates, plant.laws, plant.signals, plant.implicit_equations
        yield plant.limits, plant.readings, plant.frozen, plant.bounded, plant.courses
        yield {u: ends for u, ends in plant.ranges.items() if u not in self._ranges}
        yield {x: e for x, e in plant.start.items() if x in self._formulation.reading.startless}

    def _time_at(self, question: Question) -> int | None:
        """The position of the parameter that is the scenario's required time, if one is."""
        stated = self._stated[question.scenario.name]
        stated = self.requirements.horizon if stated is None else stated
        region = self.cells.region
        found = (at for at, y in enumerate(region.coordinates) if y is stated)
        return next((at for at in found if not region.is_chosen[at]), None)

    def required(self, question: Question, cell: Array) -> float:
        """How long the scenario must be survived, anywhere in a cell."""
        if (at := self._time_at(question)) is None:
            return question.horizon
        return question.horizon * float(1 + cell[1, at] / self.cells.region.centre[at])
