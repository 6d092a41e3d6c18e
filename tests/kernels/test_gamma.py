"""Gamma stays against plain sums, high-precision sums, the plain recursion and differences."""

import mpmath
import numpy as np
import pytest
from scipy.special import logsumexp

from chains import case, tables_of
from oracles import Shifted, assert_frequencies, discrete_gamma, finite_difference
from pymc_hsmm.kernels import stay_families
from pymc_hsmm.kernels.dispatch import draw_path, predict_states, smooth
from pymc_hsmm.kernels.entry.walk import walk
from pymc_hsmm.kernels.tables import GAMMA

FAMILY = np.array(GAMMA)


def scores(mu, alpha, d, censoring, kernel=stay_families.score_stays):
    logs = (np.full(len(d), np.log(x)) for x in (mu, alpha))
    return kernel(*logs, np.array(d), np.full(len(d), censoring), FAMILY)


@pytest.mark.parametrize("alpha", [0.01, 0.4, 1.0, 2.0, 7.3, 55.0, 83.0, 900.0, 1e5])
@pytest.mark.parametrize("mu", [0.3, 1.0, 2.5, 10.5, 47.0, 600.0])
@pytest.mark.mostly_slow
def test_scores_and_derivatives_equal_plain_sums(mu, alpha):
    j = np.arange(1.0, 8 * mu + 60 * mu / alpha + 500)
    log_h = (alpha - 1) * np.log(j) - alpha * j / mu
    if alpha / mu > alpha + 600:  # beyond this the kernel keeps a second step at exp(-600)
        assert scores(mu, alpha, [1], 0)[0] == pytest.approx(0, abs=1e-12)
        return
    by_mu, by_alpha = alpha * j / mu, alpha * (np.log(j) - j / mu)

    def total(weights):
        log_terms = log_h[weights > 0] + np.log(weights[weights > 0])
        shares = np.exp(log_terms - log_terms.max())
        means = (np.average(x[weights > 0], weights=shares) for x in (by_mu, by_alpha))
        return np.array([logsumexp(log_terms), *means])

    ds = np.unique(np.ceil([1, 2, 9, 11, 0.7 * mu, mu, mu + 1, 1.2 * mu, 4 * mu])).astype(int)
    for code in range(4):
        weights = [[1.0 * (j == d), 1.0 * (j >= d), 1.0 * (j >= d), j - d + 1][code] for d in ds]
        expected = np.array([total(x) - total(j if code > 1 else j**0) for x in weights]).T
        noise = 1e-11 + 2e-14 * alpha
        np.testing.assert_allclose(scores(mu, alpha, ds, code), expected[0], 1e-11, noise)
        found = scores(mu, alpha, ds, code, stay_families.score_stays_gradient)
        np.testing.assert_allclose(found, expected[1:], 1e-8, 1e3 * noise)


@pytest.mark.parametrize(("mu", "alpha"), [(1e9, 3.0), (1e12, 0.5), (1e7, 400.0)])
def test_very_long_stays_follow_the_continuous_gamma(mu, alpha):
    ds = [int(x * mu) for x in (0.9, 1.1, 3)]
    tails = [mpmath.gammainc(alpha, alpha * (d - 0.5) / mu, regularized=True) for d in ds]
    expected = [float(mpmath.log(x)) for x in tails]
    np.testing.assert_allclose(scores(mu, alpha, ds, 1), expected, atol=1e-5)


def gamma_case(seed, lengths, alpha, rate, sharp=0.7, shift=None, varying=True, **censoring):
    reference, tables = case(seed, lengths, rate=rate, sharp=sharp, **censoring)
    mu = rate * (np.exp(tables.log_mu.T) / rate) ** 0.3
    mu = mu if varying else mu[:1]
    reference.law, reference._laws = discrete_gamma(mu, alpha), {}
    tables = tables_of(reference, mu, alpha)._replace(family=FAMILY)
    if shift is None:
        return reference, tables
    shifts = np.random.default_rng(seed).normal(0, shift, reference.emission.shape)
    fields = reference.emission, reference.init, reference.P, reference.law, lengths
    return Shifted(*fields, **censoring, shift=shifts), tables._replace(shift=shifts.T.copy())


OPTIONS = [
    {},
    {"right_censored": False},
    {"left_censored": True, "varying": False},
    {"shift": 1.0},
    {"shift": 0.5, "varying": False, "left_censored": True},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_equals_enumeration(options):
    reference, tables = gamma_case(0, (4, 2), [0.7, 9.0, 1.0], 2.0, **options)
    paths, joint = reference.enumerate()
    np.testing.assert_allclose(smooth(tables).emission.T, reference.marginals(), atol=1e-10)
    np.testing.assert_array_equal(draw_path(tables, True, 0).path, paths[joint.argmax()])
    assert_frequencies([draw_path(tables, False, seed).path for seed in range(4000)], paths, joint)


def test_prior_walk_follows_the_prior():
    reference, tables = gamma_case(1, (4, 2), 6.0, 2.0)
    reference.emission[:] = 0
    assert_frequencies([walk(tables, seed) for seed in range(8000)], *reference.enumerate())


@pytest.mark.mostly_slow
@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("rate", [4.0, 30.0])
@pytest.mark.parametrize("alpha", [55.0, 0.6, 1.0, 6.0, 20.0, 400.0, 2e4])
def test_long_series_equal_the_plain_recursion_and_its_differences(alpha, rate, options):
    reference, tables = gamma_case(2, (1, 90, 17), alpha, rate, **options)
    expected, found = reference.plain_loglik(), smooth(tables, True)
    assert found.loglik.sum() == pytest.approx(expected, abs=1e-8)
    assert draw_path(tables, True, 0).loglik.sum() == pytest.approx(reference.plain_loglik(np.max))
    if reference.right_censored:
        assert predict_states(tables).loglik.sum() == pytest.approx(expected, abs=1e-7)
    for name in ["emission", "log_mu", "log_alpha", "shift"]:
        numeric = finite_difference(
            lambda x, name=name: draw_path(tables._replace(**{name: x}), False, 0).loglik.sum(),
            getattr(tables, name),
            1e-5 if alpha < 1e3 else 1e-6,
        )
        noise = 1e-6 if alpha < 1e3 else 1e-3
        np.testing.assert_allclose(getattr(found, name), numeric, 1e-5, noise, err_msg=name)


@pytest.mark.parametrize("shift", [None, 1.0])
@pytest.mark.parametrize("log_alpha", [-np.inf, -8.0, 0.0, 9.0, np.inf])
@pytest.mark.parametrize("log_mu", [-np.inf, -20.0, 30.0, 800.0])
def test_extreme_parameters_give_no_nan(log_mu, log_alpha, shift):
    _, tables = gamma_case(6, (50,), 2.0, 5.0, shift=shift)
    tables.log_mu[1], tables.log_alpha[1] = log_mu, log_alpha
    found = smooth(tables, True)
    assert not any(np.isnan(part).any() for part in found)
    np.testing.assert_allclose(found.emission.sum(axis=0), 1, atol=1e-6)
