"""Score forecasts from a rolling origin."""

from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.censored import CensoredRV
from scipy.special import logsumexp
from tqdm import tqdm

from pymc_hsmm._compat import Draws, Seed
from pymc_hsmm.distributions.point_masses import PointMassRV
from pymc_hsmm.errors import warn
from pymc_hsmm.graph.evaluate import Function
from pymc_hsmm.graph.model_logp import Draw
from pymc_hsmm.graph.resizing import covariates_of_likelihood
from pymc_hsmm.kernels.dispatch import smooth
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.observed_columns import log_jacobian
from pymc_hsmm.posterior.sequences import about_last_sequence
from pymc_hsmm.predict.decoding import Filter
from pymc_hsmm.predict.forecast import horizons_of, require_horizon
from pymc_hsmm.predict.new_steps import Data
from pymc_hsmm.predict.passing import Threshold
from pymc_hsmm.screening.baselines import BASELINES, Task
from pymc_hsmm.studies.events import score_events
from pymc_hsmm.studies.origins import PATHS, Origins
from pymc_hsmm.studies.warning_record import score_warnings
from pymc_hsmm.symbolic.expressions import made_by


class _Scorer:
    """Gives the log score of each (origin, horizon) under one parameter draw."""

    def __init__(self, origins: Origins, horizons: np.ndarray) -> None:
        self.origins, self.horizons, self.variables = origins, horizons, []
        self.targets = origins.steps[:, None] + horizons - 1
        reading = origins.fit.reading
        for o in reading.observations:
            if (memory := o.family.memory(reading.detached(o.seen))) is not None:
                y = reading.series([o])
                outputs = [*memory.params, reading.log_density(o.seen)]
                outputs = [pt.broadcast_to(x, o.values.shape).reshape(y.shape) for x in outputs]
                self.variables.append((y, memory, Function(reading, outputs)))
        self.filter = Filter(origins.fit) if self.variables and 1 in horizons else None

    def __call__(self, values: Draw) -> np.ndarray:
        origins, horizons = self.origins, self.horizons
        if self.variables:
            scores = self._along_paths(values)
            if self.filter is not None:  # the next step needs no drawn paths
                scores[:, horizons == 1] = self.filter(values)[2][origins.steps, None]
            return scores
        columns = horizons - origins.ahead - 1
        chances = np.stack([smooth(x).emission[:, columns] for x in origins.views(values)], axis=1)
        return logsumexp(origins.fit.tables(values, 1).emission[:, self.targets], 0, chances)

    def _along_paths(self, values: Draw) -> np.ndarray:
        """Some variables look back. Average their forecasts, and the others', over drawn paths."""
        origins, fit, own = self.origins, self.origins.fit, slice(self.origins.opening, None)
        paths = origins.paths(values).reshape(-1, origins.ahead + 1)
        starts = np.repeat(origins.steps, PATHS) - origins.opening
        rest, terms = fit.tables(values, 1).emission, 0.0
        constant = [values | {fit.name: np.full(fit.n_steps, j)} for j in range(fit.n_states)]
        for y, memory, function in self.variables:
            *params, logp = np.stack([function(x) for x in constant], axis=1)
            rest = rest - logp.sum(axis=-1)
            for column, its in zip(y[own].T, np.moveaxis(np.array(params), -1, 0), strict=True):
                terms += memory.log_density(
                    column, its[..., own], paths, starts, self.horizons, origins.rng
                )
        terms += rest[paths[:, self.horizons], np.repeat(self.targets, PATHS, axis=0)]
        return logsumexp(np.reshape(terms, (-1, PATHS, self.horizons.size)), axis=1) - np.log(PATHS)


def _baseline_names(baselines: bool | str | Sequence[str], fit: Fit) -> list[str]:
    if isinstance(baselines, bool):
        baselines = list(BASELINES) * baselines
    names = [baselines] if isinstance(baselines, str) else list(baselines)
    if unknown := [name for name in names if name not in BASELINES]:
        raise ValueError(f"`baselines` must be among {', '.join(BASELINES)}; not {unknown[0]!r}.")
    for o in fit.reading.observations if names else ():
        masses = made_by(o.declared, CensoredRV | PointMassRV)
        if masses or o.family.circular or not o.declared.dtype.startswith("float"):
            raise ValueError(
                f"The baselines need continuous readings, but `{o.name}` holds counts, labels, "
                "angles, exact zeros or censored readings."
            )
    return names


def _baseline(name: str, origins: Origins, horizons: np.ndarray) -> np.ndarray:
    """Fit each column on its own, to the steps that the model was fitted to."""
    fit = origins.fit
    tasks = (
        Task(y, fit.reading.lengths, origins.steps, horizons, fit.n_states)
        for y in fit.reading.series().T
    )
    return np.nansum([BASELINES[name](task) for task in tasks], axis=0)


