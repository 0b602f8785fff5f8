"""Proves one barrier's a, b, z and δ at a point of the factors, or along a ray."""

import math
from dataclasses import dataclass

import numpy as np

from pyomo_resilience.check.bands.conditions import Conditions
from pyomo_resilience.check.bands.findings import BarrierResult
from pyomo_resilience.check.bands.formulas import band_times
from pyomo_resilience.check.bands.timing import TOP
from pyomo_resilience.model.plant import RECOVERY
from pyomo_resilience.numerics.algebra.display import significant
from pyomo_resilience.numerics.algebra.expression import Expr, TooLarge
from pyomo_resilience.numerics.bounds.obligation import Obligation
from pyomo_resilience.numerics.bounds.subdivision import EFFORT, search

from .tables import Bounds

# Every rate gives up this share. It absorbs a solver's tolerance, and lets the final proof, which
# cuts other boxes, reach the same times.
CUSHION = 1e-3
_TOLERANCE = 5e-4
# The tolerance grows with the radius, since rates for a wide region will be proved again.
_OF_THE_RADIUS = 0.03
_SLOPE_BANDS = 16
_STAIRS = 64  # the bands across a narrow window, under which a line is laid
_STEEPER = 1.004  # a line that touches the rate all along is slow to prove
_TIME_BANDS = 96
_RECOVERY_BANDS = 32


@dataclass(frozen=True)
class MarginWindow:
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
        """Return band edges up to the reference, finest near it, where a law usually eases off."""
        shares = 1 - np.linspace(1.0, 0.0, _RECOVERY_BANDS + 1) ** 2
        return (self.reference - self.end_offset) * shares


