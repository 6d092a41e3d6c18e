"""Sequences that a fit never saw, of fitted groups or of new ones."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_hsmm.columns.dtypes import plain_values
from pymc_hsmm.columns.names import label_number
from pymc_hsmm.distributions.designs import designs_in
from pymc_hsmm.graph.extension import StepLayout, other_steps
from pymc_hsmm.graph.groups import Grouping
from pymc_hsmm.models.continuation import new_sequences
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.predict import new_steps
from pymc_hsmm.predict.new_groups import NewGroup, require_population
from pymc_hsmm.predict.new_steps import Data
from pymc_hsmm.spec.design import first_rows
from pymc_hsmm.timeaxis.clock import Lengths, counts_rows, regular_times


def group_codes(kind: Grouping, data: Data) -> tuple[np.ndarray, list[Any]] | None:
    """Number the group of each new row, and list the labels of those numbers; None if not given.

    The rows may hold labels under the grouping's name, or numbers under that of its `pm.Data`.
    New groups follow the fitted ones.
    """
    numbered = [x.name for x in kind.arrays if x.name is not None and x.name in data]
    if not numbered and kind.name not in data:
        return None
    name: Any = (*numbered, kind.name)[0]
    given = data[name]
    given = plain_values(given if isinstance(given, pd.Series) else pd.Series(np.ravel(given)))
    if given.isna().any():
        raise ValueError(f"The new {name!r} is missing at row {given.isna().argmax()}.")
    codes, found = pd.factorize(given)
    known = list(range(len(kind.labels))) if numbered and given.dtype.kind in "iuf" else kind.labels
    labels, numbers = list(kind.labels), []
    for label in found.tolist():
        if (number := label_number(label, known)) is None:
            number = len(labels)
            labels.append(label)
        numbers.append(number)
    return np.array(numbers)[codes], labels


def runs(codes: Sequence[np.ndarray], n_rows: int) -> np.ndarray:
    """Return the lengths of the stretches in which no code changes."""
    changes = np.diff(np.reshape(codes, (-1, n_rows)), axis=1).any(axis=0)
    return np.diff(np.r_[0, 1 + np.flatnonzero(changes), n_rows])


class NewSequences:
    """Reads them once, and gives the fit over any of them.

    Attributes
    ----------
    rows : the model's arrays, in which group 0 stands in for a new one
    lengths, labels, time : of the sequences, and of their steps
    unseen : for each sequence, the kinds of which its group is new, with that group's number
    """

    def __init__(
        self, fit: Fit, data: Data, lengths: Lengths | None = None, labelled: bool = False
    ) -> None:
        """With `labelled`, the states that the rows give as known are taken as such."""
        self.fit, n_steps = fit, new_steps.count_rows(data)
        if n_steps == 0:
            raise ValueError("`data` has no rows.")
        first_rows(lengths, n_steps)
        data = new_steps.by_observation(fit, data)
        given = {kind: x for kind in fit.groupings if (x := group_codes(kind, data))}
        of_sequences = [kind for kind in given if kind.of_sequences(fit.lengths) is not None]
        self.time: pd.Index = pd.RangeIndex(n_steps)
        if isinstance(data, pd.DataFrame) and fit.description is not None:
            new_steps.require_as_built(fit, fit.description)
            found = new_sequences(fit.description, data, lengths)
            self.rows: dict[Any, np.ndarray] = new_steps.used_rows(fit, found.rows)
            self.lengths, self.labels, self.time = np.array(found.lengths), found.labels, found.time
            if labelled and found.known is not None:
                self.rows[fit.name] = found.known
        else:
            cuts = runs([given[kind][0] for kind in of_sequences], n_steps)
            self.lengths = np.array(cuts if lengths is None else lengths)
            starts = first_rows(self.lengths, n_steps)
            self.rows = self._own_rows(data, [kind.name for kind in given])
            self.labels = pd.DataFrame(index=pd.RangeIndex(len(starts)))
            for kind in (kind for kind in of_sequences if kind.name in fit.sequences):
                codes, labels = given[kind]
                self.labels[kind.name] = [labels[k] for k in codes[starts]]
        if not any(o.name in self.rows for o in fit.reading.observations):
            raise ValueError(f"`data` must hold `{fit.reading.observations[0].name}`.")
        self.unseen: list[tuple[tuple[Grouping, int], ...]] = [()] * len(self.lengths)
        for kind, (codes, _) in given.items():
            self._enter_groups(kind, codes)

    def _own_rows(self, data: Data, groups: list[Hashable]) -> dict[Any, np.ndarray]:
        """Read the rows of a hand-written model, but for those that say which group."""
        fit = self.fit
        indices = [x.name for kind in fit.groupings if kind.name in groups for x in kind.arrays]
        if isinstance(data, Mapping):
            given = new_steps.on_model_scale(fit, data).items()
            return {k: np.asarray(x, float) for k, x in given if k not in (*groups, *indices)}
        if not counts_rows(data.index):
            self.time = regular_times(data.index, self.lengths, new_steps.past_times(fit)[1])[0]
        rows = new_steps.named_columns(fit, data.drop(columns=indices, errors="ignore"))
        designs = designs_in(fit.model.basic_RVs).items()
        return rows | {x.name or x: design.transform(data, self.lengths) for x, design in designs}

    def _enter_groups(self, kind: Grouping, codes: np.ndarray) -> None:
        is_new = codes >= len(kind.labels)
        for x in kind.arrays:
            self.rows[x.name or x] = np.where(is_new, 0, codes).reshape(-1, *[1] * (x.ndim - 1))
        if is_new.any():
            require_population(self.fit, kind)
        for k, own in enumerate(np.split(codes, self.lengths.cumsum()[:-1])):
            if own.max() < len(kind.labels):
                continue
            if np.ptp(own):
                raise ValueError(f"A new {kind.name!r} needs sequences of its own: see `lengths`.")
            self.unseen[k] += ((kind, int(own[0])),)

    def steps(self, chosen: Sequence[int]) -> np.ndarray:
        """Return the rows of some sequences."""
        return np.flatnonzero(
            np.repeat(np.isin(np.arange(len(self.lengths)), chosen), self.lengths)
        )

    def over(self, chosen: Sequence[int]) -> Fit:
        """Return the fit over some sequences, in their order, with no effects of new groups yet."""
        fit, steps = self.fit, self.steps(chosen)
        rows = {
            name: np.take(x, steps, x.shape.index(len(self.time))) for name, x in self.rows.items()
        }
        layout = StepLayout.fresh(fit.n_steps, self.lengths[list(chosen)])
        reading = other_steps(fit.reading, layout, rows)
        return fit.over(reading, self.time[steps], self.labels.iloc[list(chosen)])

    def in_sets(self, apart: bool = False) -> Iterator[tuple[list[int], Fit, NewGroup | None]]:
        """Yield the sequences of fitted groups, then each new group's; with `apart`, singly."""
        sets: dict[Hashable, list[int]] = {}
        for k, unseen in enumerate(self.unseen):
            sets.setdefault((unseen, k if unseen and apart else None), []).append(k)
        for chosen in sets.values():
            fit, kinds = self.over(chosen), [kind for kind, _ in self.unseen[chosen[0]]]
            yield chosen, fit, NewGroup(fit, kinds) if kinds else None
