"""Fresh draws of the missing observations that a step has summed out."""

from typing import Any

import numpy as np

from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.evaluate import RandomFunction


class Imputer:
    """Draws the missing values given the rest of the point, with the step's own generator."""

    def __init__(self, reading: ChainModel, missing: list[Any], compile_kwargs: Any) -> None:
        model = reading.model
        self.names = [model.rvs_to_values[rv].name for rv in missing]
        draws = []
        for rv in missing:
            draw, transform = reading.detached(rv), model.rvs_to_transforms[rv]
            draws.append(draw if transform is None else transform.forward(draw, *draw.owner.inputs))
        self.function = RandomFunction(reading, draws, compile_kwargs) if missing else None

    def __call__(self, point: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
        if self.function is None:
            return point
        return point | dict(zip(self.names, map(np.array, self.function(point, rng)), strict=True))
