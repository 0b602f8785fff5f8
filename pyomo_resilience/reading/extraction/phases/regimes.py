"""Chooses the regime of each stream and vessel that can have two phases.

The choice is read from the annotation, the fixed data and the model's solution, and else from
upstream. It may be wrong: `boundaries` proves it, or refuses.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from math import isclose
from statistics import fmean
from typing import Any

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core import Var, value

from pyomo_resilience.reading.annotation.expressions import data_in
from pyomo_resilience.reading.annotation.resolution import Roles
from pyomo_resilience.reading.extraction import idaes
from pyomo_resilience.reading.extraction.components.quantities import Quantities, Quantity
from pyomo_resilience.reading.extraction.idaes.cubic_flash import CubicFlash, flash_of
from pyomo_resilience.reading.extraction.idaes.equilibrium import (
    SATURATION,
    VAPOUR_SHARE,
    Flash,
    Regime,
    equilibria,
    regime_of,
    rows_of,
)
from pyomo_resilience.reading.extraction.idaes.property_blocks import is_contents
from pyomo_resilience.reading.extraction.idaes.trial_flash import (
    FlashConditions,
    TrialFlash,
    at_enthalpy,
    keeping_values,
    molar_enthalpy,
    solve_row,
    trial_flash,
)
from pyomo_resilience.reading.extraction.reduction.constant_roots import Guess

from .streams import Source, Streams, is_a_state_block

_HEADROOM = 1.25  # with no limit, a temperature is assumed able to rise by this factor
_SOLVED = 1e-5
# A stream that is this near to a drum's temperature, and to one phase, is taken to be saturated.
_SAME_TEMPERATURE, _ONE_PHASE = 2e-4, 1e-3


class Regimes:
    """Chooses the regimes and imposes them on the working copy.

    `stepped` has the variables that a scenario sets, with their new values. `absent` has the
    regimes that need no choosing: by the id of a state block, the phase that it lacks, or None.

    Attributes:
        companions: Pairs (a, b) of variables, where b must be extracted whenever a is.
        solved_as_written: The ids of saturated streams and of their parents, where the model's
            values solve them. The smoothing leaves a trace of a phase that their regime lacks.
        implied: Constraints that were written in another form, and must still hold.
        estimated_liquids: Each boiling vessel with a cubic equation of state that the model's
            values do not solve, with its conditions and the fractions of its liquid.
    """

    def __init__(
        self,
        blocks: list[Any],
        arcs: list[Any],
        roles: list[Roles],
        quantities: Quantities,
        stepped: Sequence[tuple[Any, float]],
        absent: Mapping[int, str | None],
    ) -> None:
        self._absent = absent
        self.companions: list[tuple[Any, Any]] = []
        self.implied: list[Any] = []
        self.solved_as_written: set[int] = set()
        self.estimated_liquids: list[tuple[CubicFlash, FlashConditions, dict[str, float]]] = []
        self._guesses = ComponentMap()
        over_time: dict[str, list[Flash]] = defaultdict(list)
        for block in blocks:
            is_open = is_a_state_block(block) and regime_of(block) is None
            if is_open and equilibria(block) and (flash := flash_of(block)):
                over_time[quantities.place(block)[0]].append(flash)
        if not over_time:
            return
        self._quantities, self._trials = quantities, dict[int, TrialFlash | None]()
        self._flashes = {id(flashes[0].block): flashes[0] for flashes in over_time.values()}
        self._conditions: dict[int, FlashConditions | None] = {}
        cut = (entry.found.at.values() for unit in roles for entry in unit.disturbances.values())
        streams = self._streams = Streams(blocks, arcs, quantities, ComponentSet(chain(*cut)))
        self._solved = {id(block) for block in streams.states if _is_solved(block)}
        for block in streams.states:
            if id(block) in self._solved and streams.drum_behind(block) is not None:
                self.solved_as_written |= {id(block), id(block.parent_block())}
        with keeping_values(blocks[0].component_data_objects(Var)):
            self._known, self._highest = ComponentSet(), ComponentMap()
            self._take_targets(blocks)
            self._take_stated(roles)
            self._take_steps(stepped, streams.states)
            trials = {name: self._trial(flashes[0].block) for name, flashes in over_time.items()}
        for name, trial in trials.items():
            for flash in over_time[name] if trial is not None else ():
                self._impose(flash, trial, self._conditions[id(over_time[name][0].block)])
        streams.drop_absent_phases()
        self.companions += streams.carry_totals()
        self.implied = streams.implied

    def guesses_for(self, unknown: Collection[Quantity]) -> dict[str, Guess]:
        """Return initial guesses for Newton's method, or {} if no unknown belongs to a flash."""
        variables = [q for q in unknown if q.at and q.is_variable]
        if not any(q.sample in self._guesses for q in variables):
            return {}
        return {
            q.name: Guess(1.0 if number is None else number, not _has_one_root(q))
            for q in variables
            if (number := self._guesses.get(q.sample, q.sample.value)) is not None
            or _has_one_root(q)
        }

    def _impose(self, flash: Flash, trial: Any, at: Any) -> None:
        block, chosen = flash.block, trial.regime
        if id(block) in self._absent:
            chosen = Regime(chosen.liquid, chosen.vapour, self._absent[id(block)])
        regime = Regime(chosen.liquid, chosen.vapour, chosen.absent, chosen.ceiling)
        regime.drum = self._streams.drum_behind(block)
        regime.is_cubic = isinstance(flash, CubicFlash)
        self.companions += flash.impose(regime, is_contents(block))
        self._guesses[block.temperature] = at.temperature
        self._guesses[flash.clamped] = min(at.temperature, chosen.ceiling or at.temperature)
        if isinstance(flash, CubicFlash):
            self._guesses[flash.clamped] = trial.saturation or at.temperature
            self._guesses[block.pressure] = at.pressure
            self._guesses.update(flash.logarithms(trial.fractions))
            is_estimated = id(block) in self._flashes and id(block) not in self._solved
            if is_estimated and regime.absent is None and is_contents(block):
                self.estimated_liquids.append((flash, at, trial.fractions[flash.liquid]))
        for phase, parts in flash.fractions.items():
            self._guesses.update((x, trial.fractions[phase][j]) for j, x in parts.items())
        if (share := block.component(VAPOUR_SHARE)) is not None:
            self._guesses[share] = share.value = trial.vapour_share
        if (saturation := block.component(SATURATION)) is not None:
            drop = flash.fractions[flash.liquid].values()
            whole = self._guesses[saturation] = sum(self._guesses[x] for x in drop)
            self._guesses.update((x, self._guesses[x] / whole) for x in drop)

    def _take_steps(self, stepped: Sequence[tuple[Any, float]], states: list[Any]) -> None:
        """Apply a scenario's steps. Streams follow them at once, but a vessel's contents do not."""
        if not stepped:
            return
        for block in filter(is_contents, states):
            self._trial(block)
        homes = {id(data.parent_block()) for data, _ in stepped}
        moved: set[int] = set()
        while more := {
            id(block)
            for block in states
            if id(block) not in moved and not is_contents(block)
            if id(block) in homes
            or (id(block.parent_block()) in homes and not block.config.defined_state)
            or any(id(source) in moved for source, _ in self._streams.feeders(block))
        }:
            moved |= more
        self._solved -= moved
        for key in moved:
            self._trials.pop(key, None)
            self._conditions.pop(key, None)
        for data, number in stepped:
            data.set_value(number, skip_validation=True)
            self._known.add(data)

    def _take_targets(self, blocks: list[Any]) -> None:
        """Solve each of the user's equations that sets one temperature or pressure."""
        for block in blocks:
            for row in () if idaes.adapter(block).is_internal else rows_of(block):
                free = [v for v in data_in(row.body) if not v.is_fixed()] if row.equality else []
                if len(free) == 1 and free[0].local_name in ("temperature", "pressure"):
                    with suppress(Exception):
                        solve_row(free[0], row)
                        self._known.add(free[0])

    def _take_stated(self, roles: list[Roles]) -> None:
        """Set each annotated variable to the middle of its range. Later groups overrule earlier."""
        for group in ("envelope", "limits", "inputs", "disturbances", "normal", "start"):
            for unit in roles:
                for entry in getattr(unit, group).values():
                    ends = [value(end, False) for end in (entry.lo, entry.hi) if end is not None]
                    data = next(iter(entry.found.at.values()))
                    data = data.expr if data.is_named_expression_type() else data
                    if None in ends or not getattr(data, "is_variable_type", bool)():
                        continue
                    self._highest[data] = max(self._highest.get(data, 0), *ends) / entry.scale
                    is_loose = group in ("envelope", "limits", "inputs")
                    is_overruled = group == "normal" and unit.annotation.start is not None
                    if (is_loose or is_overruled) and self._is_known(data):
                        continue
                    if not is_loose or data.parent_component().local_name != "mole_frac_comp":
                        data.set_value(fmean(ends) / entry.scale, skip_validation=True)
                        self._known.add(data)

    def _is_known(self, data: Any) -> bool:
        is_given = data.fixed or data in self._known or id(data.parent_block()) in self._solved
        return is_given and data.value is not None

    def _trial(self, block: Any) -> TrialFlash | None:
        if id(block) not in self._trials and (flash := self._flashes.get(id(block))) is not None:
            if (at := self._conditions_of(block)) is None:
                return None
            hottest = max(self._highest.get(block.temperature, 0), at.temperature * _HEADROOM)
            self._trials[id(block)] = trial_flash(flash, at, hottest, self._slack(block, at))
        return self._trials.get(id(block))

    def _slack(self, block: Any, at: FlashConditions) -> float:
        """A drum's outlet lies on a boundary, so rounding must not decide its regime."""
        drum = self._streams.drum_behind(block)
        there = None if drum is None else self._conditions_of(drum[0])
        is_saturated = (
            there is not None
            and isclose(there.temperature, at.temperature, rel_tol=_SAME_TEMPERATURE)
            and isclose(there.pressure, at.pressure, rel_tol=_SOLVED)
        )
        return _ONE_PHASE if is_saturated else 0.0

    def _conditions_of(self, block: Any) -> FlashConditions | None:
        if id(block) not in self._conditions:
            self._conditions[id(block)] = None  # ends the recursion around a recycle
            with suppress(AttributeError, KeyError, TypeError, ValueError, ZeroDivisionError):
                self._conditions[id(block)] = self._estimated(block)
        return self._conditions[id(block)]

    def _estimated(self, block: Any) -> FlashConditions:
        own, flow = self._own_composition(block), self._own_flow(block)
        is_settled = own and all(map(self._is_known, (block.temperature, block.pressure)))
        feeders = [] if is_settled else self._streams.feeders(block)
        feeds = [feed for feeder in feeders if (feed := self._sent_by(*feeder)) is not None]
        flows = [feed.flow for feed in feeds if feed.flow is not None]
        weights = flows if len(flows) == len(feeds) and sum(flows) > 0 else None
        temperature, pressure = block.temperature.value, block.pressure.value
        if feeds and not self._is_known(block.temperature):
            temperature = fmean([feed.temperature for feed in feeds], weights)
        if feeds and not self._is_known(block.pressure):
            pressure = min(feed.pressure for feed in feeds) + self._added(block, "deltaP")
        amounts = own or {
            j: fmean([feed.composition.get(j, 0.0) for feed in feeds], weights) if feeds else 1.0
            for j in block.component_list
        }
        whole = sum(amounts.values())
        found = FlashConditions(
            float(temperature),
            float(pressure),
            {j: n / whole for j, n in amounts.items()},
            sum(weights) if flow is None and weights else flow,
        )
        if self._is_known(block.temperature) or id(block) not in self._flashes:
            return found
        with suppress(Exception):  # a property package may raise anything
            enthalpy = self._enthalpy(block, feeders)
            found = at_enthalpy(self._flashes[id(block)], found, enthalpy)
        return found

    def _enthalpy(self, block: Any, feeders: list[Source]) -> float:
        """Return the molar enthalpy, fixed or from a steady energy balance. Raises if unknown."""
        own = block.define_state_vars().get("enth_mol")
        if own is not None and self._is_known(own):
            return float(own.value)
        if block.config.defined_state:  # an inlet takes its source's temperature instead
            raise LookupError(block.name)
        heat, flow = self._added(block, "heat"), 0.0
        for source, _ in feeders:
            at: Any = self._conditions_of(source)
            heat += at.flow * molar_enthalpy(self._flashes[id(source)], at)
            flow += at.flow
        return heat / flow

    def _own_flow(self, block: Any) -> float | None:
        flows = [part for name, part in block.define_state_vars().items() if "flow_mol" in name]
        terms = [data for part in flows[:1] for data in part.values()]
        return sum(map(value, terms)) if terms and all(map(self._is_known, terms)) else None

    def _own_composition(self, block: Any) -> dict[str, float] | None:
        state = block.define_state_vars()
        if (overall := state.get("mole_frac_comp", state.get("flow_mol_comp"))) is not None:
            terms = dict(overall.items())
        else:
            terms = dict.fromkeys(block.component_list, 0)
            for phase, j in block.phase_component_set:
                terms[j] += block.get_material_flow_terms(phase, j)
        variables = (v for term in terms.values() for v in data_in(term) if v.is_variable_type())
        is_known = all(map(self._is_known, variables))
        return {j: value(term) for j, term in terms.items()} if is_known else None

    def _added(self, block: Any, name: str) -> float:
        """Return the heat duty or the pressure change before an outlet, or 0 if it is unknown."""
        change = None if block.config.defined_state else block.parent_block().component(name)
        first = None if change is None else next(iter(change.values()))
        return float(first.value) if first is not None and self._is_known(first) else 0.0

    def _sent_by(self, block: Any, phase: str | None) -> FlashConditions | None:
        at = self._conditions_of(block)
        if at is None or phase is None or (trial := self._trial(block)) is None:
            return at
        share = trial.vapour_share if phase == trial.regime.vapour else 1 - trial.vapour_share
        return replace(at, composition=trial.fractions[phase], flow=at.flow and at.flow * share)


def _has_one_root(quantity: Quantity) -> bool:
    """Whether the root is unique, as for a stream's state. A reactor may have several."""
    is_exchange = quantity.local_name == "phase_equilibrium_generation"
    return is_exchange or is_a_state_block(quantity.block)


def _is_solved(block: Any) -> bool:
    """Whether the model's values solve the equations of a state block and of its parent."""
    rows = [row for part in (block, block.parent_block()) for row in rows_of(part) if row.equality]
    for row in rows:
        try:
            gap = abs(value(row.body - row.upper, exception=False))
            size = max(abs(v.value or 0) for v in data_in(row.body) if v.is_variable_type())
        except (ArithmeticError, OSError, TypeError, ValueError):
            return False
        if not gap <= _SOLVED * max(size, 1e-3):
            return False
    return bool(rows)
