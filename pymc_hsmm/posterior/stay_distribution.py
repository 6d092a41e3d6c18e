"""The fitted law of durations, at given steps or under given conditions."""

from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_hsmm.distributions.laws.base import Params
from pymc_hsmm.graph.evaluate import Function
from pymc_hsmm.graph.model_logp import Draw
from pymc_hsmm.graph.resizing import Moment
from pymc_hsmm.kernels.negbinomial import LOG_MU_LIMIT
from pymc_hsmm.posterior.conditions import Held
from pymc_hsmm.posterior.covariates import Conditions, Covariates, Setting
from pymc_hsmm.posterior.fit import Fit


def endless(durations: np.ndarray) -> np.ndarray:
    """Report the kernels' largest rate, that of an absorbing state, as infinite."""
    return np.where(durations > np.exp(LOG_MU_LIMIT - 1), np.inf, durations)


class DurationLaw:
    """Evaluates `duration_dist`, and any `hazard_shift`, for posterior draws."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.parts = fit.reading.parts
        self.stay = [pt.lvector(f"{name}__") for name in ("start", "state", "duration")]
        self.held = Held(fit, self.parts.law.mean)
        self._survival: dict[bool, Function] = {}

    @property
    def entry(self) -> Covariates:
        return self.held.covariates(Moment.ENTRY)

    @property
    def during(self) -> Covariates:
        return self.held.covariates(Moment.DURING)

    def for_stays(self, function: Function, values: Draw, *stay: ArrayLike) -> np.ndarray:
        """Call a function of `self.stay`: starts, states and durations, which are broadcast."""
        arrays = np.broadcast_arrays(*stay)
        flat = {x.name: a.flatten() for x, a in zip(self.stay, arrays, strict=False)}
        return function(values | flat)[0].reshape(arrays[0].shape)

    @cached_property
    def _rate(self) -> Function:
        rate = self.parts.law.rate(self.parts.params, self.parts.n_states, *self.stay[:2])
        return Function(self.fit.reading, [rate])

    def log_survival(
        self,
        values: Draw,
        starts: ArrayLike,
        states: ArrayLike,
        d: ArrayLike,
        residual: bool = False,
    ) -> np.ndarray:
        """Return log P(duration >= d) of stays; with `residual`, of left-censored ones."""
        if residual not in self._survival:
            parts, (start, state, length) = self.parts, self.stay
            log = parts.law.log_survival(
                parts.params, parts.n_states, start, state, length, residual
            )
            self._survival[residual] = Function(self.fit.reading, [log])
        return self.for_stays(self._survival[residual], values, starts, states, d)

    def rate(self, values: Draw, starts: ArrayLike, states: ArrayLike) -> np.ndarray:
        """Return the `mu` of stays; for a general law, their mean duration."""
        return endless(self.for_stays(self._rate, values, starts, states))

    def setting(self, conditions: Conditions) -> Setting:
        return self.held.setting(conditions)

    def mean_stays(self, settings: list[Setting], max_draws: int | None) -> np.ndarray:
        """Return the mean duration under each setting, as (draw, setting, state)."""
        return endless(self.held.under(self.parts.law.mean, settings, max_draws))

    def shifts(self, settings: list[Setting], max_draws: int | None) -> np.ndarray:
        """Return the `hazard_shift` under each setting, as (draw, setting, state)."""

        def shift(params: Params, n: int, starts: TensorVariable, states: TensorVariable) -> Any:
            table = self.parts.law.shift(params, n)
            return table[states, pt.minimum(starts, table.shape[1] - 1)]

        return self.held.under(shift, settings, max_draws)

    def hazards(self, ages: np.ndarray, max_draws: int | None) -> np.ndarray:
        """Return the chance of leaving in average conditions, as (draw, age, state)."""
        fit, n = self.fit, 2 if self.held.reads_own_row else self.fit.n_steps
        d = np.array([ages, ages + 1]).ravel()
        starts, states = np.full(d.size, n // 2), np.arange(d.size) % fit.n_states
        stays = pt.constant(starts), pt.constant(states), pt.constant(d)
        params = self.held.params_at([self.setting({})] * n)
        log = self.parts.law.log_survival(params, fit.n_states, *stays, False)
        function = Function(fit.reading, [log.reshape((2, *ages.shape))])
        with np.errstate(invalid="ignore"):
            steps = np.diff([function(values)[0] for values in fit.draws(max_draws)], axis=1)
        return -np.expm1(steps[:, 0])

    def log_effects(self, moment: Moment, max_draws: int | None) -> np.ndarray:
        """Return the effect of one unit of each covariate, as (draw, covariate, state).

        At entry that is the log ratio of mean stays; during the stay, of the odds of leaving.
        """
        contrasts, units = (self.entry, self.during)[moment].contrasts()
        average = self.setting({})
        settings = [average | contrast for contrast in contrasts]
        with np.errstate(invalid="ignore"):
            if moment is Moment.ENTRY:
                low, high = np.split(np.log(self.mean_stays(settings, max_draws)), 2, axis=1)
            else:
                low, high = np.split(self.shifts(settings, max_draws), 2, axis=1)
            return np.where(low == high, 0, high - low) / units[:, None]
