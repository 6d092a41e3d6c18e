"""From timestamped rows to a regular grid."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_hsmm.timeaxis.dates import DAY, Floats

JITTER = 2.5  # seconds by which a steady clock may be off
_FEW = 5
_UNITS = (DAY, 3600.0, 300.0, 60.0, 5.0, 1.0, 0.1, 0.01, 0.001)
_ROUND_STEPS = [x * unit for unit in (1, 60) for x in (1, 2, 5, 10, 15, 30)]
_ROUND_STEPS += [x * 3600 for x in (1, 2, 3, 4, 6, 12)]

Steps = NDArray[np.int64]
Flags = NDArray[np.bool_]


class Grid(NamedTuple):
    """Each row's step number, and what turns step numbers back into labels.

    `shift` is how far each row lies from its step, and `off` whether that is too far. `size` is
    the step as a number, in seconds for timestamps, or None if it follows the calendar.
    """

    position: Steps
    shift: Floats
    off: Flags
    label: Callable[[Steps], pd.Index]
    step: str
    size: float | None


class _Lattice(NamedTuple):
    size: float
    origin: float

    def place(self, x: Floats) -> tuple[Steps, Floats]:
        """Return the nearest step of each value, and how far from it the value lies."""
        shift = x - self.origin
        steps = shift / self.size
        position = np.rint(steps.clip(-1e17, 1e17, out=steps), out=steps).astype("int64")
        steps *= self.size
        shift -= steps
        return position, shift


def _commonest(values: Floats) -> float:
    kinds, counts = np.unique(values, return_counts=True)
    return float(kinds[counts.argmax()])


def _through(x: Floats, size: float) -> _Lattice:
    """Return the lattice of this size that most values lie nearest to."""
    x = x[:: len(x) // 5000 + 1]
    phase = np.angle(np.exp(2j * np.pi * (x % size) / size).mean()) * size / (2 * np.pi)
    return _Lattice(size, phase + np.median((x - phase + size / 2) % size - size / 2))


def _tolerance(size: float, seconds: bool) -> float:
    return min(max(2 * JITTER, size / 5), size / 3) if seconds else size / 4


class _Trial(NamedTuple):
    """A step, and how far from it a time may lie. One that is `exact` is no use if any does."""

    size: float
    tolerance: float
    exact: bool = False


def _trials(every: Floats, seconds: bool, usual: float | None) -> Iterator[_Trial]:
    """Yield the steps that these gaps suggest, in the order to try them."""
    gaps = every if every.size <= 50_000 else np.random.default_rng(0).choice(every, 50_000)
    digits = 6 if seconds else 12
    rough = float(np.quantile(gaps, 0.5, method="lower"))
    single = gaps[np.abs(gaps / rough - 1) < 0.45]
    typical = float(np.median(single))
    if usual is not None and usual < 1.2 * typical:
        yield _Trial(usual, _tolerance(usual, seconds))
    if seconds and gaps.size < _FEW and typical > 55:  # so few may agree in their jitter
        yield _Trial(60 * round(typical / 60), JITTER, exact=True)
    common = _commonest(gaps.round(digits)) or rough
    yield _Trial(common, 1e-6 * common, exact=True)
    units = _UNITS if seconds else 10.0 ** (np.floor(np.log10(typical)) - np.arange(3))
    for size in dict.fromkeys(round(typical / unit) * unit for unit in units):
        if abs(size - typical) < 0.12 * typical:
            counted = seconds or (size % 1 == 0 and common % 1 == 0)
            yield _Trial(size, _tolerance(size, seconds) if counted else 1e-6 * size)
    if not seconds or typical < 0.9 * DAY:  # a clock that drifts, or numbers that were rounded
        size = every.sum() / np.rint(every / single.mean()).sum()
        yield _Trial(size, size / (10 if seconds else 4), exact=seconds)
    finer = gaps[gaps < 0.7 * rough]  # most steps may be missing
    if finer.size:
        size = _commonest(finer.round(digits)) or rough
        count = np.count_nonzero(np.abs(finer - size) < size / 10)
        if count >= 0.1 * gaps.size and (count >= 3 or gaps.size <= _FEW):
            yield _Trial(size, min(2 * JITTER, size / 10) if seconds else size / 50, exact=True)


def _lattice(x: Floats, seconds: bool, usual: float | None) -> _Lattice:
    """Return the first lattice that all the values keep to, or else the one that most do."""
    gaps = np.diff(x)
    if not (gaps > 0).all():
        x = np.unique(x)
        gaps = np.diff(x)
    if gaps.size == 0:
        size = usual or (3600.0 if seconds else 1.0)
        return _Lattice(size, x[0] % size)
    if gaps.size >= _FEW and usual in (None, gaps[0]) and (gaps == gaps[0]).all():
        return _Lattice(gaps[0], x[0] % gaps[0])
    misses: dict[_Lattice, float] = {}
    for size, tolerance, exact in _trials(gaps, seconds, usual):
        lattice = _through(x, size)
        position, shift = lattice.place(x)
        apart = gaps > max(2 * JITTER * seconds, size / 100)
        crowded = np.count_nonzero((np.diff(position) == 0) & apart)
        if np.abs(shift).max() <= tolerance and crowded <= 0.1 * len(x):
            return lattice
        count = float(crowded + (np.abs(shift) > _tolerance(size, seconds)).sum())
        misses[lattice] = np.inf if exact else count
    enough = min(misses.values()) + 0.05 * len(gaps)
    return next(lattice for lattice, count in misses.items() if count <= enough)


def _on_the_minute(lattice: _Lattice, x: Floats) -> _Lattice:
    """Move the origin to a round time, if the readings scatter about that."""
    shift = np.abs(lattice.place(x[:: len(x) // 5000 + 1])[1])
    tolerance = _tolerance(lattice.size, True)
    spread = np.quantile(shift[shift <= tolerance], 0.9) if (shift <= tolerance).any() else 0.0
    reach = JITTER if spread < 1e-6 else max(2 * JITTER, 2 * spread)
    for unit in (x for x in _UNITS if abs(lattice.size / x - round(lattice.size / x)) < 1e-9):
        origin = unit * round(lattice.origin / unit)
        move = abs(origin - lattice.origin)
        stays = (shift + move <= tolerance).sum() == (shift <= tolerance).sum()
        if move <= min(reach, lattice.size / 4) and stays and (unit >= 1 or spread > 1e-6):
            return _Lattice(lattice.size, origin)
    return lattice


def _placed(
    x: Floats, reading: Flags, seconds: bool, usual: float | None
) -> tuple[_Lattice, Steps, Floats, Flags]:
    """Find the grid. Rows that hold no reading have a say only if they all keep to one."""
    lattice = _lattice(x, seconds, usual)
    if not reading.all() and reading.sum() > 1:
        worst = np.abs(lattice.place(x)[1]).max()
        if worst > 1e-6 * lattice.size:
            own = _lattice(x[reading], seconds, usual)
            steady = worst <= np.abs(own.place(x[reading])[1]).max() + seconds
            lattice = lattice if steady and worst <= _tolerance(lattice.size, seconds) else own
    if seconds:
        lattice = _on_the_minute(lattice, x[reading] if reading.any() else x)
    position, shift = lattice.place(x)
    distance = np.abs(shift)
    off = distance > _tolerance(lattice.size, seconds)
    usual_distance = distance[reading & ~off].max(initial=0) + min(seconds, lattice.size / 10)
    off |= ~reading & (distance > usual_distance + 1e-6 * lattice.size)
    far = distance > max(2 * JITTER * seconds, lattice.size / 100)
    if far.any() and not (np.diff(position) > 0).all():
        # Of two readings near one step, the farther is off the grid.
        rivals = pd.Series(np.where(reading, distance, np.inf)).groupby(position)
        off |= far & (distance > rivals.transform("min").to_numpy())
    return lattice, position, shift, off


def _intervals(
    x: Floats, size: float, seconds: bool, own: tuple[_Lattice, Steps, Floats, Flags]
) -> Steps:
    """Return the interval that each time falls in. A clock may be early by seconds, no more."""
    lattice, _, shift, off = own
    reach = 4 * JITTER if seconds else lattice.size / 100
    steady = ~off & (np.abs(shift) <= reach)
    due = (
        np.where(steady, x - shift, x) if steady.mean() >= 0.9 and lattice.size < 1.5 * size else x
    )
    if not seconds:  # the intervals start at the least number, which may have been rounded too
        return np.floor(np.clip((due - due.min()) / size + 1e-7, 0, 1e17)).astype("int64")
    slacks = [min(JITTER, lattice.size / 4, size / 4)]
    if abs(lattice.size / size - 1) < 0.1:  # one reading a step, perhaps a little early
        slacks += [min(size / 10, reach)]
    options = [np.floor(np.maximum(x + s, due + 1e-4) / size).astype("int64") for s in slacks]
    if len(options) > 1 and len(np.unique(options[1])) > 1.05 * len(np.unique(options[0])):
        return options[1]
    return options[0]


def _number_grid(x: Floats, reading: Flags, step: object, usual: float | None) -> Grid:
    least = x.min()
    own = _placed(x - least, reading, False, usual)
    (size, origin), position, shift, off = own
    if step is not None:
        try:
            size = float(str(step))
        except ValueError:
            size = 0
        if not 0 < size < np.inf:
            raise ValueError(f"The times are plain numbers, so `step` must be one, not {step!r}.")
        origin, position = 0.0, _intervals(x - least, size, False, own)
        shift, off = np.zeros(len(x)), off & ~reading
    whole = (x == np.floor(x)).all() and size % 1 == 0 and np.abs(x).max() < 1e18

    def label(n: Steps) -> pd.Index:
        values = least + origin + size * n
        digits = max(9, 3 - int(np.log10(size)))
        return pd.Index(
            values.round().astype("int64") if whole else values.round(min(digits, 30)) + 0.0
        )

    return Grid(position, shift, off, label, f"{size:g}", size)


def _month_grid(wall: pd.Series, every: int | None, zone: object) -> Grid | None:
    """Return a grid of months, or of two or three fixed days in each, if the times keep to one."""
    months = wall.to_numpy().astype("M8[M]").astype("int64")
    day = wall.dt.day.to_numpy()
    clock = (wall - wall.dt.normalize()).to_numpy()
    ends = np.where(wall.dt.is_month_end, 31, day)
    day = ends if len(set(ends)) < len(set(day)) or (ends == 31).all() else day
    days, rank = np.unique(day, return_inverse=True)
    gaps = np.diff(np.unique(wall.to_numpy())) / np.timedelta64(1, "D")
    shift = np.zeros(len(wall))
    if every is not None:
        days, rank, clock = np.array([1]), 0 * rank, 0 * clock
    elif np.median(gaps) >= 27:
        if len(days) > 1:
            if len(set(months)) <= gaps.size or (gaps % gaps.min() == 0).all():
                return None
            middle = np.quantile(day, 0.5, method="lower")
            days, rank, shift = np.array([middle]), 0 * rank, DAY * (day - middle)
    elif len(days) not in (2, 3) or gaps.size < 2 * len(days) - 1 or (np.diff(days) < 9).any():
        return None
    first = months.min() - (months.min() % every if every else 0)
    every = every or (int(np.gcd.reduce(months - first)) or 1 if len(days) == 1 else 1)
    time_of_day = np.sort(clock)[(len(clock) - 1) // 2]
    calendar = None
    if len(days) == 2 and days[0] == 1 and days[1] < 28:
        calendar = pd.offsets.SemiMonthBegin(day_of_month=int(days[1]))
    elif len(days) == 2 and days[1] == 31 and days[0] < 28:
        calendar = pd.offsets.SemiMonthEnd(day_of_month=int(days[0]))

    def label(n: Steps) -> pd.Index:
        month = first + n // len(days) * every
        start, end = (x.astype("M8[M]").astype("M8[D]").astype("int64") for x in (month, month + 1))
        dates = (np.minimum(start + days[n % len(days)], end) - 1).astype("M8[D]")
        index = pd.DatetimeIndex((dates + time_of_day).astype("M8[us]"))
        index = index.tz_localize(
            zone, ambiguous=np.ones(len(n), bool), nonexistent="shift_forward"
        )
        return (
            index
            if calendar is None or zone is not None
            else pd.DatetimeIndex(index, freq=calendar)
        )

    position = (months - first) // every * len(days) + rank
    step = f"{every} month(s)" if len(days) == 1 else f"1/{len(days)} month"
    return Grid(position, shift, np.zeros(len(wall), bool), label, step, None)


def _span(step: object) -> float:
    text = str(step)
    try:
        size = pd.Timedelta(text if text[:1].isdigit() else f"1{text}").total_seconds()
    except (ValueError, OverflowError):
        size = 0
    if not size >= 1e-3:
        raise ValueError(f"`step` must be a span of time such as 10min, 1h or 1D, not {step!r}.")
    return size


def span_text(seconds: float) -> str:
    """Write a span of time as `step` takes it."""
    for unit, size in (("D", DAY), ("h", 3600), ("min", 60)):
        if seconds >= size and abs(seconds / size - round(seconds / size)) < 1e-9:
            return f"{round(seconds / size)}{unit}"
    return f"{seconds:.6g}s"


def round_step(times: pd.Series) -> str:
    """Return a round step that is no shorter than most of the gaps between irregular times."""
    gaps = times.drop_duplicates().sort_values().diff().dropna()
    if times.dtype.kind != "M":
        return f"{gaps.quantile(0.75):.2g}"
    most = gaps.dt.total_seconds().quantile(0.75)
    return span_text(next((x for x in _ROUND_STEPS if x >= 0.9 * most), DAY * np.ceil(most / DAY)))


def time_grid(times: pd.Series, reading: Flags, step: object, usual: float | None = None) -> Grid:
    """Find the grid of the rows; or, given `step`, the interval that each falls in.

    `reading` flags the rows that hold one, and `usual` is the step of other series of the file.
    """
    if times.dtype.kind != "M":
        return _number_grid(times.to_numpy(float), reading, step, usual)
    zone, wall = times.dt.tz, times.dt.tz_localize(None)
    gaps = np.diff(np.unique(wall.to_numpy()[:20_000])) / np.timedelta64(1, "s")
    rough = np.quantile(gaps, 0.5, method="lower") if gaps.size else 0.0
    monthly = re.fullmatch(r"([1-9]\d{0,2})? ?(M|MS|ME|months?)", str(step))
    if monthly or (step is None and rough >= 9 * DAY):
        every = int(monthly[1] or 1) if monthly else None
        if (grid := _month_grid(wall, every, zone)) is not None:
            return grid
    asked = None if step is None else _span(step)
    # Days follow the wall clock, and may last 23 or 25 hours.
    local = zone is None or (rough >= 0.95 * DAY if asked is None else asked % DAY == 0)
    clock = (wall if local else times.dt.tz_convert(None)).to_numpy()
    first = clock.argmin()
    midnight = clock[first] - (wall.to_numpy()[first] - wall.to_numpy()[first].astype("M8[D]"))
    x = (clock - midnight).astype("int64") / 1e6
    own = _placed(x, reading, True, usual)
    (size, origin), position, shift, off = own
    if asked is not None:
        size, origin, position = asked, 0.0, _intervals(x, asked, True, own)
        shift, off = np.zeros(len(x)), off & ~reading

    def label(n: Steps) -> pd.Index:
        micro = np.rint(1e6 * size * n).astype("int64") + round(1e6 * origin)
        index = pd.DatetimeIndex(midnight + micro.view("m8[us]"))
        if zone is not None and local:
            summer = np.ones(len(n), bool)
            return index.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")
        return index if zone is None else index.tz_localize("UTC").tz_convert(zone)

    return Grid(position, shift, off, label, span_text(size), size)
