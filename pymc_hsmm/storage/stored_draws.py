"""Do stored draws belong to a model? For the formats that keep no digest of their files.

The content is all that there is to go by, so damage that leaves plausible numbers goes unseen.
"""

import numpy as np

from pymc_hsmm._compat import group, group_names
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.symbolic.expressions import peek

_ROUNDING = 1e-6  # of a column's spread; other versions of a library may compute a design
# Parameters that other settings add. Any other unknown name may be a user's own Deterministic.
_OPTIONAL = {"alpha", "beta_hazard", "beta_z", "gamma", "slope", "rho", "nu", "corr", "size"}


def _recorded(fit: Fit) -> dict[str, np.ndarray]:
    groups = [name for name in ("observed_data", "constant_data") if name in group_names(fit.idata)]
    return {str(key): x.values for name in groups for key, x in group(fit.idata, name).items()}


def _require_own_data(fit: Fit) -> None:
    model, recorded = fit.model, _recorded(fit)
    own = {x.name: x for x in model.data_vars}
    own |= {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    observed = "observed_data" in group_names(fit.idata) and group(fit.idata, "observed_data")
    if other := {*(observed or ())} - {*own}:
        raise ValueError(f"it belongs to another fit, which observed `{min(other)}`.")
    for name in own.keys() & recorded.keys():
        found, expected = np.ravel(recorded[name]), peek(own[name]).ravel().astype(float)
        tolerance = _ROUNDING * np.nanstd(expected) if np.isfinite(expected).any() else 0
        same = found.shape == expected.shape and np.allclose(
            found, expected, rtol=1e-12, atol=tolerance, equal_nan=True
        )
        if not same:
            raise ValueError(f"it belongs to another fit, which had other values of `{name}`.")


def _require_no_hole(name: str, draws: np.ndarray, may_rest_at_start: bool) -> None:
    """A disk fills what it has lost with zeros, to which no continuous parameter ever returns."""
    zero = (draws == 0).reshape(*draws.shape[:2], -1)
    zero = zero[..., ~zero.all(axis=(0, 1))]  # such as the diagonal of `P`
    hole = (zero[:, 1:] & ~zero[:, :-1]).any()
    if hole or (zero.size and zero.all(axis=-1).any() and not may_rest_at_start):
        raise ValueError(f"some draws of `{name}` are overwritten with zeros.")


def require_own_draws(fit: Fit) -> None:
    """Raise unless the draws were made from the model's data, and are possible in it."""
    _require_own_data(fit)
    if other := _OPTIONAL & {*fit.posterior} - {*fit.model.named_vars}:
        raise ValueError(f"it belongs to another fit, which had the parameter `{min(other)}`.")
    tuned = group(fit.idata).attrs.get("tuning_steps", 0) > 0
    may_rest_at_start = not tuned or fit.stat("accepted") is not None  # as under `pm.Metropolis`
    for name, draws in fit.arrays.items():
        if not np.isfinite(draws).all():
            raise ValueError(f"some draws of `{name}` are not numbers.")
        _require_no_hole(name, draws, may_rest_at_start)
    if fit.paths is not None and not (0 <= fit.paths.min() <= fit.paths.max() < fit.n_states):
        raise ValueError(f"some draws of `{fit.name}` are no states.")
