"""Every claim about one unit, derived from its plan and from checked bounds."""

import math
from typing import Any

from pyomo_resilience.model.plant import RECOVERY, Barrier
from pyomo_resilience.model.region import Face, Sides
from pyomo_resilience.numerics.algebra.expression import Expr, bracket, constant, nearest, symbol
from pyomo_resilience.numerics.algebra.functions import substitute
from pyomo_resilience.numerics.bounds.ledger import Ledger
from pyomo_resilience.numerics.bounds.obligation import Obligation
from pyomo_resilience.numerics.intervals.tape import enclose

from . import envelopes
from .case import Case, NoRange
from .conditions import Conditions
from .findings import Assumed, BarrierResult, Failure, Finding, Findings, Levels, Plan
from .formulas import SLACK, Index, Rates
from .timing import PAST
from .wellposedness import doubtful_ranges, flaws

NORMAL_STATES = "the normal set has a point"
# A solver may leave an operating point outside a range by this share of the numbers involved, but
# never by more than this share of the margin, or of the range.
_ON_THE_EDGE, _OF_THE_RANGE = 1e-6, 1e-3


def certify(case: Case, plan: Plan, ledger: Ledger, known: Conditions | None = None) -> Findings:
    """A unit's times, index, assumptions and failures, from the bounds that the ledger checks.

    If the `known` conditions are this plan's, what they have derived is not derived again.
    """
    ledger.evidence, given = {}, (case, plan.laws, plan.lags, plan.drives_roots)
    conditions = known if known and known.are_for(*given) else Conditions(*given)
    return _Certifier(conditions, plan, ledger).found


