"""`analyze`: extraction, then each unit's proofs, then the verdicts."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Any

from .errors import ModelError
from .extraction.reader import network_of
from .index.case import Cases
from .index.proofs import Proofs
from .index.scheduling import prove_all
from .index.suggestions import check_ranges, suggest_envelopes
from .network.plant import Network
from .proof.prover import METHODS, Prover
from .report.progress import progress_bar
from .report.results import Report


def analyze(
    model: Any, *, executor: Executor | None = None, method: str = "auto", witnesses: bool = False
) -> Report:
    """Prove how long each annotated unit survives a fault, and how soon it recovers.

    The model is left exactly as it was.

    Args:
        model: A Pyomo model with at least one block annotated.
        executor: Any `concurrent.futures.Executor`, to prove units in parallel.
        method: "sos" proves the index by sums of squares throughout. "auto" solves such a program
            only where interval subdivision has not already settled the bound.
        witnesses: Also search for each unit's worst fault, and set it beside the proved time.

    Raises:
        ModelError: The model or an annotation cannot be used.
        SoundnessError: A witness beats a proved time.
    """
    if method not in METHODS:
        raise ModelError(f"method={method!r} is not known. Use one of {METHODS}.")
    report = analyze_network(network_of(model), executor=executor, method=method)
    return report.with_witnesses() if witnesses else report


def analyze_network(
    network: Network, *, executor: Executor | None = None, method: str = "auto"
) -> Report:
    prover = Prover(method)
    cases = Cases(network, prover)
    check_ranges(cases)
    with progress_bar("Proving", len(network)) as advance:
        findings = prove_all(
            {name: cases.case(name) for name in network}, method, executor, advance
        )
    findings = suggest_envelopes(cases, findings)
    return Report(Proofs(cases, method, findings, prover.evidence))
