"""Sorts the user's bounds into those that a tube can check, and those that must be assumed."""

from __future__ import annotations

from collections.abc import Iterator, Set
from itertools import count

from pyomo_resilience.numerics.algebra.expression import Expr, constant, exact, nearest
from pyomo_resilience.numerics.algebra.functions import substitute
from pyomo_resilience.numerics.bounds.obligation import Range
from pyomo_resilience.reading.extraction.components.quantities import Quantity
from pyomo_resilience.reading.extraction.inequalities.capacities import Capacity
from pyomo_resilience.reading.extraction.reader import Extraction

_MOST_CORNERS = 16


def widest_bounds(quantity: Quantity) -> Range:
    lo, hi = (None if end is None else exact(end) for end in quantity.bounds)
    return lo, hi


class BoundedVariables:
    """Sorts the bounds, given the symbols that the tube encloses, which are `followed`.

    `may_turn` says that a safeguard or a recipe may send the plant back from a stop.

    Attributes:
        checked: By name, an expression in those symbols and the range that it must stay in.
        superseded: Likewise, for the bounds that a limit on the same side makes needless.
        assumed: Each bound that affects the plant but has no such expression, after its assumption.
        wanting: The states and inputs that the tube would also need, to check those bounds.
    """

    def __init__(self, extraction: Extraction, followed: Set[str], may_turn: bool = False) -> None:
        self._extraction, self._followed = extraction, followed
        self.checked: dict[str, tuple[Expr, Range]] = {}
        self.superseded: dict[str, tuple[Expr, Range]] = {}
        self.assumed: list[tuple[str, Capacity]] = []
        self.wanting: set[str] = set()
        bounds = extraction.restrictions.bounds
        for capacity in bounds.capacities + bounds.stops * may_turn:
            if not self._add(capacity, self.checked) and self._matters(capacity):
                text = capacity.unchecked(self._unfollowed_states(capacity))
                self.assumed.append((text, capacity))
                self.wanting |= capacity.sources - followed if capacity.expr is not None else set()
        for capacity in bounds.superseded + bounds.stops * (not may_turn):
            self._add(capacity, self.superseded)

    def _add(self, capacity: Capacity, found: dict[str, tuple[Expr, Range]]) -> bool:
        """Add each form of a bound under a name of its own. False if it has none."""
        forms = list(self._forms(capacity))
        for name, expr in forms:
            names = (name if n == 1 else f"{name} ({n})" for n in count(1))
            free = next(x for x in names if x not in self.checked and x not in self.superseded)
            found[free] = expr, capacity.ends
        return bool(forms)

    @property
    def assumptions(self) -> list[str]:
        return [text for text, _ in self.assumed]

    def _unfollowed_states(self, capacity: Capacity) -> set[str]:
        """Return the states that a bound depends on, and that the tube does not enclose."""
        extraction = self._extraction
        states = {state.name for state in extraction.system.states}
        names = capacity.sources if capacity.expr is None else capacity.expr.symbols
        return (states | extraction.reduction.local_rates.keys()) & (names - self._followed)

    def _matters(self, capacity: Capacity) -> bool:
        """Whether reaching the bound could affect anything that the tube encloses."""
        return (
            capacity.holds_a_value
            or (capacity.is_used and not self._unfollowed_states(capacity))
            or not self._followed.isdisjoint(capacity.drivers)
            or capacity.is_drawn_on
            or not self._followed.isdisjoint(q.name for q in capacity.shared)
        )

    def _forms(self, capacity: Capacity) -> Iterator[tuple[str, Expr]]:
        """Yield the bounded expression at each corner of the disturbances that only it uses."""
        if (expr := capacity.expr) is None:
            return
        signals = self._extraction.reduction.signals
        while others := (expr.symbols - self._followed) & signals.keys():
            expr = substitute(expr, {name: signals[name] for name in others})
        ranges, forms = self._extraction.system.values.disturbances, {capacity.name: expr}
        for w in sorted(expr.symbols - self._followed):
            if w not in ranges or expr.affine_in(w) is None or len(forms) >= _MOST_CORNERS:
                return
            forms = {
                f"{name}, with {w} at {nearest(end):.7g},": substitute(form, {w: constant(end)})
                for name, form in forms.items()
                for end in ranges[w]
            }
        yield from ((name.replace(",,", ","), form) for name, form in forms.items())
