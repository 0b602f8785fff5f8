"""The further transmitters of a variable, which the annotation's tags give and the model lacks.

The model is read as if each were its variable. It then gets a reading of its own: the variable's
true value, plus its own error and no other. The laws read the first. Where that is one of a vote,
nothing tells it from the other voters, so the laws may read any of them: each is an interpretation.
"""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator
from dataclasses import replace
from itertools import product

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.question import LAWS_READ, InstrumentedPlant, without_errors
from pyomo_resilience.model.safeguards import Trip
from pyomo_resilience.model.symbols import sensor_error
from pyomo_resilience.numerics.algebra.expression import ZERO, Expr, symbol
from pyomo_resilience.numerics.algebra.functions import substitute
from pyomo_resilience.reading.extraction.options import Exposure
from pyomo_resilience.wording import listing

from .resolution import ModelNames


class FurtherTransmitters:
    """Those that one scenario names."""

    def __init__(self, names: ModelNames, exposure: Exposure, trips: Iterable[Trip] = ()) -> None:
        self._exposure = exposure
        tags = filter(names.further_transmitter, exposure.measured)
        self.variables = {tag: names.find(tag, "").name for tag in tags}
        if idle := self.variables.keys() - set(exposure.switches) - set(exposure.sound):
            raise ModelError(
                f"The error of the sensor {min(idle)} reaches nothing: no alarm or trip reads it, "
                "and the laws read the first of its variable's tags. Name what they read."
            )
        self._faulty = set(exposure.sensors) - set(exposure.sound)
        voters: dict[str, dict[str, None]] = {}
        for trip in trips:
            for tag in (tag for tag in trip.names if self.variables.get(tag) in trip.names):
                voters.setdefault(self.variables[tag], {self.variables[tag]: None})[tag] = None
        # By variable, the transmitters that its laws may read, if some of them have an error.
        self._voters = {x: list(tags) for x, tags in voters.items() if self._faulty & tags.keys()}

    @property
    def exposure(self) -> Exposure:
        """The scenario's, in the model's own names."""

        def read(names: Iterable[str]) -> tuple[str, ...]:
            return tuple(sorted({self.variables.get(name, name) for name in names}))

        def others(names: Iterable[str]) -> tuple[str, ...]:
            return tuple(name for name in names if name not in self.variables)

        given = self._exposure
        return replace(
            given,
            switches=read(given.switches),
            trips=read(given.trips),
            sensors=read([*others(given.sensors), *self._voters]),
            sound=tuple(x for x in others(given.sound) if x not in self._voters),
            frozen=others(given.frozen),
        )

    def added_to(self, plants: Iterable[InstrumentedPlant]) -> Iterator[InstrumentedPlant]:
        """Yield each plant with these transmitters, for each choice that gives it other laws."""
        for plant in map(self._with_readings, plants):
            found: list[InstrumentedPlant] = []
            choices: list[dict[str, str]] = []
            for tags in product(*self._voters.values()):
                choice = dict(zip(self._voters, tags, strict=True))
                if (rewired := self._reading(plant, choice)) not in found:
                    found.append(rewired)
                    choices.append(choice)
            for rewired, choice in zip(found, choices, strict=True):
                yield rewired if len(found) == 1 else _described(rewired, choice)

    def _error(self, tag: str) -> Expr:
        return symbol(sensor_error(tag)) if tag in self._faulty else ZERO

    def _reading(self, plant: InstrumentedPlant, choice: dict[str, str]) -> InstrumentedPlant:
        """The control system takes the chosen errors. Each first transmitter keeps its own."""
        if not choice:
            return plant
        errors = {sensor_error(x): self._error(tag) for x, tag in choice.items()}

        def rewired(exprs: dict[str, Expr], own: Container[str] = ()) -> dict[str, Expr]:
            return {
                x: substitute(
                    expr, errors | ({sensor_error(x): self._error(x)} if x in own else {})
                )
                for x, expr in exprs.items()
            }

        return replace(
            plant,
            rates=rewired(plant.rates),
            laws=rewired(plant.laws),
            limits={n: replace(x, h=substitute(x.h, errors)) for n, x in plant.limits.items()},
            readings=rewired(plant.readings, choice),
            frozen=rewired(plant.frozen, choice),
        )

    def _with_readings(self, plant: InstrumentedPlant) -> InstrumentedPlant:
        given = self._exposure
        readings = {
            tag: without_errors(plant.readings[variable])
            + (symbol(sensor_error(tag)) if tag in given.sensors else ZERO)
            for tag, variable in self.variables.items()
            if tag in given.switches
        }
        if not readings:
            return plant
        notes = list(plant.notes)
        for x, tags in self._voters.items():
            notes.append(
                f"The laws may read any voter on {x}, and take its error: {listing(tags)}."
            )
        unread = [tag for tag in readings if tag not in self._voters.get(self.variables[tag], ())]
        if given.sensors and unread:
            notes.append(
                "Transmitters that share no other's error, and that no law reads: "
                f"{listing(unread)}."
            )
        frozen = plant.frozen | {tag: readings[tag] for tag in given.frozen if tag in readings}
        readings |= plant.readings
        readings = {name: readings[name] for name in given.switches}
        return replace(plant, readings=readings, frozen=frozen, notes=tuple(notes))


def _described(plant: InstrumentedPlant, choice: dict[str, str]) -> InstrumentedPlant:
    clauses = (
        f"{LAWS_READ} {f'the first transmitter of {x}' if tag == x else tag}"
        for x, tag in choice.items()
    )
    return replace(plant, interpretation=(*plant.interpretation, *clauses))
