"""The scale that a ready-made model gives a variable, so that no sampler depends on the units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt
from pytensor.tensor import TensorVariable

from pymc_hsmm.graph.reading import ChainModel
from pymc_hsmm.graph.truth import Point


def scales_of(reading: ChainModel, rvs: Sequence[TensorVariable], point: Point) -> np.ndarray:
    """Return a scale for each number that a sampler holds of these variables, in their order."""
    model, pieces = reading.model, []
    for rv in rvs:
        scale = getattr(rv.tag, "scale", 1.0) if model.rvs_to_transforms[rv] is None else 1.0
        pieces.append(np.broadcast_to(scale, point[model.rvs_to_values[rv].name].shape).ravel())
    return np.concatenate(pieces)


def first_metric(
    reading: ChainModel, rvs: Sequence[TensorVariable], point: Point
) -> dict[str, Any]:
    """Return the options with which NUTS starts on those scales; none if they are all 1."""
    scales = scales_of(reading, rvs, point)
    if (scales == 1).all():
        return {}
    start = np.concatenate([point[reading.model.rvs_to_values[rv].name].ravel() for rv in rvs])
    return {"potential": QuadPotentialDiagAdapt(scales.size, start, scales**2, 10)}
