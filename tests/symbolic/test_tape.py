"""Tapes against PyTensor's own evaluation and differentiation, and against SciPy."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import special

from oracles import finite_difference
from pymc_hsmm.kernels import tape as machine
from pymc_hsmm.symbolic.assembler import TapeError
from pymc_hsmm.symbolic.differentiable import Differentiable
from pymc_hsmm.symbolic.expressions import Interpreter
from pymc_hsmm.symbolic.program import Program
from pymc_hsmm.symbolic.tape import Tape

RNG = np.random.default_rng(0)
DESIGN, GROUP, COUNTS = RNG.normal(size=(150, 3)), RNG.integers(6, size=150), RNG.poisson(2, 150)
X, START = pt.vector("x", shape=(6,)), RNG.uniform(0.2, 0.9, 6)

KNOWN = {
    "arithmetic": lambda x: (x[0] - x[1:] * 3) / x[2] + x[3] ** 2 - x[4] ** x[:5] - 1 / x[1:],
    "functions": lambda x: pt.stack(
        [
            f(x)
            for f in (
                *(pt.exp, pt.log, pt.log1p, pt.expm1, pt.sqrt, pt.sin, pt.cos, pt.tanh, pt.arctan),
                *(pt.gammaln, pt.erf, pt.erfc, pt.erfcx, pt.i0, pt.sigmoid, pt.softplus, pt.log10),
            )
        ]
    ),
    "far out": lambda x: pt.stack([pt.erfcx(90 * x), pt.log(pt.i0(300 * x)), pt.gammaln(80 * x)]),
    "kinks": lambda x: abs(x - 0.5) + pt.maximum(x, x[::-1]) * pt.clip(x, 0.4, 0.7) + x.min(),
    "conditions": lambda x: pt.switch((x > 0.5) & ~(x >= 0.8) | pt.isnan(x), x, -x * (x <= 0.4)),
    "regression": lambda x: pt.exp(pt.dot(DESIGN, x.reshape((3, 2)))),
    "vector products": lambda x: pt.dot(DESIGN, x[:3]) + pt.dot(x, x) + pt.dot(x[3:], DESIGN.T),
    "groups": lambda x: pt.gammaln(x[GROUP] + COUNTS) * DESIGN[:, 0] + pt.log1p(x[GROUP] ** 2),
    "lags": lambda x: (lambda e: e[1:] - x[1] * e[:-1])(DESIGN[:, 0] - x[0]),
    "reductions": lambda x: (x[:3] * DESIGN).sum(axis=0) * x.prod() + (x[:3] + DESIGN).max(),
    "joins": lambda x: pt.concatenate([x.cumsum(), np.ones(2), pt.stack([x[0], 2.0])]),
    "assignments": lambda x: pt.zeros(9)[1:7].set(x)[np.array([0, 2])].inc(x[:2] ** 2),
    "softmax": lambda x: pm.math.softmax(x.reshape((2, 3)), axis=1) * pm.math.logsumexp(x),
    "a density": lambda x: pm.logp(pm.NegativeBinomial.dist(mu=x[GROUP], alpha=x[0]), COUNTS),
}
LEFT_TO_PYTENSOR = {
    "repeated increments": lambda x: pt.exp(pt.zeros(2)[np.arange(6) % 2].inc(x)),
    "matrices": lambda x: pt.linalg.cholesky(pt.outer(x[:3], x[:3]) + pt.eye(3)) * x[5],
    "tails": lambda x: pt.gammaincc(40 * x[:, None], 20 * x) + pt.betainc(x[0], 9 * x[1], x),
    "rare functions": lambda x: pt.log(pt.sinh(2 * x) + pt.arcsinh(x).sum()),
}


@pytest.mark.parametrize("name", [*KNOWN, *LEFT_TO_PYTENSOR])
def test_values_and_gradients(name):
    output = (KNOWN | LEFT_TO_PYTENSOR)[name](X)
    tape, truth = Tape([X], [output], [START], 1), Interpreter([output])
    assert bool(tape.calls) == (name in LEFT_TO_PYTENSOR) or name == "reductions"
    tape = cloudpickle.loads(cloudpickle.dumps(tape))
    for x in (START, START[::-1].copy()):  # a second call must find no trace of the first
        [found], [expected] = tape(x), truth({X: x})
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)
        weights = np.cos(np.arange(found.size)).reshape(found.shape)
        slope = finite_difference(lambda x, w=weights: (truth({X: x})[0] * w).sum(), x)
        np.testing.assert_allclose(tape.pull_back([weights])[0], slope, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("function", ["exp", "log", "log1p", "sqrt"])
def test_the_edges_of_the_range_are_numpys(function):
    values = np.r_[-np.inf, -800, -700, -1, -1e-20, 0, 1e-310, 1, 705, 800, 1e305, np.inf, np.nan]
    x = pt.vector("x")
    for array in (values, np.repeat(values, 16)):
        with np.errstate(all="ignore"):
            expected = getattr(np, function)(array)
        [found] = Tape([x], [getattr(pt, function)(x)], [array])(array)
        np.testing.assert_allclose(found, expected, rtol=1e-14)


def test_what_depends_on_the_group_alone_is_computed_once_for_each():
    code = Tape([X], [pt.gammaln(2 * X[GROUP]) * DESIGN[:, 0]], [START], 1).code
    assert code[code[:, 0] == machine.LGAMMA, 1].sum() == 6


def test_a_branch_that_is_not_taken_has_no_gradient():
    tape = Tape([X], [pt.switch(X > 0, pt.log(X), 0.0)], [START], 1)
    tape(np.array([2.0, 0, -1, 4, 0, 1]))
    np.testing.assert_array_equal(tape.pull_back([np.ones(6)])[0], [0.5, 0, 0, 0.25, 0, 1])


STABLE = {
    "log sigmoid": (lambda x: pt.log(pt.sigmoid(x)), special.log_expit),
    "its complement": (lambda x: pt.log1p(-pt.sigmoid(x)), lambda x: special.log_expit(-x)),
    "spelled out": (lambda x: pt.log(1 - 1 / (1 + pt.exp(-x))), lambda x: special.log_expit(-x)),
    "softplus": (lambda x: pt.log(1 + pt.exp(x)), lambda x: np.logaddexp(0, x)),
    "log exp": (lambda x: pt.log(pt.exp(x)), lambda x: x),
    "mixture": (lambda x: pt.log(pt.exp(x) + pt.exp(2 * x)), lambda x: np.logaddexp(x, 2 * x)),
    "logsumexp": (
        lambda x: pm.math.logsumexp(x[:, None] * [1, 2], axis=1),
        lambda x: np.logaddexp(x, 2 * x),
    ),
    "log erfc": (lambda x: pt.log(pt.erfc(x)), lambda x: special.log_ndtr(-x * 2**0.5) + np.log(2)),
}


@pytest.mark.parametrize("name", STABLE)
def test_tapes_and_programs_are_as_stable_as_compiled_code(name):
    (expression, truth), x = STABLE[name], np.array([-900, -40, -1, 0.5, 40, 900])
    output = expression(X)
    for [found] in (Tape([X], [output], [x])(x), Program([output])({X: x})):
        np.testing.assert_allclose(found, truth(x), rtol=1e-9, atol=1e-15)


def test_it_follows_data_that_are_set():
    data, index = pytensor.shared(np.ones(6)), pytensor.shared(np.arange(6))
    function = Differentiable([X], [(X[index] * data).sum()], 1)
    for scale, order in [(1, 1), (2, 1), (3, -1), (4, 1)]:
        data.set_value(scale * np.arange(6.0))
        index.set_value(np.arange(6)[::order].copy())
        assert function(START)[0] == pytest.approx(scale * START[::order] @ np.arange(6))
        np.testing.assert_allclose(function.pull_back([1.0])[0], scale * np.arange(6)[::order])
    assert isinstance(function.function, Tape)


def test_a_shape_that_follows_the_values_is_left_to_pytensor():
    output = (X[X > 0.5] ** 2).sum()
    with pytest.raises(TapeError, match="shape"):
        Tape([X], [output], [START], 1)
    function = Differentiable([X], [output], 1)
    for x in (START, 1 - START):
        assert function(x)[0] == pytest.approx((x[x > 0.5] ** 2).sum())
        np.testing.assert_allclose(function.pull_back([1.0])[0], 2 * x * (x > 0.5))


def test_an_operation_that_changes_its_shape_unannounced_is_an_error():
    large = wrap_py([pt.dvector], [pt.dvector])(lambda x: x[x > 0.5])
    x = pt.dvector("x")
    tape = Tape([x], [large(x).sum()], [np.ones(3)])
    with pytest.raises(ValueError, match="follows the parameters"):
        tape(np.zeros(3))
