"""The readings by which states are put in order, with all steps brought to one baseline.

A state that is common under an insensitive sensor has low readings without being a low state. So
whatever the model ascribes to a step's covariates or group is taken out first.
"""

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point

from pymc_hsmm.graph.observations import Observation
from pymc_hsmm.graph.resizing import covariates_of_likelihood
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.observed_columns import columns_of
from pymc_hsmm.symbolic.expressions import peek, substitute

_DRAWS = 3  # of the first chain; baselines are well determined, and only an order depends on them


def _typical_levels(fit: Fit, observation: Observation) -> np.ndarray | None:
    """Return the level that each state would have at each step, as (state, time, column).

    That is PyMC's support point, which for most distributions is the mean. Some have none.
    """
    reading, family = fit.reading, observation.family
    steady = np.ones_like(observation.values)  # so that noise with memory adds no trend
    try:
        centre = support_point(family.marginal(reading.detached(observation.declared), steady))
    except (NotImplementedError, AttributeError):  # PyMC's, of a Mixture in a CustomDist
        return None
    found = []
    for draw in fit.draws(_DRAWS * fit.n_chains, [0]):
        for state in range(fit.n_states):
            values = draw | {fit.name: np.full(fit.n_steps, state)}
            given = {
                placeholder: pt.constant(np.asarray(values[rv.name], placeholder.dtype))
                for rv, placeholder in reading.placeholders.items()
                if rv.name in values
            }
            [point] = peek(reading.in_model(substitute([centre], given)))
            found.append(np.broadcast_to(point, steady.shape))
    levels = family.level(np.reshape(found, (-1, fit.n_states, fit.n_steps, steady[0].size)))
    return levels.mean(axis=0) if np.isfinite(levels).all() else None


def comparable_levels(fit: Fit, shares: np.ndarray) -> list[np.ndarray]:
    """Return each column's levels, given the (state, time) `shares` in the first chain's labels."""
    columns, typical = columns_of(fit), {}
    if covariates_of_likelihood(fit.reading, with_indices=True):
        observations = {x.observation.name: x.observation for x in columns}
        typical = {name: _typical_levels(fit, x) for name, x in observations.items()}
    levels = []
    for column in columns:
        level = column.observation.family.level(column.values)
        if (table := typical.get(column.observation.name)) is not None:
            own = table[..., column.place]
            level = level - (shares * (own - own.mean(axis=1, keepdims=True))).sum(axis=0)
        levels.append(level)
    return levels
