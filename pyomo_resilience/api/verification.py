"""`verify`: a saved proof, checked again."""

import os
from collections.abc import Iterable
from functools import partial
from typing import Any

from pyomo_resilience.errors import CertificateError, ModelError
from pyomo_resilience.model.scenarios import Scenario
from pyomo_resilience.reading.extraction.reader import network_of
from pyomo_resilience.reading.scenarios.comparison import differences
from pyomo_resilience.reading.scenarios.legends import legend_of
from pyomo_resilience.reading.scenarios.normal_operation import has_a_start, normal_operation
from pyomo_resilience.reading.scenarios.questions import questions_of
from pyomo_resilience.reading.scenarios.resolution import ModelNames, scenario_list
from pyomo_resilience.results.proof_file.assessment_reader import AssessmentReader
from pyomo_resilience.results.proof_file.reader import read, rejecting
from pyomo_resilience.results.scenarios.assessment import Assessment
from pyomo_resilience.results.units.report import Report
from pyomo_resilience.wording import listing

from .assessment import reread


def verify(
    path: str | os.PathLike[str], model: Any = None, *, scenarios: Iterable[Scenario] | None = None
) -> Any:
    """Derive every obligation again from a saved proof, and check its evidence.

    It needs no model and no solver, and searches for no proof, unless the file is from an older
    release. That file's claims are proved again, and one that is not opens as NOT_CERTIFIED.

    Args:
        path: The file.
        model: If given, the proof must be about this model and its annotations as they are now.
        scenarios: If given with the model, such as those of `read_limits`, the proof must be an
            assessment of exactly these.

    Returns:
        A `Report` or an `Assessment`, whichever was saved. It holds what the evidence proves,
        whatever the verdict: read `.verdict` too.

    Raises:
        CertificateError: The file cannot be read, claims what it does not prove, or is about
            another model.

    Example:
        >>> import pyomo_resilience as pr
        >>> from pyomo_resilience.flowsheets import two_cstr
        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     pr.analyze(two_cstr.annotated()).save(f"{folder}/proof.json")
        ...     pr.verify(f"{folder}/proof.json", two_cstr.annotated())
        <Report: CERTIFIED, 2 units>
    """
    if not isinstance(path, str | os.PathLike):
        raise CertificateError(
            f"verify takes the path of a saved proof, not {type(path).__name__}."
        )
    if scenarios is not None:
        if model is None:
            raise ModelError("Scenarios are read onto a model. Give verify the model too.")
        check_scenarios(path, found := verify(path, model), model, scenario_list(scenarios))
        return found
    with rejecting(path):
        saved = read(path)
        if isinstance(saved, AssessmentReader):
            if model is None:
                return Assessment(saved.verified(), errors=saved.errors)
            # an unusable model raises ModelError, and does not reject the file
            ModelNames.of(model)
            answers = saved.verified(partial(questions_of, model))
            return Assessment(answers, reread(model), errors=saved.errors)
        if model is None:
            return Report(saved.verified(), legend=saved.legend)
        network = normal_operation(model) if has_a_start(model) else network_of(model)
        return Report(saved.verified(network), legend=legend_of(model, network.time_unit))


def check_scenarios(
    path: str | os.PathLike[str], verified: Any, model: Any, scenarios: list[Scenario]
) -> None:
    """Reject a verified proof unless it is an assessment of exactly these scenarios."""
    with rejecting(path):
        if not isinstance(verified, Assessment):
            raise CertificateError("it holds a report of analyze, and no scenarios")
        saved = [result.scenario for result in verified.values()]
        if found := list(differences(model, saved, scenarios, verified.time_unit)):
            raise CertificateError(
                f"the proof is not of the scenarios as they are stated now: {listing(found)}. "
                "State them as they were assessed, with the same tables or sweep, or assess again"
            )
