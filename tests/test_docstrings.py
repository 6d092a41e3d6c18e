"""Every public parameter is described, and the docstrings' examples run."""

import doctest
import inspect
import re
import warnings

import matplotlib.pyplot as plt
import pytest
from numpydoc.docscrape import NumpyDocString

import pymc_hsmm as hsmm

MAIN = """SemiMarkovChain build_model check duration_design forecast marginalize next_state
plot_states reach_probability read_series sample save_results simulate_lake state_probabilities
summary time_left"""


def parsed(name):
    return NumpyDocString(inspect.getdoc(getattr(hsmm, name)))


def parameters_of(thing):
    """A distribution takes those of its `dist`, and a step those of its `__init__`."""
    if inspect.isclass(thing):
        if issubclass(thing, Exception):
            return []
        thing = getattr(thing, "dist", thing.__init__)
    return [name for name in inspect.signature(thing).parameters if name != "self"]


@pytest.mark.parametrize("name", hsmm.__all__)
def test_every_parameter_is_described(name):
    thing, doc = getattr(hsmm, name), parsed(name)
    described = [
        parameter
        for entry in doc["Parameters"]
        for parameter in re.findall(r"\w+", entry.name)
        if "".join(entry.desc).strip()
    ]
    assert doc["Summary"]
    assert sorted(described) == sorted(parameters_of(thing))
    if inspect.isfunction(thing) and inspect.signature(thing).return_annotation is not None:
        assert doc["Returns"]


def test_the_main_functions_have_an_example():
    assert [name for name in MAIN.split() if ">>>" not in "".join(parsed(name)["Examples"])] == []


def run_example(name, scope):
    text = inspect.getdoc(getattr(hsmm, name))
    example = doctest.DocTestParser().get_doctest(text, dict(scope), name, None, 0)
    said = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hsmm.FitWarning)  # so few draws fail the checks
        result = doctest.DocTestRunner(verbose=False).run(
            example, out=said.append, clear_globs=False
        )
    plt.close("all")
    assert result.attempted
    assert not result.failed, "".join(said)
    return example.globs


@pytest.mark.slow
def test_the_examples_run(tmp_path, monkeypatch):
    """One test, so that the example of `sample`, which others go on from, runs once."""
    monkeypatch.chdir(tmp_path)
    sampled = run_example("sample", {})
    for name in hsmm.__all__:
        if name != "sample" and (text := " ".join(parsed(name)["Examples"])):
            run_example(name, sampled if "example of `sample`" in text else {})
