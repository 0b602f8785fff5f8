"""A quantity's extreme: between the value on a real trajectory and a cap that is proved to hold.

The scenario is proved again with the cap as its only limit. So the proof goes on past the plant's
own limits, and the search spends its effort where the peak is.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyomo_resilience.model.question import sides_of
from pyomo_resilience.model.variants import Cap, Variant, quantities
from pyomo_resilience.numerics.algebra.expression import exact, nearest

from .answer import Answer, worst_of
from .departures import widened_from
from .operation import really_begun
from .outcome import Outcome
from .variants import QUICK, posed, time_assuming_no_more, tried_to_the_horizon, with_failed

if TYPE_CHECKING:
    from pyomo_resilience.simulation.scenarios.runs import TubeWitness

_TARGET = 0.024  # of the peak: the gap that is worth the whole effort
_TIGHT, _FAIR = 0.005, 0.04  # of the quantity's travel: gaps that are worth a quick try
_HALVINGS = 3  # of a wider gap
_RESTARTS = 3  # from a higher peak, which the search at a cap has found


@dataclass(frozen=True)
class Peak:
    name: str
    is_upper: bool
    found: float
    proved: float  # infinite if no cap is proved
    part: Answer  # the scenario in one interpretation, and the trajectory that gives `found`


def peak_of(found: Answer, name: str, is_upper: bool = True) -> Peak:
    """`name` is one of the plant's `quantities`."""
    kept = (v for v in found.variants if v.cap and v.cap[:2] == (name, is_upper))
    if (variant := next(kept, None)) is None:
        variant, capped = _Search(found, name, is_upper).run()
        found.variants[variant] = capped
    assert variant.cap is not None
    capped, sign = found.variants[variant], 1 if is_upper else -1
    level = sign * variant.cap.level if _holds(capped, found) else math.inf
    parts = [
        replace(part, course=own.course, variants={})
        for part, own in zip(found.interpretations, capped.interpretations, strict=True)
    ]
    values = [_really_reached(part, name, sign) for part in parts]
    # Any one interpretation may be the true one, so only the least of their peaks is surely real.
    value, level = min(values), min(level, _kept_limit(found, name, is_upper))
    return Peak(name, is_upper, sign * min(value, level), sign * level, parts[values.index(value)])


class _Reached(NamedTuple):
    top: float
    travel: float
    halts: bool  # the equations could not be followed to the horizon


def _reached(part: Answer, course: TubeWitness, name: str, sign: int) -> _Reached:
    """How high the quantity times `sign` goes on one trajectory, past the limits too."""
    from pyomo_resilience.simulation.scenarios.runs import replay

    problem, expr = part.question.problem(), quantities(part.question.plant)[name] * sign
    run = replay(replace(problem, limits={}), course, {"": expr})
    if not (values := run.values[""][np.isfinite(run.values[""])]).size:
        return _Reached(-math.inf, 0.0, True)
    top, travel = float(values.max()), float(np.ptp(values))
    if run.halt is None:  # a limit's least value is refined, and counts the time before the onset
        level = top + 10 * (abs(top) + travel or 1.0)
        top = max(
            top, level - replay(replace(problem, limits={"": exact(level) - expr}), course).margin
        )
    return _Reached(top, travel, run.halt is not None)


def _really_reached(part: Answer, name: str, sign: int) -> float:
    """A trajectory is the plant's own only until it passes a bound or takes a widened action."""
    from pyomo_resilience.simulation.scenarios.runs import TubeWitness, replay

    stops, course = sides_of(part.question.plant.behind_limits), part.course
    problem, end = replace(part.question.problem(), limits=stops), math.inf
    if stops or problem.widened:
        run = replay(problem, course)
        end = min(run.exit_time, widened_from(problem, run.fired))
    if end == math.inf:
        return _reached(part, course, name, sign).top
    if end < 0:  # before the onset
        problem, end = problem.before, max(course.onset + end, 0.0)
        middles = {w: nearest(sum(ends) / 2) for w, ends in problem.free.items()}
        held = (middles | course.before).items()
        course = TubeWitness(course.start, free={w: (x,) for w, x in held}, delays=course.delays)
    run = replay(problem, course, {"": quantities(part.question.plant)[name] * sign})
    return float(np.nanmax(run.values[""][: max(1, np.searchsorted(run.times, end, "right"))]))


def _holds(capped: Answer, found: Answer) -> bool:
    return time_assuming_no_more(capped, found) >= found.question.horizon


