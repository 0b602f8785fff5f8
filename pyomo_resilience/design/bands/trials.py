"""Analyses some designs directly, since the block's rates may be more conservative than `analyze`.

The block's rates are those of one law and one inner barrier, and `analyze` tries several.
"""

import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from pyomo_resilience.check.bands.case import Cases
from pyomo_resilience.design.shared.model_edits import fixed_at, set_values, switched_off
from pyomo_resilience.design.shared.networks import at_design
from pyomo_resilience.design.shared.points import blended, scattered
from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.network import Network
from pyomo_resilience.numerics.algebra.expression import nearest
from pyomo_resilience.numerics.bounds.prover import Prover
from pyomo_resilience.search.bands.missing_ranges import check_ranges
from pyomo_resilience.search.bands.planning import best_findings

from .design_model import Candidate, DesignModel, Snapshot
from .proved_rates import Key
from .refinement import RefinementSearch

_log = logging.getLogger(__name__)
_FIRST_SAVING = 0.01  # a fraction of the cost
_STEPS = 30
_Margins = tuple[dict[Key, float], bool]  # and whether a search has already proved them


class BandTrials:
    """Tries chosen designs, each with a few sets of margins, against the best design so far."""

    def __init__(self, problem: DesignModel, search: RefinementSearch) -> None:
        self._problem, self._search, self._formulation = problem, search, problem.formulation
        self._stated = problem.formulation.stated_margins()

    def no_worse_than(self, start: Snapshot, best: Candidate) -> Candidate:
        found = self._tried(start, start.design, best)
        return best if found is None else self._search.onward_from(found)

    def any_design(self, start: Snapshot) -> Candidate | None:
        """Look for any certified design, when the block has found none.

        The initial design is tried, and where an input acts through a lag, others across the
        bounds.
        """
        designs = [start.design]
        if self._formulation.prover.has_lags:
            designs += [self._problem.design(), *scattered(self._formulation.prover.bounds)]
        found = (self._tried(start, design, None) for design in designs)
        first = next(filter(None, found), None)
        return first and self._search.onward_from(first)

    def polished(self, best: Candidate) -> Candidate:
        """Step toward the unconstrained optimum while the design stays certified.

        With a lag, success is not monotone in the design, so a longer step is tried after a
        failure.
        """
        goal = self._problem.unconstrained
        # With one state there is no inner barrier to choose, and the block loses nothing.
        is_simple = all(len(unit.rates) == 1 for unit in self._formulation.prover.network.values())
        if goal is None or is_simple or not goal.design:
            return best
        saving, failures = _FIRST_SAVING, 0
        refused = dearest_refused = -math.inf  # the costs of steps that have failed
        for _ in range(_STEPS):
            state = best.state
            if (gap := state.cost - goal.cost) <= _FIRST_SAVING / 10 * abs(state.cost):
                break
            share = min(saving * abs(state.cost) / gap, 1.0)
            aim, design = state.cost - share * gap, blended(state.design, goal.design, share)
            # A search for bands is the dearest trial, and is not repeated past one that failed.
            if found := self._tried(state, design, best, may_search=aim > dearest_refused):
                best, saving, failures, cost = found, 2 * saving, 0, found.state.cost
                while saving > _FIRST_SAVING and cost - saving * abs(cost) <= refused < cost:
                    saving /= 2
                continue
            refused, dearest_refused = aim, max(dearest_refused, aim)
            if saving > _FIRST_SAVING and not failures:
                saving /= 4 if saving > 2 * _FIRST_SAVING else 2
            elif failures or share == 1 or not self._formulation.prover.has_lags:
                break
            else:
                saving, failures = 3 * _FIRST_SAVING, 1
        return best

    def _tried(
        self,
        near: Snapshot,
        design: Mapping[str, float],
        best: Candidate | None,
        may_search: bool = True,
    ) -> Candidate | None:
        """Return the design with the first margins that make it beat `best`, or None."""
        problem, is_a_step = self._problem, near.cost < math.inf
        to_beat = math.inf if best is None or best.assumption_count else best.state.cost
        problem.restore_plant(near)
        problem.move_to(design)
        if (cost := problem.cost_of_the_design()) is not None and cost >= to_beat:
            return None
        if not is_a_step:  # far from a solution, the model may have none, or only dear ones
            least = self._solved(design, dict.fromkeys(problem.block.barriers, 0.0))
            if least is None or least.cost >= to_beat:
                return None
        most, tried = self._stated if self._formulation.keep_normal else {}, []
        try:
            network = at_design(self._formulation.prover.network, design)
            for margins, is_proved in self._margins(near, design, network, may_search):
                if margins in tried or any(margins[key] > d for key, d in most.items()):
                    continue
                tried.append(margins)
                is_proved = is_proved or _proved_margins(network.with_margins(margins)) is not None
                if is_proved and (state := self._solved(design, margins)) and state.cost < to_beat:
                    found = problem.analysed(state)
                    _log.info("A trial of cost %.6g is %s", state.cost, found.report.verdict)
                    if found.beats(best):
                        return found
        except (ModelError, ArithmeticError) as error:  # there may be a pole at just this design
            _log.info("The design %s cannot be analysed: %s", design, error)
        return None

    def _margins(
        self, near: Snapshot, design: Mapping[str, float], network: Network, may_search: bool
    ) -> Iterator[_Margins]:
        """Yield margins to try: a nearby solution's, the stated ones, and searched ones."""
        margins, is_a_step = near.block["d"], near.cost < math.inf
        has_lags = self._formulation.prover.has_lags
        # A search then covers whatever the margins as they are, or as they were stated, would give.
        is_free = is_a_step and has_lags and not self._formulation.keep_normal
        if is_a_step or None not in near.block["eta"].values():
            # Less equipment needs more margin, about in proportion.
            moves = (abs(x / design[name] - 1) for name, x in near.design.items() if design[name])
            for growth in (1 + max(moves, default=0.0), 1.0)[: 1 if is_free else 2]:
                yield {key: growth * (margin or 0.0) for key, margin in margins.items()}, False
        if is_a_step and not (has_lags and may_search):
            return
        if is_free:
            yield from _searched(network, {})
            return
        if len(self._stated) == len(margins):
            yield self._stated, False
        else:
            yield from _searched(network, self._stated)
        if self._stated and not is_a_step:
            yield from _searched(network, {})

    def _solved(self, design: Mapping[str, float], margins: Mapping[Key, float]) -> Snapshot | None:
        """Optimise the model at that design, with its operating point inside those bands."""
        problem, block = self._problem, self._problem.block
        values = [(block.d[key], margin) for key, margin in margins.items()]
        with switched_off(self._formulation.rate_rows()), fixed_at(values):
            if not problem.solve_at(design):
                return None
        set_values(block.tau, {key: self._formulation.required.fault_time(key) for key in margins})
        set_values(block.eta, dict.fromkeys(block.barriers))  # the rates are still to be written
        return problem.solution()


def _searched(network: Network, stated: Mapping[Key, float]) -> Iterator[_Margins]:
    if (found := _proved_margins(_opened(network, stated))) is not None:
        yield found, True


def _proved_margins(network: Network) -> dict[Key, float] | None:
    """Return the margins that `analyze` would choose, or None if some unit fails."""
    cases = Cases(network, Prover())
    margins: dict[Key, float] = {}
    check_ranges(cases)
    for name in network:
        if (found := best_findings(cases.case(name))).failures:
            return None
        margins |= {(name, b): nearest(at.margin) for b, at in found.plan.levels.items()}
    return margins


def _opened(network: Network, kept: Mapping[Key, float]) -> Network:
    """Remove the operating points, and every margin but those in `kept`, for a search to choose."""
    units = {
        name: replace(
            unit,
            barriers=tuple(
                b if (name, b.name) in kept else replace(b, margin=None) for b in unit.barriers
            ),
            operating_points=(),
        )
        for name, unit in network.items()
    }
    return replace(network, units=units)
