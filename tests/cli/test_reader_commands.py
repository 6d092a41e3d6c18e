"""The reader as `inspect`, `fit` and `forecast` use it."""

import doctest
import pickle

import numpy as np
import pandas as pd
import pytest

import pymc_hsmm as hsmm
from pymc_hsmm.cli.later_rows import how_to_read, later_rows, read_later
from pymc_hsmm.cli.main import main
from pymc_hsmm.posterior.link import description_of
from pymc_hsmm.readers import reader
from pymc_hsmm.readers.splitting import split_file

RNG = np.random.default_rng(0)
TIME = pd.date_range("2021-06-14", periods=60, freq="h", name="time", unit="us")
DATA = pd.DataFrame({"y": RNG.uniform(2, 15, 60).round(2), "bearing": 99}, TIME)
COVARIATES = {
    "boolean": [True, False, False] * 20,
    "whole codes": [1, 99, 3] * 20,
    "categories of numbers": pd.Categorical([10, 30, 20] * 20),
    "numbers as text": ["01", "02", "10"] * 20,
    "words": ["none", "rain", "snow"] * 20,
    "truth as text": ["TRUE", "FALSE", "FALSE"] * 20,
}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_docstring_example():
    [test] = doctest.DocTestFinder().find(reader.read_series)
    result = doctest.DocTestRunner().run(test)
    assert result.attempted and not result.failed


def test_inspect_takes_marks_by_column_and_tells_its_guesses(capsys):
    data = DATA.assign(y=DATA["y"].mask(DATA.index.hour == 3, 50), wind=[99, *DATA["y"][1:]])
    data.to_csv("buoy.csv")
    assert main(["inspect", "buoy.csv", "--na-values", "-1", "y=50", "bearing="]) == 0
    out = capsys.readouterr().out
    assert "Took 99 in column 'wind' as missing, 1 time(s)" in out
    assert "--na-values" in out
    missing = {row[0]: row[1] for row in map(str.split, out.splitlines()) if len(row) == 5}
    assert [missing[name] for name in data] == ["3", "0", "1"]


@pytest.mark.filterwarnings("always::UserWarning")
def test_fit_tells_each_note_once(capsys):
    pd.concat([DATA, DATA[:2]]).replace(DATA["y"].iloc[9], -9999).to_csv("buoy.csv")
    assert main(["fit", "buoy.csv", "--y", "y", "--emission", "poisson"]) == 2  # after reading
    out, err = capsys.readouterr()
    assert (out.count("Merged 2 repeated"), err.count("Merged 2 repeated")) == (1, 0)
    assert (out.count("Took -9999"), err.count("Took -9999")) == (0, 1)


def later(data, duration):
    description = description_of(hsmm.build_model(data[:50], "y", duration, n_states=2))
    options = how_to_read({}, description)
    frame = read_later("newer.csv", options, description)
    return later_rows("newer.csv", frame, options, description.frame, description.clock)


@pytest.mark.parametrize("kind", COVARIATES)
def test_later_covariates_are_coded_as_the_fitted_ones(kind):
    data = DATA.assign(x=COVARIATES[kind])
    data[45:].drop(TIME[55]).to_csv("newer.csv")
    with pytest.warns(UserWarning, match="Filled 1 .* with the value before"):
        rows = later(data, "C(x)")
    assert rows["x"].tolist() == data["x"].iloc[np.r_[50:55, 54, 56:60]].tolist()


def test_a_few_later_rows_are_judged_beside_the_fitted_ones():
    DATA[50:52].assign(y=[99.0, 5.5]).to_csv("newer.csv")
    with pytest.warns(UserWarning, match="99"):
        np.testing.assert_array_equal(later(DATA, "1")["y"], [np.nan, 5.5])


def test_marks_of_the_response_do_not_apply_to_the_steps_to_come():
    data = DATA.assign(x=DATA["y"] ** 2)
    data[50:][["x"]].to_csv("future.csv")
    description = description_of(hsmm.build_model(data[:50], "y", "x", n_states=2))
    options = how_to_read({}, description) | {"y": None, "na_values": {"y": [7]}}
    assert read_later("future.csv", options, description)["x"].tolist() == data["x"][50:].tolist()


def test_each_site_is_read_on_its_own():
    sites = [DATA.assign(site=label, y=DATA["y"] + i) for i, label in enumerate(["#1", "NA", "07"])]
    pd.concat(sites).reset_index().set_index("site").to_csv("sites.csv")
    parts = pickle.loads(pickle.dumps(split_file("sites.csv", "site", ["y"], None, None)))
    assert list(parts) == ["#1", "NA", "07"]
    for part, site in zip(parts.values(), sites, strict=True):
        pd.testing.assert_frame_equal(hsmm.read_series(part, y="y"), site[["y"]], check_freq=False)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["boolean", "categories of numbers"])
def test_forecast_from_a_file_with_coded_covariates(kind):
    data = DATA.assign(x=COVARIATES[kind])
    model = hsmm.build_model(data[:50], "y", "x" if kind == "boolean" else "C(x)", n_states=2)
    options = {"draws": 10, "tune": 10, "chains": 1, "check": False, "progressbar": False}
    hsmm.save_results("results", hsmm.sample(model, random_seed=0, **options))
    data[45:].to_csv("newer.csv")
    assert main(["forecast", "results", "--horizon", "2", "--data", "newer.csv"]) == 0
    table = pd.read_csv("results/forecast/forecast.csv", parse_dates=["time"])
    assert list(table["time"]) == [TIME[-1] + pd.Timedelta(hours=x) for x in (1, 2)]


@pytest.mark.parametrize("frequency", ["SMS", "SME"])
def test_semi_monthly_rows_make_a_model(frequency):
    times = pd.date_range("2018-01-01", periods=62, freq=frequency, name="time", unit="us")
    DATA.set_axis(times[:60]).drop(times[9]).to_csv("survey.csv")
    data = hsmm.read_series("survey.csv", y="y")
    description = description_of(hsmm.build_model(data, "y", n_states=2))
    assert list(description.clock.after(data.index, 2)) == list(times[60:])
