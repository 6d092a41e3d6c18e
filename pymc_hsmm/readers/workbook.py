"""The sheet of an xlsx workbook as tab-separated text, a line for each row."""

import datetime
import io
import re
import warnings
from collections.abc import Sequence
from itertools import islice
from typing import Any

from pymc_hsmm.columns.names import plain
from pymc_hsmm.columns.table import Notes
from pymc_hsmm.limits import MAX_BYTES, MAX_COLUMNS, MAX_LINES, MAX_PREAMBLE, require_within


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


def _choose(heads: dict[str, list[list[str]]], wanted: Sequence[str]) -> str:
    names = {plain(name) for name in wanted}
    fitting = [s for s, rows in heads.items() if any(names <= set(map(plain, r)) for r in rows)]
    if len(fitting) > 1 or (len(heads) > 1 and not fitting):
        raise ValueError(f"The workbook has several sheets, {fitting or list(heads)}. Set `sheet`.")
    return next(iter(fitting or heads), "")


def sheet_text(raw: bytes, sheet: str | None, wanted: Sequence[str], notes: Notes) -> bytes:
    """Return this sheet, or else the only one that has the `wanted` names."""
    import openpyxl

    def read(limit: int, name: str | None) -> dict[str, list[list[str]]]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # about styles and extensions
                book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
                return {
                    x.title: _rows(x, limit) for x in book.worksheets if name in (None, x.title)
                }
        except Exception as error:  # its parsers raise all kinds
            raise ValueError(f"The workbook is damaged or cut short: {error!r}") from None

    sheets = read(MAX_PREAMBLE // 10, None)
    heads = {name: rows for name, rows in sheets.items() if any(rows)}
    sheet = _choose(heads, wanted) if sheet is None else sheet
    if sheet not in heads:
        raise ValueError(
            f"The workbook has no data in sheet {sheet!r}; its sheets are {list(sheets)}."
        )
    notes.add(f"Read sheet {sheet!r}.")
    rows = read(MAX_LINES + 1, sheet)[sheet]
    width = max(map(len, rows))
    require_within(width, MAX_COLUMNS, "columns")
    require_within(width * len(rows), MAX_BYTES, "cells")
    return "".join(
        "\t".join(row) + "\t" * (width - max(len(row), 1)) + "\n" for row in rows
    ).encode()
