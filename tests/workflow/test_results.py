import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_hsmm as hsmm
from animals import OPTIONS, fitted, invented, track, tracks
from pymc_hsmm._compat import group, group_names
from pymc_hsmm.cli.main import main
from pymc_hsmm.posterior.fit import Fit

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format_2"


@pytest.mark.slow
def test_a_saved_fit_gives_the_same_answers(tmp_path):
    idata, _ = fitted()
    hsmm.save_results(tmp_path / "fit", idata)
    opened = hsmm.load_results(tmp_path / "fit").idata
    assert set(group_names(opened)) == set(group_names(idata))
    for name in ("posterior", "sample_stats", "observed_data"):
        assert group(opened, name).equals(group(idata, name))
    options = {"new_data": track("p", 33)[30:], "random_seed": 0}
    assert hsmm.forecast(opened, 3, **options).equals(hsmm.forecast(idata, 3, **options))

    track("p", 33).to_csv(tmp_path / "newer.csv", index=False)
    arguments = ["forecast", tmp_path / "fit", "--horizon", 2, "--data", tmp_path / "newer.csv"]
    assert main(list(map(str, arguments))) == 0
    table = pd.read_csv(tmp_path / "fit" / "forecast" / "forecast.csv", parse_dates=["time"])
    assert list(table["time"]) == list(track("p", 35)["when"][33:])

    with pytest.raises(ValueError, match="overwrite"):
        hsmm.save_results(tmp_path / "fit", idata)
    hsmm.save_results(tmp_path / "fit", idata, overwrite=True)
    assert not (tmp_path / "fit" / "forecast").exists()


@pytest.mark.slow
def test_labels_that_netcdf_lacks_come_back(tmp_path):
    data = track("p").set_axis(pd.period_range("2020-01", periods=30, freq="M"))
    model = hsmm.build_model(data, "y", n_states=2, state_names=[False, True])
    idata = hsmm.recover_states(invented(model), model, random_seed=0)
    hsmm.save_results(tmp_path, idata, model)
    assert group(hsmm.load_results(tmp_path).idata).equals(group(idata))


@pytest.mark.slow
@pytest.mark.parametrize("start", ["1500-01-01", "1677-09-10", "2262-04-01"])
def test_dates_that_nanoseconds_cannot_hold_come_back(start, tmp_path):
    data = track("p").set_axis(pd.date_range(start, periods=30, freq="D", unit="s"))
    model = hsmm.build_model(data, "y", n_states=2)
    hsmm.save_results(tmp_path, hsmm.recover_states(invented(model), model, random_seed=0), model)
    assert group(hsmm.load_results(tmp_path).idata).indexes["time"].tolist() == data.index.tolist()


@pytest.mark.parametrize("name", ["extra", "states", "alpha"])
@pytest.mark.mostly_slow
def test_an_edited_model_is_not_saved_as_the_plain_one(name, tmp_path):
    model = hsmm.build_model(tracks(), **OPTIONS)
    idata = invented(model)
    if name == "extra":
        pm.Potential("extra", -model["mu"].sum(), model=model)
    elif name == "states":
        pm.set_data({"X": model["X"].get_value()[::-1]}, model)
    else:
        model = pm.do(model, {"alpha": np.ones(2)})
    with pytest.raises(hsmm.UnsupportedModelError, match=f"differs in `{name}`"):
        hsmm.save_results(tmp_path / "fit", idata, model)
    assert not any(tmp_path.iterdir())


def test_format_2_opens_whole(tmp_path):
    """The fixture is simulated. Never rewrite it: it stands for what users have stored."""
    idata, model, data, settings = hsmm.load_results(FIXTURE)
    assert settings["format"] == 2
    assert data["animal"].tolist() == ["p"] * 30 + ["q"] * 30
    fit = Fit(idata, model)
    before, after = list(fit.draws(chains=[0]))[-2:]
    loglik = fit.loglik(after | {name: before[name] for name in ("mu", "sigma2")}).sum()
    assert loglik == pytest.approx(float(idata.sample_stats["marginal_loglik"][0, -1]), abs=1e-6)

    path = shutil.copytree(FIXTURE, tmp_path / "copy") / "settings.json"
    path.write_text(path.read_text().replace('"discount": 0.95', '"discount": 0.9'))
    with pytest.raises(ValueError, match="was changed"):
        hsmm.load_results(path.parent)
