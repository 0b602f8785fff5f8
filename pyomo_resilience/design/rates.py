"""Proves one barrier's a, b, z and δ at a point of the lumps, or along a ray."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..algebra.expression import Expr
from ..index.conditions import TOP, Conditions
from ..proof.obligation import Obligation
from ..proof.prover import Prover
from .tables import Bounds

# Every rate gives up this share. It absorbs a solver's tolerance, and lets the final proof, which
# cuts other boxes, reach the same times.
CUSHION = 1e-3
_TOLERANCE = 5e-4
_SLOPE_BANDS = 16
_TIME_BANDS = 96
_RECOVERY_BANDS = 8


@dataclass(frozen=True)
class Window:
    """The margins d′ that a barrier's rates cover, and the reference d of R1 and R2.

    Behind a lag the rates are those of an inner barrier. A fault then starts at its level
    d′ - `start_offset`, and recovery ends at its level d′ - `end_offset`.
    """

    least: float
    reference: float
    most: float
    start_offset: float = 0.0
    end_offset: float = 0.0

    def recovery_edges(self) -> np.ndarray:
        """Bands up to the reference, finest near it, where a law usually eases off."""
        shares = 1 - np.linspace(1.0, 0.0, _RECOVERY_BANDS + 1) ** 2
        return (self.reference - self.end_offset) * shares


class BarrierRates:
    def __init__(
        self,
        conditions: Conditions,
        name: str,
        window: Window,
        prover: Prover,
        cushion: float = CUSHION,
    ) -> None:
        self._conditions, self._name, self._window = conditions, name, window
        self._prover, self._cushion = prover, cushion
        self._fault_time = conditions.case.unit.fault_time or math.inf
        self._edges = np.linspace(0.0, window.most - window.start_offset, _TIME_BANDS + 1)
        self._usual_speeds: np.ndarray | None = None

    def expressions(self, by_bands: bool) -> tuple[Expr, ...]:
        """ḣ in a fault and under the law: coupled, or else alone and with what the streams add."""
        conditions, h = self._conditions, self._conditions.h[self._name]
        if by_bands:
            return conditions.in_fault(h), conditions.under_law(h)
        added = conditions.coupling(self._name).expr
        return conditions.in_fault(h, alone=True), conditions.under_law(h, alone=True), added

    def of_the_paper(self, exprs: tuple[Expr, ...], is_ray: bool) -> Bounds:
        in_fault, under_law, added = exprs
        (fall,) = self._least(in_fault, (0.0, self._edges[-1]))
        delta = 0.0
        if added:
            whole = Obligation(added, self._conditions.case.scope.domain(added))
            (delta,) = self._prover.by_subdivision("", whole)
        return {
            "a": 0.0 if fall == math.inf else -self._lowered(fall),
            "delta": self._lowered(delta),
            **self._recovery(under_law, is_ray),
        }

    def by_bands(self, exprs: tuple[Expr, ...], is_ray: bool) -> Bounds:
        """No fault from d′ reaches the limit sooner than time + pace·(d′ - reference).

        A band takes its height times 1/a, and 1/a ≥ 2/ā - a/ā² for any ā > 0. That is linear in a,
        so it combines as the rates do. ā is the band's speed at the first point given.
        """
        in_fault, under_law = exprs
        speeds = -np.array(self._least(in_fault, self._edges))
        speeds[speeds == -np.inf] = 0.0  # no state lies in the band
        if not np.isfinite(speeds).all():
            return {"time": -math.inf}
        heights, window = np.diff(self._edges), self._window
        if self._usual_speeds is None:
            self._usual_speeds = np.maximum(speeds, heights / self._fault_time)
        usual = self._usual_speeds
        paces = ((0 if is_ray else 2) - speeds / usual) / usual / (1 + self._cushion)
        margins = self._edges + window.start_offset
        corners = np.array([window.least, *margins[margins > window.least]])
        times = np.interp(corners, margins, np.cumsum([0.0, *heights * paces]))
        pace = (times[-1] - times[0]) / (corners[-1] - corners[0])
        time = np.min(times - pace * (corners - window.reference))
        bounds = {"time": float(time), "pace": float(pace), **self._recovery(under_law, is_ray)}
        if self._conditions.case.unit.recovery_time is not None:
            for k, rise in enumerate(self._least(under_law, window.recovery_edges())):
                rise = self._lowered(rise) if rise < math.inf else bounds["b"]
                bounds[f"b{k}"] = max(rise, bounds["b"])
        return bounds

    def _recovery(self, rate: Expr, is_ray: bool) -> Bounds:
        """ḣ ≥ b up to the reference, and ḣ ≥ b - z·(h - reference) from there on."""
        window = self._window
        d, top = window.reference - window.end_offset, window.most - window.end_offset
        if is_ray or top <= d:
            b, beyond = self._least(rate, (0.0, top * (1 + 1e-7)), and_beyond=True)
            b = self._lowered(b) if b < math.inf else 0.0 if is_ray else self._ample
            return {"b": b if beyond > -math.inf else beyond, "z": 0.0}
        top *= 1 + 1e-7  # so that a bound of any size on the rest gives (c) a finite slope
        reach = (top - d) * np.linspace(0.0, 1.0, _SLOPE_BANDS + 1) ** 2
        b, *above, beyond = self._least(rate, (0.0, *(d + reach)), and_beyond=True)
        if min(b, *above, beyond) == -math.inf:
            return {"b": -math.inf}
        b = b if b < math.inf else self._ample
        z = float(f"{max(0.0, *((self._lowered(b) - np.array(above)) / reach[1:])):.6g}")
        if z:  # the bands only propose the slope
            above = [*self._least(rate + (self._conditions.h[self._name] - d) * z, (d, top))]
        return {"b": self._lowered(min(b, *above)), "z": z}

    @property
    def _ample(self) -> float:
        """A rate for a band that holds no state, where any rate is true."""
        return 1e3 * self._window.most / self._fault_time

    def _least(
        self, expr: Expr, edges: tuple[float, ...] | np.ndarray, and_beyond: bool = False
    ) -> tuple[float, ...]:
        levels = [*map(float, edges), *(TOP,) * and_beyond]
        tolerances = (_TOLERANCE,) * (len(edges) - 1) + (1e30,) * and_beyond
        obligation = self._conditions.on_bands(expr, self._name, levels)
        return self._prover.by_subdivision("", obligation, tolerances)

    def _lowered(self, bound: float) -> float:
        return bound - self._cushion * abs(bound) if math.isfinite(bound) else bound
