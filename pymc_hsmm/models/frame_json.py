"""Data frames as JSON, exactly: docs/reference/results.md defines the layout."""

import datetime
import gzip
import io
import json
import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset
from pandas.tseries.offsets import BaseOffset, CustomBusinessDay

from pymc_hsmm.columns.dtypes import plain_column
from pymc_hsmm.limits import MAX_BYTES, require_at_most, require_memory
from pymc_hsmm.timeaxis.zones import checked_zone

Json = dict[str, Any]
_OBJECTS: dict[str, Any] = {
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "dict": lambda pairs: dict(map(value_from_json, pairs)),
    "tuple": lambda items: tuple(map(value_from_json, items)),
}
_PLAIN_TYPE = re.compile(r"object|bool|(int|float)(8|16|32|64)")
_TIME_UNITS = ("s", "ms", "us", "ns")
_PARSED_SIZE = 20  # bytes of Python objects for each byte of JSON, at the most


def json_from_bytes(content: bytes) -> Any:
    """Parse JSON, unless it would fill memory."""
    require_at_most(len(content), MAX_BYTES, "bytes in a stored record")
    require_memory(_PARSED_SIZE * len(content), "The stored record", "Open it on a larger machine.")
    return json.loads(content.decode("utf-8-sig"))


def json_from_gzip(packed: bytes) -> Any:
    """Unpack and parse JSON. No more than the limit is ever unpacked."""
    with gzip.GzipFile(fileobj=io.BytesIO(packed)) as stream:
        content = bytearray()
        while piece := stream.read(2**24):
            content += piece
            require_at_most(len(content), MAX_BYTES, "bytes in a stored record")
    return json_from_bytes(bytes(content))


def value_to_json(value: Any) -> Any:
    """Return a label or a cell as JSON, or raise."""
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if isinstance(value, float) and not np.isfinite(value):
        return None if np.isnan(value) else {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [value_to_json(item) for item in value]
    if isinstance(value, dict):
        return {"dict": [value_to_json(list(pair)) for pair in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": [value_to_json(item) for item in value]}
    if isinstance(value, datetime.date):
        return {"timestamp" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
    raise ValueError(f"Cannot store {value!r}, a {type(value).__name__}. Use text or numbers.")


def value_from_json(stored: Any) -> Any:
    """Undo `value_to_json`."""
    if isinstance(stored, list):
        return [value_from_json(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    [(kind, content)] = stored.items()
    return float(content) if kind == "float" else _OBJECTS[kind](content)


def _zone_to_json(zone: Any) -> str | float | None:
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if (offset := zone.utcoffset(None)) is None:
        raise ValueError(f"Cannot store the time zone {zone!r}. Give it by name, as Europe/Paris.")
    return offset.total_seconds()


def _in_zone(times: pd.DatetimeIndex, zone: str | float | None) -> pd.DatetimeIndex:
    if zone is None:
        return times
    # pandas would take some names for the path of a file.
    return times.tz_localize("UTC").tz_convert(
        checked_zone(zone) if isinstance(zone, str) else int(zone)
    )


def _values_to_json(index: pd.Index) -> Json:
    if isinstance(index, pd.CategoricalIndex):
        levels = _values_to_json(index.categories)
        details = {"levels": levels, "ordered": bool(index.ordered)}
        return {"type": "category", "values": index.codes.tolist(), **details}
    if isinstance(index, pd.PeriodIndex):
        return {"type": "period", "values": index.asi8.tolist(), "unit": index.freqstr}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        kind = "datetime" if isinstance(index, pd.DatetimeIndex) else "timedelta"
        details = {"unit": index.unit, "timezone": _zone_to_json(getattr(index, "tz", None))}
        return {"type": kind, "values": index.asi8.tolist(), **details}
    kind = str(index.dtype) if index.dtype.kind in "fib" else "object"
    plain = kind != "object" and np.isfinite(index.to_numpy()).all()
    return {"type": kind, "values": index.tolist() if plain else value_to_json(index.tolist())}


def _values_from_json(stored: Json) -> pd.Index:
    kind, values = stored["type"], stored["values"]
    if kind == "category":
        levels = _values_from_json(stored["levels"])
        return pd.CategoricalIndex(pd.Categorical.from_codes(values, levels, stored["ordered"]))
    if kind == "period":
        return pd.PeriodIndex.from_ordinals(values, freq=stored["unit"])
    if kind in ("datetime", "timedelta") and stored["unit"] in _TIME_UNITS:
        times = pd.Index(np.array(values, "int64").view(f"{kind}64[{stored['unit']}]"))
        return _in_zone(times, stored["timezone"])
    if not _PLAIN_TYPE.fullmatch(kind):
        raise ValueError(f"A stored column has the unknown type or unit {kind!r}.")
    cells = [np.nan if cell is None else cell for cell in value_from_json(values)]
    return pd.Index(cells, dtype=kind, tupleize_cols=False)


def _calendar_to_json(calendar: BaseOffset | None) -> str | Json | None:
    if calendar is None:
        return None
    stored: str | Json = calendar.freqstr
    if type(calendar) is CustomBusinessDay:
        holidays = [str(day) for day in calendar.holidays]
        stored = {"n": calendar.n, "weekmask": calendar.weekmask, "holidays": holidays}
    try:  # any other calendar is found again from the times, or the times are refused
        return stored if _calendar_from_json(stored) == calendar else None
    except ValueError:
        return None


def _calendar_from_json(stored: str | Json | None) -> BaseOffset | None:
    if isinstance(stored, dict):
        return CustomBusinessDay(
            stored["n"], weekmask=stored["weekmask"], holidays=stored["holidays"]
        )
    return to_offset(stored)


def frame_to_json(frame: pd.DataFrame) -> Json:
    """Return a frame of plain columns in the present format."""
    index = frame.index
    calendar = index.freq if isinstance(index, pd.DatetimeIndex) else None
    time = {"name": value_to_json(index.name), "calendar": _calendar_to_json(calendar)}
    columns = []
    for name, given in frame.items():
        column = plain_column(given)
        values = pd.Index(column.array, column.dtype, tupleize_cols=False)
        columns.append({"name": value_to_json(name), **_values_to_json(values)})
    return {"time": time | _values_to_json(index), "columns": columns}


def frame_from_json(stored: Json) -> pd.DataFrame:
    """Undo `frame_to_json`."""
    time = stored["time"]
    index = _values_from_json(time).rename(value_from_json(time["name"]))
    if time["calendar"] is not None:
        index = pd.DatetimeIndex(index, freq=_calendar_from_json(time["calendar"]))
    columns = {value_from_json(c["name"]): _values_from_json(c) for c in stored["columns"]}
    series = {name: pd.Series(x.array, dtype=x.dtype) for name, x in columns.items()}
    return pd.DataFrame(series).set_axis(index)


def frame_from_format_1(stored: Json) -> pd.DataFrame:
    """Read the frame of format 1, which knew only what `read_series` returns."""
    index = pd.Index(stored["time"], name="time")
    if isinstance(index[0], str):
        index = _in_zone(pd.to_datetime(index, format="ISO8601").as_unit("us"), stored["timezone"])
    return pd.DataFrame(stored["columns"], index)
