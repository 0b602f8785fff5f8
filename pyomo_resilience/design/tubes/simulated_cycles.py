"""Estimates a design's slack by simulating cycles of fault and recovery. It proves nothing."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product

import networkx as nx
import numpy as np

from pyomo_resilience.check.bands.case import Cases, NoRange
from pyomo_resilience.check.bands.findings import Failure
from pyomo_resilience.check.cycles.conclusions import with_start_in_bands
from pyomo_resilience.check.cycles.loops import Loop, Wiring
from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.network import Network
from pyomo_resilience.model.problem import Problem
from pyomo_resilience.model.units import Span
from pyomo_resilience.numerics.algebra.expression import Expr, exact, nearest, symbol
from pyomo_resilience.numerics.bounds.obligation import Range
from pyomo_resilience.numerics.bounds.prover import Prover
from pyomo_resilience.numerics.intervals.arithmetic import Array
from pyomo_resilience.search.bands.whole_network import prove_all
from pyomo_resilience.search.cycles.fault_tube import search_witnesses, travel_of
from pyomo_resilience.search.cycles.synthesis import Regulator
from pyomo_resilience.simulation.boxes import middles, nearest_ends, sizes
from pyomo_resilience.simulation.dynamics import Dynamics
from pyomo_resilience.simulation.scenarios.ensemble import Ensemble
from pyomo_resilience.simulation.scenarios.steady_state import jacobian, rest_of

from .rooms import BAND, FAULT, NONE, RECOVERY, SETTLING, Room

LEAST_DAMPING = 0.03  # a loop that rings for longer is slow to simulate, and beyond a proof
_EVERY_CORNER = 6  # up to this dimension every corner is simulated, and above it a sample
_SPANS = 12  # the horizon, in time constants of the slowest mode
_ON_THE_EDGE = 1e-12  # a tolerance, so that a start that ends on its band's edge is inside it


def _corners(count: int) -> Array:
    """Return corners of the unit cube in opposite pairs, with shape (count, corners)."""
    if count <= _EVERY_CORNER:
        return np.array([*product((0.0, 1.0), repeat=count)]).T
    half = np.random.default_rng(0).integers(0, 2, (count, 2 ** (_EVERY_CORNER - 1)))
    return np.hstack((half, 1 - half)).astype(float)


def _hull(*points: Array) -> Array:
    """Return the bounding box, of shape (2, states), of arrays whose first axis is the states."""
    every = np.hstack([x.reshape(len(x), -1) for x in points])
    return np.array((every.min(axis=1), every.max(axis=1)))


def _laws(loop: Loop) -> dict[str, Expr]:
    """Return the first laws that the analysis would try, for the inputs that have none."""
    if not loop.lawless:
        return {}
    regulator = Regulator(loop)
    held = regulator.held()
    witnesses = search_witnesses(loop.under(held, loop.failing), rest_of(loop.under(held)).slowest)
    return next(regulator.laws(travel_of(witnesses)), held)


def _cycle(loop: Loop, without_bands: Mapping[str, Range]) -> tuple[dict[Room, float], Array]:
    """Simulate one unit's cycle, and return its rooms and a box around its states.

    The fault begins at the corners of a box around normal operation, as it does in the proof.

    `without_bands` has each state's start before it was widened to the normal bands.
    """
    unit, laws = loop.unit, _laws(loop)
    law, fault = loop.under(laws), loop.under(laws, loop.failing)
    start, n, rest, dynamics = (
        nearest_ends(law.start),
        len(law.plant.rates),
        rest_of(law),
        Dynamics.of(law),
    )
    rooms = {(unit.name, FAULT, name): NONE for name in law.limits}
    rooms[unit.name, SETTLING, ""] = NONE
    if unit.recovery_time is not None and loop.failing:
        rooms[unit.name, RECOVERY, ""] = NONE
    margins = {b.name: nearest(b.margin) for b in unit.barriers if b.margin}
    rooms |= {(unit.name, BAND, name): NONE for name in margins}
    steady = rest.tail.mean(axis=0)
    usual = dynamics.limits(dynamics.table(steady, middles(law.free)[:, None]))[:, 0]
    if rest.run.exit_time < math.inf or not (usual > 0).all():
        return rooms, start
    modes = np.linalg.eigvals(jacobian(law, dynamics, steady[:, 0])[:, :n])
    damping = -modes.real / (np.abs(modes) + 1e-8 / rest.fastest)
    rooms[unit.name, SETTLING, ""] = float(damping.min())
    if rest.unsettled is not None or damping.min() < LEAST_DAMPING / 3:
        return rooms, start
    horizon, scale = _SPANS * rest.slowest, sizes(law.start)

    def corners(box: Array, problem: Problem) -> tuple[Array, Array]:
        ends = np.hstack((box, nearest_ends(problem.free)))
        points = ends[0, :, None] + _corners(ends.shape[1]) * (ends[1] - ends[0])[:, None]
        return points[:n], points[n:]

    normal = Ensemble(law, *corners(start, law), horizon, usual, scale)
    least, seen = normal.least(), _hull(normal.states)
    # A band has to hold the start before widening, and the states at which the plant settles.
    own = nearest_ends({x: without_bands.get(x, ends) for x, ends in law.start.items()})
    at_first = (
        dynamics.limits(dynamics.table(*corners(own, law))).min(axis=1) / usual + _ON_THE_EDGE
    )
    held = np.fmin(at_first, normal.levels[..., -1].min(axis=1))
    for name, level, room in zip(law.limits, held, usual, strict=True):
        if name in margins:
            spare = max(room - margins[name], 1e-3 * room)
            rooms[unit.name, BAND, name] = max((level * room - margins[name]) / spare, NONE)
    if loop.failing and unit.fault_time and (least > 0).all():
        x, free = corners(seen, fault)
        failed = Ensemble(fault, x, free, unit.fault_time, usual, scale)
        kept = free[[list(fault.free).index(w) for w in law.free]]
        back = Ensemble(law, failed.states[..., -1], kept, horizon, usual, scale)
        least, seen = np.minimum(failed.least(), back.least()), _hull(failed.states, back.states)
        if unit.recovery_time is not None:
            home = _hull(start.T, normal.states[..., -1], steady + 0.01 * (seen.T - steady))
            time = back.time_into(home + 1e-2 * scale * np.array([[-1.0], [1.0]]))
            rooms[unit.name, RECOVERY, ""] = _share(unit.recovery_time, time)
    elif not (least > 0).all():
        least = least + NONE
    rooms |= {(unit.name, FAULT, name): float(x) for name, x in zip(law.limits, least, strict=True)}
    return rooms, seen


def _share(has: float | None, needs: float | None) -> float:
    if has is None or needs is None or needs == math.inf:
        return NONE
    return 1.0 if has == math.inf else (has - needs) / (max(has, needs) or 1.0)


def _cases(network: Network, started: Iterable[str], ranges: Mapping[str, Range]) -> Cases:
    """Build the cases, with `ranges` as the envelopes of the units that have a start."""
    units = dict(network.units)
    for name in started:
        spans = (Span(x, symbol(x), *ranges[x]) for x in network[name].rates if x in ranges)
        units[name] = replace(network[name], barriers=(), envelope=tuple(spans))
    return Cases(replace(network, units=units), Prover())


def _banded(cases: Cases, names: list[str]) -> dict[Room, float]:
    """Return the rooms of units with bands from the analysis itself, which is quick for them."""
    rooms = {}
    findings = prove_all({name: cases.case(name) for name in names}, "auto", None, lambda: None)
    for name, found in findings.items():
        unit = cases.network[name]
        is_timed = all(f.kind in (Failure.TOO_FAST, Failure.TOO_SLOW) for f in found.failures)
        for barrier in unit.barriers:
            own = found.barriers.get(barrier.name) if is_timed else None
            lasts = own.safety_time if own else None
            rooms[name, FAULT, barrier.name] = _share(lasts, unit.fault_time)
        if unit.recovery_time is not None:
            rooms[name, RECOVERY, ""] = _share(unit.recovery_time, found.recovery_time)
    return rooms


def _better_by_bands(
    network: Network,
    ranges: Mapping[str, Range],
    name: str,
    rooms: Mapping[Room, float],
) -> dict[Room, float]:
    """Return a one-state unit's rooms by bands, if they beat the simulated ones.

    The analysis falls back on bands too, whose synthesised law acts harder than a regulator.
    """
    unit = network[name]
    if len(unit.rates) > 1 or all(u.law is not None for u in unit.inputs):
        return {}
    if (banded := with_start_in_bands(network, name)) is None:
        return {}
    others = tuple(other for other in network.started if other != name)
    network = replace(network, units=network.units | {name: banded})
    try:
        found = _banded(_cases(network, others, ranges), [name])
    except (ModelError, NoRange):
        return {}
    own = {key: room for key, room in rooms.items() if key[0] == name}
    is_better = min(found.values()) > min(own.values())
    return {key: found.get(key, 1.0) for key in own} if is_better else {}


@np.errstate(all="ignore")
def rooms_of(network: Network) -> dict[Room, float]:
    """Return the room of every requirement.

    Units are simulated upstream first, with each neighbour anywhere in its own simulated cycle.
    """
    wiring = Wiring(network)
    groups = nx.condensation(wiring.readers())
    rooms: dict[Room, float] = {}
    try:
        ranges = _cases(network, network.started, network.start).ranges | network.start
        for group in nx.topological_sort(groups):
            members = sorted(groups.nodes[group]["members"])
            for name in members * min(len(members), 2):
                loop = wiring.loop(name, ranges)
                own, seen = _cycle(loop, network.start_without_bands)
                rooms |= own
                for x, (lo, hi) in zip(loop.plant.rates, seen.T.tolist(), strict=True):
                    ranges[x] = exact(lo), exact(hi)
        for name in network.started:
            rooms |= _better_by_bands(network, ranges, name, rooms)
        others = [n for n, unit in network.items() if unit.barriers and n not in network.started]
        return rooms | _banded(_cases(network, network.started, ranges), others)
    except NoRange as missing:
        raise ModelError(
            f"{missing.name} needs a range, as another unit depends on it. Give its unit a start, "
            "or an envelope."
        ) from None
