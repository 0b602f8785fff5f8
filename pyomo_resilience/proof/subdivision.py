"""Branch and bound: chooses where to cut. Each box is bounded by the checker's own routine."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..algebra.expression import nearest
from .boxes import Problem, Survey
from .checker import MAX_BOXES, MAX_PIECES
from .corners import lowest_corner
from .obligation import Obligation, Proof

# Effort is counted in operations on one box, so that results never depend on the clock.
EFFORT = 8_000_000
_EASY = 300_000
_ROUNDS = 80
_CUTS_AT_ONCE = 256


@dataclass(frozen=True)
class Search:
    """A proof, and for each band the lowest value seen and where. Those two prove nothing."""

    proof: Proof
    lowest: tuple[float, ...]
    settled: bool
    spent: int
    _locate: Callable[[], tuple[dict[str, float], ...]]

    @cached_property
    def points(self) -> tuple[dict[str, float], ...]:
        return self._locate()


def search(
    obligation: Obligation,
    tolerance: float | np.ndarray = 1e-4,
    goal: float | None = None,
    effort: int = EFFORT,
) -> Search:
    """Cut until each bound is near a value seen, or else until it is known to meet `goal` or not.

    The tolerance is relative, and eases as the effort is spent.
    """
    if (exact := lowest_corner(obligation)) is not None:
        least, corner = exact
        point = {name: nearest(end) for name, end in corner.items()}
        return Search(
            Proof((least,), {"kind": "boxes", "cuts": []}), (least,), True, 0, lambda: (point,)
        )
    problem = Problem(obligation)
    cover = problem.cover
    # Of a band with no tolerance to speak of, any bound will do.
    enough = np.zeros(problem.bands) + np.where(
        tolerance > 1e20, -1e300, np.inf if goal is None else goal
    )
    found = problem.survey(cover.boxes, cover.band, enough[cover.band])
    full = cover.boxes[1].max(axis=1, initial=-np.inf) - cover.boxes[0].min(axis=1, initial=np.inf)
    full = np.where(full > 0, full, 1.0)[:, None]
    rounds: list[list[object]] = []
    spent = len(cover.band) * problem.tape.size
    scale = np.abs(found.reached[np.isfinite(found.reached)]).max(initial=0.0)
    lowest = problem.bounds(cover, found.reached)
    with np.errstate(all="ignore"):
        while True:
            widths = (found.core[1] - found.core[0]) / full
            promise = np.where(widths > 1e-13, found.promise + 1e-3 * widths, 0.0)
            if goal is None:
                size = np.maximum(np.abs(lowest), 1e-6 * scale)
                wanted = np.where(
                    lowest < np.inf, lowest - tolerance * (1 + spent / _EASY) * size, np.inf
                )
            else:
                size = np.ones(problem.bands)
                wanted = np.where(lowest < goal, -np.inf, goal)
            # A box that cannot be cut further caps its band: cutting the others gains nothing.
            stuck = np.where(promise.any(axis=0), np.inf, found.bound)
            wanted = np.minimum(wanted, problem.bounds(cover, stuck))
            which = np.flatnonzero(found.bound < wanted[cover.band])
            room = len(cover.band) + MAX_PIECES * _CUTS_AT_ONCE <= MAX_BOXES
            if not which.size or spent >= effort or len(rounds) >= _ROUNDS or not room:
                break

            band = cover.band[which]
            need = np.nan_to_num((wanted[band] - found.bound[which]) / size[band], nan=np.inf)
            most = min(_CUTS_AT_ONCE, max(16, _EASY // problem.tape.size))
            which = which[np.lexsort((-which, -need))[:most]]
            # Among symbols with no slope to go by, the widest is cut.
            dims = np.where(promise >= 1e9, promise.clip(max=1e12) * widths, promise)[
                :, which
            ].argmax(0)
            spans = _shortened(found.core[:, dims, which])
            work = len(which) * problem.tape.size
            pieces = 8 if work < 2_000 else 4 if work < 10_000 else 2
            rounds.append([pieces, which.tolist(), dims.tolist(), *spans.tolist()])
            cover = cover.cut(which, dims, spans, pieces)
            new = slice(-pieces * len(which), None)
            found = _joined(
                found,
                which,
                problem.survey(cover.boxes[:, :, new], cover.band[new], enough[cover.band[new]]),
            )
            lowest = np.minimum(lowest, problem.bounds(cover, found.reached))
            spent += pieces * work

    bounds = problem.bounds(cover, found.bound)
    locate = partial(_worst_points, problem.names, cover.band, found, widths, bounds)
    proof = Proof(tuple(bounds.tolist()), {"kind": "boxes", "cuts": rounds})
    return Search(proof, tuple(lowest.tolist()), not which.size, spent, locate)


def _worst_points(
    names: list[str], band: np.ndarray, found: Survey, widths: np.ndarray, bounds: np.ndarray
) -> tuple[dict[str, float], ...]:
    """In each band: the lowest value seen, or the smallest box where there is no bound at all."""
    rank = np.where(found.bound == -np.inf, -1e300 / (1 + widths.sum(axis=0) * 1e6), found.reached)
    order = np.lexsort((found.bound, rank))[::-1]
    worst = dict(zip(band[order].tolist(), order.tolist(), strict=True))
    return tuple(
        dict(zip(names, found.core[:, :, worst[k]].mean(axis=0).tolist(), strict=True))
        if k in worst and bound < math.inf
        else {}
        for k, bound in enumerate(bounds)
    )


def _shortened(spans: np.ndarray) -> np.ndarray:
    """With no more digits than the width calls for, since they are saved as text."""
    decimals = np.clip(3 - np.floor(np.log10(spans[1] - spans[0])), 0, 22)
    return np.where(decimals < 22, np.rint(spans * 10**decimals) / 10**decimals, spans)


def _joined(old: Survey, removed: np.ndarray, new: Survey) -> Survey:
    pairs = zip(vars(old).values(), vars(new).values(), strict=True)
    return Survey(*(np.concatenate([np.delete(a, removed, -1), b], axis=-1) for a, b in pairs))
