"""Why rows share a time or miss the grid, where another column of the file shows it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_hsmm.columns.names import stem
from pymc_hsmm.columns.table import ColumnRequest, Table
from pymc_hsmm.columns.vocabulary import names_kind, names_source
from pymc_hsmm.errors import InputError
from pymc_hsmm.readers.time_columns import guess_time, parts_of_time
from pymc_hsmm.timeaxis.grid import Flags, Steps

_MOST_KINDS = 10  # of record in one file


class OtherColumns:
    """The columns that are neither the time nor the `keys` of the series, nor were `asked` for."""

    def __init__(
        self, table: Table, time: Sequence[str], keys: Sequence[str], asked: Sequence[str]
    ) -> None:
        self.table, self.time, self.keys = table, list(time), list(keys)
        self.names = [x for x in table.sample.columns if x not in (*time, *keys, *asked)]

    @cached_property
    def cells(self) -> pd.DataFrame:
        return self.table.load(ColumnRequest(self.names))

    def labels(self, name: str, lines: pd.Index) -> pd.Series:
        """Return some cells of a column as trimmed text."""
        return self.cells[name].loc[lines].fillna("").astype(str).str.strip()

    def doubt_mixing(self, aggregated: bool) -> None:
        """Warn of a column that shows the rows to be of several sites, or kinds of record."""
        for name in self.names:
            cells = self.table.sample[name]
            labels = sorted(set(cells) - {""})
            if not 1 < len(labels) <= len(cells) / 5:
                continue
            text = f"Column {name!r} has several labels, such as {labels[0]!r} and {labels[1]!r}"
            if (names_source(name) or stem(name) in ("depth", "height")) and not self.keys:
                self.table.notes.warn(
                    f"{text}, but all rows are taken as one series. If it tells series apart, name "
                    "it in `sequence`, or keep one with `where`."
                )
            elif aggregated and names_kind(name):
                self.table.notes.warn(
                    f"{text}, and `step` combines the rows of all. If some are summaries or other "
                    "kinds of record, keep one kind with `where`."
                )

    def _keeping_one(self, name: str, lines: pd.Index, text: str) -> InputError:
        label = self.labels(name, lines).value_counts().index[0]
        return InputError(
            text, {"where": {name: [label]}}, f"the rows in which {name!r} is {label!r} are meant"
        )

    def explain_repeats(
        self, every_line: pd.Index, lines: pd.Index, steps: Steps
    ) -> InputError | None:
        """Name the option that separates the `lines` that share their `steps`, if one does."""
        if titles := self.table.sections:
            text = f"The file has the sections {list(titles[:10])}: name one in `sheet`."
            return InputError(text, {"sheet": titles[0]}, f"the section {titles[0]!r} is meant")
        fuller = guess_time(self.table.sample, self.keys, [])
        if set(self.time) < set(fuller):
            text = f"The time has more parts: set `time` to {' and '.join(map(repr, fuller))}."
            return InputError(text, {"time": fuller})
        if len(lines) < 6 or not self.names:
            return None
        most = np.unique(steps, return_counts=True)[1].max()
        timely = parts_of_time(self.table.sample[self.names])
        apart, varying = [], []
        for name in self.names:
            codes, labels = pd.factorize(self.cells[name].loc[lines])
            if 1 < len(labels) + (codes < 0).any() <= min(3 * most, len(lines) / 3):
                repeats = pd.MultiIndex.from_arrays([steps, codes]).duplicated().mean()
                apart += [name] * bool(repeats < 0.02)
                varying += [name] * bool(repeats < 1 - 1.5 * len(set(steps)) / len(steps))
        if sources := [x for x in (*apart, *varying) if names_source(x) and x not in timely]:
            text = f"Column {sources[0]!r} tells them apart: add it to `sequence`."
            return InputError(text, {"sequence": sources[:1]})
        if labelled := [x for x in apart or varying if x not in timely]:
            return self._keeping_one(
                labelled[0],
                every_line,
                f"Column {labelled[0]!r} tells them apart: add it to `sequence` if its labels are "
                "series of one quantity, or else keep one label with `where`.",
            )
        if apart:
            return InputError(
                f"A part of the time seems to be in {' or '.join(map(repr, apart[:4]))}: add it to "
                "`time`, with a `time_format` if its spelling is unknown.",
                {"time": [*self.time, *apart[:1]]},
            )
        return None

    def explain_strays(self, lines: pd.Index, off: Flags) -> InputError | None:
        """Name the column by which the `lines` that are `off` the grid are of another kind."""
        for name in self.names if off.sum() > 1 else ():
            codes, labels = pd.factorize(self.cells[name].loc[lines], use_na_sentinel=False)
            if not 1 < len(labels) <= min(_MOST_KINDS, len(lines) / 4):
                continue
            usual = codes == np.bincount(codes[~off]).argmax()
            if usual[off].mean() <= 0.05 and usual[~off].mean() > 0.5 and off[~usual].mean() > 0.5:
                return self._keeping_one(
                    name,
                    lines[usual],
                    f"Column {name!r} shows that they are another kind of record: keep the regular "
                    "kind with `where`.",
                )
        return None
