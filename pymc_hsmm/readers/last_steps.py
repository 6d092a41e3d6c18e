"""The readings in the last step of each series, kept so that a later file can complete that step.

A mean over six hours that was stored after one of them cannot be brought up to date from the
other five alone.
"""

import json
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import pandas as pd

_ROUNDING = 1e-6  # of a reading; a file of single precision repeats it no better


def series_key(labels: Mapping[str, Any]) -> str:
    """Return the text under which a series is stored, given its label in each column.

    It is the same whatever the order of the columns, and whether a number was read as 2 or 2.0.
    """
    plain = {name: float(x) if isinstance(x, Real) else str(x) for name, x in labels.items()}
    return json.dumps(plain, sort_keys=True)


class Contradiction(NamedTuple):
    """A stored reading that the later file gives otherwise."""

    column: str
    where: str
    known: object
    given: object


def _are_alike(known: Any, given: Any) -> bool:
    if isinstance(known, Real) and isinstance(given, Real):
        return math.isclose(known, given, rel_tol=_ROUNDING)
    return bool(known == given)


class LastSteps:
    """Holds those of an earlier file, and takes in those of the file that is being read.

    Series go by their `series_key`.

    Attributes
    ----------
    completed : the series whose first step in this file is known to lack no earlier reading
    contradictions : the stored readings that this file gives otherwise
    """

    def __init__(self, stored: str) -> None:
        try:
            self._series: dict[str, dict[str, Any]] = dict(json.loads(stored))
        except (TypeError, ValueError):
            raise ValueError("The `last_steps` entry of settings.json is damaged.") from None
        self.completed: list[str] = []
        self.contradictions: list[Contradiction] = []

    def _stored(self, series: str, like: pd.Series) -> tuple[pd.DataFrame, pd.Series] | None:
        """Return the readings of a series with their times, if those compare with `like`."""
        if (own := self._series.get(series)) is None:
            return None
        times = pd.Series(own["times"])
        if times.dtype.kind == "O" and like.dtype.kind == "M":
            times = pd.to_datetime(times, utc=True, format="ISO8601")
            times = times.dt.tz_convert(like.dt.tz).dt.as_unit("us")
        elif times.dtype.kind == "O" or like.dtype.kind == "M":
            return None
        return pd.DataFrame(own["readings"]), times

    def lacking(
        self, series: str, times: pd.Series, step: float
    ) -> tuple[pd.DataFrame, pd.Series] | None:
        """Return the stored readings, with their times, that a file at these `times` leaves out.

        It may begin within the stored step or soon after it, and it may end within that step.
        """
        if (stored := self._stored(series, times)) is None:
            return None
        readings, earlier = stored
        lag = times.min() - earlier.min()
        lag = lag.total_seconds() if times.dtype.kind == "M" else lag
        if lag >= step or times.max() < earlier.min():
            return None
        if lag >= 0:
            self.completed.append(series)
        absent = (earlier < times.min()) | (earlier > times.max())
        return readings[absent], earlier[absent]

    def compare(self, series: str, rows: pd.DataFrame, times: pd.Series, in_words: str) -> None:
        """Note where rows, one for each of their `times`, contradict the stored readings."""
        if (stored := self._stored(series, times)) is None:
            return
        readings, earlier = stored
        for number, place in enumerate(pd.Index(times).get_indexer(earlier)):
            for name in readings.columns.intersection(rows.columns) if place >= 0 else ():
                known, given = readings[name].iloc[number], rows[name].iloc[place]
                if pd.notna(known) and pd.notna(given) and not _are_alike(known, given):
                    where = f"{earlier[number]}{in_words}"
                    self.contradictions.append(Contradiction(name, where, known, given))

    def keep(self, series: str, readings: pd.DataFrame, times: pd.Series) -> None:
        """Note the readings of the last step of a series, unless later ones are stored."""
        if (stored := self._stored(series, times)) and stored[1].min() > times.max():
            return
        self._series[series] = {
            "times": [x.isoformat() for x in times] if times.dtype.kind == "M" else times.tolist(),
            "readings": readings.astype(object).where(readings.notna(), None).to_dict("list"),
        }

    def to_store(self) -> str:
        """Return them as JSON."""
        return json.dumps(self._series)
