"""Reads a model whose units have a `start`, in coordinates in which each start is a box."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData

from pyomo_resilience.check.cycles.loops import Wiring
from pyomo_resilience.model.bystanders import Bystanders
from pyomo_resilience.model.network import Network
from pyomo_resilience.model.units import Span
from pyomo_resilience.numerics.bounds.obligation import Range
from pyomo_resilience.reading.annotation.components import lineage
from pyomo_resilience.reading.annotation.resolution import annotation_of
from pyomo_resilience.reading.extraction.components.equations import (
    physical_blocks,
    resilience_blocks,
)
from pyomo_resilience.reading.extraction.components.working_copy import refuse_a_block_if_scaled
from pyomo_resilience.reading.extraction.options import Purpose
from pyomo_resilience.reading.extraction.reader import read_in_time

from .bystanders import bystanders_of
from .capacities import BoundedVariables
from .initial_set import StartingPoint, root_of
from .resolution import ModelNames


def has_a_start(model: Any) -> bool:
    if not isinstance(model, BlockData):  # reading it says so
        return False
    annotations = map(annotation_of, physical_blocks(model.model() or model))
    return any(found is not None and found.start is not None for found in annotations)


def normal_operation(model: Any) -> Network:
    ModelNames.of(model)
    for block in resilience_blocks(model):
        refuse_a_block_if_scaled(list(lineage(block)))
    with PauseGC():
        extraction = read_in_time(model, Purpose.CYCLES)
    network = extraction.network
    started: dict[str, tuple[Span, ...]] = {
        name: () for name, unit in extraction.units.items() if unit.has_start
    }
    wiring, units = Wiring(replace(network, started=started)), dict(network.units)
    ranges: dict[str, Range] = {}
    without_bands: dict[str, Range] = {}
    notes: dict[str, None] = {}
    bystanders: dict[str, Bystanders] = {}
    for name in started:
        unit, symbols = network[name], wiring.symbols(name)
        start = StartingPoint(extraction, wiring.states(name))
        ranges, notes = ranges | start.ranges, notes | dict.fromkeys(start.notes)
        without_bands |= start.without_bands
        kept = {w: ends for w, ends in network.disturbances.items() if w in symbols}
        for barrier in unit.barriers:
            start.check_inside(f"{barrier} of {name}", barrier.h, kept)
        bounded = BoundedVariables(extraction, symbols)
        if found := bystanders_of(extraction, symbols, bounded.assumed):
            bystanders[name] = found
        started[name] = tuple(
            Span(y.removeprefix(f"{name}."), expr, *ends, stated=False)
            for y, (expr, ends) in bounded.checked.items()
        )
        units[name] = replace(
            unit,
            assumptions=tuple(
                dict.fromkeys([*unit.assumptions, *bounded.assumptions, *start.assumptions])
            ),
        )
    for block in resilience_blocks(model.model() or model):
        for name, sentence in block.adopted_assumptions().items():
            if name in started:
                units[name] = replace(units[name], assumptions=(*units[name].assumptions, sentence))
    roots = {z: root_of(extraction, z) for z in wiring.roots()}
    return replace(
        network,
        implicit=network.implicit | roots,
        units=units,
        notes=(*network.notes, *notes),
        started=started,
        bystanders=bystanders,
        start=ranges,
        start_without_bands=without_bands,
    )
