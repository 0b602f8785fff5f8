"""A plant and a scenario as plain data, and the tubes' problem that follows from them. Trusted."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from flint import fmpq

from pyomo_resilience.numerics.algebra.expression import ZERO, Expr, constant, exact, nearest
from pyomo_resilience.numerics.algebra.functions import substitute
from pyomo_resilience.numerics.bounds.obligation import Range
from pyomo_resilience.numerics.intervals.arithmetic import Array
from pyomo_resilience.wording import listing

from .amounts import Stuck, is_course, needs_the_present, numbers_in
from .courses import Courses, Profile
from .legend import Legend
from .plant import Mode, Plant
from .problem import Interlock, KeptBox, Problem
from .safeguards import Relief, Safeguard
from .scenarios import Scenario
from .symbols import is_sensor_error, sensor_error
from .votes import kth_greatest

LAWS_READ = "the laws read"  # begins an interpretation that picks one of several transmitters


@dataclass(frozen=True, kw_only=True)
class InstrumentedPlant(Plant):
    """A plant with what one scenario sets and reads in it. A sensor's error is a symbol too.

    An input that has a law has no range, and one that has none has the range of its model's value.
    """

    valueless: tuple[str, ...] = ()  # symbols with neither a law nor a value, which need a cause
    symbols: dict[str, str]  # by the name in a cause or an action
    readings: dict[str, Expr]  # by the name in an alarm or a trip, with the sensors' errors
    strokes: dict[str, Range]  # the range or the bounds of what is set; an end may be open
    frozen: dict[str, Expr] = field(default_factory=dict)  # the reading of each sensor that freezes
    courses: dict[str, Profile] = field(default_factory=dict)  # of ranges, followed with an onset
    # Like `bounded`, for the bounds that matter only once a limit has been passed.
    behind_limits: dict[str, tuple[Expr, Range]] = field(default_factory=dict)
    assumptions: tuple[str, ...] = ()
    doubts: dict[str, str] = field(default_factory=dict)  # assumed of a value, unless caused
    notes: tuple[str, ...] = ()
    interpretation: tuple[str, ...] = ()  # what it takes the model to mean, where that is open
    # What the proof covers beyond the model. They decide only what is said of a witness.
    profiles: tuple[str, ...] = ()  # ranges that stand for a time course
    start_conditions: tuple[Expr, ...] = ()  # each is ≥ 0 at a start that is surely allowed
    disturbances: tuple[str, ...] = ()  # the ranges that were stated as such
    # The states that would have to be followed too, for its unchecked bounds to be checked.
    wanting: frozenset[str] = field(default=frozenset(), compare=False)

    @property
    def idle(self) -> set[str]:
        """What the scenario sets and nothing reads. Its range may only be a placeholder."""
        parts = self.rates, self.laws, self.signals, self.residuals, self.readings, self.frozen
        exprs = [
            *(e for part in parts for e in part.values()),
            *(x.h for x in self.limits.values()),
        ]
        return set(self.symbols.values()).difference(*(expr.symbols for expr in exprs))


@dataclass(frozen=True)
class Operation:
    """Where the stated disturbances take the plant before anything fails."""

    start: dict[str, Range] = field(default_factory=dict)  # the plant's, widened to that
    boxes: tuple[KeptBox, ...] = ()  # the evidence
    unproved: tuple[str, ...] = ()  # the states that may go further
    free: tuple[str, ...] = ()  # what varies meanwhile, or has no known value
    # States that a simulation did reach: a row of values for each name. No claim depends on them.
    visited: dict[str, Array] = field(default_factory=dict, compare=False)


def no_errors(names: Iterable[str]) -> dict[str, Expr]:
    """Zero for each of these symbols that is a sensor's error."""
    return {s: ZERO for s in names if is_sensor_error(s)}


def without_errors(reading: Expr) -> Expr:
    return substitute(reading, no_errors(reading.symbols))


def range_text(ends: Range) -> str:
    lo, hi = (
        sign if end is None else f"{nearest(end):.7g}"
        for end, sign in zip(ends, ("-∞", "∞"), strict=True)
    )
    return lo if lo == hi else f"{lo} to {hi}"


def is_within(number: fmpq, ends: Range) -> bool:
    lo, hi = ends
    return (lo is None or lo <= number) and (hi is None or number <= hi)


def as_range(amount: Any) -> Range:
    lo, hi = amount if isinstance(amount, tuple) else (amount, amount)
    return exact(lo), exact(hi)


def sides_of(bounded: dict[str, tuple[Expr, Range]]) -> dict[str, Expr]:
    """Each end of each bound, as an expression that is ≥ 0 where it holds."""
    return {
        f"{name}:{side}": (expr - end) * sign
        for name, (expr, ends) in bounded.items()
        for end, side, sign in zip(ends, ("lower", "upper"), (1, -1), strict=True)
        if end is not None
    }


