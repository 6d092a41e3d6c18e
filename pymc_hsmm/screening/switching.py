"""Regressions that switch by a Markov chain, fitted by EM."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import ClusterError, kmeans2
from scipy.ndimage import uniform_filter1d
from scipy.special import gammaln

from pymc_hsmm.interrupts import uninterrupted
from pymc_hsmm.kernels.markov import forward_backward
from pymc_hsmm.screening.column_series import Series, baseline
from pymc_hsmm.spec.options import NoiseOptions

_TRIAL, _ROUNDS = 6, 60  # of EM: for each start, and then for the best
_DEGREES = np.geomspace(2, 64, 11)
_LEAST_VARIANCE = 1e-10  # of standardised values
_MAX_RHO = 0.999


def log_density(squares: np.ndarray, variance: np.ndarray | float, nu: float) -> np.ndarray:
    """Score squared residuals as Student's, or for an infinite `nu` as Normal."""
    if np.isinf(nu):
        return -0.5 * (squares / variance + np.log(2 * np.pi * variance))
    constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - 0.5 * np.log(nu * np.pi * variance)
    return constant - (nu + 1) / 2 * np.log1p(squares / (nu * variance))


@dataclass(frozen=True)
class Switching:
    """z is a regression on `shared` (term, time) and, with a state's own weights, on `own` terms.

    Each state has its own variance. With `restart` the own terms are 1 and the last value, and none
    is shared. Without `sticky` the states are independent, which makes a flexible law of shocks.
    """

    series: Series
    shared: np.ndarray
    own: np.ndarray
    student: bool = False
    restart: bool = False
    sticky: bool = True

    @classmethod
    def of(cls, series: Series, noise: NoiseOptions) -> "Switching":
        """Give each state its own level and memory."""
        lags, level = series.lags(noise.order), 0.0
        if noise.drift:
            level = np.nan_to_num(baseline(series.z, [series.z.size]))
        series, own = series._replace(z=series.z - level), np.vstack([series.z**0, lags - level])
        return cls(series, own[:0], own, noise.student, noise.restart)

    def n_parameters(self, n_states: int) -> int:
        moves = (n_states - 1) * (n_states if self.sticky else 1)
        return len(self.shared) + n_states * (len(self.own) + 1) + moves + self.student


class Estimate(NamedTuple):
    """`weights` is (state, own terms and then shared ones)."""

    weights: np.ndarray
    variance: np.ndarray
    nu: float
    moves: np.ndarray


class Fitted(NamedTuple):
    """`squares` and `chances` are (staying or entering, state, time); `terms` is by step."""

    estimate: Estimate
    terms: np.ndarray
    filtered: np.ndarray
    chances: np.ndarray
    counts: np.ndarray
    squares: np.ndarray

    @property
    def loglik(self) -> float:
        return float(self.terms.sum())


def _squares(model: Switching, weights: np.ndarray) -> np.ndarray:
    """Return squared shocks. That of a new stay is scaled to have their variance."""
    z, n_own = model.series.z, len(model.own)
    residual = z - weights[0, n_own:] @ model.shared - weights[:, :n_own] @ model.own
    if not model.restart:
        return (residual**2)[None]
    constant, rho = weights.T[:, :, None]
    return np.array([residual**2, (z - constant / (1 - rho)) ** 2 * (1 - rho**2)])


@uninterrupted
def evaluate(model: Switching, estimate: Estimate) -> Fitted:
    """Score each step given those before, and find the states."""
    squares, opens = _squares(model, estimate.weights), model.series.opens
    logs = log_density(squares, estimate.variance[:, None], estimate.nu)
    if model.restart:
        logs[1] += 0.5 * np.log1p(-(estimate.weights[:, 1:] ** 2))
    logs[..., opens] = 0
    best = logs.max(axis=(0, 1))
    relative = np.exp(np.maximum(logs - best, -200))
    scale, filtered, chances, counts = forward_backward(
        relative[0], relative[-1], estimate.moves, opens
    )
    return Fitted(estimate, np.log(scale) + best, filtered, chances, counts, squares)


def _regress(model: Switching, precision: np.ndarray) -> np.ndarray:
    """Solve for all weights at once, with these (state, time) precisions."""
    terms, n_own, n_states = np.vstack([model.own, model.shared]), len(model.own), len(precision)
    size = n_states * n_own + len(model.shared)
    gram, moment = np.zeros((size, size)), np.zeros(size)
    places = [np.r_[j * n_own : (j + 1) * n_own, n_states * n_own : size] for j in range(n_states)]
    for at, row in zip(places, precision, strict=True):
        weighted = terms * row
        gram[np.ix_(at, at)] += weighted @ terms.T
        moment[at] += weighted @ model.series.z
    return np.linalg.solve(gram + np.diag(1e-10 * np.diag(gram) + 1e-9), moment)[np.array(places)]


