"""What IDAES's control volumes, state blocks and controllers mean. Never imports IDAES."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from pyomo.core import Var
from pyomo.dae import DerivativeVar
from pyomo.network import Port

from ..annotation.components import enclosing, is_a, spatial
from .equations import Equation, EquationReader
from .quantities import Quantity

CONTROL_VOLUME = "ControlVolume0DBlockData"
_INTERNAL = ("StateBlockData", "ReactionBlockDataBase", "ControlVolumeBlockData")
_COMPOSITIONS = ("conc_mol_comp", "conc_mass_comp", "mole_frac_comp", "mass_frac_comp")
_COORDINATES = ("volume", "temperature", *_COMPOSITIONS, "pressure")


def is_internal(block: Any) -> bool:
    """Whether IDAES wrote the block's equations, so that none is a user's specification."""
    return any(is_a(block, name) for name in _INTERNAL)


def in_state_block(quantity: Quantity) -> bool:
    return is_a(quantity.block, "StateBlockData")


def is_flow(quantity: Quantity) -> bool:
    return in_state_block(quantity) and quantity.local_name.startswith("flow")


def is_fraction(quantity: Quantity) -> bool:
    return quantity.local_name in _COMPOSITIONS[2:]


def is_outlet(quantity: Quantity) -> bool:
    """Whether it describes what a control volume, or a unit with its own balances, holds."""
    block = quantity.block
    if in_state_block(quantity):
        name, block = block.parent_component().local_name, block.parent_block()
        if not is_a(block, CONTROL_VOLUME):
            own = block.component_objects(descend_into=False)
            return "inlet" not in name and any(isinstance(part, DerivativeVar) for part in own)
        if name != "properties_out":
            return False
    return is_a(block, CONTROL_VOLUME) and block.component("volume") is not None


def coordinate_rank(quantity: Quantity) -> int | None:
    """Holdups are explicit in volume, temperature, composition and pressure, so these are used."""
    if is_flow(quantity) or not is_outlet(quantity):
        return None
    if quantity.local_name in _COORDINATES:
        return _COORDINATES.index(quantity.local_name)
    if in_state_block(quantity):  # a hand-written package may call its composition anything
        state_variables = quantity.block.define_state_vars().values()
        if any(quantity.local_name == variable.local_name for variable in state_variables):
            return len(_COORDINATES)
    return None


def refusal(block: Any) -> str | None:
    """Why the variables or equations of a block cannot be used, if they cannot."""
    if (unit := enclosing(block, "ControlVolume1DBlockData")) is not None:
        return str(spatial(unit.name))
    if is_a(block, "StateBlockData") and len(phases := block.config.parameters.phase_list) > 1:
        return (
            f"{block.name} has the phases {', '.join(phases)}, and phase changes are not "
            "supported. Use a property package with one phase, or cut the stream and state it as "
            "disturbances."
        )
    if is_a(block, "PIDControllerData") and "D" in block.config.controller_type.name:
        return (
            f"{block.name} has derivative action, which makes the model singular. Use a P or PI "
            "controller, or deactivate it and give the law with controller=."
        )
    return None


def public_name(quantity: Quantity) -> str | None:
    """The name under which a unit model or one of its inlets shows an internal variable."""
    unit = enclosing(quantity.block, "UnitModelBlockData")
    if unit is None or not quantity.at:
        return None
    shown = {v.local_name: v for v in unit.component_objects(Var, descend_into=False)}
    for port in unit.component_data_objects(Port, descend_into=False):
        if "outlet" not in port.local_name and not port.sources():
            shown |= {f"{port.local_name}.{name}": member for name, member in port.vars.items()}
    for name, component in shown.items():
        if not name.startswith("_") and any(v is quantity.sample for v in component.values()):
            index = quantity.name.rpartition(quantity.local_name)[2]
            return f"{unit.name}.{name}{index}"
    return None


@dataclass(frozen=True)
class Holdup:
    """What a steady balance would accumulate, at each time."""

    volume: Any
    balance: Any
    at: dict[Any, Any]


def steady_volumes(blocks: Iterable[Any], annotated: Iterable[Any]) -> Iterator[Any]:
    """Steady control volumes with dynamics to derive. In a dynamic flowsheet, only if annotated."""
    named = {id(unit) for unit in annotated}
    for block in blocks:
        if not is_a(block, CONTROL_VOLUME) or block.config.dynamic:
            continue
        wanted = not block.flowsheet().config.dynamic or id(block.parent_block()) in named
        if wanted and block.component("volume") is not None:
            yield block


def holdups(volume: Any) -> list[Holdup] | str:
    """Or else why there are none. Asking for density terms adds components: use a copy."""
    times = list(volume.flowsheet().time)
    contents = volume.properties_out
    if problem := refusal(contents[times[0]]):
        return problem
    if volume.component("element_balances") is not None:
        return f"{volume.name} has element balances. Use component balances."
    (phase,) = contents.phase_list
    found = []
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)  # Pyomo would log a failure once for each nested rule
    try:
        for (when, *index), balance in (volume.component("material_balances") or {}).items():
            if when == times[0]:
                at = {t: contents[t].get_material_density_terms(phase, index[-1]) for t in times}
                found.append((balance, at))
        if (energy := volume.component("enthalpy_balances")) is not None:
            found.append(
                (energy[times[0]], {t: contents[t].get_energy_density_terms(phase) for t in times})
            )
    except Exception as error:  # a property package may raise anything
        return (
            f"The dynamics of {volume.name} need its property package's material and energy "
            f"density terms, which failed ({type(error).__name__}: {error}). Define "
            "get_material_density_terms and get_energy_density_terms, and the properties they use."
        )
    finally:
        logging.disable(level)
    # calculate_scaling_factors multiplies a balance through, so its holdup has to follow.
    scales = volume.component("constraint_transformed_scaling_factor") or {}
    factors = {id(balance): factor for balance, factor in scales.items()}
    return [
        Holdup(
            volume,
            balance,
            {t: factors.get(id(balance), 1) * volume.volume[t] * each for t, each in at.items()},
        )
        for balance, at in found
    ]


def add_accumulation(holdup: Holdup, balance: Equation, reader: EquationReader) -> Equation:
    """Turn 0 == in - out into d(holdup)/dt == in - out. Returns the holdup's own equation."""
    quantities = reader.trees.quantities
    state = quantities.invent(f"holdup of {balance.name}", holdup.volume)
    rate = quantities.invent(f"accumulation of {balance.name}", holdup.volume, state)

    def accumulating(tree: Any) -> Any:
        _, *sides = tree
        if sides.count(0) != 1:
            balance.refusal = f"{balance.name} is not 0 == in - out. Use a dynamic flowsheet."
        return "==", rate.name, sides[1] if sides[0] == 0 else sides[0]

    balance.tree = accumulating(balance.tree)
    balance.variants = {when: accumulating(tree) for when, tree in balance.variants.items()}
    balance.quantities = balance.quantities | {rate}
    return reader.definition(state, holdup.at, state.name)


def package_time_unit(volume: Any) -> Any:
    return volume.config.property_package.get_metadata().default_units.TIME
