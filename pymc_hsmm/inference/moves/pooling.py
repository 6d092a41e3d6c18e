"""Moves of pooled coefficients, beta + spread * z, that leave every group's own unchanged.

Where groups have many stays, the data fix that sum, and beta or the spread can hardly move while z
stands still. These moves see the priors alone: they are the centred half of Yu and Meng's (2011)
interweaving.
"""

from typing import NamedTuple

import numpy as np

from pymc_hsmm.graph.stay_regression import StayDesign


class Pool(NamedTuple):
    """For each offset `z`, the places in theta of its log `spread` and its `shared` coefficient."""

    z: np.ndarray
    spread: np.ndarray
    shared: np.ndarray

    def move(self, theta: np.ndarray, prior: np.ndarray, rng: np.random.Generator) -> None:
        """Update `theta` in place. Each move is one-dimensional, and all are independent."""
        precision, centre, slope, weight, power = prior
        z, n = self.z, theta.size
        if centre[z].any() or prior[2:4, np.r_[z, self.shared]].any():
            return
        shared, rate = np.unique(self.shared), np.exp(-theta[self.spread])
        total = np.bincount(self.shared, precision[z] * rate**2, n) + precision
        pull = np.bincount(self.shared, precision[z] * rate * theta[z], n)
        pull += precision * (centre - theta)
        shift = np.zeros(n)
        shift[shared] = rng.normal(pull[shared] / total[shared], total[shared] ** -0.5)
        theta += shift
        theta[z] -= shift[self.shared] * rate

        # Proposed from the density of the offsets, a spread is accepted by its own prior.
        at, counts = np.unique(self.spread, return_counts=True)
        squares = np.bincount(self.spread, precision[z] * theta[z] ** 2, n)[at]
        with np.errstate(all="ignore"):
            change = -0.5 * np.log(rng.chisquare(counts) / squares)
            x = theta[at] + [0 * change, change]
            logp = slope[at] * x - precision[at] * (x - centre[at]) ** 2 / 2
            before, after = logp - weight[at] * np.exp(power[at] * x)
            accepted = after - before > -rng.standard_exponential(at.size)
        shift = np.zeros(n)
        shift[at] = np.where(accepted, change, 0)
        theta += shift
        theta[z] *= np.exp(-shift[self.spread])


def pool_of(design: StayDesign, n_own: int) -> Pool | None:
    """Find the pooled coefficients. There are none unless the terms prove the moves harmless."""
    triples, elsewhere = [np.zeros((0, 3), int)], [np.zeros(0, int)]
    for p in design.predictors:
        live = np.broadcast_arrays(p.coef != 0, p.first)[0]
        first, second = (np.where(live, x, 0) for x in (p.first, p.second))
        unpaired = set(range(p.coef.shape[2]))
        for m in np.flatnonzero(second.any(axis=(0, 1))):
            alike = [
                k
                for k in unpaired
                if not second[..., k].any() and np.array_equal(p.coef[..., k], p.coef[..., m])
            ]
            if not alike:
                return None
            unpaired -= {m, alike[0]}
            found = np.stack([first[..., m], second[..., m], first[..., alike[0]]], axis=-1)
            triples.append(np.unique(found[live[..., m]], axis=0))
        elsewhere += [np.unique(first[..., k]) for k in unpaired]
    found = np.unique(np.concatenate(triples), axis=0)
    z, spread, shared = design.element(found).T
    roles = np.concatenate([z, np.unique(spread), np.unique(shared)])
    proved = (
        z.size
        and ((found > design.size) == [False, True, False]).all()
        and np.unique(roles).size == roles.size
        and ((roles >= 0) & (roles < n_own)).all()
        and not np.isin(roles, design.element(np.concatenate(elsewhere))).any()
    )
    return Pool(z, spread, shared) if proved else None
