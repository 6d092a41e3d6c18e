"""Calendar arithmetic on arrays, in which NaN stands for a date that does not exist."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

DAY = 86400.0
_FIRST_YEAR, _LAST_YEAR = 1000, 2999
_MONTH_STARTS = (
    np.arange(f"{_FIRST_YEAR}-01", f"{_LAST_YEAR + 1}-02", dtype="M8[M]")
    .astype("M8[D]")
    .astype(int)
)


def day_number(year: Floats, month: Floats | int, day: Floats | int) -> Floats:
    """Return the days since 1970."""
    year, month, day = np.broadcast_arrays(year, month, day)
    changes = np.ones(len(year), bool)  # most rows have the date of the one before
    changes[1:] = (year[1:] != year[:-1]) | (month[1:] != month[:-1]) | (day[1:] != day[:-1])
    starts = np.flatnonzero(changes)
    days = _day_number(year[starts], month[starts], day[starts])
    return np.repeat(days, np.diff(np.r_[starts, len(year)]))


def _day_number(year: Floats, month: Floats, day: Floats) -> Floats:
    valid = (year >= _FIRST_YEAR) & (year <= _LAST_YEAR) & (month >= 1) & (month <= 12) & (day >= 1)
    valid &= (year == np.floor(year)) & (month == np.floor(month))
    months = np.where(valid, 12 * (year - _FIRST_YEAR) + month - 1, 0).astype(np.intp)
    days = _MONTH_STARTS[months] + (day - 1.0)
    return np.where(valid & (days < _MONTH_STARTS[1:][months]), days, np.nan)


def ordinal_day(year: Floats, doy: Floats) -> Floats:
    """Return the days since 1970 of a day of the year, which counts from 1."""
    days = day_number(year, 1, 1) + doy - 1
    return np.where((doy >= 1) & (days <= day_number(year + 1, 1, 1)), days, np.nan)


def full_years(short: Floats) -> Floats:
    """Give two-digit years their century: 1969 to 2068, unless that would cut a series in two."""
    seen = np.unique(short[(short >= 45) & (short < 69)])
    pivot = 69 if seen.size == 0 else seen[0]
    while 0 < pivot < 69 and (short == pivot - 1).any():
        pivot -= 1
    return short + np.where(short < (pivot or 69), 2000, 1900)


def timestamps(seconds: Floats) -> NDArray[np.datetime64]:
    """Return seconds since 1970 as times, with NaT for NaN and for what is out of range."""
    valid = (seconds >= DAY * _MONTH_STARTS[0]) & (seconds < DAY * _MONTH_STARTS[-1])
    micro = np.where(valid, seconds, 0)
    micro *= 1e6
    times = np.rint(micro, out=micro).astype("int64").view("M8[us]")
    times[~valid] = np.datetime64("NaT", "us")
    return times


def turns(moves: ArrayLike) -> int:
    """Count the moves that go against the direction of most."""
    signs = np.sign(np.asarray(moves, float))
    return int(min((signs > 0).sum(), (signs < 0).sum()))


def evenness(values: ArrayLike) -> float:
    """Return the share of the gaps between distinct values that are of the commonest size."""
    kinds = np.unique(np.asarray(values, float))
    gaps = np.diff(kinds[np.isfinite(kinds)]).round(4)
    return float(np.unique(gaps, return_counts=True)[1].max() / gaps.size) if gaps.size else 1.0
