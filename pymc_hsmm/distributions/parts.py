"""The pieces of a chain, and the expressions built from them."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor import TensorVariable

from pymc_hsmm.distributions import ops
from pymc_hsmm.distributions.laws.base import Law
from pymc_hsmm.kernels.negbinomial import LEFT_CENSORED, RIGHT_CENSORED
from pymc_hsmm.kernels.stays import Stays
from pymc_hsmm.kernels.tables import NO_FIRST, NO_SHIFT, Tables
from pymc_hsmm.symbolic.expressions import require, safe_log, take_rows


@dataclass(frozen=True)
class Parts:
    """A chain's inputs by name.

    `P` is (rows, state, state). `known` is empty, or holds a label or -1 for each step.
    """

    law: Law
    censoring: int
    P: TensorVariable
    init: TensorVariable
    lengths: TensorVariable
    known: TensorVariable
    params: tuple[TensorVariable, ...]

    @property
    def n_states(self) -> TensorVariable:
        return self.P.shape[-1]

    @property
    def has_known(self) -> bool:
        return self.known.type.shape != (0,)

    @property
    def rate_params(self) -> list[TensorVariable]:
        return list(self.law.rate_params(self.params))

    @property
    def by_row(self) -> dict[str, TensorVariable]:
        """What has one row for each step, or a single one, by the user's name for it."""
        return self.law.by_row(self.params) | {"`P`": self.P}

    def valid_probabilities(self) -> TensorVariable:
        """Tell whether `P` and `init` are what they must be."""
        rows = self.P.sum(axis=-1)
        # The chain allows a row of zeros for an absorbing state alone.
        sums = pt.concatenate([(rows + pt.eq(rows, 0)).ravel(), self.init.sum(keepdims=True)])
        diagonal = self.P * pt.eye(self.n_states)
        signs = (self.P >= 0).all() & (self.init >= 0).all()
        return (pt.abs(sums - 1) < 1e-6).all() & pt.eq(diagonal, 0).all() & signs

    def _fits_series(self, value: TensorVariable, n_steps: TensorVariable) -> TensorVariable:
        for name, x in self.by_row.items():
            if not x.type.broadcastable[0]:
                message = f"{name} must have one row for each step of the series."
                value = require(value, pt.eq(x.shape[0], n_steps), message)
        return value

    def respect_known(self, emission: TensorVariable) -> TensorVariable:
        """Rule out, in a (state, time) table, the states that contradict a known one."""
        if not self.has_known:
            return emission
        allowed = (self.known < 0) | pt.eq(self.known, pt.arange(self.n_states)[:, None])
        return pt.switch(allowed, emission, -np.inf)

    def first(self, censored: int) -> TensorVariable:
        """Return the law of the first stays, if they have their own."""
        if not self.censoring & LEFT_CENSORED:
            return NO_FIRST
        starts = self.lengths.cumsum() - self.lengths
        return self.law.first(self.params, self.n_states, starts, self.lengths, censored)

    def tables(
        self,
        emission: TensorVariable | None = None,
        reach: TensorVariable | None = None,
        censored: int | None = None,
    ) -> Tables:
        """Return the kernels' arrays for a (state, time) `emission`, by default no evidence."""
        if emission is None:
            emission = pt.zeros((self.n_states, self.lengths.sum()))
        if censored is None:
            censored = self.censoring & RIGHT_CENSORED
        reach = self.lengths.max() if reach is None else reach
        chain = [self.respect_known(emission), safe_log(self.init), safe_log(self.P)]
        lengths = self._fits_series(self.lengths, self.lengths.sum())
        law = self.law.arrays(self.params, self.n_states, reach)
        shift = self.law.shift(self.params, self.n_states)
        *arrays, family = law
        return Tables._make(
            [*chain, lengths, *arrays, self.first(censored), censored, shift, family]
        )

    def neutral_tables(self) -> Tables:
        """Return a chain that allows the same paths, whatever the parameters' values are."""
        law = self.law.neutral_arrays(self.params, self.n_states, self.lengths.max())
        emission = self.respect_known(pt.zeros((self.n_states, self.lengths.sum())))
        chain = [emission, *(pt.switch(x > 0, 0.0, -np.inf) for x in (self.init, self.P))]
        censored = self.censoring & RIGHT_CENSORED
        *arrays, family = law
        return Tables._make([*chain, self.lengths, *arrays, NO_FIRST, censored, NO_SHIFT, family])

    def draw(self, seed: TensorVariable) -> TensorVariable:
        """Draw a path from the prior, given the known states."""
        if self.has_known:
            return self.law.kernels.conditioned_path(seed, *self.tables())
        reach = self.law.draw_reach(self.params, self.lengths.max())
        return self.law.kernels.prior_path(seed, *self.tables(reach=reach, censored=RIGHT_CENSORED))

    def logp(self, path: TensorVariable) -> TensorVariable:
        """Return the log probability of one path."""
        labels = pt.clip(path, -1, 2**15 - 1) if path.dtype != "int16" else path
        lengths = self._fits_series(self.lengths, path.shape[0])
        rows = ops.find_stays(labels, lengths, self.censoring)
        found = Stays(*(rows[i] for i in range(len(Stays._fields))))
        starts = found.start
        states, previous = (pt.clip(x, 0, self.n_states - 1) for x in (found.state, found.previous))
        possible = pt.eq(states, found.state).all()
        if self.has_known:
            possible &= ((self.known < 0) | pt.eq(self.known, path)).all()

        jumps = take_rows(self.P, starts)
        rows = 0 if jumps.type.broadcastable[0] else pt.arange(starts.shape[0])
        jumps = jumps.ravel()[(rows * self.n_states + previous) * self.n_states + states]
        entries = pt.switch(found.previous < 0, self.init[states], jumps)
        stays = found._replace(state=states)
        scores = self.law.score(self.params, self.n_states, stays, self.lengths, self.censoring)
        order = check_parameters(
            pt.switch(possible, safe_log(entries).sum(), -np.inf),
            self.valid_probabilities(),
            msg="P has a zero diagonal, and its rows and init_probs sum to 1",
        )
        # As a plain sum, one term cancels from a Metropolis ratio and is never computed.
        return order + scores.sum()
