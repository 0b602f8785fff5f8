"""Chooses a unit's laws, inner barriers, margins and bands, and keeps the plan that proves most."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import zip_longest

import numpy as np
from flint import fmpq

from pyomo_resilience.check.bands.case import Case
from pyomo_resilience.check.bands.certify import certify
from pyomo_resilience.check.bands.conditions import Conditions, Lag
from pyomo_resilience.check.bands.findings import Failure, Findings, Levels, Plan
from pyomo_resilience.model.background import REGIME_EDGE
from pyomo_resilience.model.plant import RECOVERY
from pyomo_resilience.model.units import Subsystem
from pyomo_resilience.numerics.algebra.expression import Expr, nearest, rounded_down
from pyomo_resilience.numerics.bounds.prover import Prover

from . import band_edges
from .balances import balance, has_a_self_limiting_term
from .coupled_laws import coupled_laws
from .lags import lag_options
from .laws import synthesise
from .margins import MarginSearch, implied_margins, room
from .worst_points import with_worst_points

Lags = dict[str, tuple[Lag, ...]]
Laws = dict[str, Expr]
Margins = dict[str, fmpq]

_BALANCING_ROUNDS = 2  # a missed time names only the worst limit, so each round mends one
_NEARLY = 0.98  # of the fault time. The margin search and the proof cut different boxes


def prove(case: Case, method: str = "auto") -> Findings:
    """Prove all that can be proved about one unit, and locate the worst point of each failure."""
    prover = Prover(method)
    return with_worst_points(best_findings(case, prover), prover)


@np.errstate(all="ignore")  # samples may well fall on a pole
def best_findings(case: Case, prover: Prover | None = None) -> Findings:
    """Do as `prove` does, without locating the failures."""
    return _Planner(case, prover or Prover()).best()


def band_text(unit: Subsystem, plan: Plan) -> str:
    """Write a plan's normal band as arguments of `annotate`."""
    band = {k: ends for k, ends in plan.normal_band(unit).items() if not k.startswith(REGIME_EDGE)}
    parts = [f"normal={band!r}"] if band else []
    if "barrier" in plan.levels:
        parts.append(f"margin={nearest(plan.levels['barrier'].margin):.10g}")
    return " with ".join(parts)


def _is_better(new: Findings, old: Findings) -> bool:
    if new.safety_time is None or len(new.assumptions) > len(old.assumptions):
        return False
    if len(new.failures) != len(old.failures):
        return len(new.failures) < len(old.failures)
    recovers = new.recovery_time is not None or old.recovery_time is None
    return recovers and new.safety_time > 1.2 * (old.safety_time or 0.0)


