"""The main search: solve, prove tighter rates around the optimum, repeat, and certify."""

import logging
import math
from dataclasses import dataclass, field

from pyomo_resilience.check.verdicts import Verdict
from pyomo_resilience.design.shared.model_edits import fixed_at, set_values
from pyomo_resilience.design.shared.points import DesignRegion
from pyomo_resilience.design.trust_region import Rank, descend
from pyomo_resilience.errors import DesignError

from .design_model import Candidate, DesignModel, Snapshot
from .shortfalls import Shortfall, least_shortfall
from .trust_region import TIGHT, BandRegions

_log = logging.getLogger(__name__)
_LEAST_RADIUS, _MOST_RADIUS = 0.02, 0.3
_PROGRESS = 0.03  # a step pays if its relative gain is above this fraction of the radius
_LEAST_GAIN = 2e-3
_FURTHER = 2.5  # a variable may move this many times as far as it has just moved
_NEAR_THE_EDGE = 0.95  # as a fraction of the radius
# With more barriers than this, solves are dear and a second start rarely finds another optimum.
_MANY = 20
_DESCENTS = 3  # one that runs out of rounds is followed by another, with a wide region again
_RETRIES = 4
_NO_DEARER = 5e-4  # a relative change in cost that proving the same rates again may cause


@dataclass(frozen=True, eq=False)
class _Iterate:
    state: Snapshot
    rank: Rank
    length: float  # of the step that led here
    radii: dict[str, float] = field(default_factory=dict)  # for the next, as in `Focus`


def _rank(iterate: _Iterate) -> Rank:
    return iterate.rank


class _RadiusRule:
    """The rates are tighter in a smaller region, so the search ends only at the least radius."""

    def __init__(self) -> None:
        self._most, self._was_at_the_edge, self.has_stopped = _MOST_RADIUS, False, False

    def resized(self, radius: float, centre: _Iterate, found: _Iterate | None) -> float | None:
        if found is None or found.rank >= centre.rank:
            self._most = max(radius / 2, _LEAST_RADIUS)
        elif found.length == math.inf:  # it has met a barrier whose rates are still loose
            return max(radius / 4, _LEAST_RADIUS)
        elif found.length >= _NEAR_THE_EDGE * radius and _pays(centre.rank, found.rank, radius):
            grows, self._was_at_the_edge = self._was_at_the_edge, True
            return min(2 * radius, self._most) if grows else radius
        self._was_at_the_edge, self.has_stopped = False, radius <= _LEAST_RADIUS
        return None if self.has_stopped else max(radius / 4, _LEAST_RADIUS)


def _pays(before: Rank, after: Rank, radius: float) -> bool:
    old, new = (before[0], after[0]) if before[0] else (before[1], after[1])
    return old - new > max(_PROGRESS * radius, _LEAST_GAIN) * abs(new)


