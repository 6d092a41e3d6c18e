"""Time series in netCDF files, as a table with a row for each time and station.

The conventions are those of CF (Climate and Forecast metadata): packed and filled values, valid
ranges, and the layouts of its discrete sampling geometries.
"""

import io
import math
import warnings
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import IO

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from pymc_hsmm.columns.table import Notes, Part, Table
from pymc_hsmm.columns.vocabulary import names_time
from pymc_hsmm.limits import MAX_BYTES, MAX_CELLS, MAX_COLUMNS, MAX_LINES, require_within
from pymc_hsmm.readers.choice import Candidate, choose, count_found

_UNDECODED = dict.fromkeys(
    ["mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "concat_characters"],
    False,
)
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


def self_contained_size(source: Path | IO[bytes]) -> int:
    """Return the bytes that the arrays of an HDF5 file take. Refuse one that points into others."""
    n_bytes = 0
    with h5py.File(source, "r") as file:
        groups, seen = [file], {file.id}
        for parent in groups:  # it grows as groups are found
            for name in parent:
                if not isinstance(parent.get(name, getlink=True), h5py.HardLink):
                    raise ValueError(f"`{name}` is a link, and links are not followed.")
                if isinstance(member := parent[name], h5py.Group):
                    if member.id in seen:
                        raise ValueError(f"The group `{name}` holds itself.")
                    groups.append(member)
                    seen.add(member.id)
                elif isinstance(member, h5py.Dataset):
                    if member.external or member.is_virtual:
                        raise ValueError(f"`{name}` is kept in another file.")
                    n_bytes += math.prod(member.shape or ()) * member.dtype.itemsize
    return n_bytes


def _groups(raw: bytes) -> dict[str, xr.Dataset]:
    """Return the groups that hold variables, with nothing decoded."""
    if raw.startswith(b"CDF\x05"):
        raise ValueError("The file is netCDF in the CDF-5 format. Save it as netCDF-4.")
    is_hdf5 = not raw.startswith(b"CDF")
    try:
        size = self_contained_size(io.BytesIO(raw)) if is_hdf5 else len(raw)
        if size > MAX_BYTES:
            groups = {}
        elif is_hdf5:
            groups = xr.open_groups(io.BytesIO(raw), engine="h5netcdf", **_UNDECODED)
        else:
            groups = {"/": xr.open_dataset(io.BytesIO(raw), engine="scipy", **_UNDECODED)}
        loaded = {name.strip("/") or "/": x.load() for name, x in groups.items() if x.data_vars}
    except Exception as error:  # its parsers raise all kinds
        raise ValueError(f"The netCDF file is damaged, or cannot be read: {error!r}") from None
    require_within(size, MAX_BYTES, "bytes when unpacked")
    if not loaded:
        raise ValueError("The netCDF file has no variables.")
    return loaded


def _beyond_valid_range(variable: xr.Variable) -> np.ndarray | None:
    """Flag the stored values that the variable's own attributes rule out."""
    attrs = variable.attrs
    limits = attrs.get(
        "valid_range", [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)]
    )
    limits = np.ravel(limits)
    if variable.dtype.kind not in "fiu" or limits.dtype.kind not in "fiu" or limits.size != 2:
        return None
    given = [attrs[x] for x in ("valid_range", "valid_min", "valid_max") if x in attrs]
    if not given or "_Unsigned" in attrs:
        return None
    values = variable.values
    if np.asarray(given[0]).dtype.kind == "f" and variable.dtype.kind != "f":  # not as packed
        values = values * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    return (values < limits[0]) | (values > limits[1])


def _decoded(stored: xr.Dataset) -> xr.Dataset:
    for name, variable in stored.variables.items():
        if (
            calendar := str(variable.attrs.get("calendar", "standard"))
        ).lower() not in _REAL_CALENDARS:
            raise ValueError(
                f"The variable {name!r} follows the calendar {calendar!r}, whose dates are not "
                "those of the real one. Convert it with xarray's `convert_calendar`."
            )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about attributes that are not as CF has them
            dataset = xr.decode_cf(stored, decode_timedelta=False).load()
    except Exception as error:
        raise ValueError(f"The netCDF file's times or values cannot be decoded: {error}") from None
    return dataset


