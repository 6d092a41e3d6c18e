"""Will a state occur within some steps?"""

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm

from pymc_hsmm._compat import Draws
from pymc_hsmm.columns.names import state_number
from pymc_hsmm.kernels.dispatch import draw_path
from pymc_hsmm.kernels.entry.paths import PathDraw
from pymc_hsmm.kernels.tables import Tables
from pymc_hsmm.posterior.fit import Fit, interval
from pymc_hsmm.posterior.sequences import about_last_sequence
from pymc_hsmm.predict.caveats import warn_if_too_narrow
from pymc_hsmm.predict.ensembles import Future, by_member, members_of
from pymc_hsmm.predict.forecast import horizons_of
from pymc_hsmm.predict.new_steps import Data, extended


def _chances_of_reaching(
    fit: Fit, target: int, horizons: np.ndarray, max_draws: int | None
) -> tuple[Fit, np.ndarray]:
    """Return the fit, which ends at the longest horizon, and the chances as (draw, horizon)."""
    origin, chances = fit.n_steps - horizons.max(), []

    def avoiding(steps: int, tables: Tables) -> PathDraw:
        emission = tables.emission.copy()
        emission[target, origin : origin + steps] = -np.inf
        return draw_path(tables._replace(emission=emission), False, 0)

    for values in fit.draws(max_draws):
        loglik = fit.decode(values, 0)[0].loglik[-1]
        never = [fit.tables.run(partial(avoiding, h), values)[0].loglik[-1] for h in horizons]
        chances.append(np.clip(-np.expm1(np.array(never) - loglik), 0, 1))
    return fit, np.array(chances)


def reach_probability(
    idata: Draws,
    state: Hashable,
    horizon: int | Sequence[int],
    model: pm.Model | None = None,
    data: Future = None,
    *,
    future: Future = None,
    new_data: Data | None = None,
    prob: float = 0.9,
    max_draws: int | None = 200,
) -> pd.DataFrame:
    """Return the chance of being in `state` at one or more of the next `horizon` steps.

    The chance is exact for each parameter draw; columns `mean`, `lower` and `upper` summarise the
    draws.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    state : str or int
        The state's name or number.
    horizon : int or sequence of int
        How many steps ahead.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    data : optional
        Another name for `future`.
    future : DataFrame or dict, or a list of them, optional
        The future covariates, as in `forecast`.
    new_data : DataFrame or dict, optional
        Steps observed since the fit, as in `forecast`.
    prob : float
        The mass of the central intervals.
    max_draws : int or None
        How many posterior draws are used, evenly spaced; None for all.

    Returns
    -------
    DataFrame
        A row for each horizon.

    Examples
    --------
    With `idata` from the example of `sample`:

    >>> chances = hsmm.reach_probability(idata, state=2, horizon=[6, 72])["mean"]
    >>> bool(chances[6] <= chances[72])
    True
    """
    past, horizons = Fit.of(idata, model), horizons_of(horizon)
    names = list(past.states)
    if (target := state_number(state, names)) is None:
        raise ValueError(f"There is no state {state!r}; the states are {names}.")
    longer = (
        extended(past, new_data, int(horizons.max()), x) for x in members_of(past, future, data)
    )
    fit, each = by_member(_chances_of_reaching(x, target, horizons, max_draws) for x in longer)
    chances = np.mean(each, axis=0)
    warn_if_too_narrow(past, of_readings=False)
    table = pd.DataFrame(interval(chances, prob), pd.Index(horizons, name="horizon"))
    return about_last_sequence(fit, table)
