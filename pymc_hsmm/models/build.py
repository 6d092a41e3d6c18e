"""A ready-made model from a data frame and a formula."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_hsmm.data import options
from pymc_hsmm.data.description import Description
from pymc_hsmm.data.design import Design
from pymc_hsmm.data.settings import Settings
from pymc_hsmm.distributions.chain import SemiMarkovChain
from pymc_hsmm.distributions.jump_matrix import JumpMatrix
from pymc_hsmm.distributions.zero_truncated import (
    ZeroTruncatedNegativeBinomial,
    ZeroTruncatedPoisson,
)
from pymc_hsmm.models import emissions


def _stays(description: Description, group: TensorVariable | None) -> TensorVariable:
    design = description.designs["X"]
    family = description.settings.durations
    paper = description.settings.priors == "paper"
    X = pm.Data("X", design, dims=("time", "coef"))
    intercept = np.arange(design.shape[1]) == 0
    # A stay is between one step and the whole sequence; centre the intercept midway in logs.
    weak = intercept * np.log(np.mean(description.lengths)) / 2, np.where(intercept, 2.0, 0.5)
    beta = pm.Normal("beta", *((0.0, 100.0) if paper else weak), dims=("state", "coef"))
    log_mu = pt.dot(X, beta.T)
    if group is not None:
        spread = pm.HalfNormal("beta_spread", np.where(intercept, 0.5, 0.25), dims="coef")
        offset = spread * pm.Normal("beta_z", dims=("group", "state", "coef"))
        pm.Deterministic("beta_group", beta + offset, dims=("group", "state", "coef"))
        offset = pt.concatenate([offset, pt.zeros_like(offset[:1])])  # group -1 is the population
        log_mu += (offset[group] * X.dimshuffle(0, "x", 1)).sum(axis=2)
    if family == "poisson":
        return ZeroTruncatedPoisson.dist(pt.exp(log_mu))
    alpha = 1.0 if family == "geometric" else pm.LogNormal("alpha", 1.0, 1.5, dims="state")
    return ZeroTruncatedNegativeBinomial.dist(pt.exp(log_mu), alpha)


def _jumps(design: Design | None, n_states: int) -> TensorVariable:
    P = JumpMatrix("P", 1.0, n_states, dims=("state", "next_state"))
    if design is None:
        return P
    Z = pm.Data("Z", design, dims=("time", "jump_coef"))
    gamma = pm.Normal("gamma", 0.0, 0.5, dims=("state", "next_state", "jump_coef"))
    odds = P * pt.exp((Z.dimshuffle(0, "x", "x", 1) * gamma).sum(axis=3))
    return odds / odds.sum(axis=2, keepdims=True)


def _coords(description: Description) -> dict[str, Sequence[Hashable]]:
    settings, index, designs = description.settings, description.frame.index, description.designs
    zoned = getattr(index, "tz", None) is not None  # NetCDF cannot hold a time zone
    coords = {
        "time": index.tz_convert(None) if zoned else index,
        "state": settings.states,
        "next_state": settings.states,
        "coef": designs["X"].columns,
        "channel": list(map(str, settings.y)) if len(settings.y) > 1 else [],
        "group": description.groups,
        "jump_coef": designs["Z"].columns if "Z" in designs else [],
    }
    return {dim: labels for dim, labels in coords.items() if len(labels)}


def model_of(description: Description) -> pm.Model:
    """Build the model that a description stands for. Its chain keeps the description."""
    settings = description.settings
    arrays = description.arrays(description.frame, description.lengths)
    emissions.require_support(settings.emission, arrays["y"], list(settings.y))
    lengths = description.lengths if len(description.lengths) > 1 else None
    with pm.Model(coords=_coords(description), model=None) as model:
        group = None
        if settings.group is not None:
            group = pm.Data("group_index", arrays["group_index"], dims="time")
        states = SemiMarkovChain(
            "states",
            init_probs=pm.Dirichlet("init", np.ones(settings.n_states), dims="state"),
            P=_jumps(description.designs.get("Z"), settings.n_states),
            duration_dist=_stays(description, group),
            lengths=lengths,
            left_censored=settings.left_censored,
            right_censored=settings.right_censored,
            known_states=description.known(description.frame),
            dims="time",
        )
        paper = settings.priors == "paper"
        emissions.observe(settings.emission, arrays["y"], states, group, lengths, paper)
    states.owner.op.description = description
    return model


def build_model(
    data: pd.DataFrame,
    y: Hashable | Sequence[Hashable],
    duration: str = "1",
    n_states: int = 3,
    durations: options.Durations = "negbinomial",
    priors: options.Priors = "weak",
    *,
    emission: options.Emission = "normal",
    jumps: str | None = None,
    time: Hashable | None = None,
    sequence: Hashable | None = None,
    group: Hashable | None = None,
    known_states: Hashable | None = None,
    state_names: Sequence[Hashable] | None = None,
    standardize: bool = False,
    discount: float = 0.95,
    shift: bool = False,
    left_censored: bool = False,
    right_censored: bool | None = None,
) -> pm.Model:
    """Build a plain, editable `pm.Model` with one row of `data` for each step.

    Its variables are `init`, `P`, `beta` (state, coef), `alpha`, `mu`, `sigma2`, `states` and the
    observed `y`; the lagged, standardised design is the `pm.Data` called `X`.

    Parameters
    ----------
    y : column name, or list of them
        Several columns are independent given the state. NaN marks a missing value.
    duration : str
        The covariates of the log duration rate, such as "air_temp * wind + mean(par, 24)".
    durations : "negbinomial", "poisson" or "geometric"
    priors : "weak" or "paper"
        Weak priors are scaled to the data. With Poisson stays, "paper" is the paper's model.
    emission : "normal", "student", "ar1", "poisson" or "gamma"
    jumps : str, optional
        Covariates of the jumps, as a formula. Adds `gamma` (state, next_state, jump_coef).
    time : column name, optional
        The times, if they are not the index: timestamps, dates, text, periods or numbers.
    sequence : column name, optional
        Cuts the rows into independent sequences.
    group : column name, optional
        Gives each group its own sequences, coefficients `beta_group` and means `mu_group`,
        partially pooled around `beta` and `mu`.
    known_states : column name, optional
        State names or numbers where they are known, missing elsewhere.
    state_names : list, optional
    standardize : bool
        Fit the `standardized_level` of `y` in each sequence, with `discount` and `shift`.
    left_censored, right_censored : bool
        As in `SemiMarkovChain`. The last stay is censored except in the paper's model.
    """
    if right_censored is None:
        right_censored = options.right_censored_by_default(durations, priors)
    settings = Settings(
        y=tuple(y) if isinstance(y, list | tuple | pd.Index | np.ndarray) else (y,),
        duration=duration,
        n_states=n_states,
        durations=durations,
        priors=priors,
        emission=emission,
        jumps=jumps,
        time=time,
        sequence=sequence,
        group=group,
        known_states=known_states,
        state_names=None if state_names is None else tuple(state_names),
        standardize=bool(standardize),
        discount=discount,
        shift=bool(shift),
        left_censored=bool(left_censored),
        right_censored=bool(right_censored),
    )
    return model_of(Description.of(data, settings))
