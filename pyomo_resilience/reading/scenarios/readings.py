"""Reads a model once for all the scenarios that leave its equations as they are.

An input is a symbol in every reading, and a sensor's error is put in afterwards. So a reading is
made only for that part of a scenario which changes what has to be read: fixed data that become
symbols, variables that would otherwise be left out, and steps that may change a stream's phases.
That part follows from the scenario and the model alone, and so no scenario's plant depends on the
others in its study.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.question import InstrumentedPlant, is_within
from pyomo_resilience.numerics.algebra.expression import exact
from pyomo_resilience.reading.extraction.components.quantities import Quantities, Quantity
from pyomo_resilience.reading.extraction.idaes.equilibrium import equilibria
from pyomo_resilience.reading.extraction.options import Exposure, Purpose
from pyomo_resilience.reading.extraction.phases.streams import is_a_state_block
from pyomo_resilience.reading.extraction.reader import read_in_time

from .interpretations import interpreted_plants
from .plants import Plants
from .resolution import ModelNames

# A study that goes through its data one by one does not come back to the old readings.
_MOST_KEPT = 16


class Readings:
    """The readings of one model, which must not change while they are in use."""

    def __init__(self, model: Any, names: ModelNames) -> None:
        self._model, self._names = model, names
        self._places = Quantities(names.space.model, names.time)
        self.has_phases = any(is_a_state_block(b) and equilibria(b) for b in names.space.blocks)
        self._read: dict[Exposure, Plants | Exception] = {}

    def plants(self, exposure: Exposure) -> list[InstrumentedPlant]:
        """Return a scenario's plant in each interpretation of the model.

        The states that only a bound needs are followed too, if they can be read.
        """
        plants = self._interpreted(exposure)
        wanting = tuple(sorted({name for plant in plants for name in plant.wanting}))
        if not wanting:
            return plants
        try:
            first, *others = self._interpreted(replace(exposure, for_bounds=wanting))
        except ModelError:  # those bounds remain assumptions
            return plants
        lawless = [{*plant.ranges, *plant.valueless} for plant in (first, plants[0])]
        if any(plant.valueless for plant in (first, *others)) and lawless[0] != lawless[1]:
            return plants
        return [first, *others]

    def _interpreted(self, exposure: Exposure) -> list[InstrumentedPlant]:
        essential = self.essential(exposure)
        while True:
            plants = self._reading(essential)
            named = {name: self._quantity(plants, name) for name in exposure.names}
            if (wider := _widened(essential, exposure, plants, named)) == essential:
                found = {name: quantity for name, quantity in named.items() if quantity}
                return interpreted_plants(plants, plants.control.in_scenario(exposure, found))
            essential = wider

    def _reading(self, essential: Exposure) -> Plants:
        if (found := self._read.pop(essential, None)) is None:
            try:
                found = Plants(read_in_time(self._model, Purpose.TUBES, essential))
            except Exception as error:  # which the next scenario would only meet again
                found = error
        self._read[essential] = found
        if len(self._read) > _MOST_KEPT:
            del self._read[next(iter(self._read))]
        if isinstance(found, Exception):
            raise found
        return found

    def essential(self, exposure: Exposure) -> Exposure:
        """Return the part of an exposure that is known, before any reading, to change it."""
        measured = [name for name in exposure.switches if not self._is_annotated(name)]
        measured += [name for name in exposure.sensors if not self._is_plain(name)]
        settings = exposure.settings
        if not self.has_phases:
            settings = tuple(each for each in settings if not self._is_an_input(each[0]))
        return Exposure(
            settings,
            _sorted(measured),
            causes=exposure.causes if self.has_phases else (),
            for_bounds=exposure.for_bounds,
        )

    def _groups(self, name: str) -> set[str]:
        """The arguments of `annotate` that give it a range. An Expression is known by its name."""
        sample = self._names.find(name, "").sample
        term = self._names.vocabulary.terms.get(id(sample))
        if term is None or (sample.is_expression_type() and term.names != {name}):
            return set()
        return {group for group, _ in term.ranges}

    def _is_an_input(self, name: str) -> bool:
        return "inputs" in self._groups(name)

    def _is_annotated(self, name: str) -> bool:
        return bool(self._groups(name))

    def _is_plain(self, name: str) -> bool:
        """Whether a sensor's variable is likely to be read in any case, and under this name."""
        sample = self._names.find(name, "").sample
        is_unknown = sample.is_variable_type() and not sample.fixed
        return self._is_annotated(name) or (is_unknown and self._places.place(sample)[0] == name)

    def _quantity(self, plants: Plants, name: str) -> Quantity | None:
        system = plants.extraction.system
        if name in system.named:
            return system.named[name]
        if (sample := self._names.find(name, "").sample).is_expression_type():
            return system.quantities.get(name)
        return system.quantities.at_place(self._places.place(sample)[0])


def _widened(
    essential: Exposure, exposure: Exposure, plants: Plants, named: dict[str, Quantity | None]
) -> Exposure:
    """Add whatever the scenario needs, and the reading of its essential part turns out to lack."""
    settings, unread = dict(essential.settings), set(essential.switches)
    for name, ends in exposure.settings:
        quantity = named[name]
        u = plants.inputs.get(quantity.name) if quantity else None
        if u is None or not all(is_within(exact(end), u.range) for end in ends):
            settings[name] = ends
    unread |= {name for name in exposure.switches if named[name] not in plants.watched}
    unread |= {name for name in exposure.sensors if named[name] not in plants.read}
    # A bound that only a law keeps may be passed once that law is cut, or reads an error.
    relied_on = plants.extraction.restrictions.laws_relied_on
    if not exposure.sensors:
        relied_on = relied_on & {q.name for name, _ in exposure.settings if (q := named[name])}
    return replace(
        essential,
        settings=tuple(sorted(settings.items())),
        switches=_sorted(unread),
        lawless=_sorted([*essential.lawless, *relied_on]),
    )


def _sorted(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted(set(names)))
