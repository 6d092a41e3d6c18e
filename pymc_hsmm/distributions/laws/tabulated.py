"""Any other distribution on 1, 2, ..., as a table of its logp."""

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorLike, TensorVariable

from pymc_hsmm.distributions import ops
from pymc_hsmm.distributions.laws.base import Law, LawArrays, Params, across_states, positions
from pymc_hsmm.kernels.negbinomial import COMPLETE, LEFT_CENSORED
from pymc_hsmm.kernels.stays import Stays
from pymc_hsmm.symbolic.expressions import made_by, require, substitute, take_rows

MAX_TABLE = 2 * 10**8  # entries of a (time, state, duration) table
MAX_SURVIVAL_TABLE = 5 * 10**7  # of a (stay, state, duration) one
MEAN_REACH = 4096  # durations that a mean is summed over, at the least
_UNDERFLOW = 1e-300
MASS_AT_ZERO = (
    "`duration_dist` has mass at 0 or below, but a stay lasts at least one step. Use "
    "ZeroTruncatedPoisson or ZeroTruncatedNegativeBinomial, or shift it: `1 + dist`."
)


def _index(x: TensorVariable) -> TensorVariable:
    """Hide a sum: one of PyTensor 3.4's rewrites fails loudly on an index of three terms."""
    return pt.maximum(x, 0)


def _with_finite_gradient(logp: TensorVariable, duration: TensorVariable) -> TensorVariable:
    """Guard each log(S(d) - S(d + 1)), which is how a discretised distribution is written.

    Far out in a table the difference underflows, and one such entry would make the whole gradient
    NaN, although no path uses it.
    """
    for x in ancestors([logp]):
        if made_by(x, ps.Log) and made_by(difference := x.owner.inputs[0], ps.Sub):
            if duration not in ancestors(difference.owner.inputs[:1]):
                continue  # as in log(1 - p), which PyTensor has its own ways to keep stable
            lost = pt.abs(difference) < _UNDERFLOW
            guarded = pt.switch(lost, -np.inf, pt.log(pt.switch(lost, 1.0, difference)))
            return _with_finite_gradient(
                substitute([logp], {x: guarded.astype(x.dtype)})[0], duration
            )
    return logp


