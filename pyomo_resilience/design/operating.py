"""The constraints on the plant's own variables: where it runs, and what may not change."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyomo.core import Constraint, inequality, value
from pyomo.core.expr import polynomial_degree

from ..annotation.statement import Roles, annotation_of, resolve
from ..extraction.equations import physical_blocks
from .expressions import unitless
from .reading import Reading

_TIE = 1e-8  # the share by which a design variable may differ between time points
_DRIFT = 1e-7  # the share by which a given number may change

Row = tuple[tuple[str, str, Any], Any]


def add_operating_point(block: Any, times: list[Any], linear_only: bool) -> list[str]:
    """Hold it in D′, the envelope and U. Returns the units whose constraints had to be left out."""
    groups: dict[str, dict[Any, Any]] = {"in_band": {}, "in_envelope": {}, "in_input_range": {}}
    unheld: dict[str, None] = {}
    for unit in physical_blocks(block.model()):
        if (annotation := annotation_of(unit)) is None:
            continue
        roles = resolve(unit, annotation)
        for name, rows in (
            ("in_band", _in_band(block, roles, times)),
            ("in_envelope", _in_ranges(roles, roles.envelope)),
            ("in_input_range", _in_ranges(roles, roles.inputs)),
        ):
            for (unit_name, what, when), row in rows:
                degree = polynomial_degree(row.args[1] - row.args[0]) if linear_only else 1
                if degree == 1:
                    groups[name][unit_name, what, "always" if when is None else when] = row
                elif degree != 0:
                    unheld[unit_name] = None
    for name, found in groups.items():
        block.add_component(name, Constraint(list(found), rule=found))
    return list(unheld)


def _in_band(block: Any, roles: Roles, times: list[Any]) -> Iterator[Row]:
    name = roles.unit.name
    for key, limit in roles.limits.items():
        for when, reading in limit.found.at.items():
            y = unitless(reading)
            if limit.lo is not None:
                yield (name, f"{key}:lower", when), block.d[name, f"{key}:lower"] <= y - limit.lo
            if limit.hi is not None:
                yield (name, f"{key}:upper", when), block.d[name, f"{key}:upper"] <= limit.hi - y
    if (rule := roles.annotation.barrier) is not None:
        for when in times:
            h = unitless(rule(roles.unit, when))
            yield (name, "barrier", when), block.d[name, "barrier"] <= h


def _in_ranges(roles: Roles, ranges: dict[str, Any]) -> Iterator[Row]:
    name = roles.unit.name
    for key, entry in ranges.items():
        for when, reading in entry.found.at.items():
            if reading.is_potentially_variable():
                if entry.lo is not None:
                    yield (name, f"{key}:lower", when), unitless(entry.lo) <= unitless(reading)
                if entry.hi is not None:
                    yield (name, f"{key}:upper", when), unitless(reading) <= unitless(entry.hi)


def add_constant_design(block: Any, reading: Reading) -> None:
    """Narrow ranges rather than equalities, since the model may tie the time points itself."""
    rows = {}
    for name, (first, *later) in reading.design.items():
        size = max(map(abs, map(float, reading.network.design[name]))) or 1.0
        for at, data in enumerate(later, start=1):
            rows[name, at] = inequality(-_TIE, (unitless(data) - unitless(first)) / size, _TIE)
    if rows:
        block.constant_design = Constraint(list(rows), rule=rows)


def add_unchanged(block: Any, given: list[Any]) -> None:
    """Infeasible once a number that the proofs used has changed, whoever calls the solver."""
    drifts = [
        ((unitless(data) - number) / (_DRIFT * (abs(number) or 1e-3))) ** 2
        for data in given
        if (number := value(data, exception=False)) is not None
    ]
    if drifts:
        block.unchanged = Constraint(expr=sum(drifts) <= 1)
