"""Times for a table that has none, from the start and the interval that stand above it."""

import re
from collections.abc import Sequence

import pandas as pd

from pymc_hsmm.columns.table import Notes
from pymc_hsmm.timeaxis.grid import span_text
from pymc_hsmm.timeaxis.times import read_times

_START = re.compile(r"(?i)\W*(?:(?:record\w*|logg\w*|measurement)\W*)?(?:start|begin|first)")
_DATE = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}")
_CLOCK = re.compile(r"(?i)(?<![\d:+-])\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?")
_INTERVAL = re.compile(r"(?i)\W*(?:(?:sampl|logg|record)\w*\W*)?(?:epoch|interval|period)")
_SPAN = re.compile(r"\d+:\d\d:\d\d")
_AMOUNT = re.compile(r"(?<![\w.])\d+(?:\.\d+)?(?![\d:])")
_UNITS = {"s|secs?|seconds?": 1, "min|mins|minutes?": 60, "h|hrs?|hours?": 3600}


def _seconds(line: str) -> float | None:
    if span := _SPAN.search(line):
        return pd.Timedelta(span[0]).total_seconds()
    sizes = [x for unit, x in _UNITS.items() if re.search(rf"(?i)(?<![a-z])({unit})\b", line)]
    amounts = _AMOUNT.findall(line)
    return float(amounts[0]) * sizes[0] if len(amounts) == len(sizes) == 1 else None


def stated_times(
    preamble: Sequence[str], lines: pd.Index, dayfirst: bool | None, notes: Notes
) -> pd.Series | None:
    """Return a time for each line, if the preamble gives one start and one interval."""
    starts = " ".join(line for line in preamble if _START.match(line))
    dates, clocks = set(_DATE.findall(starts)), set(_CLOCK.findall(starts))
    intervals = {x for line in preamble if _INTERVAL.match(line) and (x := _seconds(line))}
    if not len(dates) == len(clocks) == len(intervals) == 1:
        return None
    if dayfirst is None and (
        form := re.search(r"(?i)\b([dm])\1?[-/.][dm]+[-/.]yy", " ".join(preamble))
    ):
        dayfirst = form[1] in "dD"
    text, interval = f"{dates.pop()} {clocks.pop()}", intervals.pop()
    try:
        start = read_times([pd.Series([text], dtype=object)], dayfirst, None, None).iloc[0]
        times = pd.date_range(start, periods=len(lines), freq=pd.Timedelta(seconds=interval))
    except (ValueError, OverflowError):
        notes.warn(
            f"The start {text!r} above the table cannot be read with certainty, so it is not used. "
            "If the order of day and month is open, set `dayfirst` to true or false."
        )
        return None
    notes.warn(
        f"There is no time column: counted the times from {start} in steps of "
        f"{span_text(interval)}, as the lines above the table say. To number the rows instead, set "
        "time=False (--no-time)."
    )
    return pd.Series(times.as_unit("us"), lines)
