"""Proves a whole network: as it is stated, then with derived ranges where those prove more."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor

import numpy as np

from pyomo_resilience.check.bands.case import Case, Cases
from pyomo_resilience.check.bands.findings import Failure, Findings
from pyomo_resilience.check.verdicts import Proofs
from pyomo_resilience.model.derived import derived_of, with_derived
from pyomo_resilience.model.network import Network
from pyomo_resilience.numerics.bounds.prover import Prover
from pyomo_resilience.search.scheduling import known_result, run_all

from .advice import with_advice
from .attempts import LEAKS, WITHOUT_A_TIME, Attempt, Attempts
from .derived_ranges import defined_ranges, holding, lost_bounds, with_invariants
from .missing_ranges import first_missing, refusal, tried_envelope
from .planning import prove

_MOST_DERIVED = 6  # units for which invariants are searched for


def prove_all(
    cases: Mapping[str, Case], method: str, executor: Executor | None, advance: Callable[[], None]
) -> dict[str, Findings]:
    tasks = {name: (case, method) for name, case in cases.items()}
    return run_all(_prove_unit, tasks, executor, advance, is_batched=True)


def known_findings(case: Case) -> Findings | None:
    """What an earlier analysis proved of just this case, if it is still in the cache."""
    return known_result(_prove_unit, (case, "auto"))


def _prove_unit(task: tuple[Case, str]) -> Findings:
    return prove(*task)


@np.errstate(all="ignore")  # samples may well fall on a pole
def prove_network(
    network: Network,
    method: str,
    executor: Executor | None,
    advance: Callable[[], None],
    with_remedies: bool,
) -> Proofs:
    """Prove every unit, adding derived ranges where they help, and then advice.

    Without `with_remedies`, a network that fails gets neither invariants nor advice.
    """

    def proved(network: Network) -> Proofs:
        nonlocal advance
        cases, prover = prepared(network)
        tasks = {name: cases.case(name) for name in network}
        findings, advance = prove_all(tasks, method, executor, advance), lambda: None
        return Proofs(cases, method, findings, prover.evidence)

    def prepared(network: Network) -> tuple[Cases, Prover]:
        if id(network) not in known:
            prover = Prover(method)
            known[id(network)] = Cases(network, prover), prover
        return known[id(network)]

    def better(old: Proofs, network: Network) -> Proofs:
        new = proved(network)
        return new if _attempt(new).flaws() < _attempt(old).flaws() else old

    # Keyed by the network's id, which stays unique because each Cases keeps its network alive.
    known: dict[int, tuple[Cases, Prover]] = {}
    attempts, stated = Attempts(method), network
    cases = prepared(stated)[0]
    network = with_derived(stated, holding(stated, lost_bounds(stated, cases)))
    if first_missing(prepared(network)[0]):
        network = _with_every_range(network, lambda each: prepared(each)[0], attempts)
    best = proved(network)
    if not any(_attempt(best).flaws()):
        return best
    if network is not stated and not first_missing(cases):
        best = better(best, stated)
    if _attempt(best).count(WITHOUT_A_TIME) and (roots := defined_ranges(best.network, best.cases)):
        best = better(best, with_derived(best.network, roots))
    before = _attempt(best)
    if not with_remedies and before.count(list(Failure)):
        return best
    troubled = [name for name in best.network if before.count([*Failure, *LEAKS], [name])]
    found = (with_invariants(before, name, attempts) for name in troubled[:_MOST_DERIVED])
    if spans := [span for after in found if after for span in derived_of(after.network)]:
        best = better(best, with_derived(best.network, spans))
    return with_advice(best, attempts)


def _attempt(proofs: Proofs) -> Attempt:
    return Attempt(proofs.network, proofs.cases, proofs.findings)


def _with_every_range(
    network: Network, cases_of: Callable[[Network], Cases], attempts: Attempts
) -> Network:
    """Derive the missing ranges, or refuse the model.

    The model's own bounds come first. Invariants come last, since a plain envelope assumes less.
    """
    for given in (lost_bounds, defined_ranges):
        network = with_derived(network, given(network, cases_of(network)))
        if not first_missing(cases_of(network)):
            return network
    for _ in range(_MOST_DERIVED):
        if (missing := first_missing(cases := cases_of(network))) is None:
            return network
        if remedy := tried_envelope(cases, *missing, attempts):
            raise refusal(cases, *missing, remedy)
        if (after := with_invariants(Attempt(network, cases, {}), missing[0], attempts)) is None:
            break
        network = after.network
    if missing := first_missing(cases := cases_of(network)):
        raise refusal(cases, *missing, None)
    return network
