"""Tells specifications and control laws from physics, and refuses where that is not clear."""

from __future__ import annotations

from collections import Counter

from ..annotation.components import is_a
from ..errors import ModelError, listing
from . import idaes
from .elimination import is_negligible
from .equations import Equation
from .quantities import Quantity
from .structure import Matching
from .system import System
from .trees import renamed


class Specifications:
    """Takes equations out of the system, and records each in the system's `left_out`."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._uses = Counter(q for equation in system.equations for q in equation.quantities)

    def cut_controllers(self) -> None:
        """A controller that drives an input is that input's law, and is cut during a fault."""
        system = self._system
        for equation in list(system.equations):
            if is_a(equation.block, "PIDControllerData") and equation.name.endswith(".mv_eqn"):
                driven = system.quantities.of(equation.block.manipulated_var.values())
                if driven in system.inputs:
                    self._take_as_law(equation, driven)

    def drop_bare(self) -> None:
        """Leave out equalities that hold an input, a disturbance or a limited variable still."""
        system = self._system
        limited = {unit.keys[key] for unit in system.units for key in unit.roles.limits}
        for equation in list(system.equations):
            unknown = equation.quantities & system.unknown
            if not unknown:
                self._check_settled(equation)
            if not unknown or (unknown <= limited and equation.at and self._is_pin(equation)):
                system.equations.remove(equation)
                if _is_the_users(equation):
                    system.reader.left_out["specifications"][equation.name] = None

    def _check_settled(self, equation: Equation) -> None:
        """An equation with no unknown must not be what carries an input on to the plant."""
        system = self._system
        moving = [q for q in equation.quantities if self._moves(q)]
        if equation.is_stream and not is_negligible(system.values.expression(equation)):
            names = listing(sorted(quantity.name for quantity in equation.quantities))
            raise ModelError(
                f"{equation.name} joins {names}, which are each fixed, an input or a disturbance. "
                "Set the stream at one end only."
            )
        timeless = all(None in quantity.at for quantity in moving)
        if moving and (held := self._held_results(equation, timeless)):
            raise ModelError(
                f"{equation.name} ties {listing(held)}, which is fixed, to "
                f"{listing(sorted(q.name for q in moving))}, which can move. If the equation is "
                "physics, unfix the variable; either can be named in "
                "annotate(specifications=[...])."
            )

    def _moves(self, quantity: Quantity) -> bool:
        return quantity in self._system.inputs or quantity.name in self._system.stated_disturbances

    def _held_results(self, equation: Equation, timeless_too: bool = False) -> list[str]:
        """Fixed variables of the physics that this equation may be meant to compute."""
        system = self._system
        return sorted(
            q.name
            for q in equation.quantities - system.unknown
            if q.is_variable and q.name not in system.values.moving and self._uses[q] > 1
            if timeless_too or None not in q.at
            if not idaes.in_state_block(q) or idaes.is_outlet(q) or not _is_the_users(equation)
        )

    def _is_pin(self, equation: Equation) -> bool:
        """Whether the user wrote it, to set one unknown from data that mean nothing else."""
        return (
            len(equation.quantities & self._system.unknown) == 1
            and not any(map(self._moves, equation.quantities))
            and _is_the_users(equation)
            and not self._held_results(equation)
        )

    def _driven_input(self, equation: Equation) -> Quantity | None:
        """The input that the equation would be the law of. The physics must use it elsewhere."""
        inputs = [q for q in equation.quantities if q in self._system.inputs]
        has_rate = any(q.state is not None for q in equation.quantities)
        if len(inputs) != 1 or has_rate or self._uses[inputs[0]] < 2:
            return None
        return None if self._held_results(equation) else inputs[0]

    def leave_out(
        self, matching: Matching[Equation], spare: list[Equation], roots: set[str]
    ) -> None:
        """A specification is still one equation too many when the states are taken as known."""
        system = self._system
        involved = matching.overdetermined(spare)
        algebraic = {
            e: {q.name for q in e.quantities & system.unknown - system.states}
            for e in system.equations
            if e in involved
        }
        given_states = Matching(algebraic)
        crowded = given_states.overdetermined(given_states.spare_rows())
        suspects = [e for e in algebraic if e in crowded and _is_the_users(e)]
        chosen = [e for e in suspects if self._is_pin(e) or self._driven_input(e) is not None]

        rest = Matching({e: names for e, names in matching.incidence.items() if e not in chosen})
        physics = rest.upstream(roots)
        others = Matching({e: names for e, names in algebraic.items() if e not in chosen})

        def is_clear(equation: Equation) -> bool:
            """No other equation of the user's could go instead and change the dynamics."""
            behind = (others.row_of.get(name) for name in others.upstream(algebraic[equation]))
            has_rival = any(row is not None and _is_the_users(row) for row in behind)
            return not has_rival or physics.isdisjoint(algebraic[equation])

        if not chosen or len(rest.row_of) < len(matching.row_of) or not all(map(is_clear, chosen)):
            raise self._ambiguous(
                suspects or list(filter(_is_the_users, algebraic)) or spare, spare
            )
        for equation in chosen:
            if (driven := self._driven_input(equation)) is not None:
                self._take_as_law(equation, driven)
            else:
                system.equations.remove(equation)
                system.reader.left_out["specifications"][equation.name] = None

    def _ambiguous(self, suspects: list[Equation], spare: list[Equation]) -> ModelError:
        names = [e.name for e in suspects]
        names += dict.fromkeys(
            f"the fixed {name}" for e in suspects for name in self._held_results(e)
        )
        return ModelError(
            f"The model has {len(spare)} equation(s) too many, and it is not clear which are "
            f"specifications: {listing(names, 10)}. Name the targets, whether constraints or fixed "
            "variables, in annotate(specifications=[...]). An input or a disturbance must not be "
            "something that the model computes."
        )

    def _take_as_law(self, equation: Equation, driven: Quantity) -> None:
        system = self._system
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
        variants = {
            when: renamed(t, driven.name, law.name) for when, t in equation.variants.items()
        }
        quantities = equation.quantities - {driven} | {law}
        system.equations.append(
            Equation(equation.name, equation.block, tree, quantities, variants=variants)
        )
        system.reader.left_out["controllers, which serve as laws and are cut in a fault"][
            equation.name
        ] = None


def _is_the_users(equation: Equation) -> bool:
    invented = not equation.at and equation.block is not None
    return not (equation.is_stream or invented or idaes.is_internal(equation.block))
