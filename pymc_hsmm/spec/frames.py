"""The one door for data frames, first or later: it settles types, times and sequences."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from pymc_hsmm.columns.dtypes import plain_column, plain_values
from pymc_hsmm.columns.names import find_column, has_column


def admit(
    data: pd.DataFrame,
    needed: Iterable[Hashable],
    optional: Iterable[Hashable] = (),
    time: Hashable | None = None,
) -> pd.DataFrame:
    """Return a copy of some columns in their plain types, labelled by `time` if that is a column.

    The labels are not yet read as times, which takes the sequences: see `clock`.
    """
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"Expected a pandas DataFrame, not {type(data).__name__}.")
    labels = data.index
    if time is not None and has_column(time, data.columns):
        labels = pd.Index(data[find_column(time, data.columns)].array, name=time)
    if isinstance(labels, pd.MultiIndex):
        raise ValueError("Give the frame a simple index, and name its `sequence` column.")
    names = [*needed, *(name for name in optional if has_column(name, data.columns))]
    columns = {
        name: plain_column(data[find_column(name, data.columns)].reset_index(drop=True))
        for name in names
    }
    return pd.DataFrame(columns, pd.RangeIndex(len(data))).set_axis(labels).copy()


def key_labels(frame: pd.DataFrame, keys: Iterable[Hashable]) -> pd.DataFrame:
    """Return those of the columns that tell sequences apart which the frame has."""
    rows = frame.reset_index(drop=True)
    labels = pd.DataFrame({key: plain_values(rows[key]) for key in keys if key in rows}, rows.index)
    for key, column in labels.items():
        if column.isna().any():
            raise ValueError(f"The column {key!r} is missing at row {column.isna().argmax()}.")
    return labels


def cut(frame: pd.DataFrame, keys: Iterable[Hashable]) -> tuple[int, ...]:
    """Return the lengths of the sequences: the runs of one label in each of the key columns."""
    labels = key_labels(frame, keys)
    if labels.columns.empty:
        return (len(frame),)
    starts = np.flatnonzero(labels.ne(labels.shift()).any(axis=1))
    again = starts[labels.iloc[starts].duplicated()]
    if again.size:
        raise ValueError(
            f"Sequence {labels.iloc[again[0]].tolist()} starts again at row {again[0]}. Sort the "
            "rows by sequence, then by time."
        )
    return tuple(np.diff(starts, append=len(frame)).tolist())


def sequence_order(frame: pd.DataFrame, keys: Iterable[Hashable]) -> np.ndarray:
    """Return the rows with those of each sequence together, and otherwise in their order."""
    labels = key_labels(frame, keys)
    rows = pd.Index(list(labels.itertuples(index=False, name=None)), tupleize_cols=False)
    return np.argsort(rows.factorize()[0], kind="stable") if labels.size else np.arange(len(frame))


def first_of_each(lengths: Sequence[int], counts: Sequence[int]) -> np.ndarray:
    """Tell for each row whether it is among the first `counts` of its sequence."""
    return np.concatenate([np.arange(n) < k for n, k in zip(lengths, counts, strict=True)])


def row_in_words(frame: pd.DataFrame, keys: Iterable[Hashable], row: int) -> str:
    """Name a row by its time and its sequence."""
    label = frame.index[row]
    text = f"row {label}" if isinstance(label, int | np.integer) else str(label)
    text = f"{frame.index.name} {label}" if frame.index.name and text.startswith("row") else text
    labels = [f"{key} {frame[key].iloc[row]}" for key in keys if key in frame]
    return f"{text} ({', '.join(labels)})" if labels else text
