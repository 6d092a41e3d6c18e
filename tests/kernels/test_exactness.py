"""The pruned kernels against enumeration, the plain recursion and finite differences."""

import mpmath
import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp

from chains import case, precise_law, tables_of
from oracles import Reference, assert_frequencies, finite_difference, zero_truncated
from pymc_hsmm import duration_design, simulate_lake
from pymc_hsmm.kernels import negbinomial, stay_families
from pymc_hsmm.kernels.entry.backward import INVALID
from pymc_hsmm.kernels.entry.filtering import predict_states
from pymc_hsmm.kernels.entry.paths import draw_path
from pymc_hsmm.kernels.entry.smoothing import smooth
from pymc_hsmm.kernels.entry.walk import walk
from pymc_hsmm.kernels.tables import NEGATIVE_BINOMIAL, as_tables

OPTIONS = [
    {},
    {"right_censored": False},
    {"alpha": 0.6},
    {"alpha": 1.0, "left_censored": True},
    {"alpha": 3.0, "left_censored": True, "right_censored": False},
    {"alpha": 0.6, "tabulated": True},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("lengths", [(6,), (1, 3, 2)], ids=str)
def test_equals_enumeration(lengths, options):
    reference, tables = case(0, lengths, **options)
    paths, joint = reference.enumerate()
    result = smooth(tables)
    assert result.loglik.sum() == pytest.approx(logsumexp(joint), abs=1e-10)
    np.testing.assert_allclose(result.emission.T, reference.marginals(), atol=1e-10)
    np.testing.assert_array_equal(draw_path(tables, True, 0)[0], paths[joint.argmax()])
    assert_frequencies([draw_path(tables, False, seed)[0] for seed in range(8000)], paths, joint)


@pytest.mark.parametrize("options", [OPTIONS[0], OPTIONS[3], OPTIONS[5]], ids=str)
def test_prior_walk_follows_the_prior(options):
    reference, tables = case(1, (4, 2), **options)
    reference.emission[:] = 0
    assert_frequencies([walk(tables, seed) for seed in range(8000)], *reference.enumerate())


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_long_series_equal_the_plain_recursion(options):
    reference, tables = case(2, (1, 70, 17, 32), rate=20.0, sharp=0.7, **options)
    expected = reference.plain_loglik()
    assert smooth(tables).loglik.sum() == pytest.approx(expected, abs=1e-9)
    assert draw_path(tables, True, 0)[1].sum() == pytest.approx(reference.plain_loglik(np.max))
    if reference.right_censored:
        assert predict_states(tables)[1].sum() == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_gradient_equals_finite_differences(options):
    _, tables = case(3, (45, 3), rate=12.0, **options)
    gradient = smooth(tables)
    for name in ["emission", "log_init", "log_jump", "log_mu", "log_alpha", "log_pmf", "first"]:
        numeric = finite_difference(
            lambda x, name=name: draw_path(tables._replace(**{name: x}), False, 0)[1].sum(),
            getattr(tables, name),
        )
        np.testing.assert_allclose(getattr(gradient, name), numeric, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("alpha", [np.inf, 1.0])
@pytest.mark.parametrize("rate", [5.0, 380.0, 3e4])
@pytest.mark.parametrize("sharp", [0.5, 4.0, 8.0, 20.0])
@pytest.mark.mostly_slow
def test_sums_without_logs_hold_at_the_edge_of_their_range(sharp, rate, alpha):
    censored = rate < 10  # the reference cannot sum the tail of a longer law
    reference, tables = case(9, (75, 40), 3, alpha, 9.0, sharp, right_censored=censored)
    mu = np.exp(tables.log_mu.T) * rate / 9
    reference.law = zero_truncated(mu, alpha)
    result = smooth(tables_of(reference, mu, alpha))
    in_logs = smooth(tables_of(reference, mu, alpha, tabulated=True))
    assert result.loglik.sum() == pytest.approx(reference.plain_loglik(), rel=1e-11)
    np.testing.assert_allclose(result.emission, in_logs.emission, atol=1e-8)
    np.testing.assert_allclose(result.log_jump, in_logs.log_jump, atol=1e-8)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_very_long_stays_equal_the_plain_recursion(seed):
    """Rates that drift and now and then leap, so that guesses from the next tile go both ways."""
    rng, n = np.random.default_rng(seed), 1400
    mu = 400 * np.exp(rng.normal(0, 0.002, (n, 2)).cumsum(axis=0))
    mu[rng.random((n, 2)) < 0.005] /= 6
    truth = (np.arange(n) // rng.integers(250, 450)) % 2
    emission = -0.5 * ([0.0, 0.3, 2.0][seed % 3] * (truth[:, None] - np.arange(2))) ** 2
    emission += rng.normal(0, 0.3, (n, 2))
    alpha = [np.inf, 300.0][seed % 2]
    reference = Reference(emission, np.full(2, 0.5), 1 - np.eye(2), zero_truncated(mu, alpha))
    tables = tables_of(reference, mu, alpha)
    result = smooth(tables)
    assert result.loglik.sum() == pytest.approx(reference.plain_loglik(), abs=1e-8)
    assert draw_path(tables, True, 0)[1].sum() == pytest.approx(reference.plain_loglik(np.max))
    numeric = finite_difference(
        lambda x: smooth(tables._replace(log_mu=tables.log_mu + x[:, None])).loglik.sum(), [0, 0]
    )
    np.testing.assert_allclose(result.log_mu.sum(axis=1), numeric, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_drawn_paths_match_smoothing_on_long_stays():
    _, tables = case(4, (300,), alpha=2.0, rate=40.0, sharp=0.4)
    drawn = np.array([draw_path(tables, False, seed)[0] for seed in range(4000)])
    shares = np.stack([(drawn == j).mean(axis=0) for j in range(3)])
    assert np.abs(shares - smooth(tables).emission).max() < 5 * 0.5 / np.sqrt(4000)


@pytest.mark.parametrize("seed", range(40))
def test_wild_inputs_equal_the_plain_recursion(seed):
    rng = np.random.default_rng(seed)
    n_states, lengths = rng.integers(2, 6), tuple(rng.integers(1, 60, rng.integers(1, 4)))
    n = sum(lengths)
    alpha = rng.choice([np.inf, 1.0, 0.05, 7.0])
    rates = 10 ** rng.uniform(*[(-10, 6), (0, 2)][seed % 2], 4)
    which = rng.integers(4, size=(n, n_states))
    emission = rng.normal(size=(n, n_states)) * rng.choice([0.1, 3, 300])
    emission[rng.random(emission.shape) < 0.02] = -np.inf
    emission[rng.random(emission.shape) < 0.01] = -1e12
    emission[rng.random(n) < 0.1] = 0
    P = rng.random((n_states, n_states)) * (rng.random((n_states, n_states)) < 0.5)
    P = (P + np.roll(np.eye(n_states), 1, axis=1)) * (1 - np.eye(n_states))
    reference = Reference(
        emission, np.full(n_states, 1 / n_states), P / P.sum(1, keepdims=True), None, lengths
    )
    laws = [precise_law(rate, alpha) for rate in rates]
    reference.stay = lambda t, j, first, last: np.array(laws[which[t, j]][int(last)])
    tables = tables_of(reference, rates[which], alpha)

    expected, result = reference.plain_loglik(), smooth(tables)
    assert result.loglik.sum() == pytest.approx(expected, rel=1e-11, abs=1e-8)
    assert all(np.isfinite(part).all() for part in result[1:])
    if expected > -1e9:
        np.testing.assert_allclose(result.emission.sum(axis=0), 1, atol=1e-6)
        assert np.isfinite(reference.prior(draw_path(tables, False, seed)[0]))
        assert predict_states(tables)[1].sum() == pytest.approx(expected, rel=1e-9, abs=1e-7)


def test_censored_stay_far_in_the_tail():
    expected = mpmath.log(mpmath.gammainc(400, 0, 2, regularized=True) / -mpmath.expm1(-2))
    stay = (
        np.log([2.0]),
        np.array([np.inf]),
        np.array([400]),
        np.array([negbinomial.RIGHT_CENSORED]),
    )
    score = stay_families.score_stays(*stay, np.array(NEGATIVE_BINOMIAL))
    assert score[0] == pytest.approx(float(expected), rel=1e-12)


def test_an_outlier_costs_no_accuracy_elsewhere():
    _, tables = case(5, (200,), rate=15.0)
    huge, forced = tables.emission.copy(), tables.emission.copy()
    huge[:, 90] = -0.5 * (1e8 - np.arange(3)) ** 2
    forced[:, 90] = -np.inf, -np.inf, 0
    results = [smooth(tables._replace(emission=e)).emission for e in (huge, forced)]
    np.testing.assert_allclose(*results, atol=1e-10)


@pytest.mark.parametrize("log_mu", [-np.inf, -800.0, 800.0, np.inf])
def test_overflowing_rates_give_no_nan(log_mu):
    _, tables = case(6, (50,), alpha=2.0)
    tables.log_mu[1] = log_mu
    assert not any(np.isnan(part).any() for part in smooth(tables))


def test_nan_is_reported():
    _, tables = case(7, (20,))
    tables.log_mu[0, 3] = np.nan
    assert draw_path(tables, False, 0)[3] == INVALID


@pytest.mark.parametrize(
    "change",
    [
        {"lengths": np.array([5, 16])},
        {"lengths": np.array([21, -1])},
        {"log_mu": np.zeros((3, 19))},
        {"log_jump": np.zeros((2, 3, 3))},
        {"log_init": np.zeros(2)},
        {"first": np.zeros((3, 4))},
    ],
    ids=lambda change: next(iter(change)),
)
def test_shapes_are_checked_before_compiled_code_reads(change):
    tables = case(8, (20,))[1]._replace(**change)
    for kernel in (smooth, predict_states, lambda t: walk(t, 0)):
        with pytest.raises(ValueError, match=r"must|needs"):
            kernel(tables)


@pytest.mark.parametrize("alpha", [np.inf, 1.0])
@pytest.mark.slow
def test_the_papers_size_equals_an_uncapped_recursion(alpha):
    data, truth = simulate_lake(random_seed=0)
    rates = np.exp(duration_design(data.iloc[:, 2:]) @ truth["beta"].T)
    emission = stats.norm.logpdf(data[["y"]], truth["mu"], truth["sigma2"] ** 0.5)
    reference = Reference(emission, truth["init"], truth["P"], None, right_censored=False)
    d = np.arange(1, len(data) + 1)
    log_factorial = gammaln(d + 1)

    def stay(t, j, first, last):
        mu = rates[t, j]
        if alpha == 1:
            return (d - 1) * np.log(mu / (1 + mu)) - np.log1p(mu)
        return d * np.log(mu) - log_factorial - np.log(np.expm1(mu))

    reference.stay = stay
    loglik = draw_path(tables_of(reference, rates, alpha), False, 0)[1].sum()
    assert loglik == pytest.approx(reference.plain_loglik(), abs=1e-7)


@pytest.mark.parametrize("n_steps", [33, 64, 96])
def test_a_single_state_reads_nothing_of_a_second(n_steps):
    """Memory that was just freed is handed out again, so it is first filled with rubbish."""
    empty, law = np.zeros((0, 0, 0)), stats.poisson(np.exp(2))
    arrays = np.zeros((1, n_steps)), [0.0], np.full((1, 1, 1), -np.inf), [n_steps], [[2.0]]
    tables = as_tables(*arrays, [np.inf], empty, empty, np.zeros((0, 0)), 1, np.zeros((0, 0)))
    for rubbish in (0.5, 2.0, 1e3):
        [np.full(size, rubbish) for size in range(1, 400) for _ in range(3)].clear()
        expected = law.logsf(n_steps - 1) - law.logsf(0)
        assert draw_path(tables, False, 0).loglik[0] == pytest.approx(expected)
