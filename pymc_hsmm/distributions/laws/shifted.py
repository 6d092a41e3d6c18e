"""Any law, with the logit of its chance of leaving shifted at every step."""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from pymc_hsmm.distributions import ops
from pymc_hsmm.distributions.laws.base import Item, Law, LawArrays, Params, across_states
from pymc_hsmm.kernels.negbinomial import LEFT_CENSORED, RIGHT_CENSORED
from pymc_hsmm.kernels.stays import Stays
from pymc_hsmm.kernels.tables import NO_FIRST

REACH = 2**14  # ages up to which a table is worked out for forecasts; its last hazard then goes on


class ShiftedLaw(Law):
    """The parameters are those of `base`, then the shift as (rows, state)."""

    kernels = ops.SHIFTED

    def __init__(self, base: Law) -> None:
        self.base = base

    def split(self, items: Sequence[Item]) -> tuple[Sequence[Item], Sequence[Item]]:
        return items[:-1], items[-1:]

    def batches(self, params: Params) -> list[TensorVariable]:
        return self.base.batches(params[:-1])

    def by_row(self, params: Params) -> dict[str, TensorVariable]:
        return self.base.by_row(params[:-1]) | {"`hazard_shift`": params[-1]}

    def time_axes(self, params: Params) -> list[int | None]:
        return [*self.base.time_axes(params[:-1]), None if params[-1].type.broadcastable[0] else 0]

    def shift(self, params: Params, n_states: TensorLike) -> TensorVariable:
        return across_states(params[-1], n_states).T

    def rate_params(self, params: Params) -> Params:
        return [*self.base.rate_params(params[:-1]), params[-1]]

    def is_poisson(self, params: Params) -> TensorVariable:
        return self.base.is_poisson(params[:-1])

    def has_one_table(self, params: Params) -> bool:
        return self.base.has_one_table(params[:-1])

    def is_endless(self, params: Params) -> TensorVariable:
        return self.base.is_endless(params[:-1])

    def arrays(
        self,
        params: Params,
        n_states: TensorLike,
        reach: TensorLike,
        starts: TensorVariable | None = None,
    ) -> LawArrays:
        return self.base.arrays(params[:-1], n_states, reach, starts)

    def neutral_arrays(
        self, params: Params, n_states: TensorLike, longest: TensorVariable
    ) -> LawArrays:
        return self.base.neutral_arrays(params[:-1], n_states, longest)

    def first(
        self,
        params: Params,
        n_states: TensorLike,
        starts: TensorVariable,
        lengths: TensorVariable,
        right_censored: int,
    ) -> TensorVariable:
        return self.base.first(params[:-1], n_states, starts, lengths, right_censored)

    def score(
        self,
        params: Params,
        n_states: TensorLike,
        stays: Stays,
        lengths: TensorVariable,
        censoring: int,
    ) -> TensorVariable:
        """The stays come as one sum."""
        first = NO_FIRST
        if censoring & LEFT_CENSORED:
            [own] = pt.nonzero(stays.previous < 0)
            seen = stays.length[own] + 1
            first = self.first(params, n_states, stays.start[own], seen, RIGHT_CENSORED)
        law = self.arrays(params, n_states, stays.length.max() + 1, stays.start)
        found = stays.start, stays.state, stays.length, stays.censoring
        return ops.shifted_logp(*found, *law, self.shift(params, n_states), first)[0]

    def log_survival(
        self,
        params: Params,
        n_states: TensorLike,
        starts: TensorVariable,
        states: TensorVariable,
        d: TensorVariable,
        residual: bool,
    ) -> TensorVariable:
        """The stays meet the shifts of the series, and past its end the last of those."""
        distinct, rows = pt.unique(starts, return_inverse=True)
        reach, first = pt.minimum(d.max() + 1, REACH), NO_FIRST
        if residual:
            seen = pt.full_like(distinct, reach)
            first = self.first(params, n_states, distinct, seen, RIGHT_CENSORED)
        law = self.arrays(params, n_states, reach, distinct)
        order = pt.argsort((rows * n_states + states) * 2**24 + pt.minimum(d, 2**24 - 1))
        asked = (x[order] for x in (rows, starts, states, d))
        found = ops.shifted_log_survival(*asked, *law, self.shift(params, n_states), first)
        return found[pt.argsort(order)]

    def mean(
        self, params: Params, n_states: TensorLike, starts: TensorVariable, states: TensorVariable
    ) -> TensorVariable:
        """Each stay keeps the shift of its start."""
        law = self.arrays(params, n_states, REACH // 4, starts)
        return ops.shifted_mean(starts, states, *law, self.shift(params, n_states))

    def rate(
        self, params: Params, n_states: TensorLike, starts: TensorVariable, states: TensorVariable
    ) -> TensorVariable:
        return self.base.rate(params[:-1], n_states, starts, states)
