"""Composes cycles in a network by assume-guarantee reasoning, and gives their findings. Trusted.

Each cycle keeps its states strictly inside its ranges while its neighbours are in theirs. So none
can be the first to leave, recycles included.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import TypeVar

from pyomo_resilience.check.bands.case import Case, Cases, NoRange
from pyomo_resilience.check.bands.conditions import Conditions
from pyomo_resilience.check.bands.findings import (
    Assumed,
    BarrierResult,
    Failure,
    Finding,
    Findings,
    Levels,
    Plan,
)
from pyomo_resilience.check.bands.formulas import Index
from pyomo_resilience.check.bands.timing import Bands
from pyomo_resilience.check.verdicts import Proofs
from pyomo_resilience.model.flows import flow_assumption, is_of_a_flow
from pyomo_resilience.model.plant import Barrier
from pyomo_resilience.model.problem import Evidence
from pyomo_resilience.model.region import Sides, faces_of
from pyomo_resilience.model.units import Interconnection, Span, Subsystem
from pyomo_resilience.numerics.algebra.brackets import Substitution
from pyomo_resilience.numerics.algebra.expression import Expr, nearest, rounded_down, symbol
from pyomo_resilience.numerics.bounds.corners import lowest_corner
from pyomo_resilience.numerics.bounds.ledger import Ledger
from pyomo_resilience.numerics.bounds.obligation import Domain, Obligation, Range
from pyomo_resilience.numerics.intervals.tape import enclose

from .checker import CycleClaims, least_accepted
from .loops import Loop

_Network = TypeVar("_Network", bound=Interconnection)


class Doubt(Enum):
    """The subjects of a cycle's own assumptions."""

    ROOT = auto()  # detail: an implicit variable, which may have a second root
    BOUND = auto()  # detail: a variable's bound, which the cycle may pass
    RANGES = auto()  # they are not proved, and others rely on them


@dataclass(frozen=True)
class Cycle:
    """What a search proposes for a unit with a start."""

    laws: dict[str, Expr]
    evidence: Evidence
    around: dict[str, Range]  # that it takes for its neighbours, inputs and disturbances
    ranges: dict[str, Range]  # of its own states, for its neighbours
    advice: tuple[str, ...] = ()  # no claim depends on it
    by_bands: bool = False  # its band and envelope are the normal set, and only `lasting` counts


@dataclass(frozen=True)
class Checked:
    loop: Loop
    cycle: Cycle
    claims: CycleClaims


@dataclass(frozen=True)
class CycleProofs(Proofs):
    """`network` has each cycle's ranges as its unit's envelope. `stated` is the model's."""

    stated: Interconnection = field(kw_only=True)
    cycles: dict[str, Cycle] = field(kw_only=True)
    loops: dict[str, Loop] = field(kw_only=True)
    claims: dict[str, CycleClaims] = field(kw_only=True)


def has_cycle(proofs: Proofs, unit: str) -> bool:
    cycles = proofs.cycles if isinstance(proofs, CycleProofs) else {}
    return unit in cycles and not cycles[unit].by_bands


def _is_in_a_recycle(proofs: Proofs, unit: str) -> bool:
    found: set[str] = set()
    fresh = proofs.cases.units_behind(proofs.findings[unit].symbols) - {unit}
    while fresh and unit not in fresh:
        found |= fresh
        symbols = set().union(*(proofs.findings[name].symbols for name in fresh))
        fresh = proofs.cases.units_behind(symbols) - found
    return bool(fresh)


def lasting_time(proofs: Proofs, unit: str) -> float | None:
    """The time to a limit in a fault that never ends: from the unit's start, if it has one.

    Such a fault takes the unit out of its cycle's ranges, on which a recycle relies.
    """
    time = proofs.findings[unit].safety_time
    if not isinstance(proofs, CycleProofs) or unit not in proofs.cycles:
        return time
    is_known = is_covered(proofs.cases, proofs.loops[unit]) and not (
        has_cycle(proofs, unit) and _is_in_a_recycle(proofs, unit)
    )
    times = (time, proofs.claims[unit].time_to_limit if is_known else None)
    return max((time for time in times if time is not None), default=None)


