"""Columns of directions, in which 359 and 1 degrees lie side by side."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_hsmm.columns.table import Notes
from pymc_hsmm.columns.vocabulary import names_direction

_MOST_CODES = 3  # more different values off the compass mean that the column holds no bearings
_ROUNDING = 1.01  # a direction may pass the full turn by this factor
_KNOWN_CODES = (777, 888, 990, 999)  # for calm, variable and missing winds


class Circle(NamedTuple):
    """The scale of a direction: the size of a full `turn`, and the `start` of its range."""

    turn: float
    start: float

    def wrapped(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Bring directions into the range."""
        return (values - self.start).round(10) % self.turn + self.start

    def means(self, values: pd.Series, groups: NDArray[np.int64]) -> pd.Series:
        """Return the mean direction of each group, or NaN where its directions cancel."""
        radians = values.to_numpy() * (2 * np.pi / self.turn)
        parts = pd.DataFrame({"x": np.cos(radians), "y": np.sin(radians)}).groupby(groups).mean()
        angles = np.arctan2(parts["y"], parts["x"]).where(np.hypot(parts["x"], parts["y"]) > 1e-9)
        return pd.Series(self.wrapped(angles.to_numpy() * (self.turn / (2 * np.pi))), parts.index)


def circle_of(values: pd.Series, unit: str) -> Circle:
    """Tell the scale of directions from their unit, or else from their range."""
    low, high = float(values.min()), float(values.max())
    turn = 360.0
    if re.search(r"(?i)(?<![a-z])rad", unit):
        turn = 2 * np.pi
    elif re.search(r"(?i)deg|°|grad", unit) and not re.search(r"(?i)tens|10", unit):
        pass
    elif max(high, -low) <= 2 * np.pi * _ROUNDING:
        turn = 2 * np.pi
    elif low >= 0 and 35 <= high <= 36 and (values.dropna() % 1 == 0).all():
        turn = 36.0  # weather stations write tens of degrees
    return Circle(turn, -turn / 2 if low < 0 else 0.0)


def _codes(values: pd.Series) -> list[float] | None:
    """Return the values that are off the compass, or None if these cannot be bearings."""
    off = values[(values > 360 * _ROUNDING) | (values < -360)]
    rest = values.drop(off.index).dropna()
    negative = rest[rest < 0].unique()
    if len(negative) == 1 and negative[0] % 1 == 0 and rest.max() > 180:
        off = pd.concat([off, rest[rest < 0]])
    codes = np.unique(off).tolist()
    if len(codes) > _MOST_CODES or any(x % 1 and x % 100 < 99 for x in codes):
        return None
    return codes if len(off) < len(rest) or set(codes) <= set(_KNOWN_CODES) else None


def is_direction(name: str, values: pd.Series) -> bool:
    """Tell whether a column has the name of a direction, and values that can be directions."""
    numeric = values.dtype.kind in "fiu" and names_direction(name)
    return numeric and values.notna().any() and _codes(values.reset_index(drop=True)) is not None


def without_codes(name: str, values: pd.Series, notes: Notes) -> pd.Series:
    """Take as missing the few values of a direction that are off the compass."""
    for code in _codes(values) or ():
        notes.warn(
            f"Took {code:g} in column {name!r} as missing, {(values == code).sum():,} time(s), "
            "since it is no direction. If it is a reading, name that column in `na_values`, with "
            "no value."
        )
        values = values.mask(values == code)
    return values


def seems_to_wrap(values: pd.Series) -> bool:
    """Tell whether numbers from 0 to 360 keep jumping between the two ends, as bearings do."""
    if values.dtype.kind != "f" or not (0 <= values.min() < 20 and 340 < values.max() <= 360):
        return False
    moves = np.diff(values.dropna().to_numpy())
    return bool(min((moves > 300).sum(), (moves < -300).sum()) >= 3)
