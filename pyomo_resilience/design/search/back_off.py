"""Optimises in simulation, and backs off until the design is proved.

A proof needs more room than a simulation does. Each requirement is asked for a share of the most
room that any design gave it, and that share is raised, and then bisected, by the proofs' verdicts.
"""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass

from pyomo_resilience.design.tubes.requirements import TRIAL_EFFORT, Need, Proofs, Requirements
from pyomo_resilience.design.tubes.rooms import (
    BAND,
    FAULT,
    LIMIT,
    RECOVERY,
    SETTLING,
    THRESHOLD,
    Room,
)
from pyomo_resilience.design.tubes.simulated_cycles import LEAST_DAMPING
from pyomo_resilience.errors import DesignError, ModelError
from pyomo_resilience.results.scenarios.narration import reasons as reasons_of

from .bracketing import FIRST, ShareBracket
from .simulation import SimulatedSearch
from .space import DesignPoint, DesignSpace

_log = logging.getLogger(__name__)
_PROOFS = 12
_TOWARD = 5  # further proofs, between a certified initial design and one that failed
_HARDER = 3  # further proofs with the whole effort
_WIDE_GAP = 4  # tolerances of the cost, above the optimum in simulation, that are worth those
_PRECISION = 0.01  # a fraction of the cost
_ROUGH = 0.06  # the first share to try, where any certified design will do
_TIGHT = 0.02  # a requirement with no more spare room than this is binding
_MISSES = {
    FAULT: "{} passes {} in a cycle of fault and recovery",
    RECOVERY: "{} misses its recovery_time",
    BAND: "{} settles outside its normal band for {}",
    SETTLING: "{} does not settle under its law",
    LIMIT: "{!r} passes {}",
    THRESHOLD: "in {!r} the {} fires before anything fails",
}


@dataclass(frozen=True)
class Trial:
    """A design, its proofs, and the rooms that it was asked for."""

    point: DesignPoint
    proofs: Proofs
    wanted: Mapping[Room, float]
    took_all_effort: bool = False

    @property
    def rank(self) -> tuple[float, float]:
        """The key by which designs are ordered: fewer assumptions first, and then a lower cost."""
        return self.proofs.assumption_count, self.point.cost


def _need(room: Room) -> Need:
    return room[0], FAULT if room[1] == SETTLING else room[1]


