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
from pymc_hsmm.errors import UnsupportedModelError, warn
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.evaluate import evaluator
from pymc_hsmm.inference.density import ascend, curvature, inverse_root
from pymc_hsmm.inference.tuning.scales import scales_of
from pymc_hsmm.posterior.fit import APPROXIMATION, DOUBTS
from pymc_hsmm.symbolic.expressions import Interpreter, value_ancestors

ARGUMENTS = {
    "draws", "tune", "chains", "cores", "random_seed", "progressbar", "quiet", "initvals",
    "idata_kwargs", "compute_convergence_checks", "return_inferencedata",
}  # fmt: skip
STARTS = 3
SAME, RIVAL = 0.05, 5.0  # differences of log density between two modes
EDGE = 8.0  # on the log or logit scale, this far from the mode is as good as the bound
N_TRIALS = 16


class _Mode(NamedTuple):
    logp: float
    x: np.ndarray


class _Posterior:
    """The marginal model, over one vector."""

    def __init__(self, reading: ChainModel, marginal: pm.Model) -> None:
        self.marginal, self.start = marginal, reading.space.point({})
        self.values = marginal.value_vars
        self.shapes = [self.start[x.name].shape for x in self.values]
        self.ends = np.cumsum([self.start[x.name].size for x in self.values])
        self.names = np.repeat([rv.name for rv in marginal.free_RVs], np.diff(self.ends, prepend=0))
        factors = [*marginal.basic_RVs, *marginal.potentials]
        terms = dict(zip(factors, marginal.logp(factors, sum=False), strict=True))
        logp = pt.sum([term.sum() for term in terms.values()])
        likelihood = pt.sum([t.sum() for x, t in terms.items() if x not in marginal.free_RVs])
        outputs = [logp, likelihood, *pt.grad(logp, self.values)]
        self.function = evaluator(self.values, outputs)

    def split(self, x: np.ndarray) -> list[np.ndarray]:
        pieces = zip(np.split(x, self.ends[:-1], axis=-1), self.shapes, strict=True)
        return [piece.reshape((*x.shape[:-1], *shape)) for piece, shape in pieces]

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        logp, _, *slopes = self.function(*self.split(x))
        slope = np.concatenate([part.ravel() for part in slopes])
        fine = np.isfinite(logp) and np.isfinite(slope).all()
        return (float(logp), slope) if fine else (-1e300, np.zeros(x.size))

    def likelihood(self, x: np.ndarray) -> float:
        return float(self.function(*self.split(x))[1])

    def mode(self, x: np.ndarray, root: np.ndarray) -> _Mode:
        x = ascend(self, x, root)
        return _Mode(self(x)[0], x)

    def peak(self, x: np.ndarray, root: np.ndarray) -> tuple[_Mode, np.ndarray]:
        """Return a mode and its curvature, once Newton's step is a small share of an sd."""
        for _ in range(4):
            mode = self.mode(x, root)
            precision = curvature(self, mode.x, np.linalg.norm(root, axis=1))
            x, root = mode.x, inverse_root(precision)
            if np.abs(self(x)[1] @ root).max() < 0.1:
                break
        return mode, precision

    def draws(self, x: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Return the named variables at (draw, number) vectors."""
        wanted = [v for v in self.marginal.unobserved_RVs if v.name in names]
        batches = dict(zip(self.values, map(pt.constant, self.split(x)), strict=True))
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
    errors = [posterior(best.x + root @ z)[0] - best.logp + z @ z / 2 for z in noise]
    peaked = np.linalg.eigvalsh(root.T @ precision @ root).min() > 0.5
    if not peaked or np.abs(posterior(best.x)[1] @ root).max() > 0.5:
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
    if whole := [rv.name for rv in reading.parameters if not rv.dtype.startswith("float")]:
        raise UnsupportedModelError(f'method="laplace" cannot take `{whole[0]}`: it is discrete.')
    if not reading.parameters:
        raise UnsupportedModelError('method="laplace" needs a parameter that is not fixed.')
    began, rng = time.perf_counter(), np.random.default_rng(options.get("random_seed"))
    posterior = _Posterior(reading, marginal)
    vectors = []
    for start in starts:
        point = reading.space.point(start) | {k: x for k, x in start.items() if k.endswith("__")}
        vectors.append(np.concatenate([np.ravel(point[x.name]) for x in posterior.values]))
    rvs = [reading.model[rv.name] for rv in marginal.free_RVs]
    scales = scales_of(reading, rvs, posterior.start)
    with np.errstate(all="ignore"):
        vectors.sort(key=lambda x: -posterior(x)[0])
        if posterior(vectors[0])[0] <= -1e300:
            raise ValueError("The posterior is zero at every start. Give `initvals`.")
        root = inverse_root(
            curvature(posterior, vectors[0], 1e-3 * scales) + np.diag(0.1 / scales**2)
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
