"""The chosen months of each year, as sequences of their own."""

import calendar
from collections.abc import Mapping, Sequence

import pandas as pd

from pymc_hsmm.columns.table import Notes
from pymc_hsmm.errors import OutOfSeasonError

Label = tuple[object, ...]  # those of a season's series, and then its year

_FEWEST = 10  # readings that a season needs, unless the fullest has under four times as many
_THIN = 0.25  # a season with less than this share of the fullest one's readings is named


def first_month(months: Sequence[int]) -> int:
    """Return the month that opens a season: the one after the longest break, if there is any."""

    def break_before(month: int) -> int:
        return min((month - other - 1) % 12 for other in months)

    return max(months, key=break_before)


def season_of(times: pd.Series, months: Sequence[int]) -> pd.Series:
    """Return the year in which each time's season starts."""
    return times.dt.year - (times.dt.month < first_month(months))


def months_in_words(months: Sequence[int]) -> str:
    """Name the months, as in "June to September"."""
    ordered = sorted(months, key=lambda month: (month - first_month(months)) % 12)
    names = [calendar.month_name[month] for month in ordered]
    is_run = (ordered[-1] - ordered[0]) % 12 == len(ordered) - 1
    return f"{names[0]} to {names[-1]}" if is_run and len(names) > 2 else " and ".join(names)


class Seasons:
    """Decides which seasons have enough readings, and names the others.

    `seen` are the labels of all the seasons that the file has rows of, even unusable ones.
    """

    def __init__(self, seen: pd.DataFrame, what: str, keep_short: bool, notes: Notes) -> None:
        self.keys, self.what, self.keep_short, self.notes = list(seen), what, keep_short, notes
        years: dict[Label, list[int]] = {}
        for *series, year in seen.drop_duplicates().itertuples(index=False):
            years.setdefault(tuple(series), []).append(int(year))
        self.expected = [
            (*x, year) for x, own in years.items() for year in range(min(own), max(own) + 1)
        ]

    def _name(self, label: Label) -> str:
        series = ", ".join(f"{key} {x}" for key, x in zip(self.keys[:-1], label, strict=False))
        return f"{label[-1]} of {series}" if series else str(label[-1])

    def _list(self, labels: Sequence[Label], counts: Mapping[Label, int]) -> str:
        shown = [f"{self._name(x)} ({counts.get(x) or 'none'})" for x in labels[:20]]
        return ", ".join(shown) + f" and {len(labels) - 20:,} more" * (len(labels) > 20)

    def with_enough(self, counts: Mapping[Label, int], unit: str, last: bool) -> set[Label]:
        """Return the seasons to keep, given how many usable readings or steps each has.

        The `last` time, it also names those that are kept though they are thin.
        """
        most = max(counts.values(), default=0)
        if most == 0:
            raise OutOfSeasonError(f"No season has {unit} of {self.what}. Choose other `months`.")
        least = 1 if self.keep_short else max(min(_FEWEST, _THIN * most), 1)
        kept = [x for x in self.expected if counts.get(x, 0) >= least]
        if short := [x for x in self.expected if counts.get(x, 0) < least]:
            self.notes.warn(
                f"Left out the season(s) with too few {unit} of {self.what}: "
                f"{self._list(short, counts)}."
            )
        thin = [x for x in kept if counts[x] < _THIN * most]
        if last and thin and not self.keep_short:
            self.notes.warn(
                f"Kept the season(s) {self._list(thin, counts)}, though they have few {unit} of "
                f"{self.what}; the fullest has {most:,}."
            )
        self.expected = kept
        return set(kept)
