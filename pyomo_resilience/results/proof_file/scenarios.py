"""An assessment's scenarios, as a proof file holds them, with their witnesses and evidence."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.amounts import Ramp, Stuck
from pyomo_resilience.model.problem import KeptBox, Problem
from pyomo_resilience.model.question import InstrumentedPlant, Question
from pyomo_resilience.model.safeguards import Alarm, Relief, Trip
from pyomo_resilience.model.scenarios import Scenario, scenario_data
from pyomo_resilience.model.symbols import sensor_error
from pyomo_resilience.model.unassessed import Unassessed
from pyomo_resilience.numerics.algebra.expression import nearest
from pyomo_resilience.numerics.bounds.obligation import Range
from pyomo_resilience.search.scenarios.answer import Answer

from .claims import plain
from .expressions import ExpressionReader, ExpressionWriter, read_ranges, write_ranges
from .fields import Field, shortened
from .plants import write_plant
from .sharing import Entry, SharingWriter
from .variants import write_variants

if TYPE_CHECKING:
    from pyomo_resilience.simulation.scenarios.runs import TubeWitness

_Item = TypeVar("_Item")
_MANY_STATES = 20  # a witness's start is then given as a corner
_PLACES = "lmu"  # of a state in its range: the lower end, the middle and the upper end


class _Table(Generic[_Item]):
    """Each distinct item is written once, and named by its position."""

    def __init__(self, write: Callable[[_Item], Any], sharing: SharingWriter) -> None:
        self._write, self._sharing = write, sharing
        self._by_id: dict[int, tuple[_Item, int]] = {}
        self.positions: dict[Entry, int] = {}

    def position(self, item: _Item) -> int:
        if id(item) not in self._by_id:
            entry = self._sharing.entry(self._write(item))
            self._by_id[id(item)] = item, self.positions.setdefault(entry, len(self.positions))
        return self._by_id[id(item)][1]


def write_scenarios(
    answers: Sequence[Answer], writer: ExpressionWriter, sharing: SharingWriter
) -> dict[str, Any]:
    plants = _Table(partial(write_plant, writer=writer), sharing)
    boxes = _Table(_write_box, sharing)
    entries = []
    for answer in answers:
        scenario, operation = answer.question.scenario, answer.question.operation
        entry = (
            _write_scenario(scenario)
            | {"operation": list(map(boxes.position, operation.boxes))}
            | _proofs(answer, plants)
            | ({"variants": write_variants(answer, _proofs)} if answer.variants else {})
        )
        entries.append(sharing.entry(entry))
    lists = list(plants.positions), list(boxes.positions), entries
    return {"horizon": plain(answers[0].question.horizon)} | sharing.sections(*lists)


def _write_scenario(scenario: Scenario) -> dict[str, Any]:
    return plain(scenario_data(replace(scenario, remarks=shortened(scenario.remarks))))


def write_error(error: Unassessed) -> dict[str, Any]:
    return _write_scenario(error.scenario) | {"error": error.kind, "message": error.message}


def read_error(entry: Field, reader: ExpressionReader) -> Unassessed:
    return Unassessed(_read_scenario(entry, reader), entry["error"].text(), entry["message"].text())


def _write_box(kept: KeptBox) -> dict[str, Any]:
    return {"box": write_ranges(kept.box), "tubes": kept.tubes}


def _proofs(answer: Answer, plants: _Table[InstrumentedPlant] | None = None) -> dict[str, Any]:
    """One for each interpretation. A variant names no plant: it follows from its scenario."""

    def proof(part: Answer) -> dict[str, Any]:
        return {
            **({} if plants is None else {"plant": plants.position(part.question.plant)}),
            "witness": _write_witness(part.course, part.question),
            "evidence": part.evidence,
        } | ({"needs_more_effort": True} if part.needs_more_effort else {})

    first, *others = map(proof, answer.interpretations)
    return first | ({"alternatives": others} if others else {})


def proofs_in(entry: Field) -> list[Field]:
    """A scenario's entry has the proof of its first interpretation, and a list of the others."""
    return [entry, *entry.get("alternatives", [])]


