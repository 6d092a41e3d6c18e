"""The readings in the last step of each series, kept so that a later file can complete that step.

A mean over six hours that was stored after one of them cannot be brought up to date from the
other five alone.
"""

import json
from collections.abc import Mapping
from numbers import Real
from typing import Any

import pandas as pd


def series_key(labels: Mapping[str, Any]) -> str:
    """Return the text under which a series is stored, given its label in each column.

    It is the same whatever the order of the columns, and whether a number was read as 2 or 2.0.
    """
    plain = {name: float(x) if isinstance(x, Real) else str(x) for name, x in labels.items()}
    return json.dumps(plain, sort_keys=True)


class LastSteps:
    """Holds those of an earlier file, and takes in those of the file that is being read.

    Series go by their `series_key`. `completed` lists those whose first step in this file is known
    to lack no reading.
    """

    def __init__(self, stored: str) -> None:
        try:
            self._series: dict[str, dict[str, Any]] = dict(json.loads(stored))
        except (TypeError, ValueError):
            raise ValueError("The `last_steps` entry of settings.json is damaged.") from None
        self.completed: list[str] = []

    def before(
        self, series: str, times: pd.Series, step: float
    ) -> tuple[pd.DataFrame, pd.Series] | None:
        """Return the earlier readings and their times, if these `times` begin soon after them."""
        if (own := self._series.get(series)) is None:
            return None
        earlier = pd.Series(own["times"])
        if earlier.dtype.kind == "O" and times.dtype.kind == "M":
            earlier = (
                pd.to_datetime(earlier, utc=True, format="ISO8601")
                .dt.tz_convert(times.dt.tz)
                .dt.as_unit("us")
            )
        elif earlier.dtype.kind == "O" or times.dtype.kind == "M":
            return None
        lag = times.min() - earlier.min()
        if not 0 <= (lag.total_seconds() if times.dtype.kind == "M" else lag) < step:
            return None
        self.completed.append(series)
        absent = earlier < times.min()
        return pd.DataFrame(own["readings"])[absent], earlier[absent]

    def keep(self, series: str, readings: pd.DataFrame, times: pd.Series) -> None:
        """Note the readings of the last step of a series."""
        self._series[series] = {
            "times": [x.isoformat() for x in times] if times.dtype.kind == "M" else times.tolist(),
            "readings": readings.astype(object).where(readings.notna(), None).to_dict("list"),
        }

    def to_store(self) -> str:
        """Return them as JSON."""
        return json.dumps(self._series)
