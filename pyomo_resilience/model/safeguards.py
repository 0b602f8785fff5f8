"""The safeguards that a user writes: alarms, trips and relief devices, and their tags."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from numbers import Integral
from typing import Any, ClassVar

from pyomo_resilience.errors import ModelError

from .amounts import is_bad_time, is_reversed


def shown(name: Any) -> str:
    """A full name, or a pair (unit, key), for a message."""
    if isinstance(name, tuple) and len(name) == 2:
        return f"{getattr(name[0], 'name', name[0])}.{name[1]}"
    return str(getattr(name, "name", name))


def mapping_of(given: Any, where: str) -> dict[Any, Any]:
    if not isinstance(given, Mapping | None):
        raise ModelError(f"{where}: expected a dict by name, got {given!r}.")
    return dict(given or {})


@dataclass(frozen=True, repr=False)
class Safeguard:
    """What alarms, trips and reliefs share. Each can be asked for all of these attributes."""

    name: Any
    above: Any = field(default=None, kw_only=True)
    below: Any = field(default=None, kw_only=True)
    delay: Any = field(default=None, kw_only=True)
    actions: Mapping[Any, Any] = field(default_factory=dict, hash=False, kw_only=True)
    tag: str | None = field(default=None, kw_only=True)

    _SUFFIXES: ClassVar[dict[str, str]]  # of the default tag, by side

    def __post_init__(self) -> None:
        if self.tag is not None and not (isinstance(self.tag, str) and self.tag.strip()):
            raise ModelError(f"tag of {self.subject}: expected a name in quotes, got {self.tag!r}.")
        if self.above is None and self.below is None:
            raise ModelError(f"{self.subject} has no threshold. Give above= or below=.")
        object.__setattr__(self, "actions", mapping_of(self.actions, f"actions of {self.subject}"))
        if is_bad_time(self.delay):
            raise ModelError(
                f"delay of {self.subject}: it must be finite and not negative, and is "
                f"{self.delay}. Give 0 for a trip that acts at once."
            )

    def __repr__(self) -> str:
        stated = ((each.name, getattr(self, each.name)) for each in fields(self) if each.init)
        parts = (
            f"{key}={value!r}"
            for key, value in stated
            if key in ("above", "below") or not (value is None or key == "actions" and not value)
        )
        return f"{type(self).__name__}({', '.join(parts)})"

    @property
    def kind(self) -> str:
        """One of "alarm", "trip" and "relief"."""
        return type(self).__name__.lower()

    @property
    def names(self) -> tuple[Any, ...]:
        """The variables that it reads. Only a trip that votes has several."""
        return tuple(self.name) if isinstance(self.name, list) else (self.name,)

    @property
    def votes_needed(self) -> int:
        return 1

    @property
    def release(self) -> Any:
        """The level at which its actions end, or None if they last."""
        return None

    @property
    def subject(self) -> str:
        return f"{type(self).__name__} on {', '.join(map(shown, self.names))}"

    def thresholds(self) -> Iterator[tuple[str, Any]]:
        """Each side that is given, "above" or "below", with its threshold."""
        sides = ("above", self.above), ("below", self.below)
        return ((side, level) for side, level in sides if level is not None)

    def default_tag(self, side: str) -> str:
        return f"{'/'.join(map(shown, self.names))} {self._SUFFIXES[side]}"

    @cached_property
    def _by_side(self) -> dict[str, Safeguard]:
        """A copy with one threshold for each default tag. A study asks for them very often."""
        found, sides = {}, [side for side, _ in self.thresholds()]
        for side in sides:
            others: dict[str, Any] = {other: None for other in sides if other != side}
            found[self.default_tag(side)] = replace(self, tag=self.default_tag(side), **others)
        return found

    def _check_release(self, word: str) -> None:
        if self.release is None:
            return
        (side, level), *other = self.thresholds()
        if other:
            raise ModelError(
                f"{self.subject} has two thresholds and one {word}. Write a trip for each side."
            )
        if is_reversed(*((self.release, level) if side == "above" else (level, self.release))):
            raise ModelError(
                f"{word} of {self.subject}: {self.release} is on the wrong side of {side}={level}. "
                f"Put it {'below' if side == 'above' else 'above'} the threshold."
            )


@dataclass(frozen=True, repr=False)
class Alarm(Safeguard):
    """Sounds when a reading first reaches a threshold. An operator may then act.

    Args:
        name: The variable that it reads: a full name without the time index, or (unit, key).
        above: It sounds at this reading or a higher one.
        below: It sounds at this reading or a lower one.
        delay: The operator takes each action within this time. If an alarm with actions states
            none, they are assumed to be taken at once, and the verdict says so.
        actions: What the operator does, as for a trip. With none, the plant is not touched.
        tag: Its name in `failed` and in the results. Default: the variable, then H or L.

    Raises:
        ModelError: It has no threshold, or its delay is negative.

    Example:
        >>> Alarm("reactor.T", above=338.15)
        Alarm(name='reactor.T', above=338.15, below=None)
    """

    _SUFFIXES: ClassVar[dict[str, str]] = {"above": "H", "below": "L"}

    def __post_init__(self) -> None:
        if isinstance(self.name, list):
            raise ModelError(f"{self.subject} cannot vote. Give an alarm for each, or use a Trip.")
        super().__post_init__()


@dataclass(frozen=True, kw_only=True, repr=False)
class Trip(Safeguard):
    """Fires when a reading reaches a threshold, which may be at time zero.

    Args:
        name: The variable that it reads: a full name without the time index, or (unit, key).
            A list of them needs `vote`.
        above: It fires at this reading or a higher one.
        below: It fires at this reading or a lower one.
        delay: Each action takes effect at a moment of its own within this time. If a trip with
            actions states none, it is assumed to act at once, and the verdict says so.
        actions: {name: number} for inputs, fixed variables and mutable parameters. A scenario's
            cause overrides an action on the same variable.
        vote: It fires when this many of the readings are past the threshold.
        reset: Its actions end when fewer than `vote` readings are past this level, and it can
            then fire again. With none, it stays fired.
        tag: Its name in `failed` and in the results. Default: the variable, then HH or LL.

    Raises:
        ModelError: It has no threshold, its delay is negative, its vote does not suit its
            readings, or its reset is on the wrong side.

    Example:
        >>> Trip("reactor.T", above=343.15, delay=20, actions={"reactor.feed": 0}).actions
        {'reactor.feed': 0}
    """

    vote: int | None = None
    reset: Any = None

    _SUFFIXES: ClassVar[dict[str, str]] = {"above": "HH", "below": "LL"}

    def __post_init__(self) -> None:
        # A tuple of two is a pair (unit, key), unless a vote shows that it holds two readings.
        if isinstance(self.name, tuple) and (len(self.name) != 2 or self._is_two_names()):
            object.__setattr__(self, "name", list(self.name))
        if not self.names:
            raise ModelError("A Trip has an empty list of readings. Name what it reads.")
        super().__post_init__()
        self._check_vote()
        self._check_release("reset")

    def __hash__(self) -> int:
        return hash((self.names, self.tag))

    def _is_two_names(self) -> bool:
        return self.vote is not None and isinstance(self.name[0], str | tuple)

    def _check_vote(self) -> None:
        count = len(self.names)
        if self.vote is None and count > 1:
            raise ModelError(
                f"{self.subject} has {count} readings and no vote. Give vote=, the number that "
                "must be past the threshold: 1 if any of them fires it."
            )
        is_whole = isinstance(self.vote, Integral) and not isinstance(self.vote, bool)
        if self.vote is not None and not (is_whole and 1 <= self.vote <= count):
            raise ModelError(
                f"vote of {self.subject}: {self.vote!r} is not a whole number from 1 to {count}, "
                "the number of its readings. For two out of three, list three names with vote=2."
            )
        if len(set(map(shown, self.names))) < count:
            raise ModelError(
                f"{self.subject} names a reading twice. Give each transmitter a variable or an "
                "Expression of its own, so that each can have its own error."
            )

    @property
    def votes_needed(self) -> int:
        return int(self.vote or 1)

    @property
    def release(self) -> Any:
        return self.reset


@dataclass(frozen=True, kw_only=True, repr=False)
class Relief(Safeguard):
    """A relief valve or a bursting disc. It acts at once, and on the true value of its variable.

    Args:
        name: The variable that opens it: a full name without the time index, or (unit, key).
        above: Its set pressure.
        actions: {name: number} while it is open, such as the lift in the model's relief flow.
        reseat: It shuts when the value has fallen to this. With none, it stays open.
        tag: Its name in `failed` and in the results. Default: the variable, then PSV.

    Raises:
        ModelError: It has no set pressure or no action, or it reseats above its set pressure.

    Example:
        >>> Relief("drum.P", above=11, reseat=10.3, actions={"drum.lift": 1}).reseat
        10.3
    """

    below: Any = field(default=None, init=False)
    delay: Any = field(default=0.0, init=False)
    reseat: Any = None

    _SUFFIXES: ClassVar[dict[str, str]] = {"above": "PSV"}

    def __post_init__(self) -> None:
        if isinstance(self.name, list):
            raise ModelError(f"{self.subject} cannot vote. Name the one variable that opens it.")
        if self.above is None:
            raise ModelError(f"{self.subject} has no set pressure. Give above=.")
        super().__post_init__()
        if not self.actions:
            raise ModelError(
                f"{self.subject} has no actions. Name what opens, such as actions={{'lift': 1}}."
            )
        self._check_release("reseat")

    @property
    def release(self) -> Any:
        return self.reseat


def tagged(safeguards: Iterable[Safeguard], where: str) -> dict[str, Safeguard]:
    """Each safeguard by its tag, which is filled in. One with no tag counts once for each side."""
    safeguards, found = list(safeguards), dict[str, Safeguard]()
    stated = Counter(each.tag for each in safeguards if each.tag is not None)
    for tag in (tag for tag, count in stated.items() if count > 1):
        raise ModelError(f"{where}: two safeguards have the tag {tag!r}. Rename one.")
    for each in safeguards:
        if each.tag is not None:
            found[each.tag] = each
            continue
        for default, side in each._by_side.items():
            tag, count = default, 1
            while tag in found or tag in stated:
                count += 1
                tag = f"{default} ({count})"
            found[tag] = side if count == 1 else replace(side, tag=tag)
    return found
