"""From an opened table to a frame: its columns are chosen, timed, read and put on their grids."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_hsmm.columns.cells import key_labels
from pymc_hsmm.columns.names import plain
from pymc_hsmm.columns.table import Table
from pymc_hsmm.errors import InputError, UnknownColumnError
from pymc_hsmm.readers.explanations import OtherColumns
from pymc_hsmm.readers.gaps import fill_gaps, filling_note, is_coded, runs
from pymc_hsmm.readers.last_steps import LastSteps
from pymc_hsmm.readers.long_format import implied_pivot, pivoted, pooled_variables
from pymc_hsmm.readers.options import SEASON, ReadOptions, listed
from pymc_hsmm.readers.preamble import stated_times
from pymc_hsmm.readers.regular import Regulariser, series_in_words
from pymc_hsmm.readers.seasons import Label, Seasons, season_of
from pymc_hsmm.readers.selecting import column_called, rows_where
from pymc_hsmm.readers.time_columns import (
    doubt_rows_as_steps,
    guess_time,
    refuse_tables_side_by_side,
    zone_column,
)
from pymc_hsmm.readers.timed_rows import check_direction, timed_rows, with_dates_alone
from pymc_hsmm.readers.values import Values
from pymc_hsmm.timeaxis.grid import Flags
from pymc_hsmm.timeaxis.times import Spelling, parse_times

NO_TIME = "There is no time column: each row is one step."


class _Columns(NamedTuple):
    """The file's names of the columns in each role. Those in a dict stand under the user's name.

    `variable` has the column that names the variables, if the table was in long format.
    """

    time: list[str]
    keys: dict[str, str]
    readings: dict[str, str]
    variable: list[str]
    unused: list[str]

    @property
    def separating(self) -> list[str]:
        """Those by which rows of one time may differ."""
        return list(dict.fromkeys([*self.keys.values(), *self.variable]))


class _Rows(NamedTuple):
    """Rows of the file, by line number. `times` is None if each row is a step."""

    readings: pd.DataFrame
    labels: pd.DataFrame
    times: pd.Series | None

    def only(self, rows: np.ndarray) -> "_Rows":
        times = None if self.times is None else self.times.iloc[rows]
        return _Rows(self.readings.iloc[rows], self.labels.iloc[rows], times)

    def by_column(self, label: Label) -> dict[str, object]:
        return dict(zip(self.labels, label, strict=True))


def _time_columns(table: Table, time: object, keys: list[str], observed: list[str]) -> list[str]:
    names = list(dict.fromkeys(column_called(name, table) for name in listed(time)))
    clock_alone = len(names) == 1 and re.match(r"\d\d?:\d\d[^/-]*$", table.sample[names[0]].iloc[0])
    if time is None or clock_alone:
        guess = guess_time(table.sample, keys, observed)
        if guess and (time is None or set(names) < set(guess)):
            table.notes.add(f"Took the times from {', '.join(map(repr, guess))}.")
            return guess
    return names


def _chosen_columns(table: Table, options: ReadOptions) -> tuple[Table, _Columns]:
    """Choose the columns from the sample. A table in long format comes back in wide format."""
    keys = {name: column_called(name, table) for name in options.keys}
    variable, variables = list[str](), list[str]()
    if pivot := options.pivot or implied_pivot(table, options.asked, list(keys.values())):
        variable = [column_called(pivot[0], table)]
        table, variables = pivoted(table, pivot, options.asked)
    readings = {name: column_called(name, table) for name in options.asked}
    observed = [*variables, *(readings[x] for x in options.y if x in readings)]
    separating = list(dict.fromkeys([*keys.values(), *variable]))
    time = _time_columns(table, options.time, separating, observed)
    if options.time is None and time:
        refuse_tables_side_by_side(table.sample, time[0], list(readings.values()))
    if variable and not time:
        raise ValueError(
            "`pivot` joins the rows of one time, and none was found. Name it in `time`."
        )
    unused = [x for x in table.sample if x not in (*time, *separating, *readings.values())]
    if options.columns is None and not options.y and not options.covariates:
        readings = {x: x for x in variables or unused if not (options.months and x == SEASON)}
    if options.months and any(plain(name) == SEASON for name in table.sample):
        table.notes.add(
            f"{SEASON!r} is now the year of each season, and not the file's own column."
        )
    if not readings:
        raise ValueError("The file has no column beside the time.")
    return table, _Columns(time, keys, readings, variable, unused)


def _series_numbers(labels: pd.DataFrame) -> np.ndarray | None:
    if labels.columns.empty:
        return None
    return labels.groupby(list(labels), sort=False, dropna=False, observed=True).ngroup().to_numpy()


def _timed(
    table: Table, columns: _Columns, values: Values, options: ReadOptions
) -> tuple[_Rows, pd.DataFrame]:
    """Load the rows of the period, unparsed but for their times and labels.

    Also return the labels of all its rows, with or without a whole time.
    """
    notes, time = table.notes, columns.time
    zone = listed(zone_column(table.sample, time) if time else None)
    padded = [x for x in time if options.time_format or table.sample[x].str.match(r"0\d\d").any()]
    names = list(dict.fromkeys([*time, *columns.separating, *columns.readings.values(), *zone]))
    cells = table.load(values.numbers.request(names, [*padded, *columns.separating, *zone]))
    labels = pd.DataFrame({x: key_labels(cells[c]) for x, c in columns.keys.items()}, cells.index)
    times = None
    if time:
        series = _series_numbers(
            pd.concat([labels, cells[columns.variable]], axis=1, ignore_index=True)
        )
        unit, zones = table.units.get(time[0], ""), cells[zone[0]] if zone else None
        spelling = Spelling(
            options.dayfirst, options.time_format, options.timezone, unit, zones, series, True
        )
        times = parse_times([cells[name] for name in time], spelling, notes)
        by_days = options.months or options.step is not None
        if by_days and options.timezone is None and str(getattr(times.dtype, "tz", "")) == "UTC":
            notes.add("Days and months are those of UTC. For local ones, set `timezone`.")
        dated = with_dates_alone([cells[name] for name in time], times, spelling)
    else:
        counted = any(str(x).isdecimal() for x in (options.start, options.end, options.step))
        if options.time is None and not (counted or options.keys or options.where):
            times = stated_times(table.preamble, cells.index, options.dayfirst, notes)
        if times is None:
            notes.add(NO_TIME)
            if options.time is None:
                doubt_rows_as_steps(table.sample, columns.unused, notes)
        dated = pd.Series(range(len(cells)), cells.index) if times is None else times
    inside = timed_rows(cells, time, dated if times is None else times, dated, options, notes)
    kept = inside if times is None else inside & times.notna().to_numpy()
    if time and times is not None:
        check_direction(times, series, time, options.time is None, notes)
    elif options.keys and (empty := cells.isna().all(axis=1)).any():  # they may part two series
        owner = pd.Series(_series_numbers(labels), cells.index).mask(empty)
        inside = kept = kept & ~(empty & (owner.ffill() != owner.bfill())).to_numpy()
    unlabelled = labels.isna().any(axis=1).to_numpy()
    if (unlabelled & kept).any():
        line = labels.index[(unlabelled & kept).argmax()]
        when = "" if times is None else f", of {times[line]},"
        raise ValueError(f"Line {line}{when} has no value in {options.keys}.")
    if options.months:
        labels[SEASON] = season_of(dated, options.months).astype(float)
    labels = labels if (inside := inside & ~unlabelled).all() else labels[inside]
    whole = [x for x, own in labels.items() if own.dtype.kind == "f" and (own == own.round()).all()]
    labels = labels.astype({x: "int64" for x in whole if labels[x].abs().max() < 2**53})
    cells = cells[list(dict.fromkeys(columns.readings.values()))]
    if kept.all():
        return _Rows(cells, labels, times), labels
    if not kept.any():
        raise ValueError("No row of the chosen period has a whole time.")
    return _Rows(cells[kept], labels[kept[inside]], None if times is None else times[kept]), labels


def _counters(rows: pd.DataFrame, names: Iterable[str]) -> list[str]:
    """Return those of the columns that number the rows."""
    numeric = [name for name in names if rows[name].dtype.kind == "f" and len(rows) > 2]
    return [x for x in numeric if (np.diff(rows[x].to_numpy()[:1000]) == 1).mean() > 0.9]


def _has_reading(rows: pd.DataFrame, asked: list[str], counters: list[str]) -> Flags:
    """Flag the rows that hold a reading, and not just a logger's event."""
    if not asked:
        numeric = [x for x in rows if rows[x].dtype.kind == "f" and x not in counters]
        asked = [x for x in numeric if rows[x].min() < rows[x].max()] or list(rows.columns)
    return np.any([rows[name].notna().to_numpy() for name in asked], axis=0)


