"""What a unit's proved times become as its normal band is widened or narrowed."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..algebra.expression import nearest
from ..errors import ModelError
from ..index.conditions import TOP
from ..index.interconnection import SLACK
from ..index.margins import room
from ..index.proofs import Proofs
from ..proof.obligation import Obligation
from ..proof.prover import Prover

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS, _BANDS_PER_POINT = 20, 5  # on each side of the present band
_TOLERANCE = 2e-3


@dataclass(frozen=True, eq=False, repr=False)
class TradeOff:
    """Proved times for a family of normal bands, under the unit's present law and ranges.

    Every margin is the present one times `scale`. `width` is that of the band of `key`; for a limit
    with one side, or a barrier, it is measured to the far end of the safe set. A time that cannot
    be proved is NaN.
    """

    unit: str
    key: str
    scale: np.ndarray
    width: np.ndarray
    safety_time: np.ndarray
    recovery_time: np.ndarray
    present_width: float
    required: tuple[float | None, float | None]  # fault_time and recovery_time
    time_unit: str

    def __repr__(self) -> str:
        return f"<TradeOff of {self.unit}: {len(self.width)} bands of {self.key}>"

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Both times against the width, with the present band and the requirements marked."""
        from .plots import saved, trade_off_figure

        return saved(trade_off_figure(self), path)


def trade_off_of(proofs: Proofs, name: str) -> TradeOff:
    unit, found, prover = proofs.network[name], proofs.findings[name], Prover()
    if found.safety_time is None:
        why = " ".join(found.reasons) or "It has no limits."
        raise ModelError(f"unit: no time is proved for {name}, so it has no trade-off. {why}")
    conditions = proofs.conditions(name)
    rooms = {b.name: nearest(room(conditions.case, b.name, prover)) for b in unit.barriers}
    stated = {b: nearest(levels.margin) for b, levels in found.plan.levels.items()}
    margins = stated if any(stated.values()) else {b: top / 4 for b, top in rooms.items()}
    sides = {b.name: [o.name for o in unit.barriers if o.key == b.key] for b in unit.barriers}
    # The scale at which the first band closes.
    most = min(rooms[b] / sum(margins[o] for o in sides[b]) for b in margins if margins[b])
    scale = np.linspace(0, 1, _POINTS + 1)[1:]
    if most > 1.05:
        scale = np.append(scale, np.linspace(1, 0.98 * most, _POINTS + 1)[1:])

    safety, recovery = [], []
    for barrier, margin in margins.items():
        ends = scale * margin
        starts = ends - (stated[barrier] - nearest(found.plan.levels[barrier].start))
        safety.append(_crossing_times(conditions.fault, barrier, starts, -1, prover))
        recovery.append(_crossing_times(conditions.recovery, barrier, ends, 1, prover))
    binding = min(unit.barriers, key=lambda b: found.barriers[b.name].safety_time or 0.0)
    both = sides[binding.name]
    return TradeOff(
        name,
        binding.key or "barrier",
        scale,
        rooms[binding.name] - scale * sum(margins[b] for b in both),
        np.min(safety, axis=0) * (1 - SLACK),
        np.max(recovery, axis=0) * (1 + SLACK),
        rooms[binding.name] - sum(stated[b] for b in both),
        (unit.fault_time, unit.recovery_time),
        proofs.network.time_unit,
    )


def _crossing_times(
    build: Callable[[str, list[float]], Obligation],
    barrier: str,
    levels: np.ndarray,
    sign: int,
    prover: Prover,
) -> np.ndarray:
    """The time by bands between h = 0 and each level. `sign` is -1 for a fault, 1 for recovery."""
    knots = np.unique(np.append(0.0, np.maximum(levels, 0)))
    places = np.arange((len(knots) - 1) * _BANDS_PER_POINT + 1) / _BANDS_PER_POINT
    edges = np.interp(places, np.arange(len(knots)), knots)
    if len(edges) == 1:
        return np.where(levels < 0, np.nan, 0.0)
    obligation = build(barrier, [*edges.tolist(), edges[-1] * (1 + 1e-7), TOP])
    tolerances = (_TOLERANCE,) * (obligation.bands - 1) + (1e30,)
    speeds = sign * np.array(prover.by_subdivision(barrier, obligation, tolerances))[:-1]
    with np.errstate(divide="ignore"):
        paces = np.where(speeds > 0, 1 / speeds, np.inf if sign < 0 else np.nan)
    times = np.append(0.0, np.cumsum(np.diff(edges) * paces[:-1]))
    if sign > 0:  # the law must also keep the plant in the band that it has reached
        times[np.isnan(paces)] = np.nan
    return np.where(levels < 0, np.nan, times[np.searchsorted(edges, np.maximum(levels, 0))])
