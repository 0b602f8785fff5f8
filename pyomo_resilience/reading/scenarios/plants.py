"""Makes each scenario's plant from one reading. The plants share all that they have in common."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.background import REGIME_EDGE
from pyomo_resilience.model.plant import Barrier, reached_from
from pyomo_resilience.model.question import InstrumentedPlant, as_range
from pyomo_resilience.model.symbols import is_sensor_error
from pyomo_resilience.numerics.algebra.expression import Expr
from pyomo_resilience.numerics.algebra.functions import call
from pyomo_resilience.numerics.bounds.obligation import Range
from pyomo_resilience.reading.extraction.components.equations import resilience_blocks
from pyomo_resilience.reading.extraction.reader import Extraction
from pyomo_resilience.reading.extraction.reduction.index_reduction import bounded_work
from pyomo_resilience.reading.extraction.time_dependence.replaced_profiles import replaced_by_ranges
from pyomo_resilience.wording import listing

from .capacities import BoundedVariables, widest_bounds
from .control_system import ControlSystem
from .initial_set import StartingPoint, root_of
from .instruments import Instruments
from .profiles import profiles_of


class _Scope(NamedTuple):
    """All that a plant's start, values and bounds take from its scenario."""

    needed: frozenset[str]  # the symbols that the limits and the safeguards depend on
    idle: tuple[tuple[str, str], ...]  # the name and the symbol of what is set and is not needed
    stepped_edges: frozenset[str]  # the boundaries of phase regimes that what is set moves at once
    has_onset: bool
    may_turn: bool  # a safeguard or a recipe may send the plant back from a stop


