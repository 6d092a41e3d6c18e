"""A sensor file as a data frame on a regular time grid."""

import os
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from pymc_hsmm.columns.cells import NumberReader, Role, distinct, key_labels
from pymc_hsmm.columns.names import find_column, plain
from pymc_hsmm.columns.table import ColumnRequest, Notes, Part, Table, at_lines
from pymc_hsmm.errors import UnknownColumnError
from pymc_hsmm.readers.files import read_table
from pymc_hsmm.readers.gaps import MAX_FILL, fill_gaps, filling_note, is_coded, runs
from pymc_hsmm.readers.regular import Regulariser
from pymc_hsmm.readers.sentinels import without_sentinels
from pymc_hsmm.readers.time_columns import (
    doubt_rows_as_steps,
    guess_time,
    parts_of_time,
    refuse_tables_side_by_side,
    zone_column,
)
from pymc_hsmm.readers.timed_rows import check_direction, timed_rows
from pymc_hsmm.timeaxis.grid import Flags, Steps
from pymc_hsmm.timeaxis.times import Spelling, parse_times
from pymc_hsmm.timeaxis.zones import Zone

Names = str | Sequence[str] | None
Marks = str | float | Iterable[str | float]
Duplicates = Literal["error", "mean", "first", "last"]
BadTimes = Literal["error", "skip"]

EVERY_COLUMN = "*"
NO_TIME = "There is no time column: each row is one step."


def _listed(names: Any) -> list[Any]:
    return [] if names is None or names is False else [names] if np.isscalar(names) else list(names)


def _column(name: str, table: Table) -> str:
    """Find a name as it is, or else as the only one that has a unit or a serial number after it."""
    try:
        return find_column(name, table.sample.columns, loosely=True)
    except UnknownColumnError:
        stems = {x: plain(re.split(r"[(\[,]", x)[0]) for x in table.sample.columns}
        matches = [column for column, stem in stems.items() if stem and stem == plain(name)]
        if len(matches) > 1:
            raise UnknownColumnError(
                f"Several columns are called {name!r}. Name one of {matches[:10]}."
            ) from None
        if not matches:
            raise
    table.notes.add(f"Took column {matches[0]!r} for {name!r}.")
    return matches[0]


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
    labels = cells[_column(column, table)].dropna()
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


def _missing_marks(na_values: object, table: Table) -> tuple[dict[str, list[object]], set[str]]:
    """Return the marks of each column, and the columns that were given their own."""
    given = dict(na_values) if isinstance(na_values, Mapping) else {EVERY_COLUMN: na_values}
    common = _listed(given.pop(EVERY_COLUMN, None))
    own = {_column(name, table): _listed(marks) for name, marks in given.items()}
    return {name: common + own.get(name, []) for name in table.sample.columns}, set(own)


def _what_tells_apart(
    table: Table, time: list[str], keys: list[str], lines: pd.Index, steps: Steps
) -> str | None:
    """Name the option that separates rows of one step, if another column does."""
    fuller = guess_time(table.sample, keys, [])
    if set(time) < set(fuller):
        return f"The time has more parts: set `time` to {' and '.join(map(repr, fuller))}."
    if len(lines) < 6:
        return None
    others = [name for name in table.sample.columns if name not in (*time, *keys)]
    cells = table.load(ColumnRequest(others)).loc[lines]
    most = np.unique(steps, return_counts=True)[1].max()
    timely = parts_of_time(table.sample[others])
    apart = []
    for name in others:
        codes, labels = pd.factorize(cells[name])
        few = len(labels) <= min(3 * most, len(lines) / 3)
        if few and pd.MultiIndex.from_arrays([steps, codes]).duplicated().mean() < 0.02:
            apart.append(name)
    if labelled := [name for name in apart if name not in timely]:
        return f"Column {labelled[0]!r} tells them apart: add it to `sequence`."
    if apart:
        return (
            f"A part of the time seems to be in {' or '.join(map(repr, apart[:4]))}: add it to "
            "`time`, with a `time_format` if its spelling is unknown."
        )
    return None


def _counters(rows: pd.DataFrame, names: Iterable[str]) -> list[str]:
    """Return those of the columns that number the rows."""
    numeric = [name for name in names if rows[name].dtype.kind == "f" and len(rows) > 2]
    return [x for x in numeric if (np.diff(rows[x].to_numpy()[:1000]) == 1).mean() > 0.9]


