"""Runs proof tasks, here or on an executor, unless the cache has their results."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError, Executor, Future, as_completed
from functools import partial
from typing import Any, TypeVar

from pyomo_resilience.errors import WorkerError
from pyomo_resilience.numerics.intervals.lockstep import TOGETHER, in_lockstep
from pyomo_resilience.wording import first_line, listing

from . import cache

TUBE_SIZE = 50  # the room that a proof by tubes takes in the cache, where one by bands takes 1
_LEAST_BATCHES = 16  # so that many workers all have work

_log = logging.getLogger(__name__)
_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


def run_all(
    work: Callable[[_Task], _Result],
    tasks: Mapping[str, _Task],
    executor: Executor | None = None,
    advance: Callable[[], None] = lambda: None,
    *,
    size: int = 1,
    is_batched: bool = False,
    finished: Callable[[str, _Result], None] = lambda name, result: None,
) -> dict[str, _Result]:
    """A result for every task, or else an error: never for only some. Equal tasks are run once.

    Args:
        work: A function at the top of a module, which reads nothing but its task.
        tasks: Plain data, each by the name that a message would give it.
        executor: With none, the tasks are run here.
        advance: Called once for each task, when it has its result.
        size: The room that each result takes in the cache.
        is_batched: Whether to run several tasks in lockstep, which is quicker for small ones.
        finished: Called with a task's name and its result, as soon as there is one.
    """
    results, waiting = {}, dict[bytes, list[str]]()
    for name, task in tasks.items():
        key = cache.key_of((work.__module__, work.__qualname__, task))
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
    if executor is None:
        done: Iterable[tuple[str, _Result]] = zip(fresh, run(fresh.values()), strict=True)
    else:
        per_batch = min(TOGETHER, 1 + len(fresh) // _LEAST_BATCHES) if is_batched else 1
        done = on_workers(run, fresh, executor, per_batch)
    for first, result in done:
        cache.proofs.put(keys[first], result, size)
        finished(first, result)
        _log.debug("The proof of %s is done.", first)
        for name in waiting[keys[first]]:
            results[name] = result
            advance()
    return {name: results[name] for name in tasks}


def _run_batch(run: Callable[[Any], Iterable[Any]], tasks: list[Any]) -> list[Any]:
    return list(run(tasks))


def on_workers(
    run: Callable[[Any], Iterable[Any]],
    tasks: Mapping[str, Any],
    executor: Executor,
    per_batch: int,
) -> Iterator[tuple[str, Any]]:
    """Each task's name and result, in the order in which they finish."""
    names, batch = list(tasks), list[str]()
    batches: dict[Future[list[Any]], list[str]] = {}
    try:
        for at in range(0, len(names), per_batch):
            batch = names[at : at + per_batch]
            batches[executor.submit(_run_batch, run, [tasks[name] for name in batch])] = batch
        for future in as_completed(batches):
            batch = batches[future]
            yield from zip(batch, future.result(), strict=True)
    except (Exception, CancelledError) as error:  # each kind of executor has its own
        raise WorkerError(
            f"A worker failed while {listing(batch, 2)} was being proved ({type(error).__name__}: "
            f"{first_line(error)}). Nothing was certified. Check that every worker is alive and "
            "has this version of pyomo-resilience, then try again: finished proofs are kept."
        ) from error
    finally:
        for future in batches:
            future.cancel()