def _members(labels: pd.DataFrame) -> dict[Label, np.ndarray]:
    """Return the rows of each series, in the order in which they first occur."""
    numbers = _series_numbers(labels)
    assert numbers is not None
    members = np.split(np.argsort(numbers, kind="stable"), np.bincount(numbers).cumsum()[:-1])
    firsts = labels.iloc[[own[0] for own in members]].itertuples(index=False, name=None)
    return dict(zip(firsts, members, strict=True))


def _on_grids(rows: _Rows, reading: Flags, regular: Regulariser) -> dict[Label, list[pd.DataFrame]]:
    """Put each series on its grid. The longest goes first, to show the others their step."""

    def pieces(own: _Rows, flags: Flags, label: Label) -> list[pd.DataFrame]:
        index = own.readings.index
        when = pd.Series(range(len(index)), index) if own.times is None else own.times
        named = rows.by_column(label)
        found = regular(own.readings, when, flags, named)
        return [piece.assign(**named) for piece in found] if named else found

    if rows.labels.columns.empty:
        return {(): pieces(rows, reading, ())}
    members = _members(rows.labels)
    done = {
        label: pieces(rows.only(own), reading[own], label)
        for label, own in sorted(members.items(), key=lambda item: -len(item[1]))
    }
    return {label: done[label] for label in members}


