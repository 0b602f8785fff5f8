"""The search for a fault's tube."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_resilience.check.cycles.disturbed import ENDLESS
from pyomo_resilience.check.cycles.returns import ranges_of
from pyomo_resilience.check.cycles.unions import radius
from pyomo_resilience.check.reach.claims import check_by_faces
from pyomo_resilience.check.reach.flowpipes import numbers
from pyomo_resilience.check.reach.packing import packed
from pyomo_resilience.check.tubes.steps import inside
from pyomo_resilience.model.problem import Evidence, Problem
from pyomo_resilience.numerics.intervals.arithmetic import Array
from pyomo_resilience.search.tubes.search import TubeSearch
from pyomo_resilience.simulation.scenarios.witness_search import WitnessSearch

_ROOMS = (0.1, 0.005)  # around a tube that settles. The first may pass a limit that is near


def search_witnesses(fault: Problem, slowest: float) -> WitnessSearch:
    """Over a horizon in which it reaches a limit, or settles and can be shown to stay.

    `slowest` is the law's time constant, and the plant may be far slower without it.
    """
    witnesses = WitnessSearch(replace(fault, horizon=40 * slowest), corners=False)
    for spans in (1e4, 1e7):
        if witnesses.worst[1].exit_time < math.inf:
            break
        longer = WitnessSearch(replace(fault, horizon=spans * slowest), corners=False)
        before, after = (
            np.nanmin(each.worst[1].limits, initial=np.inf) for each in (witnesses, longer)
        )
        if longer.worst[1].exit_time == math.inf and not after < 0.999 * before:
            return witnesses if (travel_of(longer) > 2 * travel_of(witnesses)).any() else longer
        witnesses = longer
    return witnesses


def travel_of(witnesses: WitnessSearch) -> Array:
    """How far each state moves from the start, up to the first exit of any run."""
    end = min(run.exit_time for run in witnesses.runs)
    paths = []
    for run in witnesses.runs:
        times = np.append(run.times[run.times < end], min(end, run.times[-1]))
        paths.append(
            [np.interp(times, run.times, run.values[x]) for x in witnesses.problem.plant.rates]
        )
    states = np.nan_to_num(np.hstack(paths))
    travel = np.abs(states - states[:, :1]).max(axis=1) + 1e-4 * np.abs(states).max(axis=1)
    return np.where(travel > 0, travel, 1e-6)


def _settling_time(witnesses: WitnessSearch) -> float:
    """After which no run moves a limit by more than a hundredth of what it has."""
    times = [0.0]
    for run in witnesses.runs:
        left = np.abs(run.limits - run.limits[:, -1:])
        times += run.times[(left > 0.01 * left.max(axis=1, keepdims=True)).any(axis=0)][
            -1:
        ].tolist()
    return max(times)


@dataclass(frozen=True)
class FaultTube:
    problem: Problem
    box: Array
    evidence: Evidence
    time: float  # inside the limits

    @classmethod
    def of(cls, fault: Problem, box: Array, slowest: float, effort: float) -> FaultTube:
        witnesses = search_witnesses(replace(fault, start=ranges_of(fault, box)), slowest)
        is_endless, tubes = witnesses.worst[1].exit_time == math.inf, []
        for room in _ROOMS:
            search = TubeSearch(witnesses.problem, effort, witnesses)
            if is_endless:
                span = max(10 * slowest, 2 * _settling_time(witnesses))
                search.duration, search.room = min(search.duration, span), room
            evidence = search.run()
            claims = check_by_faces(replace(witnesses.problem, horizon=ENDLESS), evidence)
            time = math.inf if claims.time_to_limit == ENDLESS else claims.time_to_limit
            tubes.append(cls(witnesses.problem, box, evidence, time))
            if not (is_endless and claims.limit and time > search.duration / 2):
                break
        return max(tubes, key=lambda tube: tube.time)

    @staticmethod
    def none(law: Problem, box: Array) -> Evidence:
        """For a unit with no input that can fail."""
        search = TubeSearch(replace(law, start=ranges_of(law, box)))
        tube = {
            "methods": {"faces": search.faces.frame},
            "roots": search.roots.tolist(),
            "start": {"tubes": [{"method": "faces", "times": [0.0]}]},
        }
        return {"box": box.tolist(), "tube": tube, "duration": 0.0}

    def serves(self, fault: Problem, box: Array) -> bool:
        """Whether it is of the same fault, from a box that is hardly wider."""
        is_near = inside(box, self.box).all() and (radius(self.box) < 1.3 * radius(box)).all()
        return bool(is_near) and self.problem.defined == fault.defined

    def until(self, duration: float) -> Evidence:
        if duration == math.inf:
            return self.evidence
        return self.evidence | {"start": _shortened(self.evidence["start"], duration)}

    def saturation(self) -> float:
        """The time after which an endless tube hardly grows."""
        tube = check_by_faces(self.problem, self.evidence).tube
        widths = np.maximum.accumulate(tube.rows[1], -1) - np.minimum.accumulate(tube.rows[0], -1)
        return float(tube.times[1 + (widths >= 0.97 * widths[:, -1:]).all(axis=0).argmax()])


def _shortened(piece: dict[str, Any], duration: float) -> dict[str, Any]:
    """The sides move linearly, so the last step can end early."""
    tubes = []
    for tube in (tube for tube in piece["tubes"] if len(tube["times"]) > 1):
        times = [t for t in tube["times"][:-1] if t < duration]
        count, end = len(times), min(duration, tube["times"][len(times)])
        steps = len(tube["times"]) - 1
        sides = numbers(tube["sides"], 2, 2, -1, steps)[..., :count]
        share = (end - times[-1]) / (tube["times"][count] - times[-1])
        if share < 1:
            sides[:, 1, :, -1] += (1 - share) * (sides[:, 0, :, -1] - sides[:, 1, :, -1])
        roots = numbers(tube["roots"], 2, -1, steps)[..., :count]
        restarts = [k for k in tube["restarts"] if k < count]
        own = {"times": [*times, end], "sides": packed(sides), "roots": packed(roots)}
        tubes.append(tube | own | {"restarts": restarts})
    cut = piece.get("cut")
    parts = {"cut": [*cut[:2], *(_shortened(part, duration) for part in cut[2:])]} if cut else {}
    return {"tubes": tubes} | parts
