"""A first scale for each parameter, read from the graph, so that no sampler depends on units."""

from collections.abc import Sequence

import numpy as np
from pymc.logprob.transforms import CircularTransform
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.inference.density import Coordinates
from pymc_hsmm.symbolic.expressions import Interpreter

OCTAVES = 128  # a prior's width is sought within this many doublings of 1, either way


def coordinates_of(reading: ChainModel, rvs: Sequence[TensorVariable]) -> Coordinates:
    """Lay out the numbers that a sampler holds of these variables, in their order."""
    values = [reading.model.rvs_to_values[rv] for rv in rvs]
    return Coordinates.of(values, reading.space.typical_point)


def is_angle(reading: ChainModel, rv: TensorVariable) -> bool:
    return isinstance(reading.model.rvs_to_transforms[rv], CircularTransform)


def _prior_width(reading: ChainModel, rv: TensorVariable) -> np.ndarray:
    """Return how far each element can move before its prior falls by a half in log density.

    For a Normal that is its standard deviation. The other variables keep their typical values.
    """
    space, value = reading.space, reading.model.rvs_to_values[rv]
    prior = Interpreter([reading.sampled_factors.terms[rv]])
    point = space.bind(space.typical_point)
    [top] = prior(point)
    by_element = np.shape(top) == point[value].shape
    exponent = np.zeros(point[value].shape)
    with np.errstate(all="ignore"):
        for change in OCTAVES / 2 ** np.arange(1, 12):  # bisection
            [found] = prior(point | {value: (point[value] + 2**exponent).astype(value.dtype)})
            fall = top - found if by_element else np.sum(top - found)
            exponent += np.where(np.abs(fall) < 0.5, change, -change)
    # A start outside the prior's support says nothing of its width.
    return np.where(np.isfinite(top).all(), 2**exponent, np.inf)


def _scale(reading: ChainModel, rv: TensorVariable) -> np.ndarray | float:
    """An unbounded parameter of the readings may be in their units. Any other has the scale 1."""
    if reading.model.rvs_to_transforms[rv] is not None or rv in ancestors([reading.chain]):
        return 1.0
    fed = [o.values for o in reading.observations if rv in ancestors([o.seen])]
    spreads = [np.nanstd(y, axis=0).max() for y in fed if y.ndim and not np.isnan(y).all(0).any()]
    return np.minimum(_prior_width(reading, rv), max([1.0, *spreads]))


def scales_of(reading: ChainModel, rvs: Sequence[TensorVariable]) -> np.ndarray:
    """Return a scale for each coordinate of these variables."""
    layout = coordinates_of(reading, rvs)
    pairs = zip(layout.names, layout.shapes, rvs, strict=True)
    return layout.flatten({x: np.broadcast_to(_scale(reading, rv), n) for x, n, rv in pairs})


def least_precision(
    reading: ChainModel, rvs: Sequence[TensorVariable], scales: np.ndarray
) -> np.ndarray:
    """On the log or logit scale, or on a circle, no posterior is much wider than 3."""
    transformed = [reading.model.rvs_to_transforms[rv] is not None for rv in rvs]
    return np.where(coordinates_of(reading, rvs).repeat(transformed), 0.1, 1e-6) / scales**2


def may_climb(reading: ChainModel, rvs: Sequence[TensorVariable]) -> np.ndarray:
    """Tell which coordinates the data see directly. The mode of a hierarchy's spread is at 0."""
    data = {*reading.model.observed_RVs, *reading.missing}
    return coordinates_of(reading, rvs).repeat([set(reading.children(rv)) <= data for rv in rvs])