class Plants:
    """The plants of the scenarios that one reading serves.

    Attributes:
        control: The control system, with no sensor's error in it.
        inputs: By symbol.
        watched: The quantities that it was read for, and the states that those depend on.
        read: Those, and every variable that they depend on.
    """

    def __init__(self, extraction: Extraction) -> None:
        self.extraction, system = extraction, extraction.system
        with bounded_work("the control system"):
            self.control = ControlSystem(extraction)
        self.inputs = {u.symbol: u for u in self.control.inputs}
        keys = {quantity for unit in system.units for quantity in unit.keys.values()}
        self.watched = keys - system.states | self.control.states
        self.read = self.watched | set(extraction.computes.values())
        self._rates, self._limits = extraction.network.rates, _limits(extraction)
        self._clipped: dict[tuple[str, Expr], Expr] = {}
        self._shared: dict[_Scope, InstrumentedPlant] = {}

    def plant(self, instruments: Instruments) -> InstrumentedPlant:
        """Return the plant of the scenario that the instruments belong to."""
        exposure, named = instruments.control.exposure, instruments.control.named
        for state in instruments.rates.keys() - self._rates.keys():
            raise ModelError(
                f"A sensor's error reaches the state {state}, which was eliminated in favour of "
                "another variable. Name the state itself in start."
            )
        laws = {u: self._within_range(u, law) for u, law in instruments.laws.items()}
        frozen = {name: instruments.reading(named[name]) for name in exposure.frozen}
        wanted = [*instruments.readings.values(), *frozen.values()]
        needed = self._needed(wanted, instruments.rates | laws)
        symbols = {name: named[name].name for name, _ in exposure.settings}
        scope = _Scope(
            needed,
            tuple((name, u) for name, u in symbols.items() if u not in needed),
            frozenset(n for n, h in self._edges.items() if not h.isdisjoint(symbols.values())),
            exposure.has_onset,
            bool(
                self.extraction.restrictions.bounds.stops and (exposure.trips or exposure.has_onset)
            ),
        )
        if scope not in self._shared:
            self._shared[scope] = self._with_nothing_failed(scope)
        shared = self._shared[scope]
        if (laws := _overridden(shared.laws, laws)) is not shared.laws:
            _refuse_loops(laws | shared.signals)
        held = self.extraction.held_temperatures.assumptions({symbols[u] for u in exposure.causes})
        return replace(
            shared,
            assumptions=tuple(dict.fromkeys([*shared.assumptions, *(each.text for each in held)])),
            rates=_overridden(shared.rates, instruments.rates),
            laws=laws,
            symbols=symbols,
            readings=instruments.readings,
            frozen=frozen,
            strokes={u: self._stroke(u) for u in symbols.values()},
        )

    @cached_property
    def _edges(self) -> dict[str, frozenset[str]]:
        return {n: x.h.symbols for n, x in self._limits.items() if x.key.startswith(REGIME_EDGE)}

    def _within_range(self, u: str, law: Expr) -> Expr:
        if (u, law) not in self._clipped:
            self._clipped[u, law] = call("clip", law, self.inputs[u].lo, self.inputs[u].hi)
        return self._clipped[u, law]

    def _stroke(self, u: str) -> Range:
        if u in self.inputs:
            return self.inputs[u].range
        return widest_bounds(self.extraction.system.quantities[u])

    def _needed(self, wanted: list[Expr], as_wired: dict[str, Expr]) -> frozenset[str]:
        extraction, reduction = self.extraction, self.extraction.reduction
        wanted = [*wanted, *(limit.h for limit in self._limits.values())]
        quantities = extraction.system.quantities
        wanted += [extraction.value(quantities[x]) for x in extraction.exposure.for_bounds]
        definitions = self._rates | as_wired | reduction.signals | reduction.implicit
        needed = reached_from((name for expr in wanted for name in expr.symbols), definitions.get)
        if needed.isdisjoint(self._rates):
            raise ModelError(
                f"No state moves {listing(self._limits)}, so there is nothing to follow in time. "
                "Put a limit on a quantity that the dynamics move."
            )
        return frozenset(name for name in needed if not is_sensor_error(name))

    def _with_nothing_failed(self, scope: _Scope) -> InstrumentedPlant:
        extraction, needed = self.extraction, scope.needed
        system, network, reduction = extraction.system, extraction.network, extraction.reduction
        start = StartingPoint(extraction, needed, scope.has_onset)
        laws = {
            u.name: self._within_range(u.name, extraction.value(law))
            for u, law in self.control.laws.items()
            if u.name in needed
        }
        data = system.values.disturbances | system.values.design
        kept: dict[str, Range | None] = dict(sorted(data.items())) | system.kept
        doubts: dict[str, str] = {}
        for name in sorted(self.inputs.keys() & needed - laws.keys()):
            kept[name], doubt = start.kept_value(name, self.inputs[name].range)
            doubts |= {name: doubt} if doubt else {}
        # What a scenario sets is kept, even if no limit depends on it.
        kept = {u: ends for u, ends in kept.items() if u in needed}
        kept |= {u: system.kept.get(u) or as_range(0) for _, u in scope.idle}
        for name, limit in self._limits.items():
            # A stream's phase regime is the one after the causes act, so the start may lie outside.
            if name not in scope.stepped_edges:
                start.check_inside(name, limit.h, kept)
        signals = {s: expr for s, expr in reduction.signals.items() if s in needed}
        _refuse_loops(laws | signals)
        notes = [f"No limit, alarm or trip depends on {name}." for name, _ in scope.idle]
        left_out = [n for n in network.notes if not n.startswith("Left out as controllers")]
        assumed = [sentence for unit in network.values() for sentence in unit.assumptions]
        for block in resilience_blocks(system.original):
            assumed += block.adopted_assumptions().values()
        bounds = BoundedVariables(extraction, needed | kept.keys(), scope.may_turn)
        stated = {unit.keys[key].name for unit in system.units for key in unit.roles.disturbances}
        return InstrumentedPlant(
            rates={x: rate for x, rate in self._rates.items() if x in needed},
            unit_of={x: unit for x, unit in network.unit_of.items() if x in needed},
            start=start.ranges,
            limits=self._limits,
            laws=laws,
            ranges={u: ends for u, ends in kept.items() if ends is not None},
            valueless=tuple(u for u, ends in kept.items() if ends is None),
            signals=signals,
            implicit={z: root_of(extraction, z) for z in reduction.implicit if z in needed},
            symbols={},
            readings={},
            strokes={},
            courses=profiles_of(system, kept) if scope.has_onset else {},
            bounded=bounds.checked,
            behind_limits=bounds.superseded,
            wanting=frozenset(bounds.wanting),
            time_unit=network.time_unit,
            assumptions=tuple(dict.fromkeys([*assumed, *bounds.assumptions, *start.assumptions])),
            doubts=doubts,
            notes=(*notes, *start.notes, *left_out),
            profiles=replaced_by_ranges(system, kept),
            disturbances=tuple(sorted(stated & needed)),
            start_without_bands=start.without_bands,
            start_conditions=tuple(start.conditions),
        )


def _overridden(shared: dict[str, Expr], own: dict[str, Expr]) -> dict[str, Expr]:
    """The shared definitions themselves, unless a sensor's error changes one."""
    changed = {name: expr for name, expr in own.items() if shared.get(name, expr) is not expr}
    return shared | changed if changed else shared


def _limits(extraction: Extraction) -> dict[str, Barrier]:
    limits = {}
    for unit in extraction.system.units:
        for barrier in extraction.network[unit.name].barriers:
            stated = unit.roles.limits.get(barrier.key)  # None for the boundary of a phase regime
            if barrier.limit is None:
                name = variable = f"{unit.name}.barrier"
            else:
                variable = stated.found.name if stated else barrier.key
                name = variable + barrier.name.removeprefix(barrier.key)
            limit = Barrier.on(
                barrier.expr,
                barrier.level,
                barrier.is_upper,
                unit=unit.name,
                key=barrier.key or "barrier",
                variable=variable,
            )
            limits[f"{name} of {unit.name}" if name in limits else name] = limit
    if not limits:
        raise ModelError("No unit has limits or a barrier. State them with annotate(limits=...).")
    return limits


def _refuse_loops(defined: dict[str, Expr]) -> None:
    try:
        TopologicalSorter({name: expr.symbols for name, expr in defined.items()}).prepare()
    except CycleError as cycle:
        raise ModelError(
            f"The laws of {listing(cycle.args[1][1:])} follow each other with no lag, which makes "
            "an algebraic loop. Write one of them in states and disturbances."
        ) from None
