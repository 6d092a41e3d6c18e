"""`write_report`: hand-written models, thresholds and the paragraph of methods."""

import html
import re
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_hsmm as hsmm
from pymc_hsmm.report.prior_wording import prior_in_words

pytestmark = pytest.mark.filterwarnings("ignore:Forecasts of")


def words(path):
    page = re.sub(r"<(script|style).*?</\1>", "", path.read_text(encoding="utf-8"), flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", page)).split())


@pytest.mark.slow
@pytest.mark.parametrize("lengths", [None, [100, 100]])
def test_the_report_of_a_hand_written_model(lengths, tmp_path):
    lake = hsmm.simulate_lake(200, random_seed=0).data
    y = 3.0 * (np.arange(200) // 10 % 2) + np.random.default_rng(0).normal(size=200)
    X = hsmm.duration_design(lake[["wind_speed"]], intercept=False, lengths=lengths)
    with pm.Model(coords={"time": lake.index, "state": ["clear", "bloom"]}) as model:
        stay = hsmm.DiscreteGamma.dist(pm.Gamma("rate", 4, 0.5, dims="state"), 5)
        shift = pm.Data("X", X) * pm.Normal("push", 0, 0.5, dims="state")
        options = {"hazard_shift": shift, "lengths": lengths, "dims": "time"}
        states = hsmm.SemiMarkovChain("states", 1 - np.eye(2), stay, **options)
        mu = pm.Normal("mu", [0, 3], 2, dims="state")
        pm.StudentT("algae", nu=5, mu=mu[states], sigma=1, observed=y, dims="time")
    quiet = {"progressbar": False, "check": False, "random_seed": 0}
    idata = hsmm.sample(model, draws=20, tune=20, chains=1, **quiet)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "(?!Forecasts of)", hsmm.FitWarning)
        path = hsmm.write_report(tmp_path / "new" / "lake.html", idata, threshold=4, horizon=24)
    text, chance = words(path), hsmm.exceedance(idata, 4, 24)["mean"].item()
    assert text.index("Will algae rise above 4?") < text.index("Are there regimes?")
    assert f"does so is {chance:.0%} within 24 hours" in text
    assert "could not be" not in text
    assert " --" not in text
    methods = text.split(" Methods ")[-1]
    for phrase in [
        "200 steps of 1 hour",
        "algae had a StudentT distribution",
        "discretised gamma",
        "a stay ended depended on wind_speed",
        "rate ~ Gamma(shape 4, scale 2)",
        "mu ~ Normal(mean [0, 3], sd 2)",
        "20 draws from one chain after 20 tuning",
        f"PyMC {pm.__version__}",
    ]:
        assert phrase in methods


def test_priors_are_written_as_they_were_declared():
    with pm.Model() as model:
        spread = pm.Exponential("spread", 0.25)
        expected = {
            spread: "spread ~ Exponential(mean 4)",
            pm.Normal("a", 1, spread, shape=3): "a ~ Normal(mean 1, sd spread)",
            pm.Normal("b", pt.exp(spread), 2): "b ~ Normal(mean a function of spread, sd 2)",
            pm.InverseGamma("c", 3, 5000): "c ~ InverseGamma(shape 3, scale 5000)",
            pm.Truncated("d", pm.LogNormal.dist(1, 2), 0.5, 9): (
                "d ~ LogNormal(mean of log 1, sd of log 2) between 0.5 and 9"
            ),
            pm.StudentT("e", nu=3, mu=1, sigma=2): (
                "e ~ StudentT(degrees of freedom 3, location 1, scale 2)"
            ),
            hsmm.JumpMatrix("P", 2.0, 3): "P ~ Dirichlet(2) in each row, over the possible jumps",
        }
    assert [prior_in_words(model, rv).lower() for rv in expected] == [
        x.lower() for x in expected.values()
    ]
