"""Proves one unit's tables of rates, and finds what they assume."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from flint import fmpq

from pyomo_resilience.check.bands.case import Case
from pyomo_resilience.check.bands.conditions import Conditions
from pyomo_resilience.check.bands.envelopes import faces_to_prove
from pyomo_resilience.check.bands.findings import Finding, Findings, Plan
from pyomo_resilience.check.bands.wellposedness import doubtful_ranges, flaws
from pyomo_resilience.design.shared.design_factors import affine_form, intermediate
from pyomo_resilience.design.shared.points import DesignRegion, points_for
from pyomo_resilience.errors import DesignError
from pyomo_resilience.model.network import Network
from pyomo_resilience.model.plant import Barrier
from pyomo_resilience.numerics.algebra.expression import exact, nearest
from pyomo_resilience.numerics.bounds.ledger import Ledger
from pyomo_resilience.numerics.bounds.prover import Prover
from pyomo_resilience.numerics.intervals.tape import enclose
from pyomo_resilience.results.units.sentences import flaw_assumed
from pyomo_resilience.search.bands.laws import synthesise
from pyomo_resilience.search.bands.margins import room

from . import inflows
from .proved_rates import Focus, ProvedRates
from .rates import CUSHION, BarrierRates, MarginWindow
from .signals import SignalPlanes
from .tables import tabulate

_LEAST_MARGIN = 1e-3  # a fraction of the reference; at d′ = 0 no recovery would be required
_BEYOND_LAG = 1.03  # nearer the limit than this, an inner barrier needs an assumption


def cushion_of(focus: Focus | None, unit: str) -> float:
    return CUSHION if focus is None else focus.cushions.get(unit, CUSHION)


def margin_scale(margin: float, usual: float) -> float:
    """The change in a margin that counts as a radius of one."""
    return max(margin, usual / 10)


def _well_posedness(conditions: Conditions, ledger: Ledger) -> list[Finding]:
    """Find where the equations behind the unit's limits, laws and envelope may be ill-posed."""
    case = conditions.case
    watched = [*conditions.h.values(), *(face.g for face in case.faces)]
    states = set().union(*(g.symbols for g in watched)) & case.unit.rates.keys()
    rates = [case.unit.rates[x] for x in sorted(states)]
    used = set().union(*(e.symbols for e in (*watched, *rates, *conditions.laws.values())))
    found = list(flaws(conditions, ledger, rates, used))
    return found + list(doubtful_ranges(conditions, ledger, faces_to_prove(case), used))


def _with_intermediates(case: Case, region: DesignRegion) -> Case:
    ranges = case.scope.ranges
    on_the_way = {intermediate(n): ends for n, ends in ranges.items() if n in region.centre}
    return replace(case, scope=replace(case.scope, ranges=ranges | on_the_way))


