"""Which state the series was in."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_hsmm._compat import Draws, Seed, with_groups
from pymc_hsmm.graph.evaluate import TableFunction
from pymc_hsmm.graph.model_logp import Draw
from pymc_hsmm.kernels.dispatch import draw_path, predict_states
from pymc_hsmm.kernels.negbinomial import LEFT_CENSORED, RIGHT_CENSORED
from pymc_hsmm.kernels.tables import with_entry
from pymc_hsmm.limits import require_memory
from pymc_hsmm.posterior import derived
from pymc_hsmm.posterior.fit import THIN, Fit
from pymc_hsmm.posterior.sequences import with_labels, with_sequences
from pymc_hsmm.posterior.stay_distribution import DurationLaw
from pymc_hsmm.predict.joined import Joined
from pymc_hsmm.predict.new_steps import Data
from pymc_hsmm.timeaxis.clock import Lengths


class Filter:
    """Runs the forward filter for posterior draws."""

    def __init__(self, fit: Fit) -> None:
        self.tables = TableFunction(fit.reading, censored=RIGHT_CENSORED)

    def __call__(self, values: Draw) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return log P(state | past), log p(y | state) and log p(y | past) for each step."""
        tables = self.tables(values)
        if draw_path(tables, False, 0).n_stays == 0:
            raise self.tables.explain(tables)
        predicted, loglik, _ = predict_states(tables)
        return predicted, tables.emission, loglik

    def chances(self, values: Draw) -> tuple[np.ndarray, np.ndarray | None]:
        """Return P(state | past) as (state, time); if it matters, with new stays set apart."""
        if not self.tables.has_entry:
            return np.exp(self(values)[0]), None
        tables, entry = self.tables.apart(values)
        predicted, loglik, ended = predict_states(with_entry(tables, entry))
        entering = np.einsum("jt,tjk->kt", np.exp(ended), np.exp(tables.log_jump))
        filtered = np.roll(np.exp(predicted + tables.emission - loglik), 1, axis=1)
        staying = np.maximum(filtered - np.exp(ended), 0)
        firsts = tables.lengths.cumsum() - tables.lengths
        staying[:, firsts], entering[:, firsts] = np.exp(predicted[:, firsts]), 0
        return staying, entering


def _filtered_total(fit: Fit, max_draws: int | None) -> np.ndarray:
    run_filter, total = Filter(fit), np.zeros((fit.n_states, fit.n_steps))
    for values in fit.draws(max_draws):
        predicted, emission, _ = run_filter(values)
        joint = predicted + (emission - emission.max(axis=0))
        joint = np.exp(joint - joint.max(axis=0))
        total += joint / joint.sum(axis=0)
    return total


def state_probabilities(
    idata: Draws,
    model: pm.Model | None = None,
    *,
    filtered: bool = False,
    new_data: Data | None = None,
    lengths: Lengths | None = None,
    max_draws: int | None = 400,
) -> xr.DataArray:
    """Return the probability of each state at each step, as (time, state).

    It is exact for each parameter draw, and averaged over `max_draws` evenly spaced draws.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    filtered : bool
        Use only the observations up to each step, not the whole series.
    new_data : DataFrame or dict, optional
        More rows, which follow the fitted steps in the result, in the order given. Those with the
        label of a fitted sequence, or with none, go on from it, as in `forecast`. Any other label
        opens a new sequence. A new group's effects are drawn from the fitted population, given
        all its readings. The rows change no fitted parameter, and their known states are kept.
    lengths : sequence of int, optional
        Makes all of `new_data` new sequences of these lengths, whatever their labels.
    max_draws : int or None
        How many posterior draws are used, evenly spaced; None for all.

    Returns
    -------
    DataArray
        Its rows add up to 1. With sequences, coordinates along time give each step's `sequence`
        number and its labels, under the names of their columns.

    Examples
    --------
    With `idata` from the example of `sample`:

    >>> chances = hsmm.state_probabilities(idata)
    >>> likeliest = chances.idxmax("state")
    >>> chances.dims
    ('time', 'state')
    """
    fit = Fit.of(idata, model)
    joined = Joined.of(fit, new_data, lengths, lambda group: group.drawn(max_draws))
    if filtered:
        total = np.hstack([_filtered_total(part, max_draws) for part in joined.parts])
        chances = (total / total.sum(axis=0)).T
    else:
        chances = joined.probabilities(max_draws)
    axes = [joined.time[joined.as_given], fit.states]
    result = xr.DataArray(chances[joined.as_given], axes, name="probability")
    return with_sequences(joined, result, joined.as_given)


def viterbi(
    idata: Draws,
    model: pm.Model | None = None,
    *,
    new_data: Data | None = None,
    lengths: Lengths | None = None,
) -> xr.DataArray:
    """Return the most probable path at the posterior mean, as state numbers, (time,).

    The coordinate `state_name` holds the states' names, and others each step's sequence, as in
    `state_probabilities`. Labels must agree across chains.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    new_data : DataFrame or dict, optional
        More rows or new sequences, as in `state_probabilities`. A new group takes its
        likeliest effects.
    lengths : sequence of int, optional
        Makes all of `new_data` new sequences of these lengths.

    Returns
    -------
    DataArray
        A state for each step.
    """
    fit = Fit.of(idata, model)
    joined = Joined.of(fit, new_data, lengths)
    path = joined.best_path()[joined.as_given]
    names = (fit.time.name, np.asarray(fit.states)[path])
    result = xr.DataArray(path, [joined.time[joined.as_given]], name=fit.name)
    return with_sequences(joined, result.assign_coords(state_name=names), joined.as_given)


