"""A sensor file as a data frame on a regular time grid."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_hsmm.data.cells import SUSPECTS, NumberReader, as_text
from pymc_hsmm.data.files import read_table
from pymc_hsmm.data.grid import fill_gaps, runs, time_grid
from pymc_hsmm.data.names import find_column
from pymc_hsmm.data.times import LOOKS_LIKE_DATE, read_times

DUPLICATES = ("error", "mean", "first", "last")


class Part(NamedTuple):
    """Some rows of a file that has been opened. `read_series` takes one in place of a path."""

    table: pd.DataFrame
    delimiter: str
    notes: list[str]


def split_file(
    path: Any, column: str, wanted: list[str], encoding: str | None, sheet: Any
) -> dict[str, Part]:
    """Cut a file by the labels of a column, so that a fault in one part leaves the others whole."""
    notes: list[str] = []
    table, delimiter = read_table(path, [column, *wanted], encoding, sheet, notes)
    labels = table[find_column(column, table.columns, loosely=True)].dropna()
    if labels.dtype.kind == "f" and (labels % 1 == 0).all():
        labels = labels.astype("int64")
    labels = labels.map(str).astype(object).str.strip()  # a site may well be called NA
    labels = labels[labels != ""]
    if labels.empty:
        raise ValueError(f"The column {column!r} is empty.")
    rest = table.drop(labels.index)
    if len(rest) and (lines := as_text(rest.stack()).index.get_level_values(0).unique()).size:
        warnings.warn(
            f"Left out {lines.size} row(s) without a value in {column!r}, the first at line "
            f"{lines[0]}.",
            stacklevel=2,
        )
    groups = table.loc[labels.index].groupby(labels, sort=False)
    return {str(label): Part(rows, delimiter, notes) for label, rows in groups}


def _listed(names: Any) -> list[Any]:
    return [] if names is None or names is False else [names] if np.isscalar(names) else list(names)


def _guess_time(table: pd.DataFrame) -> list[Any]:
    for name in table.columns[~table.columns.duplicated(keep=False)]:
        text = as_text(table[name].iloc[:50])
        if len(text) and text.str.contains(LOOKS_LIKE_DATE).mean() > 0.5:
            return [name]
    return []


def _timed_rows(table: pd.DataFrame, names: list[Any], notes: list[str]) -> list[pd.Series]:
    """Return the time cells of the rows that are readings."""
    cells = pd.concat([as_text(table[name]) for name in names], axis=1).reindex(table.index)
    timed = cells.apply(lambda x: x.astype(object).fillna("").str.contains(r"\d")).all(axis=1)
    if not timed.any():
        raise ValueError(f"The column {names[0]!r} holds no times.")
    untimed = (
        table[~timed].apply(lambda x: x.index.isin(as_text(x).index)).sum(axis=1)
        if (~timed).any()
        else pd.Series([], dtype=int)
    )
    for line in untimed.index[untimed > 0]:
        footer = line > timed[::-1].idxmax() and cells.loc[line].notna().any()
        if not footer and untimed[line] > 1 - cells.loc[line].isna().all():
            raise ValueError(f"Line {line} has readings but no time in {names}. Mend or delete it.")
        notes.append(f"Skipped line {line}, which is not a reading.")
    return [cells.loc[timed, name].astype(object) for name in names]


def _merge_duplicates(
    rows: pd.DataFrame, key: Any, times: pd.Series, rule: str, notes: list[str]
) -> Any:
    repeated = pd.Index(key).duplicated()
    if not repeated.any():
        return rows.set_axis(key)
    groups = rows.groupby(np.asarray(key), sort=False)
    clash = groups.transform("nunique") > 1
    if rule == "error" and clash.any(axis=None):
        name = clash.any().idxmax()
        lines = rows.index[np.asarray(key) == np.asarray(key)[clash[name].argmax()]]
        raise ValueError(
            f"Lines {lines[0]} and {lines[-1]} give different values of {name!r} for "
            f"{times[lines[0]]}. If the clock went back, set `timezone`; if the hour has its own "
            "column, add it to `time`; if the file holds several series, set `sequence`; or set "
            "`duplicates` to mean, first or last."
        )
    notes.append(f"Merged {repeated.sum()} repeated row(s).")
    fallback = "last" if rule == "last" else "first"
    return groups.agg(
        {c: "mean" if rule == "mean" and x.dtype.kind == "f" else fallback for c, x in rows.items()}
    )


def _regular(
    rows: pd.DataFrame, times: pd.Series, options: dict[str, Any], notes: list[str]
) -> list[Any]:
    """Put one series on its grid, and return its pieces between long gaps."""
    grid, split = time_grid(times, options["step"]), options["split_gap"]
    if options["step"] is None:
        rows = _merge_duplicates(
            rows, grid.position, times, options["duplicates"], notes
        ).sort_index()
    else:
        rows = _merge_duplicates(rows, times.array, times, options["duplicates"], notes)
        position = pd.Series(grid.position, times.array).groupby(level=0).first()[rows.index]
        rules = {
            c: "first" if x.dtype.kind != "f" else "max" if c in options["y"] else "mean"
            for c, x in rows.items()
        }
        rows = rows.groupby(position.to_numpy()).agg(rules)
    edges = np.array([[rows.index[0], rows.index[-1] + 1]])
    if split is not None:
        usable = rows[options["y"] or list(rows)].notna().any(axis=1) & rows[
            options["covariates"]
        ].notna().all(axis=1)
        kept = rows.index[usable].to_numpy()
        if kept.size == 0:
            raise ValueError("No step has both a response and all its covariates.")
        breaks = np.flatnonzero(np.diff(kept) - 1 > split)
        edges = np.column_stack([kept[np.r_[0, breaks + 1]], kept[np.r_[breaks, -1]] + 1])
    size, limit = np.diff(edges).sum(), options["max_steps"] or 10 * len(rows) + 1000
    if size > limit:
        order = np.argsort(grid.position, kind="stable")
        at = np.diff(grid.position[order]).argmax() if len(order) > 1 else -1
        before, after = (
            f"{times.iloc[i]} (line {times.index[i]})" for i in (order[at], order[at + 1])
        )
        raise ValueError(
            f"A grid with steps of {grid.step} would have {size:,} rows, over the limit of "
            f"{limit:,}. Its longest gap runs from {before} to {after}. Mend a mistyped date, or "
            "set `split_gap`, `step` or `max_steps`."
        )
    absent = size - sum(((rows.index >= a) & (rows.index < b)).sum() for a, b in edges)
    notes.append(f"The step is {grid.step}; {absent} of {size} steps have no row, and are NaN.")
    steps = [np.arange(a, b) for a, b in edges]
    return [rows.reindex(n).set_axis(grid.label(n).rename("time")) for n in steps]


def _within(times: pd.Series, start: Any, end: Any) -> pd.Series:
    ordered = pd.Series(times.index, times.array).sort_index()
    try:
        bounds = [x if x is None or times.dtype.kind == "M" else float(x) for x in (start, end)]
        lines = ordered.loc[bounds[0] : bounds[1]]
    except (TypeError, ValueError, KeyError):
        raise ValueError(f"Cannot read `start` {start!r} or `end` {end!r} as a time.") from None
    if lines.empty:
        raise ValueError(
            f"No row lies between `start` and `end`; the file covers {times.min()} to "
            f"{times.max()}."
        )
    return times[times.index.isin(lines)]


def read_series(
    path: Any,
    time: Any = None,
    columns: Any = None,
    *,
    y: Any = None,
    covariates: Any = None,
    sequence: Any = None,
    step: Any = None,
    start: Any = None,
    end: Any = None,
    split_gap: int | None = None,
    max_fill: int = 12,
    max_steps: int | None = None,
    duplicates: str = "error",
    na_values: Any = (),
    dayfirst: bool | None = None,
    time_format: str | None = None,
    timezone: Any = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Any = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or Parquet file, gzipped or not, onto a regular time grid.

    Missing steps become NaN. Names match whatever their case and spaces, and come back as you
    spell them. What is ambiguous raises ValueError, naming the option that settles it.
    `attrs["notes"]` of the result lists what was done.

    Parameters
    ----------
    time : name, list of names, or False
        One column; a date and an hour (HH, HHMM or HH:MM); or year, month, day and so on. By
        default the first column of dates, if there is one. False takes rows as steps.
    columns : list of names, optional
        The columns to keep, beside `y` and `covariates`. By default all, unless those are given.
    y : name or list, optional
        The response, which `step` aggregates by its maximum. Other columns take their mean.
    covariates : name or list, optional
        Gaps in these of up to `max_fill` steps are interpolated, with a warning. Longer ones
        are an error.
    sequence : name or list, optional
        Columns that tell several series apart. Each gets its own grid.
    step : str, optional
        Aggregate to this step, such as "1h". A row is labelled by the start of its interval.
    start, end : str, optional
        Keep this period, both ends included.
    split_gap : int, optional
        Cut wherever more steps than this lack the response or a covariate, and number the
        pieces in a column `sequence`.
    max_steps : int, optional
        Refuse a larger grid. By default 10 times the rows, plus 1,000.
    duplicates : "error", "mean", "first" or "last"
        For different readings at one time. Equal ones are always merged.
    na_values : list
        More marks of a missing value, such as -9999.
    dayfirst, time_format, timezone, decimal, encoding, sheet
        Settle what the file leaves open.
    """
    if duplicates not in DUPLICATES:
        raise ValueError(f"`duplicates` must be one of {', '.join(DUPLICATES)}.")
    y, covariates, keys, time_names = map(_listed, (y, covariates, sequence, time))
    names, notes = list(dict.fromkeys([*keys, *_listed(columns), *y, *covariates])), []  # type: ignore[var-annotated]
    if isinstance(path, Part):
        table, delimiter, notes = path.table, path.delimiter, list(path.notes)
    else:
        table, delimiter = read_table(path, [*time_names, *names], encoding, sheet, notes)
    if table.empty:
        raise ValueError("The file has a header but no data.")
    time_names = [find_column(name, table.columns, loosely=True) for name in time_names]
    if time is None and (time_names := _guess_time(table)):
        notes.append(f"Took the times from column {time_names[0]!r}.")
    source = {name: find_column(name, table.columns, loosely=True) for name in names}
    if columns is None and not y and not covariates:
        rest = [c for c in table.columns if c not in (*time_names, *source.values())]
        source |= {name: find_column(name, table.columns) for name in rest}
    if not source:
        raise ValueError("The file has no column beside the time.")

    if time_names:
        times = read_times(_timed_rows(table, time_names, notes), dayfirst, time_format, timezone)
    else:
        notes.append("There is no time column: each row is one step.")
        lines = as_text(table.stack()).index.get_level_values(0)
        table = table.loc[lines.min() : lines.max()] if table.shape[1] > 1 else table
        times = pd.Series(range(len(table)), table.index)
    times = _within(times, start, end)
    read = NumberReader(table.loc[times.index], delimiter, decimal, na_values)
    rows = pd.DataFrame(
        {name: read(c, name in names and name not in keys, name in y) for name, c in source.items()}
    )
    for name in rows.columns[rows.isin(SUSPECTS).any()]:
        value = rows[name][rows[name].isin(SUSPECTS)].iloc[0]
        notes.append(
            f"Column {name!r} holds {value:g}. If that marks a missing value, list it in "
            "`na_values`."
        )
        warnings.warn(notes[-1], stacklevel=2)
    unlabelled = rows.index[rows[keys].isna().any(axis=1)]
    if unlabelled.size:
        raise ValueError(f"Line {unlabelled[0]} has no value in {keys}.")

    options = {
        "step": step,
        "split_gap": split_gap,
        "max_steps": max_steps,
        "duplicates": duplicates,
    }
    options |= {"y": y, "covariates": covariates}
    pieces = []
    for labels, part in rows.groupby(keys, sort=False) if keys else [((), rows)]:
        own = times[part.index] if time_names else pd.Series(range(len(part)), part.index)
        for piece in _regular(part.drop(columns=keys), own, options, notes):
            pieces.append(piece.assign(**dict(zip(keys, labels, strict=True))))
    for name in covariates:
        gaps = np.concatenate([np.diff(runs(piece[name].isna())).ravel() for piece in pieces])
        for piece in pieces:
            piece[name] = fill_gaps(piece[name], max_fill)
        if gaps.size:
            notes.append(
                f"Filled {gaps.sum()} missing value(s) of {name!r}, at most {gaps.max()} in a row."
            )
            warnings.warn(notes[-1], stacklevel=2)
    if split_gap is not None:
        pieces = [piece.assign(sequence=i) for i, piece in enumerate(pieces)]
        notes.append(f"Cut the series into {len(pieces)} sequence(s).")
    frame = pd.concat(pieces)
    frame.attrs["notes"] = notes
    return frame
