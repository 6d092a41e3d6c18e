"""The observed columns of a fit, one by one."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_hsmm.graph.observations import Observation
from pymc_hsmm.posterior.fit import Fit


class Column(NamedTuple):
    """Column `place` of an observed variable. `levels` are the labels of its codes, if any."""

    name: str
    observation: Observation
    place: int
    values: np.ndarray
    levels: tuple[Any, ...] = ()
    standardized: bool = False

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
    responses = {x.name: x for x in description.responses} if description else {}
    order = list(map(str, description.settings.y)) if description else []
    for o in fit.reading.observations:
        for place, y in enumerate(fit.reading.series([o]).T):
            if description and (response := responses.get(o.name)):
                name, level = str(response.columns[place]), description.settings.standardize
                found.append(Column(name, o, place, y, response.levels, level))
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
