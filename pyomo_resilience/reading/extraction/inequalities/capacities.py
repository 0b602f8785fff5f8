"""The bounds and inequalities that the user set, as ranges on expressions in the plant's symbols.

The equations are followed past them, although a real valve or cooler stops there. So each needs a
proof, or else is an assumption.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from pyomo_resilience.model.flows import flow_assumption, is_of_a_flow
from pyomo_resilience.numerics.algebra.expression import Expr, exact
from pyomo_resilience.numerics.bounds.obligation import Range
from pyomo_resilience.reading.extraction.components.quantities import Quantity

_SOLVER_TOLERANCE = exact(1e-6)
IF_IT_IS_A_TARGET = "If the bound is only a target, name it in annotate(specifications=[...])."


@dataclass(frozen=True)
class Capacity:
    """A bound, lo ≤ expr ≤ hi, that must hold at every time.

    The *selected* equations are those that the limits depend on.

    Attributes:
        name: The name of the variable, or of the inequality's body.
        expr: It in terms of states, inputs and disturbances, or None if that is impossible.
        ends: (lo, hi), either of which may be None.
        reads: The variables of the selected equations that it is computed from.
        sources: The states and inputs that it depends on algebraically.
        drivers: The inputs among the sources.
        is_used: Whether the selected equations use it.
        holds_a_value: Whether it keeps one of their values fixed, as a duty does an outlet
            temperature.
        find_shared: Gives `shared` and `is_drawn_on`. It walks all that lies upstream, so doing
            that for every bound would be quadratic in the plant.
    """

    name: str
    expr: Expr | None
    ends: Range
    reads: frozenset[Quantity]
    sources: frozenset[str]
    drivers: tuple[str, ...]
    is_used: bool
    holds_a_value: bool
    find_shared: Callable[[], tuple[frozenset[Quantity], bool]]

    @cached_property
    def _sharing(self) -> tuple[frozenset[Quantity], bool]:
        return self.find_shared()

    @property
    def shared(self) -> frozenset[Quantity]:
        """What both it and the selected equations depend on, such as a reservoir's outflow."""
        return self._sharing[0]

    @property
    def is_drawn_on(self) -> bool:
        """Whether it depends on an unselected inventory that shares data with them."""
        return self._sharing[1]

    @property
    def affects_plant(self) -> bool:
        """Whether reaching the bound could change the selected equations."""
        return self.is_used or self.holds_a_value or bool(self.shared)

    @property
    def is_always_met(self) -> bool:
        """Whether the expression is a constant within the bounds, up to a solver's tolerance."""
        if self.expr is None or (number := self.expr.value) is None:
            return False
        slack = _SOLVER_TOLERANCE * abs(number)
        return all(gap.value >= -slack for gap in gaps(self.expr, self.ends))

    def unchecked(self, unfollowed: Iterable[str] = ()) -> str:
        """Return the assumption for a bound that cannot be checked.

        `unfollowed` names any states that it needs and that were not extracted.
        """
        if is_of_a_flow(self.name):
            return flow_assumption(self.name, "at any time, as it could not be followed")
        why = "cannot be written in the plant's states. Give it an equation of its own, or "
        why += "list it under inputs"
        if names := ", ".join(sorted(unfollowed)):
            why = (
                f"needs {names}, which no limit depends on, to be followed. Put a limit on that, "
                "or state its start and use assess"
            )
        return f"{self.name} is assumed to stay within its bounds: it {why}. {IF_IT_IS_A_TARGET}"


def gaps(expr: Expr, ends: Range) -> Iterator[Expr]:
    """Yield expr - lo and hi - expr, which are ≥ 0 where the bounds hold."""
    for end, sign in zip(ends, (1, -1), strict=True):
        if end is not None:
            yield (expr - end) * sign