class TabulatedLaw(Law):
    """`dist` is the distribution, with `placeholders` in place of the parameters."""

    def __init__(self, dist: TensorVariable, placeholders: list[TensorVariable]) -> None:
        self.placeholders = placeholders
        self.duration = pt.tensor(dtype="int64", shape=(None, *(1,) * dist.ndim))
        logp = _with_finite_gradient(pm.logp(dist, self.duration, warn_rvs=False), self.duration)
        logp = logp.dimshuffle(*["x"] * (2 - dist.ndim), *range(1, dist.ndim + 1), 0)
        self.template = logp.astype("float64")
        self.varying = not self.template.type.broadcastable[0]

    def log_pmf(self, params: Params, durations: TensorLike) -> TensorVariable:
        """Return (rows, state, duration), where the first two may be broadcast axes."""
        vector = pt.as_tensor(durations).astype("int64")
        column = vector.dimshuffle(0, *["x"] * (self.duration.ndim - 1))
        known = dict(zip(self.placeholders, params, strict=True))
        return substitute([self.template], known | {self.duration: column})[0]

    def _table(
        self,
        params: Params,
        n_states: TensorLike,
        reach: TensorLike,
        starts: TensorVariable | None = None,
    ) -> TensorVariable:
        """Return log h(1), ..., log h(reach), then the log of all the mass beyond."""
        table = self.log_pmf(params, pt.arange(-1, reach + 1))
        table = across_states(table if starts is None else take_rows(table, starts), n_states)
        table = require(table[:, :, 2:], ~(table[:, :, :2] > -np.inf), MASS_AT_ZERO)
        left = 1 - pt.exp(table).sum(axis=-1, keepdims=True)
        large = left > 1e-10
        # Subtraction has no digits left below that; continue the last two terms geometrically.
        last, before = (pt.maximum(x, -1e300) for x in (table[:, :, -1:], table[:, :, -2:-1]))
        fall = pt.minimum(last - before, -1e-6)
        small = pt.switch(last > -1e300, last + fall - pt.log1mexp(fall), -np.inf)
        beyond = pt.switch(large, pt.log(pt.switch(large, left, 1)), small)
        return pt.concatenate([table, beyond], axis=-1)

    def _row_of(self, starts: TensorVariable) -> TensorVariable:
        """Return where `_table` puts each of its `starts`."""
        return pt.arange(starts.shape[0]) if self.varying else pt.zeros_like(starts)

    def _mean_reach(
        self, params: Params, n_states: TensorLike, starts: TensorVariable
    ) -> TensorVariable:
        """Return how many durations a mean is summed over: more for long stays, if they fit."""
        probes = pt.cast(MEAN_REACH * 2 ** pt.arange(0, 10.5, 0.5), "int64")
        log_pmf = take_rows(self.log_pmf(params, probes), starts)
        needed = 1.5 * ((log_pmf + pt.log(probes) > -18) * probes).max()
        room = MAX_SURVIVAL_TABLE / (n_states * pt.maximum(starts.shape[0], 1))
        return pt.maximum(MEAN_REACH, pt.minimum(needed, room)).astype("int64")

    def _residual_life(
        self,
        params: Params,
        n_states: TensorLike,
        longest: TensorVariable,
        starts: TensorVariable,
        reach: TensorLike = MEAN_REACH,
    ) -> tuple[TensorVariable, TensorVariable]:
        """Return the log pmf and the log survival of left-censored stays."""
        table = self._table(params, n_states, 4 * longest + reach, starts)
        table = require(
            table,
            ~(table[:, :, -1] > -16),
            "`left_censored` needs the mean duration, but `duration_dist` has mass far beyond "
            "the length of the series. Use tighter priors, or ZeroTruncatedNegativeBinomial.",
        )
        survival = ops.log_tails(table)
        remaining = ops.log_tails(survival)
        log_mean = remaining[:, :, 0, None]
        return survival - log_mean, remaining - log_mean

    def batches(self, params: Params) -> list[TensorVariable]:
        return [self.log_pmf(params, pt.arange(1, 3))[:, :, 0]]

    def draw_reach(self, params: Params, longest: TensorVariable) -> TensorVariable:
        if not self.varying:
            return longest
        # Stop the table where every law has died out; the kernel raises if one has not.
        probes = pt.cast(2 ** pt.arange(0, 20, 0.5), "int64")
        log_pmf = self.log_pmf(params, probes)
        alive = (log_pmf > -40) | (log_pmf >= log_pmf.max(axis=-1, keepdims=True))
        return pt.minimum(longest, 2 * (alive * probes).max() + 32)

    def has_one_table(self, params: Params) -> bool:
        return self.rows(params).type.broadcastable[0]

    def arrays(
        self,
        params: Params,
        n_states: TensorLike,
        reach: TensorLike,
        starts: TensorVariable | None = None,
    ) -> LawArrays:
        n_rows = (
            starts.shape[0] if self.varying and starts is not None else self.rows(params).shape[0]
        )
        allowed = require(
            pt.as_tensor(reach),
            n_rows * n_states * (2 * reach + 64) <= MAX_TABLE,
            "This `duration_dist` has covariates and needs a (time, state, duration) table too "
            "large for memory. Use ZeroTruncatedNegativeBinomial, or shorter sequences.",
        )
        table = self._table(params, n_states, 2 * allowed + 64, starts)
        tails = ops.log_tails(table)
        return LawArrays(
            np.zeros((0, 0)), np.zeros(0), table[:, :, :allowed], tails[:, :, :allowed]
        )

    def neutral_arrays(
        self, params: Params, n_states: TensorLike, longest: TensorVariable
    ) -> LawArrays:
        durations = pt.arange(1, longest + 2)
        allowed = take_rows(self.log_pmf(params, durations), pt.arange(1)) > -np.inf
        allowed |= ~allowed.any(axis=-1, keepdims=True) & pt.eq(durations, durations[-1])
        log_pmf = pt.switch(allowed, -durations / 2, -np.inf) + pt.zeros((1, n_states, 1))
        return LawArrays(np.zeros((0, 0)), np.zeros(0), log_pmf, ops.log_tails(log_pmf))

    def first(
        self,
        params: Params,
        n_states: TensorLike,
        starts: TensorVariable,
        lengths: TensorVariable,
        right_censored: int,
    ) -> TensorVariable:
        log_pmf, log_survival = self._residual_life(params, n_states, lengths.max(), starts)
        sequence, age = positions(lengths)
        rows = self._row_of(starts)[sequence]
        cut = (pt.eq(age, lengths[sequence]) * right_censored)[:, None]
        at = rows, slice(None), _index(age - 1)
        return pt.switch(cut, log_survival[at], log_pmf[at]).T

    def score(
        self,
        params: Params,
        n_states: TensorLike,
        stays: Stays,
        lengths: TensorVariable,
        censoring: int,
    ) -> TensorVariable:
        table = self._table(params, n_states, 2 * stays.length.max() + 64, stays.start)
        at = self._row_of(stays.start), stays.state, stays.length - 1
        scores = pt.switch(pt.eq(stays.censoring, COMPLETE), table[at], ops.log_tails(table)[at])
        if not censoring & LEFT_CENSORED:
            return scores
        begins = lengths.cumsum() - lengths
        first = self.first(params, n_states, begins, lengths, censoring & ~LEFT_CENSORED)
        return pt.switch(
            stays.previous < 0, first[stays.state, _index(stays.start + stays.length - 1)], scores
        )

    def log_survival(
        self,
        params: Params,
        n_states: TensorLike,
        starts: TensorVariable,
        states: TensorVariable,
        d: TensorVariable,
        residual: bool,
    ) -> TensorVariable:
        distinct, which = pt.unique(starts, return_inverse=True)
        n_rows = distinct.shape[0] if self.varying else 1
        longest = require(
            d.max(),
            2.0 * n_rows * n_states * d.max() <= MAX_SURVIVAL_TABLE,
            "Stays under this `duration_dist` are too long for its table. Use "
            "ZeroTruncatedPoisson or ZeroTruncatedNegativeBinomial, which need none.",
        )
        if residual:
            reach = self._mean_reach(params, n_states, distinct)
            _, table = self._residual_life(params, n_states, longest, distinct, reach)
        else:
            table = ops.log_tails(self._table(params, n_states, 2 * longest + 64, distinct))
        return table[self._row_of(distinct)[which], states, d - 1]

    def mean(
        self, params: Params, n_states: TensorLike, starts: TensorVariable, states: TensorVariable
    ) -> TensorVariable:
        """The mean is NaN if it cannot be summed within what a table can hold."""
        reach = self._mean_reach(params, n_states, starts)
        table = self._table(params, n_states, reach, starts)
        pmf = pt.exp(table[self._row_of(starts), states])
        mean = (pmf * pt.arange(1, reach + 2)).sum(axis=1)
        return pt.switch(pmf[:, -1] < 1e-7, mean, np.nan)
