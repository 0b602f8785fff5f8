"""Keeps the evidence of scenarios and parts in a folder, so that a study goes on where it stopped.

Nothing in the folder is trusted. Evidence is checked whenever it is reused, and a file that is
torn, edited or another problem's only costs a new search.
"""

from __future__ import annotations

import json
import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyomo_resilience.check.reach.flowpipes import EVIDENCE_ERRORS
from pyomo_resilience.check.scenarios.safeguards import check_scenario
from pyomo_resilience.check.tubes.claims import Claims
from pyomo_resilience.errors import ModelError, warn
from pyomo_resilience.model.digests import key_of
from pyomo_resilience.model.problem import Problem
from pyomo_resilience.version import __version__

if TYPE_CHECKING:
    from pyomo_resilience.search.reach.proving import Proof


class ProofFolder:
    """One file for each task. Its name is a digest of the task's whole content and the release."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ModelError(f"cache: expected the path of a folder, got {path!r}.")
        self.path = Path(path)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path).close()
        except OSError as error:
            raise ModelError(
                f"cache: cannot keep files in {path} ({error.strerror}). Name another folder."
            ) from None

    def _file(self, task: Any) -> Path:
        return self.path / f"{key_of((__version__, task)).hex()}.json"

    def has(self, task: Any) -> bool:
        return self._file(task).exists()

    def read(self, task: Any) -> str | None:
        try:
            return self._file(task).read_text(encoding="ascii")
        except (OSError, ValueError):
            return None

    def write(self, task: Any, data: Any) -> None:
        try:
            self._file(task).write_text(json.dumps(data, separators=(",", ":")), "ascii")
        except OSError as error:  # the study itself can still be finished
            warn(f"Proofs are not kept in {self.path}: {error.strerror}.")


def folder_at(path: str | os.PathLike[str] | None) -> ProofFolder | None:
    """A study's folder may have been deleted or have filled up since, or be on another machine."""
    try:
        return ProofFolder(path) if path is not None and os.access(path, os.W_OK) else None
    except ModelError:
        return None


def entries_of(proofs: list[Proof]) -> list[Any]:
    return [[p.evidence, _summary(p.claims), bool(p.needs_more_effort)] for p in proofs]


def _summary(claims: Claims) -> list[Any]:
    return [claims.time_to_limit, claims.response_time, dict(claims.unproved_bounds)]


def checked(problems: list[Problem], text: str) -> list[Proof] | None:
    """The proofs in a file, or None unless its evidence proves all that it did when it was kept."""
    from pyomo_resilience.search.reach.proving import Proof

    proofs = []
    try:
        for problem, (evidence, summary, needs_more) in zip(
            problems, json.loads(text), strict=True
        ):
            if _summary(claims := check_scenario(problem, evidence)) != summary:
                return None
            proofs.append(Proof(evidence, claims, bool(needs_more)))
    except (*EVIDENCE_ERRORS, RecursionError):
        return None
    return proofs
