"""Residuals given the path: where each reading lies in its state's law, and their memory."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pytensor.tensor import TensorVariable
from scipy.special import ndtri

from pymc_hsmm.distributions.point_masses import PointMassRV
from pymc_hsmm.errors import UnsupportedModelError
from pymc_hsmm.families.base import Family
from pymc_hsmm.graph.evaluate import Function
from pymc_hsmm.graph.model_logp import Draw
from pymc_hsmm.graph.observations import Observation
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.provenance import SAMPLER, recorded
from pymc_hsmm.posterior.verdict import listed
from pymc_hsmm.screening.autocorrelation import within_stay_correlation
from pymc_hsmm.symbolic.expressions import made_by

MAX_CORRELATION = 0.1  # of residuals from step to step, where the series is long enough to tell

Sample = list[tuple[Draw, np.ndarray]]  # draws with their paths


def normal_scores(uniform: np.ndarray) -> np.ndarray:
    """Map probabilities to z, stopping at about 8 where a probability rounds to 1."""
    return ndtri(np.clip(uniform, 1e-15, 1 - 1e-15))


def cdf_of(family: Family, dist: TensorVariable, value: TensorVariable) -> TensorVariable:
    """Return P(y <= value), also of a censored variable."""
    if not made_by(dist, CensoredRV):
        return family.cdf(dist, value)
    inner, lower, upper = dist.owner.inputs
    return pt.switch(value < lower, 0, pt.switch(value >= upper, 1, family.cdf(inner, value)))


class Quantiles:
    """Where each observation lies in its distribution given a path; NaN where it is missing.

    A count, an exact zero or one, or a censored reading gets a random place within its own
    probability, the same for every draw.
    """

    def __init__(self, fit: Fit, observation: Observation, rng: np.random.Generator) -> None:
        self.name, self.values = fit.name, observation.values
        self.wrapped = observation.wrapped or observation.unseen is None
        dist, value = fit.reading.distribution(observation)
        whole = not dist.dtype.startswith("float")
        below = value - (pt.abs(value) * 1e-13 + 1e-300)
        try:
            if self.values.shape[:1] != (fit.n_steps,):
                raise NotImplementedError
            cdf = cdf_of(observation.family, dist, value)
        except NotImplementedError:
            raise UnsupportedModelError(
                f"Residuals of `{observation.name}` need one row per step and a univariate "
                "distribution that has a logcdf."
            ) from None
        seen = self.values[~np.isnan(self.values)]
        if whole or made_by(dist, CensoredRV | PointMassRV) or (seen.size and seen.min() == 0):
            share = rng.random(fit.reading.peek([value.shape])[0])
            if whole:
                cdf -= share * pt.exp(pm.logp(dist, value, warn_rvs=False))
            elif not observation.family.own_gaps:
                cdf -= share * (cdf - cdf_of(observation.family, dist, below))
        self.function = Function(fit.reading, [cdf])

    def __call__(self, values: Draw, path: np.ndarray) -> np.ndarray:
        cdf, seen = self.function(values | {self.name: path})[0], ~np.isnan(self.values)
        result = np.full(self.values.shape, np.nan)
        result[seen] = cdf[seen] if self.wrapped else cdf
        return result


def _against_autocorrelation(fit: Fit, observation: Observation, in_forecasts: bool) -> str:
    """List only what this variable's family offers."""
    remedies = ["aggregate to a coarser step"]
    responses = fit.description.responses if fit.description else ()
    if response := next((x for x in responses if x.name == observation.name), None):
        if response.family.has_location:
            remedies.append("give the emissions covariates with `mean`")
        if response.family.with_memory and not np.isfinite([response.lower, response.upper]).any():
            remedies.insert(0, response.family.with_memory)
    elif observation.declared.owner.op.name == "normal":
        remedies.insert(0, "use AutoregressiveNormal")
    tried = recorded(fit.idata, SAMPLER).get("options", {}).get("subsample") == "auto"
    if fit.stat("subsample") is not None and not (in_forecasts or tried):
        remedies.append('sample with subsample="auto"')
    text = listed(remedies, "or")
    return f"{text[0].upper()}{text[1:]}."


def residual_correlation(
    fit: Fit, sample: Sample, rng: np.random.Generator, in_forecasts: bool = False
) -> tuple[float, str]:
    """Return the largest lag-one correlation of residuals inside stays, and its remedy.

    With `in_forecasts`, the remedy leaves out what would mend the parameters' intervals alone.
    """
    psi, remedy = 0.0, ""
    for observation in fit.reading.observations:
        try:
            quantiles = Quantiles(fit, observation, rng)
            series = [
                normal_scores(quantiles(*pair)).reshape(fit.n_steps, -1) for pair in sample[::5]
            ]
        except UnsupportedModelError:
            series = [fit.reading.series([observation])] * len(sample[::5])
        pairs = zip(series, sample[::5], strict=True)
        found = [within_stay_correlation(z, path, fit.reading.lengths) for z, (_, path) in pairs]
        if np.mean(found) > psi:
            psi, remedy = (
                float(np.mean(found)),
                _against_autocorrelation(fit, observation, in_forecasts),
            )
    return psi, remedy


def is_correlated(fit: Fit, correlation: float) -> bool:
    """Tell whether a `residual_correlation` is more than chance, and enough to matter."""
    return bool(correlation >= max(MAX_CORRELATION, 4 / np.sqrt(fit.n_steps)))
