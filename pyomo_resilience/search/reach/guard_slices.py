"""Chooses the ratios of `check.reach.guard_slices`, from a run that meets each threshold."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_resilience.check.reach.dynamics import Dynamics
from pyomo_resilience.check.tubes.switches import linear_part
from pyomo_resilience.simulation.scenarios.runs import Run

_BEFORE = 0.01  # of the time until a trip fires: the span over which the rates are measured
_GUARDED = 3  # states, since each adds nearly as many outputs as the plant has states


def slices_for(dynamics: Dynamics, runs: Sequence[Run]) -> dict[str, Any] | None:
    """The zonotopes' settings. The first run that fires a trip gives its ratios."""
    slices: dict[str, list[list[Any]]] = {}
    for at in np.flatnonzero(dynamics.has_actions):
        event = dynamics.events[at]
        run = next((run for run in runs if run.fired.get(event, 0.0) > 0), None)
        weights, _ = linear_part(dynamics.equations.triggers[at], dynamics.problem.plant.rates)
        if run is None or len(weights) != 1 or len(slices) == _GUARDED:
            continue
        (guarded,), moments = weights, run.fired[event] * np.array([1 - _BEFORE, 1])
        moves = {
            x: np.diff(np.interp(moments, run.times, run.values[x]))[0] for x in dynamics.states
        }
        ratios = {x: float(f"{move / moves[guarded]:.4g}") for x, move in moves.items()}
        own = [[guarded, x, r] for x, r in ratios.items() if x != guarded and 0 < abs(r) < 1e30]
        slices.setdefault(guarded, own)
    found = [each for own in slices.values() for each in own]
    return {"slices": found} if found else None
