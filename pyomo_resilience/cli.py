"""The `pyomo-resilience` command."""

from __future__ import annotations

import argparse
import json
import sys
import traceback
from collections.abc import Sequence
from contextlib import redirect_stdout

from .analysis import analyze
from .errors import ModelError
from .index.verdicts import Verdict
from .loading import DEFAULT_NAMES, load_model
from .proof.prover import METHODS
from .report.results import Report

EXIT_CODES = {Verdict.CERTIFIED: 0, Verdict.NOT_CERTIFIED: 1, Verdict.CONDITIONAL: 3}
BAD_INPUT, FAILED, INTERRUPTED = 2, 4, 130


def add_commands(parser: argparse.ArgumentParser) -> None:
    parser.description = "Prove how long a flowsheet survives a fault, and how soon it recovers."
    parser.epilog = (
        "Exit status: 0 certified, 1 not certified, 2 bad input, 3 conditional, 4 failed."
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    demo = commands.add_parser("demo", help="analyse two shipped plants")
    demo.set_defaults(command=_demo)

    analysis = commands.add_parser("analyze", help="analyse an annotated model")
    analysis.add_argument(
        "target",
        metavar="FILE_OR_MODULE[:FUNCTION]",
        help=f"where the model is; FUNCTION defaults to the first of {', '.join(DEFAULT_NAMES)}",
    )
    analysis.add_argument("--json", action="store_true", help="print the report as JSON")
    analysis.add_argument("--method", choices=METHODS, default="auto", help="how bounds are proved")
    analysis.set_defaults(command=_analyze)


def _show(report: Report, args: argparse.Namespace) -> int:
    print(json.dumps(report.to_dict(), indent=2) if args.json else report)
    return EXIT_CODES[report.verdict]


def _analyze(args: argparse.Namespace) -> int:
    with redirect_stdout(sys.stderr):  # what the user's code prints must not spoil the JSON
        report = analyze(load_model(args.target), method=args.method)
    return _show(report, args)


def _demo(args: argparse.Namespace) -> int:
    from .demo import run_demo

    return EXIT_CODES[run_demo()]


def run(args: argparse.Namespace) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # τ and ≤ must not crash a terminal that lacks them
            stream.reconfigure(errors="backslashreplace")
    try:
        return int(args.command(args))
    except ModelError as error:
        print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("Interrupted. Nothing was certified.", file=sys.stderr)
        return INTERRUPTED
    except Exception:  # Python's own status, 1, would read as a verdict
        traceback.print_exc()
        return FAILED


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="pyomo-resilience")
    add_commands(parser)
    return run(parser.parse_args(argv))
