"""The choice of the number of states."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_hsmm as hsmm
import regimes
from fixed import CHAIN, no_parameters, reference
from pymc_hsmm.screening.state_choice import choice_in_words, scores_compared
from pymc_hsmm.studies.selection import _early_steps, _held_out_terms, _needs_a_noise_model


def test_the_errors_are_those_of_sums_over_blocks():
    rng = np.random.default_rng(0)
    common, own = rng.normal(-1, 1, 200), rng.normal(0, 0.3, (3, 200))
    own -= own.mean(axis=1, keepdims=True)
    terms = dict(zip([1, 2, 3], common + own + np.array([[-60], [-3], [0]]) / 200, strict=True))
    table = scores_compared(terms)
    blocks = {n: x.reshape(20, 10).sum(axis=1) for n, x in terms.items()}
    np.testing.assert_allclose(table["held_out_se"], [20 * stats.sem(x) for x in blocks.values()])
    np.testing.assert_allclose(table["difference"], [-60, -3, 0])
    paired = np.hypot(20 * stats.sem(blocks[2] - blocks[3]), 2)
    assert table["difference_se"].tolist()[1:] == pytest.approx([paired, 0])
    assert table.attrs["chosen"] == 2


@pytest.mark.parametrize(
    ("gap", "chosen", "close"), [(0.5, 2, []), (1.5, 2, [3]), (3, 3, [2]), (9, 3, [])]
)
def test_a_close_choice_is_called_close(gap, chosen, close):
    table = scores_compared({2: np.full(40, -gap / 40), 3: np.zeros(40)})
    assert table.attrs == {"chosen": chosen, "close": close}
    assert ("is close" in choice_in_words(table)) == bool(close)
    assert ("most that was tried" in choice_in_words(table)) == (chosen == 3)


def test_the_end_of_each_sequence_is_scored_given_its_beginning():
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=10), "site": [0] * 6 + [1] * 4})
    priors = CHAIN | {"mu": [-1, 1], "sigma2": 1}
    model = hsmm.build_model(data, "y", n_states=2, priors=priors, sequence="site")
    table = stats.norm.logpdf(data[["y"]], [-1, 1])
    logliks = [reference(table[a:b]).loglik() for a, b in [(0, 4), (0, 5), (0, 6), (6, 9), (6, 10)]]
    found = _held_out_terms(no_parameters(1), model, _early_steps(np.array([6, 4]), 0.3))
    np.testing.assert_allclose(found, np.diff(logliks)[[0, 1, 3]])


@pytest.mark.slow
def test_spare_states_do_not_hide_a_weak_autocorrelation():
    rng = np.random.default_rng(0)
    for n_states in (1, 1, 1, 2, 3):
        y = 3.0 * regimes.path(rng, 1000, [20] * n_states) + regimes.noise(rng, 1000, 0.3)
        data = pd.DataFrame({"y": y})
        models = {n: hsmm.build_model(data, "y", n_states=n) for n in (1, 2, 3, 5)}
        assert _needs_a_noise_model(data, models, {"y": "y"}, {})


@pytest.mark.slow
def test_autocorrelated_noise_earns_no_further_state():
    rng = np.random.default_rng(0)
    y = 4.0 * regimes.path(rng, 800, [20, 20]) + regimes.noise(rng, 800, 0.7)
    run = {"sample_kwargs": {"tune": 60, "draws": 60, "chains": 1}, "progressbar": False}
    table = hsmm.compare_n_states(pd.DataFrame({"y": y}), [1, 2, 3], y="y", random_seed=0, **run)
    assert table.attrs["chosen"] == 2
    assert 'emission="auto"' in choice_in_words(table)
