"""What a scenario's causes and actions set: it stays a symbol, and it may step at any moment."""

import math
from dataclasses import replace

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.network import Network
from pyomo_resilience.model.plant import reached_from
from pyomo_resilience.numerics.algebra.expression import constant, exact
from pyomo_resilience.wording import listing

from . import idaes
from .components.quantities import Quantity
from .reduction.index_reduction import Reduction
from .system import System


class CannotBeSet(ModelError):
    """A cause or an action names the wrong thing."""


def keep_settings_as_symbols(system: System) -> None:
    """An input is a symbol already. Data become disturbances over all the values that they take."""
    for name, ends in system.exposure.settings:
        if system.named[name] not in system.inputs:
            _keep_as_symbol(system, name, system.named[name], list(ends))


def _keep_as_symbol(system: System, name: str, quantity: Quantity, ends: list[float]) -> None:
    values = system.values
    if quantity in system.unknown:
        raise _cannot_be_set(system, name, quantity)
    for where, end in system.stated_ends:
        if end is quantity:
            raise CannotBeSet(
                f"{where}: the range uses {name}, which a scenario sets. Give a number there."
            )
    if quantity.name not in system.kept:
        numbers = values.numbers.pop(quantity.name, None)
        if numbers and all(n is not None and math.isfinite(n) for n in numbers):
            values.widen(quantity.name, numbers)
        system.kept[quantity.name] = values.disturbances.get(quantity.name)
    values.moving.add(quantity.name)
    if not (ends or quantity.name in values.disturbances):
        raise CannotBeSet(
            f"{name} has no value to be stuck at. Give it one, or give Stuck a range."
        )
    values.widen(quantity.name, ends)
    system.stated_disturbances[quantity.name] = values.disturbances[quantity.name]


def _cannot_be_set(system: System, name: str, quantity: Quantity) -> ModelError:
    if quantity in system.states or quantity.state or idaes.meaning(quantity).coordinate_rank:
        return CannotBeSet(
            f"{name} is a state, or its rate, which the model computes, so no cause or action "
            "can set it. Name the input or the parameter that drives it, or put it in start."
        )
    if quantity.sample.is_fixed() and (
        quantity in system.limited or id(quantity.sample) in system.marked
    ):
        return CannotBeSet(
            f"{name} has a limit or is a specification, so its fixed value is read as a "
            "target, and no cause or action can set it. List it under inputs."
        )
    return CannotBeSet(
        f"{name} is not fixed and is no input, so the model computes it, and no cause or "
        "action can set it. List it under inputs, which cuts its controller in a fault, or "
        "name a fixed variable or a mutable parameter that drives it."
    )


def refuse_unused_settings(system: System, used: set[Quantity]) -> None:
    for name, _ in system.exposure.settings:
        if system.named[name] not in used:
            raise CannotBeSet(
                f"A scenario sets {name}, but no active equation of the plant uses it. Check "
                "the name, and that the equations use the component rather than its value."
                + system.reader.about_time_specific([system.named[name]])
            )


def refuse_holdups_that_step(system: System, reduction: Reduction) -> None:
    """The coordinates are continuous in a step only if the holdups do not follow it."""
    stepping = {q.name for q in system.inputs} | system.kept.keys()
    definitions = reduction.signals | reduction.implicit
    for holdup in sorted(set(reduction.dae.state_of.values())):
        behind = reached_from(reduction.value(holdup).symbols, definitions.get)
        if found := sorted(behind & stepping):
            held = f"the holdup {holdup}".replace("holdup holdup", "holdup")
            raise ModelError(
                f"A step in {listing(found)} would not conserve {held}, which "
                "was read as depending on it. Give it a lag, so that it is a state, and step "
                "what drives that. If start names a variable that is no state, name the "
                "states instead."
            )


def with_inputs_as_set(network: Network, system: System) -> Network:
    """A scenario may take an input off its law, and out of its range."""
    named, lawless, units = system.named, set(system.exposure.lawless), {}
    for name, unit in network.items():
        inputs = {u.symbol: replace(u, law=None) if u.symbol in lawless else u for u in unit.inputs}
        for setting, ends in system.exposure.settings:
            if (u := inputs.get(named[setting].name)) is not None:
                lo, *_, hi = sorted([*u.range, *map(exact, ends)])
                inputs[u.symbol] = replace(u, lo=constant(lo), hi=constant(hi), law=None)
        units[name] = replace(unit, inputs=tuple(inputs.values()))
    return replace(network, units=units)
