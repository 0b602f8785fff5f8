"""`read_limits`, which reads tables of limits and causes into a model."""

from __future__ import annotations

import logging
import os
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from pyomo_resilience.errors import ModelError
from pyomo_resilience.model.safeguards import Alarm, Relief, Safeguard, Trip
from pyomo_resilience.model.scenarios import Scenario
from pyomo_resilience.reading.annotation.amounts import time_unit
from pyomo_resilience.reading.annotation.measures.conversion import atmosphere_in_pascal

from .amendments import Amendments
from .cause_rows import scenarios_in
from .columns import CAUSES, LIMITS
from .files import TableFile
from .limit_rows import LimitTable
from .records import Record
from .safeguard_rows import SafeguardTable
from .unused import Unused

_log = logging.getLogger(__name__)


class Imported(NamedTuple):
    scenarios: list[Scenario]
    alarms: Sequence[Alarm] = ()
    trips: Sequence[Trip] = ()
    reliefs: Sequence[Relief] = ()
    unused: Sequence[Unused] = ()

    @property
    def safeguards(self) -> list[Safeguard]:
        return [*self.alarms, *self.trips, *self.reliefs]


def read_limits(
    model: Any,
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    causes: str | os.PathLike[str] | None = None,
    atmosphere: Any = None,
    time_units: Any = None,
) -> list[Scenario]:
    """Set a model's limits and normal bands from a table, and read its scenarios.

    A row goes to the nearest annotated block that holds its variable, or else to its unit. The
    rest of each annotation is kept, and so is a limit whose cell is empty. What is left unused is
    logged, with a warning if it holds numbers. `pyomo-resilience template` writes a workbook.

    Args:
        model: A Pyomo model.
        path: A CSV or xlsx file with the columns Variable, and Safe low or Safe high, or a list
            of files that make up the register together. The manual lists the columns for tags,
            units, alarms, trips, votes, reliefs and their actions. Other columns of text, and any
            headed "Note", are carried into the reports.
        causes: A file with the columns Scenario, Kind, Variable, Units, Low, High and Required.
            Default: the workbook's sheet "Causes", if it has one.
        atmosphere: What a gauge pressure is over, with its unit. Default: the annotation's, or
            else 101.325 kPa.
        time_units: The unit of a model whose time has none.

    Returns:
        The scenarios of the table of causes, each with every safeguard of the first table.

    Raises:
        ModelError: A file cannot be read, or is ambiguous. No annotation is changed.

    Example:
        >>> import pyomo_resilience as pr
        >>> from pyomo_resilience.flowsheets import cooled_reactor
        >>> m = cooled_reactor.annotated()
        >>> lost, *others = pr.read_limits(m, cooled_reactor.LIMITS, causes=cooled_reactor.CAUSES)
        >>> lost.name, list(lost.safeguards)
        ('Loss of cooling', ['TT-101 H', 'TT-101 HH'])
    """
    imported = import_tables(model, path, causes, atmosphere, time_units)
    for unused in imported.unused:
        _log.info("Not used: %s.", unused.what)
    if numbers := [unused.what for unused in imported.unused if unused.has_numbers]:
        warnings.warn(f"These hold numbers that no proof uses: {'; '.join(numbers)}.", stacklevel=2)
    return imported.scenarios


def import_tables(
    model: Any, path: Any, causes: Any, atmosphere: Any = None, time_units: Any = None
) -> Imported:
    """Read the tables and amend the model. With no `path`, only the causes are read."""
    amendments = Amendments(
        model,
        None if atmosphere is None else atmosphere_in_pascal(atmosphere, "atmosphere"),
        None if time_units is None else str(time_unit(time_units, "time_units")),
    )
    paths = list(path) if isinstance(path, list | tuple) else [path]
    files = [] if path is None and causes is not None else [TableFile(p) for p in paths or [None]]
    rows: list[Record] = []
    for file in files:
        rows += file.records(LIMITS, tags=[*amendments.tags, *(row.text("Tag") for row in rows)])
    limits = LimitTable(rows, amendments)
    if files and not limits.has_limits:
        raise ModelError(
            f"{files[0].name}: no row has a safe limit. Fill in Safe low or Safe high."
        )
    guarded = Scenario("The tables").with_safeguards(SafeguardTable(limits).safeguards)
    if causes is None:
        workbooks = (file for file in files if file.is_workbook)
        rows = [row for file in workbooks for row in file.records(CAUSES, is_needed=False)]
    else:
        if all(file.name != str(causes) for file in files):
            files.append(TableFile(causes))
        rows = next(file for file in files if file.name == str(causes)).records(CAUSES)
    scenarios = scenarios_in(rows, limits, guarded)
    if causes is not None and not scenarios:
        raise ModelError(f"{causes}: no row names a scenario. Fill in Scenario, Low and High.")
    amendments.apply()
    unused = [*(each for read in files for each in read.unused()), *limits.unused]
    return Imported(scenarios, guarded.alarms, guarded.trips, guarded.reliefs, unused)
