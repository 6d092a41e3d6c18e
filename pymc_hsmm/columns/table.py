"""An opened file, and the record of what was done to it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

HEAD = 300  # a sample holds so many first rows, and as many from the rest


@dataclass
class Notes:
    """What was dropped, merged or guessed. The `doubts` among them become warnings too."""

    lines: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def add(self, text: str) -> None:
        if text not in self.lines:
            self.lines.append(text)

    def warn(self, text: str) -> None:
        if text not in self.lines:
            self.lines.append(text)
            self.doubts.append(text)

    def copy(self) -> "Notes":
        return Notes(list(self.lines), list(self.doubts))


def at_lines(lines: Sequence[int] | pd.Index) -> str:
    """Name some lines of the file, for a message."""
    if len(lines) == 1:
        return f"line {lines[0]}"
    return f"{len(lines):,} lines (the first is line {min(lines)})"


def quoted(cell: object) -> str:
    """Show a cell in a message, however long it is."""
    text = str(cell).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def sample_rows(n_rows: int) -> NDArray[np.int64]:
    """Return the first rows, and others from all over the file."""
    if n_rows <= 2 * HEAD:
        return np.arange(n_rows)
    return np.r_[np.arange(HEAD), np.linspace(HEAD, n_rows - 1, HEAD).astype("int64")]


class ColumnRequest(NamedTuple):
    """Columns to load. Those in `numbers` may come as numbers, without the words listed there."""

    names: Sequence[str]
    numbers: Mapping[str, Sequence[str]] = {}
    decimal: str = "."
    long_digits: bool = False


class Table(NamedTuple):
    """The cells under a header row, indexed by line number, of which only a sample is read yet.

    The `sample` is trimmed text. `delimiter` is "" unless the file is text.
    """

    sample: pd.DataFrame
    load: Callable[[ColumnRequest], pd.DataFrame]
    units: Mapping[str, str]
    delimiter: str
    notes: Notes


class Part(NamedTuple):
    """Rows in memory, which can be sent elsewhere. `read_series` takes them in place of a path."""

    table: pd.DataFrame
    units: Mapping[str, str]
    delimiter: str
    notes: Notes

    def opened(self) -> Table:
        rows = self.table.iloc[sample_rows(len(self.table))].astype(object)
        sample = rows.where(rows.notna(), "").map(lambda cell: str(cell).strip()).astype(object)
        return Table(
            sample,
            lambda request: self.table[list(request.names)],
            self.units,
            self.delimiter,
            self.notes.copy(),
        )
