"""From a description to its PyMC model."""

import warnings
from collections.abc import Hashable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning
from pytensor.tensor import TensorVariable

from pymc_hsmm.distributions.censored import DetectionLimitsRV
from pymc_hsmm.distributions.chain import SemiMarkovChain
from pymc_hsmm.distributions.discrete_gamma import DiscreteGamma
from pymc_hsmm.distributions.jump_matrix import JumpMatrixRV, normalized
from pymc_hsmm.distributions.zero_truncated import (
    ZeroTruncatedNegativeBinomial,
    ZeroTruncatedPoisson,
)
from pymc_hsmm.families.block import POSITIVE, UNIT, Block, MeanCovariates
from pymc_hsmm.kernels.negbinomial import LOG_MU_LIMIT
from pymc_hsmm.models.description import Description
from pymc_hsmm.models.parameters import Parameters
from pymc_hsmm.models.responses import Response
from pymc_hsmm.symbolic.expressions import peek, quick_graphs


def _predictor(
    X: TensorVariable,
    beta: TensorVariable,
    active: np.ndarray,
    spreads: np.ndarray | float,
    declare: Parameters,
    group: TensorVariable | None,
) -> TensorVariable:
    """Return X beta as (time, state). Groups get their own coefficients, pooled around `beta`."""
    result = pt.dot(X, beta.T)
    if group is None:
        return result
    dims = ("group", *pm.modelcontext(None).named_vars_to_dims[beta.name])
    spread = declare(f"{beta.name}_spread", pm.HalfNormal.dist(spreads), dims[2:], POSITIVE)
    if beta.name in declare.tied:  # then each group too has one value for all states
        z = pm.Normal(f"{beta.name}_z", dims=(dims[0], *dims[2:])).dimshuffle(0, "x", 1)
    else:
        z = pm.Normal(f"{beta.name}_z", dims=dims)
    offset = spread * z if active.all() else spread * z * active
    pm.Deterministic(f"{beta.name}_group", beta + offset, dims=dims)
    offset = pt.concatenate([offset, pt.zeros_like(offset[:1])])  # group -1 is the population
    return result + (offset[group] * X.dimshuffle(0, "x", 1)).sum(axis=2)


def _hazard(
    description: Description, declare: Parameters, group: TensorVariable | None
) -> TensorVariable | None:
    if "H" not in description.designs:
        return None
    H = pm.Data("H", description.designs["H"], dims=("time", "hazard_coef"))
    active = description.terms_by_state("H")
    prior = pm.Normal.dist(0.0, 100.0 if description.settings.priors == "paper" else 1.0)
    beta = declare("beta_hazard", prior, ("state", "hazard_coef"), active=active)
    return _predictor(H, beta, active, 0.25, declare, group)


def _stays(
    description: Description, declare: Parameters, group: TensorVariable | None
) -> TensorVariable:
    settings, design = description.settings, description.designs["X"]
    absorbing, active = settings.absorbing, description.terms_by_state("X")
    X = pm.Data("X", design, dims=("time", "coef"))
    if absorbing.all():
        return ZeroTruncatedPoisson.dist(pt.exp(np.full(settings.n_states, LOG_MU_LIMIT)))
    intercept = np.arange(design.shape[1]) == 0
    # A stay is between one step and the whole sequence; centre the intercept midway in logs.
    weak = (
        intercept * np.log(np.mean([n for n in description.basis if n])) / 2,
        np.where(intercept, 2.0, 0.5),
    )
    prior = pm.Normal.dist(*((0.0, 100.0) if settings.priors == "paper" else weak))
    beta = declare("beta", prior, ("state", "coef"), active=active)
    log_mu = _predictor(X, beta, active, np.where(intercept, 0.5, 0.25), declare, group)
    if absorbing.any():
        log_mu += absorbing * LOG_MU_LIMIT
    if settings.durations == "poisson":
        return ZeroTruncatedPoisson.dist(pt.exp(log_mu))
    if settings.durations == "gamma":
        prior = pm.LogNormal.dist(1.5, 1.5)
        alpha = declare("alpha", prior, ("state",), POSITIVE, ~absorbing, 1.0)
        return DiscreteGamma.dist(pt.exp(log_mu), alpha)
    alpha = 1.0
    if settings.durations == "negbinomial":
        alpha = declare("alpha", pm.LogNormal.dist(1.0, 1.5), ("state",), POSITIVE, ~absorbing, 1.0)
    return ZeroTruncatedNegativeBinomial.dist(pt.exp(log_mu), alpha)


