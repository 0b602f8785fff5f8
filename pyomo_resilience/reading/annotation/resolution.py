"""An `Annotation`, and its resolution against the model: keys looked up and ranges validated."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from pyomo.core import Constraint
from pyomo.core.base.units_container import units

from pyomo_resilience.errors import ModelError
from pyomo_resilience.wording import listing

from . import amounts
from .components import ANNOTATION, lineage
from .holdups import check_phase, stated_holdups
from .keys import ResolvedKey, cell_keys, find
from .measures.conversion import UnitConverter, is_written, reading_and_unit
from .measures.hints import ranges_under
from .measures.scales import STANDARD_ATMOSPHERE

Rule = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class TableRow:
    """What a row of a table of limits says about a key, besides its ranges. Reports show it."""

    unit: str = ""
    remarks: dict[str, str] = field(default_factory=dict)
    times: tuple[str, ...] = ()  # as they were written
    # Each trip's tag, its delay or None, its strokes, and whether it has a trip point.
    trips: tuple[tuple[str, Any, tuple[Any, ...], bool], ...] = ()


@dataclass(frozen=True, eq=False)
class Annotation:
    """The arguments of `annotate`. It holds keys and no components, so it survives `clone`."""

    limits: dict[str, Any]
    normal: dict[str, Any]
    barrier: Rule | None
    margin: Any
    inputs: dict[str, Any]
    faults: tuple[str, ...] | None
    controller: dict[str, Any]
    envelope: dict[str, Any]
    disturbances: dict[str, Any]
    fault_time: Any
    recovery_time: Any
    time_units: Any
    specifications: tuple[str, ...]
    # Whether its numbers and rules refer to variables that core.scale_model scaled.
    after_scaling: bool
    start: dict[str, Any] | None = None  # (lo, hi) by key; {} means the model's own operating point
    holdup: Any = None
    phase: str | None = None
    model_units: dict[str, str] = field(default_factory=dict)
    tags: dict[str, str | tuple[str, ...]] = field(default_factory=dict)
    atmosphere: float | None = None  # in Pa
    rows: dict[str, TableRow] = field(default_factory=dict)
    controller_states: tuple[str, ...] | None = None  # None is not stated; () is that it has none
    synthesize: bool = False


@dataclass(frozen=True)
class StatedRange:
    """A resolved key and its range. Only an input's ends may still be Pyomo expressions."""

    found: ResolvedKey
    lo: Any
    hi: Any
    scale: float = 1.0  # the range applies to scale * component, after core.scale_model


@dataclass(frozen=True)
class Roles:
    """A unit's annotation, with its keys resolved and its ranges in the model's units."""

    unit: Any
    annotation: Annotation
    limits: dict[str, StatedRange]
    normal: dict[str, StatedRange]
    inputs: dict[str, StatedRange]
    envelope: dict[str, StatedRange]
    disturbances: dict[str, StatedRange]
    specifications: tuple[Any, ...]
    start: dict[str, StatedRange]
    controller_states: dict[str, ResolvedKey]


def annotation_of(block: Any) -> Annotation | None:
    return block.__dict__.get(ANNOTATION)


def _by_cell(unit: Any, annotation: Annotation) -> Annotation:
    """Expand each entry for a 1-D profile into one for each cell that has none of its own."""
    changes: dict[str, Any] = {}
    for group in ("limits", "normal", "inputs", "controller", "envelope", "disturbances", "start"):
        if given := getattr(annotation, group):
            cells = ((cell, key) for key in given for cell in cell_keys(unit, key))
            changes[group] = {cell: given.get(cell, given[key]) for cell, key in cells}
    for group in ("faults", "specifications", "controller_states"):
        if given := getattr(annotation, group):
            changes[group] = tuple(cell for key in given for cell in cell_keys(unit, key))
    return replace(annotation, **changes)


def resolve(unit: Any, annotation: Annotation) -> Roles:
    """Look up an annotation's keys and convert its ranges. Raises ModelError if it is invalid."""
    annotation = _by_cell(unit, annotation)
    converter = _converters(unit, annotation)

    def ranges(argument: str, closed: bool = False) -> dict[str, StatedRange]:
        stated = {}
        for key, pair in (getattr(annotation, argument) or {}).items():
            found, where = find(unit, key, argument), f"{argument}[{key!r}] of {unit.name}"
            _check_kind(found, where, must_move=closed and argument != "start")
            its_converter = replace(converter(found), ranges=ranges_under(annotation, key))
            ends: tuple[Any, ...] = amounts.ends(pair, its_converter, where, closed=closed)
            if argument != "inputs":
                ends = tuple(None if end is None else amounts.number(end, where) for end in ends)
            stated[key] = StatedRange(found, *ends)
        return stated

    roles = Roles(
        unit,
        annotation,
        limits=ranges("limits"),
        normal=ranges("normal"),
        inputs=ranges("inputs", closed=True),
        envelope=ranges("envelope"),
        disturbances=ranges("disturbances", closed=True),
        specifications=tuple(
            part for name in annotation.specifications for part in _specification(unit, name)
        ),
        start=ranges("start", closed=True),
        controller_states={
            key: find(unit, key, "controller_states") for key in annotation.controller_states or ()
        },
    )
    if annotation.holdup is not None:
        stated_holdups(unit, annotation.holdup)
    if annotation.phase is not None:
        check_phase(unit, annotation.phase)
    _check_bands(roles)
    _check_start(roles)
    _check_controller_states(roles)
    _check_rules(unit.name, annotation)
    for argument in ("fault_time", "recovery_time"):
        if (given := getattr(annotation, argument)) is not None:
            amounts.duration(given, units.s, f"{argument} of {unit.name}")
    return roles


