"""Spares the search for a block's first rows where `optimize`, which writes its own, comes next."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_IS_DEFERRED = ContextVar("is_deferred", default=False)


@contextmanager
def rows_deferred() -> Iterator[None]:
    """A block of tubes that is built in this context refuses a solver until it is optimised."""
    token = _IS_DEFERRED.set(True)
    try:
        yield
    finally:
        _IS_DEFERRED.reset(token)


def are_rows_deferred() -> bool:
    return _IS_DEFERRED.get()
