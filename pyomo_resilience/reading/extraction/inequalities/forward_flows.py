"""Picks out the computed flows that must be proved not to run backwards.

The balances of a vessel, a mixer or a splitter are the plant's only while flow goes the stated way.
A flow can change its sign only where it is decided: at a computed feed, at a vessel's outlet, or at
a splitter that is not given its shares. The others are sums and shares of those. The outflows of a
drum and of a column's stages are limits already, as the edges of their regimes.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.flows import FLOW, RECYCLE
from pyomo_resilience.model.plant import reached_from
from pyomo_resilience.numerics.algebra.brackets import raised
from pyomo_resilience.numerics.algebra.expression import ONE, Call, Expr, total
from pyomo_resilience.reading.extraction import idaes
from pyomo_resilience.reading.extraction.components.quantities import Quantity, first_value
from pyomo_resilience.reading.extraction.idaes.flow_paths import (
    FlowPaths,
    is_a_drum,
    is_liquid,
    size_of,
)
from pyomo_resilience.reading.extraction.idaes.property_blocks import is_contents
from pyomo_resilience.reading.extraction.reduction.index_reduction import Reduction, bounded_work
from pyomo_resilience.reading.extraction.reduction.responses import responses
from pyomo_resilience.reading.extraction.structure.selection import Selection
from pyomo_resilience.reading.extraction.system import System

from .implications import Implications

# A liquid contracts by about 5% in 50 K. From a vessel of more than this many times the next one's
# size, that could draw back over a tenth of the next one's contents.
_MUCH_LARGER = 2


class ForwardFlow(NamedTuple):
    """`expr` must not be negative. It is None if it cannot be written in the plant's symbols."""

    name: str
    expr: Expr | None
    behind: set[str]  # the states, inputs and data that it depends on algebraically
    reads: set[Quantity]  # the variables of the selected equations that it bears on
    held: set[Quantity]  # the states of the vessel that it leaves


