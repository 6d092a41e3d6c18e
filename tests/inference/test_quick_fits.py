"""draws="auto" and method="laplace"."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import lakes
import pymc_hsmm as hsmm
from lakes import QUIET
from pymc_hsmm._compat import group
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.parameters import diagnostics, scalars

PATH = np.repeat(np.arange(40) % 2, np.random.default_rng(0).negative_binomial(2, 0.2, 40) + 1)
Y = np.random.default_rng(1).normal(5.0 * PATH)
AUTO = QUIET | {"draws": "auto", "chains": 2, "check": False, "subsample": 1}

pytestmark = pytest.mark.filterwarnings("ignore:The paths are not stored")


def two_levels(y=Y, **options):
    return hsmm.build_model(pd.DataFrame({"y": y}), "y", n_states=2, **options)


@pytest.mark.slow
def test_it_stops_once_the_chains_agree_even_if_they_number_the_states_differently():
    starts = [{"states": PATH}, {"states": 1 - PATH}]
    y = Y + 10 * PATH  # so that the path is certain
    idata = hsmm.sample(two_levels(y), initvals=starts, **AUTO)
    draws = group(idata)[["mu", "sigma2", "beta", "alpha", "init"]]
    assert max(float(x.max()) for x in az.rhat(draws).values()) <= 1.01
    assert min(float(x.min()) for x in az.ess(draws).values()) >= 400
    assert draws.sizes["draw"] < 1500
    assert idata.posterior.attrs["stopped"] == "converged"
    assert idata.sample_stats["duration_acceptance"].shape == (2, draws.sizes["draw"])
    np.testing.assert_allclose(
        draws["mu"].mean("draw"), [[y[j == PATH].mean() for j in (0, 1)]] * 2, atol=0.02
    )


@pytest.mark.slow
def test_the_ceiling_is_announced_and_the_cores_do_not_matter():
    y, runs = np.where(np.arange(len(Y)) == 5, np.nan, Y), []
    for cores in (1, 2):
        options = AUTO | {"cores": cores, "tune": 30, "discard_tuned_samples": False}
        with pytest.warns(hsmm.FitWarning, match="not converged at the limit of 40 draws"):
            runs.append(hsmm.sample(two_levels(y), max_draws=40, **options))
    assert group(runs[0], "warmup_posterior")["mu"].shape == (2, 30, 2)
    for name, draws in group(runs[0]).items():
        assert draws.shape[:2] == (2, 40)
        np.testing.assert_array_equal(draws, runs[1].posterior[name])


def test_ctrl_c_keeps_every_chain():
    def impatient(trace, draw):
        if draw.chain == 1 and len(trace) == 60:
            raise KeyboardInterrupt

    with pytest.warns(hsmm.FitWarning, match=r"interrupted.*40 draws per chain are kept"):
        idata = hsmm.sample(two_levels(), tune=20, callback=impatient, **AUTO)
    assert idata.posterior["states"].shape == (2, 40, len(Y))
    assert (hsmm.viterbi(idata) == PATH).mean() > 0.98


@pytest.mark.parametrize(
    "options",
    [
        {"draws": "automatic"},
        {"draws": 10, "max_draws": 20},
        {"max_draws": 0},
        {"jitter_max_retries": 3},
        {"method": "marginal", "nuts_sampler": "nutpie"},
        {"method": "laplace", "subsample": 0.5},
        {"method": "laplace", "target_accept": 0.9},
    ],
    ids=str,
)
def test_what_does_not_apply_is_refused(options):
    with pm.Model() as model:
        states = hsmm.SemiMarkovChain("states", 1 - np.eye(2), pm.Geometric.dist(0.1), shape=5)
        pm.Normal("y", pm.Normal("mu", shape=2)[states], observed=Y[:5])
    with pytest.raises(ValueError, match=r"draws|subsample|cannot be used with"):
        hsmm.sample(model, **AUTO | options)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"method": "marginal"}, {"duration_step": "nuts"}], ids=str)
def test_nuts_resumes_as_if_it_had_never_paused(options, monkeypatch):
    runs = []
    for stretch in (7, 1000):
        monkeypatch.setattr("pymc_hsmm.inference.runner.chains.STRETCH", stretch)
        with pytest.warns(hsmm.FitWarning, match="not converged at the limit"):
            options |= {
                "tune": 15,
                "max_draws": 8,
                "nuts": {"early_max_treedepth": 3, "max_treedepth": 3},
            }
            runs.append(hsmm.sample(two_levels(Y[:60], emission="student"), **AUTO | options))
    np.testing.assert_array_equal(runs[0].posterior["mu"], runs[1].posterior["mu"])


def approximate(model, **options):
    with pytest.warns(hsmm.FitWarning) as caught:
        idata = hsmm.sample(model, method="laplace", **QUIET | options)
    assert "is approximate" in str(caught[0].message)
    return idata, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.slow
def test_laplace_is_near_the_exact_posterior_at_any_scale(unit, tmp_path):
    idata, _ = approximate(two_levels(unit * Y), draws=1000)
    table = hsmm.summary(idata, max_draws=2)
    for j in (0, 1):
        y, row = unit * Y[j == PATH], table.loc[("emissions", f"mu[{j}]")]
        assert row["mean"] == pytest.approx(y.mean(), abs=0.3 * stats.sem(y))
        assert row["sd"] == pytest.approx(stats.sem(y), rel=0.1)
    assert table["r_hat"].isna().all()
    hsmm.save_results(tmp_path, idata)
    verdict = hsmm.check(hsmm.load_results(tmp_path).idata, max_draws=4).loc["convergence"]
    assert verdict["passed"]
    assert "approximate" in verdict["verdict"]


@pytest.mark.slow
def test_laplace_warns_at_a_boundary():
    regular = np.random.default_rng(2).normal(5.0 * (np.arange(200) // 10 % 2))
    idata, said = approximate(two_levels(regular), check=False)
    assert "`alpha` at a boundary" in said
    assert not hsmm.check(idata, max_draws=4).loc["convergence", "passed"]


def test_laplace_warns_between_rival_modes():
    with pm.Model() as model:
        states = hsmm.SemiMarkovChain("states", 1 - np.eye(2), pm.Geometric.dist(0.1), shape=60)
        pm.Normal("y", pm.Normal("root", 0.2, 1) ** 2 * states, observed=Y[:60])
    idata, said = approximate(model, initvals=[{"root": -2.0}, {"root": 2.0}], check=False)
    assert "Another mode of the posterior is only 0.9 lower" in said
    assert (idata.posterior["root"] > 0).all()


@pytest.mark.slow
def test_every_analysis_takes_a_laplace_fit():
    data = lakes.lake(300, alpha=3.0).data
    data.iloc[5, 0] = np.nan
    idata, _ = approximate(hsmm.build_model(data[:280], "y", "air_temp"), draws=10, chains=2)
    assert (hsmm.viterbi(idata) == data["state"][:280].to_numpy()).mean() > 0.97
    answers = [
        hsmm.state_probabilities(idata),
        hsmm.forecast(idata, 3)["y"],
        hsmm.time_left(idata)["probability"],
        hsmm.next_state(idata),
        hsmm.reach_probability(idata, 0, 5),
        hsmm.exit_times(idata),
        hsmm.score(idata, data[280:]),
        hsmm.backtest(idata, data[280:], horizons=2, progressbar=False),
        hsmm.recover_states(hsmm.relabel(idata)).posterior["states"],
        hsmm.segments(idata)["length"],
    ]
    assert all(np.isfinite(np.asarray(answer, float)).all() for answer in answers)
    assert len(hsmm.plot_states(idata)) == 2


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.parametrize(
    "options",
    [{"emission": "ar1", "hazard": "wind_speed"}, {"group": "site", "emission": "gamma"}],
    ids=["ar1-hazard", "pooled"],
)
def test_the_compiled_steps_agree_with_nuts(options):
    data = lakes.lake(400, sigma2=[0.3] * 3, alpha=4.0).data
    data = data.assign(y=data["y"] + 6, site=np.arange(400) // 100)
    model = hsmm.build_model(data, "y", "air_temp", **options)
    run = QUIET | {"tune": 200, "chains": 1, "check": False}
    fits = [hsmm.sample(model, draws=600, **run, **more) for more in ({}, {"target_accept": 0.8})]
    assert ["duration_acceptance" in idata.sample_stats for idata in fits] == [True, False]
    draws = [stats.rankdata(np.hstack([scalars(Fit(x, model))[1] for x in fits]), axis=1)]
    ranks = np.split(draws[0] / 1200, 2, axis=1)
    for pair in (ranks, [abs(x - 0.5) for x in ranks]):  # the centre, and the spread
        error = np.sqrt(sum(x.var(axis=(0, 1)) / diagnostics(x)["ess_bulk"] for x in pair))
        assert np.nanmax(abs(pair[0].mean(axis=(0, 1)) - pair[1].mean(axis=(0, 1))) / error) < 4.5


def test_a_first_look_takes_counts_whose_mixture_would_underflow():
    """Simulated: at the start, a count of 5 lies over 745 nats down."""
    rng = np.random.default_rng(0)
    path = np.repeat(np.arange(12) % 2, rng.integers(2, 25, 12))
    y = rng.poisson(np.where(path, 250, 5)) * (rng.random(path.size) > 0.2)
    how = {"n_states": 2, "durations": "geometric", "emission": "zero_inflated_poisson"}
    model = hsmm.build_model(pd.DataFrame({"y": y}), "y", **how)
    with pytest.warns(hsmm.FitWarning):
        idata = hsmm.sample(model, method="laplace", draws=50, check=False, random_seed=0)
    expected = [y[(path == j) & (y > 0)].mean() for j in (0, 1)]
    np.testing.assert_allclose(idata.posterior["mu"].median(("chain", "draw")), expected, rtol=0.05)