def started_states(proofs: Proofs) -> dict[str, Range]:
    """The start of each state that a cycle follows."""
    loops = proofs.loops if isinstance(proofs, CycleProofs) else {}
    starts = (loop.plant.start for name, loop in loops.items() if has_cycle(proofs, name))
    return {x: ends for start in starts for x, ends in start.items()}


def _least(g: Expr, start: Mapping[str, Range]) -> float:
    """NaN unless it is a function of the states that have a start. Exact, if it is linear."""
    if not g.symbols <= start.keys():
        return math.nan
    corner = lowest_corner(Obligation(g, Domain.of({x: start[x] for x in g.symbols})))
    return enclose(g, start)[0] if corner is None else corner[0]


def _flows_in_bands(network: Interconnection, unit: Subsystem) -> Iterator[str]:
    """A flow follows the inputs, so no envelope can hold it. It is enclosed, or else assumed."""
    sides = Sides()
    for g in (*(b.h for b in unit.barriers), *(face.g for face in faces_of(unit, stated=True))):
        sides.narrow(g)
    given = network.disturbances | {u.symbol: u.range for u in unit.inputs}
    ranges = {x: (lo, hi) for x, (lo, hi) in (given | sides).items() if None not in (lo, hi)}
    for span in (s for s in network.started[unit.name] if is_of_a_flow(s.key)):
        flow = span.expr
        while named := flow.symbols & network.signals.keys():
            flow = Substitution({name: network.signals[name] for name in named})(flow)
        if not (flow.symbols <= ranges.keys() and enclose(flow, ranges)[0] >= 0):
            yield flow_assumption(span.key, f"within the bands of {unit.name}")


def with_start_in_bands(network: Interconnection, name: str) -> Subsystem | None:
    """The unit with a band for every limit, if its bands and its envelope hold its start."""
    unit = network[name]
    start = {x: network.start[x] for x in unit.rates if x in network.start}
    known = {face.g for face in faces_of(unit, stated=False)}
    bounds = [s for s in network.started[name] if not is_of_a_flow(s.key)]
    more = [
        s
        for s in bounds
        if not {f.g for f in faces_of(replace(unit, envelope=(s,)), False)} <= known
    ]
    assumptions = (*unit.assumptions, *_flows_in_bands(network, unit))
    unit = replace(unit, envelope=(*unit.envelope, *more), assumptions=assumptions)
    barriers = []
    for b in unit.barriers:
        if not (least := _least(b.h - (b.margin or 0), start)) >= 0:
            return None
        barriers.append(replace(b, margin=rounded_down(least, 7)) if b.margin is None else b)
    faces = (*faces_of(unit, stated=True), *faces_of(unit, stated=False))
    is_held = all(_least(face.g, start) >= 0 for face in faces)
    return replace(unit, barriers=tuple(barriers)) if is_held and barriers else None


def with_ranges(network: _Network, cycles: Mapping[str, Cycle]) -> _Network:
    units = dict(network.units)
    for name, cycle in cycles.items():
        if not cycle.by_bands:
            spans = (
                Span(x.removeprefix(f"{name}."), symbol(x), *ends)
                for x, ends in cycle.ranges.items()
            )
            units[name] = replace(units[name], envelope=tuple(spans))
        elif (banded := with_start_in_bands(network, name)) is None:
            raise ValueError(f"the bands of {name} do not hold its start")
        else:
            units[name] = banded
    return replace(network, units=units)


def _delta(case: Case, barrier: Barrier, ledger: Ledger) -> float:
    unit = case.unit
    if unit.rates == unit.alone:
        return 0.0
    try:
        coupling = Conditions(case, {}, {}).coupling(barrier.name)
    except (NoRange, ArithmeticError):
        return -math.inf
    if not barrier.h.symbols <= unit.rates.keys():
        return -math.inf
    return ledger.bound(f"{barrier.name}: delta", coupling) if coupling.expr else 0.0


def is_covered(cases: Cases, loop: Loop) -> bool:
    """Whether the loop allows for all that the network lets its free symbols do."""
    known = cases.ranges
    return all(
        w in known and lo <= known[w][0] and known[w][1] <= hi
        for w, (lo, hi) in loop.plant.ranges.items()
    )


