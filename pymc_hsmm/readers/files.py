"""From a file as people save it to a table of cells, indexed by line number."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any

import pandas as pd

from pymc_hsmm.columns.table import Notes, Part, Table
from pymc_hsmm.limits import MAX_BYTES, MAX_CELLS, MAX_COLUMNS, MAX_LINE, require_within
from pymc_hsmm.readers.aligned import glued
from pymc_hsmm.readers.decoding import to_utf8
from pymc_hsmm.readers.layout import Layout, find_layout
from pymc_hsmm.readers.lines import BLANKS, Lines
from pymc_hsmm.readers.records import tabulate
from pymc_hsmm.readers.workbook import sheet_text

_ZIP, _PARQUET = b"PK\x03\x04", b"PAR1"
_PACKINGS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    rb"\x89HDF|CDF[\x01\x02\x05]": "NetCDF or HDF",
    rb"%PDF": "a PDF",
    rb"SQLite format": "a database",
    rb'"TOB\d"': "a logger's binary table",
    rb"(?i)\s*<(\?xml|!doctype|html)": "a web page or XML",
    rb'\s*(\[\s*)?\{\s*"': "JSON",
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


def _drained(stream: IO[bytes]) -> bytes:
    """Read to the end, but no further than the limits."""
    whole = io.BytesIO()
    head = b""
    while block := stream.read(4 * MAX_LINE + 8):
        head = head or block[:4]
        if not head.startswith((_ZIP, _PARQUET)) and b"\n" not in block and b"\r" not in block:
            require_within(
                len(block.rstrip(b"\0") if whole.tell() else block) // 4,
                MAX_LINE,
                "bytes",
                "A line",
            )
        whole.write(block)
        require_within(whole.tell(), MAX_BYTES, "bytes when unpacked")
    return whole.getvalue()


def _from_zip(raw: bytes, notes: Notes) -> bytes:
    """Return a workbook as it is, and of any other archive its only file."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    files = [x for x in archive.infolist() if x.file_size and "__MACOSX" not in x.filename]
    require_within(sum(x.file_size for x in files), MAX_BYTES, "bytes when unpacked")
    if any(x.filename.startswith("xl/") for x in files):
        return raw
    if any(x.header_offset < 0 for x in files):
        raise zipfile.BadZipFile("its list of files is wrong")
    if len(files) != 1:
        raise ValueError(
            f"The file is a zip archive of {len(files)} files, not an xlsx workbook. Unpack it "
            "first, or save it as CSV."
        )
    notes.add(f"Read {files[0].filename!r} from the archive.")
    with archive.open(files[0]) as member:
        content = _drained(member)
    if content.startswith(_ZIP):
        raise ValueError("The file is a zip archive that holds another. Unpack it first.")
    return content


def _unpacked(path: Path, notes: Notes) -> bytes:
    require_within(path.stat().st_size, MAX_BYTES, "bytes")
    raw = path.read_bytes()
    try:
        for start, unpack in _PACKINGS.items():
            if re.match(start, raw):
                with unpack(io.BytesIO(raw)) as stream:
                    raw = _drained(stream)
        return _from_zip(raw, notes) if raw.startswith(_ZIP) else raw
    except (*_DAMAGE, UnicodeError) as error:
        raise ValueError(f"The file is damaged or cut short: {error}") from None


