"""Later rows of a ready-made model: whose they are, when, and their arrays."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_hsmm.columns.dtypes import conformed, plain_values
from pymc_hsmm.columns.names import find_column
from pymc_hsmm.models.description import Description
from pymc_hsmm.spec.design import first_rows
from pymc_hsmm.spec.frames import admit, cut, key_labels
from pymc_hsmm.timeaxis.clock import Lengths, first_steps, following_times, regular_times


class Continuation(NamedTuple):
    """Steps that follow a fit: the observed ones as they were given, then those to come.

    `owners` is the sequence of each, and `followed` the one that forecasts are about, or None
    where the rows leave that open. `n_given` of the steps to come have covariates of their own.
    `known` labels states, with -1 for unknown.
    """

    rows: dict[str, np.ndarray]
    time: pd.Index
    owners: np.ndarray
    followed: int | None
    n_given: int
    known: np.ndarray | None = None


def owners_of(description: Description, frame: pd.DataFrame, default: int) -> np.ndarray:
    """Return the number of the fitted sequence whose label each row carries, or else -1."""
    labels = key_labels(frame, description.settings.keys)
    owners = np.full(len(frame), default)
    if labels.columns.empty:
        return owners
    fitted = list(description.sequences[labels.columns].itertuples(index=False, name=None))
    # A group of several sequences goes on in its last one.
    numbers = {label: number for number, label in enumerate(fitted)} | {fitted[default]: default}
    return np.array([numbers.get(x, -1) for x in labels.itertuples(index=False, name=None)], int)


def _fitted_owners(description: Description, frame: pd.DataFrame, default: int) -> np.ndarray:
    owners = owners_of(description, frame, default)
    if (owners < 0).any():
        row = int(owners.argmin())
        label = key_labels(frame, description.settings.keys).to_dict("records")[row]
        raise ValueError(
            f"Row {row} of the new rows belongs to {label}, which is no sequence of the fit. "
            "`score`, `state_probabilities`, `viterbi` and `segments` take new sequences."
        )
    return owners


def joined(description: Description, past: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Append rows to one sequence, giving them its labels and checking their times."""
    time = following_times(new.index, past.index, description.clock, len(new))
    labels = {key: [past[key].iloc[-1]] * len(new) for key in description.settings.keys}
    flags = [name for name in past if name in new and past[name].dtype == bool]
    new = new.copy(deep=False)
    for name in flags:  # 0 and 1 beside False and True would make a column of objects
        new[name] = conformed(new[name], past[name])
    columns = {
        name: pd.concat([plain_values(past[name]), plain_values(_column(new, name, labels))]).array
        for name in past
    }
    return pd.DataFrame(columns, past.index.append(time))


def _column(new: pd.DataFrame, name: object, labels: dict) -> pd.Series:
    if name in labels:
        return pd.Series(labels[name])
    return new[name] if name in new else pd.Series(np.nan, new.index)


