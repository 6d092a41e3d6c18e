"""`method="laplace"`: a Normal around the best mode of the posterior, the states summed out."""

import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_hsmm._compat import Draws, group, with_groups
from pymc_hsmm.errors import warn
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.inference.density import Coordinates, inverse_root
from pymc_hsmm.inference.marginal_density import MarginalDensity
from pymc_hsmm.inference.modes import RIVAL, Mode, ModeSearch
from pymc_hsmm.inference.starts.chain_starts import marginal_starts
from pymc_hsmm.inference.starts.labelling import guiding_path
from pymc_hsmm.posterior.fit import APPROXIMATION, DOUBTS
from pymc_hsmm.symbolic.differentiable import Differentiable
from pymc_hsmm.symbolic.expressions import value_ancestors

SAME = 0.05  # two modes that differ by less in log density are one
EDGE = 8.0  # on the log or logit scale, this far from the mode is as good as the bound
N_TRIALS = 16  # draws at which the posterior is set against the Normal


def _peak(search: ModeSearch, mode: Mode) -> Mode:
    """Go on from a mode until Newton's step is a small share of a standard deviation."""
    density = search.density
    for _ in range(4):
        root = inverse_root(mode.precision)
        if np.abs(density(mode.x)[1] @ root).max() < 0.1:
            break
        mode = search.measured(density.mode(mode.x, root), root)
    return mode


def _variables(
    marginal: pm.Model, coordinates: Coordinates, x: np.ndarray, names: Sequence[str]
) -> dict[str, np.ndarray]:
    """Return the named variables at (draw, number) vectors."""
    wanted = [v for v in marginal.unobserved_RVs if v.name in names]
    pieces = coordinates.split(x)
    function = Differentiable(marginal.value_vars, marginal.replace_rvs_by_values(wanted))
    columns = [pieces[value.name].astype(value.dtype) for value in marginal.value_vars]
    rows = [function(*values) for values in zip(*columns, strict=True)]
    return {v.name: np.array([row[i] for row in rows]) for i, v in enumerate(wanted)}


def _at_a_bound(search: ModeSearch, x: np.ndarray) -> list[str]:
    """Name the variables of which an element fits the data as well at its bound."""
    reading, likelihood = (
        search.marginal.reading,
        partial(search.marginal.loglik, point=search.point),
    )
    names = search.marginal.coordinates.repeat([rv.name for rv in reading.parameters])
    model, top, found = reading.model, likelihood(x), []
    of_the_start = value_ancestors([reading.parts.init])  # which few sequences never settle
    for rv in reading.parameters:
        transform = getattr(model.rvs_to_transforms[rv], "name", None)
        if transform in (None, "circular") or reading.placeholders[rv] in of_the_start:
            continue
        moves = EDGE * np.eye(x.size)[names == rv.name]
        if any(likelihood(x + move) > top - SAME for move in (*-moves, *moves)):
            found.append(f"`{rv.name}`")
    return found


def _doubts(search: ModeSearch, best: Mode, rng: np.random.Generator) -> list[str]:
    root, precision, density, doubts = (
        inverse_root(best.precision),
        best.precision,
        search.density,
        [],
    )
    if gaps := [gap for mode in search.found[1:] if SAME < (gap := best.logp - mode.logp) < RIVAL]:
        doubts.append(
            f"Another mode of the posterior is only {min(gaps):.1f} lower in log density, and is "
            "left out."
        )
    if bounded := _at_a_bound(search, best.x):
        doubts.append(
            f"The data put {', '.join(bounded)} at a boundary, where only the prior constrains it "
            "and its interval is unreliable."
        )
    noise = rng.standard_normal((N_TRIALS, best.x.size))
    errors = [density.value(best.x + root @ z) - best.logp + z @ z / 2 for z in noise]
    peaked = np.linalg.eigvalsh(root.T @ precision @ root).min() > 0.5
    if not peaked or np.abs(density(best.x)[1] @ root).max() > 0.5:
        doubts.append("The search ended at a boundary or on a ridge, not at a peak.")
    elif np.median(np.abs(errors)) > np.sqrt(best.x.size):
        doubts.append("Around its mode the posterior is far from Normal.")
    return doubts


def laplace(
    reading: ChainModel,
    marginal: pm.Model,
    names: Sequence[str],
    options: Mapping[str, Any],
) -> Draws:
    """Return draws of the named variables, in the shape of `pm.sample`'s, with any doubts."""
    began, seed, initvals = time.perf_counter(), options.get("random_seed"), options.get("initvals")
    density, guide = (
        MarginalDensity(reading, reading.parameters),
        None if initvals else guiding_path(reading),
    )
    density.require_gradient()
    search = ModeSearch(density, reading.space.initial_point, guide, hold_spreads=False)
    if initvals:
        n_starts = len(initvals) if isinstance(initvals, Sequence) else 1
        for start in marginal_starts(reading, initvals, n_starts, seed):
            point = reading.space.point(start) | {
                k: x for k, x in start.items() if k.endswith("__")
            }
            search.add(density.coordinates.flatten(point))
    else:
        search.rivals()
    if not search.found:
        raise ValueError("The posterior is zero at every start. Give `initvals`.")
    rng, shape = np.random.default_rng(seed), (options["chains"], options["draws"])
    with np.errstate(all="ignore"):
        best = _peak(search, search.found[0])
        doubts = _doubts(search, best, rng)
        noise = rng.standard_normal((shape[0] * shape[1], best.x.size))
        vectors = best.x + noise @ inverse_root(best.precision).T
        arrays = _variables(marginal, density.coordinates, vectors, names)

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
        'method="laplace" is approximate: its draws come from a Normal distribution around one '
        "mode. Use it for a first look, and sample properly before you report results."
    )
    return with_groups(flat, posterior=draws, prior=None)
