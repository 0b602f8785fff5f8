"""Works out the initial set of states, and the value of each input that has no control law."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

from pyomo_resilience.check.cycles.disturbed import disturbed_part
from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.plant import Implicit, Plant
from pyomo_resilience.model.problem import Problem
from pyomo_resilience.model.question import range_text
from pyomo_resilience.model.region import region_of
from pyomo_resilience.model.symbols import CLOCK
from pyomo_resilience.numerics.algebra.display import short_name
from pyomo_resilience.numerics.algebra.expression import ZERO, Expr, constant, exact, nearest
from pyomo_resilience.numerics.algebra.functions import substitute
from pyomo_resilience.numerics.algebra.numeric import evaluate
from pyomo_resilience.numerics.bounds.obligation import Range
from pyomo_resilience.numerics.bounds.prover import Prover
from pyomo_resilience.numerics.intervals.tape import enclose
from pyomo_resilience.reading.extraction.components.quantities import Quantity, first_value
from pyomo_resilience.reading.extraction.reader import Extraction
from pyomo_resilience.reading.extraction.system import Unit
from pyomo_resilience.reading.extraction.time_dependence.profiles import profiles_in
from pyomo_resilience.wording import listing

from .evaluation import Evaluator
from .initial_conditions import InitialConditions
from .named_roots import is_singled_out
from .normal_bands import edges_of, states_at
from .start_ups import running_state

_ROUNDING = 5e-5  # the relative error of a value that is typed with five digits
_SOLVER_ZERO = 1e-8
_AT_REST = 1e-10  # the largest relative rate of a state at rest


def root_of(extraction: Extraction, name: str) -> Implicit:
    system = extraction.system
    lo, hi = extraction.assembly.range_of(system.quantities[name])
    guess = extraction.equation_of_state.get(name)
    guess = first_value(system.quantities[name], system.times[0]) if guess is None else guess
    ends = [nearest(end) for end in (lo, hi) if end is not None]
    if (
        guess is None
        or (lo is not None and guess < ends[0])
        or (hi is not None and guess > ends[-1])
    ):
        inward = (lo is not None) - (hi is not None)
        guess = sum(ends) / len(ends) + inward if ends else 1.0
    is_named = is_singled_out(extraction, system.quantities[name])
    return Implicit(extraction.reduction.implicit[name], guess, lo, hi, is_named)


class StartingPoint:
    """The initial box of the `needed` states, with its notes and assumptions.

    Each state's range comes from `start`, or else from the normal band and the envelope, or else
    from the model's first values. `ranges` is then widened to the normal bands, and `without_bands`
    is the box before that.
    """

    def __init__(
        self, extraction: Extraction, needed: Collection[str], has_onset: bool = False
    ) -> None:
        self._extraction, self._system = extraction, extraction.system
        self._solved = extraction.assembly.solution.times
        self.ranges: dict[str, Range] = {}
        self.assumptions: list[str] = []
        self.notes: list[str] = []
        # The box may be larger than the stated set, which is where these are ≥ 0.
        self.conditions: list[Expr] = []
        self._from_model: list[str] = []
        stated = self._stated()
        for name, unit in extraction.network.items():
            states = [x for x in unit.rates if x in needed and x != CLOCK]
            self.ranges |= {x: stated[x] for x in states if x in stated}
            if states and (moved := self._system.moved.get(name)):
                ranges = (f"{k} {range_text((exact(a), exact(b)))}" for k, (a, b) in moved.items())
                self.notes.append(
                    f"The start of {name} has moved with its design, to {listing(ranges, 12)}."
                )
            if left := [x for x in states if x not in stated]:
                annotated = extraction.units.get(name)
                if annotated is not None and annotated.roles.annotation.start is None:
                    self._from_the_band(name, left)
                else:
                    self._from_the_model(name, left)
        if CLOCK in needed:
            self._start_the_clock(has_onset)
        self._check_the_others(stated)
        self.without_bands = dict(self.ranges)
        for each in self._system.units:
            if each.has_start:
                self._widen_to_the_band(each)
        self._check_against_the_model(stated)

    @cached_property
    def _initial(self) -> InitialConditions:
        return InitialConditions(self._system)

    @cached_property
    def _plant(self) -> Plant:
        """The whole plant under its laws, with an input that has none at the model's value."""
        extraction, system = self._extraction, self._system
        network, reduction = extraction.network, extraction.reduction
        inputs = [u for unit in network.values() for u in unit.inputs]
        data = system.values.disturbances | system.values.design | system.kept
        for u in (u for u in inputs if u.law is None):
            number = first_value(system.quantities[u.symbol], system.times[0])
            data[u.symbol] = None if number is None else (exact(number), exact(number))
        return Plant(
            network.rates,
            laws=network.laws,
            ranges={w: ends for w, ends in data.items() if ends is not None},
            signals=reduction.signals,
            implicit={z: root_of(extraction, z) for z in reduction.implicit},
        )

    def _start_the_clock(self, has_onset: bool) -> None:
        first, last = self._system.times[0], self._system.times[-1]
        self.ranges[CLOCK] = exact(first), exact(first if has_onset else last)
        names = listing((e.name for e in self._extraction.equations if e.is_in_time), 3)
        note = f"Time itself is followed in {names}, past the last time point too."
        if not has_onset:
            note += (
                f" It begins anywhere from {first:g} to {last:g}. To begin at {first:g}, give the "
                "scenario onset=0."
            )
        self.notes.append(note)

    def _stated(self) -> dict[str, Range]:
        stated: dict[str, Range] = {}
        for unit in self._system.units:
            for key, entry in unit.roles.start.items():
                quantity, ends = unit.keys[key], (exact(entry.lo), exact(entry.hi))
                where = f"start[{key!r}] of {unit.name}"
                if quantity not in self._system.unknown or quantity.state is not None:
                    raise ModelError(
                        f"{where}: {entry.found.name} is not a state. Take it out of start; if it "
                        "varies, list it under disturbances."
                    )
                if stated.setdefault(quantity.name, ends) != ends:
                    raise ModelError(f"{where}: {quantity.name} has another start. Give it one.")
        return stated

    def _check_the_others(self, stated: Mapping[str, Range]) -> None:
        """Check the keys of `start` that are not coordinates, and so follow from the others."""
        extraction = self._extraction
        states = {x for unit in extraction.network.values() for x in unit.rates}
        solved = extraction.reduction.dae.tiers
        known = {**stated, **{x: ends for x, ends in self.ranges.items() if x == CLOCK}}
        for name in (name for name in stated if name in solved and name not in states):
            expr, (least, most) = extraction.value(self._system.quantities[name]), stated[name]
            if expr.symbols <= known.keys() & states:
                lo, hi = enclose(expr, known)
                if not (lo > nearest(most) or hi < nearest(least)):
                    self.conditions += [expr - least, most - expr]
                    self.notes.append(
                        f"The start of {name} is not used: it follows from the other states, and "
                        "the proof covers all of their ranges."
                    )
                    continue
            raise ModelError(
                f"The start of {name}, {range_text(stated[name])}, cannot be chosen: it follows "
                f"from {listing(sorted(expr.symbols)) or 'fixed values'}. Take it out of start, "
                "and state the states that it depends on."
            )

    def _from_the_band(self, name: str, states: list[str]) -> None:
        unit = self._extraction.network[name]
        if open_ := [
            barrier.key or "barrier" for barrier in unit.barriers if barrier.margin is None
        ]:
            raise ModelError(
                f"{name} has no start, and no normal band for {listing(dict.fromkeys(open_))}, so "
                "it is not known where a scenario begins. Give annotate(start=...); start={} is "
                "the model's own operating point."
            )
        bands = tuple(replace(b, h=b.h - b.margin) for b in unit.barriers)
        region = region_of(replace(unit, barriers=bands), {}, Prover())
        if missing := [short_name(x, name) for x in states if x not in region.ranges]:
            raise ModelError(
                f"{name} has no start, and its normal band and envelope give {listing(missing)} "
                "no range. Give annotate(start=...), or close the envelope on both sides."
            )
        self.ranges |= {x: region.ranges[x] for x in states}
        self.conditions += [g for g in region.constraints if g.symbols <= set(states)]
        self.notes.append(
            f"{name} starts anywhere in the least box around its normal band and envelope, so a "
            "witness may start outside them. State start to avoid that."
            if region.constraints
            else f"{name} starts anywhere in its normal band and envelope."
        )
        for point in unit.operating_points[:1]:
            for x in states:
                (lo, hi), slack = self.ranges[x], _slack(self.ranges[x])
                if point[x] < nearest(lo - slack) or point[x] > nearest(hi + slack):
                    self.assumptions.append(
                        f"{x} is assumed to start within {range_text((lo, hi))}, but the model's "
                        f"own solution starts at {point[x]:.6g}. Widen the range, or state start."
                    )

    def _from_the_model(self, unit: str, states: list[str]) -> None:
        for state in states:
            if (number := self._first(self._system.quantities[state])) is None:
                raise ModelError(
                    f"The state {state} has no value at the first time point, and no start. Set "
                    f"its value, or name it in annotate({unit}, start=...)."
                )
            self.ranges[state] = exact(number), exact(number)
        self._from_model += states
        self.notes.append(f"{unit} starts at the model's own values: {self._shown(states, unit)}.")
        if loose := [x for x in states if not self._is_intended(x, unit)]:
            self.assumptions.append(
                f"{unit} is assumed to start at {self._shown(loose, unit)}: the model's values are "
                "neither fixed nor a solution that determines them. Solve the model, fix them, or "
                "state them in start."
            )

    def _first(self, quantity: Quantity) -> float | None:
        pinned = self._initial.pinned.get(quantity)
        return first_value(quantity, self._system.times[0]) if pinned is None else pinned

    def _shown(self, states: Collection[str], unit: str = "") -> str:
        values = (
            f"{short_name(x, unit)} = {self._first(self._system.quantities[x]):.7g}" for x in states
        )
        return listing(values, len(states))

    def _is_given(self, quantity: Quantity) -> bool:
        """Whether the model states its first value, by fixing it or by an initial condition."""
        data = quantity.at.get(self._system.times[0], quantity.sample)
        return quantity in self._initial.pinned or data.is_fixed()

    def _is_intended(self, name: str, unit: str) -> bool:
        """Whether the model's first value is more than an initial guess."""
        if self._is_given(self._system.quantities[name]):
            return True
        is_unmet = any(self._extraction.owner(q.name) == unit for q in self._initial.unmet)
        is_solved = not is_unmet and self._system.times[0] in self._solved(unit)
        return is_solved and not self._is_placeholder(name)

    @cached_property
    def _determined(self) -> set[str]:
        """The symbols on which a rate, or a quantity with a stated initial value, depends."""
        extraction, system, plant = self._extraction, self._system, self._plant
        seeds = set().union(*(rate.symbols for rate in plant.rates.values()))
        for name in extraction.reduction.dae.tiers:
            quantity = system.quantities[name]
            if quantity.at and (quantity in self._initial.tied or self._is_given(quantity)):
                with suppress(ModelError):  # it depends on an input's derivative
                    seeds |= extraction.value(quantity).symbols
        return plant.closure(seeds, plant.laws)

    def _is_placeholder(self, state: str) -> bool:
        """Whether any other value of this state would solve the equations as well."""
        plant, quantities = self._plant, self._system.quantities
        if state not in plant.rates or quantities[state] in self._initial.tied:
            return False
        if state not in self._determined:
            return True
        if self._first(quantities[state]) != 0:
            return False
        # In a product of two states that are both zero, neither is determined.
        zeros = {x: ZERO for x in plant.rates if x != state and self._first(quantities[x]) == 0}
        exprs = [
            *plant.rates.values(),
            *plant.laws.values(),
            *plant.signals.values(),
        ]
        exprs += plant.residuals.values()
        users = [expr for expr in exprs if state in expr.symbols]
        try:
            return bool(users) and all(state not in substitute(e, zeros).symbols for e in users)
        except ArithmeticError:
            return False

    def _widen_to_the_band(self, unit: Unit) -> None:
        """Widen the start to a unit's normal band, anywhere in which a failure can begin."""
        if not (edges := list(edges_of(self._extraction, unit))):
            return
        before = dict(self.ranges)
        for edge in edges:
            if (states := states_at(edge, self._plant, before)) is None:
                self.assumptions.append(
                    f"A failure of {unit.name} is assumed to begin within its start, although "
                    f"{edge.key} is normal as far as {edge.level:.7g}: that does not tell where "
                    "each state is then. Widen the start until it holds the band, or name that "
                    "variable in start."
                )
            for x, end in (states or {}).items():
                self.ranges[x] = min(end, self.ranges[x][0]), max(end, self.ranges[x][1])
        if widened := [x for x, ends in before.items() if self.ranges[x] != ends]:
            self.conditions = [g for g in self.conditions if g.symbols.isdisjoint(widened)]
            ranges = (f"{short_name(x, unit.name)} {range_text(self.ranges[x])}" for x in widened)
            self.notes.append(
                f"The start of {unit.name} is widened to its normal band: {listing(ranges, 12)}."
            )

    def _check_against_the_model(self, stated: Mapping[str, Range]) -> None:
        """Add assumptions where the stated start conflicts with the model's own solution."""
        system, ranges = self._system, {x: self.ranges[x] for x in stated if x in self.ranges}
        elsewhere = []  # the stated states whose initial conditions lie outside their start
        for name, unit in self._extraction.network.items():
            own = {x: ends for x, ends in ranges.items() if x in unit.rates}
            first = {x: self._first(system.quantities[x]) for x in own}
            outside = [
                x
                for x in own
                if _is_outside(first[x], self.without_bands[x]) and self._is_intended(x, name)
            ]
            points = [
                {x: first_value(system.quantities[x], when) for x in own}
                for when in self._solved(name)
            ]
            if outside and self._begins_at_rest():
                points = points or [{x: first[x] for x in outside}]
            else:
                elsewhere += outside
            misses = [self._misses(point) for point in points]
            # A solution that enters the stated start at any time agrees with it.
            if misses and all(misses):
                x, number = misses[0][0]
                self.assumptions.append(
                    f"{x} is assumed to start within {range_text(own[x])}, but the model's own "
                    f"solution lies outside that, at {number:.6g}. Correct the start or its "
                    "units, widen it, or solve the model inside it."
                )
        if elsewhere and self._from_model:
            self.assumptions.append(
                f"The start is assumed to have {self._shown(self._from_model)}, as at the model's "
                f"first time point. But there {self._shown(elsewhere)}, outside the stated start, "
                "so those values may belong to a start-up and not to normal operation. Name every "
                "state in start."
            )
        elif ranges and (running := self._running_elsewhere(ranges)):
            values = (f"{x} = {number:.4g}" for x, number in running.items())
            self.assumptions.append(
                f"The start is assumed to have {self._shown(running)}, as at the model's first "
                f"time point. But the plant settles inside the stated start with "
                f"{listing(values)}, so those values may belong to a start-up and not to normal "
                "operation. Name every state in start."
            )

    def _running_elsewhere(self, stated: Mapping[str, Range]) -> dict[str, float]:
        """Return the steady values of unstated states that seem to hold start-up values."""
        if not self._from_model or not self._system.time_grid.is_dynamic or self._begins_at_rest():
            return {}
        law = Problem(self._plant, self.ranges, {}, 0.0)
        covered = disturbed_part(law, self._system.values.disturbances).plant.rates
        owner = self._extraction.owner
        left = [x for x in self._from_model if x not in covered and self._is_intended(x, owner(x))]
        rest, apart = running_state(law) if left else ({}, ())
        if any(_is_outside(rest.get(x), ends) for x, ends in stated.items()):
            return {}
        return {x: rest[x] for x in left if x in apart}

    def _misses(self, point: Mapping[str, float | None]) -> list[tuple[str, float | None]]:
        return [
            (x, number)
            for x, number in point.items()
            if _is_outside(number, self.ranges[x])
            and (self._is_given(self._system.quantities[x]) or not self._is_placeholder(x))
        ]

    def _begins_at_rest(self) -> bool:
        """Whether all rates vanish at the model's first values, which then are no start-up."""
        values = {x: self._first(self._system.quantities[x]) for x in self.ranges}
        point = {x: number for x, number in values.items() if number is not None}
        rates = {x: Evaluator(self._plant, self._plant.rates[x]).at(point) for x in values}
        rates.pop(CLOCK, None)
        return all(abs(rates[x]) <= _AT_REST * (1 + abs(point.get(x, 0.0))) for x in rates)

    def kept_value(self, name: str, stated: Range) -> tuple[Range | None, str | None]:
        """Return the range of values of an input with no law, and any assumption about it."""
        system = self._system
        quantity = system.quantities[name]
        unit = system.inputs[quantity][0].name
        loose = [when for when, data in quantity.at.items() if not data.is_fixed()]
        # A discretised model may leave an input free at its first point, where nothing uses it.
        if system.time_grid.is_dynamic and system.time_grid.is_discretised and len(quantity.at) > 1:
            loose = [when for when in loose if when != system.times[0]]
        solved = self._solved(unit)
        times = [when for when, data in quantity.at.items() if data.is_fixed()]
        times += solved if loose else []
        found = [first_value(quantity, when) for when in times or system.times]
        numbers = [number for number in found if number is not None]
        is_known = not loose or bool(solved)
        for profile in profiles_in(system.blocks):
            target = profile.target
            if any(
                data is target or data.parent_component() is target for data in quantity.at.values()
            ):
                numbers += profile.numbers or []
                is_known &= profile.numbers is not None
        if not numbers:
            return None, None
        ends = exact(min(numbers)), exact(max(numbers))
        if not is_known:
            why = "its value is neither fixed nor solved. Fix it, or give it a law with controller="
        elif not stated[0] - _slack(stated) <= ends[0] <= ends[1] <= stated[1] + _slack(stated):
            why = f"that is outside its range, {range_text(stated)}. Check the value and the range"
        else:
            return ends, None
        return ends, f"{name} has no law, and is assumed to stay at {range_text(ends)}: {why}."

    def check_inside(self, limit: str, room: Expr, data: Mapping[str, Range | None]) -> None:
        """Refuse a start that violates a limit, at a corner found by coordinate search."""
        fixed = {u: constant(ends[0]) for u in room.symbols if (ends := data.get(u))}
        room = substitute(room, fixed)
        if not room.symbols <= self.ranges.keys():
            return
        point = {x: nearest(sum(self.ranges[x]) / 2) for x in sorted(room.symbols)}
        for x in point:
            point[x] = min(
                map(nearest, self.ranges[x]), key=lambda v: evaluate(room, point | {x: v})
            )
        if enclose(room, {x: (exact(v),) * 2 for x, v in point.items()})[1] < 0:
            where = listing(f"{x} = {v:.7g}" for x, v in point.items())
            remedy = (
                "Keep the start inside the limits, or state it with annotate(start=...)."
                if point
                else "Narrow the disturbances. Put a saturated stream's temperature to one side."
            )
            raise ModelError(
                f"The start lies outside the limit {limit}{f', at {where}' * bool(point)}. {remedy}"
            )


def _slack(ends: Range) -> Any:
    """Return how far a solver may overstep a range."""
    return (ends[1] - ends[0]) / 10**6


def _is_outside(number: float | None, ends: Range) -> bool:
    """Whether a number is outside a range by more than solver tolerance and typed rounding."""
    if number is None:
        return False
    slack = nearest(_slack(ends)) + _ROUNDING * abs(number) + _SOLVER_ZERO
    return not nearest(ends[0]) - slack <= number <= nearest(ends[1]) + slack
