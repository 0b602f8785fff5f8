"""A proof without some safeguards holds for the scenario with them, until one of them can matter.

A safeguard is *harmless* if none of its actions takes the plant anywhere that it could not go by
itself. That is so if it has none, if nothing that is claimed depends on the input, or if the input
may have that value anyway. Any other safeguard changes nothing until it fires.

A scenario's evidence may therefore hold `without`: the `names` of some alarms and trips, and the
`evidence` of the problem that lacks them.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from pyomo_resilience.check.reach.claims import check
from pyomo_resilience.check.reach.flowpipes import EVIDENCE_ERRORS
from pyomo_resilience.check.reach.outcomes import down
from pyomo_resilience.check.reach.spans import claimed_until
from pyomo_resilience.check.tubes.claims import Claims, Tube
from pyomo_resilience.model.problem import Evidence, Problem
from pyomo_resilience.model.symbols import watched
from pyomo_resilience.numerics.algebra.expression import Expr
from pyomo_resilience.numerics.intervals.arithmetic import Array

from .parts import KnownParts, check_parts


def _needed(problem: Problem, followed: Collection[str]) -> set[str]:
    """All that can move a limit, a bound, or the threshold of one of these events."""
    events = [event for name, event in problem.events.items() if name in followed]
    exprs = [*problem.limits.values(), *problem.bounds.values(), *(e.trigger for e in events)]
    exprs += [e.release for e in events if e.release is not None]
    return problem.behind(name for expr in exprs for name in expr.symbols)


def harmful(problem: Problem, names: Collection[str]) -> set[str]:
    """Those of these events that are not shown to be harmless, beside all the others."""
    events, found = problem.events, set[str]()
    if problem.onset is not None:  # an input may have another role before the failure
        return {name for name in names if name in problem.trips and problem.trips[name].actions}
    kept = events.keys() - set(names)
    contested = {u for name in kept for u in events[name].actions}

    def changes(name: str, needed: set[str]) -> bool:
        for u, value in events[name].actions.items():
            own = problem.defined[u].value if u in problem.defined else None
            lo, hi = problem.free.get(u, (own, own))
            if u in needed and (u in contested or lo is None or not lo <= value <= hi):
                return True
        return False

    while True:
        needed = _needed(problem, kept | found)
        if (more := {name for name in names if changes(name, needed)}) == found:
            return found
        found = more


def without(problem: Problem, names: Collection[str]) -> Problem:
    """With none of these events, nor the equations that only the harmless ones needed."""
    if problem.onset is None:
        needed = _needed(problem, problem.events.keys() - set(names) | harmful(problem, names))
        problem = problem.with_plant(problem.in_mode.restricted(needed))
    inputs = problem.plant.known | problem.in_mode.known
    trips = {
        name: replace(
            trip,
            actions={u: value for u, value in trip.actions.items() if u in inputs},
            follows=tuple(other for other in trip.follows if other not in names),
        )
        for name, trip in problem.trips.items()
        if name not in names
    }
    return replace(
        problem,
        alarms={name: trigger for name, trigger in problem.alarms.items() if name not in names},
        trips=trips,
        fired={name: time for name, time in problem.fired.items() if name in trips},
    )


def check_scenario(
    problem: Problem,
    evidence: Evidence,
    watch: Mapping[str, Expr] | None = None,
    known: KnownParts | None = None,
) -> Claims:
    """As `check`, but the evidence may be in `parts`, which `known` keeps for other scenarios."""
    with contextlib.suppress(*EVIDENCE_ERRORS):
        if "parts" in evidence:
            return check_parts(problem, evidence["parts"], watch or {}, _check_whole, known)
    return _check_whole(problem, evidence, watch)


def _check_whole(problem: Problem, evidence: Evidence, watch: Mapping[str, Expr] | None) -> Claims:
    """As `check`, but with what the evidence proves without some safeguards too."""
    claims = check(problem, evidence, watch)
    with contextlib.suppress(*EVIDENCE_ERRORS):
        return extended(problem, evidence["without"], claims, watch)
    return claims


def extended(
    problem: Problem, given: Evidence, own: Claims, watch: Mapping[str, Expr] | None = None
) -> Claims:
    """The claims, for as much longer as the proof without some safeguards holds."""
    names, events = set(given["names"]), problem.events
    easier, may_matter = without(problem, names), harmful(problem, names)
    if may_matter and (problem.onset is not None or may_matter & problem.fired.keys()):
        return own
    keys = {name: watched(f"trigger {name}") for name in names}
    wanted = {key: events[name].trigger for name, key in keys.items()} | dict(watch or {})
    known = easier.in_mode.known
    wanted = {key: expr for key, expr in wanted.items() if expr.symbols <= known}
    other = _check_whole(easier, given["evidence"], wanted)
    tube = other.tube
    triggers = {name: tube.watched[key] for name, key in keys.items() if key in tube.watched}
    fires = other.firing | {name: _firing(tube.times, ends) for name, ends in triggers.items()}
    time = min([other.time_to_limit, *(fires[name][0] for name in may_matter)])
    if not time > own.time_to_limit:
        return own

    firing, response = dict(own.firing), own.response_time
    if problem.onset is None:
        for name, (first, surely_by) in fires.items():
            if 0 <= surely_by < time:
                firing[name] = firing[name][0], min(surely_by, firing[name][1])
            if name not in problem.fired:
                first = math.inf if min(first, time) >= problem.horizon else min(first, time)
                firing[name] = max(first, firing[name][0]), firing[name][1]
        warned = (firing[name][1] for name, event in events.items() if event.warns)
        if response is not None and 0 <= (latest := min(warned)) < time:
            response = max(response, float(down(time - latest)))
    is_whole = time == other.time_to_limit
    claims = Claims(
        time,
        other.stop if is_whole else own.stop,
        other.limit if is_whole else own.limit,
        response,
        firing,
        _continued(own.tube, replace(tube, triggers=tube.triggers | triggers), time),
        tuple(sorted({*own.unproved_roots, *other.unproved_roots})),
        steps=own.steps,  # its response time may rest on some that lie beyond the tube
        reliefs=own.reliefs,
    )
    until = {
        name: max(
            own.unproved_bounds.get(name, claimed_until(problem, own)),
            min(other.unproved_bounds.get(name, math.inf), time),
        )
        for name in problem.bounds
    }
    doubts = {name: t for name, t in until.items() if t < claimed_until(problem, claims)}
    return replace(claims, unproved_bounds=doubts)


def _firing(times: Array, trigger: Array) -> tuple[float, float]:
    """Not before, and surely by, from a trigger's range between each two times."""
    not_before = times[np.append(~(trigger[1] < 0), True).argmax()]
    return float(not_before), float(times[:-1][trigger[0] >= 0].min(initial=math.inf))


def _continued(own: Tube, other: Tube, end: float) -> Tube:
    """One tube, and then the other up to `end`. That says nothing of what it does not follow."""
    later = other.times[(other.times > own.times[-1]) & (other.times < end)]
    cells = np.searchsorted(other.times, np.append(own.times[-1], later), "right") - 1
    anything = np.outer((-np.inf, np.inf), np.ones(len(cells)))

    def joined(first: dict[str, Array], second: dict[str, Array]) -> dict[str, Array]:
        return {
            name: np.hstack((ranges, second[name][:, cells] if name in second else anything))
            for name, ranges in first.items()
        }

    rows = np.repeat(anything[:, None], own.rows.shape[1], axis=1)
    return Tube(
        np.concatenate((own.times, later, [end])),
        joined(own.states, other.states),
        joined(own.limits, other.limits),
        joined(own.triggers, other.triggers),
        joined(own.watched, other.watched),
        np.concatenate((own.rows, rows), axis=-1),
    )
