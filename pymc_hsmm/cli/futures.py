"""The files of --future, as the members of an ensemble."""

import contextlib
from collections.abc import Sequence
from typing import Any

import pandas as pd

from pymc_hsmm.cli.later_rows import Source, later_rows, read_later, rows_of, with_fitted_labels
from pymc_hsmm.errors import UnknownColumnError
from pymc_hsmm.models.description import Description

MEMBER = "member"  # the column that tells members apart, unless --member names another


def read_members(
    sources: Sequence[Source],
    member: str | None,
    options: dict[str, Any],
    description: Description,
    fitted: pd.DataFrame,
) -> list[tuple[Source, pd.DataFrame]]:
    """Return the rows of each member, with the file that they are from."""
    options, column = options | {"y": None}, member or MEMBER
    by_member = options | {"sequence": [*options["sequence"], column]}
    members = []
    for source in sources:
        frames = None
        if column not in fitted:
            with contextlib.suppress(*[UnknownColumnError] * (member is None)):
                whole = read_later(source, by_member, description)
                frames = [x.drop(columns=column) for _, x in whole.groupby(column, sort=False)]
        for frame in frames or [read_later(source, options, description)]:
            members.append((source, with_fitted_labels(frame, fitted, options["sequence"])))
    return members


def following(
    members: Sequence[tuple[Source, pd.DataFrame]],
    labels: pd.Series,
    options: dict[str, Any],
    description: Description,
    past: pd.DataFrame,
) -> list[pd.DataFrame] | None:
    """Return each member's steps after `past`, which is the sequence with these labels."""
    keys = past[description.settings.keys].iloc[-1]
    return [
        later_rows(source, rows_of(x, labels), options, past, description.clock).assign(**keys)
        for source, x in members
    ] or None


def followed(fitted: pd.DataFrame, keys: list[str], files: Sequence[pd.DataFrame]) -> pd.Series:
    """Return the labels of the last fitted sequence that the files go on with."""
    for _, labels in fitted[keys].astype(object).iloc[::-1].drop_duplicates().iterrows():
        if all(len(rows_of(frame, labels)) for frame in files):
            return labels
    if keys:
        raise ValueError(f"The new rows have no {' and '.join(keys)} that was fitted.")
    return pd.Series(dtype=object)
