"""The file of `pymc-hsmm update`, as the rows that `update` takes."""

import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd

from pymc_hsmm.cli import later_rows as later
from pymc_hsmm.models.description import Description
from pymc_hsmm.readers.last_steps import series_key
from pymc_hsmm.readers.options import SEASON
from pymc_hsmm.readers.series import NO_TIME
from pymc_hsmm.spec.repeats import Revision, without_repeats

PIECE = "sequence"  # the column in which --split-gap numbers the pieces of a series


class UpdateRows:
    """Reads a file that may repeat known rows, go on from them, and open new sequences.

    Attributes
    ----------
    frame : its rows, with the labels of their sequences
    completes_a_step : whether all that it revises is a last step, aggregated before it was over
    contradictions : the single readings of such a step that it gives otherwise than they were
    last_steps : the readings of the last step of each series, to be stored for the next file
    """

    def __init__(
        self,
        source: later.Source,
        options: dict[str, Any],
        description: Description,
        fitted: pd.DataFrame,
    ) -> None:
        self.source, self.options, self.description = source, options, description
        self.fitted, self.gap, keys = fitted, options.get("split_gap"), options["sequence"]
        self.next_piece = 0 if self.gap is None else fitted[PIECE].max() + 1
        self.completes_a_step = options.get("step") is not None
        file = later.read_later(source, options, description, in_pieces=True)
        self.last_steps = file.attrs.get("last_steps")
        self.contradictions = [
            Revision(0, x.column, x.known, x.given, x.where)
            for x in file.attrs.get("contradictions", ())
        ]
        self._completed = file.attrs.get("completed", ())
        file = later.with_fitted_labels(file, fitted, keys)
        self.is_timed = NO_TIME not in file.attrs["notes"]
        series = [x for _, x in file.groupby(keys, sort=False)] if keys else [file]
        self.frame = pd.concat(
            [rows for own in series for rows in self._rows(own) if len(rows)] or [file[:0]]
        )
        if not self.is_timed:
            self.frame = self.frame.reset_index(drop=True)

    def _rows(self, own: pd.DataFrame) -> Iterator[pd.DataFrame]:
        """Yield those of one series: what it repeats, then each piece that follows."""
        past = later.rows_of(self.fitted, own[self.options["sequence"]].iloc[0])
        goes_on, clock = len(past) > 0 and self.is_timed, self.description.clock
        if past.empty and self._was_passed_over(own):
            return
        if goes_on:
            own = later.comparable(self.source, own, past, clock)
            yield self._repeated(own, past)
            own = own[own.index > past.index[-1]]
        for piece in [own] if self.gap is None else [x for _, x in own.groupby(PIECE)]:
            if piece.empty:
                continue
            if goes_on and (
                self.gap is None or piece.index[0] <= clock.after(past.index, self.gap + 1)[-1]
            ):
                rows = later.later_rows(self.source, piece, self.options, past, clock)
                yield rows.assign(**past[self.description.settings.keys].iloc[-1])
            else:
                rows = later.filled_alone(piece, self.options, self.fitted)
                yield rows if self.gap is None else rows.assign(**{PIECE: self.next_piece})
                self.next_piece += 1
            goes_on = False

    def _was_passed_over(self, own: pd.DataFrame) -> bool:
        """Tell whether these rows are an earlier season, which the fit has left out."""
        if not self.options.get("months"):
            return False
        labels = own[self.options["sequence"]].iloc[0]
        years = later.rows_of(self.fitted, labels.drop(SEASON))[SEASON]
        if is_earlier := bool(labels[SEASON] < years.max()):
            print(f"Left out season {labels[SEASON]}, as the fit did.")
        return is_earlier

    def _begins_whole(self, own: pd.DataFrame) -> bool:
        """Tell whether the first step of a series was completed by the readings that are stored."""
        return series_key({x: own[x].iloc[0] for x in self.options["sequence"]}) in self._completed

    def _repeated(self, own: pd.DataFrame, past: pd.DataFrame) -> pd.DataFrame:
        if own.index[-1] < past.index[0]:
            raise ValueError(
                f"All rows of {later.name_of(self.source)} lie before the fitted ones."
            )
        rows = own[own.index.isin(past.index)]
        if self.gap is not None:
            rows = rows.assign(**{PIECE: past[PIECE].loc[rows.index]})
        if self.options.get("step") is not None and len(rows):
            if rows.index[0] == own.index[0] and not self._begins_whole(own):
                if rows.index[0] == past.index[-1]:
                    warnings.warn(
                        f"The file begins within the last fitted step, {past.index[-1]}, which is "
                        "left as it was. To complete it, give a file that begins a step earlier.",
                        stacklevel=1,
                    )
                rows = rows.iloc[1:]
            if own.index[-1] < past.index[-1]:  # an older file, which may end within a step
                rows = rows.iloc[:-1]
            if len(earlier := rows[rows.index < past.index[-1]]):
                found = without_repeats(past, earlier, self.description.clock, [], False)[1]
                self.completes_a_step &= all(x.is_late for x in found)
        return rows

    def to_store(self, longer: Description) -> pd.DataFrame:
        """Return the longer model's frame, with the labels that only the reader knows of."""
        frame = longer.frame.copy()
        for key in (key for key in self.options["sequence"] if key not in frame):
            pairs = pd.concat([x[[PIECE, key]] for x in (self.fitted, self.frame)])
            frame[key] = frame[PIECE].map(pairs.drop_duplicates(PIECE).set_index(PIECE)[key])
        return frame
