"""What each subcommand does."""

import argparse
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from pyomo_resilience.api.analysis import analyze
from pyomo_resilience.api.assessment import assess
from pyomo_resilience.api.verification import check_scenarios, verify
from pyomo_resilience.check.verdicts import Verdict
from pyomo_resilience.design.optimization import optimize
from pyomo_resilience.design.result import second_file
from pyomo_resilience.errors import ModelError
from pyomo_resilience.reading.scenarios.resolution import scenario_list, span_of_time
from pyomo_resilience.reading.scenarios.sweeps import with_each_failed
from pyomo_resilience.reading.tables.template import template_sheets
from pyomo_resilience.results.rendering.document import Table
from pyomo_resilience.results.rendering.files import write_atomically
from pyomo_resilience.results.rendering.terminal import wrapped
from pyomo_resilience.results.rendering.workbook import workbook_bytes
from pyomo_resilience.results.scenarios.assessment import Assessment, errors_of
from pyomo_resilience.results.units.report import Report
from pyomo_resilience.wording import listing

from .answers import answered, refuse_questions
from .console import tell
from .demo import run_demo
from .design_outputs import DesignOutputs
from .design_problem import posed_model
from .executors import executor_for
from .loading import load_model, load_study
from .outputs import check_outputs, deliver
from .statuses import BAD_INPUT, FAILED
from .studies import horizon_asked, read_tables, scenarios_asked, swept_or_tabled

EXIT_CODES = {Verdict.CERTIFIED: 0, Verdict.NOT_CERTIFIED: 1, Verdict.CONDITIONAL: 3}


def _deliver(result: Any, report: Report | Assessment, args: argparse.Namespace) -> int:
    """Print the result, write the requested files, and return the exit status."""
    deliver(result, report, args)
    return EXIT_CODES[report.verdict]


def _analyze(args: argparse.Namespace) -> int:
    check_outputs(args, args.target)
    with redirect_stdout(sys.stderr):  # what the user's code prints must not spoil the JSON
        model = load_model(args.target)
        tables = read_tables(model, args)
        if tables.safeguards or tables.scenarios:
            tell("Not used: the tables' safeguards and causes, which are for assess.")
        with executor_for(args.jobs, args.scheduler) as executor:
            report = analyze(
                model,
                executor=executor,
                method=args.method,
                witnesses=args.witnesses,
                effort=args.effort,
            )
    return _deliver(report, report, args)


def _assess(args: argparse.Namespace) -> int:
    check_outputs(args, args.target)
    with redirect_stdout(sys.stderr):
        model, in_the_file, horizon = load_study(args.target)
        if not (scenarios := scenarios_asked(model, in_the_file, args)):
            raise ModelError(
                f"{args.target} has no scenarios. Put a list of Scenario in it under that name, "
                "or pass --causes or --sweep."
            )
        horizon = horizon_asked(model, scenarios, horizon, args)
    with executor_for(args.jobs, args.scheduler) as executor:  # which the review uses too
        with redirect_stdout(sys.stderr):
            study = assess(
                model,
                scenarios,
                horizon=horizon,
                effort=args.effort,
                executor=executor,
                cache=args.cache,
            )
        status = _deliver(answered(study, args), study, args)
    if not (errors := errors_of(study)):
        return status
    names = listing((repr(error.scenario.name) for error in errors), 3)
    tell(f"error: nothing is proved of {names}. {errors[0]}")
    return BAD_INPUT if all(error.is_bad_input for error in errors) else FAILED


def _optimize(args: argparse.Namespace) -> int:
    check_outputs(args, args.target)
    for time in args.curve or ():
        span_of_time(time, None, "--curve")
    with redirect_stdout(sys.stderr):
        model, has_scenarios = posed_model(args)
    seconds = [second_file(path) for path in (args.save, args.csv) if path]
    if has_scenarios:
        check_outputs(args, args.target, also=seconds)
    else:
        refuse_questions(args)
    with executor_for(args.jobs, args.scheduler) as executor:  # which the cost curve uses too
        with redirect_stdout(sys.stderr):
            result = optimize(
                model, solver=args.solver, effort=args.effort, executor=executor, cache=args.cache
            )
        if seconds and result.report is not None and has_scenarios:
            tell(f"The scenarios go to {' and '.join(map(str, seconds))}.")
        outputs = DesignOutputs(result, args, executor)
        deliver(outputs, outputs, args)
    return EXIT_CODES[result.verdict]


def _verify(args: argparse.Namespace) -> int:
    check_outputs(args, args.file, args.model)
    if (
        args.limits or args.causes or args.sweep or args.pairs or args.each_failed
    ) and not args.model:
        raise ModelError("A table or a sweep is read onto a model. Pass --model too.")
    with redirect_stdout(sys.stderr):
        report = _verified_on_the_model(args) if args.model else verify(args.file)
    tell(f"{args.file}: every claim below follows from its evidence.")
    return _deliver(answered(report, args), report, args)


def _verified_on_the_model(args: argparse.Namespace) -> Report | Assessment:
    model, in_the_file, _ = load_study(args.model)
    tables = read_tables(model, args)
    verified = verify(args.file, model)
    if isinstance(verified, Assessment):
        stated = swept_or_tabled(model, tables, args)
        if args.each_failed:
            stated = with_each_failed(stated or scenario_list(in_the_file))
        if not stated:
            # Compare with the file's scenario of the same name, or else use the table's safeguards.
            own = {s.name: s for s in scenario_list(in_the_file)} if in_the_file else {}
            saved = [result.scenario for result in verified.values()]
            if args.limits:
                saved = [s.with_safeguards(tables.safeguards) for s in saved]
            stated = [own.get(scenario.name, scenario) for scenario in saved]
        check_scenarios(args.file, verified, model, stated)
    return verified


def _template(args: argparse.Namespace) -> int:
    path = args.workbook or args.output or Path("limits.xlsx")
    if path.exists():
        raise ModelError(f"{path} exists, and may hold your work. Name another file, or remove it.")
    if path.suffix.lower() != ".xlsx":
        raise ModelError(f"The template is a workbook. End its name with .xlsx, unlike {path}.")
    with redirect_stdout(sys.stderr):
        model = load_model(args.target)
    write_atomically(path, workbook_bytes([Table(*sheet) for sheet in template_sheets(model)]))
    print(wrapped(f"Wrote {path}. Fill in its sheets Limits and Causes, then run:"))
    print(f"  pyomo-resilience assess {_quoted(args.target)} --limits {_quoted(str(path))}")
    return 0


def _quoted(name: str) -> str:
    return f'"{name}"' if " " in name else name


def _demo(args: argparse.Namespace) -> int:
    return EXIT_CODES[run_demo()]


# By the subcommand's name. Each returns the exit status.
ACTIONS = {
    "demo": _demo,
    "analyze": _analyze,
    "assess": _assess,
    "optimize": _optimize,
    "verify": _verify,
    "template": _template,
}
