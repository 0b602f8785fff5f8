"""Sorts the quantities into unknowns and data, and finds how the data vary with time."""

from typing import Any

from pyomo.core import value

from pyomo_resilience.errors import ModelError
from pyomo_resilience.reading.extraction import idaes
from pyomo_resilience.reading.extraction.assumptions import Assumption
from pyomo_resilience.reading.extraction.components.boundary_points import set_boundaries_apart
from pyomo_resilience.reading.extraction.components.equations import Equation
from pyomo_resilience.reading.extraction.components.geometry import hold_solved_sizes
from pyomo_resilience.reading.extraction.components.quantities import Quantity
from pyomo_resilience.reading.extraction.components.stale_sums import refuse_stale_sums
from pyomo_resilience.reading.extraction.options import Purpose
from pyomo_resilience.reading.extraction.system import System
from pyomo_resilience.reading.extraction.time_dependence.clock import follow_time
from pyomo_resilience.reading.extraction.time_dependence.hidden_values import refuse_hidden_values
from pyomo_resilience.reading.extraction.time_dependence.probing import TimeUse
from pyomo_resilience.reading.extraction.time_dependence.profiles import Profile, profiles_in
from pyomo_resilience.reading.extraction.time_dependence.sampled_profiles import (
    cover_sampled_profiles,
)

from .specifications import FIXED_TARGETS

_SOLVER_TOLERANCE = 1e-6


def classify(system: System) -> None:
    """Fill in the system's unknowns and the values of its data."""
    hold_solved_sizes(system)
    set_boundaries_apart(system)
    refuse_stale_sums(system)
    if system.purpose is Purpose.TUBES and system.time_grid.is_dynamic:
        follow_time(system)
    classify_quantities(system)
    if not system.time_grid.is_discretised:
        _check_parameters(system)
        refuse_hidden_values(system)
    elif system.time_grid.is_dynamic:
        cover_sampled_profiles(system)
    for profile in profiles_in(system.blocks):
        _add_profile(system, profile)
    for where, quantity in system.stated_ends:
        _check_end(system, where, quantity)


def classify_quantities(system: System) -> None:
    """Classify the quantities that have been added since the last call."""
    values = system.values
    for quantity in list(system.quantities.values()):
        if quantity.name in values.moving and quantity in system.states:
            raise ModelError(
                f"{quantity.name} is a state, so it cannot be an input, a disturbance or "
                "a design variable. Name what drives it, or give it an envelope."
            )
        is_known = quantity.name in values.moving or quantity.name in values.numbers
        if not is_known and quantity not in system.unknown:
            _classify(system, quantity)


def _classify(system: System, quantity: Quantity) -> None:
    if quantity.state is not None or not _is_fixed(system, quantity):
        system.unknown.add(quantity)
    elif _is_a_target(system, quantity):
        system.unknown.add(quantity)
        system.reader.left_out[FIXED_TARGETS][quantity.name] = None
    elif _may_be_a_state(system, quantity):
        system.unknown.add(quantity)
        system.equations.append(_fixed_value_equation(system, quantity))
    else:
        system.values.numbers[quantity.name] = _numbers(system, quantity)


def _is_a_target(system: System, quantity: Quantity) -> bool:
    is_named = quantity in system.limited or id(quantity.sample) in system.marked
    return quantity.is_variable and is_named


def _may_be_a_state(system: System, quantity: Quantity) -> bool:
    """Whether a fixed variable may be a state, as a steady vessel's outlet temperature is.

    A fixed volume, whose rank is 0, is plain data.
    """
    is_natural = quantity.is_variable and bool(idaes.meaning(quantity).coordinate_rank)
    return quantity in system.states or (is_natural and quantity not in system.held)


def _fixed_value_equation(system: System, quantity: Quantity) -> Equation:
    """Return a fixed state's value as an equation, which may be dropped as a specification."""
    pins = [("==", quantity.name, _value(data)) for data in _after_the_start(system, quantity)]
    variants = dict(zip(reversed(quantity.at), reversed(pins), strict=False))
    name = f"the fixed value of {quantity.name}"
    return Equation(name, None, pins[0], {quantity}, variants=variants)


def _value(data: Any) -> Any:
    return value(data, exception=False)


def _after_the_start(system: System, quantity: Quantity) -> list[Any]:
    later = [data for when, data in quantity.at.items() if when != system.times[0]]
    return later or list(quantity.at.values())


def _is_fixed(system: System, quantity: Quantity) -> bool:
    """Whether it is fixed at all times after the first. An undiscretised model needs both ends."""
    if not quantity.at or quantity in system.held:
        return bool(quantity.at)
    if not system.time_grid.is_discretised and len(system.times) == 2:
        datas = [*quantity.at.values(), *system.quantities.at_every_time(quantity.sample)]
    else:
        datas = _after_the_start(system, quantity)
    return all(data.is_fixed() for data in datas)


