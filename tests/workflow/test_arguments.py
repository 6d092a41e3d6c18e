import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_hsmm as hsmm
from animals import BRIEF
from pymc_hsmm._compat import group
from pymc_hsmm.inference.runner.run import Run

PATH = np.repeat([0, 1, 0, 1], 5)
Y = 8.0 * PATH - 4 + np.random.default_rng(0).normal(size=20)
SHORT = BRIEF | {"chains": 1}


def two_levels(y=Y):
    with pm.Model(coords={"state": ["low", "high"]}) as model:
        stay = hsmm.ZeroTruncatedPoisson.dist(5.0)
        states = hsmm.SemiMarkovChain("states", 1 - np.eye(2), stay, shape=20)
        mu = pm.Normal("mu", 0, 5, dims="state")
        pm.Deterministic("gap", mu[1] - mu[0])
        pm.Normal("y", pm.Deterministic("level", mu[states]), 1, observed=y)
    return model


@pytest.mark.parametrize(
    "options",
    [
        {"draws": 0},
        {"tune": 2.5},
        {"var_names": ["nu"]},
        {"idata_kwargs": {"log_likelihood": ["x"]}},
        {"idata_kwargs": {"log_likelihod": True}},
        {"idata_kwargs": {"dims": {"mu": ["state", "site"]}}},
        {"method": "marginal", "initvals": {"states": PATH[1:]}},
        {"nuts_sampler": "nutpie"},
    ],
    ids=str,
)
def test_what_cannot_work_fails_before_the_first_draw(options, monkeypatch):
    monkeypatch.setattr(pm, "sample", lambda **_: pytest.fail("sampling began"))
    monkeypatch.setattr(Run, "advance", lambda *_: pytest.fail("sampling began"))
    with pytest.raises((ValueError, TypeError)):
        hsmm.sample(two_levels(), **SHORT | options)


@pytest.mark.parametrize("method", ["gibbs", "marginal"])
def test_every_group_follows_the_new_labels(method):
    start = {"states": 1 - PATH, "mu": np.array([4.0, -4])}
    densities = {"log_likelihood": True, "log_prior": True}
    options = {"initvals": start, "idata_kwargs": densities, "discard_tuned_samples": False}
    names = ["mu", "gap", "level", "states"]
    idata = hsmm.sample(two_levels(), method=method, var_names=names, **SHORT | options)
    for name in ("warmup_posterior", "posterior"):
        mu = group(idata, name)["mu"].values[0]
        assert (mu[:, 0] < mu[:, 1]).all()
        np.testing.assert_allclose(group(idata, name)["gap"][0], mu[:, 1] - mu[:, 0])
    assert (idata.posterior["states"] == PATH).all()
    np.testing.assert_allclose(idata.posterior["level"][0], mu[:, PATH])
    np.testing.assert_allclose(idata.log_likelihood["y"][0], stats.norm.logpdf(Y, mu[:, PATH]))

    flipped = hsmm.relabel(idata, key=-idata.posterior["mu"])
    np.testing.assert_allclose(flipped.log_prior["mu"][0], stats.norm.logpdf(mu[:, ::-1], 0, 5))
    np.testing.assert_allclose(flipped.posterior["gap"], -idata.posterior["gap"])


def test_paths_that_are_left_out_are_announced_and_can_be_recovered():
    model = two_levels(np.where(np.arange(20) == 7, np.nan, Y))
    options = {"chains": None, "store_paths": False, "idata_kwargs": {"log_likelihood": True}}
    with pytest.warns(hsmm.FitWarning, match="paths are not stored.*recover_states"):
        idata = hsmm.sample(model, **SHORT | options)
    assert set(group(idata)) == {"mu", "gap"}
    assert idata.log_likelihood["y_observed"].shape == (2, 6, 19)
    whole = hsmm.recover_states(idata, random_seed=0)
    draws = pm.sample_posterior_predictive(whole, model, progressbar=False, random_seed=0)
    means = draws.posterior_predictive["y"].mean(("chain", "draw"))
    np.testing.assert_allclose(means, 8 * PATH - 4, atol=1.5)


def test_divergences_are_reported():
    with two_levels() as model:
        pm.Potential("wall", pm.math.switch(model["mu"].max() < 3.5, 0, -np.inf))
    with pytest.warns(hsmm.FitWarning) as caught:
        idata = hsmm.sample(model, **SHORT | {"draws": 40, "tune": 20, "check": True})
    n = int(idata.sample_stats["diverging"].sum())
    assert any(f"diverged in {n} of 40" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_what_is_added_to_a_marginal_model_counts():
    with hsmm.marginalize(two_levels()) as marginal:
        pm.Normal("lab", marginal["mu"][1], 0.01, observed=6.0)
    idata = hsmm.sample(marginal, **SHORT | {"tune": 60, "nuts": {"max_treedepth": 5}})
    np.testing.assert_allclose(idata.posterior["mu"][..., 1], 6, atol=0.06)
