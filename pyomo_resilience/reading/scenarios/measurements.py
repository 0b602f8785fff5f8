"""The variables that the control system measures, in any interpretation of the model."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable

from pyomo_resilience.reading.extraction import idaes
from pyomo_resilience.reading.extraction.components.quantities import Quantity

from .control_system import ControlSystem, closure, is_linear


def measured(control: ControlSystem, readers: Collection[Quantity]) -> list[Quantity]:
    """Return the measured variables behind some laws and switches, which are the `readers`.

    An open state counts, and so does whatever it would read if it were a filter.
    """
    readers = [*readers, *_process_variables(control)]
    filters = _possible_filters(control, readers)
    physics = control.physics(control.controller_states | filters)

    def is_a_signal(quantity: Quantity) -> bool:
        return quantity in control.definition and quantity not in physics

    def read_through(states: Collection[Quantity]) -> set[Quantity]:
        def used(quantity: Quantity) -> Iterable[Quantity]:
            if quantity in states and quantity in control.rate_of:
                return control.definition[control.rate_of[quantity]].quantities
            return control.definition[quantity].quantities if is_a_signal(quantity) else ()

        return closure(readers, used)

    def is_read(quantity: Quantity) -> bool:
        """Whether it is still read when the states that drive it are taken as physical."""
        if quantity in surely_read:
            return True
        moving = filters & control.upstream([quantity], control.controller_states)
        return not moving or quantity in read_through(control.controller_states | filters - moving)

    surely_read = read_through(control.controller_states)
    system, read = control.system, read_through(control.controller_states | filters)
    found = {
        q
        for q in read - control.controller_states
        if q.state is None and (not is_a_signal(q) or _is_derived(control, q))
        if q in system.unknown or q.name in system.stated_disturbances
        if is_read(q)
    }
    found |= _transmitters(control, filter(is_a_signal, read))
    return sorted(found, key=lambda q: q.name)


def _process_variables(control: ControlSystem) -> set[Quantity]:
    """Return what IDAES's controllers read, whether or not their outputs are listed as inputs."""
    own = {q: e for q, e in control.definition.items() if idaes.adapter(e.block).is_controller}
    return {q for e in own.values() for q in e.quantities & control.system.unknown} - own.keys()


def _possible_filters(control: ControlSystem, readers: Collection[Quantity]) -> set[Quantity]:
    """Return the open states that may be filters. One that drives every limit is physical."""
    found = control.open_states & control.upstream(readers)
    drive_all = set(filter(control.has_a_controllers_form, found))
    found -= control.upstream(control.guarded) - drive_all
    for guarded in control.guarded:
        if drive_all:
            drive_all &= control.upstream([guarded])
    return found - drive_all


def _is_derived(control: ControlSystem, signal: Quantity) -> bool:
    """Whether a signal may have its own transmitter, as a flow computed from a valve may."""
    if signal in control.laws.values():
        return False
    equation, read = control.definition[signal], control.read_by([signal])
    has_an_input = not control.system.inputs.keys().isdisjoint(equation.quantities)
    is_curved = not is_linear(control.extraction.residual(equation))
    return (has_an_input or is_curved) and read.isdisjoint(control.controller_states)


def _transmitters(control: ControlSystem, signals: Iterable[Quantity]) -> set[Quantity]:
    """Return the signals that are identical copies of one variable. Each can fail alone."""
    copies = defaultdict(set)
    for signal in signals:
        if signal.at and (original := control.original(signal)) is not None:
            copies[original[0], control.extraction.value(signal)].add(signal)
    return {signal for same in copies.values() if len(same) > 1 for signal in same}
