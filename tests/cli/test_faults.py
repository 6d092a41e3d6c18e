"""Real signals, sent to `pymc-hsmm fit` processes that the tests start. All data are simulated."""

import contextlib
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import distributed
import numpy as np
import pandas as pd
import psutil
import pytest

import pymc_hsmm as hsmm
from pymc_hsmm.cli.main import main
from twins import assert_same_draws

pytestmark = [
    pytest.mark.slow,
    pytest.mark.compiled,
    pytest.mark.skipif(sys.platform != "linux", reason="needs POSIX signals and fork"),
]

FIT = shlex.split("fit series.csv --y y --states 2 --chains 2 --tune 50 --out out")
SEEDED = [*FIT, "--seed", "1"]
QUICK, LONG = ["--draws", "20", "--cores", "1"], ["--draws", "50000"]
# The program as it is installed, but with records that follow each other quickly.
PROGRAM = """
import resource, signal, sys
import pymc_hsmm.inference.runner.resuming as resuming
import pymc_hsmm.workflow.results as results
from pymc_hsmm.cli.main import main
signal.signal(signal.SIGINT, signal.default_int_handler)
resuming.SAVE_EVERY = 0.1
def with_fault(*arguments, write=results.write_draws):
    {fault}
    write(*arguments)
results.write_draws = with_fault
sys.exit(main(sys.argv[1:]))
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Return a function that starts the program in a process group of its own."""

    def started(*arguments, fault="pass"):
        command = [sys.executable, "-c", PROGRAM.format(fault=fault), *arguments]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        processes.append(subprocess.Popen(command, start_new_session=True, **pipes))
        return processes[-1]

    monkeypatch.chdir(tmp_path)
    y = np.random.default_rng(0).normal(5.0 * (np.arange(240) // 10 % 2))
    times = np.tile(pd.date_range("2020", periods=80, freq="h"), 3)
    sites = pd.DataFrame({"time": times, "site": np.repeat(list("abc"), 80), "y": y})
    sites.to_csv("sites.csv", index=False)
    sites[:80].to_csv("series.csv", index=False)
    processes = []
    yield started
    for process in processes:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def records():
    with contextlib.suppress(FileNotFoundError):
        return len(list(Path("out").rglob("record-*.zip")))
    return 0


def until(condition, process):
    deadline = time.monotonic() + 600
    while not condition():
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.01)


def ending(process):
    """Return the exit status and the last line."""
    said = process.communicate(timeout=600)[0]
    assert "Traceback" not in said and "leaked" not in said, said
    return process.returncode, said.splitlines()[-1]


def files():
    return {path.name: path.read_bytes() for path in Path("out").iterdir() if path.is_file()}


def test_kills_at_random_moments_change_no_draw(start):
    flags, rng = [*FIT, "--draws", "6000"], np.random.default_rng(0)
    for cores in "212":  # without a seed, so the first one's must be found again
        before, process = records(), start(*flags, "--cores", cores)
        until(lambda: records() > before, process)  # noqa: B023
        time.sleep(rng.uniform(0, 0.5))
        workers = psutil.Process(process.pid).children()
        process.kill()
        process.communicate(timeout=60)  # its workers hold the pipe, so they must end too
        assert len(workers) == 2 * (cores == "2")
    process = start(*flags)
    until(lambda: any(Path("out").rglob("summary.csv")), process)
    process.kill()
    assert ending(start(*flags)) == (0, "The results are in out")
    assert not Path("out/unfinished-fit").exists()
    resumed = hsmm.load_results("out")
    assert main([*flags, "--seed", str(resumed.settings["seed"]), "--out", "whole"]) == 0
    assert_same_draws(resumed.idata, hsmm.load_results("whole").idata)


def test_sigterm_keeps_the_draws_and_other_flags_are_refused(start, capsys):
    process = start(*SEEDED, *LONG, "--cores", "2")
    until(lambda: records() > 5, process)
    process.terminate()
    os.killpg(process.pid, signal.SIGTERM)  # as `timeout` does
    status, line = ending(process)
    assert status == 130
    assert "the draws so far are in out" in line and "same command" in line
    assert hsmm.load_results("out").settings["interrupted"]
    assert main([*SEEDED, *QUICK]) == 2
    assert "'draws' was 50000, and is now 20" in capsys.readouterr().err


def test_overwrite_destroys_nothing_until_the_new_fit_is_whole(start):
    assert main([*SEEDED, *QUICK]) == 0
    earlier, again = files(), [*FIT, *QUICK, "--seed", "2", "--overwrite"]
    for fault, expected, words in [
        ("resource.setrlimit(resource.RLIMIT_FSIZE, (9999, 9999))", 2, "cannot be written"),
        ("signal.raise_signal(signal.SIGINT)", 130, "earlier results in out are as they were"),
    ]:
        status, line = ending(start(*again, fault=fault))
        assert status == expected
        assert words in line and "same command" in line
        assert files() == earlier
    kept = hsmm.load_results("out/unfinished-fit/run-1/results")
    assert main(again) == 0
    assert files().keys() == earlier.keys()
    assert_same_draws(hsmm.load_results("out").idata, kept.idata)


EACH = shlex.split("fit sites.csv --each site --y y --states 2 --chains 1 --draws 300 --seed 1")


def statuses():
    return pd.read_csv("out/sites.csv")["status"].tolist()


def test_a_killed_worker_costs_no_site(start):
    process = start(*EACH, "--cores", "2", "--out", "out")
    until(lambda: any(Path("out").rglob("checkpoint")), process)
    children = psutil.Process(process.pid).children()
    next(x for x in children if "LokyProcess" in " ".join(x.cmdline())).kill()
    assert ending(process)[0] == 0
    assert statuses() == ["done"] * 3
    assert sorted(os.listdir("out")) == ["a", "b", "c", "sites.csv"]


def test_an_interrupted_overwrite_of_sites_does_not_refit_those_that_it_has_done(start, capsys):
    assert main([*EACH, "--cores", "1", "--out", "out"]) == 0
    again = [*EACH, "--cores", "1", "--out", "out", "--overwrite", "--draws", "200"]
    process = start(*again)
    until(lambda: Path("out/unfinished-fit/site-b/run-1/checkpoint").exists(), process)
    process.terminate()
    assert ending(process) == (130, "Interrupted. The same command carries on with the rest.")
    assert hsmm.load_results("out/b").idata.posterior.sizes["draw"] == 300
    assert main(again) == 0
    assert "1 done already, 2 to fit" in capsys.readouterr().out
    assert [hsmm.load_results(f"out/{x}").idata.posterior.sizes["draw"] for x in "abc"] == [200] * 3
    assert not Path("out/unfinished-fit").exists()


def test_a_killed_worker_of_dask_costs_no_site(start):
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", **options) as cluster:
        process = start(*EACH, "--scheduler", cluster.scheduler_address, "--out", "out")
        until(lambda: any(Path("out").rglob("checkpoint")), process)
        os.kill(cluster.workers[0].pid, signal.SIGKILL)
        assert ending(process)[0] == 0
    assert statuses() == ["done"] * 3
