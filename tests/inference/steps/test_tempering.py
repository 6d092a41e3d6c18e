"""Swaps and whole tempered runs, against the enumeration of all paths."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_hsmm as hsmm
from lakes import QUIET
from oracles import Reference, assert_frequencies, zero_truncated
from pymc_hsmm.inference.moves.mode_jumps import Mixture, jump
from pymc_hsmm.inference.tuning.ladder import MAX_RUNGS, Heat, respaced

Y = np.array([0.1, -0.6, 1.9, 2.4, 1.1, 0.2])
P = 1 - np.eye(2)


def built(durations, **priors):
    fixed = {"init": [0.5, 0.5], "P": P, "mu": [0, 2], "sigma2": 1.0}
    fixed |= {"alpha": 2.0} if durations == "negbinomial" else {}
    fixed |= {"beta": pm.Normal.dist(0.5, 1)} | priors
    return hsmm.build_model(pd.DataFrame({"y": Y}), "y", "1", 2, durations, fixed)


def reference(beta, alpha, power=1.0):
    emission = power * stats.norm.logpdf(Y[:, None], [0, 2])
    return Reference(emission, [0.5, 0.5], P, zero_truncated(np.exp(beta), alpha), support=400)


@pytest.mark.parametrize(
    ("durations", "hot", "alphas"),
    [("poisson", Heat(dispersion=2.0), (np.inf, 0.5)), ("negbinomial", Heat(power=0.2), (2, 2))],
)
def test_a_swap_and_the_path_after_it(durations, hot, alphas):
    model = built(durations)
    [step] = hsmm.plan(model, temper=True, tune=0).steps
    step.rng, progress = np.random.default_rng(0), step.progress
    betas = np.array([[0.9, 0.7], [2.0, -1.0]])
    points = [model.initial_point(0) | {"beta": beta[:, None]} for beta in betas]
    cold = [reference(beta, alphas[0]) for beta in betas]
    warm = [reference(beta, alphas[1], hot.power) for beta in betas]
    chance = np.exp(cold[1].loglik() + warm[0].loglik() - cold[0].loglik() - warm[1].loglik())
    assert 0.05 < chance < 0.9

    progress.swaps, paths = np.zeros((2, 1)), ([], [])
    for _ in range(1200):
        progress.points, progress.legs = list(points), [0, 0]
        drawn = step.exchange([Heat(), hot])
        paths[progress.points[0] is points[1]].append(drawn[0].path)
    assert progress.swaps[1, 0] / 1200 == pytest.approx(chance)
    assert stats.binomtest(len(paths[1]), 1200, chance).pvalue > 1e-3
    for own, truth in zip(paths, cold, strict=True):
        assert_frequencies(own, *truth.enumerate())


def test_rungs_crowd_where_swaps_fail_and_stop_at_the_most():
    places = respaced(np.array([0, 0.5, 1]), np.array([0.9, 0.1]), None)
    np.testing.assert_allclose(places, [0, 0.5 * 0.5 / 0.9, 1])
    places = respaced(np.linspace(0, 1, 21), np.ones(20), None)
    assert len(places) == MAX_RUNGS and places[-1] == pytest.approx(0.35)
    places = respaced(np.linspace(0, 1, 5), np.ones(4), np.array([100, 100, 106, 118, 150]))
    assert places[-1] == pytest.approx(0.625)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("durations", "alpha", "options"),
    [
        ("poisson", np.inf, {}),
        ("negbinomial", 2.0, {"draws": "auto"}),
        ("poisson", np.inf, {"duration_step": "metropolis"}),
    ],
)
def test_the_lowest_rung_keeps_the_posterior(durations, alpha, options):
    grid = np.linspace(-3, 4, 11)
    betas = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)
    logp = [reference(x, alpha).loglik() + stats.norm.logpdf(x, 0.5).sum() for x in betas]
    mean = softmax(logp) @ betas
    sd = np.sqrt(softmax(logp) @ (betas - mean) ** 2)
    options = {"draws": 700, "tune": 150, "chains": 2, "subsample": 1, "check": False} | options
    idata = hsmm.sample(built(durations), temper=True, **options, **QUIET)
    draws = idata.posterior["beta"].values.reshape(-1, 2)
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.12)
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.12)
    assert (idata.sample_stats["round_trips"][:, -1] > 10).all()
    assert "round trips" in hsmm.check(idata).loc["convergence", "verdict"]


def test_what_cannot_be_tempered_is_refused():
    with pytest.raises(ValueError, match='needs method="gibbs"'):
        hsmm.sample(built("poisson"), temper=True, method="marginal")
    model = built("poisson")
    with model:
        pm.Poisson("count", 3)
    with pytest.raises(hsmm.UnsupportedModelError, match="`count` is discrete"):
        hsmm.sample(model, temper=True)


def test_jumps_give_each_mode_its_share_whatever_the_mixture_says():
    """The target has independent coordinates, each with a fifth of its mass far to the right."""

    def log_density(x):
        return np.log(0.8 * np.exp(-(x**2) / 2) + 0.2 * np.exp(-((x - 20) ** 2) / 2)).sum()

    centres, weights = np.array([[0.3, 0.0], [20.0, 19.5]]), np.array([0.4, 0.6])
    mixtures = [
        Mixture(own, centres[:, own], np.tile(1.2 * np.eye(own.size), (2, 1, 1)), weights)
        for own in (np.arange(2), np.array([0]), np.array([1]))
    ]
    rng, draws = np.random.default_rng(0), [np.zeros(2)]
    for _ in range(2000):
        draws.append(jump(rng, log_density, draws[-1], mixtures))
    right = np.array(draws) > 10
    np.testing.assert_allclose(right.mean(axis=0), 0.2, atol=0.04)
    assert (right[:, 0] != right[:, 1]).mean() == pytest.approx(0.32, abs=0.05)
    assert (draws - 20 * right).std() == pytest.approx(1, abs=0.06)


@pytest.mark.slow
def test_a_chain_that_has_mapped_its_modes_passes_between_workers():
    lake = hsmm.simulate_lake(1200, ar=0.85, random_seed=3).data  # simulated
    model = hsmm.build_model(lake, "y", "air_temp + par", durations="poisson", priors="paper")
    how = {"temper": True, "tune": 120, "draws": 40, "chains": 2, "check": False}
    how |= {"progressbar": False, "random_seed": 0}
    plan = hsmm.plan(model, **how)
    pm.sample(1, tune=120, chains=1, model=model, step=plan.steps, progressbar=False, random_seed=0)
    assert plan.steps[0].progress.modes
    here, there = (hsmm.sample(model, cores=cores, **how) for cores in (1, 2))
    np.testing.assert_array_equal(here.posterior["beta"], there.posterior["beta"])
