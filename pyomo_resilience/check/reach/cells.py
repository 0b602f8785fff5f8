"""A closed set of cells, which holds the plant inside its limits for all time.

The set must cover the start. Every trajectory from a cell must stay inside the limits for that
cell's step, and be in the set again when the step ends or a trip fires. Steps have a least length
and trips fire once, so by induction no limit is ever passed.

The evidence is `modes`, `cells` and `parts`. Each mode has `acting`, `rows`, `step` and `frame`.
The other two are bytes, deflated and in base 64. `cells` has one for each node of the grid, breadth
first: `CUT` plus the axis for a node that is cut, the count of steps for a cell of the set, and
zero for any other cell. `parts` has one for each axis of each cell of the set: in its low and its
high half, the first and the last sixteenth of the cell that are kept.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from flint import fmpq

from pyomo_resilience.check.tubes.claims import Stop
from pyomo_resilience.numerics.algebra.expression import Expr
from pyomo_resilience.numerics.compiled.evaluation import Array

from .cells_flow import empty_boxes
from .cells_grid import NOTCHES, holds_all, new_grid, parts_of, split
from .cells_modes import Mode, first_modes, opened, states_that_matter
from .dynamics import OFF, ON, UNKNOWN
from .flowpipes import Entry, Flowpipe, Method, numbers
from .packing import deflated, inflated

CUT = 240
MOST_NODES = 5_000_000


def packed(nodes: Array) -> str:
    return deflated(nodes.astype(np.uint8).tobytes())


def unpacked(text: str) -> Array:
    return np.frombuffer(inflated(text, MOST_NODES), np.uint8).astype(np.int64)


class CellMethod(Method):
    """Gives one step, for all time, or raises ValueError.

    It follows the trips itself, so that each cell has its own fate after one fires, and it assumes
    nothing of them. Of an idle state it proves only that it exists for all time: its rate is
    defined, and grows no faster than the states do.
    """

    def post(self, entry: Entry, branched: Sequence[int], tube: Mapping[str, Any]) -> Flowpipe:
        dynamics = self.dynamics
        states, events = states_that_matter(dynamics), len(dynamics.events)
        shown = [*dynamics.equations.triggers, *dynamics.watch]
        modes = [self._mode(states, given, shown) for given in tube["modes"]]
        found = self._ranges(entry, states, modes, tube)

        limits, own, rest = np.split(found, np.cumsum([len(dynamics.limits), len(states)]), axis=1)
        all_states = opened(dynamics.domain)
        all_states[:, states] = own
        return Flowpipe(
            times=np.array([0.0, np.inf]),
            acting=np.full((events, 1), UNKNOWN),
            states=all_states[..., None],
            limits=limits[..., None],
            triggers=rest[:, :events, None],
            roots=np.zeros((2, 0, 1)),
            watched=rest[:, events:, None],
            has_fired=np.zeros((events, 1), bool),
            stop=Stop.HORIZON,
        )

    def _mode(self, states: Sequence[int], given: Mapping[str, Any], shown: Sequence[Expr]) -> Mode:
        acting = tuple(given["acting"])
        if len(acting) != len(self.dynamics.events) or not set(acting) <= {OFF, UNKNOWN, ON}:
            raise ValueError("a mode does not say what each event does")
        rows = {x: {y: fmpq(c) for y, c in row.items()} for x, row in given["rows"].items()}
        return Mode(self.dynamics, states, acting, rows, shown)

    def _ranges(
        self, entry: Entry, states: Sequence[int], modes: Sequence[Mode], tube: Mapping[str, Any]
    ) -> Array:
        """Checks that the set is closed. Gives the limits, the states and what is shown, on it."""
        nodes = unpacked(tube["cells"])
        cuts = np.flatnonzero(nodes >= CUT)
        if not states or len(nodes) != len(modes) + 2 * len(cuts):
            raise ValueError("the cuts do not form a tree")
        frames = numbers([given["frame"] for given in tube["modes"]], len(modes), 2, len(states))
        grid = new_grid(frames, len(nodes))
        split(grid, cuts, nodes[cuts] - CUT, len(modes))
        is_kept = (nodes > 0) & (nodes < CUT)
        last, first = np.divmod(
            unpacked(tube["parts"]).reshape(is_kept.sum(), len(states)), NOTCHES
        )
        parts = empty_boxes(len(nodes), len(states))
        parts[is_kept] = parts_of(grid.boxes[is_kept], np.stack((first, last + 1), axis=1))
        if not (parts[is_kept, 0] <= parts[is_kept, 1]).all():
            raise ValueError("a cell's part is empty")
        roots = {mode.acting: at for at, mode in enumerate(modes)}

        def require_cover(boxes: Array, source: Mode | None, acting: tuple[int, ...]) -> None:
            boxes = boxes[~(boxes[:, 0] > boxes[:, 1]).any(axis=1)]
            if len(boxes) and not (
                (root := roots.get(acting)) is not None
                and holds_all(grid, parts, root, modes[root].received(boxes, source))
            ):
                raise ValueError("the set of cells is not closed")

        for acting in first_modes(self.dynamics, entry):
            require_cover(entry.box[None, :, states], None, acting)
        found = []
        for at, mode in enumerate(modes):
            cells = np.flatnonzero(is_kept & (grid.mode == at))
            if not len(cells):
                continue
            step, counts = float(numbers(tube["modes"][at]["step"])), nodes[cells]
            if not (step > 0 or mode.is_passing) or Fraction(step) * int(counts.min()) < mode.delay:
                raise ValueError("a step is too short")
            images = mode.images(parts[cells], step, counts)
            if not images.is_safe.all():
                raise ValueError("a cell is not proved to stay inside the limits")
            for exit, acting in enumerate(mode.exits):
                require_cover(images.boxes[:, exit], mode, acting)
            triggers = range(mode.limits, mode.limits + len(mode.exits) - 1)
            found.append(np.delete(images.ranges, triggers, axis=1))
        return np.array((np.min(found, axis=0)[0], np.max(found, axis=0)[1]))
