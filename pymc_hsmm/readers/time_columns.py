"""Which columns hold the time, judged by a sample of their cells and by their names."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_hsmm.columns.table import HEAD, Notes
from pymc_hsmm.columns.vocabulary import (
    HALF_DAY,
    MONTHS,
    SPAN,
    kind_of,
    names_field,
    names_time,
    unwrapped,
)
from pymc_hsmm.timeaxis.dates import Floats, evenness, turns
from pymc_hsmm.timeaxis.numeric_times import dates_from_numbers
from pymc_hsmm.timeaxis.zones import is_zone

_CLOCK = re.compile(r"(1899-12-3\d |1900-01-01 )?\d\d?:\d\d(?!.*\d[-/.]\d+[-/.]\d).*")
_RANGES = {
    "year": (0, 2999), "month": (1, 12), "day": (1, 31), "doy": (0, 367), "hour": (0, 240000),
    "minute": (0, 59), "second": (0, 60),
}  # fmt: skip


class _Columns:
    """The sample, with each column's usual kind of cell: date, clock, number or word."""

    def __init__(self, sample: pd.DataFrame, keys: Sequence[str]):
        self.sample, self.keys = sample, list(keys)
        self.kinds = {name: self._kind(name) for name in sample if name not in keys}

    def cells(self, name: str) -> list[str]:
        return [unwrapped(cell) for cell in self.sample[name].to_numpy() if kind_of(cell)]

    def _kind(self, name: str) -> str:
        cells = self.cells(name)
        kinds = Counter(map(kind_of, cells[:: len(cells) // 40 + 1]))
        kind = kinds.most_common(1)[0][0] if kinds else ""
        if kind == "word" and 2 * sum(bool(SPAN.fullmatch(cell)) for cell in cells) > len(cells):
            return "clock" if names_time(name) else kind
        if kind != "time":
            return kind
        if 2 * sum(bool(_CLOCK.fullmatch(cell)) for cell in cells) > len(cells):
            return "clock"
        return "date" if names_time(name) or 2 * len(cells) > len(self.sample) else ""

    def of_kind(self, *kinds: str) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind in kinds]

    def numbers(self, name: str) -> Floats:
        cells = [x.replace(",", ".") for x in self.cells(name)]
        return np.array(
            [float(x) for x in cells if re.fullmatch(r"[-+]?\d{1,20}(\.\d*)?([eE][-+]?\d\d?)?", x)]
        )

    def field(self, field: str, taken: Sequence[str] = ()) -> str | None:
        """Return the next column after those `taken` that has this field's name and range."""
        names = list(self.kinds)
        after = names.index(taken[-1]) if taken else 0
        for name in names[after:] + names[:after]:
            if name in taken or not names_field(re.sub(r" \(\d+\)$", "", name), field):
                continue
            low, high = _RANGES[field]
            values = self.numbers(name)
            if field in ("month", "minute") and self._is_measured(name, field, taken):
                continue
            if values.size and ((values >= low) & (values <= high)).mean() > 0.9:
                return name
            if field == "month" and {x.lower() for x in self.cells(name)} <= set(MONTHS):
                return name
        return None

    def _is_measured(self, name: str, field: str, taken: Sequence[str]) -> bool:
        """Tell millimetres from months and minutes, and a minimum from minutes."""
        short = re.match(r"(?i)\W*(mm|min?|mn)(?![a-z])", name)
        values = self.numbers(name)
        if short is None or values.size == 0:
            return False
        if (values % 1 > 0).any() or "°" in name:
            return True
        if field == "month":
            return False
        if self.distinct_share([*taken, name]) > self.distinct_share(taken) + 0.1:
            return False
        if values.min() == values.max() > 0:
            return False
        names = list(self.kinds)
        if names.index(name) != names.index(taken[-1]) + 1:
            return True
        if short[1].lower() == "mm":  # as minutes, it goes with hh
            return "hh" not in taken[-1].lower()
        return any(re.match(r"(?i)\W*(max|mx)", x) for x in names)

    def halves(self) -> list[str]:
        """Return the columns that say AM or PM."""
        return [x for x in self.of_kind("word") if all(map(HALF_DAY.fullmatch, self.cells(x)))]

    def _turns(self, clock: str, date: Sequence[str]) -> int:
        """Count how often a clock turns back within one date, as that of another zone does."""
        head = self.sample.iloc[:HEAD]
        parts = head[clock].str.extract(r"(?i)(\d\d?):(\d\d)[\d:.]* ?([ap](?=\.? ?m))?")
        hour, half = parts[0].astype(float), parts[2].fillna("").str.lower()
        hour = hour.where(half == "", hour % 12 + 12 * (half == "p"))
        minutes = 60 * hour + parts[1].astype(float)
        return turns(minutes.groupby([head[x] for x in (*self.keys, *date)]).diff())

    def distinct_share(self, names: Sequence[str]) -> float:
        """Return the share of the first rows that these columns and the keys tell apart."""
        head = self.sample[[*self.keys, *names]].iloc[:HEAD]
        return 1 - head.duplicated().mean()

    def changes(self, name: str) -> bool:
        """Tell whether nearly every row differs from the one before it in its series."""
        head = self.sample.iloc[:HEAD]
        before = head[name].groupby([head[key] for key in self.keys] or np.zeros(len(head))).shift()
        return bool((head[name] != before).mean() > 0.9)

    def advances(self, name: str) -> bool:
        """Tell whether numbers run one way within each series, as times do."""
        head = self.sample.iloc[:HEAD]
        values = pd.to_numeric(head[name].map(lambda x: x[:30].replace(",", ".")), errors="coerce")
        moves = values.groupby([head[key] for key in self.keys] or np.zeros(len(head))).diff()
        rises, falls = (moves > 0).sum(), (moves < 0).sum()
        return bool(max(rises, falls) >= max(0.8 * (rises + falls), 1))

    def with_clock(self, date: list[str]) -> list[str]:
        """Add the columns of the time of day, if the date needs them or they do no harm."""
        clocks = [x for x in self.of_kind("clock") if names_time(x)] or self.of_kind("clock")
        if len(clocks) > 1:
            shares = {x: self.distinct_share([*date, x]) for x in clocks}
            rivals = [x for x in clocks if shares[x] >= 0.9 * shares[clocks[0]]]
            clocks = [min(rivals, key=lambda name: self._turns(name, date))]
        if not clocks and (hour := self.field("hour", date)):
            clocks = [hour]
        if not clocks:
            named = [x for x in self.of_kind("number") if x not in date and names_time(x)]
            clocks = [
                x
                for x in named
                if re.search("(?i)time|zeit|clock|sec", x)
                and 0 <= self.numbers(x).min(initial=0) <= self.numbers(x).max(initial=0) <= 240000
            ][:1]
        if clocks and self.kinds[clocks[0]] == "number":
            for field in ("minute", "second"):
                if (name := self.field(field, [*date, *clocks])) is None:
                    break
                clocks.append(name)
        if clocks:
            clocks += self.halves()[:1]
        needed = self.distinct_share([*date, *clocks]) > self.distinct_share(date)
        constant = bool(clocks) and len(set(self.cells(clocks[0]))) == 1
        return [*date, *clocks] if needed or (constant and names_time(clocks[0])) else date


def _written_dates(columns: _Columns) -> list[list[str]]:
    found = []
    for name in columns.of_kind("date"):
        clocks = {match[0] for x in columns.cells(name) if (match := re.search(r"\d:\d.*", x))}
        found.append([name] if len(clocks) > 1 else columns.with_clock([name]))
    return found


def _fields(columns: _Columns) -> list[list[str]]:
    if (year := columns.field("year")) is None:
        return []
    month = columns.field("month", [year])
    if month and (day := columns.field("day", [year, month])):
        return [columns.with_clock([year, month, day])]
    days = [x for x in columns.of_kind("number") if names_field(x, "day") and not month]
    if doy := columns.field("doy", [year]) or next(iter(days), None):
        return [columns.with_clock([year, doy])]
    return [[year, month]] if month and columns.distinct_share([year, month]) > 0.9 else []


def _numeric_dates(columns: _Columns) -> list[list[str]]:
    found = []
    for name in columns.of_kind("number"):
        values = columns.numbers(name)
        first = name == columns.sample.columns[0] and values.size > 2 and values.min() > 1e5
        if not names_time(name) and not (
            first and columns.advances(name) and evenness(values[:HEAD]) > 0.5
        ):
            continue
        try:
            dated = dates_from_numbers(values, name, "", Notes()) is not None
        except ValueError:  # dates, in an order that the user will be asked for
            dated = True
        if dated:
            found.append(columns.with_clock([name]))
    return found


def _undated(columns: _Columns) -> list[list[str]]:
    """Return what counts time without a date, and what is named as a time but unreadable."""
    found = []
    for name in filter(names_time, columns.of_kind("number")):
        if columns.advances(name):
            daily = names_field(name, "doy") or names_field(name, "day")
            found.append(columns.with_clock([name]) if daily else [name])
    for name in filter(names_time, columns.of_kind("word")):
        if all(re.search(r"\d", cell) for cell in columns.cells(name)[:20]):
            found.append([name])
    cycles = [x for x in found if any(names_field(x[0], field) for field in ("hour", "day"))]
    found = [x for x in found if x not in cycles or columns.distinct_share(x) == 1]
    clocks = [x for x in columns.of_kind("clock") if names_time(x) and columns.changes(x)]
    return [[x] for x in clocks] + [x for x in found if columns.distinct_share(x) > 0.9]


def guess_time(sample: pd.DataFrame, keys: Sequence[str], observed: Sequence[str]) -> list[str]:
    """Return the columns of the time, or none. The `observed` ones are no candidates."""
    columns = _Columns(sample.drop(columns=[x for x in observed if x not in keys]), keys)
    found = _written_dates(columns) + _fields(columns) + _numeric_dates(columns)
    shares = list(map(columns.distinct_share, found))
    if not found or max(shares) * len(sample.iloc[:HEAD]) < 1.5:  # one date, for the whole file
        found = _undated(columns) + found
        shares = list(map(columns.distinct_share, found))
    return next(
        (x for x, share in zip(found, shares, strict=True) if share >= 0.9 * max(shares)), []
    )


def parts_of_time(sample: pd.DataFrame) -> list[str]:
    """Return the columns that look like a part of the time, by their cells or their names."""
    columns = _Columns(sample, [])
    halves = columns.halves()
    return [
        name
        for name, kind in columns.kinds.items()
        if kind in ("date", "clock")
        or name in halves
        or names_time(name)
        or any(names_field(name, field) for field in ("month", "minute", "second"))
    ]


def refuse_tables_side_by_side(sample: pd.DataFrame, first: str, asked: Sequence[str]) -> None:
    """Refuse to date by the `first` time what stands after another table's own, other times."""
    columns = _Columns(sample, [])
    names, kinds = list(columns.kinds), list(columns.kinds.values())
    start = names.index(first)

    def stem(name: str) -> str:
        return re.sub(r"(?i)[\W\d_]|(?<=[\W_])[a-z]$", "", name).casefold()

    for place in range(start + 2, len(names) - 1):
        name, width = names[place], place - start
        if kinds[place] != kinds[start] or "number" not in kinds[start + 1 : place]:
            continue
        if asked and all(names.index(x) < place for x in asked):
            return
        repeats = kinds[place] == "date" and kinds[start:place] == kinds[place : place + width]
        one_event = re.search("(?i)utc|gmt|local|lst|end|stop|max|min|peak", f"{first} {name}")
        alike = stem(name) == stem(first) and (kinds[place] == "date" or names_time(name))
        if not (alike or (repeats and not one_event and columns.distinct_share([name]) > 0.9)):
            continue
        size = 1 + (kinds[start + 1] == kinds[place + 1] == "clock")
        own, other = (sample.iloc[:, j : j + size].to_numpy() for j in (start, place))
        if ((own != other) & (other != "")).any():
            raise ValueError(
                f"Columns {first!r} and {name!r} hold different times, as tables side by side do. "
                "Name one in `time`, and the columns that go with it in `y` or `columns`."
            )


def zone_column(sample: pd.DataFrame, time: Sequence[str]) -> str | None:
    """Return the column that gives the zone of each time, if there is one."""
    for name in sample.columns.drop(list(time)):
        if re.search(r"(?i)(^|[\W_])tz|zone|utc.?offset", name):
            cells = set(sample[name]) - {""}
            timely = re.search("(?i)tz|time", name) and all(
                re.fullmatch("[A-Z]{3,5}", x) for x in cells
            )
            signed = any(map(str.isalpha, cells)) or re.search("(?i)tz|time|utc", name)
            if cells and (timely or (signed and all(map(is_zone, cells)))):
                return name
    return None


def doubt_rows_as_steps(sample: pd.DataFrame, unused: Sequence[str], notes: Notes) -> None:
    """Warn where a column suggests that the rows are not consecutive steps."""
    columns = _Columns(sample[list(unused)], [])
    for place, name in enumerate(unused):
        moves = np.diff(columns.numbers(name)[:HEAD]) if place == 0 else np.empty(0)
        skips = moves.size > 4 and (moves > 0).all() and 0.7 < (moves == moves.min()).mean() < 1
        if (
            skips
            or columns.kinds[name] == "clock"
            or (names_time(name) and columns.kinds[name] == "number")
        ):
            notes.warn(
                f"Column {name!r} may count time, but each row is taken as one step, which closes "
                "any gap. If it does, name it in `time`."
            )
            return
