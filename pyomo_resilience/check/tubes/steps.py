"""One time step of a tube: its differential inequalities and its linearised flow. Trusted.

On a step the set is a template polyhedron l(t) ≤ G·x ≤ u(t), whose bounds are linear in time. It
holds every trajectory if each face moves outward faster than the flow can anywhere on that face
(Scott and Barton, Automatica 49, 2013). G's rows are the states, then combinations of them.

    sides   (lower or upper, first or last moment, rows, batch)
    roots   (lower or upper, implicit variables, batch)
    acting  (events, batch): the mode, as OFF, UNKNOWN or ON for each event's actions
    times   (first or last moment, batch)
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq

from pyomo_resilience.numerics.algebra.expression import Expr, bracket, exact, symbol
from pyomo_resilience.numerics.intervals import arithmetic
from pyomo_resilience.numerics.intervals.arithmetic import Array, point
from pyomo_resilience.numerics.intervals.tape import box_of
from pyomo_resilience.numerics.rounding import UNDERFLOW, UP

from .blocks import Blocks, Flow
from .forms import Forms, hull
from .shared_signals import SharedSignals
from .switches import Coordinates, Equations
from .tapes import Form

MAX_ROW = 64  # states in one direction of the template
_ENTRIES = 100_000  # forms times symbols times steps, in one array operation
_NARROW, _FEW = 12, 100  # symbols of a form, and forms: fewer are not worth grouping by width
# Times a box of shape (2, rows, batch), this makes larger mean further out on both sides.
OUTWARD = np.array([-1.0, 1.0])[:, None, None]
OFF, UNKNOWN, ON = range(3)  # what is known of an event's actions on a step


class Bounds(NamedTuple):
    """Outward bounds by side: the line's two ends and a constant, for each form and step."""

    forms: Array  # (3, side, forms, batch)
    best: Array  # (side, targets, batch): the least constant among each target's forms
    slopes: list[Array]  # for searches


def rows_of(template: Mapping[str, Any]) -> list[dict[str, fmpq]]:
    """The template's directions other than the states, each as {state: weight}."""
    return [{x: fmpq(int(p), int(q)) for x, (p, q) in row.items()} for row in template["rows"]]


def _keys(*parts: Array) -> list[bytes]:
    """A key for each step of a batch, made of all its numbers."""
    rows = np.concatenate([x.reshape(-1, x.shape[-1]) for x in parts], dtype=float)
    return [column.tobytes() for column in rows.T]


