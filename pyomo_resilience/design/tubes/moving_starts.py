"""Shifts a unit's start by as much as a design moves the solved operating point."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from pyomo.core import value

from pyomo_resilience.reading.annotation.resolution import Roles

from .region import Ends

_FINEST = 1e-4  # a move below this fraction of a range is a solver's noise
_NOISE = 1e-9  # the same as a fraction of the value, for a range that is a point


def stated_start(roles: Roles) -> dict[str, Ends]:
    return {key: (entry.lo, entry.hi) for key, entry in roles.start.items()}


@dataclass(frozen=True)
class MovingStart:
    """A stated start, and what is needed to shift it with the operating point.

    `at` has the operating point's variable, for each key that a design can move. `bounds` has its
    bounds, unless they are only specifications.

    `design` and `values` are the design variables' and those variables' values when the block first
    read the start. `nominal_points` has the operating point that solves the model at that design,
    once the search has solved for it. It is a range where the model leaves it open. A key with no
    nominal point stays as stated.
    """

    stated: dict[str, Ends]
    at: dict[str, Any]
    design: dict[str, float | None]
    values: dict[str, float | None]
    bounds: dict[str, tuple[float | None, float | None]]
    nominal_points: dict[str, Ends] | None = None

    @classmethod
    def of(
        cls, roles: Roles, first: Any, given: Collection[int], design: dict[str, float | None]
    ) -> "MovingStart":
        """Read a unit's start. `given` has the ids of the initial values that no design changes."""
        stated = stated_start(roles)
        points = {k: e.found.at.get(first, e.found.sample) for k, e in roles.start.items()}
        at = {k: y for k, y in points.items() if not y.is_fixed() and id(y) not in given}
        values = {key: value(y, exception=False) for key, y in at.items()}
        targets = set(map(id, roles.specifications))
        bounds = {
            k: y.bounds for k, y in at.items() if y.is_variable_type() and id(y) not in targets
        }
        return cls(stated, at, design, values, bounds)

    def noise(self, key: str, number: float) -> float:
        lo, hi = self.stated[key]
        return max(_FINEST * (hi - lo), _NOISE * abs(number))

    def followed(self) -> dict[str, Ends]:
        """Return the ranges that have moved, at the model's present values."""
        moved = {
            key: self._followed(key, nominal)
            for key, nominal in (self.nominal_points or {}).items()
        }
        return {key: ends for key, ends in moved.items() if ends != self.stated[key]}

    def _followed(self, key: str, nominal: Ends) -> Ends:
        """Shift one range, covering the move from any point of the nominal range."""
        y = self.at[key]
        (lo, hi), now = self.stated[key], value(y, exception=False)
        if now is None:
            return lo, hi
        finest = self.noise(key, now)
        if nominal[0] - finest <= now <= nominal[1] + finest or not finest:
            return lo, hi
        digits = -math.floor(math.log10(finest))
        ends = [round(lo + now - nominal[1], digits), round(hi + now - nominal[0], digits)]
        return self._within_bounds(key, ends)

    def covering(self, key: str, points: Ends) -> Ends:
        """A range that holds the moved start of every operating point between these two."""
        assert self.nominal_points is not None
        (lo, hi), nominal = self.stated[key], self.nominal_points[key]
        noise = max(self.noise(key, x) for x in points)
        ends = [lo + points[0] - nominal[1] - noise, hi + points[1] - nominal[0] + noise]
        return self._within_bounds(key, ends)

    def _within_bounds(self, key: str, ends: list[float]) -> Ends:
        """No state lies past its own bounds, such as a concentration below zero."""
        (lo, hi), (least, most) = self.stated[key], self.bounds.get(key, (None, None))
        if least is not None and least <= lo:
            ends = [max(end, least) for end in ends]
        if most is not None and hi <= most:
            ends = [min(end, most) for end in ends]
        return ends[0], ends[1]


def start_text(ranges: Mapping[str, Ends]) -> str:
    return ", ".join(
        f"{key} {lo:.7g}" + (f" to {hi:.7g}" if hi > lo else "") for key, (lo, hi) in ranges.items()
    )
