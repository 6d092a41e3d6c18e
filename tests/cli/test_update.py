"""`pymc-hsmm update`, `report` and `forecast --threshold`, as a scheduler would run them."""

import json
import shutil
from pathlib import Path

import distributed
import numpy as np
import pandas as pd
import pytest

import pymc_hsmm as hsmm
from pymc_hsmm.cli.arguments import build_parser, parse
from pymc_hsmm.cli.attempts import workshop
from pymc_hsmm.cli.main import main
from pymc_hsmm.report import page
from pymc_hsmm.storage import folders

pytestmark = pytest.mark.filterwarnings("default::UserWarning")

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "pm": np.exp(2 + 2 * (np.arange(160) // 8 % 2) + RNG.normal(0, 0.3, 160)).round(1),
        "wind": RNG.gamma(2, size=160).round(2),
    },
    pd.date_range("2020", periods=160, freq="h", name="time"),
)  # simulated
FIT = "fit fit.csv --y pm --transform log --states 2 --hazard wind --draws 30 --tune 30 --chains 1"
FIT = [*FIT.split(), "--seed", "0", "--cores", "1"]
UPDATE = ["update", "results", "--data", "new.csv", "--json", "--cores", "1"]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(page, "_figures", lambda *_: [])  # other tests draw those


def run(capsys, *arguments):
    capsys.readouterr()
    status = main(list(arguments))
    answer = json.loads(capsys.readouterr().out)
    assert answer["exit_status"] == status
    return answer


def files(folder="results"):
    found = (x for x in Path(folder).rglob("*") if x.is_file())
    return {x: (x.read_bytes(), x.stat().st_mtime_ns) for x in found}


def test_the_folder_of_a_forecast_may_follow_its_future():
    arguments = parse(build_parser(), ["forecast", "--future", "a.csv", "results"])
    assert (arguments.future, arguments.results) == (["a.csv"], "results")


@pytest.mark.slow
def test_a_week_of_mornings(capsys, monkeypatch):
    DATA[:120].to_csv("fit.csv")
    assert main(FIT) == 0
    DATA[110:124].to_csv("new.csv")
    answer = run(capsys, *UPDATE, "--threshold", "80", "--horizon", "12")
    idata = hsmm.load_results("results").idata
    assert (answer["n_added"], answer["n_steps"]) == (4, 124)
    assert answer["exceedance"]["chance"] == hsmm.exceedance(idata, 80, 12)["mean"].item()
    age = (pd.Timestamp.now() - DATA.index[123]).total_seconds()
    assert answer["last_reading"]["age_seconds"] == pytest.approx(age, abs=600)
    assert "Will pm rise above 80?" in Path("results/report.html").read_text(encoding="utf-8")

    before = files()
    answer = run(capsys, *UPDATE, "--max-age", "2d")
    assert (answer["status"], answer["exit_status"]) == ("unchanged", 4)
    DATA[110:128].assign(pm=DATA["pm"] + (DATA.index == DATA.index[122])).to_csv("new.csv")
    answer = run(capsys, *UPDATE)
    assert answer["exit_status"] == 2
    assert "'pm' at 2020-01-06 02:00:00" in answer["error"]
    DATA[:128].to_csv("new.csv")
    with monkeypatch.context() as patch, workshop(Path("results")):
        patch.setattr(folders, "_LOCK_PATIENCE", 0)
        assert run(capsys, *UPDATE)["exit_status"] == 3
    with monkeypatch.context() as patch:
        patch.setattr(page.Report, "page", lambda *_: Path("absent").read_text())
        assert run(capsys, *UPDATE)["status"] == "failed"
    assert files() == before

    members = [DATA[128:140].assign(wind=wind, member=wind)[["wind", "member"]] for wind in (0, 5)]
    pd.concat(members).to_csv("weather.csv")
    answer = run(capsys, *UPDATE, "--future", "weather.csv")["exceedance"]
    idata = hsmm.load_results("results").idata
    assert answer["chance"] == hsmm.exceedance(idata, 80, 12, future=members)["mean"].item()
    for k, member in enumerate(members):
        member[["wind"]].to_csv(f"{k}.csv")
    line = "forecast results --threshold 80 --horizon 12 --json --future 0.csv 1.csv"
    assert run(capsys, *line.split())["exceedance"]["chance"] == answer["chance"]
    table = pd.read_csv("results/forecast/forecast.csv")
    assert table["exceedance"].iloc[-1] == pytest.approx(answer["chance"])
    assert table["pm_upper"].max() > 40

    assert main(["report", "results", "--threshold", "5", "--below"]) == 0
    assert "Will pm fall below 5?" in Path("results/report.html").read_text(encoding="utf-8")
    assert json.loads(Path("results/warning.json").read_text(encoding="utf-8")) == answer
    assert any("Another run may give a different probability" in text for text in answer["caveats"])


@pytest.mark.slow
def test_a_run_that_was_killed_as_it_moved_its_files_in_is_finished(capsys, monkeypatch):
    DATA[:120].to_csv("fit.csv")
    main(FIT)
    DATA[:124].to_csv("new.csv")
    with monkeypatch.context() as patch:
        patch.setattr(folders, "move_in", lambda *_: None)
        run(capsys, *UPDATE)
    assert len(hsmm.load_results("results").data) == 124
    assert run(capsys, *UPDATE)["status"] == "unchanged"
    assert len(pd.read_csv("results/states.csv")) == 124


