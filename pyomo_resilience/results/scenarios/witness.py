"""A scenario's witness as the API returns it, and its simulation for `simulate` and plots."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.amounts import Stuck
from pyomo_resilience.model.question import Question
from pyomo_resilience.model.scenarios import Scenario
from pyomo_resilience.model.symbols import auxiliary, is_made_up, is_sensor_error, sensor_error
from pyomo_resilience.numerics.algebra.expression import nearest, symbol
from pyomo_resilience.search.scenarios.answer import Answer
from pyomo_resilience.simulation.curves import Watched
from pyomo_resilience.simulation.faults import Fault, Steps
from pyomo_resilience.simulation.trajectory import Trajectory, Witness
from pyomo_resilience.simulation.units.schedule import number
from pyomo_resilience.wording import listing

from .narration import time_text, witness_text

if TYPE_CHECKING:
    from pyomo_resilience.simulation.scenarios.runs import TubeWitness


@dataclass(frozen=True, kw_only=True)
class ScenarioFault(Fault):
    """One run of a scenario. `inputs` has its causes and `sensors` its errors, by full name."""

    scenario: Scenario
    sensors: Mapping[str, Any] = field(default_factory=dict)
    course: TubeWitness = field(repr=False)
    interpretation: tuple[str, ...] = ()  # of the model, where it has several


def fault_of(question: Question, course: TubeWitness) -> ScenarioFault:
    def taken(name: str, amount: Any) -> Any:
        if isinstance(amount, Stuck) and amount.lo is not None:
            return course.start[auxiliary("held", name)]
        values = course.free.get(name) or [amount[0] if isinstance(amount, tuple) else amount]
        return Steps(course.times, tuple(values)) if len(set(values)) > 1 else values[0]

    scenario, plant = question.scenario, question.plant
    return ScenarioFault(
        plant.limits[course.limit or next(iter(plant.limits))].unit,
        0.0,
        question.horizon,
        {name: taken(plant.symbols[name], amount) for name, amount in scenario.causes.items()},
        scenario=scenario,
        sensors={name: taken(sensor_error(name), e) for name, e in scenario.sensors.items()},
        course=course,
        interpretation=plant.interpretation,
    )


class NoWitness(Witness):
    """Stands in for the witness of a scenario that an error has kept from being simulated."""

    description = "No trajectory was followed, because of an error."
    onset, is_real = 0.0, False

    @property
    def fired(self) -> dict[str, float]:
        return {}

    def __repr__(self) -> str:
        return self.description


class ScenarioWitness(Witness):
    """The worst trajectory found for a scenario. Print it to read what failed, and to what value.

    If it passes no limit, `exit_time` is infinite and the rest is the nearest approach.
    `simulate(model, witness)` repeats it. `fired` has the time at which each safeguard first does.
    `onset` is when the failure begins, from the model's first time point. All other times count
    from that, and `initial` is the state at the first time point.
    `is_real` is whether it passes a limit in a way that the model allows, with nothing assumed.
    """

    description: str
    fired: dict[str, float]
    onset: float
    is_real: bool
    _answer: Answer

    def __init__(self, answer: Answer) -> None:
        question, course = answer.question, answer.course
        fault = fault_of(question, course)
        barrier = None
        if course.limit is not None and math.isfinite(course.exit_time):
            limit = question.plant.limits[course.limit]
            barrier = f"{limit.key}:{'upper' if limit.is_upper else 'lower'}"
        vars(self).update(
            unit=fault.unit,
            exit_time=course.exit_time,
            barrier=barrier,
            initial={x: value for x, value in course.start.items() if not is_made_up(x)},
            faults=(fault,),
            disturbances={
                u: Steps(course.times, values)
                for u, values in course.free.items()
                if u in question.plant.ranges and u not in question.caused
            },
            description=witness_text(answer),
            fired=dict(course.fired),
            onset=course.onset,
            stopped_at=course.halt[0] if course.halt else None,
            is_real=answer.is_failure_allowed and not answer.assumptions,
            _answer=answer,
        )

    @cached_property
    def trajectory(self) -> Trajectory | None:  # type: ignore[override]
        """Integrated when it is asked for: a sweep has many, of a plant that may be large."""
        answer = self._answer
        return None if math.isinf(self.exit_time) else trajectory_of(answer.question, answer.course)

    def __str__(self) -> str:
        return self.description

    def __repr__(self) -> str:
        return f"<Witness: {self.description}>"


def as_interpreted(question: Question, fault: ScenarioFault) -> Question:
    """The interpretation that the witness was found in, or else the nearest that is left."""
    wanted = set(fault.interpretation)
    return min(question.interpretations, key=lambda q: len(wanted ^ set(q.plant.interpretation)))


def restarted(
    question: Question, course: TubeWitness, initial: Any, disturbances: Any
) -> TubeWitness:
    """The witness for the plant as it is now, with any start and disturbances that are given."""
    problem = question.problem()
    start = {x: course.start.get(x, nearest(sum(e) / 2)) for x, e in problem.start.items()}
    for name, value in _by_name(initial, start, "initial", "a state").items():
        start[name] = number(value, f"initial[{name!r}]")
    steps: dict[str, Any] = {
        u: Steps(course.times, course.free[u]) if u in course.free else nearest(sum(ends) / 2)
        for u, ends in problem.free.items()
    }
    steps |= _by_name(disturbances, steps, "disturbances", "a disturbance")
    for u, given in steps.items():
        if not isinstance(given, Steps):
            steps[u] = Steps((0.0,), (number(given, f"disturbances[{u!r}]"),))
    times = tuple(sorted({0.0, *(time for each in steps.values() for time in each.times)}))
    free = {u: tuple(map(each, times)) for u, each in steps.items()}
    return replace(course, start=start, times=times, free=free)


def _by_name(given: Any, known: Mapping[str, Any], argument: str, kind: str) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise ModelError(f"{argument}: expected a dict by name, got {given!r}.")
    found = {}
    for name, value in (given or {}).items():
        if isinstance(name, tuple) and len(name) == 2:
            full = f"{getattr(name[0], 'name', name[0])}.{name[1]}"
            name = full if full in known else name[1]
        if name not in known:
            raise ModelError(f"{argument}: {name!r} is not {kind}. There are {listing(known)}.")
        found[name] = value
    return found


def trajectory_of(
    question: Question, course: TubeWitness, until: float | None = None
) -> Trajectory:
    """Up to the first limit or the horizon; with `until`, that far whatever happens."""
    from pyomo_resilience.simulation.scenarios.endless import with_an_end
    from pyomo_resilience.simulation.scenarios.runs import replay

    plant, problem = question.plant, question.problem()
    watch = {limit.variable: limit.expr for limit in plant.limits.values()}
    watch |= {name: symbol(u) for name, u in plant.symbols.items()}
    watch |= {f"reading of {name}": reading for name, reading in plant.readings.items()}
    problem = with_an_end(problem) if until is None else replace(problem, horizon=until)
    run = replay(problem, course, watch)
    exits = {}
    if run.limit is not None and math.isfinite(run.exit_time):
        exits[plant.limits[run.limit].unit] = run.exit_time
        if until is not None:
            run = replay(replace(problem, limits={}), course, watch)
    notes = []
    if run.times[-1] < problem.horizon and not (exits and until is None):
        last = time_text(question, float(run.times[-1]))
        notes.append(f"The equations could not be followed beyond {last}.")
    sides: dict[tuple[str, str, str], list[Any]] = {}
    for limit in plant.limits.values():
        level, values = nearest(limit.level), run.values[limit.variable]
        sides.setdefault((limit.unit, limit.key, limit.variable), [None, None])[limit.is_upper] = (
            level
        )
        room = (level - values) * (1 if limit.is_upper else -1)
        if until is not None and room[at := int(np.argmax(room < 0))] < 0 < at:
            crossing = np.interp(0.0, room[[at, at - 1]], run.times[[at, at - 1]])
            exits.setdefault(limit.unit, float(crossing))
    hidden = {x for x in run.values if is_made_up(x) and not is_sensor_error(x)} | set(
        plant.signals
    )
    arrays = {name: values for name, values in run.values.items() if name not in hidden}
    aliases = {(x[:at], x[at + 1 :]): x for x in arrays for at, c in enumerate(x) if c == "."}
    starts = {x: (nearest(lo), nearest(hi)) for x, (lo, hi) in question.start.items()}
    return Trajectory(
        run.times,
        arrays,
        tuple(
            Watched(unit, key, name, (lo, hi), starts.get(name, (float(arrays[name][0]),) * 2))
            for (unit, key, name), (lo, hi) in sides.items()
        ),
        (fault_of(question, course),),
        exits,
        plant.time_unit,
        tuple(notes),
        aliases | {(unit, key): name for unit, key, name in sides},
    )
