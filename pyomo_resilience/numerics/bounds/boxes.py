"""Rigorous lower bounds on many boxes at once: the bounding half of interval branch and bound.

Each box is bounded by the natural and the mean-value interval extensions. It is contracted by the
monotonicity test and by interval Newton steps on the constraints, which also enter through a
Lagrangian relaxation.
"""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq

from pyomo_resilience.numerics.algebra.expression import Expr
from pyomo_resilience.numerics.intervals import arithmetic as iv
from pyomo_resilience.numerics.intervals.arithmetic import Array
from pyomo_resilience.numerics.intervals.tape import Tape, box_of

from .obligation import Domain, Obligation

_PASSES = 8
# A condition that fails by less than this share of its variation on a box is relaxed there. This
# is no rounding allowance: relaxing a condition can only lower the bound, so any value is sound.
_SLIVER = 1e-9


class Cover(NamedTuple):
    """Boxes that together hold every point of every band. Only `cut` makes one from another."""

    boxes: Array  # (2, symbols, count)
    band: Array  # (count,)

    def cut(self, which: Array, dims: Array, spans: Array, pieces: int) -> Cover:
        """Cut each chosen box along one symbol, evenly across a span. The pieces go last.

        The outer pieces reach the ends of the box, so nothing is lost whatever the span.
        """
        lo, hi = self.boxes[:, dims, which]
        cuts = spans[0] + (spans[1] - spans[0]) * (np.arange(pieces + 1) / pieces)[:, None]
        cuts = np.sort(np.fmin(np.fmax(cuts, lo), hi), axis=0)
        cuts[0], cuts[-1] = lo, hi
        each = np.arange(len(which) * pieces) % len(which)
        order = np.concatenate((np.delete(np.arange(len(self.band)), which), which[each]))
        boxes, new = self.boxes.take(order, 2), np.arange(len(order) - len(each), len(order))
        boxes[:, dims[each], new] = cuts[:-1].ravel(), cuts[1:].ravel()
        return Cover(boxes, self.band[order])


class BoxBounds(NamedTuple):
    bound: Array  # (count,)
    contracted: Array  # (2, symbols, count): the part of each box that can hold its minimum
    notes: Array  # (1 + symbols, count): what the observer returned for each box's last pass


class PassDetails(NamedTuple):
    """What one pass computed, from which a search chooses its cuts. No bound depends on it."""

    highest: Array  # (count,): an upper bound on the expression
    slope: Array  # (2, 1 + conditions, symbols, count)
    centre: Array  # (2, 1 + conditions, count): the values at each box's midpoint
    is_undefined: Array  # (count,)
    is_rough: Array  # (count,): the expression has no finite slope
    can_fail: Array  # (conditions, count)
    sliver: Array  # (conditions, count): by how much a condition may fail and count as met


@lru_cache(maxsize=512)
def compiled(exprs: tuple[Expr, ...], box: Domain) -> Tape:
    return Tape(exprs, box.ranges)


@lru_cache(maxsize=256)
def _as_parabola(level: Expr) -> tuple[str, ...] | None:
    """Its one symbol and its three coefficients, if it has a degree of at most two."""
    if len(level.symbols) != 1 or level.atoms != level.symbols:
        return None
    (name,) = level.symbols
    c = {n: part.value for n, part in level.by_power(name).items()}
    return None if c.keys() - {0, 1, 2} else (name, *[str(c.get(n, 0)) for n in range(3)])


@lru_cache(maxsize=128)
@np.errstate(all="ignore")
def spans_of(of_edges: bytes, *in_text: str) -> Array:
    """Where c0 + c1·x + c2·x² lies between the edges. Units with the same limits share that."""
    (c0, c1, c2), edges = map(fmpq, in_text), np.frombuffer(of_edges).reshape(2, -1)
    if not c2:
        return iv.mul(iv.sub(edges, iv.of(c0, 1)), iv.of(1 / c1, 1))
    vertex = -c1 / (2 * c2)
    square = iv.mul(iv.sub(edges, iv.of(c0 + c1 * vertex / 2, 1)), iv.of(1 / c2, 1))
    reach = iv.sqrt(np.maximum(square, 0.0))
    spans = [iv.sub(iv.of(vertex, 1), reach), iv.add(iv.of(vertex, 1), reach)]
    for span in spans:
        span[0, square[1] < 0] = np.inf
    return np.concatenate(spans, axis=1)


