"""`method="laplace"`: a Normal around the best mode of the posterior, the states summed out."""

import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import vectorize_graph

from pymc_hsmm._compat import Draws, group, with_groups
from pymc_hsmm.errors import warn
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.inference.density import IMPOSSIBLE, BlockDensity, Density, inverse_root
from pymc_hsmm.inference.tuning.scales import scales_of
from pymc_hsmm.posterior.fit import APPROXIMATION, DOUBTS
from pymc_hsmm.symbolic.expressions import Interpreter, value_ancestors

N_STARTS = 3  # of the search for modes, unless `initvals` is a list
SAME = 0.05  # two modes that differ by less in log density are one
RIVAL = 5.0  # a mode that is lower by less than this is a rival of the best
EDGE = 8.0  # on the log or logit scale, this far from the mode is as good as the bound
N_TRIALS = 16  # draws at which the posterior is set against the Normal


class _Mode(NamedTuple):
    logp: float
    x: np.ndarray


class _Posterior:
    """The marginal model, over one vector."""

    def __init__(self, reading: ChainModel, marginal: pm.Model) -> None:
        self.marginal, values, point = marginal, marginal.value_vars, reading.space.typical_point
        factors = [*marginal.basic_RVs, *marginal.potentials]
        terms = {
            x: t.sum() for x, t in zip(factors, marginal.logp(factors, sum=False), strict=True)
        }
        of_data = pt.sum([term for x, term in terms.items() if x not in marginal.free_RVs])
        whole = BlockDensity(pt.sum(list(terms.values())), values, point)
        likelihood = BlockDensity(of_data, values, point, gradient=False)
        self.density, self.likelihood = Density(whole.given({}).finite), likelihood.given({}).value
        self.coordinates = whole.coordinates
        self.names = self.coordinates.repeat([rv.name for rv in marginal.free_RVs])

    def mode(self, x: np.ndarray, root: np.ndarray) -> _Mode:
        x = self.density.mode(x, root)
        return _Mode(self.density.value(x), x)

    def peak(self, x: np.ndarray, root: np.ndarray) -> tuple[_Mode, np.ndarray]:
        """Return a mode and its curvature, once Newton's step is a small share of an sd."""
        for _ in range(4):
            mode = self.mode(x, root)
            precision = self.density.curvature(mode.x, np.linalg.norm(root, axis=1))
            x, root = mode.x, inverse_root(precision)
            if np.abs(self.density(x)[1] @ root).max() < 0.1:
                break
        return mode, precision

    def draws(self, x: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Return the named variables at (draw, number) vectors."""
        wanted = [v for v in self.marginal.unobserved_RVs if v.name in names]
        pieces = self.coordinates.split(x)
        batches = {value: pt.constant(pieces[value.name]) for value in self.marginal.value_vars}
        single = self.marginal.replace_rvs_by_values(wanted)
        arrays = Interpreter(vectorize_graph(single, batches))({})
        return {
            v.name: np.broadcast_to(a, (len(x), *a.shape[a.ndim - v.ndim :]))
            for v, a in zip(wanted, map(np.asarray, arrays), strict=True)
        }


def _at_a_bound(posterior: _Posterior, reading: ChainModel, x: np.ndarray) -> list[str]:
    """Name the variables of which an element fits the data as well at its bound."""
    model, top, found = reading.model, posterior.likelihood(x), []
    of_the_start = value_ancestors([reading.parts.init])  # which few sequences never settle
    for rv in reading.parameters:
        transform = getattr(model.rvs_to_transforms[rv], "name", None)
        if transform in (None, "circular") or reading.placeholders[rv] in of_the_start:
            continue
        moves = EDGE * np.eye(x.size)[posterior.names == rv.name]
        if any(posterior.likelihood(x + move) > top - SAME for move in (*-moves, *moves)):
            found.append(f"`{rv.name}`")
    return found


def _doubts(
    posterior: _Posterior,
    reading: ChainModel,
    modes: list[_Mode],
    precision: np.ndarray,
    rng: np.random.Generator,
) -> list[str]:
    best, root, doubts = modes[0], inverse_root(precision), []
    if gaps := [gap for mode in modes if SAME < (gap := best.logp - mode.logp) < RIVAL]:
        doubts.append(
            f"A rival mode is only {min(gaps):.1f} lower in log density, and is left out."
        )
    if bounded := _at_a_bound(posterior, reading, best.x):
        doubts.append(
            f"The data put {', '.join(bounded)} at a boundary, where the prior alone holds it and "
            "its interval is unreliable."
        )
    noise = rng.standard_normal((N_TRIALS, best.x.size))
    errors = [posterior.density(best.x + root @ z)[0] - best.logp + z @ z / 2 for z in noise]
    peaked = np.linalg.eigvalsh(root.T @ precision @ root).min() > 0.5
    if not peaked or np.abs(posterior.density(best.x)[1] @ root).max() > 0.5:
        doubts.append("The search ended at a boundary or on a ridge, not at a peak.")
    elif np.median(np.abs(errors)) > np.sqrt(best.x.size):
        doubts.append("Around its mode the posterior is far from Normal.")
    return doubts


def laplace(
    reading: ChainModel,
    marginal: pm.Model,
    starts: Sequence[Mapping[str, Any]],
    names: Sequence[str],
    options: Mapping[str, Any],
) -> Draws:
    """Return draws of the named variables, in the shape of `pm.sample`'s, with any doubts."""
    began, rng = time.perf_counter(), np.random.default_rng(options.get("random_seed"))
    posterior = _Posterior(reading, marginal)
    vectors = []
    for start in starts:
        point = reading.space.point(start) | {k: x for k, x in start.items() if k.endswith("__")}
        vectors.append(posterior.coordinates.flatten(point))
    rvs = [reading.model[rv.name] for rv in marginal.free_RVs]
    scales = scales_of(reading, rvs)
    with np.errstate(all="ignore"):
        vectors.sort(key=lambda x: -posterior.density.value(x))
        if posterior.density.value(vectors[0]) <= IMPOSSIBLE:
            raise ValueError("The posterior is zero at every start. Give `initvals`.")
        root = inverse_root(
            posterior.density.curvature(vectors[0], 1e-3 * scales) + np.diag(0.1 / scales**2)
        )
        best, precision = posterior.peak(vectors[0], root)
        modes = [best, *(posterior.mode(x, inverse_root(precision, 1e-3)) for x in vectors[1:])]
        modes.sort(key=lambda mode: -mode.logp)
        if modes[0].logp > best.logp + SAME:
            best, precision = posterior.peak(modes[0].x, inverse_root(precision, 1e-3))
        modes[0], root = best, inverse_root(precision)
        doubts = _doubts(posterior, reading, modes, precision, rng)
        shape = options["chains"], options["draws"]
        noise = rng.standard_normal((shape[0] * shape[1], len(root)))
        arrays = posterior.draws(modes[0].x + noise @ root.T, names)

    first = {name: x[:1] for name, x in arrays.items()}
    flat = pm.to_inference_data(prior=first, model=marginal, **options["idata_kwargs"])
    labels = group(flat, "prior")
    draws = xr.Dataset(
        {
            name: (x.dims, np.array(arrays[name].reshape(*shape, *x.shape[2:])))
            for name, x in labels.items()
        },
        {**labels.coords, "chain": np.arange(shape[0]), "draw": np.arange(shape[1])},
        labels.attrs,
    )
    draws.attrs |= {APPROXIMATION: "laplace", DOUBTS: " ".join(doubts)}
    draws.attrs["sampling_time"] = time.perf_counter() - began
    warn(
        'method="laplace" is approximate: its draws are Normal around one mode. Take it for a '
        "first look, and sample before you report."
    )
    return with_groups(flat, posterior=draws, prior=None)
