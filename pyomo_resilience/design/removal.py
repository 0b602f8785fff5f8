"""Deletes components together with what solvers have recorded about them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pyomo.core import Suffix


def remove(block: Any, names: Iterable[str]) -> None:
    """A suffix or a stored solution that mentions a deleted component breaks `clone`."""
    parts = [part for name in names if (part := block.component(name)) is not None]
    if not parts:
        return
    model = block.model()
    for part in parts:
        block.del_component(part)
    for suffix in model.component_objects(Suffix):
        for key in [key for key in suffix if key.model() is not model]:
            del suffix[key]
    if (solutions := getattr(model, "solutions", None)) is not None:
        solutions.clear()
