"""A model with time itself in its equations, made ready for `simulate` with no proof."""

from __future__ import annotations

from typing import Any

from flint import fmpq

from pyomo_resilience.check.bands.case import Cases
from pyomo_resilience.check.bands.findings import Findings, Levels, Plan
from pyomo_resilience.check.bands.timing import Bands
from pyomo_resilience.check.verdicts import Proofs
from pyomo_resilience.numerics.algebra.expression import constant, nearest
from pyomo_resilience.numerics.bounds.prover import Prover
from pyomo_resilience.reading.extraction.options import Purpose
from pyomo_resilience.reading.extraction.reader import read_in_time
from pyomo_resilience.reading.scenarios.initial_set import StartingPoint


def unproved(model: Any) -> tuple[Proofs, dict[str, float]]:
    """Return findings that claim nothing, and the middle of the start at the first time point.

    As in a scenario, an input with no law keeps the model's value.
    """
    extraction = read_in_time(model, Purpose.TUBES)
    network = extraction.network
    start, findings = StartingPoint(extraction, network.rates, has_onset=True), {}
    for name, unit in network.items():
        lawless = (u for u in unit.inputs if u.law is None)
        kept = {u.symbol: start.kept_value(u.symbol, u.range)[0] or u.range for u in lawless}
        margins = {barrier.name: barrier.margin or fmpq(0) for barrier in unit.barriers}
        findings[name] = Findings(
            Plan(
                {u: constant(sum(ends) / 2) for u, ends in kept.items()},
                levels={key: Levels(d, Bands(d), Bands(d)) for key, d in margins.items()},
            )
        )
    middle = {x: nearest(sum(ends) / 2) for x, ends in start.ranges.items()}
    return Proofs(Cases(network, Prover()), "auto", findings, {}), middle
