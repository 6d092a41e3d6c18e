"""Negative binomial, Poisson, geometric and gamma stays: the kernels know their formulas."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor import TensorLike, TensorVariable
from scipy import special

from pymc_hsmm.distributions import ops
from pymc_hsmm.distributions.laws.base import Law, LawArrays, Params, across_states, positions
from pymc_hsmm.interrupts import uninterrupted
from pymc_hsmm.kernels import negbinomial, stay_families
from pymc_hsmm.kernels.negbinomial import LEFT_CENSORED, RIGHT_CENSORED
from pymc_hsmm.kernels.stays import Stays
from pymc_hsmm.kernels.tables import NEGATIVE_BINOMIAL
from pymc_hsmm.symbolic.expressions import take_rows

_NO_TABLE = np.zeros((0, 0, 0))
_LONG = 1000  # steps. The kernel's sums grow with the duration, and SciPy's expansions do not.


def _at_least(d: np.ndarray, mu: np.ndarray, alpha: np.ndarray, extra: int = 0) -> np.ndarray:
    """Return P(count >= d) before truncation; `extra` is added to the shape at the same odds."""
    odds = mu / alpha
    spread = np.where(
        odds < 1,
        special.betainc(d, alpha + extra, odds / (1 + odds)),
        special.betaincc(alpha + extra, d, 1 / (1 + odds)),
    )
    return np.where(np.log(alpha) > negbinomial.LOG_ALPHA_LIMIT, special.gammainc(d, mu), spread)


def _long_log_survival(
    log_mu: np.ndarray, log_alpha: np.ndarray, d: np.ndarray, residual: np.ndarray
) -> np.ndarray:
    mu = np.exp(np.minimum(log_mu, negbinomial.LOG_MU_LIMIT))
    alpha = np.exp(log_alpha)
    tail = _at_least(d, mu, alpha)
    if residual.any():  # the mean excess over d - 1, by the size-biased law, over the mean
        return np.log(_at_least(d - 1, mu, alpha, extra=1) - (d - 1) / mu * tail)
    return np.log(tail / _at_least(np.ones(1), mu, alpha))


class _LogSurvival(Op):
    """`ops.score_stays` of censored negative binomial stays, at a cost free of their length."""

    __props__ = ()

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [pt.dvector()])

    @uninterrupted
    def perform(self, node: Apply, inputs: Any, storage: Any) -> None:
        log_mu, log_alpha, d, residual = inputs
        result = np.full(d.shape, np.nan)
        long = d > _LONG
        with np.errstate(all="ignore"):
            result[long] = _long_log_survival(
                log_mu[long], log_alpha[long], 1.0 * d[long], residual
            )
        rest = ~(result > -600)  # SciPy underflows far in the tail, where the kernel is quick
        code = np.full(rest.sum(), RIGHT_CENSORED | LEFT_CENSORED * int(residual))
        stays = log_mu[rest], log_alpha[rest], d[rest], code
        result[rest] = stay_families.score_stays(*stays, np.array(NEGATIVE_BINOMIAL))
        storage[0][0] = result


def _pick(
    params: Params, n_states: TensorLike, starts: TensorVariable, states: TensorVariable
) -> list[TensorVariable]:
    """Return x[starts, states] for each parameter, computing no other row."""
    picked = []
    for x in params:
        rows = across_states(take_rows(x, starts), n_states)
        if x.type.broadcastable[0]:
            picked.append(rows[0][states])
        else:  # one flat index runs in C, and a pair of indices in Python
            picked.append(rows.ravel()[pt.arange(starts.shape[0]) * rows.shape[1] + states])
    return picked


class FormulaLaw(Law):
    """The parameters are log mu (rows, state) and log alpha (1, state), infinite for Poisson."""

    def __init__(self, family: int = NEGATIVE_BINOMIAL) -> None:
        self.family = family

    def batches(self, params: Params) -> list[TensorVariable]:
        return list(params)

    def rate_params(self, params: Params) -> Params:
        log_mu, _ = params
        return [log_mu]

    def is_poisson(self, params: Params) -> TensorVariable:
        _, log_alpha = params
        return pt.isinf(log_alpha).all() & np.array(self.family == NEGATIVE_BINOMIAL)

    def is_endless(self, params: Params) -> TensorVariable:
        log_mu, _ = params
        return (log_mu >= negbinomial.LOG_MU_LIMIT).all(axis=0)

    def arrays(
        self,
        params: Params,
        n_states: TensorLike,
        reach: TensorLike,
        starts: TensorVariable | None = None,
    ) -> LawArrays:
        params = params if starts is None else [take_rows(x, starts) for x in params]
        log_mu, log_alpha = (across_states(x, n_states) for x in params)
        return LawArrays(log_mu.T, log_alpha[0], _NO_TABLE, _NO_TABLE, self.family)

    def neutral_arrays(
        self, params: Params, n_states: TensorLike, longest: TensorVariable
    ) -> LawArrays:
        log_mu = pt.full((n_states, 1), 2.0)
        return LawArrays(log_mu, pt.full((n_states,), np.inf), _NO_TABLE, _NO_TABLE)

    def first(
        self,
        params: Params,
        n_states: TensorLike,
        starts: TensorVariable,
        lengths: TensorVariable,
        right_censored: int,
    ) -> TensorVariable:
        sequence, age = positions(lengths)
        code = LEFT_CENSORED + pt.eq(age, lengths[sequence]) * right_censored
        starts, age, code = (pt.tile(x, n_states) for x in (starts[sequence], age, code))
        states = pt.repeat(pt.arange(n_states), lengths.sum())
        log_mu, log_alpha = (across_states(x, n_states) for x in params)
        rows = 0 if log_mu.type.broadcastable[0] else starts
        scores = ops.score_stays(log_mu[rows, states], log_alpha[0, states], age, code, self.family)
        return scores.reshape((n_states, -1))

    def score(
        self,
        params: Params,
        n_states: TensorLike,
        stays: Stays,
        lengths: TensorVariable,
        censoring: int,
    ) -> TensorVariable:
        picked = _pick(params, n_states, stays.start, stays.state)
        return ops.score_stays(*picked, stays.length, stays.censoring, self.family)

    def log_survival(
        self,
        params: Params,
        n_states: TensorLike,
        starts: TensorVariable,
        states: TensorVariable,
        d: TensorVariable,
        residual: bool,
    ) -> TensorVariable:
        picked = _pick(params, n_states, starts, states)
        if self.family == NEGATIVE_BINOMIAL:
            return _LogSurvival()(*picked, d, pt.constant(residual))
        code = pt.full_like(d, RIGHT_CENSORED | LEFT_CENSORED * residual)
        return ops.score_stays(*picked, d, code, self.family)

    def mean(
        self, params: Params, n_states: TensorLike, starts: TensorVariable, states: TensorVariable
    ) -> TensorVariable:
        ones = pt.ones_like(starts)  # the residual-life law gives one step the chance 1 / mean
        picked = _pick(params, n_states, starts, states)
        return pt.exp(-ops.score_stays(*picked, ones, LEFT_CENSORED * ones, self.family))

    def rate(
        self, params: Params, n_states: TensorLike, starts: TensorVariable, states: TensorVariable
    ) -> TensorVariable:
        [log_mu] = _pick(self.rate_params(params), n_states, starts, states)
        return pt.exp(log_mu)
