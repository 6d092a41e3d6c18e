"""How many states?"""

import itertools
from collections.abc import Callable, Iterable
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import logsumexp

from pymc_hsmm._compat import Draws, Seed
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.extension import StepLayout, other_steps
from pymc_hsmm.graph.marginal import with_chain
from pymc_hsmm.limits import MAX_STATES, require_at_most, require_run_within_limits
from pymc_hsmm.models.build import build_model
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.link import attach
from pymc_hsmm.posterior.parameters import scalars, scale_reductions
from pymc_hsmm.predict.new_steps import extended
from pymc_hsmm.studies.many import Runner, fit_quietly, run_many, seeds_for

_DRAWS = 400


def _criteria(fit: Fit) -> dict[str, float]:
    psrf, mpsrf = scale_reductions(scalars(fit)[1])
    deviance = -2 * np.mean([fit.loglik(values).sum() for values in fit.draws(_DRAWS)])
    p_d = deviance + 2 * fit.loglik(fit.mean()).sum()
    return {"psrf": psrf, "mpsrf": mpsrf, "dic": deviance + p_d, "p_d": p_d}


def _held_out(idata: Draws, training: pm.Model, model: pm.Model) -> float:
    early, whole = Fit(idata, training), extended(Fit(idata, model))
    gains = [whole.loglik(v).sum() - early.loglik(v).sum() for v in early.draws(_DRAWS)]
    return logsumexp(gains) - np.log(len(gains))


def compare_n_states(
    data: pd.DataFrame | Callable[[int], pm.Model],
    n_states: Iterable[int] = (2, 3, 4),
    *,
    holdout: float = 0.2,
    sample_kwargs: dict[str, Any] | None = None,
    return_fits: bool = False,
    executor: Runner | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
    **build_kwargs: Any,
) -> Any:
    """Fit several numbers of states, and tabulate the criteria for choosing one.

    Parameters
    ----------
    data : DataFrame or function
        The frame for `build_model`, with `**build_kwargs`; or a function from the number of
        states to your own model.
    n_states : sequence of int
        1 is the model without regimes.
    holdout : float
        A second fit leaves out this last share of the steps, and is scored on it. 0 skips it.
    sample_kwargs : dict, optional
        Arguments of `sample`, for every fit.
    return_fits : bool
        Also return a dict from the number of states to (idata, model).
    executor : concurrent.futures.Executor or dask Client, optional
        Runs the fits side by side. By default they run in turn.
    progressbar : bool
        Show progress.
    random_seed : int or Generator, optional
        Makes the result repeatable.
    **build_kwargs
        Arguments of `build_model`, if `data` is a frame.

    Returns
    -------
    DataFrame
        One row per number of states: the largest `psrf` and the Brooks-Gelman `mpsrf` (the paper
        takes the model whose chains converge, near 1); `dic` with the states summed out (lower is
        better) and its `p_d`; `held_out`, the log predictive density of the last steps (higher is
        better); and the `error` of any fit that failed.
    """
    if not 0 <= holdout < 1:
        raise ValueError(f"`holdout` must be a share from 0 up to 1, not {holdout}.")
    n_states = list(itertools.islice(n_states, MAX_STATES + 1))
    require_at_most(max(n_states, default=0), MAX_STATES, "states")
    require_run_within_limits(sample_kwargs or {})
    models: dict[tuple[int, str], Any] = {}
    for n in n_states:
        model = data(n) if callable(data) else build_model(data, n_states=n, **build_kwargs)
        models[n, "all"] = model
        if holdout:
            reading = ChainModel(with_chain(model))
            n_early = max(round((1 - holdout) * reading.n_steps), 1)
            layout = StepLayout.beginning(reading.lengths, n_early)
            models[n, "early"] = other_steps(reading, layout, {}).model
    jobs = {
        key: (cloudpickle.dumps(model), seed, sample_kwargs or {})
        for (key, model), seed in zip(
            models.items(), seeds_for(random_seed, len(models)), strict=True
        )
    }
    fits, failed = run_many(fit_quietly, jobs, executor, progressbar, "Fits")

    rows: dict[int, dict[str, Any]] = {}
    kept = {}
    for n, part in models:
        row, model = rows.setdefault(n, {"error": ""}), models[n, "all"]
        try:
            if (n, part) in failed:
                row["error"] = failed[n, part]
            elif part == "all":
                kept[n] = fits[n, part], model
                attach(*kept[n])
                row |= _criteria(Fit(*kept[n]))
            else:
                row["held_out"] = _held_out(fits[n, part], models[n, part], model)
        except ValueError as error:
            row["error"] = str(error)
    columns = ["psrf", "mpsrf", "dic", "p_d", "held_out", "error"]
    table = pd.DataFrame(list(rows.values()), pd.Index(rows, name="n_states"), columns)
    return (table, kept) if return_fits else table
