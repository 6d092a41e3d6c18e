"""Log-likelihoods with the states summed out, for comparing models."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import logsumexp

from pymc_hsmm._compat import Draws, set_group
from pymc_hsmm.graph.model_logp import Draw
from pymc_hsmm.kernels.negbinomial import RIGHT_CENSORED
from pymc_hsmm.limits import require_memory
from pymc_hsmm.posterior.fit import THIN, Fit
from pymc_hsmm.posterior.observed_columns import log_jacobian
from pymc_hsmm.posterior.sequences import with_sequences
from pymc_hsmm.predict.decoding import Filter
from pymc_hsmm.predict.leave_one_out import LeaveOneOut
from pymc_hsmm.predict.new_sequences import NewSequences
from pymc_hsmm.predict.new_steps import Data
from pymc_hsmm.timeaxis.clock import Lengths


def _one_step(fit: Fit, run_filter: Filter, values: Draw) -> np.ndarray:
    terms = run_filter(values)[2]
    if not fit.reading.parts.censoring & RIGHT_CENSORED:  # the last step also ends its stay
        ends = fit.reading.lengths.cumsum()
        terms[ends - 1] += fit.loglik(values) - np.add.reduceat(terms, ends - fit.reading.lengths)
    return terms


def compute_log_likelihood(
    idata: Data, model: pm.Model | None = None, *, kind: str = "leave_one_out"
) -> Draws:
    """Add a pointwise `log_likelihood` group to the fit, for `az.loo` and `az.compare`.

    There is one term per step that has evidence, named after the first observed variable. Under a
    `transform` they include its Jacobian, as all scores do, so fits on different scales compare.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    kind : "leave_one_out" or "one_step"
        "leave_one_out" is log p(y[t] | every other step): how well a gap is filled. It is what the
        log-likelihood loses when that step's readings are set to NaN.
        "one_step" is log p(y[t] | earlier steps): how well the next step is forecast. These sum
        to the marginal log-likelihood.

    Returns
    -------
    InferenceData or DataTree
        The same `idata`.
    """
    if kind not in ("leave_one_out", "one_step"):
        raise ValueError(f'`kind` must be "leave_one_out" or "one_step", not {kind!r}.')
    fit = Fit.of(idata, model)
    keep = fit.tables(next(fit.draws()), 1).emission.any(axis=0)
    if kind == "one_step" and not fit.reading.parts.censoring & RIGHT_CENSORED:
        keep[fit.reading.lengths.cumsum() - 1] = True
    shape = fit.n_chains * fit.n_draws, int(keep.sum())
    require_memory(8.0 * shape[0] * shape[1], "A term for each step of each draw", THIN)
    terms_of = (
        partial(_one_step, fit, Filter(fit)) if kind == "one_step" else LeaveOneOut(fit, keep)
    )
    terms = np.empty(shape)
    for row, values in zip(terms, fit.draws(), strict=True):
        row[:] = terms_of(values)[keep]
    terms += log_jacobian(fit)[keep]
    dim = str(fit.time.name)
    labels = pd.Index(fit.model.coords.get(dim) or fit.time)[keep]
    name = (*(o.name for o in fit.reading.observations), "y")[0]
    dataset = xr.Dataset({name: fit.by_draw(terms, None, **{dim: labels})}, attrs={"kind": kind})
    dataset = with_sequences(fit, dataset, np.flatnonzero(keep))
    set_group(fit.idata, "log_likelihood", dataset)
    return fit.idata


def score(
    idata: Draws,
    data: Data,
    model: pm.Model | None = None,
    *,
    lengths: Lengths | None = None,
    max_draws: int | None = 400,
) -> pd.Series:
    """Return the log posterior predictive density of new sequences: one number each.

    For a group that was not fitted, its own effects are drawn from the population and integrated
    out by importance sampling, for each sequence anew.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    data : DataFrame or dict
        A frame like the one that was fitted, or a dict from the names of observed variables and
        of `pm.Data` to their rows.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    lengths : sequence of int, optional
        Cuts `data` into sequences, where no sequence column does.
    max_draws : int or None
        How many posterior draws are used, evenly spaced; None for all.

    Returns
    -------
    Series
        One log density for each sequence, under its label. `attrs` lists the labels in the
        `sequence` and `group` columns, by those columns' names.
    """
    fit = Fit.of(idata, model)
    new = NewSequences(fit, data, lengths)
    scores, labels = np.empty(len(new.lengths)), new.labels
    for chosen, part, group in new.in_sets(apart=True):
        if group is None:
            logliks = np.array([part.loglik(values) for values in part.draws(max_draws)])
            scores[chosen] = logsumexp(logliks, axis=0) - np.log(len(logliks))
        else:
            scores[chosen] = group.score(max_draws)
        scores[chosen] += np.add.reduceat(log_jacobian(part), part.lengths.cumsum() - part.lengths)
    index = range(len(scores)) if labels.columns.empty else labels.iloc[:, 0].tolist()
    result = pd.Series(scores, pd.Index(index, name="sequence"), name="log_score")
    result.attrs = labels.to_dict("list")
    return result
