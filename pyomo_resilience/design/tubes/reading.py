"""Reads a model for a block of tubes: its design variables, and its operating point."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from pyomo_resilience.design.shared.operating_point import annotated
from pyomo_resilience.design.shared.reading import check_owner
from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.scenarios import Scenario
from pyomo_resilience.numerics.algebra.expression import nearest
from pyomo_resilience.reading.annotation.expressions import data_in
from pyomo_resilience.reading.extraction.components.quantities import Quantity
from pyomo_resilience.reading.extraction.options import Exposure, Purpose
from pyomo_resilience.reading.extraction.reader import Extraction, read_in_time
from pyomo_resilience.reading.extraction.sources import given_data, on_the_model
from pyomo_resilience.reading.scenarios.initial_conditions import InitialConditions
from pyomo_resilience.reading.scenarios.resolution import ModelNames

from .moving_starts import MovingStart
from .rules import RuleRow, rule_rows
from .scenario_numbers import data_of

_TIMES = "fault_time", "recovery_time"


class TimedUnit(NamedTuple):
    """A unit with a fault_time. In its `fault`, each input that can fail is free for that long."""

    fault: Scenario
    has_recovery_time: bool


@dataclass(frozen=True)
class TubeReading:
    """Each of the first three maps a name to its variable at every time point, in order of time.

    `settings` are what a solve chooses, besides the design, and the proofs take as numbers: the
    decisions of an optimised model, and the inputs that have no law.
    """

    design: dict[str, list[Any]]
    states: dict[str, list[Any]]
    settings: dict[str, list[Any]]
    starts: dict[str, MovingStart]
    keys: dict[str, tuple[str, str]]  # the unit and the key of each state that a start names
    banded: frozenset[str]  # the states of units that have a normal band or no start
    startless: frozenset[str]  # the states of units that begin in their band
    resting: list[tuple[str, Any]]  # the derivatives that must be zero for an operating point
    rules: dict[tuple[str, str], RuleRow]  # by unit and input
    unruled: frozenset[str]  # the units whose rules the solution need not follow
    started: dict[str, dict[str, bool]]  # by unit and state, whether its first value is free
    unused: list[str]  # the design variables that no equation and no scenario uses
    given: list[Any]
    in_ranges: list[Any]  # what stands in the ends of the annotations' ranges
    parameters: list[str]  # the symbol of each
    timed: dict[str, TimedUnit]
    times: list[Any]
    time_unit: str


def check_design(model: Any, variables: list[Any]) -> None:
    check_owner(model, variables)
    for data in variables:
        if None in data.bounds:
            raise ModelError(f"The design variable {data.name} needs both bounds. Set them.")
        if not data.is_continuous() and not data.fixed:
            raise ModelError(
                f"The design variable {data.name} is discrete, and the search for a scenario or a "
                "unit with a start is continuous. Fix it at each of its values in turn."
            )
    for roles in annotated(model):
        for key, ends in (roles.annotation.start or {}).items():
            for data in (y for end in ends for y in data_in(end) if not y.is_fixed()):
                raise ModelError(
                    f"start[{key!r}] of {roles.unit.name}: {data.name} is free. Give numbers: the "
                    "start moves with the operating point by itself."
                )


def read_for(model: Any, scenarios: Sequence[Scenario]) -> Extraction:
    """Read all that the scenarios' limits and safeguards depend on, with nothing failed."""
    names = ModelNames.of(model)
    listed = (each for scenario in scenarios for each in names.resolved(scenario).listed)
    read = {names.find(name, "scenarios").name for each in listed for name in each.names}
    return read_in_time(model, Purpose.TUBES, Exposure(switches=tuple(sorted(read))))


