"""The fitted law of durations, at given steps or under given conditions."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_hsmm.columns.names import find_covariate
from pymc_hsmm.distributions.designs import designs_in
from pymc_hsmm.distributions.laws.base import Params
from pymc_hsmm.errors import UnsupportedModelError, warn
from pymc_hsmm.graph.evaluate import Function
from pymc_hsmm.graph.model_logp import Draw
from pymc_hsmm.graph.resizing import Moment, Resizer, covariates_of_stays
from pymc_hsmm.kernels.negbinomial import LOG_MU_LIMIT
from pymc_hsmm.posterior.covariates import Conditions, Covariates, Setting, picks
from pymc_hsmm.posterior.fit import Fit

# Takes the law's parameters, the number of states, and the starts and states of stays.
Quantity = Callable[[Params, int, TensorVariable, TensorVariable], TensorVariable]


def endless(durations: np.ndarray) -> np.ndarray:
    """Report the kernels' largest rate, that of an absorbing state, as infinite."""
    return np.where(durations > np.exp(LOG_MU_LIMIT - 1), np.inf, durations)


class DurationLaw:
    """Evaluates `duration_dist`, and any `hazard_shift`, for posterior draws."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.parts = fit.reading.parts
        self.stay = [pt.lvector(f"{name}__") for name in ("start", "state", "duration")]
        self._survival: dict[bool, Function] = {}

    @cached_property
    def entry(self) -> Covariates:
        return Covariates(self.fit, Moment.ENTRY)

    @cached_property
    def during(self) -> Covariates:
        return Covariates(self.fit, Moment.DURING)

    @cached_property
    def _arrays(self) -> dict[TensorVariable, np.ndarray]:
        return covariates_of_stays(self.fit.reading)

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

    @cached_property
    def _adjustable(self) -> tuple[Covariates, Covariates]:
        """All that conditions can hold at entry, and during the stay."""
        return Covariates(self.fit, Moment.ENTRY, every_array=True), self.during

    @cached_property
    def _cases(self) -> dict[Hashable, tuple[TensorVariable, dict[Any, int]]]:
        """The arrays that pick among cases, such as groups, with the code of each label."""
        amounts = {x for covariates in self._adjustable for x in covariates.arrays}
        own, cases = self.fit.description, {}
        for x, values in self._arrays.items():
            if own is not None and x.name == "group_index":
                cases[own.settings.group] = x, {label: k for k, label in enumerate(own.groups)}
            elif x.name and x not in amounts and values.ndim == 1:
                cases[x.name] = x, {k: k for k in np.unique(values).tolist()}
        return cases

    @cached_property
    def _names(self) -> list[Hashable]:
        """What conditions may name: all covariates, be it those of the emissions or the jumps."""
        model, own = self.fit.model, self.fit.description
        names = [name for covariates in self._adjustable for name in covariates.names]
        if own is not None:
            names += own.covariates
        else:
            used = set(ancestors(self.parts.params))
            designs = designs_in(model.basic_RVs)
            names += [name for x, d in designs.items() if x not in used for name in d.covariates]
            idle = set(ancestors(model.basic_RVs)) - used - {*designs}
            names += [x.name for x in model.data_vars if x in idle]
        return list(dict.fromkeys([*names, *self._cases]))

    def setting(self, conditions: Conditions) -> Setting:
        """Hold covariates, given in their own units, throughout a stay; the rest at their mean."""
        conditions = {find_covariate(name, self._names): x for name, x in conditions.items()}
        entry, during = (covariates.setting(conditions) for covariates in self._adjustable)
        result = during | entry
        for x in entry.keys() & during.keys():  # its columns may have other names at each moment
            result[x] = np.where(during[x] == self.during.setting({})[x], entry[x], during[x])
        for name in conditions.keys() & self._cases.keys():
            x, codes = self._cases[name]
            if conditions[name] not in codes:
                raise ValueError(f"{name!r} is {conditions[name]!r}, not one of {list(codes)}.")
            result[x] = np.array(codes[conditions[name]], x.dtype)
        return result

    def _params_at(self, settings: list[Setting]) -> Params:
        """Return the law's parameters over a series with these rows."""
        fit, parts = self.fit, self.parts

        def steady(x: TensorVariable, values: np.ndarray) -> np.ndarray:
            if x in settings[0]:
                return np.array([setting[x] for setting in settings])
            if len(values) == 1 and x not in self._arrays:
                return values
            if fit.description is not None and x.name == "group_index":
                typical = np.array(-1, values.dtype)  # the population
            elif values.dtype.kind == "f" or not picks(x, parts.params):
                typical = values.mean(axis=0)
            else:
                typical = values[-1]
                if (values != typical).any():
                    name = f"`{x.name}`" if x.name else "An index of the stays"
                    warn(f"{name} picks among cases, so it has no mean, and is held at {typical}.")
            return np.array(np.broadcast_to(typical, (len(settings), *values.shape[1:])))

        return fit.reading.express(Resizer(fit.reading, len(settings), steady).law_params())

    def _function(
        self, quantity: Quantity, settings: list[Setting], starts: np.ndarray
    ) -> Function:
        """Evaluate a quantity for stays from some of these rows, as (start, state, ...)."""
        n = self.fit.n_states
        stays = np.repeat(starts, n), np.tile(np.arange(n), len(starts))
        try:
            found = quantity(self._params_at(settings), n, *map(pt.constant, stays))
        except (TypeError, IndexError, AssertionError, NotImplementedError) as error:
            raise UnsupportedModelError(
                f"`duration_dist` cannot be evaluated at other covariates: {error}"
            ) from error
        return Function(self.fit.reading, [found.reshape((len(starts), n))])

    @cached_property
    def _reads_own_row(self) -> bool:
        """Whether each stay's law follows from its row alone, with no lag or trend in the graph."""
        fit, mean = self.fit, self.parts.law.mean
        if fit.description is not None or (not self._arrays and fit.n_steps < 3):
            return True
        steps = np.linspace(0, fit.n_steps - 1, min(fit.n_steps, 50)).astype(int)
        arrays = self._adjustable[0].arrays | self.during.arrays
        settings = [{x: values[t].astype(float) for x, values in arrays.items()} for t in steps]
        values, starts = next(fit.draws(1)), np.arange(len(steps))
        try:
            forward = self._function(mean, settings, starts)(values)[0]
            backward = self._function(mean, settings[::-1], starts)(values)[0]
        except (ValueError, IndexError):
            return False
        return np.allclose(forward, backward[::-1], equal_nan=True)

    def _under(
        self, quantity: Quantity, settings: list[Setting], max_draws: int | None
    ) -> np.ndarray:
        """Evaluate a quantity under each setting, as (draw, setting, state)."""
        n_steps = self.fit.n_steps
        if self._reads_own_row:  # a single row would broadcast
            starts = np.arange(len(settings))
            functions = [self._function(quantity, [*settings, settings[-1]], starts)]
        else:  # hold each row throughout
            middle = np.array([n_steps // 2])
            functions = [self._function(quantity, [x] * n_steps, middle) for x in settings]
        draws = self.fit.draws(max_draws)
        return np.array([np.concatenate([f(x)[0] for f in functions]) for x in draws])

    def mean_stays(self, settings: list[Setting], max_draws: int | None) -> np.ndarray:
        """Return the mean duration under each setting, as (draw, setting, state)."""
        return endless(self._under(self.parts.law.mean, settings, max_draws))

    def shifts(self, settings: list[Setting], max_draws: int | None) -> np.ndarray:
        """Return the `hazard_shift` under each setting, as (draw, setting, state)."""

        def shift(params: Params, n: int, starts: TensorVariable, states: TensorVariable) -> Any:
            table = self.parts.law.shift(params, n)
            return table[states, pt.minimum(starts, table.shape[1] - 1)]

        return self._under(shift, settings, max_draws)

    def hazards(self, ages: np.ndarray, max_draws: int | None) -> np.ndarray:
        """Return the chance of leaving in average conditions, as (draw, age, state)."""
        fit, n = self.fit, 2 if self._reads_own_row else self.fit.n_steps
        d = np.array([ages, ages + 1]).ravel()
        starts, states = np.full(d.size, n // 2), np.arange(d.size) % fit.n_states
        stays = pt.constant(starts), pt.constant(states), pt.constant(d)
        params = self._params_at([self.setting({})] * n)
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