class Threshold(NamedTuple):
    """One side of a safeguard."""

    switch: Safeguard
    is_above: bool
    level: float

    def __str__(self) -> str:
        return f"{self.switch.kind} at {self._condition(Legend())}"

    @property
    def tag(self) -> str:
        return self.switch.tag or self.switch.default_tag("above" if self.is_above else "below")

    def text(self, legend: Legend) -> str:
        """With the tag, unless that is only made of the variable's name."""
        names = self.switch.names
        own = ("/".join(names), "/".join(map(legend.name, names)))
        tag = "" if self.tag.startswith(tuple(f"{name} " for name in own)) else f" {self.tag}"
        return f"{self.switch.kind}{tag} at {self._condition(legend)}"

    def _condition(self, legend: Legend) -> str:
        *others, last = self.switch.names
        condition = legend.limit(last, not self.is_above, self.level)
        if not others:
            return condition
        return f"{self.switch.votes_needed} of {', '.join(map(legend.name, others))}, {condition}"

    def follows(self, other: Threshold) -> bool:
        """Whether it is a later stage: the other holds its actions whenever this one has fired."""
        own, its, sign = self.switch, other.switch, 1 if self.is_above else -1
        reads_the_same = (
            set(own.names) == set(its.names)
            and own.votes_needed == its.votes_needed
            and isinstance(own, Relief) == isinstance(its, Relief)
        )
        lets_go_first = its.release is None or (
            own.release is not None and own.release * sign >= its.release * sign
        )
        is_further = self.is_above == other.is_above and self.level * sign > other.level * sign
        return reads_the_same and is_further and lets_go_first

    def margin(self, plant: InstrumentedPlant, level: float | None = None) -> Expr:
        """How far the reading, or the one that decides a vote, is past this level or another."""
        readings = [plant.readings[name] for name in self.switch.names]
        if isinstance(self.switch, Relief):
            readings = [without_errors(reading) for reading in readings]
        sign = 1 if self.is_above else -1
        deciding = kth_greatest([reading * sign for reading in readings], self.switch.votes_needed)
        return deciding - exact(self.level if level is None else level) * sign