def read_question(
    entry: Field, plants: list[InstrumentedPlant], horizon: float, reader: ExpressionReader
) -> Question:
    indices = [proof["plant"] for proof in proofs_in(entry)]
    for index in indices:
        index.require(0 <= index.whole() < len(plants), "there is no such plant")
    plant, *alternatives = own = [plants[index.raw] for index in indices]
    scenario = _read_scenario(entry, reader)
    named = {*scenario.causes, *(name for each in scenario.listed for name in each.actions)}
    entry.require(named == plant.symbols.keys(), "its causes and actions are not its plant's")
    read = {name for each in scenario.listed for name in each.names}
    entry.require(read == plant.readings.keys(), "its alarms and trips are not its plant's")
    frozen = {name for name, error in scenario.sensors.items() if error == Stuck()}
    entry.require(
        all(p.frozen.keys() == frozen for p in own), "its frozen sensors are not its plant's"
    )
    entry.require(Ramp not in map(type, scenario.sensors.values()), "an error is a ramp")
    for other in alternatives:
        is_alike = (other.symbols, other.start) == (plant.symbols, plant.start)
        entry.require(is_alike and other.readings.keys() == read, "an alternative is another plant")
    question = Question(plant, scenario, horizon, alternatives=tuple(alternatives))
    entry.require(len(question.caused) == len(scenario.causes), "two causes set one symbol")
    entry.require(question.replaced >= set(plant.valueless), "an input has no value")
    exprs = [e for p in own for part in (p.rates, p.laws, p.readings) for e in part.values()]
    for name in (name for name, error in scenario.sensors.items() if error not in (0, (0, 0))):
        is_read = any(sensor_error(name) in expr.symbols for expr in exprs)
        entry.require(is_read, f"the error of {name} reaches nothing")
    return question


def _read_safeguard(entry: Field, *levels: str) -> dict[str, Any]:
    """The arguments of a safeguard. `levels` are the numbers that its kind may state."""
    name = entry["name"]
    return {
        "name": [each.text() for each in name] if isinstance(name.raw, list) else name.text(),
        "actions": {name: _read_value(to) for name, to in entry.get("actions", {}).items()},
        **{key: entry.get(key, None).optional_finite() for key in levels},
        **{key: entry[key].raw for key in ("tag", "vote") if key in entry.raw},
    }


def _read_alarm(entry: Field, _: ExpressionReader) -> Alarm:
    return Alarm(**_read_safeguard(entry, "above", "below", "delay"))


def _read_trip(entry: Field, _: ExpressionReader) -> Trip:
    return Trip(**_read_safeguard(entry, "above", "below", "delay", "reset"))


def _read_relief(entry: Field, _: ExpressionReader) -> Relief:
    return Relief(**_read_safeguard(entry, "above", "reseat"))


def _read_scenario(entry: Field, reader: ExpressionReader) -> Scenario:
    try:
        scenario = Scenario(
            entry["name"].text(),
            causes={name: _read_amount(amount) for name, amount in entry["causes"].items()},
            sensors={name: _read_amount(amount) for name, amount in entry["sensors"].items()},
            alarms=[reader.once(_read_alarm, each) for each in entry["alarms"]],
            trips=[reader.once(_read_trip, each) for each in entry["trips"]],
            reliefs=[reader.once(_read_relief, each) for each in entry.get("reliefs", [])],
            failed=[tag.text() for tag in entry.get("failed", [])],
            onset=_read_range(entry["onset"]) if "onset" in entry.raw else None,
            required=entry["required"].optional_finite(),
            remarks=entry.get("remarks", {}).texts_by_key(),
        )
    except (ModelError, TypeError) as error:
        entry.fail(str(error).rstrip("."))
    entry.require(set(scenario.failed) <= scenario.safeguards.keys(), "a failed tag is unknown")
    entry.require(scenario.required is None or scenario.required > 0, "required is not positive")
    return scenario


def _read_amount(field: Field) -> Any:
    return _read_range(field) if isinstance(field.raw, list) else _read_value(field)


