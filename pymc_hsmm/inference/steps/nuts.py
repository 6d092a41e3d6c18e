"""PyMC's NUTS for one block of a Gibbs sweep."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.model_logp import Point
from pymc_hsmm.inference.density import Density
from pymc_hsmm.inference.pymc_internals import StartingNUTS, Stats, nuts_function
from pymc_hsmm.inference.steps.divergences import SharesDivergences
from pymc_hsmm.inference.tuning.metrics import nuts_metric
from pymc_hsmm.inference.tuning.scales import is_angle, may_climb, scales_of


def logp_of_block(reading: ChainModel, rvs: Sequence[TensorVariable]) -> TensorVariable:
    """Return the sum of those terms of the logp which these variables move."""
    factors = reading.sampled_factors
    return pt.sum([factors.terms[x].sum() for x in factors.reading(rvs)])


class NUTS(SharesDivergences, StartingNUTS):
    """It evaluates only its own terms of the logp, and first climbs to the emissions' mode.

    PyMC starts all states alike, which for a quiet state can be millions of standard deviations
    from its data. From there a trajectory gains so much speed that NUTS hardly moves.
    """

    climbing_scales: np.ndarray | None = None

    @classmethod
    def for_block(
        cls,
        reading: ChainModel,
        rvs: Sequence[TensorVariable],
        compile_kwargs: Mapping[str, Any],
        options: Mapping[str, Any],
    ) -> "NUTS":
        """`options` are the user's, such as `target_accept`."""
        model, point = reading.model, reading.space.typical_point
        values = [model.rvs_to_values[rv] for rv in rvs]
        function = nuts_function(model, logp_of_block(reading, rvs), values, point, compile_kwargs)
        own = {"logp_dlogp_func": function, "initial_point": point, "model": model}
        of_emissions, scales = rvs[0] not in ancestors([reading.chain]), scales_of(reading, rvs)
        if of_emissions or any(is_angle(reading, rv) for rv in rvs):
            own["potential"] = nuts_metric(reading, rvs, scales)
        step = cls(rvs, **own | dict(options))
        if of_emissions:
            step.climbing_scales = scales * may_climb(reading, rvs)
        return step

    def first_position(
        self, x: np.ndarray, function: Callable[[np.ndarray], tuple[float, np.ndarray]]
    ) -> np.ndarray:
        if self.climbing_scales is None:
            return x
        with np.errstate(all="ignore"):
            return Density(function).climb(x, self.climbing_scales)

    def step(self, point: Point) -> tuple[Point, Stats]:
        point, stats = super().step(point)
        return point, self.shared_stats(stats)
