"""Tells which of a variable's bounds its own limits make needless to check.

A limit supersedes a bound that lies beyond it. A bound short of it may be a physical stop, which
keeps that variable from its limit, but may take the plant to another one sooner.
"""

from collections import defaultdict
from collections.abc import Collection
from typing import Any

from pyomo_resilience.model.symbols import CLOCK
from pyomo_resilience.numerics.bounds.obligation import Range
from pyomo_resilience.reading.extraction import idaes
from pyomo_resilience.reading.extraction.components.quantities import Quantity
from pyomo_resilience.reading.extraction.structure.feedthrough import Feedthrough
from pyomo_resilience.reading.extraction.system import System


class OwnLimits:
    """`banded` names the units that are proved by bands."""

    def __init__(self, system: System, feedthrough: Feedthrough, banded: Collection[str]) -> None:
        self._system, self._feedthrough = system, feedthrough
        self._limits: dict[Quantity, list[Any]] = defaultdict(list)
        self._followed: set[Quantity] = set()
        for unit in system.units:
            for key, limit in unit.roles.limits.items():
                self._limits[unit.keys[key]].append(limit)
                if unit.name not in banded:
                    self._followed.add(unit.keys[key])
        self._laws = [law for unit in system.units for law in unit.laws.values()]
        self._guarded = {*self._limits, *filter(None, (unit.barrier for unit in system.units))}

    def not_superseded(self, quantity: Quantity, ends: Range) -> Range:
        """Return the bounds with None for each end that need not be checked."""
        short = self.short_of_limits(quantity, ends)
        lo, hi = (
            None if end is not None and limits and self._may_stop(quantity) else end
            for end, limits in zip(short, self._levels(quantity), strict=True)
        )
        return lo, hi

    def short_of_limits(self, quantity: Quantity, ends: Range) -> Range:
        """Return the bounds with None for each end that is at a limit or beyond it."""
        (lo, hi), (lows, highs) = ends, self._levels(quantity)
        return (
            None if lo is None or any(_is_at_most(lo, low) for low in lows) else lo,
            None if hi is None or any(_is_at_most(high, hi) for high in highs) else hi,
        )

    def is_the_only_limit(self, quantity: Quantity) -> bool:
        return len(self._guarded) == 1 and not all(self._levels(quantity))

    def _levels(self, quantity: Quantity) -> tuple[list[Any], list[Any]]:
        """Its lower limits and its upper ones, in the model's units."""
        found: tuple[list[Any], list[Any]] = [], []
        for limit in self._limits.get(quantity, ()):
            ends = (limit.lo, limit.hi)[:: 1 if limit.scale > 0 else -1]
            for levels, end in zip(found, ends, strict=True):
                levels += [] if end is None else [end / limit.scale]
        return found

    def _may_stop(self, quantity: Quantity) -> bool:
        """Whether a stop short of its limit brings no other nearer, unless a scenario turns it."""
        system, ancestors = self._system, self._feedthrough.ancestors
        if cannot_stop(quantity):
            return True
        if quantity not in self._followed:  # bands cover every state within the limits
            return quantity in system.states or len(self._guarded) == 1
        if (others := self._guarded - {quantity}) and quantity in ancestors([*others, *self._laws]):
            return False
        if not all(self._levels(quantity)):
            return True
        # With one state, the way back from a stop to the other limit is open from the start too.
        states = ancestors([quantity, *self._laws]) & system.states
        return len(states) <= 1 and CLOCK not in system.quantities


def cannot_stop(quantity: Quantity) -> bool:
    """Nothing stops a property such as a temperature, so its bound only narrows the operation."""
    meaning = idaes.meaning(quantity)
    return meaning.is_property and not meaning.is_flow


def _is_at_most(a: Any, b: Any) -> bool:
    """Whether a ≤ b, up to the rounding of a unit conversion."""
    return float(a) <= float(b) + 1e-12 * abs(float(b))
