"""Finds the decisions of an optimised model, which its solve has set and which then stay as set."""

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyomo.common.collections import ComponentMap
from pyomo.core import Objective, value
from pyomo.dae import DerivativeVar

from pyomo_resilience.reading.annotation.components import is_a
from pyomo_resilience.reading.annotation.expressions import data_in
from pyomo_resilience.reading.extraction import idaes
from pyomo_resilience.reading.extraction.components.quantities import Quantities
from pyomo_resilience.reading.extraction.components.residuals import is_violated, number_of
from pyomo_resilience.reading.extraction.idaes.equilibrium import rows_of
from pyomo_resilience.reading.extraction.idaes.property_blocks import is_contents
from pyomo_resilience.reading.extraction.time_dependence.rules import (
    declared_bounds,
    declared_value,
)
from pyomo_resilience.wording import listing

from .matching import Matching

# What an operator or a designer sets on a unit, in order of preference. A duty is held rather than
# the temperature that it gives, which takes a perfect controller, unless the user has bounded that.
_BOUNDED_OUTLET = "an outlet's temperature or pressure that the user has bounded"
_SETTINGS = (
    *("volume", "area", "length", "split_fraction", "deltaP", "ratioP", "valve_opening"),
    *("efficiency_isentropic", "efficiency_pump", "rate_reaction_extent"),
    *(_BOUNDED_OUTLET, "heat", "work"),
)
_OWN = -1  # the rank of a variable that the user has added


@dataclass(frozen=True)
class VariableRoles:
    """Sorts the model's variables for the search."""

    given: Container[Any]  # the inputs, the disturbances and a ResilienceBlock's design
    set_by_scenarios: Container[Any]
    limited: Container[Any]  # a fixed value of these is only a target
    marked: Container[int]  # the ids of the constraints and variables that are specifications


class Decisions(NamedTuple):
    """A user's own variable may be a decision, such as a conductance, or only a result."""

    held: list[Any]
    own: list[Any]  # the user's own, which are held in place of the `rivals`
    rivals: list[Any]
    unset: Sequence[Any] = ()  # those whose values no solve seems to have chosen

    @property
    def doubtful(self) -> list[Any]:
        return [*self.own, *self.unset]

    def doubt(self) -> str:
        own, rivals = (listing(v.name for v in each) for each in (self.own, self.rivals))
        displaces = (
            f"{own} is assumed to be a decision that keeps its value, so that {rivals} moves "
            "to hold it. Fix whichever of them stays as it is."
        )
        values = listing(f"{v.name} = {v.value:.6g}" for v in self.unset)
        is_unset = (
            f"It is assumed that {values}. That is only a free variable's first guess, which no "
            "solve seems to have chosen. Solve the model, or fix it."
        )
        return " ".join([displaces] * bool(self.own) + [is_unset] * bool(self.unset))


def decisions_of(
    blocks: list[Any],
    arcs: list[Any],
    quantities: Quantities,
    times: list[Any],
    roles: VariableRoles,
) -> Decisions:
    """Return variables whose values would leave no degree of freedom.

    There are none unless the model has an objective and its values solve its equations. In a
    dynamic model a decision has no time index: one that has is a schedule, which is an input.
    """
    objectives = blocks[0].component_data_objects(Objective, active=True)
    none = Decisions([], [], [])
    if next(objectives, None) is None:
        return none
    rows = [row for block in blocks for row in rows_of(block)]
    found = _Freedom(rows, arcs, quantities, times, roles).decisions()
    rows = [row for row in rows if row.equality]
    if not found.held or any(is_violated(row.expr) for row in rows):
        return none
    used = (data for row in rows for data in data_in(row.body))
    if any(value(data, exception=False) is None for data in used):
        return none
    return found._replace(unset=[data for data in found.held if _is_a_placeholder(data, rows)])


def _is_a_placeholder(data: Any, equalities: list[Any]) -> bool:
    """Whether a variable still has the value of its declaration, and that solves nothing.

    Zeros and ones solve many equations by chance, and a plant at rest balances with any size.
    """
    if data.value != declared_value(data):
        return False
    users = (row.body for row in equalities if any(v is data for v in data_in(row.body)))
    return data.value in (0, 1) or all(
        number_of(body, data, data.value) == number_of(body) for body in users
    )


