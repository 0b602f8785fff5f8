"""The method of zonotopes: `numerics.compiled.stepping`, once for each step of the evidence.

| Key | Holds |
|---|---|
| `times` | from 0, one more than there are steps |
| `acting` | [event][step] |
| `fineness` | of the grid of times within each step: 2, 4 or 8 |
| `generators` | how many the zonotope keeps |
| `for_ever` | optional: whether the last step is to hold for all later time too |
| `last_fineness` | optional: of that step, a power of two from 16 to 512, for a plant that rings |

Its settings are empty, or else `slices` has those of `guard_slices`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_resilience.check.tubes.claims import Stop
from pyomo_resilience.numerics.compiled.affine import lay_out
from pyomo_resilience.numerics.compiled.evaluation import Array
from pyomo_resilience.numerics.compiled.graph import Graph
from pyomo_resilience.numerics.compiled.kernels import kernel
from pyomo_resilience.numerics.compiled.matrices import LARGE
from pyomo_resilience.numerics.compiled.operations import CONSTANT, IF
from pyomo_resilience.numerics.compiled.stepping import HOLDS, TOO_WIDE, Field, Step, take_step
from pyomo_resilience.numerics.compiled.zonotopes import KEPT, Zonotope, from_box, sliced

from .dynamics import OFF, ON, UNKNOWN, Dynamics
from .flowpipes import Entry, Flowpipe, Method, hull_of, numbers, step_times
from .guard_slices import GuardSlices

LASTING_FINENESS = 16  # of a step that holds for ever
MAX_STEPS = 50_000
MAX_GRID = 200_000  # a fineness above that one, times the square of the number of states
MAX_GENERATORS = 20_000


@kernel
def set_switches(domain: Array, last: int, switches: Array, acting: Array) -> None:
    """The switches are the inputs just before `last`."""
    for k, event in enumerate(switches):
        at = last - len(switches) + k
        domain[at, 0] = 1.0 if acting[event] == ON else 0.0
        domain[at, 1] = 0.0 if acting[event] == OFF else 1.0


@kernel
def through_gates(zonotope: Zonotope, gates: Array, time: float) -> Zonotope:
    for gate in gates:
        if gate[0] == time:
            zonotope = sliced(zonotope, int(gate[1]), gate[2], gate[3])
    return zonotope


@kernel
def record(step: Step, roots: Array, outputs: Array, domain: Array, found: Array) -> None:
    """Keeps each output's range and its least value at the end, and passes the roots on."""
    for at, v in enumerate(outputs):
        found[at, 0], found[at, 1] = step.during[v, 0], step.during[v, 1]
        found[at, 2] = step.at_end[v, 0]
    for k in range(len(roots)):
        for side in range(2):
            domain[roots[k, 0], side] = step.at_end[roots[k, 2], side]


@kernel
def _replay(
    field: Field,
    zonotope: Zonotope,
    gates: Array,
    domain: Array,
    switches: Array,
    outputs: Array,
    times: Array,
    acting: Array,
    fineness: int,
    most: int,
    lasting: int,
) -> tuple[int, Array]:
    """The last step's status, and the records of the steps that hold, (steps, outputs, 3).

    `lasting` is the fineness of a last step that holds for ever, or else zero.
    """
    steps, roots = len(times) - 1, field.layout.roots
    found = np.empty((steps, len(outputs), 3))
    for k in range(steps):
        set_switches(domain, len(domain) - len(roots), switches, acting[k])
        h, lasts = times[k + 1] - times[k], lasting > 0 and k == steps - 1
        own = lasting if lasts else fineness
        step = take_step(field, zonotope, domain, h, own, most, lasts)
        if step.status != HOLDS:
            return step.status, found[:k]
        record(step, roots, outputs, domain, found[k])
        zonotope = through_gates(step.end, gates, times[k + 1])
    return HOLDS, found


def first_set(entry: Entry) -> Zonotope:
    """Its box, unless its details give a centre and generators that hold its states."""
    if "zonotopes" not in entry.details:
        return from_box(np.ascontiguousarray(entry.box.T))
    centre, generators = map(np.ascontiguousarray, entry.details["zonotopes"])
    count = generators.shape[1]
    return Zonotope(centre, generators, np.full(count, KEPT, np.int64), count)


def _are_read(graph: Graph, states: int, nodes: Any) -> Array:
    """For each state, whether the value of one of these nodes may depend on it."""
    code = graph.code[graph.needed_for([*nodes, *graph.roots[:, 1]])]
    code = code[code[:, 0] > CONSTANT]
    read = np.concatenate(
        (nodes, graph.roots[:, 1], code[:, 1:3].ravel(), code[code[:, 0] == IF, 3])
    )
    return np.isin(np.arange(states), read)


