"""From the cells of the chosen columns to their readings."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pymc_hsmm.columns.cells import NumberReader, Role
from pymc_hsmm.columns.table import Table
from pymc_hsmm.readers.aggregation import Aggregation
from pymc_hsmm.readers.directions import (
    Circle,
    circle_of,
    is_direction,
    seems_to_wrap,
    without_codes,
)
from pymc_hsmm.readers.options import EVERY_COLUMN, ReadOptions
from pymc_hsmm.readers.selecting import column_called, within_range
from pymc_hsmm.readers.sentinels import without_sentinels


class Values:
    """Applies the options that are given by column.

    `source` has the file's own name of each column to be read, under the name that the user gave.
    """

    def __init__(self, table: Table, source: Mapping[str, str], options: ReadOptions) -> None:
        self.table, self.source, self.options = table, source, options
        self.valid, self.rules = self._by_column(options.valid), self._by_column(options.aggregate)
        self.marks, valued = (
            self._by_column(options.na_values),
            self._by_column(options.mark_values),
        )
        for option, given in (("valid", self.valid), ("aggregate", self.rules)):
            for column in (x for x in given if x not in (*source.values(), EVERY_COLUMN)):
                table.notes.warn(
                    f"`{option}` names {column!r}, which is not read, so it does nothing."
                )
        columns = list(table.sample.columns)
        self.numbers = NumberReader(
            table,
            options.decimal,
            {x: self.marks.get(EVERY_COLUMN, []) + self.marks.get(x, []) for x in columns},
            {x: valued.get(EVERY_COLUMN, {}) | valued.get(x, {}) for x in columns},
        )
        self.circles: dict[str, Circle] = {}

    def _by_column(self, option: Mapping[str, Any]) -> dict[str, Any]:
        return {
            name if name == EVERY_COLUMN else column_called(name, self.table): value
            for name, value in option.items()
        }

    def _column(self, name: str, cells: pd.Series) -> pd.Series:
        column, notes, asked = self.source[name], self.table.notes, self.options.asked
        role: Role = "numbers" if name in self.options.y else "asked" if asked else "other"
        values = self.numbers(column, cells, role)
        if column in self.valid or (EVERY_COLUMN in self.valid and values.dtype.kind == "f"):
            limits = self.valid.get(column) or self.valid[EVERY_COLUMN]
            values = within_range(column, values, limits, notes)
        if values.dtype.kind == "f":
            rule = self.rules.get(column, self.rules.get(EVERY_COLUMN))
            circular = rule == "circular" or (rule != "arithmetic" and is_direction(column, values))
            if column not in self.marks:
                values = without_codes(column, values, notes) if circular else values
                values = without_sentinels(column, values, notes)
            if circular:
                self.circles[name] = circle_of(
                    values, f"{column} {self.table.units.get(column, '')}"
                )
            elif self.options.step is not None and rule in (None, "mean") and seems_to_wrap(values):
                notes.warn(
                    f"Column {column!r} jumps between 0 and 360, as a direction does. If it is "
                    "one, give it the rule circular in `aggregate`, or its means will be wrong."
                )
        if asked and values.isna().all():
            notes.warn(f"Column {column!r} has no values.")
        return values

    def __call__(self, cells: pd.DataFrame) -> tuple[pd.DataFrame, Aggregation]:
        """Return the readings, and how those of one step are to be combined."""
        columns = {name: self._column(name, cells[own]) for name, own in self.source.items()}
        rows = pd.DataFrame(columns, copy=False)
        given = {name: self.rules[own] for name, own in self.source.items() if own in self.rules}
        default = self.rules.get(EVERY_COLUMN)
        return rows, Aggregation.of(rows, self.options.y, given, default, self.circles)