class TubeSystem:
    """A plant compiled for one template. It bounds expressions on batches of steps.

    Those expressions are its targets: the rows' rates, then the limits, the guards (`triggers`),
    the implicit variables and `watch`. Each is written in one or more charts, and its best bound
    counts.
    """

    def __init__(
        self, equations: Equations, template: Mapping[str, Any], watch: Iterable[Expr] = ()
    ):
        problem = equations.problem
        extra = rows_of(template)
        if not all(2 <= len(row) <= MAX_ROW for row in extra):
            raise ValueError("a row combines too few or too many states")
        self.equations = equations
        coordinates = self.coordinates = Coordinates(equations, extra)
        roots = list(equations.residuals)
        self.size = len(coordinates.rows)
        self.start = box_of({x: problem.start[x] for x in problem.plant.rates})
        parts = (coordinates.rates, equations.limits, equations.triggers, [*map(symbol, roots)])
        targets = [*(expr for part in parts for expr in part), *watch]
        edges = np.cumsum([*map(len, parts)]).tolist()
        self.limits, self.triggers, self.roots = map(slice, edges, edges[1:])
        charts = [(at, ()) for at in range(len(targets))]
        for at, chart in template["charts"]:
            if at not in range(self.roots.start):
                raise ValueError("a chart is of no rate, limit or trigger")
            charts.append((int(at), chart))
        charts.sort(key=lambda pair: pair[0])
        self.target = np.array([at for at, _ in charts])
        self.first = np.searchsorted(self.target, range(len(targets)))

        ends = coordinates.around(self.start)[..., 0].T.tolist()
        ends += [[z.guess] * 2 for z in problem.plant.implicit.values()]
        near = {
            x: (exact(lo), exact(hi))
            for x, (lo, hi) in zip(coordinates.names + roots, ends, strict=True)
        }
        near |= equations.free
        index = {name: at for at, name in enumerate([*coordinates.names, *equations.free])}
        shared = self.shared = SharedSignals(equations, template.get("shared", ()), near, index)
        near, index = shared.near, shared.index
        forms = [
            Form(equations, targets[at], coordinates.chart(c), near, shared.names)
            for at, c in charts
        ]

        def grouped(chosen: Sequence[int]) -> list[tuple[Array, Forms]]:
            # A group is padded to its widest form, such as that of a valve that many trips shut.
            groups: dict[tuple[int, int], list[int]] = {}
            for at in chosen:
                width = (len(forms[at].symbols) // _NARROW).bit_length() * (len(chosen) > _FEW)
                groups.setdefault((len(forms[at].roots), width), []).append(at)
            order = {name: at for at, name in enumerate(roots)}
            return [
                (np.array(g), Forms([forms[k] for k in g], index, order)) for g in groups.values()
            ]

        self.groups = grouped(range(len(forms)))
        self._is_face = [
            (forms.slots == self.target[own, None]) & (forms.slots < self.size)
            for own, forms in self.groups
        ]
        self.rates = grouped(self.first[: len(equations.states)].tolist())
        self._root_forms = grouped(self.first[self.roots].tolist())
        self.guards = [coordinates.guard(trigger) for trigger in equations.triggers]
        self._latest: tuple[list[bytes], Array] = [], np.empty(0)
        self._kept: dict[bytes, Array] = {}
        self.blocks = Blocks(coordinates, template["blocks"], len(index))

    def _with_free(self, sides: Array, acting: Array) -> Array:
        """Adds the free symbols, switches, shared signals, and a zero for a form's empty slots."""
        free, switches = self.coordinates.free, self.equations.switches
        rest = np.zeros((*sides.shape[:2], free.shape[1] + 1, sides.shape[-1]))
        rest[:, :, :-1] = free[:, None]
        if switches:
            known = acting[switches]
            rest[:, :, -1 - len(switches) : -1] = np.array((known == ON, known != OFF))[:, None]
        return self.shared.added(np.concatenate((sides, rest), axis=2))

    def bounds(self, sides: Array, roots: Array, acting: Array) -> Bounds:
        """A rate is bounded on its own row's face, and any other target on the whole tube."""
        keys = _keys(sides, roots, acting)
        count = sides.shape[-1]
        sides = self._with_free(sides, acting)
        found, slopes = np.empty((3, len(self.target), 2 * count)), []
        for (own, forms), is_face in zip(self.groups, self._is_face, strict=True):
            found[:, own], slope = forms.maximum(sides, roots, is_face)
            slopes.append(slope)
        found = found.reshape(3, -1, 2, count).swapaxes(1, 2)
        self._latest = keys, found
        return self._with_best(found, slopes)

    def _with_best(self, found: Array, slopes: list[Array]) -> Bounds:
        return Bounds(found, np.minimum.reduceat(found[2], self.first, axis=1), slopes)

    def keep_latest(self) -> None:
        """Caches the last bounds, for a search that accepts that step: the checker needs them."""
        keys, found = self._latest
        self._kept.update(zip(keys, np.moveaxis(found.copy(), -1, 0), strict=True))

    def bounds_of_many(self, sides: Array, roots: Array, acting: Array) -> Bounds:
        """The same without slopes, a few steps at a time, so that the arrays stay in the cache."""
        keys = _keys(sides, roots, acting)
        if all(key in self._kept for key in keys):
            return self._with_best(np.stack([self._kept[key] for key in keys], axis=-1), [])
        parts = [self.bounds(*chunk)[0] for chunk in self._chunks(sides, roots, acting)]
        return self._with_best(np.concatenate(parts, axis=-1), [])

    def flow_of_many(self, sides: Array, roots: Array, acting: Array, times: Array) -> Flow:
        parts = [self.flow(*chunk) for chunk in self._chunks(sides, roots, acting, times)]
        return Flow(*map(np.concatenate, zip(*parts, strict=True)))

    def _chunks(self, *arrays: Array) -> Iterator[list[Array]]:
        at_once = max(4, _ENTRIES // sum(forms.slots.size for _, forms in self.groups))
        for at in range(0, arrays[0].shape[-1], at_once):
            yield [each[..., at : at + at_once] for each in arrays]

    def forget(self) -> None:
        self._kept.clear()

    def holds(self, sides: Array, times: Array, best: Array, before: Array) -> Array:
        """Which faces, (side, rows, batch), satisfy their strict differential inequality.

        A face outside the mode's invariant, `before`, needs none: a trajectory that reaches it has
        left for a branch.
        """
        outward = sides * OUTWARD[:, None]
        moved = arithmetic.sub(point(outward[:, 1]), point(outward[:, 0]))[0]
        h = arithmetic.sub(point(times[1]), point(times[0]))[:, None, None]
        needed = arithmetic.mul(point(best[:, : self.size]), h)[1]
        return (moved > needed) | (outward.min(axis=1) >= before * OUTWARD)

    def first_roots(self) -> tuple[Array, Array]:
        """The roots at the middle of the start, as floats, and their stated ranges."""
        known = self.equations.problem.plant.implicit.values()
        ends = [
            (
                -np.inf if z.lo is None else bracket(z.lo)[0],
                np.inf if z.hi is None else bracket(z.hi)[1],
            )
            for z in known
        ]
        within = np.array(ends).reshape(-1, 2).T[..., None]
        z = np.clip(np.array([z.guess for z in known], float)[:, None], *within)
        x, found = self._at_start().mean(axis=0), z.copy()
        for own, forms in self._root_forms:
            own = self.target[own] - self.roots.start
            near = forms.newton(x[forms.slots], z[forms.roots], within[:, forms.roots], 100, 0.0)
            found[own] = near[forms.roots == own[:, None]]
        return found, within

    def isolate(self, roots: Array, *, at_middle: bool) -> Array:
        """Newton's step on the start. NaN for an implicit variable that may have two roots."""
        box = self._at_start()
        return self.newton_step(point(box.mean(axis=0)) if at_middle else box, roots)

    def newton_step(self, box: Array, roots: Array, most: float = np.inf) -> Array:
        """The same on any boxes, as `with_free` gives them. NaN for a block of more unknowns."""
        found = np.full(roots.shape, np.nan)
        for own, forms in (each for each in self._root_forms if each[1].roots.shape[1] <= most):
            own = self.target[own] - self.roots.start
            step = forms.isolate(box[:, forms.slots], roots[:, forms.roots])
            found[:, own] = step[:, forms.roots == own[:, None]]
        return found

    def _at_start(self) -> Array:
        return self.with_free(self.coordinates.around(self.start))

    def with_free(self, boxes: Array) -> Array:
        """Boxes of the rows, with every other symbol as it is before any action."""
        acting = np.full((len(self.guards), boxes.shape[-1]), OFF)
        return self._with_free(boxes[:, None], acting)[:, 0]

    def flow(self, sides: Array, roots: Array, acting: Array, times: Array) -> Flow:
        """Conservative linearisation: dx/dt ∈ A·(x − c) + b ± ρ on each step.

        The states of other blocks, and the free symbols, go into the remainder ρ.
        """
        sides = self._with_free(sides, acting)
        box = hull(sides, axis=1)
        centre = np.clip(box.mean(axis=0), *box)
        radius = np.abs(box - centre).max(axis=0)
        n, block, place = len(self.equations.states), self.blocks.block, self.blocks.place
        rates = np.zeros((n, self.blocks.size + 1, box.shape[-1]))
        remainder = np.empty((n, box.shape[-1]))
        for own, forms in self.rates:
            own, slots = self.target[own], forms.slots
            value, slopes = forms.linearize(box[:, slots], centre[slots], roots)
            is_inside = block[slots] == block[own, None]
            middle = np.where(is_inside[..., None], (slopes[0] + slopes[1]) / 2, 0.0)
            rates[own[:, None], np.where(is_inside, place[slots], -1)] = middle
            b = rates[own, -1] = (value[0] + value[1]) / 2
            spread = (np.abs(slopes - middle).max(axis=0) * radius[slots]).sum(axis=1)
            remainder[own] = (spread + np.abs(value - b).max(axis=0)) * UP + UNDERFLOW
        lengths = np.full(box.shape[-1], times[1] - times[0])
        return Flow(rates.transpose(2, 0, 1), remainder.T, centre[:n].T, lengths)

    def advance(self, sets: Array | None, first: Array, flow: Flow) -> tuple[Array, Array]:
        return self.blocks.advance(sets, first, flow)


def inside(a: Array, b: Array) -> Array:
    """Whether box `a` lies in box `b`, from (2, rows, batch) to (batch,). NaN gives False."""
    return np.asarray(((a[0] >= b[0]) & (a[1] <= b[1])).all(axis=0))
