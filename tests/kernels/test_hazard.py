"""The kernels with a shifted hazard, against enumeration, the plain recursion and differences."""

import dataclasses

import numpy as np
import pytest
from scipy.special import logsumexp

from chains import case, precise_law, tables_of
from oracles import Reference, Shifted, assert_frequencies, finite_difference, log, zero_truncated
from pymc_hsmm.kernels.dispatch import draw_path, predict_states, smooth
from pymc_hsmm.kernels.entry.backward import INVALID, TABLE_TOO_SHORT
from pymc_hsmm.kernels.hazard.paths import walk

OPTIONS = [
    {},
    {"steady": True},
    {"alpha": 0.6},
    {"alpha": 1.0, "steady": True, "left_censored": True},
    {"alpha": 3.0, "left_censored": True},
    {"alpha": 0.6, "tabulated": True},
    {"alpha": 2.0, "tabulated": True, "steady": True},
]


def with_shift(reference, tables, shift):
    fields = {x.name: getattr(reference, x.name) for x in dataclasses.fields(reference)[:-1]}
    return Shifted(**fields, shift=shift), tables._replace(shift=shift.T.copy())


def shifted(seed, lengths, steady=False, **options):
    reference, tables = case(seed, lengths, **options)
    if steady:
        mu, alpha = np.exp(tables.log_mu.T[:1]), options.get("alpha", np.inf)
        fields = {"law": zero_truncated(mu, alpha), "_laws": {}}
        reference = dataclasses.replace(reference, **fields)
        tables = tables_of(reference, mu, alpha, options.get("tabulated", False))
        tables = tables._replace(log_pmf=tables.log_pmf[:1].copy())
        tables = tables._replace(log_survival=tables.log_survival[:1].copy())
    shift = np.random.default_rng(seed).normal(0, 1.5, reference.emission.shape)
    return with_shift(reference, tables, shift)


def assert_enumerated(reference, tables):
    paths, joint = reference.enumerate()
    result = smooth(tables)
    assert result.loglik.sum() == pytest.approx(logsumexp(joint), rel=1e-12, abs=1e-10)
    np.testing.assert_allclose(result.emission.T, reference.marginals(), atol=1e-10)
    assert predict_states(tables)[1].sum() == pytest.approx(logsumexp(joint), rel=1e-12, abs=1e-10)
    np.testing.assert_array_equal(draw_path(tables, True, 0).path, paths[joint.argmax()])
    return paths, joint


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("lengths", [(6,), (1, 3, 2)], ids=str)
def test_equals_enumeration(lengths, options):
    reference, tables = shifted(0, lengths, **options)
    paths, joint = assert_enumerated(reference, tables)
    assert_frequencies([draw_path(tables, False, seed).path for seed in range(4000)], paths, joint)
    reference.emission[:] = 0
    assert_frequencies([walk(tables, seed) for seed in range(4000)], *reference.enumerate())


@pytest.mark.parametrize("size", [-400, -50, 50, 400])
@pytest.mark.parametrize("law", ["rates", "finite"])
def test_huge_shifts_at_one_step(law, size):
    reference, tables = case(1, (6,), tabulated=law == "finite")
    if law == "finite":  # hazards of 0 and of 1
        pmf = log([[0, 0.5, 0.5, 0, 0, 0], [0.2, 0, 0.8, 0, 0, 0], [1, 0, 0, 0, 0, 0]])
        reference = dataclasses.replace(
            reference, law=lambda t, j, d: pmf[j, np.minimum(d, 6) - 1], support=7, _laws={}
        )
        tables = tables_of(reference, np.ones((1, 3)), 1, tabulated=True)
    else:
        mu = np.array([[1e-8, 1e4, 2]])
        reference = dataclasses.replace(reference, law=zero_truncated(mu), support=12000, _laws={})
        tables = tables_of(reference, mu, np.inf)
    shift = np.zeros((6, 3))
    shift[2] = size
    reference, tables = with_shift(reference, tables, shift)
    paths, joint = assert_enumerated(reference, tables)
    assert_frequencies([draw_path(tables, False, seed).path for seed in range(500)], paths, joint)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.slow
def test_long_series_equal_the_plain_recursion(options):
    reference, tables = shifted(2, (1, 150, 17, 32), rate=20.0, sharp=0.7, **options)
    expected = reference.plain_loglik()
    assert smooth(tables).loglik.sum() == pytest.approx(expected, abs=1e-8)
    assert draw_path(tables, True, 0).loglik.sum() == pytest.approx(reference.plain_loglik(np.max))
    assert predict_states(tables)[1].sum() == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("alpha", [np.inf, 1.0, 0.5])
