"""Proves a scenario again without the safeguards that cannot have shortened its true time.

Each alarm and trip changes the steps and cuts of a search, and so what it happens to prove. The
second search is the one that the scenario would have had without them, so they never lower a time.
"""

from __future__ import annotations

from pyomo_resilience.check.scenarios.safeguards import extended, harmful, without
from pyomo_resilience.model.problem import Problem
from pyomo_resilience.search.reach.proving import METHODS, Proof, prove
from pyomo_resilience.simulation.scenarios.witness_search import WitnessSearch

_BRIEF = 0.1  # of the effort


def _dispensable(problem: Problem, witnesses: WitnessSearch, time: float) -> list[str]:
    """The harmless events, or else those that no run fires within the time that is proved."""
    events = problem.events
    if harmless := events.keys() - harmful(problem, events):
        return sorted(harmless)
    if problem.onset is not None:
        return []
    runs = witnesses.runs
    return [
        name
        for name in events
        if all(name not in run.fired or run.fired[name] > time for run in runs)
    ]


def prove_scenario(
    problem: Problem,
    effort: float,
    witnesses: WitnessSearch,
    is_all_or_nothing: bool = False,
    methods: tuple[str, ...] = METHODS,
) -> Proof:
    """Its evidence is for `check_scenario`.

    With `is_all_or_nothing`, only the horizon is of use. The search without the harmless events
    can prove that as well as the first, so the first is brief.
    """
    is_brief = is_all_or_nothing and problem.events.keys() - harmful(problem, problem.events)
    share = _BRIEF if is_brief else 1
    own = prove(problem, effort=effort * share, witnesses=witnesses, methods=methods)
    time = own.claims.time_to_limit
    wanted = problem.horizon if is_all_or_nothing else time
    if time >= problem.horizon or not (names := _dispensable(problem, witnesses, wanted)):
        return own
    easier = without(problem, names)
    if not easier.plant.rates:
        return own
    other = prove_scenario(easier, effort, WitnessSearch(easier), is_all_or_nothing, methods)
    if other.claims.time_to_limit <= time:
        return own
    given = {"names": names, "evidence": other.evidence}
    claims = extended(problem, given, own.claims)
    if claims is own.claims:
        return own
    return Proof(own.evidence | {"without": given}, claims, other.needs_more_effort)
