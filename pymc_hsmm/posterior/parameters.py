"""The scalar parameters of a fit, and how well the chains agree on them."""

import itertools
import warnings

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from scipy.linalg import eigvalsh

from pymc_hsmm.distributions.chain import parts_of
from pymc_hsmm.posterior.fit import Fit

ROLES = ("emissions", "jumps", "coefficients", "durations", "other")


def role_of(fit: Fit, variable: TensorVariable) -> str:
    """Say which part of the model a variable belongs to, directly or through a hierarchy."""
    reading, parts = fit.reading, parts_of(fit.reading.chain)
    for role, outputs in [
        ("coefficients", parts.rate_params),
        ("durations", parts.params),
        ("jumps", [parts.P, parts.init]),
    ]:
        if variable in ancestors(outputs):
            return role
    return "emissions" if variable in ancestors(reading.dependents) else "other"


def scalars(fit: Fit, derived: bool = False) -> tuple[pd.DataFrame, np.ndarray]:
    """List each scalar of the parameters, with its draws as (chain, draw, scalar).

    Columns: `variable`, `role`, `state` and `term` (the other labels). With `derived`,
    Deterministics that feed the model are listed too. Nothing as long as the series is.
    """
    variables = [rv for rv in fit.reading.parameters if not rv.name.endswith("_unobserved")]
    if derived:
        stored = [x for x in fit.model.deterministics if x.name in fit.posterior]
        variables += [x for x in stored if not fit.reading.reads_path(x)]
        whole = {f"{x.name}_free" for x in stored}  # these show again, with their labels
        variables = [x for x in variables if x.name not in whole]
    rows, columns = [], [np.zeros((fit.n_chains, fit.n_draws, 0))]
    for variable in variables:
        array = fit.averageable(variable.name)
        if fit.n_steps in array.shape[2:] and fit.n_steps > 50:
            continue
        dims, role = array.dims[2:], role_of(fit, variable)
        named = bool(fit.model.named_vars_to_dims.get(variable.name))
        of_states = [
            i
            for i, d in enumerate(dims)
            if (d in fit.state_dims if named else array.sizes[d] == fit.n_states)
        ][:1]
        for labels in itertools.product(*(array[dim].values.tolist() for dim in dims)):
            inside = ", ".join(map(str, labels))
            rows.append(
                {
                    "name": f"{variable.name}[{inside}]" if labels else variable.name,
                    "variable": variable.name,
                    "role": role,
                    "state": labels[of_states[0]] if of_states else None,
                    "term": ", ".join(str(x) for i, x in enumerate(labels) if i not in of_states),
                }
            )
        columns.append(array.values.reshape(fit.n_chains, fit.n_draws, -1))
    table = pd.DataFrame(rows, columns=["name", "variable", "role", "state", "term"], dtype=object)
    draws = np.concatenate(columns, axis=-1).astype(float)
    partly = table["variable"].map(lambda name: f"{name}_free" in fit.arrays).to_numpy(bool)
    kept = ~(partly & (np.ptp(draws, axis=(0, 1)) == 0) & np.isin(draws[0, 0], [0, 1]))
    return table[kept].set_index("name"), draws[..., kept]


def diagnostics(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Return `r_hat` and `ess_bulk` of (chain, draw, scalar) draws; NaN for what never varies."""
    result = {name: np.full(draws.shape[-1], np.nan) for name in ("r_hat", "ess_bulk")}
    varies = np.ptp(draws, axis=(0, 1)) > 1e-12 * np.abs(draws).max(axis=(0, 1))
    draws = draws[..., varies]
    if len(draws) == 1:  # set its halves against each other
        half = draws.shape[1] // 2
        draws = np.concatenate([draws[:, :half], draws[:, half : 2 * half]])
    if varies.any() and draws.shape[1] >= 4:
        dataset = xr.Dataset({"x": (("chain", "draw", "scalar"), draws)})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a stuck chain has no variance
            result["r_hat"][varies] = np.nan_to_num(az.rhat(dataset)["x"].values, nan=np.inf)
            result["ess_bulk"][varies] = az.ess(dataset, method="bulk")["x"].values
    return result


def scale_reductions(draws: np.ndarray) -> tuple[float, float]:
    """Return the largest PSRF (Gelman and Rubin) and the MPSRF (Brooks and Gelman).

    Both are on the scale of standard deviations, and NaN for a single chain.
    """
    m, n, _ = draws.shape
    sd = draws.std(axis=(0, 1))
    varies = sd > 1e-12 * np.abs(draws).max(axis=(0, 1))
    draws = draws[..., varies] / sd[varies]
    if m < 2 or n < 2 or draws.size == 0:
        return np.nan, np.nan
    within = np.atleast_2d(np.mean([np.cov(chain.T) for chain in draws], axis=0))
    between = np.atleast_2d(np.cov(draws.mean(axis=1).T))
    # Probabilities sum to one, so leave out the directions in which nothing varies.
    spread, basis = np.linalg.eigh(within + between)
    basis = basis[:, spread > 1e-9]
    floor = 1e-12 * np.eye(basis.shape[1])
    largest = eigvalsh(basis.T @ between @ basis, basis.T @ within @ basis + floor)[-1]
    ratios = np.array([(np.diag(between) / np.maximum(np.diag(within), 1e-12)).max(), largest])
    psrf, mpsrf = np.sqrt((n - 1) / n + (m + 1) / m * ratios)
    return psrf, mpsrf
