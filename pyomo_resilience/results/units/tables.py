"""A report's tables. The titles and the columns are a released format of the workbook and CSV."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence

from pyomo_resilience.model.legend import NONE, TripTime
from pyomo_resilience.numerics.algebra.expression import nearest
from pyomo_resilience.results.rendering.csv_file import in_one_cell
from pyomo_resilience.results.rendering.document import (
    Bracket,
    Cell,
    Finding,
    Link,
    Number,
    Table,
    Time,
)
from pyomo_resilience.results.review import WITHIN_HALF, remark_columns, table_of

from . import narration
from .contents import Contents, UnitResult


def _time(report: Contents, time: float | None, *, up: bool) -> Time:
    return Time(narration.time_text(report, time, up=up), time)


def _times_record(report: Contents, result: UnitResult) -> dict[str, Cell]:
    unit = report.network[result.name]
    limit, band = narration.limit_and_band(report, result)
    return {
        "unit": Link(result.name),
        "verdict": result.verdict,
        "required": _time(report, unit.fault_time, up=True),
        "safe for": _time(report, result.safety_time, up=False),
        "must recover in": _time(report, unit.recovery_time, up=False),
        "recovers in": _time(report, result.recovery_time, up=True),
        "binding limit": limit,
        "normal": band,
    }


def times_table(report: Contents, results: Iterable[UnitResult]) -> Table:
    table = table_of("Units", (_times_record(report, result) for result in results))
    has_deadline = any(report.network[name].recovery_time for name in report)
    return table if has_deadline else table.without("must recover in")


def summary_table(report: Contents, results: Iterable[UnitResult]) -> Table:
    """The same times, after the words, which reads better in a terminal."""
    has_required = any(report.network[name].fault_time for name in report)
    times = ["safe for", *["required"] * has_required, "recovers in"]
    return times_table(report, results).only("unit", "verdict", "binding limit", "normal", *times)


def _process_safety_time(report: Contents, result: UnitResult) -> float | None:
    """A fault that outlasts the safety time may take another unit to its limit first."""
    return result.time_to_limit if len(report.network) == 1 else result.safety_time


def _trip_finding(result: UnitResult, trip: TripTime, time: float | None) -> Finding:
    if trip.response is None:
        return Finding("not proved: no delay is stated", is_met=False)
    if not time or trip.response > time / 2:
        return Finding("not proved", is_met=False)
    yes = "yes, under the assumptions" if result.assumptions else "yes"
    if trip.has_trip_point:
        return Finding(f"from the fault, {yes}; from the trip point, not proved", is_met=False)
    return Finding(yes, is_met=not result.assumptions)


def trips_table(report: Contents) -> Table:
    rows: list[list[Cell]] = []
    for name, result in report.items():
        for key in dict.fromkeys(barrier.key for barrier in report.network[name].barriers):
            trips, time = report.legend.of(key, name).trips, _process_safety_time(report, result)
            for trip in trips:
                shown = report.legend.name(key, name)
                shown += f" ({trip.tag})" if trip.tag and len(trips) > 1 else ""
                times = _time(report, trip.response, up=True), _time(report, time, up=False)
                rows.append([Link(name), shown, _trip_finding(result, trip, time), *times])
    return Table(
        "Trips",
        ["unit", "trip on", WITHIN_HALF, "response", "process safety time"],
        rows,
        "The process safety time is the proved time from a fault to the first limit, with no trip. "
        "It includes the time before a trip point is reached. The response is the stated delay "
        "and stroke. To judge a trip from its trip point, with its action, use assess.",
    )


def limits_table(report: Contents) -> Table:
    limits = [
        (name, barrier, nearest(barrier.limit), report.legend.of(barrier.key, name))
        for name in report
        for barrier in report.network[name].barriers
        if barrier.limit is not None
    ]
    remarks = remark_columns(label.remarks for *_, label in limits)
    rows: list[list[Cell]] = [
        [
            Link(name),
            label.tag or NONE,
            barrier.key,
            f"{'≤' if barrier.is_upper else '≥'} {label.amount(level, 10)}",
            *(label.remarks.get(heading, "") for heading in remarks),
        ]
        for name, barrier, level, label in limits
    ]
    return Table("Limits", ["unit", "tag", "variable", "safe limit", *remarks], rows)


def faults_table(report: Contents) -> Table:
    rows: list[list[Cell]] = []
    for name, result in report.items():
        if (witness := result.witness) is not None:
            fails_at = witness.exit_time if math.isfinite(witness.exit_time) else None
            # A witness that breaks an assumption is no upper bound on the proved time.
            share = None if witness.breaks or not fails_at else (result.safety_time or 0) / fails_at
            bracket = Bracket(narration.bracket(report, result), share)
            failed = narration.what_failed(report, result)
            rows.append([Link(name), bracket, failed, _time(report, fails_at, up=True)])
    return Table("Worst faults", ["unit", "result", "what failed", "fails at"], rows)


def index_table(report: Contents, result: UnitResult) -> Table:
    """The resilience index of each of one unit's barriers."""
    rows: list[list[Cell]] = []
    for barrier in report.network[result.name].barriers:
        found = result.barriers[barrier.name]
        alone, index = found.standalone, found.networked
        rows.append(
            [
                narration.labelled_limit(report, result, barrier),
                Number(narration.figure(narration.margin(report, result, barrier), up=True)),
                _time(report, alone.tau if alone else None, up=False),
                Number(narration.delta_text(found.delta)),
                _time(report, index.tau if index else None, up=False),
                _time(report, index.phi if index else None, up=True),
                _time(report, found.safety_time, up=False),
                _time(report, found.recovery_time, up=True),
            ]
        )
    headings = ["limit", "margin d", "τ alone", "δ", "τ", "φ", "safe for", "recovers in"]
    return Table("Index", headings, rows)