def _read_value(field: Field) -> float | Stuck | Ramp:
    if not isinstance(field.raw, dict):
        return field.finite()
    if "to" not in field.raw:
        return Stuck(field["lo"].optional_finite(), field["hi"].optional_finite())
    field["over"].require(field["over"].finite() > 0, "it must be positive")
    return Ramp(field["to"].finite(), field["over"].finite())


def _read_range(field: Field) -> float | tuple[float, float]:
    if not isinstance(field.raw, list):
        return field.finite()
    lo, hi = map(Field.finite, field.pair())
    field.require(lo <= hi, "the range is reversed")
    return lo, hi


def read_boxes(positions: Field, table: Field, reader: ExpressionReader) -> list[KeptBox]:
    """One scenario's proofs of disturbed operation."""
    return [reader.once(_read_box, table.at(at, "there is no such entry")) for at in positions]


def _read_box(entry: Field, _: ExpressionReader) -> KeptBox:
    return KeptBox(read_ranges(entry["box"]), tuple(t.raw for t in entry["tubes"]))


def _places(ends: Range) -> dict[str, float]:
    lo, hi = map(nearest, ends)
    return dict(zip(_PLACES, (lo, (lo + hi) / 2, hi), strict=True))


def _write_witness(course: TubeWitness, question: Question) -> dict[str, Any]:
    found = {key: getattr(course, key) for key in ("start", "times", "free", "delays")}
    if len(course.start) > _MANY_STATES:
        others, letters, start = dict(course.start), [], question.start
        for x in question.plant.rates:
            letter = {at: k for k, at in _places(start[x]).items()}.get(
                others.get(x, math.nan), "-"
            )
            letters.append(letter)
            if letter != "-":
                del others[x]
        found |= {"start": others, "corner": "".join(letters)}
    return found | {key: value for key in ("onset", "before") if (value := getattr(course, key))}


def _read_start(field: Field, question: Question, problem: Problem) -> dict[str, float]:
    """A state that `start` leaves out is where its letter in `corner` puts it."""
    given, corner, box = field["start"], field.get("corner", ""), question.start
    corner.require(type(corner.raw) is str, "expected text")
    letters, found = dict(zip(question.plant.rates, corner.raw, strict=False)), {}
    for x in problem.plant.rates:
        is_placed = x not in given and letters.get(x, "-") in _PLACES
        value = Field(_places(box[x])[letters[x]], corner.where) if is_placed else given[x]
        found[x] = _within(value, *map(nearest, problem.start[x]))
    return found


def read_witness(field: Field, question: Question, problem: Problem) -> TubeWitness:
    """Where it starts and what it does must be allowed. What comes of that is simulated."""
    from pyomo_resilience.simulation.scenarios.runs import TubeWitness
    from pyomo_resilience.simulation.scenarios.witness_search import followed

    times = tuple(map(Field.finite, field["times"]))
    is_rising = times[:1] == (0.0,) and all(a <= b for a, b in pairwise(times))
    field["times"].require(is_rising, "they must rise from 0")
    free = {
        u: tuple(_within(value, *map(nearest, ends)) for value in field["free"][u])
        for u, ends in problem.free.items()
    }
    field.require(all(len(each) == len(times) for each in free.values()), "a value is missing")
    start = _read_start(field, question, problem)
    delays = {
        name: {u: _within(delay, 0.0, event.delay) for u, delay in field["delays"][name].items()}
        for name, event in problem.events.items()
        if name in field["delays"]
    }
    course = TubeWitness(start, times, free, delays)
    if problem.onset is not None:
        given = field.get("before", {})
        before = {
            u: _within(given[u], *map(nearest, ends))
            for u, ends in problem.before.free.items()
            if u in given
        }
        onset = _within(field.get("onset", 0.0), problem.onset.first, problem.onset.last)
        course = replace(course, onset=onset, before=before)
    return followed(problem, course)


def _within(entry: Field, lo: float, hi: float) -> float:
    entry.require(lo <= entry.real() <= hi, "it is outside its range")
    return entry.real()
