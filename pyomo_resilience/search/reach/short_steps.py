"""Divides the steps of zonotope tubes, which are long wherever the plant is nearly linear."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_resilience.check.reach.flowpipes import numbers
from pyomo_resilience.check.reach.packing import packed
from pyomo_resilience.model.problem import Evidence
from pyomo_resilience.numerics.intervals.arithmetic import Array


def zonotope_tubes(evidence: Any) -> Iterator[dict[str, Any]]:
    """At any depth: in pieces, branches and further proofs."""
    if isinstance(evidence, dict):
        if evidence.get("method") == "zonotopes":
            yield evidence
        evidence = [evidence.get("branches")] if "method" in evidence else [*evidence.values()]
    for part in evidence if isinstance(evidence, list) else ():
        yield from zonotope_tubes(part)


def with_short_steps(evidence: Evidence, wanted: Array, *, to_the_end: bool = False) -> Evidence:
    """With a step ending at each of these times, on each tube's own clock. It may prove less.

    A step that holds for ever is left whole, unless the steps are to go `to_the_end` of the times.
    """
    evidence = copy.deepcopy(evidence)
    for tube in {id(tube): tube for tube in zonotope_tubes(evidence)}.values():
        old = np.array(tube["times"])
        if to_the_end and tube.get("for_ever"):
            old[-1], tube["for_ever"] = max(old[-1], wanted[-1]), False
        end = old[-2 if tube.get("for_ever") else -1]
        is_new = np.abs(wanted[:, None] - old).min(axis=1) > 1e-7 * wanted[-1]
        times = np.union1d(old, wanted[is_new & (wanted < end)])
        steps = np.searchsorted(old, times[:-1], "right") - 1
        tube["times"] = times.tolist()
        tube["acting"] = packed(numbers(tube["acting"], -1, max(len(old) - 1, 1))[:, steps])
        for branch in (each for each in tube["branches"].values() if "with" not in each):
            branch["breaks"] = np.searchsorted(steps, branch["breaks"]).tolist()
    return evidence


def with_round_times(evidence: Evidence) -> Evidence:
    """With each step's end moved by a fiftieth of a step at most, to a number with few digits."""
    evidence = copy.deepcopy(evidence)
    for tube in zonotope_tubes(evidence):
        times = tube["times"]
        steps = np.diff(times)
        digits = np.ceil(-np.log10(np.minimum(steps[:-1], steps[1:]) / 25)).astype(int).tolist()
        times[1:-1] = map(round, times[1:-1], digits)
    return evidence
