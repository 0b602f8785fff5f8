"""A document as plain text, laid out by rich for the current `Screen`.

rich is given only `Text` objects, in which it reads no markup, and only the characters of what it
lays out are kept. So the text is the same on a terminal, in a pipe and in a notebook.
"""

import io
import re
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import groupby

from rich.cells import cell_len
from rich.console import Console, JustifyMethod
from rich.table import Table as Grid
from rich.text import Text

from .document import (
    Block,
    Bullets,
    Definitions,
    Document,
    Entry,
    Paragraph,
    Section,
    Status,
    Table,
)
from .screen import Screen, printable, screen

_GAP = 2  # spaces between columns
_COMPARISON = re.compile(r"(?:[≤≥]|[<>]=) \S+(?: \S+$)?")  # stays on one line with its value
_TIE = "\ue000"  # stands for a space at which no line may break; `printable` leaves none in a text


def terminal_text(document: Document) -> str:
    """The verdict comes last, where the eye is when the printing stops."""
    closing = Paragraph(f"{document.verdict}. {document.conclusion} {document.warning}".strip())
    return blocks_text([*document.body, closing])


def blocks_text(blocks: Sequence[Block]) -> str:
    return "\n\n".join(text for block in blocks for text in _texts(block))


def _texts(block: Block) -> Iterator[str]:
    """Pictures and diagrams have none."""
    match block:
        case Paragraph(text):
            yield wrapped(text)
        case Bullets(items):
            yield from (wrapped(item, "  - ", "    ") for item in items)
        case Definitions(items):
            yield from _texts(Bullets([f"{term}: {text}" for term, text in items]))
        case Table():
            yield from _table_texts(block)
            yield from [wrapped(block.note)] if block.note else []
        case Section(title, body):
            yield "\n".join([wrapped(title), *(text for part in body for text in _texts(part))])
        case Entry(name, verdict, body):
            yield from _texts(Section(f"{name}: {verdict}", body))


def wrapped(text: str, first: str = "", later: str = "", on: Screen | None = None) -> str:
    """With an indent for the first line and one for the others.

    A word is broken only if no line could hold it.
    """
    on = on or screen()
    text = on.spelled(printable(text))
    if len(first) + cell_len(text) <= on.width:
        return (first + text).rstrip()
    lines = Text(text).wrap(_console(), on.width - max(len(first), len(later)))
    return first + f"\n{later}".join(line.plain.rstrip() for line in lines)


def _table_texts(table: Table) -> Iterator[str]:
    """One that is too wide is cut into several, which each begin with the first column.

    The second column, the numbers and the outcome come first. rich would narrow every column.
    """
    on, numbers = screen(), table.number_columns
    rows = [table.headings, *table.rows] if table.headings else table.rows
    cells = [[on.spelled(printable(str(cell))) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

    def span(columns: Sequence[int]) -> int:
        return sum(widths[at] for at in columns) + _GAP * (len(columns) - 1)

    if span(range(len(widths))) > on.width:
        widths[0] = min(widths[0], on.width // 2)
        widths[1:] = [min(width, on.width - widths[0] - _GAP) for width in widths[1:]]
    results = {*numbers, *(at for at, cell in enumerate(rows[-1]) if isinstance(cell, Status))}
    parts = [[0]]
    for at in sorted(range(1, len(widths)), key=lambda at: (at > 1, at not in results)):
        if span([*parts[-1], at]) > on.width:
            parts.append([0])
        parts[-1].append(at)
    for part in map(sorted, parts):
        columns = {at: widths[at] for at in part}
        if table.headings:
            rule = on.spelled("─") * span(part)
            lines = [*_grid(cells[:1], columns, numbers), rule, *_grid(cells[1:], columns, numbers)]
        else:
            lines = _grid(cells, columns, numbers)
        yield "\n".join(lines)


def _grid(rows: Sequence[Sequence[str]], widths: dict[int, int], right: list[int]) -> list[str]:
    """The lines of the columns in `widths`. Those in `right` are aligned to the right."""
    grid = Grid(box=None, show_header=False, padding=(0, _GAP, 0, 0))
    for at, width in widths.items():
        side: JustifyMethod = "right" if at in right else "left"
        grid.add_column(width=width, justify=side, overflow="fold")

    def fits(row: Sequence[str]) -> bool:
        return all(cell_len(row[at]) <= width for at, width in widths.items())

    for is_one_line, run in groupby(rows, fits):
        if is_one_line:  # rich's time goes by the cell, so a run of such rows is given as one
            together = list(run)
            grid.add_row(*(Text("\n".join(row[at] for row in together)) for at in widths))
        else:
            for row in run:
                grid.add_row(*(Text(_tied(row[at])) for at in widths))
    options = _console().options.update_width(sum(widths.values()) + _GAP * len(widths))
    lines = _console().render_lines(grid, options, pad=False)
    return ["".join(piece.text for piece in line).replace(_TIE, " ").rstrip() for line in lines]


def _tied(text: str) -> str:
    return _COMPARISON.sub(lambda found: found[0].replace(" ", _TIE), text)


@cache
def _console() -> Console:
    """It only lays text out, and prints nothing."""
    return Console(file=io.StringIO(), force_jupyter=False, legacy_windows=False)
