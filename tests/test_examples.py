"""Run the Python and the commands of the README, the manual and the notebooks, at a small size."""

import inspect
import json
import re
import shlex
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_hsmm as hsmm
from chains import case
from pymc_hsmm.cli.main import main
from pymc_hsmm.inference.options import Options
from pymc_hsmm.kernels.entry.backward import backward
from pymc_hsmm.kernels.entry.duration_probabilities import PAD

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
TUTORIAL, KERNELS = ROOT / "docs/tutorial.md", ROOT / "docs/kernels.md"  # with tests of their own
WARNINGS = ROOT / "docs/how-to/warnings.md"  # likewise
FEW_DRAWS = {
    "fit": ["--draws", "10", "--tune", "20", "--chains", "1", "--cores", "1"],
    "demo": ["--draws", "10", "--steps", "200"],
}


def name_of(path):
    return path.relative_to(ROOT).as_posix()


def commands_of(block):
    """Return the arguments of each call of `pymc-hsmm` in a block of shell."""
    lines = re.split(r"\n|&&", block.replace("\\\n", ""))
    calls = [shlex.split(line, comments=True) for line in lines]
    return [words[1:] for words in calls if words and Path(words[0]).name == "pymc-hsmm"]


def examples_in(text):
    """Return a page's examples in order: Python as text, and commands as lists of arguments."""
    examples = []
    for language, block in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        examples += [block] if language == "python" else commands_of(block)
    return examples


