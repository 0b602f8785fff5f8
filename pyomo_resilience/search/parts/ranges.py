"""The ranges that parts assume of their inlets, on a grid so coarse that many parts are alike."""

from __future__ import annotations

import math

from pyomo_resilience.model.division import Ends
from pyomo_resilience.numerics.algebra.expression import nearest
from pyomo_resilience.numerics.bounds.obligation import Range

CELLS, _FINEST = 8, 2.0**-14  # of a grid: at most so many in a range, and as a share of its size
FINE_CELLS = 64  # for what leaves a failed unit, which no other scenario would share
_ROOM = 0.15  # of a cell, on either side, so that a tube with shorter steps still fits


class Inseparable(Exception):
    """The parts would prove less than the whole plant may."""


def rounded(lo: float, hi: float, cells: int = CELLS) -> Ends:
    """Outward, to multiples of a power of two. An end keeps its sign, and zero stays zero."""
    if not max(-lo, hi) < 1e90:
        raise Inseparable
    width = max(hi - lo, cells * _FINEST * max(-lo, hi), 1e-90)
    step = 2.0 ** math.ceil(math.log2(width / cells))

    def below(end: float) -> float:
        found = math.floor((end - _ROOM * width / cells) / step) * step
        if found > 0 or end < 0:
            return found
        return 2.0 ** math.floor(math.log2(end / 1.5)) if end > 1e-90 else 0.0

    return below(lo), -below(-hi) + 0.0


def first_guess(start: Range) -> Ends:
    """For a recycle whose source is still to come: twice as wide as its start."""
    lo, hi = map(nearest, start)
    half = (hi - lo) / 2
    return rounded(lo - (min(half, lo / 2) if lo >= 0 else half), hi + half)


def swell(assumed: Ends, start: Range) -> float:
    """How many times as wide a range is as the first guess."""
    lo, hi = first_guess(start)
    return (assumed[1] - assumed[0]) / (hi - lo or 1e-90)
