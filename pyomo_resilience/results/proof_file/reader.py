"""Opens a proof file of any version, which may hold anything."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from pyomo_resilience.errors import CertificateError
from pyomo_resilience.model.unassessed import Unassessed
from pyomo_resilience.search.scenarios.answer import Answer

from .assessment_reader import AssessmentReader
from .fields import bytes_of, loads
from .header import VERSION, is_assessment, read_version
from .migration import migrated
from .report_reader import ReportReader
from .sharing import written_out


def read(path: str | os.PathLike[str]) -> ReportReader | AssessmentReader:
    """The file, parsed. Nothing in it may be believed before its `verified` has returned."""
    return parsed(bytes_of(path))


def parsed(data: bytes) -> ReportReader | AssessmentReader:
    top = loads(data)
    if read_version(top) < VERSION:
        return migrated(top)
    if is_assessment(top):
        return AssessmentReader(written_out(top, len(data)))
    return ReportReader(top)


def verified_study(path: str | os.PathLike[str]) -> tuple[list[Answer], list[Unassessed]]:
    """The answers of a saved assessment, and its scenarios that have none."""
    with rejecting(path):
        if not isinstance(saved := read(path), AssessmentReader):
            raise CertificateError("it holds a report of analyze, and no scenarios")
        return saved.verified(), saved.errors


@contextmanager
def rejecting(path: str | os.PathLike[str]) -> Iterator[None]:
    """Names the file in whatever is wrong with it."""
    try:
        yield
    except CertificateError as error:
        raise CertificateError(f"{os.fspath(path)} is rejected: {error}.") from None
    except (ArithmeticError, RecursionError, MemoryError) as error:
        raise CertificateError(
            f"{os.fspath(path)} is rejected: its equations are undefined or too large ({error})."
        ) from None
