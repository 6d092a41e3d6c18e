"""A sensor file as a data frame on a regular time grid."""

import functools
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from pymc_hsmm.columns.table import Part, Table
from pymc_hsmm.readers.files import read_table
from pymc_hsmm.readers.gaps import MAX_FILL
from pymc_hsmm.readers.options import BadTimes, Duplicates, ReadOptions
from pymc_hsmm.readers.remedies import read_or_refuse
from pymc_hsmm.readers.series import frame_of
from pymc_hsmm.timeaxis.zones import Zone

Names = str | Sequence[str] | None
Marks = str | float | Iterable[str | float]


def read_series(
    path: str | os.PathLike[str] | Part,
    time: Names | Literal[False] = None,
    columns: Names = None,
    *,
    y: Names = None,
    covariates: Names = None,
    sequence: Names = None,
    where: Mapping[str, Any] | None = None,
    pivot: tuple[str, str] | None = None,
    valid: Mapping[str, tuple[float | None, float | None]] | None = None,
    months: int | Iterable[int] | None = None,
    step: str | float | pd.Timedelta | None = None,
    aggregate: str | Mapping[str, str] | None = None,
    start: str | float | pd.Timestamp | None = None,
    end: str | float | pd.Timestamp | None = None,
    split_gap: int | None = None,
    max_fill: int = MAX_FILL,
    max_steps: int | None = None,
    duplicates: Duplicates = "error",
    bad_times: BadTimes = "error",
    na_values: Marks | Mapping[str, Marks] = (),
    mark_values: Mapping[str, float | Mapping[str, float]] | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    timezone: Zone | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a logger's or an archive's export onto a regular time grid.

    The layout, the time and the marks of missing values are found from the file itself. Names
    match whatever their case, spaces and units, and come back as you spell them.

    Parameters
    ----------
    path : str or path
        Delimited or aligned text, xlsx, Parquet or netCDF; plain, or packed by gzip, bzip2, xz
        or zip.
    time : str, list of str, or False, optional
        One column; a date and an hour; or year, month, day and so on. By default it is looked
        for. False takes each row as a step.
    columns : str or list of str, optional
        The columns to keep, beside `y` and `covariates`. By default all, unless those are given.
    y : str or list of str, optional
        The response, which must be numbers.
    covariates : str or list of str, optional
        Columns whose short gaps are filled, with a warning: numbers by interpolation, labels and
        codes by the value before.
    sequence : str or list of str, optional
        Columns that tell several series apart. Each series gets its own grid.
    where : dict, optional
        Keep only the rows with these labels, as in {"kind": "routine"}. A list allows several
        labels, and None stands for an empty cell.
    pivot : (str, str), optional
        For a file in long format, with a row for each time and variable: the column that names
        the variables, and the column of their values. Each variable becomes a column.
    valid : dict, optional
        The lowest and the highest possible reading of some columns, as in {"y": (0, 100)}. Other
        readings become missing. None leaves an end open.
    months : list of int, optional
        Keep only these months, as in [6, 7, 8] or [11, 12, 1]. Each season is then a series of its
        own, from its first reading to its last, and a column `season` holds the year in which it
        starts. A season with too few readings is left out, with a warning.
    step : str or float, optional
        Aggregate to this step, such as "1h" or "1month". A row is labelled by the start of its
        interval.
    aggregate : str or dict, optional
        How to reach `step`, for all columns or for some, as in {"rain": "sum"}: "mean", "median",
        "max", "min", "sum", "first" or "last". By default `y` takes its maximum, and other numbers
        their mean. Directions are averaged on the circle: "circular" says that a column is a
        direction, and "arithmetic" that it is none, whatever its name.
    start : str or float, optional
        The first time to keep.
    end : str or float, optional
        The last time to keep. A date keeps its whole day.
    split_gap : int, optional
        Cut wherever more steps than this lack the response or a covariate, and number the
        pieces in a column `sequence`.
    max_fill : int
        The longest gap in a covariate to fill, in steps. A longer one is an error.
    max_steps : int, optional
        Refuse a larger grid. By default 10 times the rows, plus 1,000.
    duplicates : {"error", "mean", "first", "last"}
        For different readings at one time. Equal ones are always merged.
    bad_times : {"error", "skip"}
        For a few readings whose time is absent, unreadable or off the grid.
    na_values : list or dict, optional
        More marks of a missing value, such as -9999. A dict gives them by column, with "*" for
        all columns. In a column that it names, no number is guessed to be a mark.
    mark_values : dict, optional
        The numbers that marks stand for, as in {"T": 0.05} for a trace of rain, or by column, as
        in {"rain": {"T": 0.05}}.
    dayfirst : bool, optional
        Whether 03/04/2016 is in April, where the file leaves that open.
    time_format : str, optional
        A `strptime` format, for the columns of `time` joined by spaces.
    timezone : str or tzinfo, optional
        The zone of the clock, such as "America/Chicago". Times that state their offset from UTC
        are converted to it.
    decimal : {".", ","}, optional
        The decimal mark, where 1,234 could be either.
    encoding : str, optional
        The text encoding, such as "cp1250".
    sheet : str, optional
        The table to read, where the file has several: a sheet of a workbook, a section of a
        report, a file in a zip archive or a group in netCDF. By default the one with the columns.

    Returns
    -------
    DataFrame
        A row for each step, indexed by time, with NaN where the file has none. `attrs["notes"]`
        lists what was dropped, merged or guessed; what is doubtful gives a warning too.
        `attrs["read"]` holds the options, which `save_results` stores for later files.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous or past a limit. The message lists every problem that
        was found, and the arguments with which the file can be read, if there are any.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pymc_hsmm as hsmm
    >>> lines = ["Buoy 7", "Date;Time;Level", "13.04.2016;00:00;1,5", "13.04.2016;01:00;1,7"]
    >>> lines += ["13.04.2016;03:00;2,1"]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "buoy.csv")
    ...     _ = path.write_text("\\n".join(lines))
    ...     data = hsmm.read_series(path, y="level")
    >>> data["level"].tolist()
    [1.5, 1.7, nan, 2.1]
    >>> data.attrs["notes"][-1]
    'The step is 1h; 1 of 4 steps have no row, and are NaN.'
    """
    given = dict(locals())
    return read_with(given.pop("path"), ReadOptions.of(**given))


def read_with(source: str | os.PathLike[str] | Part, options: ReadOptions) -> pd.DataFrame:
    """Do the work of `read_series`."""

    @functools.cache
    def opened(wanted: tuple[str, ...], encoding: str | None, sheet: str | None) -> Table:
        return (
            source.opened()
            if isinstance(source, Part)
            else read_table(source, wanted, encoding, sheet)
        )

    def read(tried: ReadOptions) -> pd.DataFrame:
        table = opened(tuple(tried.wanted), tried.encoding, tried.sheet)
        frame = frame_of(table._replace(notes=(notes := table.notes.copy())), tried)
        frame.attrs["notes"], doubts[:] = notes.lines, notes.doubts
        return frame

    doubts: list[str] = []
    frame = read_or_refuse(read, options)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)
    return frame
