"""Cutting a file into one part for each site."""

import os
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_hsmm.columns.cells import distinct
from pymc_hsmm.columns.table import ColumnRequest, Part, at_lines
from pymc_hsmm.readers.files import read_table
from pymc_hsmm.readers.selecting import column_called


def split_file(
    path: str | os.PathLike[str],
    column: str,
    wanted: Sequence[str],
    encoding: str | None,
    sheet: str | None,
) -> dict[str, Part]:
    """Cut a file by the labels of a column, so that a fault in one part leaves the others whole."""
    table = read_table(path, [column, *wanted], encoding, sheet)
    cells = table.load(ColumnRequest(list(table.sample.columns)))
    labels = cells[column_called(column, table)].dropna()
    if labels.dtype.kind == "f" and (labels % 1 == 0).all():
        labels = labels.astype("int64")
    codes, texts = distinct(labels)  # a site may well be called NA
    labels = pd.Series(np.array(texts, object)[codes], labels.index, object)
    labels = labels[labels != ""]
    if labels.empty:
        raise ValueError(f"The column {column!r} is empty.")
    lines = cells.drop(labels.index).dropna(how="all").index
    if lines.size:
        warnings.warn(f"Left out {at_lines(lines)} without a value in {column!r}.", stacklevel=2)
    return {
        str(label): Part(rows, table.units, table.delimiter, table.notes)
        for label, rows in cells.loc[labels.index].groupby(labels, sort=False)
    }
