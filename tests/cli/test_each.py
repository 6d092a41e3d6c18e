"""`pymc-hsmm fit --each`."""

import os
from pathlib import Path

import distributed
import numpy as np
import pandas as pd
import pytest

import pymc_hsmm as hsmm
from pymc_hsmm.cli.main import main
from pymc_hsmm.cli.site import folder_names

LINE = "fit sites.txt --each Site --y y --states 2 --draws 15 --tune 15 --chains 1 --seed 0"
FLAGS = LINE.split()
LEVELS = {"NA": 10, "../up": 50}


@pytest.fixture
def sites(tmp_path, monkeypatch):
    """Simulated, and interleaved in time. The last site has a reading that is no number."""
    monkeypatch.chdir(tmp_path)
    time, rng = pd.date_range("2020", periods=60, freq="h"), np.random.default_rng(0)
    frames = [
        pd.DataFrame(
            {"time": time, "site": name, "y": rng.normal(level + 8 * (np.arange(60) // 10 % 2))}
        )
        for name, level in LEVELS.items()
    ]
    frames.append(pd.DataFrame({"time": time[:2], "site": "broken", "y": ["1", "oops"]}))
    data = pd.concat(frames).sort_values("time", kind="stable")
    data.to_csv("sites.txt", index=False)
    return data


def table(folder="results"):
    return pd.read_csv(f"{folder}/sites.csv", index_col="site", keep_default_na=False)


def test_every_label_gets_a_folder_of_its_own():
    labels = ["north", "North", "a/b", "a b", "..", "CON", "sites.csv", "", "é" * 300, "7"]
    names = folder_names(labels)
    assert names["7"] == "7"
    assert names == folder_names(labels[::-1])
    assert len({name.casefold() for name in names.values()}) == len(labels)
    assert all(name.replace("-", "").replace("_", "").isalnum() for name in names.values())


@pytest.mark.slow
def test_a_failed_site_stops_no_other_and_a_rerun_skips_what_is_done(sites, capsys):
    assert main([*FLAGS, "--cores", "1"]) == 1
    found = table()
    assert found["status"].to_dict() == {"NA": "done", "../up": "done", "broken": "failed"}
    assert "'oops'" in found.loc["broken", "notes"]
    for name, level in LEVELS.items():
        assert float(found.loc[name, "mu[0]"]) == pytest.approx(level, abs=0.6)
        assert len(hsmm.load_results(Path("results", found.loc[name, "folder"])).data) == 60
    assert sorted(os.listdir()) == ["results", "sites.txt"]

    written = Path("results/NA/posterior.nc").stat().st_mtime_ns
    sites.loc[sites["site"] == "../up", "y"] += 1
    sites[sites["site"] != "broken"].to_csv("sites.txt", index=False)
    assert main([*FLAGS, "--cores", "1"]) == 1
    assert "1 done already, 0 to fit" in capsys.readouterr().out
    assert Path("results/NA/posterior.nc").stat().st_mtime_ns == written
    assert "--overwrite" in table().loc["../up", "notes"]


@pytest.mark.slow
@pytest.mark.compiled
def test_a_cluster_and_local_processes_give_the_same_table(sites):
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", **options) as cluster:
        assert main([*FLAGS, "--scheduler", cluster.scheduler_address, "--out", "dask"]) == 1
    assert main([*FLAGS, "--cores", "2"]) == 1
    assert table("dask")["status"].tolist() == ["done", "done", "failed"]
    pd.testing.assert_frame_equal(table("dask"), table())


@pytest.mark.parametrize(
    ("more", "message"),
    [(["--each", "sight"], "Did you mean 'site'"), (["--out", "."], "not earlier output")],
)
def test_mistakes_are_named(more, message, sites, capsys):
    assert main([*FLAGS, *more]) == 2
    assert message in capsys.readouterr().err
