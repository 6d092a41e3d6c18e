"""Numbers, lengths of time and moments, as a reader would say them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_hsmm.analysis.fit import Fit
from pymc_hsmm.data.clock import Clock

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
        """Return the calendar of a ready-made model."""
        assert fit.description is not None
        return cls(fit.description.frame.index, fit.description.clock)

    @property
    def noun(self) -> str:
        """What the labels count, if they are numbers."""
        if self.time.dtype.kind not in "iuf" or (self.clock.step == 1 and self.time.min() == 0):
            return "step"
        return str(self.time.name or "time")

    def length(self, steps: float) -> str:
        """Say how long so many steps take."""
        if self.clock.span is None:
            return counted(steps, "step")
        if isinstance(self.clock.step, pd.offsets.BusinessDay):
            return counted(steps, "working day")
        seconds = self.clock.span.total_seconds()
        if seconds >= 28 * _DAY and abs(seconds / _MONTH - round(seconds / _MONTH)) < 0.09:
            months = steps * round(seconds / _MONTH)
            short = months < 24 and seconds < 360 * _DAY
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
            return self._named(self.time[step] + stride * round(steps), doubt)
        except (OverflowError, ValueError, NotImplementedError):
            return None

    def _named(self, label: Any, doubt: float = 0) -> str:
        if isinstance(label, pd.Timestamp):
            seconds = self.clock.span.total_seconds() if self.clock.span else 0
            if seconds >= 28 * _DAY:
                return str(label.year) if seconds >= 360 * _DAY else f"{label:%b %Y}"
            by_day = seconds >= _DAY or seconds * doubt > 2 * _DAY
            hour = "" if by_day else " %H:%M" if seconds >= 60 else " %H:%M:%S"
            return f"{label.day} {label.strftime('%b %Y' + hour)}"
        if isinstance(label, int | float | np.number):
            return f"{self.noun} {label:.10g}"
        return str(label)
