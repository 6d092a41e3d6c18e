"""From the clock on the wall to instants."""

import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_hsmm.timeaxis.dates import DAY, Floats

Zone = str | datetime.tzinfo

# Hours east of UTC. Some names serve several zones, and are trusted only beside their twin.
_WINTER_AND_SUMMER = {
    ("NST", "NDT"): -3.5, ("AST", "ADT"): -4, ("EST", "EDT"): -5, ("CST", "CDT"): -6,
    ("MST", "MDT"): -7, ("PST", "PDT"): -8, ("AKST", "AKDT"): -9, ("HST", "HDT"): -10,
    ("GMT", "BST"): 0, ("WET", "WEST"): 0, ("CET", "CEST"): 1, ("MEZ", "MESZ"): 1,
    ("EET", "EEST"): 2, ("ACST", "ACDT"): 9.5, ("AEST", "AEDT"): 10, ("NZST", "NZDT"): 12,
}  # fmt: skip
_UTC = {"UTC", "GMT", "UT", "Z"}
_MINUTES = dict.fromkeys(_UTC, 0.0) | {
    name: 60.0 * (hours + summer)
    for pair, hours in _WINTER_AND_SUMMER.items()
    for summer, name in enumerate(pair)
}
_OFFSET = r"(?:UTC|GMT)? ?([-+])(\d\d?)(?::?(\d\d))?"


def _offset(text: str) -> float | None:
    match = re.fullmatch(_OFFSET, text)
    if match is None or int(match[2]) > 14:
        return None
    return int(match[1] + "1") * (60.0 * int(match[2]) + int(match[3] or 0))


def _fixed(minutes: float) -> datetime.timezone:
    return datetime.timezone(datetime.timedelta(minutes=float(minutes)))


def is_zone(text: str) -> bool:
    """Tell whether a cell names a zone that is known here."""
    return text in _MINUTES or _offset(text) is not None


def checked_zone(timezone: Zone | None) -> Zone | None:
    """Return the zone. A name stays one, since each version of pandas has its own class for it."""
    if not isinstance(timezone, str):
        return timezone
    if (minutes := _offset(timezone)) is not None:
        return _fixed(minutes)
    try:
        zoneinfo.ZoneInfo(timezone)
        pd.Timestamp(0, tz=timezone)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"Unknown `timezone` {timezone!r}. Use a name like America/Chicago."
        ) from None
    return timezone


def stated_offset(label: str) -> float | None:
    """Return the minutes east of UTC that a name like "Date Time, GMT-05:00" gives."""
    label = re.sub(r"[ _]?MINUS[ _]?", "-", re.sub(r"[ _]?PLUS[ _]?", "+", label.upper()))
    label = re.sub(r"(?<=\d)\.50?(?!\d)", ":30", re.sub(r"(?<=\d)\.75", ":45", label))
    match = re.search(r"(?<![A-Z/])(?:UTC|GMT|ZULU)(?![A-Z/])( ?[-+]\d\d?(?::?\d\d)?)?", label)
    return None if match is None else _offset(match[1] or "+0")


def offsets_of(zones: NDArray[np.object_], timezone: Zone | None, in_text: bool) -> Floats | None:
    """Return each row's minutes east of UTC, or None if the wall clock is to be taken as it is."""
    codes, names = pd.factorize(zones)
    given = {name for name in names if name}
    minutes = {name: _MINUTES.get(name, _offset(name)) for name in given}
    twins = any(given == set(pair) for pair in _WINTER_AND_SUMMER)
    explicit = all(name in _UTC or _offset(name) is not None for name in given)
    if timezone is not None:
        own = {pd.Timestamp(f"2020-{month}-15", tz=timezone).utcoffset() for month in (1, 7)}
        usable = explicit or set(minutes.values()) <= {x.total_seconds() / 60 for x in own}
    elif len(given) > 1:
        usable = twins or explicit
        if not usable:
            raise ValueError(
                f"The times are in {' and '.join(sorted(given)[:4])}. Set `timezone`, as in "
                "America/Chicago."
            )
    else:
        usable = explicit and in_text
    return np.array([minutes.get(name, np.nan) for name in names], float)[codes] if usable else None


def follows_local_days(wall: pd.Series, minutes: Floats, series: NDArray[np.intp] | None) -> bool:
    """Tell whether rows keep one time of day as the clock changes, on another date than in UTC."""
    if np.nanmin(minutes) == np.nanmax(minutes):
        return False
    clock = (wall - wall.dt.normalize()).dt.total_seconds()
    if clock.min() != clock.max():
        return False
    owners = np.zeros(len(wall)) if series is None else series
    changes = pd.Series(minutes).groupby(owners).nunique().max() > 1
    return bool(changes and ((clock.min() - 60 * minutes) // DAY != 0)[wall.notna()].any())


def with_offsets(wall: pd.Series, minutes: Floats) -> pd.Series:
    """Return instants: at their offset if they share one, and otherwise in UTC."""
    shift = (np.nan_to_num(minutes).astype("int64") * 60_000_000).view("m8[us]")
    times = (wall - shift).dt.tz_localize("UTC")
    low, high = np.nanmin(minutes), np.nanmax(minutes)
    return times.dt.tz_convert(_fixed(low)) if low == high != 0 else times


def localized(wall: pd.Series, zone: Zone, series: NDArray[np.intp] | None) -> pd.Series:
    """Give wall clock times their zone. `series` numbers the rows that belong together."""
    # When the clock goes back, the file's order tells which of two equal times came first.
    moves = wall.diff()
    falling = (moves < pd.Timedelta(0)).sum() > (moves > pd.Timedelta(0)).sum()
    local = wall.dt.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward")
    unclear = (local.isna() & wall.notna()).to_numpy()
    twice = pd.DataFrame(
        {"time": wall[unclear], "series": 0 if series is None else series[unclear]}
    )
    twice = twice[::-1] if falling else twice
    owners = [twice["series"], twice["time"].dt.normalize()]
    moves = twice["time"].groupby(owners).diff()
    back = moves < pd.Timedelta(0)
    back |= (moves == pd.Timedelta(0)) & ~back.groupby(owners).transform("any")
    again = back.groupby(owners).cumsum()
    if (again > 1).any():
        raise ValueError(
            f"The clock goes back near line {(again > 1).idxmax()}, and the rows are not in time "
            "order there. If the file holds several series, set `sequence`."
        )
    summer = (again == 0).reindex(wall.index, fill_value=True).to_numpy(bool)
    local = wall.dt.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
    absent = local.isna() & wall.notna()
    if absent.any():
        raise ValueError(
            f"The time {wall[absent].iloc[0]} at line {absent.idxmax()} does not exist in {zone}. "
            "If the logger keeps standard time, omit `timezone`."
        )
    return local
