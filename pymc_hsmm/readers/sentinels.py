"""Numbers such as 99 and -9999, which loggers write for a missing value."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_hsmm.columns.table import Notes

_NINES = [float("9" * a + "." + "9" * b) for a in range(2, 10) for b in range(5)]
_OTHERS = [6999, 7999, 8888, 32767, 32768, 65535, 2147483647, 2147483648]
_SIZES = np.unique([*_NINES, *_OTHERS])
_HUGE = 1e20  # from here on lie the fill values of NetCDF and of float32


def _candidates(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    size = np.abs(values)
    found = size >= _HUGE
    rows = np.flatnonzero((size >= 99) & (size < _HUGE))
    nearest = _SIZES[np.searchsorted(_SIZES[:-1], size[rows] * (1 - 1e-7))]
    found[rows] = np.abs(size[rows] - nearest) <= 1e-7 * nearest
    return found


def _is_commonest(count: int, rest: NDArray[np.float64]) -> bool:
    return count > 3 and bool(count > 3 * np.unique(rest, return_counts=True)[1].max())


def _is_certain(value: float, count: int, rest: NDArray[np.float64]) -> bool:
    """Tell whether a value lies too far from all the others to be a reading."""
    if rest.size == 0:
        return value <= -999 or (count >= 10 and not 0 < value < 1000)  # a depth may well be 99
    low, high = rest.min(), rest.max()
    if value <= -99 and (low >= 0 or (value <= -999 and value < 2 * low)):
        return True
    if value <= -999 and _is_commonest(count, rest):
        return True
    apart = max(value - high, low - value) > high - low and abs(value) > 2 * max(high, -low)
    if count == 1 and 0 < value < 1000 and high > max(value / 10, 4 * np.median(rest)):
        return False  # the largest of skewed readings, such as rain, lies far out by nature
    if abs(value) >= 999:
        return bool(apart and (value < 0 or rest.size >= 5))
    varied = len(np.unique(rest[:1000])) > 2 and rest.size >= 10
    return bool(apart and varied and (count > 1 or (rest % 1 > 0).any()))


def _is_suspect(value: float, count: int, rest: NDArray[np.float64]) -> bool:
    """Tell whether a value stands apart from the others, or is far commoner than any."""
    if rest.size == 0 or value <= -999:
        return True
    low, high = rest.min(), rest.max()
    if max(value - high, low - value) > (high - low) / 2:
        return True
    saturated = 99 <= value < 100 and low >= 0 and 90 < high <= 100  # as a percentage may be
    return not saturated and _is_commonest(count, rest)


def without_sentinels(name: str, column: pd.Series, notes: Notes) -> pd.Series:
    """Take as missing what can be nothing else, and warn of what may be."""
    values = column.to_numpy()
    flagged = _candidates(values)
    if not flagged.any():
        return column
    kinds, counts = np.unique(values[flagged], return_counts=True)
    if np.count_nonzero(np.abs(kinds) >= _HUGE) > 2:
        return column  # the readings themselves are that large
    rest = values[~flagged & ~np.isnan(values)]
    for value, count in zip(kinds.tolist(), counts.tolist(), strict=True):
        if _is_certain(value, count, rest):
            column = column.mask(values == value)
            notes.warn(
                f"Took {value:.10g} in column {name!r} as missing, {count:,} time(s). If it is a "
                "reading, name that column in `na_values`, with no value."
            )
        elif _is_suspect(value, count, rest):
            notes.warn(
                f"Column {name!r} holds {value:.10g}, {count:,} time(s). If that marks a missing "
                "value, list it for that column in `na_values`."
            )
    return column
