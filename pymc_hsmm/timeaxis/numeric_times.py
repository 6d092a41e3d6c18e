"""Dates and clocks written as numbers."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_hsmm.columns.table import Notes
from pymc_hsmm.timeaxis.dates import DAY, Floats, day_number, evenness, full_years, ordinal_day

# By their number of digits. Y is a year in four, y one in two, and j a day of the year.
_COMPACT = {6: "Ym", 7: "Yj", 8: "Ymd", 9: "YjH", 10: "YmdH", 11: "YjHM", 12: "YmdHM", 13: "YjHMS"}
_COMPACT |= {14: "YmdHMS", 17: "YmdHMSf"}
_RARER = {
    5: ["yj", "dmy", "mdy", "ymd"],
    6: ["ymd", "dmy", "mdy"],
    7: ["dmY", "mdY"],
    8: ["dmY", "mdY", "ymdH"],
    10: ["ymdHM"],
    12: ["ymdHMS", "dmYHM", "mdYHM"],
    14: ["dmYHMS", "mdYHMS"],
}
_DIGITS = {"Y": 4, "j": 3, "f": 3}
_SECONDS = {"millisecond": 1e-3, "second": 1.0, "minute": 60.0, "hour": 3600.0, "day": DAY}
_SPANS = re.compile(
    r"(?i)(^|[\W_])(m?s|secs?|min|h|hrs?)($|[\W_])|second|minute|hour|elapsed|milli"
)


class Dates(NamedTuple):
    """Seconds since 1970, what the numbers were taken for, and whether that is in UTC."""

    seconds: Floats
    kind: str
    utc: bool = False


def _spelled(order: str) -> str:
    return "".join(f"%{letter}" for letter in order)


def _compact(numbers: np.ndarray, order: str) -> Floats:
    """Return the seconds since 1970 that digits spell in this order."""
    known = np.isfinite(numbers)
    rest = np.where(known, numbers, 0).astype("int64")
    field = {}
    for letter in order[:0:-1]:
        rest, field[letter] = np.divmod(rest, 10 ** _DIGITS.get(letter, 2))
    field[order[0]] = rest
    year = (
        field["Y"] if "Y" in field else full_years(np.where(field["y"] < 100, field["y"], np.nan))
    )
    year = np.where(known & (year >= 1700) & (year < 2200), year, np.nan)
    if "j" in field:
        days = ordinal_day(year, field["j"])
    else:
        days = day_number(year, field["m"], field.get("d", 1))
    hour, minute, second, milli = (field.get(letter, 0) for letter in "HMSf")
    clock = 3600 * hour + 60 * minute + second + milli / 1e3
    return np.where((minute < 60) & (second < 60) & (clock <= DAY), DAY * days + clock, np.nan)


def _from_digits(numbers: np.ndarray, known: np.ndarray, name: str) -> Dates | None:
    width = len(f"{np.median(known):.0f}")
    probe = known[:5000]
    if width in _COMPACT:
        # Counters pass for dates too, while they stay within one month or day.
        valid = np.isfinite(_compact(known[:: len(known) // 2000 + 1], _COMPACT[width])).mean()
        counts = valid < 1 and evenness(probe) >= evenness(_compact(probe, _COMPACT[width]))
        if valid > 0.9 and not (counts and evenness(probe) == 1):
            return Dates(_compact(numbers, _COMPACT[width]), _spelled(_COMPACT[width]))
    options = {x: _compact(probe, x) for x in _RARER.get(width, [])}
    merits = {x: evenness(times) for x, times in options.items() if np.isfinite(times).all()}
    if not merits or max(merits.values()) <= evenness(probe):
        return None
    best = [order for order, merit in merits.items() if merit == max(merits.values())]
    if len(best) > 1:
        raise ValueError(
            f"The digits in column {name!r} could be dates like {' or '.join(map(_spelled, best))}."
            " Set `time_format` to the right one."
        )
    return Dates(_compact(numbers, best[0]), _spelled(best[0]))


def _from_weeks(numbers: np.ndarray, known: np.ndarray, name: str) -> Dates | None:
    """Read 201502 as a week, if the name says so or the numbers start again after about 52."""
    years, weeks = np.divmod(known, 100)
    if years.min() < 1700 or years.max() >= 2200 or weeks.max() > 53:
        return None
    gaps = np.diff(np.unique(known[:5000]))
    if gaps.size and np.median(gaps) > 4:  # weekly dates such as 190601, or a counter
        return None
    starts_again = years.min() < years.max() and weeks.max() > 31
    if not (re.search("(?i)week|wk|ww|woche|semaine|semana", name) or starts_again):
        return None
    year, week = np.divmod(numbers.astype(float), 100)
    options = []
    # Week 1 holds 4 January. 1 January 1970 was the 4th day from Monday, and the 5th from Sunday.
    for kind, lag in (("ISO weeks", 3), ("weeks from Sunday", 4)):
        first, last = ((day_number(x, 1, 4) + lag) // 7 * 7 - lag for x in (year, year + 1))
        days = first + 7 * (week - 1)
        if not ((week < 1) | (days >= last)).any():
            options.append(Dates(DAY * days, f"years and {kind}"))
    if not options:
        raise ValueError(
            f"The weeks in column {name!r} are neither ISO nor epidemiological weeks. Give dates, "
            "or take each row as a step with time=False (--no-time)."
        )
    return max(options, key=lambda dates: evenness(dates.seconds))


def _from_dotted(numbers: np.ndarray, known: np.ndarray) -> Dates | None:
    """Read 2005.01 to 2005.12 as months, and 2005.1 to 2005.4 as quarters."""
    if known.min() < 1700 or known.max() >= 2200:
        return None
    parts = set((100 * (known % 1)).round(6))
    year, part = np.floor(numbers), (100 * (numbers % 1)).round()
    if len(parts) > 1 and parts <= set(range(1, 13)):
        return Dates(DAY * day_number(year, part, 1), "%Y.%m")
    if parts == {10, 20, 30, 40} and np.ptp(np.floor(known)):
        return Dates(DAY * day_number(year, 3 * (part // 10) - 2, 1), "years and quarters")
    return None


def _since(numbers: np.ndarray, label: str) -> Dates | None:
    """Read a unit like "days since 1900-01-01"."""
    match = re.search(
        rf"(?i)({'|'.join(_SECONDS)})s?[ _]since[ _](\d{{4}})"
        r"(?:[-/._]?(\d\d?)[-/._]?(\d\d?))?(?:[ T](\d\d?):(\d\d))?",
        label,
    )
    if match is None:
        return None
    day = day_number(np.array([float(match[2])]), int(match[3] or 1), int(match[4] or 1))[0]
    origin = DAY * day + 3600 * int(match[5] or 0) + 60 * int(match[6] or 0)
    unit = _SECONDS[match[1].lower()]
    return Dates((origin + unit * numbers).round(0 if unit > 60 else 6), match[0])


def _from_epoch(numbers: np.ndarray, known: np.ndarray, label: str, notes: Notes) -> Dates | None:
    low, high = np.quantile(known[:: len(known) // 2000 + 1], [0.02, 0.98], method="nearest")
    for unit, scale in (("seconds", 1), ("ms", 1e3), ("µs", 1e6), ("ns", 1e9)):
        if 3e8 * scale <= low and high <= 5e9 * scale:
            return Dates(numbers / scale, f"Unix time in {unit}, which is UTC", utc=True)
    if _SPANS.search(label):
        return None
    gaps = np.diff(np.unique(known[:5000]))
    daily = gaps.size == 0 or np.median(gaps) in (1, 7) or 28 <= np.median(gaps) <= 31
    named = re.search("(?i)dat[eu]|day|jd", label) or (daily and re.search("(?i)time", label))
    if not (named or (known % 1 > 0).any()):
        return None
    for kind, epoch in (
        ("modified Julian days" if "mjd" in label.lower() else "", 40587),
        ("spreadsheet days", 25569),
        ("MATLAB days", 719529),
        ("Julian days", 2440587.5),
    ):
        earliest = -15_000 if re.search("(?i)dat[eu]", label) else 0
        if kind and epoch + earliest <= low and high <= epoch + 47481:
            if kind == "spreadsheet days" and high < epoch:
                notes.warn(
                    f"The numbers in {label.strip()!r} may count days from 1970, as in R, or from "
                    "1900, as in a spreadsheet, so they stay numbers. For dates, give the column "
                    "a name like 'days since 1970-01-01' or 'days since 1899-12-30'."
                )
                return None
            return Dates(((numbers - epoch) * DAY).round(), kind)
    return None


def dates_from_numbers(numbers: np.ndarray, name: str, unit: str, notes: Notes) -> Dates | None:
    """Return the dates, or None if the numbers do not look like dates."""
    known = numbers[np.isfinite(numbers)]
    label = f"{name} {unit}"
    if known.size == 0 or np.abs(known).max() > 9e18:
        return None
    found = _since(numbers, label)
    if found is None and (known == np.floor(known)).all():
        found = _from_weeks(numbers, known, name) or _from_digits(numbers, known, name)
    elif found is None and not _SPANS.search(label):
        found = _from_dotted(numbers, known)
    found = found or _from_epoch(numbers, known, label, notes)
    if found is not None:
        notes.add(f"Read the numbers in column {name!r} as {found.kind}.")
    return found


def _holds_minutes(values: Floats, dotted: Floats, name: str, notes: Notes) -> bool:
    """Tell whether 6.30 is half past six. `dotted` are the seconds that the values then mean."""
    known = values[np.isfinite(values)]
    if evenness(dotted) != evenness(values):
        return evenness(dotted) > evenness(values)
    parts = set((100 * (known % 1)).round(6)) - {0}
    if any(x % 1 for x in parts) or np.ptp(known) < 1:
        return False
    minutes = len(parts) >= 8 or (all(x % 5 == 0 for x in parts) and not parts <= {25, 50})
    if minutes and len(parts) < 8:
        notes.warn(
            f"Took the decimals in column {name!r} for minutes. If they are parts of an hour, put "
            "'decimal' in its name."
        )
    return minutes


def clock_from_numbers(numbers: Floats, name: str, digits: int, notes: Notes) -> Floats:
    """Return the seconds since midnight. `digits` is the length of numbers with leading zeros."""
    codes, values = pd.factorize(numbers, use_na_sentinel=False)
    weights = np.bincount(codes) * np.isfinite(values)
    values = np.where(np.isfinite(values) & (values >= 0), values, np.nan)

    def sexagesimal(x: Floats) -> Floats:
        return np.where(x % 100 < 60, x // 100 * 60 + x % 100, np.nan)

    options = {"hours": (values * 3600).round()}
    if (values % 1 > 0).any():
        dotted = 60 * sexagesimal((100 * values).round(6))
        if np.nanmax(values) <= 1:
            options = {"fractions of a day": (values * DAY).round()}
        elif (
            np.isfinite(dotted[weights > 0]).all()
            and not re.search("(?i)decimal|frac", name)
            and _holds_minutes(values, dotted, name, notes)
        ):
            options = {"HH.MM": dotted}
    else:
        options = {} if digits > 2 else options
        options |= {} if digits > 4 else {"HHMM": 60 * sexagesimal(values)}
        options["HHMMSS"] = np.where(
            values % 100 < 60, 60 * sexagesimal(values // 100) + values % 100, np.nan
        )
    spans = {"minutes": 60 * values, "seconds": values}
    if re.search("(?i)sec|[_(]s\\b", name):
        options = {"seconds": values}
    elif re.search(r"(?i)^min|[(\[]min(ute)?s?[)\]]|time_min", name):
        options = {"minutes": 60 * values}
    elif "HHMM" in options and np.nanmax(values, initial=0) <= 1440:
        del options["HHMMSS"]
    for kind, seconds in (options | spans).items():
        if weights[seconds <= DAY].sum() >= 0.9 * weights.sum():
            notes.add(f"Read the numbers in column {name!r} as {kind}.")
            return np.where(seconds <= DAY, seconds, np.nan)[codes]
    return np.full(len(numbers), np.nan)
