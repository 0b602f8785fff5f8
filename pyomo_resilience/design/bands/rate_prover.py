"""Proves a network's tables of rates, and proves again only those that a move has outdated."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from pyomo_resilience.check.bands.case import Case, Cases
from pyomo_resilience.check.bands.findings import Findings, Plan
from pyomo_resilience.design.shared.networks import (
    at_design,
    nonaffine_design_variables,
    with_scaled_inputs,
)
from pyomo_resilience.design.shared.points import DesignRegion
from pyomo_resilience.model.network import Network
from pyomo_resilience.model.plant import Barrier
from pyomo_resilience.model.units import Subsystem
from pyomo_resilience.numerics.algebra.expression import exact, nearest
from pyomo_resilience.numerics.algebra.functions import lie_derivative
from pyomo_resilience.numerics.bounds.prover import Prover
from pyomo_resilience.numerics.intervals.lockstep import in_lockstep
from pyomo_resilience.search.bands.missing_ranges import check_ranges
from pyomo_resilience.search.bands.planning import best_findings
from pyomo_resilience.search.bands.whole_network import known_findings

from .proved_rates import Focus, Key, ProvedRates
from .signals import SignalPlanes
from .unit_rates import UnitRates, cushion_of, margin_scale

_STILL = 0.25  # a unit that has moved by less than this share of the radius keeps its tables


class RateProver:
    """Proves a network's rates: `overall` for all designs, and `around` near one.

    `start` is the design at which laws, inner barriers and missing margins are chosen. The
    `parameters` are design symbols too.
    """

    def __init__(
        self,
        network: Network,
        start: Mapping[str, float],
        parameters: frozenset[str],
        only_r1: bool,
        keep_normal: bool,
    ) -> None:
        self.network = with_scaled_inputs(network)
        self.bounds = {n: (nearest(lo), nearest(hi)) for n, (lo, hi) in network.design.items()}
        self._only_r1, self._keep_normal = only_r1, keep_normal
        self._nonaffine = sorted(nonaffine_design_variables(self.network))
        self._cases = self._cases_on(self.bounds)
        self._plans = self._planned(self.network, start, {})
        region = DesignRegion(self.bounds, start, parameters=parameters)
        self.overall = ProvedRates(ranges=self.bounds)
        for name, own in self._proved(self.network, self._cases, region, self._plans, None):
            self.overall.include(name, own)

    def __deepcopy__(self, memo: Any) -> RateProver:
        return self

    @property
    def has_lags(self) -> bool:
        """Whether some limit is reached by its unit's inputs only through another state."""
        return any(_is_lagged(unit, b) for unit in self.network.values() for b in unit.barriers)

    def can_stay_overall(self, key: Key) -> bool:
        """Whether a barrier's overall table holds a design back only by its fault or recovery."""
        table = self.overall.rates[key]
        return table.is_whole and not table.rays and self._keeps_its_ranges(key[0])

    def _keeps_its_ranges(self, unit: str) -> bool:
        own = self.overall.parts[unit]
        return not (own.inflows or own.assumptions)

    def around(self, focus: Focus, known: ProvedRates) -> ProvedRates:
        """Prove the focus's barriers near it. A unit that has not moved keeps its `known` ones."""
        region = DesignRegion(self.bounds, focus.design, focus.radius)
        radii = {n: min(focus.radii.get(n, math.inf), focus.radius) for n in self._nonaffine}
        ranges = self.bounds | {n: replace(region, radius=r).around(n) for n, r in radii.items()}
        cases = self._cases_on(ranges) if self._nonaffine else self._cases
        parts, wanted = dict(self.overall.parts), {unit for unit, _ in focus.barriers}
        names = []
        for name in (n for n in self.network if n in wanted or not self._keeps_its_ranges(n)):
            if self._still_serves(known.parts[name], focus):
                parts[name] = known.parts[name]
            else:
                names.append(name)
        plans = self._planned(names, focus.design, focus.margins) if focus.by_bands else self._plans
        parts.update(self._proved(names, cases, region, plans, focus))
        proved = ProvedRates(ranges=ranges)
        for name, own in parts.items():
            proved.include(name, own)
        return proved

    def distance(
        self, proved: ProvedRates, design: Mapping[str, float], margins: Mapping[Key, float]
    ) -> float:
        """The furthest that a design and margins lie from the tables' centres, as a radius."""
        found = [0.0]
        for key, focus in proved.foci.items():
            tables = proved.rates if key in proved.rates else proved.inflows
            names = set(self._nonaffine).union(*(f.symbols for f in tables[key].factors))
            region = DesignRegion(self.bounds, focus.design)
            found += [region.distance(name, design[name]) for name in names]
            if focus.by_bands and key in proved.rates:
                then, usual = focus.margins[key], self.overall.windows[key].reference
                found.append(abs(margins[key] - then) / margin_scale(then, usual))
        return max(found)

    def _still_serves(self, own: ProvedRates, focus: Focus) -> bool:
        """Whether a unit's tables were proved for much the same focus."""
        wanted = focus.barriers.intersection(own.rates)
        if self._nonaffine or not own.foci or not wanted <= own.foci.keys():
            return False
        (unit, _), then = next(iter(own.foci.items()))
        return (
            (then.radius, then.by_bands) == (focus.radius, focus.by_bands)
            and cushion_of(then, unit) == cushion_of(focus, unit)
            and self.distance(own, focus.design, focus.margins) <= _STILL * focus.radius
        )

    def _cases_on(self, ranges: Mapping[str, tuple[float, float]]) -> Cases:
        design = {name: (exact(lo), exact(hi)) for name, (lo, hi) in ranges.items()}
        cases = Cases(replace(self.network, design=design), Prover())
        check_ranges(cases)
        return cases

    def _planned(
        self, units: Iterable[str], design: Mapping[str, float], margins: Mapping[Key, float]
    ) -> dict[str, Plan]:
        """Return the plans that `analyze` would choose, where the annotations leave a choice."""
        names = [name for name in units if _leaves_a_choice(self.network[name], margins)]
        if not names:
            return {}
        cases = Cases(at_design(self.network, design).with_margins(margins), Prover())
        check_ranges(cases)
        plans = in_lockstep(lambda name: best_findings(cases.case(name)).plan, names)
        return dict(zip(names, plans, strict=True))

    def _proved(
        self,
        names: Collection[str],
        cases: Cases,
        region: DesignRegion,
        plans: Mapping[str, Plan],
        focus: Focus | None,
    ) -> Iterator[tuple[str, ProvedRates]]:
        planes = SignalPlanes(cases, region)

        def of_unit(name: str) -> ProvedRates:
            plan = plans.get(name, Plan())
            case = cases.case(name)
            analysed = None if self.bounds or focus else _analysed(case, plan)
            unit = UnitRates(case, plan, region, planes, focus, analysed)
            overall = None if focus is None else self.overall.parts[name]
            # What was proved for all designs still holds, unless the laws or the lags are others.
            usual = self._plans.get(name, Plan())
            kept = overall if (plan.laws, plan.lags) == (usual.laws, usual.lags) else None
            for barrier in self.network[name].barriers:
                is_held = self._keep_normal and barrier.margin is not None
                if kept and focus and (name, barrier.name) not in focus.barriers:
                    unit.keep_rates(barrier, kept)
                elif overall and focus and focus.by_bands:
                    ceiling = nearest(barrier.margin) if is_held else math.inf
                    unit.add_banded_rates(barrier, focus, overall, ceiling)
                else:
                    unit.add_paper_rates(barrier, self._only_r1 or is_held)
            if kept and self._keeps_its_ranges(name):
                return replace(
                    unit.proved, bounds_used=kept.bounds_used, assumed_laws=kept.assumed_laws
                )
            if analysed is None:
                unit.add_faces(overall)
            unit.add_bounds_used(self.network)
            unit.add_assumptions()
            return unit.proved

        return zip(names, in_lockstep(of_unit, names), strict=True)


def _analysed(case: Case, plan: Plan) -> Findings | None:
    """Return an analysis of this very case, with this plan's laws, if it assumed nothing."""
    found = known_findings(case)
    if found is None or found.failures or found.assumptions or plan.lags:
        return None
    is_same = (found.plan.laws, found.plan.lags) == (plan.laws, plan.lags)
    return found if is_same and not case.scope.equations else None


def _is_lagged(unit: Subsystem, barrier: Barrier) -> bool:
    inputs = {u.symbol for u in unit.inputs}
    return bool(inputs) and inputs.isdisjoint(lie_derivative(barrier.h, unit.rates).symbols)


def _leaves_a_choice(unit: Subsystem, margins: Mapping[Key, float]) -> bool:
    return any(
        (barrier.margin is None and (unit.name, barrier.name) not in margins)
        or any(u.law is None for u in unit.inputs)
        or _is_lagged(unit, barrier)
        for barrier in unit.barriers
    )
