"""The sheet of an xlsx workbook as a table of cells, by way of tab-separated text."""

import contextlib
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from pymc_hsmm.columns.table import Notes, Table
from pymc_hsmm.columns.vocabulary import names_time
from pymc_hsmm.errors import InputError
from pymc_hsmm.limits import MAX_BYTES, MAX_COLUMNS, MAX_LINES, MAX_PREAMBLE, require_within
from pymc_hsmm.readers.choice import count_found
from pymc_hsmm.readers.lines import Lines
from pymc_hsmm.readers.text import table_in


def _text(cell: object) -> str:
    if isinstance(cell, float):  # one more 0, lest 1.234 be taken for thousands
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(cell))
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    text = "" if cell is None else " ".join(str(cell).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def _rows(sheet: Any, limit: int) -> list[list[str]]:
    sheet.reset_dimensions()  # formatting alone can stretch them over the whole sheet
    rows = []
    for cells in islice(sheet.iter_rows(values_only=True), limit):
        row = list(map(_text, cells))
        while row and not row[-1]:
            row.pop()
        rows.append(row)
    return rows


@contextlib.contextmanager
def _opened(raw: bytes, data_only: bool = True) -> Iterator[Any]:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and extensions
            yield openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=data_only)
    except Exception as error:  # its parsers raise all kinds
        raise ValueError(f"The workbook is damaged or cut short: {error!r}") from None


def _uncalculated(raw: bytes, sheet: str) -> list[tuple[int, int]]:
    """Return the row and column, from 0, of each formula for which the file holds no result.

    A program that writes formulas leaves their results empty, or sets them all to zero and asks
    the spreadsheet to calculate them when it opens the file.
    """
    with _opened(raw) as values, _opened(raw, data_only=False) as formulas:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        parts = [x for x in archive.namelist() if x.startswith("xl/worksheets/")]
        if not any(re.search(rb"<(\w+:)?f[ >/]", archive.read(x)) for x in parts):
            return []
        for book in (values, formulas):
            book[sheet].reset_dimensions()
        results = {
            (i, j): "" if result.value is None and result.data_type == "str" else result.value
            for i, pair in enumerate(zip(values[sheet].rows, formulas[sheet].rows, strict=True))
            for j, (result, cell) in enumerate(zip(*pair, strict=True))
            if cell.data_type == "f"
        }
        pending = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    if pending and all(x in (0, None) for x in results.values()):
        return list(results)
    return [place for place, result in results.items() if result is None]


def _report_formulas(places: list[tuple[int, int]], table: Table, wanted: Sequence[str]) -> None:
    """Refuse a workbook that is mostly such formulas in a wanted column, and warn of any."""
    from openpyxl.utils import get_column_letter

    row, column = places[0]
    text = (
        f"{len(places):,} formula(s), the first in cell {get_column_letter(column + 1)}{row + 1}, "
        "have no values, since no spreadsheet has calculated them. Open the workbook in one, and "
        "save it."
    )
    needed = [x for x in table.sample if count_found(wanted, [x]) or names_time(x)]
    if any((table.sample[name] == "").all() for name in needed):
        raise ValueError(text)
    table.notes.warn(f"{text} Until then they count as missing.")


def _choose(heads: dict[str, list[list[str]]], wanted: Sequence[str]) -> str:
    counts = {name: max(count_found(wanted, row) for row in rows) for name, rows in heads.items()}
    fitting = [name for name, count in counts.items() if count == max(counts.values())]
    if len(fitting) > 1:
        longest = max(fitting, key=lambda name: len(heads[name]))
        raise InputError(
            f"The workbook has several sheets, {fitting}. Set `sheet`.",
            {"sheet": longest},
            f"the sheet {longest!r} is meant",
        )
    return next(iter(fitting), "")


def sheet_table(raw: bytes, wanted: Sequence[str], sheet: str | None, notes: Notes) -> Table:
    """Return the table of this sheet, or else of the only one that has the `wanted` names."""
    with _opened(raw) as book:
        sheets = {x.title: _rows(x, MAX_PREAMBLE // 10) for x in book.worksheets}
    heads = {name: rows for name, rows in sheets.items() if any(rows)}
    sheet = _choose(heads, wanted) if sheet is None else sheet
    if sheet not in heads:
        raise ValueError(
            f"The workbook has no data in sheet {sheet!r}; its sheets are {list(sheets)}."
        )
    notes.add(f"Read sheet {sheet!r}.")
    with _opened(raw) as book:
        rows = _rows(book[sheet], MAX_LINES + 1)
    for row, column in (uncalculated := _uncalculated(raw, sheet)):
        rows[row][column : column + 1] = [""] * (column < len(rows[row]))
    width = max(map(len, rows))
    require_within(width, MAX_COLUMNS, "columns")
    require_within(width * len(rows), MAX_BYTES, "cells")
    text = "".join("\t".join(row) + "\t" * (width - max(len(row), 1)) + "\n" for row in rows)
    table = table_in(Lines(text.encode(), notes), wanted, None, notes, "\t")
    if uncalculated:
        _report_formulas(uncalculated, table, wanted)
    return table._replace(delimiter="")
