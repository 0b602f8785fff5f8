"""The search for a box that holds all that disturbances do to a plant. It proves nothing."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from pyomo_resilience.check.cycles.conserved import without_conserved
from pyomo_resilience.check.cycles.disturbed import (
    downstream,
    influences,
    open_sides,
    tube_problem,
    tube_ranges,
)
from pyomo_resilience.check.reach.claims import start_of
from pyomo_resilience.check.reach.dynamics import Dynamics as Graph
from pyomo_resilience.check.reach.zonotope_method import LASTING_FINENESS, MAX_GRID
from pyomo_resilience.model.problem import Evidence, KeptBox, Problem
from pyomo_resilience.numerics.algebra.expression import exact, nearest, rounded_down
from pyomo_resilience.numerics.bounds.obligation import Range
from pyomo_resilience.numerics.intervals.arithmetic import Array
from pyomo_resilience.search.reach.zonotope_tubes import Accuracy, Way, ZonotopeTubes
from pyomo_resilience.search.tubes.search import TubeSearch, faces_for, first_roots
from pyomo_resilience.simulation.boxes import nearest_ends
from pyomo_resilience.simulation.dynamics import Dynamics
from pyomo_resilience.simulation.scenarios.runs import TubeWitness, run_witness
from pyomo_resilience.simulation.scenarios.steady_state import Rest, jacobian, rest_of

_SPANS = (30, 1000)  # of the slowest mode. A saturated law is far slower than that mode
_DRIFT = 0.01  # of a state's range: what it may still gain in the last third of a run
_CORNERS = 3  # free symbols, up to which every corner of their ranges is simulated
_TIGHT, _LOOSE = 0.02, 2.0  # of its simulated range: how far a side is pushed to close it
_ROOMS = (0.005, 0.1)  # around a tube that settles
_EFFORT = 0.5  # of a scenario's
_DENSE = 120  # states: a zonotope's step costs their cube
_SETTLED, _LASTING = 8, 16  # of the slowest mode: a zonotope's steps, and its last step for ever
_WIDE = 1.5  # times a simulated range: an enclosure that another method may narrow
_VISITS = 60  # states kept from each run


@dataclass(frozen=True)
class Swing:
    """`visited` are states that a simulation did reach, as a row of values for each name.

    A state that drifts for ever keeps its start in the box, and so do those that it moves.
    """

    kept: KeptBox
    visited: dict[str, Array] = field(default_factory=dict)


def _corners(ends: Array) -> list[Array]:
    """Of a box of shape (2, symbols). With many, only the lowest and those next to it."""
    count = ends.shape[1]
    picks = (
        product((0, 1), repeat=count)
        if count <= _CORNERS
        else [*np.eye(count, dtype=int)[: 2 * _CORNERS].tolist(), [0] * count]
    )
    lower = [pick for pick in picks if count > _CORNERS or not any(pick[:1])]
    return [ends[list(pick), range(count)] for pick in lower]


def _courses(law: Problem, span: float) -> Iterator[TubeWitness]:
    """The free symbols rest at a corner, and then step to the opposite one."""
    start, free = nearest_ends({x: law.start[x] for x in law.plant.rates}), nearest_ends(law.free)
    middle = dict(zip(law.plant.rates, start.mean(axis=0).tolist(), strict=True))
    for corner in _corners(free):
        opposite = free.sum(axis=0) - corner
        for first, second in ((corner, opposite), (opposite, corner)):
            steps = map(tuple, np.array((first, second)).T.tolist())
            yield TubeWitness(middle, (0.0, span), dict(zip(law.free, steps, strict=True)))


def _simulated(law: Problem, span: float) -> tuple[Array, set[str]]:
    """States that are reached, of shape (states, points), and the names of those still drifting."""
    problem, dynamics = replace(law, horizon=2 * span), Dynamics.of(law)
    visited, drifting = [], set()
    for course in _courses(law, span):
        run = run_witness(problem, dynamics, course, 1e-7)
        states = np.array([run.values[x] for x in law.plant.rates])
        is_known = np.isfinite(states).all(axis=0)
        times, states = run.times[is_known], states[:, is_known]
        if not len(times):
            return np.empty((len(law.plant.rates), 0)), set(law.plant.rates)
        end = min(span, times[-1])  # a run that blows up has drifted by then
        early, whole = (np.ptp(states[:, times <= t], axis=1) for t in (2 * end / 3, end))
        is_drifting = whole - early > _DRIFT * whole + 1e-6 * np.abs(states).max(axis=1) + 1e-12
        drifting |= {x for x, flag in zip(law.plant.rates, is_drifting, strict=True) if flag}
        evenly = np.linspace(0, len(times) - 1, _VISITS).astype(int)
        visited.append(states[:, np.unique([*evenly, *states.argmin(1), *states.argmax(1)])])
    return np.hstack(visited), drifting


def _outward(lo: float, hi: float, start: Range) -> Range:
    """Rounded to numbers that are short, and never beyond the start where that is enough."""
    size = max(abs(lo), abs(hi))
    digits = min(14, 5 + max(0, round(math.log10(size / (hi - lo))))) if hi > lo else 14
    room = 1e-12 * size
    return (
        start[0] if lo >= nearest(start[0]) else rounded_down(lo - room, digits),
        start[1] if hi <= nearest(start[1]) else -rounded_down(-hi - room, digits),
    )


def _closed_by_rates(law: Problem, box: dict[str, Range], most: float) -> dict[str, Range] | None:
    """Pushes out each side at which a rate may point outward, by at most a share of its range."""
    sides = [(x, side) for x in law.plant.rates for side in (0, 1)]
    shares, pushed = dict.fromkeys(sides, 0.0), dict(box)
    while leaking := open_sides(law, pushed, sides):
        for x, side in leaking:
            shares[x, side] = 3 * shares[x, side] or 1e-4
            if shares[x, side] > most:
                return None
            lo, hi = map(nearest, box[x])
            width = hi - lo or 1e-6 * abs(hi) or 1e-9
            pushed[x] = _outward(lo - shares[x, 0] * width, hi + shares[x, 1] * width, box[x])
    return pushed


def _by_zonotopes(law: Problem, rest: Rest) -> Evidence:
    """Follows the start until it has settled, and then takes one step that holds for ever."""
    n = len(law.plant.rates)
    modes = np.linalg.eigvals(jacobian(law, Dynamics.of(law), rest.tail.mean(axis=0)[:, 0])[:, :n])
    modes = modes[modes.real < 0]
    rings = np.abs(modes.imag / modes.real).max(initial=0.0)  # radians in a time constant
    slowest = rest.slowest * max(1.0, float(rings) / 30)
    wanted = min(max(32, 16 * rings), 512, max(LASTING_FINENESS, MAX_GRID / n**2))
    dynamics = Graph(replace(law, horizon=_SETTLED * slowest))
    faces = {"faces": faces_for(dynamics)} if law.plant.implicit else {}
    roots = first_roots(faces["faces"].system) if faces else np.zeros((2, 0, 1))
    if (entry := start_of(dynamics, faces, roots)[0]) is None:
        return {}
    fine = Accuracy(3e-4, 8, min(400, 10 + 40_000 // n**2))
    tube = ZonotopeTubes(dynamics, slowest, _EFFORT).attempt(entry, Way(), fine).tube
    times = [*tube["times"], tube["times"][-1] + _LASTING * slowest]
    tube = tube if tube["for_ever"] else tube | {"times": times, "for_ever": True}
    tube = tube | {"last_fineness": 2 ** int(math.log2(wanted))}
    methods = {"zonotopes": None} | {name: each.frame for name, each in faces.items()}
    return {"methods": methods, "roots": roots.tolist(), "start": {"tubes": [tube]}}


def _enclosures(law: Problem, rest: Rest, span: float) -> Iterator[Evidence]:
    """Zonotopes suit a loop that is nearly linear, and faces one that is nearly monotone."""
    if len(law.plant.rates) <= _DENSE:
        yield _by_zonotopes(law, rest)
    for room in _ROOMS:
        search = TubeSearch(replace(law, horizon=300 * span), _EFFORT)
        search.is_narrow, search.duration, search.room = True, span / 3, room
        yield search.run()
        if search.whole.value("time") < span:  # it was lost before it had settled
            return


def _enclosed(law: Problem, reached: dict[str, Range], rest: Rest, span: float) -> KeptBox | None:
    reduced, follows = without_conserved(law)
    if follows:
        kept = swing_of(reduced).kept
        box = {x: list(map(str, ends)) for x, ends in kept.box.items()}
        given: Evidence = {
            "states": list(law.plant.rates),
            "reduced": {"box": box, "tubes": list(kept.tubes)},
        }
        return KeptBox(ranges, (given,)) if (ranges := tube_ranges(law, given)) else None
    found = None
    for tube in _enclosures(law, rest, span):
        given = {"states": list(law.plant.rates), "tube": tube}
        if not (ranges := tube_ranges(law, given)):
            continue
        own = {
            x: _outward(nearest(lo), nearest(hi), law.start[x]) for x, (lo, hi) in ranges.items()
        }
        if found is None:
            found = KeptBox(own, (given,))
        else:
            both = {
                x: (max(lo, own[x][0]), min(hi, own[x][1])) for x, (lo, hi) in found.box.items()
            }
            return KeptBox(both, (*found.tubes, given))
        if "zonotopes" not in tube["methods"] or all(
            nearest(own[x][1] - own[x][0]) <= _WIDE * nearest(hi - lo)
            for x, (lo, hi) in reached.items()
        ):
            break
    return found


def _narrowed(law: Problem, box: dict[str, Range], inner: dict[str, Range]) -> dict[str, Range]:
    """Draws in each side that the rates can hold: to what was reached, or else to zero.

    An enclosure always overshoots a little, and would take a concentration below zero.
    """
    for x, side in product(law.plant.rates, (0, 1)):
        sign, start = 1 if side else -1, law.start[x][side]
        for end in (inner[x][side], exact(0)):
            ends = (box[x][0], end) if side else (end, box[x][1])
            is_between = sign * start <= sign * end < sign * box[x][side]
            if is_between and not open_sides(law, box | {x: ends}, [(x, side)]):
                box = box | {x: ends}
    return box


@np.errstate(all="ignore")
def simulated_box(law: Problem) -> dict[str, Range]:
    """A quick estimate of `swing_of`, for the states that settle. It is no proof."""
    law = tube_problem(law, law.plant.rates)
    visited, drifting = _simulated(law, _SPANS[0] * rest_of(law).slowest)
    return {
        x: _outward(float(row.min()), float(row.max()), law.start[x])
        for x, row in zip(law.plant.rates, visited, strict=True)
        if x not in drifting
    }


def _swing(law: Problem) -> Swing:
    at_rest = rest_of(law)
    for spans in _SPANS:
        visited, drifting = _simulated(law, span := spans * at_rest.slowest)
        if not drifting:
            break
    else:
        restless = downstream(influences(law), drifting) & law.plant.rates.keys()
        rest = tube_problem(law, law.plant.rates.keys() - restless)
        return _swing(rest) if rest.plant.rates and rest.free else Swing(KeptBox({}))
    reached = {
        x: _outward(float(row.min()), float(row.max()), law.start[x])
        for x, row in zip(law.plant.rates, visited, strict=True)
    }
    box = _closed_by_rates(law, reached, _TIGHT)
    tubes: tuple[Evidence, ...] = ()
    if box is None and (found := _enclosed(law, reached, at_rest, span)) is not None:
        box, tubes = found.box, found.tubes
    # With no proof, what was simulated is still nearer to the truth than the start is.
    box = _narrowed(law, box or _closed_by_rates(law, reached, _LOOSE) or reached, reached)
    return Swing(KeptBox(box, tubes), dict(zip(law.plant.rates, visited, strict=True)))


@np.errstate(all="ignore")
def swing_of(law: Problem) -> Swing:
    """`law` is the plant with nothing failed, and with the disturbances free."""
    start = Swing(KeptBox(law.start))
    if not open_sides(law, law.start, product(law.plant.rates, (0, 1))):
        return start
    try:
        found = _swing(tube_problem(law, law.plant.rates))
    except (ArithmeticError, np.linalg.LinAlgError):
        return start
    return replace(found, kept=replace(found.kept, box=law.start | found.kept.box))