def _failures(loop: Loop, cycle: Cycle, claims: CycleClaims) -> Iterator[Finding]:
    unit, safety, recovery = loop.unit, claims.safety_time, claims.recovery_time
    is_inside = all(
        x in claims.ranges
        and nearest(lo) < claims.ranges[x][0]
        and claims.ranges[x][1] < nearest(hi)
        for x, (lo, hi) in cycle.ranges.items()
    )
    if safety is None or recovery is None or not is_inside:
        yield Finding(unit.name, Failure.NO_RECOVERY)
        return
    for b in unit.barriers:
        # A start may fill the band and leave it for a while. A recovery must end inside it.
        if b.margin and claims.target_margins[b.name] < least_accepted(b.margin):
            yield Finding(unit.name, Failure.NO_ROOM, b)
    if safety < (unit.fault_time or 0.0):
        yield Finding(unit.name, Failure.TOO_FAST)
    if recovery > (unit.recovery_time or math.inf):
        yield Finding(unit.name, Failure.TOO_SLOW)


def _findings(cases: Cases, checked: Checked, ledger: Ledger) -> Findings:
    """The streams are in the times directly, so the index is the one in the network."""
    loop, cycle, claims = checked.loop, checked.cycle, checked.claims
    unit, name, network = loop.unit, loop.unit.name, cases.network
    claims = claims if is_covered(cases, loop) else CycleClaims()
    margins = {b.name: max(claims.margins.get(b.name, 0.0), 0.0) for b in unit.barriers}
    edges = {key: rounded_down(d, 8) for key, d in margins.items()}
    levels = {key: Levels(d, Bands(d), Bands(d)) for key, d in edges.items()}
    ledger.evidence = {}
    found = Findings(Plan(cycle.laws, levels=levels, advice=cycle.advice), evidence=ledger.evidence)
    found.symbols, found.failures = set(loop.plant.ranges), list(_failures(loop, cycle, claims))
    found.steered = cycle.laws.keys() & loop.lawless
    for owner in dict.fromkeys([name, *(cases.network.unit_of[x] for x in loop.plant.rates)]):
        found.assumptions += [
            Finding(name, Assumed.READING, text)
            for text in network[owner].assumptions
            if text not in claims.settled
        ]
    doubts: list[tuple[Doubt, object]] = [
        (Doubt.ROOT, z) for z in claims.unproved_roots if z not in network.named_roots
    ]
    safety, recovery = claims.safety_time, claims.recovery_time
    if any(failure.kind is Failure.NO_RECOVERY for failure in found.failures):
        safety = recovery = None
        others = (other for other in network.values() if other.name != name)
        if any(not network.closure(other.symbols).isdisjoint(cycle.ranges) for other in others):
            doubts.append((Doubt.RANGES, None))
    else:
        doubts += [(Doubt.BOUND, face) for face in claims.overruns]
    found.assumptions += [
        Finding(name, Assumed.RANGE, doubt, None, about) for doubt, about in doubts
    ]
    case = cases.case(name)
    for b in sorted(unit.barriers, key=lambda b: (b.name != claims.limit, margins[b.name])):
        d, delta = nearest(edges[b.name]), _delta(case, b, ledger)
        index = None if safety is None or recovery is None else Index(d, safety, recovery, 0.0)
        alone = index if unit.rates == unit.alone else None
        found.barriers[b.name] = BarrierResult(alone, delta, index, safety, recovery)
    if first := next(iter(found.barriers.values()), None):
        found.index, found.safety_time, found.recovery_time = first.networked, safety, recovery
    return found


def joined(
    banded: Proofs,
    stated: Interconnection,
    checked: Mapping[str, Checked],
    ledger: Callable[[str], Ledger],
) -> CycleProofs:
    """`banded` has the other units' findings, on the network `with_ranges`."""
    cases, findings = banded.cases, dict(banded.findings)
    for name, each in checked.items():
        if not each.cycle.by_bands:
            findings[name] = _findings(cases, each, ledger(name))
    units = banded.network.units | {name: stated[name] for name in checked}
    return CycleProofs(
        cases,
        banded.method,
        {name: findings[name] for name in stated},
        banded.range_evidence,
        stated=replace(banded.network, units=units),
        cycles={name: each.cycle for name, each in checked.items()},
        loops={name: each.loop for name, each in checked.items()},
        claims={name: each.claims for name, each in checked.items()},
    )
