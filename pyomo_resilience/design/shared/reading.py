"""Reads the model for a block: its Network, its design variables and the numbers taken as given."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core import ComponentUID, Var
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.network import Network
from pyomo_resilience.reading.annotation.expressions import data_in
from pyomo_resilience.reading.extraction.reader import Extraction
from pyomo_resilience.reading.extraction.system import System
from pyomo_resilience.wording import listing

from .parameters import Parameter


@dataclass(frozen=True)
class DesignReading:
    network: Network
    design: dict[str, list[Any]]  # each design symbol's variable, at every time point
    given: list[Any]  # the parameters and fixed variables whose values are in the network
    times: list[Any]
    system: System
    parameters: dict[str, Parameter]  # by symbol. They are among the network's `design` too

    def variable(self, unit: str, key: str) -> dict[Any, Any]:
        """Return a quantity's variable by time point, or {} if only the reader's copy has it."""
        quantities = self.system.quantities
        at = (quantities.get(f"{unit}.{key}") or quantities[key]).at
        twins = {when: on_the_model(self.system, [data]) for when, data in at.items()}
        return {when: found[0] for when, found in twins.items() if found}


def design_variables(design: Any) -> list[Any]:
    """Flatten scalar variables, indexed variables and slices into distinct members."""
    is_one = hasattr(design, "is_component_type") or isinstance(
        design, str | IndexedComponent_slice
    )
    found: list[Any] = []
    for entry in [design] if is_one or not hasattr(design, "__iter__") else design:
        if isinstance(entry, IndexedComponent_slice):
            found += design_variables(list(entry))
        elif getattr(entry, "ctype", None) is Var:
            found += entry.values() if entry.is_indexed() else [entry]
        else:
            raise ModelError(
                f"design: {getattr(entry, 'name', entry)!r} is not a Pyomo variable. Pass the Var "
                "itself, as in design=[m.fs.reactor.volume]."
            )
    return list(ComponentSet(found))


def read(model: Any, variables: list[Any], parameters: Sequence[Parameter] = ()) -> DesignReading:
    check_owner(model, variables)
    extraction = Extraction(model, design=variables, parameters=ranges_of(parameters, variables))
    network, system = extraction.network, extraction.system
    by_data = {id(parameter.data[0]): parameter for parameter in parameters}
    named = {name: by_data[id(data)] for name, data in system.parameters.items()}
    design = {
        name: on_the_model(system, system.quantities[name].at.values())
        for name in network.design
        if name not in named
    }
    given = given_data(extraction, design)
    return DesignReading(network, design, given, system.times, system, named)


def ranges_of(
    parameters: Sequence[Parameter], variables: list[Any]
) -> list[tuple[Any, float, float]]:
    """Return the parameters as `Extraction` takes them."""
    designed = set(map(id, variables))
    for data in (data for each in parameters for data in each.data if id(data) in designed):
        raise ModelError(f"{data.name} is listed in both design= and parameters=. Keep it in one.")
    return [(parameter.data[0], parameter.lo, parameter.hi) for parameter in parameters]


def check_owner(model: Any, variables: list[Any]) -> None:
    for data in variables:
        if data.model() is not model:
            raise ModelError(f"The design variable {data.name} is not part of {model.name}.")


def check_fault_times(network: Network) -> None:
    untimed = [name for name, u in network.items() if u.barriers and u.fault_time is None]
    if untimed:
        raise ModelError(
            f"{listing(untimed)} {'has' if len(untimed) == 1 else 'have'} no fault_time, so there "
            "is no fault to design for. Give one in annotate(..., fault_time=...)."
        )


def given_data(extraction: Extraction, design: Mapping[str, list[Any]]) -> list[Any]:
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


def _is_data(extraction: Extraction, data: Any) -> bool:
    """Whether a fixed component is a constant of the plant, and no input, disturbance or state."""
    quantity, system = extraction.system.quantities.locate(data)[0], extraction.system
    return quantity not in system.unknown and quantity.name not in system.values.moving


def _given_in_equations(extraction: Extraction) -> Iterator[Any]:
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