class ZonotopeMethod(Method):
    def __init__(self, dynamics: Dynamics, settings: Any = None) -> None:
        self._slices = GuardSlices(dynamics.states, settings["slices"] if settings else [])
        if self._slices.exprs:
            dynamics = dynamics.watching(self._slices.exprs)
        super().__init__(dynamics)
        graph, n = dynamics.graph, len(dynamics.states)
        parts = (np.arange(n), dynamics.limits, dynamics.triggers, dynamics.roots, dynamics.watched)
        self.outputs = np.concatenate(parts)
        self._edges = np.cumsum([len(part) for part in parts[:-1]])
        required = np.concatenate((*parts[1:4], graph.roots[:, 1]))
        is_constant = np.array([not rate for rate in dynamics.equations.rates.values()])
        is_idle = ~(is_constant | _are_read(graph, n, np.concatenate((dynamics.rates, required))))
        is_moving = ~(is_idle | is_constant)
        # A step for ever says nothing of a state that no equation reads, or of what shows one.
        watched = [(is_idle & _are_read(graph, n, [v])).any() for v in dynamics.watched]
        self._may_drift = np.concatenate((is_idle, np.zeros(self._edges[-1] - n), watched)) > 0
        self.field = Field(lay_out(graph, n, self.outputs), dynamics.rates, required, is_moving)

    def domain(self, entry: Entry, branched: Sequence[int]) -> Array:
        """For the first step, (inputs, 2)."""
        # A start beyond a threshold goes to a branch at once, but its limits and triggers count.
        stay = hull_of(np.stack((self.dynamics.stay(branched), entry.box), axis=-1))
        stay[0] = np.maximum(stay[0], self.dynamics.domain[0])
        parts = stay, self.dynamics.free, entry.roots
        return np.ascontiguousarray(np.hstack(parts).T)

    def post(self, entry: Entry, branched: Sequence[int], tube: Mapping[str, Any]) -> Flowpipe:
        times = step_times(tube["times"], MAX_STEPS)
        acting = numbers(tube["acting"], len(self.dynamics.events), len(times) - 1)
        fineness, most = tube["fineness"], tube["generators"]
        if fineness not in (2, 4, 8) or not 0 < most <= MAX_GENERATORS:
            raise ValueError("the fineness or the number of generators is out of range")
        last, n = tube.get("last_fineness", LASTING_FINENESS), len(self.dynamics.states)
        if last != LASTING_FINENESS and (
            last not in 2 ** np.arange(5, 10) or last * n * n > MAX_GRID
        ):
            raise ValueError("the last step's fineness is out of range")
        if not np.isin(acting, (OFF, UNKNOWN, ON)).all():
            raise ValueError("an event is neither off, on nor unknown")
        status, found = _replay(
            self.field,
            first_set(entry),
            np.array(entry.gates, float).reshape(-1, 4),
            self.domain(entry, branched),
            self.dynamics.switches,
            self.outputs,
            times,
            np.ascontiguousarray(acting.T, np.int64),
            int(fineness),
            int(most),
            int(last) if tube.get("for_ever") else 0,
        )
        return self.flowpipe(tube, status, found)

    def flowpipe(self, tube: Mapping[str, Any], status: int, found: Array) -> Flowpipe:
        # A range that reaches the end of the domain was cut off there.
        is_in_range = (np.abs(found[:, : len(self.dynamics.states), :2]) < LARGE).all(axis=(1, 2))
        if not is_in_range.all():
            status, found = TOO_WIDE, found[: is_in_range.argmin()]
        steps, times = len(found), numbers(tube["times"], -1)
        lap = steps - 1 if status == HOLDS and steps and tube.get("for_ever") else None
        if lap is not None:
            found[lap, self._may_drift, :2] = -np.inf, np.inf
        states, limits, triggers, roots, watched = np.split(found.T, self._edges, axis=1)
        watched, slices = np.split(watched, [watched.shape[1] - len(self._slices.exprs)], axis=1)
        stops = {HOLDS: Stop.EFFORT, TOO_WIDE: Stop.BLEW_UP}
        return Flowpipe(
            times[: steps + 1],
            numbers(tube["acting"], len(self.dynamics.events), len(times) - 1)[:, :steps],
            states=states[:2],
            limits=limits[:2],
            triggers=triggers[:2],
            roots=roots[:2],
            watched=watched[:2],
            has_fired=triggers[2] >= 0,
            stop=stops.get(status, Stop.UNDEFINED),
            lap=lap,
            slices=slices[:2],
        )

    def on_a_guard(self, pipe: Flowpipe, steps: Array, boxes: Array) -> Array:
        assert pipe.slices is not None
        return self._slices.narrowed(boxes, pipe.slices[..., steps])
