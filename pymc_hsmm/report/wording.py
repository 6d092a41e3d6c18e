"""Numbers, lengths of time and moments, as a reader would say them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.predict.new_steps import past_times
from pymc_hsmm.timeaxis.clock import Clock

_DAY = 86_400.0
_MONTH = 30.436875 * _DAY
# Each unit with its seconds, and the count from which the next unit takes over.
_UNITS = [("second", 1.0, 90), ("minute", 60.0, 90), ("hour", 3600.0, 48), ("day", _DAY, 730)]


def number(x: float, digits: int = 3) -> str:
    """Round to significant digits, with an exponent only for the very large and the very small."""
    rounded = float(f"{x:.{digits}g}") + 0.0
    text = f"{rounded:,.0f}" if 10**digits <= abs(rounded) < 1e12 else f"{rounded:,.{digits}g}"
    return text.replace("-", "−")


def percent(share: float) -> str:
    """Give a share in whole percent, but never as none or all, which no estimate is."""
    return "over 99%" if share > 0.99 else "under 1%" if share < 0.01 else f"{share:.0%}"


def listed(items: Iterable[str], word: str = "and") -> str:
    """Join as in "a, b and c"."""
    *first, last = items
    return f"{', '.join(first)} {word} {last}" if first else last


def counted(x: float, unit: str) -> str:
    """Give a count with its unit, as in "2.5 days"."""
    text = number(x, 2 if x < 100 else 3)
    return f"{text} {unit}{'s' * (text != '1')}"


@dataclass(frozen=True)
class Calendar:
    """Turns the steps of one series into time."""

    time: pd.Index
    clock: Clock

    @classmethod
    def of(cls, fit: Fit) -> "Calendar":
        """Return the calendar of a fit."""
        if fit.description is not None and len(fit.description.frame) == fit.n_steps:
            return cls(fit.description.frame.index, fit.description.clock)  # under its own name
        return cls(*past_times(fit))

    @property
    def noun(self) -> str:
        """What the labels count, if they are numbers."""
        if self.time.dtype.kind not in "iuf" or (self.clock.step == 1 and self.time.min() == 0):
            return "step"
        return str(self.time.name or "time")

    @cached_property
    def _days_of_month(self) -> list[int]:
        """The two or three days of every month that the series keeps to, if any; 31 is the last."""
        span = self.clock.span
        if not isinstance(self.time, pd.DatetimeIndex) or span is None or not 8 <= span.days <= 17:
            return []
        days = sorted({*np.where(self.time.is_month_end, 31, self.time.day).tolist()})
        fits = len(days) == round(_MONTH / span.total_seconds()) and len(self.time) > len(days) + 1
        return days if fits and len(days) < 4 else []

    @cached_property
    def _months(self) -> float:
        """The months in a step, or 0 if it does not follow them, as 28 or 30 days do not."""
        if self._days_of_month:
            return 1 / len(self._days_of_month)
        if self.clock.span is None or self.clock.span.days < 28:
            return 0
        step, months = self.clock.step, self.clock.span.total_seconds() / _MONTH
        if isinstance(self.time, pd.PeriodIndex):
            step = self.time.freq
        fixed = isinstance(step, pd.Timedelta | pd.offsets.Tick | pd.offsets.Day | pd.offsets.Week)
        fixed |= "days" in getattr(step, "kwds", ())
        # Years of 365 days, and the mean month of a model's output, are as good as the calendar's.
        slack = 0.09 if not fixed else 0.001 * months
        return round(months) if abs(months - round(months)) < slack else 0

    def length(self, steps: float) -> str:
        """Say how long so many steps take."""
        if self.clock.span is None:
            return counted(steps, "step")
        if isinstance(self.clock.step, pd.offsets.BusinessDay):
            return counted(steps, "working day")
        seconds = self.clock.span.total_seconds()
        if self._days_of_month:
            seconds = self._months * _MONTH
        months = steps * self._months
        if self._months >= 1 or months >= 2:
            short = months < 24 and self._months < 12
            return counted(months, "month") if short else counted(months / 12, "year")
        for unit, size, limit in _UNITS:
            coarser = unit != "day" and seconds >= size * (24 if unit == "hour" else 60)
            if steps * seconds < limit * size and not coarser:
                return counted(steps * seconds / size, unit)
        return counted(steps * seconds / (12 * _MONTH), "year")

    def at(self, step: int) -> str:
        """Name a step of the series by its label."""
        return self._named(self.time[step])

    def after(self, step: int, steps: float, doubt: float = 0) -> str | None:
        """Name the moment so many steps later, if there is a calendar that reaches it.

        It has no time of day if the `doubt`, in steps, is over two days.
        """
        stride: Any = self.clock.step
        if not isinstance(self.time, pd.DatetimeIndex | pd.PeriodIndex) or stride is None:
            return None
        try:
            now = self.time[step]
            if days := self._days_of_month:
                place = days.index(31 if now.is_month_end else now.day)
                months, place = divmod(place + round(steps), len(days))
                return self._named(now + pd.DateOffset(months=months, day=days[place]))
            return self._named(now + stride * round(steps), doubt)
        except (OverflowError, ValueError, NotImplementedError):
            return None

    def _named(self, label: Any, doubt: float = 0) -> str:
        if isinstance(label, pd.Timestamp):
            seconds = self.clock.span.total_seconds() if self.clock.span else 0
            if self._months >= 1:
                return str(label.year) if self._months >= 12 else f"{label:%b %Y}"
            by_day = seconds >= _DAY or seconds * doubt > 2 * _DAY
            hour = "" if by_day else " %H:%M" if seconds >= 60 else " %H:%M:%S"
            return f"{label.day} {label.strftime('%b %Y' + hour)}"
        if isinstance(label, int | float | np.number):
            return f"{self.noun} {label:.10g}"
        return str(label)
