import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import lakes
import pymc_hsmm as hsmm
from lakes import QUIET
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.parameters import diagnostics, scalars


def papers_model(data):
    X = hsmm.duration_design(data.iloc[:, 2:])
    with pm.Model() as model:
        init = pm.Dirichlet("init", np.ones(3))
        P = hsmm.JumpMatrix("P", a=1.0, n_states=3)
        beta = pm.Normal("beta", 0, 100, shape=(3, X.shape[1]))
        stay = hsmm.ZeroTruncatedPoisson.dist(mu=pm.math.exp(pm.math.dot(X, beta.T)))
        states = hsmm.SemiMarkovChain("states", P=P, duration_dist=stay, init_probs=init)
        mu = pm.Normal("mu", 0, 100, shape=3)
        sigma2 = pm.InverseGamma("sigma2", 3, 3, shape=3)
        pm.Normal("y", mu[states], pm.math.sqrt(sigma2[states]), observed=data["y"])
        steps = [
            hsmm.TransitionStep([init, P]),
            pm.Metropolis([beta]),
            hsmm.StateStep([states]),
            hsmm.EmissionStep([mu, sigma2], subsample=0.3),
        ]
    return model, steps


@pytest.mark.compiled
@pytest.mark.slow
def test_algorithm_1_recovers_the_papers_lake(tmp_path):
    data, truth = hsmm.simulate_lake(ar=0.75, random_seed=0)
    model, steps = papers_model(data)
    with model:
        idata = pm.sample(
            4000, tune=1000, step=steps, chains=2, compute_convergence_checks=False, **QUIET
        )
        predicted = pm.sample_posterior_predictive(
            idata.isel(draw=slice(5)), progressbar=False, random_seed=0
        )
    assert np.nanmax(diagnostics(scalars(Fit(idata, model))[1])["r_hat"]) < 1.05
    for name in ("mu", "sigma2", "beta"):
        draws = idata.posterior[name]
        assert (
            abs(draws.mean(("chain", "draw")) - truth[name]) < 4 * draws.std(("chain", "draw"))
        ).all()
    assert idata.posterior["states"].dtype == np.int16
    assert np.corrcoef(predicted.posterior_predictive["y"][0, 0], data["y"])[0, 1] > 0.7
    assert len(az.summary(idata, var_names=["mu"])) == 3
    assert az.plot_trace(idata, var_names=["mu"]) is not None
    idata.to_netcdf(tmp_path / "fit.nc")
    assert az.from_netcdf(tmp_path / "fit.nc").sample_stats["n_segments"].mean() > 60


@pytest.mark.compiled
@pytest.mark.slow
def test_one_seed_gives_one_result():
    data = lakes.lake(200).data
    data.iloc[7, 0] = np.nan
    model, steps = papers_model(data)
    runs, metropolis = [], steps[1].sampling_state
    for i, options in enumerate([{"cores": 1}, {"cores": 2}, {"cores": 2, "mp_ctx": "spawn"}]):
        np.random.seed(i)
        steps[1].sampling_state = metropolis  # ours start afresh, but PyMC's remembers its last run
        options = QUIET | options | {"compute_convergence_checks": False}
        runs.append(pm.sample(10, tune=10, chains=2, step=steps, model=model, **options).posterior)
    for name in ("states", "mu", "beta", "P", "y_unobserved"):
        for other in runs[1:]:
            np.testing.assert_array_equal(runs[0][name], other[name])
        assert (runs[0][name][0] != runs[0][name][1]).any()


def two_levels(**options):
    y = np.repeat([4.0, -4, 4, -4], 15) + np.random.default_rng(0).normal(size=60)
    with pm.Model() as model:
        stay = hsmm.ZeroTruncatedPoisson.dist(15.0)
        states = hsmm.SemiMarkovChain("states", hsmm.JumpMatrix("P", 1.0, 2), stay, shape=60)
        pm.Normal("y", pm.Normal("mu", 0, 10, shape=2)[states], observed=y)
    idata = pm.sample(
        30, tune=60, chains=2, model=model, compute_convergence_checks=False, **QUIET, **options
    )
    return idata.posterior["mu"].mean("draw").values


