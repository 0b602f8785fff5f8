"""Finds where a design makes the plant settle outside a start that has not moved with it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from pyomo_resilience.check.scenarios.operation import normal_problem
from pyomo_resilience.design.shared.model_edits import at_values
from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.scenarios import Scenario
from pyomo_resilience.numerics.algebra.expression import nearest
from pyomo_resilience.reading.scenarios.questions import questions_of
from pyomo_resilience.reading.scenarios.start_ups import running_state
from pyomo_resilience.wording import listing

from .reading import TubeReading

_SLACK, _NOISE = 0.05, 1e-3  # shares of a start's width and of a value, for a simulation's error


def settling_elsewhere(
    model: Any, reading: TubeReading, first_values: Sequence[tuple[Any, float | None]]
) -> Iterator[tuple[str, str]]:
    """Yield each such unit at the model's values, with an assumption.

    A plant that left its start at its `first_values` too is starting up, as its user meant it to.
    """
    suspects = {unit: _staying(reading, unit) for unit in reading.starts}
    if not any(suspects.values()) or not (outside := _outside(model)):
        return
    before: Mapping[str, float] = {}
    with suppress(ModelError), at_values(first_values):
        before = _outside(model)
    for unit, states in suspects.items():
        meant = () if unit in reading.unruled else before
        if found := [f"{x} = {outside[x]:.6g}" for x in states if x in outside and x not in meant]:
            yield (
                unit,
                f"A failure of {unit} is assumed to begin within its start, but with this design "
                f"it settles at {listing(found)}. Widen the start, or give the scenario an onset. "
                "A start follows the design only if neither its initial value nor an input with a "
                "controller is fixed.",
            )


def _staying(reading: TubeReading, unit: str) -> list[str]:
    """The states whose start need not be where the plant runs."""
    is_steered = any(len(at) > 1 for at in reading.settings.values())
    following = reading.starts[unit].nominal_points or {}
    return [
        x
        for x, is_free in reading.started[unit].items()
        if is_steered
        or not is_free
        or unit in reading.unruled
        or (x in reading.keys and reading.keys[x][1] not in following)
    ]


def _outside(model: Any) -> dict[str, float]:
    """Where each state settles in a simulation, if that is outside its start."""
    (question,) = questions_of(model, [Scenario("normal operation")], 1.0)
    found = {}
    for x, rest in running_state(normal_problem(question.plant))[0].items():
        lo, hi = map(nearest, question.plant.start[x])
        if max(lo - rest, rest - hi) > _SLACK * (hi - lo) + _NOISE * abs(rest):
            found[x] = rest
    return found
