"""The annotated model as one system of equations, with each quantity's role."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import ComponentUID, TransformationFactory, Var, value
from pyomo.core.base.block import BlockData
from pyomo.dae import ContinuousSet

from ..algebra.expression import exact
from ..annotation.components import flowsheet_time, is_a
from ..annotation.keys import Found
from ..annotation.statement import Roles, Rule, annotation_of, resolve
from ..errors import ModelError, first_line, listing
from . import arcs, idaes, steady
from .equations import Equation, EquationReader, physical_blocks
from .probing import Probe
from .quantities import Quantities, Quantity
from .trees import TreeReader
from .values import Values


@dataclass
class Unit:
    """An annotated block, with the quantity behind each of its keys and rules."""

    name: str
    roles: Roles
    keys: dict[str, Quantity] = field(default_factory=dict)
    barrier: Quantity | None = None
    laws: dict[str, Quantity] = field(default_factory=dict)


class System:
    """Reads the model, or a copy of it where reading would add components.

    `design` variables stay symbols, ranging over their bounds. `held` ones are read as if fixed.
    """

    def __init__(self, model: Any, design: Sequence[Any] = (), held: Sequence[Any] = ()) -> None:
        if not isinstance(model, BlockData):
            raise ModelError(f"Expected a Pyomo model, got {type(model).__name__}.")
        self.original = model.model() or model
        self.model, self.blocks = _workable(self.original)
        annotated = [block for block in self.blocks if annotation_of(block) is not None]
        if not annotated:
            raise ModelError(
                f"Nothing in the model {self.original.name} is annotated. Call "
                "pyomo_resilience.annotate(unit, limits=..., inputs=...) on an active block first."
            )
        self.time = next((t for b in annotated if (t := flowsheet_time(b)) is not None), None)
        self.units = [Unit(b.name, resolve(b, annotation_of(b))) for b in annotated]  # type: ignore[arg-type]
        clock = self._clock()
        self.times = list(clock)
        self._is_discretised = not isinstance(clock, ContinuousSet) or bool(
            clock.get_discretization_info()
        )
        self.quantities = Quantities(self.model, self.time)
        self.inputs: dict[Quantity, tuple[Unit, str]] = {}
        self.equations: list[Equation] = []
        trees = TreeReader(self.quantities, self.original)
        self.values = Values(trees, self._is_discretised)
        self._probe = Probe(self.blocks, self.time, self.times)
        self.unknown = self.values.unknown
        self.reader = EquationReader(trees, self.times, self.values.moving, self._probe)

        # Variables that reading adds to the copy have no solved values.
        copied = self.model is not self.original
        self.added = {id(v) for v in self.model.component_objects(Var)} if copied else set()
        self._read_roles()
        self.stated_disturbances = set(self.values.disturbances)
        self._read_design(design)
        self._read_equations()
        if copied:
            self.added ^= {id(v) for v in self.model.component_objects(Var)}
        self._classify({self._quantity_of(data) for data in held})
        if not self._is_discretised:
            self._check_parameters()

    def _check_parameters(self) -> None:
        for param in self._probe.unsettled_parameters():
            names = (
                {self.quantities.locate(d)[0].name for d in param.values()}
                if param.mutable
                else {""}
            )
            if not names <= self.values.moving:
                raise ModelError(
                    f"{param.name} takes other values between the time points, and the model is "
                    "not discretised. Discretise it, or make the Param mutable and list it under "
                    "disturbances."
                )

    def _clock(self) -> Any:
        if self.time is not None:
            return self.time
        sets = [
            s for b in self.blocks for s in b.component_objects(ContinuousSet, descend_into=False)
        ]
        if not sets:
            raise ModelError(
                f"{self.units[0].name} has no dynamics. Write its balances with a ContinuousSet "
                "and DerivativeVars from pyomo.dae, or use IDAES control volumes."
            )
        indexing = {id(s) for unit in self.units for s in _sets_of(unit.roles)}
        sets = [s for s in sets if id(s) in indexing] or sets
        if any(list(s) != list(sets[0]) for s in sets):
            raise ModelError(
                f"The continuous sets {listing(s.name for s in sets)} differ, so there is no one "
                "time. Index every unit by one time set; spatial domains are not supported."
            )
        return sets[0]

    def _quantity_of(self, data: Any) -> Quantity:
        if self.model is not self.original:
            data = ComponentUID(data).find_component_on(self.model)
        return self.quantities.locate(data)[0]

    def _read_roles(self) -> None:
        stated = [
            (unit, key, entry.found)
            for unit in self.units
            for group in (
                unit.roles.limits,
                unit.roles.inputs,
                unit.roles.envelope,
                unit.roles.disturbances,
            )
            for key, entry in group.items()
        ]
        plain = [entry for entry in stated if not entry[2].sample.is_expression_type()]
        for _, _, found in plain:
            self.quantities.call_it(found.sample, found.name)
        for unit, key, found in plain:
            unit.keys[key] = self.quantities.of(found.at.values())
        for unit in self.units:
            for key in unit.roles.inputs:
                other, other_key = self.inputs.setdefault(unit.keys[key], (unit, key))
                if (other.name, other_key) != (unit.name, key):
                    raise ModelError(
                        f"{unit.keys[key].name} is an input of both {other.name} and {unit.name}. "
                        "Keep it in one: the other then takes it as a disturbance by itself."
                    )
        for unit in self.units:
            for key, entry in unit.roles.disturbances.items():
                if unit.keys[key] in self.inputs:
                    raise ModelError(
                        f"disturbances of {unit.name}: {entry.found.name} is already an input of "
                        f"{self.inputs[unit.keys[key]][0].name}. Give it one role."
                    )
                self.values.widen(unit.keys[key].name, [entry.lo, entry.hi])
        self.values.moving |= {
            quantity.name for quantity in self.inputs
        } | self.values.disturbances.keys()
        for unit, key, found in stated:
            if key not in unit.keys:
                unit.keys[key] = self._defined(found.name, unit, found.at, found.name)
            if unit.keys[key].state is not None and unit.keys[key].name in self.values.moving:
                raise ModelError(f"{found.name} is a derivative. Name what drives it instead.")
        for unit in self.units:
            annotation = unit.roles.annotation
            if annotation.barrier is not None:
                unit.barrier = self._from_rule(f"barrier of {unit.name}", unit, annotation.barrier)
            for key, rule in annotation.controller.items():
                unit.laws[key] = self._from_rule(f"controller[{key!r}] of {unit.name}", unit, rule)

    def _defined(self, name: str, unit: Unit, exprs: dict[Any, Any], label: str) -> Quantity:
        if name not in self.quantities:
            quantity = self.quantities.invent(name, unit.roles.unit)
            self.equations.append(self.reader.definition(quantity, exprs, label))
        return self.quantities[name]

    def _from_rule(self, name: str, unit: Unit, rule: Rule) -> Quantity:
        try:
            exprs = {t: rule(unit.roles.unit, t) for t in self.times}
        except Exception as error:  # the user's rule may raise anything
            raise ModelError(
                f"{name}: the rule failed ({type(error).__name__}: {first_line(error)}). It is "
                "called as rule(unit, t) and must return a Pyomo expression; write branches "
                "with Expr_if."
            ) from error
        for expr in exprs.values():
            numeric = type(expr) in native_numeric_types or isinstance(expr, float | int)
            if not numeric and not (
                getattr(expr, "is_numeric_type", bool)() and not expr.is_indexed()
            ):
                raise ModelError(f"{name}: the rule returned {expr!s}. Return one expression at t.")
        if not self._is_discretised and self._probe.calls_for_time(partial(rule, unit.roles.unit)):
            raise ModelError(f"{name}: the rule uses time itself. Use t only as an index.")
        return self._defined(name, unit, exprs, name)

    def _read_design(self, design: Sequence[Any]) -> None:
        for data in design:
            lo, hi = data.bounds
            if lo is None or hi is None:
                raise ModelError(f"The design variable {data.name} needs both bounds. Set them.")
            quantity = self._quantity_of(data)
            if quantity.name in self.values.moving:
                raise ModelError(
                    f"{data.name} is an input or a disturbance, and so cannot be a design "
                    "variable. To size an actuator, put design variables in the ends of its range."
                )
            ends = [exact(lo), exact(hi), *self.values.design.get(quantity.name, ())]
            self.values.design[quantity.name] = min(ends), max(ends)
        self.values.moving |= self.values.design.keys()

    def _read_equations(self) -> None:
        self.steady = list(steady.steady_volumes(self.blocks, (u.roles.unit for u in self.units)))
        holdups = {volume: steady.holdups(volume) for volume in self.steady}
        self.arcs = arcs.arcs_in(self.blocks)
        self.marked = {id(part) for unit in self.units for part in unit.roles.specifications}
        expanded = {id(arc.expanded_block) for arc in self.arcs}
        blocks = self.blocks if self.model is self.original else list(physical_blocks(self.model))
        equalities = list(self.reader.constraints(blocks, self.marked, expanded))
        for arc in self.arcs:
            if arc.expanded_block is None:
                equalities += arcs.equalities(arc, self.time)
        physics = self.reader.equations(equalities)
        self.equations += physics
        by_name = {equation.name: equation for equation in physics}
        for volume, found in holdups.items():
            if isinstance(found, str):
                for equation in physics:
                    if equation.block is volume:
                        equation.refusal = found
                continue
            for holdup in found:
                if balance := by_name.get(self.quantities.place(holdup.balance)[0]):
                    self.equations.append(steady.add_accumulation(holdup, balance, self.reader))

    def _classify(self, held: set[Quantity]) -> None:
        """A fixed state is still a state: its value becomes an equation that may be left out."""
        self.states = {q.state for e in self.equations for q in e.quantities if q.state is not None}
        limited = {unit.keys[key] for unit in self.units for key in unit.roles.limits}
        for quantity in list(self.quantities.values()):
            if quantity.name in self.values.moving:
                if quantity in self.states:
                    raise ModelError(
                        f"{quantity.name} is a state, so it cannot be an input, a disturbance or "
                        "a design variable. Name what drives it, or give it an envelope."
                    )
                continue
            later = [
                d for t, d in quantity.at.items() if t != self.times[0]
            ] or quantity.at.values()
            fixed = quantity.at and (quantity in held or all(data.is_fixed() for data in later))
            if not fixed or quantity.state is not None:
                self.unknown.add(quantity)
                continue
            data = [d for d in quantity.at.values() if quantity in held or d.is_fixed()]
            numbers = [value(d, exception=False) for d in data]
            if quantity in held and None not in numbers and _is_steady(numbers):
                numbers = numbers[:1]
            if quantity.is_variable and (quantity in limited or id(quantity.sample) in self.marked):
                self.unknown.add(quantity)
                self.reader.left_out["fixed values that are specifications"][quantity.name] = None
            elif quantity in self.states or (
                quantity not in held and quantity.is_variable and idaes.coordinate_rank(quantity)
            ):
                self.unknown.add(quantity)
                pins = [("==", quantity.name, value(d, exception=False)) for d in later]
                name = f"the fixed value of {quantity.name}"
                self.equations.append(
                    Equation(name, None, pins[0], {quantity}, variants=dict(enumerate(pins)))
                )
            else:
                self.values.numbers[quantity.name] = numbers


def _is_steady(numbers: list[float]) -> bool:
    """A solver ties the time points of a design variable only to within its tolerance."""
    return max(numbers) - min(numbers) <= 1e-6 * max(map(abs, numbers))


def _sets_of(roles: Roles) -> list[Any]:
    founds: list[Found] = [s.found for s in (*roles.limits.values(), *roles.envelope.values())]
    components = [f.sample.parent_component() for f in founds if f.sample.is_component_type()]
    return [
        s
        for c in components
        if c.is_indexed()
        for s in c.index_set().subsets(expand_all_set_operators=False)
    ]


def _workable(model: Any) -> tuple[Any, list[Any]]:
    """IDAES builds properties when they are asked for, and expanding arcs adds constraints."""
    blocks = list(physical_blocks(model))
    expand = any(map(arcs.needs_expanding, arcs.arcs_in(blocks)))
    if not expand and not any(is_a(block, "ProcessBlockData") for block in blocks):
        return model, blocks
    copy = model.clone()
    if expand:
        try:
            TransformationFactory("network.expand_arcs").apply_to(copy)
        except (ValueError, KeyError) as error:
            raise ModelError(f"The arcs of {model.name} cannot be expanded: {error}") from error
    return copy, list(physical_blocks(copy))