@pytest.mark.parametrize(("rate", "sharp"), [(3.0, 2.0), (60.0, 0.0), (900.0, 0.3), (900.0, 3.0)])
def test_a_shift_of_zero_is_the_plain_kernel(rate, sharp, alpha):
    _, plain = case(3, (2500, 40), alpha=alpha, rate=rate, sharp=sharp)
    tables = plain._replace(shift=np.zeros((3, 1)))
    found, expected = smooth(tables, gradient=True), smooth(plain)
    for name in ("loglik", "emission", "log_jump", "log_mu", "log_alpha", "last_stay"):
        np.testing.assert_allclose(
            getattr(found, name), getattr(expected, name), rtol=1e-6, atol=1e-6, err_msg=name
        )
    for own, other in zip(predict_states(tables), predict_states(plain), strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.slow
def test_gradient_equals_finite_differences(options):
    _, tables = shifted(4, (37, 3), rate=12.0, **options)
    gradient = smooth(tables, gradient=True)
    names = ["shift", "emission", "log_init", "log_jump", "log_mu", "log_alpha", "first"]
    for name in [*names, "log_pmf", "log_survival"]:
        numeric = finite_difference(
            lambda x, name=name: draw_path(tables._replace(**{name: x}), False, 0).loglik.sum(),
            getattr(tables, name),
        )
        np.testing.assert_allclose(getattr(gradient, name), numeric, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("seed", range(40))
def test_wild_inputs_equal_the_plain_recursion(seed):
    rng = np.random.default_rng(seed)
    n_states, lengths = rng.integers(2, 5), tuple(rng.integers(1, 60, rng.integers(1, 4)))
    shape, alpha = (sum(lengths), n_states), rng.choice([np.inf, 1.0, 0.05, 7.0])
    rates = 10 ** rng.uniform(*[(-10, 6), (0, 2)][seed % 2], 4)
    which = np.broadcast_to(rng.integers(4, size=shape if seed % 3 else n_states), shape)
    emission = rng.normal(size=shape) * rng.choice([0.1, 3, 300])
    emission[rng.random(shape) < 0.02] = -np.inf
    emission[rng.random(shape) < 0.01] = -1e12
    P = (1 - np.eye(n_states)) / (n_states - 1)
    plain = Reference(emission, np.full(n_states, 1 / n_states), P, None, lengths)
    shift = rng.normal(size=shape) * rng.choice([1, 30, 300])
    reference, tables = with_shift(plain, tables_of(plain, rates[which], alpha), shift)
    laws = [precise_law(rate, alpha) for rate in rates]

    def stay(t, j, first, last):
        pmf, survival = map(np.array, laws[which[t, j]])
        logit = pmf[:-1] - survival[1:] + np.resize(np.r_[shift[t + 1 :, j], 0], 59)
        alive = np.r_[0, np.cumsum(-np.logaddexp(0, logit))]
        return alive if last else alive - np.logaddexp(0, -np.r_[logit, 0])

    reference.stay = stay
    expected, result = reference.plain_loglik(), smooth(tables, gradient=True)
    assert result.loglik.sum() == pytest.approx(expected, rel=1e-11, abs=1e-8)
    assert all(np.isfinite(part).all() for part in result[1:])
    if expected > -1e9:
        np.testing.assert_allclose(result.emission.sum(axis=0), 1, atol=1e-6)
        assert np.isfinite(reference.prior(draw_path(tables, False, seed).path))
        assert predict_states(tables)[1].sum() == pytest.approx(expected, rel=1e-9, abs=1e-7)


def test_a_stay_that_the_data_ruled_out_comes_back():
    """Young Poisson stays cannot end, so the one old stay matters although its weight is tiny."""
    emission = np.zeros((420, 2))
    emission[60:90, 0], emission[:60, 1], emission[330:, 0] = -6, -6, -40
    mu = np.array([[330.0, 30]])
    plain = Reference(emission, np.full(2, 0.5), 1 - np.eye(2), zero_truncated(mu))
    shift = np.random.default_rng(0).normal(size=(420, 2))
    reference, tables = with_shift(plain, tables_of(plain, mu, np.inf), shift)
    expected = reference.plain_loglik()
    assert smooth(tables).loglik.sum() == pytest.approx(expected, abs=1e-8)
    assert predict_states(tables)[1].sum() == pytest.approx(expected, abs=1e-8)


def test_what_cannot_be_used_is_reported():
    _, tables = shifted(5, (90,), rate=30.0, tabulated=True, steady=True)
    short = {name: getattr(tables, name)[..., :20].copy() for name in ("log_pmf", "log_survival")}
    assert draw_path(tables._replace(**short), False, 0).status == TABLE_TOO_SHORT
    for kernel in (smooth, predict_states, lambda t: walk(t, 0)):
        with pytest.raises(ValueError, match="hazard_shift"):
            kernel(tables._replace(shift=np.zeros((3, 89))))
    tables.shift[1, 7] = np.nan
    assert draw_path(tables, False, 0).status == INVALID


@pytest.mark.parametrize("alpha", [np.inf, 4.0, 0.3])
@pytest.mark.parametrize("varying", [False, True])
def test_very_long_stays_equal_the_sums_in_logarithms(alpha, varying):
    """One huge shift, at a step that no hazard reads, sends every stay through the plain sums."""
    rng, n = np.random.default_rng(0), 2600
    _, tables = case(5, (n - 300, 300), alpha=alpha, rate=900.0)
    path = np.arange(n) // 850 % 3
    own = {
        "emission": -((rng.normal(0.7 * path) - 0.7 * np.arange(3)[:, None]) ** 2) / 2,
        "log_mu": np.log(900) + varying * rng.normal(0, 0.3, (3, n)),
        "shift": rng.normal(0, 2, (3, n)),
    }
    tables, shift = tables._replace(**own), own["shift"].copy()
    shift[:, 0] = 200
    found, expected = (smooth(x, True) for x in (tables, tables._replace(shift=shift)))
    for name in ("loglik", "emission", "log_jump", "log_mu", "log_alpha", "shift", "last_stay"):
        np.testing.assert_allclose(
            getattr(found, name), getattr(expected, name), rtol=1e-7, atol=1e-7, err_msg=name
        )
