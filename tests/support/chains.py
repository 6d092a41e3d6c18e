"""Random chains, each written twice: as a `Reference`, and as the kernels' tables."""

import mpmath
import numpy as np

from oracles import Reference, log, zero_truncated
from pymc_hsmm.kernels.tables import as_tables


def case(
    seed, lengths, n_states=3, alpha=np.inf, rate=2.0, sharp=1.0, tabulated=False, **censoring
):
    """Return a random model twice: as a reference and as tables."""
    rng = np.random.default_rng(seed)
    n = sum(lengths)
    P = rng.dirichlet(np.ones(n_states), (n, n_states)) * (1 - np.eye(n_states))
    mu = rate * np.exp(rng.normal(0, 0.5, (n, n_states)))
    truth = np.repeat(rng.integers(n_states, size=n), int(rate) + 1)[:n]
    emission = (
        -0.5 * (sharp * (truth[:, None] - np.arange(n_states)) + rng.normal(size=(n, 1))) ** 2
    )
    reference = Reference(
        emission,
        rng.dirichlet(np.ones(n_states)),
        P / P.sum(-1, keepdims=True),
        zero_truncated(mu, alpha),
        lengths,
        **censoring,
    )
    return reference, tables_of(reference, mu, alpha, tabulated)


def tables_of(ref, mu, alpha, tabulated=False):
    n, states = ref.n_steps, range(ref.n_states)
    pmf = survival = np.zeros((0, 0, 0))
    if tabulated:
        pmf = np.array([[ref.stay(t, j, False, False) for j in states] for t in range(n)])
        survival = np.logaddexp.accumulate(pmf[..., ::-1], axis=-1)[..., ::-1]
        pmf, survival = pmf[..., :n], survival[..., :n]
    first = np.zeros((ref.n_states, n if ref.left_censored else 0))
    for begin, end in zip(ref.bounds, ref.bounds[1:] if ref.left_censored else [], strict=False):
        for j in states:
            first[j, begin:end] = ref.stay(begin, j, True, False)[: end - begin]
            first[j, end - 1] = ref.stay(begin, j, True, True)[end - begin - 1]
    return as_tables(
        ref.emission.T,
        log(ref.init),
        ref.log_jump,
        np.diff(ref.bounds),
        log(mu).T,
        np.log(np.broadcast_to(alpha, ref.n_states)),
        pmf,
        survival,
        first,
        ref.right_censored,
    )


def precise_law(mu, alpha):
    """log pmf and log survival for any rate, by a recurrence and high-precision tails."""
    with mpmath.workdps(60):
        mu, alpha = mpmath.mpf(mu), mpmath.mpf(alpha)
        poisson = mpmath.isinf(alpha)
        log_zero = -mu if poisson else -alpha * mpmath.log1p(mu / alpha)
        ratios = [mu / (d + 1) * (1 if poisson else (alpha + d) / (alpha + mu)) for d in range(60)]
        pmf = np.cumprod(ratios) * mpmath.exp(log_zero) / -mpmath.expm1(log_zero)

        def survival(d):
            if mu > d:
                return 1 - sum(pmf[: d - 1])
            if poisson:
                return mpmath.gammainc(d, 0, mu, regularized=True) / -mpmath.expm1(log_zero)
            tail = mpmath.betainc(d, alpha, 0, mu / (mu + alpha), regularized=True)
            return tail / -mpmath.expm1(log_zero)

        return np.array([float(mpmath.log(p)) for p in pmf]), [
            float(mpmath.log(survival(d))) for d in range(1, 61)
        ]
