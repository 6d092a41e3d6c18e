"""The stays or the jumps of a fit, with its covariates and groups held at given values."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_hsmm.columns.names import find_covariate, label_number
from pymc_hsmm.distributions.designs import designs_in
from pymc_hsmm.distributions.laws.base import Params
from pymc_hsmm.errors import UnsupportedModelError, warn
from pymc_hsmm.graph.evaluate import Function
from pymc_hsmm.graph.resizing import Moment, Resizer, covariates_of_stays
from pymc_hsmm.posterior.covariates import Conditions, Covariates, Setting, picks
from pymc_hsmm.posterior.fit import Fit

# Takes the chain's parameters, the number of states, and the starts and states of stays.
Quantity = Callable[[Params, int, TensorVariable, TensorVariable], TensorVariable]
Case = tuple[Sequence[TensorVariable], Mapping[Any, int]]  # index arrays, and each label's code


class Held:
    """Evaluates the law of durations under conditions, or with `jumps` the matrix `P`.

    `probe` is a quantity that tells whether a step's parameters follow from its own row alone.
    """

    def __init__(self, fit: Fit, probe: Quantity, jumps: bool = False) -> None:
        self.fit, self.probe = fit, probe
        self.moment = Moment.JUMP if jumps else None
        self.own = [Moment.JUMP] if jumps else [Moment.ENTRY, Moment.DURING]
        self.params = [fit.reading.parts.P] if jumps else fit.reading.parts.params
        self._covariates: dict[Moment, Covariates] = {}

    def covariates(self, moment: Moment) -> Covariates:
        if moment not in self._covariates:
            self._covariates[moment] = Covariates(self.fit, moment)
        return self._covariates[moment]

    @cached_property
    def _arrays(self) -> dict[TensorVariable, np.ndarray]:
        return covariates_of_stays(self.fit.reading, self.moment)

    @cached_property
    def cases(self) -> dict[Hashable, Case]:
        """What picks among cases: the groups by their labels, and any index by its numbers."""
        amounts = {x for moment in self.own for x in self.covariates(moment).arrays}
        cases: dict[Hashable, Case] = {
            x.name: ([x], {k: k for k in np.unique(values).tolist()})
            for x, values in self._arrays.items()
            if x.name and x not in amounts and values.ndim == 1 and self.fit.description is None
        }
        for kind in self.fit.groupings:
            codes = {label: k for k, label in enumerate(kind.labels)}
            numbers = cases[kind.name][1] if kind.name in cases else {}
            cases[kind.name] = kind.arrays, {**numbers, **codes}
        return cases

    @cached_property
    def _names(self) -> list[Hashable]:
        """What conditions may name: all covariates, even those that act elsewhere in the model."""
        model, own = self.fit.model, self.fit.description
        names = [name for moment in Moment for name in self.covariates(moment).names]
        if own is not None:
            names += own.covariates
        else:
            used = set(ancestors(self.params))
            designs = designs_in(model.basic_RVs)
            names += [name for x, d in designs.items() if x not in used for name in d.covariates]
            idle = set(ancestors(model.basic_RVs)) - used - {*designs}
            names += [x.name for x in model.data_vars if x in idle]
        return list(dict.fromkeys([*names, *self.cases]))

    def setting(self, conditions: Conditions) -> Setting:
        """Hold covariates, given in their own units, throughout a stay; the rest at their mean."""
        conditions = {find_covariate(name, self._names): x for name, x in conditions.items()}
        result: Setting = {}
        for covariates in map(self.covariates, self.own):
            for x, row in covariates.setting(conditions).items():
                if x in result:  # its columns may have other names at each moment
                    row = np.where(row == covariates.setting({})[x], result[x], row)
                result[x] = row
        chosen: dict[TensorVariable, tuple[Hashable, int]] = {}
        for name in (name for name in conditions if name in self.cases):
            arrays, codes = self.cases[name]
            if (place := label_number(conditions[name], list(codes))) is None:
                raise ValueError(f"{name!r} is {conditions[name]!r}, not one of {list(codes)}.")
            code = list(codes.values())[place]
            for x in arrays:
                if (other := chosen.setdefault(x, (name, code)))[1] != code:
                    raise ValueError(
                        f"The conditions {other[0]!r} and {name!r} contradict each other."
                    )
            result |= {x: np.full((1,) * (x.ndim - 1), code, x.dtype) for x in arrays}
        return result

    def _typical(self, x: TensorVariable, values: np.ndarray) -> np.ndarray:
        if self.fit.description is not None and x.name == "group_index":
            return np.array(-1, values.dtype)  # the population
        if values.dtype.kind == "f" or not picks(x, self.params):
            return values.mean(axis=0)
        if (values != values[-1]).any():
            name = f"`{x.name}`" if x.name else "An index of the stays"
            text = (
                f"{name} is an index of categories, so it has no mean, and is held at {values[-1]}."
            )
            for kind in (kind for kind in self.fit.groupings if x in kind.arrays):
                label = kind.labels[int(np.ravel(values[-1])[0])]
                text += (
                    f" So this is for the {kind.name} {label!r}. In `exit_times` and similar "
                    "functions, "
                )
                text += f"name one as in conditions={{{kind.name!r}: {label!r}}}."
            warn(text)
        return values[-1]

    def params_at(self, settings: list[Setting]) -> Params:
        """Return the parameters over a series with these rows."""

        def steady(x: TensorVariable, values: np.ndarray) -> np.ndarray:
            if all(x in setting for setting in settings):
                return np.array([setting[x] for setting in settings])
            if len(values) == 1 and x not in self._arrays:
                return values
            typical = np.broadcast_to(self._typical(x, values), values.shape[1:])
            return np.array([setting.get(x, typical) for setting in settings])

        reading = self.fit.reading
        return reading.express(Resizer(reading, len(settings), steady).law_params(self.moment))

    def _function(
        self, quantity: Quantity, settings: list[Setting], starts: np.ndarray
    ) -> Function:
        """Evaluate a quantity for stays from some of these rows, as (start, state, ...)."""
        n = self.fit.n_states
        stays = np.repeat(starts, n), np.tile(np.arange(n), len(starts))
        try:
            found = quantity(self.params_at(settings), n, *map(pt.constant, stays))
        except (TypeError, IndexError, AssertionError, NotImplementedError) as error:
            name = "P" if self.moment is Moment.JUMP else "duration_dist"
            raise UnsupportedModelError(
                f"`{name}` cannot be evaluated at other covariates: {error}"
            ) from error
        return Function(self.fit.reading, [found.reshape((len(starts), *[n] * found.ndim))])

    @cached_property
    def reads_own_row(self) -> bool:
        """Whether a step's parameters follow from its row alone, with no lag or trend."""
        fit = self.fit
        if fit.description is not None or (not self._arrays and fit.n_steps < 3):
            return True
        steps = np.linspace(0, fit.n_steps - 1, min(fit.n_steps, 50)).astype(int)
        arrays = {x: a for moment in self.own for x, a in self.covariates(moment).arrays.items()}
        settings = [{x: values[t].astype(float) for x, values in arrays.items()} for t in steps]
        groups = {
            x: self._arrays[x][-1]
            for kind in fit.groupings
            for x in kind.arrays
            if x in self._arrays
        }
        settings = [setting | groups for setting in settings]
        values, starts = next(fit.draws(1)), np.arange(len(steps))
        try:
            forward = self._function(self.probe, settings, starts)(values)[0]
            backward = self._function(self.probe, settings[::-1], starts)(values)[0]
        except (ValueError, IndexError):
            return False
        return np.allclose(forward, backward[::-1], equal_nan=True)

    def under(
        self, quantity: Quantity, settings: list[Setting], max_draws: int | None
    ) -> np.ndarray:
        """Evaluate a quantity under each setting, as (draw, setting, state, ...)."""
        n_steps = self.fit.n_steps
        if self.reads_own_row:  # a single row would broadcast
            starts = np.arange(len(settings))
            functions = [self._function(quantity, [*settings, settings[-1]], starts)]
        else:  # hold each row throughout
            middle = np.array([n_steps // 2])
            functions = [self._function(quantity, [x] * n_steps, middle) for x in settings]
        draws = self.fit.draws(max_draws)
        return np.array([np.concatenate([f(x)[0] for f in functions]) for x in draws])
