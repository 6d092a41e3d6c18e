"""The table with which a report of several sequences opens: a row for each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.sequences import sequence_names
from pymc_hsmm.report.present_stay import Present
from pymc_hsmm.report.regime_descriptions import Regime
from pymc_hsmm.report.wording import Calendar, counted, percent


class Cell(NamedTuple):
    """A figure or a heading, and under it a `detail` in small print."""

    text: str
    detail: str = ""
    colour: str = ""
    share: float | None = None  # drawn as a bar


class SequenceTable(NamedTuple):
    """If all sequences cover the same time, `period` is its length, and no column says it."""

    names: list[str]
    head: list[Cell]
    rows: list[list[Cell]]
    period: str


def _share(row: pd.Series, regime: Regime) -> Cell:
    low, high = (f"{100 * row[end]:.0f}" for end in ("lower", "upper"))
    interval = "" if low == high else f"{low} to {high}%"
    stays = counted(round(row["n_stays"]), "stay") if row["n_stays"] >= 0.5 else ""
    return Cell(
        f"{row['mean']:.0%}",
        "; ".join(filter(None, [interval, stays])),
        regime.colour,
        float(row["mean"]),
    )


def _present(present: Present, regimes: list[Regime], calendar: Calendar) -> list[Cell]:
    regime, (_, start, _) = regimes[present.state], present.since
    chance = percent(present.chances[present.state])
    if (seen := present.last_reading) != present.last:
        chance += f", with no reading for {calendar.length(present.last - (seen or present.first))}"
    age = calendar.length(present.last + 1 - start)
    since = "throughout" if start == present.first else f"since {calendar.at(start)}"
    return [Cell(regime.label, chance, regime.colour), Cell(age, since)]


def _end(present: Present, calendar: Calendar) -> Cell:
    low, middle, high = present.steps_to_change()
    if not np.isfinite(middle):
        return Cell("never")
    latest = calendar.length(high) if np.isfinite(high) else "never"
    return Cell(calendar.length(middle), f"{calendar.length(low)} to {latest}" * bool(low < high))


def _next(present: Present, regimes: list[Regime]) -> Cell:
    chances = present.following()
    if chances.sum() < 0.5:
        return Cell("none")
    regime = regimes[chances.argmax()]
    return Cell(regime.label, percent(chances.max()), regime.colour)


def sequence_table(
    fit: Fit, regimes: list[Regime], shares: pd.DataFrame, presents: Sequence[Present]
) -> SequenceTable:
    """Lay out `time_in_states`, and with `presents` the stay under way at each sequence's end."""
    calendar, ends, n = Calendar.of(fit), fit.lengths.cumsum(), fit.n_states
    periods = [
        Cell(calendar.length(length), f"{calendar.at(end - length)} to {calendar.at(end - 1)}")
        for length, end in zip(fit.lengths, ends, strict=True)
    ]
    if not isinstance(fit.time, pd.DatetimeIndex | pd.PeriodIndex):
        periods = [Cell(x.text) for x in periods]
    shared = len(set(periods)) == 1
    columns = {} if shared else {Cell("Length"): periods}
    for j, regime in enumerate(regimes):
        own = [_share(row, regime) for _, row in shares.iloc[j::n].iterrows()]
        columns[Cell(f"Time in {regime.label}", regime.trait, regime.colour)] = own
    if presents:
        now, ages = zip(*(_present(x, regimes, calendar) for x in presents), strict=True)
        columns[Cell("At its end", "probability")] = list(now)
        columns[Cell("Held for")] = list(ages)
        columns[Cell("Changes in", "90% range")] = [_end(x, calendar) for x in presents]
        if n > 2:
            columns[Cell("Likeliest next", "probability")] = [_next(x, regimes) for x in presents]
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    period = periods[0].text if shared else ""
    return SequenceTable(sequence_names(fit), list(columns), rows, period)
