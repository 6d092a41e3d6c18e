"""Find the one combination of parameters along which Gibbs sweeps creep, if there is one."""

import numpy as np
from scipy.linalg import eigh

from pymc_hsmm.inference.moves.ridge import NO_RIDGE, Ridge

BURN_IN = 30  # tuning iterations that are never used
CREEPING = 12.0  # a combination's variance, relative to half that of its change in one sweep
LEAD = 3.0  # over the next slowest combination, since the moves make a sweep about so much dearer


def find_ridge(visited: np.ndarray, current: Ridge) -> Ridge:
    """Return the ridge that the sweeps show, or the `current` one while they are too few.

    `visited` is (iteration, 2, coordinate): the position before and after the ridge's own moves.
    """
    before, after = visited[max(BURN_IN, len(visited) // 5) :].transpose(1, 0, 2)
    sd = before.std(axis=0)
    if len(before) < 4 * sd.size or not sd.all():
        return current
    x, swept = (before - before.mean(axis=0)) / sd, (before[1:] - after[:-1]) / sd
    ratios, vectors = eigh(x.T @ x, swept.T @ swept / 2 + 1e-6 * np.eye(sd.size))
    if ratios[-1] < max(CREEPING, LEAD * ratios[:-1].max(initial=0)):
        return NO_RIDGE  # an earlier one was noise, or the way in from the start
    direction = vectors[:, -1] / sd / (x @ vectors[:, -1]).std()
    z = before @ direction
    ridge = NO_RIDGE._replace(direction=direction, span=np.array([z.min(), z.max()]))
    terms = np.vstack([np.ones(z.size), *ridge.basis(z)]).T
    return ridge._replace(curve=np.linalg.lstsq(terms, before)[0][1:])
