"""The search for a proof by faces: coordinates, a tube, and finer ones where it falls short."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_resilience.check.reach.claims import entry_at_start
from pyomo_resilience.check.reach.dynamics import Dynamics
from pyomo_resilience.check.reach.face_method import FaceMethod
from pyomo_resilience.check.reach.flowpipes import Entry
from pyomo_resilience.check.reach.modes import ModeLoop, halves
from pyomo_resilience.check.reach.outcomes import Reach
from pyomo_resilience.check.reach.roots import roots_at_start
from pyomo_resilience.check.tubes.steps import OFF, OUTWARD, TubeSystem
from pyomo_resilience.check.tubes.switches import matrix
from pyomo_resilience.model.problem import Evidence, Problem
from pyomo_resilience.numerics.intervals.arithmetic import Array
from pyomo_resilience.simulation.scenarios.witness_search import WitnessSearch

from .stepping import Allowance, FlowpipeBuilder, InitialSet, first_thresholds, joined, with_room
from .templates import find_template

_TOLERANCE = 4e-4
_COARSE = 3  # times that, where no exit is known, and the tube need not be tight
# Evaluations of a step of one flowpipe: for the first tube, and for all that follow it.
_FIRST_BUDGET, _LATER_BUDGET = 2500, 1800
_ROUNDS = 3
_BATCH_SIZE = 8
_FORMS = 250  # so many cost as much as an evaluation's overhead
_BRANCHES = 3  # thresholds
_ENOUGH_TIME, _ENOUGH_RESPONSE = 0.96, 0.92  # of the witness's


@dataclass
class _Piece:
    entry: Entry
    tubes: list[tuple[dict[str, Any], Reach]] = field(default_factory=list)
    cut: tuple[str, float, _Piece, _Piece] | None = None

    def value(self, claim: str) -> float:
        own = [getattr(outcome, claim) for _, outcome in self.tubes]
        if self.cut:
            own.append(min(part.value(claim) for part in self.cut[2:]))
        return max(own, default=-1.0)

    def short_of(self, claim: str, goal: float) -> list[_Piece]:
        """The leaves that keep a claim below the goal."""
        if self.value(claim) >= goal:
            return []
        return (
            [p for part in self.cut[2:] for p in part.short_of(claim, goal)] if self.cut else [self]
        )

    def evidence(self, goals: dict[str, float]) -> dict[str, Any]:
        """No more than it takes to reach the goals."""
        kept: list[Any] = []
        for claim, goal in goals.items():
            best = max(self.tubes, key=lambda tube: getattr(tube[1], claim), default=None)
            if best and getattr(best[1], claim) >= goal:
                kept += [best[0]] * all(best[0] is not tube for tube in kept)
                goals = {name: value for name, value in goals.items() if name != claim}
        found: dict[str, Any] = {"tubes": kept}
        if goals and self.cut:
            found["cut"] = [*self.cut[:2], *(part.evidence(goals) for part in self.cut[2:])]
        return found


def first_roots(system: TubeSystem) -> Array:
    """A box around the roots on the whole start, grown until it holds them."""
    near, whole = system.first_roots()[0], system.coordinates.around(system.start)
    wanted, off = np.array((-near, near)), np.full((len(system.guards), 1), OFF)
    for _ in range(12):
        roots = with_room(wanted)
        if not roots.size:
            break
        bounds = system.bounds(np.stack((whole, whole), axis=1), roots, off)
        found = bounds.forms[0][:, system.first[system.roots]]
        if (found < roots * OUTWARD).all() or not np.isfinite(found).all():
            break
        wanted = np.maximum(wanted, found)
    return np.nan_to_num(roots, posinf=0.0, neginf=0.0)


def faces_for(dynamics: Dynamics) -> FaceMethod:
    return FaceMethod(dynamics, find_template(dynamics.equations, may_share=True))


class TubeSearch:
    def __init__(
        self,
        problem: Problem,
        effort: float = 1.0,
        witnesses: WitnessSearch | None = None,
        faces: FaceMethod | None = None,
    ) -> None:
        self.problem, self.effort = problem, effort
        self.faces = faces or faces_for(Dynamics(problem))
        self.system, self.equations = self.faces.system, self.faces.dynamics.equations
        self._loop = ModeLoop(self.faces.dynamics, {"faces": self.faces})
        self.room = Allowance.room
        self.is_rounded = False  # for short evidence, as long as that costs no time worth having
        self.is_narrow = False  # whether its width matters, even far from every limit
        self.witnesses = witnesses or WitnessSearch(problem)
        self.roots = first_roots(self.system)
        roots = roots_at_start(self.system, self.roots)
        self._has_roots = roots is not None
        entry = entry_at_start(self.faces.dynamics, self.roots if roots is None else roots)
        self.whole, self.budget = _Piece(entry), math.ceil(_FIRST_BUDGET * effort)
        run = self.witnesses.worst[1]
        self.duration = float(run.times[-1]) or problem.horizon or 1.0
        self.goals = {"time": min(run.exit_time * _ENOUGH_TIME, problem.horizon)}
        if problem.events:
            first = [
                (r.exit_time, min(r.fired.values(), default=math.inf)) for r in self.witnesses.runs
            ]
            delays = [
                min(end, problem.horizon) - at
                for end, at in first
                if at < math.inf or end < math.inf
            ]
            self.goals["response"] = max(0.0, min(delays, default=0.0)) * _ENOUGH_RESPONSE

    def _expected(self) -> tuple[Array, Array]:
        """From the runs: how far each row moves, and where it comes to rest."""
        coordinates = self.system.coordinates
        horizon = min(self.problem.horizon, self.witnesses.problem.horizon)  # that has an end
        rows = [{coordinates.index[x]: c for x, c in row.items()} for row in coordinates.rows]
        weights = matrix(rows, len(coordinates.index))
        seen, ends = [self.system.start[..., 0].T], []
        for run in self.witnesses.runs:
            states = np.array([run.values[x] for x in coordinates.index])
            is_lost = run.exit_time == math.inf and run.times[-1] < horizon
            seen.append(states[:, run.times <= run.times[-1] * (0.9 if is_lost else 1)])
            ends.append(weights @ states[:, -1:] * (1 if run.times[-1] >= horizon else np.nan))
        states = np.hstack(seen)
        travel = np.ptp(states, axis=1) + 1e-3 * np.abs(states).max(axis=1)
        travel = np.where(travel > 0, travel, 1e-6)
        scale = np.maximum(np.ptp(weights @ states, axis=1), 0.3 * (abs(weights) @ travel))
        return scale[:, None], np.array((-np.min(ends, axis=0), np.max(ends, axis=0)))

    def attempt(self, pieces: list[_Piece], branched: list[int], tolerance: float) -> None:
        system, entries = self.system, [piece.entry for piece in pieces]
        batch = joined(
            [
                InitialSet(
                    system.coordinates.around(entry.box[..., None]),
                    *(x[..., None] for x in (entry.roots, entry.may_have_fired, entry.fired_by)),
                )
                for entry in entries
            ]
        )
        forms = len(system.target)
        cost = (_FORMS + forms * len(pieces)) / (_FORMS + forms) * (2 if self.roots.size else 1)
        plan = Allowance(*self._expected(), self.duration, tolerance, int(self.budget / cost))
        plan.room, plan.is_rounded, end = self.room, self.is_rounded, self.problem.horizon
        if not self.problem.events:  # no more can be proved
            end = min(end, self.witnesses.worst[1].exit_time * 1.01)
        tubes = FlowpipeBuilder(system, batch, branched, plan).run(end or 1.0)
        reaches = [self._loop.tube(own, tube) for own, tube in zip(entries, tubes, strict=True)]
        system.forget()
        self.budget = int(plan.budget * cost)
        for piece, tube, reach in zip(pieces, tubes, reaches, strict=True):
            piece.tubes.append((tube, reach))

    def _cut(self, pieces: list[_Piece], batch_size: int) -> list[_Piece]:
        """Halves the range with most influence, in every piece, while the batch has room."""
        whole = np.ptp(self.system.start[..., 0], axis=0)
        weight = np.where(whole > 0, (self.witnesses.influence + 0.15) / whole, 0.0)
        while whole.any() and 2 * len(pieces) <= batch_size:
            for piece in pieces:
                state = int((np.ptp(piece.entry.box, axis=0) * weight).argmax())
                at = float(piece.entry.box[:, state].mean())
                low, high = map(_Piece, halves(piece.entry, state, at))
                piece.cut = (self.equations.states[state], at, low, high)
            pieces = [part for piece in pieces if piece.cut for part in piece.cut[2:]]
        return pieces

    def _improve(self, claim: str, branched: list[int], tolerance: float) -> None:
        """Cuts and finer steps, for as long as they pay."""
        goal = self.goals[claim]
        batch_size = max(1, min(_BATCH_SIZE, 4 * _FORMS // len(self.system.target)))
        for turn in range(1, _ROUNDS + 1):
            before, short = self.whole.value(claim), self.whole.short_of(claim, goal)
            if not short or self.budget < 100:
                return
            self.attempt(self._cut(short, batch_size * turn), branched, tolerance / 2**turn)
            if self.whole.value(claim) - before < 0.4 * (goal - before) / self.effort:
                return

    def _prove(self) -> None:
        events = self.equations.events
        fired = {name for run in self.witnesses.runs for name in run.fired}
        order = sorted(enumerate(events), key=lambda pair: pair[1] not in fired)
        # The guards of one that resets already say where it acts, so a branch would add nothing.
        latching = {name for name, e in events.items() if e.actions and e.release is None}
        trips = [at for at, name in order if name in latching]
        alarms = [at for at, name in order if not events[name].actions]
        trips, alarms = (first_thresholds(self.equations, x, _BRANCHES) for x in (trips, alarms))
        tolerance = _TOLERANCE / self.effort
        is_coarse = self.goals["time"] >= self.problem.horizon and not self.is_narrow
        first, budget = tolerance * (_COARSE if is_coarse else 1), self.budget
        self.attempt([self.whole], trips, first)
        if self.is_rounded and self.whole.value("time") < self.goals["time"]:
            # A tube that swells until it is lost makes much of what rounding adds.
            self.whole, self.budget, self.is_rounded = _Piece(self.whole.entry), budget, False
            self.attempt([self.whole], trips, first)
        self.budget = math.ceil(_LATER_BUDGET * self.effort)
        branched, before = trips, self.whole.value("time")
        if trips and before < 0.8 * self.goals["time"]:  # a trip that can fire anywhere
            self.attempt([self.whole], [], tolerance)
            branched = [] if self.whole.value("time") > before else trips
        self._improve("time", branched, tolerance * (2 if is_coarse else 1))
        if events and self.whole.value("response") < self.goals["response"]:
            self.budget = max(self.budget, math.ceil(_LATER_BUDGET * self.effort / 2))
            if alarms:
                self.attempt([self.whole], trips + alarms, tolerance)
            self._improve("response", trips + alarms, tolerance)

    def run(self) -> Evidence:
        if self._has_roots:
            self._prove()
        goals = {claim: min(self.whole.value(claim), self.problem.horizon) for claim in self.goals}
        return {
            "methods": {"faces": self.faces.frame},
            "roots": self.roots.tolist(),
            "start": self.whole.evidence(goals),
        }
