"""Poses each saved scenario on its plant again, and checks its tubes with no search."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import partial
from typing import TYPE_CHECKING

from pyomo_resilience.check.scenarios.operation import OperationCheck
from pyomo_resilience.errors import CertificateError, ModelError
from pyomo_resilience.model.question import InstrumentedPlant, Question
from pyomo_resilience.numerics.algebra.expression import work_limit
from pyomo_resilience.search.scenarios.answer import Answer, worst_of
from pyomo_resilience.wording import listing

from .claims import assessment_claims, compare
from .expressions import ExpressionReader
from .fields import Field
from .header import read_legend
from .plants import read_plant
from .scenarios import proofs_in, read_boxes, read_error, read_question, read_witness
from .variants import read_variants

if TYPE_CHECKING:
    from pyomo_resilience.check.scenarios.parts import KnownParts

_WORK_PER_STATE = 5_000_000  # terms handled
# These depend on the values that the model now holds, so they are taken from it and not compared.
_FROM_THE_MODEL = (
    "bounded",
    "behind_limits",
    "wanting",
    "assumptions",
    "doubts",
    "notes",
    "interpretation",
    "profiles",
    "start_conditions",
    "disturbances",
    "start_without_bands",
)
_IN_WORDS = {
    "rates": "dynamics",
    "start": "starts",
    "unit_of": "units",
    "ranges": "values or disturbances",
    "valueless": "values or disturbances",
}

# `reading.scenarios.questions.questions_of`, with its model already given.
QuestionsOf = Callable[..., list[Question]]


class AssessmentReader:
    """A saved assessment in the newest layout."""

    def __init__(self, top: Field) -> None:
        self.top, self.entries = top, list(top["scenarios"])
        expressions, legend = ExpressionReader(top["calls"]), read_legend(top)
        self._expressions = expressions
        self.horizon, time_unit = top["horizon"].real(), top["time_unit"].text()
        top["horizon"].require(self.horizon > 0, "it must be positive")
        plants = [read_plant(entry, expressions, time_unit) for entry in top["plants"]]
        self.questions = [
            replace(read_question(entry, plants, self.horizon, expressions), legend=legend)
            for entry in self.entries
        ]
        self.errors = [read_error(entry, expressions) for entry in top.get("errors", [])]
        names = [q.scenario.name for q in self.questions] + [e.scenario.name for e in self.errors]
        top["scenarios"].require(
            bool(self.entries) and len(set(names)) == len(names), "each needs a name of its own"
        )
        self._operation = OperationCheck()

    def verified(self, questions_of: QuestionsOf | None = None) -> list[Answer]:
        """With a model's `questions_of`, each of the file's plants must be that model's too."""
        now = self.questions if questions_of is None else self._on_the_model(questions_of)
        saved = list(map(self._with_operation, self.entries, self.questions))
        now = saved if questions_of is None else list(map(self._with_operation, self.entries, now))
        checked = partial(_checked, known={})  # so that a part which many share is checked once
        self.check_claims(answers := list(map(checked, self.entries, saved)))
        answers = list(map(partial(_carried_over, checked), self.entries, answers, now))
        for entry, answer in zip(self.entries, answers, strict=True):
            answer.variants.update(read_variants(entry.get("variants", []), answer, checked))
        return answers

    def check_claims(self, answers: Sequence[Answer]) -> None:
        compare(self.top["claims"].raw, assessment_claims(answers, self.errors))

    def posed_on_the_model(self, questions_of: QuestionsOf) -> list[Question]:
        return questions_of([question.scenario for question in self.questions], self.horizon)

    def _on_the_model(self, questions_of: QuestionsOf) -> list[Question]:
        try:
            posed = self.posed_on_the_model(questions_of)
        except ModelError as error:
            raise CertificateError(
                f"the proof does not belong to this model. {str(error).rstrip('.')}"
            ) from None
        return list(map(_matched, self.questions, posed))

    def _with_operation(self, entry: Field, question: Question) -> Question:
        with _well_formed(entry, question):
            boxes = read_boxes(entry["operation"], self.top["operation"], self._expressions)
            return replace(question, operation=self._operation.operation(question, boxes))


def _checked(entry: Field, question: Question, known: KnownParts) -> Answer:
    from pyomo_resilience.check.scenarios.safeguards import check_scenario

    parts = []
    for proof, each in zip(proofs_in(entry), question.interpretations, strict=True):
        with _well_formed(proof, each):
            problem, evidence = each.problem(), proof["evidence"].raw
            witness = read_witness(proof["witness"], each, problem)
            claims, is_short = (
                check_scenario(problem, evidence, known=known),
                proof.get("needs_more_effort", False).flag(),
            )
            parts.append(
                Answer.of(each, evidence, claims, course=witness, needs_more_effort=is_short)
            )
    return worst_of(parts)


def _carried_over(
    checked: Callable[..., Answer], entry: Field, answer: Answer, question: Question
) -> Answer:
    """The answer to the model's question. Other roots or bounds need the tubes checked again."""
    saved, now = answer.question.plant, question.plant
    if (saved.implicit, saved.bounded) != (now.implicit, now.bounded):
        return checked(entry, question)
    pairs = zip(answer.parts or [answer], question.interpretations, strict=True)
    return worst_of([replace(part, question=each) for part, each in pairs])


def _matched(saved: Question, now: Question) -> Question:
    """The saved question with the model's present values, if the two have the same plants."""
    theirs = (now.plant, *now.alternatives)
    plants = list(map(_with_present_values, (saved.plant, *saved.alternatives), theirs))
    differing = list(
        dict.fromkeys(
            _IN_WORDS.get(each.name, each.name.replace("_", " "))
            for plant, of_model in zip(plants, theirs, strict=False)
            for each in fields(plant)
            if getattr(plant, each.name) != getattr(of_model, each.name)
        )
    )
    if len(saved.alternatives) != len(now.alternatives):
        differing = ["ways for a sensor's error to go"]
    if differing:
        raise CertificateError(
            f"the proof no longer belongs to this model, which has other {listing(differing)} "
            f"in {saved.scenario.name!r}. Assess the model again, and save that proof"
        )
    # A saved scenario's times are bare numbers, so only the file knows how they were written.
    legend = replace(now.legend, time_units=saved.legend.time_units or now.legend.time_units)
    return replace(saved, plant=plants[0], alternatives=tuple(plants[1:]), legend=legend)


def _with_present_values(saved: InstrumentedPlant, now: InstrumentedPlant) -> InstrumentedPlant:
    roots = {
        z: replace(root, guess=now.implicit.get(z, root).guess)
        for z, root in saved.implicit.items()
    }
    return replace(saved, implicit=roots, **{name: getattr(now, name) for name in _FROM_THE_MODEL})


@contextmanager
def _well_formed(entry: Field, question: Question) -> Iterator[None]:
    try:
        with work_limit(_WORK_PER_STATE * len(question.plant.rates)):
            yield
    except CertificateError:
        raise
    except (KeyError, ValueError) as error:
        entry.fail(f"its equations are not well formed ({error})")
