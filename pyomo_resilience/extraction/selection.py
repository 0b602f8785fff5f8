"""The equations that the annotated quantities depend on, less the specifications among them."""

from __future__ import annotations

from typing import Any

from ..annotation.components import is_a, spatial
from ..errors import ModelError, listing
from . import idaes
from .elimination import is_negligible
from .equations import Equation
from .quantities import Quantity
from .structure import Matching
from .system import System
from .trees import renamed


def select(system: System, roots: set[Quantity]) -> list[Equation]:
    """As many equations as they have unknowns, counting a state and its derivative as one."""
    roots = roots | {law for unit in system.units for law in unit.laws.values()}
    while True:
        matching = _matching(system)
        needed = _needed(system, matching, roots)
        spare = [
            row
            for row in matching.spare_rows()
            if not needed.isdisjoint(matching.upstream(matching.incidence[row]))
        ]
        if not spare:
            break
        _leave_out_specifications(system, matching, spare)
        roots |= {law for unit in system.units for law in unit.laws.values()}
    rows = {matching.row_of[name] for name in needed if name in matching.row_of}
    equations = [equation for equation in system.equations if equation in rows]
    _refuse_unsupported_blocks(equations)
    for name in sorted(needed):
        if system.quantities[name].in_space:
            raise spatial(name)
    if free := needed - matching.row_of.keys():
        raise _free_variables(system, matching, free)
    for equation in equations:
        for quantity in _timeless(system, equation) if equation.by_time else ():
            source = matching.row_of[quantity.name]
            if any(None not in q.at for q in source.quantities & system.unknown):
                raise _free_variables(system, matching, {quantity.name})
    return equations


def cut_controllers(system: System) -> None:
    """A controller that drives an input is that input's law, and is cut during a fault."""
    for equation in list(system.equations):
        if is_a(equation.block, "PIDControllerData") and equation.name.endswith(".mv_eqn"):
            driven = system.quantities.of(equation.block.manipulated_var.values())
            if driven in system.inputs:
                _take_as_law(system, equation, driven)


def drop_bare_specifications(system: System) -> None:
    """Leave out equalities that hold an input, a disturbance or a limited variable at a value."""
    limited = {unit.keys[key] for unit in system.units for key in unit.roles.limits}
    for equation in list(system.equations):
        unknown = equation.quantities & system.unknown
        if not unknown and equation.is_stream:
            _check_fixed_stream(system, equation)
        pins_limit = len(unknown) == 1 and unknown <= limited and _is_pin(system, equation)
        if not unknown or (pins_limit and equation.at):
            system.equations.remove(equation)
            if not equation.is_stream and not idaes.is_internal(equation.block):
                system.reader.left_out["specifications"][equation.name] = None


def _check_fixed_stream(system: System, equation: Equation) -> None:
    if not is_negligible(system.values.expression(equation)):
        names = listing(sorted(quantity.name for quantity in equation.quantities))
        raise ModelError(
            f"{equation.name} joins {names}, which are each fixed, an input or a disturbance. "
            "Set the stream at one end only."
        )


def _is_pin(system: System, equation: Equation) -> bool:
    """Whether it sets one unknown from fixed data, and was written by the user."""
    varying = {q for q in equation.quantities if q in system.unknown or q in system.inputs}
    disturbed = any(q.name in system.values.disturbances for q in equation.quantities)
    return len(varying) == 1 and not disturbed and _is_the_users(equation)


def _is_the_users(equation: Equation) -> bool:
    invented = not equation.at and equation.block is not None
    return not (equation.is_stream or invented or idaes.is_internal(equation.block))


def _timeless(system: System, equation: Equation) -> set[Quantity]:
    return {q for q in equation.quantities if None in q.at and q in system.unknown}


def _matchable(system: System, equation: Equation) -> set[Quantity]:
    """An equation that holds at every time cannot determine a variable that has no time."""
    unknown = equation.quantities & system.unknown
    if None in equation.at or (len(system.times) == 1 and not equation.by_time):
        return unknown
    return unknown - _timeless(system, equation)


def _matching(system: System) -> Matching[Equation]:
    return Matching(
        {e: {(q.state or q).name for q in _matchable(system, e)} for e in system.equations}
    )


def _needed(system: System, matching: Matching[Equation], roots: set[Quantity]) -> set[str]:
    needed = matching.upstream((q.state or q).name for q in roots if q in system.unknown)
    rows = [matching.row_of[name] for name in needed if name in matching.row_of]
    return needed | matching.upstream(q.name for row in rows for q in _timeless(system, row))


