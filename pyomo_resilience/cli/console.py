"""Wraps standard output and error, for any width and encoding and for a closed pipe."""

from __future__ import annotations

import errno
import io
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any

from pyomo_resilience.results.rendering.screen import SPELL_OUT, WIDEST, Screen, printing_on

_NARROWEST, _USUAL = 40, 80


class _Forgiving:
    """A stream that ignores a closed pipe, so that `| head` does not change the exit status."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream or io.StringIO()  # None, if it was closed from the start
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=SPELL_OUT)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._attempt(self._stream.write, text)
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, action: Callable[..., Any], *arguments: str) -> None:
        try:
            action(*arguments)
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EINVAL):  # Windows raises EINVAL
                raise
            with open(os.devnull, "wb") as nowhere:  # Python flushes once more as it exits
                os.dup2(nowhere.fileno(), self._stream.fileno())


def _screen_of(stream: Any, columns: int) -> Screen:
    return Screen(min(max(columns, _NARROWEST), WIDEST), getattr(stream, "encoding", "") or "utf-8")


def _columns_of(terminal: Any) -> int:
    try:
        return os.get_terminal_size(terminal.fileno()).columns
    except OSError:
        return _USUAL


@contextmanager
def console() -> Iterator[None]:
    out, err = _Forgiving(sys.stdout), _Forgiving(sys.stderr)
    chosen = _screen_of(out, shutil.get_terminal_size((_USUAL, 24)).columns)
    with redirect_stdout(out), redirect_stderr(err), printing_on(chosen):
        try:
            yield
        finally:
            out.flush()
            err.flush()


def tell(message: str) -> None:
    """Print on standard error, wrapped for a terminal and as one line for a log."""
    from pyomo_resilience.results.rendering.terminal import wrapped

    stated = os.environ.get("COLUMNS", "")
    if stated.isdecimal() or sys.stderr.isatty():
        columns = int(stated) if stated.isdecimal() else _columns_of(sys.stderr)
        screen = _screen_of(sys.stderr, columns or _USUAL)
        message = "\n".join(wrapped(line, later="  ", on=screen) for line in message.splitlines())
    print(message, file=sys.stderr)
