"""What the rest of the package may ask of a law of durations."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from pymc_hsmm.distributions import ops
from pymc_hsmm.kernels.stays import Stays
from pymc_hsmm.kernels.tables import NEGATIVE_BINOMIAL, NO_SHIFT

Params = Sequence[TensorVariable]
Item = TypeVar("Item")


class LawArrays(NamedTuple):
    """The fields of `Tables` that describe the law."""

    log_mu: TensorLike
    log_alpha: TensorLike
    log_pmf: TensorLike
    log_survival: TensorLike
    family: int = NEGATIVE_BINOMIAL


class Law(ABC):
    """A family of distributions on 1, 2, ..., one for each start and state.

    A law holds no model variable: its methods take `params`, which are inputs of the chain.
    `starts` and `states` are integer vectors with one entry for each stay.
    """

    kernels = ops.PLAIN

    @abstractmethod
    def batches(self, params: Params) -> list[TensorVariable]:
        """Return (rows, state) arrays that broadcast to the batch of laws; the first has its rows.

        `rows` is time, or has length 1.
        """

    def rows(self, params: Params) -> TensorVariable:
        """Return something whose first axis is that of the batch of laws."""
        return self.batches(params)[0]

    def by_row(self, params: Params) -> dict[str, TensorVariable]:
        """Return what has one row for each step, or a single one, by the user's name for it."""
        return {"`duration_dist`": self.rows(params)}

    def time_axes(self, params: Params) -> list[int | None]:
        """Return the axis of each parameter that may run over time."""
        steady = self.rows(params).type.broadcastable[0]
        return [None if steady or x.ndim < 2 else 0 for x in params]

    def split(self, items: Sequence[Item]) -> tuple[Sequence[Item], Sequence[Item]]:
        """Part one item for each parameter into those that act at entry, and during the stay."""
        return items, ()

    def shift(self, params: Params, n_states: TensorLike) -> TensorLike:
        """Return the `shift` of `Tables`."""
        return NO_SHIFT

    def rate_params(self, params: Params) -> Params:
        """Return the parameters that say how long stays are, rather than how spread."""
        return params

    def is_poisson(self, params: Params) -> TensorVariable:
        """Tell whether the stays are zero-truncated Poisson."""
        return pt.constant(False)

    def is_endless(self, params: Params) -> TensorVariable:
        """Tell for each state, or for all, whether its stays never end."""
        return pt.constant(False)

    def has_one_table(self, params: Params) -> bool:
        """Tell whether `arrays` is small at any reach: it holds no table for each start."""
        return True

    def draw_reach(self, params: Params, longest: TensorVariable) -> TensorVariable:
        """Return the `reach` of `arrays` that a draw from the prior needs."""
        return longest

    @abstractmethod
    def arrays(
        self,
        params: Params,
        n_states: TensorLike,
        reach: TensorLike,
        starts: TensorVariable | None = None,
    ) -> LawArrays:
        """Describe the law to the kernels, for stays of up to `reach` steps at least.

        With `starts`, only those rows are given.
        """

    @abstractmethod
    def neutral_arrays(
        self, params: Params, n_states: TensorLike, longest: TensorVariable
    ) -> LawArrays:
        """Describe a law of short stays that allows the same durations."""

    @abstractmethod
    def first(
        self,
        params: Params,
        n_states: TensorLike,
        starts: TensorVariable,
        lengths: TensorVariable,
        right_censored: int,
    ) -> TensorVariable:
        """Return the `first` of `Tables`, for left-censored stays seen for `lengths` at most."""

    @abstractmethod
    def score(
        self,
        params: Params,
        n_states: TensorLike,
        stays: Stays,
        lengths: TensorVariable,
        censoring: int,
    ) -> TensorVariable:
        """Return the log probability of each stay of a path, in a chain with this `censoring`."""

    @abstractmethod
    def log_survival(
        self,
        params: Params,
        n_states: TensorLike,
        starts: TensorVariable,
        states: TensorVariable,
        d: TensorVariable,
        residual: bool,
    ) -> TensorVariable:
        """Return log P(duration >= d); with `residual`, under the law of a left-censored stay."""

    @abstractmethod
    def mean(
        self, params: Params, n_states: TensorLike, starts: TensorVariable, states: TensorVariable
    ) -> TensorVariable:
        """Return the mean duration of each stay."""

    def rate(
        self, params: Params, n_states: TensorLike, starts: TensorVariable, states: TensorVariable
    ) -> TensorVariable:
        """Return the `mu` of each stay, or its mean where the law has no such parameter."""
        return self.mean(params, n_states, starts, states)


def across_states(x: TensorVariable, n_states: TensorLike) -> TensorVariable:
    """Broadcast axis 1, if the user gave one value for all states."""
    if not x.type.broadcastable[1]:
        return x
    shape = [1 if x.type.broadcastable[i] else x.shape[i] for i in range(x.ndim)]
    return pt.alloc(x, shape[0], n_states, *shape[2:])


def positions(lengths: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """Return the sequence of each step, and how many of its steps have passed, itself included."""
    sequence = pt.repeat(pt.arange(lengths.shape[0]), lengths)
    return sequence, pt.arange(lengths.sum()) + 1 - (lengths.cumsum() - lengths)[sequence]
