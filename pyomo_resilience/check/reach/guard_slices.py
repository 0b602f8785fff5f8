"""Narrows the states at which a flowpipe meets a threshold, by projecting them along the flow.

A threshold fixes one state x_g, but a box around a whole step holds each other state x_i at all the
moments of that step, and of every trajectory. A method can also bound y = x_i - λ·x_g, which hardly
changes if λ is the ratio of their rates there. Then x_i = y + λ·x_g is bounded far more closely.
That identity holds for any λ, so a poor one only proves less.

The settings are a list of [x_g, x_i, λ], with the states by name.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from flint import fmpq

from pyomo_resilience.check.tubes.forms import meet
from pyomo_resilience.numerics.algebra.expression import Expr, symbol
from pyomo_resilience.numerics.intervals.arithmetic import Array

from .flowpipes import numbers

_OUTWARD = np.array([-np.inf, np.inf])[:, None, None]


class GuardSlices:
    def __init__(self, states: Sequence[str], settings: Any) -> None:
        if len(settings) > len(states) ** 2:
            raise ValueError("there are more slices than pairs of states")
        self._guarded = np.array([states.index(name) for name, _, _ in settings], np.int64)
        self._others = np.array([states.index(name) for _, name, _ in settings], np.int64)
        self._ratios = numbers([ratio for _, _, ratio in settings], -1)
        self.exprs: list[Expr] = [
            symbol(other) - symbol(guarded) * fmpq(*ratio.as_integer_ratio())
            for (guarded, other, _), ratio in zip(settings, self._ratios.tolist(), strict=True)
        ]

    def narrowed(self, boxes: Array, ranges: Array) -> Array:
        """`boxes` are (2, states, steps), and `ranges` those of the expressions on each step."""
        products = np.sort(boxes[:, self._guarded] * self._ratios[:, None], axis=0)
        ends = np.nextafter(ranges + np.nextafter(products, _OUTWARD), _OUTWARD)
        boxes = boxes.copy()
        for at, state in enumerate(self._others):
            boxes[:, state] = meet(boxes[:, state], ends[:, at])
        return boxes