class _Freedom:
    """The equations at the last time point, and their unknowns by name."""

    def __init__(
        self,
        rows: list[Any],
        arcs: list[Any],
        quantities: Quantities,
        times: list[Any],
        roles: VariableRoles,
    ) -> None:
        self._place, self._roles, self._is_steady = quantities.place, roles, len(times) == 1
        self._data: dict[str, Any] = {}
        self._states: set[str] = set()
        self._bounded: set[str] = set()  # by an inequality of their own
        self._uses, self._subjects = ComponentMap(), set[str]()
        for row in rows:
            kind, when = row.parent_component().local_name, self._place(row)[1]
            is_left_out = id(row) in roles.marked or kind.endswith(("_disc_eq", "_cont_eq"))
            if is_left_out or when not in (None, times[-1]):
                continue
            unknown = list(filter(self._is_unknown, data_in(row.body)))
            if not row.equality:
                self._bounded.update(self._place(v)[0] for v in unknown if len(unknown) == 1)
                continue
            moments = {when, *(self._place(v)[1] for v in unknown)} - {None}
            is_at_one_time = bool(moments) and when is None and not self._is_steady
            is_a_target = len(unknown) == 1 and unknown[0] in roles.limited
            if moments <= {times[-1]} and not (is_at_one_time or is_a_target):
                self._uses[row] = set(map(self._name, unknown))
                alone = [side for side in row.expr.args if any(side is v for v in unknown)]
                self._subjects.update(map(self._name, alone[:1] if len(unknown) > 1 else ()))
        members = (m for arc in arcs for m in arc.ports[1].vars.values() if m is not None)
        fed = (v for member in members for data in member.values() for v in data_in(data))
        self._fed = {self._place(v)[0] for v in fed}

    def _is_unknown(self, data: Any) -> bool:
        if not data.is_variable_type() or data in self._roles.given:
            return False
        return not data.fixed or data in self._roles.limited or id(data) in self._roles.marked

    def _name(self, data: Any) -> str:
        """A state and its derivative are one unknown."""
        component = data.parent_component()
        if isinstance(component, DerivativeVar):
            data = component.get_state_var()[data.index()]
            self._states.add(self._place(data)[0])
        self._data[self._place(data)[0]] = data
        return self._place(data)[0]

    def _rank(self, name: str) -> tuple[int, str] | None:
        """None for what cannot be a decision. The user's own variables come first."""
        data = self._data[name]
        if name in self._states or data in self._roles.limited or value(data, False) is None:
            return None
        if not self._is_steady and self._place(data)[1] is not None:
            return None
        if data in self._roles.set_by_scenarios:
            return -2, name
        block, kind = data.parent_block(), data.parent_component().local_name
        if kind in _SETTINGS and idaes.unit_around(block) is not None:
            return _SETTINGS.index(kind), name
        if is_a(block, "StateBlockData"):
            if block.config.defined_state:  # of these, only a feed is chosen
                own = block.define_state_vars().values()
                is_defining = any(data.parent_component() is part for part in own)
                return (len(_SETTINGS), name) if is_defining and name not in self._fed else None
            is_bounded = name in self._bounded or declared_bounds(data) not in (None, data.bounds)
            is_set = kind in ("temperature", "pressure") and is_bounded and not is_contents(block)
            return (_SETTINGS.index(_BOUNDED_OUTLET), name) if is_set else None
        if self._place(data)[1] is not None and idaes.adapter(block).is_library:
            return None  # IDAES indexes its own variables by time, and these follow from the others
        return (len(_SETTINGS) + 1 if name in self._subjects else _OWN), name

    def _open(self, rows: list[Any], known: Container[str]) -> set[str]:
        """Return the unknowns that these equations leave underdetermined."""
        matching = Matching(
            {at: [n for n in self._uses[row] if n not in known] for at, row in enumerate(rows)}
        )
        return matching.underdetermined(matching.rows_of.keys() - matching.row_of.keys())

    def decisions(self) -> Decisions:
        """Choose twice, with the user's own variables first and last, to see what they displace."""
        free = self._open(list(self._uses), ())
        ranked = sorted(filter(None, map(self._rank, free)))
        own = [name for rank, name in ranked if rank == _OWN]
        held = instead = list(self._chosen([name for _, name in ranked], free))
        if any(name in own for name in held):
            others = [name for rank, name in ranked if rank != _OWN and rank <= len(_SETTINGS)]
            instead = list(self._chosen([*others, *own], free))
        steady = self._held_with(held) if held != instead else set()
        # A conversion is the usual way to set an extent.
        rivals = [
            name
            for name in instead
            if name not in held and name not in own and name not in steady
            if self._data[name].parent_component().local_name != "rate_reaction_extent"
        ]
        doubtful = [n for n in held if n in own and n not in instead] if rivals else []
        return Decisions(*([self._data[n] for n in names] for names in (held, doubtful, rivals)))

    def _held_with(self, held: list[str]) -> set[str]:
        """Return what follows from these by equations with no time index, and so cannot move."""
        rows = [r for r in self._uses if all(self._place(v)[1] is None for v in data_in(r.body))]
        return {name for row in rows for name in self._uses[row]} - self._open(rows, held)

    def _chosen(self, preferred: list[str], free: set[str]) -> Iterator[str]:
        """A decision is free in the whole plant, and also in its own unit for a given inflow."""
        held: set[str] = set()
        within = ComponentMap()
        for row in self._uses:
            if (unit := idaes.unit_around(row.parent_block())) is not None:
                within.setdefault(unit, []).append(row)
        for name in preferred:
            unit = idaes.unit_around(self._data[name].parent_block())
            rows = [] if unit is None else within.get(unit, [])
            is_used_there = any(name in self._uses[row] for row in rows)
            if name in free and (not is_used_there or name in self._open(rows, held | self._fed)):
                held.add(name)
                free = self._open(list(self._uses), held)
                yield name
