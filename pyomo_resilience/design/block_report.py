"""A block as text, in the layout of IDAES's reports."""

import textwrap
from collections.abc import Sequence
from typing import Any

from pyomo.core import Constraint, Var, value

from .tubes.moving_starts import start_text

_WIDTH = 84
_COLUMNS = ("d", "tau", "phi", "eta", "a", "b", "z", "delta")


def aligned(rows: Sequence[Sequence[str]], names: int) -> list[str]:
    """Lay rows out as a table, with the first `names` columns to the left and the rest right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if at < names else cell.rjust(width)
            for at, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def block_text(block: Any, with_counts: bool, staleness: str | None) -> str:
    tables = [*_index_table(block), *_rows_table(block)]
    moved = [f"{unit} starts in {start_text(at)}." for unit, at in block.adopted_starts().items()]
    return _framed(block, tables, with_counts, [*moved, staleness])


def _index_table(block: Any) -> list[str]:
    rows = [["unit", "barrier", *_COLUMNS]]
    for key in block.component("barriers") or ():
        numbers = (value(block.component(name)[key], exception=False) for name in _COLUMNS)
        rows.append([*key, *("-" if x is None else f"{x + 0.0:.4g}" for x in numbers)])
    return aligned(rows, 2) if rows[1:] else []


def _rows_table(block: Any) -> list[str]:
    """Of scenarios and starts, which have no index to tabulate."""
    if block.component("needs_optimize") is not None:
        return textwrap.wrap(f"No solver can be called yet: {block.unproved.text}", _WIDTH)
    if block.component("in_proved_box") is None:
        return []
    if not (block.in_proved_box or block.component("in_parameter_range")):
        return ["The model is held at the design that was certified."]
    rows = [["scenario", "limit", "slack"]]
    for (scenario, limit, _), row in block.survives.items():
        level = value(row.body, exception=False)
        rows.append([scenario, limit, "-" if level is None else f"{level - row.lb:.4g}"])
    box = [["in the proved box", "from", "to"]]
    box += [[name, f"{lo:.6g}", f"{hi:.6g}"] for name, (lo, hi) in block.proved_box.items()]
    return [*(aligned(rows, 2) + [""] if rows[1:] else []), *aligned(box, 1)]


def _framed(block: Any, table: list[str], with_counts: bool, notes: list[str | None]) -> str:
    width = max(_WIDTH, *map(len, table))
    lines = ["", "=" * width, f"Resilience : {block.name}"]
    if with_counts:
        free = sum(not data.fixed for data in block.component_data_objects(Var))
        equalities = sum(c.equality for c in block.component_data_objects(Constraint, active=True))
        lines.append(f"    Local Degrees of Freedom: {free - equalities}")
    lines += ["-" * width, *table]
    for note in filter(None, (*notes, *block.assumptions)):
        lines += ["", *textwrap.wrap(note, width)]
    return "\n".join([*lines, "=" * width])