def reading_of(
    extraction: Extraction,
    variables: list[Any],
    values: list[float | None],
    parameters: Sequence[Any],
    scenarios: Sequence[Scenario],
) -> TubeReading:
    """`values` are the design's, and may be missing or outside their bounds."""
    system, network = extraction.system, extraction.network

    def quantity_of(data: Any) -> Quantity:
        return system.quantities.locate(system.working_copy.counterpart(data))[0]

    def at_every_time(quantity: Quantity) -> list[Any]:
        return on_the_model(system, (quantity.at[t] for t in sorted(quantity.at)))

    held = list(map(quantity_of, variables))
    for data, quantity in zip(variables, held, strict=True):
        if quantity.name in system.values.moving or quantity in system.states:
            raise ModelError(
                f"{data.name} is a state, an input or a disturbance, and so cannot be a design "
                "variable. To size an actuator, put design variables in the ends of its range."
            )
    if not any(unit.barriers for unit in network.values()):
        raise ModelError(f"No unit of {system.model.name} has limits or a barrier. Give some.")
    design = {quantity.name: at_every_time(quantity) for quantity in held}
    used = {q for equation in extraction.equations for q in equation.quantities}
    used |= {end for _, end in system.stated_ends}
    in_scenarios = [y for each in scenarios for y in data_of(each)]
    used |= set(map(quantity_of, in_scenarios))
    pinned = InitialConditions(system).pinned
    given = {id(y) for quantity in pinned for y in at_every_time(quantity)}
    names = [x for x in network.rates if x in system.quantities]
    states = {x: found for x in names if (found := at_every_time(system.quantities[x]))}
    keys = {u.keys[key].name: (u.name, key) for u in system.units for key in u.roles.start}
    started = {r.unit.name: r for r in annotated(system.original) if r.annotation.start is not None}
    for x in (x for x in names if x in keys and x not in states):  # its start names an Expression
        at = started[keys[x][0]].start[keys[x][1]].found.at
        states[x] = [at[when] for when in sorted(at)]
    lawless = [system.quantities[u.symbol] for unit in network.values() for u in unit.inputs]
    lawless = [q for q in lawless if q.name not in network.laws]
    chosen = [*system.decisions, *sorted(system.held, key=lambda q: q.name), *lawless]
    chosen = [q for q in chosen if q in used and q not in held and q.state is None]
    settings = {q.name: at_every_time(q) for q in chosen}
    settings = {name: at for name, at in settings.items() if not all(y.is_fixed() for y in at)}
    steady = [at for at in settings.values() if len(at) == 1]
    _refuse_loose_numbers(in_scenarios, [*design.values(), *steady])
    fixed = [y for q in lawless for y in at_every_time(q)] + [at[0] for at in states.values()]
    stated_for = {quantity.name: x for quantity, x in zip(held, values, strict=True)}
    moving = {
        name: MovingStart.of(roles, system.times[0], given, stated_for)
        for name, roles in started.items()
    }
    resting: dict[str, Any] = {}
    for name in moving:
        seen = [*network[name].rates, *(s for b in network[name].barriers for s in b.h.symbols)]
        behind = network.closure(seen, network.laws, network.rates)
        loop = [system.quantities[x] for x in names if x in behind]
        for unit in dict.fromkeys(extraction.owner(q.name) for q in loop):
            part = [q for q in loop if extraction.owner(q.name) == unit]
            resting |= dict(_resting(extraction, part, set(pinned)))
    is_open = {x: not at[0].is_fixed() and id(at[0]) not in given for x, at in states.items()}
    own = {name: {x: is_open[x] for x in network[name].rates if x in states} for name in started}
    known = [*(y for at in design.values() for y in at), *resting.values()]
    at_rest = (roles for name, roles in started.items() if any(own[name].values()))
    rules = rule_rows(system.original, at_rest, system.times, known)
    unruled = frozenset(
        name
        for name, roles in started.items()
        if any((name, key) not in rules for key in roles.annotation.controller)
        and any(own[name].values())
    )
    moving |= {name: replace(moving[name], at={}, values={}) for name in unruled}
    ends = (
        end for r in started.values() for at in (r.annotation.start or {}).values() for end in at
    )
    in_starts = [y for end in ends for y in data_in(end)]
    in_ranges = [q for where, q in system.stated_ends if not where.startswith(_TIMES)]
    startless = [unit.name for unit in system.units if not unit.has_start]
    banded = [u.name for u in system.units if u.roles.normal or u.margin is not None]
    return TubeReading(
        design,
        states,
        settings,
        moving,
        keys,
        frozenset(x for name in (*banded, *startless) for x in network[name].rates),
        frozenset(x for name in startless for x in network[name].rates),
        list(resting.items()),
        rules,
        unruled,
        own,
        sorted({quantity.name for quantity in held if quantity not in used}),
        given_data(extraction, design)
        + [y for y in fixed + in_starts + in_scenarios if y.is_fixed()],
        in_starts + [y for q in in_ranges for y in at_every_time(q)],
        [quantity_of(data).name for data in parameters],
        dict(_timed_units(extraction)),
        system.times,
        network.time_unit,
    )


def _refuse_loose_numbers(datas: list[Any], held: list[list[Any]]) -> None:
    """No row would keep a solver from moving such a variable after the proof."""
    ids = {id(y) for at in held for y in at}
    for data in (y for y in datas if not y.is_fixed() and id(y) not in ids):
        raise ModelError(
            f"{data.name} is free, and stands in a number of a scenario. Fix it, give a number, or "
            "list it in design= if the optimiser is to choose it."
        )


def _timed_units(extraction: Extraction) -> Iterator[tuple[str, TimedUnit]]:
    for roles in annotated(extraction.system.original):
        unit, stated = extraction.network[roles.unit.name], roles.annotation.fault_time
        if unit.barriers and unit.fault_time is not None:
            causes = {u.symbol: tuple(map(nearest, u.range)) for u in unit.inputs if u.can_fail}
            for u in (u for u in unit.inputs if u.can_fail and u.key in roles.inputs):
                ends = roles.inputs[u.key].lo, roles.inputs[u.key].hi
                causes[u.symbol] = ends if any(map(data_in, ends)) else causes[u.symbol]
            required = stated if data_in(stated) else unit.fault_time
            fault = Scenario(f"the fault of {unit.name}", causes=causes, required=required)
            yield unit.name, TimedUnit(fault, unit.recovery_time is not None)


def _resting(
    extraction: Extraction, loop: list[Quantity], pinned: set[Quantity]
) -> Iterator[tuple[str, Any]]:
    """Yield the derivatives to set to zero, so that a unit with no initial condition is at rest."""
    system = extraction.system
    if not system.time_grid.is_dynamic:
        return
    owners, first = {extraction.owner(q.name) for q in loop}, system.times[0]
    rates = [
        q
        for equation in extraction.equations
        for q in equation.quantities
        if q.state is not None and extraction.owner(q.state.name) in owners
    ]
    initial = [*loop, *(q.state for q in rates if q.state is not None)]
    if any(q in pinned or first in q.at and q.at[first].is_fixed() for q in initial):
        return
    timed = [e for e in extraction.equations if e.by_time and e.at]
    when = next((t for t in system.times if all(t in e.at for e in timed)), first)
    for rate in sorted(set(rates), key=lambda q: q.name):
        for data in on_the_model(system, [rate.at[when]] if when in rate.at else []):
            if not data.is_fixed():
                yield rate.name, data
