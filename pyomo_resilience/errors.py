"""The errors that users catch."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_IS_QUIET = ContextVar("is_quiet", default=False)


class ModelError(ValueError):
    """A model or an annotation that cannot be used. Names the component and the remedy."""


class NoSafeState(ModelError):
    def __str__(self) -> str:
        return (
            "{} has no safe state: no value of {} meets its limits, its barrier, its envelope and "
            "its bounds together. Check their signs and their ranges."
        ).format(*self.args)


class DesignError(RuntimeError):
    """No certified design was found. Names the unit and the requirement at fault."""


class CertificateError(ValueError):
    """A saved proof that cannot be read, does not hold, or belongs to another model."""


class WorkerError(RuntimeError):
    """A worker of the executor failed."""


class SoundnessError(AssertionError):
    """A real trajectory contradicts a proved time. This is a bug in pyomo-resilience."""


# Takes the error of one task or scenario, by its name, so that the others can go on.
OnError = Callable[[str, Exception], None]


def raise_it(name: str, error: Exception) -> None:
    raise error


@contextmanager
def reported(name: str, on_error: OnError) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        on_error(name, error)


_LIBRARIES = (f"{__package__}.", "pyomo.")  # Pyomo calls a block as it is attached or solved


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    if _IS_QUIET.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


@contextmanager
def unwarned() -> Iterator[None]:
    """Turn `warn` off in this thread, for work on a model that is not the user's."""
    token = _IS_QUIET.set(True)
    try:
        yield
    finally:
        _IS_QUIET.reset(token)
