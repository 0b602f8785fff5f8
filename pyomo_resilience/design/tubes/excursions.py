"""Where a dynamic model's own solution lies outside the normal operation that is proved."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pyomo.core import value

from pyomo_resilience.check.cycles.conclusions import CycleProofs, has_cycle
from pyomo_resilience.check.verdicts import Proofs
from pyomo_resilience.numerics.algebra.expression import exact, nearest
from pyomo_resilience.numerics.intervals.tape import enclose
from pyomo_resilience.wording import listing

_SLACK = 0.05  # a fraction of a range, for the error of the discretisation
_NOISE = 1e-5  # a fraction of a value, for the solver's tolerance


@dataclass(frozen=True)
class Excursion:
    """The states of a unit that lie outside normal operation in the model's solution.

    A start-up begins outside and is on its way in. Any other solution has left normal operation.
    """

    unit: str
    states: tuple[str, ...]
    is_start_up: bool

    def sentence(self) -> str:
        names = listing(self.states)
        if self.is_start_up:
            return (
                f"The model's solution begins with {names} outside the normal operation that is "
                "proved. A fault during that start-up is not covered."
            )
        return (
            f"A fault of {self.unit} is assumed to begin in the normal operation that is proved, "
            f"but the model's own solution takes {names} out of it. Widen the start or the normal "
            "band to hold the solution, or constrain the solution."
        )


def excursions(proofs: Proofs, states: Mapping[str, list[Any]]) -> Iterator[Excursion]:
    """Yield each unit's excursion. `states` has each state's variable at every time point."""
    if not isinstance(proofs, CycleProofs):
        return
    for unit, loop in proofs.loops.items():
        own = {x: states[x] for x in loop.plant.rates if x in states}
        outside = [_outside(proofs, unit, point) for point in _points(own)]
        if names := tuple(dict.fromkeys(x for found in outside[1:] for x in found)):
            has_left = not outside[0] or (outside[-1] and not all(outside))
            yield Excursion(unit, names, is_start_up=not has_left)


def _points(states: Mapping[str, list[Any]]) -> Iterator[dict[str, float]]:
    for datas in zip(*states.values(), strict=False):
        numbers = (value(y, exception=False) for y in datas)
        yield {x: number for x, number in zip(states, numbers, strict=True) if number is not None}


def _outside(proofs: CycleProofs, unit: str, point: Mapping[str, float]) -> list[str]:
    if has_cycle(proofs, unit):
        return [
            x
            for x, (lo, hi) in proofs.claims[unit].normal.items()
            if x in point
            and max(lo - point[x], point[x] - hi) > _SLACK * (hi - lo) + _NOISE * abs(point[x])
        ]
    # Its proof fell back on its bands, which are then its normal operation.
    near = {x: (exact(v - _NOISE * abs(v)), exact(v + _NOISE * abs(v))) for x, v in point.items()}
    return [
        x
        for b in proofs.network[unit].barriers
        if b.h.symbols <= near.keys() and enclose(b.h, near)[1] < nearest(b.margin)
        for x in sorted(b.h.symbols)
    ]
