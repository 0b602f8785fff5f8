"""Which scenarios a command line asks for: those of its tables, of a sweep, or of the file."""

import argparse
from collections.abc import Sequence
from typing import Any

from pyomo_resilience.api.assessment import longest_required, sweep
from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.scenarios import Scenario
from pyomo_resilience.reading.scenarios.resolution import scenario_list
from pyomo_resilience.reading.scenarios.sweeps import with_each_failed
from pyomo_resilience.reading.tables.importing import Imported, import_tables

from .console import tell


def read_tables(model: Any, args: argparse.Namespace) -> Imported:
    if args.limits is None and args.causes is None:
        if args.atmosphere or args.time_units:
            raise ModelError(
                "--atmosphere and --time-units go with --limits. Without a table, give "
                "atmosphere= and time_units= to annotate."
            )
        return Imported([])
    tables = import_tables(model, args.limits, args.causes, args.atmosphere, args.time_units)
    for unused in tables.unused:
        tell(f"Not used: {unused.what}.")
    return tables


def swept_or_tabled(model: Any, tables: Imported, args: argparse.Namespace) -> list[Scenario]:
    """The scenarios that take the place of those in the model's file, if any do."""
    if args.sweep or args.pairs:
        if tables.scenarios:
            tell("Not used: the table of causes, whose place the sweep takes.")
        return sweep(
            model,
            pairs=args.pairs,
            alarms=tables.alarms,
            trips=tables.trips,
            reliefs=tables.reliefs,
        )
    return tables.scenarios


def scenarios_asked(
    model: Any, in_the_file: Any, args: argparse.Namespace, kept: Sequence[Scenario] = ()
) -> list[Scenario]:
    """Read the tables onto the model, and return the scenarios, which may be none.

    They join those in `kept`, and replace any there of the same name.
    """
    tables = read_tables(model, args)
    if scenarios := swept_or_tabled(model, tables, args):
        if in_the_file and tables.scenarios:
            tell(f"Not used: the scenarios in {args.target}.")
    elif in_the_file or kept:
        scenarios = scenario_list(in_the_file) if in_the_file else []
        if tables.safeguards:
            tell("The scenarios keep their own alarms and trips. The table's go with --causes.")
    elif tables.safeguards:
        tell("Not used: the tables' safeguards, which go with --causes or --sweep.")
    scenarios = list({each.name: each for each in (*kept, *scenarios)}.values())
    if args.each_failed and scenarios:
        scenarios = with_each_failed(scenarios)
    if scenarios and (args.sweep or args.pairs or args.each_failed):
        tell(f"The sweep has {len(scenarios):,} scenarios.")
    return scenarios


def horizon_asked(
    model: Any, scenarios: list[Scenario], in_the_file: Any, args: argparse.Namespace
) -> Any:
    if (horizon := in_the_file if args.horizon is None else args.horizon) is None:
        horizon = longest_required(model, scenarios)
        tell("The horizon is the longest required time. Set another with --horizon.")
    return horizon
