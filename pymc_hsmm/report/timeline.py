"""Every step of the series, packed for timeline.js, which draws what is in view with Plotly."""

import base64
import gzip
import hashlib
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.sequences import sequence_names
from pymc_hsmm.report.regime_descriptions import Regime, shown_columns
from pymc_hsmm.report.wording import Calendar


def _packed(values: np.ndarray, dtype: str) -> dict[str, str]:
    raw = gzip.compress(np.ascontiguousarray(values, f"<{dtype}").tobytes(), 6, mtime=0)
    return {"type": dtype, "data": base64.b64encode(raw).decode()}


def _readings(y: np.ndarray) -> dict[str, str]:
    """Pack in single precision, unless that would blur the differences between readings."""
    distinct = np.unique(y[~np.isnan(y)])
    with np.errstate(over="ignore"):
        error = np.abs(distinct.astype("f4") - distinct).max(initial=0)
    fine = distinct.size > 1 and error <= 1e-4 * np.subtract(*np.quantile(distinct, [0.75, 0.25]))
    return _packed(y, "f4" if fine else "f8")


def _labels(time: pd.Index) -> tuple[np.ndarray, bool]:
    """Return each step's label as a number, and whether those are milliseconds of a wall clock."""
    if isinstance(time, pd.PeriodIndex):
        time = time.to_timestamp()
    if isinstance(time, pd.DatetimeIndex):
        return time.tz_localize(None).as_unit("us").asi8 / 1000, True
    return (time.to_numpy(float) if time.dtype.kind in "iuf" else np.arange(len(time)) * 1.0), False


def _rising(x: np.ndarray) -> np.ndarray:
    """Squeeze the hour that a clock repeats in autumn, so that each step has its own place."""
    fine = np.ones(x.size, bool)
    fine[1:] &= x[1:] > np.maximum.accumulate(x)[:-1]
    fine[:-1] &= x[:-1] < np.minimum.accumulate(x[::-1])[-2::-1]
    if fine[0] and fine[-1]:
        return np.interp(np.arange(x.size), np.flatnonzero(fine), x[fine])
    return np.linspace(x.min(), max(x.max(), x.min() + x.size - 1), x.size)


def timeline_data(fit: Fit, regimes: list[Regime], chances: np.ndarray) -> dict[str, Any]:
    """Return what timeline.js reads."""
    calendar = Calendar.of(fit)
    time, ends = calendar.time, fit.reading.lengths.cumsum()
    labels, dated = _labels(time)
    x = np.concatenate([_rising(piece) for piece in np.split(labels, ends[:-1])])
    spans = zip(sequence_names(fit), ends - fit.reading.lengths, ends, strict=True)
    zone = getattr(time, "tz", None)
    return {
        "dated": dated,
        "axis": (f"time in {zone}" if zone else "") if dated else calendar.noun,
        "together": bool((np.diff(x) > 0).all()),  # the sequences can share one axis
        "sequences": [{"name": name, "begin": int(a), "end": int(b)} for name, a, b in spans],
        "regimes": [{"label": r.label, "name": r.name, "colour": r.colour} for r in regimes],
        "columns": [
            {
                "title": column.title,
                "levels": list(map(str, column.levels)),
                "angle": column.observation.family.circular,
                "values": _readings(column.values.astype(float)),
            }
            for column in shown_columns(fit)
        ],
        "strides": _packed(np.diff(x, prepend=0), "f8"),
        "shifts": _packed(labels - x, "f8"),
        "best": _packed(chances.argmax(axis=1), "u2"),
        "percent": _packed((100 * chances.T).round(), "u1"),
    }


def scripts() -> dict[str, str]:
    """Return the page's scripts, by the hash under which its security policy lets them run."""
    from plotly.offline import get_plotlyjs

    own = files("pymc_hsmm.report").joinpath("timeline.js").read_text(encoding="utf-8")
    texts = [text.replace("\r\n", "\n") for text in (get_plotlyjs(), own)]
    return {base64.b64encode(hashlib.sha256(x.encode()).digest()).decode(): x for x in texts}
