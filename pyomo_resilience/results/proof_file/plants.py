"""Plants, as a proof file holds them: a report's network, and an assessment's plant for a scenario.

Reading refuses any plant that a checker could misread, such as one with two roles for a symbol.
"""

from collections import Counter
from collections.abc import Iterable, Set
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

from pyomo_resilience.model.courses import Profile
from pyomo_resilience.model.network import Network
from pyomo_resilience.model.plant import Barrier, Implicit
from pyomo_resilience.model.question import InstrumentedPlant, without_errors
from pyomo_resilience.model.symbols import is_made_up
from pyomo_resilience.model.units import Coupling, Input, Interconnection, Span, Subsystem
from pyomo_resilience.numerics.algebra.expression import Expr, constant, symbol
from pyomo_resilience.numerics.bounds.obligation import Range

from .claims import plain
from .expressions import (
    ExpressionReader,
    ExpressionWriter,
    read_range,
    read_ranges,
    write_number,
    write_range,
    write_ranges,
)
from .fields import MAX_TEXT, Field

MAX_PARTS = 200  # states, barriers, inputs or spans of one unit


def write_network(network: Interconnection, writer: ExpressionWriter) -> dict[str, Any]:
    return {
        "units": {name: _write_unit(unit, writer) for name, unit in network.items()},
        "couplings": [
            {
                "name": c.name,
                "sources": c.sources,
                "target": c.target,
                "terms": writer.each(c.terms),
            }
            for c in network.couplings
        ],
        "disturbances": write_ranges(network.disturbances),
        "signals": writer.each(network.signals),
        "implicit": {z: _write_implicit(entry, writer) for z, entry in network.implicit.items()},
    }


def read_network(top: Field, reader: ExpressionReader) -> Network:
    started = {name for name, _ in top.get("cycles", {}).items()}
    units = {
        name: _read_unit(name, entry, reader, name in started)
        for name, entry in top["units"].items()
    }
    top["units"].require(any(unit.annotated for unit in units.values()), "none is annotated")
    network = Network(
        units,
        tuple(_read_coupling(entry, reader, units) for entry in top["couplings"]),
        read_ranges(top["disturbances"]),
        signals=_read_signals(top["signals"], reader),
        implicit={z: _read_implicit(entry, reader) for z, entry in top["implicit"].items()},
        time_unit=top["time_unit"].text(),
        notes=top["notes"].texts(),
    )
    states = [state for unit in units.values() for state in unit.rates]
    inputs = [u.symbol for unit in units.values() for u in unit.inputs]
    algebraic = [*network.signals, *(network.implicit.keys() - set(states))]
    used = network.closure({name for unit in units.values() for name in unit.symbols})
    _check_roles(top, [*states, *inputs, *network.disturbances, *algebraic], used)
    _check_couplings(top["couplings"], network)
    return network


def write_plant(plant: InstrumentedPlant, writer: ExpressionWriter) -> dict[str, Any]:
    """What the evidence counts by position is a list, since an object's keys have no order."""
    optional = {
        "frozen": writer.each(plant.frozen),
        "behind_limits": _write_bounds(plant.behind_limits, writer),
        "courses": {
            u: [{"from": str(time), "range": write_range(ends)} for time, *ends in profile]
            for u, profile in plant.courses.items()
        },
    }
    return {
        "states": [
            {
                "name": x,
                "unit": plant.unit_of[x],
                "start": write_range(plant.start[x]),
                "rate": writer.expr(rate),
            }
            for x, rate in plant.rates.items()
        ],
        "limits": [
            {
                "name": name,
                "unit": limit.unit,
                "key": limit.key,
                "variable": limit.variable,
                "expr": writer.expr(limit.expr),
                "level": str(limit.level),
                "is_upper": limit.is_upper,
            }
            for name, limit in plant.limits.items()
        ],
        "implicit": [
            {"name": z, "guess": entry.guess} | _write_implicit(entry, writer)
            for z, entry in plant.implicit.items()
        ],
        "laws": writer.each(plant.laws),
        "kept": write_ranges(plant.ranges) | dict.fromkeys(plant.valueless),
        "signals": writer.each(plant.signals),
        "symbols": plant.symbols,
        "readings": writer.each(plant.readings),
        "strokes": write_ranges(plant.strokes),
        "bounded": _write_bounds(plant.bounded, writer),
        "assumptions": plant.assumptions,
        "doubts": plant.doubts,
        "interpretation": plant.interpretation,
        "notes": [note[:MAX_TEXT] for note in plant.notes],
        "profiles": plant.profiles,
        "disturbances": plant.disturbances,
        "start_conditions": [writer.expr(condition) for condition in plant.start_conditions],
    } | {key: part for key, part in optional.items() if part}


