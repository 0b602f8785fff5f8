"""The search for a scenario's evidence: each method in turn, until the gap is not worth closing."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from pyomo_resilience.check.reach.claims import check, start_of, with_second_tube
from pyomo_resilience.check.reach.dynamics import Dynamics
from pyomo_resilience.check.reach.face_method import FaceMethod
from pyomo_resilience.check.tubes.claims import Claims, Stop
from pyomo_resilience.model.problem import Evidence, Problem
from pyomo_resilience.model.symbols import is_subexpression
from pyomo_resilience.search.tubes.bounds import second_tube
from pyomo_resilience.search.tubes.search import TubeSearch, faces_for, first_roots
from pyomo_resilience.simulation.scenarios.witness_search import WitnessSearch

from .block_roots import box_of_roots, has_a_large_block
from .cells import close_cells
from .cells_scales import Hopeless, OutOfEffort
from .guard_slices import slices_for
from .onsets import OnsetSearch
from .pieces import Piece
from .premises import needs_premises, with_premises
from .short_steps import with_round_times
from .zonotope_search import ENOUGH, LARGE_GRAPH, ZonotopeSearch
from .zonotope_tubes import Accuracy, ZonotopeTubes

METHODS = ("zonotopes", "faces", "cells")
# Work for zonotopes, at an effort of 1: a first try, which settles most scenarios, and the rest.
_FIRST_BUDGET, _BUDGET = 0.3, 6.0
_GAP = 0.05  # of the witness's time, at an effort of 1: a smaller one is worth no long search
_SMALL = 12  # states: a larger plant has a budget in proportion, and tries faces first
_DENSE = 60  # states: a zonotope's step costs their cube
# A plant that was read on its own graph has too little cancellation for faces to go far. Zonotopes
# come first, up to this many states, with a budget in proportion to the nodes.
_DENSE_GRAPH, _NODES = 150, 300
_FAR = 30  # times the span of the simulations: how far faces go if the horizon is infinite


class Proof(NamedTuple):
    evidence: Evidence
    claims: Claims
    needs_more_effort: bool  # the search ran out of work while a gap was still worth closing


def _suits_zonotopes(problem: Problem, effort: float, is_a_graph: bool) -> bool:
    return len(problem.plant.rates) ** 3 <= effort * (_DENSE_GRAPH if is_a_graph else _DENSE) ** 3


def methods_for(problem: Problem, effort: float) -> tuple[str, ...]:
    """Those that a search would try on a plant with too many states for cells."""
    is_a_graph = any(map(is_subexpression, problem.plant.signals)) or has_a_large_block(problem)
    return ("zonotopes", "faces") if _suits_zonotopes(problem, effort, is_a_graph) else ("faces",)


class _Search:
    def __init__(self, dynamics: Dynamics, effort: float, witnesses: WitnessSearch | None) -> None:
        self.dynamics, self.problem, self.effort = dynamics, dynamics.problem, effort
        self._witnesses, self.needs_more_effort = witnesses, False
        self.settings: dict[str, Any] = {}
        self.pieces: list[dict[str, Any]] = []
        self.face_method: FaceMethod | None = None
        self.by_faces: Evidence | None = None
        self.roots = np.zeros((2, 0, 1))
        self.time = self.response = 0.0
        # Faces are out of the question with a large implicit block.
        self.has_a_block = len(dynamics.states) <= _DENSE_GRAPH and has_a_large_block(self.problem)
        signals = self.problem.plant.signals
        self._is_a_graph = self.has_a_block or any(map(is_subexpression, signals))
        self.may_fire, self.exit_time = bool(dynamics.warns.any()), math.inf
        self._reachable = list(dynamics.events)  # those that may fire within the proved time

    @property
    def witnesses(self) -> WitnessSearch:
        self._witnesses = self._witnesses or WitnessSearch(self.problem)
        return self._witnesses

    def _has_time(self, share: float) -> bool:
        """Whether it has reached the horizon, or else this share of a real trajectory's time."""
        if self.pieces and self.time >= self.problem.horizon:
            return True
        if self.pieces or self._witnesses:
            self.exit_time = self.witnesses.worst[1].exit_time
        is_near = self.exit_time < self.problem.horizon and self.time >= share * self.exit_time
        return bool(self.pieces) and is_near

    def is_done(self) -> bool:
        """If an event may fire and is seen on no run, a narrower tube may show that none does."""
        if not self._has_time(ENOUGH):
            return False
        if not self.may_fire:
            return True
        runs = self.witnesses.runs
        if self.response >= self.problem.horizon:
            return any(run.fired for run in runs)
        # No proof can give more time after a threshold than a trajectory that fails takes.
        real = (
            run.exit_time - min(run.fired.values(), default=run.exit_time)
            for run in runs
            if run.exit_time < self.problem.horizon
        )
        is_tight = self.response >= ENOUGH * min(real, default=math.inf)
        return is_tight and all(any(name in run.fired for run in runs) for name in self._reachable)

    def has_gap(self) -> bool:
        return not self._has_time(min(ENOUGH, 1 - _GAP / max(1.0, self.effort)))

    def run(self, methods: Collection[str]) -> None:
        """The quick methods come first, so that an easy scenario never pays for a long search."""
        is_small = len(self.dynamics.states) <= _SMALL
        if self._is_a_graph and not is_small and "zonotopes" in methods:
            if self.has_gap():
                self.zonotopes(_BUDGET)
            if "faces" in methods and self.time <= 0.1 * min(self.problem.horizon, self.exit_time):
                self.faces()
            return
        if "zonotopes" in methods and "faces" in methods and is_small and not self.is_done():
            self.zonotopes(_FIRST_BUDGET)
        if "faces" in methods and not self.is_done():
            self.faces()
        if "zonotopes" in methods and self.has_gap():
            self.zonotopes(_BUDGET)
        if "cells" in methods and self.has_gap():
            self.cells()

    def _faces(self) -> FaceMethod:
        if self.face_method is None:
            self.face_method = faces_for(self.dynamics)
            self.settings["faces"] = self.face_method.frame
            self.roots = first_roots(self.face_method.system)
        return self.face_method

    def zonotopes(self, budget: float, only: Accuracy | None = None) -> None:
        """With `only`, it follows one plain tube of that accuracy."""
        dynamics, horizon = self.dynamics, self.problem.horizon
        if not _suits_zonotopes(self.problem, self.effort, self._is_a_graph):
            return
        methods = {}
        if self.has_a_block:
            self.roots = box_of_roots(dynamics)
        elif self.problem.plant.implicit:  # the faces' Newton test picks the roots at the start
            methods["faces"] = self._faces()
        entry, _ = start_of(dynamics, methods, self.roots)
        if entry is None:
            return
        duration = min(horizon, self.exit_time)
        duration = duration if 0 < duration < math.inf else 1.0
        nodes = len(dynamics.graph.code) if self._is_a_graph else 0
        size = max(1.0, len(dynamics.states) / _SMALL, nodes / _NODES)
        runs = [self._witnesses.worst[1], *self._witnesses.runs] if self._witnesses else []
        settings = self.settings.get("zonotopes") or slices_for(dynamics, runs)
        tubes = ZonotopeTubes(dynamics, duration, budget * size * self.effort, settings)
        if self._witnesses:
            values = self._witnesses.worst[1].values
            tubes.scales = np.nan_to_num([np.ptp(values[x]) for x in dynamics.states], posinf=0.0)
        fired = (
            {name for run in self._witnesses.runs for name in run.fired} if self._witnesses else ()
        )
        accuracies = (only,) if only else LARGE_GRAPH * (nodes > _NODES)
        aim = 0.0 if only else self.exit_time
        search = ZonotopeSearch(tubes, aim, self.time, accuracies, fired)
        pieces = search.run(entry)
        self.settings["zonotopes"] = settings
        for piece in sorted(pieces, key=lambda piece: -piece.value("time")):
            self._keep(piece)
        reach = pieces[0].best.reach
        self.may_fire = bool(np.isfinite(reach.not_before[dynamics.warns]).any())
        self._reachable = list(compress(dynamics.events, reach.not_before < self.time))
        self.needs_more_effort |= budget == _BUDGET and search.needs_more_effort(self.time)

    def _keep(self, piece: Piece) -> None:
        """As much of it as improves on what is proved."""
        time, response = (min(piece.value(c), self.problem.horizon) for c in ("time", "response"))
        goals = {"time": time} if time > self.time or not self.pieces else {}
        if response > self.response and self.dynamics.events:
            goals["response"] = response
        if goals:
            self.pieces.append(piece.evidence(goals))
        self.time, self.response = max(self.time, time), max(self.response, response)

    def cells(self) -> None:
        """A closed set proves all time or nothing, so it is tried only if there is no witness."""
        dynamics = self.dynamics
        if self.exit_time < self.problem.horizon or self.problem.plant.implicit:
            return
        entry, _ = start_of(dynamics, {}, self.roots)
        assert entry is not None
        try:
            self.pieces.append({"tubes": [close_cells(dynamics, entry, self.effort)]})
        except Hopeless as reason:
            self.needs_more_effort |= isinstance(reason, OutOfEffort)
            return
        self.settings["cells"], self.time, self.response = None, math.inf, math.inf

    def faces(self) -> None:
        problem, faces = self.problem, self._faces()
        if problem.horizon == math.inf:  # a tube that repeats itself holds beyond its own horizon
            problem = replace(problem, horizon=_FAR * self.witnesses.problem.horizon)
            faces = FaceMethod(Dynamics(problem), faces.frame)
        search = TubeSearch(problem, self.effort, self.witnesses, faces)
        search.is_rounded = len(self.dynamics.states) > _SMALL
        self.by_faces = search.run()
        self.pieces.append(self.by_faces["start"])
        self.needs_more_effort |= search.budget <= 0
        self.time = max(self.time, search.whole.value("time"))
        self.response = max(self.response, search.whole.value("response"))

    def evidence(self) -> Evidence:
        start = self.pieces[0] if len(self.pieces) == 1 else {"tubes": [], "others": self.pieces}
        return {"methods": dict(self.settings), "roots": self.roots.tolist(), "start": start}

    def checked(self, evidence: Evidence) -> Claims:
        return check(self.problem, evidence, None, self.dynamics, self.face_method)