class _Certifier:
    def __init__(self, conditions: Conditions, plan: Plan, ledger: Ledger) -> None:
        self.conditions, self.plan, self.ledger = conditions, plan, ledger
        self.case = case = conditions.case
        self.found = found = Findings(plan, evidence=ledger.evidence)
        self._rates: list[Expr] = []  # that the faces need
        self._faults: dict[str, Obligation] = {}
        for text in case.unit.assumptions:
            self._note(Assumed.READING, text)
        for span in (span for span in case.unit.envelope if span.derived and not span.is_given):
            self._note(Assumed.DERIVED, span)
        found.barriers = {b.name: self._barrier(b, plan.levels[b.name]) for b in case.unit.barriers}
        proved = [face for face in envelopes.faces_to_prove(case) if self._holds(face)]
        has_times = self._is_well_posed() and self._has_normal_states()
        found.assumptions += list(doubtful_ranges(self.conditions, ledger, proved, found.symbols))
        found.steered = self.conditions.steered()
        self._check_operating_points()
        if not has_times:
            for name, result in found.barriers.items():
                found.barriers[name] = BarrierResult(None, result.delta, None, None, None)
        elif case.unit.barriers:
            self._whole_unit()

    def _note(self, kind: Assumed | Failure, *about: Any) -> None:
        found = self.found.failures if isinstance(kind, Failure) else self.found.assumptions
        found.append(Finding(self.case.unit.name, kind, *about))

    def _rely_on(self, obligation: Obligation) -> None:
        """Records the symbols whose ranges a proof uses, so that their units count too."""
        for name, _, _ in obligation.domain.box:
            self.found.symbols.update((name, *self.case.behind_signals.get(name, ())))

    def _barrier(self, barrier: Barrier, levels: Levels) -> BarrierResult:
        name, conditions = barrier.name, self.conditions
        fault = levels.fault.check(conditions, name, conditions.fault, self.ledger)
        law = levels.recovery.check(conditions, name, RECOVERY, self.ledger)
        self._rely_on(fault.obligation)
        self._rely_on(law.obligation)
        self._faults[name] = fault.obligation
        start, end = levels.fault.level, levels.recovery.level
        direct = Rates(nearest(start), -fault.least_rate, law.least_rate)
        alone, delta, coupled = self._paper_rates(name, levels, direct)
        unbounded = [timing.obligation for timing in (fault, law) if timing.least_rate == -math.inf]
        if unbounded or not 0 <= start <= end:
            self._note(Failure.UNBOUNDED if unbounded else Failure.NO_ROOM, barrier, *unbounded[:1])
            return BarrierResult(None, delta, None, None, None)
        safety, recovery = fault.to_limit, law.to_recover
        if (index := coupled.index(nearest(end)) if safety > 0 else None) is not None:
            safety = max(safety, index.tau)
            recovery = index.phi if recovery is None else min(recovery, index.phi)
        elif recovery is None:
            self._note(Failure.NO_RECOVERY, barrier, law.obligation, (law.least_rate, alone.b > 0))
        else:
            self._note(Failure.NO_CERTIFICATE if safety else Failure.NO_ROOM, barrier)
        if start > levels.margin - conditions.offset(name):
            self._note(Assumed.INNER_START, barrier)
        recovery = None if end < levels.margin else recovery
        return BarrierResult(alone.index(nearest(end)), delta, index, safety, recovery)

    def _paper_rates(self, name: str, levels: Levels, direct: Rates) -> tuple[Rates, float, Rates]:
        """The rates alone, δ, and the better of R1 at d′ = d and the direct bounds."""
        conditions, ledger = self.conditions, self.ledger

        def by_method(alone: bool, where: str) -> Rates:
            tops = (bracket(proof.level)[1] * PAST for proof in (levels.fault, levels.recovery))
            a, b = (
                ledger.bound(
                    f"{name}: ({letter}) {where}", conditions.in_mode(name, mode, (0.0, top), alone)
                )
                for letter, mode, top in zip("ab", (conditions.fault, RECOVERY), tops, strict=True)
            )
            return Rates(direct.d, -a, b)

        if ledger.method == "sos":
            direct = by_method(False, "in the network")
        if not (coupling := conditions.coupling(name)).expr:
            return direct, 0.0, direct
        alone, delta = by_method(True, "alone"), ledger.bound(f"{name}: delta", coupling)
        # a − δ and b + δ may cancel, so each term is moved by its own share of rounding.
        by_r1 = alone.coupled(delta - abs(delta) * SLACK)
        a, b = by_r1.a + abs(alone.a) * SLACK, by_r1.b - abs(alone.b) * SLACK
        return alone, delta, Rates(direct.d, min(direct.a, a), max(direct.b, b))

    def _holds(self, face: Face) -> bool:
        try:
            obligation, strictly = envelopes.face_obligation(face, self.conditions)
        except (NoRange, ArithmeticError) as error:
            self._note(Assumed.FACE, face, None, error.name if isinstance(error, NoRange) else None)
            return False
        self._rely_on(obligation)
        self.found.symbols |= face.g.symbols
        rates = self.case.unit.rates
        self._rates += [rates[x] for x in sorted(face.g.symbols & rates.keys())]
        holds = envelopes.face_holds(envelopes.face_label(face), obligation, strictly, self.ledger)
        if not holds:
            self._note(Assumed.FACE, face, obligation)
        return holds

    def _is_well_posed(self) -> bool:
        found = self.found
        for flaw in flaws(self.conditions, self.ledger, self._rates, found.symbols):
            if isinstance(flaw.kind, Failure):
                if not found.failures or flaw.kind is not Failure.UNDEFINED:
                    found.failures.append(flaw)
                return False
            found.assumptions.append(flaw)
        return all(result.safety_time is not None for result in found.barriers.values())

    def _has_normal_states(self) -> bool:
        """A proof about an empty set would be true, and worthless."""
        scope, levels, inner = self.case.scope, self.plan.levels, self.conditions.h
        inside = [b.h - levels[b.name].margin for b in self.case.unit.barriers]
        inside += [h - levels[n].fault.level for n, h in inner.items() if self.plan.lags.get(n)]
        sides = Sides({name: list(ends) for name, ends in scope.ranges.items()})
        if scope.constraints or scope.equations or not all(map(sides.narrow, inside)):
            used = map(symbol, self.found.symbols & scope.ranges.keys())
            domain = scope.domain(*used, *inside, also=inside)
            is_filled = self.ledger.has_a_point(NORMAL_STATES, domain)
        else:
            is_filled = all(lo <= hi for lo, hi in sides.values())
        if not is_filled:
            self._note(Failure.EMPTY)
        return is_filled

    def _check_operating_points(self) -> None:
        """Notes each band or face that the model's own solution lies outside."""
        unit, ranges = self.case.unit, self.case.scope.ranges
        margins = {b: self.plan.levels[b.name].margin for b in unit.barriers}
        wanted = [(b, b.h - d) for b, d in margins.items()] + [(f, f.g) for f in self.case.faces]
        for what, g in wanted if unit.operating_points else ():
            for point in unit.operating_points:
                if not all(x in point and math.isfinite(point[x]) for x in g.symbols):
                    continue
                at = {x: constant(point[x]) for x in g.symbols}
                if not (value := _value(g, at)) < 0:
                    continue
                room = enclose(g, ranges)[1] if g.symbols <= ranges.keys() else 0.0
                room = room if 0 < room < math.inf else 0.0
                room = nearest(margins[what]) if what in margins else room
                size = sum(abs(_value(Expr({m: c}), at)) for m, c in g.terms.items())
                allowed = _ON_THE_EDGE * max(size, room / 100)
                if -value > min(allowed, _OF_THE_RANGE * room or math.inf):
                    self._note(Assumed.START, what, None, {x: point[x] for x in sorted(g.symbols)})
                    break

    def _whole_unit(self) -> None:
        """The unit's times and index: the worst of each among its barriers."""
        found, unit = self.found, self.case.unit
        results = {barrier: found.barriers[barrier.name] for barrier in unit.barriers}
        first = min(results, key=lambda b: results[b].safety_time or 0.0)
        found.safety_time = results[first].safety_time or 0.0
        recoveries: list[Any] = [result.recovery_time for result in results.values()]
        found.recovery_time = None if None in recoveries else max(recoveries)
        indices: list[Any] = [result.networked for result in results.values()]
        if None not in indices:
            least = min(indices, key=lambda index: index.tau)
            phi, eta = max(i.phi for i in indices), min(i.eta for i in indices)
            found.index = Index(least.d, least.tau, phi, eta)
        if unit.fault_time is not None and found.safety_time < unit.fault_time:
            self._note(Failure.TOO_FAST, first, self._faults[first.name])
        is_late = found.recovery_time is None or found.recovery_time > (unit.recovery_time or 0)
        if unit.recovery_time is not None and found.index is not None and is_late:
            last = max(results, key=lambda b: results[b].recovery_time or math.inf)
            self._note(Failure.TOO_SLOW, last)


def _value(expr: Expr, at: dict[str, Expr]) -> float:
    try:
        value = substitute(expr, at)
    except ArithmeticError:
        return math.nan
    return enclose(value, {})[1] if value.value is None else nearest(value.value)
