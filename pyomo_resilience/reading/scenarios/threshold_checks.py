"""Checks a scenario's thresholds against the limits, and against normal operation."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any

from pyomo_resilience.check.scenarios.operation import normal_problem
from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.question import Question, Threshold, without_errors

from .evaluation import Evaluator
from .thresholds import threshold_at_limit


class ThresholdChecks:
    """Works each threshold out once, for all scenarios that have one plant until they fail."""

    def __init__(self) -> None:
        self._limits: dict[Any, tuple[float | None, Any]] = {}
        self._least: dict[Any, float] = {}

    def checked(self, question: Question, thresholds: Iterable[Threshold]) -> Question:
        """Refuse one beyond its limit. Assume one that has fired before anything fails."""
        thresholds, plant = list(thresholds), question.plant
        for threshold in thresholds:
            self._refuse_if_too_late(question, threshold)
        if not (doubts := tuple(self.doubts(question, thresholds))):
            return question
        return replace(question, plant=replace(plant, assumptions=(*plant.assumptions, *doubts)))

    def _refuse_if_too_late(self, question: Question, threshold: Threshold) -> None:
        plant, name, is_above = question.plant, threshold.switch.names[0], threshold.is_above
        # An interpretation of a sensor's error may leave limits out, and then has its own dict.
        if (key := (plant.readings[name], is_above, id(plant.limits))) not in self._limits:
            found = threshold_at_limit(plant, plant.readings[name], is_above)
            self._limits[key] = found, plant.limits  # which keeps that id from being used again
        limit = self._limits[key][0]
        if limit is not None and (threshold.level - limit) * (1 if is_above else -1) > 0:
            shown = question.legend.of(name).amount(limit, 10)
            raise ModelError(
                f"The {threshold.text(question.legend)} lies beyond its limit, {shown}, so it "
                "would come too late. Set it inside the limit."
            )

    def doubts(self, question: Question, thresholds: Iterable[Threshold]) -> Iterator[str]:
        """A trip that a cause or an error fires at once has not fired before anything fails."""
        plant, legend = question.plant, question.legend
        normal = cache(lambda: normal_problem(plant).plant)
        for threshold in (each for each in thresholds if question.can_act(each.switch)):
            trip, is_above, level = threshold
            key = *map(plant.readings.get, trip.names), trip.votes_needed, is_above, level
            if key not in self._least:
                trigger = Evaluator(normal(), without_errors(threshold.margin(plant)))
                self._least[key] = trigger.least(plant.start)
            if (least := self._least[key]) >= 0:
                name, (sign, side) = trip.names[0], (1, "lower") if is_above else (-1, "higher")
                yield (
                    f"The {threshold.text(legend)} is assumed to be meant, but it has fired before "
                    f"anything fails: {legend.name(name)} is no {side} "
                    f"than {legend.of(name).amount(level + sign * least)} anywhere in the start. "
                    "Check the threshold's units and its side."
                )
