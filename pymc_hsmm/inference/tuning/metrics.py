"""Metrics for Hamiltonian moves, learnt from gradients and so long before a chain has mixed."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_hsmm.families.vonmises import unwrapped, wrapped
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.inference.density import Density, inverse_root
from pymc_hsmm.inference.pymc_internals import DiagonalMetric
from pymc_hsmm.inference.tuning.scales import coordinates_of, is_angle

OLD_METRIC_WEIGHT = 5  # in draws
FORGETTING = 4  # the share of the first n moves in a variance grows as this power of n


class CurvatureMetric(NamedTuple):
    """A dense metric: a running mean of the curvature, and the `inverse_root` of that."""

    precision: np.ndarray
    root: np.ndarray

    @classmethod
    def first(cls, scales: np.ndarray) -> "CurvatureMetric":
        return cls(np.diag(scales**-2), np.diag(0.01 * scales))

    @property
    def sds(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=1)

    def updated(
        self, density: Density, x: np.ndarray, weight: float, least: np.ndarray
    ) -> "CurvatureMetric":
        """Average in the curvature at `x`, with the precisions `least` added to its diagonal."""
        found = density.curvature(x, self.sds)
        if not np.isfinite(found).all():
            return self
        precision = (1 - weight) * self.precision + weight * (found + np.diag(least))
        return CurvatureMetric(precision, inverse_root(precision))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def fisher_root(
    root: np.ndarray, positions: np.ndarray, gradients: np.ndarray, angles: np.ndarray
) -> np.ndarray:
    """Return the root of a better inverse mass matrix, from (draw, coordinate) arrays.

    It is the geometric mean of the draws' covariance and the inverse of their gradients', which
    minimises the Fisher divergence from a standard Normal (Seyboldt and others, in nutpie). For a
    Normal the errors of the two cancel, so a few draws serve. Both are shrunk towards the old one.
    """
    positions = np.where(angles, unwrapped(positions, 0), positions)
    x = np.linalg.solve(root, (positions - positions.mean(axis=0)).T)
    slopes = root.T @ (gradients - gradients.mean(axis=0)).T
    spread, steepness = (own @ own.T + OLD_METRIC_WEIGHT * np.eye(len(root)) for own in (x, slopes))
    if not np.isfinite(steepness).all():
        return root
    half = _power(steepness, 0.5)
    with np.errstate(invalid="ignore"):
        found = root @ np.linalg.solve(half, _power(half @ spread @ half, 0.25))
    return found if np.isfinite(found).all() else root


def _secant_variances(
    angles: np.ndarray,
    variances: np.ndarray,
    move: np.ndarray,
    change_of_gradient: np.ndarray,
    n_moves: int,
) -> np.ndarray:
    """Take each variance as the geometric mean of |change of value / change of gradient|.

    For a Normal that is right after one move, however short. PyMC's estimate needs a chain that
    already crosses the posterior, which a quiet state's narrow one prevents for thousands of draws.
    """
    with np.errstate(all="ignore"):
        move = np.where(angles, wrapped(move), move)
        error = np.log(np.abs(move / change_of_gradient) / variances)
    weight = FORGETTING / (n_moves + 3 * FORGETTING)
    return variances * np.exp(weight * np.where(np.isfinite(error), error, 0))


def nuts_metric(
    reading: ChainModel, rvs: Sequence[TensorVariable], scales: np.ndarray
) -> DiagonalMetric:
    """Return a `potential` with which NUTS starts on these scales, and soon finds the true ones."""
    angles = coordinates_of(reading, rvs).repeat([is_angle(reading, rv) for rv in rvs])
    return DiagonalMetric(scales**2, partial(_secant_variances, angles))
