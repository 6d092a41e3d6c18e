"""Make the states' labels mean the same in every chain."""

import numpy as np
import pymc as pm
import xarray as xr
from scipy.optimize import linear_sum_assignment
from scipy.stats import rankdata

from pymc_hsmm._compat import Draws, group, group_names, with_groups
from pymc_hsmm.errors import warn
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.levels import comparable_levels
from pymc_hsmm.posterior.parameters import scalars
from pymc_hsmm.posterior.renumbering import Renumbering
from pymc_hsmm.posterior.symmetry import Move, Symmetry
from pymc_hsmm.screening.ordering import state_order

_MATCHINGS = 5  # rounds, as in k-means


def _occupancy(fit: Fit, chain: int) -> np.ndarray:
    """Return how often a chain puts each step in each state, as (state, time)."""
    if fit.paths is None and fit.reading.observed_path is None:
        draws = fit.draws(5 * fit.n_chains, [chain])
        return np.mean([fit.expectations(values)[0].emission for values in draws], axis=0)
    paths = np.array([fit.path(values) for values in fit.draws(50 * fit.n_chains, [chain])])
    return np.array([(paths == j).mean(axis=0) for j in range(fit.n_states)])


def _by_occupancy(fit: Fit, reorder: bool) -> tuple[list[list[np.ndarray]], bool]:
    """Match chains by when they use each state, then `reorder` the states by what they emit."""
    shares = [_occupancy(fit, chain) for chain in range(fit.n_chains)]
    matches = [linear_sum_assignment(shares[0] @ s.T, maximize=True)[1] for s in shares]
    if not reorder:
        return [[match] for match in matches], True
    pooled = np.mean([s[match] for s, match in zip(shares, matches, strict=True)], axis=0)
    order, separated = state_order(comparable_levels(fit, pooled), pooled)
    return [[match[order], match] for match in matches], separated


def _key_values(fit: Fit, key: str | xr.DataArray) -> np.ndarray:
    if isinstance(key, str) and key not in fit.posterior:
        raise ValueError(f"The posterior has no variable {key!r} to order the states by.")
    array = fit.posterior[key] if isinstance(key, str) else key
    array = array.transpose("chain", "draw", ...)
    if isinstance(key, str) and key in fit.angles:
        array = -np.cos(array)
    fitting = [dim for dim in array.dims[2:] if array.sizes[dim] == fit.n_states]
    if not fitting:
        raise ValueError("The key needs an axis over the states.")
    dim = next((d for d in fitting if d in fit.state_dims), fitting[0])
    return array.isel({d: 0 for d in array.dims[2:] if d != dim}).values


def _by_key(keys: np.ndarray, per_draw: bool) -> tuple[list[list[np.ndarray]], bool]:
    options = [[order] for order in np.argsort(keys.mean(axis=1), axis=-1)]
    if not per_draw:
        return options, (np.argsort(keys, axis=-1) == np.array(options)).all(axis=-1).mean() > 0.9
    gaps = np.diff(np.sort(keys, axis=-1), axis=-1).reshape(-1, keys.shape[-1] - 1)
    return options, (gaps.mean(axis=0) > 2 * gaps.std(axis=0)).all()


def matched_by_emissions(fit: Fit) -> xr.DataArray | None:
    """Return the label of each state in each draw, as a key: that of the state it emits most like.

    None if every chain keeps its own labels throughout.
    """
    labels, draws = scalars(fit)
    own = labels.reset_index().query("role == 'emissions' and state.notna()")
    sets = [x for x in own.groupby(["variable", "term"]).groups.values() if len(x) == fit.n_states]
    if not sets or fit.n_states == 1:
        return None
    values = draws.reshape(-1, draws.shape[-1])[:, np.array(sets).T]  # (draw, state, parameter)
    ranks = rankdata(values.reshape(-1, len(sets)), axis=0).reshape(values.shape) / values.size
    centres, spreads = ranks[-1], ranks.std(axis=(0, 1)) + 1e-12
    for _ in range(_MATCHINGS):
        costs = (((ranks[:, None] - centres[:, None]) / spreads) ** 2).sum(axis=-1)
        orders = np.array([linear_sum_assignment(cost)[1] for cost in costs])
        ordered = np.take_along_axis(ranks, orders[..., None], axis=1)
        centres, spreads = ordered.mean(axis=0), ordered.std(axis=0).mean(axis=0) + 1e-12
    keys = fit.by_draw(np.argsort(orders), None, **{str(fit.states.name): fit.states})
    return None if (keys == keys.isel(draw=0)).all() else keys


