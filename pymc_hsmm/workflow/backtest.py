"""Score forecasts from a rolling origin."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from scipy.special import logsumexp
from tqdm import tqdm

from pymc_hsmm._compat import Draws, Seed
from pymc_hsmm.analysis.fit import Fit
from pymc_hsmm.analysis.forecast import require_horizon
from pymc_hsmm.analysis.later import Data, extended
from pymc_hsmm.data.continuation import continuation
from pymc_hsmm.data.description import Description
from pymc_hsmm.data.settings import ROLES
from pymc_hsmm.distributions.expressions import safe_log, substitute
from pymc_hsmm.errors import warn
from pymc_hsmm.graph.evaluate import Function
from pymc_hsmm.graph.resizing import covariates_of_likelihood
from pymc_hsmm.graph.truth import Draw
from pymc_hsmm.kernels.chain import draw_path, smooth
from pymc_hsmm.kernels.tables import Tables, seen_from

_PATHS = 8  # per parameter draw and origin, for emissions that look back


class _Recall:
    """Scores forecasts along paths, for a model in which some variables look back."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.variables = fit, []
        reading = fit.reading
        for o in reading.observations:
            if (memory := o.family.memory(reading.detached(o.seen))) is not None:
                y = reading.series([o])
                outputs = [*memory.params, reading.log_density(o.seen)]
                outputs = [pt.broadcast_to(x, o.values.shape).reshape(y.shape) for x in outputs]
                self.variables.append((y, memory.log_density, Function(reading, outputs)))

    def prepare(self, values: Draw, emission: np.ndarray) -> None:
        """Take a draw, and set apart the evidence of the variables that do not look back."""
        fit, self.params, self.rest = self.fit, [], emission
        for _, _, function in self.variables:
            paths = (np.full(fit.n_steps, j) for j in range(fit.n_states))
            found = np.array([function(values | {fit.name: path}) for path in paths])
            self.params.append(found[:, :-1])
            self.rest = self.rest - found[:, -1].sum(axis=-1)

    def scores(self, paths: np.ndarray, origin: int) -> np.ndarray:
        """Average the forecast of each step over (path, step) states that start at the origin."""
        terms = self.rest[paths, origin + np.arange(paths.shape[1])]
        for (y, log_density, _), params in zip(self.variables, self.params, strict=True):
            terms = terms + log_density(y, params, paths, origin)
        return logsumexp(terms, axis=0) - np.log(len(paths))


def _held_laws(past: Fit, data: Data, seen: np.ndarray, ahead: int) -> Function | None:
    """Return the laws that `forecast` would use after so many rows of `data`, one after another.

    That is needed only where cycles or windows go on. Otherwise the origin's own row is held.
    """
    own, reading = past.description, past.reading
    if own is None or not isinstance(data, pd.DataFrame):
        return None
    lagged = [name for name in ROLES if name in own.formulas]
    if not any(own.formulas[name].moves_by_itself for name in lagged):
        return None
    futures = [
        continuation(own, data.iloc[:n], None, ahead).rows if n else _first(own, data, ahead)
        for n in seen
    ]
    held = {
        past.model[name]: pytensor.shared(np.concatenate([rows[name][-ahead:] for rows in futures]))
        for name in (*lagged, "group_index")
        if name in past.model.named_vars
    }
    parts = reading.parts
    law = parts.law.arrays(parts.params, parts.n_states, 1)
    shift = pt.as_tensor(parts.law.shift(parts.params, parts.n_states))
    return Function(reading, substitute([safe_log(parts.P), law.log_mu, shift], held))


def _first(own: Description, data: pd.DataFrame, ahead: int) -> dict[str, np.ndarray]:
    """At the first origin no row is seen, so a row with held values says whose they are."""
    keys = [key for key in own.settings.keys if key in data]
    labels = None
    if keys:
        number = continuation(own, data.iloc[:1], None, 0).followed
        last = own.frame.iloc[[np.cumsum(own.lengths)[number] - 1]]
        labels = last[list(dict.fromkeys([*keys, *own.covariates]))].reset_index(drop=True)
    return continuation(own, None, labels, ahead).rows


def _with_laws(seen: Tables, laws: list[np.ndarray], rows: slice) -> Tables:
    """Put those rows in the place of the last steps'."""
    log_jump, log_mu, shift = seen.log_jump.copy(), seen.log_mu.copy(), seen.shift.copy()
    for own, held in zip(
        (log_jump, log_mu.T, shift.T), (laws[0], laws[1].T, laws[2].T), strict=True
    ):
        if len(own) > 1:
            own[rows.start - rows.stop :] = held[rows]
    return seen._replace(log_jump=log_jump, log_mu=log_mu, shift=shift)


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
        origin, while a formula's cycles and windows go on, as in `forecast`.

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
    own = past.description
    by_clock = own is not None and not any(own.formulas[x.name].columns for x in own.means)
    if not known_covariates and not by_clock and covariates_of_likelihood(past.reading):
        warn(
            "Only the covariates of stays and jumps are held at each origin; those of the "
            "likelihood take their true values. Say known_covariates=True, or give `data` what "
            "would have been known."
        )
    origins = np.arange(past.n_steps, fit.n_steps - ahead + 1, every)
    if origins.size == 0:
        raise ValueError(f"`data` needs at least {ahead} rows, the longest horizon.")
    series, recall = fit.reading.series(), _Recall(fit)
    held = None if known_covariates else _held_laws(past, data, origins - past.n_steps, ahead)

    draws = list(fit.draws(max_draws))
    scores = np.empty((len(draws), len(origins), len(horizons)))
    for block, values in zip(scores, tqdm(draws, "Backtest", disable=not progressbar), strict=True):
        fit.decode(values, 0)  # names the step, if the later data are impossible
        tables = fit.tables(values)
        recall.prepare(values, tables.emission)
        laws = None if held is None else held(values)
        for i, (row, origin) in enumerate(zip(block, origins, strict=True)):
            seen = seen_from(tables, origin, origin + ahead, not known_covariates)
            if laws is not None:
                seen = _with_laws(seen, laws, slice(i * ahead, (i + 1) * ahead))
            if not recall.variables:
                chances = smooth(seen).emission[:, horizons - ahead - 1]
                row[:] = logsumexp(tables.emission[:, origin + horizons - 1], 0, chances)
            else:
                paths = [
                    draw_path(seen, False, s).path[-ahead:]
                    for s in rng.integers(2**32, size=_PATHS)
                ]
                row[:] = recall.scores(np.array(paths), origin)[horizons - 1]
    result = logsumexp(scores, axis=0) - np.log(len(draws))
    result[np.isnan(series).all(axis=1)[origins[:, None] + horizons - 1]] = np.nan
    return pd.DataFrame(
        result, fit.time[origins - 1].rename("origin"), pd.Index(horizons, name="horizon")
    )
