"""From a file as people save it to a table of cells, indexed by line number."""

import contextlib
import os
import re
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from pymc_hsmm.columns.table import Notes, Table
from pymc_hsmm.limits import MAX_BYTES, require_within
from pymc_hsmm.readers.choice import Candidate, choose
from pymc_hsmm.readers.packing import NETCDF, PARQUET, ZIP, Archive, decompressed
from pymc_hsmm.readers.parquet import parquet_table
from pymc_hsmm.readers.text import text_table
from pymc_hsmm.readers.workbook import sheet_table


def _table(
    raw: bytes, wanted: Sequence[str], encoding: str | None, sheet: str | None, notes: Notes
) -> Table:
    if re.match(NETCDF, raw):
        from pymc_hsmm.readers.netcdf import netcdf_table  # xarray takes a while to load

        return netcdf_table(raw, wanted, sheet, notes)
    try:
        if re.match(PARQUET, raw):
            return parquet_table(raw, notes)
        if re.match(ZIP, raw):
            if not Archive(raw).is_workbook:
                raise ValueError("The file is a zip archive that holds another. Unpack it first.")
            return sheet_table(raw, wanted, sheet, notes)
    except ImportError:
        raise ValueError(
            "xlsx and Parquet files need the `files` extra: openpyxl and pyarrow."
        ) from None
    return text_table(raw, wanted, encoding, sheet, notes)


def _member(
    archive: Archive, wanted: Sequence[str], encoding: str | None, sheet: str | None, notes: Notes
) -> tuple[str, str | None]:
    """Choose a file of an archive. Return its name, and `sheet` unless that was its name."""
    names = [x for x in archive.sizes if x == sheet]
    names = names or [x for x in archive.sizes if PurePosixPath(x).name == sheet]
    if len(names) == 1 or len(archive.sizes) == 1:
        name = next(iter(names or archive.sizes))
        notes.add(f"Read {name!r} from the archive.")
        return name, None if names else sheet
    candidates, unpacked = [], 0
    for name, size in archive.sizes.items():
        raw = archive.head(name)
        if raw is None:
            unpacked += len(raw := archive.read(name))
            require_within(unpacked, MAX_BYTES, "bytes when unpacked")
        with contextlib.suppress(ValueError):  # it is no table, but metadata
            columns = _table(raw, wanted, encoding, None, Notes()).sample.columns
            candidates.append(Candidate(name, list(columns), size))
    if not candidates:
        raise ValueError(
            f"The file is a zip archive of {len(archive.sizes)} files, none of which is a table "
            "that can be read. Name one in `sheet` to see why, or save the data as CSV."
        )
    name = choose(candidates, wanted, "archive", "file", notes)
    if sheet is not None and archive.head(name) is not None:
        raise ValueError(f"The archive has no file {sheet!r}; it has {list(archive.sizes)[:10]}.")
    return name, sheet


def read_table(
    path: str | os.PathLike[str], wanted: Sequence[str], encoding: str | None, sheet: str | None
) -> Table:
    """Open a file, whose format is told by content. `wanted` names help to find the header."""
    notes, path = Notes(), Path(path).expanduser()
    require_within(path.stat().st_size, MAX_BYTES, "bytes")
    raw = decompressed(path.read_bytes())
    if re.match(ZIP, raw) and not (archive := Archive(raw)).is_workbook:
        name, sheet = _member(archive, wanted, encoding, sheet, notes)
        raw = archive.read(name)
    return _table(raw, wanted, encoding, sheet, notes)
