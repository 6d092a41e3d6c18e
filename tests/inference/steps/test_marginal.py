"""`MarginalStep`: its posterior, its starts, and when the plan takes it."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats
from scipy.signal import lfilter
from scipy.special import logsumexp

import pymc_hsmm as hsmm
import twins
from lakes import QUIET
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.inference.marginal_density import MarginalDensity
from pymc_hsmm.posterior.convergence import Convergence
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.parameters import diagnostics, scalars

PLAIN = QUIET | {"compute_convergence_checks": False}
Y = np.array([0.3, -0.5, 1.9, np.nan, 1.2, 0.1])


def tiny():
    with pm.Model() as model:
        states = hsmm.SemiMarkovChain("states", 1 - np.eye(2), pm.Geometric.dist(0.3), shape=6)
        pm.Normal("y", pm.Normal("gap", 1, 0.7) * states, 0.6, observed=Y)
    return model


def exact():
    """Return a grid of `gap`, all paths, and their joint posterior."""
    gaps, paths = np.linspace(-3, 5, 401), np.array([*itertools.product((0, 1), repeat=6)])
    logp = np.nansum(stats.norm.logpdf(Y, gaps[:, None, None] * paths, 0.6), axis=-1)
    logp += np.where(np.diff(paths), np.log(0.3), np.log(0.7)).sum(axis=1)
    logp += stats.norm.logpdf(gaps, 1, 0.7)[:, None]
    return gaps, paths, np.exp(logp - logsumexp(logp))


def assert_mean(draws, expected):
    draws = np.asarray(draws, float)
    error = draws.std() / np.sqrt(diagnostics(draws[..., None])["ess_bulk"][0])
    assert abs(draws.mean() - expected) < 4 * error


@pytest.mark.mostly_slow
@pytest.mark.parametrize("others", ["after the path", "alone", "before the path"])
def test_parameters_and_paths_have_the_enumerated_joint_posterior(others):
    with tiny() as model:
        steps = [hsmm.MarginalStep([model["gap"]])]
        if others != "alone":
            steps.insert(
                others == "before the path", hsmm.StateStep([model["states"]], warm_start=0)
            )
        draws = pm.sample(1500, tune=50, chains=2, step=steps, **PLAIN).posterior
    gaps, paths, joint = exact()
    assert_mean(draws["gap"], gaps @ joint.sum(axis=1))
    assert_mean(draws["gap"] ** 2, gaps**2 @ joint.sum(axis=1))
    assert_mean(draws["gap"] * draws["states"][..., 0], gaps @ joint @ paths[:, 0])
    assert_mean(draws["y_unobserved"][..., 0], gaps @ joint @ paths[:, 3])


def test_it_takes_a_marginal_model_with_what_was_added_to_it():
    with hsmm.marginalize(tiny(), initvals=False) as model:
        pm.Potential("pull", -model["gap"])
        draws = pm.sample(800, tune=50, chains=2, step=hsmm.MarginalStep(), **PLAIN).posterior
    gaps, _, joint = exact()
    assert_mean(draws["gap"], np.average(gaps, weights=joint.sum(axis=1) * np.exp(-gaps)))


def test_what_it_cannot_take_is_named():
    with tiny() as model:
        count = pm.Poisson("count", 2)
        for variables, cause in [
            ([count], "discrete"),
            ([model["states"]], "summed out"),
        ]:
            with pytest.raises(ValueError, match=cause):
                hsmm.MarginalStep(variables)
        with pytest.raises(ValueError, match="target_accept"):
            hsmm.MarginalStep(target_accept=95)


def test_a_tape_that_differs_from_the_logp_is_not_used(monkeypatch):
    reading = ChainModel(tiny())
    point, x = reading.space.typical_point, np.array([0.8])
    sound = MarginalDensity(reading, reading.parameters)
    monkeypatch.setattr("pymc_hsmm.symbolic.lowering.Lowering.power", lambda self, x, _: x)
    fallen_back = MarginalDensity(reading, reading.parameters)
    assert sound.is_taped
    assert not fallen_back.is_taped
    np.testing.assert_allclose(
        np.hstack(fallen_back.given(point)(x)), np.hstack(sound.given(point)(x))
    )


def two_levels(gap, memory=0.0, n=1500):
    """Simulated stays of 8 steps on average."""
    rng = np.random.default_rng(0)
    noise = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=n))
    path = np.repeat(np.arange(n) % 2, 1 + rng.poisson(7, n))[:n]
    return pd.DataFrame({"y": gap * path + noise})


@pytest.mark.parametrize(
    ("gap", "memory", "options", "words"),
    [
        (1.2, 0, {"subsample": 1}, "The states overlap"),
        (8, 0, {}, "an effective draw takes about 1."),
        (2, 0.8, {}, "autocorrelated"),
        (1.2, 0, {"draws": 5, "tune": 5}, "the run is shorter"),
    ],
)
def test_the_plan_sums_the_states_out_where_that_is_less_work(gap, memory, options, words):
    model = hsmm.build_model(two_levels(gap, memory), "y", n_states=2, durations="poisson")
    plan = hsmm.plan(model, **options)
    [block] = [x for x in plan.blocks if "states" in x.variables]
    assert block.step == ("MarginalStep" if "overlap" in words else "StateStep")
    assert words in " ".join([block.reason, *block.refused])


def test_the_plan_keeps_the_sweeps_where_the_mode_lies_at_a_wall():
    with twins.by_hand(twins.student, y=two_levels(1.5, n=60)["y"].to_numpy()) as model:
        pm.Potential("wall", pm.math.switch(model["mu"].max() < 0.75, 0, -np.inf))
        model.set_initval(model["mu"], [0.0, 0.5])
    [block] = [x for x in hsmm.plan(model).blocks if "states" in x.variables]
    assert "hard bound" in block.refused[0]


def test_it_keeps_the_type_of_its_variables():
    with pytensor.config.change_flags(floatX="float32"), tiny() as model:
        point = hsmm.MarginalStep(rng=0).step(model.initial_point())[0]
    assert point["gap"].dtype == "float32"


def test_chains_start_in_rival_modes_so_that_r_hat_shows_them():
    """Simulated: three levels for two states, and the middle one can join either."""
    y = np.tile(np.repeat([-6.0, 0, 6, 0], [20, 10, 20, 10]), 4)
    noise = np.random.default_rng(0).normal(size=120)
    y = np.r_[y[:120] + noise, -(y[:120] + noise)]
    with pm.Model() as model:
        states = hsmm.SemiMarkovChain("states", 1 - np.eye(2), pm.Geometric.dist(0.05), shape=240)
        mu, sd = pm.Normal("mu", 0, 10, shape=2), pm.LogNormal("sd", 1, 1, shape=2)
        pm.Normal("y", mu[states], sd[states], observed=y)
    idata = hsmm.sample(model, draws=50, tune=30, subsample=1, check=False, **QUIET)
    middle = idata.posterior["mu"].mean(("draw", "mu_dim_0")).values
    assert sorted(np.sign(middle)) == [-1, -1, 1, 1]
    assert Convergence.of(Fit(idata)).r_hat > 1.3


@pytest.mark.slow
def test_its_draws_depend_neither_on_the_cores_nor_on_the_runner(tmp_path):
    model = twins.by_hand(twins.student, y=two_levels(1.5, n=60)["y"].to_numpy())
    how = QUIET | {"draws": 150, "tune": 40, "chains": 2}
    plan = hsmm.plan(model, **how)
    assert [block.step for block in plan.blocks] == ["MarginalStep"]
    ours = hsmm.sample(model, check=False, checkpoint=tmp_path, **how)
    twins.assert_same_draws(ours, hsmm.sample(model, check=False, **how | {"cores": 2}))
    theirs = pm.sample(model=model, step=plan.steps, compute_convergence_checks=False, **how)
    np.testing.assert_array_equal(ours.posterior["mu"], theirs.posterior["mu"])


@pytest.mark.slow
@pytest.mark.compiled
def test_it_agrees_with_nuts_on_the_muskox(data_folder):
    steps = pd.read_csv(data_folder / "muskox.csv")[1000:1400]
    model = hsmm.build_model(steps, "step", n_states=2, emission="gamma")
    how = QUIET | {"check": False, "chains": 2}
    ours = hsmm.sample(model, draws=1500, tune=100, **how)
    assert "n_gradients" in ours.sample_stats
    compiled = {"compile_kwargs": {"mode": None}}  # PyTensor's own gradient, not the tape's
    theirs = hsmm.sample(model, method="marginal", draws=600, tune=300, **how | compiled)
    first, second = (scalars(Fit(x))[1] for x in (ours, theirs))
    sizes = [diagnostics(x)["ess_bulk"] for x in (first, second)]
    varies = np.isfinite(sizes[0])
    for level in (0.1, 0.5, 0.9):
        share = (first < np.quantile(second, level, axis=(0, 1))).mean(axis=(0, 1))
        error = np.sqrt(level * (1 - level) * (2 / sizes[0] + 2 / sizes[1]))
        assert (np.abs(share - level) < 3.5 * error)[varies].all()
