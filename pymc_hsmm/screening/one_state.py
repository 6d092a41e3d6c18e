"""The best account of a column without regimes: memory, trends, cycles and odd shocks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from pymc_hsmm.screening.column_series import Series
from pymc_hsmm.screening.switching import Switching, fit, log_density

_LAGS = [(0, 1), (1, 2), (2, 4), (4, 8), (8, 16)]
_FADINGS = (0.4, 0.65, 0.8, 0.9, 0.97)  # a fading average stands for slow change under noise
_MAX_SEQUENCES = 50  # that can each have a spread of their own
MEMORY, TREND, CYCLE, GIVEN = "autocorrelation", "a trend", "a cycle", "its covariates"


class Terms(NamedTuple):
    """Regressors, (term, time), that are taken together or not at all, and what they `cost`."""

    kind: str
    rows: np.ndarray
    cost: float


class OneState(NamedTuple):
    """The `chosen` terms, and the log-likelihood less BIC's penalty with the best shocks."""

    chosen: list[Terms]
    student: bool
    score: float

    def rows(self, *kinds: str) -> np.ndarray:
        """Return the constant, and the terms of these kinds; by default of all."""
        return np.vstack([x.rows for x in self.chosen if x.kind in ("", *kinds) or not kinds])


def penalty(series: Series) -> float:
    """Return what BIC charges for a parameter, in units of the log-likelihood."""
    return 0.5 * np.log(series.n_scored)


def _waves(steps: np.ndarray, period: float, orders: Sequence[int]) -> np.ndarray:
    angles = 2 * np.pi / period * np.array([k for k in orders if 2 * k <= period])[:, None] * steps
    return np.vstack([np.sin(angles), np.cos(angles)])


def _strongest_period(series: Series) -> float:
    """Return the period that stands out most from the series' own memory."""
    lags = series.lags(2)
    shocks = np.zeros(series.steps[-1] + 1)
    shocks[series.steps] = series.z - np.linalg.lstsq(lags.T, series.z)[0] @ lags
    power = np.abs(np.fft.rfft(shocks, 16 * shocks.size))
    return 16 * shocks.size / (32 + power[32:].argmax())  # of two cycles at least


def _candidates(series: Series, periods: Sequence[float], sequence: np.ndarray) -> list[Terms]:
    lags, steps, n = series.lags(_LAGS[-1][1]), series.steps, series.z.size
    found = [Terms(MEMORY, lags[a:b], b - a) for a, b in _LAGS if 10 * b < n]
    found += [Terms(MEMORY, lfilter([1 - x], [1, -x], lags[:1]), 1.5) for x in _FADINGS]
    trend = np.polynomial.legendre.legvander(2 * steps / steps[-1] - 1, 5).T
    found += [Terms(TREND, trend[a:b], b - a) for a, b in [(1, 2), (2, 4), (4, 6)]]
    for period, search in [*((x, 0) for x in periods), (_strongest_period(series), 2)]:
        for orders in ([1], [2, 3], [4, 5, 6]):
            if len(waves := _waves(steps, period, orders)):
                found.append(Terms(CYCLE, waves, len(waves) + search * (orders == [1])))
    if (n_sequences := np.unique(sequence).size) > 1:
        levels = np.bincount(sequence, series.z) / np.maximum(np.bincount(sequence), 1)
        found.append(Terms("a level for each sequence", levels[sequence][None], n_sequences - 1))
    return found


def _selected(series: Series, fixed: list[Terms], free: list[Terms]) -> list[Terms]:
    """Add or drop one set of terms at a time, while that improves the BIC under Normal shocks."""
    sets, scored = [*fixed, *free], ~series.opens
    rows = np.vstack([*(x.rows for x in sets), series.z])[:, scored]
    gram = rows @ rows.T
    owner = np.repeat(np.arange(len(sets)), [len(x.rows) for x in sets])
    costs = penalty(series) * np.array([x.cost for x in sets])

    def score(taken: np.ndarray) -> float:
        at = np.flatnonzero(taken[owner])
        weights = np.linalg.solve(gram[np.ix_(at, at)] + 1e-7 * np.eye(at.size), gram[at, -1])
        left = max(gram[-1, -1] - weights @ gram[at, -1], 1e-12)
        return -series.n_scored / 2 * np.log(left) - costs @ taken

    taken, flips = np.arange(len(sets)) < len(fixed), np.eye(len(sets), dtype=bool)[len(fixed) :]
    while (best := max([taken, *(taken ^ flips)], key=score)) is not taken:
        taken = best
    return [x for x, keep in zip(sets, taken, strict=True) if keep]


def _uneven(squares: np.ndarray, rows: np.ndarray, nu: float) -> float:
    """Return the log-likelihood when the log variance of the shocks is a regression on `rows`."""
    log_variance, inverse = np.full(squares.size, np.log(squares.mean())), np.linalg.pinv(rows.T)
    for _ in range(12):
        ratios = squares * np.exp(-log_variance)
        ratios = ratios if np.isinf(nu) else (nu + 1) * ratios / (nu + ratios)
        log_variance += np.clip(inverse @ (ratios - 1) @ rows, -2, 2)
    return float(log_density(squares, np.exp(log_variance), nu).sum())


def one_state(
    series: Series, periods: Sequence[float], sequence: np.ndarray, given: np.ndarray
) -> OneState:
    """Fit it. `periods` are those of the clock, and `given` the model's own (term, time) means."""
    fixed = [Terms("", np.ones((1, series.z.size)), 1), Terms(GIVEN, given, len(given))]
    free = _candidates(series, periods, sequence)
    chosen = _selected(series, fixed[: 1 + bool(len(given))], free)
    rows, price = np.vstack([x.rows for x in chosen]), penalty(series)
    base, scored = price * (sum(x.cost for x in chosen) + 1), ~series.opens
    normal, student = (fit(Switching(series, rows, rows[:0], x), 1) for x in (False, True))
    heavy = student.loglik - price > normal.loglik
    best = student if heavy else normal
    scores = [best.loglik - price * heavy]
    mixture = Switching(series, rows[1:], rows[:1], heavy, sticky=False)
    scores += [fit(mixture, n).loglik - price * (3 * n - 3 + heavy) for n in (2, 3)]
    rhythms = [x for x in free if x.kind == CYCLE and x.cost == 2] + [
        x for x in chosen if x.kind == GIVEN
    ]
    drift = [x for x in free if x.kind == TREND][:2]
    others = np.unique(sequence)[1:]
    apart = [Terms("", 1.0 * (sequence == k)[None], 1) for k in others[:_MAX_SEQUENCES]]
    for sets in filter(None, (rhythms, drift, apart)):
        shape = np.vstack([rows[:1], *(x.rows for x in sets)])[:, scored]
        found = _uneven(best.squares[0, 0, scored] + 1e-300, shape, best.estimate.nu)
        scores.append(found - price * (len(shape) - 1 + heavy))
    return OneState(chosen, bool(heavy), np.nanmax(scores) - base)
