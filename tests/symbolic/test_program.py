"""A `Program` must give what PyTensor's own back end gives."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import compile as compile_function
from scipy import special

from pymc_hsmm.symbolic.program import Program

X, K = pt.matrix("x"), pt.vector("k", dtype="int16")
EXPRESSIONS = {
    "narrow integers": pt.log(K + 1) / K.sum() + K * 0.1 + (K * K).sum(),
    "shuffles": X[None, :, :, None].dimshuffle(2, "x", 1, 3) * 2,
    "reductions": X.max(axis=0) + X.sum() + (X > 0).any(axis=0) + (X > -9).all() + (X > 0).sum(),
    "look-ups": X[K] @ X.T + pt.ones_like(X[K, :1].sum(axis=1))[:, None],
    "fills": pt.zeros_like(X) + pt.full((X.shape[0], 4), K[0]) + X.reshape((4, 3)).T,
    "choices": pt.switch(K[:3, None], pt.softplus(300 * X), 1) * (X < 1) * pt.clip(X, 0, 1),
    "a failed check": pm.logp(pm.Normal.dist(0, X), 1.0),
    "a mixture": pm.logp(pm.ZeroInflatedPoisson.dist(0.3, pt.exp(X[0, 0])), K),
    "a gradient": pt.grad(pm.logp(pm.Gamma.dist(pt.exp(X[K]), 2), 1.5).sum(), X),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_equals_pytensor(name):
    output = EXPRESSIONS[name]
    values = np.random.default_rng(0).normal(size=(3, 4)), np.array([2, 0, 1, 1, 2], "int16")
    expected = compile_function([X, K], output, on_unused_input="ignore")(*values)
    [found] = Program([output])(dict(zip([X, K], values, strict=True)))
    assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_logsumexp_does_not_underflow():
    x = np.array([[-2000.0, -2001]])
    [found] = Program([pt.logsumexp(X, axis=1)])({X: x})
    np.testing.assert_allclose(found, special.logsumexp(x, axis=1))


def test_shared_data_are_read_afresh_and_results_are_the_callers_own():
    data = pytensor.shared(np.ones(2))
    program = Program([data * 2, pt.arange(3.0) + 1])
    program({})[1][:] = 0
    data.set_value(np.zeros(3))
    np.testing.assert_array_equal(program({}), [[0, 0, 0], [1, 2, 3]])
