"""The step of a series: whether its times keep to it, and which times come next."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset
from pandas.tseries.offsets import BaseOffset, Tick

from pymc_hsmm.errors import warn
from pymc_hsmm.timeaxis.time_labels import is_time, readings

JITTER = 0.2  # the share of a step by which a time may miss its place
_DAY = pd.Timedelta(days=1)

Lengths = Sequence[int] | np.ndarray
Step: TypeAlias = BaseOffset | pd.Timedelta | float


def _inside(lengths: Lengths) -> np.ndarray:
    """Return the rows that are followed by another of their own sequence."""
    return np.delete(np.arange(sum(lengths)), np.cumsum(lengths) - 1)


def _positions(index: pd.Index) -> pd.Index:
    """Return something that can be subtracted."""
    return pd.Index(index.asi8) if isinstance(index, pd.PeriodIndex) else index


def _off_step(index: pd.Index, rows: np.ndarray, step: Step) -> np.ndarray:
    """Return those of the rows whose next time is not one step later."""
    times = _positions(index)
    if not isinstance(step, BaseOffset):
        return rows[~(abs(times[rows + 1] - times[rows] - step) < JITTER * step)]
    times = times.tz_localize(None)  # a calendar counts on the wall clock
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
        expected = times[rows] + step
    return rows[~(abs(times[rows + 1] - expected) < JITTER * (expected - times[rows]).min())]


def _calendar_step(index: pd.DatetimeIndex, lengths: Lengths, span: pd.Timedelta) -> Step:
    """Return the step of timestamps: `span`, unless they follow days, workdays or months."""
    rows = _inside(lengths)
    wall = index.tz_localize(None)
    gaps = wall[rows + 1] - wall[rows]
    if span >= 28 * _DAY and (gaps.nunique() > 1 or wall.day.nunique() == 1):
        months = round(span / _DAY / 30.44)
        if wall.is_month_end.all():
            return pd.offsets.MonthEnd(months)
        if wall.day.nunique() == 1:
            return pd.DateOffset(months=months)
    if 13 * _DAY <= span <= 17 * _DAY and wall.day.nunique() < 6:
        for day in sorted({*wall.day} & {*range(2, 28)}):
            for step in (pd.offsets.SemiMonthBegin, pd.offsets.SemiMonthEnd):
                if all(map(step(day_of_month=day).is_on_offset, wall)) and len(wall) > 3:
                    return step(day_of_month=day)
    if span == _DAY and gaps.max() > 1.5 * _DAY and (wall.day_of_week < 5).all():
        return pd.offsets.BDay()
    if gaps.nunique() > 1 and (span > _DAY or _off_step(index, rows, span).size):
        longest = int(np.argmax(lengths))
        piece = wall[sum(lengths[:longest]) :][: lengths[longest]]
        if len(piece) > 2 and (name := pd.infer_freq(piece)):
            return to_offset(name)
        if (np.diff(12 * wall.year + wall.month)[rows] == 1).all():
            return pd.DateOffset(months=1)  # the middle of each month, say
    if span % _DAY == pd.Timedelta(0) and (wall - wall.normalize()).nunique() == 1:
        return pd.DateOffset(days=span // _DAY)
    return span


@dataclass(frozen=True)
class Clock:
    """How the labels of a series advance.

    Attributes
    ----------
    step : None where the labels do not show one
    span : the usual length of a step, if the labels are times and not numbers
    timed : False for what may be mere row labels, whose gaps earn a warning and no refusal
    """

    step: Step | None
    span: pd.Timedelta | None
    timed: bool

    @classmethod
    def of(cls, index: pd.Index, lengths: Lengths, timed: bool = True) -> "Clock":
        """Find the step of sequences, whether or not they keep to it."""
        if not is_time(index):
            return cls(None, None, False)
        rows = _inside(lengths)
        times = _positions(index)
        gaps = (times[rows + 1] - times[rows]).sort_values()
        gaps = gaps[gaps > gaps * 0]
        usual = gaps[(len(gaps) - 1) // 2] if len(gaps) else None
        if isinstance(index, pd.PeriodIndex):
            step = int(usual or 1)
            return cls(step, (index[0] + step).start_time - index[0].start_time, True)
        if index.dtype.kind in "iuf":
            return cls((1 if not timed else None) if usual is None else usual.item(), None, timed)
        if index.freq is not None and index.freq.n > 0:
            own = index.freq if isinstance(index, pd.DatetimeIndex) else None
            span = usual or (index[0] + index.freq) - index[0]
            if isinstance(own, pd.offsets.Day):  # pandas 2 adds it as 24 hours, whatever the clock
                return cls(pd.DateOffset(days=own.n), own.n * _DAY, True)
            return cls(span if own is None or isinstance(own, Tick) else own, span, True)
        if usual is None or isinstance(index, pd.TimedeltaIndex):
            return cls(usual, usual, True)
        return cls(_calendar_step(index, lengths, usual), usual, True)

    def fault(self, index: pd.Index, lengths: Lengths) -> str | None:
        """Say where times skip, repeat or run backwards inside a sequence, if they do."""
        rows = _inside(lengths)
        if not is_time(index) or rows.size == 0:
            return None
        wrong = rows[~(index[rows + 1] > index[rows])]
        if wrong.size == 0 and self.step is not None:
            wrong = _off_step(index, rows, self.step)
        if wrong.size == 0:
            return None
        row = wrong[0]
        return f"{index[row]} at row {row} is followed by {index[row + 1]}"

    def after(self, past: pd.Index, n_steps: int) -> pd.Index:
        """Return the labels of the steps that follow `past`; their numbers, if there is no step."""
        if self.step is None:
            return pd.RangeIndex(len(past), len(past) + n_steps, name=past.name)
        last: Any = past[-1]
        if not isinstance(self.step, BaseOffset):
            labels = [last + self.step * k for k in range(1, n_steps + 1)]
            return pd.Index(labels, past.dtype, name=past.name)
        wall = [last.tz_localize(None) + self.step * k for k in range(1, n_steps + 1)]
        times = pd.DatetimeIndex(wall, name=past.name).as_unit(last.unit)
        summer = np.ones(n_steps, bool)
        return times.tz_localize(last.tz, ambiguous=summer, nonexistent="shift_forward")


def counts_rows(labels: pd.Index) -> bool:
    """Tell whether an index is what pandas numbers rows with, perhaps after a filter or a sort."""
    return labels.name is None and labels.dtype.kind in "iu"


def report(problem: str, timed: bool) -> None:
    """Refuse a fault of times. Of row numbers, which may be left from a filter, only warn."""
    if timed:
        raise ValueError(problem)
    hint = "If the index does not count time, drop it: reset_index(drop=True)."
    warn(f"{problem} The rows are taken as they come. {hint}")


def regular_times(
    labels: pd.Index, lengths: Lengths, fitted: Clock | None = None
) -> tuple[pd.Index, Clock]:
    """Read labels as times, and require each sequence to keep to one step: the fit's, if given."""
    timed = not counts_rows(labels)
    problems = []
    options = readings(labels) if timed else [labels.astype("int64")]
    for index in options:
        clock = Clock.of(index, lengths, timed)
        if fault := clock.fault(index, lengths):
            problems.append(
                f"The time steps are not regular: {fault}. Sort the rows and put them on a grid "
                "with NaN in the gaps (read_series does), or name a `sequence` column."
            )
        elif fitted is not None and (fault := _other_step(clock, fitted)):
            problems.append(fault)
        else:
            return index, clock
    report(problems[0], timed)
    return options[0], Clock(1, None, False)


