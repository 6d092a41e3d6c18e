"""The end of a sequence on its own, so that work on it costs the same however long the past is.

Given the path up to some step, what comes later depends only on the stay that covers that step.
"""

import numpy as np

from pymc_hsmm.kernels.dispatch import draw_path, predict_states
from pymc_hsmm.kernels.tables import NO_FIRST, Tables, as_tables, at_steps

NEVER = -690.0  # a log chance that is as good as zero, and keeps the filter's arithmetic finite


def start_of_last_stay(path: np.ndarray) -> int:
    """Return the step at which the last stay of a path began."""
    changes = np.flatnonzero(np.diff(path))
    return int(changes[-1]) + 1 if changes.size else 0


def given_path(tables: Tables, span: range, path: np.ndarray) -> Tables:
    """Return the tables of the sequence at the steps `span`, given a `path` of its first steps.

    They begin with the last stay of that path, and end with the sequence.
    """
    skipped = start_of_last_stay(path)
    steps = np.arange(span.start + skipped, span.stop)
    own = at_steps(tables, steps, [steps.size])
    if path.size:
        own.emission[np.arange(len(own.emission)) != path[-1], : path.size - skipped] = -np.inf
    return as_tables(
        *own._replace(
            log_init=np.zeros_like(own.log_init) if skipped else own.log_init,
            first=tables.first[:, steps] if tables.first.size and not skipped else NO_FIRST,
            right_censored=tables.right_censored,
        )
    )


def _end_of_present_stay(tables: Tables, origin: int) -> np.ndarray:
    """Return the chance that the stay at the step before `origin` is in each state, and ends
    before each later step, as (state, step). In the last column it outlasts the tables.
    """
    n_states, n_steps = tables.emission.shape
    log_jump = np.array(np.broadcast_to(tables.log_jump, (n_steps, n_states, n_states)))
    log_jump[origin:] = NEVER  # so the filter follows that stay alone
    predicted, loglik, ended = predict_states(tables._replace(log_jump=log_jump))
    lasted = np.r_[0, loglik[origin:-1].cumsum()]
    logs = np.column_stack([ended[:, origin:] + lasted, predicted[:, -1] + lasted[-1]])
    return np.nan_to_num(np.exp(logs))


def draw_futures(tables: Tables, origin: int, n_paths: int, rng: np.random.Generator) -> np.ndarray:
    """Draw (path, step) states from the step before `origin` to the end of one sequence.

    The tables must hold no evidence from `origin` on. One pass over the past serves all paths.
    """
    n_states, n_steps = tables.emission.shape
    weights, ahead = _end_of_present_stay(tables, origin), n_steps - origin
    picked = rng.choice(weights.size, n_paths, p=weights.ravel() / weights.sum())
    states, more = np.divmod(picked, ahead + 1)
    paths = np.repeat(states[:, None], ahead + 1, axis=1)
    if not (ending := more < ahead).any():
        return paths
    # What follows that stay is a sequence of its own, whose first state is fixed here.
    later, lengths = np.arange(ahead + 1) > more[:, None], ahead - more[ending]
    rows = np.minimum(origin + more[ending], len(tables.log_jump) - 1)
    jumps = tables.log_jump[rows, states[ending]]
    entered = (jumps + rng.gumbel(size=jumps.shape)).argmax(axis=1)
    short = tables._replace(
        log_init=np.zeros(n_states),
        log_pmf=tables.log_pmf[..., : ahead + 1],
        log_survival=tables.log_survival[..., : ahead + 1],
    )
    rest = at_steps(short, origin - 1 + np.nonzero(later)[1], lengths)
    is_entered = np.arange(n_states)[:, None] == entered
    rest.emission[:, lengths.cumsum() - lengths] = np.where(is_entered, 0, -np.inf)
    paths[later] = draw_path(rest, False, int(rng.integers(2**32))).path
    return paths
