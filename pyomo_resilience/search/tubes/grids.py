"""Puts a tube's sides on binary grids, so that they have few significant bits and pack well.

Each side is rounded outward before its step is tested, so the checker sees the very numbers that
the search did. Sides are outward, as in `stepping`.
"""

from __future__ import annotations

import numpy as np

from pyomo_resilience.check.tubes.steps import Bounds, TubeSystem
from pyomo_resilience.numerics.intervals.arithmetic import Array

_OF_THE_TOLERANCE = 1 / 64  # each doubling saves a bit a number, and doubles what rounding loses
_OF_A_SIDE = 2.0**-14  # of its distance from zero, where a root or a logarithm may end
_CLEAR = 0.05  # of an expression's width: with less room than this, the grid is finer in proportion


def power_below(x: Array) -> Array:
    """The greatest power of two up to x. Zero, for no grid, unless x is an ordinary number."""
    return np.where((x > 1e-200) & (x < 1e200), np.ldexp(0.5, np.frexp(x)[1]), 0.0)


def on_grid(sides: Array, grid: Array) -> Array:
    """Rounded up, to multiples of these powers of two."""
    return np.where(grid > 0, np.ceil(sides / np.where(grid > 0, grid, 1.0)) * grid, sides)


def spacing(sides: Array, tolerance: Array, stiffness: Array) -> Array:
    """For each face, a small part of the share of its row's width that a step may lose anyway.

    A fast face passes on what it gains by rounding once for each of its time constants in a step.
    """
    share = _OF_THE_TOLERANCE * tolerance / (1 + stiffness.max(axis=(0, 1)))
    return np.minimum(share * sides.sum(axis=0), _OF_A_SIDE * np.abs(sides))


def clearance(system: TubeSystem, bounds: Bounds) -> Array:
    """From 1 down to 0, as each tube closes in on a limit or on a threshold.

    A plant may come to rest arbitrarily near one, and rounding must not take it across.
    """
    limits, triggers = bounds.best[:, system.limits], bounds.best[::-1, system.triggers]
    outward = np.hstack((limits, triggers))
    shares = -outward[0] / (_CLEAR * outward.sum(axis=0) + 1e-200)
    return np.where(shares >= 0, shares, 1.0).min(axis=0, initial=1.0)
