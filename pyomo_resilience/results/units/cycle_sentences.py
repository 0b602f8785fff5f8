"""The sentences for a unit whose times are those of a cycle from its start."""

import math
from collections.abc import Iterator, Mapping

from pyomo_resilience.check.bands.findings import Failure, Finding
from pyomo_resilience.check.cycles.conclusions import CycleProofs, Doubt, has_cycle
from pyomo_resilience.model.flows import flow_assumption, is_of_a_flow
from pyomo_resilience.model.legend import Legend
from pyomo_resilience.numerics.algebra.display import short_name
from pyomo_resilience.numerics.algebra.expression import nearest
from pyomo_resilience.wording import listing

from .sentences import Wording


def _spans(ranges: Mapping[str, tuple[float, float]], unit: str, legend: Legend) -> str:
    """Rounded outward, with digits enough to tell the ends apart."""
    shown = []
    for name, (lo, hi) in ranges.items():
        digits = 3 + round(math.log10(max(abs(lo), abs(hi), 1e-300) / (hi - lo + 1e-300) + 1))
        label = legend.of(name)
        ends = (label.figure(e, min(digits, 12), up) for e, up in ((lo, False), (hi, True)))
        shown.append(label.with_unit(f"{label.tag or short_name(name, unit)} {' to '.join(ends)}"))
    return listing(shown, 8)


def start_notes(
    proofs: CycleProofs, name: str, time_to_limit: float | None, legend: Legend
) -> Iterator[str]:
    if not has_cycle(proofs, name):
        yield "No better cycle was found from its start, so its times are from its whole band."
    if time_to_limit is not None and time_to_limit < math.inf:
        time = legend.time(time_to_limit, proofs.network.time_unit, up=False)
        needs = f"From normal operation, a fault that never ends needs at least {time} to reach"
        if len(proofs.network) == 1:
            yield f"{needs} a limit."
        else:
            yield (
                f"{needs} one of its own limits, while the other units stay in their ranges. "
                "Another unit may reach a limit sooner: assess proves the time for the whole plant."
            )


class CycleWording(Wording):
    def __init__(self, proofs: CycleProofs, name: str, legend: Legend) -> None:
        super().__init__(proofs.conditions(name), proofs.findings[name], legend)
        self._name, self._claims, self._cycle = name, proofs.claims[name], proofs.cycles[name]

    def of(self, finding: Finding) -> str:
        if isinstance(finding.kind, Failure):
            return self._shortfall(finding)
        return self._doubt(finding) if isinstance(finding.subject, Doubt) else super().of(finding)

    def _doubt(self, finding: Finding) -> str:
        name, about = self._name, finding.detail
        if finding.subject is Doubt.ROOT:
            return (
                f"{about} is assumed to start at the solution nearest to the model's value: its "
                "equation may have another. Give it bounds that hold only the right one."
            )
        if finding.subject is Doubt.BOUND and is_of_a_flow(about.span.key):
            return flow_assumption(about.span.key, f"in the cycle of {name}")
        if finding.subject is Doubt.BOUND:
            return (
                f"{name} is assumed to follow its equations past the bound {about}, which its "
                "cycle is not proved to keep. If that variable saturates, list it or what drives "
                "it under inputs, which clips the law. If the bound must hold, make it a limit. If "
                "it is only a target, name it in annotate(specifications=[...])."
            )
        ranges = {x: (nearest(lo), nearest(hi)) for x, (lo, hi) in self._cycle.ranges.items()}
        return f"{name} is assumed to stay within {_spans(ranges, name, self._legend)}."

    def _shortfall(self, finding: Finding) -> str:
        unit, claims, barrier = self._unit, self._claims, finding.subject
        if finding.kind is Failure.NO_ROOM:
            least = claims.target_margins[barrier.name]
            reach = (
                least
                if barrier.limit is None
                else nearest(barrier.limit) + least * (-1 if barrier.is_upper else 1)
            )
            label = self._legend.of(barrier.key, self._name)
            return (
                f"With no fault, {label.tag or barrier.key or 'the barrier'} may start or settle "
                f"at {label.amount(reach, 6, barrier.is_upper)}, outside its normal "
                "band. Let the band hold that value, or leave it out."
            )
        if finding.kind is Failure.TOO_FAST:
            proved, lasting = self._time(claims.safety_time, up=False), claims.time_to_limit or 0.0
            why = (
                "It stays inside its limits for that long, but its recovery was not proved."
                if lasting >= (unit.fault_time or 0.0)
                else "A fault may reach a limit by then: worst_fault shows whether one does."
            )
            return (
                f"It must ride out a fault of {self._time(unit.fault_time)}, and is proved to for "
                f"{proved}. {why}"
            )
        if finding.kind is Failure.TOO_SLOW:
            return (
                f"It must recover within {self._time(unit.recovery_time)}, and is proved to within "
                f"{self._time(claims.recovery_time, up=True)}."
            )
        return "No cycle of fault and recovery was proved."

    def notes(self) -> Iterator[str]:
        if self._claims.normal:
            yield (
                "Its times run from normal operation: its start, and all that the law makes of "
                f"that. This lies within {_spans(self._claims.normal, self._name, self._legend)}."
            )
