"""Chooses the values of the factors at which rates are proved. Any choice is sound."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from pyomo_resilience.numerics.algebra.display import significant
from pyomo_resilience.numerics.algebra.expression import Expr
from pyomo_resilience.numerics.algebra.numeric import Function

Point = tuple[float, ...]
_STEPS = {1: 5, 2: 3, 3: 3, 4: 2}  # grid points per variable, by the number of variables
_SCATTERED = 16
_MOST_POINTS = 50
_LEAST_STEP = 0.05  # a fraction of the range, for a variable that is near zero


@dataclass(frozen=True)
class DesignRegion:
    """The design variables' bounds, a design within them, and a relative distance around it.

    `parameters` names those among them that the user sets, and the optimiser does not choose.
    """

    bounds: Mapping[str, tuple[float, float]]
    centre: Mapping[str, float]
    radius: float | None = None
    parameters: frozenset[str] = frozenset()

    def distance(self, name: str, x: float) -> float:
        """The least radius at which `around` reaches a value."""
        (lo, hi), centre = self.bounds[name], self.centre[name]
        if lo > 0:
            return max(x / centre, centre / x) - 1
        return abs(x - centre) / (max(abs(centre), _LEAST_STEP * (hi - lo)) or 1.0)

    def around(self, name: str) -> tuple[float, float]:
        (lo, hi), x = self.bounds[name], self.centre[name]
        if self.radius is None:
            return lo, hi
        if lo > 0:
            return max(lo, x / (1 + self.radius)), min(hi, x * (1 + self.radius))
        step = self.radius * max(abs(x), _LEAST_STEP * (hi - lo))
        return max(lo, x - step), min(hi, x + step)


def within_bounds(value: float | None, lo: float, hi: float) -> float:
    """Clip a value to its bounds, keeping off a bound of zero, which is often a pole."""
    if value is None:
        return (lo + hi) / 2
    gap = 1e-4 * (hi - lo)
    return min(max(value, lo or gap), hi or -gap)


def blended(
    first: Mapping[str, float], second: Mapping[str, float], share: float
) -> dict[str, float]:
    """The design that lies this share of the way from one to the other."""
    return {name: x + share * (second[name] - x) for name, x in first.items()}


def scattered(bounds: Mapping[str, tuple[float, float]]) -> list[dict[str, float]]:
    """A few designs on the diagonal of the bounds, from its middle outward."""
    shares = (0.5, 0.75, 0.25, 0.875, 1.0, 0.625, 0.375, 0.125) if bounds else ()
    return [{name: _at_share(*ends, share) for name, ends in bounds.items()} for share in shares]


def _at_share(lo: float, hi: float, share: float) -> float:
    return within_bounds(lo * (hi / lo) ** share if lo > 0 else lo + (hi - lo) * share, lo, hi)


def points_for(factors: Sequence[Expr], region: DesignRegion, everywhere: bool) -> list[Point]:
    """Choose values of the factors, with the centre's first unless a factor is undefined there."""
    if not factors:
        return [()]
    function = Function(factors)
    names = function.symbols
    centre = {name: region.centre[name] for name in names}
    near = [centre]
    if region.radius is not None:
        near += [centre | {name: end} for name in names for end in region.around(name)]
    found = [np.array(function(design), float) for design in near]
    if region.radius is not None and len(factors) > 1:
        # The factors lie on a curved surface, so their convex hull needs points on both sides.
        steps = np.diag(region.radius * np.abs(found).max(axis=0))
        found += [found[0] + sign * step for step in steps for sign in (1, -1)]
    if everywhere:
        found += [np.array(function(design), float) for design in _spread(names, region)]
    finite = (point for point in found if np.isfinite(point).all())
    return list(dict.fromkeys(tuple(significant(x, 12) for x in point) for point in finite))


def _spread(names: list[str], region: DesignRegion) -> list[dict[str, float]]:
    """Cover the bounds. Each value of the parameters gets the designs that it would have alone."""
    given = [name for name in names if name in region.parameters]
    designs = _grid([name for name in names if name not in given], region, _STEPS)
    values = _grid(given, region, {1: 3, 2: 3, 3: 2})
    if len(designs) * len(values) > _MOST_POINTS:
        return _grid(names, region, _STEPS)
    return [design | value for value in values for design in designs]


def _grid(
    names: list[str], region: DesignRegion, steps: Mapping[int, int]
) -> list[dict[str, float]]:
    """A grid on the bounds, or seeded random points if there are many variables."""
    if not names:
        return [{}]
    if len(names) in steps:
        shares = np.array([*product(np.linspace(0, 1, steps[len(names)]), repeat=len(names))])
    else:
        shares = np.random.default_rng(0).uniform(-0.3, 1.3, (_SCATTERED, len(names))).clip(0, 1)
    return [
        {n: _at_share(*region.bounds[n], share) for n, share in zip(names, row, strict=True)}
        for row in shares
    ]
