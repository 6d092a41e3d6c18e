"""Which regime each state stands for, settled before the chains start.

No sampler swaps two states. That is harmless while the model treats them alike. But if one has its
own formula or prior, each way of matching states to regimes is a mode of its own, and chains that
all start in the order of their levels agree on that mode however poor it is.
"""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from pymc.initial_point import make_initial_point_fn
from pytensor.gradient import NullTypeGradError
from scipy.optimize import linear_sum_assignment

from pymc_hsmm._compat import with_groups
from pymc_hsmm.errors import warn
from pymc_hsmm.graph.chain_model import ChainModel, once_per_reading
from pymc_hsmm.graph.evaluate import TableFunction
from pymc_hsmm.graph.resizing import covariates_of_likelihood
from pymc_hsmm.inference.starts.start_values import ModeGivenPath
from pymc_hsmm.inference.starts.warm_path import any_path, neutral_tables, preferences, warm_path
from pymc_hsmm.kernels.dispatch import draw_path
from pymc_hsmm.posterior import derived
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.symmetry import Symmetry

DECISIVE = 5.0  # the gain in log density for which the order of the levels is given up
_MOST_TRIALS = 60  # of other orders
_REFINEMENTS = 2  # of the path along which orders are compared


def _at_a_random_point(reading: ChainModel, rng: np.random.Generator) -> Fit:
    """Return a fit of one made-up draw."""
    draw = next(reading.space.probes(rng))
    draw[reading.chain.name] = any_path(neutral_tables(reading), rng)
    empty = xr.Dataset(coords={"chain": [0], "draw": [0]})
    names = [x.name for x in (*reading.parameters, reading.chain)]
    arrays = {x: derived.labelled(reading, x, draw[x][None, None], empty) for x in names}
    return Fit(with_groups(None, posterior=xr.Dataset(arrays)), reading.model, reading)


def _swapped(order: np.ndarray, j: int, k: int) -> np.ndarray:
    order = order.copy()
    order[[j, k]] = order[[k, j]]
    return order


def _treats_states_alike(fit: Fit) -> bool:
    symmetry, states = Symmetry(fit), np.arange(fit.n_states)
    orders = (_swapped(states, 0, k) for k in states[1:])
    return all(symmetry.move(order, 0, np.zeros(1, int)) is not None for order in orders)


def _refined(mode: ModeGivenPath, tables: TableFunction, path: np.ndarray) -> np.ndarray:
    """A rough path merges short stays. Draw it again from the model that was fitted to it."""
    for seed in range(_REFINEMENTS):
        point = mode.reading.space.point(mode(path)[0])
        drawn = tables.run(partial(draw_path, maximise=False, seed=seed), point)[0]
        path = drawn.path if drawn.n_stays else path
    return path


def _best_order(mode: ModeGivenPath, path: np.ndarray, n_states: int) -> tuple[np.ndarray, float]:
    """Swap states while that pays. Return the regime of each state, and the gain."""
    densities: dict[tuple[int, ...], float] = {}

    def merit(regimes: tuple[int, ...]) -> float:
        """Of orders that fit alike, the one nearest to that of the levels is the best."""
        if regimes not in densities and len(densities) <= _MOST_TRIALS:
            densities[regimes] = mode(np.argsort(regimes).astype("int16")[path])[1]
        n_inversions = sum(a > b for a, b in itertools.combinations(regimes, 2))
        return densities.get(regimes, -np.inf) - n_inversions

    best = first = tuple(range(n_states))
    while True:
        swaps = (_swapped(np.array(best), *pair) for pair in itertools.combinations(first, 2))
        better = max([best, *(tuple(x.tolist()) for x in swaps)], key=merit)
        if better == best:
            return np.array(best), densities[best] - densities[first]
        best = better


@once_per_reading
def guiding_path(reading: ChainModel) -> np.ndarray | None:
    """Return a path whose labels the chains should start from, unless the usual ones will do."""
    if reading.observed_path is not None or reading.parts.has_known or reading.n_states == 1:
        return None
    rng = np.random.default_rng(0)
    fit = _at_a_random_point(reading, rng)
    continuous = any(rv.dtype.startswith("float") for rv in reading.parameters)
    if not continuous or _treats_states_alike(fit):
        return None
    tables = TableFunction(reading, {})
    emission = tables(reading.space.initial_point, 1).emission
    if preferring := preferences(emission).any():  # the priors of the emissions say which is which
        if not covariates_of_likelihood(reading):
            return None
        # But the covariates' effects start at 0, so the start may hold the readings against them.
        emission = np.where(np.isfinite(emission), 0.0, emission)
    if (path := warm_path(rng, reading, neutral_tables(reading), emission)) is None:
        return None
    try:
        mode = ModeGivenPath(reading)
    except (NotImplementedError, NullTypeGradError):  # no gradient
        return None
    path = _refined(mode, tables, path)
    regimes, gain = _best_order(mode, path, reading.n_states)
    guide = np.argsort(regimes).astype("int16")[path]
    if preferring:
        return guide
    if not gain >= DECISIVE:
        return None
    warn(
        f"The model treats its states differently, and fits far better (by {gain:,.0f} in log "
        "density) with another labelling than the listed one. From the lowest level to the "
        f"highest, the order of the states is now {fit.states[np.argsort(regimes)].tolist()}. To "
        "keep the listed order, give the states' means priors or `initvals` that tell them apart."
    )
    return guide


def decide_the_labels(reading: ChainModel, initvals: Mapping | Sequence | None) -> bool:
    """Tell whether `initvals` tell all the states apart, and alike in every chain.

    A start with a path goes on from an earlier run, whose numbering says nothing.
    """
    given: list[Any] = [initvals] if isinstance(initvals, Mapping) else list(initvals or ())
    if not given or not all(given) or reading.n_states == 1:
        return False
    if any(getattr(key, "name", key) == reading.chain.name for own in given for key in own):
        return False
    tables = TableFunction(reading, {})
    starts = [make_initial_point_fn(model=reading.model, overrides=x)(0) for x in [None, *given]]
    default, *own = (preferences(tables(start, 1).emission) for start in starts)
    if any(len(np.unique(x, axis=0)) < reading.n_states or np.allclose(x, default) for x in own):
        return False
    shares = [np.exp(x) / np.exp(x).sum(axis=0) for x in own]
    matches = [linear_sum_assignment(shares[0] @ x.T, maximize=True)[1] for x in shares]
    return bool((np.array(matches) == np.arange(reading.n_states)).all())
