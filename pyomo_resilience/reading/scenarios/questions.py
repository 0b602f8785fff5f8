"""Turns a model and its scenarios into `Question`s, which no longer refer to Pyomo."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pyomo_resilience.errors import ModelError, OnError
from pyomo_resilience.model.legend import Legend
from pyomo_resilience.model.question import Question, Threshold
from pyomo_resilience.model.scenarios import Scenario
from pyomo_resilience.reading.extraction.options import Exposure
from pyomo_resilience.reading.extraction.settings import CannotBeSet

from .legends import legend_for
from .readings import Readings
from .resolution import ModelNames, horizon_of
from .shared_data import SharedData
from .threshold_checks import ThresholdChecks
from .transmitters import FurtherTransmitters


def questions_of(
    model: Any, scenarios: Iterable[Scenario], horizon: Any, unset_trips: int = 0
) -> list[Question]:
    """Pose each scenario. Its plant is the same whichever others are posed with it.

    The thresholds of the last `unset_trips` are still to be found, and so are not checked.
    """
    study = Study(model, scenarios, horizon)
    return [study.question(scenario, unset_trips) for scenario in study.scenarios]


class Study:
    """Poses scenarios on one model, which is read as seldom as they allow.

    Attributes:
        scenarios: In full names and the model's units. A name that the model lacks is refused
            here, before anything is read.
    """

    def __init__(self, model: Any, scenarios: Iterable[Scenario], horizon: Any) -> None:
        horizon_of(horizon, None)
        self._model, self._written, self._horizon = model, list(scenarios), horizon
        self.names = ModelNames.of(model)
        self.scenarios = [self.names.resolved(scenario) for scenario in self._written]
        self._plants = SharedData(Readings(model, self.names), self._exposures())
        self._legend: Legend | None = None
        self._checks: dict[int, tuple[ThresholdChecks, object]] = {}

    def _exposures(self) -> Iterator[Exposure]:
        for scenario in self.scenarios:
            with suppress(ModelError):  # which it raises again when it is posed
                yield self._transmitters(scenario).exposure

    def _transmitters(self, scenario: Scenario) -> FurtherTransmitters:
        return FurtherTransmitters(self.names, Exposure.of(scenario), scenario.trips)

    def question(self, scenario: Scenario, unset_trips: int = 0) -> Question:
        """Pose a scenario that `names` has resolved."""
        try:
            return self._posed(scenario, unset_trips)
        except ModelError as error:
            raise _named(scenario, error) from None

    def questions(self, on_error: OnError) -> Iterator[Question]:
        """Pose each scenario whose failure can be read, and hand over the others' errors.

        A mistake in the model, a safeguard, a name or a time is raised, to be put right at once.
        """
        unit, failed = None, []
        for scenario in self.scenarios:
            try:
                question = self._posed(scenario)
            except Exception as error:
                named = _named(scenario, error) if isinstance(error, ModelError) else error
                if len(self.scenarios) == 1 or not self._is_of_the_failure(scenario, error):
                    raise named from None
                on_error(scenario.name, named)
                failed.append(scenario)
            else:
                unit = question.plant.time_unit
                yield question
        for scenario in failed:  # only the others have shown the model's unit of time
            self.names.timed(scenario, unit)

    def _is_of_the_failure(self, scenario: Scenario, error: Exception) -> bool:
        """Whether the error goes away with the causes and the sensors' errors."""
        if isinstance(error, CannotBeSet):
            return False
        sound = replace(scenario, causes={}, sensors={})
        try:
            self._posed(sound if isinstance(error, ModelError) else sound.with_safeguards([]))
        except Exception as other:
            return str(other) != str(error)
        return True

    def _posed(self, scenario: Scenario, unset_trips: int = 0) -> Question:
        further = self._transmitters(scenario)
        plant, *others = further.added_to(self._plants.plants(further.exposure))
        unit = plant.time_unit
        timed = self.names.timed(scenario, unit)
        self._legend = self._legend or legend_for(self._model, self.names, self._written, unit)
        horizon = horizon_of(self._horizon, unit)
        question = Question(plant, timed, horizon, self._legend, alternatives=tuple(others))
        _refuse_valueless(question)
        # Plants that share the very same start differ only in what fails.
        checks, _ = self._checks.setdefault(id(plant.start), (ThresholdChecks(), plant.start))
        return checks.checked(question, _set_thresholds(question, unset_trips))


def _named(scenario: Scenario, error: ModelError) -> ModelError:
    return ModelError(f"Scenario {scenario.name!r}: {error}")


def _set_thresholds(question: Question, unset_trips: int) -> list[Threshold]:
    thresholds = question.thresholds
    trips = [name for name, each in thresholds.items() if each.switch.kind == "trip"]
    unset = trips[len(trips) - unset_trips :]
    return [each for name, each in thresholds.items() if name not in unset]


def _refuse_valueless(question: Question) -> None:
    for name in question.plant.valueless:
        if name not in question.caused:
            raise ModelError(
                f"{name} has no law and no value, so it is not known what it does. Set and fix "
                "its value, give it a law with controller=, or make it a cause."
            )
        if name not in question.replaced:
            raise ModelError(
                f"{name} has no law and no value, so it is not known what it does until the "
                "failure. Set and fix its value, or give it a law with controller=."
            )
