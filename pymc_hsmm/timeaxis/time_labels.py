"""The times that a column or an index can stand for, whatever its type."""

import contextlib
import datetime
from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from pymc_hsmm.columns.dtypes import plain_values
from pymc_hsmm.timeaxis.times import read_times

_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_DAY = pd.Timedelta(days=1)


def is_time(index: pd.Index) -> bool:
    """Tell whether labels have an order and a distance."""
    return index.dtype.kind in "iufMm" or isinstance(index, pd.PeriodIndex)


def _from_numbers(values: pd.Series) -> Iterator[pd.Series]:
    """Numbers are themselves, unless they spell dates such as 20160411."""
    width = len(f"{values.iloc[0]:.0f}")
    dates = None
    if width in _COMPACT and (values % 1 == 0).all():
        text = values.astype("int64").astype(str)
        if text.str.fullmatch(rf"(18|19|20|21)\d{{{width - 2}}}").all():
            with contextlib.suppress(ValueError):
                dates = pd.to_datetime(text, format=_COMPACT[width])
    options = [values] if dates is None else [dates, values]
    yield from reversed(options) if width == 6 else options  # 200001 may well count steps


def _from_text(text: pd.Series) -> Iterator[pd.Series]:
    with contextlib.suppress(ValueError):
        yield from _from_numbers(plain_values(pd.to_numeric(text)))
        return
    if text.str.fullmatch(r"\d\d?:\d\d(:\d\d(\.\d+)?)?").all():
        clock = pd.to_timedelta(text.where(text.str.count(":") == 2, text + ":00"))
        yield clock + _DAY * (clock.diff() < pd.Timedelta(0)).cumsum()  # past midnight
        return
    if text.str.fullmatch(r"-?\d+ days? \+?[\d:.]+|\d+ days?").all():
        yield pd.to_timedelta(text)
        return
    failure = None
    for dayfirst in (None, False, True):
        try:
            yield read_times([text], dayfirst, None, None)
        except ValueError as error:
            failure = failure or error
            continue
        if dayfirst is None:
            return
    if failure is not None and text.str.contains(r"\d[-/.]\d\d?[-/.]\d").mean() > 0.5:
        bad = pd.to_datetime(text, format="mixed", errors="coerce", utc=True).isna()
        if bad.any():
            raise ValueError(f"Cannot read the time {text[bad].iloc[0]!r} at row {bad.argmax()}.")


def readings(labels: pd.Index) -> list[pd.Index]:
    """Return the times that labels may mean, the likeliest first; or else the labels themselves.

    03/04/2016 has two readings, of which the regular one is meant.
    """
    if isinstance(labels, pd.MultiIndex):
        raise ValueError("Give the frame a simple index, and name its `sequence` column.")
    if labels.hasnans:
        raise ValueError(f"The time is missing at row {np.argmax(labels.isna())}.")
    native = pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex
    if isinstance(labels, native) or len(labels) == 0:
        return [labels]
    values = plain_values(pd.Series(labels.array, name=labels.name))
    kind = infer_dtype(values)
    if values.dtype.kind in "iuf":
        options = list(_from_numbers(values))
    elif values.dtype.kind in "Mm" or isinstance(values.dtype, pd.PeriodDtype):
        options = [values]
    elif kind in ("date", "datetime"):
        zoned = isinstance(values[0], datetime.datetime) and values[0].tzinfo is not None
        options = [pd.to_datetime(values, utc=zoned)]
    elif kind in ("string", "time"):
        options = list(_from_text(values.map(str).astype(object).str.strip()))
    else:
        options = []
    return [pd.Index(x.array, x.dtype, name=labels.name) for x in options or [values]]
