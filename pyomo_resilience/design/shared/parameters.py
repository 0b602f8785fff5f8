"""Reads `parameters=`: the numbers of a model that may change under one block, and their ranges."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pyomo.core import Param, Var, value
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_resilience.errors import ModelError
from pyomo_resilience.reading.annotation import amounts
from pyomo_resilience.reading.annotation.components import flowsheet_time, time_position
from pyomo_resilience.reading.annotation.keys import find
from pyomo_resilience.reading.extraction.components.equations import physical_blocks
from pyomo_resilience.reading.extraction.components.quantities import Quantities

_ROUNDING = 1e-9  # the share by which a value may miss its range, as a sweep's last sample does
_FORMS = "Write {name: (lo, hi)}, a ComponentMap, or a list of pairs such as [(m.feed, (1, 2))]."


@dataclass(frozen=True, eq=False)
class Parameter:
    """A fixed variable or a mutable Param, and its range in the model's units.

    `data` has its member at every time point. They share one value.
    """

    data: tuple[Any, ...]
    lo: float
    hi: float

    @property
    def name(self) -> str:
        return self.data[0].name

    @property
    def value(self) -> float | None:
        return value(self.data[0], exception=False)

    @property
    def size(self) -> float:
        return max(abs(self.lo), abs(self.hi)) or 1.0

    @property
    def slack(self) -> float:
        return _ROUNDING * self.size

    def complaint(self) -> str | None:
        """Say why the present values are not covered, and what to do. None if they are."""
        numbers = [(data, value(data, exception=False)) for data in self.data if data.is_fixed()]
        for data, number in numbers:
            if number is None:
                return f"{data.name} has no value. Give it one from {self.lo:g} to {self.hi:g}."
            if not self.lo - self.slack <= number <= self.hi + self.slack:
                return (
                    f"{data.name} is {number:.10g}, outside its range in parameters=, "
                    f"{self.lo:.10g} to {self.hi:.10g}. Keep it inside, or attach the block with a "
                    "wider range."
                )
            if abs(number - numbers[0][1]) > self.slack:
                return (
                    f"{data.name} differs from {numbers[0][0].name}, and a parameter has one value "
                    "at every time. Set them together, or list what varies in time under "
                    "disturbances in annotate."
                )
        return None


def read_parameters(given: Any, model: Any) -> tuple[Parameter, ...]:
    """Validate `parameters=`, which may also be the result of an earlier call, on any clone.

    A key is a Var or a mutable Param, one of its members, a slice, or a name. An indexed one gives
    a parameter for each index but time.
    """
    found: dict[int, Parameter] = {}
    for key, ends in _pairs(given):
        for data in _members(key, model):
            where = f"parameters[{data.name!r}]"
            lo, hi = (
                amounts.number(x, where) for x in amounts.ends(ends, data, where, closed=True)
            )
            known = found.get(id(data))
            if known is None:
                known = Parameter(tuple(_at_every_time(data)), lo, hi)
                found |= dict.fromkeys(map(id, known.data), known)
                _check(known)
            if (known.lo, known.hi) != (lo, hi):
                raise ModelError(f"parameters: {known.name} has two ranges. Give it one.")
    return tuple(dict.fromkeys(found.values()))


def _pairs(given: Any) -> Iterator[tuple[Any, Any]]:
    if given is None:
        return
    if isinstance(given, str) or hasattr(given, "ctype") or not isinstance(given, Iterable):
        raise ModelError(f"parameters: {getattr(given, 'name', given)!r} has no range. {_FORMS}")
    for entry in given.items() if isinstance(given, Mapping) else given:
        if isinstance(entry, Parameter):
            yield entry.name, (entry.lo, entry.hi)
        elif isinstance(entry, tuple | list) and len(entry) == 2:
            yield entry[0], entry[1]
        else:
            raise ModelError(
                f"parameters: {getattr(entry, 'name', entry)!r} has no range. {_FORMS}"
            )


def _members(key: Any, model: Any) -> list[Any]:
    if isinstance(key, str):
        return [data for part in _named(key, model) for data in _members(part, model)]
    if isinstance(key, IndexedComponent_slice):
        return [data for part in key for data in _members(part, model)]
    kind, name = getattr(key, "ctype", None), getattr(key, "name", key)
    if kind not in (Var, Param):
        raise ModelError(
            f"parameters: {name!r} is neither a Var nor a mutable Param, so nothing can set it. "
            "Name a fixed Var, or a Param with mutable=True."
        )
    if kind is Param and not key.parent_component().mutable:
        raise ModelError(
            f"parameters: {name} is a constant, so Pyomo has already put its value into the "
            "equations. Make it a Param with mutable=True."
        )
    members = list(key.values()) if key.is_indexed() else [key]
    if any(data.model() is not model for data in members):
        raise ModelError(f"parameters: {name} is not part of {model.name}.")
    return members


def _named(name: str, model: Any) -> list[Any]:
    """Look up Pyomo's own name for a component, or else a key as `annotate` takes it."""
    try:
        found = model.find_component(name)
    except (OSError, ValueError, LookupError, TypeError):  # Pyomo's parser raises all of these
        found = None
    if found is not None:
        return [found]
    times = (time for time in map(flowsheet_time, physical_blocks(model)) if time is not None)
    return list(find(model, name, "parameters", next(times, None)).at.values())


def _at_every_time(data: Any) -> list[Any]:
    """List the members that differ from this one only in time, its own or that of its block."""
    if (parent := data.parent_block()) is None:
        return [data]
    component, time = data.parent_component(), flowsheet_time(parent)
    if time_position(component, time)[0] is not None:
        return Quantities(data.model(), time).at_every_time(data)
    if len(blocks := _at_every_time(parent)) == 1:
        return [data]
    parts = (block.component(component.local_name) for block in blocks)
    return [part[data.index()] for part in parts if part is not None]


def _check(parameter: Parameter) -> None:
    for data in parameter.data:
        if not data.is_fixed():
            raise ModelError(
                f"parameters: {data.name} is free. Fix it, or list it in design= if the optimiser "
                "is to choose it."
            )
    if complaint := parameter.complaint():
        raise ModelError(complaint)
