"""The chance that one column passes a threshold after some origins, for one parameter draw.

If the state alone decides the law of a reading, the chance is exact: staying within the threshold
is one more observation, which the forward filter scores at every horizon in one pass. Noise with
memory is simulated along drawn paths, by the recursion that `forecast` uses.
"""

from collections.abc import Callable
from numbers import Real
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_hsmm.errors import UnsupportedModelError
from pymc_hsmm.families import family_of
from pymc_hsmm.families.memory import Memory, require_baseline
from pymc_hsmm.graph.evaluate import Function, RandomFunction
from pymc_hsmm.graph.model_logp import Draw
from pymc_hsmm.graph.resizing import Resizer
from pymc_hsmm.kernels.dispatch import draw_path, predict_states
from pymc_hsmm.kernels.tables import Tables
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.observed_columns import Column, column_at, columns_of
from pymc_hsmm.posterior.stay_residuals import cdf_of
from pymc_hsmm.predict.recent import NEVER, draw_futures, given_path
from pymc_hsmm.screening.column_series import baseline

_REPLICATES = 20_000  # readings that one draw simulates, where a distribution has no `logcdf`

# Takes a covariate, its rows, some steps and the number of each one's origin; returns their rows.
Covariates = Callable[[TensorVariable, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def _is_amount(column: Column) -> bool:
    family = column.observation.family
    return not (family.coded or family.circular)


class Threshold(NamedTuple):
    """A `value` in the units of a column. A reading passes it if it lies strictly beyond."""

    column: Column
    value: float
    below: bool

    @classmethod
    def of(cls, fit: Fit, value: object, column: int | str | None, below: bool) -> "Threshold":
        """Check that the question has a meaning in this model."""
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise ValueError(f"The threshold must be one finite number, not {value!r}.")
        amounts = [x for x in columns_of(fit) if _is_amount(x)]
        if column is None and len(amounts) > 1:
            raise ValueError(
                f"Use `column` to say which reading is meant, out of {[x.name for x in amounts]}."
            )
        found = amounts[0] if column is None and amounts else column_at(fit, column or 0)
        if not _is_amount(found):
            raise ValueError(f"{found.name!r} holds labels or angles, which have no threshold.")
        if found.standardized:
            raise ValueError(
                f"This fit is of the standardised level of {found.name!r}, which cannot be turned "
                "back into a reading, so it cannot say whether one will pass a threshold. Fit with "
                '`transform` in place of `standardize`, as with transform="log".'
            )
        return cls(found, float(value), bool(below))

    @property
    def on_model_scale(self) -> float:
        transform = self.column.transform
        if self.below and self.value <= transform.least:
            return -np.inf
        return float(transform.to_model(self.value))

    def is_passed(self, values: np.ndarray) -> np.ndarray:
        """Judge values on the model's scale. A missing one does not pass."""
        return values < self.on_model_scale if self.below else values > self.on_model_scale

    def __str__(self) -> str:
        return f"{self.column.name} {'below' if self.below else 'above'} {self.value:.12g}"


def as_they_were(_: TensorVariable, rows: np.ndarray, steps: np.ndarray, __: object) -> np.ndarray:
    """Give each step its own covariates."""
    return rows[steps]


class Passing:
    """Answers for `origins`: steps of the fit's last sequence, each the first that is not seen."""

    def __init__(
        self,
        fit: Fit,
        threshold: Threshold,
        origins: np.ndarray,
        ahead: int,
        rng: np.random.Generator,
        covariates: Covariates = as_they_were,
    ) -> None:
        self.fit, self.threshold, self.ahead, self.rng = fit, threshold, ahead, rng
        name, self.place = threshold.column.observation.name, threshold.column.place
        [self.observation] = [o for o in fit.reading.observations if o.name == name]
        self.y = fit.reading.series([self.observation])[:, self.place]
        self.memory = self.observation.family.memory(self.observation.declared)
        self.origins, self.opening = origins, fit.n_steps - fit.lengths[-1]
        self.starts = self.firsts = origins
        if self.memory is not None:
            self._look_back(self.memory)
        sizes = origins + ahead - self.firsts
        self.offsets = sizes.cumsum() - sizes
        self._owners = np.repeat(np.arange(origins.size), sizes)
        self._steps = np.arange(sizes.sum()) - (self.offsets - self.firsts)[self._owners]
        self._covariates = covariates
        try:
            self.laws = self._within() if self.memory is None else self._noise(self.memory)
        except (AssertionError, TypeError, IndexError, NotImplementedError) as error:
            raise UnsupportedModelError(
                f"Cannot compare `{name}` with a threshold: {error}."
            ) from error

    def _look_back(self, memory: Memory) -> None:
        """Find the step after each origin's last reading, and the first that it remembers."""
        seen = ~np.isnan(self.y) & (np.arange(self.y.size) >= self.opening)
        after_seen = np.maximum.accumulate(np.where(seen, np.arange(self.y.size) + 1, 0))
        after_gap = np.maximum.accumulate(np.where(seen, 0, np.arange(self.y.size) + 1))
        self.starts = after_seen[self.origins - 1]
        self.firsts = np.maximum(self.starts - memory.order, after_gap[self.starts - 1])
        unread = self.starts == 0
        self.starts[unread] = self.firsts[unread] = self.origins[unread]
        self.counts = np.r_[0, seen.cumsum()]
        self.levels = baseline(self.y, self.fit.lengths)
        if memory.window:
            require_baseline(self.levels[self.origins])

    def _resizer(self, n_copies: int = 1) -> Resizer:
        """Lay the steps out for each state in turn, and all that so many times."""
        reading, n = self.fit.reading, self.fit.n_states * n_copies
        steps, owners = np.tile(self._steps, n), np.tile(self._owners, n)
        resize = Resizer(
            reading, steps.size, lambda x, old: self._covariates(x, old, steps, owners)
        )
        states = np.arange(n, dtype="int16") % self.fit.n_states
        resize.copies[reading.chain] = pt.constant(np.repeat(states, self._steps.size))
        return resize

    def _own_column(self, x: TensorVariable, n_copies: int = 1) -> TensorVariable:
        """From a value for each of the resized rows to (copy, state, step)."""
        shape = n_copies, self.fit.n_states, self._steps.size
        rows = pt.broadcast_to(x, (int(np.prod(shape)), *self.observation.values.shape[1:]))
        return rows.reshape((*shape, -1))[..., self.place]

    def _noise(self, memory: Memory) -> Callable[[Draw], np.ndarray]:
        """Return a function for the parameters of the noise, as (parameter, state, step)."""
        resize, reading, ndim = self._resizer(), self.fit.reading, self.observation.values.ndim
        params = reading.express(resize.aligned(x, min(x.ndim - ndim, 0)) for x in memory.params)
        function = Function(reading, [self._own_column(x)[0] for x in params])
        return lambda values: np.array(function(values), float)

    def _within(self) -> Callable[[Draw], np.ndarray]:
        """Return a function for the chance that a reading does not pass, as (state, step)."""
        o, reading, limit = self.observation, self.fit.reading, self.threshold.on_model_scale
        below, own = self.threshold.below, o.family.marginal(o.declared, o.values)
        if np.isinf(limit):
            return lambda _: np.full((self.fit.n_states, self._steps.size), float(below))
        if own.dtype.startswith("float"):
            bound = limit - below * (abs(limit) * 1e-13 + 1e-300)
        else:
            bound = np.ceil(limit) - 1 if below else np.floor(limit)
        dist = reading.detached(self._resizer().distribution(own, 0))
        try:
            cdf = self._own_column(
                cdf_of(family_of(dist), dist, pt.constant(bound, dtype="float64"))
            )[0]
        except NotImplementedError:
            n = int(np.clip(_REPLICATES // self._steps.size, 8, 500))
            drawn = reading.detached(self._resizer(n).distribution(own, 0))
            simulate = RandomFunction(reading, [self._own_column(drawn, n)])
            return lambda x: 1 - self.threshold.is_passed(simulate(x, self.rng)[0]).mean(axis=0)
        function = Function(reading, [1 - cdf if below else cdf])
        return lambda values: function(values)[0]

    def chances(self, laws: np.ndarray, number: int, tables: Tables, n_paths: int) -> np.ndarray:
        """Return the chance of passing within 1, 2, ... steps of one origin.

        `laws` is what the function of that name gave for a draw. `tables` are that draw's, for one
        sequence that ends `ahead` steps after the origin, with no evidence from there on.
        """
        size = self.origins[number] + self.ahead - self.firsts[number]
        own = laws[..., self.offsets[number] :][..., :size]
        if np.isnan(own).any():
            raise ValueError(
                f"The distribution of `{self.observation.name}` is NaN at a future step."
            )
        if self.memory is not None:
            values = self._simulated(self.memory, own, number, tables, n_paths)[-self.ahead :]
            return np.logical_or.accumulate(self.threshold.is_passed(values)).mean(axis=1)
        emission = tables.emission.copy()
        emission[:, -self.ahead :] = np.log(np.clip(own, np.exp(NEVER), 1))
        stayed = predict_states(tables._replace(emission=emission)).loglik[-self.ahead :]
        return -np.expm1(np.minimum(stayed, 0).cumsum()) + 0.0

    def _paths(self, tables: Tables, n_steps: int, n_paths: int) -> np.ndarray:
        """Draw the states of the last `n_steps`, and of the one before, as (path, step)."""
        size, rng = tables.emission.shape[1], self.rng
        evidence = np.flatnonzero(tables.emission.any(axis=0))
        origin = max(size - n_steps, evidence.max(initial=0) + 1)
        known = np.zeros((n_paths, 0), int)
        if origin > size - n_steps:  # other columns went on while this one had a gap
            path = draw_path(tables, False, int(rng.integers(2**32))).path[:origin]
            tables = given_path(tables, range(size), path)
            rows = np.maximum(np.arange(size - n_steps - 1, origin - 1), 0)
            known = np.tile(path[rows], (n_paths, 1))
        origin -= size - tables.emission.shape[1]
        return np.hstack([known, draw_futures(tables, origin, n_paths, rng)])

    def _simulated(
        self, memory: Memory, params: np.ndarray, number: int, tables: Tables, n_paths: int
    ) -> np.ndarray:
        """Simulate (step, path) values from the last reading on."""
        first, start = self.firsts[number], self.starts[number]
        paths = self._paths(tables, self.origins[number] + self.ahead - start, n_paths)
        # So many copies of the baseline stand for all the readings that it was made of.
        earlier = np.full(min(self.counts[first], memory.window), self.levels[first])
        return memory.simulate(earlier, self.y[first:start], params, paths, self.rng)