@pytest.mark.slow
def test_long_gaps_open_pieces_and_a_last_step_is_completed(capsys):
    minutes = DATA.set_axis(pd.date_range("2020", periods=160, freq="30min", name="time"))
    minutes[:101].assign(lake="a").rename_axis("stamp").to_csv("fit.csv")
    main([*FIT, "--time", "stamp", "--step", "1h", "--split-gap", "5", "--sequence", "lake"])
    pd.concat([minutes[81:110], minutes[140:]]).assign(lake="a").rename_axis("stamp").to_csv(
        "new.csv"
    )
    minutes.shift(160, "30min").assign(lake="a").to_csv("weather.csv")  # with its own time column
    assert run(capsys, *UPDATE, "--threshold", "9", "--future", "weather.csv")["exit_status"] == 0
    data = hsmm.load_results("results").data
    assert data.groupby(["lake", "sequence"]).size().tolist() == [55, 10]
    np.testing.assert_array_equal(data["pm"][:55], minutes["pm"].resample("1h").max()[:55])
    assert run(capsys, *UPDATE)["status"] == "unchanged"


def two_sites(first, end):
    """Return rows of 20 minutes, of which three make a step."""
    rows = DATA.set_axis(pd.date_range("2020", periods=160, freq="20min", name="time"))[first:end]
    return pd.concat([rows.assign(site="a"), (2 * rows).assign(site="b")])


@pytest.mark.slow
def test_files_that_end_within_a_step_may_be_sent_again_but_not_changed(capsys):
    two_sites(0, 121).to_csv("fit.csv")
    main([*FIT, "--step", "1h", "--aggregate", "mean", "--sequence", "site"])
    for end in (125, 127, 128):
        two_sites(110, end).to_csv("new.csv")
        answer = run(capsys, *UPDATE)
        assert answer["exit_status"] == 0 and "replaced" not in str(answer["notes"])
    for end in (125, 127):  # within an older step, and within the last one
        two_sites(110, end).to_csv("new.csv")
        assert run(capsys, *UPDATE, "--accept-revisions")["status"] == "unchanged"
    pd.concat([two_sites(110, 125)[:15], two_sites(128, 130)[2:]]).to_csv("new.csv")
    assert run(capsys, *UPDATE)["n_added"] == 1  # site a is out of date, and site b goes on
    two_sites(128, 130)[:2].to_csv("new.csv")
    assert run(capsys, *UPDATE)["n_added"] == 1
    expected = two_sites(0, 130).groupby("site")["pm"].resample("1h").mean()
    np.testing.assert_allclose(hsmm.load_results("results").data["pm"], expected)

    two_sites(129, 131).assign(pm=5.0).to_csv("new.csv")
    answer = run(capsys, *UPDATE)
    known = DATA["pm"].iloc[129]
    assert f"2020-01-02 19:00:00 (site a) was {known}, and now is 5.0" in answer["error"]
    assert "replaced" in str(run(capsys, *UPDATE, "--accept-revisions")["notes"])
    assert hsmm.load_results("results").data["pm"].iloc[-1] == 5


@pytest.mark.slow
def test_a_forecast_follows_the_site_of_its_weather(capsys):
    two_sites(0, 120).to_csv("fit.csv")
    main([*FIT, "--step", "1h", "--sequence", "site"])
    two_sites(120, 140)[:20].drop(columns="pm").to_csv("weather.csv")
    asked = ["forecast", "results", "--json", "--threshold", "60", "--horizon", "3", "--overwrite"]
    found = run(capsys, *asked, "--future", "weather.csv")
    fitted = hsmm.load_results("results")
    future = two_sites(120, 129)[:9].resample("1h").agg({"wind": "mean", "site": "first"})
    expected = hsmm.exceedance(fitted.idata, 60, 3, future=future)["mean"].iloc[-1]
    assert found["exceedance"]["chance"] == pytest.approx(expected)
    assert set(pd.read_csv("results/forecast/forecast.csv")["site"]) == {"a"}
    said = " ".join(found["exceedance"]["sentences"])
    assert "in site a" in said and "other sequences" in said and "whole step of 1 hour" in said
    assert "--where selects rows" in run(capsys, *asked, "--where", "site=a")["error"]


@pytest.mark.slow
def test_a_file_without_times_is_added_once(capsys):
    DATA[:120].to_csv("fit.csv", index=False)
    main(FIT)
    DATA[120:124].to_csv("new.csv", index=False)
    assert [run(capsys, *UPDATE)["n_steps"] for _ in range(2)] == [124, 124]


@pytest.mark.slow
def test_sites_are_updated_apart_here_and_on_a_cluster(capsys):
    def sites(end, **more):
        rows = {"-a": DATA[:end], "b": DATA[:end] * 2} | more
        return pd.concat(x.assign(site=name) for name, x in rows.items())

    sites(120).to_csv("fit.csv")
    assert main([*FIT, "--each", "site"]) == 0
    shutil.copytree("results", "dask")
    sites(124, b=DATA[:124], c=DATA).to_csv("new.csv")
    answer = run(capsys, *UPDATE, "--threshold", "80")
    assert answer["exit_status"] == 1
    assert "contradict" in answer["sites"]["b"]["error"]
    assert "not been fitted" in answer["sites"]["c"]["error"]
    assert pd.read_csv("results/sites.csv")["steps"].tolist() == [124, 120]
    before = files()
    assert run(capsys, *UPDATE)["sites"]["-a"]["status"] == "unchanged"
    assert files() == before

    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", **options) as cluster:
        line = ["update", "dask", *UPDATE[2:], "--threshold", "80"]
        remote = run(capsys, *line, "--scheduler", cluster.scheduler_address)
    assert remote["sites"]["-a"]["exceedance"] == answer["sites"]["-a"]["exceedance"]
