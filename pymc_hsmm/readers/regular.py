"""From the rows of one series to one row for each step."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_hsmm.columns.table import Notes, at_lines
from pymc_hsmm.errors import InputError
from pymc_hsmm.readers.aggregation import Aggregation
from pymc_hsmm.readers.explanations import OtherColumns
from pymc_hsmm.readers.last_steps import LastSteps, series_key
from pymc_hsmm.readers.options import EVERY_COLUMN, ReadOptions
from pymc_hsmm.timeaxis.grid import Flags, Grid, Steps, round_step, span_text, time_grid

_YEAR, _MONTH = 365 * 86400, 31 * 86400  # seconds
_GAPS_TO_SPLIT = (168, 48, 24, 9)  # the last always gives a grid within the default limit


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


def series_in_words(labels: Mapping[str, object]) -> str:
    """Name a series by its labels, to follow a time in a message."""
    pairs = ", ".join(f"{name} {x}" for name, x in labels.items())
    return f" ({pairs})" if labels else ""


@dataclass
class Regulariser:
    """Puts each series of a file on its grid, and keeps account over all of them.

    `counters` are columns that number the rows, and so may differ between repeats. In a table that
    `was_long`, each variable has a row of its own at each time.
    """

    y: Sequence[str]
    covariates: Sequence[str]
    counters: Sequence[str]
    options: ReadOptions
    aggregation: Aggregation
    others: OtherColumns
    was_long: bool
    notes: Notes
    last_steps: LastSteps | None
    usual: float | None = None
    _lines: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    _counts: dict[str, int] = field(default_factory=lambda: defaultdict(int))
    _lacking: Counter[str] = field(default_factory=Counter)  # steps with a response, by covariate
    _steps: dict[str, None] = field(default_factory=dict)
    _moved: float = 0.0

    _series: str = ""  # names the one at hand, for messages

    def _clash_error(self, name: str, times: pd.Series, key: Steps, clash: Flags) -> InputError:
        lines = times.index[key == key[clash.argmax()]]
        found = self.others.explain_repeats(times.index, times.index[clash], key[clash])
        if found is None and all(map(_near_clock_change, times[clash].iloc[:500])):
            found = InputError(
                "The clock may have gone back there: set `timezone`, as in America/Chicago.",
                {"duplicates": "first"},
                "the clock's zone is not known, so that the repeated hour is best left out",
            )
        elif found is None and clash.sum() > max(len(times) / 2, 4):
            found = InputError(
                "Most times repeat. If the file holds several series, set `sequence`; if a part of "
                "the time has its own column, add it to `time`; if the times have lost their "
                "seconds or their AM and PM, export them again. Only if these are repeated "
                "readings of one thing, set `duplicates` to mean, first or last."
            )
        elif found is None:
            found = InputError(
                f"Readings differ at {len(np.unique(key[clash])):,} time(s) in all. Set "
                "`duplicates` to mean, first or last.",
                {"duplicates": "mean"},
            )
        return InputError(
            f"Lines {lines[0]} and {lines[-1]} give different values of {name!r} for "
            f"{times[lines[0]]}{self._series}. {found}",
            found.remedy,
            found.assumption,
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
        duplicates = self.options.duplicates
        for name, whole in rows.items():
            known, numeric = np.flatnonzero(whole.notna()), whole.dtype.kind == "f"
            if numeric and np.bincount(inverse[known]).max(initial=0) <= 1:  # nothing to merge
                values = np.full(len(merged), np.nan)
                values[inverse[known]] = whole.to_numpy()[known]
                merged[name] = values
                continue
            column = whole[repeated]
            groups = column.groupby(key[repeated])
            differ = groups.min() < groups.max() if numeric else groups.nunique() > 1
            if differ.any() and name not in self.counters:
                if duplicates == "error":
                    raise self._clash_error(name, times, key, np.isin(key, differ.index[differ]))
                self._counts["clashes"] = 1
            rule = "last" if duplicates == "last" else "first"
            rule = "mean" if duplicates == "mean" and numeric and differ.any() else rule
            combined = self.aggregation.by_rule(column, key[repeated], rule)
            merged.loc[counts > 1, name] = combined.to_numpy()
            if self.was_long:
                self._counts["repeated"] += int((groups.count() - 1).clip(0).sum())
        self._counts["repeated"] += 0 if self.was_long else len(rows) - len(firsts)
        return merged, firsts

    def _strays(self, times: pd.Series, reading: Flags, grid: Grid) -> Flags:
        """Flag the readings off the grid, and all of their kind. Raise unless they may go."""
        strays, skip = grid.off & reading, self.options.bad_times == "skip"
        few = strays.sum() <= max(0.1 * reading.sum(), 1)
        found = self.others.explain_strays(times.index[reading], strays[reading])
        if found is not None and skip:
            self.notes.warn(f"Some readings are off the grid. {found}")
            [(name, [label])] = found.remedy["where"].items()
            return strays | (reading & (self.others.labels(name, times.index) != label).to_numpy())
        if few and skip:
            return strays
        if found is None and few:
            found = InputError(
                "Set `bad_times` to skip, to leave those out, or set `step` to aggregate the "
                f"readings into intervals, as in {grid.step}.",
                {"bad_times": "skip"},
            )
        elif found is None:
            step = round_step(times[reading])
            found = InputError(
                f"Set `step` to aggregate the readings into intervals, as in {step}.",
                {"step": step, "aggregate": {EVERY_COLUMN: "mean"}},
                f"the mean over each {step} is a fair summary",
            )
        i = strays.argmax()
        undated = " If they are no times, set time=False (--no-time)." * (times.dtype.kind != "M")
        raise InputError(
            f"The time {times.iloc[i]}{self._series} at line {times.index[i]} is off the regular "
            f"grid of the other rows, whose step is {grid.step}; {strays.sum():,} of "
            f"{reading.sum():,} readings are. {found}{undated}",
            found.remedy,
            found.assumption,
        )

    def _kept(self, times: pd.Series, reading: Flags, grid: Grid) -> Flags:
        """Flag the rows that are on the grid. Only those that hold no reading may be off it."""
        if (strays := grid.off & reading).any():
            strays = self._strays(times, reading, grid)
        events = grid.off & ~reading
        if (
            not reading.all()
            and self.options.step is None
            and not (np.diff(grid.position) > 0).all()
        ):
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

    def _count_short_sums(self, rows: pd.DataFrame, steps: Steps) -> None:
        for name in (name for name, rule in self.aggregation.rules.items() if rule == "sum"):
            counts = rows[name].groupby(steps).count()
            if (counts := counts[counts > 0]).size:
                self._counts["short sums"] += int((counts < 0.9 * counts.median()).sum())

    def _edges(self, rows: pd.DataFrame) -> Steps:
        """Return the first step of each piece between long gaps, and the one after its last."""
        if self.options.split_gap is None and not self.options.months:
            return np.array([[rows.index[0], rows.index[-1] + 1]])
        usable = rows[list(self.y or rows)].notna().any(axis=1)
        if self.options.split_gap is None:  # a season runs from its first reading to its last
            steps = rows.index[usable] if usable.any() else rows.index
            return np.array([[steps[0], steps[-1] + 1]])
        for name in self.covariates:
            self._lacking[name] += int((usable & rows[name].isna()).sum())
        usable &= rows[list(self.covariates)].notna().all(axis=1)
        kept = rows.index[usable].to_numpy()
        if kept.size == 0:
            raise ValueError(f"No step has both a response and all its covariates{self._series}.")
        breaks = np.flatnonzero(np.diff(kept) - 1 > self.options.split_gap)
        return np.column_stack([kept[np.r_[0, breaks + 1]], kept[np.r_[breaks, -1]] + 1])

    def _check_gaps(self, times: pd.Series, position: Steps, size: int, n: int, grid: Grid) -> None:
        order = np.argsort(position, kind="stable")
        gaps = np.diff(position[order])
        if gaps.size == 0:
            return
        at = gaps.argmax()
        before, after = (f"{times.iloc[i]} (line {times.index[i]})" for i in order[at : at + 2])
        limit = self.options.max_steps or 10 * n + 1000
        is_lone = min(at + 1, gaps.size - at) <= 2 and n > 5  # few rows lie beyond the gap
        if size > limit:
            fitting = (x for x in _GAPS_TO_SPLIT if n + gaps[gaps <= x + 1].sum() <= limit)
            remedy: dict[str, Any] = {"split_gap": next(fitting, _GAPS_TO_SPLIT[-1])}
            if is_lone:
                bound, row = ("start", at + 1) if at < gaps.size / 2 else ("end", at)
                remedy = {bound: str(times.iloc[order[row]])}
            raise InputError(
                f"A grid with steps of {grid.step} would have {size:,} rows{self._series}, over "
                f"the limit of {limit:,}. Its longest gap runs from {before} to {after}. Mend a "
                "mistyped date, or leave it out with `start` or `end`. If the gap is real, set "
                "`split_gap`, a longer `step` or `max_steps`.",
                remedy,
            )
        if self.options.split_gap is None and gaps[at] > n and is_lone:
            self.notes.warn(f"A long gap runs from {before} to {after}. Is a date mistyped?")
        if grid.size and 3600 % grid.size == 0:
            hour_gaps = order[:-1][gaps == 3600 // grid.size + 1]
            # Among many such gaps, one falls on a Sunday night by chance.
            for i in hour_gaps if len(hour_gaps) <= 5 + times.size * grid.size / _YEAR else ():
                time = times.iloc[i]
                if (
                    _near_clock_change(time)
                    and (time + pd.Timedelta(seconds=grid.size)).minute < grid.size / 60
                ):
                    self.notes.warn(
                        f"One hour is missing after {time}, a Sunday night. If the clock went "
                        "forward then, set `timezone`."
                    )

    def __call__(
        self, rows: pd.DataFrame, times: pd.Series, reading: Flags, labels: Mapping[str, object]
    ) -> list[pd.DataFrame]:
        """Return the pieces between the long gaps of the series that has these labels."""
        self._series, series = series_in_words(labels), series_key(labels)
        grid = time_grid(times, reading, self.options.step, self.usual)
        earlier = self.last_steps and self.last_steps.lacking(series, times, grid.size or _MONTH)
        if earlier and len(earlier[1]):
            readings = earlier[0].reindex(columns=rows.columns).astype(rows.dtypes)
            lines = (-1 - readings.index).append(rows.index)  # they are on no line of this file
            rows, times = (
                pd.concat(x).set_axis(lines) for x in ([readings, rows], [earlier[1], times])
            )
            reading = np.r_[np.ones(len(readings), bool), reading]
            if (earlier[1] > times.iloc[-1]).any():
                order = np.argsort(times.to_numpy(), kind="stable")
                rows, times, reading = rows.iloc[order], times.iloc[order], reading[order]
            grid = time_grid(times, reading, self.options.step, self.usual)
        self.usual = self.usual or (
            grid.size if self.options.step is None and len(rows) > 1 else None
        )
        self._steps[grid.step] = None
        kept = self._kept(times, reading, grid)
        if not kept.any():
            raise ValueError("No row with a reading lies on a regular grid. Set `step`.")
        position = grid.position
        if not kept.all():
            rows, times, position = rows[kept], times[kept], position[kept]
        if self.options.step is None:
            rows, firsts = self._merged(rows, times, position)
            rows = rows.set_axis(position[firsts])
        else:
            exact = times.array.asi8 if times.dtype.kind == "M" else times.to_numpy()
            rows, firsts = self._merged(rows, times, exact)
            self._counts["aggregated"] += int((rows.index >= 0).sum())
            self._count_short_sums(rows, position[firsts])
            if self.last_steps is not None:
                self.last_steps.compare(series, rows, times.iloc[firsts], self._series)
                is_read = rows.notna().any(axis=1).to_numpy()
                last = position[firsts] == position[firsts][is_read].max(initial=position.min())
                self.last_steps.keep(series, rows[last], times.iloc[firsts[last]])
            rows = self.aggregation(rows, position[firsts])
        edges = self._edges(rows)
        size = int(np.diff(edges).sum())
        if size > len(rows) or size > (self.options.max_steps or size):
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
        if counts["repeated"]:
            rule = (
                f"taking the {self.options.duplicates}" if counts["clashes"] else "all in agreement"
            )
            notes.add(f"Merged {counts['repeated']:,} repeated row(s), {rule}.")
        if counts["moved"]:
            most = span_text(round(self._moved, 3)) if dated else f"{self._moved:.3g}"
            say = notes.warn if counts["moved far"] and dated else notes.add
            say(f"Moved {counts['moved']:,} time(s) onto the grid, by at most {most}.")
        if counts["aggregated"]:
            notes.add(
                f"Aggregated {counts['aggregated']:,} rows, taking {self.aggregation.in_words()}. "
                "Each step is labelled by the start of its interval."
            )
        if counts["short sums"]:
            notes.warn(
                f"{counts['short sums']:,} sum(s) are of fewer readings than is usual for a step, "
                "so they may be too small."
            )
        if counts["cut"]:
            ends = self.options.split_gap is None
            place = "at the ends of the seasons" if ends else "in and beside the long gaps"
            notes.add(f"Left out {counts['cut']:,} incomplete row(s) {place}.")
            for name, count in self._lacking.most_common(1):
                if count > 0.1 * counts["steps"]:
                    notes.warn(
                        f"The covariate {name!r} is missing at {count:,} steps that have a "
                        "response. Without it, more of the series could be fitted."
                    )
        notes.add(
            f"The step is {' or '.join(list(self._steps)[:5])}; {counts['absent']:,} of "
            f"{counts['steps']:,} steps have no row, and are NaN."
        )
