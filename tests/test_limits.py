"""Requests past a stated limit, or past the memory at hand."""

import re
from pathlib import Path

import pytest

import pymc_hsmm as hsmm
from animals import OPTIONS, invented, tracks
from pymc_hsmm import limits
from pymc_hsmm.cli.main import main


@pytest.fixture(scope="module")
def model():
    return hsmm.build_model(tracks(), **OPTIONS)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        (lambda _: hsmm.build_model(tracks(), "y", n_states=101), "100 states"),
        (lambda _: hsmm.compare_n_states(tracks(), range(2, 10**12), y="y"), "100 states"),
        (lambda _: hsmm.simulate_lake(10**12), "simulated steps"),
        (lambda _: hsmm.coverage_study(n_steps=[10**12]), "simulated steps"),
        (lambda m: hsmm.sample(m, draws=10**10), "10,000,000 draws"),
        (lambda m: hsmm.sample(m, draws="auto", max_draws=10**10), "10,000,000 draws"),
        (lambda m: hsmm.sample(m, tune=10**10), "tuning iterations"),
        (lambda m: hsmm.sample(m, chains=10**6), "1,000 chains"),
        (lambda m: hsmm.forecast(invented(m), 10**9, m), "steps in a horizon"),
        (lambda m: hsmm.reach_probability(invented(m), 0, [1, 10**9], m), "steps in a horizon"),
        (lambda m: hsmm.placebo_test(invented(m), m, 10**9), "1,000 placebos"),
        (lambda m: hsmm.sample(m, draws=10**6), "The draws would take about .* 0.1 GB are at hand"),
        (lambda m: hsmm.forecast(invented(m), 10**6, m), "GB of memory"),
    ],
)
def test_oversized_requests_are_refused(request_, message, model, monkeypatch):
    monkeypatch.setattr(limits, "memory_at_hand", lambda: 10**8)
    with pytest.raises(ValueError, match=message):
        request_(model)


@pytest.mark.parametrize(
    "flags",
    [
        "--states 999",
        "--states 2-999",
        "--draws 10000000000",
        "--chains 5000",
        "--duration daily(999)",
    ],
)
def test_the_command_line_says_so_in_one_line(flags, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tracks(p=30).to_csv("a.csv", index=False)
    try:
        status = main(["fit", "a.csv", "--y", "y", *flags.split()])
    except SystemExit as stop:
        status = stop.code
    assert status == 2
    assert re.fullmatch(r"error: .*at most [\d,]+.*\n", capsys.readouterr().err)
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]


def test_the_memory_at_hand_follows_a_container(tmp_path, monkeypatch):
    (tmp_path / "unlimited").write_text("max\n")
    (tmp_path / "tight").write_text("1000\n")
    monkeypatch.setattr(limits, "_CONTAINER_LIMITS", [tmp_path / "unlimited", tmp_path / "absent"])
    assert limits.memory_at_hand() > 10**7
    monkeypatch.setattr(limits, "_CONTAINER_LIMITS", [tmp_path / "tight"])
    assert limits.memory_at_hand() == 0


def test_the_manual_states_the_limits():
    page = (Path(__file__).parents[1] / "docs/reference/limits.md").read_text(encoding="utf-8")
    stated = [int(x.replace(",", "")) for x in re.findall(r"\| ([\d,]+) \|", page)]
    names = "STATES CHAINS ITERATIONS HORIZON SIMULATED REFITS HARMONICS BASIS TERMS FORMULA"
    assert stated == [getattr(limits, f"MAX_{x}") for x in [*names.split(), "PRIOR_SIZE"]]