def continuation(
    description: Description, new: pd.DataFrame | None, future: pd.DataFrame | None, horizon: int
) -> Continuation:
    """Read newly observed rows, then `horizon` steps whose covariates are `future`, then held."""
    settings, lengths = description.settings, description.lengths
    seen = description.frame.iloc[:0] if new is None else description.admit(new)
    if not any(name in seen for name in settings.y):
        find_column(settings.y[0], new.columns if new is not None else [])
    owners = _fitted_owners(description, seen, len(lengths) - 1)
    named = np.unique(owners).tolist() or [len(lengths) - 1]
    followed = named[0] if len(named) == 1 else None

    coming = None
    if future is not None:
        coming = description.admit(future, observed=False)
        whose = _fitted_owners(description, coming, named[-1])
        if any(key in coming for key in settings.keys):
            candidates = np.unique(whose).tolist()
            followed = candidates[0] if len(candidates) == 1 else followed
            followed = followed if followed in candidates else None
        coming = first_steps(coming[whose == followed], horizon)
    if followed is None:
        horizon, coming = 0, None
    owners = np.r_[owners, np.full(horizon, followed or 0)].astype(int)
    n_given = 0 if coming is None else len(coming)

    pieces, times = [], []
    starts = first_rows(lengths, len(description.frame))
    for number in np.unique(owners):
        n_past = lengths[number]
        both = description.frame.iloc[starts[number] : starts[number] + n_past]
        own = seen[owners[: len(seen)] == number]
        both = joined(description, both, own) if len(own) else both
        if number == followed and n_given:
            both = joined(description, both, coming)
        if number == followed and horizon > n_given:
            held = both[description.covariates].iloc[[-1] * (horizon - n_given)]
            both = joined(description, both, held.reset_index(drop=True))
        arrays = description.arrays(both, [len(both)], [description.basis[number]], n_past)
        pieces.append({name: rows[n_past:] for name, rows in arrays.items()})
        times.append(both.index[n_past:])
    if not pieces:
        return Continuation({}, description.frame.index[:0], owners, followed, 0)
    as_given = np.argsort(np.argsort(owners, kind="stable"))
    rows = {name: np.concatenate([p[name] for p in pieces])[as_given] for name in pieces[0]}
    known = description.known(seen)
    known = None if known is None else np.r_[known, np.full(horizon, -1)]
    return Continuation(
        rows, times[0].append(times[1:])[as_given], owners, followed, n_given, known
    )


class OtherSequences(NamedTuple):
    """Sequences like the fitted ones: the model's arrays, and one row of `labels` for each."""

    rows: dict[str, np.ndarray]
    lengths: Lengths
    labels: pd.DataFrame
    time: pd.Index
    known: np.ndarray | None


def is_new_sequence(description: Description, data: pd.DataFrame) -> np.ndarray:
    """Tell for each row whether its labels are those of no fitted sequence."""
    frame = admit(data.reset_index(drop=True), [], description.settings.keys)
    return owners_of(description, frame, len(description.lengths) - 1) < 0


def unfitted_level(
    description: Description, frame: pd.DataFrame, columns: Sequence[Hashable]
) -> tuple[str, Hashable, Any] | None:
    """Find a label in some columns that needs its own coefficient, which the fit does not have.

    Return the formula that asks for it, its column and the label.
    """
    for name, formula in description.formulas.items():
        for key in (key for key in columns if key in formula.columns and key in frame):
            is_new = ~frame[key].isin(description.frame[key]) & frame[key].notna()
            if is_new.any() and any(
                f"{key}[" in x or f"{key})[" in x for x in description.designs[name].columns
            ):
                return formula.text, key, plain_values(frame[key])[is_new.to_numpy()].tolist()[0]
    return None


def _require_no_own_term(description: Description, frame: pd.DataFrame) -> None:
    """A formula that gives each sequence its own coefficient has none for a new one."""
    if found := unfitted_level(description, frame, description.settings.keys):
        text, key, label = found
        raise ValueError(
            f"The formula {text!r} gives each {key!r} its own coefficient, and the fit has none "
            f"for {label!r}. Fit with `group` set to {key!r} in its place: a new one's effects "
            "then come from the fitted population. Or add its rows to the fit with `update`."
        )


def new_sequences(
    description: Description, data: pd.DataFrame, lengths: Lengths | None
) -> OtherSequences:
    """Read other sequences as the fitted ones were read."""
    settings = description.settings
    for name in settings.y:
        find_column(name, data.columns)
    frame = description.admit(data)
    if settings.group is not None and settings.group not in frame:
        raise ValueError(
            f"The new rows need a column {settings.group!r}: a fitted group's label for that "
            "group's effects, or any other label for those of a new group."
        )
    lengths = cut(frame, settings.keys) if lengths is None else lengths
    labels = key_labels(frame.iloc[first_rows(lengths, len(frame))], settings.keys)
    frame.index, _ = regular_times(frame.index, lengths, description.clock)
    _require_no_own_term(description, frame)
    rows = description.arrays(frame, lengths)
    return OtherSequences(rows, lengths, labels, frame.index, description.known(frame))
