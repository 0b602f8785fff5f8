"""The options of the reader: which proof a model is read for, and what a scenario touches in it."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto

from pyomo_resilience.model.amounts import Stuck, numbers_in
from pyomo_resilience.model.scenarios import Scenario


class Purpose(Enum):
    """Bands rely on ranges. Tubes and cycles follow the plant in time from its start instead."""

    BANDS = auto()
    TUBES = auto()  # the whole plant, as one
    CYCLES = auto()  # each unit that has a start; the others are left to bands

    def follows(self, has_start: bool) -> bool:
        """Whether a unit is followed in time, so that its limits may be on anything that moves."""
        return self is Purpose.TUBES or (self is Purpose.CYCLES and has_start)


@dataclass(frozen=True)
class Exposure:
    """All that a reading of the model needs to know of a scenario, by full name."""

    settings: tuple[tuple[str, tuple[float, ...]], ...] = ()  # each with its stated extremes
    switches: tuple[str, ...] = ()  # what the safeguards read, failed or not
    sensors: tuple[str, ...] = ()
    causes: tuple[str, ...] = ()
    trips: tuple[str, ...] = ()  # the switches that a trip, an operator or a relief acts on
    sound: tuple[str, ...] = ()  # the sensors that are named with no error
    frozen: tuple[str, ...] = ()  # the sensors that keep their reading
    has_onset: bool = False  # so that profiles are followed
    true_values: tuple[str, ...] = ()  # the switches that only reliefs read
    for_bounds: tuple[str, ...] = ()  # the states and inputs that only some bound depends on
    lawless: tuple[str, ...] = ()  # inputs that are not set, but whose laws may not be relied on

    @classmethod
    def of(cls, scenario: Scenario) -> Exposure:
        values: dict[str, list[float]] = {}
        for given in (scenario.causes, *(each.actions for each in scenario.listed)):
            for name, amount in given.items():
                values.setdefault(name, []).extend(numbers_in(amount))
        acting = [each for each in scenario.listed if each.actions or each.kind == "trip"]
        read = {name for each in (*scenario.alarms, *scenario.trips) for name in each.names}
        return cls(
            tuple(sorted((name, (min(v), max(v)) if v else ()) for name, v in values.items())),
            tuple(sorted({name for each in scenario.listed for name in each.names})),
            tuple(sorted(scenario.sensors)),
            tuple(sorted(scenario.causes)),
            tuple(sorted({name for each in acting for name in each.names})),
            tuple(sorted(name for name, error in scenario.sensors.items() if error in (0, (0, 0)))),
            tuple(sorted(name for name, error in scenario.sensors.items() if error == Stuck())),
            scenario.onset is not None,
            tuple(sorted({relief.name for relief in scenario.reliefs} - read)),
        )

    @property
    def measured(self) -> tuple[str, ...]:
        return (*self.switches, *self.sensors)

    @property
    def names(self) -> tuple[str, ...]:
        return (*(name for name, _ in self.settings), *self.measured)


NO_SCENARIO = Exposure()
