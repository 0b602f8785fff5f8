"""Runs proof tasks, here or on an executor, unless the cache has their results."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, as_completed
from functools import partial
from typing import Any, TypeVar

from pyomo_resilience.errors import OnError, WorkerError, raise_it
from pyomo_resilience.model.digests import key_of
from pyomo_resilience.numerics.intervals.lockstep import TOGETHER, in_lockstep
from pyomo_resilience.wording import first_line, listing

from . import cache

TUBE_SIZE = 50  # the room that a proof by tubes takes in the cache, where one by bands takes 1
_LEAST_BATCHES = 16  # so that many workers all have work

_log = logging.getLogger(__name__)
_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


def _key(work: Callable[[_Task], Any], task: _Task) -> bytes:
    return key_of((work.__module__, work.__qualname__, task))


def known_result(work: Callable[[_Task], _Result], task: _Task) -> _Result | None:
    """What `run_all` has kept for a task, if anything."""
    return cache.proofs.get(_key(work, task)) if len(cache.proofs) else None


def run_all(
    work: Callable[[_Task], _Result],
    tasks: Mapping[str, _Task],
    executor: Executor | None = None,
    advance: Callable[[], None] = lambda: None,
    *,
    size: int = 1,
    is_batched: bool = False,
    finished: Callable[[str, _Result], None] = lambda name, result: None,
    on_error: OnError = raise_it,
) -> dict[str, _Result]:
    """A result for every task, unless `on_error` has taken its error. Equal tasks are run once.

    Args:
        work: A function at the top of a module, which reads nothing but its task.
        tasks: Plain data, each by the name that a message would give it.
        executor: With none, the tasks are run here.
        advance: Called once for each task, when it has its result.
        size: The room that each result takes in the cache.
        is_batched: Whether to run several tasks in lockstep, which is quicker for small ones.
        finished: Called with a task's name and its result, as soon as there is one.
        on_error: Called with a task's name and its error. If it raises, so does this.
    """
    results, waiting = {}, dict[bytes, list[str]]()
    for name, task in tasks.items():
        key = _key(work, task)
        if (known := cache.proofs.get(key)) is None:
            waiting.setdefault(key, []).append(name)
        else:
            results[name] = known
            finished(name, known)
            advance()
    _log.info("Proving %d tasks, and reusing the proofs of %d.", len(waiting), len(results))
    keys = {names[0]: key for key, names in waiting.items()}
    fresh = {name: tasks[name] for name in keys}
    each: Callable[..., Iterable[_Result]] = in_lockstep if is_batched else map
    run = partial(each, work)

    def failed(first: str, error: Exception) -> None:
        for name in waiting[keys[first]]:
            on_error(name, error)
            advance()

    if executor is None:
        done = _here(run, fresh, max(len(fresh), 1) if is_batched else 1, failed)
    else:
        per_batch = min(TOGETHER, 1 + len(fresh) // _LEAST_BATCHES) if is_batched else 1
        done = on_workers(run, fresh, executor, per_batch, failed)
    for first, result in done:
        cache.proofs.put(keys[first], result, size)
        finished(first, result)
        _log.debug("The proof of %s is done.", first)
        for name in waiting[keys[first]]:
            results[name] = result
            advance()
    return {name: results[name] for name in tasks if name in results}


def run_one(work: Callable[[], _Result], name: str, executor: Executor | None) -> _Result:
    """Run a whole search, whose own proofs use the cache, here or on one worker."""
    if executor is None:
        return work()
    ((_, result),) = on_workers(partial(map, _called), {repr(name): work}, executor, 1)
    return result


def _called(work: Callable[[], _Result]) -> _Result:
    return work()


def _in_batches(names: Iterable[str], per_batch: int) -> list[list[str]]:
    names = list(names)
    return [names[at : at + per_batch] for at in range(0, len(names), per_batch)]


def _here(
    run: Callable[[Any], Iterable[Any]], tasks: Mapping[str, Any], per_batch: int, on_error: OnError
) -> Iterator[tuple[str, Any]]:
    for batch in _in_batches(tasks, per_batch):
        left = deque(batch)
        try:
            for result in run([tasks[name] for name in batch]):
                yield left.popleft(), result
        except Exception as error:
            for name in left:
                on_error(name, error)


def _run_batch(run: Callable[[Any], Iterable[Any]], tasks: list[Any]) -> list[Any]:
    return list(run(tasks))


def on_workers(
    run: Callable[[Any], Iterable[Any]],
    tasks: Mapping[str, Any],
    executor: Executor,
    per_batch: int,
    on_error: OnError = raise_it,
) -> Iterator[tuple[str, Any]]:
    """Each task's name and result, in the order in which they finish.

    A process that dies takes all of its pool's tasks with it. They are sent again, the first of
    them alone, until the one that is to blame has been found.
    """

    def failed(batch: list[str], cause: BaseException) -> None:
        error = WorkerError(
            f"A worker failed while {listing(batch, 2)} was being proved ({type(cause).__name__}: "
            f"{first_line(cause)}). Nothing was certified for it. Check that every worker is alive "
            "and has this version of pyomo-resilience, then try again: finished proofs are kept."
        )
        error.__cause__ = cause
        for name in batch:
            on_error(name, error)

    rounds = [_in_batches(tasks, per_batch)]
    for batches in rounds:
        sent: dict[Future[list[Any]], list[str]] = {}
        lost = set()
        try:
            for batch in batches:
                try:
                    sent[executor.submit(_run_batch, run, [tasks[name] for name in batch])] = batch
                except Exception as error:  # each kind of executor has its own
                    failed(batch, error)
            for future in as_completed(sent):
                try:
                    results = future.result()
                except (Exception, CancelledError) as error:
                    if isinstance(error, BrokenExecutor) and len(batches) > 1:
                        lost.add(future)
                    else:
                        failed(sent[future], error)
                else:
                    yield from zip(sent[future], results, strict=True)
        finally:
            for future in sent:
                future.cancel()
        if again := [batch for future, batch in sent.items() if future in lost]:
            rounds += [again[:1], again[1:]]
