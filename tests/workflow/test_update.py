"""`update`, against quadrature and against fits of the whole series."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import softmax

import pymc_hsmm as hsmm
from fixed import CHAIN, reference
from pymc_hsmm._compat import with_groups
from pymc_hsmm.posterior.fit import Fit

pytestmark = pytest.mark.filterwarnings("ignore:Forecasts of")

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"y": 2.0 * (np.arange(130) // 5 % 2) + RNG.normal(size=130), "wind": RNG.gamma(2, size=130)},
    pd.date_range("2020", periods=130, freq="h", tz="Europe/Oslo"),
)
PRIORS = CHAIN | {"mu": [0, np.nan], "sigma2": 1.0}
QUIET = {"progressbar": False, "check": False, "cores": 1}


def made_up(name, draws, *dims):
    array = xr.DataArray(draws, dims=("chain", "draw", *dims))
    coords = {dim: np.arange(array.sizes[dim]) for dim in ("chain", "draw")}
    return with_groups(None, posterior=array.to_dataset(name=name).assign_coords(coords))


def ready_made(data=DATA[:100], n=30, **options):
    """Return a model whose one parameter is the upper level, and draws of about its posterior."""
    priors = PRIORS | options.pop("priors", {})
    model = hsmm.build_model(data, "y", n_states=2, priors=priors, **options)
    return made_up("mu_free", np.random.default_rng(0).normal(2, 0.05, (2, n, 1)), "mu_term"), model


def by_hand(data=DATA[:100], n=30):
    X = hsmm.duration_design(data[["wind"]].tz_convert(None), window=3)
    coords = {"time": data.index.tz_convert(None), "coef": X.columns, "state": ["low", "high"]}
    with pm.Model(coords=coords) as model:
        level = pm.Normal("level", 2, 1)
        log_rate = pm.Data("X", X, dims=("time", "coef")) @ np.array([[1.5, 1.5], [0.3, 0]])
        stay = hsmm.ZeroTruncatedPoisson.dist(pt.exp(log_rate))
        states = hsmm.SemiMarkovChain("states", CHAIN["P"], stay, dims="time")
        mean = pm.Deterministic("mean", level * states, dims="time")
        pm.Deterministic("share", states.mean())
        pm.Normal(
            "y", mean, observed=pm.Data("algae", data["y"].to_numpy(), dims="time"), dims="time"
        )
    return made_up("level", np.random.default_rng(0).normal(2, 0.05, (2, n))), model


@pytest.mark.parametrize("right_censored", [True, False])
@pytest.mark.mostly_slow
def test_the_updated_posterior_equals_quadrature(right_censored):
    """The old rows' posterior is laid out as quantiles, so only resampling adds noise."""
    y, grid = np.r_[np.full(105, np.nan), 0.3, 2.5, 1.2, 3.4, 2.9], np.linspace(-2, 7, 19)
    fine = np.linspace(-2, 7, 901)

    def posterior(n):
        tables = (np.nan_to_num(stats.norm.logpdf(y[:n, None], [0, x])) for x in grid)
        logs = []
        for table in tables:
            oracle = reference(table)
            oracle.right_censored, oracle.support = right_censored, 120
            logs.append(oracle.plain_loglik())
        return softmax(CubicSpline(grid, logs)(fine) + stats.norm.logpdf(fine, 2, 1))

    with pm.Model() as model:
        stay = hsmm.ZeroTruncatedNegativeBinomial.dist(np.exp([0.5, 1]), CHAIN["alpha"])
        options = {"shape": 108, "right_censored": right_censored}
        states = hsmm.SemiMarkovChain("states", CHAIN["P"], stay, CHAIN["init"], **options)
        pm.Normal("y", pm.Normal("level", 2, 1) * states, observed=y[:108])
    draws = np.interp((np.arange(1000) + 0.5) / 1000, posterior(108).cumsum(), fine + 0.005)
    idata = made_up("level", np.random.default_rng(0).permutation(draws).reshape(2, 500))
    found = hsmm.update(idata, {"y": y[108:]}, model, random_seed=0).posterior
    weights = posterior(110)
    mean = weights @ fine
    assert found.attrs["update"] == "reweighted"
    assert abs(draws.mean() - mean) > 0.5
    assert found["level"].mean() == pytest.approx(mean, abs=0.04)
    assert found["level"].std() == pytest.approx(np.sqrt(weights @ (fine - mean) ** 2), abs=0.04)


