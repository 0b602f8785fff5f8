"""The search for a proof by parts: from unit to unit, with the stream.

Each unit is proved with its inlets free in ranges that hold what was proved of its suppliers. Those
are rounded outward to a coarse grid. So once a failure has died away downstream, the ranges are
those of normal operation again, and every later part is one that has been proved already. A unit
that proves too little alone takes its suppliers into its *window*, and is proved with them.
"""

from __future__ import annotations

import math
from dataclasses import replace

from pyomo_resilience.check.reach.spans import claimed_until
from pyomo_resilience.check.scenarios.parts import CheckedPart, composed
from pyomo_resilience.check.tubes.claims import Claims, Stop
from pyomo_resilience.model.division import Ends
from pyomo_resilience.model.problem import Problem
from pyomo_resilience.search.reach.proving import Proof, methods_for
from pyomo_resilience.search.reach.zonotope_search import ACCURACIES, ENOUGH
from pyomo_resilience.search.reach.zonotope_tubes import Accuracy
from pyomo_resilience.search.scenarios.folder import ProofFolder
from pyomo_resilience.simulation.scenarios.runs import TubeWitness

from .proofs import PartProofs, ProvedPart
from .ranges import CELLS, FINE_CELLS, Inseparable, first_guess, rounded, swell
from .units import Units, Window, is_worth_dividing
from .witnesses import LocalWitnesses

_ROUGH, _FINE = ACCURACIES[:2]
_PASSES = 8  # round a recycle
_LOSS = 0.005  # of the witness's time: what free inlets may cost a window that is worth a search
# Where they cost it only a trace, a proof that comes so near falls short by the method's own gap.
_TRACE, _NEAR = 0.002, 0.968
_NEAR_FOR_FACES = 0.9  # where the whole plant would have only them, which the part has tried too
_EARLY = 0.9  # of the time at which an event really fires: how soon a proof may allow it
_SWELL = 1.1  # of a range, from one unit to the next
_SEARCHES = 10  # for one scenario, and one more for every ten units
_SHARE = 0.1  # of the effort, for a part in which nothing has failed


