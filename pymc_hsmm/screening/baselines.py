"""Plain forecasters of one column, which a model with regimes should beat."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from pymc_hsmm.screening.cleaning import untied
from pymc_hsmm.screening.column_series import Series
from pymc_hsmm.screening.switching import Switching, fit
from pymc_hsmm.spec.options import NoiseOptions

MAX_ORDER, LEAST_READINGS = 30, 20
_RUN_UP = 500  # steps before the first origin, at which a filter starts


class Task(NamedTuple):
    """Fit `y` before the first of the `origins`, and score each (origin, horizon) of it."""

    y: np.ndarray
    lengths: np.ndarray
    origins: np.ndarray
    horizons: np.ndarray
    n_states: int

    @property
    def fitted(self) -> np.ndarray:
        y = self.y[: self.origins[0]]
        if (~np.isnan(y)).sum() < LEAST_READINGS or not np.nanstd(y) > 0:
            raise ValueError(f"The baselines need {LEAST_READINGS} fitted readings that vary.")
        return y

    @property
    def targets(self) -> np.ndarray:
        return self.y[self.origins[:, None] + self.horizons - 1]

    @property
    def filtered_steps(self) -> range:
        opening = self.y.size - self.lengths[-1]
        return range(max(self.origins[0] - _RUN_UP, opening), self.origins[-1] + 1)


def _least_squares(task: Task) -> tuple[np.ndarray, float, float]:
    """Return the weights, the constant and the variance of the order with the best AIC."""
    y, ends = task.fitted, np.cumsum(task.lengths)
    steps = np.arange(y.size)
    place = steps - (ends - task.lengths)[np.searchsorted(ends, steps, side="right")]
    lags = np.array([np.where(place >= k, np.roll(y, k), np.nan) for k in range(MAX_ORDER + 1)])
    whole = np.logical_and.accumulate(~np.isnan(lags))
    enough = np.maximum(10 * np.arange(MAX_ORDER + 1), whole[0].sum() / 3)
    highest = int(np.flatnonzero(whole.sum(axis=1) >= enough)[-1])

    def regression(order: int, rows: np.ndarray) -> tuple[np.ndarray, float]:
        terms = np.column_stack([np.ones(rows.sum()), lags[1 : order + 1, rows].T])
        weights = np.linalg.lstsq(terms, y[rows])[0]
        return weights, max(float(np.mean((y[rows] - terms @ weights) ** 2)), 1e-12)

    rows = whole[highest]
    order = min(
        range(highest + 1), key=lambda p: rows.sum() * np.log(regression(p, rows)[1]) + 2 * p
    )
    weights, variance = regression(order, whole[order])
    return weights[1:] if order else np.zeros(1), weights[0], variance


def autoregression(task: Task) -> np.ndarray:
    """A Kalman filter carries it across gaps."""
    scale = np.nanstd(task.fitted)
    task = task._replace(y=(task.y - np.nanmean(task.fitted)) / scale)
    weights, constant, variance = _least_squares(task)
    first = np.eye(weights.size)[0]
    move = np.vstack([weights, np.eye(weights.size)[:-1]])

    def advanced(mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return mean @ move.T + constant * first, move @ covariance @ move.T + np.diag(
            variance * first
        )

    mean, covariance, covariances = 0 * first, np.eye(first.size), []
    means: list[np.ndarray] = []
    for t in task.filtered_steps:
        if t == task.origins[len(means)]:
            means.append(mean)
            covariances.append(covariance)
        mean, covariance = advanced(mean, covariance)
        if not np.isnan(task.y[t]):
            gain = covariance[0] / covariance[0, 0]
            mean = mean + gain * (task.y[t] - mean[0])
            covariance = covariance - np.outer(gain, covariance[0])
    moments, ahead = [], (np.array(means), np.array(covariances))
    for _ in range(task.horizons.max()):
        ahead = advanced(*ahead)
        moments.append([ahead[0][:, 0], np.sqrt(ahead[1][:, 0, 0])])
    centre, spread = np.array(moments)[task.horizons - 1].transpose(1, 2, 0)
    return stats.norm.logpdf(task.targets, centre, spread) - np.log(scale)


def hidden_markov(task: Task) -> np.ndarray:
    """Normal emissions and geometric stays, by maximum likelihood."""
    y = task.fitted.copy()
    y[~np.isnan(y)] = untied(y[~np.isnan(y)])
    estimate = fit(Switching.of(Series.of(y, task.lengths), NoiseOptions()), task.n_states).estimate
    centres = np.nanmean(y) + np.nanstd(y) * estimate.weights[:, 0]
    law = stats.norm(centres, np.nanstd(y) * np.sqrt(estimate.variance))
    logs = np.nan_to_num(law.logpdf(task.y[:, None]))
    evidence = np.exp(logs - logs.max(axis=1, keepdims=True))
    chances = np.full(task.n_states, 1 / task.n_states)
    known: list[np.ndarray] = []
    for t in task.filtered_steps:
        if t == task.origins[len(known)]:
            known.append(chances)
        chances = chances @ estimate.moves * evidence[t]
        chances = chances / chances.sum()
    ahead = [known @ np.linalg.matrix_power(estimate.moves, h) for h in task.horizons]
    return logsumexp(law.logpdf(task.targets[..., None]), -1, np.stack(ahead, axis=1))


def climatology(task: Task) -> np.ndarray:
    """A kernel density of the fitted values, with a little of their Normal for the tails."""
    y, targets = task.fitted[~np.isnan(task.fitted)], task.targets
    density = stats.gaussian_kde(y[:: y.size // 5000 + 1]).logpdf(np.nan_to_num(targets).ravel())
    wide = stats.norm.logpdf(targets, y.mean(), y.std())
    return logsumexp([density.reshape(targets.shape), wide], 0, [[[0.99]], [[0.01]]])


BASELINES: dict[str, Callable[[Task], np.ndarray]] = {
    "ar": autoregression,
    "hmm": hidden_markov,
    "climatology": climatology,
}