def _seasons_on_grids(
    rows: _Rows, reading: Flags, regular: Regulariser, seen: pd.DataFrame
) -> dict[Label, list[pd.DataFrame]]:
    """Put on their grids the seasons that have enough readings, in the order of their years."""
    options, covariates = regular.options, list(regular.covariates)
    y = list(regular.y) or list(rows.readings.columns)
    what = " or ".join(map(repr, [*regular.y, *covariates])) or "any column"
    seasons = Seasons(seen, what, options.keep_short_seasons, regular.notes)

    def n_usable(frame: pd.DataFrame) -> int:
        return int(min([frame[y].notna().any(axis=1).sum(), *frame[covariates].count()]))

    members = _members(rows.labels)
    counts = {label: n_usable(rows.readings.iloc[own]) for label, own in members.items()}
    full = seasons.with_enough(counts, "usable readings", last=options.step is None)
    used = np.concatenate([members[label] for label in seasons.expected])
    series = _on_grids(rows.only(used), reading[used], regular)
    if options.step is not None:
        counts = {label: sum(map(n_usable, pieces)) for label, pieces in series.items()}
        full = seasons.with_enough(counts, "steps with readings", last=True)
    return {label: pieces for label, pieces in series.items() if label in full}


def _filled(
    series: dict[Label, list[pd.DataFrame]], rows: _Rows, regular: Regulariser
) -> list[pd.DataFrame]:
    """Return all the pieces, with the short gaps of their covariates filled."""
    pieces = [(label, piece) for label, own in series.items() for piece in own]
    for name in regular.covariates:
        gaps = np.concatenate([runs(piece[name].isna()) for _, piece in pieces])
        if gaps.size:
            coded, circle = is_coded(rows.readings[name]), regular.aggregation.circles.get(name)
            for label, piece in pieces:
                where = series_in_words(rows.by_column(label))
                piece[name] = fill_gaps(piece[name], regular.options.max_fill, coded, circle, where)
            regular.notes.warn(filling_note(name, gaps, coded))
    return [piece for _, piece in pieces]


def _frame(table: Table, columns: _Columns, options: ReadOptions) -> pd.DataFrame:
    values = Values(table, columns.readings, options)
    rows, seen = _timed(table, columns, values, options)
    readings, aggregation = values(rows.readings)
    rows, asked = rows._replace(readings=readings), options.asked
    counters = [] if asked else _counters(readings, columns.readings)
    asked_for = [columns.readings[name] for name in asked]
    regular = Regulariser(
        y=[name for name in options.y if name in asked],
        covariates=[name for name in options.covariates if name in asked],
        counters=counters,
        options=options,
        aggregation=aggregation,
        others=OtherColumns(table, columns.time, columns.separating, asked_for),
        was_long=bool(columns.variable),
        notes=table.notes,
        last_steps=LastSteps(options.last_steps) if options.last_steps and options.step else None,
    )
    reading = _has_reading(readings, list(readings) if columns.variable else asked, counters)
    if options.months:
        series = _seasons_on_grids(rows, reading, regular, seen)
    else:
        series = _on_grids(rows, reading, regular)
    regular.report(dated=rows.times is not None and rows.times.dtype.kind == "M")
    if asked or options.step is not None:  # otherwise those columns are in the frame
        regular.others.doubt_mixing(options.step is not None)
    pieces = _filled(series, rows, regular)
    if options.split_gap is not None:
        pieces = [piece.assign(sequence=i) for i, piece in enumerate(pieces)]
        table.notes.add(f"Cut the series into {len(pieces)} sequence(s).")
    frame = pd.concat(pieces) if len(pieces) > 1 else pieces[0]
    frame.attrs["read"] = options.to_store()
    if (last := regular.last_steps) is not None:
        frame.attrs |= {"last_steps": last.to_store(), "completed": last.completed}
        frame.attrs["contradictions"] = last.contradictions
    return frame


def frame_of(table: Table, options: ReadOptions) -> pd.DataFrame:
    """Read a table as the options say, or raise the first problem. Notes go to the table's."""
    if table.sample.empty:
        raise ValueError("The file has a header but no data.")
    table, columns = _chosen_columns(rows_where(table, options.where), options)
    pooled = None
    if not columns.variable:
        pooled = pooled_variables(table, list(columns.readings.values()), bool(options.asked))
    try:
        frame = _frame(table, columns, options)
    except InputError as error:
        # Any other remedy would only help to pool the variables.
        raise (
            error if pooled is None or isinstance(error, UnknownColumnError) else pooled
        ) from None
    if pooled is not None:
        table.notes.warn(str(pooled))
    return frame