def aligned(
    fit: Fit, key: str | xr.DataArray | None, per_draw: bool, reorder: bool = True
) -> tuple[Draws, bool]:
    """Do the work of `relabel`; also tell whether the key separates the states well.

    Without a key, and unless they are to `reorder`, the states keep the first chain's labels.
    """
    keys = None if key is None else _key_values(fit, key)
    options, separated = _by_occupancy(fit, reorder) if keys is None else _by_key(keys, per_draw)
    blocks = [(c, np.arange(fit.n_draws), options[c]) for c in range(fit.n_chains)]
    if per_draw and keys is not None:
        orders = np.argsort(keys, axis=-1)
        blocks = [
            (c, np.flatnonzero((orders[c] == order).all(axis=-1)), [order])
            for c in range(fit.n_chains)
            for order in np.unique(orders[c], axis=0)
        ]
    symmetry = Symmetry(fit)
    moves: list[Move] = []
    chosen = np.full((fit.n_chains, fit.n_draws), -1)
    for chain, draws, candidates in blocks:
        for order in candidates:
            if (order == np.arange(fit.n_states)).all():
                break
            if (move := symmetry.move(order, chain, draws)) is not None:
                chosen[chain, draws] = len(moves)
                moves.append(move)
                break
    if not moves:
        return with_groups(fit.idata), separated
    groups = {name: group(fit.idata, name) for name in group_names(fit.idata)}
    return with_groups(fit.idata, **Renumbering(fit, moves, chosen).of(groups)), separated


def relabel(
    idata: Draws,
    model: pm.Model | None = None,
    *,
    key: str | xr.DataArray | None = None,
    per_draw: bool = False,
) -> Draws:
    """Return a copy of the fit in which every chain numbers the states alike.

    Every state axis and the path are permuted, in every group of draws, and Deterministics are
    worked out again. Labels that the model itself tells apart, by priors, bounds, an ordering,
    known states or forbidden jumps, are left alone. A `FitWarning` says when the key separates
    the states poorly.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    key : str or DataArray, optional
        A posterior variable with a state axis, by which the states are put in rising order.
        By default chains are matched by when they use each state, and the states rise with the
        mean of the first observed column, less the effects of any covariates or groups on it.
        Those whose means hardly differ rise with its spread, and failing that with the later
        columns.
    per_draw : bool
        Order each draw by `key`, for labels that switch within a chain, as after SMC.

    Returns
    -------
    InferenceData or DataTree
        The copy.
    """
    if per_draw and key is None:
        raise ValueError("`per_draw` needs a `key`, such as key='mu'.")
    result, separated = aligned(Fit.of(idata, model), key, per_draw)
    if not separated:
        warn(
            "The key separates the states poorly, so their order is partly arbitrary. Choose "
            "another, such as key='sigma2', or fit fewer states."
        )
    return result


def aligned_after_sampling(
    idata: Draws, reading: ChainModel, reorder: bool = True
) -> tuple[Draws, bool]:
    """Align the labels as `sample` does. A tempered chain can change its own as it runs."""
    fit = Fit(idata, reading.model, reading)
    if fit.round_trips is not None and (keys := matched_by_emissions(fit)) is not None:
        fit = Fit(aligned(fit, keys, True)[0], reading.model, reading)
    return aligned(fit, None, False, reorder)
