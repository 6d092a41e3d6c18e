"""From one or more columns of cells to timestamps."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_hsmm.columns.cells import distinct
from pymc_hsmm.columns.table import Notes, quoted, sample_rows
from pymc_hsmm.columns.vocabulary import HALF_DAY, MONTHS, SPAN, in_ascii, kind_of, names_field
from pymc_hsmm.timeaxis import zones
from pymc_hsmm.timeaxis.dates import (
    DAY,
    Floats,
    day_number,
    full_years,
    ordinal_day,
    timestamps,
    turns,
)
from pymc_hsmm.timeaxis.numeric_times import clock_from_numbers, dates_from_numbers
from pymc_hsmm.timeaxis.row_order import checked_order
from pymc_hsmm.timeaxis.stamps import Stamps, read_stamps


class Spelling(NamedTuple):
    """What the user says of the times, and what the file says beside them.

    `unit` is the cell under the first name, `zone_cells` a column of zones, and `series` numbers
    the rows that belong together. `from_file` lets the order of the rows count as evidence.
    """

    dayfirst: bool | None = None
    time_format: str | None = None
    timezone: zones.Zone | None = None
    unit: str = ""
    zone_cells: pd.Series | None = None
    series: NDArray[np.intp] | None = None
    from_file: bool = False


def _texts(cells: pd.Series) -> pd.Series:
    codes, texts = distinct(cells)
    whole = [re.sub(r"^(\d+)\.0$", r"\1", text) for text in texts]
    return pd.Series(np.array(whole, object)[codes], cells.index, object, cells.name)


def _numbers(cells: pd.Series) -> np.ndarray | None:
    """Return a column as numbers, with NaN for other cells; None if it is mostly other cells."""
    if cells.dtype.kind in "fiub":
        whole = cells.dtype.kind == "i" and not cells.hasnans
        return cells.to_numpy("int64") if whole else cells.to_numpy(float, na_value=np.nan)
    kinds = [kind_of(str(cell).strip()) for cell in cells.iloc[:: len(cells) // 200 + 1]]
    if kinds.count("number") <= kinds.count("time") + kinds.count("word"):
        return None
    codes, texts = distinct(cells)
    texts = [text.replace(",", ".") for text in texts]
    values = [
        float(x)
        if re.fullmatch(r"[-+]?\d*\.?\d+\.?([eE][-+]?\d+)?", x) and x.count(".") < 2
        else np.nan
        for x in texts
    ]
    return np.array(values)[codes]


def _field(cells: pd.Series) -> Floats:
    numbers = _numbers(cells)
    if numbers is not None:
        return np.where(np.isfinite(numbers), numbers, np.nan)
    codes, texts = distinct(cells)
    return np.array([MONTHS.get(in_ascii(x).lower().rstrip("."), np.nan) for x in texts])[codes]


def _spans(cells: pd.Series) -> Floats | None:
    """Return the seconds of cells like "0 days 06:30:00"; None if they are not such."""
    if not any(SPAN.fullmatch(str(cell).strip()) for cell in cells.iloc[sample_rows(len(cells))]):
        return None
    codes, texts = distinct(cells)
    known = [x if SPAN.fullmatch(x) or re.fullmatch(r"\d+:\d\d:[\d.]+", x) else "" for x in texts]
    return pd.to_timedelta(known, errors="coerce").total_seconds().to_numpy()[codes]


def _afternoons(cells: pd.Series) -> Floats | None:
    """Return 0 for AM and 1 for PM; None if the column holds neither."""
    if cells.dtype.kind in "fiub":
        return None
    codes, texts = distinct(cells)
    halves = np.array([x[0] in "pP" if HALF_DAY.fullmatch(x) else np.nan for x in texts], float)
    return None if np.isnan(halves).all() else halves[codes]


def _clock(columns: Sequence[pd.Series], notes: Notes) -> Stamps:
    """Read the time of day: from one column, or from hour, minute and second."""
    first = columns[0]
    nothing = np.full(len(first), np.nan)
    if len(columns) > 1 and (late := _afternoons(columns[-1])) is not None:
        stamps = _clock(columns[:-1], notes)
        halved = stamps.clock % (DAY / 2) + late * DAY / 2
        return stamps._replace(clock=np.where(stamps.clock < 13 * 3600, halved, stamps.clock))
    if len(columns) == 1 and (spans := _spans(first)) is not None:
        return Stamps(nothing, spans, None, None)
    if len(columns) == 2 and _numbers(columns[1]) is None:  # a zone
        first = _texts(first) + " " + _texts(columns[1])
    elif len(columns) > 1:
        hour, minute = map(_field, columns[:2])
        second = _field(columns[2]) if len(columns) > 2 else 0.0
        if np.nanmax(hour, initial=0) > 24 and len(columns) == 2:  # HHMM, and seconds
            return Stamps(nothing, _clock(columns[:1], notes).clock + minute, None, None)
        seconds = 3600 * hour + 60 * minute + second
        valid = (hour >= 0) & (minute >= 0) & (minute < 60) & (second <= 60) & (seconds <= DAY)
        return Stamps(nothing, np.where(valid, seconds, np.nan), None, None)
    if (numbers := _numbers(first)) is not None:
        padded = [len(x) for x in map(str, first.iloc[:2000]) if re.fullmatch(r"0\d+", x)]
        clock = clock_from_numbers(
            numbers.astype(float), str(first.name), max(padded, default=0), notes
        )
        return Stamps(nothing, clock, None, None)
    stamps = read_stamps(first, True, notes)
    midnight = (stamps.day == -25567) & (stamps.clock == 0)  # how workbooks hold 24:00
    if (stamps.day[stamps.clock > 0] == -25567).any():
        return stamps
    return stamps._replace(clock=np.where(midnight, DAY, stamps.clock))


def _in_order(columns: Sequence[pd.Series]) -> list[pd.Series]:
    """Put day, month and year, if their names tell which is which, with the year first."""
    fields = [
        next((i for i, x in enumerate(columns[:3]) if names_field(str(x.name), field)), -1)
        for field in ("year", "month", "day")
    ]
    if sorted(fields) == [0, 1, 2]:
        return [*(columns[i] for i in fields), *columns[3:]]
    return list(columns[::-1] if len(columns) == 2 and fields[:2] == [1, 0] else columns)


def _years(cells: pd.Series) -> Floats | None:
    numbers = _numbers(cells)
    if numbers is None or not np.isfinite(numbers).any():
        return None
    usual = np.nanmedian(numbers[sample_rows(len(numbers))])
    if usual < 100 and names_field(str(cells.name), "year"):
        return np.where(numbers < 100, full_years(numbers.astype(float)), numbers)
    return numbers.astype(float) if 1000 <= usual < 3000 else None


def _counts_from_zero(year: Floats, doy: Floats) -> bool:
    """Tell whether days of the year start at 0, which is then no mark of a missing one."""
    zero = (doy >= 0) & (doy < 1)
    if not zero.any():
        return False
    start = day_number(year, 1, 1)
    length = day_number(year + 1, 1, 1) - start
    if (doy > length - (not (doy % 1 > 0).any())).any():
        return False
    days, gaps = start + doy, np.diff(np.unique(doy[doy >= 1]))
    joins = gaps.size == 0 or doy[doy >= 1].min() <= max(2, 2 * np.median(gaps))
    return bool(joins) and turns(np.diff(days)) <= turns(np.diff(days[~zero]))


def _from_fields(year: Floats, columns: Sequence[pd.Series], notes: Notes) -> Stamps:
    """Read month, day, hour, minute and second after a year; or day of the year, and hour."""
    second, name = _field(columns[0]), str(columns[0].name)
    if re.search("(?i)week|quarter|season", name):
        raise ValueError(f"Column {name!r} is neither a month nor a day of the year. Give dates.")
    ordinal = re.search("(?i)doy|day|jul", name) or names_field(name, "doy")
    if ordinal or (not names_field(name, "month") and np.nanmax(second, initial=0) > 12):
        if _counts_from_zero(year, second):
            notes.warn(f"Column {name!r} has a day 0: took that for 1 January.")
            second = second + 1
        days, rest = ordinal_day(year, second), columns[1:]
    else:
        days = day_number(year, second, _field(columns[1]) if len(columns) > 1 else 1)
        rest = columns[2:]
    if rest:
        return _clock(rest, notes)._replace(day=np.floor(days))
    return Stamps(np.floor(days), (days % 1 * DAY).round(), None, None)


def _from_format(columns: Sequence[pd.Series], time_format: str) -> pd.Series:
    text = _texts(columns[0])
    for column in columns[1:]:
        text = text + " " + _texts(column)
    if "T" not in time_format and re.search(r"\dT\d", text.iloc[0]):  # see `aligned.glued`
        text = text.str.replace(r"(?<=\d)T(?=\d)", " ", regex=True)
    try:
        zoned = "%z" in time_format.lower()
        times = pd.to_datetime(text, format=time_format, errors="coerce", utc=zoned)
    except (ValueError, re.error) as error:
        raise ValueError(f"Cannot use `time_format` {time_format!r}: {error}") from None
    return times.dt.as_unit("us")


def _by_local_days(times: pd.Series, columns: Sequence[pd.Series], spelling: Spelling) -> pd.Series:
    """Return the wall clock of times that a format with %z made UTC, if they follow local days."""
    time_format = spelling.time_format or ""
    if spelling.timezone or not spelling.from_file or not time_format.endswith("%z"):
        return times
    bare = _texts(columns[-1]).str.replace(r" ?(Z|[-+]\d\d:?\d\d)$", "", regex=True)
    wall = _from_format([*columns[:-1], bare], time_format[:-2].rstrip()).where(times.notna())
    if wall.count() != times.count() or wall.count() == 0:
        return times
    minutes = (wall - times.dt.tz_localize(None)).dt.total_seconds().to_numpy() / 60
    return wall if zones.follows_local_days(wall, minutes, spelling.series) else times


def _past_midnight(clock: Floats, series: NDArray[np.intp] | None) -> Floats:
    """Return the seconds of a clock with no date, counting on when it starts again."""
    seconds = pd.Series(clock).dropna()
    owners = np.zeros(len(seconds)) if series is None else series[seconds.index]
    moves = seconds.groupby(owners).diff()
    turns = (moves < -DAY / 2) if (moves > 0).sum() >= (moves < 0).sum() else -1 * (moves > DAY / 2)
    return (seconds + DAY * turns.groupby(owners).cumsum()).reindex(range(len(clock))).to_numpy()


def _filled_down(days: Floats, clock: Floats, blank: NDArray[np.bool_], notes: Notes) -> Floats:
    """Complete dates that are written only on the first row of each day."""
    if blank[0] or blank.mean() < 0.4 or not (np.diff(clock)[blank[1:]] > 0).all():
        return days
    notes.add("Each date is written once: took it for the rows below it too.")
    return days[np.maximum.accumulate(np.where(blank, 0, np.arange(len(days))))]


def _stamps(columns: Sequence[pd.Series], spelling: Spelling, notes: Notes) -> Stamps | np.ndarray:
    """Return the days and clocks of the rows, or plain numbers if they have no date."""
    columns = _in_order(columns)
    first, name = columns[0], str(columns[0].name)
    if len(columns) > 1 and (year := _years(first)) is not None:
        return _from_fields(year, columns[1:], notes)
    clock = _clock(columns[1:], notes) if len(columns) > 1 else None
    if first.dtype.kind == "M":
        days = first.dt.tz_localize(None).to_numpy("M8[D]").astype("int64")
        dates = Stamps(np.where(first.isna(), np.nan, days), np.zeros(len(first)), None, None)
    elif clock is None and (spans := _spans(first)) is not None:
        notes.add(f"Read the spans of time in column {name!r} as seconds.")
        return spans
    elif (numbers := _numbers(first)) is None:
        dates = read_stamps(first, spelling.dayfirst, notes, None if clock is None else clock.clock)
    elif (found := dates_from_numbers(numbers, name, spelling.unit, notes)) is not None:
        days = np.floor(found.seconds / DAY)
        dates = Stamps(days, found.seconds - DAY * days, None, None, found.utc)
    elif clock is None:
        return numbers
    elif len(columns) <= 4 and (names_field(name, "doy") or names_field(name, "day")):
        return numbers + clock.clock / DAY
    else:
        raise ValueError(
            "`time` must be one column, a date and an hour, or year, month, day, hour."
        )
    if clock is not None:
        if np.isnan(dates.day).all() and not np.isnan(clock.day).all():
            return (
                _stamps(columns[::-1], spelling, notes)
                if not np.isnan(dates.clock).all()
                else dates
            )
        days = _filled_down(dates.day, clock.clock, first.isna().to_numpy(), notes)
        return clock._replace(day=days)
    if np.isnan(dates.day).all() and not np.isnan(dates.clock).all():
        notes.warn(f"Column {name!r} has no dates: the times are seconds from the first midnight.")
        return _past_midnight(dates.clock, spelling.series)
    return dates._replace(clock=np.fmax(dates.clock, 0))


def _zoned(
    wall: pd.Series, stamps: Stamps, label: str, spelling: Spelling, notes: Notes
) -> pd.Series:
    """Apply the offsets that the rows, a column of zones or the header give."""
    minutes, names = stamps.offset, stamps.zone
    east = 0.0 if stamps.utc else zones.stated_offset(label)
    # Beside times that are said to be in UTC, a column of zones only tells where the site is.
    if names is None and minutes is None and east is None and spelling.zone_cells is not None:
        names = _texts(spelling.zone_cells).to_numpy()
    if names is not None:
        named = zones.offsets_of(names, spelling.timezone, names is stamps.zone)
        minutes = (
            named if minutes is None else minutes if named is None else np.fmax(minutes, named)
        )
    elif minutes is None and spelling.timezone and east is not None:
        if not stamps.utc:
            notes.add(f"Took the clock to keep the offset from UTC that {label.strip()!r} gives.")
        minutes = np.full(len(wall), east)
    if minutes is None or np.isnan(minutes).all():
        return wall
    lacking = np.isnan(minutes) & wall.notna()
    if lacking.any():
        raise ValueError(
            f"The time at line {lacking.idxmax()} does not give its offset from UTC, and other "
            "lines do. Mend it."
        )
    if spelling.timezone is None:
        if spelling.from_file and zones.follows_local_days(wall, minutes, spelling.series):
            notes.add("The rows keep one local time of day, so they come back by the local clock.")
            return wall
        if names is not None and len(given := sorted(set(names) - {""})) > 1:
            notes.warn(
                f"The times are in {' and '.join(given[:4])}, so they come back in UTC. Set "
                "`timezone`, as in America/Chicago, to label them by the local clock."
            )
    return zones.with_offsets(wall, minutes)


def parse_times(columns: Sequence[pd.Series], spelling: Spelling, notes: Notes) -> pd.Series:
    """Return timestamps, or numbers if there are no dates; missing where a row cannot be read."""
    first = columns[0]
    spelling = spelling._replace(timezone=zones.checked_zone(spelling.timezone))
    label = f"{' '.join(str(column.name) for column in columns)} {spelling.unit}"

    def checked(wall: pd.Series) -> pd.Series:
        return checked_order(wall, spelling.series, notes) if spelling.from_file else wall

    if len(columns) == 1 and first.dtype.kind == "M":
        times = first.dt.as_unit("us")
        times = checked(times) if times.dt.tz is None else times
    elif spelling.time_format is not None:
        times = _from_format(columns, spelling.time_format)
        if times.dt.tz is None:
            nothing = np.empty(0)
            times = checked(times)
            times = _zoned(times, Stamps(nothing, nothing, None, None), label, spelling, notes)
        else:
            times = _by_local_days(times, columns, spelling)
    elif isinstance(stamps := _stamps(columns, spelling, notes), Stamps):
        wall = pd.Series(timestamps(DAY * stamps.day + stamps.clock), first.index)
        times = _zoned(checked(wall), stamps, label, spelling, notes)
    else:
        return pd.Series(stamps, first.index).where(np.abs(stamps) < 1e30)
    if spelling.timezone is None:
        return times
    if times.dt.tz is None:
        return zones.localized(times, spelling.timezone, spelling.series)
    return times.dt.tz_convert(spelling.timezone)


def unreadable(columns: Sequence[pd.Series], line: object, time_format: str | None) -> str:
    """Say which time cannot be read, and what to do about it."""
    text = " ".join(_texts(column.loc[[line]]).iloc[0] for column in columns)
    remedy = "Mend it, or set `time_format`."
    if time_format is not None:
        remedy = f"It does not match `time_format` {time_format!r}."
    return f"Cannot read the time {quoted(text)} at line {line}. {remedy}"


def read_times(
    columns: Sequence[pd.Series],
    dayfirst: bool | None,
    time_format: str | None,
    timezone: zones.Zone | None,
) -> pd.Series:
    """Like `parse_times`, but every row must have a time."""
    times = parse_times(columns, Spelling(dayfirst, time_format, timezone), Notes())
    if times.hasnans:
        raise ValueError(unreadable(columns, times.isna().idxmax(), time_format))
    return times
