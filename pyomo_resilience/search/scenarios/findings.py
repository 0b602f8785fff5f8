"""What a review asks of a scenario beyond its verdict. Each is proved when it is first read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Executor
from dataclasses import dataclass
from functools import cached_property, partial

from pyomo_resilience.errors import OnError, reported
from pyomo_resilience.model.background import REGIME_EDGE
from pyomo_resilience.model.plant import Barrier
from pyomo_resilience.search.scheduling import on_workers

from .answer import Answer
from .layers import Layers, layers_of
from .outcome import Outcome
from .peaks import Peak, peak_of
from .settings import Setting, max_delay
from .trip_review import TripCheck, trip_checks
from .variants import may_act, time_assuming_no_more, unprotected


@dataclass(frozen=True)
class Findings:
    answer: Answer

    @cached_property
    def limit(self) -> Barrier:
        """The user's limit that the worst trajectory passes, or would pass with no safeguard.

        Failing that, it is the one that it comes nearest to.
        """
        answer, limits = self.answer, self.answer.question.plant.limits
        bare = answer if answer.outcome is Outcome.FAILS else unprotected(answer)
        hazard = bare.course.limit if bare.outcome is Outcome.FAILS else None
        names = (hazard, answer.course.limit, answer.limit, *limits)
        ranked = [limits[name] for name in names if name in limits]
        return next((x for x in ranked if not x.key.startswith(REGIME_EDGE)), ranked[0])

    @cached_property
    def peak(self) -> Peak:
        """Toward that limit."""
        return peak_of(self.answer, self.limit.variable, self.limit.is_upper)

    @cached_property
    def process_safety_time(self) -> float:
        return time_assuming_no_more(unprotected(self.answer), self.answer)

    @cached_property
    def layers(self) -> Layers:
        return layers_of(self.answer)

    @cached_property
    def delays(self) -> dict[str, Setting | None]:
        """The longest safe delay of each alarm and trip that is credited, or acts and is too late.

        One that is credited gets no help from the safeguards that could take its place.
        """
        answer, layers = self.answer, self.layers
        tags = may_act(answer) if answer.outcome is Outcome.FAILS else sorted(layers.credited)
        found = {}
        for tag in tags:
            if answer.question.scenario.safeguards[tag].kind != "relief":
                own = next((each for each in layers.sets if tag in each), layers.credited)
                found[tag] = max_delay(answer, tag, layers.credited - own, is_brief=True)
        return found

    @cached_property
    def trips(self) -> list[TripCheck]:
        return trip_checks(self.answer) if self.answer.question.scenario.trips else []


def prove_findings(
    findings: Sequence[Findings],
    names: Sequence[str],
    executor: Executor | None,
    advance: Callable[[], None],
    on_error: OnError,
) -> None:
    """Prove these properties of each scenario now.

    One scenario's proofs depend on each other, so a worker takes them all. What the executor does
    not finish, as when it has been shut down, is proved here.
    """
    left = {}
    for found in findings:
        if vars(found).keys() >= set(names):
            advance()
        else:
            left[found.answer.question.scenario.name] = found
    if executor is not None:
        run, failed = partial(_with_proved, names), dict[str, Exception]()
        for name, done in on_workers(run, dict(left), executor, 1, failed.__setitem__):
            own = left.pop(name)
            own.answer.variants.update(done.answer.variants)
            vars(own).update(vars(done) | {"answer": own.answer})
            advance()
        fatal = [name for name in failed if isinstance(failed[name].__cause__, BrokenExecutor)]
        for name in fatal if fatal and _is_working(executor) else ():
            del left[name]  # it would end this process too
            on_error(name, failed[name])
            advance()
    for name, found in left.items():
        with reported(name, on_error):
            _with_proved(names, [found])
        advance()


def _is_working(executor: Executor) -> bool:
    try:
        executor.submit(int).result()
    except Exception:  # each kind of executor has its own
        return False
    return True


def _with_proved(names: Sequence[str], findings: Sequence[Findings]) -> Sequence[Findings]:
    for found in findings:
        for name in names:
            getattr(found, name)
    return findings
