"""The reading flags as arguments of `read_series`, and its notes as output."""

import re
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pymc_hsmm.columns.table import Part
from pymc_hsmm.readers.options import EVERY_COLUMN, ReadOptions
from pymc_hsmm.readers.reader import read_with
from pymc_hsmm.report.flag_spelling import in_flags
from pymc_hsmm.spec.frames import cut, key_labels
from pymc_hsmm.spec.options import READING
from pymc_hsmm.spec.settings import keys_of


def _marks(items: list[str]) -> list[str] | dict[str, list[str]]:
    """Return the marks of --na-values; by column, if any is written as COLUMN=VALUE."""
    marks: dict[str, list[str]] = {}
    for item in items:
        column, _, value = item.rpartition("=")
        if not column.strip("="):
            column, value = EVERY_COLUMN, item
        marks.setdefault(column, []).extend([value] if value else [])
    return items if list(marks) == [EVERY_COLUMN] else marks


def _labels(items: list[str]) -> dict[str, list[str]]:
    """Return the labels of --where, of which a column may have several."""
    labels: dict[str, list[str]] = {}
    for item in items:
        column, equals, label = item.partition("=")
        if not (column and equals) or column.endswith(("!", "<", ">")):
            raise ValueError(f"--where needs COLUMN=LABEL, as in kind=routine, not {item!r}.")
        labels.setdefault(column, []).append(label)
    return labels


def _ranges(items: list[str]) -> dict[str, list[float | None]]:
    ranges = {}
    for item in items:
        column, _, limits = item.rpartition("=")
        try:
            low, high = (float(x) if x.strip() else None for x in limits.split(":"))
        except ValueError:
            raise ValueError(
                f"--valid needs COLUMN=LOW:HIGH, as in oxygen=0:20 or rain=0:, not {item!r}."
            ) from None
        ranges[column or EVERY_COLUMN] = [
            x if x not in (np.inf, -np.inf) else None for x in (low, high)
        ]
    return ranges


def _rules(items: list[str]) -> dict[str, str]:
    return {column or EVERY_COLUMN: rule for column, _, rule in (x.rpartition("=") for x in items)}


def _mark_values(items: list[str]) -> dict[str, dict[str, float]]:
    """Return the numbers of --mark-values by column. A mark may hold <= or >=."""
    values: dict[str, dict[str, float]] = {}
    for item in items:
        try:
            *column, mark, number = re.split(r"(?<![<>])=", item)
            values.setdefault("=".join(column) or EVERY_COLUMN, {})[mark] = float(number)
        except ValueError:
            raise ValueError(
                f"--mark-values needs MARK=NUMBER, as in T=0.05 or rain=T=0.05, not {item!r}."
            ) from None
    return values


_TABLES: dict[str, Callable[[list[str]], Any]] = {
    "na_values": _marks,
    "where": _labels,
    "valid": _ranges,
    "aggregate": _rules,
    "mark_values": _mark_values,
}


def reading_options(arguments: Namespace) -> dict[str, Any]:
    """Return the options of `read_series` that the user gave."""
    options = {name: value for name in READING if (value := getattr(arguments, name)) is not None}
    return options | {
        name: parse(options[name]) for name, parse in _TABLES.items() if name in options
    }


def with_flags(stored: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    """Put the flags of a later command over the stored options, column by column."""
    merged = stored | flags
    for name in _TABLES.keys() & stored.keys() & flags.keys():
        old, new = (
            x if isinstance(x, dict) else {EVERY_COLUMN: x} for x in (stored[name], flags[name])
        )
        merged[name] = old | new
    return merged


def sequence_labels(frame: pd.DataFrame, settings: dict[str, Any]) -> pd.DataFrame:
    """Label each fitted sequence. A piece of --split-gap keeps the labels of its whole series."""
    model = settings["model"]
    keys = [
        *settings.get("read", {}).get("sequence", ()),
        *keys_of(model.get("sequence"), model.get("group")),
    ]
    keys = list(dict.fromkeys(keys))
    return key_labels(frame.iloc[np.cumsum(cut(frame, keys)) - 1], keys)


def read_aloud(
    source: str | Part, options: dict[str, Any], say: Callable[[str], Any] = print
) -> pd.DataFrame:
    """Read a file, and tell each note once: the doubtful ones as warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        frame = read_with(source, ReadOptions.of(**{"last_steps": "{}"} | options))
    doubts = [str(warning.message) for warning in caught]
    for note in frame.attrs["notes"]:
        if note in doubts:
            warnings.warn(note, stacklevel=2)
        else:
            say(in_flags(note))
    return frame