def _refuse_unsupported_blocks(equations: list[Equation]) -> None:
    blocks = {id(b): b for e in equations for b in (e.block, *(q.block for q in e.quantities))}
    problems = [p for block in blocks.values() if block is not None and (p := idaes.refusal(block))]
    if problems := problems or [e.refusal for e in equations if e.refusal]:
        raise ModelError(min(problems))


def _leave_out_specifications(
    system: System, matching: Matching[Equation], spare: list[Equation]
) -> None:
    """A specification is still one equation too many when the states are taken as known."""
    suspects = [e for e in system.equations if e in matching.overdetermined(spare)]
    given_states = Matching(
        {e: {q.name for q in _matchable(system, e) - system.states} for e in suspects}
    )
    crowded = given_states.overdetermined(given_states.spare_rows())
    suspects = [e for e in suspects if e in crowded and _is_the_users(e)]
    pins = [e for e in suspects if _is_pin(system, e)]
    laws = [e for e in suspects if _driven_input(system, e) is not None]
    on_states = [e for e in pins if e.quantities & system.states]
    for chosen in (pins + laws, laws + on_states):
        rest = Matching({e: names for e, names in matching.incidence.items() if e not in chosen})
        if chosen and len(rest.row_of) == len(matching.row_of):
            break
    else:
        names = listing(e.name for e in suspects or spare)
        raise ModelError(
            f"The model has {len(spare)} equation(s) too many, and it is not clear which are "
            f"specifications: {names}. Name them, or the fixed variables that are targets, in "
            "annotate(specifications=[...]). An input or a disturbance must not be something "
            "that the model computes."
        )
    for equation in chosen:
        if (driven := _driven_input(system, equation)) is not None:
            _take_as_law(system, equation, driven)
        else:
            system.equations.remove(equation)
            system.reader.left_out["specifications"][equation.name] = None


def _driven_input(system: System, equation: Equation) -> Quantity | None:
    inputs = [q for q in equation.quantities if q in system.inputs]
    has_rate = any(q.state is not None for q in equation.quantities)
    return inputs[0] if len(inputs) == 1 and not has_rate else None


def _take_as_law(system: System, equation: Equation, driven: Quantity) -> None:
    unit, key = system.inputs[driven]
    system.equations.remove(equation)
    if key in unit.roles.annotation.controller:
        system.reader.left_out["laws that controller= replaces"][equation.name] = None
        return
    if key in unit.laws:
        raise ModelError(
            f"Both {unit.laws[key].name} and {equation.name} set {driven.name}. Deactivate one."
        )
    law = unit.laws[key] = system.quantities.invent(f"the law {equation.name}", equation.block)
    system.unknown.add(law)
    tree = renamed(equation.tree, driven.name, law.name)
    variants = {when: renamed(t, driven.name, law.name) for when, t in equation.variants.items()}
    quantities = equation.quantities - {driven} | {law}
    system.equations.append(
        Equation(equation.name, equation.block, tree, quantities, variants=variants)
    )
    system.reader.left_out["controllers, which serve as laws and are cut in a fault"][
        equation.name
    ] = None


def _free_variables(system: System, matching: Matching[Equation], free: set[str]) -> ModelError:
    """Any of many variables could be the free one: name those that no equation looks meant for."""
    meant: set[Any] = set()
    for equation in system.equations:
        sides = [side for side in equation.tree[1:] if isinstance(side, str)]
        meant.update(
            sides[-1:] if equation.is_stream else sides[:1] if sides == [equation.tree[1]] else ()
        )
    ranked = []
    for name in sorted(matching.underdetermined(free)):
        quantity = system.quantities[name]
        if problem := idaes.refusal(quantity.block):
            return ModelError(problem)
        shown = idaes.public_name(quantity) if idaes.is_internal(quantity.block) else name
        rank = (quantity in system.states or not quantity.at, shown is None, name in meant)
        ranked.append((rank, name if shown in (None, name) else f"{shown} ({name})"))
    best = min(ranked)[0]
    names = [name for rank, name in sorted(ranked) if rank == best]
    subject = (
        f"{listing(names)} {'is' if len(names) == 1 else 'are'} free"
        if len(names) <= len(free)
        else f"{len(free)} of {listing(names)} must be free"
    )
    return ModelError(
        f"{subject}: neither fixed at every time, nor determined by an equation, nor an input or "
        "a disturbance. Fix it (after discretising), or list it under inputs or disturbances."
    )
