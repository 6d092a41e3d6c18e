"""Match draws to a model by name and coordinate, never by position."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_hsmm._compat import Draws, group, group_names
from pymc_hsmm.distributions.designs import designs_in
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.models.description import Description
from pymc_hsmm.spec.design import Design
from pymc_hsmm.symbolic.expressions import peek


def _other_meaning(conflict: str) -> ValueError:
    return ValueError(
        f"The draws would mean something else in this model than in theirs: {conflict}. "
        "Leave out `model`; give later rows as `new_data`, and other series to `score`."
    )


def require_same_scales(fitted: Sequence[Design], model: pm.Model) -> None:
    """Raise if a hand-written model standardises the fitted covariates otherwise."""
    for design in designs_in(model.basic_RVs).values() if fitted else ():
        terms = [x.scaled_otherwise(design) for x in fitted if {*x.columns} == {*design.columns}]
        if terms and all(terms):
            raise _other_meaning(f"`{terms[0]}` is standardised on other values")


def respelled(draws: xr.Dataset, fitted: Description, own: Description) -> xr.Dataset:
    """Name the terms as another ready-made model does, if the draws mean the same there."""
    if fitted is own:
        return draws
    if conflict := fitted.conflict(own):
        raise _other_meaning(conflict)
    for name, dim in [("X", "coef"), ("H", "hazard_coef"), ("Z", "jump_coef")]:
        if name in own.designs and dim in draws.indexes:
            names = fitted.designs[name].synonyms(own.designs[name])
            draws = draws.assign_coords({dim: [names.get(x, x) for x in draws.indexes[dim]]})
    return draws


def _order(stored: pd.Index, own: pd.Index, renamable: bool) -> np.ndarray | None:
    """Return where each of the model's labels is stored, or None if that is in its own place."""
    if stored.equals(own) or (stored.equals(pd.RangeIndex(len(own))) and own.dtype.kind != "i"):
        return None
    texts, needed = (pd.Index(list(map(str, labels))) for labels in (stored, own))
    if texts.equals(needed):
        return None
    if len(own) == len(stored) and texts.is_unique and set(texts) == set(needed):
        return texts.get_indexer(needed)
    renamed = stored.equals(pd.RangeIndex(len(own))) or set(texts).isdisjoint(needed)
    if renamable and renamed and len(own) == len(stored):
        return None
    raise ValueError(
        f"The draws have the `{stored.name}` labels {stored.tolist()[:12]}, but the model has "
        f"{own.tolist()[:12]}. Is it a fit of this model?"
    )


def matched(draws: xr.Dataset, reading: ChainModel, state_dims: Sequence[str]) -> xr.Dataset:
    """Return the draws with their axes and labels in the model's order, or raise."""
    model = reading.model
    orders = {}
    for rv in reading.parameters:
        if rv.name not in draws:
            raise ValueError(f"The posterior has no `{rv.name}`. Is it a fit of this model?")
        dims = list(model.named_vars_to_dims.get(rv.name) or ())
        array = draws[rv.name].transpose("chain", "draw", ...)
        if dims and set(dims) == set(array.dims[2:]):
            array = array.transpose("chain", "draw", *dims)
        if array.dims != draws[rv.name].dims:
            draws = draws.assign({rv.name: array})
        for dim, stored in zip(dims, array.dims[2:], strict=False):
            if stored not in draws.indexes or model.coords.get(dim) is None:
                continue
            if dim == stored or draws[stored].dtype.kind != "i":
                own = pd.Index(model.coords[dim], tupleize_cols=False)
                orders[stored] = _order(draws.indexes[stored], own, dim in state_dims)
        if array.shape[2:] != (shape := reading.space.typical[rv.name].shape):
            raise ValueError(
                f"The draws of `{rv.name}` have shape {array.shape[2:]}, but the model's is "
                f"{shape}. Is it a fit of this model?"
            )
    moved = {dim: order for dim, order in orders.items() if order is not None}
    draws = draws.isel(moved)
    if of_states := [moved[dim] for dim in state_dims if dim in moved]:
        draws = _renumbered(draws, reading, of_states[0], moved)
    renamed = (d for d in state_dims if d in orders and d not in moved)
    return draws.assign_coords({dim: list(model.coords[dim]) for dim in renamed})


def _renumbered(
    draws: xr.Dataset, reading: ChainModel, order: np.ndarray, moved: dict[str, np.ndarray]
) -> xr.Dataset:
    """Make the paths follow states that the model lists in another order."""
    for rv in reading.parameters:
        for dim in draws[rv.name].dims[2:]:
            unlabelled = dim not in moved and draws[dim].dtype.kind == "i"
            if unlabelled and draws.sizes[dim] == reading.n_states:
                raise ValueError(
                    f"The model lists the states in another order than the draws, and `{rv.name}` "
                    "has no labels by which to match them. Declare them in the fitted order."
                )
    name = reading.chain.name
    if name not in draws:
        return draws
    paths = draws[name]
    return draws.assign(
        {name: paths.copy(data=np.argsort(order).astype(paths.dtype)[paths.values])}
    )


def same_data(idata: Draws, reading: ChainModel) -> bool:
    """Tell whether the model holds the observations of the fit, as far as the fit records them."""
    if "observed_data" not in group_names(idata):
        return True
    fitted, model = group(idata, "observed_data"), reading.model
    for observation in reading.observations:
        name = observation.seen.name
        if name not in fitted:
            if {observation.name, f"{observation.name}_observed"} & set(fitted):
                return False  # only one of the two has gaps
            continue
        own = peek(model.rvs_to_values[observation.seen]).ravel()
        if not np.array_equal(fitted[name].values.ravel(), own, equal_nan=True):
            return False
    return True