def _warn_of_known_covariates(past: Fit) -> None:
    own = past.description
    by_clock = own is not None and not any(own.formulas[x.name].columns for x in own.means)
    if not by_clock and covariates_of_likelihood(past.reading):
        warn(
            "Only the covariates of stays and jumps are held at each origin; those of the "
            "likelihood take their true values. Say known_covariates=True, or give `data` what "
            "would have been known."
        )


def backtest(
    idata: Draws,
    data: Data,
    model: pm.Model | None = None,
    *,
    horizons: ArrayLike = (6, 24, 72),
    every: int = 12,
    known_covariates: bool = False,
    baselines: bool | str | Sequence[str] = False,
    kind: Literal["observations", "events", "exceedance"] = "observations",
    threshold: float | None = None,
    column: int | str | None = None,
    below: bool = False,
    max_draws: int | None = 40,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Score forecasts of later data, which the fit has not seen, without refitting.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    data : DataFrame or dict
        The steps that follow the fitted series, like `forecast`'s `new_data`.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    horizons : int or sequence of int
        How many steps ahead to forecast.
    every : int
        Steps between origins.
    known_covariates : bool
        Let forecasts use the covariates to come. By default the stays and jumps keep those of the
        origin, while a formula's cycles and windows go on, as in `forecast`.
    baselines : bool, or names among "ar", "hmm" and "climatology"
        Also score an autoregression with its order by AIC, a Normal hidden Markov model with as
        many states, and the fitted values' own density. Each is fitted to each column apart.
    kind : "observations", "events" or "exceedance"
        Score the readings; or the chances that the present state ends, and that each state is
        reached, within each horizon, judged against the states smoothed over all data; or the
        chances that `exceedance` would have given.
    threshold, column, below
        As in `exceedance`, for that `kind`.
    max_draws : int or None
        How many posterior draws are used; None for all.
    progressbar : bool
        Show progress.
    random_seed : int or Generator, optional
        For the paths that are drawn.

    Returns
    -------
    DataFrame
        For "observations": log p(y at origin + horizon | y up to the origin), with a row for each
        origin (the last step seen) and a column for each horizon; NaN where the reading is missing.
        With `baselines` the columns are (model, horizon), and ours is "hsmm".

        For "events": a row for each (event, horizon, origin), with the forecast `chance`, the
        smoothed probability `outcome`, the `brier` score (lower is better), and that of the event's
        frequency in the fitted series, `brier_climatology`. `plot_reliability` draws it.

        For "exceedance": the same rows, with the `chance`, the `outcome` (1 or 0; NaN if over a
        quarter of the readings are missing) and the `brier` score. Beside them stand the chances
        of three plain forecasts, `base_rate`, `persistence` and `ar1`, and their scores.
        `pd.DataFrame(result.attrs["skill"])` has each mean `brier` score, and our `skill` against
        it (1 is perfect, 0 no better), with standard errors. `attrs["notes"]` says what the
        forecasts knew. `plot_reliability` draws this too.
    """
    horizons = horizons_of(horizons)
    require_horizon(every)
    if kind not in ("observations", "events", "exceedance"):
        raise ValueError(f'`kind` must be "observations", "events" or "exceedance", not {kind!r}.')
    if (kind == "exceedance") != (threshold is not None):
        raise ValueError(
            'kind="exceedance" needs a `threshold`, and the other kinds do not take one.'
        )
    past, rng = Fit.of(idata, model), np.random.default_rng(random_seed)
    limit = None if threshold is None else Threshold.of(past, threshold, column, below)
    names = _baseline_names(kind == "observations" and baselines, past)
    origins = Origins(past, data, horizons.max(), every, not known_covariates, rng)
    if not known_covariates and kind == "observations":
        _warn_of_known_covariates(past)
    chosen = list(origins.fit.draws(max_draws))
    draws: Iterable[Draw] = tqdm(chosen, "Backtest", disable=not progressbar)
    if limit is not None:
        return about_last_sequence(origins.fit, score_warnings(origins, limit, horizons, draws))
    if kind == "events":
        return about_last_sequence(origins.fit, score_events(origins, horizons, draws))

    scorer = _Scorer(origins, horizons)
    scores = {"hsmm": logsumexp(list(map(scorer, draws)), axis=0) - np.log(len(chosen))}
    scores |= {name: _baseline(name, origins, horizons) for name in names}
    missing = np.isnan(origins.fit.reading.series()).all(axis=1)[scorer.targets]
    columns = pd.Index(horizons, name="horizon")
    jacobian = log_jacobian(origins.fit)[scorer.targets]
    tables = {
        name: pd.DataFrame(np.where(missing, np.nan, x + jacobian), origins.index, columns)
        for name, x in scores.items()
    }
    table = pd.concat(tables, axis=1, names=["model"]) if names else tables["hsmm"]
    return about_last_sequence(origins.fit, table)
