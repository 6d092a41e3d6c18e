"""The score of a sequence from a group that was not fitted: its own effects are integrated out."""

import numpy as np
import pytensor.tensor as pt
from scipy import optimize, stats
from scipy.special import logsumexp

from pymc_hsmm.errors import warn
from pymc_hsmm.graph.model_logp import Draw
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.symbolic.expressions import Interpreter

_SAMPLES = 1000
_FROM_PRIOR = 0.15  # the share of those, which bounds the weights
_WIDER = 1.3  # the variance of the others, against the Laplace approximation's
_FEWEST = 10  # effective samples


class _Effects:
    """A group's variables as one vector, on the scales on which they are Normal."""

    def __init__(self, fit: Fit) -> None:
        reading, self.fit = fit.reading, fit
        self.rvs = [rv for rv in reading.parameters if fit.dims([rv])[:1] == ["group"]]
        self.shapes = [fit.arrays[rv.name].shape[3:] for rv in self.rvs]
        self.vector = pt.dvector()
        pieces = pt.split(self.vector, [np.prod(n) for n in self.shapes], n_splits=len(self.rvs))
        pieces = pieces if isinstance(pieces, list) else [pieces]
        natural, moments = [], []
        for rv, piece, shape in zip(self.rvs, pieces, self.shapes, strict=True):
            transform, node = fit.model.rvs_to_transforms[rv], reading.detached(rv).owner
            natural.append(
                (piece if transform is None else transform.backward(piece)).reshape(shape)
            )
            params = node.op.dist_params(node)
            moments.append(pt.stack([pt.broadcast_to(x, (1, *shape)).ravel() for x in params]))
        self._natural = Interpreter(natural)
        self._moments = Interpreter([pt.concatenate(moments, axis=1)])

    def prior(self, values: Draw) -> np.ndarray:
        """Return the centre and the standard deviation of each effect."""
        return self._moments(self.fit.reading.bind(values))[0]

    def loglik(self, values: Draw, effects: np.ndarray) -> float:
        """Give every group these effects."""
        own = zip(self.rvs, self._natural({self.vector: effects}), strict=True)
        filled = {rv.name: np.broadcast_to(x, values[rv.name].shape) for rv, x in own}
        return self.fit.loglik(values | filled).sum()


def _likelihood_shape(effects: _Effects, values: Draw) -> tuple[np.ndarray, np.ndarray]:
    """Approximate the log-likelihood near the mode by b'z - z'Hz / 2, in prior sds. Return H, b."""
    centre, sd = effects.prior(values)

    def cost(z: np.ndarray) -> float:
        return min(z @ z / 2 - effects.loglik(values, centre + sd * z), 1e30)

    mode = optimize.minimize(cost, 0 * centre, method="L-BFGS-B", options={"maxiter": 60}).x
    hessian = optimize.approx_fprime(mode, lambda z: optimize.approx_fprime(z, cost, 1e-4), 1e-4)
    hessian = hessian.reshape(mode.size, mode.size)
    curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    precision = axes * np.maximum(curvature, 1) @ axes.T
    return precision - np.eye(mode.size), precision @ mode


def score_as_new_group(fit: Fit, max_draws: int | None) -> float:
    """Return the log predictive density of a fit's one sequence, by importance sampling."""
    effects, rng = _Effects(fit), np.random.default_rng(0)
    middle, unit = effects.prior(fit.mean())
    H, b = _likelihood_shape(effects, fit.mean())
    draws, weights = list(fit.draws(max_draws)), []
    for values in draws * -(-_SAMPLES // len(draws)):
        centre, sd = effects.prior(values)
        centre, sd = (centre - middle) / unit, sd / unit
        precision = H + np.diag(sd**-2)
        mean = np.linalg.solve(precision, b + centre * sd**-2)
        fitted = stats.multivariate_normal(
            mean, stats.Covariance.from_precision(precision / _WIDER)
        )
        from_prior = rng.random() < _FROM_PRIOR
        z = rng.normal(centre, sd) if from_prior else np.ravel(fitted.rvs(random_state=rng))
        prior = stats.norm.logpdf(z, centre, sd).sum()
        proposal = logsumexp([prior, fitted.logpdf(z)], b=[_FROM_PRIOR, 1 - _FROM_PRIOR])
        weights.append(effects.loglik(values, middle + unit * z) + prior - proposal)
    total = logsumexp(weights)
    if (effective := np.exp(2 * total - logsumexp(2 * np.array(weights)))) < _FEWEST:
        warn(f"A new group's score rests on about {effective:.0f} draws, and is probably too low.")
    return total - np.log(len(weights))
