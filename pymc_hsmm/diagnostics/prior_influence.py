"""How far each parameter's prior, and not the data, decides it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_hsmm.distributions.variance import VarianceRV, floor_of
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.parameters import scalars
from pymc_hsmm.symbolic.expressions import Interpreter, made_by, value_ancestors

_DRAWS = 1000
_ELEMENTWISE = (None, "log", "logodds", "interval")


def _slope_and_share(u: np.ndarray, logp: np.ndarray) -> np.ndarray:
    """Fit a parabola to the log prior, over the draws `u` in posterior standard deviations."""
    usable = np.isfinite(u) & np.isfinite(logp)
    if np.unique(u[usable]).size < 5:
        return np.zeros(2)
    z = (u[usable] - u[usable].mean()) / u[usable].std()
    _, slope, curvature = np.polynomial.polynomial.polyfit(z, logp[usable], 2)
    return np.array([abs(slope), -2 * curvature])


def _of(fit: Fit, rv: TensorVariable) -> np.ndarray:
    """Return the `shift`, `share` and `at_floor` of each element."""
    draws = fit.arrays[rv.name][:, fit.kept(_DRAWS)]
    draws = draws.reshape(-1, *draws.shape[2:])
    prior, transform = fit.reading.detached(rv), fit.model.rvs_to_transforms[rv]
    u = x = pt.constant(draws)
    jacobian = pt.zeros(draws.shape)
    if transform is not None:
        u = transform.forward(x, *prior.owner.inputs)
        jacobian = transform.log_jac_det(u, *prior.owner.inputs)
    logp = pm.logp(prior, x, warn_rvs=False)
    with np.errstate(all="ignore"):
        arrays = Interpreter([u, logp, logp + jacobian])({})
    u, *densities = (np.reshape(a, (len(draws), -1)).T for a in arrays)
    # A flat prior is steep on the log scale and the reverse, so both scales must blame it.
    found = np.min([list(map(_slope_and_share, u, each)) for each in densities], axis=0)
    floor = floor_of(rv) if made_by(rv, VarianceRV) else np.nan
    return np.column_stack([found, (np.median(draws, axis=0) < 1.15 * floor).ravel()])


def prior_influence(fit: Fit) -> pd.DataFrame:
    """Tabulate the parameters that have a prior of their own, apart from probabilities and angles.

    `shift` is how far the prior moves one, in posterior standard deviations, and `share` its part
    in the posterior precision. `at_floor` marks a variance that only its floor keeps from zero.
    """
    reading = fit.reading
    table = scalars(fit)[0].assign(shift=np.nan, share=np.nan, at_floor=np.nan)
    for rv in reading.parameters:
        rows = table["variable"] == rv.name
        transform = getattr(fit.model.rvs_to_transforms[rv], "name", None)
        pooled = "group" in fit.dims([rv]) or value_ancestors([reading.detached(rv)]) & {
            *reading.placeholders.values()
        }
        scalar = (
            rv.dtype.startswith("f") and not rv.owner.op.ndim_supp and transform in _ELEMENTWISE
        )
        if rows.any() and scalar and not pooled and rv.name not in fit.angles:
            table.loc[rows, ["shift", "share", "at_floor"]] = _of(fit, rv)
    return table.dropna(subset="shift")
