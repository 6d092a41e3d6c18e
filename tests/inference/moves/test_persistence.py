"""The moves along the ridge of slow noise must keep its posterior."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_hsmm as hsmm
from lakes import QUIET
from oracles import finite_difference
from pymc_hsmm.inference.moves.persistence import Persistence


def test_a_move_keeps_the_shocks_and_the_pull_and_knows_its_jacobian():
    def move(x):
        return Persistence(0, 1, 2, centre=3.0, unit=1.0).along(x, np.random.default_rng(0))

    def kept(x):
        rho = np.tanh(x[0] / 2)
        return np.exp(x[1]) * (1 - rho**2), (x[2] - 3) * (1 - rho)

    x = np.array([5.0, 0.3, 7.0])
    np.testing.assert_allclose(kept(move(x)[0]), kept(x))
    jacobian = [finite_difference(lambda x, k=k: move(x)[0][k], x) for k in range(3)]
    assert move(x)[1] == pytest.approx(np.log(np.linalg.det(jacobian)))


@pytest.mark.slow
def test_a_random_walk_has_the_posterior_of_a_grid():
    y = np.random.default_rng(0).normal(size=80).cumsum()
    priors = {"mu": pm.Normal.dist(0, 10), "sigma2": pm.LogNormal.dist(3, 2)}
    model = hsmm.build_model(pd.DataFrame({"y": y}), "y", "1", 1, priors=priors, emission="ar1")
    draws = hsmm.sample(model, draws=1500, tune=200, chains=2, check=False, **QUIET).posterior

    axes = np.linspace(1, 13, 60), np.linspace(-0.8, 0.8, 30), np.linspace(-40, 40, 120)
    logit, log_shock, mu = (x.ravel() for x in np.meshgrid(*axes))
    rho = np.tanh(logit / 2)
    log_variance = log_shock - np.log1p(-(rho**2))
    logp = stats.norm.logpdf(y[0], mu, np.exp(log_variance / 2)) + np.log1p(-(rho**2))
    logp += stats.norm.logpdf(mu, 0, 10) + stats.norm.logpdf(log_variance, 3, 2)
    for before, now in pairwise(y):
        logp += stats.norm.logpdf(now, mu + rho * (before - mu), np.exp(log_shock / 2))
    for found, exact in [(2 * np.arctanh(draws["rho"]), logit), (draws["mu"], mu)]:
        mean = softmax(logp) @ exact
        sd = np.sqrt(softmax(logp) @ (exact - mean) ** 2)
        assert found.mean() == pytest.approx(mean, abs=0.12 * sd)
        assert found.std() == pytest.approx(sd, rel=0.12)
