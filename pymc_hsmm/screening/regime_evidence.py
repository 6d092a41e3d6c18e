"""Does a column support regimes better than one state does?"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_hsmm.screening.cleaning import cleaned
from pymc_hsmm.screening.column_series import Series
from pymc_hsmm.screening.one_state import CYCLE, GIVEN, TREND, OneState, one_state, penalty
from pymc_hsmm.screening.switching import Switching, fit
from pymc_hsmm.spec.options import NoiseOptions

LEAST_VALUES, LEAST_STEPS = 4, 50  # different ones, and scored ones, for a verdict
SHORTEST_STAY = 2.5  # on average; a state of fewer steps is a kind of outlier
MAX_STATES = 4


class Evidence(NamedTuple):
    """Gains of log-likelihood less BIC's penalty, over the `rival` without regimes.

    One is for states that can differ in `levels`, the other for those of `spreads` alone.
    """

    levels: float
    spreads: float
    n_steps: int
    rival: list[str]

    @property
    def gain(self) -> float:
        return max(self.levels, self.spreads)

    @property
    def needed(self) -> float:
        """No single state is exactly right, and a long series would show it by that alone."""
        return 3 + 0.003 * self.n_steps

    @property
    def suffices(self) -> bool:
        return self.gain > self.needed

    @property
    def in_levels(self) -> bool:
        return self.levels > self.spreads + self.needed / 2


def _straightened(series: Series, low: float) -> Series:
    """Undo a skew that a plain autoregression, seen through a curved sensor, would explain.

    `low` is where the readings' own zero lies.
    """
    z, scored = series.z, ~series.opens
    options = [(z, 0 * z)]
    for side in (1, -1):
        above = side * z - (side * z).min()
        offsets = [0.03, 0.1, 0.3, 1, 3] + [z.min() - low] * int(side == 1 and low < z.min())
        for x in (above + offset for offset in offsets):
            options += [(side * np.log(x), -np.log(x)), (side * 2 * np.sqrt(x), -np.log(x) / 2)]

    def loglik(option: tuple[np.ndarray, np.ndarray]) -> float:
        values, log_slope = option
        rows = np.vstack([z**0, series._replace(z=values).lags(2)])[:, scored]
        left = values[scored] - np.linalg.lstsq(rows.T, values[scored])[0] @ rows
        return log_slope[scored].sum() - left.size * np.log(np.abs(left).mean() + 1e-300)

    best = max(options, key=loglik)[0]
    return series._replace(z=(best - best.mean()) / best.std())


def _score(model: Switching, n_states: int, extra: float) -> float:
    fitted = fit(model, n_states)
    visits = fitted.counts.sum(axis=1)
    lasting = (visits >= SHORTEST_STAY * (visits - np.diag(fitted.counts))) & (visits > 5)
    size = model.n_parameters(n_states) + extra
    return fitted.loglik - penalty(model.series) * size if lasting.sum() > 1 else -np.inf


def _with_regimes(series: Series, rival: OneState, n_states: int) -> tuple[float, float]:
    """Add states to the rival, and also try them with no memory but that of their own stay."""
    rows, heavy = rival.rows(), rival.student
    extra = sum(x.cost - len(x.rows) for x in rival.chosen)
    levels = [(Switching(series, rows[1:], rows[:1], heavy), extra)]
    known = {len(x): x for x in (rival.rows(GIVEN), rival.rows(GIVEN, TREND, CYCLE))}
    for terms in known.values():
        rest = series._replace(z=series.z - np.linalg.lstsq(terms.T, series.z)[0] @ terms)
        levels.append((Switching.of(rest, NoiseOptions(1, heavy, True)), len(terms) - 1))
    spreads, counts = Switching(series, rows, rows[:0], heavy), range(2, n_states + 1)
    return (
        max(_score(model, n, more) for model, more in levels for n in counts),
        max(_score(spreads, n, extra) for n in counts),
    )


def weigh(
    y: np.ndarray,
    lengths: ArrayLike,
    n_states: int,
    periods: Sequence[float] = (),
    given: np.ndarray | None = None,
) -> Evidence | None:
    """Set up to `n_states` regimes against one state; None if the column is too short or coarse.

    `periods` are the clock's cycles in steps, and `given` (time, term) the model's own covariates.
    """
    seen = y[~np.isnan(y)]
    if np.unique(seen).size < LEAST_VALUES or seen.size < LEAST_STEPS:
        return None
    y = cleaned(y.astype(float))
    if (~np.isnan(y)).sum() < LEAST_STEPS:
        return None
    series = _straightened(Series.of(y, lengths), -np.nanmean(y) / np.nanstd(y))
    if series.n_scored < LEAST_STEPS - 10:
        return None
    given = (np.zeros((y.size, 0)) if given is None else given)[series.steps].T
    given = (given - given.mean(axis=1, keepdims=True)) / (
        given.std(axis=1, keepdims=True) + 1e-300
    )
    sequence = np.searchsorted(np.cumsum(lengths), series.steps, side="right")
    rival = one_state(series, periods, sequence, given)
    levels, spreads = _with_regimes(series, rival, min(n_states, MAX_STATES))
    kinds = list(dict.fromkeys(x.kind for x in rival.chosen if x.kind))
    words = kinds + ["heavy tails"] * rival.student
    return Evidence(levels - rival.score, spreads - rival.score, series.n_scored, words)
