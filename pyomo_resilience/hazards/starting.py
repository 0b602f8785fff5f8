"""Where the states start, and what an input with no law keeps: as stated, or as in the model."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from pyomo.core import value

from ..algebra.display import short_name
from ..algebra.expression import Expr, constant, exact, nearest
from ..algebra.functions import substitute
from ..algebra.numeric import evaluate
from ..assessment.posing import range_text
from ..errors import ModelError
from ..extraction.profiles import profiles_in
from ..extraction.quantities import Quantity
from ..network.region import region_of
from ..proof.obligation import Range
from ..proof.prover import Prover
from ..proof.tape import enclose
from ..wording import listing
from .exposure import ExposedExtraction
from .initial_conditions import InitialConditions


def first_value(quantity: Quantity, when: Any) -> float | None:
    data = quantity.at.get(when, quantity.at.get(None))
    number = None if data is None else value(data, exception=False)
    return float(number) if number is not None and math.isfinite(number) else None


class StartingPoint:
    """`ranges` is by state, for those that are `needed`."""

    def __init__(self, extraction: ExposedExtraction, needed: Collection[str]) -> None:
        self._extraction, self._system = extraction, extraction.system
        self._solved = extraction.assembly.solution.times
        self.ranges: dict[str, Range] = {}
        self.assumptions: list[str] = []
        self.notes: list[str] = []
        stated = self._stated()
        for name, unit in extraction.network.items():
            states = [x for x in unit.rates if x in needed]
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
        self._check_the_others(stated)

    @cached_property
    def _initial(self) -> InitialConditions:
        return InitialConditions(self._system)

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
        """A key that is no coordinate follows from those that are."""
        extraction = self._extraction
        states = {x for unit in extraction.network.values() for x in unit.rates}
        solved = extraction.reduction.dae.tiers
        for name in (name for name in stated if name in solved and name not in states):
            expr, (least, most) = extraction.value(self._system.quantities[name]), stated[name]
            if expr.symbols <= stated.keys() & states:
                lo, hi = enclose(expr, stated)
                if not (lo > nearest(most) or hi < nearest(least)):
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
        system, first = self._system, self._system.times[0]
        shown, loose = {}, []
        for state in states:
            quantity = system.quantities[state]
            pinned = self._initial.pinned.get(quantity)
            if (number := first_value(quantity, first) if pinned is None else pinned) is None:
                raise ModelError(
                    f"The state {state} has no value at the first time point, and no start. Set "
                    f"its value, or name it in annotate({unit}, start=...)."
                )
            self.ranges[state] = exact(number), exact(number)
            shown[state] = f"{short_name(state, unit)} = {number:.7g}"
            if pinned is None and not quantity.at.get(first, quantity.sample).is_fixed():
                loose.append(shown[state])
        values = listing(shown.values(), len(shown))
        self.notes.append(f"{unit} starts at the model's own values: {values}.")
        is_unmet = any(self._extraction.owner(q.name) == unit for q in self._initial.unmet)
        if loose and (is_unmet or first not in self._solved(unit)):
            self.assumptions.append(
                f"{unit} is assumed to start at {listing(loose)}: the model's values are neither "
                "fixed nor a solution. Solve the model, fix them, or state them in start."
            )

    def kept_value(self, name: str, stated: Range) -> tuple[Range | None, str | None]:
        """Of an input with no law: its range over time, and what is assumed of that."""
        system = self._system
        quantity = system.quantities[name]
        unit = system.inputs[quantity][0].name
        loose = [when for when, data in quantity.at.items() if not data.is_fixed()]
        # A discretised model may leave an input free at its first point, where nothing uses it.
        if system.clock.is_dynamic and system.clock.is_discretised and len(quantity.at) > 1:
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
        """At a corner of the start, to which each state in turn is moved if that is worse."""
        fixed = {u: constant(ends[0]) for u, ends in data.items() if ends and u in room.symbols}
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
    """What a solver may leave over."""
    return (ends[1] - ends[0]) / 10**6
