"""The proofs and the worst runs of single parts, each found once and then reused.

Each is a pure function of its part, and is kept under a digest of that: in the process, and in the
study's folder. So it makes no difference which scenario, or which earlier study, asked first.
"""

from __future__ import annotations

import contextlib
import json
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pyomo_resilience.check.reach.flowpipes import EVIDENCE_ERRORS, numbers
from pyomo_resilience.check.scenarios.parts import CheckedPart
from pyomo_resilience.model.digests import key_of
from pyomo_resilience.model.division import Ends
from pyomo_resilience.model.problem import Evidence, Problem
from pyomo_resilience.search import cache
from pyomo_resilience.search.reach.proving import Proof, one_tube
from pyomo_resilience.search.reach.zonotope_tubes import Accuracy
from pyomo_resilience.search.scenarios.folder import ProofFolder, checked, entries_of
from pyomo_resilience.search.scenarios.safeguards import prove_scenario
from pyomo_resilience.simulation.boxes import nearest_ends
from pyomo_resilience.simulation.scenarios.runs import TubeWitness
from pyomo_resilience.simulation.scenarios.witness_search import WitnessSearch

_Found = TypeVar("_Found")


class Room(NamedTuple):
    """What a tube leaves of a limit's margin."""

    share: float  # the least, of that at the start
    usual: float  # the margin in the middle of the start


class ProvedPart(NamedTuple):
    entry: Evidence  # as `check.scenarios.parts` reads it
    needs_more_effort: bool
    checked: CheckedPart
    rooms: dict[str, Room]  # by limit


class PartProofs:
    def __init__(self, effort: float, is_all_or_nothing: bool, folder: ProofFolder | None) -> None:
        self._effort, self._is_all_or_nothing, self._folder = effort, is_all_or_nothing, folder

    def briefly(self, part: Problem, assumed: dict[str, Ends], accuracy: Accuracy) -> ProvedPart:
        """By one tube, which is all that a unit in normal operation usually needs."""
        return self._proof(part, assumed, accuracy, lambda: one_tube(part, accuracy))

    def fully(
        self,
        part: Problem,
        assumed: dict[str, Ends],
        share: float,
        methods: tuple[str, ...],
        corners: bool,
    ) -> ProvedPart:
        """With that share of the effort. It aims at the time of `worst_run`, with `corners`."""
        how = (effort := share * self._effort), self._is_all_or_nothing, methods, corners

        def search() -> Proof:
            witnesses = WitnessSearch(part, corners=corners)
            return prove_scenario(part, effort, witnesses, self._is_all_or_nothing, methods)

        return self._proof(part, assumed, how, search)

    def worst_run(self, part: Problem, *, corners: bool = True) -> TubeWitness:
        """Of its outcome only `exit_time` and `fired` are kept, to steer a search."""

        def search() -> TubeWitness:
            witnesses = WitnessSearch(part, corners=corners)
            rough, run = witnesses.worst
            rough = replace(rough, exit_time=run.exit_time, fired=run.fired)
            return _read_run(part, _run_data(witnesses.witness() if corners else rough))

        task = "run", part, corners
        return self._recalled(task, search, _run_data, lambda t: _read_run(part, json.loads(t)))

    def _proof(
        self,
        part: Problem,
        assumed: dict[str, Ends],
        how: Any,
        search: Callable[[], Proof],
    ) -> ProvedPart:
        def read(text: str) -> ProvedPart | None:
            proofs = checked([part], text)
            is_whole = proofs and "parts" not in proofs[0].evidence  # as the checker requires
            return _proved(part, assumed, proofs[0]) if proofs and is_whole else None

        def data_of(proved: ProvedPart) -> Any:
            claims = proved.checked.claims
            return entries_of([Proof(proved.entry["proof"], claims, proved.needs_more_effort)])

        return self._recalled(
            ("part", part, assumed, how),
            lambda: _proved(part, assumed, search()),
            data_of,
            read,
        )

    def _recalled(
        self,
        task: Any,
        search: Callable[[], _Found],
        data_of: Callable[[_Found], Any],
        read: Callable[[str], _Found | None],
    ) -> _Found:
        folder, name = self._folder, (key := key_of(task)).hex()
        if (found := cache.proofs.get(key)) is not None:
            if folder is not None and not folder.has(name):
                folder.write(name, data_of(found))
            return found
        if folder is not None and (text := folder.read(name)):
            with contextlib.suppress(*EVIDENCE_ERRORS):
                found = read(text)
        if found is None:
            found = search()
            if folder is not None:
                folder.write(name, data_of(found))
        cache.proofs.put(key, found, 1)
        return found


@np.errstate(all="ignore")
def _proved(part: Problem, assumed: dict[str, Ends], proof: Proof) -> ProvedPart:
    own = CheckedPart.of(part, assumed, proof.claims)
    rooms = {
        name: Room(float(ends[0].min() / usual), float(usual))
        for name, ends in proof.claims.tube.limits.items()
        if ends.size and 0 < (usual := ends[:, 0].mean()) < math.inf
    }
    entry = {
        "states": list(part.plant.rates),
        "assumed": {x: list(ends) for x, ends in assumed.items()},
        "horizon": None if part.horizon == math.inf else part.horizon,
        "proof": proof.evidence,
    }
    return ProvedPart(entry, proof.needs_more_effort, own, rooms)


def _run_data(run: TubeWitness) -> list[Any]:
    return [run.start, run.times, run.free, run.delays, run.before, run.exit_time, run.fired]


def _read_run(part: Problem, data: Any) -> TubeWitness:
    """Each number is put within its range, so that even an edited file gives a real trajectory."""
    start, given, free, delays, before, exit_time, fired = data
    times = numbers(given, -1)
    if times[0] != 0 or (np.diff(times) <= 0).any():
        raise ValueError("the times do not rise from zero")

    def within(values: Any, ends: Any, *shape: int) -> Any:
        return np.clip(numbers(values, *shape), *nearest_ends({"": ends})[:, 0]).tolist()

    events, normal = part.events, part.before.free if part.onset else {}
    return TubeWitness(
        {x: within(start[x], ends) for x, ends in part.start.items()},
        tuple(times.tolist()),
        {w: tuple(within(free[w], ends, len(times))) for w, ends in part.free.items()},
        {
            name: {
                u: min(max(float(numbers(own[u])), 0.0), events[name].delay)
                for u in events[name].actions
            }
            for name, own in delays.items()
        },
        before={w: within(value, normal[w]) for w, value in before.items()},
        exit_time=float(exit_time),
        fired={name: float(time) for name, time in fired.items() if name in events},
    )
