"""The annotated model as one system of equations, with each quantity's role."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core import Var

from pyomo_resilience.errors import ModelError
from pyomo_resilience.numerics.algebra.expression import exact
from pyomo_resilience.numerics.bounds.obligation import Range
from pyomo_resilience.reading.annotation import rules
from pyomo_resilience.reading.annotation.components import flowsheet_time, is_a
from pyomo_resilience.reading.annotation.expressions import data_in
from pyomo_resilience.reading.annotation.holdups import WELL_MIXED
from pyomo_resilience.reading.annotation.keys import ResolvedKey, find
from pyomo_resilience.reading.annotation.resolution import Roles, annotation_of, resolve

from . import idaes
from .assumptions import Assumption
from .components import accumulation, arcs
from .components.cubic_roots import CubicRoots
from .components.equations import Equation, EquationReader, physical_blocks, resilience_blocks
from .components.expression_trees import TreeReader
from .components.quantities import Quantities, Quantity
from .components.working_copy import WorkingCopy, refuse_a_block_if_scaled
from .idaes.control_volumes import state_held_volumes
from .idaes.conversions import restate_conversions
from .idaes.equilibrium import equal_temperatures
from .options import Exposure, Purpose
from .phases.columns import Column, as_operated, is_a_column
from .phases.regimes import Regimes
from .reduction.values import Values
from .structure.decisions import VariableRoles, decisions_of
from .time_dependence.probing import Probe, TimeUse
from .time_dependence.time_grid import TimeGrid


@dataclass
class Unit:
    """An annotated block, with the quantity behind each of its keys and rules."""

    name: str
    roles: Roles
    keys: dict[str, Quantity] = field(default_factory=dict)
    barrier: Quantity | None = None
    margin: float | None = None
    laws: dict[str, Quantity] = field(default_factory=dict)
    # What the rules give at each time: the laws by key, and the barrier under None.
    called: dict[str | None, dict[Any, Any]] = field(default_factory=dict)

    @property
    def has_start(self) -> bool:
        return self.roles.annotation.start is not None


class System:
    """`design` variables stay symbols within their bounds. `held` ones are read as if fixed.

    `parameters` are fixed data that stay symbols too, each with its range. `named` has the quantity
    for each name in the exposure.
    """

    def __init__(
        self,
        model: Any,
        design: Sequence[Any] | None,
        held: Sequence[Any],
        purpose: Purpose,
        exposure: Exposure,
        parameters: Sequence[tuple[Any, float, float]] = (),
    ) -> None:
        self.purpose, self.exposure = purpose, exposure
        self.named: dict[str, Quantity] = {}
        self.kept: dict[str, Range | None] = {}  # what is set and is no input, until it is set
        # The starts that a design has moved with the operating point, by unit and key.
        self.moved: dict[str, dict[str, tuple[float, float]]] = {}
        for block in () if purpose is Purpose.BANDS else resilience_blocks(model):
            self.moved |= block.adopted_starts()
            parameters = [*parameters, *block.symbols_wanted()]
        self.working_copy = space = WorkingCopy.of(model)
        self.original, self.model = space.original, space.model
        if design is not None:
            refuse_a_block_if_scaled(space.blocks)
        self.units = self._annotated_units()
        self.blocks = space.blocks
        self._operate_columns()
        self.time_grid = TimeGrid.of(self.blocks, [unit.roles for unit in self.units])
        self.time, self.times = self.time_grid.flowsheet_time, self.time_grid.times
        self.quantities = Quantities(self.model, self.time)
        self.inputs: dict[Quantity, tuple[Unit, str]] = {}
        self.equations: list[Equation] = []
        self.definitions: dict[Quantity, dict[Any, Any]] = {}  # Pyomo's expression at each time
        self.written_laws: dict[Quantity, dict[Any, Any]] = {}  # each law's original equality
        self._companions: dict[str, set[str]] = {}
        trees = TreeReader(self.quantities)
        self.values = Values(trees, self.time_grid)
        self.unknown = self.values.unknown
        self.probe = Probe(self.blocks, self.time, self.times)
        self.reader = EquationReader(
            trees, self.time_grid, self.values.moving, self.probe, space.to_working_copy
        )

        # Variables that reading adds to the copy have no solved values.
        self.added = {id(v) for v in self.model.component_objects(Var)} if space.is_copy else set()
        self._read_keys()
        if purpose is not Purpose.BANDS:
            self._read_starts()
            self._read_measurements()
        self._read_rules()
        self.stated_disturbances = dict(self.values.disturbances)
        self._read_design(design or ())
        self._read_parameters(parameters)
        self.marked = {id(part) for unit in self.units for part in unit.roles.specifications}
        self.limited = {unit.keys[key] for unit in self.units for key in unit.roles.limits}
        self.held = {self.quantities.locate(space.counterpart(data))[0] for data in held}
        self.arcs = arcs.arcs_in(self.blocks)
        # A ResilienceBlock is built before the solve, which will still move every free variable.
        self.decisions = self._fix_decisions() if design is None else []
        self._read_equations()
        self._read_cubic_roots()
        if space.is_copy:
            self.added ^= {id(v) for v in self.model.component_objects(Var)}
        self.states = {q.state for e in self.equations for q in e.quantities if q.state is not None}
        self.stated_ends = [
            (where, self.quantities.locate(space.counterpart(data))[0])
            for unit in self.units
            for where, data in _stated_ends(unit)
        ]
        self.assumptions = self.values.assumptions
        self.assumptions += [each for column in self.columns for each in column.assumptions()]
        # They had to move while the equations were read. Now they are sorted as any other data.
        self.values.moving -= self._only_set

    def companions(self, names: set[str]) -> set[str]:
        """Return the quantities that must be extracted with these, such as a regime's margins."""
        return {
            other for name in names & self._companions.keys() for other in self._companions[name]
        }

    def _annotated_units(self) -> list[Unit]:
        """Resolve each annotation against the model as it was when annotated: scaled or not."""
        space, scaling = self.working_copy, self.working_copy.scaling
        units = {}
        for block in space.annotated:
            annotation = annotation_of(block)
            if annotation is not None and annotation.after_scaling and scaling is not None:
                unit = units[id(block)] = Unit(block.name, resolve(block, annotation))
                self._call_rules(unit, TimeGrid.of(space.blocks, [unit.roles]).times)
                for key, exprs in unit.called.items():
                    factor = 1.0 if key is None else scaling.of_key(unit.roles.inputs[key])
                    for when, expr in exprs.items():
                        exprs[when] = scaling.unscaled(space.to_working_copy(expr)) / factor
                unit.roles = scaling.restated(unit.roles)
        space.prepare()
        return [
            units.get(id(block)) or Unit(block.name, resolve(block, annotation))
            for block in space.annotated
            if (annotation := annotation_of(block)) is not None
        ]

    def _operate_columns(self) -> None:
        for unit in (unit for unit in self.units if is_a_column(unit.roles)):
            settings = {name: self._find(name).sample for name, _ in self.exposure.settings}
            caused = ComponentSet(settings[name] for name in self.exposure.causes)
            is_known = self.purpose is Purpose.TUBES
            set_ = ComponentSet(settings.values()) if is_known else None
            unit.roles = as_operated(unit.roles, caused, set_)

    @staticmethod
    def _rules(roles: Roles) -> dict[str | None, tuple[str, Callable[[Any], Any]]]:
        found: dict[str | None, tuple[str, Callable[[Any], Any]]] = {}
        if roles.annotation.barrier is not None:
            found[None] = rules.barrier_name(roles), partial(rules.barrier_at, roles)
        for key in roles.annotation.controller:
            found[key] = rules.law_name(roles, key), partial(rules.law_at, roles, key)
        return found

    def _call_rules(self, unit: Unit, times: list[Any]) -> None:
        for key, (_, rule) in self._rules(unit.roles).items():
            unit.called[key] = {when: rule(when) for when in times}
        unit.margin = rules.margin_of(unit.roles, times[-1])

    def _read_keys(self) -> None:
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
            self.quantities.set_alias(found.sample, found.name)
        for unit, key, found in plain:
            unit.keys[key] = self.quantities.of(found.at.values())
        self._read_what_moves()
        self._read_settings()
        for unit, key, found in stated:
            if key not in unit.keys:
                unit.keys[key] = self._defined(found.name, unit, found.at)
            if unit.keys[key].state is not None and unit.keys[key].name in self.values.moving:
                raise ModelError(f"{found.name} is a derivative. Name what drives it instead.")

    def _read_what_moves(self) -> None:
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
        self.values.moving |= {q.name for q in self.inputs} | self.values.disturbances.keys()

    def _find(self, name: str) -> ResolvedKey:
        """By its full name, which was checked against the model when the scenario was resolved."""
        times = (time for time in map(flowsheet_time, self.blocks) if time is not None)
        return find(self.model, name, "scenarios", next(times, None))

    def _read_settings(self) -> None:
        for name, _ in self.exposure.settings:
            found = self._find(name)
            self.quantities.set_alias(found.sample, name)
            self.named[name] = self.quantities.of(found.at.values())
        self._only_set = {q.name for q in self.named.values()} - self.values.moving
        self.values.moving |= self._only_set

    def _read_starts(self) -> None:
        for unit in self.units:
            start = dict(unit.roles.start)
            for key, (lo, hi) in self.moved.get(unit.name, {}).items():
                start[key] = replace(start[key], lo=lo, hi=hi)
            unit.roles = replace(unit.roles, start=start)
            for key, entry in start.items():
                if key not in unit.keys:
                    unit.keys[key] = self._quantity(entry.found, unit)

    def _read_measurements(self) -> None:
        unit = self.units[0]  # among a unit's keys, so that an assumption about it is reported
        for name in self.exposure.measured:
            quantity = self._quantity(self._find(name), unit)
            self.named[name] = unit.keys[f"the reading of {name}"] = quantity

    def _quantity(self, found: ResolvedKey, unit: Unit) -> Quantity:
        if found.sample.is_expression_type():
            return self._defined(found.name, unit, found.at)
        self.quantities.set_alias(found.sample, found.name)
        return self.quantities.of(found.at.values())

    def _read_rules(self) -> None:
        for unit in self.units:
            is_called = bool(unit.called)
            if not is_called:
                self._call_rules(unit, self.times)
            for key, (name, _) in self._rules(unit.roles).items():
                annotation = unit.roles.annotation
                rule = annotation.barrier if key is None else annotation.controller[key]
                if self.time_grid.is_dynamic and rule is not None and not is_called:
                    use = self.probe.rule(partial(rule, unit.roles.unit)).use
                    if use > TimeUse.UNKNOWN or (use is TimeUse.END and len(self.times) == 2):
                        raise ModelError(
                            f"{name}: the rule uses time itself. Use t only as an index."
                        )
                quantity = self._defined(name, unit, unit.called[key])
                if key is None:
                    unit.barrier = quantity
                else:
                    unit.laws[key] = quantity

    def _defined(self, name: str, unit: Unit, exprs: dict[Any, Any]) -> Quantity:
        if name not in self.quantities:
            quantity = self.quantities.add_auxiliary(name, unit.roles.unit)
            self.definitions[quantity] = exprs
            self.equations.append(self.reader.definition(quantity, exprs, name))
        return self.quantities[name]

    def _read_design(self, design: Sequence[Any]) -> None:
        for data in design:
            lo, hi = data.bounds
            if lo is None or hi is None:
                raise ModelError(f"The design variable {data.name} needs both bounds. Set them.")
            quantity = self.quantities.locate(self.working_copy.counterpart(data))[0]
            if quantity.name in self.values.moving:
                raise ModelError(
                    f"{data.name} is an input or a disturbance, and so cannot be a design "
                    "variable. To size an actuator, put design variables in the ends of its range."
                )
            ends = [exact(lo), exact(hi), *self.values.design.get(quantity.name, ())]
            self.values.design[quantity.name] = min(ends), max(ends)
        self.values.moving |= self.values.design.keys()

    def _read_parameters(self, parameters: Sequence[tuple[Any, float, float]]) -> None:
        self.parameters: dict[str, Any] = {}  # by symbol, the first data that was given for it
        for data, lo, hi in parameters:
            name = self.quantities.locate(self.working_copy.counterpart(data))[0].name
            if name in self._only_set:  # it is a symbol already, until a scenario sets it
                self.values.widen(name, [lo, hi])
            elif name not in self.values.moving:  # an input or a disturbance has its own range
                self.parameters[name], self.values.design[name] = data, (exact(lo), exact(hi))
                self.values.moving.add(name)

    def _fix_decisions(self) -> list[Quantity]:
        """Fix the decisions of an optimised model at their values, for as long as it is read."""

        def data_of(quantities: Iterable[Quantity]) -> ComponentSet:
            return ComponentSet(data for quantity in quantities for data in quantity.at.values())

        moving = (self.quantities[name] for name in self.stated_disturbances)
        roles = VariableRoles(
            given=data_of([*self.inputs, *moving, *self.held]),
            set_by_scenarios=data_of(self.named[name] for name, _ in self.exposure.settings),
            limited=data_of(self.limited),
            marked=self.marked,
        )
        found = decisions_of(self.blocks, self.arcs, self.quantities, self.times, roles)
        for data in found.held:
            data.fix()
        if doubtful := [self.quantities.locate(data)[0] for data in found.doubtful]:
            self.values.assumptions.append(Assumption(found.doubt(), doubtful))
        return [self.quantities.locate(data)[0] for data in found.held]

    def _stepped(self) -> list[tuple[Any, float]]:
        """Return the variables that a scenario steps at time zero, with their new values."""
        return [
            (data, sum(ends) / 2)
            for name, ends in self.exposure.settings
            if ends and name in self.exposure.causes and self.named[name].is_variable
            for data in self.named[name].at.values()
        ]

    def _prepare_the_copy(self) -> None:
        roles = [unit.roles for unit in self.units]
        stepped = self._stepped()
        self.stepped = {self.quantities.locate(data)[0] for data, _ in stepped}
        extremes = ComponentMap((self.named[n].sample, ends) for n, ends in self.exposure.settings)
        self.columns = [Column(each, extremes) for each in roles if is_a_column(each)]
        absent = {key: phase for column in self.columns for key, phase in column.absent.items()}
        self.regimes = Regimes(self.blocks, self.arcs, roles, self.quantities, stepped, absent)
        pairs = [pair for block in self.blocks for pair in idaes.adapter(block).prepare(block)]
        pairs += [pair for column in self.columns for pair in column.finish()]
        for pair in (*self.regimes.companions, *pairs):
            name, other = (self.quantities.locate(data)[0].name for data in pair)
            self._companions.setdefault(name, set()).add(other)
        written = [block for block in self.blocks if not idaes.adapter(block).is_internal]
        is_design, moves = (
            partial(self._is_among, n) for n in (self.values.design, self.values.moving)
        )
        volumes = [block for block in self.blocks if is_a(block, WELL_MIXED)]
        self.conversions = {
            self.quantities.place(row)[0]: None
            for block in volumes
            for row in restate_conversions(block, written, self.marked, is_design, moves)
        }
        state_held_volumes(volumes, written)

    def _is_among(self, names: Collection[str], variable: Any) -> bool:
        return bool(names) and self.quantities.locate(variable)[0].name in names

    def _read_cubic_roots(self) -> None:
        equations = self.equations if self.reader.trees.has_met_a_root else []
        same = {
            self.quantities.locate(a)[0].name: self.quantities.locate(b)[0].name
            for a, b in (equal_temperatures(self.blocks) if equations else ())
        }
        self.cubic_roots = CubicRoots(equations, self.quantities, same)

    def _read_equations(self) -> None:
        annotated = {id(unit.roles.unit) for unit in self.units}
        self._prepare_the_copy()
        self.steady = [b for b in self.blocks if idaes.adapter(b).has_hidden_dynamics(b, annotated)]
        holdups = {volume: idaes.adapter(volume).holdups(volume) for volume in self.steady}
        expanded = {id(arc.expanded_block) for arc in self.arcs}
        blocks = list(physical_blocks(self.model)) if self.working_copy.is_copy else self.blocks
        equalities = list(self.reader.constraints(blocks, self.marked, expanded))
        for arc in self.arcs:
            if arc.expanded_block is None:
                equalities += arcs.equalities(arc, self.time)
        physics = self.reader.equations(equalities)
        self.equations += physics
        used = {quantity for equation in self.equations for quantity in equation.quantities}
        for speed, rate in self.quantities.speeds_behind(used).items():
            tree, name = ("==", rate.name, speed.name), f"the definition of {speed.name}"
            self.equations.append(Equation(name, speed.block, tree, {rate, speed}))
        by_name = {equation.name: equation for equation in physics}
        for volume, found in holdups.items():
            if isinstance(found, str):
                for equation in physics:
                    if equation.block is volume:
                        equation.refusal = found
                continue
            for holdup in found:
                if balance := by_name.get(self.quantities.place(holdup.balance)[0]):
                    self.equations.append(
                        accumulation.add_accumulation(holdup, balance, self.reader)
                    )


def _stated_ends(unit: Unit) -> list[tuple[str, Any]]:
    """Return each variable and parameter in an annotation's numbers, and where it appears."""
    annotation = unit.roles.annotation
    amounts = [
        (name, getattr(annotation, name)) for name in ("margin", "fault_time", "recovery_time")
    ]
    for group in ("limits", "normal", "inputs", "envelope", "disturbances"):
        for key, ends in getattr(annotation, group).items():
            amounts += [(f"{group}[{key!r}]", end) for end in ends]
    return [
        (f"{where} of {unit.name}", data) for where, amount in amounts for data in data_in(amount)
    ]
