import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest

import lakes
import pymc_hsmm as hsmm
import regimes
from pymc_hsmm.cli.main import main
from pymc_hsmm.posterior.fit import Fit

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format_1"
HOSTILE = "=<script>document.title='hacked'</script>$x^"
SHORT = ["--draws", "30", "--tune", "30", "--chains", "2", "--cores", "1", "--seed", "1"]


def run(*arguments):
    return main([str(x) for x in arguments])


@pytest.fixture
def buoy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = lakes.lake(220).data.rename(columns={"wind_speed": HOSTILE})
    data[:200].to_csv("buoy.csv")
    data[150:210].to_csv("newer.csv")
    data[210:].drop(columns="y").to_csv("future.csv")
    return data


def test_help_loads_nothing_heavy():
    code = "import sys; from pymc_hsmm.cli.main import build_parser as b; b().format_help(); "
    code += "assert not {'numpy', 'pandas', 'pymc'} & set(sys.modules); "
    code += (
        "import pymc_hsmm as h; h.read_series, h.simulate_lake; assert 'pymc' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.slow
def test_fit_report_and_forecast(buoy, capsys):
    options = [
        "--y",
        "Y",
        "--duration",
        f"air_temp + `{HOSTILE}`",
        "--paper",
        "--state-names",
        "@a",
        "b",
        "c",
    ]
    assert run("fit", "buoy.csv", *options, *SHORT, "--timezone", "Europe/London") == 0
    assert az.from_netcdf("results/posterior.nc").posterior["beta"].shape == (2, 30, 3, 3)
    states = pd.read_csv("results/states.csv")
    assert (
        states["most_probable"].map({"'@a": 0, "b": 1, "c": 2}) == buoy["state"][:200].to_numpy()
    ).mean() > 0.95
    assert pd.read_csv("results/stays.csv")["length"].sum() == 200
    assert f"'{HOSTILE}" in set(pd.read_csv("results/summary.csv")["term"])
    page = Path("results/report.html").read_text(encoding="utf-8")
    assert "<script>document.title" not in page
    order = ['id="answer-regimes"', 'id="timeline"', 'id="checks"', "<table"]
    assert sorted(order, key=page.index) == order
    assert page.count('<img alt="') == 7
    assert "could not be worked out" not in page

    assert (
        run("forecast", "results", "--horizon", 6, "--data", "newer.csv", "--future", "future.csv")
        == 0
    )
    table = pd.read_csv("results/forecast/forecast.csv", parse_dates=["time"])
    assert list(table["time"].dt.tz_localize(None)) == list(buoy.index[210:216])
    assert "overall" in capsys.readouterr().out

    assert run("fit", "buoy.csv", *options, *SHORT) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert Path("results/report.html").read_text(encoding="utf-8") == page


@pytest.mark.slow
def test_comparing_and_overwriting(buoy):
    shutil.copytree(FIXTURE, "results")
    Path("results/mine.txt").write_text("kept")
    Path("results/forecast").mkdir()
    for name in ("forecast.csv", "forecast.png", "notes.txt"):
        Path("results/forecast", name).touch()
    assert (
        run("fit", "buoy.csv", "--y", "y", "--states", "2-3", "--paper", "--overwrite", *SHORT) == 0
    )
    assert list(pd.read_csv("results/comparison.csv")["n_states"]) == [2, 3]
    assert Path("results/mine.txt").read_text() == "kept"
    assert os.listdir("results/forecast") == ["notes.txt"]
    assert len(hsmm.load_results("results").data) == 200


@pytest.mark.slow
def test_ctrl_c_keeps_the_draws(buoy, monkeypatch):
    real = hsmm.StateStep.step

    def interrupted(step, point):
        if step.iteration == 50:
            raise KeyboardInterrupt
        return real(step, point)

    monkeypatch.setattr(hsmm.StateStep, "step", interrupted)
    assert run("fit", "buoy.csv", "--y", "y", "--paper", *SHORT, "--chains", 1) == 130
    results = hsmm.load_results("results")
    assert results.settings["interrupted"]
    assert results.idata.posterior.sizes["draw"] == 20


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv", "--y", "y"], "No such file"),
        (["buoy.csv", "--y", "y", "--duration", "air_tmp"], "Did you mean 'air_temp'?"),
        (["buoy.csv", "--y", "y", "--duration", "eval(y)"], "not allowed"),
        (["buoy.csv", "--y", "y", "--standardize"], "--shift"),
        (["buoy.csv", "--y", "y", "--paper", "--durations", "geometric"], "--paper means"),
        (["buoy.csv", "--y", "y", "--emission", "ar1", "--subsample", "0.5"], "--emission normal"),
        (["buoy.csv", "--y", "y", "--out", "buoy.csv", "--overwrite"], "not earlier output"),
    ],
)
def test_mistakes_get_one_line_and_leave_nothing(arguments, message, buoy, capsys):
    assert run("fit", *arguments) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
    assert sorted(os.listdir()) == ["buoy.csv", "future.csv", "newer.csv"]


