"""A scenario with one thing changed, from whose proof a further answer follows. Trusted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from pyomo_resilience.numerics.algebra.expression import Expr, exact, symbol

from .background import REGIME_EDGE
from .plant import Barrier
from .question import InstrumentedPlant, Question, without_errors
from .symbols import is_made_up


def quantities(plant: InstrumentedPlant) -> dict[str, Expr]:
    """The true value of everything that the plant's equations still name."""
    found = {name: symbol(name) for name in sorted(plant.known) if not is_made_up(name)}
    found |= {name: expr for name, (expr, _) in plant.bounded.items()}
    found |= {name: symbol(u) for name, u in plant.symbols.items()}
    found |= {name: without_errors(reading) for name, reading in plant.readings.items()}
    found |= {limit.variable: limit.expr for limit in plant.limits.values()}
    idle = plant.idle
    return {name: expr for name, expr in found.items() if idle.isdisjoint(expr.symbols)}


class Cap(NamedTuple):
    """A limit that takes the place of the plant's. If it holds, it bounds the quantity's peak."""

    name: str
    is_upper: bool
    level: float

    def on(self, plant: InstrumentedPlant) -> InstrumentedPlant:
        """The edges of a phase regime are kept, since the equations do not hold beyond them.

        The bounds behind the limits now count too, but for a stop that only lowers this peak.
        """
        expr, level = quantities(plant)[self.name], exact(self.level)
        cap = Barrier.on(expr, level, self.is_upper, unit="", key=self.name, variable=self.name)
        edges = {name: x for name, x in plant.limits.items() if x.key.startswith(REGIME_EDGE)}
        bounded = dict(plant.bounded)
        for name, (own, (lo, hi)) in plant.behind_limits.items():
            other_side = (lo, None) if self.is_upper else (None, hi)
            bounded[name] = own, other_side if own == expr else (lo, hi)
        return replace(plant, limits=edges | {cap.name: cap}, bounded=bounded)


@dataclass(frozen=True)
class Variant:
    """It must hold to its horizon, whatever the scenario's own required time is."""

    failed: tuple[str, ...]  # the tags of all the safeguards that do not act, sorted
    delays: tuple[tuple[str, float], ...] = ()  # by tag, in place of the stated ones
    horizon: float | None = None  # in place of the scenario's
    cap: Cap | None = None

    def of(self, question: Question) -> Question:
        scenario, delays = question.scenario, dict(self.delays)
        if delays:
            scenario = scenario.with_safeguards(
                replace(each, delay=delays[tag]) if tag in delays else each
                for tag, each in scenario.safeguards.items()
            )
        plants = [question.plant, *question.alternatives]
        plant, *alternatives = map(self.cap.on, plants) if self.cap else plants
        return replace(
            question,
            plant=plant,
            alternatives=tuple(alternatives),
            scenario=replace(scenario, failed=self.failed, required=None),
            horizon=question.horizon if self.horizon is None else self.horizon,
        )
