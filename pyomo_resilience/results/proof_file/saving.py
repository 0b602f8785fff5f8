"""Saves a proof only if `verify` can read it, and otherwise as much of a study as it can."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path

from pyomo_resilience.check.verdicts import Proofs
from pyomo_resilience.errors import CertificateError
from pyomo_resilience.model.legend import Legend
from pyomo_resilience.model.unassessed import Unassessed
from pyomo_resilience.results.rendering.files import write_atomically
from pyomo_resilience.search.scenarios.answer import Answer
from pyomo_resilience.wording import listing

from .fields import TooLong
from .reader import parsed
from .writer import dumps

_REMEDY = (
    "The results stand, and can be written in every other form. For a file, write a long or "
    "deeply nested expression in steps, each a variable with its own equation."
)


def _readable(
    proved: Proofs | Sequence[Answer],
    legend: Legend | None = None,
    errors: Sequence[Unassessed] = (),
) -> bytes:
    """The reader itself applies its limits, so the two sides cannot differ."""
    data = dumps(proved, legend, errors).encode()
    parsed(data)
    return data


def save_report(path: str | os.PathLike[str], proofs: Proofs, legend: Legend) -> None:
    try:
        data = _readable(proofs, legend)
    except CertificateError as error:
        raise CertificateError(f"{_not_written(path, error)} {_REMEDY}") from None
    write_atomically(path, data)


def save_study(
    path: str | os.PathLike[str], answers: Sequence[Answer], errors: Sequence[Unassessed]
) -> None:
    """A part of a study is never put at `path`, where it would be taken for the whole."""
    try:
        data = _readable(answers, errors=errors)
    except CertificateError as error:
        sentences = _not_written(path, error), *_saved_in_parts(Path(path), answers, errors)
        raise CertificateError(" ".join(sentences)) from None
    write_atomically(path, data)


def _not_written(path: str | os.PathLike[str], error: CertificateError) -> str:
    return f"{os.fspath(path)} is not written, since verify would not read it: {error}."


def _saved_in_parts(
    path: Path, answers: Sequence[Answer], errors: Sequence[Unassessed]
) -> Iterator[str]:
    """Writes files beside the path, and says what became of the scenarios."""
    fit = [answer for answer in answers if _fits(answer, ())]
    kept = [error for error in errors if fit and _fits(fit[0], [error])]
    saved = {a.question.scenario.name for a in fit} | {error.scenario.name for error in kept}
    scenarios = [*(a.question.scenario for a in answers), *(error.scenario for error in errors)]
    left_out = [repr(each.name) for each in scenarios if each.name not in saved]
    names = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in count(1))
    files = []
    for data in _parts(fit, kept) if fit else ():
        files.append(next(name for name in names if not os.path.lexists(name)))
        write_atomically(files[-1], data)
    if files:
        which = "other scenarios" if left_out else "scenarios"
        yield f"The {which} are saved in {listing(map(str, files))}. Verify each by itself."
    if left_out:
        yield f"No file can hold {listing(left_out)}. {_REMEDY}"


def _fits(answer: Answer, errors: Sequence[Unassessed]) -> bool:
    try:
        _readable([answer], errors=errors)
    except CertificateError:
        return False
    return True


def _parts(answers: Sequence[Answer], errors: Sequence[Unassessed]) -> Iterator[bytes]:
    """Each of the answers fits in a file by itself. Every file has the errors."""
    try:
        yield _readable(answers, errors=errors)
    except TooLong:
        yield from _parts(answers[: len(answers) // 2], errors)
        yield from _parts(answers[len(answers) // 2 :], errors)
