"""Conditions (a) to (c) and δ as obligations, for a unit with its laws and inner barriers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from flint import fmpq

from ..algebra.expression import Expr, symbol, total
from ..algebra.functions import along, call, substitute
from ..network.plant import Barrier
from ..proof.obligation import Obligation
from .case import Case

# The edge of a band that has no top.
TOP = 1e200


@dataclass(frozen=True)
class Lag:
    """Tightens a barrier by `weight` times a state's distance from one end of its range."""

    state: str
    weight: fmpq
    from_upper: bool


@dataclass(frozen=True)
class Levels:
    """A fault starts at h ≥ `start`, and recovery ends at h ≥ `end`. Both are d without lags."""

    margin: fmpq
    start: fmpq
    end: fmpq
    fault_edges: tuple[float, ...] = ()  # strictly between 0 and start
    recovery_edges: tuple[float, ...] = ()  # strictly between 0 and end


@dataclass(frozen=True)
class Plan:
    """The choices that a proof makes. Any plan is sound; a poor one just proves less."""

    laws: dict[str, Expr] = field(default_factory=dict)  # synthesised, by input symbol
    lags: dict[str, tuple[Lag, ...]] = field(default_factory=dict)  # by barrier
    levels: dict[str, Levels] = field(default_factory=dict)  # by barrier
    advice: tuple[str, ...] = ()


class Conditions:
    def __init__(
        self, case: Case, laws: Mapping[str, Expr], lags: Mapping[str, tuple[Lag, ...]]
    ) -> None:
        self.case, self.lags = case, lags
        self._rates: dict[tuple[Expr, bool, bool], Expr] = {}
        unit = case.unit
        given = {u.symbol: laws.get(u.symbol) if u.law is None else u.law for u in unit.inputs}
        self.laws = {
            u.symbol: call("clip", law, u.lo, u.hi)
            for u in unit.inputs
            if (law := given[u.symbol]) is not None
        }
        self._kept = {
            u.symbol: self.laws[u.symbol]
            for u in unit.inputs
            if not u.can_fail and u.symbol in self.laws
        }
        self.h = {barrier.name: self.tightened(barrier) for barrier in unit.barriers}
        self._inner = [self.h[name] for name in self.h if lags.get(name)]

    def tightened(self, barrier: Barrier) -> Expr:
        """Each distance is ≥ 0 on the state's range, so this is ≥ 0 only where the barrier is."""
        distances = []
        for lag in self.lags.get(barrier.name, ()):
            lo, hi = self.case.scope.ranges[lag.state]
            distance = hi - symbol(lag.state) if lag.from_upper else symbol(lag.state) - lo
            distances.append(distance * abs(lag.weight))
        return barrier.h - total(distances)

    def offset(self, name: str) -> fmpq:
        """The most by which an inner barrier lies below its barrier."""
        widths = ((lag, self.case.scope.ranges[lag.state]) for lag in self.lags.get(name, ()))
        return sum((abs(lag.weight) * (hi - lo) for lag, (lo, hi) in widths), fmpq(0))

    def in_fault(self, expr: Expr, alone: bool = False) -> Expr:
        """The rate of an expression, with every input that can fail left free."""
        return self._rate(expr, alone, in_fault=True)

    def under_law(self, expr: Expr, alone: bool = False) -> Expr:
        return self._rate(expr, alone, in_fault=False)

    def _rate(self, expr: Expr, alone: bool, in_fault: bool) -> Expr:
        key = expr, alone, in_fault
        if key not in self._rates:
            rate = along(expr, self.case.unit.alone if alone else self.case.unit.rates)
            self._rates[key] = substitute(rate, self._kept if in_fault else self.laws)
        return self._rates[key]

    def on_bands(self, expr: Expr, name: str, edges: Iterable[float]) -> Obligation:
        h = self.h[name]
        domain = self.case.scope.domain(expr, h, also=[g for g in self._inner if g != h])
        return Obligation(expr, domain, h, tuple(edges))

    def fault(self, name: str, edges: Iterable[float], alone: bool = False) -> Obligation:
        """(a): the bounds are -a."""
        return self.on_bands(self.in_fault(self.h[name], alone), name, edges)

    def recovery(self, name: str, edges: Iterable[float], alone: bool = False) -> Obligation:
        """(b) on the bands below d, and (c) on those above."""
        return self.on_bands(self.under_law(self.h[name], alone), name, edges)

    def coupling(self, name: str) -> Obligation:
        """δ: what the streams add to ḣ, over the whole safe set and every input."""
        unit = self.case.unit
        added = along(self.h[name], {x: rate - unit.alone[x] for x, rate in unit.rates.items()})
        return Obligation(added, self.case.scope.domain(added))
