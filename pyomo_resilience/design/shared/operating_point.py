"""Constraints that keep the operating point in its ranges, and the design constant in time."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pyomo.core import Constraint, inequality, value
from pyomo.core.expr import polynomial_degree

from pyomo_resilience.reading.annotation.resolution import Roles, annotation_of, resolve
from pyomo_resilience.reading.annotation.rules import barrier_at, margin_of
from pyomo_resilience.reading.extraction.components.equations import physical_blocks

from .row_scaling import magnified
from .to_pyomo import unitless

_TIE = 1e-8  # the share by which a design variable may differ between time points
COMPONENTS = ("in_band", "in_envelope", "in_input_range")

Row = tuple[tuple[str, str, Any], Any]


@dataclass(frozen=True)
class HeldRange:
    """A range that the proofs assume, and the quantity that must lie in it at each time point."""

    component: str
    unit: str
    key: str
    at: Mapping[Any, Any]
    lo: Any
    hi: Any
    # A variable's own bounds may be far wider than its values, so they do not give its scale.
    is_a_bound: bool = False

    @cached_property
    def size(self) -> float:
        ends = [value(end, exception=False) for end in (self.lo, self.hi)]
        if None not in ends and ends[1] > ends[0]:
            return ends[1] - ends[0]
        numbers = ends if any(ends) else (value(y, exception=False) for y in self.at.values())
        return max((abs(number) for number in numbers if number), default=1.0)

    def rows(self) -> Iterator[Row]:
        size = self.size
        for when, reading in self.at.items():
            y = unitless(reading)
            for side, lesser, greater in (("lower", self.lo, y), ("upper", y, self.hi)):
                if lesser is not None and greater is not None:
                    row = magnified(unitless(lesser) <= unitless(greater), size)
                    yield (self.unit, f"{self.key}:{side}", when), row


def annotated(model: Any) -> Iterator[Roles]:
    for unit in physical_blocks(model):
        if (annotation := annotation_of(unit)) is not None:
            yield resolve(unit, annotation)


def stated_ranges(model: Any) -> list[HeldRange]:
    return ranges_of(annotated(model))


def ranges_of(units: Iterable[Roles]) -> list[HeldRange]:
    return [
        HeldRange(component, roles.unit.name, key, entry.found.at, entry.lo, entry.hi)
        for roles in units
        for component, group in (
            ("in_envelope", roles.envelope),
            ("in_input_range", roles.inputs),
            ("in_input_range", roles.disturbances),
        )
        for key, entry in group.items()
    ]


def add_stated_ranges(block: Any, ranges: list[HeldRange], times: list[Any]) -> None:
    """Constrain the operating point to the stated bands, the limits and `ranges`."""
    bands: list[Row] = []
    for roles in annotated(block.model()):
        unit = roles.unit.name
        for key, limit in roles.limits.items():
            band = roles.normal.get(key, limit)
            lo, hi = limit.lo if band.lo is None else band.lo, band.hi
            hi = limit.hi if hi is None else hi
            bands += HeldRange("in_band", unit, key, limit.found.at, lo, hi).rows()
        if roles.annotation.barrier is not None:
            levels = {when: barrier_at(roles, when) for when in times}
            least = margin_of(roles, times[-1]) or 0.0
            bands += HeldRange("in_band", unit, "barrier", levels, least, None).rows()
    add_rows(block, bands, ranges, linear_only=False)


def add_rows(block: Any, bands: list[Row], ranges: list[HeldRange], linear_only: bool) -> list[str]:
    """Add the constraints, and return the units that lost a nonlinear one to `linear_only`."""
    groups: dict[str, dict[Any, Any]] = {name: {} for name in COMPONENTS}
    unheld: dict[str, None] = {}
    for name, rows in (("in_band", bands), *((each.component, each.rows()) for each in ranges)):
        for (unit, what, when), row in rows:
            if linear_only and polynomial_degree(row.args[1] - row.args[0]) not in (0, 1):
                unheld[unit] = None
            else:
                groups[name][unit, what, "always" if when is None else when] = row
    for name, found in groups.items():
        block.add_component(name, Constraint(list(found), rule=found))
    return list(unheld)


def add_constant_design(
    block: Any, design: Mapping[str, list[Any]], bounds: Mapping[str, tuple[float, float]]
) -> None:
    """Hold each design variable constant in time.

    Narrow ranges are used, since equalities would be redundant if the model ties the points itself.
    """
    rows = {}
    for name, (first, *later) in design.items():
        size = max(map(abs, bounds[name])) or 1.0
        for at, data in enumerate(later, start=1):
            rows[name, at] = inequality(-_TIE, (unitless(data) - unitless(first)) / size, _TIE)
    if rows:
        block.constant_design = Constraint(list(rows), rule=rows)
