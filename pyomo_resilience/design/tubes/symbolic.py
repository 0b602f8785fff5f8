"""Reads the scenarios with a region's coordinates and settings left as symbols. Trusted."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.question import InstrumentedPlant, Question
from pyomo_resilience.model.scenarios import Scenario
from pyomo_resilience.numerics.intervals.arithmetic import Array
from pyomo_resilience.reading.scenarios.resolution import ModelNames

from .cells import Cells
from .formulation import TubeFormulation
from .region import Ends, NoRows
from .requirements import Requirements
from .scenario_numbers import VaryingScenario, data_of, with_horizon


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
        groups = (reading.design | reading.states | reading.settings).items()
        names = {id(y): name for name, at in groups for y in at if not y.is_fixed()}
        for name, each in zip(reading.parameters, formulation.parameters, strict=True):
            names |= dict.fromkeys(map(id, each.data), name)
        for y in (y for y in reading.in_ranges if id(y) in names):
            raise NoRows(f"{y.name} stands in the end of an annotated range")
        timed = (with_horizon(each, requirements.horizon) for each in requirements.scenarios)
        varying = [each for each in timed if any(id(y) in names for y in data_of(each))]
        space = ModelNames.of(requirements.model).space if varying else None
        self._varying = {
            each.name: VaryingScenario(each, names, space, reading.time_unit) for each in varying
        }

    def _over(self, scenario: Scenario, ranges: Mapping[str, Ends]) -> Scenario:
        try:
            return self._varying[scenario.name].over(ranges)
        except ModelError as error:
            raise NoRows(f"{scenario.name!r} cannot be posed for a whole range: {error}") from None

    def on(self, question: Question, cell: Array) -> Question:
        """With numbers that cover a cell, and with the required time as its horizon."""
        scenario, horizon = question.scenario, question.horizon
        if scenario.name in self._varying:
            scenario = self._over(scenario, self.cells.ranges(cell))
            horizon = scenario.required or horizon
        return replace(question, scenario=replace(scenario, required=None), horizon=horizon)

    def questions(self) -> list[Question]:
        """At the model's present values."""
        scenarios = [
            self._over(each, self._ranges) if each.name in self._varying else each
            for each in self.requirements.scenarios
        ]
        self._formulation.symbols = [(y, *self._ranges[name]) for name, y in self._datas.items()]
        try:
            found = replace(self.requirements, scenarios=scenarios).questions()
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
        yield question.scenario, question.horizon
        for part in question.interpretations:
            yield from self._equations(part.plant)

    def _equations(self, plant: InstrumentedPlant) -> Iterator[Any]:
        yield plant.rates, plant.laws, plant.signals, plant.implicit_equations
        yield plant.limits, plant.readings, plant.frozen, plant.bounded, plant.courses
        yield {u: ends for u, ends in plant.ranges.items() if u not in self._ranges}
        yield {x: e for x, e in plant.start.items() if x in self._formulation.reading.startless}
