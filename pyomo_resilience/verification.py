"""`verify`: a saved proof, checked again."""

from __future__ import annotations

import os
from typing import Any

from .certificate.replay import replay
from .errors import CertificateError
from .extraction.reader import network_of
from .report.results import Report


def verify(path: str | os.PathLike[str], model: Any = None) -> Report:
    """Derive every obligation again from a file that `Report.save` wrote, and check its evidence.

    It needs no model and no solver. The report holds what the evidence proves, whatever the
    verdict: read `.verdict` too.

    Args:
        path: The file.
        model: If given, the proof must be about this model and its annotations as they are now.

    Raises:
        CertificateError: The file cannot be read, claims what it does not prove, or is about
            another model.
    """
    if not isinstance(path, str | os.PathLike):
        raise CertificateError(
            f"verify takes the path of a saved proof, not {type(path).__name__}."
        )
    return Report(replay(path, None if model is None else network_of(model)))
