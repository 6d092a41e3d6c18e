"""The arrays that describe one hidden semi-Markov model to the kernels."""

from typing import Any, NamedTuple

import numpy as np

from pymc_hsmm.kernels.support.jit import helper

MAX_STATES = 2**15 - 1
NO_FIRST = NO_SHIFT = NO_ENTRY = np.zeros((0, 0))
NEGATIVE_BINOMIAL, GAMMA = 0, 1  # the families of durations that have a formula


class Tables(NamedTuple):
    """A chain and its evidence. An axis called `rows` has length 1 (constant) or `time`.

    Attributes
    ----------
    emission : (state, time)
        Log density of the observations of each step in each state.
    log_init : (state,)
    log_jump : (rows, state, state)
        Row t governs the jump into step t. It may include evidence: see `with_entry`.
    lengths : (sequence,)
    log_mu : (state, rows)
        Log rate of a stay of the `family` that starts at step t.
    log_alpha : (state,)
        Its log shape. In the negative binomial, +inf gives the Poisson and 0 the geometric.
    log_pmf, log_survival : (rows, state, reach)
        Any other law, as log P(duration = d) and log P(duration >= d) for d = 1, ..., reach.
        With a reach of 0, `log_mu` and `log_alpha` apply. `log_survival` must be right even
        without censoring, because it tells when a sum over ends may stop.
    first : (state, time) or (state, 0)
        If given, the log probability that step t is the last of its sequence's first stay.
        It replaces the usual law for that stay, censoring included.
    right_censored : 0-d array
        Whether the last stay of a sequence may outlast it.
    shift : (state, rows) or empty
        Added to the logit of the chance that a stay ends just before step t. Only the kernels in
        `hazard` read it, and their last stay is always censored; `dispatch` picks the kernel.
    family : 0-d array
        `NEGATIVE_BINOMIAL`, which is zero-truncated, or `GAMMA`.
    """

    emission: Any
    log_init: Any
    log_jump: Any
    lengths: Any
    log_mu: Any
    log_alpha: Any
    log_pmf: Any
    log_survival: Any
    first: Any
    right_censored: Any
    shift: Any = NO_SHIFT
    family: Any = NEGATIVE_BINOMIAL


DTYPES = [*["float64"] * 3, "int64", *["float64"] * 5, "int64", "float64", "int64"]


def as_tables(*arrays: Any) -> Tables:
    """Bring arrays to the one memory layout that the kernels are compiled for."""
    return Tables(*(contiguous(a, dtype) for a, dtype in zip(Tables(*arrays), DTYPES, strict=True)))


def with_entry(tables: Tables, entry: np.ndarray) -> Tables:
    """Weigh each jump by what the step's log density gains from being the first of its stay.

    `entry` is (state, time), or empty if there is no such gain.
    """
    if entry.size == 0:
        return tables
    return tables._replace(log_jump=contiguous(tables.log_jump + entry.T[:, None], "float64"))


def at_steps(tables: Tables, steps: np.ndarray, lengths: Any, rows: Any = None) -> Tables:
    """Make sequences of some steps, each from the start of a stay, and with a censored last one.

    The laws of stays and jumps are those of `rows`, by default the steps' own.
    """
    rows = steps if rows is None else rows

    def cut(array: np.ndarray, axis: int) -> np.ndarray:
        return np.take(array, rows, axis) if array.shape[axis] > 1 else array

    changed = tables._replace(
        emission=tables.emission[:, steps],
        log_jump=cut(tables.log_jump, 0),
        lengths=lengths,
        log_mu=cut(tables.log_mu, 1),
        log_pmf=cut(tables.log_pmf, 0),
        log_survival=cut(tables.log_survival, 0),
        first=NO_FIRST,
        right_censored=1,
        shift=cut(tables.shift, 1),
    )
    return as_tables(*changed)


def seen_from(tables: Tables, origin: int, end: int, hold: bool, begin: int = 0) -> Tables:
    """Cut the last sequence at `end`, with no emissions from step `origin` on.

    With `hold`, the law of stays and jumps remains that of the origin. It can `begin` at a later
    stay than its first.
    """
    opening = tables.emission.shape[1] - tables.lengths[-1]
    steps = np.arange(max(begin, opening), end)
    seen = at_steps(tables, steps, [steps.size], np.minimum(steps, origin) if hold else None)
    seen.emission[:, origin - steps[0] :] = 0
    if begin > opening or tables.first.size == 0:
        return seen
    first = tables.first[:, opening:end].copy()
    first[:, -1] = np.logaddexp.reduce(tables.first[:, end - 1 :], axis=1)
    return seen._replace(first=first)


def contiguous(array: Any, dtype: str) -> np.ndarray:
    """Return a writable C-ordered array, copying only if needed."""
    array = np.asarray(array, dtype, order="C")
    return array if array.flags.writeable else array.copy()


@helper
def check_lengths(lengths: np.ndarray, n_steps: int) -> None:
    """Raise unless `lengths` cuts `n_steps` into sequences."""
    covered = 0
    for length in lengths:
        if length < 1 or length > n_steps:
            covered = -1
            break
        covered += length
    if covered != n_steps or n_steps == 0:
        raise ValueError("`lengths` must be positive and add up to the length of the series.")


@helper
def check_shapes(tables: Tables) -> None:
    """Raise unless the shapes agree, so that no kernel can read out of bounds."""
    n_states, n_steps = tables.emission.shape
    check_lengths(tables.lengths, n_steps)
    if not 1 <= n_states <= MAX_STATES or tables.log_init.size != n_states:
        raise ValueError("`init_probs` needs one entry per state.")
    rows, sources, targets = tables.log_jump.shape
    if (rows != 1 and rows != n_steps) or sources != n_states or targets != n_states:
        raise ValueError("`P` must have shape (state, state) or (time, state, state).")
    if tables.log_pmf.shape[2] > 0:
        rows, columns, _ = tables.log_pmf.shape
        agree = tables.log_survival.shape == tables.log_pmf.shape
    else:
        columns, rows = tables.log_mu.shape
        agree = tables.log_alpha.size == n_states
    if (rows != 1 and rows != n_steps) or columns != n_states or not agree:
        raise ValueError("`duration_dist` must broadcast to (time, state).")
    columns, rows = tables.first.shape
    if rows != 0 and (rows != n_steps or columns != n_states):
        raise ValueError("The law of the first stay must have shape (state, time).")
    columns, rows = tables.shift.shape
    if rows != 0 and ((rows != 1 and rows != n_steps) or columns != n_states):
        raise ValueError("`hazard_shift` must broadcast to (time, state).")


@helper
def _below_infinity(values: np.ndarray) -> bool:
    fine = True
    for value in values.reshape(-1):
        fine &= value < np.inf
    return fine


@helper
def _no_nan(values: np.ndarray) -> bool:
    fine = True
    for value in values.reshape(-1):
        fine &= value >= -np.inf
    return fine


@helper
def values_are_valid(tables: Tables) -> bool:
    """Tell whether every entry is usable: no NaN, and no infinite probability."""
    return (
        _below_infinity(tables.emission)
        and _below_infinity(tables.log_init)
        and _below_infinity(tables.log_jump)
        and _below_infinity(tables.log_pmf)
        and _below_infinity(tables.log_survival)
        and _below_infinity(tables.first)
        and _no_nan(tables.log_mu)
        and _no_nan(tables.log_alpha)
        and _no_nan(tables.shift)
    )
