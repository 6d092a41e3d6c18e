"""From the rows of one series to one row for each step."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_hsmm.columns.table import Notes, at_lines
from pymc_hsmm.timeaxis.grid import Flags, Grid, Steps, span_text, time_grid


def _near_clock_change(time: Any) -> bool:
    """Tell whether clocks somewhere may have been changed about this time."""
    naive = isinstance(time, pd.Timestamp) and time.tz is None
    return naive and time.day_of_week == 6 and time.month in (3, 4, 9, 10, 11) and time.hour < 4


def _spread(rows: pd.DataFrame, places: Steps, size: int) -> pd.DataFrame:
    """Put rows in their places, with NaN between them. `reindex` takes ten times as long."""
    columns = {}
    for name, column in rows.items():
        values = np.full(size, np.nan, float if column.dtype.kind == "f" else object)
        values[places] = column.to_numpy()
        columns[name] = pd.Series(values, dtype=values.dtype, copy=False)
    return pd.DataFrame(columns, copy=False)


@dataclass
class Regulariser:
    """Puts each series of a file on its grid, and keeps account over all of them.

    `counters` are columns that number the rows, and so may differ between repeats. `explain` is
    given lines and their steps, and says what else tells apart those of one step, if anything.
    """

    y: Sequence[str]
    covariates: Sequence[str]
    counters: Sequence[str]
    step: object
    split_gap: int | None
    max_steps: int | None
    duplicates: str
    skip_bad: bool
    explain: Callable[[pd.Index, Steps], str | None]
    notes: Notes
    usual: float | None = None
    _lines: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    _counts: dict[str, int] = field(default_factory=lambda: defaultdict(int))
    _steps: dict[str, None] = field(default_factory=dict)
    _moved: float = 0.0

    def _refuse_clash(self, name: str, times: pd.Series, key: Steps, clash: Flags, n: int) -> None:
        lines = times.index[key == key[clash.argmax()]]
        advice = self.explain(times.index[clash], key[clash])
        if advice is None and all(map(_near_clock_change, times[clash].iloc[:500])):
            advice = "The clock may have gone back there: set `timezone`, as in America/Chicago."
        elif advice is None and clash.sum() > max(n / 2, 4):
            advice = (
                "Most times repeat. If the file holds several series, set `sequence`; if a part of "
                "the time has its own column, add it to `time`; if the times have lost their "
                "seconds or their AM and PM, export them again. Only if these are repeated "
                "readings of one thing, set `duplicates` to mean, first or last."
            )
        raise ValueError(
            f"Lines {lines[0]} and {lines[-1]} give different values of {name!r} for "
            f"{times[lines[0]]}. {advice or 'Set `duplicates` to mean, first or last.'}"
        )

    def _merged(
        self, rows: pd.DataFrame, times: pd.Series, key: Steps
    ) -> tuple[pd.DataFrame, Steps]:
        """Return one row for each key, in their order, and which of the given rows each was."""
        if (np.diff(key) > 0).all():
            return rows, np.arange(len(key))
        self._counts["unsorted"] += bool((np.diff(key) < 0).any())
        _, firsts, inverse, counts = np.unique(key, True, True, True)
        merged = rows.iloc[firsts].copy()
        repeated = counts[inverse] > 1
        if not repeated.any():
            return merged, firsts
        groups = rows[repeated].groupby(key[repeated])
        for name in rows.columns:
            clash = (groups[name].transform("nunique") > 1).to_numpy()
            if clash.any() and name not in self.counters:
                if self.duplicates == "error":
                    self._refuse_clash(name, times[repeated], key[repeated], clash, len(rows))
                self._counts["clashes"] = 1
            rule = "last" if self.duplicates == "last" else "first"
            rule = "mean" if self.duplicates == "mean" and rows[name].dtype.kind == "f" else rule
            merged.loc[counts > 1, name] = groups[name].agg(rule).to_numpy()
        self._lines["repeated"] += np.delete(rows.index.to_numpy(), firsts).tolist()
        return merged, firsts

    def _kept(self, times: pd.Series, reading: Flags, grid: Grid) -> Flags:
        """Flag the rows that are on the grid. Only those that hold no reading may be off it."""
        strays = grid.off & reading
        few = strays.sum() <= max(0.1 * reading.sum(), 1)
        if strays.any() and not (few and self.skip_bad):
            i = strays.argmax()
            skip = "Set `bad_times` to skip, to leave those out, or set" if few else "Set"
            like = f", as in {grid.step}" if few else ""
            undated = " If they are no times, set time=False (--no-time)." * (
                times.dtype.kind != "M"
            )
            raise ValueError(
                f"The time {times.iloc[i]} at line {times.index[i]} is off the regular grid of the "
                f"other rows, whose step is {grid.step}; {strays.sum():,} of {reading.sum():,} "
                f"readings are. {skip} `step` to aggregate the readings into intervals{like}."
                + undated
            )
        events = grid.off & ~reading
        if not reading.all() and self.step is None and not (np.diff(grid.position) > 0).all():
            events |= ~reading & np.isin(grid.position, grid.position[reading & ~grid.off])
        self._lines["strays"] += times.index[strays].tolist()
        self._lines["events"] += times.index[events].tolist()
        kept = ~(strays | events)
        distance = np.abs(grid.shift[kept])
        if moved := int((distance > 1e-5 * (grid.size or 1)).sum()):
            self._counts["moved"] += moved
            self._counts["moved far"] += distance.max() > max(
                0.05 * (grid.size or 0), 5 * (times.dtype.kind == "M")
            )
            self._moved = max(self._moved, distance.max())
        return kept

    def _edges(self, rows: pd.DataFrame) -> Steps:
        """Return the first step of each piece between long gaps, and the one after its last."""
        if self.split_gap is None:
            return np.array([[rows.index[0], rows.index[-1] + 1]])
        usable = rows[list(self.y or rows)].notna().any(axis=1)
        usable &= rows[list(self.covariates)].notna().all(axis=1)
        kept = rows.index[usable].to_numpy()
        if kept.size == 0:
            raise ValueError("No step has both a response and all its covariates.")
        breaks = np.flatnonzero(np.diff(kept) - 1 > self.split_gap)
        return np.column_stack([kept[np.r_[0, breaks + 1]], kept[np.r_[breaks, -1]] + 1])

    def _check_gaps(self, times: pd.Series, position: Steps, size: int, n: int, grid: Grid) -> None:
        order = np.argsort(position, kind="stable")
        gaps = np.diff(position[order])
        if gaps.size == 0:
            return
        at = gaps.argmax()
        before, after = (f"{times.iloc[i]} (line {times.index[i]})" for i in order[at : at + 2])
        limit = self.max_steps or 10 * n + 1000
        if size > limit:
            raise ValueError(
                f"A grid with steps of {grid.step} would have {size:,} rows, over the limit of "
                f"{limit:,}. Its longest gap runs from {before} to {after}. Mend a mistyped date, "
                "or leave it out with `start` or `end`. If the gap is real, set `split_gap`, a "
                "longer `step` or `max_steps`."
            )
        if self.split_gap is None and gaps[at] > n > 5 and min(at + 1, gaps.size - at) <= 2:
            self.notes.warn(f"A long gap runs from {before} to {after}. Is a date mistyped?")
        if grid.size and 3600 % grid.size == 0:
            for i in order[:-1][gaps == 3600 // grid.size + 1][:50]:
                time = times.iloc[i]
                if (
                    _near_clock_change(time)
                    and (time + pd.Timedelta(seconds=grid.size)).minute < grid.size / 60
                ):
                    self.notes.warn(
                        f"One hour is missing after {time}, a Sunday night. If the clock went "
                        "forward then, set `timezone`."
                    )

    def __call__(self, rows: pd.DataFrame, times: pd.Series, reading: Flags) -> list[pd.DataFrame]:
        """Return the pieces of one series between its long gaps."""
        grid = time_grid(times, reading, self.step, self.usual)
        self.usual = self.usual or (grid.size if self.step is None and len(rows) > 1 else None)
        self._steps[grid.step] = None
        kept = self._kept(times, reading, grid)
        if not kept.any():
            raise ValueError("No row with a reading lies on a regular grid. Set `step`.")
        position = grid.position
        if not kept.all():
            rows, times, position = rows[kept], times[kept], position[kept]
        if self.step is None:
            rows, firsts = self._merged(rows, times, position)
            rows = rows.set_axis(position[firsts])
        else:
            exact = times.array.asi8 if times.dtype.kind == "M" else times.to_numpy()
            rows, firsts = self._merged(rows, times, exact)
            self._counts["aggregated"] += len(rows)
            rules = {
                name: "first" if x.dtype.kind != "f" else "max" if name in self.y else "mean"
                for name, x in rows.items()
            }
            rows = rows.groupby(position[firsts]).agg(rules)
        edges = self._edges(rows)
        size = int(np.diff(edges).sum())
        if size > len(rows) or size > (self.max_steps or size):
            self._check_gaps(times, position, size, len(rows), grid)
        inside = int(np.diff(np.searchsorted(rows.index, edges)).sum())
        self._counts["steps"] += size
        self._counts["absent"] += size - inside
        self._counts["cut"] += len(rows) - inside
        pieces = []
        for start, end in edges:
            steps = np.arange(start, end)
            piece = rows.iloc[slice(*np.searchsorted(rows.index, [start, end]))]
            if len(piece) < len(steps):
                piece = _spread(piece, piece.index.to_numpy() - start, len(steps))
            pieces.append(piece.set_axis(grid.label(steps).rename("time")))
        return pieces

    def report(self, dated: bool) -> None:
        """Note what was done to all the series."""
        lines, counts, notes = self._lines, self._counts, self.notes
        if lines["events"]:
            notes.add(
                f"Skipped {at_lines(lines['events'])} with no reading and no step of its own."
            )
        if lines["strays"]:
            notes.warn(f"Left out the readings off the grid in {at_lines(lines['strays'])}.")
        if counts["unsorted"]:
            notes.add("Sorted the rows by time.")
        if lines["repeated"]:
            rule = f"taking the {self.duplicates}" if counts["clashes"] else "all in agreement"
            notes.add(f"Merged {len(lines['repeated']):,} repeated row(s), {rule}.")
        if counts["moved"]:
            most = span_text(round(self._moved, 3)) if dated else f"{self._moved:.3g}"
            say = notes.warn if counts["moved far"] and dated else notes.add
            say(f"Moved {counts['moved']:,} time(s) onto the grid, by at most {most}.")
        if counts["aggregated"]:
            notes.add(
                f"Aggregated {counts['aggregated']:,} rows, the response by its maximum and other "
                "numbers by their mean. Each step is labelled by the start of its interval."
            )
        if counts["cut"]:
            notes.add(f"Left out {counts['cut']:,} incomplete row(s) in and beside the long gaps.")
        notes.add(
            f"The step is {' or '.join(list(self._steps)[:5])}; {counts['absent']:,} of "
            f"{counts['steps']:,} steps have no row, and are NaN."
        )