def index_sheet(indices: Mapping[str, Table]) -> Table:
    """Every unit's `index_table` in one."""
    columns = ["limit", "δ", "τ", "φ", "safe for", "recovers in"]
    rows = [[name, *row] for name, table in indices.items() for row in table.only(*columns).rows]
    return Table("Index", ["unit", *columns], rows)


def details_sheet(report: Contents, given: Mapping[str, Sequence[str]]) -> Table:
    """A row for each sentence. `given` has each unit's `narration.statement`."""
    rows = []
    for name, result in report.items():
        law = [narration.synthesised_laws(result)] * bool(result.synthesised)
        for kind, sentences in (
            ("Why not certified", result.reasons),
            ("Assumption", result.assumptions),
            ("Synthesised law, which the plant must use", law),
            ("Given", given[name]),
            ("Note", result.notes),
        ):
            rows += [[name, kind, sentence] for sentence in sentences]
    rows += [["", "Note", note] for note in report.network.notes]
    return Table("Details", ["unit", "kind", "text"], rows)


def records(report: Contents) -> Table:
    """For programs: unrounded numbers, in the model's own names and units."""
    return table_of("Units", (_record(report, result) for result in report.values()))


def _record(report: Contents, result: UnitResult) -> dict[str, Cell]:
    barrier = narration.binding_barrier(report, result)
    index, witness = result.index, result.witness
    lo, hi = result.normal.get(barrier.key, (None, None)) if barrier else (None, None)
    return {
        "unit": result.name,
        "verdict": result.verdict,
        "binding_limit": narration.limit_text(barrier) if barrier else None,
        "normal_low": lo,
        "normal_high": hi,
        "safety_time": result.safety_time,
        "fails_at": witness.exit_time if witness else None,
        "recovery_time": result.recovery_time,
        "time_unit": report.time_unit,
        "d": index.d if index else None,
        "tau": index.tau if index else None,
        "phi": index.phi if index else None,
        "eta": index.eta if index else None,
        "delta": result.barriers[barrier.name].delta if barrier else None,
        "bracket": narration.bracket(report, result, narration.in_model_time) if witness else None,
        "controller": in_one_cell([f"{key} = {law}." for key, law in result.controller.items()]),
        "assumptions": in_one_cell(result.assumptions),
        "reasons": in_one_cell(result.reasons),
        "notes": in_one_cell(result.notes),
        "synthesised_law": narration.synthesised_laws(result),
    }
