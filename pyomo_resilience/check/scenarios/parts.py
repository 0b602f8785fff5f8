"""A scenario's claims from those of its parts, by assume-guarantee reasoning. Trusted.

The evidence is {"parts": [...]}. Each part is a problem of `model.division`, with its own proof:

| Key | Holds |
|---|---|
| `states` | those that it follows |
| `assumed` | {inlet: [lo, hi]} |
| `horizon` | its own, or null for all time |
| `proof` | its evidence |

Every state must be followed, and each assumed range must hold the *extent* of that state in some
part: the hull of all its steps. Take a trajectory of the plant, and a moment up to which every
assumed range has held and no part's claims have ended. Each state is then within its extents, so
a range that holds one strictly holds a little longer, as states are continuous. So do the others,
in the order of the list, since only an earlier part's extent may touch the ends of a range. No
range is therefore left before some part's claims end, even round a recycle.
"""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_resilience.check.reach.flowpipes import numbers
from pyomo_resilience.check.reach.outcomes import down
from pyomo_resilience.check.reach.spans import claimed_until
from pyomo_resilience.check.reach.timeline import timeline
from pyomo_resilience.check.tubes.claims import Claims, Stop, Tube
from pyomo_resilience.check.tubes.forms import meet
from pyomo_resilience.model.digests import key_of
from pyomo_resilience.model.division import Division, Ends
from pyomo_resilience.model.problem import Evidence, Problem
from pyomo_resilience.numerics.algebra.expression import Expr
from pyomo_resilience.numerics.intervals.arithmetic import Array

_NO_TUBE = Tube(np.zeros(1), {}, {}, {}, {}, np.zeros((2, 0, 0)))


def without_tube(claims: Claims) -> Claims:
    """A tube is too large to send or to keep."""
    return replace(claims, tube=_NO_TUBE, steps=())


class CheckedPart(NamedTuple):
    """What holds of a part, if its inlets stay in their ranges."""

    claims: Claims  # without the tube
    horizon: float
    assumed: dict[str, Ends]
    extents: dict[str, Ends]  # of each state that it follows, for as long as any claim goes on

    @classmethod
    def of(cls, part: Problem, assumed: dict[str, Ends], claims: Claims) -> CheckedPart:
        """The time after an alarm may end beyond the tube, where only the steps go on."""
        states = list(part.plant.rates)
        boxes = [np.stack([claims.tube.states[x] for x in states], axis=1)]
        boxes += [steps.states for steps in claims.steps if claims.response_time]
        hull = np.concatenate(boxes, axis=-1)
        ends = np.outer((-np.inf, np.inf), np.ones(len(states)))
        # With another root, the part might follow a branch that the plant is not on.
        if claims.time_to_limit > 0 and not claims.unproved_roots:
            ends = meet(ends, np.array((hull[0].min(axis=-1), hull[1].max(axis=-1))))
        extents = {x: (lo, hi) for x, (lo, hi) in zip(states, ends.T.tolist(), strict=True)}
        return cls(without_tube(claims), part.horizon, assumed, extents)


Check = Callable[[Problem, Evidence, Mapping[str, Expr]], Claims]  # of an undivided problem
KnownParts = dict[tuple[bytes, str], CheckedPart]


def check_parts(
    problem: Problem,
    given: Sequence[Any],
    watch: Mapping[str, Expr],
    check: Check,
    known: KnownParts | None = None,
) -> Claims:
    """Raises one of the `EVIDENCE_ERRORS` unless the parts prove the problem between them.

    With `known`, a part that many scenarios share is checked once, and the claims have no tube.
    """
    division, parts, tubes = Division(problem), [], []
    for entry in given:
        outline = division.outline(entry["states"])
        assumed = {x: _ends(entry["assumed"][x]) for x in outline.inlets}
        horizon = math.inf if entry["horizon"] is None else float(numbers(entry["horizon"]))
        part = division.part(outline, assumed, horizon)
        if known is None:
            own = {name: expr for name, expr in watch.items() if expr.symbols <= part.plant.known}
            tubes.append((claims := check(part, entry["proof"], own)).tube)
            parts.append(CheckedPart.of(part, assumed, claims))
            continue
        # The part alone does not tell an inlet, which needs a guarantee, from a disturbance.
        if (key := (key_of((part, assumed)), json.dumps(entry["proof"]))) not in known:
            known[key] = CheckedPart.of(part, assumed, check(part, entry["proof"], {}))
        parts.append(known[key])
    claims = composed(division, parts)
    if known is not None:
        return claims
    return replace(claims, tube=_common_tube(division, tubes, watch, claims.time_to_limit))


def _ends(given: Any) -> Ends:
    lo, hi = numbers(given, 2).tolist()
    return lo, hi


