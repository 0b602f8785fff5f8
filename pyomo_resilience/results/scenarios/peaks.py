"""What `ScenarioResult.peak` returns, and how it finds the variable that is meant."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.question import Question
from pyomo_resilience.model.safeguards import shown
from pyomo_resilience.model.variants import quantities
from pyomo_resilience.search.scenarios import peaks
from pyomo_resilience.search.scenarios.answer import Answer
from pyomo_resilience.search.scenarios.variants import attempted
from pyomo_resilience.wording import listing

from .overview import peak_text
from .witness import ScenarioWitness


class _Pair(NamedTuple):
    found: float
    proved: float


class Peak(_Pair):
    """A pair, (found, proved), that also has the trajectory on which `found` is reached."""

    _peak: peaks.Peak

    def __str__(self) -> str:
        return peak_text(self._peak, self._peak.part.question)

    @cached_property
    def witness(self) -> ScenarioWitness:
        """`simulate(model, witness, until=horizon)` follows it past the limits."""
        from pyomo_resilience.simulation.scenarios.witness_search import followed

        part = self._peak.part
        return ScenarioWitness(replace(part, course=followed(part.question.problem(), part.course)))


class UnknownPeak(Peak):
    def __str__(self) -> str:
        return "It is not known, because of an error."


@dataclass(frozen=True)
class Reread:
    """Reads the model again, for a variable that was eliminated from a scenario's equations.

    `watching` returns the question with that variable among its readings, and its full name.
    """

    watching: Callable[[Question, Any], tuple[Question, str]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A result is pickled and copied without its model."""
        return Reread, ()


def peak_named(answer: Answer, name: Any, is_upper: bool, reread: Reread) -> Peak:
    if (known := _known_as(answer, name)) is None:
        if reread.watching is None:
            there_are = listing(
                map(answer.question.legend.name, quantities(answer.question.plant)), 12
            )
            raise ModelError(
                f"peak: the scenario's equations do not name {shown(name)}. They have {there_are}. "
                "For another variable, assess the model again and ask that result."
            )
        question, known = reread.watching(answer.question, name)
        if known not in quantities(answer.question.plant):
            answer = attempted(question)
    found = peaks.peak_of(answer, known, is_upper)
    peak = Peak(found.found, found.proved)
    peak._peak = found
    return peak


def _known_as(answer: Answer, name: Any) -> str | None:
    """The full name, of a quantity that every interpretation has."""
    plant, legend, written = answer.question.plant, answer.question.legend, shown(name)
    keys = [x.variable for x in plant.limits.values() if f"{x.unit}.{x.key}" == written]
    tagged = [full for full, label in legend.labels.items() if label.tag and label.tag == written]
    known = [quantities(part.question.plant) for part in answer.interpretations]
    names = (written, *keys, *tagged)
    return next((each for each in names if all(each in own for own in known)), None)
