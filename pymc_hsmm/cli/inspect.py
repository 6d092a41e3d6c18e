"""`pymc-hsmm inspect`."""

import warnings
from argparse import Namespace

import pandas as pd

from pymc_hsmm.cli.reading_flags import reading_options
from pymc_hsmm.readers.reader import read_series
from pymc_hsmm.report.flag_spelling import in_flags
from pymc_hsmm.spec.formula_syntax import formula_columns


def run(arguments: Namespace) -> int:
    """Print the grid, what was done to reach it, and each column's range."""
    roles = {"columns": arguments.columns, "y": arguments.y, "sequence": arguments.sequence}
    roles["covariates"] = formula_columns(arguments.duration or "")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the notes say the same
        frame = read_series(arguments.file, **roles, **reading_options(arguments))
    print(f"{len(frame):,} steps from {frame.index[0]} to {frame.index[-1]}")
    print(*map(in_flags, frame.attrs["notes"]), sep="\n", end="\n\n")
    numbers = frame.select_dtypes("number")
    ranges = {"min": numbers.min(), "mean": numbers.mean(), "max": numbers.max()}
    table = pd.DataFrame({"missing": frame.isna().sum(), **ranges}).loc[frame.columns]
    print(table.to_string(na_rep="", float_format="{:.6g}".format), end="\n\n")
    print(frame.to_string(max_rows=6, max_cols=8))
    return 0
