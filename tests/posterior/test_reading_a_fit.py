import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import lakes
import pymc_hsmm as hsmm
import tiny
from pymc_hsmm._compat import group, with_groups
from pymc_hsmm.kernels.entry.smoothing import smooth
from pymc_hsmm.kernels.tables import seen_from
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.parameters import scale_reductions
from pymc_hsmm.posterior.stay_distribution import DurationLaw
from pymc_hsmm.predict.event_times import draw_time_left


def at_truth(simulated, draws=50, **options):
    """Return a fit whose every draw is the truth, jittered so that it looks like a chain."""
    data, truth = simulated
    family = "negbinomial" if "alpha" in truth else "poisson"
    model = hsmm.build_model(data, "y", "air_temp + wind_speed", **{"durations": family} | options)
    rng, variables = np.random.default_rng(0), {}
    for name, value in truth.items():
        noise = 1 + 1e-8 * rng.normal(size=(2, draws, *value.shape))
        jittered = value + noise - 1 if name in ("mu", "beta") else value * noise  # zeros move too
        variables[name] = (("chain", "draw", *model.named_vars_to_dims[name]), jittered)
    coords = {dim: list(labels) for dim, labels in model.coords.items() if dim != "time"}
    return with_groups(None, posterior=xr.Dataset(variables, coords)), model


def failed(idata, model):
    table = hsmm.check(idata, model, max_draws=10)
    assert ((table["remedy"] != "") == ~table["passed"]).all()
    return list(table.index[~table["passed"]])


def test_check_is_quiet_on_a_true_model_and_residuals_are_uniform():
    idata, model = at_truth(lakes.lake(2000, alpha=2.0), 200)
    assert failed(idata, model) == []
    residuals = hsmm.pseudo_residuals(idata, model, scale="uniform", max_draws=2)["y"].to_series()
    assert stats.kstest(residuals, "uniform").pvalue > 1e-3
    assert abs(residuals.autocorr()) < 0.08


@pytest.mark.parametrize(
    ("expected", "options"),
    [
        ("stay_spread", {"alpha": 1.0}),
        ("autocorrelation", {"ar": 0.6}),
        ("distinct_states", {"mu": [-3, 3, 3]}),
        ("enough_stays", {"n_steps": 100}),
        ("convergence", {}),
    ],
)
@pytest.mark.mostly_slow
def test_check_finds_each_fault(expected, options):
    simulated = lakes.lake(**{"n_steps": 2000} | options)
    simulated.truth.pop("alpha", None)  # every case is read as Poisson
    idata, model = at_truth(simulated, 200)
    if expected == "convergence":
        idata.posterior["beta"].values[0] += 1e-3
        assert "negbinomial" in hsmm.check(idata, model, max_draws=2)["remedy"]["convergence"]
    too_short = ["regimes", "covariates"] * (expected == "enough_stays")
    assert failed(idata, model) == [expected, *too_short]


def test_effects_are_in_the_covariates_units():
    simulated = lakes.lake(beta=[[4, 0.5, 0], [4, 0, -0.2], [4, 0, 0]])
    idata, model = at_truth(simulated)
    effects = hsmm.summary(idata, model, max_draws=4).loc["effects"]
    lagged = simulated.data.shift().bfill()
    assert effects["mean"].iloc[0] == pytest.approx(100 * np.expm1(0.5 / lagged["air_temp"].std()))
    assert "shorter per unit of wind_speed" in effects.loc["percent_longer[1, wind_speed]", "note"]
    warm = {"air_temp": lagged["air_temp"].mean() + lagged["air_temp"].std()}
    assert hsmm.exit_times(idata, model, warm)["mean"].iloc[0] == pytest.approx(np.exp(4.5))


@pytest.mark.slow
def test_time_left_intervals_cover():
    """Each origin sees the truth's parameters, so 90% is the exact answer up to discreteness."""
    simulated = lakes.lake(
        12_000, alpha=3.0, beta=[[3.4, 0.5, 0], [3.4, 0, 0], [3.4, 0, 0]], mu=[-1, 0, 1]
    )
    idata, model = at_truth(simulated, 1)
    fit, rng = Fit(idata, model), np.random.default_rng(0)
    law, values = DurationLaw(fit), next(fit.draws())
    tables, state, covered = fit.tables(values), simulated.data["state"].to_numpy(), []
    for origin in range(100, 11_500, 60):
        weights = smooth(seen_from(tables, origin, origin, True)).last_stay
        left = draw_time_left(law, values, weights, 0, 400, rng)[2] + rng.random(400)
        truth = (state[origin:] != state[origin - 1]).argmax() + rng.random()
        covered.append(np.quantile(left, 0.05) < truth < np.quantile(left, 0.95))
    assert np.mean(covered) == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / len(covered)))


