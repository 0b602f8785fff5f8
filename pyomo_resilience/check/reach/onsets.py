"""A failure that begins later, or keeps a value from its onset, as a set of ordinary problems.

A tube of normal operation holds the plant until the last onset. A *case* is the failures that begin
in a window of time and a box of states, after some trips have fired and before others have. It
starts from the hull of that tube's steps there, with each sampled state anywhere in the range that
its expression has on that hull.

| Key | Holds |
|---|---|
| `before` | the evidence of `Problem.before`. With no time before, only its `methods` and `roots` |
| `cases` | {"proof": evidence}, or {"cut": [kind, what, one part, the other]} |

| Kind of cut | What | Parts |
|---|---|---|
| `time` | a time | the onsets before it, and after it |
| `state` | [a state, a value] | below it at the onset, and above it |
| `trip` | its name | it has not fired by the onset, and it has |
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from flint import fmpq

from pyomo_resilience.check.tubes.claims import Claims, Steps
from pyomo_resilience.check.tubes.forms import meet
from pyomo_resilience.model.problem import Evidence, Problem
from pyomo_resilience.numerics.algebra.expression import bracket
from pyomo_resilience.numerics.intervals.arithmetic import Array

from .dynamics import OFF, ON, UNKNOWN, Dynamics
from .flowpipes import hull_of, numbers
from .outcomes import up


@dataclass(frozen=True)
class Case:
    first: float
    last: float
    box: Array  # (2, states), which may be infinite
    fired: Mapping[int, bool] = field(default_factory=dict)  # by event: whether it has by the onset


class NormalOperation:
    """What is proved of the plant until the failure, and the problem that each case then poses.

    Args:
        problem: It has an onset.
        steps: They hold every trajectory of `problem.before`, up to the last onset.
        firing: For each event until then, when it may first fire and when it surely has.
    """

    def __init__(
        self, problem: Problem, steps: Sequence[Steps], firing: Mapping[str, tuple[float, float]]
    ) -> None:
        assert problem.onset is not None
        self.problem, self.onset, self._firing = problem, problem.onset, firing
        self.dynamics = Dynamics(problem.before, self.onset.sampled.values())
        self.steps = Steps(*(np.concatenate(part, axis=-1) for part in zip(*steps, strict=True)))
        everywhere = np.outer((-np.inf, np.inf), np.ones(len(self.dynamics.states)))
        self.whole = Case(self.onset.first, self.onset.last, everywhere)

    @classmethod
    def proved(cls, problem: Problem, before: Claims) -> NormalOperation:
        return cls(problem, before.steps, before.firing)

    @classmethod
    def at_the_start(cls, problem: Problem, box: Array, roots: Array) -> NormalOperation:
        """For a failure at time zero, before which nothing has fired."""
        events = problem.events
        acting = np.full((len(events), 1), OFF)
        steps = Steps(np.zeros((2, 1)), box[..., None], roots[..., None], acting)
        return cls(problem, [steps], dict.fromkeys(events, (math.inf, math.inf)))

    def halves(self, case: Case, kind: str, what: Any) -> tuple[Case, Case]:
        if kind == "time":
            at = min(max(float(numbers(what)), case.first), case.last)
            return replace(case, last=at), replace(case, first=at)
        if kind == "trip":
            event = self.dynamics.events.index(what)
            if not self.is_open(case)[event]:
                raise ValueError("a trip that is cut on must stay fired, and may or may not have")
            return replace(case, fired={**case.fired, event: False}), replace(
                case, fired={**case.fired, event: True}
            )
        state, at = self.dynamics.states.index(what[0]), float(numbers(what[1]))
        low, high = case.box.copy(), case.box.copy()
        low[1, state], high[0, state] = min(at, low[1, state]), max(at, high[0, state])
        return replace(case, box=low), replace(case, box=high)

    def _steps_in(self, case: Case) -> Steps:
        """Steps are closed, so one that only touches a window adds nothing to it."""
        begins, ends = self.steps.times
        if case.first < case.last:
            is_in = (begins < case.last) & (ends > case.first)
        else:
            is_in = (begins <= case.last) & (ends >= case.first)
        if not is_in.any():
            raise ValueError("no step holds the plant at the onset")
        for event, has_fired in case.fired.items():
            is_in &= self.steps.acting[event] != (OFF if has_fired else ON)
        states = meet(self.steps.states, case.box[..., None])
        is_in &= ~(states[0] > states[1]).any(axis=0)
        return Steps(*(part[..., is_in] for part in self.steps._replace(states=states)))

    def may_have_fired(self, case: Case) -> Array:
        firsts = enumerate(first for first, _ in self._firing.values())
        return np.array([case.fired.get(at, first <= case.last) for at, first in firsts], bool)

    def has_fired(self, case: Case) -> Array:
        lasts = enumerate(by for _, by in self._firing.values())
        return np.array([case.fired.get(at, 0 <= by <= case.first) for at, by in lasts], bool)

    def is_open(self, case: Case) -> Array:
        """For each event, whether it acts, stays fired, and may or may not have fired."""
        lasts = [bool(e.actions) and e.release is None for e in self.problem.before.events.values()]
        return np.array(lasts, bool) & self.may_have_fired(case) & ~self.has_fired(case)

    def _acting(self, case: Case, steps: Steps) -> Array:
        may_act = self.may_have_fired(case) & (steps.acting != OFF).any(axis=1)
        return np.where(may_act, np.where((steps.acting == ON).all(axis=1), ON, UNKNOWN), OFF)

    def box(self, case: Case) -> Array | None:
        """The states as the failure begins, (2, states). None if the case has no trajectory."""
        dynamics, steps = self.dynamics, self._steps_in(case)
        if not steps.times.size:
            return None
        box = hull_of(steps.states)
        is_constant = [not rate for rate in self.problem.plant.rates.values()]
        box = np.where(is_constant, np.clip(box, *dynamics.start), box)
        box = np.where(dynamics.domain[0] == 0, np.maximum(box, 0.0), box)
        if self.onset.sampled:
            inputs = box, dynamics.inputs(self._acting(case, steps)), hull_of(steps.roots)
            sampled = [dynamics.states.index(x) for x in self.onset.sampled]
            box[:, sampled] = dynamics.graph.ranges(np.hstack(inputs).T)[dynamics.watched].T
        return box

    def after(self, case: Case) -> Problem | None:
        """Raises ArithmeticError or ValueError if a state has no finite range."""
        if (box := self.box(case)) is None:
            return None
        ends = [tuple(fmpq(*end.as_integer_ratio()) for end in pair) for pair in box.T.tolist()]
        start = dict(zip(self.dynamics.states, ends, strict=True))
        for x in start.keys() - self.onset.sampled.keys() if not self.onset.last else ():
            lo, hi = self.problem.start[x]  # which rounding has widened
            start[x] = tuple(min(max(end, lo), hi) for end in start[x])
        fired, acting = {}, self._acting(case, self._steps_in(case))
        events = zip(self.problem.events.items(), acting, self.has_fired(case), strict=True)
        for (name, event), now, is_sure in events:
            if event.actions and now != OFF:
                by = self._firing[name][1]
                since = float(up(by - case.first)) if 0 <= by <= case.first else 0.0
                fired[name] = since if is_sure and event.release is None else math.inf
        return self.problem.after(start, fired)

    def strayed_roots(self) -> Iterator[str]:
        """A case starts at the root in the stated range, which is the plant's only if that is."""
        roots = hull_of(self._steps_in(self.whole).roots)
        for (name, z), (lo, hi) in zip(self.problem.plant.implicit.items(), roots.T, strict=True):
            is_below = z.lo is not None and not lo >= bracket(z.lo)[1]
            if self.onset.last and (is_below or z.hi is not None and not hi <= bracket(z.hi)[0]):
                yield name

    def cases(self, case: Case, tree: Evidence) -> Iterator[tuple[Case, Problem, Evidence]]:
        """Between them they hold every failure of the case."""
        if "cut" in tree:
            kind, what, *parts = tree["cut"]
            for pair in zip(self.halves(case, kind, what), parts, strict=True):
                yield from self.cases(*pair)
        elif (problem := self.after(case)) is not None:
            yield case, problem, tree["proof"]