def _converters(unit: Any, annotation: Annotation) -> Callable[[ResolvedKey], UnitConverter]:
    atmosphere, stated = annotation.atmosphere or STANDARD_ATMOSPHERE, {}
    for key, name in annotation.model_units.items():
        for cell in cell_keys(unit, key):
            sample = find(unit, cell, "model_units").sample
            stated[id(sample)] = UnitConverter(sample, name, atmosphere)
            stated[id(sample)].check_model_unit(f"model_units[{key!r}] of {unit.name}")
    for key in annotation.tags:
        find(unit, cell_keys(unit, key)[0], "tags")
    return lambda found: (
        stated.get(id(found.sample)) or UnitConverter(found.sample, None, atmosphere)
    )


def _check_kind(found: ResolvedKey, where: str, must_move: bool) -> None:
    sample = found.sample
    if not hasattr(sample, "is_constant") or sample.is_constant():
        raise ModelError(
            f"{where}: {found.name} is a constant, so Pyomo has already put its value into the "
            "equations. Make it a Var, or a Param with mutable=True."
        )
    if must_move and sample.is_expression_type():
        raise ModelError(
            f"{where}: {found.name} is an Expression, which nothing can set. "
            "Name a variable or a mutable parameter in it."
        )


def _specification(unit: Any, name: str) -> list[Any]:
    for block in lineage(unit):
        component = block.find_component(name)
        if getattr(component, "ctype", None) is Constraint:
            return list(component.values()) if component.is_indexed() else [component]
    return list(find(unit, name, "specifications").at.values())


def _check_bands(roles: Roles) -> None:
    name = roles.unit.name
    for key, limit in roles.limits.items():
        if limit.lo == limit.hi:
            raise ModelError(f"limits[{key!r}] of {name}: the ends are equal. Leave some room.")
    for key, band in roles.normal.items():
        where = f"normal[{key!r}] of {name}"
        if key not in roles.limits:
            raise ModelError(
                f"{where}: there is no limit with this key. Add it to limits, or state the range "
                "under envelope."
            )
        limit = roles.limits[key]
        for end in (band.lo, band.hi):
            below = end is not None and limit.lo is not None and end < limit.lo
            if below or (end is not None and limit.hi is not None and end > limit.hi):
                raise ModelError(
                    f"{where}: {end:g} lies outside the limits ({limit.lo}, {limit.hi}). "
                    "Keep the normal band inside them."
                )


def _check_start(roles: Roles) -> None:
    for key, start in roles.start.items():
        where = f"start[{key!r}] of {roles.unit.name}"
        if key in roles.inputs or key in roles.disturbances:
            raise ModelError(
                f"{where}: {start.found.name} is an input or a disturbance, and not a state. "
                "Take it out of start."
            )
        if (limit := roles.limits.get(key)) is not None:
            below = limit.lo is not None and start.lo < limit.lo
            if below or (limit.hi is not None and start.hi > limit.hi):
                raise ModelError(
                    f"{where}: {start.lo if below else start.hi:g} lies outside the limits "
                    f"({limit.lo}, {limit.hi}). Keep the start inside them."
                )


def _check_controller_states(roles: Roles) -> None:
    for key, found in roles.controller_states.items():
        is_a_variable = getattr(found.sample, "is_variable_type", lambda: False)()
        if not is_a_variable or key in roles.inputs or key in roles.disturbances:
            raise ModelError(
                f"controller_states of {roles.unit.name}: {found.name} is not a state. List the "
                "variables that have a derivative, such as a controller's integral or a filter."
            )


def _check_rules(name: str, annotation: Annotation) -> None:
    guarded = annotation.limits or annotation.barrier is not None
    if not (guarded or annotation.envelope or annotation.start is not None):
        raise ModelError(f"{name}: nothing to prove. Give limits, a barrier or an envelope.")
    if not guarded and not (annotation.fault_time is None and annotation.recovery_time is None):
        raise ModelError(f"{name}: fault_time and recovery_time need limits or a barrier.")
    if annotation.margin is not None:
        if annotation.barrier is None:
            raise ModelError(f"margin of {name}: it needs a barrier. With limits, give normal.")
        given, where = annotation.margin, f"margin of {name}"
        given = reading_and_unit(given, where)[0] if is_written(given) else given
        margin = amounts.number(
            given if amounts.has_units(given) else amounts.converted(given, None, where), where
        )
        if not 0 <= margin < float("inf"):
            raise ModelError(f"margin of {name}: it must be finite and not negative.")
    rules = {f"controller[{key!r}]": rule for key, rule in annotation.controller.items()}
    if annotation.barrier is not None:
        rules["barrier"] = annotation.barrier
    for where, rule in rules.items():
        if not callable(rule) or hasattr(rule, "is_expression_type"):
            raise ModelError(f"{where} of {name}: expected a rule, such as lambda unit, t: ...")
    for argument, keys in (("controller", annotation.controller), ("faults", annotation.faults)):
        for key in keys or ():
            if key not in annotation.inputs:
                known = listing(map(repr, annotation.inputs)) or "none yet"
                raise ModelError(
                    f"{argument} of {name}: {key!r} is not an input. Add it to inputs ({known})."
                )