class _Search:
    def __init__(
        self, units: Units, proofs: PartProofs, witnesses: LocalWitnesses, effort: float
    ) -> None:
        self.units, self.proofs, self.problem = units, proofs, units.problem
        self.witnesses = witnesses
        self._methods = methods_for(self.problem, effort)
        # The time after a late alarm ends after the horizon.
        warns = any(event.warns for event in units.division.events.values())
        self._longest = self.problem.horizon * (1 + warns)
        self._ranges: dict[str, Ends] = {}  # what is assumed of each state that is an inlet
        self._windows = units.first_windows(self.witnesses.course.fired)
        self._parts: dict[str, ProvedPart] = {}
        self._searches = _SEARCHES + len(units.order) // 10
        # Of the parts so far: the least time, and the end of its claims, after an alarm too.
        self._time, self._needed = self.problem.horizon, self._longest
        if 0 < self._exit_time < math.inf:  # a round number, which other scenarios may share
            end = 2.0 ** math.ceil(math.log2(self._exit_time * (1 + _LOSS + warns)))
            self._needed = min(end, self._longest)

    @property
    def _exit_time(self) -> float:
        return self.witnesses.course.exit_time

    def _lasts(self, claims: Claims, share: float = ENOUGH) -> bool:
        """Whether it comes so near the witness, or else is not the part that proves least."""
        goal = min(share * self._exit_time, self._time)
        return min([claims.time_to_limit, *claims.unproved_bounds.values()]) >= goal > 0

    def _may_fire(self, claims: Claims) -> dict[str, float]:
        end = min(claims.time_to_limit, self._time)
        return {name: first for name, (first, _) in claims.firing.items() if first < end}

    def _range(self, x: str) -> Ends:
        unit = self.units.unit_of[x]
        cells = FINE_CELLS if unit in self.units.failed else CELLS
        return rounded(*self._parts[unit].checked.extents[x], cells)

    def _assumed(self, window: Window) -> dict[str, Ends]:
        inlets = self.units.outline(window).inlets
        for x in inlets:
            if x not in self._ranges:
                is_proved = self.units.unit_of[x] in self._parts
                self._ranges[x] = (
                    self._range(x) if is_proved else first_guess(self.problem.start[x])
                )
        return {x: self._ranges[x] for x in inlets}

    def _part(self, window: Window, horizon: float) -> tuple[Problem, dict[str, Ends]]:
        assumed = self._assumed(window)
        return self.units.division.part(self.units.outline(window), assumed, horizon), assumed

    def _briefly(self, window: Window, horizon: float, accuracy: Accuracy) -> ProvedPart | None:
        """A tube that is lost on the way would hand wide ranges on, unless the unit does fail."""
        part, assumed = self._part(window, horizon)
        if part.onset is not None:
            return None
        claims = (proved := self.proofs.briefly(part, assumed, accuracy)).checked.claims
        is_lost = claims.time_to_limit < self.problem.horizon and claims.stop is not Stop.HORIZON
        if (is_lost and window.isdisjoint(self.units.failed)) or self._may_fire(claims):
            return None
        return proved if self._lasts(claims) else None

    def _fully(self, window: Window) -> ProvedPart | None:
        """None at once if the free inlets let the part fail much sooner than the plant can."""
        horizon, has_failed = self._needed, not window.isdisjoint(self.units.failed)
        if has_failed and self._time == self.problem.horizon:
            horizon = max(horizon, self._time)  # a search plans its steps as for the whole plant
        if self.units.outline(window).events and (has_failed or horizon > self.problem.horizon):
            horizon = self.problem.horizon  # what is claimed of them depends on it
        part, assumed = self._part(window, horizon)
        own = self.proofs.worst_run(part, corners=False).exit_time
        # A descent that misses the plant's failure would aim the search at a time beyond it.
        if corners := has_failed and own > (1 + _LOSS) * self._exit_time:
            own = self.proofs.worst_run(part).exit_time
        if own < min((1 - _LOSS) * self._exit_time, self._time):
            if len(window) > 1 or not assumed:
                self.witnesses.consider(window)
            if own < (1 - _LOSS) * self._exit_time:
                return None
        share = 1.0 if has_failed else _SHARE
        proved = self.proofs.fully(part, assumed, share, ("zonotopes", "faces"), corners)
        claims = proved.checked.claims
        is_tame = len(window) > 1 and own >= (1 - _TRACE) * self._exit_time
        near = _NEAR if "zonotopes" in self._methods else _NEAR_FOR_FACES
        if self._lasts(claims, near if is_tame else ENOUGH):
            if self._warns_in_time(window, proved.checked):
                return proved
            if len(window) > 2 and is_tame and self._exit_time < math.inf:
                raise Inseparable  # more suppliers would not help
            return None
        if len(window) == 1 and self._can_widen(window):
            return None
        self.witnesses.consider(window)
        if self._lasts(claims) or self._matches_the_whole(window, claims):
            return proved
        raise Inseparable

    def _steady(self, window: Window, horizon: float) -> Claims:
        """What the whole plant's methods prove of these units, if their inlets do not vary."""
        closed = replace(self.units.closed(window), horizon=horizon)
        return self.proofs.fully(closed, {}, 1.0, self._methods, True).checked.claims

    def _surroundings(self, window: Window) -> Claims:
        """They stand for the plant, since the faces treat a few states otherwise than many."""
        return self._steady(self.units.around(window), self.problem.horizon)

    def _warns_in_time(self, window: Window, part: CheckedPart) -> bool:
        """Whether being a part has cost its alarms and trips nothing much."""
        claims, fired = part.claims, self.witnesses.course.fired
        if not (firsts := self._may_fire(claims)):
            return True
        warned = [fired[name] for name in firsts.keys() & fired.keys() - claims.reliefs]
        real = min(self._exit_time - min(warned), self.problem.horizon) if warned else 0.0
        if (claims.response_time or 0.0) < ENOUGH * real:
            return self._warns_like(claims, self._surroundings(window))
        if all(first >= _EARLY * fired.get(name, math.inf) for name, first in firsts.items()):
            return True
        return self._warns_like(claims, self._steady(window, part.horizon))

    def _warns_like(self, claims: Claims, other: Claims) -> bool:
        end, firsts = min(claims.time_to_limit, other.time_to_limit), self._may_fire(claims)
        return not firsts or (
            (claims.response_time or 0.0) >= ENOUGH * (other.response_time or 0.0)
            and all(t >= _EARLY * min(other.firing[name][0], end) for name, t in firsts.items())
        )

    def _matches_the_whole(self, window: Window, claims: Claims) -> bool:
        """For a proof that is well short of the witness, or that leaves a bound in doubt."""
        whole = self._surroundings(window)
        goal = whole.time_to_limit * (1 if whole.stop is Stop.HORIZON else ENOUGH)
        doubts = {name: ENOUGH * until for name, until in whole.unproved_bounds.items()}
        return (
            0 < goal <= claims.time_to_limit
            and all(t >= min(goal, doubts.get(x, goal)) for x, t in claims.unproved_bounds.items())
            and self._warns_like(claims, whole)
        )

    def _can_widen(self, window: Window) -> bool:
        return (wider := self.units.widened(window)) != window and self.units.is_small(wider)

    def _is_swelling(self, unit: str) -> bool:
        """Whether the ranges grow from unit to unit, as in a stream that passes everything on."""
        sizes: list[float] = []
        while len(sizes) < 3 and unit not in self.units.failed:
            if not (assumed := self._assumed(self._windows[unit])):
                break
            size, x = max((swell(ends, self.problem.start[x]), x) for x, ends in assumed.items())
            sizes.append(size)
            unit = self.units.unit_of[x]
        return len(sizes) == 3 and sizes[0] > _SWELL * sizes[1] > _SWELL**2 * sizes[2]

    def _attempt(self, unit: str, window: Window) -> ProvedPart | None:
        """The cheapest way first. Normal operation is followed to the horizon, to be shared."""
        has_failed = not window.isdisjoint(self.units.failed)
        if has_failed and len(window) == 1 and self._can_widen(window):
            # Its inlets would cost it some of its time, or of its warning.
            is_safe = self._exit_time == math.inf
            return self._briefly(window, self._longest, _ROUGH) if is_safe else None
        if proved := self._briefly(window, self._longest, _ROUGH):
            return proved
        if not has_failed and self._is_swelling(unit):
            raise Inseparable
        if not has_failed and (proved := self._briefly(window, self._needed, _FINE)):
            return proved
        self._searches -= 1
        if self._searches < 0:
            raise Inseparable
        return self._fully(window)

    def _prove(self, unit: str) -> None:
        """In as narrow a window as will do, which then serves all the units that shared it."""
        window = self._windows[unit]
        while not (proved := self._attempt(unit, window)) or proved.checked.claims.unproved_roots:
            if not self._can_widen(window):
                raise Inseparable
            window = self.units.widened(window)
        first = self._windows[unit]
        for other in first:
            if self._windows[other] == first:
                self._windows[other], self._parts[other] = window, proved
                self._guarantee(other)
        if (claims := proved.checked.claims).time_to_limit < self._time:
            # A little longer, so that the parts downstream do not take its place in the result.
            end = 1.001 * claimed_until(self.problem, claims)
            self._time, self._needed = claims.time_to_limit, min(end, self._longest)

    def _guarantee(self, unit: str) -> None:
        """Widens what is assumed of a unit already, wherever its new proof goes beyond that."""
        for x, (least, most) in self._parts[unit].checked.extents.items():
            if x in self._ranges and self.units.unit_of[x] == unit:
                lo, hi = self._ranges[x]
                if not lo < least <= most < hi:
                    wanted = self._range(x)
                    self._ranges[x] = min(lo, wanted[0]), max(hi, wanted[1])

    def _pass(self) -> bool:
        """Proves each unit whose inlets have changed, and returns whether there was any."""
        has_changed = False
        for unit in self.units.order:
            known = self._parts.get(unit)
            if not known or known.checked.assumed != self._assumed(self._windows[unit]):
                self._prove(unit)
                has_changed = True
        return has_changed

    def run(self) -> Proof:
        """It also finishes the witness."""
        if all(self._pass() for _ in range(_PASSES)):
            raise Inseparable
        parts = list({self._windows[u]: self._parts[u] for u in self.units.order}.values())
        try:
            claims = composed(self.units.division, [part.checked for part in parts])
        except ValueError:
            raise Inseparable from None
        warned = (p.checked.claims for p in parts if self._may_fire(p.checked.claims))
        responses = [own.response_time for own in warned if own.response_time is not None]
        if (claims.response_time or 0.0) < ENOUGH * min(responses, default=0.0):
            raise Inseparable
        self.witnesses.finish(self._parts)
        is_short = any(part.needs_more_effort for part in parts)
        return Proof({"parts": [part.entry for part in parts]}, claims, is_short)


def prove_by_parts(
    problem: Problem, effort: float, is_all_or_nothing: bool, folder: ProofFolder | None = None
) -> tuple[Proof, TubeWitness] | None:
    """None if the plant must be followed whole. The claims have no tube."""
    if not is_worth_dividing(problem):
        return None
    proofs = PartProofs(effort, is_all_or_nothing, folder)
    try:
        witnesses = LocalWitnesses(units := Units(problem), proofs)
        aim, proof = witnesses.course.exit_time, _Search(units, proofs, witnesses, effort).run()
        time, exit_time = proof.claims.time_to_limit, witnesses.course.exit_time
        # Units further off may help the plant, as a trip on its feed does.
        if aim < (1 - _TRACE) * exit_time and time < min(ENOUGH * exit_time, problem.horizon):
            proof = _Search(units, proofs, witnesses, effort).run()
        return proof, witnesses.course
    except (Inseparable, ArithmeticError):  # the whole plant's proof says what is undefined
        return None
