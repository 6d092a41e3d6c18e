"""The command that an error prints works, and the options that it holds serve later files."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_hsmm as hsmm
from pymc_hsmm.cli.main import main
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.report.regime_descriptions import describe_regimes

pytestmark = pytest.mark.filterwarnings("default::UserWarning")

FEW = "--states 2 --draws 20 --tune 20 --chains 1 --seed 0"
RNG = np.random.default_rng(0)
TIME = pd.date_range("2021-06-14", periods=200, freq="h", name="time", unit="us")
DATA = pd.DataFrame(
    {
        "y": np.exp(np.arange(200) // 25 % 2 + RNG.normal(0, 0.2, 200)),
        "wind": RNG.gamma(3, size=200),
    },
    TIME,
).round(3)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pymc_hsmm.report.page._figures", lambda *_: [])


def advised(command, capsys):
    """Return the message that refuses a command, and the words of the command in it."""
    assert main(shlex.split(command)) == 2
    message = capsys.readouterr().err
    return message, shlex.split(message.rpartition("pymc-hsmm ")[2])


def changed(rows, **values):
    data = DATA.astype(object)
    for name, value in values.items():
        data.iloc[rows, data.columns.get_loc(name)] = value
    return data


def long_format():
    return DATA.reset_index().melt("time", var_name="parameter").set_index("time")


def late(data, minutes):
    return data.set_axis(data.index + pd.to_timedelta(minutes, unit="min")).rename_axis("time")


@pytest.mark.parametrize(
    ("data", "flags", "added"),
    [
        (lambda: DATA, "--y y --duration 'wnid + daily()'", "wind + daily()"),
        (long_format, "--y value", "--where parameter=y"),
        (
            lambda: pd.concat([long_format().assign(site=x) for x in "AB"]),
            "--y y",
            "--sequence site",
        ),
        (
            lambda: pd.concat([DATA.assign(depth=1), (DATA + 1).assign(depth=5)]),
            "--y y",
            "--where depth=1",
        ),
        (
            lambda: pd.concat(
                [DATA.assign(kind="a"), late(DATA[::4], RNG.integers(15, 45, 50)).assign(kind="b")]
            ),
            "--y y",
            "--where kind=a",
        ),
        (lambda: late(DATA, RNG.integers(0, 55, 200)), "--y y", "--step 2h --aggregate mean"),
        (lambda: changed([3, 9], y=["<0.5", "ERR"]), "--y Y", "--censored Y=0.5:"),
        (lambda: changed([3], wind="T"), "--y y --duration wind", "--mark-values wind=T=0"),
        (lambda: changed([3], y=-1), "--y y --transform=log --states 1-2", "--valid y=0.01:"),
        (lambda: changed([3], y=-1), "--y y --emission gamma", "--valid y=0.01:"),
        (lambda: changed(slice(0, 50), y=0), "--y y --transform log", "--transform log1p"),
        (
            lambda: changed(slice(0, 50), y=-DATA["y"][:50].to_numpy()),
            "--y y --standardize",
            "--shift",
        ),
        (lambda: changed(slice(60, 90), wind=None), "--y y --duration wind", "--split-gap 12"),
        (lambda: late(DATA, [0] * 199 + [9_000_000]), "--y y", "--end 2021-06-22 06:00:00"),
    ],
)
@pytest.mark.mostly_slow
def test_the_printed_command_reaches_the_sampler(data, flags, added, capsys, monkeypatch):
    def build(folder, frame, settings, counts, *_):
        hsmm.build_model(frame, n_states=2, **settings["model"])
        raise KeyboardInterrupt

    data = data()
    data = data.assign(value=data["value"] + (data["site"] == "B")) if "site" in data else data
    data.to_csv("my file.csv")
    _, words = advised(f"fit 'my file.csv' {flags}", capsys)
    assert added in " ".join(words)
    monkeypatch.setattr("pymc_hsmm.cli.fit.fit_into", build)
    assert main(words) == 130


def test_no_command_is_printed_where_only_the_file_can_be_mended(capsys):
    pd.concat([DATA, DATA + 1]).to_csv("a.csv")
    message, _ = advised("fit a.csv --y yy", capsys)
    assert "Did you mean 'y'" in message and "Most times repeat" in message
    assert "pymc-hsmm" not in message


def archive(last):
    """Simulate summers under sensors of very different gains, with some faults."""
    days = pd.date_range("2015-01-01", last, name="time", unit="us")
    rng, n = np.random.default_rng(1), 2500
    y = np.exp(np.arange(n) // 15 % 2 + rng.normal(0, 0.2, n))[: len(days)] * 20.0 ** (
        days.year % 3
    )
    rows = pd.DataFrame({"y": y, "wind": np.sin(np.arange(len(days))), "kind": "buoy"}, days)
    rows = rows[days.month.isin([6, 7, 8])].drop(pd.date_range("2016-06-04", "2016-08-31"))
    rows.loc["2015-07-01", "y"] = 0
    return pd.concat([rows, rows[5:6].assign(y=rows["y"].iloc[5] + 1)]).round(3)


@pytest.mark.slow
def test_from_an_archive_to_a_report_and_on_into_the_next_season(capsys):
    archive("2018-08-20").to_csv("a.csv")
    message, words = advised(f"fit a.csv --y y --duration wind --where kind=buoy {FEW}", capsys)
    assert "There are 5 problems" in message and "2015-07-01 00:00:00 (season 2015)" in message
    assert main(words) == 0
    assert "too few usable readings of 'y' or 'wind': 2016" in capsys.readouterr().err
    assert set(pd.read_csv("results/states.csv")["season"]) == {2015, 2017, 2018}

    def write_later(last):
        rows = archive(last)
        rows.loc["2018-08-22", "y"] = -4
        pd.concat([rows, rows[-9:].assign(kind="boat", y=1)]).to_csv("b.csv")

    write_later("2018-08-25")
    pd.DataFrame({"wind": 0.5}, pd.date_range("2018-08-20", periods=20, name="time")).to_csv(
        "w.csv"
    )
    assert main(shlex.split("forecast results --data b.csv --future w.csv --horizon 10")) == 0
    assert pd.read_csv("results/forecast/forecast.csv")["time"][0].startswith("2018-08-26")
    assert main(shlex.split("update results --data b.csv")) == 0
    last = hsmm.load_results("results").data["y"].iloc[-5:]
    assert last.isna().tolist() == [False, True, False, False, False]

    pd.DataFrame({"y": 1, "wind": 1, "kind": "buoy"}, pd.date_range("2018-11", periods=5)).to_csv(
        "c.csv"
    )
    assert main(shlex.split("update results --data c.csv")) == 0
    assert "no readings in the fitted months" in capsys.readouterr().err

    write_later("2019-06-03")
    assert main(shlex.split("forecast results --data b.csv --overwrite")) == 2
    assert "season 2019, which the fit does not know" in capsys.readouterr().err
    assert main(shlex.split("update results --data b.csv")) == 0
    assert "season 2019 needs a coefficient of its own" in capsys.readouterr().err
    sizes = hsmm.load_results("results").data.groupby("season").size()
    assert sizes.to_dict() == {2015: 92, 2017: 92, 2018: 92, 2019: 3}
    assert main(shlex.split("update results --data b.csv --json")) == 0
    assert json.loads(capsys.readouterr().out)["status"] == "unchanged"


@pytest.mark.slow
@pytest.mark.parametrize("zone", [None, "America/Chicago"])
def test_files_of_new_rows_alone_complete_a_step_that_was_not_over(zone):
    rows = DATA.tz_localize(zone).assign(site="A")
    rows[:181].to_csv("a.csv")
    flags = f"--y y --duration wind --sequence site --step 6h --aggregate mean {FEW}"
    assert main(shlex.split(f"fit a.csv {flags}" + f" --timezone {zone}" * bool(zone))) == 0
    for start, end in [(181, 183), (182, 194)]:
        rows[start:end].to_csv("b.csv")
        assert main(shlex.split("update results --data b.csv")) == 0
        expected = rows[:end][["y", "wind"]].resample("6h").mean()
        np.testing.assert_allclose(hsmm.load_results("results").data[["y", "wind"]], expected)


@pytest.mark.slow
def test_states_are_described_without_the_baselines_of_their_seasons():
    high = np.r_[np.arange(100) >= 10, np.arange(100) >= 90]  # common under the weaker sensor
    data = pd.DataFrame({"season": np.repeat([1, 2], 100)})
    data["y"] = np.where(high, 200, 100) * np.where(data["season"] == 2, 100.0, 1)
    model = hsmm.build_model(
        data, "y", n_states=2, sequence="season", transform="log", mean="C(season)", tied=["slope"]
    )
    idata = hsmm.sample(model, draws=2, tune=2, chains=1, progressbar=False, check=False)
    regimes = describe_regimes(Fit(idata), np.c_[~high, high].astype(float))
    assert "about 1,000" in regimes[0].readings and "about 2,000" in regimes[1].readings


def test_a_straight_line_through_bearings_gets_a_warning_whose_remedy_works():
    data = DATA.assign(wind_dir=np.arange(200) * 37.0 % 360)
    with pytest.warns(hsmm.FitWarning, match="seems to be a direction") as caught:
        hsmm.build_model(data, "y", duration="wind_dir")
    model = hsmm.build_model(data, "y", duration=str(caught[0].message).split("`")[1])
    assert len(model.coords["coef"]) == 3


@pytest.mark.slow
def test_a_fit_made_in_python_reads_later_files_as_its_own_was_read():
    def write(name, n):
        rows = long_format()[long_format().index < TIME[n]]
        pd.concat([rows.assign(site="A"), rows.assign(site="B", value=7)]).to_csv(name)

    write("a.csv", 180)
    options = {"where": {"site": "A"}, "valid": {"y": (0, 3)}, "step": "2h", "aggregate": "min"}
    data = hsmm.read_series("a.csv", y="y", pivot=("parameter", "value"), **options)
    few = {"draws": 20, "tune": 20, "chains": 1, "progressbar": False, "check": False}
    hsmm.save_results(
        "fit", hsmm.sample(hsmm.build_model(data, "y", n_states=2), random_seed=0, **few)
    )
    for n in (190, 198):
        write("b.csv", n)
        assert main(shlex.split("update fit --data b.csv")) == 0
        expected = DATA["y"][:n].where(DATA["y"] <= 3).resample("2h").min()
        np.testing.assert_array_equal(hsmm.load_results("fit").data["y"], expected)


def test_the_standardised_level_names_times_and_passes_over_a_short_sequence():
    data = DATA.assign(piece=np.repeat([0, 1, 2], [100, 2, 98]))
    with pytest.warns(hsmm.FitWarning, match=r"starts at 2021-06-18 04:00:00 \(piece 1\)"):
        hsmm.build_model(data, "y", sequence="piece", standardize=True)
    data.iloc[150, 0] = -0.5
    with pytest.raises(ValueError, match=r"-0.5 at 2021-06-20 06:00:00 \(piece 2\)"):
        hsmm.build_model(data, "y", sequence="piece", standardize=True)


@pytest.mark.slow
def test_five_years_of_lake_mendota_need_one_message(data_folder, capsys):
    file = data_folder / "mendota_2006_2010_raw_export.csv"
    _, words = advised(f"fit {shlex.quote(str(file))} --y avg_phycocyanin", capsys)
    assert (
        main([*words, *shlex.split("--states 2 --draws 100 --tune 100 --chains 1 --seed 0")]) == 0
    )
    assert "2010 (none)" in capsys.readouterr().err
    checks = pd.read_csv("results/checks.csv", index_col="check")
    assert checks.loc["sequences", "status"] == "passed"
    assert set(pd.read_csv("results/states.csv")["season"]) == {2006, 2007, 2008, 2009}
    assert "2008" in Path("results/report.html").read_text(encoding="utf-8")
