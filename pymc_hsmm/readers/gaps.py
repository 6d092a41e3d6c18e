"""Filling the short gaps of a covariate."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pymc_hsmm.errors import InputError
from pymc_hsmm.readers.directions import Circle

MAX_FILL = 12


def runs(flags: ArrayLike) -> NDArray[np.intp]:
    """Return the (start, end) of each run of true values."""
    return np.flatnonzero(np.diff(np.r_[False, np.asarray(flags, bool), False])).reshape(-1, 2)


def is_coded(column: pd.Series) -> bool:
    """Tell whether a column holds labels, or a few whole numbers that may stand for labels."""
    if column.dtype.kind not in "fiu":
        return True
    kinds = column.dropna().unique()
    return len(kinds) <= min(8, len(column) / 4) and bool((kinds % 1 == 0).all())


def filling_note(name: str, gaps: NDArray[np.intp], coded: bool) -> str:
    """Say how these runs of missing values were filled."""
    sizes = np.diff(gaps)
    how = "with the value before" if coded else "by interpolation"
    longest = f"at most {sizes.max()} in a row"
    return f"Filled {sizes.sum():,} missing value(s) of {name!r} {how}, {longest}."


def fill_gaps(
    column: pd.Series, max_fill: int, coded: bool, circle: Circle | None, series: str = ""
) -> pd.Series:
    """Interpolate across gaps of up to `max_fill` steps, or raise. Codes are held instead.

    A direction, which has a `circle`, turns the shorter way. `series` names the sequence.
    """
    gaps = runs(column.isna())
    long = gaps[np.diff(gaps).ravel() > min(max_fill, len(column) - 1)]
    if long.size:
        start, end = long[0]
        if end - start == len(column):
            advice = "Leave it out, or choose another period."
        else:
            stretches = np.r_[0, long.ravel(), len(column)].reshape(-1, 2)
            first, last = column.index[stretches[np.diff(stretches).argmax()] - [0, 1]]
            advice = (
                f"Its longest stretch without such a gap runs from {first} to {last}. Choose a "
                "period with `start` and `end`, cut the series at the gaps with `split_gap`, or, "
                f"if made-up values are good enough there, raise `max_fill` (now {max_fill})."
            )
        raise InputError(
            f"The covariate {column.name!r} is missing for {end - start} steps from "
            f"{column.index[start]}{series}. {advice}",
            {"split_gap": max_fill} if end - start < len(column) else {},
            f"the steps in long gaps of {column.name!r} can be left out",
        )
    if gaps.size == 0:
        return column
    known = np.flatnonzero(column.notna())
    rows = np.arange(len(column))
    if coded:
        held = known[np.maximum(np.searchsorted(known, rows, "right") - 1, 0)]
        return column.iloc[held].set_axis(column.index)
    values = column.to_numpy(float, copy=True)
    absent = np.isnan(values)
    if circle is None:
        values[absent] = np.interp(rows[absent], known, values[known])
    else:
        unwound = np.unwrap(values[known], period=circle.turn)
        values[absent] = circle.wrapped(np.interp(rows[absent], known, unwound))
    return pd.Series(values, column.index, name=column.name)
