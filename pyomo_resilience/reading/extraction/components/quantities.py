"""The model's variables and parameters, each known by one name across all time points."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pyomo.core import value
from pyomo.core.base.component_namer import index_repr, name_repr
from pyomo.dae import DerivativeVar

from pyomo_resilience.errors import ModelError
from pyomo_resilience.reading.annotation.cells import is_gradient
from pyomo_resilience.reading.annotation.components import (
    is_time,
    split_index,
    time_position,
    with_time,
)

from . import discretisation


@dataclass(eq=False, slots=True)
class Quantity:
    """A variable or a parameter, with its data at each time (None if it has no time)."""

    name: str
    block: Any
    local_name: str
    in_space: bool = False
    at: dict[Any, Any] = field(default_factory=dict)
    state: Quantity | None = None  # for a time derivative, the quantity that it differentiates

    @property
    def sample(self) -> Any:
        return next(iter(self.at.values()), None)

    @property
    def is_variable(self) -> bool:
        return not self.at or self.sample.is_variable_type()

    @property
    def bounds(self) -> tuple[float | None, float | None]:
        """The widest bounds over time."""
        if not self.at or not self.is_variable:
            return None, None
        lows, highs = zip(*map(bounds_of, self.at.values()), strict=True)
        return None if None in lows else min(lows), None if None in highs else max(highs)

    @property
    def narrowest_bounds(self) -> tuple[float | None, float | None]:
        ends = [bounds_of(data) for data in self.at.values()]
        lows, highs = ([pair[at] for pair in ends if pair[at] is not None] for at in (0, 1))
        return max(lows, default=None), min(highs, default=None)


def first_value(quantity: Quantity, when: Any) -> float | None:
    data = quantity.at.get(when, quantity.at.get(None))
    number = None if data is None else value(data, exception=False)
    return float(number) if number is not None and math.isfinite(number) else None


def bounds_of(data: Any) -> tuple[Any, Any]:
    try:
        return data.bounds
    except (TypeError, ValueError):
        raise ModelError(f"A bound of {data.name} has no value. Give it one.") from None


class Quantities(dict[str, Quantity]):
    """The quantities by name. Each is added when an equation or a key first uses it."""

    def __init__(self, model: Any, time: Any) -> None:
        super().__init__()
        self.model, self.time = model, time
        self._places: dict[int, tuple[str, Any, bool]] = {id(model): ("", None, False)}
        self._layouts: dict[int, tuple[str, int | None, bool]] = {}
        self.located: dict[int, tuple[Quantity, Any]] = {}
        self._aliases: dict[str, str] = {}
        # Each derivative that is itself a state, with the auxiliary rate that it equals.
        self.speeds: dict[Quantity, Quantity] = {}

    def place(self, data: Any) -> tuple[str, Any, bool]:
        """Return a component's name without its time index, its time, and whether it is spatial."""
        if (found := self._places.get(id(data))) is None:
            component = data.parent_component()
            if component is None or component.parent_block() is None:
                raise ModelError(
                    f"{data.name} is used by the model {self.model.name} but is not part of it. "
                    "Add it to the model, or analyse the top-level model."
                )
            index = None if data is component else data.index()
            found = self._places[id(data)] = self.place_of_index(component, index)
        return found

    def place_of_index(self, component: Any, index: Any) -> tuple[str, Any, bool]:
        if (layout := self._layouts.get(id(component))) is None:
            layout = (name_repr(component.local_name), *time_position(component, self.time))
            self._layouts[id(component)] = layout
        name, position, in_space = layout
        prefix, outer_time, outer_space = self.place(component.parent_block())
        when, rest = split_index(index, position)
        if rest:
            name += index_repr(rest if len(rest) > 1 else rest[0])
        return (
            f"{prefix}.{name}" if prefix else name,
            outer_time if when is None else when,
            in_space or outer_space,
        )

    def set_alias(self, data: Any, name: str) -> None:
        """Use the user's key as a quantity's name. This must precede any `locate` of it."""
        self._aliases.setdefault(self.place(data)[0], name)

    def at_place(self, name: str) -> Quantity | None:
        """Return the quantity, if any, of the component to which `place` gives this name."""
        return self.get(self._aliases.get(name, name))

    def locate(self, data: Any) -> tuple[Quantity, Any]:
        """Return the quantity that a Pyomo data object belongs to, and its time."""
        if (found := self.located.get(id(data))) is None:
            name, when, in_space = self.place(data)
            name = self._aliases.get(name, name)
            component = data.parent_component()
            if (quantity := self.get(name)) is None:
                quantity = Quantity(name, data.parent_block(), component.local_name, in_space)
                self[name] = quantity
                if isinstance(component, DerivativeVar) and not (
                    in_space or is_gradient(component)
                ):
                    self._read_derivative(quantity, data)
            quantity.at[when] = data
            found = self.located[id(data)] = quantity, when
        return found

    def _read_derivative(self, quantity: Quantity, data: Any) -> None:
        component = data.parent_component()
        lower = discretisation.one_order_lower(component, self._derivatives)
        is_second = isinstance(lower, DerivativeVar) and not is_gradient(lower)
        if lower is None or (is_second and id(lower) not in self._are_states):
            return  # it is refused later if the plant needs it
        if not discretisation.is_rate(data, self.time):
            return
        # Register the state at all times: its values matter even if no equation uses it.
        state = self.of(self.at_every_time(lower[data.index()]))
        if id(component) in self._are_states:
            self.speeds[quantity] = self.add_auxiliary(f"rate of {state.name}", state.block, state)
        else:
            quantity.state = state

    def speeds_behind(self, used: set[Quantity]) -> dict[Quantity, Quantity]:
        """Return those `speeds` that equations with these quantities need. A wall has none."""
        found = {}
        for quantity in used:
            speed = quantity.state or quantity
            while speed in self.speeds and speed not in found:
                rate = found[speed] = self.speeds[speed]
                speed = rate.state or rate
        return {speed: rate for speed, rate in self.speeds.items() if speed in found}

    @cached_property
    def _derivatives(self) -> list[Any]:
        return discretisation.derivatives_of(self.model)

    @cached_property
    def _are_states(self) -> set[int]:
        """The ids of the time derivatives below one that an equation uses."""
        found = set()
        for higher in (each for each in self._derivatives if not is_gradient(each)):
            chain, lower = [], discretisation.one_order_lower(higher, self._derivatives)
            while isinstance(lower, DerivativeVar) and not is_gradient(lower):
                chain.append(id(lower))
                lower = discretisation.one_order_lower(lower, self._derivatives)
            if chain and discretisation.is_used(higher):
                found.update(chain)
        return found

    def at_every_time(self, data: Any) -> list[Any]:
        """Return the members of the data's component that differ from it only in time."""
        component = data.parent_component()
        position = time_position(component, self.time)[0]
        if position is None:
            return [data]
        rest = split_index(data.index(), position)[1]
        time_set = next(s for s in component.index_set().subsets() if is_time(s, self.time))
        indices = (with_time(rest, position, when) for when in time_set)
        return [component[index] for index in indices if index in component]

    def is_a_datum(self, data: Any) -> bool:
        """Whether a value at one time point is a constant.

        A fixed initial value is. A later one is only if its variable is fixed at all times and has
        no derivative, since a fixed state is merely a target.
        """
        if not data.is_variable_type() or data is (datas := self.at_every_time(data))[0]:
            return data.is_fixed()
        return all(each.fixed for each in datas) and id(data) not in self._differentiated_data

    @cached_property
    def _differentiated_data(self) -> set[int]:
        states = (part.get_state_var() for part in self._derivatives)
        return {id(data) for state in states for data in state.values()}

    def of(self, datas: Iterable[Any]) -> Quantity:
        """Return the quantity whose time points are these data objects."""
        return [self.locate(data)[0] for data in datas][-1]

    def add_auxiliary(self, name: str, block: Any, state: Quantity | None = None) -> Quantity:
        """Add an unknown that the model does not have, such as the holdup of a steady balance."""
        return self.setdefault(name, Quantity(name, block, name, state=state))
