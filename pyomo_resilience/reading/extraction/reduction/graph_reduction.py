"""The reduction of a DAE on its own graph, for a model that would swell if it were multiplied out.

The steps are those of `index_reduction`. Here sums stay in their brackets, a holdup is
differentiated through them, and the balances are solved as a sparse linear system.
"""

from collections.abc import Callable, Collection, Mapping

from pyomo_resilience.model.symbols import DRAW
from pyomo_resilience.numerics.algebra.brackets import (
    Linearity,
    Substitution,
    TimeDerivative,
    with_outside,
)
from pyomo_resilience.numerics.algebra.expression import Expr, symbol
from pyomo_resilience.numerics.algebra.probes import Identities, Point
from pyomo_resilience.reading.extraction.idaes.totals import RACHFORD_RICE
from pyomo_resilience.reading.extraction.structure.coordinates import Tier

from .blocks import BlockElimination, Flashes, without
from .index_reduction import Dae, Labelled, Reduction, Solution
from .linear_systems import LinearSolution
from .mixing_rules import CollectedByFractions
from .signals import Naming, Nesting
from .tearing import Elimination

_UNLIMITED = 1e6  # nothing here swells


class GraphReduction(Reduction):
    """A `Reduction` of equations whose sums are in brackets.

    Args:
        values: The model's values, where it has them.
        inputs: For a proof by bands, the inputs. They are brought outside the brackets to give g,
            and the brackets stay in the rates, since a band knows a signal only by its range.
            None for a tube, which takes each bracket as a signal.
    """

    def __init__(
        self,
        dae: Dae,
        ports: Collection[str],
        subject: str,
        values: Mapping[str, float],
        inputs: Collection[str] | None,
    ) -> None:
        self._at, self._identities, self._inputs = Point(values), Identities(), inputs
        self._values = values
        super().__init__(dae, ports, subject, share=_UNLIMITED)
        self._in_rates = Naming(self.signals, every=inputs is None)
        self._nesting = Nesting()
        if dae.has_cubic_roots:
            collected = CollectedByFractions()
            self.implicit = {name: collected(expr) for name, expr in self.implicit.items()}
        self.implicit = {name: self._in_rates(expr) for name, expr in self.implicit.items()}

    def again(self, dae: Dae) -> Reduction:
        values = {**self._values, DRAW: 0.0}
        return GraphReduction(dae, self._ports_named, self._subject, values, self._inputs)

    def _substitution(self, values: Mapping[str, Expr]) -> Callable[[Expr], Expr]:
        return Substitution(values)

    def _differentiation(self, rates: Mapping[str, Expr]) -> Callable[[Expr], Expr]:
        return TimeDerivative(rates)

    def _tearing(
        self, equations: Labelled, tiers: Mapping[str, int], *more: Collection[str]
    ) -> Elimination:
        return BlockElimination(
            equations,
            tiers,
            self.dae.positive,
            *more,
            at=self._at,
            identities=self._identities,
            coordinates=Tier.STATE,
            flashes=Flashes(Tier.FLASH, Tier.FRACTION, RACHFORD_RICE),
        )

    def _solution(self, equations: Labelled, tiers: Mapping[str, int]) -> Solution:
        linear = Linearity(tiers)
        forms = [(label, form) for label, expr in equations if (form := linear(expr)) is not None]
        if len(forms) < len(equations):
            return self._tearing(equations, tiers)
        return LinearSolution(forms, tiers, self._at, self._identities)

    def _holdup(self, state: str) -> Expr:
        """A flow may cancel between brackets, as from a mole fraction. It then has no rate."""
        holdup = self._algebraic.reduced(symbol(state))
        for name in sorted(holdup.symbols & self.dae.flows):
            if not self._identities.depends_on(holdup, name):
                holdup = without(holdup, name, self._at)
        return holdup

    def _solve_by_cell(self, group: str, equations: Labelled) -> None:
        """The cells of a 1-D unit need no care of their own, since the elimination is sparse."""

    def _shortest(self, expr: Expr) -> Expr:
        return expr

    def _with_signals(self, label: str, expr: Expr) -> Expr:
        return expr

    def _reduced(self, expr: Expr) -> Expr:
        return expr

    def finished(self, expr: Expr) -> Expr:
        """Inside an equation of state, an input's products with terms that cancel would not."""
        outside = self.dae.moving if self.dae.has_cubic_roots else self._inputs or ()
        return self._in_rates(with_outside(self._streams_put_in(expr), outside))

    def value(self, name: str) -> Expr:
        """Its brackets stay if they are shallow, so that its symbols show what it depends on."""
        expr = self._written(name)
        return self._in_rates(expr) if self._nesting.is_deep(expr) else expr

    def formulas(self) -> dict[str, Expr]:
        """With every bracket named, so that the audit evaluates each once."""
        signals: dict[str, Expr] = {}
        named = Naming(signals, every=True)
        found = {name: named(expr) for name, expr in super().formulas().items()}
        return found | signals
