"""Solves for the operating point around which each start was stated.

The model's values cannot stand in for it: they may be placeholders, or left from another design.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from pyomo.core import value

from pyomo_resilience.design.shared.to_pyomo import unitless
from pyomo_resilience.design.tubes.moving_starts import MovingStart
from pyomo_resilience.design.tubes.region import Ends
from pyomo_resilience.errors import warn

from .space import DesignSpace

_Key = tuple[str, str]  # a unit, and a key of its start
_ROUNDING = 5e-5  # the relative error of a start that is typed with five digits


def find_nominal_points(space: DesignSpace) -> None:
    """Solve for the nominal point of each start that has none. The model keeps its values."""
    starts, before = space.formulation.starts, space.here()
    by_design: dict[tuple[Any, ...], dict[str, MovingStart]] = {}
    for name, start in starts.items():
        if start.nominal_points is None and start.at:
            by_design.setdefault(tuple(start.design.items()), {})[name] = start
    for design, group in by_design.items():
        with _held(space.formulation.reading.design, dict(design)):
            found = _operating_range(space, group)
        space.restore(before)
        if not found:
            # That design was only a guess, as when the model's own equations size the plant.
            found = _operating_range(space, group)
            space.restore(before)
        for name, start in group.items():
            nominal_points = {key: found[name, key] for key in start.at if found}
            if (doubt := _doubt(start, nominal_points)) is None:
                starts[name] = replace(start, nominal_points=nominal_points)
            else:
                warn(
                    f"The start of {name} stays as stated, and does not follow the design: at the "
                    f"design that {space.formulation.block.name} was built with, {doubt}. Give the "
                    "design variables the values that the start was stated for, and rebuild it."
                )


def _doubt(start: MovingStart, nominal_points: Mapping[str, Ends]) -> str | None:
    """Say why the start may not have been stated around that operating point, or return None."""
    if not nominal_points:
        return "no solution was found"
    for key, nominal in nominal_points.items():
        lo, hi = start.stated[key]
        for x in nominal:
            slack = start.noise(key, x) + _ROUNDING * abs(x)
            if not lo - slack <= x <= hi + slack:
                return f"the solution has {key} = {x:.6g}, outside the start"
    return None


def _operating_range(space: DesignSpace, starts: Mapping[str, MovingStart]) -> dict[_Key, Ends]:
    """Return the range of each state's operating point, or {} if the model has no solution.

    Most models have one solution, and each range is then a point.

    Where the equations leave a state free, its value chooses the solution if the start holds that
    value. Otherwise any solution between the ends of the start may have been meant.
    """
    aims: dict[_Key, Ends] = {}
    for name, start in starts.items():
        for key, x in start.values.items():
            lo, hi = start.stated[key]
            aims[name, key] = (x, x) if x is not None and lo <= x <= hi else (lo, hi)
    found: dict[_Key, list[float]] = {index: [] for index in aims}
    for side in (0, 1) if any(lo < hi for lo, hi in aims.values()) else (0,):
        distance = 0
        for (name, key), ends in aims.items():
            y, (lo, hi) = starts[name].at[key], starts[name].stated[key]
            if y.is_variable_type() and not y.fixed:
                y.set_value(ends[side], skip_validation=True)
            distance += ((unitless(y) - ends[side]) / (hi - lo or abs(hi) or 1.0)) ** 2
        if not space.solve_nearest(distance):
            return {}
        for name, key in aims:
            found[name, key].append(value(starts[name].at[key]))
    return {index: (min(numbers), max(numbers)) for index, numbers in found.items()}


@contextmanager
def _held(variables: Mapping[str, list[Any]], design: Mapping[str, float | None]) -> Iterator[None]:
    """Temporarily fix each design variable that had a value, even one outside its bounds."""
    pairs = [(y, x) for name, x in design.items() if x is not None for y in variables[name]]
    free = [y for y, _ in pairs if not y.fixed]
    bounded = [(y, x) for y, x in pairs if None not in y.bounds]
    outside = [(y, y.lower, y.upper) for y, x in bounded if not y.lb <= x <= y.ub]
    for y, x in pairs:
        y.fix(x, skip_validation=True)
    for y, _, _ in outside:
        y.bounds = None, None
    try:
        yield
    finally:
        for y in free:
            y.unfix()
        for y, lower, upper in outside:
            y.bounds = lower, upper
