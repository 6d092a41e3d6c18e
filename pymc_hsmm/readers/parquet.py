"""Parquet files, as a table of cells."""

import io

import pandas as pd

from pymc_hsmm.columns.table import Notes, Part, Table
from pymc_hsmm.limits import MAX_BYTES, MAX_CELLS, MAX_COLUMNS, require_within


def parquet_table(raw: bytes, notes: Notes) -> Table:
    """Return the table in the bytes of a Parquet file."""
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
    return Part.of_typed(frame, {}, notes).opened()
