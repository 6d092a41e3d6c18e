"""Log-likelihoods with the states summed out, for comparing models."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import logsumexp

from pymc_hsmm._compat import Draws, set_group
from pymc_hsmm.analysis.fit import Fit
from pymc_hsmm.analysis.later import Data, on_new_sequences
from pymc_hsmm.analysis.new_groups import score_as_new_group
from pymc_hsmm.analysis.states import Filter
from pymc_hsmm.data.clock import Lengths
from pymc_hsmm.graph.truth import Draw
from pymc_hsmm.kernels.chain import draw_path, smooth
from pymc_hsmm.kernels.negbinomial import RIGHT_CENSORED
from pymc_hsmm.kernels.tables import Tables, with_entry

FLOOR = -15.0


def _leave_one_out(fit: Fit, values: Draw) -> np.ndarray:
    """Return log p(y[t] | all other y), by dividing y[t] out of the smoothed probabilities.

    A probability that y[t] has crushed to nothing cannot be divided back, so the evidence of a
    step is first limited to FLOOR nats. The few steps where that limit would matter to the
    others keep their evidence, and get a pass of their own.
    """
    fit.decode(values, 0)
    tables, entry = fit.tables.apart(values, fit.tables.reach)
    n_states, cells = fit.n_states, tables.emission
    if entry.size:  # a first step of a stay is a case of its own
        cells = np.vstack([cells, cells + entry])

    def weighed(evidence: np.ndarray) -> Tables:
        staying, entering = evidence[:n_states], evidence[n_states:]
        with np.errstate(invalid="ignore"):
            gain = np.nan_to_num(entering - staying) if entry.size else entry
        return with_entry(tables._replace(emission=staying), gain)

    best = cells.max(axis=0)
    relative = cells - best
    own_pass = np.zeros(fit.n_steps, bool)
    while True:
        limited = np.where(own_pass, relative, np.maximum(relative, FLOOR))
        expected = smooth(weighed(limited))
        smoothed = expected.emission
        if entry.size:
            entered = expected.log_jump.sum(axis=1).T
            smoothed = np.vstack([np.maximum(smoothed - entered, 0), entered])
        distorted = ((limited > relative) * smoothed).sum(axis=0) > 1e-5
        if not distorted.any():
            break
        own_pass |= distorted
    without = smoothed * np.exp(-np.maximum(limited, FLOOR))
    terms = best + np.log((without * np.exp(relative)).sum(axis=0) / without.sum(axis=0))
    for t in np.flatnonzero(own_pass):
        blank = relative.copy()
        blank[:, t] = 0
        rest = draw_path(weighed(blank), False, 0).loglik.sum()
        terms[t] = best[t] + draw_path(weighed(relative), False, 0).loglik.sum() - rest
    return terms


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

    There is one term per step that has evidence, named after the first observed variable.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    kind : "leave_one_out" or "one_step"
        "leave_one_out" is log p(y[t] | every other step): how well a gap is filled.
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
    run_filter = Filter(fit) if kind == "one_step" else None
    keep = fit.tables(next(fit.draws()), 1).emission.any(axis=0)
    if run_filter is not None and not fit.reading.parts.censoring & RIGHT_CENSORED:
        keep[fit.reading.lengths.cumsum() - 1] = True
    terms = np.empty((fit.n_chains * fit.n_draws, keep.sum()))
    for row, values in zip(terms, fit.draws(), strict=True):
        found = _one_step(fit, run_filter, values) if run_filter else _leave_one_out(fit, values)
        row[:] = found[keep]
    dim = str(fit.time.name)
    labels = pd.Index(fit.model.coords.get(dim) or fit.time)[keep]
    name = (*(o.name for o in fit.reading.observations), "y")[0]
    dataset = xr.Dataset({name: fit.by_draw(terms, None, **{dim: labels})}, attrs={"kind": kind})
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
        One log density for each sequence.
    """
    fit = Fit.of(idata, model)
    other, labels = on_new_sequences(fit, data, lengths)
    logliks = np.array([other.loglik(values) for values in other.draws(max_draws)])
    scores = logsumexp(logliks, axis=0) - np.log(len(logliks))
    ends = other.reading.lengths.cumsum()
    grouped = fit.description is not None and "group_index" in fit.model.named_vars
    if not (grouped and isinstance(data, pd.DataFrame) and fit.description):
        return pd.Series(scores, labels, name="log_score")
    for i in np.flatnonzero(fit.description.group_numbers(data)[ends - 1] < 0):
        own = data.iloc[ends[i] - other.reading.lengths[i] : ends[i]]
        scores[i] = score_as_new_group(on_new_sequences(fit, own, [len(own)])[0], max_draws)
    return pd.Series(scores, labels, name="log_score")
