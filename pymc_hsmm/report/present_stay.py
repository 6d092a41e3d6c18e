"""The stay under way at the end of each sequence: in numbers."""

from functools import cached_property

import numpy as np
import pandas as pd

from pymc_hsmm.kernels.dispatch import smooth
from pymc_hsmm.kernels.tables import seen_from
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.observed_columns import columns_of
from pymc_hsmm.predict.event_times import next_state, time_left
from pymc_hsmm.predict.new_steps import looking_ahead

PROB = 0.9


class Present:
    """The end of one sequence. `first` and `last` are its steps in the whole series."""

    def __init__(self, fit: Fit, sequence: int, max_draws: int) -> None:
        assert fit.description is not None
        self.fit, self.max_draws = fit, max_draws
        self.last = int(fit.reading.lengths[: sequence + 1].sum()) - 1
        self.first = self.last + 1 - int(fit.reading.lengths[sequence])
        # A future row that repeats the last one changes no covariate, and names the sequence.
        row = fit.description.frame.iloc[[self.last]].reset_index(drop=True)
        self._future = None if self.last == fit.n_steps - 1 else row

    @cached_property
    def _stay(self) -> np.ndarray:
        """The law of the state and the start of the stay, as (state, time). It may go on."""
        fit, now = self.fit, self.fit.n_steps
        if self._future is not None:
            fit, now = looking_ahead(fit, None, self._future, 0)
        total = np.zeros((fit.n_states, self.last + 1 - self.first))
        for values in fit.draws(self.max_draws):
            result, _ = fit.tables.run(lambda t: smooth(seen_from(t, now, now, False)), values)
            total += result.last_stay
        return total / total.sum()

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
        levels = [(1 - PROB) / 2, 0.5, (1 + PROB) / 2]
        return (self.first + np.searchsorted(below, levels)).tolist()

    @property
    def last_reading(self) -> int | None:
        own = [x.values[self.first : self.last + 1] for x in columns_of(self.fit)]
        seen = np.flatnonzero(~np.isnan(own).all(axis=0))
        return self.first + int(seen[-1]) if seen.size else None

    def steps_to_change(self) -> pd.Series:
        """Return the `lower`, `median` and `upper` number of steps to the next stay's first."""
        left = time_left(
            self.fit, data=self._future, prob=PROB, max_draws=self.max_draws, random_seed=0
        )
        return left.iloc[0][["lower", "median", "upper"]] + 1

    def following(self) -> np.ndarray:
        """Return the chance that each state comes next."""
        return next_state(self.fit, data=self._future, max_draws=self.max_draws)["mean"].to_numpy()
