"""Turns the set points of a table of limits into alarms, trips and reliefs, each with its tag."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.amounts import Ramp
from pyomo_resilience.model.safeguards import Alarm, Relief, Safeguard, Trip
from pyomo_resilience.reading.annotation.measures.numerals import number_and_unit

from .columns import RELIEF
from .effects import Effect, effects_in, effects_marked, sets_something
from .entries import Entry
from .instrument_tags import set_point_of, stem_of
from .limit_rows import LimitTable
from .records import Record
from .unused import Unused
from .votes import vote_of, voting_groups

_SUFFIXES = {
    **{"Alarm high": "H", "Alarm low": "L", "Trip high": "HH", "Trip low": "LL"},
    RELIEF: "PSV",
}
# The columns that belong to one kind of safeguard: its actions, its delay and its release.
_OWN = {
    "Alarm": ("Operator action", "Operator time", ""),
    "Trip": ("Action", "Response time", "Reset"),
    RELIEF: ("Relief action", "", "Reseat"),
}


@dataclass(eq=False)
class _Draft:
    heading: str  # of its set point
    entries: list[Entry]  # several if they vote
    names: list[str]
    tag: str | None
    actions: dict[str, Any] = field(default_factory=dict)
    delay: Any = None

    @property
    def kind(self) -> str:
        return self.heading.split()[0]


class SafeguardTable:
    def __init__(self, limits: LimitTable) -> None:
        self._limits, self._amendments = limits, limits.amendments
        self._drafts = list(self._drafted())
        self._by_tag: dict[str, _Draft] = {}
        of_entry: dict[Entry, list[_Draft]] = {entry: [] for entry in limits.entries}
        for draft in self._drafts:
            self._check_tag(draft)
            for entry in draft.entries:
                of_entry[entry].append(draft)
        by_row_tag: dict[str, list[_Draft]] = {}
        for entry, drafts in of_entry.items():
            by_row_tag.setdefault(entry.tag.casefold(), []).extend(drafts)
        for entry, drafts in of_entry.items():
            self._complete(drafts, entry.record, _is_for_one_safeguard(entry.record))
        for record in limits.addenda:
            tag = " ".join(record.text("Tag").casefold().split())
            drafts = [self._by_tag[tag]] if tag in self._by_tag else by_row_tag.get(tag, [])
            if not (tag and drafts):
                raise record.error(
                    "Tag" if tag else "Variable",
                    f"{'no row gives it a set point' if tag else 'it is empty'}. Name the model's "
                    "variable and a set point, or the tag of a safeguard in another row.",
                )
            if len([draft for draft in drafts if draft.kind == "Trip"]) > 1:
                tags = " or ".join(str(draft.tag) for draft in drafts if draft.kind == "Trip")
                raise record.error("Tag", f"it has several trips. Write {tags}.")
            self._complete(drafts, record, tag in self._by_tag)
        self.safeguards = list(map(self._finished, self._drafts))
        for draft, each in zip(self._drafts, self.safeguards, strict=True):
            if isinstance(each, Trip):
                limits.add_trip(draft.entries, each)

    def _drafted(self) -> Iterator[_Draft]:
        for heading, suffix in _SUFFIXES.items():
            entries = [entry for entry in self._limits.entries if heading in entry.levels]
            is_a_trip = heading.startswith("Trip")
            for group in voting_groups(entries, heading) if is_a_trip else ([e] for e in entries):
                readings = [(entry, reading) for entry in group for reading in entry.readings]
                names = [self._limits.name_read(*each) for each in readings]
                if heading == RELIEF:
                    yield _Draft(heading, group, names[:1], _tag(group[0], group[0].tag, suffix))
                elif is_a_trip:
                    first = group[0]
                    tag = stem_of(first.tag) if len(names) > 1 else first.tag
                    tag = first.record.text("Voting group") or tag
                    yield _Draft(heading, group, names, _tag(first, tag, suffix))
                else:
                    for name, (entry, reading) in zip(names, readings, strict=True):
                        yield _Draft(heading, group, [name], _tag(entry, reading.tag, suffix))

    def _check_tag(self, draft: _Draft) -> None:
        if (
            draft.tag
            and (first := self._by_tag.setdefault(draft.tag.casefold(), draft)) is not draft
        ):
            raise draft.entries[0].record.error(
                "Tag",
                f"{draft.tag} is repeated from {first.entries[0].record.place}. Keep one row, or "
                "give each its own tag.",
            )

    def _complete(self, drafts: list[_Draft], record: Record, is_for_one: bool) -> None:
        """Give a row's actions and delays to its safeguards.

        Action and Response time are a trip's. They are an alarm's or a relief's only in a row that
        is plainly for that alone, since otherwise the trip's set point may just be missing.
        """
        kinds = {draft.kind for draft in drafts}
        shared = kinds.copy().pop() if is_for_one and len(kinds) == 1 else "Trip"
        for kind, (action, delay, release) in _OWN.items():
            own = [draft for draft in drafts if draft.kind == (shared if kind == "Trip" else kind)]
            if kind not in kinds and record.has_a_number(release):
                raise record.error(release, f"the row has no {kind.lower()}. Fill in its level.")
            if kind == "Trip":
                self._add_marked(own, record)
            text = record.text(action)
            # An alarm's action may be in words, for the operator. A trip's must be read.
            if sets_something(text) or (text and own and own[0].kind != "Alarm"):
                where = record.where(action)
                self._add_actions(own, effects_in(text, where), record, where, kind)
            elif text:
                self._limits.unused.append(Unused(f"{record.where(action)}: it sets no variable"))
            for draft in own if record.has(delay) else ():
                self._set_delay(draft, record, delay)

    def _add_marked(self, drafts: list[_Draft], record: Record) -> None:
        for heading, mark in record.effects:
            where = record.where_marked(heading)
            if effects := list(effects_marked(heading, mark, where)):
                self._add_actions(drafts, effects, record, where, "Trip")

    def _add_actions(
        self, drafts: list[_Draft], effects: Iterable[Effect], record: Record, where: str, kind: str
    ) -> None:
        if not drafts:
            level = RELIEF if kind == RELIEF else f"{kind} low or {kind} high"
            hint = " An operator's goes under Operator action." if kind == "Trip" else ""
            raise ModelError(f"{where}: no {kind.lower()} sets it off. Fill in {level}.{hint}")
        for effect in effects:
            found = self._amendments.find(effect.name, where)
            reading = number_and_unit(effect.amount, where, record.decimal_mark)
            to: Any = self._limits.amount(self._amendments.converter(found), found, reading, where)
            if effect.stroke:
                stroke = number_and_unit(effect.stroke, where, record.decimal_mark)
                to = Ramp(to, self._amendments.span(stroke, where)[0])
            elif stroke_time := self._amendments.time(record, "Stroke time", can_be_zero=True)[0]:
                to = Ramp(to, stroke_time)
            for draft in drafts:
                if draft.actions.setdefault(found.name, to) != to:
                    raise ModelError(f"{where}: it sets {found.name} twice. Set it once.")

    def _set_delay(self, draft: _Draft, record: Record, heading: str) -> None:
        delay = self._amendments.time(record, heading, can_be_zero=True)[0]
        if draft.kind == RELIEF and delay:
            raise record.error(
                heading, "a relief acts at once. Leave it empty, or give its action a stroke."
            )
        if draft.delay not in (None, delay):
            raise record.error(heading, "another cell gives this safeguard another time. Keep one.")
        draft.delay = delay

    def _finished(self, draft: _Draft) -> Safeguard:
        first = draft.entries[0]
        record, levels = first.record, first.levels
        for entry in draft.entries if not draft.actions else ():
            if entry.record.has("Stroke time") and draft.kind == "Trip":
                raise entry.record.error("Stroke time", "the trip has no action. Fill in Action.")
        side = "below" if draft.heading.endswith("low") else "above"
        stated: dict[str, Any] = {side: levels[draft.heading], "tag": draft.tag}
        name = draft.names[0]
        try:
            if draft.kind == RELIEF:
                variable = first.readings[0].found.name  # a relief needs no transmitter
                return Relief(
                    variable, actions=draft.actions, reseat=levels.get("Reseat"), **stated
                )
            if draft.kind == "Alarm":
                delay = draft.delay if draft.actions else None
                return Alarm(name, actions=draft.actions, delay=delay, **stated)
            if len(draft.names) > 1:
                stated["vote"] = vote_of(record)[0]
            return Trip(
                draft.names if len(draft.names) > 1 else name,
                actions=draft.actions,
                delay=draft.delay,
                reset=levels.get("Reset"),
                **stated,
            )
        except ModelError as error:
            raise record.error(draft.heading, str(error)) from None


def _is_for_one_safeguard(record: Record) -> bool:
    has_no_trips = record.columns.keys().isdisjoint(("Trip low", "Trip high"))
    return has_no_trips or record.has("Set point") or set_point_of(record.text("Tag")) is not None


def _tag(entry: Entry, tag: str, suffix: str) -> str | None:
    """The row's tag with the level after it, unless it is the safeguard's own, as TSHH-101 is."""
    is_alone = sum(heading in entry.levels for heading in _SUFFIXES) == 1
    is_its_own = set_point_of(tag) is not None or tag == entry.record.text("Voting group")
    return None if not tag else tag if is_alone and is_its_own else f"{tag} {suffix}"
