"""The files of --future, as the members of an ensemble."""

import contextlib
from collections.abc import Sequence
from typing import Any

import pandas as pd

from pymc_hsmm.cli.later_rows import (
    Source,
    later_rows,
    name_of,
    read_later,
    rows_of,
    with_fitted_labels,
)
from pymc_hsmm.columns.names import plain
from pymc_hsmm.errors import UnknownColumnError
from pymc_hsmm.models.description import Description
from pymc_hsmm.predict.ensembles import MEMBER
from pymc_hsmm.readers.options import SEASON
from pymc_hsmm.readers.series import NO_TIME

_OF_THE_LOGGER = ("time", "time_format", "dayfirst")  # options that a weather file need not share


def _for_weather(options: dict[str, Any], description: Description) -> dict[str, Any]:
    """Leave out the options that concern the readings or their seasons, which it does not have."""
    options, observed = options | {"y": None}, set(map(plain, description.settings.y))
    for name in options.keys() & {"valid", "aggregate", "mark_values"}:
        options[name] = {k: x for k, x in options[name].items() if plain(k) not in observed}
    if options.pop("months", None):
        for role in ("sequence", "covariates"):
            options[role] = [name for name in options[role] if name != SEASON]
    return options


def _read(source: Source, options: dict[str, Any], description: Description) -> pd.DataFrame:
    try:
        return read_later(source, options, description)
    except UnknownColumnError as error:
        absent = getattr((error.problems or [error])[0], "column", None)
        if absent in options.get("where", ()):
            where = {name: x for name, x in options["where"].items() if name != absent}
            return _read(source, options | {"where": where}, description)
        if absent in (options.get("pivot") or ()):
            return _read(source, options | {"pivot": None}, description)
        if not options.get("time"):
            raise
    others = {name: x for name, x in options.items() if name not in _OF_THE_LOGGER}
    frame = read_later(source, others, description)
    if NO_TIME in frame.attrs["notes"]:
        raise ValueError(f"{name_of(source)} has no column of times, as the fitted file had.")
    return frame


def read_members(
    sources: Sequence[Source],
    member: str | None,
    options: dict[str, Any],
    description: Description,
    fitted: pd.DataFrame,
) -> list[tuple[Source, pd.DataFrame]]:
    """Return the rows of each member, with the file that they are from."""
    options, column = _for_weather(options, description), member or MEMBER
    by_member = options | {"sequence": [*options["sequence"], column]}
    members = []
    for source in sources:
        frames = None
        if column not in fitted:
            with contextlib.suppress(*[UnknownColumnError] * (member is None)):
                whole = _read(source, by_member, description)
                frames = [x.drop(columns=column) for _, x in whole.groupby(column, sort=False)]
        for frame in frames or [_read(source, options, description)]:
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
