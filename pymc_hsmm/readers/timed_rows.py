"""Which rows are kept: those that have a time, within the period asked for."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_hsmm.columns.table import Notes, at_lines, sample_rows
from pymc_hsmm.columns.vocabulary import kind_of
from pymc_hsmm.errors import InputError, OutOfSeasonError
from pymc_hsmm.readers.options import ReadOptions
from pymc_hsmm.readers.seasons import months_in_words
from pymc_hsmm.timeaxis.times import Spelling, parse_times, read_times, unreadable

_DAY_AND_MONTH = re.compile(r"\s*(\d\d?)([-/.])(\d\d?)[-/.]\d")


def _order_of_period(
    period: tuple[object, object], cells: pd.Series, times: pd.Series, notes: Notes
) -> bool | None:
    """Tell whether `start` and `end` have the day first: by themselves, or else as the file has."""
    bounds = [match for x in period if isinstance(x, str) and (match := _DAY_AND_MONTH.match(x))]
    if times.dtype.kind != "M" or all(int(x[1]) == int(x[3]) for x in bounds):
        return None
    shown = {int(x[1]) > 12 for x in bounds if max(int(x[1]), int(x[3])) > 12}
    if shown:
        return shown.pop() if len(shown) == 1 else None
    rows = sample_rows(len(cells))
    votes = sum(
        (int(match[1]) == time.day) - (int(match[3]) == time.day)
        for cell, time in zip(cells.iloc[rows], times.iloc[rows], strict=True)
        if (match := _DAY_AND_MONTH.match(str(cell))) and pd.notna(time)
    )
    dotted = bounds[0][2] == "."
    dayfirst = votes > 0 if votes else dotted
    (notes.add if dayfirst and dotted else notes.warn)(
        f"Took `start` and `end` to have the {'day' if dayfirst else 'month'} first. If that is "
        "wrong, set `dayfirst`, or write them as in 2016-04-03."
    )
    return dayfirst


def _bound(value: object, dated: bool, dayfirst: bool | None) -> object:
    if value is None or not dated:
        return value if value is None else float(str(value))
    if isinstance(value, str) and _DAY_AND_MONTH.match(value):
        time = read_times([pd.Series([value], dtype=object)], dayfirst, None, None).iloc[0]
        return str(time if ":" in value else time.date())
    return str(value) if isinstance(value, int) else value


def _in_period(times: pd.Series, start: object, end: object, dayfirst: bool | None) -> pd.Series:
    """Return -1 for the rows before the period, 0 within it, 1 after it, and NaN without a time."""
    side = pd.Series(np.where(times.isna(), np.nan, 0.0), times.index)
    if start is None and end is None:
        return side
    known = times.dropna()
    ordered = pd.Series(known.index, known.array).sort_index()
    try:
        first, last = (_bound(x, times.dtype.kind == "M", dayfirst) for x in (start, end))
        begin, stop = ordered.index.slice_locs(first, last)
    except (TypeError, ValueError, KeyError, OverflowError):
        raise ValueError(
            f"Cannot read `start` {start!r} or `end` {end!r} as a time like {known.iloc[0]}."
            + " Write them in that way; `dayfirst` applies to them too." * (times.dtype.kind == "M")
        ) from None
    if begin >= stop:
        hint = (
            ""
            if (first, last) == (start, end) or times.dtype.kind != "M"
            else (f" They were read as {first} and {last}: see `dayfirst`.")
        )
        raise ValueError(
            f"No row lies between `start` and `end`; the file covers {known.min()} to "
            f"{known.max()}.{hint}"
        )
    side.loc[ordered.to_numpy()[:begin]] = -1
    side.loc[ordered.to_numpy()[stop:]] = 1
    return side


def check_direction(
    times: pd.Series, series: np.ndarray | None, names: Sequence[str], guessed: bool, notes: Notes
) -> None:
    """Times with no date may start again, as days of the year do. Sorting would scramble them."""
    if times.dtype.kind == "M":
        return
    moves = times.diff() if series is None else times.groupby(series).diff()
    rises, falls = moves > 0, moves < 0
    back = falls if rises.sum() >= falls.sum() else rises
    if not back.any() or (not guessed and back.mean() > 0.2):
        return
    cause = (
        f"The times in {list(names)} turn back at line {back.idxmax()}. If another series starts "
        "there, set `sequence`; if a new day or year does, add its column to `time`."
    )
    if guessed:
        raise ValueError(
            f"{cause} If the rows are only out of order, name these columns in `time`. To take "
            "each row as a step, set time=False (--no-time)."
        )
    notes.warn(f"{cause} The rows were sorted.")


def _kinds(cells: pd.DataFrame) -> np.ndarray:
    values = cells.to_numpy(object)
    codes, kinds = pd.factorize(values.ravel())
    named = np.array([*(kind_of(str(cell).strip()) for cell in kinds), ""], object)
    return named[codes].reshape(values.shape)


def with_dates_alone(
    columns: Sequence[pd.Series], times: pd.Series, spelling: Spelling
) -> pd.Series:
    """Return the times, with its date for each row that has a date but no readable clock."""
    if times.dtype.kind == "M" and times.hasnans:
        alone = spelling._replace(from_file=False, zone_cells=None, timezone=None)
        for n in reversed(range(1, len(columns))):
            with contextlib.suppress(ValueError):
                dates = parse_times(columns[:n], alone, Notes())
                if dates.dtype.kind == "M":
                    dates = dates.dt.tz_localize(None).dt.tz_localize(times.dt.tz, "NaT", "NaT")
                    if not ((dates - times).abs() > pd.Timedelta(days=2)).any():
                        times = times.fillna(dates)
    return times


def _outside_months(dated: pd.Series, months: Sequence[int]) -> np.ndarray:
    """Flag the rows of other months. One with no date goes with its neighbours, if they agree."""
    if dated.dtype.kind != "M":
        raise ValueError("`months` needs dates, and none were found. Name their columns in `time`.")
    before, after = dated.ffill().bfill(), dated.bfill().ffill()
    is_close = (after - before).abs() < pd.Timedelta(days=28)
    return (is_close & ~before.dt.month.isin(months) & ~after.dt.month.isin(months)).to_numpy()


def timed_rows(
    cells: pd.DataFrame,
    names: Sequence[str],
    times: pd.Series,
    dated: pd.Series,
    options: ReadOptions,
    notes: Notes,
) -> np.ndarray:
    """Flag the rows in the period and the months, which are judged by `dated`.

    A reading among them with no time is an error, unless the options let it be left out.
    """
    columns, period = [cells[name] for name in names], (options.start, options.end)
    untimed = times.isna().to_numpy()
    if untimed.all():
        given = columns[0].dropna()
        if given.empty or not re.search(r"\d", str(given.iloc[0])):
            raise ValueError(f"The column {names[0]!r} holds no times.")
        raise ValueError(unreadable(columns, given.index[0], options.time_format))
    dayfirst = options.dayfirst
    if dayfirst is None and columns:
        dayfirst = _order_of_period(period, columns[0], times, notes)
    side = _in_period(dated, *period, dayfirst)
    if outside := np.count_nonzero(side.abs() == 1):
        notes.add(f"Left out {outside:,} row(s) before `start` or after `end`.")
    inside = (side == 0).to_numpy()
    beyond = np.zeros(len(times), bool)
    if untimed.any():
        beyond = ((side.ffill().bfill() + side.bfill().ffill()).abs() == 2).to_numpy()
    if options.months:
        other, months = _outside_months(dated, options.months), months_in_words(options.months)
        if not (inside & ~other).any():
            raise OutOfSeasonError(
                f"No row lies in {months}; the rows run from {dated[inside].min()} to "
                f"{dated[inside].max()}. Choose other `months`."
            )
        notes.add(f"Left out {np.count_nonzero(inside & other):,} row(s) outside {months}.")
        inside, beyond = inside & ~other, beyond | other
    if not untimed.any():
        return inside

    lines = times.index[untimed]
    own = _kinds(cells.loc[untimed, list(names)])
    others = _kinds(cells.loc[untimed].drop(columns=list(names)))
    numeric = (_kinds(cells[~untimed].iloc[:50].drop(columns=list(names))) == "number").any(axis=0)
    reading = (others[:, numeric] == "number").any(axis=1) | (others[:, ~numeric] != "").any(axis=1)
    footer = (lines > times.last_valid_index()) & (own[:, 0] == "word")
    footer &= [not re.match(r"\W*\d", str(cell)) for cell in columns[0][untimed]]
    spared, undated = beyond[untimed], dated.isna().to_numpy()[untimed]
    lost = reading & ~footer & ~spared
    partial = (own[:, 0] != "") & (own == "").any(axis=1)  # a date with no hour
    refused = lost & ~partial if (lost & partial).sum() <= 0.1 * len(times) else lost
    if refused.any() and not (options.bad_times == "skip" and refused.sum() <= len(times) / 2):
        row = refused.argmax()
        cause = unreadable(columns, lines[row], options.time_format)
        if (own[row] == "").any():
            day = "" if undated[row] else f", of {dated[lines[row]].date()},"
            cause = f"Line {lines[row]}{day} has readings but no time in {list(names)}. Mend it."
        if refused.sum() > len(times) / 2:
            raise ValueError(cause)
        cause += f" To leave out {refused.sum():,} such row(s), set `bad_times` to skip."
        raise InputError(cause, {"bad_times": "skip"})
    if lost.any():
        doubt = f"Left out the readings in {at_lines(lines[lost])}, for want of a whole time."
        if len(days := dated[lines[lost & ~undated]]) > 1:
            doubt += f" Their dates run from {days.min().date()} to {days.max().date()}."
        notes.warn(doubt)
    if (unplaced := reading & spared & undated).any():
        notes.add(f"Left out {at_lines(lines[unplaced])} with no time, outside the period.")
    text = (
        ~lost
        & ~(spared & (reading | ~undated))
        & ((own != "").any(axis=1) | (others != "").any(axis=1))
    )
    if text.any():
        notes.add(f"Skipped {at_lines(lines[text])} with no time, as no reading.")
    return inside