def read_plant(entry: Field, reader: ExpressionReader, time_unit: str) -> InstrumentedPlant:
    rates, unit_of, start = reader.once(_read_states, entry["states"])
    kept = dict(entry["kept"].items())
    plant = InstrumentedPlant(
        rates=rates,
        unit_of=unit_of,
        start=start,
        limits=reader.once(_read_limits, entry["limits"]),
        laws=reader.each(entry["laws"]),
        ranges={u: read_range(ends) for u, ends in kept.items() if ends.raw is not None},
        valueless=tuple(u for u, ends in kept.items() if ends.raw is None),
        signals=reader.each(entry["signals"]),
        implicit={
            z: replace(_read_implicit(root, reader), guess=root["guess"].finite())
            for z, root in entry["implicit"].by_name().items()
        },
        symbols=entry["symbols"].texts_by_key(),
        readings=reader.each(entry["readings"]),
        frozen=reader.each(entry.get("frozen", {})),
        courses={u: _read_profile(pieces) for u, pieces in entry.get("courses", {}).items()},
        strokes=read_ranges(entry["strokes"], may_be_open=True),
        bounded=_read_bounds(entry["bounded"], reader),
        behind_limits=_read_bounds(entry.get("behind_limits", {}), reader),
        time_unit=time_unit,
        assumptions=entry["assumptions"].texts(),
        doubts=entry["doubts"].texts_by_key(),
        notes=entry["notes"].texts(),
        interpretation=entry["interpretation"].texts(),
        profiles=entry["profiles"].texts(),
        disturbances=entry["disturbances"].texts(),
        start_conditions=tuple(map(reader.expr, entry["start_conditions"])),
    )
    _check_plant(entry, plant)
    return plant


def _read_states(
    field: Field, reader: ExpressionReader
) -> tuple[dict[str, Expr], dict[str, str], dict[str, Range]]:
    rates, unit_of, start = {}, {}, {}
    for x, entry in field.by_name().items():
        rates[x], unit_of[x], start[x] = reader.once(_read_state, entry)
    return rates, unit_of, start


def _read_state(entry: Field, reader: ExpressionReader) -> tuple[Expr, str, Range]:
    return reader.expr(entry["rate"]), entry["unit"].text(), read_range(entry["start"])


def _read_limits(field: Field, reader: ExpressionReader) -> dict[str, Barrier]:
    return {name: reader.once(_read_limit, entry) for name, entry in field.by_name().items()}


def _read_limit(entry: Field, reader: ExpressionReader) -> Barrier:
    return Barrier.on(
        reader.expr(entry["expr"]),
        entry["level"].rational(),
        entry["is_upper"].flag(),
        unit=entry["unit"].text(),
        key=entry["key"].text(),
        variable=entry["variable"].text(),
    )


def _write_bounds(bounded: dict[str, Any], writer: ExpressionWriter) -> dict[str, Any]:
    return {
        name: {"expr": writer.expr(expr), "range": write_range(ends)}
        for name, (expr, ends) in bounded.items()
    }


def _read_bounds(field: Field, reader: ExpressionReader) -> dict[str, Any]:
    return {
        name: (reader.expr(bound["expr"]), read_range(bound["range"], may_be_open=True))
        for name, bound in field.items()
    }