class _Planner:
    def __init__(self, case: Case, prover: Prover) -> None:
        self._case, self._prover, self._unit = case, prover, case.unit
        self._latest: Conditions | None = None  # those of the plan that was made last
        self._near_misses: list[Findings] = []
        self._stated = {b.name: b.margin for b in case.unit.barriers if b.margin is not None}
        self._stated |= implied_margins(case.unit)
        self._room = {
            b.name: room(case, b.name, prover)
            for b in case.unit.barriers
            if b.name not in self._stated
        }

    def best(self) -> Findings:
        """Try the plain plans, then balances and coupled laws where those leave much to gain."""
        best = plain = self._first(self._lag_choices())
        if plain.safety_time is None:
            return plain
        for _ in range(_BALANCING_ROUNDS):
            if (lags := self._with_balances(best)) == best.plan.lags:
                break
            if not _is_better(balanced := self._first([lags]), best):
                break
            best = balanced
        if any(f.kind in (Failure.NO_RECOVERY, Failure.TOO_SLOW) for f in best.failures):
            lags, margins = best.plan.lags, {n: at.margin for n, at in best.plan.levels.items()}
            for laws in coupled_laws(self._case, Conditions(self._case, {}, lags).h, margins):
                if not (coupled := self._proved(self._plans(lags, margins, laws))).failures:
                    return coupled
        if best.failures and self._near_misses:
            missed = self._near_misses[0]
            deeper = self._proved(self._plans(missed.plan.lags, self._deepened(missed)))
            return best if deeper.failures else deeper
        return best

    def _is_a_near_miss(self, found: Findings) -> bool:
        """Whether its only flaw is that a margin, which was searched for, is a little too small."""
        is_close = (found.safety_time or 0.0) >= _NEARLY * (self._unit.fault_time or 0.0)
        return is_close and all(
            f.kind is Failure.TOO_FAST and f.subject.name in self._room for f in found.failures
        )

    def _deepened(self, missed: Findings) -> Margins:
        """Raise each searched margin by twice the share of the fault time that it falls short."""
        margins = {name: at.margin for name, at in missed.plan.levels.items()}
        for name in self._room:
            short = (self._unit.fault_time or 0.0) / (missed.barriers[name].safety_time or 1.0) - 1
            if short > 0:
                margins[name] = -rounded_down(-nearest(margins[name]) * (1 + 2 * short), 6)
        return margins

    def _first(self, choices: list[Lags]) -> Findings:
        return self._proved(
            plan
            for lags in choices
            for margins in self._margin_choices(lags)
            for plan in self._plans(lags, margins)
        )

    def _proved(self, plans: Iterable[Plan]) -> Findings:
        tried = []
        for plan in plans:
            if not (findings := certify(self._case, plan, self._prover, self._latest)).failures:
                return findings
            tried.append(findings)
        self._near_misses += filter(self._is_a_near_miss, tried)
        return max(tried, key=lambda f: (f.index is not None, f.safety_time is not None))

    def _with_balances(self, found: Findings) -> Lags:
        lags, blamed = dict(found.plan.lags), [failure.subject for failure in found.failures]
        for b in self._unit.barriers:
            margin, result = found.plan.levels[b.name].margin, found.barriers[b.name]
            is_wanted = b in blamed or (
                not blamed
                and result.safety_time == found.safety_time
                and result.networked is not None
                and has_a_self_limiting_term(
                    self._case, b, margin, nearest(margin) / result.networked.tau
                )
            )
            if is_wanted and (more := balance(Conditions(self._case, {}, lags), b, margin)):
                lags[b.name] = (*lags.get(b.name, ()), *more)
        return lags

    def _lag_choices(self) -> list[Lags]:
        guesses = {name: top / 4 for name, top in self._room.items()} | self._stated
        options = {b.name: lag_options(self._case, b, guesses[b.name]) for b in self._unit.barriers}
        options = {name: found for name, found in options.items() if found}
        choices: list[Lags] = [
            {
                n: lags
                for n, got in zip(options, row, strict=True)
                if (lags := options[n][-1] if got is None else got)
            }
            for row in zip_longest(*options.values())
        ]
        return choices or [{}]

    def _conditions(
        self, lags: Lags, margins: Mapping[str, fmpq], laws: Laws | None = None
    ) -> tuple[Conditions, Laws]:
        bare = Conditions(self._case, {}, lags)
        laws = laws or synthesise(self._case, bare.h, margins)
        return Conditions(self._case, laws, lags) if laws else bare, laws

    def _margin_choices(self, lags: Lags) -> Iterator[Margins]:
        """Yield margins to try: the least by the index, then by bands, then any that recover."""
        if not self._room:
            yield self._stated
            return
        conditions, _ = self._conditions(lags, self._deep_margins())
        searches = {
            n: MarginSearch(conditions, n, top, self._prover)
            for n, top in self._room.items()
            if top
        }
        unit = self._unit
        for by_bands in (False, True) if unit.fault_time is not None else ():
            levels = {n: s.least_for(unit.fault_time or 0.0, by_bands) for n, s in searches.items()}
            if len(levels) == len(self._room) and None not in levels.values():
                yield self._stated | {n: d + conditions.offset(n) for n, d in levels.items()}
        found = {n: s.most_that_recovers(unit.recovery_time) for n, s in searches.items()}
        found = {
            n: d + conditions.offset(n) if d <= conditions.offset(n) else d
            for n, d in found.items()
        }
        yield dict.fromkeys(self._room, fmpq(0)) | found | self._stated

    def _deep_margins(self) -> Margins:
        """Return near-maximal margins, so that a law acts fully while the band is unknown."""
        margins = dict(self._stated)
        for barrier in self._unit.barriers:
            if barrier.name in self._room:
                top = self._room[barrier.name]
                for other in self._unit.barriers:
                    if other is not barrier and (barrier.h + other.h).value is not None:
                        top = top / 2 if other.margin is None else top - other.margin
                margins[barrier.name] = max(top, fmpq(0)) * fmpq(9, 10)
        return margins

    def _plans(self, lags: Lags, margins: Margins, laws: Laws | None = None) -> Iterator[Plan]:
        """Yield plans that recover to the normal band, then behind a lag to the inner one."""
        conditions, laws = self._conditions(lags, margins, laws)
        self._latest = conditions
        starts = {name: d - conditions.offset(name) for name, d in margins.items()}
        # A band too near the limit for the lag can still be proved, on a stated assumption.
        starts = {n: s if s > margins[n] / 50 else margins[n] for n, s in starts.items()}
        for ends in (margins, starts) if starts != margins else (margins,):
            levels = {
                name: Levels(
                    margins[name],
                    band_edges.refined(
                        starts[name], conditions, name, conditions.fault, self._prover
                    ),
                    band_edges.refined(ends[name], conditions, name, RECOVERY, self._prover),
                )
                for name in conditions.h
            }
            yield Plan(laws, lags, levels, drives_roots=bool(self._case.scope.equations))