class BoundedCover:
    """An obligation's set, covered by boxes that each have a true bound, however they are cut.

    Its conditions are expressions that must each lie in an interval.
    """

    def __init__(self, obligation: Obligation) -> None:
        domain, level = obligation.domain, obligation.level
        self.obligation = obligation
        self.names = list(domain.ranges)
        self.bands = obligation.bands
        conditions = [*domain.constraints, *domain.equations]
        allowed = [(0.0, np.inf)] * len(domain.constraints) + [(0.0, 0.0)] * len(domain.equations)
        self._allowed = np.array(allowed).reshape(-1, 2).T[:, :, None].repeat(self.bands, axis=2)
        self.cover = Cover(box_of(domain.ranges).repeat(self.bands, axis=2), np.arange(self.bands))
        if level is not None:
            edges = np.array((obligation.edges[:-1], obligation.edges[1:]), float)
            if not self._solve_level(level, edges):
                conditions.append(level)
                self._allowed = np.concatenate([self._allowed, edges[:, None]], axis=1)
        if not (filled := (self.cover.boxes[0] <= self.cover.boxes[1]).all(axis=0)).all():
            self.cover = Cover(self.cover.boxes[:, :, filled], self.cover.band[filled])
        self.bound = np.full(len(self.cover.band), -np.inf)
        self.rounds: list[Any] = []  # the cuts so far, which are the evidence
        # The two sides of a limit have opposite rates, and so share a tape.
        expr = obligation.expr
        self._negated = bool(expr) and expr.terms[max(expr.terms)] < 0
        self.tape = compiled((-expr if self._negated else expr, *conditions), Domain(domain.box))

    def _solve_level(self, level: Expr, edges: Array) -> bool:
        """The bands of a line or a parabola in one symbol are boxes themselves."""
        if (found := _as_parabola(level)) is None:
            return False
        name, *in_text = found
        span = spans_of(edges.tobytes(), *in_text)
        at, (boxes, band) = self.names.index(name), self.cover
        if span.shape[1] > edges.shape[1]:
            boxes, band = np.tile(boxes, 2), np.tile(band, 2)
        boxes[:, at] = np.fmax(boxes[0, at], span[0]), np.fmin(boxes[1, at], span[1])
        self.cover = Cover(boxes, band)
        return True

    def bounds(self, cover: Cover, per_box: Array) -> Array:
        """The least value in each band, from (count,) to (bands,). An empty band has +inf."""
        result = np.full(self.bands, np.inf)
        np.minimum.at(result, cover.band, per_box)
        return result

    def cut(self, which: Array, dims: Array, spans: Array, pieces: int) -> None:
        self.rounds.append([pieces, which.tolist(), dims.tolist(), *spans.tolist()])
        self.cover = self.cover.cut(which, dims, spans, pieces)
        self.bound = np.append(np.delete(self.bound, which), np.full(pieces * len(which), -np.inf))

    def bound_from(
        self, first: int = 0, enough: Array | None = None, observer: Any = None
    ) -> BoxBounds:
        """Bounds the boxes from the `first` on. `enough` has one entry for each band."""
        boxes, band = self.cover.boxes[:, :, first:], self.cover.band[first:]
        enough = np.full(len(band), np.inf) if enough is None else enough[band]
        allowed = self._allowed.take(band, 2)
        found = box_bounder.get()(self.tape, self._negated, observer, boxes, allowed, enough)
        self.bound[first:] = found.bound
        return found


@np.errstate(all="ignore")
def bound_boxes(
    tape: Tape,
    is_negated: bool,
    observer: Callable[..., Any] | None,
    boxes: Array,
    allowed: Array,
    enough: Array,
    numbers: Array | None = None,
) -> BoxBounds:
    """Contracts each box to where its minimum can be, and bounds it there, until that stalls.

    `boxes` is (2, symbols, count), and `allowed` is (2, conditions, count): the interval in which
    each condition must lie. A box is left once its bound reaches `enough`, of shape (count,), since
    further passes could only raise it. A search may give an `observer` of each pass, to learn where
    to cut.
    """
    _, symbols, count = boxes.shape
    live = np.arange(count)
    found = BoxBounds(np.full(count, -np.inf), boxes.copy(), np.empty((1 + symbols, count)))
    for _ in range(_PASSES):
        if not live.size:
            break
        box = found.contracted[:, :, live]
        own = None if numbers is None else numbers[:, :, live]
        bound, contracted, allowed, seen = _one_pass(tape, is_negated, box, allowed, own)
        if observer is not None:
            found.notes[0, live], found.notes[1:, live] = observer(box, bound, allowed, seen)
        found.bound[live] = np.fmax(found.bound[live], bound)
        is_narrower = contracted[1] - contracted[0] < 0.7 * (box[1] - box[0])
        moved = is_narrower.any(axis=0) & (bound != np.inf)
        found.contracted[:, :, live[moved]] = contracted[:, :, moved]
        again = moved & ~(bound >= enough[live])
        live, allowed = live[again], allowed[:, :, again]
    return found


# `lockstep` puts its own function here, which batches the calls of many proofs.
box_bounder = ContextVar[Callable[..., BoxBounds]]("box_bounder", default=bound_boxes)


