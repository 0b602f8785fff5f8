"""Keeps Python's collector from scanning the whole of a large model again and again."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager

_YOUNG_ONLY = (200_000, 1 << 30, 1 << 30)
_users_own = gc.get_threshold()


@contextmanager
def young_collections_only() -> Iterator[None]:
    """Each object is scanned at most once, so this is not for work that reads a model many times.

    Also a decorator, and it may be nested.
    """
    global _users_own
    before = gc.get_threshold()
    if not before[0] or before[0] >= _YOUNG_ONLY[0]:
        yield
        return
    _users_own = before
    gc.set_threshold(*_YOUNG_ONLY)
    try:
        yield
    finally:
        gc.set_threshold(*before)


def _restore() -> None:
    """A pool forks its workers in the middle of a call, and they outlive it."""
    if gc.get_threshold()[:2] == _YOUNG_ONLY[:2]:
        gc.set_threshold(*_users_own)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restore)
