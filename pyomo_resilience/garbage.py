"""Keeps Python's collector from scanning the whole of a large model again and again."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_YOUNG_ONLY = (200_000, 1 << 30, 1 << 30)


@contextmanager
def young_collections_only() -> Iterator[None]:
    """Each object is scanned at most once. Also a decorator, and it may be nested."""
    before = gc.get_threshold()
    if not before[0] or before[0] >= _YOUNG_ONLY[0]:
        yield
        return
    gc.set_threshold(*_YOUNG_ONLY)
    try:
        yield
    finally:
        gc.set_threshold(*before)
