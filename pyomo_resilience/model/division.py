"""Divides a problem into parts, each a problem of its own on some of the states. Trusted.

A part *follows* some states. The other states that it reads are its *inlets*, which become free
symbols in assumed ranges. For as long as the inlets stay in those ranges, each trajectory of the
plant is therefore a trajectory of the part.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from flint import fmpq

from pyomo_resilience.numerics.algebra.expression import Expr

from .plant import Mode, Plant
from .problem import Onset, Problem

Ends = tuple[float, float]


class Outline(NamedTuple):
    """The names of all that a part holds."""

    states: list[str]
    inlets: list[str]
    symbols: set[str]  # these, and all the others that it reads
    limits: list[str]
    bounds: list[str]
    events: list[str]


def can_be_divided(problem: Problem) -> bool:
    """The parts share one clock, so the plant must not have run before time zero."""
    return not problem.fired and not (problem.onset and problem.onset.last)


class Division:
    """Each limit, bound, event and implicit variable goes with one state: the last that it reads.

    So parts that follow every state between them leave none of those out. A part also has each
    event that acts on an input that it reads.
    """

    def __init__(self, problem: Problem) -> None:
        if not can_be_divided(problem):
            raise ValueError("the plant has run before the failure")
        self.problem, self.events, plant = problem, problem.events, problem.in_mode
        self._before = problem.before.in_mode if problem.onset else None
        self._sampled = problem.onset.sampled if problem.onset else {}
        self._places = {x: at for at, x in enumerate(plant.rates)}
        self._turns = {name: at for at, name in enumerate(self.events)}
        # What each symbol other than a state reads at the same moment.
        self._reads: dict[str, set[str]] = defaultdict(set)
        earlier = self._before.laws if self._before else {}
        for exprs in (plant.laws, plant.signals, plant.residuals, earlier):
            for name, expr in exprs.items():
                self._reads[name] |= expr.symbols
        self._guards = {
            name: event.trigger.symbols.union(event.release.symbols if event.release else ())
            for name, event in self.events.items()
        }
        self._owed: dict[str, list[tuple[str, str, Iterable[str]]]] = defaultdict(list)
        for kind, items in (
            ("limits", {name: h.symbols for name, h in problem.limits.items()}),
            ("bounds", {name: g.symbols for name, g in problem.bounds.items()}),
            ("events", self._guards),
            ("roots", {z: frozenset([z]) for z in plant.implicit}),
        ):
            for name, symbols in items.items():
                self._owed[self._last_state(symbols)].append((kind, name, symbols))
        self._acting: dict[str, list[str]] = defaultdict(list)
        for name, event in self.events.items():
            for u in event.actions:
                self._acting[u].append(name)

    def _last_state(self, symbols: Iterable[str]) -> str:
        """One of a unit, if there is any. With no state at all, it is the plant's first."""
        places, units, todo = self._places, self.problem.plant.unit_of, list(found := set(symbols))
        while todo:
            todo += (new := self._reads.get(todo.pop(), found) - found)
            found |= new
        states = ((x in units, places[x], x) for x in found if x in places)
        return max(states, default=(False, 0, next(iter(places))))[2]

    def outline(self, states: Iterable[str]) -> Outline:
        """It also follows each state that it reads and that no unit has, such as a ramp's."""
        plant, followed = self.problem.plant, set(states)
        if not followed <= self._places.keys():
            raise ValueError("a part follows what is no state")
        found: dict[str, set[str]] = defaultdict(set)
        symbols, todo = set[str](), list(followed)
        while todo:
            if (name := todo.pop()) in symbols:
                continue
            symbols.add(name)
            if name not in self._places:
                todo += self._reads.get(name, ())
                for event in self._acting.get(name, ()):
                    found["events"].add(event)
                    todo += self._guards[event]
            elif name in followed or name not in plant.unit_of:
                followed.add(name)
                todo += plant.rates[name].symbols
                todo += self._sampled[name].symbols if name in self._sampled else ()
                for kind, item, read in self._owed.get(name, ()):
                    found[kind].add(item)
                    todo += read
        return Outline(
            sorted(followed, key=self._places.__getitem__),
            sorted(x for x in symbols - followed if x in self._places),
            symbols,
            sorted(found["limits"]),
            sorted(found["bounds"]),
            sorted(found["events"], key=self._turns.__getitem__),
        )

    def part(self, outline: Outline, assumed: Mapping[str, Ends], horizon: float) -> Problem:
        """It holds nothing of the rest of the plant, so other scenarios can share its proof."""
        whole, symbols = self.problem, outline.symbols
        inlets = {x: tuple(map(_exactly, assumed[x])) for x in outline.inlets}
        plant, onset = self._equations(whole.in_mode, outline, inlets), None
        if sampled := {x: self._sampled[x] for x in outline.states if x in self._sampled}:
            assert self._before is not None
            normal = self._equations(self._before, outline, inlets)
            mode = Mode("normal", frozenset(normal.ranges), normal.laws, normal.ranges)
            onset = Onset(0.0, 0.0, mode, sampled)
        alarms: dict[str, Expr] = {}
        trips = {}
        for name in outline.events:
            if name in whole.alarms:
                alarms[name] = whole.alarms[name]
            else:
                event = self.events[name]
                trips[name] = replace(
                    event,
                    actions={u: value for u, value in event.actions.items() if u in symbols},
                    follows=tuple(other for other in event.follows if other in outline.events),
                )
        return Problem(
            plant,
            {x: whole.start[x] for x in outline.states},
            {name: whole.limits[name] for name in outline.limits},
            horizon,
            alarms=alarms,
            trips=trips,
            bounds={name: whole.bounds[name] for name in outline.bounds},
            onset=onset,
            widened=tuple(gates for gates in whole.widened if not gates.isdisjoint(symbols)),
        )

    @staticmethod
    def _equations(plant: Plant, outline: Outline, inlets: Mapping[str, tuple]) -> Plant:
        names = sorted(outline.symbols)
        return Plant(
            {x: plant.rates[x] for x in outline.states},
            signals={s: plant.signals[s] for s in names if s in plant.signals},
            implicit={z: plant.implicit[z] for z in names if z in plant.implicit},
            laws={u: plant.laws[u] for u in names if u in plant.laws},
            ranges={w: plant.ranges[w] for w in names if w in plant.ranges} | dict(inlets),
            unit_of={x: plant.unit_of[x] for x in outline.states if x in plant.unit_of},
        )


def _exactly(number: float) -> fmpq:
    return fmpq(*number.as_integer_ratio())