class ForwardFlows:
    """`supplies` has the flows into those splitters, which need a formula even if unselected."""

    def __init__(self, system: System, selection: Selection, reduction: Reduction) -> None:
        self._system, self._reduction = system, reduction
        self._equations, paths = selection.equations, FlowPaths(system.equations)
        self._selected = {q for equation in selection.equations for q in equation.quantities}
        self._states: dict[Any, set[Quantity]] = defaultdict(set)
        for state in filter(None, map(system.quantities.get, reduction.local_rates)):
            self._states[state.block].add(state)
        self._paths = paths
        self._streams = list(filter(self._parts, paths.streams()))
        self._vessels = list(filter(is_contents, self._streams))
        self._splitters = [
            (inlets, outlets)
            for inlets, outlets in paths.split_by_flows(system.unknown)
            if any(map(self._parts, outlets))
        ]
        self.supplies = {q for ins, _ in self._splitters for s in ins for q in paths.state_flows(s)}

    def _parts(self, stream: Any) -> list[Quantity]:
        """Its flow is their sum. Empty if the limits do not depend on that."""
        return self._paths.parts_of(stream, self._selected)

    def bounds(self, implied: Implications) -> Iterator[ForwardFlow]:
        paths, holders = self._paths, {stream.parent_block() for stream in self._vessels}
        decided = list(filter(paths.is_a_feed, self._streams))
        decided += [stream for stream in self._vessels if self._may_matter(stream, holders)]
        decided += [s for _, outlets in self._splitters for s in outlets if self._parts(s)]
        seen: set[Expr | None] = set()
        for stream in (s for s in decided if not self._system.unknown.isdisjoint(self._parts(s))):
            flow = self._sum(self._parts(stream), implied)
            if flow is None or not (flow in seen or self._needs_no_proof(flow)):
                seen.add(flow)
                yield self._bound(FLOW + self._place(stream), flow, stream)
        for inlets, outlets in self._splitters:
            yield from self._left_over(inlets, outlets, implied)
        loops = defaultdict(list)
        for stream in self._vessels:
            if (loop := paths.loop_of(stream)) is not None:
                loops[loop].append(stream)
        for vessels in loops.values():
            flows = (self._sum(self._parts(stream), implied) for stream in vessels)
            if not all(flow is not None and self._needs_no_proof(flow) for flow in flows):
                yield from self._margins(vessels)

    def _left_over(
        self, inlets: list[Any], outlets: list[Any], implied: Implications
    ) -> Iterator[ForwardFlow]:
        """A draw that is given does not depend on its supply, and yet must not exceed it."""
        paths, unknown = self._paths, self._system.unknown
        given = {s: parts for s in outlets if (parts := paths.state_flows(s))}
        drawn = [s for s in given if self._selected.issuperset(unknown.intersection(given[s]))]
        rest = [stream for stream in outlets if stream not in drawn]
        # What a liquid pump-around leaves over is its vessel's own outflow.
        if not (inlets and rest) or (is_liquid(rest[0]) and paths.loop_of(rest[0]) is not None):
            return
        supply = self._sum(paths.state_flows(inlets[0]), implied)
        draw = self._sum([q for stream in drawn for q in given[stream]], implied)
        if supply is None or draw is None or self._needs_no_proof(supply - draw):
            return
        free = {q.name for q in unknown - self._selected - self._system.states}
        if free.isdisjoint(supply.symbols):  # or else the model does not say what the supply is
            used = next(filter(self._parts, outlets))
            yield self._bound(FLOW + self._place(rest[0]), supply - draw, used)

    def _sum(self, parts: list[Quantity], implied: Implications) -> Expr | None:
        known = self._system.values.convert
        found = [implied.written(q) if q in self._system.unknown else known(q.name) for q in parts]
        return None if None in found else total(filter(None, found))

    def _place(self, block: Any) -> str:
        return self._system.quantities.place(block)[0]

    def _behind(self, expr: Expr) -> set[str]:
        signals, implicit = self._reduction.signals, self._reduction.implicit
        found = reached_from(expr.symbols, signals.get, implicit.get)
        is_a_state = self._reduction.local_rates.__contains__
        return {x for x in found if is_a_state(x) or not (x in signals or x in implicit)}

    def _bound(self, name: str, expr: Expr | None, stream: Any) -> ForwardFlow:
        behind = set() if expr is None else self._behind(expr)
        return ForwardFlow(name, expr, behind, set(self._parts(stream)), self._states[stream])

    def _may_matter(self, contents: Any, vessels: set[Any]) -> bool:
        """A full vessel of liquid passes its feed on, less what its contents contract by.

        If that is negative, it draws back a little of what it has just sent out, which is what its
        own balances say. Only a recycle or a much smaller vessel downstream magnifies that.
        """
        holder = contents.parent_block()
        if not is_liquid(contents):
            return not is_a_drum(contents)
        if self._states[holder] or self._paths.loop_of(contents) is not None:  # or it has a level
            return True
        own = size_of(holder)
        return any(
            own is None or size is None or own[0] != size[0] or own[1] > _MUCH_LARGER * size[1]
            for size in map(size_of, self._paths.next_vessels(contents, vessels))
        )

    def _needs_no_proof(self, flow: Expr) -> bool:
        """One that is implicit and that nothing moves keeps the value of the model's solution."""
        return self._is_evident(flow) or bool(flow.symbols and not self._behind(flow))

    def _is_evident(self, flow: Expr) -> bool:
        """Whether it is a sum of products of given flows and of roots, with positive weights."""
        system = self._system

        def is_nonnegative(atom: str) -> bool:
            if isinstance(atom, Call):
                is_a_bracket = atom.op in ("value", "group")
                return self._is_evident(atom.args[0]) if is_a_bracket else atom.op == "pow"
            given = system.quantities.get(atom)
            return bool(given and given not in system.unknown and idaes.meaning(given).is_flow)

        return all(c > 0 for c in flow.terms.values()) and all(map(is_nonnegative, flow.atoms))

    def _margins(self, vessels: list[Any]) -> Iterator[ForwardFlow]:
        """Yield a positive multiple of 1 - gain for each vessel that tells the recycle's gain.

        Where it has only drums, the first is drawn from for its liquid, and cooled for its vapour.
        """
        full = [stream for stream in vessels if not is_a_drum(stream)]
        told = full or vessels[:1]
        holders = {stream.parent_block() for stream in told}
        balances = (e for e in self._equations if e.block in holders)
        rates = [(e, q) for e in balances for q in e.quantities if q.state is not None]
        trials: list[tuple[dict[str, Expr | None], list[list[Quantity]]]]
        trials = [({q.name: None for _, q in rates}, list(map(self._parts, told)))]
        if not full:
            liquid, vapour = self._paths.phases_of(told[0])
            cooled: dict[str, Expr | None] = {q.name: ONE for e, q in rates if "enthalpy" in e.name}
            trials = [(trials[0][0], [liquid]), (cooled, [vapour])]
        for draws, flows in trials:
            for stream, loss in zip(told, self._losses(draws, flows), strict=True):
                if loss is None or loss:
                    margin = None if loss is None else raised(loss, -1)
                    name = RECYCLE + self._place(idaes.unit_around(stream) or stream)
                    yield self._bound(name, margin, stream)

    def _losses(
        self, draws: dict[str, Expr | None], flows: list[list[Quantity]]
    ) -> list[Expr | None]:
        """Return each flow's response to the draws, or None if that cannot be worked out."""
        first, names = self._system.times[0], [[q.name for q in parts] for parts in flows]
        values = {q.name: x for q in self._selected if (x := first_value(q, first)) is not None}
        with suppress(ModelError), bounded_work("a recycle", len(self._equations)):
            return [*responses(self._reduction, draws, names, values)]
        return [None] * len(flows)