@pytest.mark.slow
def test_a_bare_sample_works_and_initvals_win():
    np.testing.assert_allclose(two_levels(), [[-4, 4]] * 2, atol=0.6)
    np.testing.assert_allclose(
        two_levels(initvals={"mu": np.array([3.0, -3])}), [[4, -4]] * 2, atol=0.6
    )
    path = np.repeat([0, 1, 0, 1], 15)
    np.testing.assert_allclose(two_levels(initvals={"states": path}), [[4, -4]] * 2, atol=0.6)


@pytest.mark.compiled
@pytest.mark.slow
def test_gibbs_and_nuts_agree():
    data = lakes.lake(300, mu=[-1.5, 0, 1.5], sigma2=[0.3] * 3, alpha=5.0).data
    model = hsmm.build_model(data, "y", "air_temp")
    options = QUIET | {"draws": 500, "tune": 300, "chains": 2, "check": False, "subsample": 1}
    fits = [hsmm.sample(model, method=method, **options) for method in ("gibbs", "marginal")]
    draws = [scalars(Fit(idata, model))[1] for idata in fits]
    error = np.sqrt(sum(d.var(axis=(0, 1)) / diagnostics(d)["ess_bulk"] for d in draws))
    assert np.nanmax(np.abs(draws[0].mean(axis=(0, 1)) - draws[1].mean(axis=(0, 1))) / error) < 4
    shares = [(idata.posterior["states"] == 1).mean(("chain", "draw")) for idata in fits]
    assert np.abs(shares[0].values - shares[1].values).max() < 0.15
    assert len(hsmm.compute_log_likelihood(fits[1]).log_likelihood["time"]) == 300
    hsmm.compute_log_likelihood(fits[0])
    assert az.compare({"gibbs": fits[0], "marginal": fits[1]})["elpd_diff"].abs().max() < 3


@pytest.mark.compiled
@pytest.mark.slow
def test_other_tools_run_on_the_marginal_model():
    y = np.repeat([4.0, -4, 4, -4], 15) + np.random.default_rng(0).normal(size=60)
    model = hsmm.build_model(pd.DataFrame({"y": y}), "y", n_states=2, durations="poisson")
    marginal, expected = hsmm.marginalize(model), [y[y < 0].mean(), y[y > 0].mean()]
    np.testing.assert_allclose(
        pm.find_MAP(model=marginal, progressbar=False)["mu"], expected, atol=0.05
    )
    smc = pm.sample_smc(300, model=marginal, chains=1, compute_convergence_checks=False, **QUIET)
    pie = hsmm.sample(
        marginal, nuts_sampler="nutpie", draws=200, tune=200, chains=1, check=False, **QUIET
    )
    for idata in (hsmm.relabel(smc, marginal, key="mu", per_draw=True), pie):
        np.testing.assert_allclose(
            idata.posterior["mu"].mean(("chain", "draw")), expected, atol=0.15
        )
        np.testing.assert_array_equal(hsmm.viterbi(idata, marginal), y > 0)


@pytest.mark.slow
def test_two_states_leave_nothing_of_P_in_the_duration_step():
    y = np.repeat([4.0, -4, 4, -4], 15) + np.random.default_rng(0).normal(size=60)
    model = hsmm.build_model(pd.DataFrame({"y": y}), "y", n_states=2)
    idata = hsmm.sample(
        model, draws=10, tune=30, chains=1, check=False, duration_step="nuts", **QUIET
    )
    np.testing.assert_array_equal(hsmm.viterbi(idata), y > 0)


