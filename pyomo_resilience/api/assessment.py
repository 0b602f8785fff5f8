"""`assess` and `sweep`: a safety engineer's scenarios, proved on a model."""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from numbers import Real
from typing import Any

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.question import Question
from pyomo_resilience.model.safeguards import Alarm, Relief, Trip, shown
from pyomo_resilience.model.scenarios import Scenario
from pyomo_resilience.model.unassessed import Unassessed
from pyomo_resilience.reading.scenarios.questions import Study, questions_of
from pyomo_resilience.reading.scenarios.resolution import scenario_list, span_of_time
from pyomo_resilience.reading.scenarios.sweeps import swept, with_each_failed
from pyomo_resilience.results.rendering.progress import progress_bar
from pyomo_resilience.results.scenarios.assessment import Assessment, answers_of
from pyomo_resilience.results.scenarios.peaks import Reread
from pyomo_resilience.results.scenarios.witness import (
    ScenarioFault,
    as_interpreted,
    restarted,
    trajectory_of,
)
from pyomo_resilience.search.scenarios.folder import ProofFolder
from pyomo_resilience.search.scenarios.operation import in_normal_operation
from pyomo_resilience.search.scenarios.proving import answer_all
from pyomo_resilience.simulation.trajectory import Trajectory, Witness
from pyomo_resilience.wording import listing

_MOST_EFFORT = 1000

_log = logging.getLogger(__name__)


def assess(
    model: Any,
    scenarios: Iterable[Scenario],
    *,
    horizon: Any,
    effort: float = 1,
    executor: Executor | None = None,
    cache: str | os.PathLike[str] | None = None,
) -> Assessment:
    """Prove how long the plant stays inside its limits in each scenario, from normal operation.

    A unit needs only `limits` and `start`, or else `normal` and `envelope`. Nothing has to recover,
    so batches work. The model is left exactly as it was.

    Args:
        model: A Pyomo model with at least one block annotated.
        scenarios: What fails, and which alarms and trips there are. `sweep` builds such a list.
        horizon: How far to follow each scenario. `math.inf` asks for all time.
        effort: Multiplies the work that the search may do. A reason says when more may help.
        executor: Any `concurrent.futures.Executor`, to prove scenarios in parallel. The review
            (`to_html`, `to_excel` and so on) uses it too, for as long as it is open.
        cache: A folder that keeps each finished proof. A later study checks and reuses those whose
            equations and question are unchanged, so an interrupted one goes on where it stopped.
            The review's proofs are kept there too.

    Returns:
        A mapping from each scenario's name to its `ScenarioResult`, worst first. One whose failure
        raises an error is NOT_CERTIFIED and has an `error`, and the others are proved as usual.

    Raises:
        ModelError: The model, an annotation, a name or a safeguard cannot be used.
        SoundnessError: A witness beats a proved time, and no scenario has a result.
        WorkerError: A worker of the executor failed, and no scenario has a result.

    Example:
        >>> import pyomo_resilience as pr
        >>> from pyomo_resilience.flowsheets import cooled_reactor
        >>> trip = pr.Trip("reactor.T", above=343.15, delay=20, actions={"reactor.feed": 0})
        >>> tripped = pr.Scenario("No cooling", causes={"reactor.valve": 0}, trips=[trip])
        >>> pr.assess(cooled_reactor.annotated(), [tripped], horizon=20_000)["No cooling"]
        <ScenarioResult: 'No cooling' is CERTIFIED, and safe for 20000 s>
    """
    check_executor(executor)
    effort = checked_effort(effort)
    folder = None if cache is None else ProofFolder(cache)
    study, raised = Study(model, scenario_list(scenarios), horizon), dict[str, Exception]()
    kept = None if cache is None else os.path.abspath(cache)
    posed = [replace(q, effort=effort, cache=kept) for q in study.questions(raised.__setitem__)]
    if posed and raised:  # now, since the others may take hours
        _log.warning(
            "The study goes on without %s. %s", listing(map(repr, raised), 3), [*raised.values()][0]
        )
    questions = in_normal_operation(posed, executor, raised.__setitem__)
    with progress_bar("Assessing", len(questions)) as advance:
        answers = answer_all(questions, executor, advance, folder, raised.__setitem__)
    failed = [scenario for scenario in study.scenarios if scenario.name in raised]
    if not answers:
        raise raised[failed[0].name]
    unit = answers[0].question.plant.time_unit
    errors = [Unassessed.of(study.names.timed(each, unit), raised[each.name]) for each in failed]
    return Assessment(answers, reread(model), executor, errors)


def check_executor(executor: Any) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise ModelError(f"executor: expected a concurrent.futures.Executor, got {executor!r}.")


def checked_effort(effort: Any) -> float:
    if (
        isinstance(effort, bool)
        or not isinstance(effort, Real)
        or not 0 < float(effort) <= _MOST_EFFORT
    ):
        raise ModelError(
            f"effort: expected a number above 0 and at most {_MOST_EFFORT}, got {effort!r}. "
            "The default is 1, and 4 allows four times the work."
        )
    return float(effort)


