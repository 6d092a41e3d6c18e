"""A simulated series of two levels, and models of it written by hand."""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_hsmm as hsmm

PATH = np.arange(60) // 10 % 2
Y = np.random.default_rng(0).normal(6.0 * PATH + 10)
X = np.sin(np.arange(60.0) ** 2)
FRAME = pd.DataFrame({"y": Y, "x": X})


def normal(mu, sigma2, states, y):
    pm.Normal("y", mu[states], pm.math.sqrt(sigma2[states]), observed=y)


def student(mu, sigma2, states, y):
    nu = pm.Gamma("nu", 2, 0.1)
    pm.StudentT("y", nu, mu=mu[states], sigma=pm.math.sqrt(sigma2[states]), observed=y)


def gamma(mu, sigma2, states, y):
    pm.Gamma("y", mu=mu[states], sigma=pm.math.sqrt(sigma2[states]), observed=y)


def ar1(mu, sigma2, states, y):
    rho = pm.Uniform("rho", -1, 1, shape=2)
    sd = pm.math.sqrt(sigma2[states])
    hsmm.AutoregressiveNormal("y", mu[states], sd, rho[states], observed=y)


def by_hand(readings=normal, y=Y, x=X, width=10.0):
    """Return the twin of `build_model(FRAME, "y", "x", 2, emission=...)`, with other priors."""
    design = hsmm.duration_design(pd.DataFrame({"x": x}))
    with pm.Model() as model:
        init, P = pm.Dirichlet("init", np.ones(2)), hsmm.JumpMatrix("P", 1.0, 2)
        beta = pm.Normal("beta", [2, 0], 1, shape=(2, 2))
        rate, alpha = pm.math.exp(pm.math.dot(design, beta.T)), pm.LogNormal("alpha", 1, shape=2)
        stay = hsmm.ZeroTruncatedNegativeBinomial.dist(rate, alpha)
        states = hsmm.SemiMarkovChain("states", P, stay, init)
        if readings is gamma:
            mu = pm.LogNormal("mu", np.log(np.mean(y)), 1, shape=2)
        else:
            mu = pm.Normal("mu", np.nanmean(y), width, shape=2)
        readings(mu, pm.InverseGamma("sigma2", 2, (width / 10) ** 2, shape=2), states, y)
    return model


def means_only(y=Y):
    """The cheapest model: everything but the two means is fixed."""
    with pm.Model() as model:
        stay = hsmm.ZeroTruncatedPoisson.dist(10.0)
        states = hsmm.SemiMarkovChain("states", 1 - np.eye(2), stay, shape=len(y))
        pm.Normal("y", pm.Normal("mu", [10, 16], 2)[states], observed=y)
    return model


def assert_same_draws(first, second):
    """Set the draws and the sampler stats of two fits against each other, clocks aside."""
    for name in ("posterior", "sample_stats"):
        assert set(first[name].data_vars) >= set(second[name].data_vars)
        for key in second[name].data_vars:
            if not key.startswith(("perf_counter", "process_time")):
                np.testing.assert_array_equal(first[name][key], second[name][key], key)
