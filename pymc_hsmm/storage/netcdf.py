"""The groups of a fit in one NetCDF file, whatever their labels."""

import io
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_hsmm._compat import Draws, group, group_names, with_groups
from pymc_hsmm.limits import require_memory
from pymc_hsmm.posterior.link import KEY
from pymc_hsmm.readers.netcdf import self_contained_size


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
    """Write every group. The file is made in memory, since HDF5 crashes if a write of its fails."""
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        for name in group_names(idata):
            dataset = _storable(group(idata, name))
            large = [key for key, x in dataset.items() if x.dtype.kind in "fiu" and x.size > 1000]
            # On a worker of Dask, `to_netcdf` would ask the cluster to lock the buffer.
            store = xr.backends.H5NetCDFStore(file, group=name, mode="w")
            dataset.dump_to_store(store, encoding={key: {"zlib": True} for key in large})
    path.write_bytes(buffer.getbuffer())


def _read(path: Path, **decoding: Any) -> dict[str, xr.Dataset]:
    with xr.open_datatree(path, engine="h5netcdf", **decoding) as tree:
        return {name: node.to_dataset().load() for name, node in tree.children.items()}


def read_groups(path: Path) -> dict[str, xr.Dataset]:
    """Read every group into memory."""
    require_memory(self_contained_size(path), "The stored draws", "Open them on a larger machine.")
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
