"""Readings that are fitted as logarithms or roots, and answered in their own units."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_hsmm as hsmm
from fixed import CHAIN, NOTHING, no_parameters, reference

Y = np.array([3.0, 0.4, np.nan, 12, 7])
DATA = pd.DataFrame({"y": Y}, pd.date_range("2020", periods=5, freq="h"))
MU, PRIORS = np.array([0.5, 2.0]), CHAIN | {"mu": [0.5, 2.0], "sigma2": 0.49}
CURVES = {"log": np.log, "log10": np.log10, "log1p": np.log1p, "sqrt": np.sqrt}


def built(transform, data=DATA, **options):
    return hsmm.build_model(data, "y", n_states=2, priors=PRIORS, transform=transform, **options)


def table(name, y):
    """The density of the readings, as the numerical derivative of their distribution function."""
    low, high = (stats.norm.cdf(CURVES[name](y[:, None] + x), MU, 0.7) for x in (-1e-5, 1e-5))
    return np.nan_to_num(np.log((high - low) / 2e-5))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", CURVES)
def test_scores_are_densities_of_the_readings(name):
    model, expected = built(name), reference(table(name, Y)).loglik()
    for data in (DATA, {"y": Y}):
        assert hsmm.score(NOTHING, data, model).item() == pytest.approx(expected, abs=1e-5)
    terms = hsmm.compute_log_likelihood(no_parameters(1), model, kind="one_step").log_likelihood
    assert terms["y"].sum() == pytest.approx(expected, abs=1e-5)
    later = reference(table(name, np.r_[Y, 5.0])).loglik() - expected
    found = hsmm.backtest(NOTHING, {"y": [5.0]}, model, horizons=1, progressbar=False)
    assert found.to_numpy().item() == pytest.approx(later, abs=1e-5)


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.mostly_slow
def test_forecasts_and_thresholds_are_those_of_the_transformed_series(name):
    curve, idata = CURVES[name], no_parameters(30)
    own, plain = built(name), built(None, curve(DATA))
    draws, scaled = (hsmm.forecast(idata, 3, x, random_seed=0)["y"] for x in (own, plain))
    np.testing.assert_allclose(
        curve(draws), scaled.clip(0) if name == "sqrt" else scaled, atol=1e-12
    )
    pd.testing.assert_frame_equal(
        hsmm.exceedance(NOTHING, 6, 3, own), hsmm.exceedance(NOTHING, curve(6), 3, plain)
    )
    assert hsmm.exceedance(NOTHING, -2, 1, own)["mean"].item() == pytest.approx(1)
    assert hsmm.exceedance(NOTHING, -2, 1, own, below=True)["mean"].item() == pytest.approx(0)


def test_a_censored_reading_has_a_mass_and_no_jacobian():
    model = built("log", DATA.replace(0.4, 0.0), censored={"y": 0.5})
    logs = table("log", Y)
    logs[1] = stats.norm.logcdf(np.log(0.5), MU, 0.7)
    assert hsmm.score(NOTHING, DATA, model).item() == pytest.approx(reference(logs).loglik())
    assert hsmm.forecast(no_parameters(200), 3, model, random_seed=0)["y"].min() == 0.5


def test_plots_are_in_the_readings_units():
    model = built("log")
    series = hsmm.plot_states(NOTHING, model)[0]
    drawn = np.fmax(*(line.get_ydata() for line in series.lines[:2]))
    np.testing.assert_array_equal(drawn, Y)
    [ax] = hsmm.plot_emissions(NOTHING, model)
    grid, height = ax.lines[0].get_data()
    ratio = height / stats.norm.pdf(np.log(grid), MU[0], 0.7)  # the state's share
    assert (ax.get_xscale(), grid.min(), grid.max()) == ("log", 0.4, 12)
    assert 0 < ratio.min() == pytest.approx(ratio.max())
    plt.close("all")


def test_each_column_has_its_own_scale_and_the_folder_keeps_them(tmp_path):
    data = DATA.assign(z=[1.0, 4, 9, 0, 4])
    model = hsmm.build_model(
        data,
        ["y", "z"],
        n_states=2,
        priors=CHAIN | {"mu": 1, "sigma2": 1},
        transform=["log", "sqrt"],
    )
    hsmm.save_results(tmp_path / "fit", NOTHING, model)
    results = hsmm.load_results(tmp_path / "fit")
    assert results.settings["model"]["transform"] == {"y": "log", "z": "sqrt"}
    pd.testing.assert_frame_equal(results.data, data, check_freq=False)
    with pytest.warns(hsmm.FitWarning, match="'z' is 0 at 1 step"):
        found = hsmm.score(results.idata, data).item()
    expected = np.nansum(stats.lognorm.logpdf(Y, 1, scale=np.e))
    expected += stats.norm.logpdf([1, 2, 3, 0, 2], 1).sum() - np.log([2, 4, 6, 4]).sum()
    assert found == pytest.approx(expected)


def test_a_reading_without_a_logarithm_is_named_with_its_time_and_sequence():
    data = DATA.assign(lake=["a", "a", "b", "b", "b"])
    words = r"'y' is 0 at 2020-01-01 0%d:00:00 \(lake b\), which has no logarithm.*log1p"
    with pytest.raises(ValueError, match=words % 3):
        built("log", data.replace(12.0, 0.0), sequence="lake")
    with pytest.raises(ValueError, match=words % 5):
        hsmm.time_left(
            NOTHING, built("log", data, sequence="lake"), new_data=pd.DataFrame({"y": [0]})
        )
    for options, message in [
        ({"transform": "ln"}, "must be one of log"),
        ({"transform": {"x": "log"}}, "names 'x'"),
        ({"transform": "log", "standardize": True}, "its own logarithm"),
        ({"transform": "sqrt", "emission": "poisson"}, "cannot apply"),
    ]:
        with pytest.raises(ValueError, match=message):
            hsmm.build_model(DATA, "y", **options)
