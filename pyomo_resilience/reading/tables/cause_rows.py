"""Turns the rows of a table of causes into scenarios. Rows with the same name fail together."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from pyomo_resilience.model.amounts import Ramp, Stuck
from pyomo_resilience.model.scenarios import Scenario
from pyomo_resilience.reading.annotation.keys import ResolvedKey
from pyomo_resilience.wording import listing

from .columns import letters_of
from .limit_rows import LimitTable
from .records import Record

_FIGURES = ("Low", "High", "Value")
_KINDS = {
    **dict.fromkeys(("", "cause", "causes", "input", "failure", "ramp"), "cause"),
    **dict.fromkeys(("stuck", "failsinplace"), "stuck"),
    "constant": "constant",
    **dict.fromkeys(("sensor", "sensors", "sensorerror", "error", "bias"), "sensor"),
    "offset": "offset",
    **dict.fromkeys(("frozen", "freeze", "frozensensor"), "frozen"),
}
_OF_SENSORS = ("sensor", "offset", "frozen")


def scenarios_in(records: list[Record], limits: LimitTable, guarded: Scenario) -> list[Scenario]:
    """Each scenario gets the safeguards of `guarded`."""
    groups: dict[str, list[Record]] = {}
    for record in records:
        if not (name := record.text("Scenario")):
            raise record.error("Scenario", "it is empty. Name the scenario in each of its rows.")
        groups.setdefault(" ".join(name.casefold().split()), []).append(record)
    tags = {tag.casefold(): tag for tag in guarded.safeguards}
    return [_scenario(rows, limits, guarded, tags) for rows in groups.values()]


def _scenario(
    records: list[Record], limits: LimitTable, guarded: Scenario, tags: dict[str, str]
) -> Scenario:
    failures: dict[bool, dict[str, Any]] = {False: {}, True: {}}
    remarks: dict[str, list[str]] = {}
    for record in records:
        if (kind := _KINDS.get(letters_of(record.text("Kind")))) is None:
            raise record.error(
                "Kind",
                f"expected cause or sensor, got {record.text('Kind')!r:.40}. The other kinds are "
                "stuck, constant, offset and frozen.",
            )
        is_of_no_variable = record.says_none("Variable") or record.has("Failed")
        if any(map(record.has, ("Variable", "Tag", *_FIGURES))) or not is_of_no_variable:
            _add_failure(failures[kind in _OF_SENSORS], record, kind, limits)
        for column, text in record.remarks.items():
            remarks.setdefault(column, []).append(text)
    first, last = (_time(records, f"Onset {end}", limits) for end in ("from", "to"))
    return replace(
        guarded,
        name=records[0].text("Scenario"),
        causes=failures[False],
        sensors=failures[True],
        failed=tuple(dict.fromkeys(tag for record in records for tag in _failed(record, tags))),
        onset=first if last is None else (first or 0.0, last),
        required=_time(records, "Required", limits),
        remarks={column: "; ".join(dict.fromkeys(texts)) for column, texts in remarks.items()},
    )


def _add_failure(failures: dict[str, Any], record: Record, kind: str, limits: LimitTable) -> None:
    amendments, is_sensor = limits.amendments, kind in _OF_SENSORS
    heading = "Variable" if record.text("Variable") else "Tag"
    if not (written := record.text(heading)):
        raise record.error("Variable", "it is empty. Name the variable or the tag that fails.")
    found, name = amendments.find(written, record.where(heading)), None
    if is_sensor:  # the tag tells which of a variable's transmitters it is
        name = amendments.transmitter(record.text("Tag"), found)
        name = name or amendments.transmitter(written, found)
    if (name := name or found.name) in failures:
        raise record.error(heading, f"{name} is repeated in this scenario. Keep one row.")
    failures[name] = _failure(record, kind, _ends(record, found, is_sensor, limits), limits)
    unit = record.text("Units")
    suits = not is_sensor or amendments.converter(found).suits_levels(unit)
    amendments.note(found, record, unit if suits else "", amendments.time(record, "Required")[1])


def _time(records: list[Record], heading: str, limits: LimitTable) -> Any:
    """The time that the rows of a scenario give, on which they must agree."""
    found = None
    for record in records:
        time = limits.amendments.time(record, heading, can_be_zero=heading != "Required")[0]
        if None not in (time, found) and time != found:
            raise record.error(heading, "an earlier row of this scenario has another time.")
        found = found if time is None else time
    return found


def _failed(record: Record, tags: dict[str, str]) -> Iterator[str]:
    for written in filter(None, map(str.strip, re.split(r"[;,\r\n]", record.text("Failed")))):
        if (tag := tags.get(" ".join(written.casefold().split()))) is None:
            known = f"The table has {listing(tags.values(), 20)}." if tags else "It has none."
            raise record.error("Failed", f"no safeguard has the tag {written!r:.40}. {known}")
        yield tag


def _failure(
    record: Record, kind: str, ends: tuple[float, float] | None, limits: LimitTable
) -> Any:
    if kind == "frozen" and ends:
        raise record.error("Kind", "a frozen sensor keeps its reading. Give it no numbers.")
    if ends is None and kind not in ("stuck", "frozen"):
        raise _half_a_range(record, "Low")
    over = limits.amendments.time(record, "Over", can_be_zero=True)[0]
    if over or letters_of(record.text("Kind")) == "ramp":
        if not over or kind in _OF_SENSORS or ends is None or ends[0] != ends[1]:
            raise record.error("Over", "a ramp takes a cause to one Value, in the time under Over.")
        return Ramp(ends[0], over)
    if ends is None:
        return Stuck()
    if ends[0] == ends[1]:
        return ends[0]
    return Stuck(*ends) if kind in ("constant", "offset") else ends


def _ends(
    record: Record, found: ResolvedKey, is_sensor: bool, limits: LimitTable
) -> tuple[float, float] | None:
    converter = replace(limits.amendments.converter(found, record), is_difference=is_sensor)
    if unit := record.text("Units"):
        converter.scales(unit, record.where("Units"))
    ends = {
        heading: limits.amount(converter, found, given, record.where(heading))
        for heading in _FIGURES
        if (given := record.reading(heading, converter, unit)) is not None
    }
    if "Value" in ends and len(ends) > 1:
        raise record.error("Value", "give either a value, or Low and High.")
    if "Value" in ends or not ends:
        return (ends["Value"], ends["Value"]) if ends else None
    for heading in ("Low", "High"):
        if heading not in ends:
            raise _half_a_range(record, heading)
    if ends["Low"] > ends["High"]:
        raise record.error("Low", "the range is out of order: Low lies above High.")
    return ends["Low"], ends["High"]


def _half_a_range(record: Record, heading: str) -> Exception:
    return record.error(
        heading,
        "it is empty. Give both ends of the range in which it can fail, or the same number twice "
        "for one that sticks.",
    )
