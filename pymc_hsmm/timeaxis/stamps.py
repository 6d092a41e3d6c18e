"""Dates and clocks written as text.

With each digit made a 0, a million timestamps have a handful of shapes. A pattern is matched once
for each shape, and says in which places every row of that shape has its fields.
"""

import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_hsmm.columns.table import Notes, quoted
from pymc_hsmm.columns.vocabulary import MONTHS, in_ascii
from pymc_hsmm.errors import InputError
from pymc_hsmm.timeaxis.dates import DAY, Floats, day_number, full_years, ordinal_day

_LONGEST = 64
_BLOCK = 50_000  # rows at a time, which fit the processor's cache
_NAME = r"(?P<name>[a-z]{3,10})\.?"
_YEAR = r"(?P<year>0000|00)"
_DATES = [
    r"(?P<year>0000)[-/. ] ?(?P<month>00?)[-/. ] ?(?P<day>00?)\.?",
    rf"(?P<a>00?)(?P<mark>[-/. ]) ?(?P<b>00?)[-/. ] ?{_YEAR}\.?",
    rf"(?P<day>00?)(?:st|nd|rd|th)?[-/. ]*(?:de )?{_NAME}[-/, ]*(?:de )?{_YEAR}",
    rf"{_NAME}[-/ ]+(?P<day>00?)(?:st|nd|rd|th)?[-/, ]+{_YEAR}",
    rf"(?P<year>0000)[-/ ]?{_NAME}[-/ ]?(?P<day>00?)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
    r"(?P<year>0000)[-/ ](?P<doy>000)",
]
_PERIODS = [
    r"(?P<year>0000)[-/M](?P<month>00?)-?",
    r"(?P<month>00?)[-/.](?P<year>0000)",
    rf"{_NAME}[-/, ]*(?P<year>0000)",
    rf"(?P<year>0000)[-/ ]*{_NAME}",
    r"(?P<year>0000)[- ]?Q(?P<quarter>0)",
    r"Q(?P<quarter>0)[-/ ](?P<year>0000)",
    r"(?P<year>0000)-?W(?P<week>00?)",
]
_HALF = r" *(?:(?P<half>[ap])(?:\.? ?m\.?)?)?"
_ZONE = (
    r" *\(?(?P<zone>(?-i:[A-Z]{3,5}|Z|UT))?\)?"
    r" ?(?:(?P<sign>[-+])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?)?(?: ?[(\[][^0]*[)\]]| UTC)?"
)
_CLOCK = (
    r"(?P<hour>00?)[:h](?P<minute>00?)(?::(?P<second>00?)(?:[.,:](?P<fraction>0{1,9})0*)?)?"
    rf"(?: ?h| Uhr)?{_HALF}{_ZONE}"
)
_BARE_CLOCK = (
    r"(?P<hour>00?)(?:[-._]?(?P<minute>00)(?:[-._]?(?P<second>00)(?:\.(?P<fraction>0{1,9}))?)?)?"
    rf"{_HALF}{_ZONE}"
)
_SPELLINGS = [
    *_DATES,
    *(rf"{date}(?:[-T _,:]+| at ){_CLOCK}" for date in _DATES),
    *(rf"{date}[-T _,:/]+{_BARE_CLOCK}" for date in _DATES),
    r"(?P<year>0000)(?P<month>00)(?P<day>00)(?P<hour>00)[-:_](?P<minute>00)(?::(?P<second>00))?",
    rf"(?P<year>0000)(?P<month>00)(?P<day>00)(?=0+(?:Z|[-+]00)){_BARE_CLOCK}",
    *_PERIODS,
    *(rf"{_CLOCK}[ ,]+{date}" for date in _DATES),
    rf"{_NAME} +(?P<day>00?) {_CLOCK} (?P<year>0000)",
    _CLOCK,
    rf"(?P<hour>00?)(?= *[ap]){_HALF}",
]
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_PATTERNS = [rf"""(?i)[\s'"=]*{_WEEKDAY}{x}[\s'"]*""" for x in _SPELLINGS]


class Stamps(NamedTuple):
    """For each row, with NaN where it has none or is unreadable.

    `day` counts from 1970, `clock` is in seconds, `offset` in minutes east of UTC, and `zone` is
    an abbreviation or "". Those two are None if no row has one. `utc` is for Unix time.
    """

    day: Floats
    clock: Floats
    offset: Floats | None
    zone: NDArray[np.object_] | None
    utc: bool = False