class BarrierRates:
    """Bounds one barrier's rates for `tabulate`, for R1 and R2 or else band by band."""

    def __init__(
        self,
        conditions: Conditions,
        name: str,
        window: MarginWindow,
        by_bands: bool,
        cushion: float,
        radius: float = 0.0,
    ) -> None:
        self._conditions, self._name, self._window = conditions, name, window
        self._by_bands, self._cushion = by_bands, cushion
        self._effort, self._tolerance = EFFORT, max(_TOLERANCE, _OF_THE_RADIUS * radius)
        self._fault_time = conditions.case.unit.fault_time or math.inf
        self._edges = np.linspace(0.0, window.most - window.start_offset, _TIME_BANDS + 1)
        self._usual_speeds: np.ndarray | None = None
        self._analysed: BarrierResult | None = None

    def share(self, analysed: BarrierResult) -> None:
        """Take over what an analysis has proved of these same expressions, with no design."""
        self._analysed = analysed

    def expressions(self) -> tuple[Expr, ...]:
        """Return ḣ in a fault and under the law.

        By bands, both include the coupling. For R1 and R2 it is a third expression, which δ bounds.
        """
        conditions, h = self._conditions, self._conditions.h[self._name]
        if self._by_bands:
            return conditions.rate(h, conditions.fault), conditions.rate(h, RECOVERY)
        added = conditions.coupling(self._name).expr
        return (
            conditions.rate(h, conditions.fault, alone=True),
            conditions.rate(h, RECOVERY, alone=True),
            added,
        )

    def bounds(self, exprs: tuple[Expr, ...], is_ray: bool) -> Bounds:
        """Bound the expressions at a point or along a ray.

        The first call is for the centre of the region, and gets the most effort.
        """
        found = (self._banded if self._by_bands else self._of_the_paper)(exprs, is_ray)
        self._effort = EFFORT // 64
        return found

    def _of_the_paper(self, exprs: tuple[Expr, ...], is_ray: bool) -> Bounds:
        in_fault, under_law, added = exprs
        delta, alone = 0.0, None
        if self._analysed is not None:
            delta, alone = self._analysed.delta, self._analysed.standalone
        elif added:
            whole = Obligation(added, self._conditions.case.scope.domain(added))
            (delta,) = self._proved(whole, (self._tolerance,))
        if alone is not None and alone.d >= self._window.most:  # its index covers every margin
            a, b = -self._lowered(-alone.d / alone.tau), self._lowered(alone.eta)
            return {"a": a, "delta": self._lowered(delta), "b": b, "z": 0.0}
        (fall,) = self._least(in_fault, (0.0, self._edges[-1]))
        return {
            "a": 0.0 if fall == math.inf else -self._lowered(fall),
            "delta": self._lowered(delta),
            **self._recovery(under_law, is_ray),
        }

    def _banded(self, exprs: tuple[Expr, ...], is_ray: bool) -> Bounds:
        """Prove that no fault from d′ reaches the limit sooner than time + pace·(d′ - reference).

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
        times = np.interp(corners, margins, band_times(self._edges, paces))
        pace = (times[-1] - times[0]) / (corners[-1] - corners[0])
        time = np.min(times - pace * (corners - window.reference))
        return {"time": float(time), "pace": float(pace), **self._recovery(under_law, is_ray)}

    def _recovery(self, rate: Expr, is_ray: bool) -> Bounds:
        """Prove that ḣ ≥ b up to the reference, and that ḣ ≥ b - z·(h - reference) beyond it.

        Where recovery is timed by bands, b0, b1, ... are the bounds on the recovery bands.
        """
        window = self._window
        is_timed = self._by_bands and self._conditions.case.unit.recovery_time is not None
        edges = window.recovery_edges() if is_timed else window.recovery_edges()[[0, -1]]
        # Go a little past the window, so that any bound beyond it gives a finite slope z.
        d, top = edges[-1], (window.most - window.end_offset) * (1 + 1e-7)
        has_slope = not is_ray and window.most > window.reference
        if has_slope and self._by_bands:
            reach = (top - d) * np.linspace(0.0, 1.0, _STAIRS + 1)[1:]
        else:
            reach = (top - d) * np.linspace(0.0, 1.0, _SLOPE_BANDS * has_slope + 2)[1:] ** 2
        *found, beyond = self._least(rate, (*edges, *(d + reach)), and_beyond=True)
        if min(*found, beyond) == -math.inf:
            return {"b": -math.inf}
        rises, above = found[: len(edges) - 1], found[len(edges) - 1 :]
        b, z = min(rises if has_slope else found), 0.0
        if b == math.inf:
            b = 0.0 if is_ray else self._ample
        if has_slope and self._by_bands:
            b, z = _under_the_stairs(b, reach, np.array(above))
        elif has_slope:
            b, z = self._line(rate, b, d, reach, np.array(above))
        bounds = {"b": self._lowered(b), "z": z}
        for k, rise in enumerate(rises if is_timed else ()):
            bounds[f"b{k}"] = self._lowered(rise if rise < math.inf else b)
        return bounds

    def _line(
        self, rate: Expr, b: float, d: float, reach: np.ndarray, above: np.ndarray
    ) -> tuple[float, float]:
        """Propose the slope z from the bounds on the bands, prove the line, and return (b, z)."""
        goal = b - self._tolerance * abs(b)
        z = significant(max(0.0, *((goal - above) / reach)) * _STEEPER, 6)
        if not z:
            return min(b, float(above.min())), z
        tilted = rate + (self._conditions.h[self._name] - d) * z
        line = self._conditions.on_bands(tilted, self._name, [float(d), *(d + reach).tolist()])
        if min(self._proved(line, (self._tolerance,), goal)) >= goal:
            return goal, z
        return min(b, *self._least(tilted, (d, d + reach[-1]))), z

    @property
    def _ample(self) -> float:
        """A large rate for a band that contains no state, where any bound holds vacuously."""
        return 1e3 * self._window.most / self._fault_time

    def _least(
        self, expr: Expr, edges: tuple[float, ...] | np.ndarray, and_beyond: bool = False
    ) -> tuple[float, ...]:
        levels = [*map(float, edges), *(TOP,) * and_beyond]
        tolerances = (self._tolerance,) * (len(edges) - 1) + (1e30,) * and_beyond
        obligation = self._conditions.on_bands(expr, self._name, levels)
        return self._proved(obligation, tolerances)

    def _proved(
        self, obligation: Obligation, tolerances: tuple[float, ...], goal: float | None = None
    ) -> tuple[float, ...]:
        try:
            return search(obligation, np.array(tolerances), goal, self._effort).proof.bounds
        except TooLarge:
            return (-math.inf,) * obligation.bands

    def _lowered(self, bound: float) -> float:
        return bound - self._cushion * abs(bound) if math.isfinite(bound) else bound


def _under_the_stairs(b: float, reach: np.ndarray, bounds: np.ndarray) -> tuple[float, float]:
    """Return (b, z) for a line b - z·x that is below each band's bound where that band begins.

    It gives up one band's height, which is little in a narrow window, and needs no further proof.
    """
    b = min(b, float(bounds[0]))
    return b, max(0.0, *((b - bounds[1:]) / reach[:-1]).tolist())