@pytest.mark.slow
def test_scalings_stay_through_updates_and_files(tmp_path):
    data = DATA.assign(kind=pd.Categorical(["b", "a"] * 65, ["b", "a"]), n=np.arange(130) % 3)
    options = {"duration": "wind + kind + C(n)", "priors": {"beta": 0.4}, "state_names": ["x", "z"]}
    idata, model = ready_made(data[:100], **options)
    for rows in (
        pd.concat([data[90:110], data[108:110]]),
        data[:120].astype({"n": float, "kind": str}),
    ):
        idata = hsmm.update(idata, rows, model, random_seed=0)  # the first model serves each time
    assert hsmm.update(idata, data[115:120]).posterior.attrs["update"] == "unchanged"
    hsmm.save_results(tmp_path / "fit", idata)
    idata.to_netcdf(tmp_path / "fit.nc")
    wind = data["wind"].shift().bfill()
    for fit in (Fit(idata, model), Fit(hsmm.load_results(tmp_path / "fit").idata)):
        assert (fit.n_steps, list(fit.states)) == (120, ["x", "z"])
        column = fit.model["X"].get_value()[:, fit.model.coords["coef"].index("wind")]
        np.testing.assert_allclose(column, ((wind - wind[:100].mean()) / wind[:100].std())[:120])
    assert hsmm.forecast(idata, 1, model).indexes["time"][0] == data.index[120]


def test_the_standardised_level_keeps_its_scale():
    data = DATA.assign(y=np.exp(DATA["y"]))
    idata, model = ready_made(data[:100], standardize=True)
    for end in (101, 102):
        idata = hsmm.update(idata, data[:end], model, random_seed=0)
    expected = hsmm.standardized_level(data["y"][:102], n_train=100)
    np.testing.assert_allclose(Fit(idata).reading.series()[:, 0], expected)


def test_contradictions_are_named_and_late_readings_taken_in():
    gappy = DATA[:100].assign(y=DATA["y"].mask(DATA.index == DATA.index[98]))
    idata, model = ready_made(gappy, priors={"mu": [0, np.nan]})
    wrong = DATA[95:105].copy()
    wrong.iloc[1, 0] = 7.5
    words = r"'y' at 2020-01-05 00:00:00\+01:00 was .*, and now is 7.5"
    with pytest.raises(ValueError, match=words):
        hsmm.update(idata, wrong, model)
    with pytest.raises(ValueError, match="must start at"):
        hsmm.update(idata, DATA[102:], model)
    few = {"draws": 5, "tune": 5} | QUIET
    with pytest.warns(hsmm.FitWarning, match="sampled again, since the new rows change the prior"):
        late = hsmm.update(idata, DATA[95:105], model, **few)
    np.testing.assert_array_equal(Fit(late).reading.series()[:, 0], DATA["y"][:105])
    wrong = DATA[100:106].assign(y=DATA["y"] + 0.01 * (DATA.index == DATA.index[104]))
    with pytest.warns(hsmm.FitWarning, match="Known values were replaced"):
        revised = hsmm.update(late, wrong, accept_revisions=True, random_seed=0, **few)
    np.testing.assert_array_equal(Fit(revised).reading.series()[100:, 0], wrong["y"])


def test_rows_without_times_are_new_unless_they_begin_with_the_whole_series():
    plain = DATA.reset_index(drop=True)
    idata, model = ready_made(plain[:100])
    for rows in (plain[:103], plain[98:103], plain[100:103].reset_index(drop=True)):
        found = Fit(hsmm.update(idata, rows, model, random_seed=0)).reading.series()
        np.testing.assert_array_equal(found[:, 0], plain["y"][:103])


def test_rows_go_to_their_own_sequences_and_open_new_ones():
    lakes = {
        name: DATA[start : start + 40].assign(lake=name)
        for name, start in [("a", 0), ("b", 40), ("c", 80)]
    }
    idata, model = ready_made(pd.concat([lakes["a"][:35], lakes["b"][:35]]), sequence="lake")
    idata = hsmm.recover_states(idata, model, random_seed=0)
    new = pd.concat([lakes["c"][:4], lakes["a"][30:38]])
    fit = Fit(hsmm.update(idata, new, model, random_seed=0))
    assert dict(zip(fit.sequences["lake"], fit.lengths, strict=True)) == {"a": 38, "b": 35, "c": 4}
    assert fit.paths.shape == (2, 30, 77)
    assert np.mean(fit.paths == (fit.reading.series()[:, 0] > 1)) > 0.7


