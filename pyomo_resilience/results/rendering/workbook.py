"""A document as an xlsx workbook, in which text stays text."""

from __future__ import annotations

import io
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pyomo_resilience.check.verdicts import Verdict

from .document import Amount, Cell, Document, Status, Table, Time, in_words

LONGEST_CELL = 32_000  # Excel holds 32,767 characters
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_NARROWEST, _WIDEST = 12, 72  # characters
_LINE_HEIGHT, _TALLEST = 15, 409  # points
_FILLS = {
    **dict.fromkeys(("CERTIFIED", "SAFE"), "E2F3E6"),
    "CONDITIONAL": "FDF0CF",
    "NOT_CERTIFIED": "FBE4E2",
    "UNDECIDED": "DDE1E8",
    "FAILS": "F4A6A0",
}


def workbook_of(document: Document) -> bytes:
    """Each of its sheets that has rows. The cover, with its place to sign, comes second."""
    results, *others = (_as_sheet(t, document.time_unit) for t in document.sheets if t.rows)
    # Programs read the first sheet to its last row, so its note goes on the cover.
    cover = _cover_sheet(document, results.note)
    return workbook_bytes([replace(results, note=""), cover, *others])


def _as_sheet(table: Table, time_unit: str) -> Table:
    """Each time comes again at the end, as a number to sort and to calculate with."""
    timed = (table.headings[at] for at, x in enumerate(table.rows[0]) if isinstance(x, Time))
    headings = [*table.headings, *(f"{name} [{time_unit or 'model time'}]" for name in timed)]
    return Table(
        table.title,
        [text[:1].upper() + text[1:] if text.isascii() else text for text in headings],  # not τ
        [[*row, *(_finite(x.value) for x in row if isinstance(x, Time))] for row in table.rows],
        table.note,
    )


def _finite(number: float | None) -> float | None:
    return None if number is None or math.isinf(number) else number


def _cover_sheet(document: Document, note: str) -> Table:
    cover = document.cover
    assert cover is not None
    rows: list[Sequence[Cell]] = [
        *cover.facts.items(),
        ("Verdict", document.verdict),
        ("Conclusion", f"{document.conclusion} {document.warning}".strip()),
        *[("How to read the times", note)] * bool(note),
        ("Scope", cover.scope),
        (),
        *((role, "Name, signature and date:\n\n") for role in cover.signatories),
    ]
    return Table("Review", (), rows)


def workbook_bytes(sheets: Sequence[Table]) -> bytes:
    """A sheet for each table, as it is."""
    from openpyxl import Workbook

    book = Workbook()
    book.remove(book.worksheets[0])
    book.properties.creator = "pyomo-resilience"
    for sheet in sheets:
        _fill(book.create_sheet(sheet.title), sheet)
    out = io.BytesIO()
    book.save(out)
    return out.getvalue()


def _fill(page: Any, sheet: Table) -> None:
    from openpyxl.styles import Alignment, Font, PatternFill
    from openpyxl.utils import get_column_letter

    wrapped, bold = (
        Alignment(wrap_text=True, vertical="top"),
        Font(name="Calibri", size=11, bold=True),
    )
    widths: dict[int, int] = {}
    for y, row in enumerate([sheet.headings, *sheet.rows] if sheet.headings else sheet.rows, 1):
        is_header = y == 1 and bool(sheet.headings)
        for x, given in enumerate(row, 1):
            if given is None or given == "":
                continue
            cell = page.cell(y, x)
            _set(cell, given)
            cell.alignment = wrapped
            if is_header or (x == 1 and not sheet.headings):
                cell.font = bold
            if colour := "F0F2F5" if is_header else _colour(given):
                cell.fill = PatternFill("solid", fgColor=colour)
            length = len(cell.value) if isinstance(cell.value, str) else _NARROWEST
            widths[x] = max(widths.get(x, 0), min(length, 16) if is_header else length)
    widths = {x: min(max(width, _NARROWEST), _WIDEST) for x, width in widths.items()}
    for x, width in widths.items():
        page.column_dimensions[get_column_letter(x)].width = 1.15 * width + 2
    for cells in page.iter_rows():  # not every program fits a row to its wrapped text
        texts = ((c.value, widths[c.column]) for c in cells if isinstance(c.value, str))
        if (lines := max((_lines(*each) for each in texts), default=1)) > 1:
            page.row_dimensions[cells[0].row].height = min(_LINE_HEIGHT * lines, _TALLEST)
    if sheet.note:
        y = len(sheet.rows) + 3
        _set(page.cell(y, 1), sheet.note)
        page.cell(y, 1).alignment, page.row_dimensions[y].height = wrapped, 45
        page.merge_cells(start_row=y, end_row=y, start_column=1, end_column=len(sheet.headings))
    if sheet.headings:
        page.freeze_panes, page.print_title_rows = "A2", "1:1"
    page.page_setup.orientation, page.page_setup.fitToHeight = "landscape", 0
    page.sheet_properties.pageSetUpPr.fitToPage = True


def _colour(cell: Cell) -> str | None:
    if isinstance(cell, Status):
        return _FILLS[cell.tone]
    return _FILLS[cell.name] if isinstance(cell, Verdict) else None


def _lines(text: str, width: int) -> int:
    return sum(len(textwrap.wrap(line, width)) or 1 for line in text[:4000].split("\n"))


def _set(cell: Any, given: Cell) -> None:
    if isinstance(given, Amount) and given.value is not None:
        given = given.value
    if isinstance(given, int | float) and math.isfinite(given):
        cell.value = given
        return
    text = _NOT_XML.sub("\ufffd", in_words(given) if isinstance(given, Verdict) else str(given))
    cell.value = text if len(text) <= LONGEST_CELL else f"{text[:LONGEST_CELL]}…"
    cell.data_type = "s"  # openpyxl takes text that begins with = for a formula
    if text.startswith(("=", "+", "-", "@")):
        cell.quotePrefix = True  # so that it stays text when it is edited
