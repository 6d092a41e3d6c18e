"""The likelihoods of `build_model`, with their priors."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning

from pymc_hsmm.distributions.autoregressive import AutoregressiveNormal


def require_support(emission: str, y: np.ndarray, names: list[Any]) -> None:
    """Raise, naming column and row, if the family cannot emit a value."""
    y = y.reshape(len(y), -1)
    empty = np.flatnonzero(np.isnan(y).all(axis=0))
    if empty.size:
        raise ValueError(f"The column {names[empty[0]]!r} has no values.")
    rules = {"poisson": ((y < 0) | (y % 1 > 0), "counts"), "gamma": (y <= 0, "positive values")}
    if emission in rules:
        wrong, need = rules[emission]
        if wrong.any():
            row, k = np.argwhere(wrong)[0]
            raise ValueError(
                f"{emission.capitalize()} emissions need {need}, but {names[k]!r} is "
                f"{y[row, k]:g} at row {row}."
            )


def observe(
    emission: str, y: np.ndarray, states: Any, group: Any, lengths: Any, paper: bool
) -> None:
    """Add `mu`, `sigma2` and `y` to the model in context. `group` is an index, or None."""
    channel = ("channel",) * (y.ndim - 1)
    dims, positive = ("state", *channel), emission in ("poisson", "gamma")
    centre, sd = np.nanmean(y, axis=0), np.nanstd(y, axis=0)
    sd = np.where(sd > 0, sd, np.maximum(np.abs(centre), 1))
    if positive:
        mu = pm.LogNormal("mu", np.log(np.where(centre > 0, centre, 1)), 2.0, dims=dims)
    else:
        mu = pm.Normal("mu", *((0.0, 100.0) if paper else (centre, 2 * sd)), dims=dims)
    if group is None:
        mean = mu[states]
    else:
        spread = pm.HalfNormal("mu_spread", 0.3 if positive else 0.3 * sd, dims=channel or None)
        family, typical = (pm.LogNormal, pt.log(mu)) if positive else (pm.Normal, mu)
        mean = family("mu_group", typical, spread, dims=("group", *dims))[group, states]

    if emission != "poisson":
        prior = (3.0, 3.0) if paper else (1.0, 0.1 * sd**2)
        sigma = pt.sqrt(pm.InverseGamma("sigma2", *prior, dims=dims)[states])
    data = {"observed": y, "dims": ("time", *channel)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)  # missing steps are routine here
        warnings.simplefilter("ignore", RuntimeWarning)  # masked NaN cast to a count
        if emission == "normal":
            pm.Normal("y", mean, sigma, **data)
        elif emission == "student":
            pm.StudentT("y", pm.Gamma("nu", 2.0, 0.1), mu=mean, sigma=sigma, **data)
        elif emission == "ar1":
            rho = pm.Uniform("rho", -1.0, 1.0, dims=dims)
            AutoregressiveNormal("y", mean, sigma, rho[states], lengths, **data)
        elif emission == "poisson":
            pm.Poisson("y", mean, **data)
        else:
            pm.Gamma("y", mu=mean, sigma=sigma, **data)
