"""The scale that a ready-made model gives a variable, so that no sampler depends on the units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc.logprob.transforms import CircularTransform
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt
from pytensor.tensor import TensorVariable

from pymc_hsmm.families.vonmises import wrapped
from pymc_hsmm.graph.reading import ChainModel
from pymc_hsmm.graph.truth import Point


def scales_of(reading: ChainModel, rvs: Sequence[TensorVariable], point: Point) -> np.ndarray:
    """Return a scale for each number that a sampler holds of these variables, in their order."""
    model, pieces = reading.model, []
    for rv in rvs:
        scale = getattr(rv.tag, "scale", 1.0) if model.rvs_to_transforms[rv] is None else 1.0
        pieces.append(np.broadcast_to(scale, point[model.rvs_to_values[rv].name].shape).ravel())
    return np.concatenate(pieces)


class _Metric(QuadPotentialDiagAdapt):
    """Measures the spread of directions around their mean, whatever turn they are on."""

    directions: np.ndarray

    def update(self, sample: np.ndarray, grad: np.ndarray, tune: bool) -> None:
        centre = self._foreground_var.mean
        near = np.where(self.directions, centre + wrapped(sample - centre), sample)
        super().update(near, grad, tune)


def first_metric(
    reading: ChainModel, rvs: Sequence[TensorVariable], point: Point, tolerance: float = 1.0
) -> dict[str, Any]:
    """Return the options with which NUTS starts on those scales.

    There are none if all are within a factor `tolerance` of 1, and no variable is a direction.
    """
    model, scales = reading.model, scales_of(reading, rvs, point)
    starts = [point[model.rvs_to_values[rv].name].ravel() for rv in rvs]
    circular = [isinstance(model.rvs_to_transforms[rv], CircularTransform) for rv in rvs]
    if np.maximum(scales, 1 / scales).max() <= tolerance and not any(circular):
        return {}
    metric = _Metric(scales.size, np.concatenate(starts), scales**2, 10)
    metric.directions = np.repeat(circular, [x.size for x in starts])
    return {"potential": metric}
