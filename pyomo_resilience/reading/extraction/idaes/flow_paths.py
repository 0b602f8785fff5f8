"""Which of a flowsheet's units feed which, and the flows that each one's own equations decide."""

from collections import defaultdict
from collections.abc import Container, Iterator
from contextlib import suppress
from typing import Any

import networkx as nx
from pyomo.core import value

from pyomo_resilience.reading.annotation.cells import DISTRIBUTED
from pyomo_resilience.reading.annotation.columns import column_around
from pyomo_resilience.reading.annotation.components import is_a, lineage
from pyomo_resilience.reading.annotation.holdups import holdup_stated_for
from pyomo_resilience.reading.extraction.components.equations import Equation
from pyomo_resilience.reading.extraction.components.quantities import Quantity

from . import meaning
from .equilibrium import held_phase, regime_of
from .property_blocks import is_contents
from .shares import TOTAL
from .totals import TOTAL_FLOW

_OF_MATERIAL = (TOTAL, "flow_mol", "flow_mass", "flow_vol")


class FlowPaths:
    """A *stream* is a state block, and its *holder* is the control volume or the unit that has it.

    Attributes:
        flows: By stream, its flow variables that some equation has.
    """

    def __init__(self, equations: list[Equation]) -> None:
        self.flows: dict[Any, set[Quantity]] = defaultdict(set)
        self._graph, self._fed = nx.DiGraph(), set[Any]()
        used = {q for equation in equations for q in equation.quantities}
        flows = {q for q in used if meaning(q).is_flow or q.local_name == TOTAL_FLOW}
        for flow in sorted(flows, key=lambda q: q.name):
            self.flows[flow.block].add(flow)
            self._graph.add_node(flow.block.parent_block())
        for equation in equations if flows else ():
            self._connect({q.block for q in equation.quantities & flows})
        loops = (part for part in nx.strongly_connected_components(self._graph) if len(part) > 1)
        self._loop_of = {holder: at for at, part in enumerate(loops) for holder in part}

    def _connect(self, streams: set[Any]) -> None:
        """An equation between holders passes flow to an inlet, or from a drum to its splitter."""
        ends = set(filter(_is_an_inlet, streams))
        ends = ends or {s for s in streams if _is_a_splitter(s.parent_block())}
        for end in ends:
            for source in streams - ends:
                if source.parent_block() is not end.parent_block():
                    self._graph.add_edge(source.parent_block(), end.parent_block())
                    self._fed.add(end)

    def loop_of(self, stream: Any) -> int | None:
        """Number the recycle that its holder is in. Recycles that share a unit count as one."""
        return self._loop_of.get(stream.parent_block())

    def parts_of(self, stream: Any, among: Container[Quantity]) -> list[Quantity]:
        """Return the variables among these whose sum is its flow. A total is preferred."""
        families, defining = defaultdict(list), self.state_flows(stream)
        for flow in sorted(self.flows[stream], key=lambda q: q.name):
            if flow in among and (flow in defining or flow.local_name.startswith(_OF_MATERIAL)):
                families[flow.local_name].append(flow)
        name = min(families, key=lambda x: (x != TOTAL, "comp" in x, len(families[x])), default="")
        return families[name]

    def state_flows(self, stream: Any) -> list[Quantity]:
        """Return those of its flows that are state variables, which ports pass on."""
        defining = {variable.local_name for variable in stream.define_state_vars().values()}
        flows = (q for q in self.flows[stream] if q.local_name in defining)
        return sorted(flows, key=lambda q: q.name)

    def phases_of(self, drum: Any) -> list[list[Quantity]]:
        """Return the variables whose sums are a drum's outflows of liquid and of vapour."""
        regime: Any = regime_of(drum)
        name = "flow_mol_phase" if drum.component(TOTAL) is None else TOTAL
        flows = [q for q in self.flows[drum] if q.local_name == name]
        return [[q for q in flows if q.sample.index() == p] for p in (regime.liquid, regime.vapour)]

    def streams(self) -> Iterator[Any]:
        """All but a column's, whose flows are limits."""
        return (s for s in self.flows if not any(map(column_around, lineage(s))))

    def is_a_feed(self, stream: Any) -> bool:
        return _is_an_inlet(stream) and stream not in self._fed

    def split_by_flows(self, unknown: set[Quantity]) -> Iterator[tuple[list[Any], list[Any]]]:
        """Yield the inlets and the outlets of each splitter that is not given its shares."""
        splitters, computed = defaultdict(list), {id(d) for q in unknown for d in q.at.values()}
        for stream in self.streams():
            if _is_a_splitter(stream.parent_block()):
                splitters[stream.parent_block()].append(stream)
        for unit, streams in splitters.items():
            outlets = [stream for stream in streams if not _is_an_inlet(stream)]
            shares = list((unit.component("split_fraction") or {}).values())
            if len(outlets) * sum(id(share) in computed for share in shares) > len(shares):
                yield list(filter(_is_an_inlet, streams)), outlets

    def next_vessels(self, stream: Any, vessels: set[Any]) -> set[Any]:
        """Return those of these holders that it feeds with none of the others in between."""
        seen, todo = set[Any](), [stream.parent_block()]
        while todo:
            fresh = set(self._graph.successors(todo.pop())) - seen
            seen |= fresh
            todo += fresh - vessels
        return seen & vessels


def _is_an_inlet(stream: Any) -> bool:
    name = stream.parent_component().local_name
    return stream.config.defined_state and name != "properties_out" and not is_contents(stream)


def _is_a_splitter(holder: Any) -> bool:
    return is_a(holder, "SeparatorData")


def is_a_drum(contents: Any) -> bool:
    regime = regime_of(contents)
    return regime is not None and regime.absent is None


def is_liquid(stream: Any) -> bool:
    """Whether it has no gas. A slurry counts as a liquid."""
    held = held_phase(stream)
    phases = [stream.params.get_phase(p) for p in (stream.phase_list if held is None else [held])]
    return not is_a_drum(stream) and all(p.is_liquid_phase() or p.is_solid_phase() for p in phases)


def size_of(holder: Any) -> tuple[str, float] | None:
    """Return the kind of a vessel's holdup and its present value, if that is known."""
    with suppress(AttributeError, ValueError):
        if (stated := holdup_stated_for(holder)) is not None:
            return stated.kind, value(next(iter(stated.at.values())))
        if is_a(holder, DISTRIBUTED):
            return "VOLUME", value(holder.length * next(iter(holder.area.values())))
        return "VOLUME", value(next(iter(holder.volume.values())))
    return None
