"""Reads the model for a block: its Network, its design variables and the numbers taken as given."""

from collections.abc import Sequence
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core import Var
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.network import Network
from pyomo_resilience.reading.extraction.reader import read_for_a_block
from pyomo_resilience.reading.extraction.sources import Sources
from pyomo_resilience.wording import listing

from .parameters import Parameter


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


def read(model: Any, variables: list[Any], parameters: Sequence[Parameter] = ()) -> Sources:
    check_owner(model, variables)
    return read_for_a_block(model, variables, ranges_of(parameters, variables))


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
