"""The stay under way at the end of each sequence: in numbers."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_hsmm.graph.evaluate import TableFunction
from pymc_hsmm.graph.extension import StepLayout, other_steps
from pymc_hsmm.graph.resizing import Moment
from pymc_hsmm.kernels.dispatch import smooth
from pymc_hsmm.kernels.negbinomial import RIGHT_CENSORED
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.observed_columns import columns_of
from pymc_hsmm.posterior.stay_distribution import DurationLaw
from pymc_hsmm.predict.event_times import LONGEST, SAMPLES, draw_remaining, next_state, time_left

PROB = 0.9
FEWEST_DRAWS = 100  # for each of up to `_FEW` sequences; more share those out, down to a quarter
_FEW = 8
_LEVELS = [(1 - PROB) / 2, 0.5, (1 + PROB) / 2]


class SequenceEnds:
    """The stays under way at the ends of some sequences. One pass for each draw serves them all."""

    def __init__(self, fit: Fit, sequences: Sequence[int], max_draws: int) -> None:
        self.fit, self.draws = fit, list(fit.draws(max_draws))
        ends = fit.reading.lengths.cumsum()
        self.spans = {k: slice(ends[k] - fit.reading.lengths[k], ends[k]) for k in sequences}
        self.starts = np.zeros((fit.n_states, fit.n_steps))  # the law of each last stay's start
        self.following = {k: np.zeros(fit.n_states) for k in sequences}  # if `P` is constant
        self._picked: list[np.ndarray] = []  # for each draw: (sequence, sample), as flat places
        tables_of, rng = (
            TableFunction(fit.reading, censored=RIGHT_CENSORED),
            np.random.default_rng(0),
        )
        n_samples = -(-SAMPLES // (len(self.draws) * min(len(sequences), 4)))
        for values in self.draws:
            result, tables = tables_of.run(smooth, values)
            if not result.last_stay.any():
                raise tables_of.explain(tables)
            self.starts += result.last_stay / len(self.draws)
            picked = []
            for k, span in self.spans.items():
                weights = result.last_stay[:, span]
                self.following[k] += (
                    weights.sum(axis=1) @ np.exp(tables.log_jump[0]) / len(self.draws)
                )
                picked.append(
                    rng.choice(weights.size, n_samples, p=weights.ravel() / weights.sum())
                )
            self._picked.append(np.array(picked))

    @cached_property
    def time_left(self) -> dict[int, np.ndarray]:
        """Draws of each stay's remaining steps, if no covariate acts during it."""
        law, rng, found = DurationLaw(self.fit), np.random.default_rng(1), []
        begins, ends = np.array([[x.start, x.stop] for x in self.spans.values()]).T[..., None]
        for values, picked in zip(self.draws, self._picked, strict=True):
            states, starts = np.divmod(picked, ends - begins)
            columns = np.broadcast_arrays(begins, starts, states, ends - begins - starts)
            begin, start, state, age = (x.ravel() for x in columns)
            found.append(
                draw_remaining(law, values, begin, start, state, age, rng).reshape(picked.shape)
            )
        return dict(zip(self.spans, np.hstack(found), strict=True))


class Present:
    """The end of one sequence. `first` and `last` are its steps in the whole series."""

    def __init__(self, ends: SequenceEnds, sequence: int) -> None:
        self.ends, self.sequence, self.fit = ends, sequence, ends.fit
        span = ends.spans[sequence]
        self.first, self.last = int(span.start), int(span.stop) - 1
        self._stay = ends.starts[:, span] / ends.starts[:, span].sum()
        # Covariates that act later on need the model carried forward, once for each sequence.
        fewest = int(FEWEST_DRAWS * np.clip(_FEW / len(ends.spans), 0.25, 1))
        self._max_draws = max(len(ends.draws) // len(ends.spans), min(len(ends.draws), fewest))

    @cached_property
    def _question(self) -> dict[str, Any]:
        """The arguments with which a forecast is about this sequence."""
        fit, asked = self.fit, dict[str, Any](idata=self.fit, max_draws=self._max_draws)
        if self.last == fit.n_steps - 1:
            return asked
        if fit.description is not None:  # a future row that repeats the last one names the sequence
            return asked | {
                "future": fit.description.frame.iloc[[self.last]].reset_index(drop=True)
            }
        layout = StepLayout.appended(fit.lengths, np.zeros(0, int), self.sequence)
        labels = pd.DataFrame(index=pd.RangeIndex(len(fit.lengths)))
        moved = fit.over(other_steps(fit.reading, layout, {}), pd.RangeIndex(fit.n_steps), labels)
        return asked | {"idata": moved}

    @property
    def chances(self) -> np.ndarray:
        return self._stay.sum(axis=1)

    @property
    def state(self) -> int:
        return int(self.chances.argmax())

    @property
    def since(self) -> list[int]:
        """The earliest, median and latest step at which the likeliest state's stay began."""
        below = self._stay[self.state].cumsum() / self.chances[self.state]
        return (self.first + np.searchsorted(below, _LEVELS)).tolist()

    @property
    def last_reading(self) -> int | None:
        own = [x.values[self.first : self.last + 1] for x in columns_of(self.fit)]
        seen = np.flatnonzero(~np.isnan(own).all(axis=0))
        return self.first + int(seen[-1]) if seen.size else None

    def steps_to_change(self) -> pd.Series:
        """Return the `lower`, `median` and `upper` number of steps to the next stay's first."""
        parts, names = self.fit.reading.parts, ["lower", "median", "upper"]
        if parts.law.split(parts.params)[Moment.DURING]:
            return time_left(**self._question, prob=PROB, random_seed=0).iloc[0][names] + 1
        found = np.quantile(self.ends.time_left[self.sequence], _LEVELS)
        return pd.Series(np.where(found < LONGEST - 1, found + 1, np.inf), names)

    def following(self) -> np.ndarray:
        """Return the chance that each state comes next."""
        if self.fit.reading.parts.P.type.broadcastable[0]:
            return self.ends.following[self.sequence]
        return next_state(**self._question)["mean"].to_numpy()