class UnitRates:
    """Collects one unit's tables and assumptions in `proved`.

    `analysed` is a proof of the same case that assumes nothing. Its bounds are not proved again.
    """

    def __init__(
        self,
        case: Case,
        plan: Plan,
        region: DesignRegion,
        planes: SignalPlanes,
        focus: Focus | None,
        analysed: Findings | None,
    ) -> None:
        self._analysed = analysed
        self._plan, self._region, self._unit, self._focus = plan, region, case.unit, focus
        self._by_bands = focus is not None and focus.by_bands
        self.proved = ProvedRates(fault_times={case.unit.name: case.unit.fault_time or math.inf})
        self._case = _with_intermediates(planes.applied(case), region)
        self._conditions = Conditions(self._case, plan.laws, plan.lags)
        # A face often rests on the sign of a flow, which its range keeps and its planes may not.
        self._as_read = Conditions(_with_intermediates(case, region), plan.laws, plan.lags)
        self._prover = Prover()

    def keep_rates(self, barrier: Barrier, overall: ProvedRates) -> None:
        key = self._unit.name, barrier.name
        for name in ("rates", "windows", "tops"):
            getattr(self.proved, name)[key] = getattr(overall, name)[key]

    def add_paper_rates(self, barrier: Barrier, only_r1: bool) -> None:
        levels = self._plan.levels.get(barrier.name)
        reference = nearest(barrier.margin if levels is None else levels.margin)
        start, end = self._offsets(barrier)
        top = self._top(barrier)
        if top <= start * _BEYOND_LAG:
            raise DesignError(
                f"{self._unit.name} has no room for a normal band before {barrier}. "
                "Move the limit, or narrow the envelope of the states that lag."
            )
        least = start * _BEYOND_LAG + _LEAST_MARGIN * min(reference or top / 100, top)
        reference = max(reference, least)
        most = reference if only_r1 else max(top, reference)
        self.proved.tops[self._unit.name, barrier.name] = top
        window = MarginWindow(least, reference, most, start, end)
        self._add(barrier, self._conditions, window)

    def add_banded_rates(
        self, barrier: Barrier, focus: Focus, overall: ProvedRates, ceiling: float
    ) -> None:
        key = self._unit.name, barrier.name
        start, end = self._offsets(barrier)
        usual, top = overall.windows[key].reference, overall.tops[key]
        floor = start * _BEYOND_LAG + _LEAST_MARGIN * min(usual, top)
        margin = max(min(focus.margins[key], ceiling), floor)
        step = focus.radius * margin_scale(margin, usual)
        least, most = max(margin - step, floor), min(margin + 1.5 * step, max(top, margin))
        most = min(most, max(ceiling, least * (1 + _LEAST_MARGIN)))
        self.proved.tops[key] = top
        window = MarginWindow(least, least, most, start, end)
        self._add(barrier, self._full_effort(barrier, most), window)

    def _full_effort(self, barrier: Barrier, most: float) -> Conditions:
        """Synthesise a law that acts at full effort up to the margin `most`.

        The usual law eases off inside the band, and would not recover for every d′ in the window.

        The two sides of one limit stay apart, and any two laws can be joined across the gap.
        """
        unit, plan = self._unit, self._plan
        hs = [b.h for b in unit.barriers]
        is_one_limit = len(hs) == 1 or (len(hs) == 2 and (hs[0] + hs[1]).value is not None)
        is_plain = all(h.symbols.isdisjoint(self._region.centre) for h in hs) and not plan.lags
        if not (plan.laws and is_one_limit and is_plain and all(u.can_fail for u in unit.inputs)):
            return self._conditions
        margins = {b.name: exact(most) if b is barrier else fmpq(0) for b in unit.barriers}
        return Conditions(self._case, synthesise(self._case, self._conditions.h, margins), {})

    def _offsets(self, barrier: Barrier) -> tuple[float, float]:
        offset = nearest(self._conditions.offset(barrier.name))
        levels = self._plan.levels.get(barrier.name)
        to_inner = levels is not None and levels.recovery.level < levels.margin
        return offset, offset if to_inner and self._unit.recovery_time is None else 0.0

    def _top(self, barrier: Barrier) -> float:
        h = barrier.h
        if len(h.symbols) == 1 and h.affine_in(*h.symbols) is not None:
            return enclose(h, self._case.scope.ranges)[1]
        return nearest(room(self._case, barrier.name, self._prover))

    def _add(self, barrier: Barrier, conditions: Conditions, window: MarginWindow) -> None:
        proved, key = self.proved, (self._unit.name, barrier.name)
        radius, cushion = self._region.radius or 0.0, cushion_of(self._focus, key[0])
        rates = BarrierRates(conditions, barrier.name, window, self._by_bands, cushion, radius)
        if self._analysed:
            rates.share(self._analysed.barriers[barrier.name])
        exprs = affine_form(rates.expressions(), self._region.centre)
        points = points_for(exprs.factors, self._region, everywhere=not self._by_bands)
        needs_rays = len(exprs.factors) > 1 or not (
            self._by_bands or self._spans(exprs.factors, points)
        )
        table = tabulate(exprs, points, rates.bounds, needs_rays, self._region.parameters)
        if not table.points:
            raise DesignError(
                f"The rate of {self._unit.name} toward {barrier} has no bound: the "
                "equations have a pole on the ranges. Narrow the limits, the envelope or the "
                "bounds of the design variables."
            )
        proved.rates[key], proved.windows[key] = table, window
        if self._focus is not None:
            proved.foci[key] = self._focus

    def _spans(self, factors: tuple[Any, ...], points: list[tuple[float, ...]]) -> bool:
        """Whether the points cover a single factor's whole range, so that no rays are needed."""
        for factor in factors:
            lo, hi = enclose(factor, self._case.scope.ranges)
            slack = 1e-9 * max(abs(lo), abs(hi))
            if not points or not math.isfinite(slack):
                return False
            return min(points)[0] <= lo + slack and hi - slack <= max(points)[0]
        return True

    def add_faces(self, overall: ProvedRates | None) -> None:
        """Tabulate each face that only some designs keep, and assume those that none keeps."""
        proved, name, prover = self.proved, self._unit.name, self._prover
        for face, inward, strictly in inflows.open_faces(self._as_read, prover):
            key = name, inflows.label(face)
            if inward is not None and any(n in self._region.centre for n in inward.expr.symbols):
                table = inflows.inflow_table(
                    inward, self._as_read, self._region, not self._by_bands, prover
                )
                most = max((column.bounds["inflow"] for column in table.points), default=-math.inf)
                is_kept = most > 0 or (most == 0 and not strictly)
                if is_kept or (-math.inf < most < 0 and overall and key in overall.inflows):
                    proved.inflows[key] = table
                    if self._focus is not None:
                        proved.foci[key] = self._focus
                    continue
            proved.assumptions.append(f"{name} is assumed to keep {key[1]}.")

    def add_bounds_used(self, network: Network) -> None:
        case, found = self._as_read.case, self.proved.bounds_used
        for face in (face for face in case.faces if not face.span.stated):
            sides = found.setdefault((case.unit.name, face.span.key), [None, None])
            sides[face.is_upper] = nearest(face.end)
        for name in sorted(case.scope.equations.keys() - case.unit.rates.keys()):
            ends = network.implicit[name].lo, network.implicit[name].hi
            found[case.unit.name, name] = [None if end is None else nearest(end) for end in ends]

    def add_assumptions(self) -> None:
        if keys := self._unit.assumed_laws(self._as_read.steered()):
            self.proved.assumed_laws[self._unit.name] = keys
        doubts = [] if self._analysed else _well_posedness(self._as_read, self._prover)
        found = [*self._unit.assumptions, *(flaw_assumed(flaw, self._as_read) for flaw in doubts)]
        self.proved.assumptions += [text for text in found if text not in self.proved.assumptions]
