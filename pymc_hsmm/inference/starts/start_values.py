"""Start values for samplers that have no path to hold."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pymc.blocking import DictToArrayBijection, RaveledVars

from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.evaluate import TableFunction, evaluator
from pymc_hsmm.graph.model_logp import Draw, Point
from pymc_hsmm.inference.density import ascend
from pymc_hsmm.inference.starts.warm_path import neutral_tables, warm_path
from pymc_hsmm.inference.tuning.scales import scales_of

_IMPOSSIBLE = -1e30  # a log density that an optimiser can still compare


class ModeGivenPath:
    """Climbs the continuous parameters' density, with the path held."""

    def __init__(self, reading: ChainModel) -> None:
        self.reading, model = reading, reading.model
        self.rvs = [rv for rv in reading.parameters if rv.dtype.startswith("float")]
        self.start, values = model.initial_point(0), [model.rvs_to_values[rv] for rv in self.rvs]
        logp = sum(reading.sampled_factors.terms[x].sum() for x in reading.scored)
        self.objective = evaluator(model.value_vars, [logp, *pt.grad(logp, values)])
        self.flat = DictToArrayBijection.map({x.name: self.start[x.name] for x in values})
        self.scales = scales_of(reading, self.rvs, self.start)

    def _point(self, path: np.ndarray, x: np.ndarray) -> Point:
        moved = RaveledVars(self.flat.data + self.scales * x, self.flat.point_map_info)
        return DictToArrayBijection.rmap(moved, self.start) | {self.reading.chain.name: path}

    def _density(self, path: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, *slopes = self.objective(*self.reading.space.bind(self._point(path, x)).values())
        gradient = np.concatenate([slope.ravel() for slope in slopes])
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return _IMPOSSIBLE, np.zeros_like(x)
        return float(value), gradient * self.scales

    def __call__(self, path: np.ndarray) -> tuple[Draw, float]:
        """Return the mode, and the log density there."""
        with np.errstate(all="ignore"):
            best = ascend(partial(self._density, path), 0 * self.scales)
            return self.reading.space.draw(self._point(path, best)), self._density(path, best)[0]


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
