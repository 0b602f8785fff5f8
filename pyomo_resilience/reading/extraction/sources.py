"""A reading together with the components of the user's model that it came from.

`extraction` is the `reader.Extraction` that has made the reading.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core import ComponentUID

from pyomo_resilience.model.network import Network
from pyomo_resilience.reading.annotation.expressions import data_in
from pyomo_resilience.reading.annotation.resolution import Roles, annotation_of, resolve

from .components.equations import physical_blocks
from .system import System


@dataclass(frozen=True)
class Sources:
    network: Network
    times: list[Any]
    units: list[Roles]
    design: dict[str, list[Any]]  # each design symbol's variable, at every time point
    parameters: dict[str, Any]  # the data that named each. They are in the network's `design` too
    given: list[Any]  # the parameters and fixed variables whose values are in the network
    # The variables whose own bounds are ranges in the network, each by time point. It has none
    # where only the reader's copy has built the variable.
    bounded: dict[str, dict[Any, Any]]

    @classmethod
    def of(cls, extraction: Any) -> Sources:
        network, system = extraction.network, extraction.system
        quantities, units = system.quantities, [unit.roles for unit in system.units]
        if system.working_copy.is_copy:
            blocks = physical_blocks(system.original)
            units = [resolve(b, found) for b in blocks if (found := annotation_of(b)) is not None]
        design = {
            name: on_the_model(system, quantities[name].at.values())
            for name in network.design
            if name not in system.parameters
        }
        spans = ((n, s.key) for n, unit in network.items() for s in unit.envelope if not s.stated)
        names = {*network.implicit, *(x for unit, key in spans for x in (f"{unit}.{key}", key))}
        bounded = {
            name: {
                when: twin
                for when, data in quantities[name].at.items()
                for twin in on_the_model(system, [data])
            }
            for name in names & quantities.keys()
        }
        given = given_data(extraction, design)
        return cls(network, system.times, units, design, system.parameters, given, bounded)

    def variable(self, unit: str, key: str) -> dict[Any, Any]:
        own = f"{unit}.{key}"
        return self.bounded[own if own in self.bounded else key]


def given_data(extraction: Any, design: Mapping[str, list[Any]]) -> list[Any]:
    """List the parameters and fixed variables whose values went into the network."""
    system = extraction.system
    ends = (data for _, end in system.stated_ends for data in end.at.values() if data.is_fixed())
    given = ComponentSet(on_the_model(system, [*_given_in_equations(extraction), *ends]))
    given -= ComponentSet(data for datas in design.values() for data in datas)
    return list(given)


def on_the_model(system: System, datas: Iterable[Any]) -> list[Any]:
    """Map components of the reader's working copy to those of the user's model."""
    if system.model is system.original:
        return list(datas)
    twins = (ComponentUID(data).find_component_on(system.original) for data in datas)
    return [twin for twin in twins if twin is not None]


def _is_data(extraction: Any, data: Any) -> bool:
    """Whether a fixed component is a constant of the plant, and no input, disturbance or state."""
    quantity, system = extraction.system.quantities.locate(data)[0], extraction.system
    return quantity not in system.unknown and quantity.name not in system.values.moving


def _given_in_equations(extraction: Any) -> Iterator[Any]:
    in_restrictions = (data for node in extraction.restrictions.relied_on for data in data_in(node))
    yield from (data for data in in_restrictions if data.is_fixed() and _is_data(extraction, data))
    system = extraction.system
    moving = {
        unit.keys[key]
        for unit in system.units
        for key in (*unit.roles.inputs, *unit.roles.disturbances)
    }
    used = {q for equation in extraction.equations for q in equation.quantities} - moving
    pinned = {q for e in extraction.equations if e.block is None for q in e.quantities}
    for quantity in sorted(used, key=lambda q: q.name):
        if quantity not in system.unknown or quantity in pinned:
            yield from (data for data in quantity.at.values() if data.is_fixed())
