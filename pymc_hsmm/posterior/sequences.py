"""Results say which sequence they are about: by its number, and by the user's own labels."""

from collections.abc import Hashable, Iterable
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from pymc_hsmm.posterior.fit import Fit

NUMBER = "sequence"
Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


class Steps(Protocol):
    """The steps of a `Fit`, or of several in a row."""

    @property
    def time(self) -> pd.Index: ...

    @property
    def lengths(self) -> np.ndarray: ...

    @property
    def sequences(self) -> pd.DataFrame: ...


def sequence_columns(
    fit: Steps, steps: np.ndarray, taken: Iterable[Hashable] = ()
) -> dict[Hashable, pd.Index]:
    """Return the number of each step's sequence, and its labels under their columns' names.

    A name that the result has `taken` already gets the ending `_label`.
    """
    rows = fit.sequences.iloc[np.searchsorted(fit.lengths.cumsum(), steps, side="right")]
    columns: dict[Hashable, pd.Index] = {NUMBER: pd.Index(rows.index.to_numpy())}
    taken = {*taken}
    for name, labels in rows.items():
        if name == NUMBER and fit.sequences[name].tolist() == fit.sequences.index.tolist():
            continue
        while name in taken or name in columns:
            name = f"{name}_label"
        columns[name] = pd.Index(labels.array, labels.dtype, tupleize_cols=False)
    return columns


def with_labels(fit: Steps, table: pd.DataFrame, steps: np.ndarray, place: int = 0) -> pd.DataFrame:
    """Give each row its step's sequence: the number as column `place`, and the labels last."""
    columns = sequence_columns(fit, steps, [*table.index.names, *table.columns])
    table.insert(place, NUMBER, columns.pop(NUMBER).array)
    for name, labels in columns.items():
        table[name] = labels.array
    return table


def has_sequences(fit: Steps) -> bool:
    """Tell whether there is anything to say: several sequences, or a label of the only one."""
    return fit.sequences.shape != (1, 0)


def with_sequences(fit: Steps, result: Labelled, steps: np.ndarray | None = None) -> Labelled:
    """Add coordinates along the time of a result, whose `steps` are by default all."""
    if not has_sequences(fit):
        return result
    steps = np.arange(len(fit.time)) if steps is None else steps
    taken = [*result.dims, *result.coords, *(result if isinstance(result, xr.Dataset) else ())]
    columns = sequence_columns(fit, steps, taken).items()
    new = {name: (fit.time.name, x.to_numpy()) for name, x in columns if name not in taken}
    return result.assign_coords(new)


def about_last_sequence(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """Note in a table's `attrs` which sequence it follows, so that its cells stay numbers."""
    if has_sequences(fit):
        columns = sequence_columns(fit, np.array([fit.n_steps - 1]))
        table.attrs |= {name: labels.tolist()[0] for name, labels in columns.items()}
    return table


def sequence_names(fit: Fit) -> list[str]:
    """Name each sequence in words; the only one needs no name."""
    if len(fit.sequences) == 1:
        return [""]
    labels = (
        fit.sequences if len(fit.sequences.columns) else fit.sequences.index.to_frame(name=NUMBER)
    )
    return [
        ", ".join(
            str(label) if str(label).lower().startswith(str(key).lower()) else f"{key} {label}"
            for key, label in row.items()
        )
        for row in labels.to_dict("records")
    ]
