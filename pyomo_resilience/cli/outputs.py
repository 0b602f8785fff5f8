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

# The options that make further proofs of scenarios, which may take longer than the first did.
_PROVE_MORE = ("html", "excel", "csv", "json", "review", "peak", "lowest", "curve")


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


def _saves_first_too(args: argparse.Namespace) -> bool:
    """Whether to keep the finished proofs on disk meanwhile, in case the command is ended."""
    if args.save is None or "review" not in args or not any(map(vars(args).get, _PROVE_MORE)):
        return False
    is_a_pipe = args.save.exists() and not args.save.is_file()
    return not (is_a_pipe or (args.changes and _is_among(args.save, [Path(args.changes)])))


def deliver(result: Any, report: Any, args: argparse.Namespace) -> None:
    """Print the result and write each file, whatever becomes of the others.

    `report` writes the files, as a Report and an Assessment do.

    Raises:
        Exception: The last failure, once all have been tried. Earlier ones are printed.
    """

    def show() -> None:
        print(json.dumps(result.to_dict(), indent=2) if args.json else result, flush=True)

    writers: list[Callable[[], object]] = [show]
    writers += [
        partial(write, path)
        for path, write in (
            (args.html, partial(report.to_html, plant=args.plant)),
            (args.excel, partial(report.to_excel, plant=args.plant)),
            (args.csv, report.to_csv),
            (args.save, report.save),  # last, so that it has the proofs that those have made
        )
        if path is not None
    ]
    failed: dict[object, Exception] = {}
    if _saves_first_too(args):
        writers.insert(0, writers[-1])
    for write in (each for each in writers if each not in failed):
        try:
            write()
        except BrokenPipeError:  # such as /dev/stdout, whose reader has left
            pass
        except Exception as error:
            failed[write] = error
    # A fault of ours comes last, so that it gets its traceback and its exit status.
    failures = sorted(failed.values(), key=lambda e: not isinstance(e, OSError | CertificateError))
    for failure in failures[:-1]:
        tell(f"error: {failure}")
    if failures:
        raise failures[-1]
