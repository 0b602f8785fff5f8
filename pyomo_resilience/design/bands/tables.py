"""Bounds that are proved at some values of the factors, and follow from them at all others.

The least value of a rate is concave in the factors. So where these are a convex combination of
points plus non-negative multiples of rays, the same combination of their bounds is a bound.
"""

import math
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pyomo_resilience.design.shared.design_factors import AffineForm
from pyomo_resilience.design.shared.points import Point
from pyomo_resilience.numerics.algebra.display import significant
from pyomo_resilience.numerics.algebra.expression import Expr

_STRAIGHT = 1e-3  # the share of a bound that leaving out a point may cost
Bounds = dict[str, float]
# Takes the expressions at a point, or their change along a ray if the flag is set.
Bounder = Callable[[tuple[Expr, ...], bool], Bounds]


@dataclass(frozen=True)
class Column:
    """The bounds that are proved at one point, or along one ray, of the factors."""

    factors: Point
    bounds: Bounds


@dataclass(frozen=True)
class Table:
    """Bounds at points and along rays.

    `sizes` are the factors' magnitudes and the rays' lengths. A factor that holds a parameter is
    among the `loose`: the combination need only come near it, and `slacks` pay for the gap. They
    are its rays without their gains, and so hold for any part of their length. One set of weights
    can then serve many values of the parameter, as robust optimisation needs.
    """

    factors: tuple[Expr, ...]
    sizes: Point
    points: tuple[Column, ...]
    rays: tuple[Column, ...]
    loose: tuple[int, ...]
    slacks: tuple[Column, ...]
    is_whole: bool  # no point was left out

    @property
    def columns(self) -> tuple[Column, ...]:
        return (*self.points, *self.rays, *self.slacks)

    def size(self, name: str) -> float:
        """The usual magnitude of a bound. Zero if it is zero throughout."""
        at_points, along_rays = (
            _typical([column.bounds.get(name, 0.0) for column in columns] or [0.0])
            for columns in (self.points, self.rays)
        )
        return significant(at_points or along_rays, 3)


def tabulate(
    exprs: AffineForm,
    points: Sequence[Point],
    bound: Bounder,
    with_rays: bool,
    parameters: Set[str],
) -> Table:
    """Prove a table. Points and rays with no finite bound are left out, so it covers less."""
    loose = tuple(j for j, factor in enumerate(exprs.factors) if factor.symbols & parameters)
    sizes = tuple(significant(abs(x) or 1, 3) for x in map(_typical, zip(*points, strict=True)))
    at_points = _at_points(points, lambda point: bound(exprs.at(point), False))
    rays = [
        Column(
            tuple(step if k == j else 0.0 for k in range(len(sizes))),
            bound(tuple(part * step for part in exprs.parts[j]), True),
        )
        for j, size in enumerate(sizes if with_rays or loose else ())
        for step in (size, -size)
    ]
    slacks = tuple(_without_gains(c) for c in _finite(rays) if any(c.factors[j] for j in loose))
    bounded = _finite(at_points)
    is_whole = len(bounded) == len(at_points)
    return Table(exprs.factors, sizes, bounded, _finite(rays), loose, slacks, is_whole)


def _at_points(points: Sequence[Point], bound: Callable[[Point], Bounds]) -> list[Column]:
    """Prove the first point first. Of a single factor, skip the values that can add nothing."""
    if len(points) <= 3 or len(points[0]) > 1:
        return [Column(point, bound(point)) for point in points]
    ends = points[0], min(points), max(points)
    proved: dict[Point, Bounds] = {}
    for point in dict.fromkeys((*ends, *sorted(points, key=lambda point: abs(point[0])))):
        if point in ends or not _is_on_a_line(point[0], proved):
            proved[point] = bound(point)
    return [Column(point, proved[point]) for point in points if point in proved]


def _is_on_a_line(x: float, proved: Mapping[Point, Bounds]) -> bool:
    """A concave function lies between its chord and the extension of the next chord.

    Where those two agree, a proof at x would give what its neighbours give already.
    """
    known = sorted((at[0], bounds) for at, bounds in proved.items())
    if not all(math.isfinite(y) for _, bounds in known for y in bounds.values()):
        return False
    chords = [
        np.array([p[name] + (q[name] - p[name]) * (x - lo) / (hi - lo) for name in p])
        for (lo, p), (hi, q) in pairwise(known)
    ]
    at = sum(each < x for each, _ in known) - 1
    beside = (*chords[:at][-1:], *chords[at + 1 :][:1])
    return any(np.allclose(other, chords[at], rtol=_STRAIGHT, atol=0) for other in beside)


def _without_gains(ray: Column) -> Column:
    """The speed of fall `a` is an upper bound, and every other is a lower one."""
    bounds = {name: (max if name == "a" else min)(x, 0.0) for name, x in ray.bounds.items()}
    return Column(ray.factors, bounds)


def _typical(values: Sequence[float]) -> float:
    return sorted(map(abs, values))[len(values) // 2] or max(map(abs, values))


def _finite(columns: list[Column]) -> tuple[Column, ...]:
    return tuple(c for c in columns if all(map(math.isfinite, c.bounds.values())))
