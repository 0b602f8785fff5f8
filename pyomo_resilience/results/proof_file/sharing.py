"""Writes once whatever the entries of a study have in common, whole or in part.

Long lists and objects are taken apart into their members. A member that recurs goes into the table
`shared`, and its container becomes {"$list": parts} or {"$object": parts}. A part is either some
members as they are, or a run of the table, such as "120-399". So a plant that differs from another
in one rate takes that rate and two runs. Nothing here knows what the values mean.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from itertools import groupby
from typing import Any

from .fields import Field

SECTIONS = ("plants", "operation", "scenarios")
# Times the file's length: for any one entry when written out, and for the members of all runs.
MAX_EXPANSION = 16
_LIST, _OBJECT = "$list", "$object"
_RUN = re.compile(r"([0-9]{1,9})-([0-9]{1,9})")
# In characters: a value that is taken apart; a member that is worth a place in the table; and a
# study that is worth a table, since a small file is easier to read without.
_LONG, _WORTH_A_PLACE, _WORTH_A_TABLE = 1000, 16, 50_000


class Written(str):
    """JSON text, which goes into the file as it is."""


def compact(value: Any) -> str:
    return value if isinstance(value, Written) else _encode(value)


_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False, check_circular=False).encode


@dataclass(eq=False, slots=True)
class _Member:
    label: str  # '"key":' in an object, and empty in a list
    value: Entry
    uses: int = 0
    position: int | None = None

    def as_pair(self, text: str) -> str:
        """From '"key":value' to '["key",value]'."""
        return f"[{self.label[:-1]},{text[len(self.label) :]}]"


@dataclass(eq=False, slots=True)
class _Container:
    is_object: bool
    members: list[_Member]
    length: int  # when written out
    uses: int = 0

    def __len__(self) -> int:
        return self.length


Entry = str | _Container  # equal values give equal entries


class SharingWriter:
    """Takes the entries one at a time, and keeps only one copy of each distinct member."""

    def __init__(self) -> None:
        self._containers: dict[bytes, _Container] = {}
        self._members: dict[tuple[str, Entry], _Member] = {}
        self._table: list[Written] = []
        self._is_plain, self._copied = False, 0
        self.least_length = 0  # of the file, for `written_out` to accept it

    def entry(self, value: Any) -> Entry:
        text = _encode(value)
        is_long = len(text) >= _LONG and _has_members(value)
        if not (is_long or (text[0] in "[{" and _may_look_like_parts(text))):
            return text
        digest = blake2b(text.encode(), digest_size=24).digest()
        if digest not in self._containers:
            is_object = isinstance(value, dict)
            labels = [_encode({key: 0})[1:-2] for key in value] if is_object else [""] * len(value)
            members = list(map(self._member, labels, value.values() if is_object else value))
            self._containers[digest] = _Container(is_object, members, len(text))
        return self._containers[digest]

    def _member(self, label: str, value: Any) -> _Member:
        key = label, self.entry(value)
        if (member := self._members.get(key)) is None:
            member = self._members[key] = _Member(*key)
            _use(member.value)
        member.uses += 1
        return member

    def sections(self, *lists: Sequence[Entry]) -> dict[str, list[Written]]:
        """The text of each of SECTIONS, and the table if there is one."""
        entries = [entry for each in lists for entry in each]
        for entry in entries:
            _use(entry)
        self._is_plain = sum(map(len, entries)) < _WORTH_A_TABLE
        found = {
            name: [Written(self._text(entry)) for entry in each]
            for name, each in zip(SECTIONS, lists, strict=True)
        }
        self.least_length = max(self._copied, *map(len, entries)) // MAX_EXPANSION + 1
        return found if self._is_plain else found | {"shared": self._table}

    def _text(self, entry: Entry) -> str:
        if isinstance(entry, str):
            return entry
        wrap = ("{{{}}}" if entry.is_object else "[{}]").format
        # Whatever lies within the members is placed first, so that they themselves make one run.
        texts = {
            member: member.label + self._text(member.value)
            for member in dict.fromkeys(entry.members)
            if member.position is None
        }
        for member, text in () if self._is_plain else texts.items():
            recurs = member.uses > 1 or entry.uses > 1
            if recurs and member.position is None and len(text) >= _WORTH_A_PLACE:
                member.position = len(self._table)
                self._table.append(Written(member.as_pair(text) if entry.is_object else text))
        parts = []
        for is_own, members in groupby(entry.members, lambda member: member.position is None):
            if is_own:
                parts.append(wrap(",".join(texts[member] for member in members)))
            else:
                parts += _runs(member.position or 0 for member in members)
        is_whole = all(member.position is None for member in entry.members)
        if is_whole and (self._is_plain or not _may_look_like_parts(entry.members[0].label)):
            return parts[0]
        self._copied += len(entry.members)
        return f'{{"{_OBJECT if entry.is_object else _LIST}":[{",".join(parts)}]}}'


def _has_members(value: Any) -> bool:
    """A list of numbers is shared whole, or not at all."""
    is_list = isinstance(value, list | tuple) and bool(value)
    return isinstance(value, dict) or (is_list and not isinstance(value[0], int | float))


def _may_look_like_parts(text: str) -> bool:
    """A user may choose any name. An object with one of these keys is always written as parts."""
    return f'"{_LIST}":' in text or f'"{_OBJECT}":' in text


def _use(entry: Entry) -> None:
    if isinstance(entry, _Container):
        entry.uses += 1


def _runs(positions: Iterable[int]) -> Iterator[str]:
    for _, pairs in groupby(enumerate(positions), lambda pair: pair[1] - pair[0]):
        run = [position for _, position in pairs]
        yield f'"{run[0]}-{run[-1]}"'


def written_out(top: Field, length: int) -> Field:
    """A file of this many bytes, with every run replaced. What recurs is one object in memory."""
    if "shared" not in top:
        return top
    reader = _SharingReader(top["shared"], MAX_EXPANSION * length)
    whole = {key: value for key, value in top.raw.items() if key != "shared"}
    return Field(whole | {name: [reader.entry(e)[0] for e in top[name]] for name in SECTIONS}, "")


class _SharingReader:
    """Each value comes with its size: at least 1, and at most its length when written out."""

    def __init__(self, table: Field, most: int) -> None:
        self._values: list[Any] = []
        self._sizes = [0]  # of all the values before each
        self._most = self._left = most
        for field in table:
            value, size = self.entry(field)
            self._values.append(value)
            self._sizes.append(self._sizes[-1] + size)

    def entry(self, field: Field) -> tuple[Any, int]:
        self._field = field
        value, size = self._value(field.raw)
        self._require_room(size <= self._most)
        return value, size

    def _require_room(self, holds: bool) -> None:
        self._field.require(holds, f"its runs stand for over {MAX_EXPANSION} times the file")

    def _value(self, raw: Any) -> tuple[Any, int]:
        if type(raw) is not dict and type(raw) is not list:
            return raw, len(raw) if type(raw) is str else 1
        if type(raw) is dict and len(raw) == 1 and (_LIST in raw or _OBJECT in raw):
            return self._joined(dict if _OBJECT in raw else list, *raw.values())
        members, size = self._members(raw)
        return type(raw)(members), size

    def _members(self, raw: Any) -> tuple[list[Any], int]:
        """Those of an object are pairs of a key and a value."""
        found = [self._value(each) for each in (raw.values() if type(raw) is dict else raw)]
        values, size = [value for value, _ in found], 1 + sum(size for _, size in found)
        if type(raw) is list:
            return values, size
        return list(zip(raw, values, strict=True)), size + sum(map(len, raw))

    def _joined(self, kind: type, parts: Any) -> tuple[Any, int]:
        field, members, size = self._field, list[Any](), 1
        field.require(type(parts) is list, "expected a list of parts")
        for part in parts:
            more, own = self._members(part) if type(part) is kind else self._run(part)
            size, self._left = size + own, self._left - len(more)
            self._require_room(self._left >= 0)
            members += more
        if kind is list:
            return members, size
        are_pairs = all(
            type(pair) in (list, tuple) and len(pair) == 2 and type(pair[0]) is str
            for pair in members
        )
        field.require(are_pairs, "a run of an object must be of pairs, each a key and a value")
        field.require(len(found := dict(members)) == len(members), "an object has a key twice")
        return found, size

    def _run(self, part: Any) -> tuple[list[Any], int]:
        if type(part) is not str or (match := _RUN.fullmatch(part)) is None:
            self._field.fail('expected some members, or a run such as "3-7"')
        first, end = int(match[1]), int(match[2]) + 1
        self._field.require(first < end <= len(self._values), "a run names no earlier entries")
        return self._values[first:end], self._sizes[end] - self._sizes[first]
