"""The branching half of interval branch and bound. The checker's own routine bounds each box."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pyomo_resilience.numerics.algebra.expression import nearest
from pyomo_resilience.numerics.intervals.arithmetic import Array

from .boxes import BoundedCover, PassDetails
from .checker import MAX_BOXES, MAX_PIECES, NO_CUTS, Proof
from .corners import lowest_corner
from .obligation import Obligation

# Effort is counted in operations on one box, so that results never depend on the clock.
EFFORT = 8_000_000
_EASY = 300_000
_ROUNDS = 80
_CUTS_AT_ONCE = 256


@dataclass(frozen=True)
class Search:
    """A proof, and each band's incumbent: the lowest value seen, and where. That is no proof."""

    proof: Proof
    lowest: tuple[float, ...]
    settled: bool
    spent: int
    _locate: Callable[[], tuple[dict[str, float], ...]]

    @cached_property
    def points(self) -> tuple[dict[str, float], ...]:
        return self._locate()


@np.errstate(all="ignore")
def search(
    obligation: Obligation,
    tolerance: float | np.ndarray = 1e-4,
    goal: float | None = None,
    effort: int = EFFORT,
) -> Search:
    """Cuts until each bound is near its incumbent, or else is known to meet `goal` or to miss it.

    The tolerance is relative, and grows as the effort is spent.
    """
    if (exact := lowest_corner(obligation)) is not None:
        point = {name: nearest(end) for name, end in exact[1].items()}
        return Search(Proof(obligation, NO_CUTS), (exact[0],), True, 0, lambda: (point,))
    boxes = BoundedCover(obligation)
    # A huge tolerance asks only that the band has some finite bound.
    enough = np.zeros(boxes.bands) + np.where(
        tolerance > 1e20, -1e300, np.inf if goal is None else goal
    )
    cover = boxes.cover
    contracted, reached, scores = _bound_new_boxes(boxes, 0, enough)
    whole = cover.boxes
    spent = len(cover.band) * boxes.tape.size
    scale = np.abs(reached[np.isfinite(reached)]).max(initial=0.0)
    lowest = boxes.bounds(cover, reached)
    while True:
        if goal is None:
            size = np.maximum(np.abs(lowest), 1e-6 * scale)
            eased = tolerance * (1 + spent / _EASY)
            wanted = np.where(lowest < np.inf, lowest - eased * size, np.inf)
        else:
            size, wanted = np.ones(boxes.bands), np.where(lowest < goal, -np.inf, goal)
        which = (boxes.bound < wanted[cover.band]).nonzero()[0]
        if which.size:
            widths = _widths(contracted, whole)
            score = np.where(widths > 1e-13, scores + 1e-3 * widths, 0.0)
            # A box that cannot be cut further caps its band: cutting the others gains nothing.
            uncuttable = np.where(score.any(axis=0), np.inf, boxes.bound)
            wanted = np.minimum(wanted, boxes.bounds(cover, uncuttable))
            which = (boxes.bound < wanted[cover.band]).nonzero()[0]
        room = len(cover.band) + MAX_PIECES * _CUTS_AT_ONCE <= MAX_BOXES
        if not which.size or spent >= effort or len(boxes.rounds) >= _ROUNDS or not room:
            break

        band = cover.band[which]
        need = np.nan_to_num((wanted[band] - boxes.bound[which]) / size[band], nan=np.inf)
        most = min(_CUTS_AT_ONCE, max(16, _EASY // boxes.tape.size))
        which = which[np.lexsort((-which, -need))[:most]]
        # Among symbols with no slope to go by, the widest is cut.
        score = np.where(score >= 1e9, score.clip(max=1e12) * widths, score)
        dims, work = score[:, which].argmax(0), len(which) * boxes.tape.size
        pieces = 8 if work < 2_000 else 4 if work < 10_000 else 2
        boxes.cut(which, dims, _shortened(contracted[:, dims, which]), pieces)
        new = _bound_new_boxes(boxes, len(cover.band) - len(which), enough)
        contracted, reached, scores = (
            np.concatenate([np.delete(old, which, -1), more], axis=-1)
            for old, more in zip((contracted, reached, scores), new, strict=True)
        )
        cover, spent = boxes.cover, spent + pieces * work
        lowest = np.minimum(lowest, boxes.bounds(cover, reached))

    locate = partial(_worst_points, boxes, contracted, reached, whole)
    return Search(Proof(obligation, boxes), tuple(lowest.tolist()), not which.size, spent, locate)


def glance(obligation: Obligation) -> Search:
    """The bounds and incumbents before any cut."""
    boxes = BoundedCover(obligation)
    contracted, reached, _ = _bound_new_boxes(boxes, 0, np.full(boxes.bands, np.inf))
    locate = partial(_worst_points, boxes, contracted, reached, None)
    lowest = tuple(boxes.bounds(boxes.cover, reached).tolist())
    return Search(Proof(obligation, boxes), lowest, False, 0, locate)


def _bound_new_boxes(boxes: BoundedCover, first: int, enough: Array) -> tuple[Array, Array, Array]:
    """For each box from the `first` on: its contraction, a value in it, and its cuts' scores."""
    domain = boxes.obligation.domain
    found = boxes.bound_from(
        first, enough, _CutScorer(len(domain.constraints), len(domain.equations))
    )
    return found.contracted, found.notes[0], found.notes[1:]


class _CutScorer(NamedTuple):
    constraints: int
    equations: int

    def __call__(
        self, box: Array, bound: Array, allowed: Array, seen: PassDetails
    ) -> tuple[Array, Array]:
        """A value that seems feasible in each box, or +inf, and a score for cutting each symbol.

        The shapes are (count,) and (symbols, count). The score is a smear: width times slope.
        """
        slope, centre, width = seen.slope, seen.centre, box[1] - box[0]
        value = np.where(np.isnan(centre[1, 0]), -np.inf, centre[1, 0])
        steepest = np.maximum(-slope[0, 0], slope[1, 0])
        score = _shares(width * (slope[1, 0] - slope[0, 0] + 0.2 * steepest))
        if np.count_nonzero(np.isnan(score)):
            blind = np.isnan(slope[0, 0]) & (width > 0)
            guess = blind * np.where(seen.is_rough, np.inf, 1e9)
            score = np.nan_to_num(np.where(blind.any(axis=0), guess, score))
        if allowed.shape[1]:
            met = centre[0, 1:] >= allowed[0] - seen.sliver
            met &= centre[1, 1:] <= allowed[1] + seen.sliver
            if self.equations:
                met[self.constraints : self.constraints + self.equations] = True
                value = np.where(seen.is_undefined, np.inf, seen.highest)
            value = np.where(met.all(axis=0) & (bound != np.inf), value, np.inf)
            smear = np.nan_to_num(np.abs(slope[:, 1:]).max(axis=0), nan=1.0) * width
            score = np.nan_to_num(score + (seen.can_fail[:, None] * _shares(smear)).sum(0) / 2)
        return value, score


def _shares(weights: Array) -> Array:
    return weights / (weights.sum(axis=-2, keepdims=True) + 1e-300)


def _widths(boxes: Array, whole: Array) -> Array:
    """As shares of the sides of the hull of `whole`."""
    full = whole[1].max(axis=1, initial=-np.inf) - whole[0].min(axis=1, initial=np.inf)
    return (boxes[1] - boxes[0]) / np.where(full > 0, full, 1.0)[:, None]


@np.errstate(all="ignore")
def _worst_points(
    boxes: BoundedCover, contracted: Array, reached: Array, whole: Array | None
) -> tuple[dict[str, float], ...]:
    """In each band: the lowest value seen, or the smallest box where there is no bound at all."""
    size = 0.0 if whole is None else _widths(contracted, whole).sum(axis=0)
    rank = np.where(boxes.bound == -np.inf, -1e300 / (1 + size * 1e6), reached)
    order = np.lexsort((boxes.bound, rank))[::-1]
    worst = dict(zip(boxes.cover.band[order].tolist(), order.tolist(), strict=True))
    return tuple(
        dict(zip(boxes.names, contracted[:, :, worst[k]].mean(axis=0).tolist(), strict=True))
        if k in worst and bound < math.inf
        else {}
        for k, bound in enumerate(boxes.bounds(boxes.cover, boxes.bound))
    )


def _shortened(spans: np.ndarray) -> np.ndarray:
    """Rounds the ends of cuts to the digits that their width needs, as they are saved as text."""
    decimals = np.clip(3 - np.floor(np.log10(spans[1] - spans[0])), 0, 22)
    return np.where(decimals < 22, np.rint(spans * 10**decimals) / 10**decimals, spans)
