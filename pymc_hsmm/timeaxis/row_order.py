"""What the order of the rows shows about their dates, before sorting would hide it."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_hsmm.columns.table import Notes
from pymc_hsmm.timeaxis.dates import DAY, Floats, day_number, turns


def _refuse_swapped(seconds: Floats, joined: NDArray[np.bool_], lines: pd.Index) -> None:
    """A spreadsheet converts the dates that fit its own order, and leaves the rest as text."""
    days = np.floor(seconds / DAY)
    codes, kinds = pd.factorize(days)
    dates = pd.DatetimeIndex(kinds.astype("int64").view("M8[D]"))
    year, month, day = (x.to_numpy(float) for x in (dates.year, dates.month, dates.day))
    swapped = np.where(day <= 12, day_number(year, day, month), kinds)
    moves = np.diff(days) * joined
    if (swapped != kinds).sum() >= 3 and 2 * turns(np.diff(swapped[codes]) * joined) < turns(moves):
        raise ValueError(
            f"The dates turn back at line {lines[1:][moves < 0][0]}, but would be in order with "
            "day and month swapped up to the 12th. A spreadsheet may have converted them: export "
            "them again from the source. If they are right as read, sort the rows by time."
        )


def _closing_midnights(seconds: Floats, joined: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Flag the midnights, if they bear the date of the day that they end."""
    moves = np.diff(seconds) * joined
    opening = np.r_[True, ~joined] & np.r_[(moves > 0) & (moves < DAY), False]
    closing = (seconds % DAY == 0) & ~opening
    back = np.count_nonzero(moves < 0)
    left = np.count_nonzero(np.diff(seconds + DAY * closing) * joined < 0)
    return closing & (4 * left < back < 0.4 * np.count_nonzero(moves))


def _refuse_other_clock(seconds: Floats, joined: NDArray[np.bool_], lines: pd.Index) -> None:
    """Beside the date of another zone, a clock falls a day behind and catches up, every day."""
    moves = np.diff(seconds) * joined
    usual = np.median(moves[moves > 0])
    behind, ahead = (np.abs(moves - usual - x) < usual / 2 for x in (-DAY, DAY))
    behind &= seconds[1:] % DAY < 1.5 * usual
    if usual <= DAY / 4 and ahead.any() and behind.sum() > max(1, (moves < 0).sum() / 2):
        raise ValueError(
            f"The clock passes midnight at line {lines[1:][behind][0]}, but the date does not "
            "change there, and so on other days. Name in `time` a date and a clock of one zone. "
            "If the times are right as read, sort the rows by time."
        )


def checked_order(wall: pd.Series, series: NDArray[np.intp] | None, notes: Notes) -> pd.Series:
    """Mend or refuse times whose disorder has a pattern within each of the `series`."""
    if wall.is_monotonic_increasing or wall.is_monotonic_decreasing:
        return wall
    rows = np.flatnonzero(wall.notna())
    owners = np.zeros(len(wall), np.intp) if series is None else series
    rows = rows[np.argsort(owners[rows], kind="stable")]
    seconds = wall.to_numpy("M8[us]")[rows].astype("int64") / 1e6
    joined = np.diff(owners[rows]) == 0
    moves = np.diff(seconds) * joined
    if not turns(moves):
        return wall
    if np.sign(moves).sum() < 0:  # the newest row comes first
        rows, seconds, joined = rows[::-1], seconds[::-1], joined[::-1]
    lines = wall.index[rows]
    closing = _closing_midnights(seconds, joined)
    if closing.any():
        notes.warn(
            f"Took 00:00 for the end of its date, as at line {lines[closing].min()}, since it "
            "follows the other times of that day."
        )
        wall = wall.mask(wall.index.isin(lines[closing]), wall + pd.Timedelta(days=1))
        seconds = seconds + DAY * closing
    _refuse_swapped(seconds, joined, lines)
    _refuse_other_clock(seconds, joined, lines)
    return wall