def _parquet(raw: bytes, notes: Notes) -> Table:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
        about = file.metadata
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        cells = about.num_columns * about.num_rows
        fits = size <= MAX_BYTES and cells <= MAX_CELLS and about.num_columns <= MAX_COLUMNS
        frame = file.read(use_threads=False).to_pandas() if fits else pd.DataFrame()
    except Exception as error:  # its parsers raise all kinds
        raise ValueError(f"The Parquet file is damaged or cut short: {error!r}") from None
    require_within(size, MAX_BYTES, "bytes when unpacked")
    require_within(about.num_columns, MAX_COLUMNS, "columns")
    require_within(cells, MAX_CELLS, "cells")
    counts_rows = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    frame = frame.reset_index(drop=counts_rows, allow_duplicates=True)
    frame.columns = pd.Index(list(map(str, frame.columns)), dtype=object)
    frame = frame.loc[:, ~frame.columns.duplicated()].set_axis(range(1, len(frame) + 1))
    for name, column in frame.items():
        if isinstance(column.dtype, pd.PeriodDtype):
            frame[name] = column.dt.to_timestamp()
        elif column.dtype.kind == "m":
            frame[name] = column.dt.total_seconds()
        elif column.dtype.kind == "O":
            frame[name] = column.astype(object).map(str, na_action="ignore").astype(object)
    return Part(frame, {}, "", notes).opened()


def _without_wrapping(data: bytes) -> bytes:
    """Undo the quotes that a spreadsheet puts round whole lines that it took for one cell."""
    wrapped = rb'"((?:[^"\n]|"")*[,;\t](?:[^"\n]|"")*)"'
    head = data[:5000].split(b"\n")[:-1]
    if len(head) < 2 or not all(re.fullmatch(wrapped, line) for line in head if line):
        return data
    lines = (line[1:-1] if line[:1] == line[-1:] == b'"' else line for line in data.split(b"\n"))
    return b"\n".join(lines).replace(b'""', b'"')


def _with_whole_times(lines: Lines, layout: Layout, wanted: Sequence[str]) -> tuple[Lines, Layout]:
    """If only the times hold spaces, close those, so that pandas can parse the lines."""
    closed = Lines(glued(lines.data if lines.ended else lines.data[:-1]), Notes())
    with contextlib.suppress(ValueError):
        own = find_layout(closed, wanted, Notes(), BLANKS)
        if (own.names, own.first) == (layout.names, layout.first) and not own.spaced:
            return closed, own
    return lines, layout


def _text(raw: bytes, encoding: str | None, wanted: Sequence[str], notes: Notes) -> Table:
    for start, name in _OTHER_FORMATS.items():
        if re.match(start, raw[:200]):
            raise ValueError(f"The file is {name}. Save it as xlsx or CSV.")
    data, encoding = to_utf8(raw, encoding, wanted, notes)
    if not re.search(rb"\S", data):
        raise ValueError("The file is empty.")
    declared = re.match(rb'"?sep=([\t -!#-~])"?[,;\t]*(?=\n)', data)
    lines = Lines(data[declared.end() :] if declared else _without_wrapping(data), notes)
    layout = find_layout(lines, wanted, notes, declared[1].decode() if declared else None)
    if layout.spaced and len(lines) == lines.numbers[-1]:
        lines, layout = _with_whole_times(lines, layout, wanted)
    delimiter = layout.body.delimiter
    cut = "spaces between cells" if delimiter == BLANKS else f"the delimiter {delimiter!r}"
    notes.add(f"Read as {encoding} text with {cut if len(layout.names) > 1 else 'one column'}.")
    return tabulate(lines, layout, notes)


def read_table(
    path: str | os.PathLike[str], wanted: Sequence[str], encoding: str | None, sheet: str | None
) -> Table:
    """Open a file, whose format is told by content. `wanted` names help to find the header."""
    notes = Notes()
    raw = _unpacked(Path(path).expanduser(), notes)
    try:
        if raw.startswith(_PARQUET):
            return _parquet(raw, notes)
        if raw.startswith(_ZIP):
            lines = Lines(sheet_text(raw, sheet, wanted, notes), notes)
            table = tabulate(lines, find_layout(lines, wanted, notes, "\t"), notes)
            return table._replace(delimiter="")
    except ImportError:
        raise ValueError(
            "xlsx and Parquet files need the `files` extra: openpyxl and pyarrow."
        ) from None
    return _text(raw, encoding, wanted, notes)
