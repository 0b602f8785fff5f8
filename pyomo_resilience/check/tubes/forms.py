"""Mean-value forms: bounds on expressions over boxes that move linearly in time. Trusted.

A form is one expression in one chart, which is a choice of coordinates among the template's rows.
Interval arrays have the shape (2, forms, symbols, batch), where each form has its own symbols.
Implicit variables are eliminated by the implicit function theorem, in its mean-value form.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from flint import fmpq

from pyomo_resilience.numerics.compiled import mean_value
from pyomo_resilience.numerics.intervals import arithmetic
from pyomo_resilience.numerics.intervals.arithmetic import Array, point
from pyomo_resilience.numerics.rounding import UNDERFLOW, UP

from .tapes import Form, JoinedTape

_RAYS = 3  # nested boxes, over which `linearize` averages the slopes


def _product(a: Array, b: Array) -> Array:
    """Of interval matrices of shape (2, forms, rows, columns, batch)."""
    return arithmetic.total(arithmetic.mul(a[:, :, :, :, None], b[:, :, None]), axis=3)


def _twice(x: Array) -> Array:
    return np.concatenate((x, x), axis=-1)


def _near_inverse(a: Array) -> Array:
    """An approximate inverse of (forms, batch, n, n) floats. No bound relies on its accuracy."""
    if a.shape[-1] == 1:
        return 1 / a
    is_regular = np.isfinite(np.linalg.slogdet(a)[1])[..., None, None]
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.inv(np.where(is_regular, a, np.eye(a.shape[-1])))
    return a * np.nan


def inverse(a: Array) -> Array:
    """Encloses the inverse of every member, and is NaN unless all are proved regular."""
    if a.shape[2] == 1:
        return arithmetic.inv(a)
    eye = np.eye(a.shape[2])
    near = _near_inverse(np.moveaxis(a.mean(axis=0), -1, 1))
    centre = point(np.moveaxis(near, 1, -1))
    error = np.abs(arithmetic.sub(_product(centre, a), eye[None, None, :, :, None])).max(axis=0)
    error, size = np.moveaxis(error, -1, 1), np.abs(near)
    # With C the near inverse and E ≥ |C·A − I|, any R > E·(|C| + R) bounds |A⁻¹ − C|. The numbers
    # in the next three lines only guess such an R, which is then tested with its rounding.
    radius = np.abs(_near_inverse(eye - 1.01 * error) @ (1.01 * error @ size))
    for _ in range(3):
        radius = 1.005 * error @ (size + radius) + 1e-100
    holds = (radius > error @ (size + radius) * UP + UNDERFLOW).all(axis=(2, 3), keepdims=True)
    radius = np.moveaxis(np.where(holds, radius, np.nan), 1, -1)
    return arithmetic.add(centre, np.array((-radius, radius)))


class Forms:
    """Forms with one number of implicit variables. `slots` picks their symbols from a vector."""

    def __init__(self, forms: Sequence[Form], index: Mapping[str, int], roots: Mapping[str, int]):
        width = self.width = max(1, *(len(form.symbols) for form in forms))
        slots = [[index[name] for name in form.symbols] for form in forms]
        self.slots = np.array([own + [-1] * (width - len(own)) for own in slots])
        self.roots = np.array([[roots[name] for name in form.roots] for form in forms], int)
        self.tape, self.values = JoinedTape(forms, width, True), JoinedTape(forms, width, False)

    def newton(self, x: Array, z: Array, within: Array, steps: int, enough: Any) -> Array:
        """Points near the roots, which never leave `within`. No bound relies on their accuracy."""
        is_near = np.zeros((len(z), 1, z.shape[-1]), bool)
        for _ in range(steps if z.size else 0):
            found = np.moveaxis(self.tape.on(point(x), point(z))[0, :, 1:], -1, 1)
            step = (_near_inverse(found[..., 2 + self.width :]) @ found[..., :1])[..., 0]
            step = np.moveaxis(step, 1, -1)
            step = np.where(np.isfinite(step) & ~is_near, step, 0.0)
            z = np.clip(z - np.clip(step, 0.9 * (z - within[1]), 0.9 * (z - within[0])), *within)
            is_near = (np.abs(step) <= enough + 1e-13 * np.abs(z)).all(axis=1, keepdims=True)
            if is_near.all():
                break
        return z

    def _eliminated(self, found: Array) -> tuple[Array, Array]:
        """The slopes in the symbols, and how the residuals move each root, then the value."""
        is_defined = ~np.isnan(found[0, :, :, :2]).any(axis=(1, 2)) & ~found[:, :, 1:, 1].any(
            axis=(0, 2)
        )
        if not is_defined.all():
            found = np.where(is_defined[:, None, None], found, np.nan)
        in_x, in_z = found[:, :, :, 2 : 2 + self.width], found[:, :, :, 2 + self.width :]
        if not self.roots.size:
            return in_x[:, :, 0], in_z
        inverted = inverse(in_z[:, :, 1:])
        multipliers = _product(in_z[:, :, :1], inverted)
        slopes = arithmetic.sub(in_x[:, :, :1], _product(multipliers, in_x[:, :, 1:]))
        return slopes[:, :, 0], np.concatenate((inverted, multipliers), axis=2)

    def _value(self, x: Array, roots: Array, multipliers: Array) -> Array:
        """F, such that f(y) lies in F + jump + J·(y − x) wherever y has a root in the box."""
        if not roots.size:
            return self.values.on(point(x), roots)[:, :, 0, 0]
        z = self.newton(x, roots.mean(axis=0), roots, 4, (roots[1] - roots[0]) / 10)
        found = self.values.on(point(x), point(z))
        correction = _product(multipliers[:, :, -1:], found[:, :, 1:])
        return arithmetic.sub(found[:, :, :1], correction)[:, :, 0, 0]

    def narrowed(self, box: Array, roots: Array, found: Array, multipliers: Array) -> Array:
        """An interval Newton step, which holds every root in `roots` for every point of the box."""
        x = np.clip(box.mean(axis=0), *box)
        z = self.newton(x, roots.mean(axis=0), roots, 1, 0.0)
        offsets = arithmetic.sub(box, point(x))[:, :, :, None]
        spread = _product(found[:, :, 1:, 2 : 2 + self.width], offsets)
        residuals = arithmetic.add(self.values.on(point(x), point(z))[:, :, 1:], spread)
        return arithmetic.sub(point(z), _product(multipliers[:, :, :-1], residuals)[:, :, :, 0])

    def isolate(self, box: Array, roots: Array) -> Array:
        """An interval Newton step alone. NaN unless each point has at most one root in `roots`."""
        found = self.tape.on(box, roots)
        return self.narrowed(box, roots, found, self._eliminated(found)[1])

    def maximum(self, sides: Array, roots: Array, is_face: Array) -> tuple[Array, Array]:
        """Bounds −f, and then f, from above on `sides`, of shape (side, time, rows, batch).

        Where a slot `is_face`, each is bounded on its own side of that row alone. The results have
        twice the batch: a line by its two ends, and a constant; infinite where there is none. Then,
        for searches, the slopes in the lower and the upper sides.
        """
        forms, width, count = shape = *self.slots.shape, 2 * sides.shape[-1]
        lines, box = np.empty((2, 2, *shape)), np.empty((2, *shape))
        mean_value.lay_out(np.ascontiguousarray(sides), self.slots, is_face, lines, box)
        roots, pinned = _twice(roots[:, self.roots]), np.zeros(shape, np.int8)

        def enclosed(roots: Array) -> tuple[Array, Array]:
            found, multipliers = self.tape.on(box, roots), roots
            if roots.size:
                found[:, :, 0, 2 : 2 + width], multipliers = self._eliminated(found)
            return found, multipliers

        before, multipliers = enclosed(roots)
        if roots.size:
            roots = np.clip(self.narrowed(box, roots, before, multipliers), *roots)
        mean_value.pin(before, lines, box, pinned)
        found, multipliers = enclosed(roots)
        path, gains = np.empty((forms, width, 2 * count)), np.empty((2, *shape))
        rests, bounds = np.empty((3, forms, count)), np.empty((3, forms, count))
        mean_value.follow(found, lines, pinned, path, rests, gains)
        values = self._value(path, _twice(roots), _twice(multipliers))
        mean_value.finish(before, found, values, rests, bounds)
        return bounds, gains

    def linearize(self, box: Array, centre: Array, roots: Array) -> tuple[Array, Array]:
        """F and J, such that f(y) lies in F + J·(y − centre) on the box.

        The mean slope along a ray from the centre is within the mean of those on nested boxes.
        """
        roots = roots[:, self.roots]
        nested = [
            arithmetic.add(point(centre), (box - centre) * (k / _RAYS * UP))
            for k in range(1, _RAYS)
        ]
        found = self.tape.on(np.concatenate((*nested, box), axis=-1), np.tile(roots, _RAYS))
        found = found.reshape(*found.shape[:-1], _RAYS, -1)
        mean = arithmetic.mul(arithmetic.total(found, axis=4), arithmetic.of(fmpq(1, _RAYS), 4))
        mean[:, :, :, :2] = found[:, :, :, :2, -1]
        slopes, multipliers = self._eliminated(mean)
        return arithmetic.add(self._value(centre, roots, multipliers), mean[:, :, 0, 1]), slopes


def meet(a: Array, b: Array) -> Array:
    """The intersection of boxes, where NaN says nothing. Crossed ends mean that it is empty."""
    return np.array((np.fmax(a[0], b[0]), np.fmin(a[1], b[1])))


def hull(boxes: Array, axis: int) -> Array:
    """The smallest box around the boxes along an axis."""
    inner = axis - 1 if axis > 0 else axis
    return np.array((boxes[0].min(axis=inner), boxes[1].max(axis=inner)))
