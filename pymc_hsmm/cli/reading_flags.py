"""The reading flags as arguments of `read_series`, and its notes as output."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pymc_hsmm.columns.table import Part
from pymc_hsmm.readers.reader import EVERY_COLUMN, read_series
from pymc_hsmm.report.flag_spelling import in_flags
from pymc_hsmm.spec.frames import cut, key_labels
from pymc_hsmm.spec.options import READING

_KEYS = ("sequence", "group")


def _marks(items: list[str]) -> list[str] | dict[str, list[str]]:
    """Return the marks of --na-values; by column, if any is written as COLUMN=VALUE."""
    marks: dict[str, list[str]] = {}
    for item in items:
        column, _, value = item.rpartition("=")
        if not column.strip("="):
            column, value = EVERY_COLUMN, item
        marks.setdefault(column, []).extend([value] if value else [])
    return items if list(marks) == [EVERY_COLUMN] else marks


def reading_options(arguments: Namespace) -> dict[str, Any]:
    """Return the options of `read_series` that the user gave."""
    options = {name: value for name in READING if (value := getattr(arguments, name)) is not None}
    if "na_values" in options:
        options["na_values"] = _marks(options["na_values"])
    return options


def sequence_labels(frame: pd.DataFrame, settings: dict[str, Any]) -> pd.DataFrame:
    """Label each fitted sequence. A piece of --split-gap keeps the labels of its whole series."""
    keys = [*settings.get("read", {}).get("sequence", ()), *map(settings["model"].get, _KEYS)]
    keys = [key for key in dict.fromkeys(keys) if key is not None]
    return key_labels(frame.iloc[np.cumsum(cut(frame, keys)) - 1], keys)


def read_aloud(
    source: str | Part, options: dict[str, Any], say: Callable[[str], Any] = print
) -> pd.DataFrame:
    """Read a file, and tell each note once: the doubtful ones as warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        frame = read_series(source, **options)
    doubts = [str(warning.message) for warning in caught]
    for note in frame.attrs["notes"]:
        if note in doubts:
            warnings.warn(note, stacklevel=2)
        else:
            say(in_flags(note))
    return frame
