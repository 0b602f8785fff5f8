"""The files that a command writes. They are checked before the work, since that may take long."""

import argparse
import json
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

from pyomo_resilience.errors import CertificateError, ModelError
from pyomo_resilience.results.rendering.files import check_destination

from .console import tell


def check_outputs(args: argparse.Namespace, *inputs: str | None, also: Iterable[Path] = ()) -> None:
    """Refuse an output that cannot be written, or that is an input or another output."""
    inputs += (*(args.limits or ()), args.causes)
    taken = [Path(name) for text in inputs if text for name in (text, text.rpartition(":")[0])]
    for path in filter(None, (args.html, args.excel, args.csv, args.save, *also)):
        if _is_among(path, taken):
            raise ModelError(f"{path} is named twice, and would be overwritten. Name another file.")
        check_destination(path)
        taken.append(path)


def _is_among(path: Path, others: Iterable[Path]) -> bool:
    """Under any name: a link, or another letter case where the file system ignores it."""
    return any(
        path.resolve() == other.resolve()
        or (path.is_file() and other.is_file() and path.samefile(other))
        for other in others
    )


def deliver(result: Any, report: Any, args: argparse.Namespace) -> None:
    """Print the result and write each file, whatever becomes of the others.

    `report` writes the files, as a Report and an Assessment do.

    Raises:
        Exception: The last failure, once all have been tried. Earlier ones are printed.
    """

    def show() -> None:
        print(json.dumps(result.to_dict(), indent=2) if args.json else result, flush=True)

    writers: list[Callable[[], object]] = [
        partial(write, path)
        for path, write in (
            (args.html, partial(report.to_html, plant=args.plant)),
            (args.excel, partial(report.to_excel, plant=args.plant)),
            (args.csv, report.to_csv),
            (args.save, report.save),  # last, so that it has the proofs that those have made
        )
        if path is not None
    ]
    failures: list[Exception] = []
    for write in (show, *writers):
        try:
            write()
        except BrokenPipeError:  # such as /dev/stdout, whose reader has left
            pass
        except Exception as error:
            failures.append(error)
    # A fault of ours comes last, so that it gets its traceback and its exit status.
    failures.sort(key=lambda error: not isinstance(error, OSError | CertificateError))
    for failure in failures[:-1]:
        tell(f"error: {failure}")
    if failures:
        raise failures[-1]