def _restarting(model: Switching, precision: np.ndarray) -> np.ndarray:
    """The steps inside stays decide the memory, and first steps join them for the level."""
    (staying, entering), z = precision, model.series.z
    rho = np.clip(_regress(model, staying)[:, 1], -_MAX_RHO, _MAX_RHO)
    pull = staying @ z - rho * (staying @ model.own[1]) + (1 + rho) * (entering @ z)
    total = (1 - rho) * staying.sum(axis=1) + (1 + rho) * entering.sum(axis=1) + 1e-9
    return np.column_stack([(1 - rho) * pull / total, rho])


def _improved(
    model: Switching, chances: np.ndarray, counts: np.ndarray, last: Fitted | None
) -> Estimate:
    chances = (chances if model.restart else chances.sum(axis=0)[None]) * ~model.series.opens
    precision, variance, nu = chances, np.ones(len(counts)), 8.0 if model.student else np.inf
    if last is not None:
        _, variance, nu, _ = last.estimate
    if last is not None and model.student:
        precision = chances * (nu + 1) / (nu + last.squares / variance[:, None])
    scaled = precision / variance[:, None]
    weights = _restarting(model, scaled) if model.restart else _regress(model, scaled[0])
    squares = _squares(model, weights)
    variance = ((precision * squares).sum(axis=(0, 2)) + _LEAST_VARIANCE) / (
        precision.sum(axis=(0, 2)) + 1e-3
    )
    variance = np.maximum(variance, _LEAST_VARIANCE)
    if model.student:
        likely = chances > 0.02
        ratios, at = (squares / variance[:, None])[likely], int(np.abs(_DEGREES - nu).argmin())
        near = _DEGREES[max(at - 1, 0) : at + 2]
        nu = near[np.argmax([chances[likely] @ log_density(ratios, 1.0, x) for x in near])]
    counts = (counts if model.sticky else np.tile(counts.sum(axis=0), (len(counts), 1))) + 0.01
    return Estimate(weights, variance, nu, counts / counts.sum(axis=1, keepdims=True))


def _from_path(model: Switching, path: np.ndarray, n_states: int) -> Fitted:
    here, new = path == np.arange(n_states)[:, None], np.diff(path, prepend=-1) != 0
    counts = 1.0 * here[:, :-1] @ here[:, 1:].T
    counts += np.diag(model.sticky * counts.sum(axis=1))
    return evaluate(model, _improved(model, np.array([here & ~new, here & new]), counts, None))


def _climbed(model: Switching, fitted: Fitted, rounds: int) -> Fitted:
    best, enough = fitted, 0.03 + 1e-5 * fitted.terms.size
    for _ in range(rounds):
        before = fitted.loglik
        fitted = evaluate(model, _improved(model, fitted.chances, fitted.counts, fitted))
        best = fitted if fitted.loglik > best.loglik else best
        if abs(fitted.loglik - before) < enough:
            break
    return best


def _shares(x: np.ndarray, n_states: int) -> np.ndarray:
    return np.argsort(np.argsort(x)) * n_states // x.size


def _starts(model: Switching, n_states: int) -> Iterator[np.ndarray]:
    """Yield paths that follow the series' unrest, and its level if states can differ in that."""
    z = model.series.z
    if n_states == 1:
        yield np.zeros(z.size, int)
        return
    unrest = np.abs(np.diff(z, prepend=z[1]))
    yield _shares(uniform_filter1d(unrest, 9), n_states)
    if len(model.own):
        calm = uniform_filter1d(z, 5)
        yield _shares(calm, n_states)
        centres = np.linspace(np.quantile(calm, 0.03), np.quantile(calm, 0.97), n_states)
        if np.unique(np.abs(calm[:, None] - centres).argmin(axis=1)).size == n_states:
            try:
                yield kmeans2(calm, centres, minit="matrix", missing="raise")[1]
            except ClusterError:
                return


def fit(model: Switching, n_states: int) -> Fitted:
    """Return the best fit from a few starts."""
    trials = [
        _climbed(model, _from_path(model, path, n_states), _TRIAL)
        for path in _starts(model, n_states)
    ]
    return _climbed(model, max(trials, key=lambda x: x.loglik), _ROUNDS)


def held_out(model: Switching, n_states: int, n_fitted: int) -> Fitted:
    """Fit the first steps, and evaluate all.

    A few dozen stays do not show every kind of jump, and maximum likelihood would rule out the
    others. So each move is counted once more than it was seen, as in Laplace's rule of succession.
    """
    early = replace(
        model,
        series=model.series.head(n_fitted),
        shared=model.shared[:, :n_fitted],
        own=model.own[:, :n_fitted],
    )
    fitted = fit(early, n_states)
    counts = fitted.counts + 1
    moves = counts / counts.sum(axis=1, keepdims=True)
    return evaluate(model, fitted.estimate._replace(moves=moves))
