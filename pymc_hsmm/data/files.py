"""From a file as people save it to a table of cells, indexed by line number."""

import codecs
import csv
import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections import Counter
from pathlib import Path
from typing import Any

import charset_normalizer
import pandas as pd

from pymc_hsmm.data.cells import MISSING
from pymc_hsmm.data.names import plain

_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_VALUE = re.compile(r"""[-+−=" ']*[.,]?\d[\d\s.,:/+'"eETZ-]*$|\d{1,4}[-/. ]\w+[-/. ]\d""")
_COMMENT = ("#", "//", "%")
_HEAD = 300  # lines in which the layout is looked for


def _decode(raw: bytes, encoding: str | None, wanted: list[str]) -> tuple[str, str]:
    marked = [name for bom, name in _BOMS if raw.startswith(bom)]
    if encoding is None and not marked and raw[:400].count(0) > len(raw[:400]) / 4:
        marked = ["utf-16-le" if raw[1:400:2].count(0) > raw[0:400:2].count(0) else "utf-16-be"]
    encoding = encoding or (marked[0] if marked else None)
    try:
        return raw.decode(encoding or "utf-8"), encoding or "utf-8"
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise ValueError(f"The file is not in {encoding} ({error}). Set `encoding`.") from None
    # Code pages share their digits, so only names are at stake: take one that spells the user's.
    guesses = [match.encoding for match in charset_normalizer.from_bytes(raw[:100_000])]
    texts = {}
    for name in ["cp1252", *guesses, "mac_roman", "cp850", "cp1250", "cp1251", "latin-1"]:
        try:
            texts[name] = raw.decode(name)
        except UnicodeDecodeError:
            continue
        if all(plain(column) in plain(texts[name][:100_000]) for column in wanted):
            return texts[name], name
    name = next(iter(texts))
    return texts[name], name


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    if delimiter == " ":
        lines = [line.strip() for line in lines]
    # A stray quote in a comment must not swallow the lines after it.
    lines = [line.replace('"', "") if line.startswith(_COMMENT) else line for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows: list[list[str]] = []
    for row in reader:
        rows += [[]] * (reader.line_num - 1 - len(rows))  # keeps line numbers right
        rows.append([cell.strip() for cell in row])
    return rows


def _filled(row: list[Any]) -> int:
    return sum(cell != "" for cell in row)


def _is_value(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(_VALUE.match(cell))


def _is_comment(row: list[Any]) -> bool:
    first = str(row[0]) if row else ""
    return first.startswith(_COMMENT) and first.casefold() not in MISSING


def _delimiter(lines: list[str]) -> str:
    """Take the first candidate that cuts a header and most of the data into equally many cells."""
    for delimiter in "\t;|, ":
        try:
            rows = [row for row in _split(lines[:_HEAD], delimiter) if _filled(row)]
        except csv.Error:
            continue
        widths = Counter(
            len(row) for row in rows if not _is_comment(row) and any(map(_is_value, row))
        )
        if not widths:
            continue
        width = max(widths, key=lambda n: (widths[n], n))
        headers = [row for row in rows if not all(_is_value(cell) for cell in row if cell)]
        if width > 1 and any(len(row) > 1 and len(row) >= width - 1 for row in headers):
            return delimiter
    return "\t"


def _header_line(rows: list[list[Any]], wanted: list[str]) -> int:
    head, names = rows[:_HEAD], {plain(name) for name in wanted}
    found = [len(names & {plain(str(cell).lstrip("#%/")) for cell in row}) for row in head]
    if max(found, default=0) > 0:
        return max(range(len(head)), key=lambda i: (found[i], _filled(head[i]), -i))
    data = [i for i, row in enumerate(head) if not _is_comment(row) and any(map(_is_value, row))]
    width = Counter(_filled(head[i]) for i in data).most_common(1)[0][0] if data else 1
    first = next(
        (i for i in data if _filled(head[i]) >= width and _is_value(head[i][-1] or 0)), len(head)
    )
    texts = [i for i in range(first) if _filled(head[i]) and i not in data]
    texts = texts or [
        i for i in range(first + 1) if i < len(head) and not _is_value(head[i][0] if head[i] else 0)
    ]
    if not texts:
        raise ValueError("The file has no header row. Add a line of column names above the data.")
    return min(
        texts,
        key=lambda i: (
            max(width - _filled(head[i]), 0),
            _is_comment(head[i]),
            abs(_filled(head[i]) - width),
            i,
        ),
    )


def _tabulate(rows: list[list[Any]], wanted: list[str], notes: list[str]) -> pd.DataFrame:
    at = _header_line(rows, wanted)
    header = [" ".join(str(cell).split()) for cell in rows[at]]
    if _is_comment(header) and header[0] not in wanted:
        header[0] = header[0].lstrip("#%/ ")
    width, skipped = len(header), sum(map(bool, map(_filled, rows[:at])))
    body: dict[int, list[Any]] = {}
    hidden: list[int] = []
    for number, row in enumerate(rows[at + 1 :], at + 2):
        if _filled(row[width:]) and not _is_comment(row):
            raise ValueError(
                f"Line {number} has {len(row)} cells, but the header has {width}. If numbers have "
                "decimal commas, quote them or separate the columns by semicolons."
            )
        words = (
            not body
            and any(str(c).casefold() not in MISSING for c in row)
            and not any(map(_is_value, row))
        )
        if _is_comment(row) and len(row) == width > 1 and any(map(_is_value, row[1:])):
            hidden.append(number)
        if _is_comment(row) or row == rows[at] or (words and number < at + 6):
            skipped += 1
        elif len(row) > 1 or _filled(row) or width == 1:
            body[number] = [*row[:width], *[""] * (width - len(row))]
    if skipped:
        notes.append(f"Skipped {skipped} title, comment, units or repeated header line(s).")
    if hidden:
        notes.append(
            f"{len(hidden)} of those hold readings, the first at line {hidden[0]}, but begin with "
            f"one of {' '.join(_COMMENT)}. If that is part of a label, put another column first."
        )
        warnings.warn(f"Skipped comment lines. {notes[-1]}", stacklevel=2)
    table = pd.DataFrame(list(body.values()), list(body), header, dtype=object)
    return table.loc[
        :, [name != "" or (table.iloc[:, i] != "").any() for i, name in enumerate(header)]
    ]


def _workbook(raw: bytes, sheet: Any, wanted: list[str], notes: list[str]) -> list[list[Any]]:
    sheets = pd.read_excel(io.BytesIO(raw), None, header=None, dtype=object, keep_default_na=False)
    cells = {
        name: [
            [c.strip() if isinstance(c, str) else "" if pd.isna(c) else c for c in row]
            for row in frame.values
        ]
        for name, frame in sheets.items()
        if not frame.empty
    }
    if sheet is None:
        names = {plain(name) for name in wanted}
        fitting = [
            s for s, rows in cells.items() if any(names <= set(map(plain, r)) for r in rows[:_HEAD])
        ]
        if len(fitting) > 1 or (len(cells) > 1 and not fitting):
            raise ValueError(
                f"The workbook has several sheets, {fitting or list(cells)}. Set `sheet`."
            )
        sheet = next(iter(fitting or cells), None)
    if sheet not in cells:
        raise ValueError(
            f"The workbook has no data in sheet {sheet!r}; its sheets are {list(sheets)}."
        )
    notes.append(f"Read sheet {sheet!r}.")
    return cells[sheet]


def read_table(
    path: Any, wanted: list[str], encoding: str | None, sheet: Any, notes: list[str]
) -> tuple[pd.DataFrame, str]:
    """Return the cells under the header row, and the delimiter ("" unless the file is text).

    The format is told by content, not by suffix. `wanted` names help to find the header.
    """
    raw = Path(path).expanduser().read_bytes()
    try:
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
        if raw.startswith(b"PAR1"):
            table = pd.read_parquet(io.BytesIO(raw))
            table = table.reset_index(drop=isinstance(table.index, pd.RangeIndex))
            return table.set_axis(range(1, len(table) + 1)), ""
        if raw.startswith(b"PK\x03\x04"):
            if not any(
                name.startswith("xl/") for name in zipfile.ZipFile(io.BytesIO(raw)).namelist()
            ):
                raise ValueError(
                    "The file is a zip archive, not an xlsx workbook. Unpack it first."
                )
            return _tabulate(_workbook(raw, sheet, wanted, notes), wanted, notes), ""
    except ImportError:
        raise ValueError(
            "xlsx and Parquet files need the `files` extra: openpyxl and pyarrow."
        ) from None
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, KeyError) as error:
        raise ValueError(f"The file is damaged or cut short: {error}") from None
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("The file is an old or encrypted Excel workbook. Save it as xlsx or CSV.")

    content, encoding = _decode(raw, encoding, wanted)
    content = content.replace("\ufeff", "").rstrip("\x00\x1a")
    if not content.strip():
        raise ValueError("The file is empty.")
    if "\x00" in content:
        line = 1 + content.count("\n", 0, content.index("\x00"))
        raise ValueError(
            f"Line {line} holds a NUL byte: the file is damaged there, or is not CSV, TSV, xlsx "
            "or Parquet."
        )
    lines = re.split(r"\r*\n|\r", content.rstrip("\r\n"))
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0])
    lines[0] = "" if declared else lines[0]
    delimiter = declared[1] if declared else _delimiter(lines)
    notes.append(f"Read as {encoding} text with the delimiter {delimiter!r}.")
    try:
        return _tabulate(_split(lines, delimiter), wanted, notes), delimiter
    except csv.Error as error:
        raise ValueError(
            f"The file is not valid CSV; look for an unclosed quote ({error})."
        ) from None
