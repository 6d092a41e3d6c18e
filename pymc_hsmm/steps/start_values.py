"""Start values for samplers that have no path to hold."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pymc.blocking import DictToArrayBijection, RaveledVars

from pymc_hsmm.graph.evaluate import TableFunction, evaluator
from pymc_hsmm.graph.reading import ChainModel
from pymc_hsmm.steps.climbing import ascend
from pymc_hsmm.steps.scales import scales_of
from pymc_hsmm.steps.warm_start import neutral_tables, warm_path


def start_values(
    reading: ChainModel, seeds: Sequence[int], paths: Sequence[np.ndarray | None] | None = None
) -> list[dict[str, np.ndarray]]:
    """For each seed, return the parameters' mode given its own path, by default data-driven.

    Variables with an `initval` of their own are left out, so that it wins.
    """
    model, neutral = reading.model, neutral_tables(reading)
    rvs = [rv for rv in reading.parameters if rv.dtype.startswith("float")]
    if not rvs:
        return [{} for _ in seeds]
    start, values = model.initial_point(0), [model.rvs_to_values[rv] for rv in rvs]
    logp = sum(reading.sampled_factors.terms[x].sum() for x in reading.scored)
    objective = evaluator(model.value_vars, [logp, *pt.grad(logp, values)])
    emission = TableFunction(reading, {})(start, 1).emission
    flat = DictToArrayBijection.map({value.name: start[value.name] for value in values})
    scales = scales_of(reading, rvs, start)

    def unflatten(x: np.ndarray, path: np.ndarray) -> dict[str, np.ndarray]:
        point = DictToArrayBijection.rmap(
            RaveledVars(flat.data + scales * x, flat.point_map_info), start
        )
        return point | {reading.chain.name: path}

    def density(path: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, *slopes = objective(*reading.space.bind(unflatten(x, path)).values())
        gradient = np.concatenate([slope.ravel() for slope in slopes])
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return -1e30, np.zeros_like(x)
        return float(value), gradient * scales

    results: list[dict[str, np.ndarray]] = []
    for seed, path in zip(seeds, paths or [None] * len(seeds), strict=True):
        if path is None:
            path = warm_path(np.random.default_rng(seed), reading, neutral, emission)
        if path is None:
            results.append({})
            continue
        with np.errstate(all="ignore"):
            best = ascend(partial(density, path), 0 * scales)
        fitted = reading.space.draw(unflatten(best, path))
        open_ = [rv.name for rv in rvs if model.rvs_to_initial_values[rv] is None]
        results.append({name: fitted[name] for name in open_})
    return results
