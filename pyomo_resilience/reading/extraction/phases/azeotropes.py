"""Finds the boiling vessels whose temperature does not tell what they hold.

About an azeotrope, two liquids boil at one temperature and pressure. With a cubic equation of state
no interval test can see that, since its equations always have further roots that mean nothing.
"""

import math
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import combinations

from pyomo.core import Var

from pyomo_resilience.reading.extraction.assumptions import Assumption
from pyomo_resilience.reading.extraction.idaes.cubic_flash import CubicFlash, CubicRatios
from pyomo_resilience.reading.extraction.idaes.trial_flash import keeping_values
from pyomo_resilience.reading.extraction.system import System


def azeotrope_assumptions(system: System, states: Collection[str]) -> Iterator[Assumption]:
    """Yield one for each vessel whose start is a temperature that another liquid boils at too.

    The components whose fractions are no states can be traded for one another. If the bubble
    temperatures at the two ends of that line lie on one side of the start, it is met twice.
    """
    for flash, at, liquid in system.regimes.estimated_liquids:
        temperature = system.quantities.locate(flash.block.temperature)[0]
        if temperature.name not in states:
            continue
        stated = (
            (float(entry.lo), float(entry.hi))
            for unit in system.units
            for key, entry in unit.roles.start.items()
            if unit.keys.get(key) is temperature
        )
        lo, hi = next(stated, (at.temperature, at.temperature))
        fractions = flash.fractions[flash.liquid].items()
        free = [j for j, x in fractions if system.quantities.locate(x)[0].name not in states]
        for i, j in combinations(free, 2):
            both = liquid[i] + liquid[j]
            ends = (liquid | {i: share, j: both - share} for share in (0.0, both))
            least, most = sorted(_bubble_temperature(flash, at.pressure, end) for end in ends)
            if most > -math.inf and not (least < lo and hi < most):
                text = (
                    f"{temperature.name} does not tell what the vessel holds: {i} and {j} may form "
                    "an azeotrope, with a liquid on either side that boils there. It is assumed to "
                    f"be the one with {liquid[i]:.2g} of {i}. Solve the model, to show which it is."
                )
                yield Assumption(text, [temperature])
                break


def _bubble_temperature(flash: CubicFlash, pressure: float, liquid: dict[str, float]) -> float:
    """Minus infinity for a mixture that is too light to be a liquid at this pressure."""
    variables = flash.block.component_data_objects(Var, descend_into=False)
    with keeping_values(variables), suppress(ArithmeticError, TypeError, ValueError):
        if point := CubicRatios(flash, pressure).saturation(liquid, flash.vapour):
            return point[0]
    return -math.inf
