"""Run the Python in the README, the manual and the notebooks, at a small size."""

import inspect
import json
import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm
import pytest

import pymc_hsmm as hsmm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_of(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        return re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    return [
        "".join(cell["source"]) for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"
    ]


@pytest.mark.parametrize(
    "path",
    [*filter(code_of, PAGES), *sorted(ROOT.glob("notebooks/*.ipynb"))],
    ids=lambda path: path.name,
)
@pytest.mark.slow
def test_example_runs(path, monkeypatch, request):
    if "PYMC_HSMM_DATA" in "".join(code_of(path)):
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
    shallow = {"max_treedepth": 2, "early_max_treedepth": 2}
    monkeypatch.setenv("PYMC_HSMM_QUICK", "1")
    monkeypatch.setattr(pm, "sample", lambda **options: sample(**options | small))
    monkeypatch.setattr("pymc_hsmm.workflow.request.MAX_DRAWS", 10)
    monkeypatch.setattr(
        pm.NUTS, "__init__", lambda *args, **options: nuts(*args, **options | shallow)
    )
    monkeypatch.setattr(
        hsmm, "simulate_lake", lambda n=400, **options: simulate(min(n, 600), **options)
    )
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
    monkeypatch.setattr(plt, "show", lambda: plt.close("all"))
    scope = {}
    display = pd.option_context("display.precision", 6, "display.float_format", None)
    with display, warnings.catch_warnings():
        warnings.simplefilter("ignore", hsmm.FitWarning)  # ten draws fail every check
        for block in code_of(path):
            exec(compile(block, path.name, "exec"), scope)
    assert scope["hsmm"] is hsmm


def test_the_reference_lists_every_public_name_with_real_arguments():
    listed = dict(
        re.findall(r"^\| `(\w+)\(?([^`)]*)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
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


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(
                r"^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.MULTILINE
            )
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
