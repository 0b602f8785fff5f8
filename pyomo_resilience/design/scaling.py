"""Scaling factors for a block, in the suffixes that IDAES uses."""

from __future__ import annotations

from typing import Any

from idaes.core.util.scaling import get_scaling_factor, set_scaling_factor
from pyomo.core import Constraint, Var

from .hulls import RATES, size_of
from .survey import Survey

_IN_UNITS_OF_H = ("fault", "in_band", "leaves_a_band", "proved_margins", "recovery", "side")


def set_scaling_factors(block: Any, survey: Survey) -> None:
    for part in block.component_data_objects((Var, Constraint), descend_into=False):
        if get_scaling_factor(part) is None:
            set_scaling_factor(part, 1 / _size(part, survey))


def _size(part: Any, survey: Survey) -> float:
    """The weights and their constraints are of order one as they are written."""
    name, index = part.parent_component().local_name, part.index()
    key = index[:2] if isinstance(index, tuple) else None
    if name in ("in_envelope", "in_input_range", "proved_designs"):
        return max(abs(end or 0.0) for end in (part.lb, part.ub)) or 1.0
    if key not in survey.rates:
        return 1.0
    table, margin = survey.rates[key], survey.windows[key].reference
    if name == "d" or name.endswith(_IN_UNITS_OF_H):
        return margin
    if name in ("tau", "phi"):
        return part.value or 1.0
    if name == "eta" or name.endswith("invariance"):
        return size_of(table, "b")
    if name == "a" and survey.by_bands:
        return part.value or 1.0
    return size_of(table, name) if name in RATES else 1.0
