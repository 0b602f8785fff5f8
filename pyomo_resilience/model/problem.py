"""A reachability problem: a plant in one mode, with an initial box, guards and a horizon."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from flint import fmpq

from pyomo_resilience.numerics.algebra.expression import Expr
from pyomo_resilience.numerics.bounds.obligation import Range

from .plant import RECOVERY, Mode, Plant

# Plain JSON data. It is never trusted: `check` derives every claim from it.
Evidence = dict[str, Any]


@dataclass(frozen=True)
class KeptBox:
    """A box that the plant is claimed never to leave.

    Each of `tubes` encloses its `states` for all time, by a `tube`, or by a box of the plant that
    is `reduced` by its conserved totals.
    """

    box: dict[str, Range]
    tubes: tuple[Evidence, ...] = ()


@dataclass(frozen=True)
class Interlock:
    """Fires when `trigger` ≥ 0 first holds. Each action follows at its own time within `delay`.

    A vote is part of the trigger, which is then the k-th greatest of the readings' margins. Once
    `release` > 0, the actions end at once, those still to come are dropped, and it can fire again.
    An input that several interlocks hold at different values may be anywhere between them,
    except that a later stage has its way over one that has acted by the time that it fires.
    """

    trigger: Expr
    delay: float = 0.0
    actions: dict[str, fmpq] = field(default_factory=dict)  # the value that each input sticks at
    release: Expr | None = None  # with none it stays fired. It is ≤ 0 wherever the trigger is ≥ 0
    warns: bool = True  # whether the time to respond is counted from it, as it is not from a relief
    follows: tuple[str, ...] = ()  # its earlier stages: they have fired whenever it has
    # What `check.reach.premises` adds, together with the limits that prove it:
    is_in_order: bool = False  # its earlier stages have acted whenever it has fired
    surely: Expr | None = None  # where this is > 0, its delay has run out


@dataclass(frozen=True)
class Onset:
    """The plant runs in `mode` until the failure begins, at any moment from `first` to `last`.

    Each `sampled` state is then set to the value that its expression has in that mode.
    """

    first: float
    last: float
    mode: Mode
    sampled: dict[str, Expr] = field(default_factory=dict)


@dataclass(frozen=True)
class Problem:
    """How long does the plant keep the limits, from anywhere in `start`?

    With an `onset`, it is `start` that the time before the failure begins from. The horizon and all
    that is claimed count from the failure, and a limit that is passed before it gives a time of 0.
    """

    plant: Plant
    start: dict[str, Range]
    limits: dict[str, Expr]  # safe where ≥ 0
    horizon: float
    mode: Mode = RECOVERY  # until a trip acts
    alarms: dict[str, Expr] = field(default_factory=dict)  # sounds when ≥ 0 first holds
    trips: dict[str, Interlock] = field(default_factory=dict)  # also operators and reliefs
    causes: frozenset[str] = frozenset()  # no action reaches these
    bounds: dict[str, Expr] = field(default_factory=dict)  # the equations are the plant's where ≥ 0
    onset: Onset | None = None
    # The trips that may have fired before time zero, each with when it surely has, or infinity.
    fired: dict[str, float] = field(default_factory=dict)
    # A run that sets all the inputs of one of these sets may do more than its scenario allows.
    widened: tuple[frozenset[str], ...] = ()
    in_mode: Plant = field(init=False, compare=False, repr=False)  # the plant under the mode

    def __post_init__(self) -> None:
        object.__setattr__(self, "in_mode", self.plant.under(self.mode))

    @property
    def defined(self) -> dict[str, Expr]:
        """The inputs that follow a law or are stuck, each with that law or value."""
        return self.in_mode.laws

    @property
    def free(self) -> dict[str, Range]:
        """The symbols that may be anywhere in their range at every moment."""
        return self.in_mode.ranges

    @cached_property
    def events(self) -> dict[str, Interlock]:
        """The alarms, as trips that do nothing, then the trips, less what the causes override."""
        events = {name: Interlock(trigger) for name, trigger in self.alarms.items()}
        for name, trip in self.trips.items():
            if name in events:
                raise ValueError(f"{name} names both an alarm and a trip")
            actions = {u: value for u, value in trip.actions.items() if u not in self.causes}
            events[name] = replace(trip, actions=actions)
        return events

    @property
    def before(self) -> Problem:
        """Normal operation, up to the last onset."""
        assert self.onset is not None
        normal, last = self.onset.mode, self.onset.last
        return replace(self, mode=normal, horizon=last, causes=frozenset(), onset=None)

    def after(self, start: dict[str, Range], fired: dict[str, float] | None = None) -> Problem:
        """The failure itself, from these states."""
        return replace(self, start=start, fired=fired or {}, onset=None)

    def behind(self, names: Iterable[str]) -> set[str]:
        """These symbols, and all that can move them until a trip acts."""
        return self.plant.closure(names, self.defined, self.plant.rates)

    def with_plant(self, plant: Plant) -> Problem:
        """The same question of a plant that was made from `in_mode`, and may have fewer states."""
        start = {x: self.start[x] for x in plant.rates if x in self.start}
        return replace(self, plant=plant, mode=RECOVERY, start=start)
