"""The groups of a fit in one NetCDF file, whatever their labels."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_hsmm._compat import Draws, group, group_names, with_groups
from pymc_hsmm.analysis.link import KEY


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    """Write periods, spans and other labels that the format lacks as text."""
    dataset = dataset.drop_dims(f"{KEY}_byte", errors="ignore")
    odd = {
        dim: np.array([str(label) for label in index])
        for dim, index in dataset.indexes.items()
        if index.dtype.kind not in "fiuM"
    }
    dataset = dataset.assign_coords(odd)
    dataset.attrs = {
        key: x if np.asarray(x).dtype.kind in "fiuU" else str(x)
        for key, x in dataset.attrs.items()
        if key != KEY
    }
    return dataset


def write_draws(path: Path, idata: Draws) -> None:
    """Write every group."""
    groups = {name: _storable(group(idata, name)) for name in group_names(idata)}
    encoding = {
        f"/{name}": {
            key: {"zlib": True}
            for key, x in dataset.items()
            if x.dtype.kind in "fiu" and x.size > 1000
        }
        for name, dataset in groups.items()
    }
    xr.DataTree.from_dict(groups).to_netcdf(path, engine="h5netcdf", encoding=encoding)


def _read(path: Path, **decoding: Any) -> dict[str, xr.Dataset]:
    with xr.open_datatree(path, engine="h5netcdf", **decoding) as tree:
        return {name: node.to_dataset().load() for name, node in tree.children.items()}


def read_groups(path: Path) -> dict[str, xr.Dataset]:
    """Read every group into memory."""
    try:
        return _read(path)
    except ValueError:  # nanoseconds reach from 1678 to 2262 only
        return _read(path, decode_times=xr.coders.CFDatetimeCoder(False, time_unit="us"))


def with_own_labels(groups: dict[str, xr.Dataset], model: pm.Model) -> Draws:
    """Return the fit, with the model's labels in place of their text."""
    for name, dataset in groups.items():
        for dim, index in dataset.indexes.items():
            if index.dtype.kind in "fiuM":
                continue
            own = {str(label): label for label in model.coords.get(dim) or ()}
            if index.isin(list(own)).all():
                labels = pd.Index([own[text] for text in index], tupleize_cols=False)
                groups[name] = groups[name].assign_coords({dim: labels})
    return with_groups(None, **groups)