@dataclass(frozen=True)
class Question:
    """The scenario has full names, and floats in the model's units."""

    plant: InstrumentedPlant
    scenario: Scenario
    horizon: float
    legend: Legend = field(default=Legend(), compare=False)
    operation: Operation = field(default_factory=Operation)
    # The same plant with the sensors' errors wired in each other way that the model allows.
    alternatives: tuple[InstrumentedPlant, ...] = ()
    effort: float = field(default=1.0, compare=False)  # multiplies the work of each search
    is_all_or_nothing: bool = field(default=False, compare=False)  # only the horizon is of use
    methods: tuple[str, ...] = field(default=(), compare=False)  # the only ones to try, if any
    cache: str | None = field(default=None, compare=False)  # the folder for its variants' proofs

    @property
    def interpretations(self) -> list[Question]:
        """A question for each. Nothing is proved of the scenario but what is proved of them all."""
        plants = (self.plant, *self.alternatives)
        return [replace(self, plant=plant, alternatives=()) for plant in plants]

    @property
    def start(self) -> dict[str, Range]:
        """Normal operation: the failure begins anywhere in this box."""
        return {x: self.operation.start.get(x, ends) for x, ends in self.plant.start.items()}

    @property
    def required(self) -> float:
        return self.horizon if self.scenario.required is None else self.scenario.required

    @property
    def caused(self) -> frozenset[str]:
        return frozenset(self.plant.symbols[name] for name in self.scenario.causes)

    def can_act(self, safeguard: Safeguard) -> bool:
        """Whether some action can reach its input. No cause overrides one before the onset."""
        inputs = {self.plant.symbols[name] for name in safeguard.actions}
        return bool(inputs if self.has_a_past else inputs - self.caused)

    @property
    def replaced(self) -> frozenset[str]:
        """The causes whose own law or value plays no part, not even before the failure."""
        causes = {} if self.has_a_past else self.scenario.causes
        return frozenset(
            self.plant.symbols[u] for u, a in causes.items() if not needs_the_present(a)
        )

    @property
    def onset(self) -> tuple[float, float] | None:
        """The first and the last moment at which the failure may begin, if they are stated."""
        onset = self.scenario.onset
        return onset if isinstance(onset, tuple | None) else (onset, onset)

    @property
    def last_onset(self) -> float:
        return 0.0 if self.onset is None else self.onset[1]

    @property
    def has_a_past(self) -> bool:
        """Whether the plant may run for a time before the failure."""
        return self.last_onset > 0

    @cached_property
    def thresholds(self) -> dict[str, Threshold]:
        """Those of the safeguards that have not failed, by their names in the problem."""
        found: dict[str, Threshold] = {}
        for threshold in self._thresholds():
            name, count = str(threshold), 1
            while name in found:
                count += 1
                name = f"{threshold} ({count})"
            found[name] = threshold
        return found

    def _thresholds(self) -> Iterator[Threshold]:
        for switch in self.scenario.working.values():
            for side, level in switch.thresholds():
                yield Threshold(switch, side == "above", level)

    def assumptions(self) -> Iterator[str]:
        plant = self.plant
        yield from plant.assumptions
        yield from (doubt for u, doubt in plant.doubts.items() if u not in self.replaced)
        if self.operation.unproved:
            yield self._unproved_operation()
        yield from dict.fromkeys(self._assumed_of_safeguards())

    def _assumed_of_safeguards(self) -> Iterator[str]:
        plant, caused = self.plant, frozenset() if self.has_a_past else self.caused
        for each in self.scenario.working.values():
            if each.delay is None and self.can_act(each):
                who = "operator at the alarm" if each.kind == "alarm" else each.kind
                yield (
                    f"The {who} on {listing(map(self.legend.name, each.names))} states no delay, "
                    "and is assumed to act at once. Give it delay=, or a Response time in its "
                    "table: the longest time from the threshold to its actions, or 0."
                )
            for name, to in ((u, to) for u, a in each.actions.items() for to in numbers_in(a)):
                stroke = plant.strokes.get(u := plant.symbols[name])
                if stroke and u not in caused and not is_within(exact(to), stroke):
                    yield (
                        f"{'An operator' if each.kind == 'alarm' else f'A {each.kind}'} is assumed "
                        f"to be able to take {name} to {to:.7g}, outside its range, "
                        f"{range_text(stroke)}. Correct the action or the range."
                    )

    def _unproved_operation(self) -> str:
        plant, name, free = self.plant, self.legend.name, self.operation.free
        ranges = (f"{name(x)} {range_text(self.start[x])}" for x in self.operation.unproved)
        moving = listing(name(w) for w in free if w in plant.disturbances)
        remedy = (
            "Narrow the disturbances, or give the plant a law that holds it against them. If they "
            "act only once the failure has begun, as on a batch, make them causes instead."
        )
        if unknown := [name(u) for u in free if u in plant.valueless or u in plant.doubts]:
            remedy = f"Fix the value that {listing(unknown)} has until then, or give it a law."
        return (
            f"The failure is assumed to begin within {listing(ranges, 6)}. It was not proved that "
            f"the plant stays there until then, with {moving} anywhere in the stated range: it may "
            f"have no steady state to return to. {remedy}"
        )

    @property
    def mode(self) -> Mode:
        """The failure: each cause and each sensor's error is stuck, or is free in its range.

        A `Stuck` or a `Ramp` is left to `problem`.
        """
        ranges = {u: as_range(a) for u, a in self._amounts.items() if not is_course(a)}
        return self._mode("failure", ranges)

    @property
    def _amounts(self) -> dict[str, Any]:
        amounts = {self.plant.symbols[name]: a for name, a in self.scenario.causes.items()}
        return amounts | {sensor_error(name): a for name, a in self.scenario.sensors.items()}

    def _mode(self, name: str, ranges: dict[str, Range]) -> Mode:
        # Sorted, because evidence must not depend on the order in which they were stated.
        lawless = dict(sorted((self.plant.ranges | ranges).items()))
        stuck = {u: constant(lo) for u, (lo, hi) in lawless.items() if lo == hi}
        return Mode(name, frozenset(lawless.keys() - stuck.keys()), stuck, ranges)

    def problem(self) -> Problem:
        plant, scenario = self.plant, self.scenario
        actions = [a for each in scenario.working.values() for a in each.actions.values()]
        if self.onset is None and not any(map(is_course, [*self._amounts.values(), *actions])):
            return self._posed()
        idle = {u: as_range(0) for u in (*map(sensor_error, scenario.sensors), *plant.valueless)}
        courses = Courses(self._posed(), self._mode("normal", idle), self.onset)
        if self.onset is not None:
            courses.follow(plant.courses)
        frozen = {sensor_error(name): reading for name, reading in plant.frozen.items()}
        for u, amount in sorted(self._amounts.items()):
            if is_sensor_error(u) and amount == Stuck():
                courses.freeze(u, frozen[u])
            elif is_course(amount):
                courses.cause(u, amount)
        courses.act(plant.strokes | plant.ranges)
        return courses.problem

    def _posed(self) -> Problem:
        plant = self.plant
        alarms, trips = {}, {}
        acting: dict[frozenset[str], dict[str, Threshold]] = {}  # by what they read
        for name, threshold in self.thresholds.items():
            if threshold.switch.actions:
                acting.setdefault(frozenset(threshold.switch.names), {})[name] = threshold
        for name, threshold in self.thresholds.items():
            switch, trigger = threshold.switch, threshold.margin(plant)
            if switch.kind == "alarm" and not switch.actions:
                alarms[name] = trigger
                continue
            trips[name] = Interlock(
                trigger,
                switch.delay or 0.0,
                {
                    plant.symbols[u]: to if is_course(to) else exact(to)
                    for u, to in sorted(switch.actions.items())
                },
                None if switch.release is None else -threshold.margin(plant, switch.release),
                warns=not isinstance(switch, Relief),
                follows=tuple(
                    key
                    for key, each in acting.get(frozenset(switch.names), {}).items()
                    if threshold.follows(each)
                ),
            )
        return Problem(
            plant,
            self.start,
            {name: limit.h for name, limit in plant.limits.items()},
            self.horizon,
            self.mode,
            alarms=alarms,
            trips=trips,
            causes=self.caused,
            bounds=sides_of(plant.bounded),
        )
