"""The scales on which readings can be fitted: logarithms and roots."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

Curve = Callable[[np.ndarray], np.ndarray]

_FAULTS = 0.02  # the share of readings up to which impossible ones are taken for faults


class Transform(NamedTuple):
    """A rising function of the readings.

    Attributes
    ----------
    forward, backward : from readings to the fitted scale, and back
    log_slope : the log of the derivative of `forward`, which is the Jacobian of a density
    least : the lower end of the readings that it takes
    noun : what it gives of a reading, in words
    """

    name: str
    forward: Curve
    backward: Curve
    log_slope: Curve
    least: float
    noun: str

    def __reduce__(self) -> tuple[Callable[[str], "Transform"], tuple[str]]:
        return transform_called, (self.name,)

    def to_model(self, readings: np.ndarray | float) -> np.ndarray:
        """Transform readings. Those below its range, such as a limit, become minus infinity."""
        readings = np.asarray(readings, float)
        with np.errstate(all="ignore"):
            return np.where(readings < self.least, -np.inf, self.forward(readings))

    def to_readings(self, values: np.ndarray) -> np.ndarray:
        """Turn values of the fitted scale back."""
        with np.errstate(over="ignore"):
            return self.backward(values)

    @property
    def is_logarithm(self) -> bool:
        return self.name in ("log", "log10")

    @property
    def remedy(self) -> str:
        """What to do about a reading that it refuses."""
        text = (
            "If that is a fault, mark it as missing (NaN, or `valid` or `na_values` when reading)."
        )
        text += " If it lies below a detection limit, fit with that limit in `censored`."
        return text + ' If zeros are real, fit with transform="log1p".' * self.is_logarithm


def _square(roots: np.ndarray) -> np.ndarray:
    """A model of roots can draw a negative one, which stands for a reading of zero."""
    return np.maximum(roots, 0) ** 2


IDENTITY = Transform("", np.asarray, np.asarray, np.zeros_like, -np.inf, "value")
_ALL = [
    Transform("log", np.log, np.exp, lambda y: -np.log(y), 0, "logarithm"),
    Transform(
        "log10", np.log10, lambda z: 10.0**z, lambda y: -np.log(y * np.log(10)), 0, "logarithm"
    ),
    Transform("log1p", np.log1p, np.expm1, lambda y: -np.log1p(y), -1, "log(1 + y)"),
    Transform("sqrt", np.sqrt, _square, lambda y: -np.log(4 * y) / 2, 0, "square root"),
]
TRANSFORMS = {transform.name: transform for transform in _ALL}


def transform_called(name: str | None) -> Transform:
    """Look a transform up. No name means none."""
    return TRANSFORMS[name] if name else IDENTITY


def range_without(readings: np.ndarray, wrong: np.ndarray) -> tuple[float, None] | None:
    """Return a round `valid` range without the `wrong` readings, if they are few and low."""
    right = readings[~wrong & ~np.isnan(readings)]
    if (
        wrong.sum() > max(_FAULTS * right.size, 1)
        or not right.size
        or right.min() <= readings[wrong].max()
    ):
        return None
    low = 10.0 ** (np.floor(np.log10(right.min())) - 1) if right.min() > 0 else right.min()
    return float(low if low > readings[wrong].max() else right.min()), None


def by_column(curves: Sequence[Curve], values: np.ndarray) -> np.ndarray:
    """Apply one function to all values, or one to each column along the last axis."""
    if len(curves) == 1:
        return curves[0](values)
    return np.stack([curve(values[..., k]) for k, curve in enumerate(curves)], axis=-1)