def _read_profile(field: Field) -> Profile:
    pieces = tuple((piece["from"].rational(), *read_range(piece["range"])) for piece in field)
    is_rising = all(a[0] < b[0] for a, b in pairwise(pieces))
    field.require(pieces and is_rising, "its times must rise")
    return pieces


def _check_plant(entry: Field, plant: InstrumentedPlant) -> None:
    entry.require(plant.courses.keys() <= plant.ranges.keys(), "a course has no range")
    entry.require(all(map(plant.ranges.get, plant.profiles)), "a profile has no range")
    entry.require(plant.rates and plant.limits, "needs a state and a limit")
    settable = [*plant.laws, *plant.ranges, *plant.valueless]
    roles = [*plant.rates, *settable, *plant.signals, *plant.implicit]
    # Sensors' errors and the checkers' own symbols already have a role.
    reserved = [name for name in roles if is_made_up(name)]
    _check_roles(entry, [*roles, *reserved])
    # A name that the report shows must not stand for another of the plant's symbols.
    shown = [(limit.variable, limit.expr) for limit in plant.limits.values()]
    shown += [(name, without_errors(reading)) for name, reading in plant.readings.items()]
    for name, expr in shown:
        entry.require(name not in plant.rates or expr == symbol(name), f"{name} is misread")
    for name, u in plant.symbols.items():
        entry.require(u in settable and (name == u or name not in roles), f"{name} cannot be set")


def _check_roles(entry: Field, defined: Iterable[str], used: Set[str] = frozenset()) -> None:
    counts = Counter(defined)
    for name in counts.keys() | used:
        entry.require(counts[name] == 1, f"the symbol {name!r:.80} must have exactly one role")


def _write_implicit(entry: Implicit, writer: ExpressionWriter) -> dict[str, Any]:
    found = {"residual": writer.expr(entry.residual), "range": write_range((entry.lo, entry.hi))}
    return found | ({"named": True} if entry.is_named else {})


def _read_implicit(entry: Field, reader: ExpressionReader) -> Implicit:
    lo, hi = read_range(entry["range"], may_be_open=True)
    is_named = entry.get("named", False).flag()
    return Implicit(reader.expr(entry["residual"]), lo=lo, hi=hi, is_named=is_named)


def _read_signals(field: Field, reader: ExpressionReader) -> dict[str, Expr]:
    """Each after those that it uses, whatever their order in the file."""
    signals = reader.each(field)
    uses = {name: sorted(expr.symbols & signals.keys()) for name, expr in signals.items()}
    try:
        return {name: signals[name] for name in TopologicalSorter(uses).static_order()}
    except CycleError:
        field.fail("they use each other")


def _read_coupling(entry: Field, reader: ExpressionReader, units: dict[str, Subsystem]) -> Coupling:
    sources = entry["sources"].texts()
    target, terms = entry["target"].text(), reader.each(entry["terms"])
    entry.require({target, *sources} <= units.keys(), "names a unit that is not in the file")
    entry.require(terms.keys() == units[target].rates.keys(), "is not by its target's states")
    return Coupling(entry["name"].text(), sources, target, terms)


def _write_unit(unit: Subsystem, writer: ExpressionWriter) -> dict[str, Any]:
    return {
        "annotated": unit.annotated,
        **({"synthesize": True} if unit.synthesize else {}),
        "rates": writer.each(unit.rates),
        "alone": writer.each(unit.alone),
        "barriers": {
            b.name: {
                "h": writer.expr(b.h),
                "margin": write_number(b.margin),
                "limit": write_number(b.limit),
            }
            for b in unit.barriers
        },
        "inputs": {
            u.key: {
                "symbol": u.symbol,
                "range": write_range(u.range),
                "can_fail": u.can_fail,
                "law": None if u.law is None else writer.expr(u.law),
            }
            for u in unit.inputs
        },
        "envelope": [
            {
                "key": s.key,
                "expr": writer.expr(s.expr),
                "range": write_range((s.lo, s.hi)),
                "stated": s.stated,
            }
            | ({"derived": s.derived, "is_given": s.is_given} if s.derived else {})
            for s in unit.envelope
        ],
        "fault_time": plain(unit.fault_time),
        "recovery_time": plain(unit.recovery_time),
        "operating_points": plain(unit.operating_points),
    } | ({"assumptions": unit.assumptions} if unit.assumptions else {})