def _characters(cells: pd.Series) -> NDArray[np.uint8]:
    """Return a row of bytes for each cell, padded with spaces or zeros."""
    if getattr(cells.dtype, "storage", None) == "pyarrow":  # it holds them as bytes already
        text = cells.fillna("") if cells.hasnans else cells
        lengths = text.str.len()
        width = int(lengths.max())
        padded = text if lengths.min() == width or width > _LONGEST else text.str.ljust(width)
        array = padded.array.__arrow_array__().cast("large_string").combine_chunks()
        _, offsets, data = array.buffers()
        start, end = np.frombuffer(offsets, np.int64)[[array.offset, array.offset + len(array)]]
        if 0 < width <= _LONGEST and end - start == width * len(array):  # so all is ASCII
            return np.frombuffer(data, np.uint8)[start:end].reshape(-1, width)
    values = cells.to_numpy(object)
    try:
        fixed = values.astype(f"S{_LONGEST}")
    except UnicodeEncodeError:
        spelled = [in_ascii(str(cell)).encode("ascii", "replace") for cell in values]
        fixed = np.array(spelled, f"S{_LONGEST}")
    fixed = fixed.astype(f"S{max(np.strings.str_len(fixed).max(), 1)}")
    return fixed.view(np.uint8).reshape(len(values), -1)