@pytest.mark.slow
def test_a_subsampled_fit_is_reweighted_less_and_not_for_long():
    idata, model = ready_made(n=100)
    rate = xr.full_like(idata.posterior["mu_free"].isel(mu_term=0), 0.1).to_dataset(
        name="subsample"
    )
    subsampled, rows = with_groups(idata, sample_stats=rate), DATA[100:104].assign(y=5.0)
    start = idata.posterior["mu_free"].mean()
    full, damped = (
        hsmm.update(x, rows, model, random_seed=0).posterior["mu_free"].mean() - start
        for x in (idata, subsampled)
    )
    assert full == pytest.approx(4 * 3 * 0.05**2, rel=0.3)  # the gradient times the variance
    assert abs(damped) < full / 5
    with pytest.warns(hsmm.FitWarning, match="subsampled fit is approximate"):
        hsmm.update(subsampled, DATA[100:110], model, draws=5, tune=5, subsample=1, **QUIET)


def test_additions_to_a_ready_made_model_are_kept_and_other_edits_refused():
    idata, model = ready_made()
    with model:
        pm.Potential("pull", -(model["mu"][1] ** 2))
    assert "pull" in Fit(hsmm.update(idata, DATA[100:102], model, random_seed=0)).model.named_vars
    edited = pm.do(ready_made()[1], {"sigma2": np.array([2.0, 2.0])})
    with pytest.raises(hsmm.UnsupportedModelError, match="changed after `build_model`"):
        hsmm.update(idata, DATA[100:102], edited)


def test_a_hand_written_model_grows_with_its_design_data_and_deterministics():
    idata, model = by_hand()
    rows = DATA.tz_convert(None).rename(columns={"y": "algae"})
    idata = with_groups(
        idata,
        posterior=idata.posterior["level"].to_dataset().assign(share=idata.posterior["level"]),
    )
    idata = hsmm.recover_states(idata, model, random_seed=0)
    for end in (104, 108):
        idata = pickle.loads(pickle.dumps(hsmm.update(idata, rows[90:end], model, random_seed=0)))
    fit, design = Fit(idata, model), hsmm.duration_design(DATA[["wind"]][:100], window=3)
    np.testing.assert_allclose(fit.model["X"].get_value(), design.transform(DATA[["wind"]][:108]))
    np.testing.assert_allclose(idata.posterior["share"], idata.posterior["states"].mean("time"))
    assert idata.posterior.indexes["time"].equals(rows.index[:108])
    assert list(fit.states) == ["low", "high"]
    with pytest.raises(ValueError, match="'wind' at 2020-01-05 03:00:00 was"):
        hsmm.update(idata, rows[100:110].assign(wind=0.0))


@pytest.mark.slow
@pytest.mark.parametrize("written_by_hand", [False, True])
def test_it_refits_when_the_new_rows_surprise_it(written_by_hand):
    idata, model = (by_hand if written_by_hand else ready_made)(n=200)
    surprise = DATA[100:].assign(y=DATA["y"] * 4)
    surprise = surprise.tz_convert(None) if written_by_hand else surprise
    with pytest.warns(hsmm.FitWarning, match="sampled again"):
        found = hsmm.update(idata, surprise, model, random_seed=0, tune=100, **QUIET).posterior
    assert (found.attrs["update"], found.sizes["time"]) == ("refitted", 130)
    assert found["level" if written_by_hand else "mu_free"].mean() > 2.6


@pytest.mark.slow
def test_thirty_updates_agree_with_a_fit_of_the_whole_series():
    data = hsmm.simulate_lake(2720, alpha=5, random_seed=1).data
    options = {"draws": "auto", "random_seed": 0} | QUIET
    idata = hsmm.sample(hsmm.build_model(data[:2000], "y", "wind_speed"), **options)
    methods = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hsmm.FitWarning)
        for day in range(1, 31):
            idata = hsmm.update(idata, data[: 2000 + 24 * day], random_seed=day, **QUIET)
            methods.append(idata.posterior.attrs["update"])
    whole = hsmm.sample(hsmm.build_model(data, "y", "wind_speed"), **options)
    assert methods.count("reweighted") > 20
    for name in ("mu", "sigma2", "alpha", "P"):
        own, other = (
            np.log(x.posterior[name].values + 1e-9) if name == "alpha" else x.posterior[name].values
            for x in (idata, whole)
        )
        sd = other.std(axis=(0, 1)) + 1e-12
        assert (np.abs(own.mean(axis=(0, 1)) - other.mean(axis=(0, 1))) / sd).max() < 0.35
        np.testing.assert_allclose(own.std(axis=(0, 1)) + 1e-12, sd, rtol=0.3)