def _other_step(clock: Clock, fitted: Clock) -> str | None:
    if not (clock.timed and fitted.timed) or (clock.span is None) != (fitted.span is None):
        return None
    own: Any = clock.span or clock.step
    needed: Any = fitted.span or fitted.step
    if own is None or needed is None or abs(own - needed) < JITTER * needed:
        return None
    return f"The rows are {own} apart, but durations were fitted in steps of {needed}."


def like(index: pd.Index, past: pd.Index) -> pd.Index | None:
    """Return times in the type of `past`, or None if they are of another kind."""
    if isinstance(index, pd.PeriodIndex) and isinstance(past, pd.DatetimeIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) and isinstance(past, pd.PeriodIndex):
        index = index.tz_localize(None).to_period(past.freq)
    if isinstance(index, pd.DatetimeIndex) and isinstance(past, pd.DatetimeIndex):
        if (index.tz is None) != (past.tz is None):
            raise ValueError("The new rows and the fit must both have a time zone, or neither.")
        return index if past.tz is None else index.tz_convert(past.tz)
    if index.dtype.kind in "iuf" and past.dtype.kind in "iuf":
        return index
    same = index.dtype == past.dtype or index.dtype.kind == past.dtype.kind == "m"
    return index if same else None


def following_times(labels: pd.Index | None, past: pd.Index, clock: Clock, n: int) -> pd.Index:
    """Return the times of n rows after `past`. Their own `labels`, if any, must be those."""
    expected = clock.after(past, n)
    if labels is None or n == 0:
        return expected
    if counts_rows(labels) and (past.dtype.kind not in "iuf" or labels.equals(pd.RangeIndex(n))):
        regular_times(labels, [n])
        return expected
    timed = clock.timed and not counts_rows(labels)
    options = [x for x in (like(x, past) for x in readings(labels)) if x is not None]
    if not options or not is_time(past):
        if timed:
            raise ValueError(
                f"The new rows start at {labels[0]!r}, which is another kind of time than the "
                f"fit's {past[-1]!r}."
            )
        regular_times(labels, [n])
        return expected
    problems = []
    for index in options:
        joined = past[-1:].append(index)
        own = Clock.of(joined, [n + 1]) if clock.step is None else clock
        if own.fault(joined[:2], [2]):
            start = f"after {past[-1]}" if clock.step is None else f"at {expected[0]}"
            problems.append(
                f"The new rows must start {start}, not at {index[0]}. Leave out what was fitted "
                "already, and give missing readings as NaN. `viterbi` and its kin can decode them "
                f"as a sequence of their own, with lengths=[{n}]."
            )
        elif fault := own.fault(index, [n]):
            problems.append(f"The time steps of the new rows are not regular: {fault}.")
        else:
            return index.rename(past.name)
    report(problems[0], timed)
    return expected


def first_steps(future: pd.DataFrame, horizon: int) -> pd.DataFrame:
    """Cut future covariates at the horizon, unless the rest would give the same times again."""
    labels = future.index
    if not counts_rows(labels) and (again := labels[horizon:].isin(labels[:horizon])).any():
        raise ValueError(
            f"The future covariates give {labels[horizon:][again][0]} more than once. For an "
            "ensemble, give a list of frames, or tell its members apart in a column `member`."
        )
    return future.iloc[:horizon]
