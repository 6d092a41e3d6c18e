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
    """Columns to load. Those in `numbers` may come as numbers, without the words listed there.

    With `as_labels` the others may come as categories, which is quicker if their cells repeat.
    """

    names: Sequence[str]
    numbers: Mapping[str, Sequence[str]] = {}
    decimal: str = "."
    long_digits: bool = False
    as_labels: bool = False


class Table(NamedTuple):
    """The cells under a header row, indexed by line number, of which only a sample is read yet.

    Attributes
    ----------
    sample : the first rows and others from all over the file, as trimmed text
    load : returns whole columns
    text_of : returns the rows with some line numbers, in the form of the sample
    delimiter : is "" unless the file is text
    preamble : the lines above the first reading
    is_unbroken : whether no lines of text, or of another shape, stand among the readings
    sections : the titles of the sections of a report that were joined, since they have one header
    """

    sample: pd.DataFrame
    load: Callable[[ColumnRequest], pd.DataFrame]
    text_of: Callable[[pd.Index], pd.DataFrame]
    units: Mapping[str, str]
    delimiter: str
    notes: Notes
    preamble: Sequence[str] = ()
    is_unbroken: bool = True
    sections: Sequence[str] = ()

    def column(self, name: str) -> pd.Series:
        """Return the cells of one whole column of labels, unparsed."""
        return self.load(ColumnRequest([name], as_labels=True))[name]

    def only(self, kept: NDArray[np.bool_], lines: pd.Index) -> "Table":
        """Return the table of the flagged rows. `lines` are the numbers of all its rows."""
        lines = lines[kept]
        sample = self.text_of(lines[sample_rows(len(lines))])
        return self._replace(sample=sample, load=lambda request: self.load(request)[kept])


class Part(NamedTuple):
    """Rows in memory, which can be sent elsewhere. `read_series` takes them in place of a path."""

    table: pd.DataFrame
    units: Mapping[str, str]
    delimiter: str
    notes: Notes

    @classmethod
    def of_typed(cls, frame: pd.DataFrame, units: Mapping[str, str], notes: Notes) -> "Part":
        """Take the rows of a format that has types. They are numbered from 1, as lines are."""
        frame = frame.set_axis(pd.Index(list(map(str, frame.columns)), dtype=object), axis=1)
        frame = frame.loc[:, ~frame.columns.duplicated()].set_axis(range(1, len(frame) + 1))
        for name, column in frame.items():
            if isinstance(column.dtype, pd.PeriodDtype):
                frame[name] = column.dt.to_timestamp()
            elif column.dtype.kind == "m":
                frame[name] = column.dt.total_seconds()
            elif column.dtype.kind == "O":
                frame[name] = column.astype(object).map(str, na_action="ignore").astype(object)
        return cls(frame, units, "", notes)

    def _text_of(self, lines: pd.Index) -> pd.DataFrame:
        rows = self.table.loc[lines].astype(object)
        return rows.where(rows.notna(), "").map(lambda cell: str(cell).strip()).astype(object)

    def opened(self) -> Table:
        return Table(
            self._text_of(self.table.index[sample_rows(len(self.table))]),
            lambda request: self.table[list(request.names)],
            self._text_of,
            self.units,
            self.delimiter,
            self.notes.copy(),
        )
