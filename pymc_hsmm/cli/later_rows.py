"""Files that come after a fit, read as rows that go on from it or as sequences of their own."""

import contextlib
import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_hsmm.cli.reading_flags import read_aloud
from pymc_hsmm.columns.cells import TRUTH
from pymc_hsmm.columns.dtypes import plain_values
from pymc_hsmm.columns.names import plain
from pymc_hsmm.columns.table import Notes, Part
from pymc_hsmm.errors import InputError, UnknownColumnError
from pymc_hsmm.models.description import Description
from pymc_hsmm.readers.directions import Circle, circle_of, is_direction
from pymc_hsmm.readers.gaps import MAX_FILL, fill_gaps, filling_note, is_coded, runs
from pymc_hsmm.readers.options import EVERY_COLUMN, SEASON
from pymc_hsmm.readers.sentinels import without_sentinels
from pymc_hsmm.readers.series import NO_TIME
from pymc_hsmm.spec.options import READING
from pymc_hsmm.timeaxis.clock import Clock
from pymc_hsmm.timeaxis.time_labels import is_time

Source = str | Part  # a file, or one site's part of it


def name_of(source: Source) -> str:
    return source if isinstance(source, str) else "the file"


def rows_of(frame: pd.DataFrame, labels: pd.Series) -> pd.DataFrame:
    """Return the rows that carry some labels. A weather file has no season, and is of any."""
    labels = labels if SEASON in frame else labels.drop(SEASON, errors="ignore")
    return frame[(frame[labels.index].astype(object) == labels).all(axis=1)]


def _labelled(description: Description) -> list[Hashable]:
    """Return the observed columns that may hold text."""
    return [column for x in description.responses if x.levels for column in x.columns]


