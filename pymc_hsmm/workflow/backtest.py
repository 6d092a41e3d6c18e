"""Score forecasts from a rolling origin."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from scipy import stats
from scipy.special import logsumexp
from tqdm import tqdm

from pymc_hsmm._compat import Draws, Seed
from pymc_hsmm.analysis.fit import Fit
from pymc_hsmm.analysis.forecast import require_horizon
from pymc_hsmm.analysis.later import Data, extended
from pymc_hsmm.distributions.autoregressive import AutoregressiveNormalRV
from pymc_hsmm.distributions.expressions import made_by
from pymc_hsmm.errors import UnsupportedModelError, warn
from pymc_hsmm.graph.evaluate import Function
from pymc_hsmm.graph.resizing import covariates_of_likelihood
from pymc_hsmm.kernels.paths import draw_path
from pymc_hsmm.kernels.smoothing import smooth
from pymc_hsmm.kernels.tables import Tables, as_tables

_PATHS = 8  # per parameter draw and origin, for autoregressive emissions


def _seen_from(tables: Tables, origin: int, end: int, hold: bool) -> Tables:
    """Cut the last sequence at `end`, with no evidence from step `origin` on."""
    begin = tables.emission.shape[1] - tables.lengths[-1]
    steps = np.arange(begin, end)
    rows = np.minimum(steps, origin) if hold else steps

    def cut(array: np.ndarray, axis: int) -> np.ndarray:
        return np.take(array, rows, axis) if array.shape[axis] > 1 else array

    first = tables.first[:, begin:end].copy()
    if first.size:
        first[:, -1] = logsumexp(tables.first[:, end - 1 :], axis=1)
    changed = tables._replace(
        emission=np.where(steps < origin, tables.emission[:, begin:end], 0),
        log_jump=cut(tables.log_jump, 0),
        lengths=[end - begin],
        log_mu=cut(tables.log_mu, 1),
        log_pmf=cut(tables.log_pmf, 0),
        log_survival=cut(tables.log_survival, 0),
        first=first,
    )
    return as_tables(*changed)


def _autoregressive_scores(
    y: np.ndarray, params: np.ndarray, paths: np.ndarray, origin: int, horizons: np.ndarray
) -> np.ndarray:
    """Average the Normal forecast of y (time, column) over paths that start at the origin."""
    past = pd.DataFrame(y[:origin])
    last = past.notna()[::-1].idxmax().to_numpy()
    gap, value = origin - last, y[last, np.arange(y.shape[1])]
    variance, scores = 0.0, np.empty(horizons.max())
    for h in range(horizons.max()):
        mu, sigma, rho = np.moveaxis(params[paths[:, h], :, origin + h], 1, 0)
        pull = rho ** (gap if h == 0 else 1) * ~np.isnan(value)
        value = mu + pull * (np.nan_to_num(value) - mu)
        variance = pull**2 * variance + sigma**2 * (1 - pull**2)
        if h + 1 in horizons:
            terms = stats.norm.logpdf(y[origin + h], value, np.sqrt(variance))
            scores[h] = logsumexp(np.nansum(terms, axis=1)) - np.log(len(paths))
    return scores[horizons - 1]


def backtest(
    idata: Draws,
    data: Data,
    model: pm.Model | None = None,
    *,
    horizons: ArrayLike = (6, 24, 72),
    every: int = 12,
    known_covariates: bool = False,
    max_draws: int | None = 40,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Score forecasts of later data, which the fit has not seen, without refitting.

    Parameters
    ----------
    data : DataFrame or dict
        The steps that follow the fitted series, like `forecast`'s `new_data`.
    every : int
        Steps between origins.
    known_covariates : bool
        Let forecasts use the covariates to come. By default the stays and jumps keep those of the
        origin.

    Returns
    -------
    log p(y at origin + horizon | y up to the origin), with one row for each origin (the last
    step seen) and one column for each horizon. NaN where the observation is missing.
    """
    horizons = np.atleast_1d(horizons)
    for steps in [*horizons.tolist(), every]:
        require_horizon(steps)
    past = Fit.of(idata, model)
    fit, rng, ahead = (
        extended(past, data, labelled=False),
        np.random.default_rng(random_seed),
        horizons.max(),
    )
    if not known_covariates and covariates_of_likelihood(past.reading):
        warn(
            "Only the covariates of stays and jumps are held at each origin; those of the "
            "likelihood take their true values. Say known_covariates=True, or give `data` what "
            "would have been known."
        )
    origins = np.arange(past.n_steps, fit.n_steps - ahead + 1, every)
    if origins.size == 0:
        raise ValueError(f"`data` needs at least {ahead} rows, the longest horizon.")
    series, observations, moments = fit.reading.series(), fit.reading.observations, None
    if any(made_by(o.seen, AutoregressiveNormalRV) for o in observations):
        if len(observations) > 1:
            raise UnsupportedModelError("An autoregressive backtest takes one observed variable.")
        inputs = fit.reading.detached(observations[0].seen).owner.inputs[2:5]
        shape = observations[0].values.shape
        moments = Function(
            fit.reading, [pt.broadcast_to(x, shape).reshape(series.shape) for x in inputs]
        )

    draws = list(fit.draws(max_draws))
    scores = np.empty((len(draws), len(origins), len(horizons)))
    for block, values in zip(scores, tqdm(draws, "Backtest", disable=not progressbar), strict=True):
        fit.decode(values, 0)  # names the step, if the later data are impossible
        tables = fit.tables(values)
        if moments is not None:
            constant = (np.full(fit.n_steps, j) for j in range(fit.n_states))
            params = np.array([moments(values | {fit.name: path}) for path in constant])
        for row, origin in zip(block, origins, strict=True):
            seen = _seen_from(tables, origin, origin + ahead, not known_covariates)
            if moments is None:
                chances = smooth(seen).emission[:, horizons - ahead - 1]
                row[:] = logsumexp(tables.emission[:, origin + horizons - 1], 0, chances)
            else:
                paths = [
                    draw_path(seen, False, s).path[-ahead:]
                    for s in rng.integers(2**32, size=_PATHS)
                ]
                row[:] = _autoregressive_scores(series, params, np.array(paths), origin, horizons)
    result = logsumexp(scores, axis=0) - np.log(len(draws))
    result[np.isnan(series).all(axis=1)[origins[:, None] + horizons - 1]] = np.nan
    return pd.DataFrame(
        result, fit.time[origins - 1].rename("origin"), pd.Index(horizons, name="horizon")
    )
