"""Times by bands: the time to cross a band of levels is bounded by its height over its rate."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from flint import fmpq

from ..algebra.expression import bracket
from ..proof.obligation import Obligation
from ..proof.prover import Prover
from .conditions import TOP
from .interconnection import SLACK

MAX_BANDS = 512
_TOLERANCE = 5e-4
_GOOD_ENOUGH = 0.01
# (b) is proved this far past d, so that any finite bound on the rest of D gives (c) a finite z.
_PAST = 1e-7


def edges_to(level: fmpq, inner: Sequence[float]) -> tuple[float, ...]:
    """Bands that cover 0 ≤ h ≤ level, and a last one for the rest of the safe set."""
    return (0.0, *inner, bracket(level)[1] * (1 + _PAST), TOP)


def tolerances(obligation: Obligation) -> tuple[float, ...]:
    """Of the last band it is only asked that it has a bound."""
    return (_TOLERANCE,) * (obligation.bands - 1) + (1e30,)


def safety_time(level: fmpq, inner: Sequence[float], bounds: Sequence[float]) -> float:
    """`bounds` are the least ḣ in a fault. A band where h cannot fall is never crossed."""
    heights = np.diff([0.0, *inner, bracket(level)[0]]).tolist()
    times = [
        h / -bound if bound < 0 else math.inf for h, bound in zip(heights, bounds, strict=True)
    ]
    if not level and bounds[0] <= 0:
        return 0.0
    return math.fsum(times) * (1 - SLACK)


def recovery_time(level: fmpq, inner: Sequence[float], bounds: Sequence[float]) -> float | None:
    """`bounds` are the least ḣ under the law. One that is not positive can hide a runaway."""
    if not min(bounds) > 0:
        return None
    heights = np.diff([0.0, *inner, bracket(level)[1]]).tolist()
    return math.fsum(h / bound for h, bound in zip(heights, bounds, strict=True)) * (1 + SLACK)


def refined(
    level: fmpq, build: Callable[[tuple[float, ...]], Obligation], sign: int, prover: Prover
) -> tuple[float, ...]:
    """Inner edges, refined until the time stops improving. `sign` is -1 for a fault, else 1."""
    top = bracket(level)[0]
    if top <= 0:
        return ()
    plain = build(edges_to(level, ()))
    is_light = len(plain.expr.terms) <= 40 and len(plain.domain.box) <= 8
    count = 64 if is_light and not (plain.domain.constraints or plain.domain.equations) else 12
    edges = np.linspace(0.0, top, count + 1)
    best: tuple[float, tuple[float, ...]] | None = None
    for _ in range(5):
        inner = tuple(
            dict.fromkeys(e for edge in edges.tolist() if 0 < (e := float(f"{edge:.6g}")) < top)
        )
        obligation = build(edges_to(level, inner))
        found = prover.search(obligation, tolerances(obligation))
        speeds = sign * np.array(found.proof.bounds[:-1])
        if not ((speeds > 0) & np.isfinite(speeds)).any() or (speeds <= 0).any():
            return inner if best is None or sign < 0 else best[1]
        edges = np.array([0.0, *inner, top])
        heights, paces = np.diff(edges), 1 / speeds
        time = float(heights @ paces)
        gain = math.inf if best is None else sign * (best[0] - time) / time
        if best is None or gain > 0:
            best = time, inner
        # What a band loses is about half of the step in pace to its neighbours.
        steps = np.abs(np.diff(paces))
        loss = heights * np.maximum(np.append(steps, 0), np.insert(steps, 0, 0)) / 2
        too_hard = not found.settled or len(paces) >= MAX_BANDS // 2
        if loss.sum() <= _GOOD_ENOUGH * time or gain < _GOOD_ENOUGH / 4 or too_hard:
            break
        weight = np.sqrt(loss) + 0.1 * np.sqrt(loss).mean()
        wanted = 1.5 * np.sqrt(loss).sum() ** 2 / (_GOOD_ENOUGH * time)
        count = int(np.clip(wanted, len(paces), min(4 * len(paces), MAX_BANDS)))
        edges = np.interp(np.linspace(0, weight.sum(), count + 1), [0, *np.cumsum(weight)], edges)
    assert best is not None
    return best[1]