def longest_required(model: Any, scenarios: Iterable[Scenario]) -> float:
    """Return the default horizon, which is the longest of the scenarios' required times.

    The model's own span of time is not used, since it is often only a placeholder.
    """
    scenarios = scenario_list(scenarios)
    if open_ended := [repr(s.name) for s in scenarios if s.required is None]:
        raise ModelError(
            f"There is no horizon, and no required time for {listing(open_ended, 3)}. Say for how "
            "long the plant must stay inside its limits: give horizon=, such as '6 h', or to the "
            "command --horizon. Or set horizon in the model's file, or state each required time."
        )
    raised: dict[str, Exception] = {}
    posed = Study(model, scenarios, scenarios[0].required).questions(raised.__setitem__)
    if (first := next(posed, None)) is None:
        raise raised[scenarios[0].name]
    unit = first.plant.time_unit
    return max(span_of_time(s.required, unit, f"required of {s.name!r}") for s in scenarios)


def reread(model: Any) -> Reread:
    """For the peak of a variable that a scenario's equations have eliminated."""
    return Reread(_Watcher(model))


class _Watcher:
    """Keeps its reading of the model, since one peak is often asked of every scenario in turn."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._last: tuple[str, Study] | None = None

    def __call__(self, question: Question, name: Any) -> tuple[Question, str]:
        last, self._last = self._last, None
        if last is None or last[0] != shown(name):
            last = shown(name), Study(self._model, [question.scenario], question.horizon)
        found = _watching(last[1], question, name)
        self._last = last
        return found


def _watching(study: Study, question: Question, name: Any) -> tuple[Question, str]:
    """An alarm on the variable makes it a reading, and is then taken away again."""
    scenario, full = question.scenario, study.names.find(name, "peak").name
    watch = Alarm(full, below=sys.float_info.max, tag=f"{full} for its peak")
    asked = study.names.resolved(replace(scenario, alarms=[*scenario.alarms, watch]))
    (now,) = in_normal_operation([study.question(asked)])
    idle = question.plant.idle
    was = replace(
        question.plant, ranges={u: r for u, r in question.plant.ranges.items() if u not in idle}
    )
    for plant in (each.plant for each in now.interpretations):
        parts = ("rates", "laws", "ranges", "start", "limits", "signals", "implicit_equations")
        if all(getattr(was, part).items() <= getattr(plant, part).items() for part in parts):
            return replace(now, scenario=scenario, effort=question.effort), full
    raise ModelError(
        f"peak: the model has changed since it was assessed. Assess it again for {full}."
    )


def sweep(
    model: Any,
    *,
    pairs: bool = False,
    errors: Mapping[Any, Any] | None = None,
    alarms: Sequence[Alarm] = (),
    trips: Sequence[Trip] = (),
    reliefs: Sequence[Relief] = (),
    each_failed: bool = False,
    required: Any = None,
) -> list[Scenario]:
    """Every single failure as a scenario. `assess` ranks them, worst first.

    Each input that can fail is stuck at either end of its range, and is free in it. Each
    transmitter reads high, reads low, and is frozen. That is each variable that a law, an alarm or
    a trip may measure, and includes an integrator or a filter unless `controller_states` lists it.

    Args:
        model: An annotated model.
        pairs: Also every pair of those failures, on two different inputs or sensors.
        errors: {name: size} of a sensor's error. Default: twice the distance from its normal value
            to its farthest limit; with no limit, a fifth of that value, or if that is zero, what
            moves a law by a fifth of its input's range. A size of 0 is named with 0 beside each
            error, and is not swept.
        alarms: For every scenario.
        trips: For every scenario.
        reliefs: For every scenario.
        each_failed: Also each of those scenarios with each safeguard that acts failed in turn.
        required: For every scenario.

    Raises:
        ModelError: The model or an argument cannot be used, nothing can fail, or there would be
            more than 100,000 scenarios.

    Example:
        >>> from pyomo_resilience.flowsheets import cooled_reactor
        >>> for scenario in sweep(cooled_reactor.annotated(), errors={"reactor.T": 30}):
        ...     print(scenario.name)
        reactor.valve stuck at 0
        reactor.valve stuck at 1
        reactor.valve free in (0, 1)
        reactor.T reads 30 high
        reactor.T reads 30 low
        reactor.T reading frozen
    """
    template = Scenario(
        "sweep",
        sensors=errors or {},
        alarms=alarms,
        trips=trips,
        reliefs=reliefs,
        required=required,
    )
    scenarios = swept(model, template, pairs)
    return with_each_failed(scenarios) if each_failed else scenarios


def scenario_fault(faults: Any) -> ScenarioFault | None:
    """Return the fault of a scenario's witness, if `simulate` was given one."""
    given = faults.faults if isinstance(faults, Witness) else faults
    given = list(given) if isinstance(given, list | tuple) else [given]
    if not any(isinstance(fault, ScenarioFault) for fault in given):
        return None
    if len(given) > 1:
        raise ModelError(
            "faults: a scenario's witness is replayed alone. Add causes to the scenario."
        )
    return given[0]


def reenact(
    model: Any, fault: ScenarioFault, until: Any, initial: Any, disturbances: Any
) -> Trajectory:
    """Replay a scenario's witness, on a model as it is now or on the plant of an assessment."""
    if not isinstance(model, Assessment):
        (question,) = questions_of(model, [fault.scenario], fault.duration)
    elif (
        found := answers_of(model).get(fault.scenario.name)
    ) and found.question.scenario == fault.scenario:
        question = found.question
    else:
        raise ModelError(f"faults: {fault.scenario.name!r} is not a scenario of this assessment.")
    question = as_interpreted(question, fault)
    end = None if until is None else span_of_time(until, question.plant.time_unit, "until")
    return trajectory_of(question, restarted(question, fault.course, initial, disturbances), end)