def _readings(rows: pd.DataFrame, asked: list[str], counters: list[str]) -> Flags:
    """Flag the rows that hold a reading, and not just a logger's event."""
    numeric = [x for x in rows if rows[x].dtype.kind == "f" and x not in counters]
    measured = [x for x in numeric if rows[x].min() < rows[x].max()]
    flags = np.zeros(len(rows), bool)
    for name in asked or measured or rows.columns:
        flags |= rows[name].notna().to_numpy()
    return flags


def _series_numbers(labels: pd.DataFrame) -> np.ndarray | None:
    if labels.columns.empty:
        return None
    return labels.groupby(list(labels), sort=False, dropna=False).ngroup().to_numpy()


def _pieces(
    rows: pd.DataFrame,
    labels: pd.DataFrame,
    times: pd.Series | None,
    reading: Flags,
    regular: Regulariser,
) -> list[pd.DataFrame]:
    """Put each series on its grid. The longest goes first, to show the others their step."""
    numbers = _series_numbers(labels)
    if numbers is None:
        return regular(
            rows, pd.Series(range(len(rows)), rows.index) if times is None else times, reading
        )
    members = np.split(np.argsort(numbers, kind="stable"), np.bincount(numbers).cumsum()[:-1])
    done = {}
    for own in sorted(members, key=len, reverse=True):
        part = rows.iloc[own]
        when = pd.Series(range(len(own)), part.index) if times is None else times.iloc[own]
        named = labels.iloc[own[0]].to_dict()
        done[own[0]] = [piece.assign(**named) for piece in regular(part, when, reading[own])]
    return [piece for first in sorted(done) for piece in done[first]]


def _fill(pieces: list[pd.DataFrame], name: str, coded: bool, max_fill: int, notes: Notes) -> None:
    gaps = np.concatenate([runs(piece[name].isna()) for piece in pieces])
    if gaps.size:
        for piece in pieces:
            piece[name] = fill_gaps(piece[name], max_fill, coded)
        notes.warn(filling_note(name, gaps, coded))


def _time_columns(table: Table, time: object, keys: list[str], y: list[str]) -> list[str]:
    names = list(dict.fromkeys(_column(name, table) for name in _listed(time)))
    clock_alone = len(names) == 1 and re.match(r"\d\d?:\d\d[^/-]*$", table.sample[names[0]].iloc[0])
    if time is None or clock_alone:
        guess = guess_time(table.sample, keys, y)
        if guess and (time is None or set(names) < set(guess)):
            table.notes.add(f"Took the times from {', '.join(map(repr, guess))}.")
            return guess
    return names


