"""Finds the returns of a cycle again, where its target box, its fault and its claims are given."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pyomo_resilience.check.cycles.checker import promised, reached, returning_sets
from pyomo_resilience.check.cycles.conclusions import Cycle
from pyomo_resilience.check.cycles.disturbed import ENDLESS
from pyomo_resilience.check.cycles.loops import Loop
from pyomo_resilience.check.cycles.returns import ClosedLoop, TargetBox, ranges_of
from pyomo_resilience.check.cycles.unions import PolytopeUnion
from pyomo_resilience.check.reach.claims import check_by_faces
from pyomo_resilience.check.reach.flowpipes import numbers
from pyomo_resilience.model.problem import Evidence
from pyomo_resilience.numerics.bounds.obligation import Range
from pyomo_resilience.numerics.intervals.arithmetic import Array
from pyomo_resilience.simulation.scenarios.steady_state import rest_of

from .covering import NORMAL, RECOVERY, CutSearch
from .search import WORK


class Renewal:
    """Each method gives None for a return that it cannot prove."""

    def __init__(self, loop: Loop, cycle: Cycle) -> None:
        self._loop, self._cycle = promised(loop, cycle.evidence), cycle
        self._fault = self._loop.under(cycle.laws, loop.failing)
        n, count, home = len(loop.plant.rates), len(loop.plant.implicit), cycle.evidence["home"]
        self._target = TargetBox(numbers(home["box"], 2, n, 1), numbers(home["roots"], 2, count, 1))
        fault = cycle.evidence.get("fault")
        self._normal = ranges_of(self._fault, numbers(fault["box"], 2, n, 1)) if fault else {}
        self._rest = rest_of(self._loop.under(cycle.laws))

    def _closed(self, ranges: Mapping[str, Range]) -> ClosedLoop:
        """With the ranges among its limits, so that the search keeps to them."""
        return ClosedLoop(self._loop.within(ranges).under(self._cycle.laws), self._fault)

    def _returned(
        self, closed: ClosedLoop, union: PolytopeUnion, roots: Array, deadline: float = math.inf
    ) -> Evidence | None:
        cuts, end = CutSearch(closed, self._rest), 0.998 * deadline  # a short last step follows
        for accuracy in (NORMAL,) if deadline == math.inf else (RECOVERY, NORMAL):
            found = cuts.run(union, roots, self._target, accuracy, 2 * WORK, deadline=end)
            if found.evidence is not None and found.time <= deadline:
                return found.evidence
        return None

    @np.errstate(all="ignore")
    def home(self) -> list[Evidence | None]:
        """They stay in the box from which the fault begins."""
        closed, target = self._closed(self._normal), self._target
        sets = returning_sets(closed.start, target.box)
        return [self._returned(closed, union, target.roots) for union in sets]

    @np.errstate(all="ignore")
    def recovery(self, time: float) -> Evidence | None:
        """It stays in the ranges that the unit's neighbours rely on, and is over by that time."""
        given = self._cycle.evidence["fault"]
        horizon = ENDLESS if given["duration"] is None else float(given["duration"])
        fault = replace(self._fault, start=self._normal, horizon=horizon)
        union, roots = reached(fault, given["tube"], check_by_faces(fault, given["tube"]))
        return self._returned(self._closed(self._cycle.ranges), union, roots, time)
