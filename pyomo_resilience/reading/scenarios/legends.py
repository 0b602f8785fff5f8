"""Builds a model's legend: its tags, and the units in which reports show each quantity."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.amounts import numbers_in
from pyomo_resilience.model.legend import Label, Legend, TripTime, time_unit_of
from pyomo_resilience.model.scenarios import Scenario
from pyomo_resilience.reading.annotation.keys import ResolvedKey
from pyomo_resilience.reading.annotation.measures.conversion import UnitConverter
from pyomo_resilience.reading.annotation.measures.scales import scales_named
from pyomo_resilience.reading.annotation.vocabulary import Term, Vocabulary, first_unit
from pyomo_resilience.reading.extraction.components.equations import physical_blocks

from .resolution import ModelNames, span_of_time


def legend_of(model: Any, time_unit: str) -> Legend:
    root = model.model() or model
    return _legend(root, Vocabulary(physical_blocks(root)), time_unit, [], [])


def legend_for(model: Any, names: ModelNames, scenarios: list[Scenario], time_unit: str) -> Legend:
    """Return the legend for scenarios. An annotation's units take priority over theirs."""
    amounts: list[tuple[ResolvedKey, Any]] = []
    times, seen = [], set[int]()
    for scenario in scenarios:
        fresh = [each for each in scenario.listed if id(each) not in seen]
        seen.update(map(id, fresh))
        amounts += names.amounts_in(scenario, fresh)
        times += [scenario.required, *(each.delay for each in fresh)]
        times += numbers_in(scenario.onset)
    legend = _legend(model.model() or model, names.vocabulary, time_unit, amounts, times)
    return replace(legend, is_stated=legend.is_stated or any(s.remarks for s in scenarios))


def _legend(
    model: Any,
    vocabulary: Vocabulary,
    time_unit: str,
    amounts: list[tuple[ResolvedKey, Any]],
    times: list[Any],
) -> Legend:
    plant = "" if model.name == "unknown" else model.local_name  # Pyomo's name for no name
    if any(annotation.after_scaling for annotation in vocabulary.annotations):
        return Legend(plant)
    terms = {at: replace(term, names=set(term.names)) for at, term in vocabulary.terms.items()}
    for found, amount in amounts:
        term = terms.setdefault(id(found.sample), Term(found.sample))
        term.names.add(found.name)
        term.unit = term.unit or first_unit(amount)
    labels: dict[str, Label] = {}
    for term in terms.values():
        label = _label(term, vocabulary.converter(ResolvedKey("", {None: term.sample})), time_unit)
        if label != Label():
            labels |= dict.fromkeys(sorted({*term.names, *map(".".join, term.keys)}), label)
            labels |= {tag: replace(label, tag=tag) for tag in term.further_tags}
    for annotation in vocabulary.annotations:
        times += [annotation.fault_time, annotation.recovery_time]
        times += [time for row in annotation.rows.values() for time in row.times]
    written = tuple(sorted(set(_time_units(times))))
    is_stated = any(t.tag or t.unit or t.model_unit or t.row for t in terms.values())
    return Legend(plant, labels, written, is_stated or bool(written))


def _label(term: Term, converter: UnitConverter, time_unit: str) -> Label:
    own = converter.scale()
    label = Label(term.tag, declared=own.name if own else term.model_unit or "")
    if term.model_unit:
        label = replace(label, unit=label.declared)
    if term.unit:
        with suppress(ModelError):  # a sum of quantities may have a unit that no text names
            written, own = converter.scales(term.unit, "")
            size, zero = written.size / own.size, written.reading_on(own, 0.0)
            label = replace(label, unit=written.name, size=size, zero=zero)
    if (row := term.row) is not None:
        where = f"Response time of {term.tag or min(term.names)}"
        time = partial(span_of_time, time_unit=time_unit, where=where, can_be_zero=True)
        trips = (
            TripTime(
                tag,
                None if delay is None else time(delay) + max(map(time, strokes), default=0),
                has_point,
            )
            for tag, delay, strokes, has_point in row.trips
        )
        label = replace(label, remarks=row.remarks, trips=tuple(trips))
    return label


def _time_units(times: Iterable[Any]) -> Iterator[str]:
    second = scales_named("s")[0] if (written := set(map(first_unit, times)) - {""}) else None
    for scale in (scale for unit in written for scale in scales_named(unit)):
        if second and scale.dimension == second.dimension and (unit := time_unit_of(scale.size)):
            yield unit
