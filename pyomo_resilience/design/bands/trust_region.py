"""The region around the model's design and margins in which the block's rates are tight.

Most barriers hold no design back. They keep their rates for all designs, and cost no further proof.
"""

import math
from collections.abc import Mapping

from pyomo.common.gc_manager import PauseGC
from pyomo.core import value

from pyomo_resilience.check.bands.formulas import fall_rate, r1_rate, r2_rate
from pyomo_resilience.check.verdicts import Verdict
from pyomo_resilience.results.designs.contents import Binding
from pyomo_resilience.results.units.report import Report

from . import index_constraints
from .design_model import DesignModel
from .proved_rates import Focus, Key
from .rates import CUSHION

TIGHT = 2e-3  # a row with less than this share to spare binds
_SPARE = 1.02  # a margin this much above what its fault needs holds nothing back


class BandRegions:
    """Moves the region of the rates with the model's values. `by_bands` is as in `Focus`."""

    def __init__(self, problem: DesignModel, by_bands: bool) -> None:
        self._problem, self._by_bands = problem, by_bands
        self._formulation, self._block = problem.formulation, problem.block
        self._stated = problem.formulation.stated_margins()
        self.cushions: dict[str, float] = {}

    def recentre(self, radius: float, radii: Mapping[str, float] | None = None) -> None:
        """Prove the rates that matter within that radius of the model's values, and write them."""
        formulation, design, margins = self._formulation, self._problem.design(), self._margins()
        barriers = frozenset(margins.keys() - self._idle_margins().keys())
        cushions = dict(self.cushions)
        focus = Focus(design, margins, radius, barriers, self._by_bands, cushions, radii or {})
        with PauseGC():
            proved = formulation.prover.around(focus, formulation.proved)
            for key in proved.by_bands:
                self._block.d[key].set_value(margins[key], skip_validation=True)
            formulation.write_rates(proved, self._problem.regime)

    def step(self) -> float:
        """How far the solution is from the centre. Infinite if it has met rates that are loose."""
        proved = self._formulation.proved
        if proved.rates.keys() - proved.foci.keys() - self._idle_margins().keys():
            return math.inf
        return self._formulation.prover.distance(proved, self._problem.design(), self._margins())

    def settle(self) -> None:
        """Give a solution the margins that it is analysed and reported with."""
        idle, rooms = self._idle_margins(), self._formulation.rooms()
        for key, margin in self._block.d.items():
            if margin.fixed:
                continue
            # A solver may leave the operating point a rounding error outside its band.
            inside = idle.get(key, margin.value * (1 - CUSHION / 100))
            stated = self._stated.get(key, math.inf) if self._formulation.keep_normal else math.inf
            is_at_stated = stated * (1 - CUSHION / 10) <= inside and stated <= rooms[key]
            margin.set_value(stated if is_at_stated else min(inside, stated), skip_validation=True)
        for key in idle:
            self._block.tau[key].set_value(self._formulation.required.fault_time(key))
            self._block.eta[key].set_value(0.0)

    def make_room(self, report: Report) -> None:
        """Increase the fraction by which the rates of each failing unit are weakened."""
        for name, unit in report.items():
            if unit.verdict is Verdict.NOT_CERTIFIED:
                cushion = self.cushions.get(name, CUSHION)
                required = self._formulation.prover.network[name].fault_time or 0.0
                miss = required / unit.safety_time - 1 if unit.safety_time else 0.0
                more = miss + cushion if miss > 0 else 4 * cushion + 0.01
                self.cushions[name] = min(cushion + more, 0.5)

    def binding(self) -> tuple[Binding, ...]:
        """List the requirements that the model's solution only just meets."""
        block, found = self._block, []
        for key, window in self._formulation.proved.windows.items():
            margin, start = block.d[key].value, window.start_offset
            if self._needed(key) - start >= (margin - start) * (1 - TIGHT):
                found.append(Binding(*key, "fault_time"))
            way_back = value(index_constraints.way_back(block, key, window))
            if self._regained(key, margin) <= way_back + TIGHT * margin:
                found.append(Binding(*key, "recovery_time"))
        return tuple(found)

    def _needed(self, key: Key) -> float:
        """The least margin that rides out the fault, at the solution's rates."""
        block, window = self._block, self._formulation.proved.windows[key]
        fall = value(fall_rate(block.a[key], block.delta[key]))
        return window.start_offset + fall * self._formulation.required.fault_time(key)

    def _regained(self, key: Key, margin: float) -> float:
        """The height that the law regains in time, at the solution's rates."""
        b, delta, z = (value(self._block.component(name)[key]) for name in ("b", "delta", "z"))
        narrowing = margin - self._formulation.proved.windows[key].reference
        rate = min(r1_rate(b, delta), r2_rate(b, delta, z, narrowing))
        return value(self._formulation.required.deadline(key)) * rate

    def _margins(self) -> dict[Key, float]:
        """The least margins that ride out the faults, which give the widest bands.

        A solver may return greater ones where the objective does not depend on them.
        """
        block, found = self._block, {}
        for key, margin in block.d.items():
            is_given = margin.fixed or self._problem.uses_the_index or block.eta[key].value is None
            least = margin.value if is_given else min(margin.value, self._needed(key))
            found[key] = least if is_given else max(least, margin.lb or 0.0)
        return found

    def _idle_margins(self) -> dict[Key, float]:
        """Return a margin for each barrier whose overall rates do not hold the solution back."""
        formulation, block, proved = self._formulation, self._block, self._formulation.proved
        if not (self._problem.is_solved and self._problem.leaves_the_index_alone()):
            return {}
        needs = {
            key: _SPARE * max(self._needed(key), window.least)
            for key, window in proved.windows.items()
            if key not in proved.foci and key[0] not in self.cushions
            if formulation.prover.can_stay_overall(key) and block.eta[key].value is not None
        }
        idle = {key: need for key, need in needs.items() if need <= block.d[key].value}
        if formulation.keep_normal:
            rooms = formulation.rooms()
            for key in needs.keys() & self._stated.keys():
                stated = self._stated[key]
                if needs[key] <= stated <= min(rooms[key], self._regained(key, stated)):
                    idle[key] = stated
            return idle
        # Tighter rates may save a stated band, unless the design narrows it on another side.
        narrowed = {k[0] for k, d in self._stated.items() if k not in idle and block.d[k].value > d}
        return {k: d for k, d in idle.items() if d <= self._stated.get(k, d) or k[0] in narrowed}