def _kept_limit(found: Answer, name: str, is_upper: bool) -> float:
    """The quantity's own limit, if that is proved to hold. A lower one has its sign changed."""
    limits = found.question.plant.limits.values() if found.outcome is Outcome.SAFE else ()
    levels = (nearest(x.level) for x in limits if (x.variable, x.is_upper) == (name, is_upper))
    return min((level if is_upper else -level for level in levels), default=math.inf)


class _Search:
    """Values are multiplied by `sign`, so that the extreme is always a maximum."""

    def __init__(self, found: Answer, name: str, is_upper: bool) -> None:
        from pyomo_resilience.simulation.scenarios.witness_search import extreme

        self.found, self.name, self.is_upper = found, name, is_upper
        self.sign, self.limit = 1 if is_upper else -1, _kept_limit(found, name, is_upper)
        self.tops = [-math.inf] * len(found.interpretations)
        self.courses = [part.course for part in found.interpretations]
        self.travel, self.halts = 0.0, False
        for at, part in enumerate(found.interpretations):
            problem, expr = part.question.problem(), quantities(part.question.plant)[name]
            self._consider(at, part.course)
            course = extreme(problem, expr, not is_upper)[1]
            self._consider(at, really_begun(part.question, problem, course))

    def _consider(self, at: int, course: TubeWitness) -> None:
        """Keeps a trajectory of one interpretation, if it goes highest."""
        top, travel, halts = _reached(self.found.interpretations[at], course, self.name, self.sign)
        self.halts |= halts
        if top > self.tops[at]:
            self.tops[at], self.courses[at], self.travel = top, course, max(self.travel, travel)

    def _variant(self, level: float) -> Variant:
        cap = Cap(self.name, self.is_upper, self.sign * level)
        return replace(with_failed(self.found, ()), cap=cap)

    def _tried(self, level: float, effort: float) -> tuple[Variant, Answer] | None:
        capped = tried_to_the_horizon(posed(self.found, variant := self._variant(level)), effort)
        for at, part in enumerate(capped.interpretations):
            self._consider(at, part.course)
        return (variant, capped) if _holds(capped, self.found) else None

    def _tightest_above(self, top: float) -> tuple[Variant, Answer] | None:
        size = abs(top) if abs(top) > 1e-6 * self.travel else self.travel or 1e-6
        target, travel = _TARGET * size, min(size, self.travel) or size / 10

        def tried(gap: float, effort: float = QUICK) -> tuple[Variant, Answer] | None:
            digits = -math.floor(math.log10(gap / 10))  # a number that a person would write
            level = round(top + gap, digits)
            is_open = max(self.tops) < level < self.limit
            return self._tried(level, effort) if is_open else None

        is_decided = self.found.outcome is not Outcome.UNDECIDED
        if is_decided and (tight := tried(max(_TIGHT * travel, 1e-6 * size))):
            return tight
        if (near := tried(target, 1.0)) or self.limit <= top + target:
            fair = max(_FAIR * travel, 1e-5 * size)
            return (tried(fair) if fair < target else None) or near
        # Some bound is better than none: a far one, and then halfway to it in ratio.
        failed, held = target, min(max(25 * target, 2 * self.travel), self.limit - top)
        best = None if held == self.limit - top else tried(held)
        for _ in range(_HALVINGS if best or held == self.limit - top else 0):
            if found := tried(gap := math.sqrt(failed * held), 2 * QUICK):
                best, held = found, gap
            else:
                failed = gap
        return best

    def run(self) -> tuple[Variant, Answer]:
        """The answer has the highest trajectories. It has no evidence if no cap is proved."""
        from pyomo_resilience.check.reach.claims import check
        from pyomo_resilience.simulation.scenarios.witness_search import followed

        best, top = None, -math.inf
        for _ in range(_RESTARTS):
            if best or self.halts or max(self.tops) <= top + 1e-3 * self.travel:
                break
            best = self._tightest_above(top := max(self.tops))
        variant = best[0] if best else self._variant(max(*self.tops, 0.0) + self.travel + 1.0)
        parts = []
        for at, question in enumerate(posed(self.found, variant).interpretations):
            problem = question.problem()
            course = followed(problem, self.courses[at])
            if best:
                parts.append(replace(best[1].interpretations[at], course=course))
            else:
                parts.append(Answer.of(question, {}, check(problem, {}), course=course))
        capped = worst_of(parts)
        capped.hold_against_the_witness()
        return variant, capped