def _reading_of(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the stored options of the reader, which may be only what `fit` writes there."""
    stored, columns = settings["read"], {"y", "covariates", "sequence"}
    lists = isinstance(stored, dict) and all(isinstance(stored.get(x), list) for x in columns)
    if not lists or not {*stored} <= {*READING, *columns, "columns"}:
        raise ValueError("The `read` entry of settings.json is damaged.")
    return stored


def how_to_read(settings: dict[str, Any], description: Description) -> dict[str, Any]:
    """Return the options with which the fitted file was read; for a fit made in Python, alike."""
    if "read" in settings:
        stored = {k: v for k, v in _reading_of(settings).items() if k not in ("start", "end")}
        return stored | ({"time": False} if NO_TIME in settings.get("notes", ()) else {})
    own = description.settings
    options: dict[str, Any] = {
        "y": [name for name in own.y if name not in _labelled(description)],
        "covariates": description.covariates,
        "sequence": own.keys,
    }
    zone = getattr(description.frame.index, "tz", None)
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        options["timezone"] = name
    if not set(description.read) <= set(READING):
        raise ValueError("The `read_options` entry of settings.json is damaged.")
    # The pieces of `split_gap` are not told apart here, since the user may have renumbered them.
    options |= {name: x for name, x in description.read.items() if name != "split_gap"}
    if options.get("months") and SEASON not in own.keys:
        del options["months"]  # a single season was fitted
    return options | ({} if own.time is None else {"time": own.time})


def _spelling(value: object) -> float | str:
    """Return what 1, "1.0" and True have in common, and "TRUE" and "true"."""
    text = str(value).casefold()
    with contextlib.suppress(ValueError):
        return TRUTH[text] if text in TRUTH else float(text)
    return text


def _as_fitted(column: pd.Series, fitted: pd.Series) -> pd.Series:
    """Give labels and truth values the form that they had in the fit; a file has only text."""
    known = plain_values(fitted).dropna()
    if known.dtype.kind in "fiub":
        if column.dtype.kind == "f":
            return column
        levels: dict[float | str, Any] = {0.0: 0.0, 1.0: 1.0}
    else:
        levels = {_spelling(level): level for level in known.unique()}
    exact = set(known.unique()) if known.dtype.kind == "O" else set()
    table = {x: x if x in exact else levels.get(_spelling(x), x) for x in column.dropna().unique()}
    return plain_values(column.astype(object).map(table))


def with_fitted_labels(frame: pd.DataFrame, fitted: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Spell the labels of sequences as the fit does, where it has them as text."""
    for key in (key for key in keys if plain_values(fitted[key]).dtype.kind not in "fiu"):
        frame[key] = _as_fitted(frame[key], fitted[key]).array
    return frame


def _without_sentinels(column: pd.Series, fitted: pd.Series) -> pd.Series:
    """Judge marks like 99 by the fitted values too, since a few new rows cannot show them up."""
    known = plain_values(fitted).astype(float)
    notes = Notes()
    both = pd.concat([known, column], ignore_index=True)
    judged = without_sentinels(str(column.name), both, notes)
    if judged.iloc[: len(known)].count() < known.count() or judged.count() == both.count():
        return column
    for doubt in notes.doubts:
        warnings.warn(doubt, stacklevel=2)
    return judged.iloc[len(known) :].set_axis(column.index)


def read_later(
    path: Source, options: dict[str, Any], description: Description, in_pieces: bool = False
) -> pd.DataFrame:
    """Read the covariates without filling their gaps, and the known states if the file has them.

    Only `in_pieces` is it cut at long gaps, if the fitted file was.
    """
    fitted, known = description.frame, description.settings.known_states
    columns = [
        *(name for name in options["covariates"] if name not in options["sequence"]),
        *(_labelled(description) if options["y"] is not None else []),
    ]
    coded = [name for name in columns if is_coded(fitted[name])]
    marks = options.get("na_values", ())
    marks = dict(marks) if isinstance(marks, Mapping) else {EVERY_COLUMN: marks}
    declared = set(map(plain, marks))
    if options["y"] is None:  # the steps to come have no readings
        observed = set(map(plain, description.settings.y))
        marks = {name: own for name, own in marks.items() if plain(name) not in observed}
    marks |= {name: () for name in coded if plain(name) not in declared}  # 99 may be a code
    wanted = options | {"covariates": None, "na_values": marks, "keep_short_seasons": True}
    wanted |= {} if in_pieces else {"split_gap": None}

    def read(more: dict[str, Any]) -> pd.DataFrame:
        if known is not None:
            with contextlib.suppress(UnknownColumnError):
                return read_aloud(path, wanted | more | {"columns": [*columns, known]})
        return read_aloud(path, wanted | more | {"columns": columns})

    frame = read({})
    counted = frame.index.dtype.kind in "iuf" and NO_TIME not in frame.attrs["notes"]
    if counted and not description.clock.timed and "time" not in options:
        frame = read({"time": False})  # the fit knows nothing of that column
    for name in columns:
        frame[name] = _as_fitted(frame[name], fitted[name]).array
    for name in frame.columns.intersection([*columns, *(options["y"] or ())]):
        if frame[name].dtype.kind == "f" and name not in coded and plain(name) not in declared:
            frame[name] = _without_sentinels(frame[name], fitted[name]).array
    return frame


def read_sequences(path: str, options: dict[str, Any], description: Description) -> pd.DataFrame:
    """Read a file as the fitted one was read, with its known states if it has them."""
    fitted, known = description.frame, description.settings.known_states
    columns, frame = _labelled(description), None
    if known is not None:
        with contextlib.suppress(UnknownColumnError):
            frame = read_aloud(path, options | {"columns": [*columns, known]})
    if frame is None:
        frame = read_aloud(path, options | {"columns": columns})
    for name in frame.columns.intersection(fitted.columns).difference(options["y"]):
        frame[name] = _as_fitted(frame[name], fitted[name]).array
    return frame


def _circle(fitted: pd.Series) -> Circle | None:
    name = str(fitted.name)
    return circle_of(fitted, name) if is_direction(name, fitted) else None


def _filled(column: pd.Series, past: pd.Series, max_fill: int) -> pd.Series:
    """Fill the gaps of a covariate, going on from its last value."""
    gaps = runs(column.isna())
    if gaps.size == 0:
        return column
    coded = is_coded(past)
    last = plain_values(past.iloc[-1:]).astype(object if column.dtype.kind == "O" else float)
    try:
        filled = fill_gaps(pd.concat([last, column]), max_fill, coded, _circle(past)).iloc[1:]
    except InputError:
        start, end = gaps[np.diff(gaps).argmax()]
        raise ValueError(
            f"The covariate {column.name!r} is missing for {end - start} steps from "
            f"{column.index[start]}. It is needed at every step from {column.index[0]} on: supply "
            f"those values, or raise `max_fill` (now {max_fill}) to make them up. If the fit was "
            "made with `split_gap`, `pymc-hsmm update` starts a new sequence after such a gap."
        ) from None
    warnings.warn(filling_note(str(column.name), gaps, coded), stacklevel=2)
    return filled


def filled_alone(
    frame: pd.DataFrame, options: dict[str, Any], fitted: pd.DataFrame
) -> pd.DataFrame:
    """Fill the gaps in the covariates of rows that follow no others."""
    frame = frame.copy()
    for name in options["covariates"]:
        if (gaps := runs(frame[name].isna())).size:
            coded = is_coded(fitted[name])
            max_fill, circle = options.get("max_fill", MAX_FILL), _circle(fitted[name])
            frame[name] = fill_gaps(frame[name], max_fill, coded, circle).array
            warnings.warn(filling_note(name, gaps, coded), stacklevel=2)
    return frame


def require_no_newer_season(
    source: Source, frame: pd.DataFrame, options: dict[str, Any], fitted: pd.DataFrame
) -> None:
    """A forecast must not start from the end of an old season when a new one is under way."""
    if options.get("months") and frame[SEASON].max() > fitted[SEASON].max():
        raise ValueError(
            f"{name_of(source)} has readings of season {frame[SEASON].max()}, which the fit does "
            "not know. Add them with `pymc-hsmm update`, and then forecast without --data."
        )


def comparable(
    source: Source, frame: pd.DataFrame, past: pd.DataFrame, clock: Clock
) -> pd.DataFrame:
    """Give the rows of a file times of the fitted kind, or raise."""
    path = name_of(source)
    if NO_TIME in frame.attrs["notes"]:
        frame = frame.set_axis(clock.after(past.index, len(frame)))  # all its rows are new
    if isinstance(past.index, pd.PeriodIndex) and isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.to_period(past.index.freq)
    if not is_time(past.index):
        raise ValueError(f"The fitted rows have no times to match {path} to. Add --no-time.")
    if isinstance(frame.index, pd.DatetimeIndex) != isinstance(past.index, pd.DatetimeIndex) or (
        (getattr(frame.index, "tz", None) is None) != (getattr(past.index, "tz", None) is None)
    ):
        raise ValueError(
            f"The times of {path} are of another kind than the fitted ones; see `timezone`."
        )
    return frame


def later_rows(
    source: Source, frame: pd.DataFrame, options: dict[str, Any], past: pd.DataFrame, clock: Clock
) -> pd.DataFrame:
    """Return the rows of a file that follow `past`, on its grid."""
    keys, covariates, path = options["sequence"], options["covariates"], name_of(source)
    frame = comparable(source, frame, past, clock)
    frame = frame[frame.index > past.index[-1]]
    if frame.empty and options.get("step") is not None:
        raise ValueError(
            f"{path} has no row after the last fitted step, which begins at {past.index[-1]}. "
            "Further readings within that step can be added with `pymc-hsmm update`."
        )
    if frame.empty:
        raise ValueError(f"{path} has no row after {past.index[-1]}.")
    limit = options.get("max_steps") or 10 * len(frame) + 1000
    grid = clock.after(past.index, len(frame))
    while grid[-1] < frame.index[-1] and len(grid) < limit:
        grid = clock.after(past.index, min(2 * len(grid), limit))
    if grid[-1] < frame.index[-1]:
        raise ValueError(
            f"{path} starts long after {past.index[-1]}. Fit it afresh, or set `max_steps`."
        )
    grid = grid[grid <= frame.index[-1]]
    if isinstance(clock.step, pd.offsets.BusinessDay):  # the reader has filled in the days off
        frame = frame[
            frame.index.isin(grid) | frame.drop(columns=keys, errors="ignore").notna().any(axis=1)
        ]
    if not frame.index.isin(grid).all():
        raise ValueError(
            f"The times of {path} are off the fitted grid. Set `step` to aggregate them."
        )
    frame = frame.reindex(grid)
    for name in (name for name in covariates if name not in keys):
        frame[name] = _filled(frame[name], past[name], options.get("max_fill", MAX_FILL)).array
        if past[name].dtype.kind == "b" and frame[name].isin([0, 1]).all():
            frame[name] = frame[name].astype(bool)
    return frame.assign(**past[keys].iloc[-1])
