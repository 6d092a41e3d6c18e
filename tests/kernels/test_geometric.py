"""The plain Markov recursion, against hmmlearn and against the kernels that sum over ends."""

import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM
from scipy import stats

from chains import case
from oracles import assert_frequencies
from pymc_hsmm.kernels import dispatch, geometric
from pymc_hsmm.kernels.entry.backward import FINE
from pymc_hsmm.kernels.tables import NO_FIRST, as_tables

NO_TABLE = np.zeros((0, 0, 0))


def markov(seed, lengths, censored=1, hazard=False, entry=False):
    """Each sequence has its own rates."""
    rng, n = np.random.default_rng(seed), sum(lengths)
    jumps = np.log(rng.dirichlet(np.ones(3), (n if entry else 1, 3))) + entry * rng.normal()
    jumps[:, range(3), range(3)] = -np.inf
    log_mu = np.repeat(rng.normal(1, 1.5, (3, len(lengths))), lengths, axis=1)
    chain = 2 * rng.normal(size=(3, n)), np.log(rng.dirichlet(np.ones(3))), jumps, lengths
    shift = rng.normal(size=(3, n) if hazard else (0, 0))
    return as_tables(*chain, log_mu, np.zeros(3), NO_TABLE, NO_TABLE, NO_FIRST, censored, shift)


@pytest.mark.parametrize(
    "options", [{}, {"censored": 0}, {"hazard": True}, {"entry": True}], ids=str
)
@pytest.mark.parametrize("lengths", [(90,), (1, 40, 2)], ids=str)
def test_it_equals_the_general_kernels(lengths, options):
    tables = markov(0, lengths, **options)
    found, expected = geometric.smooth(tables), dispatch.smooth(tables, gradient=True)
    assert found.status == FINE
    for name in ("loglik", "emission", "log_init", "log_jump", "last_stay", "shift"):
        np.testing.assert_allclose(
            getattr(found, name), getattr(expected, name), atol=1e-9, err_msg=name
        )
    firsts = np.cumsum(lengths) - lengths
    by_sequence = (np.add.reduceat(x.log_mu, firsts, axis=1) for x in (found, expected))
    np.testing.assert_allclose(*by_sequence, atol=1e-9)


def test_it_equals_hmmlearn():
    tables, y = markov(1, (200,)), np.random.default_rng(0).normal(0, 2, 200)
    leave, jumps = 1 / (1 + np.exp(tables.log_mu[:, :1])), np.exp(tables.log_jump[0])
    jumps /= jumps.sum(axis=1, keepdims=True)
    hmm = GaussianHMM(3)
    hmm.startprob_, hmm.transmat_ = np.exp(tables.log_init), leave * jumps + (1 - leave) * np.eye(3)
    hmm.means_, hmm.covars_ = np.array([[-2.0], [0], [2]]), np.ones((3, 1))
    with np.errstate(divide="ignore"):
        own = {"emission": stats.norm.logpdf(y, hmm.means_), "log_jump": np.log(jumps)[None]}
    found = geometric.smooth(tables._replace(**own))
    assert found.loglik.sum() == pytest.approx(hmm.score(y[:, None]))
    np.testing.assert_allclose(found.emission.T, hmm.predict_proba(y[:, None]), atol=1e-10)


@pytest.mark.parametrize("censored", [False, True])
def test_its_paths_have_the_enumerated_frequencies(censored):
    reference, tables = case(0, (1, 1, 1, 1), alpha=1.0, right_censored=censored)
    drawn = [geometric.draw_path(tables, seed) for seed in range(4000)]
    assert {x.status for x in drawn} == {FINE}
    assert_frequencies([x.path for x in drawn], *reference.enumerate())


def test_its_paths_have_the_smoothed_jumps():
    tables = markov(2, (5, 3), hazard=True, entry=True)
    drawn, expected = (
        [geometric.draw_path(tables, i) for i in range(8000)],
        dispatch.smooth(tables, True),
    )
    paths, counts = np.array([x.path for x in drawn]), np.zeros((8, 3, 3))
    for t in (1, 2, 3, 4, 6, 7):
        np.add.at(counts[t], (paths[:, t - 1], paths[:, t]), paths[:, t - 1] != paths[:, t])
    np.testing.assert_allclose(counts / 8000, expected.log_jump, atol=0.02)
    assert sum(x.n_stays for x in drawn) == 2 * 8000 + counts.sum()


def test_it_declines_where_a_state_would_underflow():
    """State 0 cannot be entered again. It falls far behind, and is then the only one possible."""
    tables = markov(3, (40,))
    tables.log_jump[:, :, 0] = -np.inf
    tables.emission[0, :20], tables.emission[1:, -1] = -100, -np.inf
    assert geometric.smooth(tables).status == geometric.DECLINED
    np.testing.assert_allclose(dispatch.smooth(tables).emission[0], 1)
    assert not dispatch.draw_path(tables, False, 0).path.any()


def test_it_declines_rates_that_follow_the_start():
    assert geometric.smooth(case(0, (30,), alpha=1.0)[1]).status == geometric.DECLINED
