"""What an assessment's documents say of the scenarios that an error has left with no proof."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from pyomo_resilience.check.verdicts import Verdict
from pyomo_resilience.errors import WorkerError
from pyomo_resilience.model.legend import NONE
from pyomo_resilience.model.unassessed import Unassessed
from pyomo_resilience.results.rendering.document import (
    Block,
    Cell,
    Link,
    Number,
    Status,
    Table,
    Time,
    bulleted,
)
from pyomo_resilience.results.rendering.screen import printable
from pyomo_resilience.results.review import each_once
from pyomo_resilience.wording import listing

OUTCOME = "UNDECIDED (error)"


def reason(error: Unassessed) -> str:
    text = f"Nothing is proved, because of an error. {error}".removesuffix(".") + "."
    if error.is_bad_input or error.is_unsound or error.kind == WorkerError.__name__:
        return text
    return f"{text} Assess this scenario alone for the traceback, and please report it."


def section(errors: Sequence[Unassessed]) -> list[Block]:
    reasons = {printable(error.scenario.name): [reason(error)] for error in errors}
    # The empty entry keeps the names in front of a reason that all of them have.
    return bulleted("Errors", each_once(reasons | {"": []}))


def conclusion(errors: Sequence[Unassessed]) -> str:
    names = listing((repr(printable(error.scenario.name)) for error in errors), 4)
    text = f"An error left {names} with no proof: see Errors."
    if any(error.is_unsound for error in errors):
        text += " A trajectory contradicted a proof, so trust no other result either."
    return text


def with_rows(table: Table, errors: Sequence[Unassessed]) -> Table:
    """A table that has a row for each scenario, with theirs on top."""

    def cell(like: Cell, error: Unassessed) -> Cell:
        match like:
            case Link():
                return Link(error.scenario.name)
            case Verdict():
                return Verdict.NOT_CERTIFIED
            case Status():
                return Status(OUTCOME, "UNDECIDED")
            case Time():
                return Time(NONE, None)
        return Number(NONE) if isinstance(like, Number) else NONE

    rows = [[cell(like, error) for like in table.rows[0]] for error in errors]
    return replace(table, rows=[*rows, *table.rows])
