"""The scale that a ready-made model gives a variable, so that no sampler depends on the units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc.logprob.transforms import CircularTransform
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt, QuadPotentialDiagAdaptState
from pymc.step_methods.state import dataclass_state
from pytensor.tensor import TensorVariable

from pymc_hsmm.families.vonmises import wrapped
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.model_logp import Point

_FORGETTING = 4  # the share of the first n moves in the estimate grows as this power of n


def scales_of(reading: ChainModel, rvs: Sequence[TensorVariable], point: Point) -> np.ndarray:
    """Return a scale for each number that a sampler holds of these variables, in their order."""
    model, pieces = reading.model, []
    for rv in rvs:
        scale = getattr(rv.tag, "scale", 1.0) if model.rvs_to_transforms[rv] is None else 1.0
        pieces.append(np.broadcast_to(scale, point[model.rvs_to_values[rv].name].shape).ravel())
    return np.concatenate(pieces)


def climbing_scales(reading: ChainModel, rvs: Sequence[TensorVariable], point: Point) -> np.ndarray:
    """The mode of a hierarchy's spread is 0, so only what the data see directly gets a scale."""
    model = reading.model
    direct = [set(reading.children(rv)) <= {*model.observed_RVs, *reading.missing} for rv in rvs]
    sizes = [point[model.rvs_to_values[rv].name].size for rv in rvs]
    return scales_of(reading, rvs, point) * np.repeat(direct, sizes)


@dataclass_state
class _MetricState(QuadPotentialDiagAdaptState):
    _last: np.ndarray


class _Metric(QuadPotentialDiagAdapt):
    """Takes each variance as the geometric mean of |change of value / change of gradient|.

    For a Normal that is right after one move, however short. PyMC's estimate needs a chain that
    already crosses the posterior, which a quiet state's narrow one prevents for thousands of draws.
    """

    directions: np.ndarray
    _last = np.zeros(0)
    _state_class = _MetricState

    def update(self, sample: np.ndarray, grad: np.ndarray, tune: bool) -> None:
        if not tune:
            return
        if self._n_samples:
            moved = sample - self._last[0]
            with np.errstate(all="ignore"):
                moved = np.where(self.directions, wrapped(moved), moved)
                error = np.log(np.abs(moved / (grad - self._last[1])) / self._var)
            weight = _FORGETTING / (self._n_samples + 3 * _FORGETTING)
            self._var[:] *= np.exp(weight * np.where(np.isfinite(error), error, 0))
            self._stds[:] = np.sqrt(self._var)
            self._inv_stds[:] = 1 / self._stds
        self._last = np.array([sample, grad])
        self._n_samples += 1


def first_metric(
    reading: ChainModel, rvs: Sequence[TensorVariable], point: Point, tolerance: float = 1.0
) -> dict[str, Any]:
    """Return the options with which NUTS starts on those scales, and soon finds the true ones.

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