def _numbers(system: System, quantity: Quantity) -> list[Any]:
    if quantity not in system.held:
        if not system.time_grid.is_discretised:
            system.quantities.of(system.quantities.at_every_time(quantity.sample))
            _check_between_points(system, quantity)
        return [_value(data) for data in quantity.at.values() if data.is_fixed()]
    numbers = [_value(data) for data in quantity.at.values()]
    # A solver ties the time points of a design variable only to within its tolerance.
    if None in numbers or max(numbers) - min(numbers) > _SOLVER_TOLERANCE * max(map(abs, numbers)):
        return numbers
    return numbers[:1]


def _check_between_points(system: System, quantity: Quantity) -> None:
    probe, data = system.probe, quantity.sample
    use = probe.of_data(data) if quantity.is_variable else probe.of_blocks_around(data)
    if use is not TimeUse.INDEX:
        text = (
            f"{quantity.name} is assumed to stay within its values at the time points: the model "
            "is not discretised, and the rule that gives them may use time itself. List it under "
            "disturbances, with its whole range."
        )
        system.assumptions.append(Assumption(text, [quantity]))


def _check_parameters(system: System) -> None:
    for param, use in system.probe.parameters():
        if use is TimeUse.INDEX:
            continue
        quantities = [system.quantities.locate(d)[0] for d in param.values() if param.mutable]
        if quantities and all(quantity.name in system.values.moving for quantity in quantities):
            continue
        if use is not TimeUse.UNKNOWN:
            raise ModelError(
                f"{param.name} takes other values between the time points, and the model is "
                "not discretised. Discretise it, or make the Param mutable and list it under "
                "disturbances."
            )
        text = (
            f"{param.name} is assumed to stay within its values at the time points: this version "
            "of Pyomo does not show its rule. Discretise the model."
        )
        system.assumptions.append(Assumption(text, units=[unit.name for unit in system.units]))


def _add_profile(system: System, profile: Profile) -> None:
    """Add a Suffix profile's values to those of its variable, or record an assumption."""
    target = profile.target
    if not getattr(target.parent_component(), "mutable", True):
        raise ModelError(
            f"{profile.suffix} gives {target.name} a profile over time, but Pyomo has already put "
            "its value into the equations. Make it mutable, or a fixed Var."
        )
    datas = target.values() if target.is_indexed() else [target]
    for quantity in dict.fromkeys(system.quantities.locate(data)[0] for data in datas):
        stated = system.stated_disturbances.get(quantity.name)
        if profile.numbers is not None and quantity.name in system.values.numbers:
            system.values.numbers[quantity.name] += profile.numbers
        elif stated is not None:
            lo, hi = map(float, stated)
            if any(not lo <= number <= hi for number in profile.numbers or ()):
                text = (
                    f"{quantity.name} is assumed to stay within {lo:.10g} to {hi:.10g}, but its "
                    f"profile in {profile.suffix} leaves that range. Widen it."
                )
                system.assumptions.append(Assumption(text, [quantity]))
        elif quantity.name in system.values.numbers:
            text = (
                f"{quantity.name} is assumed to keep its value, although {profile.suffix} holds "
                "what may be a profile for it. List it under disturbances, with its whole range."
            )
            system.assumptions.append(Assumption(text, [quantity]))


def _check_end(system: System, where: str, quantity: Quantity) -> None:
    """Refuse a quantity in the end of an annotated range unless it is constant."""
    values, name = system.values, quantity.name
    if name in system.parameters:
        if not where.startswith(("inputs", "fault_time", "recovery_time")):
            raise ModelError(
                f"{where}: {name} is listed in parameters=, and only an input's range or a "
                "required time can follow one. State the range for the worst value, or put it on "
                f"an Expression that subtracts {name}."
            )
    elif name in values.design or quantity in system.held:
        if not where.startswith("inputs"):
            raise ModelError(
                f"{where}: {name} is a design variable, and only an input's range can follow the "
                f"design. Give a number, or put the limit on an Expression that subtracts {name}."
            )
    elif name in values.moving or values.varies(name):
        raise ModelError(
            f"{where}: the range changes with time, as {name} does. Give fixed ends that cover it."
        )
    elif quantity in system.unknown and system.time_grid.is_dynamic and None not in quantity.at:
        raise ModelError(
            f"{where}: {name} is free, and moves with time, so its value at one time point is no "
            "end for a range. Fix it at every time, or give a number."
        )
    elif quantity in system.unknown:
        remedy = (
            "Fix it, or design it." if where.startswith("inputs") else "Fix it, or give a number."
        )
        raise ModelError(f"{where}: {name} is free. {remedy}")
