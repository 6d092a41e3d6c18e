"""The observed columns of a fit, one by one."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_hsmm.errors import warn
from pymc_hsmm.graph.observations import Observation
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.spec.transforms import IDENTITY, Transform


def _without_rounding(readings: np.ndarray) -> np.ndarray:
    """Keep 13 digits, so that a reading of 250 does not come back as 250.00000000000003."""
    with np.errstate(all="ignore"):
        unit = 10.0 ** (12 - np.floor(np.log10(np.abs(readings))))
        rounded = np.round(readings * unit) / unit
    return np.where(np.isfinite(rounded), rounded, readings)


class Column(NamedTuple):
    """Column `place` of an observed variable. `levels` are the labels of its codes, if any.

    `values` are as the model holds them, which is after the `transform`.
    """

    name: str
    observation: Observation
    place: int
    values: np.ndarray
    levels: tuple[Any, ...] = ()
    standardized: bool = False
    transform: Transform = IDENTITY

    @property
    def readings(self) -> np.ndarray:
        """The values in their own units."""
        if not self.transform.name:
            return self.values
        return _without_rounding(self.transform.to_readings(self.values))

    @property
    def title(self) -> str:
        return f"{self.name} (standardised level)" if self.standardized else self.name

    def of(self, dataset: xr.Dataset, n_leading: int) -> np.ndarray:
        """Pick this column from a result whose first axes, up to time, number `n_leading`."""
        array = dataset[self.observation.name].values
        return array.reshape(*array.shape[:n_leading], -1)[..., self.place]


def columns_of(fit: Fit) -> list[Column]:
    """List the columns that have a row for each step; if ready-made, in the order of `y`."""
    description, found = fit.description, []
    order = list(map(str, description.settings.y)) if description else []
    level = description is not None and description.settings.standardize
    for o in fit.reading.observations:
        for place, y in enumerate(fit.reading.series([o]).T):
            if response := fit.responses.get(o.name):
                name, transform = str(response.columns[place]), response.transforms[place]
                found.append(Column(name, o, place, y, response.levels, level, transform))
            else:
                found.append(Column(o.name, o, place, y))
    return sorted(
        found, key=lambda x: [*order, x.name].index(x.name) if x.name in order else len(order)
    )


def column_at(fit: Fit, column: int | str) -> Column:
    """Return a column by its number or its name, or raise."""
    columns = columns_of(fit)
    names = [x.name for x in columns]
    if column in names:
        return columns[names.index(str(column))]
    if isinstance(column, str) or not 0 <= column < len(columns):
        raise ValueError(
            f"`column` must be below {len(columns)}, the number of observed columns, or in {names}."
        )
    return columns[column]


def log_jacobian(fit: Fit) -> np.ndarray:
    """Return what turns each step's log density into that of its readings in their own units."""
    total = np.zeros(fit.n_steps)
    for column in (x for x in columns_of(fit) if x.transform.name):
        response, values = fit.responses[column.observation.name], column.values
        # A mass is the same on every scale.
        masses = [response.lower[column.place], response.upper[column.place]]
        dense = ~np.isnan(values) & ~np.isin(values, [*masses, *response.family.points])
        with np.errstate(divide="ignore"):
            terms = np.where(dense, column.transform.log_slope(column.readings), 0)
        if (endless := np.isinf(terms)).any():
            warn(
                f"{column.name!r} is 0 at {endless.sum():,} step(s), where a model of square "
                "roots has no finite density. Those are scored on the scale of the roots, so this "
                "score does not compare with one on another scale. Declare a detection limit in "
                "`censored`."
            )
        total += np.where(endless, 0, terms)
    return total
