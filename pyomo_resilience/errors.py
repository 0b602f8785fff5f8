"""The errors that users catch."""

from collections.abc import Iterable


class ModelError(ValueError):
    """A model or an annotation that cannot be used. Names the component and the remedy."""


def listing(names: Iterable[str], most: int = 6) -> str:
    """Names for a message, cut short when there are many."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
