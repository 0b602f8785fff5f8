"""Keeps a designed model as it was, to design it again for other required times."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

from pyomo.core import Objective, maximize

from pyomo_resilience.errors import DesignError, ModelError, unwarned
from pyomo_resilience.model.legend import Label
from pyomo_resilience.reading.annotation.components import ANNOTATION
from pyomo_resilience.reading.annotation.keys import ResolvedKey
from pyomo_resilience.reading.annotation.resolution import Annotation, Rule, annotation_of
from pyomo_resilience.reading.annotation.vocabulary import Vocabulary
from pyomo_resilience.reading.extraction.components.equations import (
    physical_blocks,
    resilience_blocks,
)
from pyomo_resilience.reading.extraction.components.side_effects import quietly
from pyomo_resilience.reading.extraction.components.working_copy import WorkingCopy
from pyomo_resilience.results.designs.contents import DesignVariable, Optimum, Statement
from pyomo_resilience.results.designs.cost_curve import CostPoint, RequiredTimes
from pyomo_resilience.wording import first_line

from .shared.deferral import rows_deferred


def statement_of(model: Any, design: Iterable[str]) -> Statement:
    """The objective and the named design variables, with the units that the model gives them."""
    vocabulary = Vocabulary(physical_blocks(model))

    def label(data: Any) -> Label:
        scale = vocabulary.converter(ResolvedKey("", {None: data})).scale()
        return Label(unit=scale.name if scale else "")

    (objective,) = model.component_data_objects(Objective, active=True)
    found = {name: data for name in design if (data := model.find_component(name)) is not None}
    variables = {name: DesignVariable(label(data), *data.bounds) for name, data in found.items()}
    return Statement(objective.name, label(objective.expr), objective.sense == maximize, variables)


class Redesign:
    """A copy of a model at its optimum, and the designs that have been found from it.

    The copy is made at once, since the user may go on to change the model, as a sweep does.
    """

    def __init__(
        self,
        model: Any = None,
        optimize: Callable[[Any, Executor | None], Optimum] | None = None,
    ) -> None:
        self._original, self._optimize, self._copy = model, optimize, None
        self._points: dict[float, CostPoint] = {}
        self._why_not = "it was unpickled, or is a point of another's curve"
        if model is not None:
            try:
                with quietly():  # Pyomo logs an error for a private field that it cannot copy
                    self._copy = model.clone()
            except Exception as error:  # whatever the user has attached; the design still stands
                self._why_not = f"Pyomo could not clone it ({first_line(error)})"

    def __reduce__(self) -> tuple[Any, ...]:
        """A result is pickled and copied without its model."""
        return Redesign, (), {"_points": self._points}

    def point(self, required: RequiredTimes, time: float, executor: Executor | None) -> CostPoint:
        """The best design where the longest required time is `time`."""
        if time not in self._points:
            if self._copy is None or self._optimize is None:
                raise ModelError(
                    f"This result has no model to design for other times, since {self._why_not}. "
                    "Call optimize for each time."
                )
            try:
                with unwarned():  # the point's own result names its assumptions
                    found = self._optimize(self._model_for(required.at(time)), executor)
            except (DesignError, ModelError) as error:
                self._points[time] = CostPoint(time, None, None, str(error))
            else:
                self._points[time] = CostPoint(time, found.objective, found)
        return self._points[time]

    def _model_for(self, required: RequiredTimes) -> Any:
        """The block is rebuilt and not replaced, so it keeps the user's rows and its starts."""
        assert self._copy is not None
        with quietly():
            model = self._copy.clone()
        # A rule may close over the user's model, which a clone leaves as it is.
        on_the_copy = partial(_mapped, WorkingCopy(self._original, model, []))
        for unit, annotation in _annotations(model):
            vars(unit)[ANNOTATION] = replace(
                annotation,
                fault_time=required.faults.get(unit.name, annotation.fault_time),
                barrier=annotation.barrier and on_the_copy(annotation.barrier),
                controller={key: on_the_copy(law) for key, law in annotation.controller.items()},
            )
        (block,) = resilience_blocks(model)
        if required.horizon is not None:
            block.horizon = required.horizon
            block.scenarios = tuple(
                replace(each, required=required.scenarios.get(each.name))
                for each in block.scenarios
            )
        with rows_deferred():
            block.rebuild()
        return model


def _annotations(model: Any) -> Iterator[tuple[Any, Annotation]]:
    for unit in physical_blocks(model):
        if (annotation := annotation_of(unit)) is not None:
            yield unit, annotation


def _mapped(space: WorkingCopy, rule: Rule) -> Rule:
    return lambda unit, when: space.to_working_copy(rule(unit, when))
