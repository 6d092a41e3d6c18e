"""From cells to timestamps."""

import re
import warnings
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

_NUMERIC_DATE = r"^(\d{1,2})([./-])\s?(\d{1,2})[./-]\s?(\d{4}|\d{2})(?!\d),?(.*)$"
_OFFSET = r"(?<=\d)\s*(Z|UTC|GMT|(?:UTC|GMT)?\s?[+-]\d{1,2}(?::?\d\d)?)$"
_ABBREVIATION = r"\s+(?![AP]M$)([A-Z]{3,5})$"
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
LOOKS_LIKE_DATE = (
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"
    r"|\d{1,2}[- ][A-Za-z]{3,}[- ]\d\d|[A-Za-z]{3,}\.? \d{1,2}, \d{4}"
)


def _require_read(
    text: pd.Series, times: pd.Series, remedy: str = "Mend it, or set `time_format`."
) -> Any:
    if times.isna().any():
        line = text.index[times.isna()][0]
        raise ValueError(f"Cannot read the time {text[line]!r} at line {line}. {remedy}")
    return times


def _year_first(text: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Rewrite dates like 03/04/2016 in one order for the whole column."""
    parts = text.str.extract(_NUMERIC_DATE).dropna()
    if parts.empty:
        return text
    a, b, year = (parts[i].astype(int) for i in (0, 2, 3))
    example = f"{text[parts.index[0]]!r} at line {parts.index[0]}"
    if (year < 100).all() and year.nunique() > max(a.nunique(), b.nunique()):
        raise ValueError(
            f"The year may come first in {example}. Set `time_format`, as in %y/%m/%d %H:%M."
        )
    if dayfirst is None:
        if (a > 12).any() and (b > 12).any():
            raise ValueError(
                f"Line {(a > 12).idxmax()} has the day first and line {(b > 12).idxmax()} the "
                "month. Save the dates in one order."
            )
        dayfirst = (a > 12).any() or (not (b > 12).any() and (parts[1] == ".").all())
        if not dayfirst and not (b > 12).any() and (a != b).any():
            raise ValueError(
                f"The date {example} could have the day or the month first. Set `dayfirst` to "
                "true or false."
            )
    year = year.mask(year < 100, year + np.where(year < 69, 2000, 1900)).map(str)
    day, month = (parts[i].str.zfill(2) for i in ((0, 2) if dayfirst else (2, 0)))
    return (
        (year + "-" + month + "-" + day + parts[4]).reindex(text.index).fillna(text).astype(object)
    )


def _from_numbers(text: pd.Series, numbers: pd.Series, name: Any) -> pd.Series:
    width = len(text.iloc[0])
    if width in _COMPACT and text.str.fullmatch(rf"(18|19|20|21)\d{{{width - 2}}}").all():
        times = pd.to_datetime(text, format=_COMPACT[width], errors="coerce")
        if times.notna().mean() > 0.9:
            return _require_read(text, times)
    for unit, scale in [("s", 1), ("ms", 1e3)]:
        if numbers.between(3e8 * scale, 5e9 * scale).all():
            return pd.to_datetime(numbers, unit=unit)
    named = re.search("date|time", str(name), re.IGNORECASE)
    if numbers.between(25569, 73050).all() and (named or (numbers % 1 > 0).any()):
        return pd.to_datetime((numbers - 25569) * 86400, unit="s").dt.round("s")  # spreadsheet days
    return numbers


def _from_text(text: pd.Series, name: Any, dayfirst: bool | None, timezone: Any) -> pd.Series:
    numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce")
    if numbers.notna().mean() > 0.5:
        return _from_numbers(text, _require_read(text, numbers), name)
    shown = text
    text = text.str.replace(r"\s+", " ", regex=True).str.replace(
        r"(?i)([ap])\.m\.", r"\1m", regex=True
    )
    clock = text.str.contains(r"\d:\d\d|\dT\d{4}")
    offsets = text[clock].str.extract(_OFFSET)[0].reindex(text.index)
    if offsets.notna().any():
        _require_read(
            shown, offsets, "Other lines give their offset from UTC, and this one does not."
        )
        text = text.str.replace(_OFFSET, "", regex=True)
    zones = text.str.extract(_ABBREVIATION)[0].dropna().unique()
    if len(zones) > 1 and timezone is None:
        raise ValueError(
            f"The times are in {' and '.join(zones)}. Set `timezone`, as in America/Chicago."
        )
    text = _year_first(text.str.replace(_ABBREVIATION, "", regex=True), dayfirst)
    text = text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    text = text.str.replace(
        r"(?<=\d )(\d\d?)\.(\d\d)(?:\.(\d\d))?$",
        lambda m: ":".join(filter(None, m.groups())),
        regex=True,
    )
    midnight = text.str.contains(r"[ T]24:00(?::00)?$")
    text = text.mask(midnight, text.str.replace(r"([ T])24:", r"\g<1>00:", regex=True))
    times = pd.to_datetime(text, format="ISO8601", errors="coerce").dt.as_unit("us")
    # The general parser fills in whatever is absent, so give it only what has a year and a month.
    rest = times.isna() & text.str.contains(r"\d{4}|\d[- ][A-Za-z]{3,}[- ]\d\d")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        times = times.copy()  # pandas 2 takes the result of `dt` for a view
        times[rest] = pd.to_datetime(text[rest], format="mixed", errors="coerce").dt.as_unit("us")
    if not shown.str.contains(r"[-/ ]|\..*\.|\d{8}").any():
        raise ValueError(
            f"Column {name!r} holds {shown.iloc[0]!r}, with no date. Give `time` two columns: the "
            "date and this."
        )
    times = _require_read(shown, times) + pd.to_timedelta(midnight.astype(int), unit="D")
    if offsets.isna().all():
        return times
    parts = offsets.str.extract(r"([+-])(\d\d?):?(\d\d)?$").fillna({0: "+", 1: "0", 2: "0"})
    minutes = (parts[0] + "1").astype(int) * (60 * parts[1].astype(int) + parts[2].astype(int))
    times = (times - pd.to_timedelta(minutes, unit="min")).dt.tz_localize("UTC")
    return (
        times.dt.tz_convert(60 * int(minutes.iloc[0]))
        if minutes.nunique() == 1 and minutes.iloc[0]
        else times
    )


def _time_of_day(text: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce")
    if numbers.notna().all():
        if numbers.max() < 1 and numbers.max() > 0:
            seconds = (numbers * 86400).round()
        elif numbers.max() <= 24 and text.str.len().max() != 4 or (numbers % 1 > 0).any():  # noqa: RUF021
            seconds = (numbers * 3600).round()
        else:
            seconds = (numbers // 100 * 3600 + numbers % 100 * 60).where(numbers % 100 < 60)
    else:
        parts = text.str.extract(
            r"(?i)^(?:\d{4}-\d\d-\d\d |1 day, )?(\d\d?):(\d\d)(?::([\d.]+))?\s*([ap])?\.?m?\.?$"
        )
        hour, half = parts[0].astype(float), parts[3].fillna("").str.lower()
        hour = hour.where(half == "", hour % 12 + 12 * (half == "p"))
        hour += 24 * text.str.match("1 day, |1900-01-01 ")  # how workbooks hold 24:00
        seconds = 3600 * hour + 60 * parts[1].astype(float) + parts[2].astype(float).fillna(0)
    seconds = _require_read(
        text, seconds.where(seconds.between(0, 86400)), "Expected HH, HHMM or HH:MM."
    )
    return pd.to_timedelta(seconds, unit="s")


def _from_fields(columns: list[pd.Series]) -> pd.Series:
    """Read year, month, day, hour, minute, second; or year, day of the year, hour."""
    numbers = [_require_read(c, pd.to_numeric(c, errors="coerce")) for c in columns[:2]]
    if numbers[1].max() > 12 or re.search("doy|day|jul", str(columns[1].name), re.IGNORECASE):
        years = pd.to_datetime(columns[0], format="%Y", errors="coerce")
        dates, rest = years + pd.to_timedelta(numbers[1] - 1, unit="D"), columns[2:]
    else:
        day = columns[2] if len(columns) > 2 else "1"
        dates = pd.to_datetime(
            columns[0] + "-" + columns[1] + "-" + day, format="%Y-%m-%d", errors="coerce"
        )
        rest = columns[3:]
    dates = _require_read(columns[0], dates)
    if len(rest) > 1:
        return dates + _time_of_day(rest[0].str.cat([c.str.zfill(2) for c in rest[1:]], sep=":"))
    return dates + _time_of_day(rest[0]) if rest else dates


def _localize(times: pd.Series, timezone: Any) -> pd.Series:
    try:
        zone = zoneinfo.ZoneInfo(timezone) if isinstance(timezone, str) else timezone
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"Unknown `timezone` {timezone!r}. Use a name like America/Chicago."
        ) from None
    if times.dt.tz is not None:
        return times.dt.tz_convert(zone)
    # When the clock goes back, the file's order tells which of two equal times came first.
    falling = (times.diff() < pd.Timedelta(0)).mean() > 0.5
    ordered = times[::-1] if falling else times
    unclear = ordered.dt.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna()
    twice = ordered[unclear]
    again = (twice.diff() <= pd.Timedelta(0)).groupby(twice.dt.date).cumsum()
    if (again > 1).any():
        line = again.index[again > 1][0]
        raise ValueError(
            f"The clock goes back near line {line}, and the rows are not in time order there."
        )
    summer = (again == 0).reindex(times.index, fill_value=True).to_numpy()
    local = times.dt.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
    remedy = f"It does not exist in {timezone}. If the logger keeps standard time, omit `timezone`."
    return _require_read(times.map(str), local, remedy)


def read_times(
    columns: list[pd.Series], dayfirst: bool | None, time_format: str | None, timezone: Any
) -> pd.Series:
    """Return timestamps, or plain numbers if that is all a single column holds."""
    columns = [column.str.replace(r"^(\d+)\.0$", r"\1", regex=True) for column in columns]
    first = columns[0]
    if time_format is not None:
        text = first.str.cat(columns[1:], sep=" ") if len(columns) > 1 else first
        times = pd.to_datetime(text, format=time_format, errors="coerce", utc="%z" in time_format)
        times = _require_read(text, times, f"It does not match `time_format` {time_format!r}.")
    elif len(columns) > 1 and first.str.fullmatch(r"\d{4}").all():
        times = _from_fields(columns)
    else:
        times = _from_text(first, first.name, dayfirst, timezone)
        if len(columns) > 2 or (len(columns) == 2 and times.dtype.kind != "M"):
            raise ValueError(
                "`time` must be one column, a date and an hour, or year, month, day, hour."
            )
        if len(columns) == 2:
            times = times.dt.normalize() + _time_of_day(columns[1])
    if times.dtype.kind != "M":
        return times
    times = times.dt.as_unit("us")
    return times if timezone is None else _localize(times, timezone)
