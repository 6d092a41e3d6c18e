"""Where stays lead, and how time is shared among the states, while conditions are held."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_hsmm.distributions.laws.base import Params
from pymc_hsmm.graph.evaluate import Function
from pymc_hsmm.posterior.conditions import Held
from pymc_hsmm.posterior.covariates import Conditions
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.stay_distribution import DurationLaw

_SQUARINGS = 128  # of the jump matrix; a jump as rare as 1e-35 has then been made many times


def _rows_of_P(
    params: Params, n: int, starts: TensorVariable, states: TensorVariable
) -> TensorVariable:
    [P] = params
    return P[pt.minimum(starts, P.shape[0] - 1), states]


def held_jumps(fit: Fit) -> Held:
    return Held(fit, _rows_of_P, jumps=True)


def jump_matrices(fit: Fit, cases: Sequence[Conditions], max_draws: int | None) -> np.ndarray:
    """Return `P` in each case, as (draw, case, state, next state)."""
    held = held_jumps(fit)
    return held.under(_rows_of_P, [held.setting(case) for case in cases], max_draws)


def mean_stays(fit: Fit, cases: Sequence[Conditions], max_draws: int | None) -> np.ndarray:
    """Return the mean length of a stay in each case, as (draw, case, state)."""
    law = DurationLaw(fit)
    return law.mean_stays([law.setting(case) for case in cases], max_draws)


def limiting_shares(init: np.ndarray, P: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return the expected share of time in each state, in the limit. Leading axes broadcast.

    Among states that lead to each other, a share is proportional to how often the state is entered
    times its mean stay. If the chain can end up in several such sets, each counts by that chance.
    """
    identity, endless = np.eye(P.shape[-1]), np.isinf(means) | ~P.any(axis=-1)
    # Pausing half the time changes no limit, and gives one to a chain that goes round in a cycle.
    visits = (identity + np.where(endless[..., None], identity, P)) / 2
    for _ in range(_SQUARINGS):
        visits = visits @ visits
        visits /= visits.sum(axis=-1, keepdims=True)
    time = np.where(visits > 0, visits * np.where(endless, 1, means)[..., None, :], 0)
    return (init[..., None, :] @ visits @ (time / time.sum(axis=-1, keepdims=True)))[..., 0, :]


def shares_of_time(fit: Fit, cases: Sequence[Conditions], max_draws: int | None) -> np.ndarray:
    """Return the long-run shares in each case, as (draw, case, state)."""
    start = Function(fit.reading, [fit.reading.parts.init])
    init = np.array([start(values) for values in fit.draws(max_draws)])
    return limiting_shares(
        init, jump_matrices(fit, cases, max_draws), mean_stays(fit, cases, max_draws)
    )