def _jumps(description: Description, declare: Parameters) -> TensorVariable:
    allowed = description.settings.allowed
    if not allowed.any():
        return pt.zeros(allowed.shape)
    default = JumpMatrixRV.rv_op(pt.constant(allowed.astype(float)))
    P = declare("P", default, ("state", "next_state"), UNIT)
    if peek(P).shape != allowed.shape or (peek(P) * ~allowed).any():
        raise ValueError("`priors` gives `P` a jump that is on the diagonal or not allowed.")
    if "Z" not in description.designs:
        return P
    Z = pm.Data("Z", description.designs["Z"], dims=("time", "jump_coef"))
    gamma = declare("gamma", pm.Normal.dist(0.0, 0.5), ("state", "next_state", "jump_coef"))
    return normalized(P * pt.exp((Z.dimshuffle(0, "x", "x", 1) * gamma).sum(axis=3)))


def _observe(
    description: Description,
    response: Response,
    y: np.ndarray,
    states: TensorVariable,
    group: TensorVariable | None,
    declare: Parameters,
) -> None:
    model, family = pm.modelcontext(None), response.family
    covariates = [
        MeanCovariates(
            mean.prefix,
            pm.Data(
                mean.name, description.designs[mean.name], dims=("time", f"{mean.prefix}mean_coef")
            ),
            mean.column,
        )
        for mean in description.means
        if mean.response == response.name
    ]
    lower, upper = (x.reshape(y.shape[1:]) for x in (response.lower, response.upper))
    basis = y[description.in_basis]
    block = Block(
        prefix=response.prefix,
        columns=list(map(str, response.columns)),
        y=basis,
        exact=np.where((basis == lower) | (basis == upper), np.nan, basis),
        y_lengths=[n for n in description.basis if n],
        channel=(f"{response.prefix}channel",) * (y.ndim - 1),
        levels=response.levels,
        states=states,
        group=group,
        lengths=description.lengths if len(description.lengths) > 1 else None,
        covariates=covariates,
        priors=description.settings.default_priors,
        declare=declare,
    )
    dist = family.distribution(block)
    if np.isfinite([lower, upper]).any():
        dist = DetectionLimitsRV.rv_op(dist, lower, upper)
    if response.name in model.named_vars or response.name in model.coords:
        raise ValueError(f"The model uses the name {response.name!r} itself: rename that column.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)  # missing steps are routine here
        warnings.simplefilter("ignore", RuntimeWarning)  # masked NaN cast to a count
        observed = pt.constant(y) if family.own_gaps else y
        model.register_rv(dist, response.name, observed=observed, dims=("time", *block.channel))


def _coords(description: Description) -> dict[str, Sequence[Hashable]]:
    settings, index, designs = description.settings, description.frame.index, description.designs
    zoned = getattr(index, "tz", None) is not None  # NetCDF cannot hold a time zone
    coords = {
        "time": index.tz_convert(None) if zoned else index,
        "state": settings.states,
        "next_state": settings.states,
        "coef": designs["X"].columns,
        "hazard_coef": designs["H"].columns if "H" in designs else [],
        "group": description.groups,
        "jump_coef": designs["Z"].columns if "Z" in designs else [],
    }
    for response in description.responses:
        if len(response.columns) > 1:
            coords[f"{response.prefix}channel"] = list(map(str, response.columns))
    coords |= {f"{x.prefix}mean_coef": designs[x.name].columns for x in description.means}
    return {dim: labels for dim, labels in coords.items() if len(labels)}


@quick_graphs()
def model_of(description: Description) -> pm.Model:
    """Build the model that a description stands for. Its chain keeps the description."""
    settings = description.settings
    declare = Parameters(settings.priors, settings.tied)
    arrays = description.arrays(description.frame, description.lengths, description.basis)
    with pm.Model(coords=_coords(description), model=None) as model:
        group, init = None, None
        if settings.group is not None:
            group = pm.Data("group_index", arrays["group_index"], dims="time")
        if settings.n_states > 1:
            init = declare("init", pm.Dirichlet.dist(np.ones(settings.n_states)), ("state",), UNIT)
        states = SemiMarkovChain(
            "states",
            init_probs=init,
            P=_jumps(description, declare),
            duration_dist=_stays(description, declare, group),
            hazard_shift=_hazard(description, declare, group),
            lengths=description.lengths if len(description.lengths) > 1 else None,
            left_censored=settings.left_censored and settings.n_states > 1,
            right_censored=settings.right_censored or settings.n_states == 1,
            known_states=description.known(description.frame),
            dims="time",
        )
        for response in description.responses:
            _observe(description, response, arrays[response.name], states, group, declare)
    declare.require_all_used()
    states.owner.op.description = description
    return model