def _with_bounds_proved(search: _Search, methods: tuple[str, ...]) -> tuple[Evidence, Claims]:
    """A longer tube may be a wider one, so a bound that it leaves in doubt is put to the others."""
    problem, evidence = search.problem, search.evidence()
    claims = search.checked(evidence)
    if claims.unproved_bounds and "faces" in methods:
        if search.by_faces is None:
            search.faces()
            claims = search.checked(evidence := search.evidence())
        assert search.by_faces is not None
        if claims.unproved_bounds and len(search.pieces) > 1:
            own = search.checked(search.by_faces)
            is_as_long = own.time_to_limit >= ENOUGH * claims.time_to_limit
            if is_as_long and len(own.unproved_bounds) < len(claims.unproved_bounds):
                evidence, claims = search.by_faces, own

    def again(other: Problem) -> Evidence:
        quick = tuple(name for name in methods if name != "cells")
        return prove(other, effort=search.effort, methods=quick).evidence

    if claims.unproved_bounds and (second := second_tube(problem, claims, search.witnesses, again)):
        return evidence | {"bounds": second}, with_second_tube(problem, second, claims)
    return evidence, claims


@np.errstate(all="ignore")
def prove(
    problem: Problem,
    *,
    effort: float = 1.0,
    witnesses: WitnessSearch | None = None,
    methods: tuple[str, ...] = METHODS,
) -> Proof:
    """Evidence, and what it proves. `effort` multiplies the work that each method may do."""
    if not 0 < effort < math.inf:
        raise ValueError("the effort must be positive")
    if problem.onset is not None:
        witnesses = witnesses or WitnessSearch(problem)
        return Proof(*OnsetSearch(problem, effort, witnesses, methods, prove).run())
    if needs_premises(problem):
        return Proof(*with_premises(problem, lambda p, own: _proved(p, effort, own, methods)))
    return _proved(problem, effort, witnesses, methods)


@np.errstate(all="ignore")
def one_tube(problem: Problem, accuracy: Accuracy) -> Proof:
    """A plain tube of zonotopes, with short evidence, for a problem with no onset."""
    search = _Search(Dynamics(problem), 1.0, None)
    search.zonotopes(_FIRST_BUDGET, accuracy)
    claims = search.checked(evidence := with_round_times(search.evidence()))
    if claims.time_to_limit < search.time * (1 - 1e-3 * (search.time < problem.horizon)):
        claims = search.checked(evidence := search.evidence())
    return Proof(evidence, claims, False)


def _proved(
    problem: Problem, effort: float, witnesses: WitnessSearch | None, methods: tuple[str, ...]
) -> Proof:
    try:
        search = _Search(Dynamics(problem), effort, witnesses)
        methods = ("zonotopes",) if search.has_a_block else methods
        search.run(methods)
    except ArithmeticError:  # the checker meets the same equations, and gives the cause
        return Proof({}, check(problem, {}), False)
    evidence, claims = _with_bounds_proved(search, methods)
    has_run_out = search.needs_more_effort or claims.stop is Stop.EFFORT
    return Proof(evidence, claims, has_run_out and search.has_gap())
