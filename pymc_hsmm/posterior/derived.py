"""Work out again what follows from the free variables, once some of those have changed."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.evaluate import Function, RandomFunction
from pymc_hsmm.symbolic.expressions import value_ancestors

Arrays = Mapping[str, np.ndarray]  # (chain, draw, ...) by name


def sources(reading: ChainModel, variable: TensorVariable) -> set[str]:
    """Name the free variables whose values a Deterministic reads."""
    used = value_ancestors(reading.express([variable]))
    return {x.name for x in reading.placeholders.values() if x in used}


def _each_draw(reading: ChainModel, arrays: Arrays) -> Iterable[dict[str, np.ndarray]]:
    typical = dict(reading.space.typical)  # for what is read for its shape alone
    if reading.observed_path is not None:
        typical[reading.chain.name] = reading.observed_path
    for at in np.ndindex(next(iter(arrays.values())).shape[:2]):
        yield typical | {name: x[at] for name, x in arrays.items()}


def _stacked(rows: list[np.ndarray], arrays: Arrays) -> np.ndarray:
    return np.reshape(rows, (*next(iter(arrays.values())).shape[:2], *rows[0].shape))


def deterministic(reading: ChainModel, variable: TensorVariable, arrays: Arrays) -> np.ndarray:
    """Evaluate a Deterministic at each draw."""
    function = Function(reading, reading.express([variable]))
    return _stacked([np.array(function(draw)[0]) for draw in _each_draw(reading, arrays)], arrays)


def transformed(reading: ChainModel, arrays: Arrays) -> dict[str, np.ndarray]:
    """Return each draw of the parameters as a sampler holds it."""
    names = [reading.model.rvs_to_values[rv].name for rv in reading.parameters]
    points = [reading.space.point(draw) for draw in _each_draw(reading, arrays)]
    return {name: _stacked([point[name] for point in points], arrays) for name in names}


def missing_values(
    reading: ChainModel, rv: TensorVariable, arrays: Arrays, rng: np.random.Generator
) -> np.ndarray:
    """Draw the missing part of an observed variable, given each draw and its path."""
    function = RandomFunction(reading, [reading.detached(rv)])
    rows = [np.array(function(draw, rng)[0]) for draw in _each_draw(reading, arrays)]
    return _stacked(rows, arrays)


def indexed_times(model: pm.Model) -> dict[str, pd.Index]:
    """Index the times once. ArviZ 0.x would copy each Timestamp for every variable."""
    return {
        dim: xr.IndexVariable(dim, np.array(labels)).to_index()
        for dim, labels in model.coords.items()
        if labels and isinstance(labels[0], pd.Timestamp)
    }


def labelled(reading: ChainModel, name: str, values: np.ndarray, like: xr.Dataset) -> xr.DataArray:
    """Label the draws of a variable as PyMC would, to join the dataset `like`."""
    model = reading.model
    named = [*(model.named_vars_to_dims.get(name) or ()), *[None] * values.ndim]
    coords = {"chain": like["chain"].values, "draw": like["draw"].values}
    for axis, n in enumerate(values.shape[2:]):
        dim = named[axis] or f"{name}_dim_{axis}"
        own = list(model.coords.get(dim) or range(n))
        coords[dim] = like.indexes[dim] if like.sizes.get(dim) == n and dim in like.indexes else own
    return xr.DataArray(values, coords, list(coords))
