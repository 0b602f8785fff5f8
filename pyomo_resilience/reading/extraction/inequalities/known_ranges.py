"""Proves the sign of an expression, using only ranges that a unit's verdict already relies on."""

from collections.abc import Sequence

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.network import Network
from pyomo_resilience.model.region import Region, region_of
from pyomo_resilience.numerics.algebra.expression import Expr
from pyomo_resilience.numerics.bounds.obligation import Domain, Obligation, Range
from pyomo_resilience.numerics.bounds.prover import Prover


class KnownRanges:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._holder = {state: unit.name for unit in network.values() for state in unit.rates}
        self._regions: dict[str, Region] = {}
        self._given = network.disturbances | network.design
        self._given |= {
            u.symbol: u.range
            for unit in network.values()
            for u in unit.inputs
            if None not in u.range
        }

    def is_nonnegative(self, expr: Expr, unit: str, given: dict[str, Range] | None = None) -> bool:
        obligation = self._obligation(expr, unit, given or {})
        return obligation is not None and Prover().nonnegative("", obligation)

    def is_nonnegative_anywhere(self, expr: Expr, given: dict[str, Range]) -> bool:
        """Whether expr ≥ 0 with each state in the range that its own unit proves or assumes."""
        domain = self._anywhere(expr, given)
        return domain is not None and Prover().nonnegative("", Obligation(expr, domain))

    def is_nonnegative_at_roots(
        self, expr: Expr, given: dict[str, Range], residuals: Sequence[Expr]
    ) -> bool:
        """The same by subdivision, which multiplies nothing out, and where the residuals are 0."""
        domain = self._anywhere(expr, given, residuals)
        return domain is not None and Prover().reaches("", Obligation(expr, domain), 0.0)

    def _anywhere(
        self, expr: Expr, given: dict[str, Range], residuals: Sequence[Expr] = ()
    ) -> Domain | None:
        names = expr.symbols.union(*(residual.symbols for residual in residuals))
        ranges = {x: self._in_its_unit(x) for x in names & self._holder.keys()}
        known = self._given | given | {x: ends for x, ends in ranges.items() if ends is not None}
        if not names <= known.keys():
            return None
        holders = sorted({self._holder[x] for x in ranges} & self._regions.keys())
        ties = [g for unit in holders for g in self._regions[unit].constraints]
        ties = [g for g in ties if g.symbols <= names]
        return Domain.of({name: known[name] for name in names}, ties, residuals)

    def is_never_zero(self, expr: Expr, unit: str, given: dict[str, Range] | None = None) -> bool:
        signed = (self._obligation(expr * sign, unit, given or {}) for sign in (1, -1))
        return any(each is not None and Prover().reaches("", each, 1e-300) for each in signed)

    def _obligation(self, expr: Expr, unit: str, given: dict[str, Range]) -> Obligation | None:
        ranges = {name: given.get(name) or self._range(name, unit) for name in expr.symbols}
        known = {name: ends for name, ends in ranges.items() if ends is not None}
        return Obligation(expr, Domain.of(known)) if len(known) == len(ranges) else None

    def _range(self, name: str, unit: str) -> Range | None:
        if name not in self._holder:
            return self._given.get(name)
        return self._in_its_unit(name) if name in self._relied_on(unit) else None

    def _in_its_unit(self, name: str) -> Range | None:
        if (holder := self._holder[name]) not in self._regions:
            try:
                self._regions[holder] = region_of(
                    self._network[holder], self._network.design, Prover()
                )
            except ModelError:  # the analysis reports this error later
                return None
        return self._regions[holder].ranges.get(name)

    def _relied_on(self, name: str) -> set[str]:
        """The symbols whose ranges the unit's verdict proves, assumes or inherits."""
        unit = self._network[name]
        watched = [b.h for b in unit.barriers] + [s.expr for s in unit.envelope if s.stated]
        found = set().union(*(expr.symbols for expr in watched))
        rates = (unit.rates[x] for b in unit.barriers for x in b.h.symbols & unit.rates.keys())
        return found.union(*(rate.symbols for rate in rates))
