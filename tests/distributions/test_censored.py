"""Detection limits far out in a tail, against SciPy; and distributions over other steps."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_hsmm as hsmm
from fixed import CHAIN, NOTHING, no_parameters
from pymc_hsmm.distributions.censored import DetectionLimitsRV
from pymc_hsmm.symbolic.expressions import peek

TAILS = {
    "normal": (lambda: pm.Normal.dist(0.0, 2.0), stats.norm(0, 2), (-50, 60)),
    "student": (lambda: pm.StudentT.dist(30.0, mu=1.0, sigma=2.0), stats.t(30, 1, 2), (-99, 99)),
    "lognormal": (lambda: pm.LogNormal.dist(0.0, 0.5), stats.lognorm(0.5), (1e-4, 1e4)),
    "gamma": (lambda: pm.Gamma.dist(9.0, 2.0), stats.gamma(9, scale=0.5), (1e-4, 70)),
    "weibull": (lambda: pm.Weibull.dist(3.0, 2.0), stats.weibull_min(3, scale=2), (1e-9, 11)),
    "beta": (lambda: pm.Beta.dist(20.0, 30.0), stats.beta(20, 30), (0.002, 0.98)),
    "poisson": (lambda: pm.Poisson.dist(100.0), stats.poisson(100), (3, 300)),
    "negbinomial": (
        lambda: pm.NegativeBinomial.dist(n=50.0, p=0.25),
        stats.nbinom(50, 0.25),
        (1, 900),
    ),
}


@pytest.mark.parametrize("name", TAILS)
def test_far_tails_keep_their_digits(name):
    declare, law, (lower, upper) = TAILS[name]
    censored = DetectionLimitsRV.rv_op(declare(), lower, upper)
    found = [peek(pm.logp(censored, np.array(x, censored.dtype))) for x in (lower, upper)]
    expected = law.logcdf(lower), law.logsf(upper - hasattr(law, "pmf"))
    assert max(expected) < -40
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("family", "low", "high", "limits"),
    [
        ("beta", stats.beta(2, 20), stats.beta(12, 1), (None, 0.98)),
        ("beta", stats.beta(2, 200), stats.beta(120, 1), (0.002, 0.999)),
        ("poisson", stats.poisson(4), stats.poisson(500), (2, 520)),
        ("zero_inflated_poisson", stats.poisson(4), stats.poisson(500), (None, 520)),
    ],
)
@pytest.mark.filterwarnings("ignore::pymc_hsmm.FitWarning")
def test_censored_readings_and_gaps_start_with_a_finite_logp(family, low, high, limits):
    rng, path = np.random.default_rng(0), np.arange(120) // 15 % 2
    y = np.where(path, *(law.rvs(120, random_state=rng) for law in (high, low))).astype(float)
    y[7] = np.nan
    options = {"emission": family, "censored": {"y": limits}, "n_states": 2}
    model = hsmm.build_model(pd.DataFrame({"y": y}), "y", **options)
    assert np.isfinite(model.compile_logp()(model.initial_point(0)))


def test_a_one_that_the_fit_never_saw_is_refused():
    priors = CHAIN | {"mu": [0.2, 0.7], "kappa": 5, "zero": 0.1}
    data = pd.DataFrame({"y": [0, 0.3, 0.8, 0.6]})
    model = hsmm.build_model(data, "y", n_states=2, emission="beta", priors=priors)
    with pytest.raises(ValueError, match=r"saw no such value.* is 1 at row 1"):
        hsmm.score(NOTHING, data.assign(y=[0, 1, 0.5, 0.5]), model)


def _zero_inflated(mean, size):
    return pm.ZeroInflatedPoisson.dist(0.8, pt.exp(mean), size=size)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "dist",
    [
        _zero_inflated,
        lambda mean, size: pm.Weibull.dist(2.0, pt.exp(mean), size=size),
        lambda mean, size: pm.Truncated.dist(pm.Laplace.dist(mean, 1), 0, None, size=size),
    ],
    ids=["mixture", "weibull", "truncated"],
)
def test_a_custom_dist_of_composite_parts_is_its_plain_twin(dist):
    y, found = np.array([1.0, 2, 7, np.nan, 5, 1]), []
    for custom in (False, True):
        with pm.Model() as model:
            stay = hsmm.ZeroTruncatedPoisson.dist(3.0)
            mean = 1.5 * hsmm.SemiMarkovChain("states", 1 - np.eye(2), stay, shape=6)
            if custom:
                pm.CustomDist("y", mean, dist=dist, observed=y)
            else:
                model.register_rv(dist(mean, (6,)), "y", observed=y)
        found.append(hsmm.score(NOTHING, {"y": [4, 4, 1, 2]}, model).item())
        draws = hsmm.forecast(no_parameters(300), 3, model, random_seed=0)
        assert (
            draws["y"].where(draws["states"] == 1).mean()
            > 1.5 * draws["y"].where(draws["states"] == 0).mean()
        )
    assert found[1] == pytest.approx(found[0])


def test_the_mean_of_a_long_general_stay_is_summed_far_enough():
    with pm.Model() as model:
        stay = 1 + pm.NegativeBinomial.dist(mu=np.array([5.0, 3000]), alpha=0.5)
        states = hsmm.SemiMarkovChain("states", 1 - np.eye(2), stay, shape=4)
        pm.Normal("y", states, observed=np.zeros(4))
    np.testing.assert_allclose(hsmm.exit_times(NOTHING, model)["mean"], [6, 3001], rtol=1e-5)
