"""Runs many units' proofs in turns, so that their small arrays go through one pass. Trusted.

A pass over a few boxes is nearly all NumPy's overhead. Each proof is a greenlet that pauses
where it needs a pass, and the passes whose tapes differ only in their numbers are made together.
Every box is bounded by the very operations that it would have had alone, so no result changes.
"""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import copy_context
from itertools import accumulate, islice, pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
from greenlet import getcurrent, greenlet

from .boxes import BoxBounds, Enclosed, Pass, bounding, one_pass
from .intervals import Array
from .tape import Tape

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
TOGETHER = 32  # proofs
_SMALL = 16_000  # operations on boxes, past which a pass gains nothing from company
_IN_ORDER = 8  # NumPy adds fewer terms than this in their order, whatever the array's shape


class _Request(NamedTuple):
    tape: Tape
    is_negated: bool
    box: Array
    allowed: Array


def _together(requests: list[_Request]) -> Iterator[Pass]:
    counts = [request.box.shape[2] for request in requests]
    tapes, (is_negated, *_), boxes, alloweds = zip(*requests, strict=True)
    numbers = np.stack([tape.numbers for tape in tapes], axis=-1).repeat(counts, axis=-1)
    box, allowed = np.concatenate(boxes, axis=2), np.concatenate(alloweds, axis=2)
    bounds, allowed, seen = one_pass(tapes[0], is_negated, box, allowed, numbers)
    for first, last in pairwise(accumulate(counts, initial=0)):
        own = ..., slice(first, last)
        yield (
            BoxBounds(*[part[own] for part in bounds]),
            allowed[own],
            Enclosed(*[part[own] for part in seen]),
        )


@contextmanager
def _without_collections() -> Iterator[None]:
    """Paused proofs keep many young objects alive, and each collection would scan them all."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_without_collections()
def _one_turn(work: Callable[[_Item], _Result], items: list[_Item]) -> list[Any]:
    """Each item's result and its error, of which one is None."""
    hub, outcomes = getcurrent(), list[Any]([None] * len(items))

    def paused(tape: Tape, is_negated: bool, box: Array, allowed: Array) -> Pass:
        if max(box.shape[1], allowed.shape[1]) >= _IN_ORDER or tape.size * box.shape[2] > _SMALL:
            return one_pass(tape, is_negated, box, allowed)
        found: Pass = hub.switch(_Request(tape, is_negated, box, allowed))
        return found

    def run(at: int) -> None:
        bounding.set(paused)
        try:
            outcomes[at] = work(items[at]), None
        except Exception as error:
            outcomes[at] = None, error

    waiting: dict[Any, list[tuple[greenlet, _Request]]] = {}

    def resume(proof: greenlet, given: Any) -> None:
        if (request := proof.switch(given)) is not None:
            waiting.setdefault((request.tape.schedule, request.is_negated), []).append(
                (proof, request)
            )

    for at in range(len(items)):
        proof = greenlet(run)
        proof.gr_context = copy_context()
        resume(proof, at)
    while waiting:
        proofs, requests = zip(*waiting.pop(next(iter(waiting))), strict=True)
        with np.errstate(all="ignore"):
            passes = list(_together(list(requests))) if requests[1:] else [one_pass(*requests[0])]
        for proof, found in zip(proofs, passes, strict=True):
            resume(proof, found)
    return outcomes


def in_lockstep(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """As `map`, errors included. The work for one item must not depend on that for another."""
    left = iter(items)
    while some := list(islice(left, TOGETHER)):
        for result, error in _one_turn(work, some) if some[1:] else [(work(some[0]), None)]:
            if error is not None:
                raise error
            yield result