def _require_guarantees(problem: Problem, parts: Sequence[CheckedPart]) -> None:
    extents: dict[str, list[tuple[int, Ends]]] = defaultdict(list)
    for at, part in enumerate(parts):
        for x, ends in part.extents.items():
            extents[x].append((at, ends))
    if extents.keys() != problem.plant.rates.keys():
        raise ValueError("no part follows some state")
    for at, part in enumerate(parts):
        if part.claims.unproved_roots:
            raise ValueError("a part's roots are in doubt")
        for x, (lo, hi) in part.assumed.items():
            if not any(
                lo <= least and most <= hi if other < at else lo < least and most < hi
                for other, (least, most) in extents[x]
            ):
                raise ValueError(f"the range that is assumed of {x} is not guaranteed")


def composed(division: Division, parts: Sequence[CheckedPart]) -> Claims:
    """The plant's claims, with no tube. Raises ValueError unless the parts fit together."""
    problem, horizon = division.problem, division.problem.horizon
    _require_guarantees(problem, parts)
    shortest = min((part.claims for part in parts), key=lambda claims: claims.time_to_limit)
    time = min(shortest.time_to_limit, horizon)
    stop = Stop.EFFORT if shortest.stop is Stop.HORIZON else shortest.stop
    firing = dict.fromkeys(division.events, (0.0, math.inf))
    bounds: dict[str, float] = {}
    for part in parts:
        for name, (first, surely_by) in part.claims.firing.items():
            surely_by = surely_by if surely_by >= 0 else math.inf
            firing[name] = max(first, firing[name][0]), min(surely_by, firing[name][1])
        for name, until in part.claims.unproved_bounds.items():
            bounds[name] = min(until, bounds.get(name, until))
    warnings = {name: firing[name] for name, event in division.events.items() if event.warns}

    def by_then(first: float, surely_by: float) -> tuple[float, float]:
        """Nothing is known of an event once a limit may have been passed."""
        first = min(first, time) if time < horizon else first if first <= horizon else math.inf
        return first, surely_by if surely_by <= time else math.inf

    claims = Claims(
        time,
        stop if time < horizon else Stop.HORIZON,
        shortest.limit if time < horizon else None,
        _response(parts, warnings, horizon) if warnings else None,
        {name: by_then(*times) for name, times in firing.items()},
        _NO_TUBE,
        reliefs=frozenset(firing.keys() - warnings.keys()),
    )
    end = claimed_until(problem, claims)
    return replace(claims, unproved_bounds={name: t for name, t in bounds.items() if t < end})


def _response(
    parts: Sequence[CheckedPart], warnings: Mapping[str, tuple[float, float]], horizon: float
) -> float:
    """For how long after the plant's first warning the claims of every part go on.

    A part's own response time counts from its own first warning. If another part may warn while it
    does not, all that is known is that it then lasts to its horizon.
    """
    possible = {name for name, (first, _) in warnings.items() if _is_by(first, horizon)}
    if not possible:
        return 0.0
    latest = min(horizon, *(surely_by for _, surely_by in warnings.values()))

    def after(time: float) -> float:
        return time if time == math.inf else float(down(time - latest))

    times = [horizon]
    for part in parts:
        own, names = part.claims.response_time or 0.0, part.claims.firing.keys() & warnings.keys()
        is_sure = any(_is_by(warnings[name][1], min(horizon, part.horizon)) for name in names)
        if not (is_sure or (possible <= names and part.horizon >= horizon)):
            own = min(own, after(part.horizon))
        times.append(max(0.0, own, after(part.claims.time_to_limit)))
    return min(times)


def _is_by(time: float, horizon: float) -> bool:
    return time <= horizon and time < math.inf


def _common_tube(
    division: Division, tubes: Sequence[Tube], watch: Mapping[str, Expr], end: float
) -> Tube:
    """On one grid of times, what the parts' tubes have in common. The rest is unbounded."""
    problem = division.problem
    spans = [np.array((tube.times[:-1], tube.times[1:])) for tube in tubes]
    times, _ = timeline([(span, np.zeros((2, 0, span.shape[1]))) for span in spans], end, 0)
    anything = np.outer((-np.inf, np.inf), np.ones(len(times) - 1))
    states, limits, triggers, watched = groups = [
        dict.fromkeys(names, anything)
        for names in (
            problem.plant.rates | problem.plant.residuals,
            problem.limits,
            division.events,
            watch,
        )
    ]
    for tube in tubes if end > 0 else ():
        first = np.searchsorted(tube.times, times[:-1], "right") - 1
        last = np.searchsorted(tube.times, times[1:]) - 1
        for group, own in zip(
            groups, (tube.states, tube.limits, tube.triggers, tube.watched), strict=True
        ):
            for name, ranges in own.items():
                group[name] = meet(group[name], _hulls(ranges, first, last))
    rows = np.stack([states[x] for x in problem.plant.rates], axis=1)
    return Tube(times, states, limits, triggers, watched, rows)


def _hulls(ranges: Array, first: Array, last: Array) -> Array:
    """Of each run of steps from `first` to `last`. A run ends where the next begins, or before."""
    lo = np.minimum(np.minimum.reduceat(ranges[0, : last[-1] + 1], first), ranges[0, last])
    hi = np.maximum(np.maximum.reduceat(ranges[1, : last[-1] + 1], first), ranges[1, last])
    return np.array((lo, hi))
