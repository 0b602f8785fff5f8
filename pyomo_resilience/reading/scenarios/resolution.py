"""Resolves a user's scenarios against the model, to full names and floats in the model's units."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

from pyomo.core.base.block import BlockData
from pyomo.core.base.units_container import units

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.amounts import Ramp, Stuck, is_course, numbers_in
from pyomo_resilience.model.safeguards import Relief, Safeguard, shown
from pyomo_resilience.model.scenarios import Scenario
from pyomo_resilience.reading.annotation import amounts
from pyomo_resilience.reading.annotation.components import flowsheet_time
from pyomo_resilience.reading.annotation.expressions import data_in
from pyomo_resilience.reading.annotation.keys import ResolvedKey, cell_keys, find
from pyomo_resilience.reading.annotation.measures.conversion import UnitConverter
from pyomo_resilience.reading.annotation.resolution import annotation_of, resolve
from pyomo_resilience.reading.annotation.vocabulary import Vocabulary, first_unit
from pyomo_resilience.reading.extraction.components.working_copy import WorkingCopy
from pyomo_resilience.reading.extraction.time_dependence.time_points import (
    refuse_a_threshold_that_moves,
)
from pyomo_resilience.wording import listing

_Result = TypeVar("_Result")


def scenario_list(given: Any) -> list[Scenario]:
    is_many = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    scenarios = list(given) if is_many else [given]
    if not scenarios:
        raise ModelError("scenarios: the list is empty. Give a Scenario, or use sweep(model).")
    names = set()
    for scenario in scenarios:
        if not isinstance(scenario, Scenario):
            raise ModelError(f"scenarios: expected a list of Scenario, got {scenario!r:.80}.")
        if scenario.name in names:
            raise ModelError(f"Two scenarios are called {scenario.name!r}. Rename one.")
        names.add(scenario.name)
    return scenarios


def horizon_of(given: Any, time_unit: str | None) -> float:
    """A span of time, which alone among them may be infinite."""
    is_endless = isinstance(given, float) and given == math.inf
    return math.inf if is_endless else span_of_time(given, time_unit, "horizon")


def span_of_time(given: Any, time_unit: str | None, where: str, can_be_zero: bool = False) -> float:
    """Convert a length of time. With None for `time_unit`, it is only validated."""
    name = "s" if time_unit is None else time_unit
    if can_be_zero and amounts.number(amounts.converted(given, units.s, where), where) == 0:
        return 0.0
    time = amounts.duration(given, getattr(units, name) if name else None, where)
    if math.isinf(time):
        raise ModelError(f"{where}: a time must be finite. Give a long one.")
    return time


def _timed(each: Safeguard, time_unit: str | None) -> Safeguard:
    each = replace(each, actions=_with_timed_ramps(each.actions, time_unit, each.subject))
    if each.delay is None or isinstance(each, Relief):
        return each
    where = f"delay of {each.subject}"
    return replace(each, delay=span_of_time(each.delay, time_unit, where, True))


def with_times(
    scenario: Scenario,
    time_unit: str | None,
    timed: Callable[[Safeguard, str | None], Safeguard] = _timed,
) -> Scenario:
    required = scenario.required
    if required is not None:
        required = span_of_time(required, time_unit, f"required of {scenario.name!r}")
    onset, where = scenario.onset, f"onset of {scenario.name!r}"
    if onset is not None:
        times = tuple(span_of_time(time, time_unit, where, True) for time in numbers_in(onset))
        onset = times if len(times) == 2 else times[0]
    return replace(
        scenario.with_safeguards(timed(each, time_unit) for each in scenario.listed),
        causes=_with_timed_ramps(scenario.causes, time_unit, repr(scenario.name)),
        # Without the model's unit, a plain number cannot be compared with a time that has one.
        onset=None if time_unit is None else onset,
        required=required,
    )


def _with_timed_ramps(given: Mapping[Any, Any], time_unit: str | None, of: str) -> dict[Any, Any]:
    """A ramp that takes no time is a step."""

    def timed(name: Any, ramp: Ramp) -> Any:
        over = span_of_time(ramp.over, time_unit, f"the Ramp of {shown(name)} in {of}", True)
        return Ramp(ramp.to, over) if over else ramp.to

    return {name: timed(name, a) if isinstance(a, Ramp) else a for name, a in given.items()}


def check_failed(scenario: Scenario) -> None:
    tags = scenario.safeguards
    for tag in scenario.failed:
        if tag not in tags:
            known = f"Its tags are {listing(map(repr, tags), 12)}" if tags else "It has none"
            raise ModelError(
                f"failed of {scenario.name!r}: no safeguard has the tag {tag!r}. {known}. List "
                "the safeguard in alarms, trips or reliefs, and give it that tag."
            )


class ModelNames:
    """Looks up names and tags on the working copy, on which any scaling has been undone."""

    def __init__(self, space: WorkingCopy) -> None:
        self.space = space
        self._found: dict[tuple[int, str], ResolvedKey] = {}
        self._known: dict[Any, tuple[Safeguard, Any]] = {}

    @classmethod
    def of(cls, model: Any) -> ModelNames:
        space = WorkingCopy.of(model)
        if space.scaling is not None:
            for unit in space.annotated:
                if (annotation := annotation_of(unit)) is not None and annotation.after_scaling:
                    raise ModelError(
                        f"{unit.name} was annotated after core.scale_model, so it is not clear "
                        "which numbers are scaled. Assess the model from before the scaling."
                    )
            space.prepare()
        return cls(space)

    @cached_property
    def time(self) -> Any:
        times = map(flowsheet_time, self.space.blocks)
        return next((time for time in times if time is not None), None)

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self.space.annotated)

    @cached_property
    def _has_tags(self) -> bool:
        return any(a and a.tags for a in map(annotation_of, self.space.annotated))

    def _untagged(self, name: Any) -> Any:
        return self.vocabulary.untagged(name) if self._has_tags else name

    def further_transmitter(self, name: Any) -> str | None:
        """A variable's second or later tag stays a name of its own, since it has its own error."""
        return self.vocabulary.further_transmitter(name) if self._has_tags else None

    def find(self, name: Any, where: str) -> ResolvedKey:
        model, name = self.space.model, self._untagged(name)
        block, key = model, name
        if isinstance(name, tuple) and len(name) == 2:
            block, key = self._block(name[0], where), name[1]
        if not isinstance(key, str):
            raise ModelError(
                f"{where}: {shown(name)} is not a name. Give a full name in quotes, without the "
                "time index, or a pair (unit, key)."
            )
        if (id(block), key) not in self._found:
            try:
                self._found[id(block), key] = find(block, key, "name", self.time)
            except ModelError as error:
                problem = str(error).removeprefix(f"name of {block.name}: ")
                raise ModelError(f"{where}: {self._on_a_unit(key) or problem}") from None
        found = self._found[id(block), key]
        if not hasattr(found.sample, "is_constant") or found.sample.is_constant():
            raise ModelError(
                f"{where}: {found.name} is a constant, so Pyomo has already put its value into the "
                "equations. Make it a Var, or a Param with mutable=True."
            )
        return found

    def _on_a_unit(self, key: str) -> str | None:
        for unit in self.space.annotated:
            with suppress(ModelError):
                return f"unknown name {key!r}. Did you mean {find(unit, key, '').name!r}?"
        return None

    def _block(self, unit: Any, where: str) -> Any:
        space = self.space
        if isinstance(unit, BlockData) and unit.parent_block() is None:
            return space.model
        name = unit if isinstance(unit, str) else getattr(unit, "name", None)
        if name not in self._blocks:
            known = listing(block.name for block in space.annotated)
            raise ModelError(f"{where}: the model has no active block {name!r}. It has {known}.")
        return self._blocks[name]

    @cached_property
    def _blocks(self) -> dict[str, Any]:
        return {block.name: block for block in self.space.blocks}

    def resolved(self, scenario: Scenario) -> Scenario:
        """Return the scenario in full names and model units. `timed` converts its times."""
        self.timed(scenario, None)
        of = f"of {scenario.name!r}"
        check_failed(scenario)
        resolved = replace(
            self._with_resolved_safeguards(scenario),
            causes=self._values(scenario.causes, f"causes {of}", _number_or_range, is_set=True),
            sensors=self._values(scenario.sensors, f"sensors {of}", _error),
        )
        self._refuse_thresholds_that_follow(scenario, resolved)
        return resolved

    def timed(self, scenario: Scenario, time_unit: str | None) -> Scenario:
        def once(each: Safeguard, unit: str | None) -> Safeguard:
            return self._once(each, ("times", unit), partial(_timed, each, unit))

        return with_times(scenario, time_unit, once)

    def _once(self, safeguard: Safeguard, purpose: Any, work: Callable[[], _Result]) -> _Result:
        """The scenarios of a study mostly have the very same safeguards, and then share results."""
        if (key := (id(safeguard), purpose)) not in self._known:
            self._known[key] = safeguard, work()  # which keeps that id from being used again
        return self._known[key][1]

    def _with_resolved_safeguards(self, scenario: Scenario) -> Scenario:
        """A default tag comes from the name as it was written, so it is kept if that changes."""

        def resolved(safeguards: Iterable[Safeguard]) -> Scenario:
            return scenario.with_safeguards(
                self._once(each, "names", partial(self._switch, each, scenario.name))
                for each in safeguards
            )

        found, tagged = resolved(scenario.listed), scenario.safeguards
        return found if list(found.safeguards) == list(tagged) else resolved(tagged.values())

    def _refuse_thresholds_that_follow(self, written: Scenario, resolved: Scenario) -> None:
        """Refuse a threshold such as `set_point + 5` if the set point can move."""
        for switch in written.listed:
            for data in (d for _, level in switch.thresholds() for d in data_in(level)):
                counterpart = self.space.counterpart(data)
                for found in self._moving_in(resolved):
                    if any(counterpart is each for each in found.at.values()):
                        raise ModelError(
                            f"Scenario {written.name!r}: a threshold on "
                            f"{self.find(switch.names[0], '').name} uses {found.name}, which can "
                            "move. If the threshold stays where it is, give a number. If it "
                            f"follows, watch an Expression that subtracts {found.name}."
                        )

    def _moving_in(self, scenario: Scenario) -> Iterator[ResolvedKey]:
        for given in (scenario.causes, *(each.actions for each in scenario.listed)):
            yield from (self.find(name, "") for name in given)
        for block in self.space.annotated:
            if (annotation := annotation_of(block)) is not None:
                roles = resolve(block, annotation)
                yield from (e.found for e in (*roles.inputs.values(), *roles.disturbances.values()))

    def amounts_in(
        self, scenario: Scenario, safeguards: list[Safeguard]
    ) -> Iterator[tuple[ResolvedKey, Any]]:
        """Yield each quantity of a valid failure and these safeguards, with its written amount."""
        for switch in safeguards:
            for _, level in switch.thresholds():
                yield from ((self.find(name, ""), level) for name in switch.names)
        for given in (scenario.causes, scenario.sensors, *(s.actions for s in safeguards)):
            for name, amount in self._by_cell(given, "").items():
                converter = self.vocabulary.converter(found := self.find(name, ""))
                amount = numbers_in(amount) if is_course(amount) else amount
                suits = given is not scenario.sensors or converter.suits_levels(first_unit(amount))
                yield found, amount if suits else None

    def _values(
        self,
        given: Mapping[Any, Any],
        where: str,
        read: Callable[[Any, UnitConverter, str], Any],
        is_set: bool = False,
    ) -> dict[str, Any]:
        values: dict[str, Any] = {}
        named: dict[int | str, str] = {}
        for name, amount in self._by_cell(given, where).items():
            found = self.find(name, where)
            transmitter = None if is_set else self.further_transmitter(name)
            if (same := transmitter or id(found.sample)) in named:
                raise ModelError(
                    f"{where}: {named[same]} and {found.name} are one variable. Name it once."
                )
            if is_set and found.sample.is_expression_type():
                raise ModelError(
                    f"{where}: the model computes {found.name}, which is an Expression. Name an "
                    "input, a fixed variable or a mutable parameter in it."
                )
            named[same] = transmitter or found.name
            values[named[same]] = read(
                amount, self.vocabulary.converter(found), f"{where}, {found.name}"
            )
        return values

    def _by_cell(self, given: Mapping[Any, Any], where: str) -> dict[Any, Any]:
        """Expand each entry for a profile along a 1-D unit into one for each cell."""
        amounts = {}
        for written, amount in given.items():
            if self.further_transmitter(written):
                amounts[written] = amount
                continue
            name = self._untagged(written)
            if name != written and (name in given or name in amounts):
                raise ModelError(f"{where}: {written} and {name} are one variable. Name it once.")
            is_pair = isinstance(name, tuple) and len(name) == 2
            block, key = (
                (self._block(name[0], where), name[1]) if is_pair else (self.space.model, name)
            )
            for cell in cell_keys(block, key, self.time):
                spelt = (name[0], cell) if is_pair else cell
                amounts[spelt] = given.get(spelt, amount)
        return amounts

    def _switch(self, switch: Safeguard, scenario: str) -> Safeguard:
        where = f"{switch.kind}s of {scenario!r}"
        readings = [self.find(name, where) for name in switch.names]
        levels, *others = (self._levels(switch, found, where) for found in readings)
        if any(not math.isclose(other[key], levels[key]) for other in others for key in levels):
            raise ModelError(
                f"{where}: {listing(found.name for found in readings)} vote, but are in different "
                "units. Give each an Expression in the same unit."
            )
        names = [
            self.further_transmitter(written) or found.name
            for written, found in zip(switch.names, readings, strict=True)
        ]
        actions = self._values(switch.actions, f"actions in the {where}", _value, is_set=True)
        return replace(switch, name=names if others else names[0], actions=actions, **levels)

    def _levels(self, switch: Safeguard, found: ResolvedKey, where: str) -> dict[str, Any]:
        """The thresholds, and the reset or the reseat, by their arguments' names."""
        given = dict(switch.thresholds())
        if switch.release is not None:
            given["reseat" if isinstance(switch, Relief) else "reset"] = switch.release
        has_a_start = any(a and a.start for a in map(annotation_of, self.space.annotated))
        levels, converter = {}, self.vocabulary.converter(found)
        for key, level in given.items():
            refuse_a_threshold_that_moves(level, f"{where}, {key} of {found.name}", has_a_start)
            levels[key] = _number(level, converter, f"{where}, {key} of {found.name}")
        if levels.get("above", math.inf) <= levels.get("below", -math.inf):
            raise ModelError(
                f"{where}: on {found.name}, above={levels['above']:g} and below="
                f"{levels['below']:g} leave no quiet reading. Put above over below."
            )
        return levels


