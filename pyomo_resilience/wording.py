"""Parts of messages."""

from collections.abc import Iterable


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0]


def listing(names: Iterable[str], most: int = 6) -> str:
    """Names for a message, cut short when there are many."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
