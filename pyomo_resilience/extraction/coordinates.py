"""Which variables to keep as coordinates, and which unit each belongs to."""

from __future__ import annotations

from collections.abc import Iterable

from ..annotation.components import enclosing, is_a, lineage
from . import idaes
from .quantities import Quantity
from .system import System


def tiers(system: System, unknown: Iterable[Quantity], late: set[str]) -> dict[str, int]:
    """Elimination keeps the low tiers. Quantities with ranges come first, to make sets boxes."""
    limited: dict[Quantity, None] = {}
    stated: dict[Quantity, list[bool]] = {}
    for unit in system.units:
        limited |= dict.fromkeys(unit.keys[key] for key in unit.roles.limits)
        for key, entry in (*unit.roles.limits.items(), *unit.roles.envelope.items()):
            sides = stated.setdefault(unit.keys[key], [False, False])
            sides[0] |= entry.lo is not None
            sides[1] |= entry.hi is not None

    def rank(q: Quantity) -> tuple[int, int]:
        sides = zip(stated.get(q, (False, False)), q.bounds, strict=True)
        ranged = all(given or bound is not None for given, bound in sides)
        natural = idaes.coordinate_rank(q)
        is_holdup = q in system.states and idaes.is_internal(q.block)
        primary = natural is not None or (q in system.states and not is_holdup)
        eligible = primary or (ranged and q.name not in late and not idaes.in_state_block(q))
        if q in limited and eligible and (ranged or natural is not None):
            return 0, not primary
        if primary and q in stated:
            return 1, 0
        if primary and natural is None and ranged:
            return 1, 1
        if q in stated and eligible:
            return 2, 0
        if natural is not None:
            return 3, natural
        if q in system.states:
            return 4, is_holdup
        if q.name in late or not q.at:
            return 10, 0
        if idaes.is_flow(q):
            return 5, 2 * (not idaes.is_outlet(q)) + ("comp" in q.local_name)
        if idaes.in_state_block(q):
            return {"pressure": 7, "temperature": 8}.get(
                q.local_name, 6 if idaes.is_fraction(q) else 9
            ), 0
        return 9, 0

    ranked = sorted((rank(q), q.name) for q in unknown)
    return {name: tier for (tier, _), name in ranked}


class Owners:
    """A variable belongs to the nearest annotated block, else to a unit that names or uses it."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._annotated = {id(unit.roles.unit): unit.name for unit in system.units}
        self._known: dict[Quantity, str] = {}
        self._claimed: dict[Quantity, str] = {}
        for unit in system.units:
            for key in (*unit.roles.limits, *unit.roles.envelope):
                self._claimed.setdefault(unit.keys[key], unit.name)
        # A block whose state is claimed, such as a jacket, joins the unit whole.
        self._adopted = {id(self._home(q)): name for q, name in reversed(self._claimed.items())}
        for unit in system.units:
            for law in unit.laws.values():
                if is_a(law.block, "PIDControllerData"):
                    self._adopted.setdefault(id(law.block), unit.name)

    @staticmethod
    def _home(quantity: Quantity) -> object:
        unit = enclosing(quantity.block, "UnitModelBlockData")
        return quantity.block if unit is None else unit

    def __call__(self, name: str) -> str:
        quantity = self._system.quantities[name]
        if quantity not in self._known:
            self._known[quantity] = self._find(quantity)
        return self._known[quantity]

    def _find(self, quantity: Quantity) -> str:
        if quantity in self._system.inputs:
            return self._system.inputs[quantity][0].name
        for block in lineage(quantity.block):
            if id(block) in self._annotated:
                return self._annotated[id(block)]
        home = self._home(quantity)
        return (
            self._claimed.get(quantity)
            or self._adopted.get(id(home))
            or (self._system.quantities.place(home)[0] or self._system.model.name)
        )