def read_series(
    path: str | os.PathLike[str] | Part,
    time: Names | Literal[False] = None,
    columns: Names = None,
    *,
    y: Names = None,
    covariates: Names = None,
    sequence: Names = None,
    step: str | float | pd.Timedelta | None = None,
    start: str | float | pd.Timestamp | None = None,
    end: str | float | pd.Timestamp | None = None,
    split_gap: int | None = None,
    max_fill: int = MAX_FILL,
    max_steps: int | None = None,
    duplicates: Duplicates = "error",
    bad_times: BadTimes = "error",
    na_values: Marks | Mapping[str, Marks] = (),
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
        Delimited or aligned text, xlsx or Parquet; plain, or packed by gzip, bzip2, xz or zip.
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
    step : str or float, optional
        Aggregate to this step, such as "1h" or "1month": `y` by its maximum, and other numbers by
        their mean. A row is labelled by the start of its interval.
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
        The sheet of a workbook. By default the only one that has the columns.

    Returns
    -------
    DataFrame
        A row for each step, indexed by time, with NaN where the file has none. `attrs["notes"]`
        lists what was dropped, merged or guessed; what is doubtful gives a warning too.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous or past a limit. The message names the option that
        settles it, if there is one.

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
    for option, value, choices in (
        ("duplicates", duplicates, get_args(Duplicates)),
        ("bad_times", bad_times, get_args(BadTimes)),
        ("decimal", decimal or ".", (".", ",")),
    ):
        if value not in choices:
            raise ValueError(f"`{option}` must be one of {choices}, not {value!r}.")
    y, covariates, keys = map(_listed, (y, covariates, sequence))
    asked = [x for x in dict.fromkeys([*_listed(columns), *y, *covariates]) if x not in keys]
    wanted = [str(name) for name in (*_listed(time), *keys, *asked)]
    table = path.opened() if isinstance(path, Part) else read_table(path, wanted, encoding, sheet)
    notes = table.notes
    if table.sample.empty:
        raise ValueError("The file has a header but no data.")

    # Choose the columns from the sample, and load only those.
    key_source = {name: _column(name, table) for name in keys}
    source = {name: _column(name, table) for name in asked}
    key_names = list(dict.fromkeys(key_source.values()))
    time_names = _time_columns(table, time, key_names, [source[x] for x in y if x in source])
    if time is None and time_names:
        refuse_tables_side_by_side(table.sample, time_names[0], list(source.values()))
    unused = [x for x in table.sample if x not in (*time_names, *key_names, *source.values())]
    if columns is None and not y and not covariates:
        source = {name: name for name in unused}
    if not source:
        raise ValueError("The file has no column beside the time.")
    zone = zone_column(table.sample, time_names) if time_names else None
    marks, own_marks = _missing_marks(na_values, table)
    read = NumberReader(table, decimal, marks)
    padded = [
        x for x in time_names if time_format or any(re.match(r"0\d\d", c) for c in table.sample[x])
    ]
    names = list(dict.fromkeys([*time_names, *key_names, *source.values(), *_listed(zone)]))
    cells = table.load(read.request(names, [*padded, *key_names, *_listed(zone)]))
    labels = pd.DataFrame({x: key_labels(cells[c]) for x, c in key_source.items()}, cells.index)

    times = None
    if time_names:
        unit = table.units.get(time_names[0], "")
        zones = None if zone is None else cells[zone]
        series = _series_numbers(labels)
        spelling = Spelling(dayfirst, time_format, timezone, unit, zones, series, from_file=True)
        times = parse_times([cells[name] for name in time_names], spelling, notes)
        kept = timed_rows(
            cells, time_names, times, (start, end), spelling, bad_times == "skip", notes
        )
        check_direction(times, spelling.series, time_names, time is None, notes)
    else:
        notes.add(NO_TIME)
        if time is None:
            doubt_rows_as_steps(table.sample, unused, notes)
        steps = pd.Series(range(len(cells)), cells.index)
        kept = timed_rows(cells, [], steps, (start, end), Spelling(), False, notes)
        if keys and (empty := cells.isna().all(axis=1)).any():  # they may part two series
            owner = pd.Series(_series_numbers(labels), cells.index).mask(empty)
            kept = kept & ~(empty & (owner.ffill() != owner.bfill())).to_numpy()
    cells = cells[list(dict.fromkeys(source.values()))]
    if not kept.all():
        cells, labels, times = cells[kept], labels[kept], None if times is None else times[kept]
    unlabelled = labels.index[labels.isna().any(axis=1)]
    if unlabelled.size:
        raise ValueError(f"Line {unlabelled[0]} has no value in {keys}.")
    whole = [x for x, own in labels.items() if own.dtype.kind == "f" and (own == own.round()).all()]
    labels = labels.astype({x: "int64" for x in whole if labels[x].abs().max() < 2**53})

    values = {}
    for name, column in source.items():
        role: Role = "numbers" if name in y else "asked" if asked else "other"
        values[name] = read(column, cells[column], role)
        if values[name].dtype.kind == "f" and column not in own_marks:
            values[name] = without_sentinels(column, values[name], notes)
        if asked and values[name].isna().all():
            notes.warn(f"Column {column!r} has no values.")
    rows = pd.DataFrame(values, copy=False)

    counters = [] if asked else _counters(rows, source)
    filled = [name for name in covariates if name in source]
    regular = Regulariser(
        y=[name for name in y if name in source],
        covariates=filled,
        counters=counters,
        step=step,
        split_gap=split_gap,
        max_steps=max_steps,
        duplicates=duplicates,
        skip_bad=bad_times == "skip",
        explain=partial(_what_tells_apart, table, time_names, key_names),
        notes=notes,
    )
    pieces = _pieces(rows, labels, times, _readings(rows, asked, counters), regular)
    regular.report(dated=times is not None and times.dtype.kind == "M")
    for name in filled:
        _fill(pieces, name, is_coded(rows[name]), max_fill, notes)
    if split_gap is not None:
        pieces = [piece.assign(sequence=i) for i, piece in enumerate(pieces)]
        notes.add(f"Cut the series into {len(pieces)} sequence(s).")
    frame = pd.concat(pieces) if len(pieces) > 1 else pieces[0]
    frame.attrs["notes"] = notes.lines
    for doubt in notes.doubts:
        warnings.warn(doubt, stacklevel=2)
    return frame
