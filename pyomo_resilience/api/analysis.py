"""`analyze`: extraction, then each unit's proofs, then the verdicts."""

from concurrent.futures import Executor
from functools import partial
from typing import Any

from pyomo_resilience.check.bands.case import Cases
from pyomo_resilience.check.verdicts import Proofs
from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.network import Network
from pyomo_resilience.numerics.bounds import boxes
from pyomo_resilience.numerics.bounds.prover import METHODS, Prover
from pyomo_resilience.numerics.intervals import horner, tape
from pyomo_resilience.reading.extraction import last_reading
from pyomo_resilience.reading.extraction.reader import network_of
from pyomo_resilience.reading.scenarios.legends import legend_of
from pyomo_resilience.reading.scenarios.normal_operation import has_a_start, normal_operation
from pyomo_resilience.results.rendering.progress import progress_bar
from pyomo_resilience.results.units.report import Report, with_legend
from pyomo_resilience.search import cache
from pyomo_resilience.search.bands.advice import with_advice
from pyomo_resilience.search.bands.attempts import Attempts
from pyomo_resilience.search.bands.band_edges import inner_edges
from pyomo_resilience.search.bands.missing_ranges import check_ranges
from pyomo_resilience.search.bands.whole_network import prove_all, prove_network

from .assessment import checked_effort


def analyze(
    model: Any,
    *,
    executor: Executor | None = None,
    method: str = "auto",
    witnesses: bool = False,
    effort: float = 1,
) -> Report:
    """Prove how long each annotated unit survives a fault, and how soon it recovers.

    The model is left exactly as it was.

    Args:
        model: A Pyomo model with at least one block annotated.
        executor: Any `concurrent.futures.Executor`, to prove units in parallel.
        method: "sos" proves the index by sums of squares throughout. "auto" solves such a program
            only where interval subdivision has not already settled the bound.
        witnesses: Also search for each unit's worst fault, and set it beside the proved time.
        effort: Multiplies the work that the search may do for a unit with a `start`. A note or a
            reason says when more may help.

    Returns:
        A `Report`: a `UnitResult` for each annotated unit, and the weakest verdict.

    Raises:
        ModelError: The model or an annotation cannot be used.
        SoundnessError: A witness beats a proved time.
        WorkerError: A worker of the executor failed.

    Example:
        >>> import pyomo_resilience as pr
        >>> from pyomo_resilience.flowsheets import two_cstr
        >>> report = pr.analyze(two_cstr.annotated())
        >>> print(report.verdict, round(report["r1"].safety_time, 5), report.time_unit)
        CERTIFIED 0.00255 h
    """
    if method not in METHODS:
        raise ModelError(f"method={method!r} is not known. Use one of {METHODS}.")
    effort = checked_effort(effort)
    if has_a_start(model):
        report = analyze_cycles(model, executor=executor, method=method, effort=effort)
    else:
        report = analyze_network(network_of(model), executor=executor, method=method)
    report = with_legend(report, legend_of(model, report.time_unit))
    return report.with_witnesses() if witnesses else report


def analyze_cycles(
    model: Any,
    *,
    executor: Executor | None = None,
    method: str = "auto",
    is_enough: bool = False,
    effort: float = 1.0,
) -> Report:
    """Analyse a model in which some unit has a `start`.

    With `is_enough`, the search for each such unit stops at its required time.
    """
    from pyomo_resilience.search.cycles.proving import prove_cycles

    network = normal_operation(model)
    by_bands = partial(_by_bands, executor=executor, method=method)
    with progress_bar("Following", len(network.started)) as advance:
        proofs = prove_cycles(network, by_bands, executor, advance, is_enough, effort)
    return Report(
        with_advice(proofs, Attempts(method, derives=False, started=tuple(network.started)))
    )


def clear_cache() -> None:
    """Forget the proofs that `analyze` and `assess` keep, to free memory or to time a first run.

    No result depends on it: a proof is reused only where the problem is exactly the same.

    Example:
        >>> import pyomo_resilience as pr
        >>> pr.clear_cache()
    """
    cache.proofs.clear()
    last_reading.forget()
    for memo in (boxes.compiled, boxes.spans_of, tape.scheduled, horner.nested, inner_edges):
        memo.cache_clear()  # what was compiled for those proofs


def analyze_network(
    network: Network,
    *,
    executor: Executor | None = None,
    method: str = "auto",
    with_remedies: bool = True,
) -> Report:
    """Prove a network. A search that tries many turns `with_remedies` off, to save time."""
    with progress_bar("Proving", len(network)) as advance:
        return Report(prove_network(network, method, executor, advance, with_remedies))


def _by_bands(network: Network, units: list[str], executor: Executor | None, method: str) -> Proofs:
    """Prove the units that have bands, beside others that have a start. No range is derived."""
    prover = Prover(method)
    cases = Cases(network, prover)
    check_ranges(cases, units)
    with progress_bar("Proving", len(units)) as advance:
        findings = prove_all({name: cases.case(name) for name in units}, method, executor, advance)
    return Proofs(cases, method, findings, prover.evidence)
