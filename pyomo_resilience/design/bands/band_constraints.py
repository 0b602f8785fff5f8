"""Keeps the operating point inside the designed bands and the ranges that the proofs use."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from pyomo.core import value

from pyomo_resilience.design.shared.operating_point import (
    HeldRange,
    add_rows,
    ranges_of,
)
from pyomo_resilience.design.shared.row_scaling import magnification, magnified
from pyomo_resilience.design.shared.to_pyomo import unitless
from pyomo_resilience.reading.annotation.resolution import Roles
from pyomo_resilience.reading.annotation.rules import barrier_at

from .index_constraints import row_sizes
from .plant_reading import PlantReading
from .proved_rates import Key, ProvedRates

_FEASIBLE = 1e-5
Level = tuple[Key, Any, Any]  # a barrier, a time point, and the expression for h there


def held_ranges(plant: PlantReading, proved: ProvedRates) -> list[HeldRange]:
    """List the stated ranges, and the variables' own bounds that the proofs use.

    The bounds need constraints too, since a solver ignores those of a fixed variable.
    """
    reading, found = plant.reading, ranges_of(plant.units)
    known = {(*map(id, each.at.values()), *map(str, (each.lo, each.hi))) for each in found}
    for (unit, key), (lo, hi) in proved.bounds_used.items():
        at = reading.variable(unit, key)
        mark = *map(id, at.values()), str(lo), str(hi)
        # The range of an implicit variable follows from the others, or else is an assumption.
        if mark not in known and (at or key not in reading.network.implicit):
            known.add(mark)
            found.append(HeldRange("in_envelope", unit, f"bounds of {key}", at, lo, hi, True))
    return found


def levels_of(plant: PlantReading) -> list[Level]:
    return [
        ((roles.unit.name, barrier), when, h)
        for roles in plant.units
        for barrier, when, h in _levels(roles, plant.reading.times)
    ]


def add_operating_point(
    block: Any, ranges: list[HeldRange], levels: list[Level], proved: ProvedRates, linear_only: bool
) -> list[str]:
    """Constrain the operating point to the band h ≥ d′ and to every range.

    Returns the units whose constraints `linear_only` left out.

    A row of fixed variables is kept: it has to hold as they are, and after they are freed.
    """
    sizes = {key: row_sizes("in_band", key, proved) for key in proved.rates}
    bands = [((*key, when), magnified(block.d[key] <= h, *sizes[key])) for key, when, h in levels]
    return add_rows(block, bands, ranges, linear_only)


def holds(in_band: Any, overall: ProvedRates) -> bool:
    """Whether the model's values satisfy an `in_band` constraint, to a solver's tolerance."""
    margin, level = (value(side, exception=False) for side in in_band.expr.args)
    usual = overall.windows[in_band.index()[:2]].reference
    least = usual * magnification(usual, usual) / 10
    return level is not None and margin - level <= _FEASIBLE * max(margin, least)


def _levels(roles: Roles, times: list[Any]) -> Iterator[tuple[str, Any, Any]]:
    """Yield each barrier's name, a time point, and the expression for h there."""
    for key, limit in roles.limits.items():
        for when, reading in limit.found.at.items():
            if limit.lo is not None:
                yield f"{key}:lower", when, unitless(reading) - limit.lo
            if limit.hi is not None:
                yield f"{key}:upper", when, limit.hi - unitless(reading)
    if roles.annotation.barrier is not None:
        for when in times:
            yield "barrier", when, unitless(barrier_at(roles, when))


def rooms(levels: list[Level]) -> dict[Key, float]:
    """Return the greatest margin whose band contains the model's values, by unit and barrier."""
    found: dict[Key, float] = defaultdict(lambda: math.inf)
    for key, _, h in levels:
        level = value(h, exception=False)
        found[key] = min(found[key], math.inf if level is None else level)
    return found