def _one_pass(
    tape: Tape, is_negated: bool, box: Array, allowed: Array, numbers: Array | None
) -> tuple[Array, Array, Array, PassDetails]:
    """The bounds, the contracted boxes, the intervals allowed from now on, and the details."""
    # 1. Enclose the expression and each condition twice, and keep what the two share: directly,
    # and by the mean value theorem, as f(middle) + slope·(x - middle). NaN is "no knowledge".
    count = box.shape[2]
    middle = np.minimum(np.maximum(box[0] / 2 + box[1] / 2, box[0]), box[1])
    numbers = None if numbers is None else np.concatenate((numbers, numbers), axis=2)
    out = tape(np.concatenate([box, iv.point(middle)], axis=2), numbers)
    if is_negated:
        out[:, 0] = iv.neg(out[:, 0])
    value, slope, centre = out[:, :, 0, :count], out[:, :, 1:, :count], out[:, :, 0, count:]
    undefined, rough = np.isnan(value[0]), np.isnan(slope[0, 0])
    slope = np.where(undefined[:, None] & tape.depends[:, :, None], np.nan, slope)
    slope = np.where(box[0] == box[1], 0.0, slope)
    offset = iv.sub(box, iv.point(middle))
    spread = iv.mul(slope, offset[:, None])
    mean_value = np.where(undefined, np.nan, iv.add(centre, iv.total(spread, 2)))
    low, high = np.fmax(value[0], mean_value[0]), np.fmin(value[1], mean_value[1])
    # 2. The monotonicity test. Where the expression rises with a symbol, its minimum lies at the
    # lower end (`down`), and where it falls, at the upper end (`up`).
    bound, contracted = low[0], box
    down, up = slope[0, 0] >= 0, slope[1, 0] <= 0
    below = above = sliver = np.zeros((0, count), bool)
    if allowed.shape[1]:
        # 3. Which conditions can fail in the box, `below` or `above` their interval? One that
        # fails only on a sliver is widened, which can only lower the bound. It must stay so:
        # the box may shrink into the sliver, and would then pass for empty.
        sliver = np.fmax(np.abs(slope[:, 1:]).min(axis=0) * (box[1] - box[0]), 0.0).sum(axis=1)
        sliver *= _SLIVER
        below, above = ~(low[1:] >= allowed[0] - sliver), ~(high[1:] <= allowed[1] + sliver)
        widened = np.minimum(allowed[0], low[1:]), np.maximum(allowed[1], high[1:])
        allowed = np.where((below, above), allowed, widened)
        # 4. A feasible point may slide to an end only if that breaks none of those conditions.
        rises, falls = slope[0, 1:] >= 0, slope[1, 1:] <= 0
        down &= ((falls | ~below[:, None]) & (rises | ~above[:, None])).all(axis=0)
        up &= ((rises | ~below[:, None]) & (falls | ~above[:, None])).all(axis=0)
        # 5. The conditions narrow the box and raise the bound. With no point left, it is +inf.
        contracted = _contract(box, middle, slope[:, 1:], spread[:, 1:], mean_value[:, 1:], allowed)
        dual = _lagrangian(centre, slope, offset, allowed)
        bound = np.where(undefined[0], np.nan, np.fmax(bound, dual))
        empty = ((high[1:] < allowed[0]) | (low[1:] > allowed[1])).any(axis=0)
        bound = np.where(empty | (contracted[0] > contracted[1]).any(axis=0), np.inf, bound)
    contracted = np.array(
        (
            np.where(up & ~down, contracted[1], contracted[0]),
            np.where(down, contracted[0], contracted[1]),
        )
    )
    seen = PassDetails(high[0], slope, centre, undefined[0], rough, below | above, sliver)
    return bound, contracted, allowed, seen


def _contract(
    box: Array, middle: Array, slope: Array, spread: Array, mean_value: Array, allowed: Array
) -> Array:
    """An interval Newton step on each condition, in each symbol. Keeps every feasible point."""
    others = iv.sub(mean_value[:, :, None], spread[::-1])
    reach = iv.add(
        iv.point(middle)[:, None], iv.mul(iv.sub(allowed[:, :, None], others), iv.inv(slope))
    )
    return np.array(
        (np.fmax(box[0], np.fmax.reduce(reach[0])), np.fmin(box[1], np.fmin.reduce(reach[1])))
    )


def _lagrangian(centre: Array, slope: Array, offset: Array, allowed: Array) -> Array:
    """The mean-value bound of f - Σ λ(g - edge), which is at most f where the conditions hold.

    Any λ of the right sign is valid, so each is chosen in plain floating point.
    """
    value, gradient = centre[:, 0], slope[:, 0]
    radius = np.abs(offset).max(axis=0)
    each = np.arange(value.shape[1])
    for at in range(allowed.shape[1]):
        g, g_slope = centre[:, at + 1], slope[:, at + 1]
        tries = np.concatenate([np.zeros((1, len(each))), gradient.sum(0) / g_slope.sum(0)])
        edges = np.where(tries >= 0, allowed[0, at], allowed[1, at])
        tilted = np.abs(gradient[:, None] - tries[:, None] * g_slope[::-1, None]).max(axis=0)
        gain = -tries * (g[0] - edges) - (tilted * radius).sum(axis=1)
        best = np.where(np.isfinite(gain), gain, -np.inf).argmax(axis=0)
        weight, used = iv.point(tries[best, each]), best > 0
        excess = iv.sub(g, iv.point(edges[best, each]))
        value = np.where(used, iv.sub(value, iv.mul(weight, excess)), value)
        gradient = np.where(used, iv.sub(gradient, iv.mul(weight[:, None], g_slope)), gradient)
    return iv.add(value, iv.total(iv.mul(gradient, offset), 1))[0]
