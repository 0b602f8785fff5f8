"""Gathers the rows of a table of limits by variable, and drafts each one's limits and tags."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from pyomo.core.expr import is_fixed

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.amounts import Ramp
from pyomo_resilience.model.safeguards import Trip
from pyomo_resilience.reading.annotation.keys import ResolvedKey
from pyomo_resilience.reading.annotation.measures.conversion import UnitConverter
from pyomo_resilience.reading.annotation.resolution import TableRow
from pyomo_resilience.wording import listing

from .amendments import Amendments
from .columns import RELIEF, SET_POINTS
from .entries import Entry, Reading, entry_of
from .instrument_tags import is_a_controller, is_a_transmitter, is_an_instrument, loop_of, stem_of
from .records import Record
from .sheets import NO_LIMIT
from .unused import Unused

_RANGES = {"Safe": "limits", "Normal": "normal"}
_ALSO_SHOWN = ("Vote", "Transmitter", "Operator action")  # which may hold words that are not read


@dataclass
class _Variable:
    found: ResolvedKey
    entries: list[Entry] = field(default_factory=list)
    # The tag of each transmitter, by its loop. The control system reads the first.
    transmitters: dict[str, str] = field(default_factory=dict)
    trips: list[tuple[str, Any, tuple[Any, ...], bool]] = field(default_factory=list)

    @property
    def unit(self) -> str:
        return next((entry.unit for entry in self.entries if entry.unit), "")

    def says_none(self, *headings: str) -> bool:
        return any(e.record.says_none(heading) for e in self.entries for heading in headings)

    def level(self, heading: str) -> float | None:
        """A limit or an end of the normal band, on which all of its rows must agree."""
        rows = [entry for entry in self.entries if heading in entry.levels]
        for other in rows[1:]:
            if other.levels[heading] != rows[0].levels[heading]:
                raise other.record.error(
                    heading, f"{rows[0].record.where()} gives another {heading}. Make them agree."
                )
        return rows[0].levels[heading] if rows else None

    def pair(self, kind: str) -> tuple[float | None, float | None]:
        return self.level(f"{kind} low"), self.level(f"{kind} high")


class LimitTable:
    """The rows of the tables of limits. Constructing it drafts their limits in `amendments`.

    `entries` are the rows that name a variable. `addenda` are those that only give the actions or
    the times of another row's safeguard, as in a cause-and-effect matrix.
    """

    def __init__(self, records: list[Record], amendments: Amendments) -> None:
        self.amendments, self.unused = amendments, list[Unused]()
        self.entries, self.addenda = list[Entry](), list[Record]()
        self._variables: dict[int, _Variable] = {}
        self._by_tag: dict[str, Entry] = {}
        # A row with no variable takes that of its tag, which a later row may give.
        for record in sorted(records, key=lambda record: not record.has("Variable")):
            if record.says_none("Variable"):
                self.unused.append(Unused(f"{record.where()}: the model has no variable for it"))
            elif any(map(record.has, ("Variable", "Set point", *SET_POINTS))):
                self._add(entry_of(record, amendments))
            else:
                self.addenda.append(record)
        variables = self._variables.values()
        # Variables with limits come first, since only they can create an annotation.
        for variable in sorted(variables, key=lambda each: each.pair("Safe") == (None, None)):
            self._check(variable)
            self._name_transmitters(variable)
            self._draft(variable)
        self.has_limits = any(map(self._has_a_limit, variables))

    def _add(self, entry: Entry) -> None:
        self.entries.append(entry)
        for tag, found in entry.readings:
            variable = self._variables.setdefault(id(found.sample), _Variable(found))
            if entry not in variable.entries:
                variable.entries.append(entry)
            for name in filter(None, (tag, _transmitter_named(entry.record))):
                first = self._by_tag.setdefault(name.casefold(), entry)
                if all(other.sample is not found.sample for _, other in first.readings):
                    raise entry.record.error(
                        "Tag",
                        f"the tag is repeated from {first.record.place}, for another variable. "
                        "Give each its own.",
                    )
                self.amendments.tagged[name.casefold()] = found.name

    def _has_a_limit(self, variable: _Variable) -> bool:
        is_annotated = self.amendments.annotated(variable.found, "limits")
        return bool(is_annotated) or variable.pair("Safe") != (None, None)

    def _check(self, variable: _Variable) -> None:
        record, converter = variable.entries[0].record, self.amendments.converter(variable.found)
        # A row that votes reads transmitters, which seldom have a limit of their own.
        is_meant = variable.says_none("Safe low", "Safe high") or record.has("Vote")
        # A value that the model fixes can have none, as the flow that a low-flow trip reads.
        is_meant |= is_fixed(variable.found.sample) and any(map(_has_a_trip, variable.entries))
        if not (self._has_a_limit(variable) or is_meant):
            raise record.error(
                "Safe high",
                f"the row has no safe limit. Fill in Safe low or Safe high; or write {NO_LIMIT!r} "
                "in one, if the row is only for its tag, its alarm or its trip.",
            )
        if not self._has_a_limit(variable) and variable.pair("Normal") != (None, None):
            raise record.error("Safe high", "a normal band needs a safe limit. Fill one in.")
        for entry in variable.entries:
            for heading, number in () if entry.unit else entry.levels.items():
                self.amount(converter, variable.found, (number, ""), entry.record.where(heading))

    def _name_transmitters(self, variable: _Variable) -> None:
        """A safeguard's own tag, as TSHH-101, is no sign that it has a transmitter to itself."""
        annotated = self.amendments.tags_of(variable.found)
        readings = [(e, r) for e in variable.entries for r in e.readings if _is_of(variable, r)]
        tripping = {loop_of(_source(e, r)) for e, r in readings if _has_a_trip(e)}
        sources = [_source(entry, reading) for entry, reading in readings]
        tags = [tag for tag, (e, _) in zip(sources, readings, strict=True) if _is_separate(tag, e)]
        controlling = {loop_of(_source(e, r)) for e, r in readings if is_a_controller(r.tag)}

        def rank(tag: str) -> tuple[bool, bool]:
            """The laws read a controller's transmitter, or else one that sets off no trip."""
            return loop_of(tag) not in controlling, loop_of(tag) in tripping

        tags.sort(key=rank)
        voters = {_source(e, r) for e, r in readings if e.record.has("Vote")}
        # The voters count as one, since a scenario lets the laws read any of them.
        rivals = {t in voters or loop_of(t): t for t in tags if rank(t) == rank(tags[0])}
        if len(rivals) > 1 and not annotated:
            raise variable.entries[0].record.error(
                "Tag",
                f"{listing(rivals.values())} all read {variable.found.name}, and the table does "
                "not say which of them the control laws read. List them with that one first, in "
                "annotate(tags={key: [...]}).",
            )
        is_renamed = len({*map(loop_of, tags)}) == 1 and len(annotated) == 1
        for tag in tags if is_renamed else [*annotated, *tags] or filter(None, sources[:1]):
            variable.transmitters.setdefault(loop_of(tag), tag)
        for entry, reading in readings:
            for tag in filter(None, (reading.tag, _source(entry, reading))):
                self.amendments.transmitters[tag.casefold()] = self.name_read(entry, reading)

    def name_read(self, entry: Entry, reading: Reading) -> str:
        """What a row's safeguards read: the variable, or the tag of a further transmitter of it."""
        variable = self._variables[id(reading.found.sample)]
        loop = loop_of(_source(entry, reading))
        is_further = loop in list(variable.transmitters)[1:]
        return variable.transmitters[loop] if is_further else variable.found.name

    def _draft(self, variable: _Variable) -> None:
        found, record, entries = variable.found, variable.entries[0].record, dict[str, Any]()
        for kind, group in _RANGES.items():
            if variable.pair(kind) != (None, None):
                entries[group] = self._range(variable, kind)
        annotated = self.amendments.annotated(found, "limits")
        if variable.says_none("Safe low", "Safe high") and annotated and "limits" not in entries:
            kept = f"{NO_LIMIT!r}, since the row has no other limit. The annotated ones stay"
            self.unused.append(Unused(f"{record.where()}: {kept}"))
        if "normal" in entries:  # a band goes under the same key as its limits
            entries.setdefault("limits", annotated)
        if tags := tuple(variable.transmitters.values()):
            entries["tags"] = tags if len(tags) > 1 else tags[0]
        if model_unit := self.amendments.converter(found).model_unit:
            entries["model_units"] = model_unit
        self.amendments.set(found, record, rows=self._table_row(variable), **entries)

    def add_trip(self, entries: list[Entry], trip: Trip) -> None:
        """List a finished trip under each variable that its rows read."""
        strokes = tuple(to.over for to in trip.actions.values() if isinstance(to, Ramp))
        for at in dict.fromkeys(id(r.found.sample) for entry in entries for r in entry.readings):
            variable = self._variables[at]
            variable.trips.append((trip.tag or "", trip.delay, strokes, True))
            self.amendments.set(variable.found, entries[0].record, rows=self._table_row(variable))

    def _table_row(self, variable: _Variable) -> TableRow:
        """A row with a response time stands for a trip, if the variable has no trip point."""
        with_trips = list(filter(_has_a_trip, variable.entries))
        timed = with_trips or [e for e in variable.entries if RELIEF not in e.levels]
        times = [self.amendments.time(e.record, "Response time", can_be_zero=True) for e in timed]
        stated = zip(timed, times, strict=True)
        pointless = [(e.tag, time, (), False) for e, (time, _) in stated if time is not None]
        remarks: dict[str, dict[str, None]] = {}
        for entry in variable.entries:
            said = {h: entry.record.text(h) for h in _ALSO_SHOWN if entry.record.has(h)}
            for heading, text in (entry.record.remarks | said).items():
                remarks.setdefault(heading, {})[text] = None
        return TableRow(
            variable.unit,
            {heading: "; ".join(texts) for heading, texts in remarks.items()},
            tuple(text for _, written in times for text in written),
            tuple(variable.trips if with_trips else pointless),
        )

    def _range(self, variable: _Variable, kind: str) -> tuple[Any, ...]:
        """Return the new (lo, hi). An empty cell keeps the annotated end, and "none" removes it."""
        old = self.amendments.annotated(variable.found, _RANGES[kind]) or (None, None)
        return tuple(
            kept if new is None and not variable.says_none(f"{kind} {side}") else new
            for side, new, kept in zip(("low", "high"), variable.pair(kind), old, strict=True)
        )

    def amount(
        self, converter: UnitConverter, found: ResolvedKey, reading: tuple[float, str], where: str
    ) -> float:
        """Convert a cause's or an action's amount to the model's units.

        A bare number is refused if the variable's limits are in other units than the model's.
        """
        number, unit = reading
        variable = self._variables.get(id(found.sample))
        if not unit and variable and variable.unit:
            written, own = converter.scales(variable.unit, where)
            if written.reading_on(own, number, converter.is_difference) != number:
                raise ModelError(
                    f"{where}: {number:g} may be in {written.name}, as the limits of {found.name} "
                    f"are, or in the model's {own.name or 'pure numbers'}. Give its unit."
                )
        return converter.number(number, unit, where)


def _is_of(variable: _Variable, reading: Reading) -> bool:
    return reading.found.sample is variable.found.sample


def _has_a_trip(entry: Entry) -> bool:
    return entry.pair("Trip") != (None, None)


def _transmitter_named(record: Record) -> str:
    """Any text in that column but a tag, such as a maker's name, is a remark."""
    return tag if is_an_instrument(tag := record.text("Transmitter")) else ""


def _source(entry: Entry, reading: Reading) -> str:
    return _transmitter_named(entry.record) or reading.tag


def _is_separate(tag: str, entry: Entry) -> bool:
    return is_a_transmitter(tag) or bool(tag and entry.record.has("Vote") and tag != stem_of(tag))
