"""Each emission family written twice: by its name for `build_model`, and from SciPy."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats


class Case(NamedTuple):
    """`law(**values)` is the SciPy distribution; each value is given for two states."""

    law: object
    values: dict
    zero: tuple = (0.0, 0.0)

    def of(self, state, **changed):
        return self.law(
            **{name: np.asarray(x)[state] for name, x in (self.values | changed).items()}
        )

    def draw(self, path, rng):
        y = self.of(path).rvs(size=len(path), random_state=rng)
        return y * (rng.random(len(path)) >= np.asarray(self.zero)[path])

    def logp(self, y, state, **changed):
        law, zero = self.of(state, **changed), np.asarray(changed.get("zero", self.zero))[state]
        with np.errstate(all="ignore"):
            if hasattr(law, "logpmf"):
                logp = np.log(zero * (y == 0) + (1 - zero) * law.pmf(y))
            else:
                logp = np.where(
                    (y == 0) & (zero > 0), np.log(zero), np.log1p(-zero) + law.logpdf(y)
                )
        return np.where(np.isnan(y), 0, logp)

    @property
    def truth(self):
        return self.values | ({"zero": self.zero} if any(self.zero) else {})


def _negbinomial(mu, size, **_):
    return stats.nbinom(size, size / (size + mu))


CASES = {
    "normal": Case(
        lambda mu, sigma2: stats.norm(mu, sigma2**0.5), {"mu": [0, 4], "sigma2": [0.5, 2]}
    ),
    "gamma": Case(
        lambda mu, sigma2, **_: stats.gamma(mu**2 / sigma2, scale=sigma2 / mu),
        {"mu": [1, 9], "sigma2": [0.4, 12]},
        (0.2, 0.05),
    ),
    "lognormal": Case(
        lambda mu, sigma2, **_: stats.lognorm(sigma2**0.5, scale=mu * np.exp(-sigma2 / 2)),
        {"mu": [1, 9], "sigma2": [0.3, 0.15]},
        (0.1, 0.3),
    ),
    "weibull": Case(
        lambda mu, shape, **_: stats.weibull_min(shape, scale=mu / special.gamma(1 + 1 / shape)),
        {"mu": [1, 9], "shape": [1.2, 3]},
        (0.2, 0.05),
    ),
    "beta": Case(
        lambda mu, kappa, **_: stats.beta(mu * kappa, (1 - mu) * kappa),
        {"mu": [0.2, 0.7], "kappa": [8, 20]},
    ),
    "poisson": Case(lambda mu, **_: stats.poisson(mu), {"mu": [2, 11]}),
    "zero_inflated_poisson": Case(lambda mu, **_: stats.poisson(mu), {"mu": [3, 14]}, (0.3, 0.1)),
    "negbinomial": Case(_negbinomial, {"mu": [2, 25], "size": [2, 6]}),
    "zero_inflated_negbinomial": Case(_negbinomial, {"mu": [5, 40], "size": [5, 6]}, (0.3, 0.1)),
    "bernoulli": Case(stats.bernoulli, {"p": [0.1, 0.85]}),
    "vonmises": Case(
        lambda mu, kappa: stats.vonmises(kappa, mu), {"mu": [0.3, np.pi], "kappa": [3, 1.5]}
    ),
}
