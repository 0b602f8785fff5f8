"""Locates a plant's limits on the scale of a measured variable."""

from __future__ import annotations

from pyomo_resilience.model.question import InstrumentedPlant, without_errors
from pyomo_resilience.numerics.algebra.expression import Expr, nearest


def threshold_at_limit(plant: InstrumentedPlant, reading: Expr, is_above: bool) -> float | None:
    """Return the reading at the nearest limit above or below, if a limit is affine in it."""
    reading, found = without_errors(reading), []
    if not reading.symbols:
        return None
    lead = max(reading.terms)
    for limit in plant.limits.values():
        if lead in limit.h.terms:
            slope = limit.h.terms[lead] / reading.terms[lead]
            if (offset := (limit.h - reading * slope).value) is not None and (
                slope < 0
            ) == is_above:
                found.append(nearest(-offset / slope))
    return (min if is_above else max)(found, default=None)


def normal_point(plant: InstrumentedPlant) -> dict[str, float]:
    """Return the midpoint of the start, and of each other symbol's range."""
    return {name: nearest(sum(ends) / 2) for name, ends in (plant.ranges | plant.start).items()}
