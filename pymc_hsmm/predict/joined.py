"""The fitted steps and any new ones, laid out as one series for decoding."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from pymc_hsmm.models.continuation import is_new_sequence
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.predict.new_groups import NewGroup
from pymc_hsmm.predict.new_sequences import NewSequences, group_codes, runs
from pymc_hsmm.predict.new_steps import Data, count_rows, with_later_rows
from pymc_hsmm.spec.frames import sequence_order
from pymc_hsmm.timeaxis.clock import Lengths

WithEffects = Callable[[NewGroup], Fit]  # gives a new group's sequences their own effects


def _some(data: Data, rows: np.ndarray) -> Data:
    if isinstance(data, Mapping):
        return {name: np.asanyarray(x)[rows] for name, x in data.items()}
    return data.iloc[rows]


def opening_rows(fit: Fit, data: Data, lengths: Lengths | None) -> np.ndarray:
    """List the rows that belong to new sequences, one sequence after the other."""
    rows = np.arange(count_rows(data))
    if lengths is not None or rows.size == 0:
        return rows
    if isinstance(data, pd.DataFrame) and fit.description is not None:
        rows = rows[is_new_sequence(fit.description, data)]
        return rows[sequence_order(data.iloc[rows], fit.description.settings.keys)]
    kinds = [kind for kind in fit.groupings if kind.of_sequences(fit.lengths) is not None]
    given = {kind: x[0] for kind in kinds if (x := group_codes(kind, data))}
    goes_on = all(codes[0] == kind.index[-1] for kind, codes in given.items())
    return rows[runs(list(given.values()), rows.size)[0] * goes_on :]


class Joined:
    """Sequences are independent given the parameters, so each of the `parts` is decoded alone.

    `places` gives each part's steps their row in the result.

    Attributes
    ----------
    time, lengths, sequences : as in a `Fit`, of the parts one after the other
    as_given : their steps in the order of the result
    """

    def __init__(self, parts: list[Fit], places: list[np.ndarray]) -> None:
        first, *others = self.parts = parts
        self.states, self.as_given = first.states, np.argsort(np.concatenate(places))
        self.time = first.time.append([_like(x.time, first.time) for x in others])
        self.lengths = np.concatenate([x.lengths for x in parts])
        self.sequences = _stacked([x.sequences for x in parts])

    @classmethod
    def of_new(
        cls, fit: Fit, data: Data, lengths: Lengths | None, with_effects: WithEffects
    ) -> "Joined":
        """Return new sequences alone."""
        return cls(*_new_parts(NewSequences(fit, data, lengths, labelled=True), with_effects))

    @classmethod
    def of(
        cls,
        fit: Fit,
        data: Data | None = None,
        lengths: Lengths | None = None,
        with_effects: WithEffects = NewGroup.at_the_mode,
    ) -> "Joined":
        """Return the fitted steps, and after them any rows that go on or open new sequences."""
        parts, places = [fit], [np.arange(fit.n_steps)]
        if data is None:
            if lengths is not None:
                raise ValueError(
                    "`lengths` cuts `new_data` into sequences, so it needs `new_data`."
                )
            return cls(parts, places)
        rows, opening = np.arange(count_rows(data)), opening_rows(fit, data, lengths)
        if (going_on := np.setdiff1d(rows, opening)).size:
            later = with_later_rows(fit, _some(data, going_on) if opening.size else data)
            given = np.r_[places[0], fit.n_steps + going_on]
            parts, places = [later.fit], [given[np.argsort(later.as_given)]]
        if opening.size:
            data = data if np.array_equal(opening, rows) else _some(data, opening)
            new = NewSequences(fit, data, lengths, labelled=True)
            new.labels.index += len(fit.lengths)
            more, steps = _new_parts(new, with_effects)
            parts, places = parts + more, places + [fit.n_steps + opening[x] for x in steps]
        return cls(parts, places)

    def probabilities(self, max_draws: int | None) -> np.ndarray:
        """Return those of the states given all readings, as (step, state) in the parts' order."""
        total = np.hstack([part.smoothed_total(max_draws) for part in self.parts])
        return (total / total.sum(axis=0)).T

    def best_path(self) -> np.ndarray:
        """Return the most probable path at the posterior mean, in the parts' order."""
        return np.concatenate([part.draw_path(part.mean(), None) for part in self.parts])


def _new_parts(new: NewSequences, with_effects: WithEffects) -> tuple[list[Fit], list[np.ndarray]]:
    parts, places = list[Fit](), []
    for chosen, part, group in new.in_sets():
        parts.append(part if group is None else with_effects(group))
        parts[-1].stream = len(parts)
        places.append(new.steps(chosen))
    return parts, places


def _like(time: pd.Index, fitted: pd.Index) -> pd.Index:
    zones = [getattr(x, "tz", None) for x in (time, fitted)]
    return time if None in zones else time.tz_convert(zones[1])


def _stacked(labels: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the labels of sequences. Where some have none, whole numbers must not turn to floats."""
    if any(set(x.columns) != set(labels[0].columns) for x in labels):
        labels = [x.astype(object) for x in labels]
    return pd.concat(labels) if len(labels) > 1 else labels[0]
