"""What a block's proofs rest on, as it is read from the model, and whether that has changed."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from pyomo_resilience.design.shared.networks import proof_inputs
from pyomo_resilience.design.shared.parameters import Parameter
from pyomo_resilience.design.shared.reading import check_fault_times, read
from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.network import Network
from pyomo_resilience.model.plant import reached_from
from pyomo_resilience.reading.annotation.resolution import Roles
from pyomo_resilience.reading.extraction.sources import Sources
from pyomo_resilience.wording import listing

from .required_times import RequiredTimes

# A unit that need ride out no fault must still recover to a band with some margin. It is designed
# for this share of the others' shortest fault.
_NEXT_TO_NO_FAULT = 1e-3


@dataclass(frozen=True)
class Basis:
    """The plain data that decide whether a block is current."""

    network: Network  # with each required time at its longest
    times: list[Any]
    formulas: dict[tuple[str, str], str]  # of the required times that follow a parameter

    def __deepcopy__(self, memo: Any) -> "Basis":
        return self

    def covers(self, now: "Basis") -> bool:
        then = self.network
        bounds = ((*then.design[name], *ends) for name, ends in now.network.design.items())
        return (
            proof_inputs(now.network) == proof_inputs(then)
            and (now.times, now.formulas) == (self.times, self.formulas)
            and all(least <= lo and hi <= most for least, most, lo, hi in bounds)
        )


@dataclass(frozen=True)
class PlantReading:
    reading: Sources
    units: list[Roles]
    required: RequiredTimes
    basis: Basis


def read_plant(
    block: Any, variables: list[Any], parameters: Sequence[Parameter], only_timed: bool
) -> PlantReading:
    model = block.model()
    reading = read(model, variables, parameters)
    network = _with_times(timed_part(reading.network)) if only_timed else reading.network
    check_fault_times(network)
    if not any(unit.barriers for unit in network.values()):
        raise ModelError(f"No unit of {model.name} has limits or a barrier. Give some.")
    units = [roles for roles in reading.units if roles.unit.name in network]
    required = RequiredTimes(block, units, network, parameters)
    basis = Basis(required.put_into(network, present=False), reading.times, required.formulas())
    return PlantReading(reading, units, required, basis)


def check_parameters(
    block: Any,
    variables: list[Any],
    parameters: Sequence[Parameter],
    only_timed: bool,
    basis: Basis,
) -> None:
    """Refuse a parameter whose present value, and not its symbol, has gone into the reading.

    That happens in a variable's bound, or where a rule calls `value` on it. So the model is read
    again at other values, and has to give the same.
    """

    def is_followed(moved: Sequence[Parameter]) -> bool:
        before = [(data, data.value) for each in moved for data in each.data]
        try:
            with suppress(ValueError):  # a ModelError, or a value outside a Param's domain
                for each in moved:
                    _move_away(each)
                now = read_plant(block, variables, parameters, only_timed).basis
                return proof_inputs(now.network) == proof_inputs(basis.network)
            return False
        finally:
            for data, number in before:
                _set(data, number)

    if parameters and not is_followed(parameters):
        names = [each.name for each in parameters if not is_followed([each])]
        raise ModelError(
            f"parameters: the block cannot follow {listing(names or [p.name for p in parameters])}"
            ", since the plant reads differently at another value in the range. Use it in "
            "equations and rules as itself, and not through value() or a variable's bound. Or "
            "narrow its range, or leave it out and call rebuild() after each change."
        )


def _move_away(parameter: Parameter) -> None:
    """Set it toward the far end of its range, but short of it, since an end may be a pole."""
    now = parameter.value or 0.0
    end = max((parameter.lo, parameter.hi), key=lambda x: abs(x - now))
    number = now + 0.9 * (end - now)
    for data in parameter.data:
        is_whole = not data.is_variable_type() and number not in data.parent_component().domain
        _set(data, round(number) if is_whole else number)


def _set(data: Any, number: float) -> None:
    if data.is_variable_type():
        data.set_value(number, skip_validation=True)
    else:
        data.set_value(number)


def timed_part(network: Network) -> Network:
    """Keep the units that have a fault_time, and all whose states or inputs they depend on."""
    holders = network.unit_of | {u.symbol: n for n, unit in network.items() for u in unit.inputs}
    kept = {name for name, unit in network.items() if unit.fault_time is not None}
    todo, used = list(kept), set[str]()
    while todo:
        symbols = reached_from(network[todo.pop()].symbols, network.definition)
        found = {holders[name] for name in symbols if name in holders} - kept
        used, kept = used | symbols, kept | found
        todo += found
    return replace(
        network,
        units={name: unit for name, unit in network.items() if name in kept},
        couplings=tuple(each for each in network.couplings if each.target in kept),
        signals={name: expr for name, expr in network.signals.items() if name in used},
        implicit={name: entry for name, entry in network.implicit.items() if name in used},
    )


def _with_times(network: Network) -> Network:
    times = [unit.fault_time for unit in network.values() if unit.fault_time is not None]
    units = {
        name: replace(unit, fault_time=unit.fault_time or _NEXT_TO_NO_FAULT * min(times))
        for name, unit in network.items()
    }
    return replace(network, units=units)