def with_paths(
    fit: Fit, rng: np.random.Generator, also: Iterable[str] = (), paths: np.ndarray | None = None
) -> Draws:
    """Add a path to each draw; then what reads the path, if the posterior or `also` names it.

    The `paths` are drawn unless they are given.
    """
    reading, model = fit.reading, fit.model
    require_memory(4.0 * fit.n_chains * fit.n_draws * fit.n_steps, "A path for each draw", THIN)
    if paths is None:
        paths = np.empty((fit.n_chains * fit.n_draws, fit.n_steps), "int16")
        for path, values in zip(paths, fit.draws(), strict=True):
            path[:] = fit.draw_path(values, int(rng.integers(2**32)))
    paths = paths.reshape(-1, fit.n_steps)
    names = {*fit.posterior, *also}
    following = [x for x in model.deterministics if x.name in names and reading.reads_path(x)]
    names = names.union(*(derived.sources(reading, x) for x in following))
    free = {fit.name: paths.reshape(fit.n_chains, fit.n_draws, -1)} | fit.arrays
    new = {}
    for rv in [rv for rv in reading.missing if rv.name in names]:
        new[rv.name] = free[rv.name] = derived.missing_values(reading, rv, free, rng)
    new |= {x.name: derived.deterministic(reading, x, free) for x in following}

    posterior = fit.posterior.drop_vars([fit.name, *new], errors="ignore")
    in_use = {dim for x in posterior.values() for dim in x.dims} | {"chain", "draw"}
    posterior = posterior.drop_dims(set(posterior.dims) - in_use)  # of another series, perhaps
    dim = str(fit.time.name)
    labels = pd.Index(model.coords.get(dim) or fit.time)
    posterior = posterior.assign({fit.name: fit.by_draw(paths, None, **{dim: labels})})
    labelled = {name: derived.labelled(reading, name, x, posterior) for name, x in new.items()}
    return with_groups(fit.idata, posterior=posterior.assign(labelled))


def recover_states(
    idata: Draws, model: pm.Model | None = None, *, random_seed: Seed = None
) -> Draws:
    """Return a copy of the fit with one exact path for each posterior draw.

    Whatever the posterior holds that follows from the path is drawn or worked out again.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        The original model, or the result of `marginalize`. By default the one that the fit carries,
        or the one in context.
    random_seed : int or Generator, optional
        Makes the result repeatable.

    Returns
    -------
    InferenceData or DataTree
        The copy.
    """
    return with_paths(Fit.of(idata, model), np.random.default_rng(random_seed))


def _stays_of(fit: Fit, max_draws: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the fields of `Stays`, the chain and the draw, as (field, stay); and the rates."""
    law, pieces, rates = DurationLaw(fit), [], []
    for values in fit.draws(max_draws):
        stays = fit.stays(fit.path(values))
        at = np.tile(np.array(values["at__"])[:, None], stays.start.size)
        pieces.append(np.vstack([*stays, at]))
        if len(pieces) == 1:
            n_rows = stays.start.size * fit.n_chains * len(fit.kept(max_draws))
            require_memory(250.0 * n_rows, "A row for each stay of each draw", "Set `max_draws`.")
        rates.append(law.rate(values, stays.start, stays.state))
    return np.hstack(pieces), np.concatenate(rates)


def segments(
    idata: Draws,
    model: pm.Model | None = None,
    *,
    new_data: Data | None = None,
    lengths: Lengths | None = None,
    max_draws: int | None = None,
) -> pd.DataFrame:
    """List every stay of every draw.

    Columns: `chain`, `draw`, `sequence`, `state`, `start` (the time label), `start_step`,
    `length` (steps), `rate` (the `mu` of its duration law, or the mean of a general law),
    `left_censored` and `right_censored` (as the model scores it). `sequence` counts from 0; your
    own labels follow at the end, under the names of the `sequence` and `group` columns.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    max_draws : int or None
        How many posterior draws are used, evenly spaced; None for all.
    new_data : DataFrame or dict, optional
        More rows or new sequences, as in `state_probabilities`. `start_step` counts their rows
        on from the fitted ones.
    lengths : sequence of int, optional
        Makes all of `new_data` new sequences of these lengths.

    Returns
    -------
    DataFrame
        A row for each stay.
    """
    fit = Fit.of(idata, model)
    joined = Joined.of(fit, new_data, lengths, lambda group: group.drawn(max_draws))
    pieces, rates = zip(*(_stays_of(part, max_draws) for part in joined.parts), strict=True)
    for piece, n_before in zip(
        pieces, np.cumsum([0, *(x.n_steps for x in joined.parts)]), strict=False
    ):
        piece[0] += n_before
    fields = np.hstack(pieces)
    place = np.argsort(joined.as_given)[fields[0]]
    order = np.lexsort([place, fields[-1], fields[-2]])
    (start, state, length, _, censoring, chain, draw), place = fields[:, order], place[order]
    table = pd.DataFrame(
        {
            "chain": fit.posterior["chain"].values[chain],
            "draw": fit.posterior["draw"].values[draw],
            "state": fit.states[state],
            "start": joined.time[start],
            "start_step": place,
            "length": length,
            "rate": np.concatenate(rates)[order],
            "left_censored": censoring & LEFT_CENSORED > 0,
            "right_censored": censoring & RIGHT_CENSORED > 0,
        }
    )
    return with_labels(joined, table, start, 2)