@pytest.mark.slow
def test_summary_of_a_real_fit():
    idata, _, data = lakes.fitted()
    table = hsmm.summary(idata)
    assert list(table.index.unique("table")) == [
        "emissions",
        "jumps",
        "stays",
        "coefficients",
        "durations",
        "effects",
    ]
    assert table.loc[("emissions", "mu[high]"), "mean"] == pytest.approx(3, abs=0.2)
    assert table.loc[("coefficients", "beta[low, air_temp]"), "excludes_zero"]
    assert "P[low, low]" not in table.loc["jumps"].index
    shares = table.loc["stays"].filter(like="share", axis=0)["mean"]
    np.testing.assert_allclose(
        shares, data["state"].value_counts(normalize=True).sort_index(), atol=0.02
    )
    chances = hsmm.state_probabilities(idata, max_draws=10)
    assert chances.indexes["time"].equals(data.index)
    assert list(chances["state"]) == lakes.NAMES


def swapped(posterior, order):
    """Permute the labels of chain 1."""
    posterior = posterior.copy(deep=True)
    for array in posterior.values():
        for axis, dim in enumerate(array.dims[1:]):
            if dim in ("state", "next_state"):
                array.values[1] = array.values[1].take(order, axis)
    posterior["states"].values[1] = np.argsort(order)[posterior["states"].values[1]]
    return posterior


@pytest.mark.parametrize("key", [None, "mu"])
@pytest.mark.mostly_slow
def test_relabel_undoes_a_swap(key):
    idata, model, _ = lakes.fitted()
    mixed = with_groups(idata, posterior=swapped(group(idata), [2, 0, 1]))
    assert "convergence" in failed(mixed, model)
    xr.testing.assert_equal(group(hsmm.relabel(mixed, model, key=key)), group(idata))


@pytest.mark.slow
def test_relabel_without_dims_and_with_labels_that_the_model_fixes():
    for case, moves in [({}, True), ({"known": [np.nan, 1, np.nan, np.nan, 2, np.nan]}, False)]:
        model, _ = tiny.build("negbinomial", **case)
        result = hsmm.relabel(tiny.point_mass(model), model, key="alpha").posterior
        order = np.argsort(tiny.ALPHA) if moves else np.arange(3)
        np.testing.assert_array_equal(result["beta"][0, 0], tiny.BETA[order])
        np.testing.assert_array_equal(result["P"][0, 0], tiny.P[order][:, order])


def test_equal_means_are_flagged_and_another_key_works():
    idata, model = at_truth(lakes.lake(mu=[1, 1, 1], sigma2=[4.0, 0.01, 0.3]), 20)
    with pytest.warns(hsmm.FitWarning, match="poorly"):
        hsmm.relabel(idata, model, key="mu")
    np.testing.assert_allclose(
        hsmm.relabel(idata, model, key="sigma2").posterior["sigma2"][1, 0], [0.01, 0.3, 4]
    )


def test_scale_reductions():
    draws = np.random.default_rng(0).normal(size=(4, 2000, 2))
    draws[..., 1] = draws[..., 0] + 0.05 * draws[..., 1]
    assert max(scale_reductions(np.dstack([draws, 1 - draws[..., :1]]))) < 1.01
    draws[0, :, 1] += 0.1  # invisible one parameter at a time
    psrf, mpsrf = scale_reductions(draws)
    assert psrf < 1.01
    assert mpsrf == pytest.approx(np.sqrt(1 + 1.25 * np.var([2, 0, 0, 0], ddof=1)), rel=0.05)


def test_new_rows_must_follow_on():
    idata, _, data = lakes.fitted()
    with pytest.raises(ValueError, match="must start at"):
        hsmm.time_left(idata, new_data=data.shift(freq=pd.Timedelta(hours=601))[:5])