def _read_unit(name: str, entry: Field, reader: ExpressionReader, has_start: bool) -> Subsystem:
    rates, alone = reader.each(entry["rates"]), reader.each(entry["alone"])
    entry.require(rates.keys() == alone.keys(), "rates and alone are for different states")
    times = [
        None if entry[t].raw is None else entry[t].real() for t in ("fault_time", "recovery_time")
    ]
    entry.require(all(time is None or time > 0 for time in times), "a time is not positive")
    own = None if has_start else rates.keys()
    unit = Subsystem(
        name,
        rates,
        alone,
        tuple(_read_barrier(key, field, reader, own) for key, field in entry["barriers"].items()),
        tuple(_read_input(key, field, reader) for key, field in entry["inputs"].items()),
        tuple(_read_span(field, reader) for field in entry["envelope"]),
        times[0],
        times[1],
        entry["annotated"].flag(),
        tuple({x: point[x].real() for x in rates} for point in entry["operating_points"]),
        entry.get("assumptions", []).texts(),
        entry.get("synthesize", False).flag(),
    )
    largest = max(map(len, (rates, unit.barriers, unit.inputs, unit.envelope)))
    entry.require(largest <= MAX_PARTS, f"more than {MAX_PARTS} states, limits or inputs")
    entry.require(unit.annotated or not unit.barriers, "has limits but is not annotated")
    entry.require(unit.barriers or times == [None, None], "requires a time but has no limit")
    check_laws(entry, unit, {})
    return unit


def _read_span(entry: Field, reader: ExpressionReader) -> Span:
    ends, stated = read_range(entry["range"], may_be_open=True), entry["stated"].flag()
    span = Span(entry["key"].text(), reader.expr(entry["expr"]), *ends, stated=stated)
    if "derived" not in entry:
        return span
    entry.require(not stated, "is both stated and derived")
    return replace(span, derived=entry["derived"].text(), is_given=entry["is_given"].flag())


def _read_barrier(
    name: str, entry: Field, reader: ExpressionReader, own: Set[str] | None
) -> Barrier:
    """`own` has the symbols that it may use. With a start, it may use any."""
    h, margin = reader.expr(entry["h"]), entry["margin"].optional_rational()
    barrier = Barrier(name, h, margin, entry["limit"].optional_rational())
    is_own = own is None or h.symbols <= own
    entry.require(h.symbols and is_own, "h is not of the unit's own states")
    if barrier.limit is None:
        entry.require(name == "barrier", "a limit is missing")
        return barrier
    entry.require(name.endswith((":lower", ":upper")), "a limit is neither lower nor upper")
    reading = barrier.limit - h if barrier.is_upper else h + barrier.limit
    state, *others = h.symbols
    if not others and f".{state}".endswith(f".{barrier.key}"):
        entry.require(reading.name == state, "h is not the distance from the limit")
    return barrier


def _read_input(key: str, entry: Field, reader: ExpressionReader) -> Input:
    lo, hi = map(constant, read_range(entry["range"]))
    law = None if entry["law"].raw is None else reader.expr(entry["law"])
    return Input(key, entry["symbol"].text(), lo, hi, entry["can_fail"].flag(), law)


def check_laws(entry: Field, unit: Subsystem, synthesised: dict[str, Expr]) -> None:
    laws = {u.symbol: u.law for u in unit.inputs if u.law is not None} | synthesised
    try:
        TopologicalSorter({name: law.symbols for name, law in laws.items()}).prepare()
    except CycleError:
        entry.fail("the laws of its inputs use each other")


def _check_couplings(field: Field, network: Network) -> None:
    totals = {name: dict(unit.alone) for name, unit in network.items()}
    for coupling in network.couplings:
        for state, term in coupling.terms.items():
            totals[coupling.target][state] += term
    for name, unit in network.items():
        field.require(totals[name] == unit.rates, f"they do not add up to the rates of {name}")
