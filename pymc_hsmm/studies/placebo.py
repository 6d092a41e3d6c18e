"""Would covariates that cannot matter have looked as important?"""

from collections.abc import Sequence
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor

from pymc_hsmm._compat import Draws, Seed
from pymc_hsmm.errors import UnsupportedModelError
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.resizing import covariates_of_stays
from pymc_hsmm.limits import MAX_REFITS, require_at_most, require_run_within_limits
from pymc_hsmm.posterior.effects import ODDS, described, effect_draws, no_effect
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.stay_distribution import DurationLaw
from pymc_hsmm.studies.many import Runner, fit_quietly, run_many, seeds_for
from pymc_hsmm.symbolic.expressions import substitute


def _shifted(model: pm.Model, shift: int) -> bytes:
    """Return a pickled copy of the model, its stays' covariates rolled within each sequence.

    Emissions, jumps and priors that read the same array keep it as it is.
    """
    reading = ChainModel(cloudpickle.loads(cloudpickle.dumps(model)))
    lengths, copies = reading.lengths, {rv: rv for rv in reading.model.basic_RVs}
    for x, values in covariates_of_stays(reading).items():
        pieces = np.split(values, lengths.cumsum()[:-1])
        rolled = [np.roll(p, round(shift * len(p) / lengths.max()), axis=0) for p in pieces]
        copies[x] = pytensor.shared(np.concatenate(rolled), shape=x.type.shape)
    inputs, n_params = reading.chain.owner.inputs, len(reading.parts.params)
    inputs[-n_params:] = substitute(inputs[-n_params:], copies)
    return cloudpickle.dumps(reading.model)


def placebo_test(
    idata: Draws,
    model: pm.Model | None = None,
    shifts: int | Sequence[int] = 8,
    *,
    prob: float = 0.95,
    executor: Runner | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
    **sample_kwargs: Any,
) -> pd.DataFrame:
    """Refit with circularly shifted covariates, and set the real effects against those.

    A shift keeps the covariates' own dynamics and breaks their link to the stays. In a model
    that holds, about 1 - `prob` of the placebo intervals exclude zero. A real daily or yearly
    cycle survives a shift by whole periods.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    shifts : int or sequence of int
        How many evenly spaced shifts, or the shifts in steps. Shorter sequences move in
        proportion to their length.
    prob : float
        The mass of the central intervals.
    executor : concurrent.futures.Executor or dask Client, optional
        Runs the fits side by side. By default they run in turn.
    progressbar : bool
        Show progress.
    random_seed : int or Generator, optional
        Makes the result repeatable.
    **sample_kwargs
        For `sample`; by default 2 chains of 500 + 1,000. Use the real fit's `subsample`.

    Returns
    -------
    DataFrame
        One row per covariate and state, in the `measure` of `summary`'s effects: the real `mean`,
        `lower`, `upper` and `excludes_zero`; the placebo means' root mean square distance from no
        effect, `placebo_size`; the share of their intervals that exclude it,
        `placebo_excludes_zero`; and `p_value`, the rank of the real effect among the placebos, at
        best 1 / (shifts + 1). `attrs` holds the overall `false_alarm_rate`, the `shifts` that were
        fitted, and those that `failed`. A covariate that acts at both moments has a second row,
        marked "(during)".
    """
    fit = Fit.of(idata, model)
    law, longest = DurationLaw(fit), fit.reading.lengths.max()
    if law.entry.columns.empty and law.during.columns.empty:
        raise UnsupportedModelError("A placebo test needs one (time, coef) array of covariates.")
    require_at_most(
        int(np.max(shifts)) if np.ndim(shifts) == 0 else np.size(shifts), MAX_REFITS, "placebos"
    )
    require_run_within_limits(sample_kwargs)
    if np.ndim(shifts) == 0:
        shifts = np.linspace(0, longest, np.maximum(shifts, 0) + 2)[1:-1].round().tolist()
    shifts = [int(shift) for shift in np.ravel(shifts)]
    if not shifts or any(shift % longest == 0 for shift in shifts):
        raise ValueError("Give at least one shift, and none that leaves the covariates in place.")
    options = {"chains": 2, "tune": 500, "draws": 1000} | sample_kwargs
    jobs = {
        shift: (_shifted(fit.model, shift), seed, options)
        for shift, seed in zip(shifts, seeds_for(random_seed, len(shifts)), strict=True)
    }
    fits, failed = run_many(fit_quietly, jobs, executor, progressbar, "Placebo fits")

    def effects(fit: Fit) -> pd.DataFrame:
        labels, log_ratios = effect_draws(DurationLaw(fit), 2000)
        twice = (labels["measure"] == ODDS) & labels["term"].isin(law.entry.columns.index)
        terms = labels["term"].mask(twice, labels["term"].map("{} (during)".format))
        index = pd.MultiIndex.from_arrays([terms, labels["state"]])
        table = described(labels, log_ratios, prob).drop(columns="sd").set_axis(index)
        return table.assign(measure=labels["measure"].to_numpy())

    table, placebos = effects(fit), [effects(Fit(other, fit.model)) for other in fits.values()]
    means, logs = (np.array([x[name] for x in placebos]) for name in ("mean", "log"))
    as_large = np.abs(logs) >= np.abs(table.pop("log").to_numpy())
    table["placebo_size"] = np.sqrt(((means - no_effect(table)) ** 2).mean(axis=0))
    table["placebo_excludes_zero"] = np.mean([p["excludes_zero"] for p in placebos], axis=0)
    table["p_value"] = (1 + as_large.sum(axis=0)) / (1 + len(placebos))
    rate = float(table["placebo_excludes_zero"].mean())
    table.attrs = {"false_alarm_rate": rate, "shifts": list(fits), "failed": failed}
    return table