class BackOff:
    """With `is_rough`, it stops at the first design that is proved."""

    def __init__(self, space: DesignSpace, requirements: Requirements, is_rough: bool) -> None:
        self._space, self._requirements, self._is_rough = space, requirements, is_rough
        self.search = SimulatedSearch(space, requirements)
        self.simulated: DesignPoint | None = None  # the optimum with no room to spare
        self._trials: list[Trial] = []
        self._most: dict[Room, float] = {}
        self._spread = math.inf  # the range of the costs across the bounds

    def run(self) -> Trial:
        """Return the best certified design that is found, or raise DesignError."""
        search = self.search
        start = self._survey(self._space.here())
        if search.known:
            wanted = self._wanted({}, _ROUGH if self._is_rough else 0.0)
            first = search.first_optimum(wanted, self._first_precision(wanted), self._is_rough)
            if self.precision(first.cost) < self._first_precision(wanted):
                first = search.cheapest(first, wanted, self.precision(first.cost))
            none = self._wanted({}, 0.0)
            if search.shortfall(first, none):  # it may have passed a safe design on its way
                first = min(search.known, key=lambda point: search.rank(point, none))
            if not search.shortfall(first, none):
                self.simulated = first
                self._back_off(first)
        if start is not None and not (self._is_rough and self._best()):
            self._try_initial_design(start)
        if not self._is_rough and self._requirements.scenarios:
            self._try_harder()
        if (best := self._best()) is None:
            raise DesignError(self._failure_message())
        self._space.restore(best.point)
        self._space.formulation.last_design = {a.name: a.datas[0].value for a in self._space.axes}
        return best

    def refused_cost(self, best: Trial) -> float | None:
        other = self._nearest_refused(best)
        return None if other is None else other.point.cost

    def _survey(self, given: DesignPoint) -> DesignPoint | None:
        """Simulate designs across the bounds, and return the model's solution at the given one."""
        space, search = self._space, self.search
        solved = space.at_its_design()
        if (base := space.optimum() or solved) is None:
            raise DesignError(
                f"{space.solver.name} finds no solution of {space.model.name} whose operating "
                f"point is inside its limits and ranges ({space.solver.outcome}). Check that the "
                f"model solves without {space.formulation.block.name}: initialise it, or try "
                "another solver."
            )
        space.choose_axes(solved or base)
        space.restore(given)
        is_free = any(not axis.is_design for axis in space.axes)
        start = (space.at_its_design() if is_free else None) or solved
        last = [space.formulation.last_design.get(axis.name) for axis in space.axes]
        space.restore(start or base)
        again = space.nearest(space.of(last)) if last and None not in last else None
        for point in (*filter(None, [start, again]), base, *space.scattered(start or base)):
            search.add(point)
        for point in search.known:
            for key, room in search.rooms(point).items():
                self._most[key] = max(self._most.get(key, 0.0), min(room, 1.0))
        # A threshold that no design clears is the user's own choice, and its proof says so.
        self._most = {key: x for key, x in self._most.items() if x or key[1] != THRESHOLD}
        costs = [point.cost for point in search.known]
        self._spread = max(costs, default=0.0) - min(costs, default=0.0) or math.inf
        return start

    def _tolerance(self, cost: float) -> float:
        """On the cost, which may have a large constant part or be zero."""
        least = min((point.cost for point in self.search.known), default=cost)
        return _PRECISION * min(max(abs(cost), cost - least), self._spread)

    def precision(self, cost: float) -> float:
        """The tolerance on the cost of an optimum in simulation."""
        return self._tolerance(cost) * (1 if self._is_rough else 1 / 4)

    def _first_precision(self, wanted: Mapping[Room, float]) -> float:
        best = min(self.search.known, key=lambda point: self.search.rank(point, wanted))
        return self.precision(best.cost)

    def _wanted(self, shares: Mapping[Need, float], otherwise: float) -> dict[Room, float]:
        wanted = {}
        for key, most in self._most.items():
            share = shares.get(_need(key), otherwise)
            room = share * most if share > 0 else share
            wanted[key] = max(room, min(LEAST_DAMPING, most / 2)) if key[1] == SETTLING else room
        return wanted

    def _shares(self, point: DesignPoint) -> dict[Need, float]:
        found: dict[Need, float] = {}
        for key, room in self.search.rooms(point).items():
            if self._most.get(key, 0.0) > 0:
                found[_need(key)] = min(found.get(_need(key), 1.0), room / self._most[key])
        return found

    def _back_off(self, point: DesignPoint) -> None:
        """Prove the cheapest design for the present shares, adjust them, and repeat."""
        brackets = {
            need: ShareBracket(
                _ROUGH if self._is_rough and need[1] == LIMIT else FIRST,
                may_fall=need[1] not in (LIMIT, THRESHOLD),
            )
            for need in map(_need, self._most)
        }
        for _ in range(_PROOFS):
            wanted = self._wanted({need: each.share for need, each in brackets.items()}, 0.0)
            point = self.search.cheapest(point, wanted, self.precision(point.cost))
            if (trial := self._tried(point, wanted)) is None:
                return
            tight, had = set(map(_need, self.tight(trial))), self._shares(point)
            if not (unmet := trial.proofs.blamed(tight)) and self._is_rough:
                return
            for need, bracket in brackets.items():
                if need in unmet:
                    bracket.refuse(had.get(need, bracket.share))
                elif (need[0], FAULT) not in unmet:
                    bracket.accept()
            if self._is_close() and all(brackets[need].refused is not None for need in tight):
                return
            if not sum(bracket.advance(need in tight) for need, bracket in brackets.items()):
                return

    def tight(self, trial: Trial) -> list[Room]:
        rooms = self.search.rooms(trial.point)
        return [k for k, least in trial.wanted.items() if rooms.get(k, 1.0) <= least + _TIGHT]

    def _best(self) -> Trial | None:
        passed = (trial for trial in self._trials if trial.rank[0] < math.inf)
        return min(passed, key=lambda trial: trial.rank, default=None)

    def _nearest_refused(self, best: Trial) -> Trial | None:
        cheaper = (trial for trial in self._trials if trial.point.cost < best.point.cost)
        return max(cheaper, key=lambda trial: trial.point.cost, default=None)

    def _is_close(self) -> bool:
        if (best := self._best()) is None or best.proofs.unmet():
            return False
        other, cost = self._nearest_refused(best), best.point.cost
        return other is not None and cost - other.point.cost <= self._tolerance(cost)

    def _tried(
        self, point: DesignPoint, wanted: Mapping[Room, float], is_hard: bool = False
    ) -> Trial | None:
        for known in (trial for trial in self._trials if trial.point is point and not is_hard):
            return known
        self._space.restore(point)
        try:
            proofs = self._requirements.proofs(1.0 if is_hard else TRIAL_EFFORT)
        except ModelError as error:  # the equations may have a pole at just this design
            self.search.error = error
            return None
        verdict = "not proved" if proofs.assumption_count == math.inf else "proved"
        _log.info("The design of cost %.6g is %s", point.cost, verdict)
        self._trials.append(Trial(point, proofs, wanted, is_hard))
        return self._trials[-1]

    def _try_initial_design(self, start: DesignPoint) -> None:
        """Prove the initial design, and if it is the best, bisect toward a cheaper one.

        A run that fails is a real one, so it rules out a scenario's proof. A cycle's may be kinder.
        """
        if any(x < 0 for key, x in self.search.rooms(start).items() if key[1] == LIMIT):
            return
        if (best := self._best()) and start.cost >= best.point.cost and not best.proofs.unmet():
            return
        found = self._tried(start, self._wanted({}, 0.0))
        for _ in range(_TOWARD if found is self._best() and not self._is_rough else 0):
            best = self._best()
            if best is None or self._is_close() or (other := self._nearest_refused(best)) is None:
                return
            ends = [self._space.coordinates(trial.point) for trial in (other, best)]
            middle = self._space.nearest((ends[0] + ends[1]) / 2)
            if middle is None or self._tried(middle, best.wanted) is None:
                return

    def _try_harder(self) -> None:
        """Where a scenario's proof costs much, spend the whole effort on cheaper designs."""
        refused = [t for t in self._trials if any(kind == LIMIT for _, kind in t.proofs.unmet())]
        if not refused or self.simulated is None:
            return
        if (best := self._best()) is None:
            dearest = max(refused, key=lambda trial: trial.point.cost)
            self._tried(dearest.point, dearest.wanted, is_hard=True)
        low, share = self.simulated, 0.25
        for _ in range(_HARDER):
            if (best := self._best()) is None:
                return
            if best.point.cost - low.cost < _WIDE_GAP * self._tolerance(best.point.cost):
                return
            here, there = (self._space.coordinates(point) for point in (best.point, low))
            if (point := self._space.nearest(here + share * (there - here))) is None:
                return
            trial = self._tried(point, self._tight_as(best, point), is_hard=True)
            if trial is not self._best():
                low, share = point, 0.5

    def _tight_as(self, trial: Trial, point: DesignPoint) -> dict[Room, float]:
        """The rooms that a trial was asked for, as another design has those that were tight."""
        rooms = self.search.rooms(point)
        return {**trial.wanted, **{key: rooms[key] for key in self.tight(trial) if key in rooms}}

    def _failure_message(self) -> str:
        search, none = self.search, self._wanted({}, 0.0)
        nearest = min(search.known, key=lambda p: search.shortfall(p, none), default=None)
        if nearest is None:
            return f"No certified design was found. {search.error or 'None could be simulated.'}"
        if search.shortfall(nearest, none) or not self._trials:
            rooms = search.rooms(nearest)
            missed = (_MISSES[k].format(u, b) for (u, k, b), x in rooms.items() if x < 0)
            why = f"In simulation, at the nearest one, {'; '.join(missed)}."
        else:
            last = max(self._trials, key=lambda trial: trial.point.cost).proofs
            units = (last.report or {}).items()
            reasons = [f"{name}: {why}" for name, unit in units for why in unit.reasons[:2]]
            for answer in (a for a in last.answers if a.time_to_limit < a.question.required):
                reasons += [f"{answer.question.scenario.name!r}: {x}" for x in reasons_of(answer)]
            why = "Simulation meets the requirements, but at the dearest one tried, "
            why += " ".join(reasons)
        return (
            f"No certified design was found. {why} What would help: a milder requirement, a "
            "narrower start or normal band, or wider bounds on the design variables."
        )
