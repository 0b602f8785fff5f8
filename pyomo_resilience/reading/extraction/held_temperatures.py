"""Outlet temperatures that the model fixes, on units with no holdup.

Such a unit supplies whatever duty that takes, and so hides an upset in its feed from the plant
behind it. A real one has a capacity, and its outlet may be fixed only to make the model square.
"""

from collections.abc import Container, Iterable, Iterator, Set
from functools import cached_property

from pyomo_resilience.reading.annotation.expressions import data_in
from pyomo_resilience.wording import listing

from . import idaes
from .assumptions import Assumption
from .components.equations import Equation
from .components.quantities import Quantity
from .inequalities.user_bounds import UserBounds
from .structure.matching import Matching
from .system import System

_THERMAL = ("temperature", "enth_mol", "enth_mass", "heat")


class HeldTemperatures:
    """Those whose duty has no stated capacity."""

    def __init__(self, system: System, bounds: UserBounds) -> None:
        self._system, self._held = system, dict(_uncapped_duties(system, bounds))

    def assumptions(self, upsets: Set[str]) -> Iterator[Assumption]:
        """Yield one for each temperature that keeps some of these from a unit's limits."""
        for unit, duty, hidden in self._hidden if self._held and upsets else ():
            if names := sorted(hidden & upsets):
                text = (
                    f"{self._held[duty].name} is assumed to keep its value whatever "
                    f"{listing(names)} does, which takes a perfect controller and any amount of "
                    f"{idaes.public_name(duty) or duty.name}. Give that duty its capacity as a "
                    "bound, or fix it in place of the temperature."
                )
                yield Assumption(text, units=[unit])

    @cached_property
    def _hidden(self) -> list[tuple[str, Quantity, set[str]]]:
        """For each unit and duty, what moves the duty and not the limits, or is heat."""
        system, found = self._system, []
        for unit in system.units:
            limited = [*(unit.keys[key] for key in unit.roles.limits), unit.barrier]
            felt = self._behind(filter(None, limited))
            # Heat that has been through a balance has had its effect on the limits.
            balances = (e for e in system.equations if any(q.state in felt for q in e.quantities))
            balanced = {q.state or q for e in balances for q in e.quantities}
            for duty, temperature in self._held.items():
                if temperature in felt:
                    direct = self._behind([duty], until=balanced) - balanced
                    hidden = {q for q in direct if q.local_name in _THERMAL}
                    hidden |= self._behind([duty]) - felt
                    found.append((unit.name, duty, {q.name for q in hidden - {temperature}}))
        return found

    @cached_property
    def _matching(self) -> Matching[Equation]:
        equations, unknown = self._system.equations, self._system.unknown
        return Matching(
            {e: {(q.state or q).name for q in e.quantities & unknown} for e in equations}
        )

    def _behind(self, roots: Iterable[Quantity], until: Container[Quantity] = ()) -> set[Quantity]:
        found = set(todo := list(roots))
        for each in todo:
            if each not in until and (row := self._matching.row_of.get((each.state or each).name)):
                fresh = {q.state or q for q in row.quantities} - found
                found |= fresh
                todo += fresh
        return found


def _uncapped_duties(system: System, bounds: UserBounds) -> Iterator[tuple[Quantity, Quantity]]:
    """Yield (duty, temperature) where the one only follows from the other, and has no bound."""
    feedthrough = bounds.feedthrough
    duties = [q for q in system.quantities.values() if q.local_name == "heat"]
    duties = [q for q in duties if q in system.unknown and q not in feedthrough.selected]
    if not duties:
        return
    outlets = [q for q in feedthrough.selected if q.local_name == "temperature"]
    temperatures = {
        id(idaes.unit_around(q.block)): q
        for q in sorted(outlets, key=lambda q: q.name)
        if idaes.is_an_outlet(q) and feedthrough.sources([q]) <= system.inputs.keys()
    }
    restricted = {id(v) for each in system.reader.inequalities for v in data_in(each.row.expr)}
    for duty in duties:
        temperature = temperatures.get(id(idaes.unit_around(duty.block)))
        is_capped = not restricted.isdisjoint(map(id, duty.at.values()))
        if temperature and not (is_capped or any(bounds.bounds_that_count(duty))):
            yield duty, temperature
