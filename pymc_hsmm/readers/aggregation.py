"""How the readings that fall in one step become one value."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from pymc_hsmm.readers.directions import Circle
from pymc_hsmm.timeaxis.grid import Steps

# The names that `aggregate` takes, and how a note calls each.
RULES = {
    "mean": "mean",
    "median": "median",
    "max": "maximum",
    "min": "minimum",
    "sum": "sum",
    "first": "first value",
    "last": "last value",
    "circular": "mean direction",
    "arithmetic": "arithmetic mean",
}


class Aggregation(NamedTuple):
    """The rule of each column, and the scale of those that are directions."""

    rules: Mapping[str, str]
    circles: Mapping[str, Circle]

    @classmethod
    def of(
        cls,
        rows: pd.DataFrame,
        y: Sequence[str],
        given: Mapping[str, str],
        default: str | None,
        circles: Mapping[str, Circle],
    ) -> "Aggregation":
        """Settle the rules not `given`. The response takes its maximum, as in the paper."""
        rules = {}
        for name, column in rows.items():
            if column.dtype.kind != "f":
                rules[name] = given.get(name, "last" if default == "last" else "first")
                if rules[name] not in ("first", "last"):
                    raise ValueError(
                        f"Column {name!r} holds labels, so `aggregate` can only take its first or "
                        f"last value, not its {RULES[rules[name]]}."
                    )
            elif name in circles:
                rules[name] = given.get(name, default if default in ("first", "last") else "mean")
            else:
                rules[name] = given.get(name, default or ("max" if name in y else "mean"))
        return cls(rules, circles)

    def by_rule(self, column: pd.Series, groups: Steps, rule: str) -> pd.Series:
        """Return one value of a column for each group. It is NaN if the group has none."""
        if column.name in self.circles and rule in ("mean", "circular"):
            return self.circles[column.name].means(column, groups)
        grouped = column.groupby(groups)
        if rule == "sum":
            return grouped.sum(min_count=1)
        return grouped.agg("mean" if rule == "arithmetic" else rule)

    def __call__(self, rows: pd.DataFrame, steps: Steps) -> pd.DataFrame:
        """Return a row for each step."""
        return pd.DataFrame({x: self.by_rule(rows[x], steps, self.rules[x]) for x in rows})

    def in_words(self) -> str:
        """Say which column is taken by which rule."""
        columns: dict[str, list[str]] = {}
        for name, rule in self.rules.items():
            on_circle = name in self.circles and rule == "mean"
            columns.setdefault(RULES["circular" if on_circle else rule], []).append(repr(name))
        return "; ".join(
            f"the {rule} of {', '.join(names[:4])}{' and others' * (len(names) > 4)}"
            for rule, names in columns.items()
        )
