"""Conditions (a) to (c) and δ as obligations, for a unit with its laws and inner barriers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from flint import fmpq

from pyomo_resilience.model.plant import RECOVERY, Mode, reached_from
from pyomo_resilience.numerics.algebra.expression import Expr, symbol, total
from pyomo_resilience.numerics.algebra.functions import lie_derivative, substitute
from pyomo_resilience.numerics.bounds.obligation import Domain, Obligation

from .case import Case
from .laws import clipped_laws


@dataclass(frozen=True)
class Lag:
    """Tightens a barrier by `weight` times a state's distance from one end of its range."""

    state: str
    weight: fmpq
    from_upper: bool


class Conditions:
    def __init__(
        self,
        case: Case,
        laws: Mapping[str, Expr],
        lags: Mapping[str, tuple[Lag, ...]],
        drives_roots: bool = True,
    ) -> None:
        self._given, self._drives_roots = laws, drives_roots
        self.case, self.lags, self.fault = case, lags, case.unit.fault
        self.clipped = clipped_laws(case.unit, laws)  # each may mention other inputs
        self.laws = RECOVERY.values(self.clipped)
        self.h = {b.name: b.h - self._distance(b.name) for b in case.unit.barriers}
        self._inner = [self.h[name] for name in self.h if lags.get(name)]
        self._rates: dict[tuple[Expr, Mode | None, bool], Expr] = {}
        self._values = {RECOVERY: self.laws}
        self._domains: dict[tuple[Expr, str, Mode | None], Domain] = {}

    def are_for(
        self,
        case: Case,
        laws: Mapping[str, Expr],
        lags: Mapping[str, tuple[Lag, ...]],
        drives_roots: bool,
    ) -> bool:
        """Whether these arguments would give the same obligations."""
        is_same = self.case is case and self._given == laws and self.lags == lags
        return is_same and (self._drives_roots == drives_roots or not case.scope.equations)

    def _in(self, mode: Mode, expr: Expr) -> Expr:
        if mode not in self._values:
            self._values[mode] = mode.values(self.clipped)
        return substitute(expr, self._values[mode])

    def _distance(self, name: str) -> Expr:
        """It is ≥ 0 on the states' ranges, so the inner barrier is ≥ 0 only where its own is."""
        distances = []
        for lag in self.lags.get(name, ()):
            lo, hi = self.case.scope.ranges[lag.state]
            distance = hi - symbol(lag.state) if lag.from_upper else symbol(lag.state) - lo
            distances.append(distance * abs(lag.weight))
        return total(distances)

    def offset(self, name: str) -> fmpq:
        """The most by which an inner barrier lies below its barrier."""
        widths = ((lag, self.case.scope.ranges[lag.state]) for lag in self.lags.get(name, ()))
        return sum((abs(lag.weight) * (hi - lo) for lag, (lo, hi) in widths), fmpq(0))

    def rate(self, expr: Expr, mode: Mode, alone: bool = False) -> Expr:
        """The time derivative in a mode: in the network, or `alone` with no stream."""
        if (key := (expr, mode, alone)) not in self._rates:
            if (bare := (expr, None, alone)) not in self._rates:
                unit = self.case.unit
                self._rates[bare] = lie_derivative(expr, unit.alone if alone else unit.rates)
            self._rates[key] = self._in(mode, self._rates[bare])
        return self._rates[key]

    def steered(self) -> set[str]:
        """The inputs with no law of their own whose synthesised laws enter some obligation.

        A limit's recovery uses every law. A face is proved in a fault, where some inputs are free.
        """
        case, unit = self.case, self.case.unit
        lawless = {u.symbol for u in unit.inputs if u.law is None} & self.clipped.keys()
        if not lawless:
            return set()

        def in_rates(exprs: Iterable[Expr]) -> set[str]:
            states = {x for expr in exprs for x in expr.symbols if x in unit.rates}
            return {name for x in states for name in unit.rates[x].symbols}

        used = in_rates(self.h.values()) | (in_rates(f.g for f in case.faces) - self.fault.free)
        used = used.union(*(residual.symbols for residual in case.scope.equations.values()))
        return lawless & reached_from(used, self.clipped.get)

    def on_bands(
        self, expr: Expr, name: str, edges: Iterable[float], mode: Mode | None = None
    ) -> Obligation:
        """In a mode, the implicit variables follow the laws too."""
        if (key := (expr, name, mode)) not in self._domains:
            self._domains[key] = self._domain(*key)
        return Obligation(expr, self._domains[key], self.h[name], tuple(edges))

    def _domain(self, expr: Expr, name: str, mode: Mode | None) -> Domain:
        h, scope = self.h[name], self.case.scope
        if mode and scope.equations and self._drives_roots:
            equations = {x: self._in(mode, residual) for x, residual in scope.equations.items()}
            scope = replace(scope, equations=equations)
        return scope.domain(expr, h, also=[g for g in self._inner if g != h])

    def in_mode(
        self, name: str, mode: Mode, edges: Iterable[float], alone: bool = False
    ) -> Obligation:
        """ḣ by bands: -a in a fault; in a recovery, b below d and condition (c) above it."""
        return self.on_bands(self.rate(self.h[name], mode, alone), name, edges, mode)

    def coupling(self, name: str) -> Obligation:
        """δ: what the streams add to ḣ, over the whole safe set and every input."""
        unit = self.case.unit
        added = lie_derivative(self.h[name], {x: f - unit.alone[x] for x, f in unit.rates.items()})
        return Obligation(added, self.case.scope.domain(added))
