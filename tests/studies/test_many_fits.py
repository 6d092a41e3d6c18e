from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import distributed
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import lakes
import pymc_hsmm as hsmm
from pymc_hsmm.studies.many import run_many
from pymc_hsmm.studies.placebo import _shifted

SHORT = {"draws": 60, "tune": 90, "chains": 2}
QUIET = {"progressbar": False, "random_seed": 0}


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as local,
        distributed.Client(local) as client,
    ):
        yield client


def test_finished_jobs_are_kept():
    with ThreadPoolExecutor(2) as pool:
        for executor in (None, pool):
            with pytest.warns(hsmm.FitWarning, match="1 of 3"):
                done, failed = run_many(divmod, {n: (6, n) for n in (2, 0, 4)}, executor, False, "")
            assert done == {2: (3, 0), 4: (1, 2)}
            assert "ZeroDivisionError" in failed[0]


@pytest.mark.parametrize("wrap", [pm.Data, lambda name, x: pt.constant(x)], ids=["data", "array"])
def test_a_placebo_shifts_the_stays_alone(wrap):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(12, 2)), rng.normal(size=12)

    def build(for_stays=None):
        with pm.Model() as model:
            shared = wrap("X", X)
            beta = pm.Normal("beta", shared.std(), shape=(2, 2))
            rate = pt.exp(pt.dot(shared if for_stays is None else for_stays, beta))
            stay = hsmm.ZeroTruncatedPoisson.dist(pm.Deterministic("rate", rate))
            states = hsmm.SemiMarkovChain("states", 1 - np.eye(2), stay)
            pm.Normal("y", states + shared[:, 0], observed=y)
        return model

    point = {"beta": rng.normal(size=(2, 2)), "states": np.repeat([0, 1, 0], 4).astype("int16")}
    models = cloudpickle.loads(_shifted(build(), 5)), build(np.roll(X, 5, axis=0)), build()
    placebo, expected, real = (model.compile_logp()(point) for model in models)
    assert placebo == pytest.approx(expected)
    assert placebo != pytest.approx(real)


@pytest.mark.slow
def test_coverage_follows_the_formula_on_a_cluster_too(cluster):
    options = {
        "n_states": [4],
        "n_steps": [1000],
        "psi": [0.0, 0.75],
        "rates": [1.0, "auto"],
        "replicates": 60,
        "draws": 60,
    }
    study = hsmm.coverage_study(**options, **QUIET)
    np.testing.assert_allclose(study["coverage"], study["formula"], atol=3 * 50 / np.sqrt(240))
    assert study["formula"].round().tolist() == pytest.approx([90, 90, 51, 90], abs=2)
    pd.testing.assert_frame_equal(
        hsmm.coverage_study(**options, executor=cluster.get_executor(), **QUIET), study
    )


@pytest.mark.compiled
@pytest.mark.slow
def test_the_true_number_of_states_wins_on_a_cluster_too(cluster):
    options = {
        "n_states": [2, 3],
        "y": "y",
        "durations": "poisson",
        "sample_kwargs": SHORT | {"duration_step": "metropolis"},
    }
    table = hsmm.compare_n_states(lakes.lake(300).data, **options, **QUIET)
    assert table["dic"].idxmin() == table["held_out"].idxmax() == 3
    assert (table["mpsrf"] >= table["psrf"]).all()
    pd.testing.assert_frame_equal(
        hsmm.compare_n_states(lakes.lake(300).data, **options, executor=cluster, **QUIET), table
    )


@pytest.mark.compiled
@pytest.mark.slow
def test_a_real_effect_beats_its_placebos_on_a_cluster_too(cluster):
    idata, model, _ = lakes.fitted()
    before = model["X"].get_value()
    table = hsmm.placebo_test(idata, model, [155, 301], **SHORT, **QUIET)
    real = table.loc[("air_temp", "low")]
    assert real["excludes_zero"]
    assert real["mean"] > real["placebo_size"]
    np.testing.assert_array_equal(model["X"].get_value(), before)
    pd.testing.assert_frame_equal(
        hsmm.placebo_test(idata, model, [155, 301], executor=cluster, **SHORT, **QUIET), table
    )
