"""Searches for each scenario's tubes and for its witness, here or on an executor."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pyomo_resilience.check.tubes.claims import Tube
from pyomo_resilience.model.problem import Problem
from pyomo_resilience.model.question import Question
from pyomo_resilience.search.scheduling import TUBE_SIZE, run_all

from .answer import Answer, worst_of
from .folder import ProofFolder, checked
from .operation import really_begun

if TYPE_CHECKING:
    from pyomo_resilience.search.reach.proving import Proof
    from pyomo_resilience.simulation.scenarios.runs import TubeWitness

_Task = list[tuple[Problem, float, bool]]  # each interpretation, its effort and is_all_or_nothing
_Proved = list[tuple["Proof", "TubeWitness"]]
_NO_TUBE = Tube(np.zeros(1), {}, {}, {}, {}, np.zeros((2, 0, 0)))


def answer_all(
    questions: Sequence[Question],
    executor: Executor | None = None,
    advance: Callable[[], None] = lambda: None,
    folder: ProofFolder | None = None,
) -> list[Answer]:
    """The tasks are bare problems, so a scenario's name, tags and required time cost no proof."""
    tasks = {
        repr(q.scenario.name): [
            (i.problem(), q.effort, q.is_all_or_nothing) for i in q.interpretations
        ]
        for q in questions
    }
    if executor is not None:
        from pyomo_resilience.search.reach.compilation import compile_engine

        compile_engine()  # or else each worker would
    found = {} if folder is None else _reused(tasks, folder, executor)
    for _ in found:
        advance()

    def keep(name: str, proved: _Proved) -> None:
        if folder is not None:
            folder.write(tasks[name], [proof for proof, _ in proved])

    fresh = {name: task for name, task in tasks.items() if name not in found}
    found |= run_all(_search_each, fresh, executor, advance, size=TUBE_SIZE, finished=keep)
    answers = []
    for question, name in zip(questions, tasks, strict=True):
        parts = zip(question.interpretations, tasks[name], found[name], strict=True)
        answers.append(
            worst_of(
                [
                    Answer.of(
                        each,
                        proof.evidence,
                        proof.claims,
                        course=really_begun(each, problem, witness),
                        needs_more_effort=proof.needs_more_effort,
                    )
                    for each, (problem, *_), (proof, witness) in parts
                ]
            )
        )
    return answers


def answer(question: Question) -> Answer:
    """A study's folder may have been deleted since, or be on another machine."""
    is_kept = question.cache is not None and os.access(question.cache, os.W_OK)
    return answer_all([question], folder=ProofFolder(question.cache) if is_kept else None)[0]


def _reused(
    tasks: dict[str, _Task], folder: ProofFolder, executor: Executor | None
) -> dict[str, _Proved]:
    kept = {name: (task, text) for name, task in tasks.items() if (text := folder.read(task))}
    found = run_all(_check_each, kept, executor, size=TUBE_SIZE)
    return {name: proved for name, proved in found.items() if proved}


def _check_each(kept: tuple[_Task, str]) -> _Proved:
    """Empty if the evidence does not hold. A witness is quick to find, so none is kept."""
    from pyomo_resilience.simulation.scenarios.witness_search import WitnessSearch

    problems = [problem for problem, *_ in kept[0]]
    proofs = zip(checked(problems, kept[1]) or (), problems, strict=False)
    return [(_light(proof), WitnessSearch(problem).witness()) for proof, problem in proofs]


def _search_each(task: _Task) -> _Proved:
    from pyomo_resilience.simulation.scenarios.witness_search import WitnessSearch

    from .safeguards import prove_scenario

    found = []
    for problem, effort, is_all_or_nothing in task:
        witnesses = WitnessSearch(problem)
        proof = prove_scenario(problem, effort, witnesses, is_all_or_nothing)
        found.append((_light(proof), witnesses.witness()))
    return found


def _light(proof: Proof) -> Proof:
    """Its claims without their tube, which is too large to send or to keep."""
    return proof._replace(claims=replace(proof.claims, tube=_NO_TUBE, steps=()))
