"""From the claims of a checked tube to a scenario's verdict. No witness has a say in it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

from pyomo_resilience.check.reach.spans import within_bounds
from pyomo_resilience.check.tubes.claims import Claims, Stop
from pyomo_resilience.check.verdicts import Verdict
from pyomo_resilience.model.flows import RECYCLE, flow_assumption, is_of_a_flow
from pyomo_resilience.model.problem import Evidence
from pyomo_resilience.model.question import Question, range_text

Proved = TypeVar("Proved", bound="ProvedScenario")


@dataclass(frozen=True)
class ProvedScenario:
    """The tube itself is large, and is derived again from the evidence where it is drawn."""

    question: Question
    evidence: Evidence
    time_to_limit: float
    stop: Stop
    limit: str | None
    response_time: float | None
    firing: dict[str, tuple[float, float]]  # the earliest and latest time of each alarm and trip
    unproved_roots: tuple[str, ...]
    # Each side of a bound that is not proved on the whole tube, with the time up to which it is.
    unproved_bounds: dict[str, float]
    parts: tuple[ProvedScenario, ...]  # one for each interpretation, if there are several

    @classmethod
    def of(
        cls: type[Proved], question: Question, evidence: Evidence, claims: Claims, **extra: Any
    ) -> Proved:
        """A bound that is proved for the required time is no assumption: the claims end with it."""
        claims = _before_any_pole(claims)
        if not _relies_on(question, _assumable(claims.unproved_bounds)):
            claims = within_bounds(claims)
        return cls(
            question,
            evidence,
            claims.time_to_limit,
            claims.stop,
            claims.limit,
            claims.response_time,
            claims.firing,
            tuple(z for z in claims.unproved_roots if z not in question.plant.named_roots),
            claims.unproved_bounds,
            parts=(),
            **extra,
        )

    @property
    def assumed_bounds(self) -> dict[str, float]:
        """Of one interpretation: the unproved bounds that its claims go beyond."""
        bounds = _assumable(self.unproved_bounds)
        return bounds if _relies_on(self.question, bounds) else {}

    @cached_property
    def assumptions(self) -> tuple[str, ...]:
        if self.parts:
            return tuple(dict.fromkeys(text for part in self.parts for text in part.assumptions))
        roots = (
            f"{name} is assumed to start at the solution nearest to the model's value: its "
            "equation may have another. Give it bounds that hold only the right one."
            for name in self.unproved_roots
        )
        overruns = _assumed_bounds(self.question, self.assumed_bounds)
        return (*self.question.assumptions(), *roots, *overruns)

    @property
    def verdict(self) -> Verdict:
        if self.time_to_limit < self.question.required:
            return Verdict.NOT_CERTIFIED
        return Verdict.CONDITIONAL if self.assumptions else Verdict.CERTIFIED


def in_every_interpretation(parts: Sequence[Proved], shown: Proved) -> Proved:
    """Claims only what holds in all the parts. `shown` decides only whose plant and tube it has."""
    shortest = min([shown, *parts], key=lambda part: part.time_to_limit)
    if shortest.limit is not None and shortest.limit not in shown.question.plant.limits:
        shown = shortest
    others = tuple(part.question.plant for part in parts if part is not shown)
    # An interpretation that is safe and never warns has no time after a warning to lower the rest.
    warned = [part for part in parts if not _never_warns(part)] or parts
    responses = [part.response_time for part in warned if part.response_time is not None]
    return replace(
        shown,
        question=replace(shown.question, alternatives=others),
        time_to_limit=shortest.time_to_limit,
        stop=shortest.stop,
        limit=shortest.limit,
        response_time=min(responses, default=None),
        firing={
            name: (min(p.firing[name][0] for p in parts), max(p.firing[name][1] for p in parts))
            for name in shown.firing
        },
        parts=tuple(parts),
    )


def _never_warns(part: ProvedScenario) -> bool:
    question = part.question
    warnings = (x for x, each in question.thresholds.items() if each.switch.kind != "relief")
    return part.stop is Stop.HORIZON and all(part.firing[x][0] > question.horizon for x in warnings)


def _assumable(unproved: dict[str, float]) -> dict[str, float]:
    return {side: time for side, time in unproved.items() if not side.startswith(RECYCLE)}


def _before_any_pole(claims: Claims) -> Claims:
    """Past a recycle's pole the equations describe no plant, so no assumption takes them there."""
    unproved = claims.unproved_bounds
    poles = {side: time for side, time in unproved.items() if side.startswith(RECYCLE)}
    end = min(poles.values(), default=math.inf)
    earlier = {side: time for side, time in unproved.items() if time < end}
    claims = within_bounds(replace(claims, unproved_bounds=poles))
    return replace(claims, unproved_bounds=earlier | poles)


def _relies_on(question: Question, unproved_bounds: dict[str, float]) -> bool:
    return min(unproved_bounds.values(), default=math.inf) < question.required


def _assumed_bounds(question: Question, unproved: dict[str, float]) -> Iterator[str]:
    plant, times = question.plant, dict[str, float]()
    for side, time in unproved.items():
        name = side.rpartition(":")[0]
        times[name] = min(time, times.get(name, time))
    for name, time in times.items():
        when = f"after {time:.4g} {plant.time_unit}".rstrip() if time else "from the start"
        if is_of_a_flow(name):
            yield flow_assumption(name, when)
            continue
        yield (
            f"{name} is assumed to follow its equation beyond its bounds, "
            f"{range_text(plant.bounded[name][1])}, which it may pass {when}. If it saturates, "
            "list it or what drives it under inputs, which clips the law. If the bound must hold, "
            "make it a limit. If it is only a target, name it in annotate(specifications=[...])."
        )