def examples_of(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        return examples_in(text)
    cells = json.loads(text)["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


def follow(examples):
    """Run examples as a reader would, but with few draws, and return their variables."""
    scope = {}
    for example in examples:
        if isinstance(example, str):
            exec(compile(example, "example", "exec"), scope)
        else:
            assert main(example + FEW_DRAWS.get(example[0], [])) == 0, example
    return scope


@pytest.mark.parametrize(
    "path",
    [
        *(x for x in PAGES if examples_of(x) and x not in (TUTORIAL, KERNELS, WARNINGS)),
        *sorted(ROOT.glob("notebooks/*.ipynb")),
    ],
    ids=name_of,
)
@pytest.mark.slow
@pytest.mark.filterwarnings("default::UserWarning:pymc_hsmm.cli")  # which prints its warnings
def test_example_runs(path, monkeypatch, request, tmp_path):
    examples = examples_of(path)
    if "PYMC_HSMM_DATA" in str(examples):
        request.getfixturevalue("data_folder")
    sample, simulate, nuts = pm.sample, hsmm.simulate_lake, pm.NUTS.__init__
    small = {
        "draws": 10,
        "tune": 10,
        "chains": 2,
        "cores": 1,
        "progressbar": False,
        "random_seed": 0,
    }
    if "az.compare" in str(examples):
        small["draws"] = 30  # ArviZ needs enough draws to fit the tail of their weights
    settle = Options.of

    def briefly(options):
        if options.get("method") == "laplace":
            return options
        auto = options.get("draws") == "auto"
        return options | small | ({"draws": "auto", "max_draws": small["draws"]} if auto else {})

    shallow = {"max_treedepth": 2, "early_max_treedepth": 2}
    monkeypatch.setenv("PYMC_HSMM_QUICK", "1")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pm, "sample", lambda **options: sample(**options | small))
    monkeypatch.setattr(Options, "of", lambda **options: settle(**briefly(options)))
    monkeypatch.setattr(
        pm.NUTS, "__init__", lambda *args, **options: nuts(*args, **options | shallow)
    )
    monkeypatch.setattr(
        hsmm, "simulate_lake", lambda n=400, **options: simulate(min(n, 600), **options)
    )
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
    monkeypatch.setattr(plt, "show", lambda: plt.close("all"))
    monkeypatch.setattr("pymc_hsmm.report.page._figures", lambda *_: [])  # the tutorial draws them
    if path.name == "README.md":  # which supposes that the reader has a file
        simulate(300, random_seed=0).data.rename(columns={"y": "algae"}).to_csv("buoy.csv")
    display = pd.option_context("display.precision", 6, "display.float_format", None)
    with display, warnings.catch_warnings():
        warnings.simplefilter("ignore", hsmm.FitWarning)  # ten draws fail every check
        follow(examples)
    plt.close("all")


def test_commands_are_found_in_blocks_of_shell():
    block = (
        "pip install . && .venv/bin/pymc-hsmm demo\npymc-hsmm fit a.csv \\\n  --y 'b c'  # note\n"
    )
    assert commands_of(block) == [["demo"], ["fit", "a.csv", "--y", "b c"]]


@pytest.mark.slow
@pytest.mark.filterwarnings("default::UserWarning")
def test_the_tutorial_of_warnings_runs_through_its_week(tmp_path, monkeypatch, data_folder):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pymc_hsmm.report.page._figures", lambda *_: [])
    text = WARNINGS.read_text(encoding="utf-8").replace('"2010-09":', '"2011-02":')
    scope = follow(examples_in(re.sub(r".*morning-(19|2[0-3]).*\n", "", text)))
    warning = json.loads(Path("beijing/warning.json").read_text(encoding="utf-8"))
    assert (warning["origin"], warning["threshold"]) == ("2011-02-24T06:00:00", 250)
    assert len(scope["record"].attrs["skill"]) == 4


@pytest.mark.slow
def test_the_tutorial_runs_from_a_file_to_a_forecast(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate = hsmm.simulate_lake
    monkeypatch.setattr(hsmm, "simulate_lake", lambda *_, **options: simulate(500, **options))
    scope = follow(examples_of(TUTORIAL))
    assert "It has held for" in Path("results/report.html").read_text(encoding="utf-8")
    ahead = pd.read_csv("results/forecast/forecast.csv", parse_dates=["time"])
    assert ahead["time"].iloc[-1] == scope["lake"].index[-1] + pd.Timedelta("48h")


@pytest.mark.parametrize("alpha", [np.inf, 0.6])
def test_the_plain_recursion_of_the_manual_equals_the_kernel(alpha):
    scope, n = {}, 90
    exec(*examples_of(KERNELS), scope)
    chain, tables = case(2, (n,), alpha=alpha, rate=20.0, sharp=0.7)
    laws = [
        np.array([[chain.stay(t, j, False, last) for j in range(3)] for t in range(n)])
        for last in (False, True)
    ]
    loglik, start, after = scope["backward"](chain.emission, tables.log_init, chain.log_jump, *laws)
    kernel = backward(tables, False)
    assert loglik == pytest.approx(kernel.loglik[0], abs=1e-9)
    best = chain.emission.max(axis=1)[::-1].cumsum()[::-1, None]  # what the kernel takes out
    np.testing.assert_allclose(kernel.start.T[PAD:][:n] + best, start, atol=1e-9)
    np.testing.assert_allclose(kernel.after.T[PAD:][: n - 1] + best[1:], after[:-1], atol=1e-9)


def test_the_reference_lists_every_public_name_with_real_arguments():
    listed = dict(
        re.findall(
            r"^\| `(\w+)\(?([^`)]*)", (ROOT / "docs/reference/api.md").read_text(), re.MULTILINE
        )
    )
    assert sorted(listed) == hsmm.__all__
    for name, arguments in listed.items():
        thing = getattr(hsmm, name)
        assert thing.__doc__
        if arguments:
            function = getattr(thing, "dist", thing.__init__ if inspect.isclass(thing) else thing)
            assert set(re.findall(r"\w+", arguments)) - {"name"} <= set(
                inspect.signature(function).parameters
            )


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!https:)([^)#:]*)#?([^)]*)\)", text):
        target = target or page.name
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(
                r"^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.MULTILINE
            )
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]
