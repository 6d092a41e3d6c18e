"""Will a reading pass a limit?"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pymc as pm

from pymc_hsmm._compat import Draws, Seed
from pymc_hsmm.limits import require_memory
from pymc_hsmm.posterior.fit import Fit, interval
from pymc_hsmm.posterior.sequences import about_last_sequence
from pymc_hsmm.predict.caveats import warn_if_too_narrow
from pymc_hsmm.predict.ensembles import Future, members_of, require_one_sequence
from pymc_hsmm.predict.forecast import horizons_of
from pymc_hsmm.predict.new_steps import Data, extended
from pymc_hsmm.predict.passing import Passing, Threshold
from pymc_hsmm.predict.recent import given_path, start_of_last_stay

_SUMMED = 1000  # steps before the last reading whose states are summed out; older ones are drawn
_SUMMED_IN_TABLES = 150  # the same, for durations without a formula, whose table grows with it
_SIMULATED = 30_000  # steps for each parameter draw, over all its paths, if the noise has memory
_FEWEST_PATHS, _MOST_PATHS = 24, 1000


def exceedance(
    idata: Draws,
    threshold: float,
    horizon: int | Sequence[int],
    model: pm.Model | None = None,
    *,
    future: Future = None,
    new_data: Data | None = None,
    column: int | str | None = None,
    below: bool = False,
    prob: float = 0.9,
    max_draws: int | None = 200,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Return the chance that a reading passes a threshold at any of the next `horizon` steps.

    It allows for not knowing the parameters, the present state or its age. For each parameter draw
    it is exact, unless the noise has memory: that is simulated on from the last readings. A
    `FitWarning` says if a check shows that the fit's forecasts are too narrow.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    threshold : float
        In the readings' own units, also under a `transform`. A reading that equals it does not
        pass. A fit of the standardised level is refused.
    horizon : int or sequence of int
        How many steps ahead.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    future : DataFrame or dict, or a list of them, optional
        The future covariates, or an ensemble, as in `forecast`.
    new_data : DataFrame or dict, optional
        Steps observed since the fit, as in `forecast`.
    column : int or str, optional
        Which observed column is meant, if there are several.
    below : bool
        Ask whether a reading falls below the threshold, and not whether it rises above.
    prob : float
        The mass of the central intervals.
    max_draws : int or None
        How many posterior draws are used, evenly spaced; None for all.
    random_seed : int or Generator, optional
        For what is simulated. By default the same question gets the same answer.

    Returns
    -------
    DataFrame
        A row for each horizon. `mean` is the chance; `lower` and `upper` show how it varies with
        the parameters.

    Examples
    --------
    With `idata` from the example of `sample`:

    >>> chances = hsmm.exceedance(idata, 1.5, [6, 72])["mean"]
    >>> bool(chances[6] <= chances[72])
    True
    """
    past, horizons = Fit.of(idata, model), horizons_of(horizon)
    limit, ahead = Threshold.of(past, threshold, column, below), int(horizons.max())
    members, rng = members_of(past, future), np.random.default_rng(random_seed)
    n_paths = int(np.clip(_SIMULATED // (ahead * len(members)), _FEWEST_PATHS, _MOST_PATHS))
    require_memory(200.0 * n_paths * ahead, "The steps to come", "Shorten the horizon.")
    draws, first = list(past.draws(max_draws)), None
    chances, paths = np.zeros((len(draws), ahead)), dict[int, np.ndarray]()
    summed = _SUMMED_IN_TABLES if past.tables(draws[0], 1).log_pmf.size else _SUMMED
    for member in members:
        fit = extended(past, new_data, ahead, member)
        require_one_sequence(first := first or fit, fit)
        passing = Passing(fit, limit, np.array([fit.n_steps - ahead]), ahead, rng)
        span = range(passing.opening, fit.n_steps)
        drawn_until = max(passing.firsts[0] - summed, span.start)
        for k, values in enumerate(draws):
            if k not in paths:  # this also names the step, if the new rows are impossible
                path = fit.draw_path(values, int(rng.integers(2**32)))
                paths[k] = path[span.start : drawn_until]
            reach = len(span) - start_of_last_stay(paths[k])
            tables = given_path(fit.tables(values, reach), span, paths[k])
            chances[k] += passing.chances(passing.laws(values), 0, tables, n_paths) / len(members)
    warn_if_too_narrow(past)
    summary = interval(np.minimum(chances[:, horizons - 1], 1), prob)
    return about_last_sequence(fit, pd.DataFrame(summary, pd.Index(horizons, name="horizon")))
