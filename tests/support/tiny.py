"""Tiny models, each written twice: in PyMC, and as a `Reference` from SciPy."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_hsmm as hsmm
from oracles import Reference, Shifted, discrete_gamma, zero_truncated

N = 6
RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(N), RNG.normal(size=N)])
BETA = np.array([[0.5, 0.4], [0.9, -0.6], [0.1, 0.3]])
RATES = np.exp(X @ BETA.T)
ALPHA = np.array([0.7, 2.0, 1.3])
INIT = np.array([0.2, 0.5, 0.3])
P = np.array([[0, 0.7, 0.3], [0.4, 0, 0.6], [0.9, 0.1, 0]])
VARYING_P = RNG.dirichlet(np.ones(3), (N, 3)) * (1 - np.eye(3))
VARYING_P /= VARYING_P.sum(axis=-1, keepdims=True)
MU = np.array([-1.0, 0.2, 1.1])
Y = np.array([-1.2, -0.4, 0.5, 0.1, 1.4, 0.8])
FREE_FORM = np.array([[0.5, 0.3, 0.2], [0.1, 0.2, 0.7], [0.3, 0.3, 0.4]])
W = RNG.normal(size=N)
HAZARD = 3 * BETA[:, 1]
VALUES = {"beta": BETA, "alpha": ALPHA, "mu": MU, "init": INIT, "P": P}


def _weibull(t, j, d):
    rate = 1 / (1 + RATES[t, j])
    return -rate * (d - 1.0) ** 1.5 + np.log(-np.expm1(-rate * (d**1.5 - (d - 1.0) ** 1.5)))


FAMILIES = {
    "poisson": (lambda r, a: hsmm.ZeroTruncatedPoisson.dist(r), zero_truncated(RATES)),
    "negbinomial": (hsmm.ZeroTruncatedNegativeBinomial.dist, zero_truncated(RATES, ALPHA)),
    "geometric": (
        lambda r, a: pm.Geometric.dist(1 / (1 + r)),
        lambda t, j, d: stats.geom.logpmf(d, 1 / (1 + RATES[t, j])),
    ),
    "shifted": (
        lambda r, a: 1 + pm.Poisson.dist(r),
        lambda t, j, d: stats.poisson.logpmf(d - 1, RATES[t, j]),
    ),
    "weibull": (lambda r, a: 1 + pm.DiscreteWeibull.dist(pt.exp(-1 / (1 + r)), 1.5), _weibull),
    "free_form": (
        lambda r, a: 1 + pm.Categorical.dist(FREE_FORM),
        lambda t, j, d: np.where(d <= 3, np.log(FREE_FORM[j, np.minimum(d, 3) - 1]), -np.inf),
    ),
    "shared": (lambda r, a: hsmm.ZeroTruncatedPoisson.dist(a[1]), zero_truncated([[2.0] * 3])),
    "gamma": (lambda r, a: hsmm.DiscreteGamma.dist(r, 4 * a), discrete_gamma(RATES, 4 * ALPHA)),
}

CASES = [
    *({"family": family} for family in FAMILIES),
    {"family": "poisson", "right_censored": False},
    {"family": "gamma", "left_censored": True, "lengths": (1, 3, 2)},
    {"family": "negbinomial", "left_censored": True, "lengths": (1, 3, 2)},
    {"family": "poisson", "left_censored": True, "right_censored": False},
    {"family": "shifted", "left_censored": True, "lengths": (4, 2)},
    {"family": "negbinomial", "jumps": VARYING_P},
    {"family": "poisson", "jumps": np.roll(np.eye(3), 1, axis=1)},
    {"family": "poisson", "known": [np.nan, 1, np.nan, np.nan, 2, np.nan]},
    {"family": "negbinomial", "y": np.array([np.nan, -0.4, 0.5, np.nan, 1.4, np.nan])},
]
_OPTIONS = [
    {"left_censored": True},
    {"lengths": (1, 3, 2)},
    {"jumps": VARYING_P},
    {"known": [np.nan, 1, np.nan, np.nan, 2, np.nan]},
    {"y": np.array([np.nan, -0.4, 0.5, np.nan, 1.4, np.nan])},
]


def shifted(family, bits):
    """Return a case with a `hazard_shift`, and one of `_OPTIONS` for each bit that is set."""
    chosen = [option for i, option in enumerate(_OPTIONS) if bits >> i & 1]
    return {"family": family, "hazard": True} | {k: x for o in chosen for k, x in o.items()}


CASES += [shifted(*pair) for pair in zip(FAMILIES, [0, 31, 5, 19, 12, 3, 24, 11], strict=True)]


def name_of(case):
    return "-".join([case["family"], *(key for key in case if key != "family")])


def named(*names):
    """Return cases by their names, which stay the same when other cases are added."""
    cases = {name_of(case): case for case in CASES}
    return [cases[name] for name in names]


def normal(y):
    """Return a likelihood for PyMC and its (time, state) table."""
    table = np.nan_to_num(stats.norm.logpdf(y[:, None], MU, 0.8))
    return lambda states, mu: pm.Normal("y", mu[states], 0.8, observed=y), table


def build(family="poisson", jumps=None, known=None, y=Y, likelihood=None, hazard=False, **options):
    """Return a model whose initial point is `VALUES`, and its reference at those values."""
    declare, law = FAMILIES[family]
    observe, table = likelihood or normal(y)
    with pm.Model() as model:
        beta = pm.Normal("beta", shape=(3, 2), initval=BETA)
        alpha = pm.Gamma("alpha", 2, 1, shape=3, initval=ALPHA)
        init = pm.Dirichlet("init", np.ones(3), initval=INIT)
        states = hsmm.SemiMarkovChain(
            "states",
            hsmm.JumpMatrix("P", 1.0, 3, initval=P) if jumps is None else jumps,
            declare(pt.exp(pt.dot(pm.Data("X", X), beta.T)), alpha),
            init,
            shape=N,
            observed=known,
            hazard_shift=pm.Data("W", W)[:, None] * 3 * beta[:, 1] if hazard else None,
            **options,
        )
        observe(states, pm.Normal("mu", shape=3, initval=MU))
    if known is not None:
        labels = np.array(known)[:, None]
        table = np.where(np.isnan(labels) | (labels == np.arange(3)), table, -np.inf)
    kind = partial(Shifted, shift=W[:, None] * HAZARD) if hazard else Reference
    return model, kind(table, INIT, P if jumps is None else jumps, law, support=300, **options)


def point_mass(model, draws=1):
    """Return a fit whose every draw is `VALUES`."""
    import xarray as xr

    from pymc_hsmm._compat import with_groups

    variables = {
        name: (
            ("chain", "draw", *(f"{name}_dim_{i}" for i in range(value.ndim))),
            np.broadcast_to(value, (1, draws, *value.shape)).copy(),
        )
        for name, value in VALUES.items()
        if name in model.named_vars
    }
    return with_groups(None, posterior=xr.Dataset(variables, {"chain": [0], "draw": range(draws)}))
