"""Points of a unit's ranges, for choosing laws and inner barriers. Nothing here is a proof."""

from __future__ import annotations

import numpy as np

from ..algebra.expression import Expr, nearest
from ..algebra.numeric import evaluate
from .case import NoRange, Scope


class Samples:
    """Seeded, and weighted toward faces and corners, where the worst cases usually are."""

    def __init__(self, scope: Scope, count: int = 4000) -> None:
        rng = np.random.default_rng(0)
        self.count = count
        self.points = {
            name: nearest(lo) + nearest(hi - lo) * np.clip(rng.uniform(-0.4, 1.4, count), 0, 1)
            for name, (lo, hi) in scope.ranges.items()
        }
        self.inside = np.ones(count, bool)
        for g in scope.constraints:
            if g.symbols <= self.points.keys():
                self.inside &= self(g) >= 0

    def __call__(self, expr: Expr, fixed: dict[str, float] | None = None) -> np.ndarray:
        if missing := expr.symbols - self.points.keys():
            raise NoRange(min(missing))
        return np.broadcast_to(evaluate(expr, self.points | (fixed or {})), self.count)

    def band(self, h: Expr, level: float) -> np.ndarray:
        """The points with 0 ≤ h ≤ level; if there are few, those nearest to h = 0."""
        values = np.where(self.inside, self(h), -1.0)
        safe = values >= 0
        if np.count_nonzero(safe) <= 20:
            return safe
        return safe & (values <= max(level, np.partition(values[safe], 20)[20]))


def least(values: np.ndarray) -> float:
    return float(
        np.nan_to_num(values, nan=np.inf, posinf=np.inf, neginf=-np.inf).min(initial=np.inf)
    )
