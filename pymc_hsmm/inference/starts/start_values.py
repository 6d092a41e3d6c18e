"""Start values for samplers that have no path to hold."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from pymc_hsmm.errors import UnsupportedModelError
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.evaluate import TableFunction
from pymc_hsmm.graph.model_logp import Draw
from pymc_hsmm.inference.density import BlockDensity
from pymc_hsmm.inference.marginal_density import MarginalDensity
from pymc_hsmm.inference.starts.warm_path import neutral_tables, warm_path
from pymc_hsmm.inference.tuning.scales import scales_of


class ModeGivenPath:
    """Finds the mode of the continuous parameters, with the path held."""

    def __init__(self, reading: ChainModel) -> None:
        self.reading, model = reading, reading.model
        self.rvs = [rv for rv in reading.parameters if rv.dtype.startswith("float")]
        self.start, self.scales = reading.space.initial_point, scales_of(reading, self.rvs)
        self.density: BlockDensity | MarginalDensity
        try:
            self.density = MarginalDensity(reading, self.rvs)
        except UnsupportedModelError:
            logp = pt.sum([reading.sampled_factors.terms[x].sum() for x in reading.scored])
            self.density = BlockDensity(
                logp, [model.rvs_to_values[rv] for rv in self.rvs], self.start
            )

    def __call__(self, path: np.ndarray) -> tuple[Draw, float]:
        """Return the mode, and the log density there."""
        point, layout = self.start | {self.reading.chain.name: path}, self.density.coordinates
        summed = isinstance(self.density, MarginalDensity)
        density = self.density.given(point, *[path] * summed)
        with np.errstate(all="ignore"):
            mode = density.mode(layout.flatten(point), np.diag(self.scales))
            return self.reading.space.draw(point | layout.split(mode)), density.finite(mode)[0]


def start_values(
    reading: ChainModel,
    seeds: Sequence[int],
    paths: Sequence[np.ndarray | None] | None = None,
    guide: np.ndarray | None = None,
) -> list[dict[str, np.ndarray]]:
    """For each seed, return the parameters' mode given its own path, by default data-driven.

    Variables with an `initval` of their own are left out, so that it wins. `guide` is as in
    `warm_path`.
    """
    if not any(rv.dtype.startswith("float") for rv in reading.parameters):
        return [{} for _ in seeds]
    mode, neutral = ModeGivenPath(reading), neutral_tables(reading)
    emission = TableFunction(reading, {})(mode.start, 1).emission
    open_ = [rv.name for rv in mode.rvs if reading.model.rvs_to_initial_values[rv] is None]
    results: list[dict[str, np.ndarray]] = []
    for seed, path in zip(seeds, paths or [None] * len(seeds), strict=True):
        if path is None:
            path = warm_path(np.random.default_rng(seed), reading, neutral, emission, guide)
        fitted = {} if path is None else mode(path)[0]
        results.append({name: fitted[name] for name in open_ if name in fitted})
    return results
