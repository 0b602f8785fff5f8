"""A workbook's sheets, with formulas by their saved values."""

from __future__ import annotations

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from ..errors import ModelError
from ..wording import first_line
from .sheets import (
    MAX_COLUMNS,
    MAX_ROWS,
    MAX_UNPACKED_BYTES,
    Cell,
    Line,
    Sheet,
    Unreadable,
    too_large,
)

_MERGED = re.compile(rb"""mergeCell +ref=["']([A-Z]{1,3}[0-9]+:[A-Z]{1,3}[0-9]+)["']""")
_NEVER_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_LITERAL = re.compile(r'"[^"]*"|\\.')  # in a number's format


@contextmanager
def _opening(where: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which are not read
            yield
    except ModelError:
        raise
    except Exception as error:  # a damaged file raises many kinds
        raise ModelError(
            f"{where} is damaged, or is no xlsx workbook ({first_line(error)[:80]}). Save it again "
            "as xlsx or as CSV."
        ) from None


def sheets_of(data: bytes, where: str) -> list[Sheet]:
    from openpyxl import load_workbook

    with _opening(where):
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise too_large(f"{where}, unpacked,", f"{MAX_UNPACKED_BYTES >> 20} MiB")
        values, formulas = (
            load_workbook(io.BytesIO(data), read_only=True, data_only=only, keep_links=False)
            for only in (True, False)
        )
        books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
        is_stale = any(_NEVER_CALCULATED.search(archive.read(name)) for name in books)
        return [
            Sheet(sheet.title, partial(_lines, sheet, formulas[sheet.title], is_stale, where))
            for sheet in values.worksheets
            if sheet.sheet_state == "visible" or sheet.title.lower() in ("limits", "causes")
        ]


def _lines(values: Any, formulas: Any, is_stale: bool, where: str) -> Iterator[Line]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # the size that a file states is often wrong
    rows = zip(values.iter_rows(), formulas.iter_rows(), strict=True)
    with _opening(where):
        merged = _merged_down(values)
    number, above = 0, list[Cell]()
    while True:
        with _opening(where):
            if (pair := next(rows, None)) is None:
                return
            number += 1
            cells = [_cell(*both, is_stale) for both in zip(*pair, strict=True)]
        for column, first, last in merged if number <= MAX_ROWS else ():
            if first < number <= last and column < len(above):
                cells += [""] * (column + 1 - len(cells))
                cells[column] = above[column]
        above = cells
        if cells:
            yield number, cells


def _merged_down(sheet: Any) -> list[tuple[int, int, int]]:
    """A cell that is merged over several rows speaks for each. openpyxl's streaming drops that."""
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as source:
        spans: list[Any] = [
            range_boundaries(ref.decode()) for ref in _MERGED.findall(source.read())
        ]
    return [(c - 1, top, end) for c, top, _, end in spans if top < end and c <= MAX_COLUMNS]


def _cell(cell: Any, formula: Any, is_stale: bool) -> Cell:
    value = cell.value
    # A library that writes a formula saves no value for it, or a zero in place of one.
    is_unsaved = (value is None and cell.data_type != "str") or (is_stale and value == 0)
    if formula.data_type == "f" and is_unsaved:
        return Unreadable(
            "the formula has no saved value. Open the workbook in Excel or LibreOffice and save "
            "it, or type the value"
        )
    if value is None:
        return ""
    if cell.data_type == "e":
        return Unreadable(f"the cell shows the error {value}. Correct it")
    if isinstance(value, datetime.timedelta):
        return str(value) if not value.days else f"{value.total_seconds():.12g} s"
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if "%" in _LITERAL.sub("", cell.number_format or ""):
        return f"{value * 100:.12e} %"
    return float(value)
