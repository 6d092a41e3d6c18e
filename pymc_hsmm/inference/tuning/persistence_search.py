"""Find the parameters of noise with memory in a model's graph, for `moves/persistence.py`."""

from collections.abc import Sequence

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.inference.moves.persistence import Persistence
from pymc_hsmm.inference.tuning.scales import coordinates_of
from pymc_hsmm.symbolic.expressions import made_by, value_ancestors


def find_persistences(
    reading: ChainModel, rvs: Sequence[TensorVariable], scales: np.ndarray
) -> list[Persistence]:
    """List one for each state and column whose correlation, spread and mean are among `rvs`."""
    layout, transforms = coordinates_of(reading, rvs), reading.model.rvs_to_transforms
    centres = layout.flatten(reading.space.typical_point)
    places = dict(zip(rvs, layout.split(np.arange(centres.size)).values(), strict=True))

    def behind(x: TensorVariable, transformed: bool) -> list[TensorVariable]:
        used = value_ancestors([x])
        own = [rv for rv in rvs if reading.placeholders[rv] in used]
        return [rv for rv in own if (transforms[rv] is not None) == transformed]

    found = []
    for observation in reading.observations:
        if (memory := observation.family.memory(reading.distribution(observation)[0])) is None:
            continue
        mean, sd, _, correlation, *_ = memory.params
        rhos = behind(correlation, True)
        spreads = [rv for rv in behind(sd, True) if rv not in rhos]
        if len(rhos) != 1 or len(spreads) != 1:
            continue
        rho, spread = places[rhos[0]], places[spreads[0]]
        means = [places[rv] for rv in behind(mean, False) if places[rv].shape == spread.shape]
        if not means or rho.shape[: spread.ndim] != spread.shape:
            continue
        power = 1 + any(made_by(x, ps.Sqrt) for x in ancestors([sd]))
        first_lags = rho.reshape(spread.size, -1)[:, 0]
        for r, s, m in zip(first_lags, spread.ravel(), means[0].ravel(), strict=True):
            found.append(Persistence(r, s, m, centres[m], scales[m], power))
    return found