def _shapes(chars: NDArray[np.uint8]) -> Iterator[tuple[str, NDArray[np.intp] | slice]]:
    """Yield each shape, and the rows that have it."""
    digits = chars - np.uint8(48)
    zeroed = chars - digits * (digits < 10)
    changes = np.zeros(len(chars), bool)
    changes[0] = True
    changes[1 + np.flatnonzero(zeroed[1:] != zeroed[:-1]) // chars.shape[1]] = True
    starts = np.flatnonzero(changes)
    codes, shapes = pd.factorize(zeroed[starts].view(f"S{chars.shape[1]}").ravel().astype(object))
    if len(shapes) == 1:
        yield shapes[0].decode(), slice(None)
        return
    codes = np.repeat(codes.astype("uint16"), np.diff(np.r_[starts, len(chars)]))
    members = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    yield from zip((shape.decode() for shape in shapes), members, strict=True)


@functools.lru_cache(1024)
def _match(shape: str) -> re.Match[str] | None:
    if "0" in shape and len(shape) < _LONGEST:
        for pattern in _PATTERNS:
            match = re.fullmatch(pattern, shape)
            if match and match.groupdict().get("name", "jan").lower() in MONTHS:
                return match
    return None


def _fields(match: re.Match[str], chars: NDArray[np.uint8]) -> dict[str, NDArray | float]:
    """Return the numbers that rows of one shape hold."""
    text = {name: x for name, x in match.groupdict().items() if x is not None}
    numbers: dict[str, NDArray] = {}
    for name in (name for name, x in text.items() if x.isdigit()):
        numbers[name] = np.zeros(len(chars), np.int32)
        for place in range(*match.span(name)):
            numbers[name] *= 10
            numbers[name] += chars[:, place] - np.uint8(48)
    found: dict[str, NDArray | float] = {x: numbers[x] for x in ("a", "b") if x in numbers}
    if "hour" in numbers:
        hour, minute, second = (numbers.get(x, 0) for x in ("hour", "minute", "second"))
        if "half" in text:
            hour = np.where(hour > 12, hour, hour % 12 + 12 * (text["half"] in "pP"))
        clock = 3600 * hour + 60 * minute + second
        clock = clock + numbers.get("fraction", 0) / 10.0 ** len(text.get("fraction", ""))
        found["clock"] = np.where((minute < 60) & (second <= 60) & (clock <= DAY), clock, np.inf)
    if "sign" in text:
        minutes = 60 * numbers["zone_hour"] + numbers.get("zone_minute", 0)
        found["offset"] = np.where(minutes < 1440, int(text["sign"] + "1") * minutes, np.nan)
    if "year" in numbers:
        found["year" if len(text["year"]) == 4 else "short_year"] = numbers["year"]
        found["month"] = MONTHS[text["name"].lower()] if "name" in text else numbers.get("month", 1)
        found |= {x: numbers[x] for x in ("doy", "week") if x in numbers}
        found["day"] = numbers.get("day", 1)
    if "quarter" in numbers:
        found["month"] = 3 * numbers["quarter"] - 2
    if text.get("mark") == ".":
        found["dotted"] = 1
    return found


def _unevenness(seconds: Floats) -> float:
    gaps = np.diff(np.unique(seconds[np.isfinite(seconds)]))
    return gaps.max() / np.median(gaps) if gaps.size > 1 else np.nan


def _day_is_first(
    cells: pd.Series, fields: dict[str, Floats], clock: Floats | float, notes: Notes
) -> bool:
    """Settle the order of dates like 03/04/2016, for the whole column."""
    a, b = fields["a"], fields["b"]
    if (a > 12).any() and (b > 12).any():
        raise ValueError(
            f"Line {cells.index[(a > 12).argmax()]} has the day first and line "
            f"{cells.index[(b > 12).argmax()]} the month. Save the dates in one order."
        )
    if (a > 12).any() or (b > 12).any() or not (np.abs(a - b) > 0).any():
        return bool((a > 12).any())
    day, month = (
        _unevenness(DAY * day_number(fields["year"], *x) + np.nan_to_num(clock))
        for x in ((b, a), (a, b))
    )
    if "dotted" in fields and not day > max(10, 5 * month):
        notes.add("Took the dates, which have dots, to have the day first.")
        return True
    if min(day, month) < 1.5 and max(day, month) > 10 and not np.isnan(day + month):
        notes.warn(
            f"Took the dates to have the {'day' if day < month else 'month'} first, which alone "
            "leaves no gaps. If that is wrong, set `dayfirst` to true or false."
        )
        return day < month
    row = (np.abs(a - b) > 0).argmax()
    dayfirst = bool(day < month)
    raise InputError(
        f"The date {quoted(cells.iloc[row])} at line {cells.index[row]} could have the day or the "
        "month first. Set `dayfirst` to true or false.",
        {"dayfirst": dayfirst},
        f"the dates have the {'day' if dayfirst else 'month'} first",
    )


def _days(
    cells: pd.Series,
    fields: dict[str, Floats],
    clock: Floats | float,
    dayfirst: bool | None,
    notes: Notes,
) -> Floats:
    if "short_year" in fields:
        short = fields["short_year"]
        others = [fields[x] for x in ("a", "b") if x in fields] or [fields["day"], fields["month"]]
        most = max(len(pd.unique(x[~np.isnan(short)])) for x in others)
        if np.nanmax(short) <= 31 and len(pd.unique(short[~np.isnan(short)])) > most + (
            "a" not in fields
        ):
            row = np.isnan(short).argmin()
            raise ValueError(
                f"The year may come first in {quoted(cells.iloc[row])} at line {cells.index[row]}. "
                "Set `time_format`, as in %y/%m/%d %H:%M or %d/%m/%y."
            )
        if "a" in fields and np.nanmax(short) <= 31:
            notes.add("Took the last two digits of each date for its year.")
        fields["year"] = np.fmax(full_years(short), fields.get("year", np.nan))
    if "year" not in fields:
        return np.full(len(cells), np.nan)
    year, month, day = fields["year"], fields["month"], fields["day"]
    if "a" in fields:
        if dayfirst is None:
            dayfirst = _day_is_first(cells, fields, clock, notes)
        numeric = ~np.isnan(fields["a"])
        day = np.where(numeric, fields["a" if dayfirst else "b"], day)
        month = np.where(numeric, fields["b" if dayfirst else "a"], month)
    days = day_number(year, month, day)
    if "doy" in fields:
        days = np.where(np.isnan(fields["doy"]), days, ordinal_day(year, fields["doy"]))
    if "week" in fields:
        monday = (days + 6) // 7 * 7 - 3  # of the week that holds 4 January
        days = np.where(np.isnan(fields["week"]), days, monday + 7 * (fields["week"] - 1))
    return days


def read_stamps(
    cells: pd.Series, dayfirst: bool | None, notes: Notes, clock: Floats | None = None
) -> Stamps:
    """Read a column of text. `clock`, from another column, helps to tell the order of dates."""
    fields: dict[str, Floats] = {}
    zone = None
    for start in range(0, len(cells), _BLOCK):
        block = slice(start, start + _BLOCK)
        chars = _characters(cells.iloc[block])
        for shape, rows in _shapes(chars):
            if (match := _match(shape.rstrip())) is None:
                continue
            for name, values in _fields(match, chars[rows]).items():
                if name not in fields:
                    fields[name] = np.full(len(cells), np.nan, float if name == "clock" else "f4")
                fields[name][block][rows] = values
            if match.groupdict().get("zone") and not match["sign"]:
                zone = np.full(len(cells), "", object) if zone is None else zone
                zone[block][rows] = match["zone"]
    own = fields.get("clock", np.full(len(cells), np.nan))
    days = _days(cells, fields, own if clock is None else clock, dayfirst, notes)
    wrong = np.isinf(own)
    days[wrong] = own[wrong] = np.nan
    return Stamps(days, own, fields.get("offset"), zone)
