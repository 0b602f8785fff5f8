"""Finds the disturbed operation of a study's plant, and a witness that really begins in it."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from flint import fmpq

from pyomo_resilience.check.reach.flowpipes import EVIDENCE_ERRORS
from pyomo_resilience.check.scenarios.operation import OperationCheck, disturbed_laws, valueless
from pyomo_resilience.errors import OnError, raise_it, reported
from pyomo_resilience.model.digests import key_of
from pyomo_resilience.model.problem import KeptBox, Problem
from pyomo_resilience.model.question import Question
from pyomo_resilience.numerics.algebra.expression import nearest
from pyomo_resilience.search.parts.units import is_worth_dividing
from pyomo_resilience.search.scheduling import TUBE_SIZE, run_all

from .folder import folder_at

if TYPE_CHECKING:
    from pyomo_resilience.search.cycles.disturbed import Swing
    from pyomo_resilience.simulation.scenarios.runs import TubeWitness

_EXTREMES = 6  # states whose highest and lowest visits are tried as a witness's start


def in_normal_operation(
    questions: Sequence[Question], executor: Executor | None = None, on_error: OnError = raise_it
) -> list[Question]:
    """The same questions, from wherever the stated disturbances take the plant.

    Scenarios that share a plant share its search and its check. One is left out if `on_error` has
    taken its error.
    """
    from pyomo_resilience.search.cycles.disturbed import Swing

    laws = []
    for question in questions:
        with reported(question.scenario.name, on_error):
            laws.append((question, _named_laws(question)))
    tasks = {
        name: (law, question.cache)
        for question, named in laws
        for name, law in named.items()
        if valueless(question.plant).isdisjoint(law.free)
    }
    errors: dict[str, Exception] = {}
    swings = run_all(_swing, tasks, executor, size=TUBE_SIZE, on_error=errors.__setitem__)
    checker, found = OperationCheck(), []
    for question, named in laws:
        with reported(question.scenario.name, on_error):
            for name in (name for name in named if name in errors):
                raise errors[name]
            own = [swings.get(name) or Swing(KeptBox(law.start)) for name, law in named.items()]
            if own:
                operation = checker.operation(question, [swing.kept for swing in own])
                visited = max((swing.visited for swing in own), key=len)
                question = replace(question, operation=replace(operation, visited=visited))
            found.append(question)
    return found


def _swing(task: tuple[Problem, str | None]) -> Swing:
    """From the study's folder, if it is there undamaged. Its box is checked like any other."""
    from pyomo_resilience.search.cycles.disturbed import Swing, swing_of

    law, folder = task[0], folder_at(task[1])
    if folder is None:
        return swing_of(law)
    with contextlib.suppress(*EVIDENCE_ERRORS):
        text, digest = json.loads(folder.read(("operation", law)) or "")
        if digest == key_of(text).hex():
            box, tubes, visited = json.loads(text)
            box = {x: (fmpq(lo), fmpq(hi)) for x, (lo, hi) in box.items()}
            visited = {x: np.array(row, float) for x, row in visited.items()}
            return Swing(KeptBox(box, tuple(tubes)), visited)
    found = swing_of(law)
    box = {x: list(map(str, ends)) for x, ends in found.kept.box.items()}
    text = json.dumps([box, found.kept.tubes, {x: r.tolist() for x, r in found.visited.items()}])
    folder.write(("operation", law), [text, key_of(text).hex()])
    return found


def _named_laws(question: Question) -> dict[str, Problem]:
    before = f"normal operation before {question.scenario.name!r}"
    return {f"part {at} of {before}": law for at, law in enumerate(disturbed_laws(question), 1)}


def _reached_starts(
    question: Question, wanted: dict[str, float], telling: Collection[str]
) -> Iterator[dict[str, float]]:
    """The nearest point of the stated start, and visited states that lie towards the wanted one.

    Then those at which one of the `telling` states is highest or lowest.
    """
    stated = wanted | {  # a Ramp or a Stuck adds states that the plant itself does not have
        x: min(max(wanted[x], nearest(lo)), nearest(hi))
        for x, (lo, hi) in question.plant.start.items()
    }
    yield stated
    if visited := question.operation.visited:
        points = np.array(list(visited.values()))  # (states, visits)
        ends = np.array([list(map(nearest, question.start[x])) for x in visited]).T
        towards = np.array([wanted[x] for x in visited]) - ends.mean(axis=0)
        towards /= np.maximum(ends[1] - ends[0], 1e-300) ** 2 + 1e-300
        rows = points[[x in telling for x in visited]][:_EXTREMES]
        extremes = rows.argmin(axis=1), rows.argmax(axis=1)
        for at in np.unique([(towards @ points).argmax(), *np.concatenate(extremes)]):
            inside = np.clip(points[:, at], *ends).tolist()
            yield stated | dict(zip(visited, inside, strict=True))


def really_begun(question: Question, problem: Problem, course: TubeWitness) -> TubeWitness:
    """A corner of the box around disturbed operation may be a state that the plant never has."""
    from pyomo_resilience.simulation.scenarios.witness_search import followed

    if question.start == question.plant.start:
        return course
    telling: Collection[str] = problem.plant.rates
    if course.limit is not None and is_worth_dividing(problem):  # most states are far from it
        telling = problem.plant.closure(problem.limits[course.limit].symbols, problem.defined)
    starts = list(_reached_starts(question, course.start, telling))
    if starts[0] == course.start:
        return course
    courses = (followed(problem, replace(course, start=start)) for start in starts)
    return min(courses, key=lambda each: (each.exit_time, each.margin))
