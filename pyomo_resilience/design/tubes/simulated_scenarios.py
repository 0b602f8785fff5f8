"""Estimates a design's slack in a scenario, from its worst trajectory. It proves nothing."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_resilience.check.scenarios.operation import disturbed_laws, normal_problem, valueless
from pyomo_resilience.model.flows import RECYCLE
from pyomo_resilience.model.question import Question, without_errors
from pyomo_resilience.numerics.algebra.expression import exact
from pyomo_resilience.reading.scenarios.evaluation import Evaluator, middle_of
from pyomo_resilience.search.cycles.disturbed import simulated_box
from pyomo_resilience.simulation.scenarios.endless import with_an_end
from pyomo_resilience.simulation.scenarios.runs import Runner
from pyomo_resilience.simulation.scenarios.witness_search import WitnessSearch

from .rooms import LIMIT, NONE, THRESHOLD, Room


class SimulatedScenarios:
    """A room is the least distance to a limit or a threshold, as a share of its `scales` entry.

    Each scale is that distance in normal operation, at the first design that is simulated.
    """

    def __init__(self, scales: dict[Room, float]) -> None:
        self.scales = scales

    def rooms(self, question: Question) -> dict[Room, float]:
        """Until the question's horizon, and in the worst of its interpretations."""
        rooms: dict[Room, float] = {}
        for part in question.interpretations:
            for key, room in (*self._to_limits(part), *self._to_thresholds(part)):
                rooms[key] = min(room, rooms.get(key, room))
        return rooms

    def _scale(self, key: Room, distance: float) -> float:
        return self.scales.setdefault(key, abs(distance) if 0 < abs(distance) < math.inf else 1.0)

    def _to_limits(self, question: Question) -> Iterator[tuple[Room, float]]:
        """Each limit is moved out by its scale, so that a run also shows by how much it fails."""
        problem = with_an_end(question.problem())
        # No proof goes on past a recycle's pole, so that counts as a limit.
        poles = {name: h for name, h in problem.bounds.items() if name.startswith(RECYCLE)}
        problem = replace(problem, limits=problem.limits | poles)
        keys = [(question.scenario.name, LIMIT, name) for name in problem.limits]
        if not self.scales.keys() >= set(keys):
            for key, distance in zip(keys, Runner(problem).rooms.tolist(), strict=True):
                self._scale(key, distance)
        scales = np.array([self.scales[key] for key in keys])
        eased = {key[2]: problem.limits[key[2]] + exact(self.scales[key]) for key in keys}
        search = WitnessSearch(replace(problem, limits=eased))
        witness, rough = search.worst
        worst = Runner(search.problem).run(witness)
        least = np.fmin.reduce([worst.least, *(r.least for r in search.runs if r is not rough)])
        # The rough runs only add to what is known of the limits that the worst does not approach.
        least = np.where(least < worst.least - 0.01 * scales, least, worst.least)
        end = float(worst.times[-1]) if worst.halt else worst.exit_time
        for key, room in zip(keys, (least / scales - 1).tolist(), strict=True):
            if key[2] == worst.limit and end < problem.horizon:
                room = NONE - (1 - end / problem.horizon)
            yield key, room if math.isfinite(room) else NONE

    def _to_thresholds(self, question: Question) -> Iterator[tuple[Room, float]]:
        """A plant that trips before anything fails is no design."""
        plant = question.plant
        for threshold in question.thresholds.values():
            if question.can_act(threshold.switch) and threshold.switch.release is None:
                margin = -without_errors(threshold.margin(plant))
                distance = Evaluator(normal_problem(plant).plant, margin)
                if math.isfinite(least := distance.least(plant.start)):
                    key = (
                        question.scenario.name,
                        THRESHOLD,
                        f"{threshold.switch.kind} {threshold.tag}",
                    )
                    yield key, least / self._scale(key, distance.at(middle_of(plant.start)))


def in_simulated_operation(question: Question) -> Question:
    """The question from wherever simulations of the stated disturbances take the plant."""
    start = dict(question.plant.start)
    for law in disturbed_laws(question):
        if valueless(question.plant).isdisjoint(law.free):
            start |= simulated_box(law)
    return replace(question, operation=replace(question.operation, start=start))
