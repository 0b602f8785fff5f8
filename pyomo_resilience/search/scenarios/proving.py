"""Searches for each scenario's tubes and for its witness, here or on an executor."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

from pyomo_resilience.check.scenarios.parts import without_tube
from pyomo_resilience.errors import OnError, raise_it, reported
from pyomo_resilience.model.problem import Problem
from pyomo_resilience.model.question import Question
from pyomo_resilience.search.parts.units import is_worth_dividing
from pyomo_resilience.search.scheduling import TUBE_SIZE, run_all

from .answer import Answer, worst_of
from .folder import ProofFolder, checked, entries_of, folder_at
from .operation import really_begun

if TYPE_CHECKING:
    from pyomo_resilience.search.reach.proving import Proof
    from pyomo_resilience.simulation.scenarios.runs import TubeWitness

# Each interpretation, with the question's effort, is_all_or_nothing and methods.
_Task = list[tuple[Problem, float, bool, tuple[str, ...]]]
_Proved = list[tuple["Proof", "TubeWitness"]]


def answer_all(
    questions: Sequence[Question],
    executor: Executor | None = None,
    advance: Callable[[], None] = lambda: None,
    folder: ProofFolder | None = None,
    on_error: OnError = raise_it,
) -> list[Answer]:
    """The tasks are bare problems, so a scenario's name, tags and required time cost no proof.

    A scenario has no answer if `on_error` has taken its error.
    """
    asked, tasks = {repr(q.scenario.name): q for q in questions}, dict[str, _Task]()
    for name, q in asked.items():
        with reported(q.scenario.name, on_error):
            how = q.effort, q.is_all_or_nothing, q.methods
            tasks[name] = [(each.problem(), *how) for each in q.interpretations]
    if executor is not None:
        from pyomo_resilience.search.reach.compilation import compile_engine

        compile_engine()  # or else each worker would
    found = {} if folder is None else _reused(tasks, folder, executor)
    for _ in found:
        advance()

    shared: dict[str, Any] = {}

    def keep(name: str, proved: _Proved) -> None:
        """Parts are in the folder already. Each worker sends its own copy of those it shares."""
        divided = [proof.evidence["parts"] for proof, _ in proved if "parts" in proof.evidence]
        for parts in divided if executor is not None else ():
            parts[:] = (shared.setdefault(json.dumps(part), part) for part in parts)
        if folder is not None and not divided:
            folder.write(tasks[name], entries_of([proof for proof, _ in proved]))

    def with_folder(task: _Task) -> tuple[_Task, str | None]:
        is_needed = folder is not None and is_worth_dividing(task[0][0])
        return task, str(folder.path.absolute()) if folder and is_needed else None

    fresh = {name: with_folder(task) for name, task in tasks.items() if name not in found}
    found |= run_all(
        _search_each,
        fresh,
        executor,
        advance,
        size=TUBE_SIZE,
        finished=keep,
        on_error=lambda name, error: on_error(asked[name].scenario.name, error),
    )
    answers = []
    for name in (name for name in tasks if name in found):
        with reported(asked[name].scenario.name, on_error):
            answers.append(_answer_of(asked[name], tasks[name], found[name]))
    return answers


def _answer_of(question: Question, task: _Task, proved: _Proved) -> Answer:
    parts = zip(question.interpretations, task, proved, strict=True)
    return worst_of(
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


def answer(question: Question) -> Answer:
    return answer_all([question], folder=folder_at(question.cache))[0]


def _reused(
    tasks: dict[str, _Task], folder: ProofFolder, executor: Executor | None
) -> dict[str, _Proved]:
    kept = {name: (task, text) for name, task in tasks.items() if (text := folder.read(task))}
    # What cannot be checked is searched for afresh.
    found = run_all(_check_each, kept, executor, size=TUBE_SIZE, on_error=lambda name, error: None)
    return {name: proved for name, proved in found.items() if proved}


def _check_each(kept: tuple[_Task, str]) -> _Proved:
    """Empty if the evidence does not hold. A witness is quick to find, so none is kept."""
    from pyomo_resilience.simulation.scenarios.witness_search import WitnessSearch

    problems = [problem for problem, *_ in kept[0]]
    proofs = zip(checked(problems, kept[1]) or (), problems, strict=False)
    return [(_light(proof), WitnessSearch(problem).witness()) for proof, problem in proofs]


def _search_each(given: tuple[_Task, str | None]) -> _Proved:
    """The path is that of the folder in which the proofs of parts are kept."""
    from pyomo_resilience.search.parts.proving import prove_by_parts
    from pyomo_resilience.search.reach.proving import METHODS
    from pyomo_resilience.simulation.scenarios.witness_search import WitnessSearch

    from .safeguards import prove_scenario

    (task, path), found = given, []
    for problem, effort, is_all_or_nothing, methods in task:
        if proved := prove_by_parts(problem, effort, is_all_or_nothing, folder_at(path)):
            found.append(proved)
            continue
        witnesses = WitnessSearch(problem)
        proof = prove_scenario(problem, effort, witnesses, is_all_or_nothing, methods or METHODS)
        found.append((_light(proof), witnesses.witness()))
    return found


def _light(proof: Proof) -> Proof:
    return proof._replace(claims=without_tube(proof.claims))