def _number(amount: Any, converter: UnitConverter, where: str) -> float:
    number = amounts.number(amounts.converted(amount, converter, where), where)
    if math.isinf(number):
        raise ModelError(f"{where}: expected a finite number, got {number}.")
    return number


def _value(amount: Any, converter: UnitConverter, where: str) -> Any:
    """A number, a `Stuck` or a `Ramp`, whose time is left to `with_times`."""
    if isinstance(amount, Ramp):
        return replace(amount, to=_number(amount.to, converter, where))
    if not isinstance(amount, Stuck):
        return _number(amount, converter, where)
    if amount.lo is None:
        return amount
    lo, hi = _number_or_range((amount.lo, amount.hi), converter, where)
    return lo if lo == hi else Stuck(lo, hi)


def _error(amount: Any, converter: UnitConverter, where: str) -> Any:
    if isinstance(amount, Ramp):
        raise ModelError(
            f"{where}: a sensor's error cannot be a Ramp. Give a range (lo, hi), which covers "
            "any drift within it."
        )
    return _number_or_range(amount, replace(converter, is_difference=True), where)


def _number_or_range(amount: Any, converter: UnitConverter, where: str) -> Any:
    if is_course(amount) or not amounts.is_range(amount):
        return _value(amount, converter, where)
    lo, hi = amounts.ends(amount, converter, where, closed=True)
    return amounts.number(lo, where), amounts.number(hi, where)