def variants():
    data = lakes.lake(240, sigma2=[0.2] * 3).data
    rng = np.random.default_rng(0)
    data = data.assign(
        count=rng.poisson(np.array([1, 12, 50])[data["state"]]).astype(float),
        size=np.exp(data["y"] / 2),
        site=np.repeat(["a", "b"], 120),
        label=data["state"].where(np.arange(240) % 40 == 0),
    )
    data.loc[data.index[[3, 130]], ["y", "count", "size"]] = np.nan
    return data


@pytest.mark.parametrize(
    "options",
    [
        {"emission": "student", "durations": "geometric", "left_censored": True},
        {"emission": "ar1", "sequence": "site", "y": ["y", "size"]},
        {"emission": "poisson", "y": "count", "known_states": "label"},
        {"emission": "gamma", "y": "size", "jumps": "wind_speed"},
        {"y": ["y", "size"], "group": "site", "duration": "mean(air_temp, 6) + daily()"},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
@pytest.mark.slow
def test_ready_made_variants_from_fit_to_forecast(options):
    data = variants()
    options = {"y": "y", "duration": "air_temp"} | options
    model = hsmm.build_model(data[:230], **options)
    idata = hsmm.sample(
        model,
        draws=10,
        tune=45,
        chains=1,
        check=False,
        nuts={"max_treedepth": 4, "early_max_treedepth": 4},
        **QUIET,
    )
    assert (hsmm.viterbi(idata) == data["state"][:230].to_numpy()).mean() > 0.9
    assert np.isfinite(hsmm.summary(idata).loc["effects", "mean"]).all()
    assert len(hsmm.check(idata)) == 10
    result = hsmm.forecast(idata, 4, data=data[235:], new_data=data[230:235], random_seed=0)
    assert result.indexes["time"].equals(data.index[235:239])
    assert np.isfinite(result["y"]).all()
    assert np.isfinite(hsmm.score(idata, data[100:140])).all()


@pytest.mark.parametrize(
    "y",
    [np.repeat([0.0, 5], 30) + np.sin(np.arange(60)), np.ones(20), np.array([1.5])],
    ids=["spare_states", "constant", "one_step"],
)
@pytest.mark.slow
def test_degenerate_data_still_give_tables_and_plots(y):
    model = hsmm.build_model(pd.DataFrame({"y": y}), "y", n_states=5, durations="poisson")
    with pytest.warns(hsmm.FitWarning, match="empty|nearly the same distribution|too few stays"):
        idata = hsmm.sample(model, draws=20, tune=20, chains=2, **QUIET)
    assert np.isfinite(hsmm.summary(idata).loc["emissions", "mean"]).all()
    for plot in (
        hsmm.plot_states,
        hsmm.plot_durations,
        hsmm.plot_coefficients,
        hsmm.plot_residuals,
    ):
        assert np.ravel(plot(idata))[0].figure.get_axes()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": "Y"}, "Did you mean 'y'"),
        ({"durations": "weibull"}, "must be one of"),
        ({"n_states": 0}, "1 or more"),
        ({"jumps": "1"}, "names no covariate"),
        ({"emission": "poisson"}, "need counts.*row 0"),
        ({"sequence": "state"}, "starts again"),
        ({"duration": "count"}, "`count` is nan at row 3"),
        ({"known_states": "site"}, "'a' at row 0"),
    ],
)
def test_build_model_names_the_mistake(options, message):
    with pytest.raises(ValueError, match=message):
        hsmm.build_model(variants(), **{"y": "y"} | options)


def test_skipped_time_steps_are_not_closed_up():
    with pytest.raises(ValueError, match="not regular"):
        hsmm.build_model(variants().dropna(subset="y"), "y")


def test_the_papers_priors_are_as_published():
    model = hsmm.build_model(variants(), "y", "air_temp", durations="poisson", priors="paper")
    for name, expected in [("mu", [0, 100]), ("beta", [0, 100]), ("sigma2", [3, 3])]:
        node = model[name].owner
        assert [pt.as_tensor(x).eval().item() for x in node.op.dist_params(node)] == expected
    assert not hsmm.StateStep([model["states"]], model=model).reading.parts.censoring
