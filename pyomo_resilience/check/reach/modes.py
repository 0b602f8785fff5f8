"""The loop over modes, which is the same for every method.

The evidence is a tree. A *piece* is a set of states: it has any number of *tubes*, each of which
names its method. It may be cut in two by the value of a state, at the start or at a later
`cut_time`, and may list *others*: pieces for the same set, cut in other ways. The best that is
proved of it counts.

A tube can deal with an event in two ways. It can keep the trajectories on which the event fires.
Each action is then a switch that is free, from the first moment at which the event may fire until
the delay after it surely has, so that each acts at a moment of its own. Or it can *branch*: it
holds only the trajectories on which the event has not fired, and hands the states at which it can
fire to new pieces, each with a clock of its own, and each for a run of the tube's steps.
Events with one trigger fire together, so a branch may be shared: the others name it under `with`.

A free switch may also flicker, which a quick loop makes much of during an operator's long delay. So
for an event with one action, a tube can instead *await* the action: it holds only the trajectories
on which the action has not come. Those on which it does go to new pieces, from every step between
the first moment at which the event may fire and the end of the delay after it surely has.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pyomo_resilience.check.tubes.claims import Steps, Stop
from pyomo_resilience.numerics.intervals.arithmetic import Array

from .dynamics import OFF, ON, UNKNOWN, Dynamics
from .flowpipes import EVIDENCE_ERRORS, Entry, Flowpipe, Method, hull_of, numbers
from .outcomes import Reach, down, up

_FAR = 1e200  # beyond every range that is proved


class Timing(NamedTuple):
    """What a flowpipe proves by itself. The arrays cover the steps that count."""

    reach: Reach
    times: Array  # (2, steps): when each step may be the one that holds a trajectory
    may_fire: Array  # (events, steps)
    may_act: Array  # (events, steps): whether it may have fired by the end of the step
    sure: Array  # (events,): when it has surely fired
    latest: float  # the first event that warns comes by then, or after the horizon

    def leaving(self, event: int, branched: Sequence[int]) -> Array:
        """The steps on which an event may fire, or else on which its awaited action may come."""
        return np.flatnonzero((self.may_fire if event in branched else self.may_act)[event])


class Branch(NamedTuple):
    """The trajectories that leave a tube between two times."""

    entry: Entry
    first: float
    last: float


def _first(flags: Any) -> Array:
    """Where the last axis is first true, or its length."""
    return np.concatenate((flags, np.ones((*flags.shape[:-1], 1), bool)), axis=-1).argmax(axis=-1)


def halves(entry: Entry, state: int, at: float, time: float = 0.0) -> tuple[Entry, Entry]:
    """The trajectories on which a state is at most `at` at that time, and at least `at`."""
    if time:
        others = [gate for gate in entry.gates if gate[:2] != (time, state)]
        lo, hi = next((gate[2:] for gate in entry.gates if gate not in others), (-_FAR, _FAR))
        at = min(max(at, lo), hi)
        below, above = ((*others, (time, state, *ends)) for ends in ((lo, at), (at, hi)))
        return replace(entry, gates=below), replace(entry, gates=above)
    low, high = entry.box.copy(), entry.box.copy()
    low[1, state] = high[0, state] = min(max(at, entry.box[0, state]), entry.box[1, state])
    return replace(entry, box=low), replace(entry, box=high)


def time_flowpipe(
    dynamics: Dynamics,
    entry: Entry,
    branched: Sequence[int],
    pipe: Flowpipe,
    awaited: Sequence[int] = (),
) -> Timing:
    """Follows a flowpipe to its first limit, or to the first step that assumes too much."""
    nodes, horizon, branched = pipe.times, dynamics.horizon, list(branched)
    count, times = len(nodes) - 1, np.array((nodes[:-1], nodes[1:]))
    may_fire = ~(pipe.triggers[1] < 0)
    sure = np.append(nodes[1:], np.inf)[_first(pipe.has_fired)]
    sure = np.minimum(sure, entry.fired_by)
    may_act = np.logical_or.accumulate(may_fire, axis=1) | entry.may_have_fired[:, None]
    acted_by = up(sure + dynamics.delays)
    # An action that came before the entry leaves on the first step, so that step always counts.
    left_by = [*sure[branched], *np.maximum(acted_by[list(awaited)], math.ulp(0.0))]
    may_act[branched], acted_by[[*branched, *awaited]] = False, np.inf
    is_awaited = np.isin(np.arange(len(sure)), awaited)[:, None]

    def assumes_too_much(may_act: Array) -> Array:
        is_early = (pipe.acting == ON) & (times[0] <= acted_by[:, None])
        is_late = (pipe.acting == OFF) & may_act & ~is_awaited
        return (is_late | is_early)[dynamics.has_actions].any(axis=0)

    shares = np.where(pipe.limits[0] >= 0, np.inf, 0.0)
    if pipe.safe_shares is not None:
        shares = np.maximum(shares, pipe.safe_shares)
    ends = {
        pipe.stop: count,
        Stop.MALFORMED: int(_first(assumes_too_much(may_act))),
        Stop.LIMIT: int(_first(~np.isinf(shares).all(axis=0))),
    }
    stop = min(ends, key=ends.__getitem__)
    steps, limit, repeats = ends[stop], None, False
    time, emptied = float(nodes[steps]), min(left_by, default=math.inf)
    sure = np.where(sure <= min(time, emptied), sure, np.inf)
    is_emptied = emptied <= time and emptied < math.inf  # every trajectory has gone to a branch
    if is_emptied:
        steps, time = int(np.searchsorted(nodes, emptied)), math.inf
    elif stop is Stop.LIMIT:
        limit = int(shares[:, steps].argmin())
        if shares[limit, steps] > 0:
            time = max(time, down(time + shares[limit, steps] * (nodes[steps + 1] - time)))
        steps += 1
    elif steps == count and pipe.lap is not None:
        # On a later lap, whatever may fire on any step may have fired.
        again = np.where(np.arange(count) >= pipe.lap, may_act[:, -1:], may_act)
        if repeats := not assumes_too_much(again).any():
            may_act, time, times[1, pipe.lap :] = again, math.inf, math.inf

    may_fire, times = may_fire[:, :steps], times[:, :steps]
    not_before = np.append(nodes[:steps], time if time < horizon else np.inf)[_first(may_fire)]
    may_warn = may_fire & dynamics.warns[:, None]
    latest = sure[dynamics.warns].min(initial=math.inf)
    if time >= horizon:
        # A trajectory may leave for an awaited action whose event fired before the entry.
        earlier = 0.0 if entry.may_have_fired[list(awaited)].any() else -math.inf
        latest = min(latest, times[1, may_warn.any(axis=0)].max(initial=earlier))
    is_silent = time == math.inf or time >= horizon and not np.delete(may_warn, branched, 0).any()
    parts = [pipe.states, pipe.limits, pipe.triggers, pipe.roots, pipe.watched]
    ranges = np.hstack(parts if pipe.rows is None else [*parts, pipe.rows])[..., :steps]
    spans = [(np.array((nodes[:steps], nodes[1 : steps + 1])), ranges)]
    if repeats and nodes[-1] < math.inf:  # each later moment lies in some step of the lap
        lap = ranges[..., pipe.lap :]
        widest = np.array((lap[0].min(axis=-1), lap[1].max(axis=-1)))
        spans.append((np.array([[nodes[-1]], [math.inf]]), widest[..., None]))
    # Others read OFF as "it has not fired", but an awaited event may have.
    acting = np.where(may_act & is_awaited, UNKNOWN, pipe.acting)
    reach = Reach(
        time,
        stop,
        limit,
        math.inf if is_silent else max(0.0, down(time - latest)),
        not_before,
        np.where(np.isinf(sure) & is_emptied, -np.inf, sure),
        tuple(spans),
        (Steps(times, *(x[..., :steps] for x in (pipe.states, pipe.roots, acting))),),
    )
    if (may_fire & ~may_warn)[branched].any():  # some leave for a branch with no warning
        latest = math.inf
    return Timing(reach, times, may_fire, may_act[:, :steps], sure, latest)


def branches_of(
    method: Method,
    pipe: Flowpipe,
    timing: Timing,
    event: int,
    branched: Sequence[int],
    breaks: Sequence[int],
    sharing: Sequence[int] = (),
) -> Iterator[Branch | None]:
    """One for each run of steps between the breaks, or None if no trajectory can leave on it.

    An event that is not among the `branched` is awaited. Those in `sharing` fire with it.
    """
    firing = timing.leaving(event, branched)
    runs, is_own = (
        np.searchsorted(sorted(breaks), firing, "right"),
        np.isin(np.arange(len(timing.sure)), [event, *sharing]),
    )
    for run in range(len(breaks) + 1):
        if not len(steps := firing[runs == run]):
            yield None
            continue
        first, last = timing.times[0, steps[0]], timing.times[1, steps[-1]]
        if event in branched:
            (box, details), fired = method.firing_set(pipe, steps, event, branched), 0.0
        else:  # it has acted, as if it had fired more than its delay ago
            box, details = hull_of(pipe.states[..., steps]), {}
            fired = -2 * method.dynamics.delays[event]
        # An event that is sure to fire after this begins binds only the trajectories that stay.
        fired_by = np.where(timing.sure <= first, up(timing.sure - first), np.inf)
        entry = Entry(
            box,
            hull_of(pipe.roots[..., steps]),
            timing.may_act[:, steps[-1]] | is_own,
            np.where(is_own, fired, fired_by),
            details,
        )
        yield Branch(entry, first, last)


class ModeLoop:
    def __init__(self, dynamics: Dynamics, methods: Mapping[str, Method]) -> None:
        self.dynamics, self.methods = dynamics, methods

    def piece(self, entry: Entry, piece: Mapping[str, Any]) -> Reach:
        """Evidence that cannot be read proves nothing."""
        try:
            found = [self.tube(entry, tube) for tube in piece["tubes"]]
            found += [self.piece(entry, other) for other in piece.get("others", ())]
            if "cut" in piece:
                state, at, *parts = piece["cut"]
                at, time = numbers([at, piece.get("cut_time", 0.0)], 2).tolist()
                entries = halves(entry, self.dynamics.states.index(state), at, time)
                low, high = (self.piece(*pair) for pair in zip(entries, parts, strict=True))
                found.append(low.together_with(high))
            return reduce(Reach.improved_by, found)
        except EVIDENCE_ERRORS:
            return Reach.nothing(len(self.dynamics.events))

    def tube(self, entry: Entry, tube: Mapping[str, Any]) -> Reach:
        try:
            return self._tube(entry, tube)
        except EVIDENCE_ERRORS:
            return Reach.nothing(len(self.dynamics.events))

    def _tube(self, entry: Entry, tube: Mapping[str, Any]) -> Reach:
        dynamics, method = self.dynamics, self.methods[tube["method"]]
        if len(tube["times"]) == 1:
            return Reach.nothing(len(dynamics.events), Stop.EFFORT)
        branches = {dynamics.events.index(name): b for name, b in tube["branches"].items()}
        awaited = [event for event, given in branches.items() if given.get("awaited")]
        branched = [event for event in branches if event not in awaited]
        if not dynamics.can_be_awaited[awaited].all():
            raise ValueError("an event that is awaited has several actions, or no delay")
        if entry.may_have_fired[branched].any():
            raise ValueError("an event that may have fired has a branch")
        shared = {e: dynamics.events.index(b["with"]) for e, b in branches.items() if "with" in b}
        for event, leader in shared.items():
            is_alike = dynamics.equations.leaders([leader, event])[event] == leader
            if not (is_alike and {event, leader} <= set(branched)) or leader in shared:
                raise ValueError("an event shares the branch of one that it does not fire with")
        pipe = method.post(entry, branched, tube)
        timing = time_flowpipe(dynamics, entry, branched, pipe, awaited)
        found = timing.reach
        for event, given in branches.items():
            if event in shared:
                continue
            sharing = [other for other, leader in shared.items() if leader == event]
            own = branches_of(method, pipe, timing, event, branched, given["breaks"], sharing)
            for at, branch in enumerate(own):
                if branch is not None:
                    piece = given["pieces"][at] if at < len(given["pieces"]) else {}
                    later = self.piece(branch.entry, piece)
                    if dynamics.warns[event]:
                        later = replace(later, response=later.time)
                    later = later.after_event([event, *sharing], branch.first, branch.last)
                    found = found.together_with(later)
        if timing.latest < math.inf:
            found = replace(found, response=max(found.response, down(found.time - timing.latest)))
        return found
