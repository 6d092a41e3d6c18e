"""From timestamped rows to a regular grid."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

JITTER = 2.5  # seconds
DAY = 86400.0


class Grid(NamedTuple):
    """Each row's step number, and what turns step numbers back into labels."""

    position: np.ndarray
    label: Any
    step: str


def _typical(values: np.ndarray) -> float:
    kinds, counts = np.unique(values, return_counts=True)
    return kinds[counts.argmax()]


def _positions(x: np.ndarray, step: float, tolerance: float, times: pd.Series) -> tuple[Any, float]:
    """Return each value's step number, and the value of step 0."""
    phase = np.angle(np.exp(2j * np.pi * x / step).mean()) * step / (2 * np.pi)
    origin = phase + np.median((x - phase + step / 2) % step - step / 2)
    position = np.round((x - origin) / step)
    off_grid = np.abs(x - origin - position * step) > tolerance
    if off_grid.any():
        i = off_grid.argmax()
        raise ValueError(
            f"The time {times.iloc[i]} at line {times.index[i]} is off the regular grid of the "
            "other rows. Set `step` to aggregate the readings, as in 1h."
        )
    return position.astype("int64"), origin


def _number_grid(times: pd.Series, step: Any) -> Grid:
    x = times.to_numpy(float)
    if step is not None:
        try:
            size = float(step)
        except ValueError:
            raise ValueError(
                f"The times are plain numbers, so `step` must be one, not {step!r}."
            ) from None
        origin, position = x.min(), np.floor((x - x.min()) / size + 1e-9).astype("int64")
    else:
        gaps = np.diff(np.unique(x))
        rough = np.quantile(gaps, 0.5, method="lower") if gaps.size else 1.0
        size = gaps[np.abs(gaps / rough - 1) < 0.3].mean() if gaps.size else 1.0
        position, origin = _positions(x, size, size / 4, times)
    whole = (x % 1 == 0).all() and size % 1 == 0
    return Grid(
        position,
        lambda n: pd.Index(
            (origin + size * n).round(0 if whole else 9).astype(int if whole else float)
        ),
        f"{size:g}",
    )


def time_grid(times: pd.Series, step: Any) -> Grid:
    """Find the grid of the readings; or, given `step`, the interval that each falls in."""
    if times.dtype.kind != "M":
        return _number_grid(times, step)
    zone, wall = times.dt.tz, times.dt.tz_localize(None)
    clock = wall if zone is None else times.dt.tz_convert(None)
    gaps = np.diff(np.unique(clock)) / np.timedelta64(1, "s")
    rough = np.quantile(gaps, 0.5, method="lower") if gaps.size else 3600.0
    if (
        step is None
        and rough >= 28 * DAY
        and (wall.dt.is_month_end.all() or wall.dt.day.nunique() == 1)
    ):
        months = 12 * wall.dt.year.to_numpy() + wall.dt.month.to_numpy()
        every = int(np.gcd.reduce(np.diff(np.unique(months))))
        first, end = (
            wall.min(),
            pd.offsets.MonthEnd(0) if wall.dt.is_month_end.all() else pd.Timedelta(0),
        )
        return Grid(
            (months - months.min()) // every,
            lambda n: pd.DatetimeIndex(
                [first + pd.DateOffset(months=every * int(i)) + end for i in n]
            ),
            f"{every} month(s)",
        )
    if step is not None:
        try:
            size = pd.Timedelta(step if str(step)[0].isdigit() else f"1{step}").total_seconds()
        except ValueError:
            size = 0
        if size < 1e-3:
            raise ValueError(
                f"`step` must be a span of time such as 10min, 1h or 1D, not {step!r}."
            )
    else:
        unit = 60 if rough > 55 else 5 if rough > 7.5 else 1 if rough > 0.75 else 1e-3
        rounded = np.round(gaps / unit) * unit
        size = _typical(rounded[rounded > 0]) if gaps.size else rough
        if abs(np.median(gaps[rounded == size]) - size if gaps.size else 0) > JITTER:
            size = np.round(np.median(gaps[rounded == size]))

    local = size % DAY == 0  # days follow the wall clock, and may last 23 or 25 hours
    midnight = (times.min().normalize().tz_localize(None) - wall.min()) + (
        wall if local else clock
    ).min()
    x = ((wall if local else clock) - midnight).dt.total_seconds().to_numpy()
    tolerance = min(max(2 * JITTER, size / 100), size / 3)
    if step is None:
        position, origin = _positions(x, size, tolerance, times)
        for unit in (60, 5, 1):
            if size % unit == 0 and abs(origin - unit * round(origin / unit)) <= min(
                JITTER, size / 4
            ):
                origin = unit * round(origin / unit)
                break
    else:
        origin, position = 0.0, np.floor((x + min(JITTER, rough / 4)) / size).astype("int64")

    def label(n: np.ndarray) -> pd.Index:
        index = midnight + pd.to_timedelta(
            np.round(1e6 * (origin + size * n)).astype("int64"), unit="us"
        )
        if zone is not None and local:
            index = index.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
        elif zone is not None:
            index = index.tz_localize("UTC").tz_convert(zone)
        return index.as_unit("us")

    return Grid(position, label, str(pd.Timedelta(seconds=size)))


def runs(flags: Any) -> np.ndarray:
    """Return the (start, end) of each run of true values."""
    return np.flatnonzero(np.diff(np.r_[0, flags, 0])).reshape(-1, 2)


def fill_gaps(column: pd.Series, max_fill: int) -> pd.Series:
    """Interpolate a covariate across gaps of up to `max_fill` steps, or raise."""
    for start, end in runs(column.isna()):
        if end - start > max_fill or end - start == len(column):
            raise ValueError(
                f"The covariate {column.name!r} is missing for {end - start} steps from "
                f"{column.index[start]}. Raise `max_fill` (now {max_fill}), cut the series there "
                "with `split_gap`, or choose a period with `start` and `end`."
            )
    return (
        column.interpolate(limit_direction="both")
        if column.dtype.kind == "f"
        else column.ffill().bfill()
    )
