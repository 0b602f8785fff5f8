"""A digest of the whole content of plain data, which is the same in every process. Trusted."""

from collections.abc import Iterable
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache
from hashlib import blake2b
from typing import Any

import numpy as np
from flint import fmpq, fmpz

from pyomo_resilience.numerics.algebra.expression import Expr

_SCALARS = {str, bool, int, float, fmpq, type(None)}


def key_of(task: Any) -> bytes:
    return blake2b(ascii(_content(task)).encode(), digest_size=20).digest()


def _content(item: Any) -> Any:
    """Nested lists of scalars. Any other type is refused, as its repr may leave something out."""
    kind: Any = type(item)
    if kind in _SCALARS:
        return item
    if kind is Expr:
        return item.digest
    if isinstance(item, dict):
        return (_contents(item), _contents(item.values())) if item else ()
    if isinstance(item, tuple | list):
        return _contents(item)
    if (names := _field_names(kind)) is not None:
        return _contents([getattr(item, name) for name in names])
    if isinstance(item, set | frozenset):
        return sorted(ascii(_content(member)) for member in item)
    if isinstance(item, str | float | fmpz | np.generic | Enum):
        return item
    raise TypeError(f"a task must be plain data, and holds a {kind.__name__}")


def _contents(items: Iterable[Any]) -> list[Any]:
    return [item if type(item) in _SCALARS else _content(item) for item in items]


@cache
def _field_names(kind: Any) -> tuple[str, ...] | None:
    """Of a dataclass. A field that it is not given follows from the others."""
    return tuple(field.name for field in fields(kind) if field.init) if is_dataclass(kind) else None