class RefinementSearch:
    """Alternates solving the model with proving its rows in a trust region that shrinks."""

    def __init__(self, problem: DesignModel, by_bands: bool) -> None:
        self._problem, self._formulation, self._block = problem, problem.formulation, problem.block
        self.bands = BandRegions(problem, by_bands)
        self._can_tighten = bool(by_bands or self._formulation.variables)
        self._is_large = len(self._block.barriers) > _MANY
        self._solutions: list[Snapshot] = []
        self._shortfall: Shortfall | None = None
        self.has_settled = True  # unless the last descent ran out of rounds

    def optimum(self) -> Candidate:
        """Return the best certified design that is found, or raise DesignError."""
        problem = self._problem
        starts = [problem.state()]
        if (free := problem.solve_without_safety()) is not None:
            starts.insert(0, free)
        self._first_solutions(starts)
        # The safe optimum may lie nearer a better unconstrained one.
        if self._solutions and not (self._is_large and free):
            safe = problem.state()
            problem.solve_without_safety()
            problem.restore(safe)
        self._refine()
        return self._certified()

    def onward_from(self, known: Candidate) -> Candidate:
        """Refine around a design that a trial found, and return the better of the two."""
        self._problem.restore(known.state)
        self._solutions, self._shortfall, self.bands.cushions = [known.state], None, {}
        self._refine()
        found = self._certified()
        return found if found.beats(known) else known

    def at_the_stated_bands(self, best: Candidate) -> Candidate:
        """Put the margins back at the stated ones, unless that costs more or proves less."""
        problem, d = self._problem, self._block.d
        problem.restore(best.state)
        stated, rooms = self._formulation.stated_margins(), self._formulation.rooms()
        kept = {key: m for key, m in stated.items() if m <= rooms[key] + TIGHT * m}
        if all(d[key].fixed or d[key].value == margin for key, margin in kept.items()):
            return best
        with fixed_at((d[key], margin) for key, margin in kept.items()):
            self.bands.recentre(_LEAST_RADIUS)
            found = self._solve()
        if found is None or found.cost > best.state.cost + _NO_DEARER * abs(best.state.cost):
            return best
        other = self._analysed(found)
        return other if other.assumption_count <= best.assumption_count else best

    def adopt(self, best: Candidate) -> None:
        """Leave the model at that design, with the block's rates valid around it."""
        problem, block = self._problem, self._block
        problem.restore(best.state, self._formulation.regime)
        if None in best.state.block["eta"].values():
            self.bands.recentre(_LEAST_RADIUS)
            set_values(block.eta, dict.fromkeys(block.barriers, 0.0))

    def _solve(self) -> Snapshot | None:
        if not self._problem.solve():
            return None
        self._solutions.append(self._problem.solution())
        return self._solutions[-1]

    def _first_solutions(self, starts: list[Snapshot]) -> None:
        """Solve from each start with the rates for all designs.

        The model is left at the best solution, or else at the least infeasible point.
        """
        problem, formulation = self._problem, self._formulation

        def start_from(start: Snapshot) -> None:
            problem.restore_plant(start, ("d", "tau", "eta"))
            formulation.write_rates(formulation.prover.overall, problem.regime)

        for start in starts:
            start_from(start)
            if self._solve() and self._is_large:
                break
        if self._solutions:
            problem.restore(min(self._solutions, key=lambda state: state.cost))
            return
        outcome = problem.solver.outcome
        for start in starts:
            start_from(start)
            if self._minimise_shortfall():
                return
        raise DesignError(
            f"{problem.solver.name} finds no solution of {problem.model.name}, even with every "
            f"safety requirement relaxed ({outcome}). Check that the model solves without "
            f"{self._block.name}: initialise it, or try another solver."
        )

    def _minimise_shortfall(self) -> Shortfall | None:
        problem = self._problem
        found = least_shortfall(self._formulation, problem.objective, problem.solver)
        self._shortfall, problem.is_solved = found or self._shortfall, False
        return found

    def _refine(self) -> None:
        """Descend from the model's values: to the least infeasibility, then to the least cost."""
        cost = min((state.cost for state in self._solutions), default=math.inf)
        # A first shortfall was measured on the rates for all designs, and so is no yardstick.
        at = _Iterate(self._problem.state(), (0.0 if self._solutions else math.inf, cost), 0)
        for _ in range(_DESCENTS if self._can_tighten else 0):
            rule = _RadiusRule()
            at = descend(at, self._step, _rank, _MOST_RADIUS, rule.resized)
            self.has_settled = rule.has_stopped
            if self.has_settled or not self._solutions:
                break
        if not self._solutions:
            raise DesignError(self._failure_message())

    def _step(self, centre: _Iterate, radius: float) -> _Iterate | None:
        problem, nearest = self._problem, None
        problem.restore(centre.state)
        self.bands.recentre(radius, centre.radii)
        if not self._solutions:  # a solver is slow to find that there is no solution
            here = problem.state()
            if (short := self._minimise_shortfall()) is None:
                problem.restore(here)
            else:
                nearest = _Iterate(problem.state(), (short.total, math.inf), radius)
                if short.missed:
                    return nearest
        if (found := self._solve()) is None:
            return nearest
        length = self.bands.step()
        _log.info("A step of %.2g, within %.2g, gives a cost of %.6g", length, radius, found.cost)
        before = DesignRegion(self._formulation.prover.bounds, centre.state.design)
        moves = {name: before.distance(name, x) for name, x in found.design.items()}
        radii = {name: max(_FURTHER * move, _LEAST_RADIUS) for name, move in moves.items()}
        return _Iterate(found, (0.0, found.cost), length, radii)

    def _failure_message(self) -> str:
        solver = self._problem.solver
        if self._shortfall is None or not self._shortfall.missed:
            return (
                f"{solver.name} did not converge ({solver.outcome}), although the "
                "requirements seem to be within reach. Initialise the model, or try another solver."
            )
        missed = self._shortfall.missed
        more = f"; and {len(missed) - 6} more" if len(missed) > 6 else ""
        is_kept = self._formulation.keep_normal and self._formulation.stated_margins()
        keeps = ", a narrower normal band or keep_normal=False" if is_kept else ""
        return (
            f"No certified design was found. At the nearest one, by the proof's worst-case rates, "
            f"{'; '.join(missed[:6])}{more}. What would help: a milder requirement{keeps}, or "
            "wider bounds on the design variables."
        )

    def _analysed(self, solution: Snapshot) -> Candidate:
        self._problem.restore(solution)
        self.bands.settle()
        return self._problem.analysed(self._problem.state(solution.cost, solution.results))

    def _certified(self) -> Candidate:
        """Return the best solution that a fresh analysis certifies.

        After a failure, the model is solved again with more cautious rates.
        """
        conditional: list[Candidate] = []
        reasons: list[str] = []
        retries = _RETRIES
        while self._solutions:
            solution = min(self._solutions, key=lambda state: state.cost)
            self._solutions = [state for state in self._solutions if state is not solution]
            candidate = self._analysed(solution)
            report = candidate.report
            _log.info("The design of cost %.6g is %s", solution.cost, report.verdict)
            if report.verdict is not Verdict.NOT_CERTIFIED:
                if not candidate.assumption_count or solution.proved.assumptions:
                    return candidate
                conditional.append(candidate)
                continue
            reasons = reasons or [f"{n}: {why}" for n, u in report.items() for why in u.reasons[:1]]
            if retries:
                retries -= 1
                self.bands.make_room(report)
                for radius in (_LEAST_RADIUS, 4 * _LEAST_RADIUS):
                    self._problem.restore(solution)
                    self.bands.recentre(radius)
                    # Cheaper solutions would fail too, so they are dropped.
                    if (found := self._solve()) is not None:
                        self._solutions = [s for s in self._solutions if s.cost >= found.cost]
                        break
        if conditional:
            return conditional[0]
        raise DesignError(f"No certified design was found. At the optimum, {' '.join(reasons[:3])}")
