"""The command's arguments and its exit status. The work is imported only once they are parsed."""

import argparse
import atexit
import gc
import traceback
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from pyomo_resilience.errors import CertificateError, DesignError, ModelError, WorkerError

from .console import console, tell
from .loading import DEFAULT_NAMES, DESIGN_NAMES
from .statuses import BAD_INPUT, FAILED, INTERRUPTED, NO_DESIGN
from .watchdog import exit_after_ctrl_c, has_answered

_TARGET = "FILE_OR_MODULE[:FUNCTION]"
_INTERRUPTED = "Interrupted. Nothing was certified."
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def add_commands(parser: argparse.ArgumentParser) -> None:
    parser.description = "Prove how long a flowsheet survives a fault, and how soon it recovers."
    parser.epilog = (
        "Exit status: 0 certified, 1 not certified, 2 bad input, 3 conditional, 4 failed."
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    demo = commands.add_parser("demo", help="analyse and design the shipped plants")
    demo.set_defaults(command="demo")

    analysis = commands.add_parser("analyze", help="analyse an annotated model")
    _add_target(analysis, DEFAULT_NAMES)
    _add_tables(analysis)
    _add_outputs(analysis)
    analysis.add_argument(
        "--witnesses", action="store_true", help="also search for each unit's worst fault"
    )
    analysis.add_argument("--method", default="auto", help="how bounds are proved: auto or sos")
    _add_effort(analysis)
    _add_workers(analysis)
    analysis.set_defaults(command="analyze")

    study = commands.add_parser("assess", help="prove the scenarios of a model's file or a table")
    _add_target(study, DEFAULT_NAMES)
    _add_study(study)
    study.set_defaults(command="assess")

    design = commands.add_parser("optimize", help="find the best design that is proved safe")
    _add_target(design, DESIGN_NAMES)
    _add_design(design)
    _add_study(design)
    design.set_defaults(command="optimize")

    check = commands.add_parser("verify", help="check a saved proof again, with no solver")
    check.add_argument("file", metavar="FILE", help="written by --save or by save()")
    check.add_argument("--model", metavar=_TARGET, help="check too that the proof is about this")
    _add_tables(check)
    _add_questions(check)
    _add_sweep(check)
    _add_outputs(check, can_save=False)
    check.set_defaults(command="verify", save=None)

    template = commands.add_parser("template", help="write a workbook of limits to fill in")
    _add_target(template, DEFAULT_NAMES)
    template.add_argument(
        "workbook", nargs="?", type=_output_path, metavar="FILE", help="default: limits.xlsx"
    )
    template.add_argument(
        "-o", "--output", "--excel", type=_output_path, metavar="FILE", help="the same"
    )
    template.set_defaults(command="template")


def _add_target(parser: argparse.ArgumentParser, defaults: Sequence[str]) -> None:
    where = "a Python file, a notebook or a module; FUNCTION defaults to the first of "
    parser.add_argument("target", metavar=_TARGET, help=where + ", ".join(defaults))


def _add_study(parser: argparse.ArgumentParser) -> None:
    _add_tables(parser)
    _add_outputs(parser)
    parser.add_argument(
        "--horizon",
        type=_time,
        metavar="TIME",
        help="such as '6 h', a number in the model's unit, or inf; default: the file's horizon, or "
        "else the longest required time, if every scenario has one",
    )
    _add_effort(parser)
    parser.add_argument(
        "--cache", metavar="FOLDER", help="keep each finished proof there, and reuse it next time"
    )
    _add_questions(parser)
    _add_sweep(parser)
    _add_workers(parser)


def _add_design(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--design",
        action="append",
        default=[],
        metavar="NAME[=LO:HI]",
        help="a variable to design, besides those of the model's ResilienceBlock; may be repeated",
    )
    objective = parser.add_mutually_exclusive_group()
    for option in ("--minimize", "--maximize"):
        objective.add_argument(
            option,
            metavar="NAME",
            help="a variable or an Expression; default: the model's objective",
        )
    parser.add_argument("--solver", metavar="NAME", help="a Pyomo solver; default: Ipopt or POUNCE")
    curve = parser.add_mutually_exclusive_group()
    curve.add_argument(
        "--curve",
        nargs="*",
        type=_time,
        metavar="TIME",
        help="also print the cost for other required times, these or else three",
    )
    curve.add_argument(
        "--no-curve", action="store_true", help="leave that out of the page and the workbook"
    )


def _add_tables(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--limits",
        action="append",
        metavar="FILE",
        help="a table of limits and safeguards, as CSV or xlsx; repeat it for several",
    )
    parser.add_argument("--causes", metavar="FILE", help="a table of causes, for scenarios")
    parser.add_argument(
        "--atmosphere", metavar="PRESSURE", help="under the tables' gauge pressures: '95 kPa'"
    )
    parser.add_argument("--time-units", metavar="UNIT", help="of a model whose time has none")


def _add_sweep(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sweep", action="store_true", help="take every single failure instead")
    parser.add_argument("--pairs", action="store_true", help="sweep their pairs as well")
    parser.add_argument(
        "--each-failed",
        action="store_true",
        help="also take each scenario with each of its safeguards failed in turn",
    )


def _add_effort(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--effort",
        type=float,
        default=1.0,
        metavar="N",
        help="multiplies the work that the search for each proof may do; default: 1",
    )


def _add_workers(parser: argparse.ArgumentParser) -> None:
    workers = parser.add_mutually_exclusive_group()
    workers.add_argument("--jobs", type=_count, default=1, metavar="N", help="prove on N processes")
    workers.add_argument("--scheduler", metavar="ADDRESS", help="prove on a Dask cluster")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, got {text!r}")
    return int(text)


def _time(text: str) -> float | str:
    """Parse a time. Text with a unit is kept, to be converted once the model's unit is known."""
    try:
        return float(text)
    except ValueError:
        return text


def _add_outputs(parser: argparse.ArgumentParser, can_save: bool = True) -> None:
    add = partial(parser.add_argument, type=_output_path, metavar="FILE")
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    add("--html", help="write the review's page")
    add("--excel", "--xlsx", help="write it as a workbook")
    parser.add_argument("--plant", metavar="NAME", help="for those two; default: the model's name")
    add("--csv", help="write the table")
    if can_save:
        add("--save", help="write the proof, for verify")


def _output_path(text: str) -> Path:
    path = Path(text)
    if path.is_dir() or not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a file name in a folder that exists")
    return path


def _add_questions(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--review",
        action="store_true",
        help="print each scenario's peak, process safety time and layers, and each safeguard's "
        "longest safe delay",
    )
    for option, what in ("--peak", "greatest"), ("--lowest", "least"):
        parser.add_argument(
            option,
            action="append",
            default=[],
            metavar="NAME",
            help=f"also prove the {what} value of this variable or tag; may be repeated",
        )
    parser.add_argument("--changes", metavar="FILE", help="say what differs from a saved proof")


def run(args: argparse.Namespace) -> int:
    exit_after_ctrl_c(INTERRUPTED, _INTERRUPTED)
    with console():
        return _status_of(args)


def _status_of(args: argparse.Namespace) -> int:
    try:
        from .actions import ACTIONS

        return ACTIONS[args.command](args)
    except (ModelError, CertificateError, OSError, DesignError, WorkerError) as error:
        tell(f"error: {error}")
        if isinstance(error, DesignError):
            return NO_DESIGN
        return FAILED if isinstance(error, WorkerError) else BAD_INPUT
    except KeyboardInterrupt:
        has_answered.set()
        tell(_INTERRUPTED)
        return INTERRUPTED
    except Exception:  # Python's own status, 1, would read as a verdict
        traceback.print_exc()
        return FAILED


def _spare_the_collector() -> None:
    """The libraries make half a million objects that never become garbage.

    By default Python looks through them all several times as they load, and again as it exits.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. With no `argv`, it is this process's own."""
    if argv is None:
        _spare_the_collector()
        exit_after_ctrl_c(INTERRUPTED, _INTERRUPTED)
    parser = argparse.ArgumentParser(prog="pyomo-resilience")
    add_commands(parser)
    with console():
        return _status_of(parser.parse_args(argv))