def test_inspect(buoy, capsys):
    assert run("inspect", "buoy.csv", "--step", "2h") == 0
    assert "100 steps from 2018-04-11 00:00:00" in capsys.readouterr().out


@pytest.mark.slow
def test_demo(tmp_path, capsys):
    assert run("demo", "--steps", 400, "--draws", 20, "--out", tmp_path / "demo.png") == 0
    assert "of 27 intervals" in capsys.readouterr().out
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_format_1_opens_whole():
    """The fixture is simulated. Never rewrite it: it stands for what users have stored."""
    idata, model, data, settings = hsmm.load_results(FIXTURE)
    assert settings["format"] == 1
    assert data.index[0] == pd.Timestamp("2018-04-11", tz="America/Chicago")
    assert idata.posterior["states"].shape == (2, 20, len(data))

    # Each iteration's log-likelihood saw that iteration's beta, and the emissions before it.
    fit = Fit(idata, model)
    before, after = list(fit.draws(chains=[0]))[-2:]
    loglik = fit.loglik(after | {name: before[name] for name in ("mu", "sigma2")}).sum()
    assert loglik == pytest.approx(float(idata.sample_stats["marginal_loglik"][0, -1]), abs=1e-6)
    assert np.isfinite(hsmm.forecast(idata, 3, max_draws=4)["y"]).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s["model"].update(duration="I(open('marker', 'w'))"), "not allowed"),
        (lambda s: s.update(format=99), "Upgrade"),
        (lambda s: s.pop("model"), "damaged"),
    ],
)
def test_edited_results_run_no_code(change, message, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FIXTURE, tmp_path / "copy"))
    settings = json.loads(Path("settings.json").read_text())
    change(settings)
    Path("settings.json").write_text(json.dumps(settings))
    with pytest.raises(ValueError, match=message):
        hsmm.load_results(".")
    assert not Path("marker").exists()


@pytest.mark.slow
def test_decode_gives_the_states_of_new_groups(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    offsets = [0, 1, -1, 0.5, 2, -1.5]
    data = regimes.summers(np.random.default_rng(0), 0.4, offsets, gap=5, n=100)
    data[:400].to_csv("fitted.csv")
    data[300:].to_csv("others.csv")
    model = [
        "--y",
        "y",
        "--states",
        2,
        "--group",
        "year",
        "--tied",
        "sigma2",
        "--durations",
        "gamma",
    ]
    assert run("fit", "fitted.csv", *model, *SHORT) == 0
    assert run("decode", "results", "others.csv") == 0
    states = pd.read_csv("results/decoded/states.csv")
    assert states["year"].astype(str).tolist() == data["year"][300:].astype(str).tolist()
    assert (states["best_path"] == data["truth"][300:].to_numpy()).mean() > 0.98
    shares = pd.read_csv("results/decoded/time_in_states.csv").query("state == 1")
    np.testing.assert_allclose(
        shares["mean"], data[300:].groupby("year")["truth"].mean(), atol=0.02
    )
    assert run("decode", "results", "others.csv") == 2
    assert run("decode", "results", "others.csv", "--out", "results", "--overwrite") == 2
    assert "holds a fit" in capsys.readouterr().err