def _with_stations_spread(dataset: xr.Dataset) -> xr.Dataset:
    """Repeat what a ragged layout stores once for each station along that station's readings."""
    for name, link in dataset.variables.items():
        if link.ndim != 1:
            continue
        if (along := link.attrs.get("sample_dimension")) in dataset.dims:
            counts, station = np.nan_to_num(link.values).astype("int64"), link.dims[0]
            if counts.min(initial=0) < 0 or counts.sum() != dataset.sizes[along]:
                raise ValueError(f"The counts in {name!r} do not add up to the readings.")
            owners = np.repeat(np.arange(link.size), counts)
        elif (station := link.attrs.get("instance_dimension")) in dataset.dims:
            owners, along = link.values, link.dims[0]
            if not np.isin(owners, np.arange(dataset.sizes[station])).all():
                raise ValueError(f"The indices in {name!r} are not all those of stations.")
        else:
            continue
        numbered = dataset.drop_vars(name).assign_coords({station: dataset[station]})
        return numbered.isel({station: xr.Variable(along, owners.astype("int64"))})
    return dataset


def _dimensions(dataset: xr.Dataset, wanted: Sequence[str]) -> set[Hashable]:
    """Return the dimensions of the rows: those of the wanted series, or else of most series."""
    clocks = [
        x for name, x in dataset.variables.items() if x.dtype.kind == "M" or names_time(str(name))
    ]
    timed = {dim for x in clocks for dim in x.dims} or set(dataset.dims)
    series = {
        name: frozenset(x.dims)
        for name, x in dataset.data_vars.items()
        if timed & set(x.dims) and x.dtype.kind != "M"
    }
    if not series:
        raise ValueError("The netCDF file has no variable that runs along time.")
    if asked := [dims for name, dims in series.items() if count_found(wanted, [str(name)])]:
        return set().union(*asked)
    shapes = list(series.values())
    return set(max(shapes, key=lambda dims: (shapes.count(dims), -len(dims))))


def _as_text(column: pd.Series) -> pd.Series:
    return column.map(lambda x: x.decode("utf-8", "replace") if isinstance(x, bytes) else x)


def netcdf_table(raw: bytes, wanted: Sequence[str], sheet: str | None, notes: Notes) -> Table:
    """Return the series in the bytes of a netCDF file. `sheet` names one of its groups."""
    groups = _groups(raw)
    if sheet is None and len(groups) > 1:
        candidates = [
            Candidate(k, list(map(str, x.variables)), x.nbytes) for k, x in groups.items()
        ]
        sheet = choose(candidates, wanted, "netCDF file", "group", notes)
    if sheet is not None and sheet not in groups:
        raise ValueError(f"The netCDF file has no group {sheet!r}; it has {list(groups)[:10]}.")
    stored = groups[sheet or next(iter(groups))]
    dataset = _decoded(stored)
    for name, variable in list(dataset.data_vars.items()):
        beyond = _beyond_valid_range(stored.variables[name])
        if beyond is not None and (count := np.count_nonzero(beyond & variable.notnull().values)):
            dataset[name] = variable.where(~beyond)
            notes.add(f"Took {count:,} value(s) of {name!r} outside its valid range as missing.")
    dataset = _with_stations_spread(dataset)
    clocks = {dim for x in dataset.variables.values() if x.dtype.kind == "M" for dim in x.dims}
    dataset = dataset.squeeze([d for d, n in dataset.sizes.items() if n == 1 and d not in clocks])
    dims = _dimensions(dataset, wanted)
    if others := [str(name) for name, x in dataset.data_vars.items() if not set(x.dims) <= dims]:
        notes.add(f"Left out {others[:10]}, which have other dimensions.")
    dataset = dataset.drop_dims([dim for dim in dataset.dims if dim not in dims])
    n_rows, n_columns = math.prod(dataset.sizes.values()), len(dataset.variables)
    require_within(n_rows, MAX_LINES, "rows")
    require_within(n_columns, MAX_COLUMNS, "columns")
    require_within(n_rows * n_columns, MAX_CELLS, "cells")
    order = sorted(dataset.dims, key=lambda dim: dim in clocks)  # each station's rows together
    frame = dataset.to_dataframe(order).reset_index()
    if order[-1] in clocks and order[-1] not in dataset.coords:
        frame = frame.drop(columns=order[-1])  # it only counts the rows
    for name in frame.columns[frame.dtypes == np.dtype(object)]:
        frame[name] = _as_text(frame[name])
    units = {str(name): str(x.attrs.get("units", "")) for name, x in dataset.variables.items()}
    notes.add("Read as netCDF. The lines that messages name are its records, counted from 1.")
    return Part.of_typed(frame, units, notes).opened()
