"""Declare a ready-made model's parameters: free, fixed, partly fixed, or shared by the states.

A parameter always has its full dimensions. Unless each of its elements is a free variable of its
own, it is a Deterministic, and what is sampled has the name `<parameter>_free`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.truncated import TruncatedRV
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import DirichletRV

from pymc_hsmm.distributions.direction import Direction
from pymc_hsmm.distributions.jump_matrix import JumpMatrixRV, normalized
from pymc_hsmm.families import family_of
from pymc_hsmm.families.block import REAL, Bounds
from pymc_hsmm.models.priors import made, parsed
from pymc_hsmm.symbolic.expressions import is_random, made_by, peek

_NEVER_TIED = ("init", "P")


def _sized(dist: TensorVariable, shape: Sequence[Any]) -> TensorVariable:
    """Return a new variable of this law and shape."""
    if isinstance(dist.owner.op, JumpMatrixRV):
        return JumpMatrixRV.rv_op(*dist.owner.op.dist_params(dist.owner))
    return change_dist_size(dist, shape[: len(shape) - dist.owner.op.ndim_supp])


def _concentrations(dirichlet: TensorVariable) -> np.ndarray:
    return peek(dirichlet.owner.op.dist_params(dirichlet.owner)[0]).astype(float)


def _require_fitting(
    name: str, prior: TensorVariable, default: TensorVariable, shape: tuple, bounds: Bounds
) -> None:
    if not is_random(prior) or any(x.name and is_random(x) for x in ancestors([prior])):
        raise ValueError(f"The prior of `{name}` must be unnamed, as pm.Normal.dist(0, 5) is.")
    core = default.owner.op.ndim_supp
    if not prior.dtype.startswith("float") or (
        core and type(prior.owner.op) is not type(default.owner.op)
    ):
        kind = default.owner.op.name if core else "continuous"
        raise ValueError(f"`{name}` needs a {kind} prior, not {prior.owner.op.name}.")
    typical = peek(prior)
    _require_shape(name, typical.shape, shape)
    if made_by(prior, DirichletRV):
        a = _concentrations(prior)
        valid = (np.isfinite(a) & (a >= 0)).all() and a.any(axis=-1).all()
    else:
        try:
            valid = (peek(pm.logp(prior, typical, warn_rvs=False)) > -np.inf).all()
        except ParameterValueError:
            valid = np.False_
    if not valid:
        raise ValueError(
            f"The prior of `{name}` has an invalid parameter, such as a scale that is not positive."
        )
    for bound, away in zip(bounds, (-1e-12, 1e-12), strict=True):
        if np.isfinite(bound) and not prior.owner.op.ndim_supp:
            beyond = pm.logp(prior, np.full(typical.shape, bound + away), warn_rvs=False)
            if (peek(beyond) > -np.inf).any() or (np.sign(away) * (typical - bound) > 0).any():
                raise ValueError(f"`{name}` lies within {bounds}, but its prior does not.")


def _require_shape(name: str, given: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if len(given) > len(shape) or any(
        a not in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(f"`{name}` has shape {shape}, but `priors` gives it {given}.")


def _labels(dims: Sequence[str], chosen: np.ndarray) -> list[str]:
    """Name some elements of a parameter by their coordinates."""
    coords = pm.modelcontext(None).coords
    return [
        ", ".join(str(coords[dim][i]) for dim, i in zip(dims, at, strict=True))
        for at in np.argwhere(chosen)
    ]


def _register(name: str, prior: TensorVariable, dims: Sequence[str]) -> TensorVariable:
    own = {"default_transform": Direction()} if family_of(prior).circular else {}
    return pm.modelcontext(None).register_rv(prior, name, dims=tuple(dims) or None, **own)


def _some_elements(
    name: str, prior: TensorVariable, dims: Sequence[str], chosen: np.ndarray
) -> TensorVariable:
    """Declare a vector with the prior of the `chosen` elements."""
    op, size = prior.owner.op, (int(chosen.sum()),)
    if op.ndim_supp or any(map(is_random, ancestors(prior.owner.inputs))):
        raise ValueError(f"Only some elements of `{name}` are free, so give it a plain prior.")

    def own(x: TensorVariable) -> np.ndarray:
        return np.broadcast_to(peek(x), chosen.shape)[chosen]

    if isinstance(op, TruncatedRV):
        *params, lower, upper = (own(x) for x in prior.owner.inputs[2:] if hasattr(x, "dtype"))
        free = pm.Truncated.dist(made(op.base_rv_op, params, size), lower, upper, size=size)
    else:
        free = made(getattr(op, "rv_op", op), list(map(own, op.dist_params(prior.owner))), size)
    pm.modelcontext(None).add_coord(f"{name}_term", _labels(dims, chosen))
    return _register(f"{name}_free", free, [f"{name}_term"])


def _numbered(chosen: np.ndarray) -> np.ndarray:
    return chosen.cumsum().reshape(chosen.shape) - 1


def _placed(free: TensorVariable, place: np.ndarray, fixed: np.ndarray) -> TensorVariable:
    """Fill the NaN among the `fixed` values with the elements of `free` that `place` numbers."""
    constants, which = np.unique(fixed, return_inverse=True)
    constants = constants[~np.isnan(constants)]
    index = np.where(np.isnan(fixed), constants.size + place, which.reshape(fixed.shape))
    elements = free if free.ndim == 1 else free.ravel()
    elements = pt.concatenate([constants, elements]) if constants.size else elements
    return elements[index.ravel()].reshape(fixed.shape)


def _fixed_values(name: str, given: Any, shape: tuple[int, ...], bounds: Bounds) -> np.ndarray:
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise ValueError(f"The prior of `{name}` must be a `.dist()` or numbers.") from None
    _require_shape(name, values.shape, shape)
    numbers = values[~np.isnan(values)]
    inside = np.isfinite(numbers) & (bounds[0] <= numbers) & (numbers <= bounds[1])
    if not inside.all() or (bounds[1] == np.inf and (numbers == bounds[0]).any()):
        raise ValueError(f"`{name}` lies within {bounds}, but is fixed at {given}.")
    return np.array(np.broadcast_to(values, shape))


def _probabilities(
    name: str, prior: TensorVariable, dims: Sequence[str], fixed: np.ndarray
) -> TensorVariable:
    """Declare rows of probabilities whose NaN share what the `fixed` numbers leave.

    `prior` is a Dirichlet or a JumpMatrix. A concentration of 0 fixes its element at 0.
    """
    a = np.broadcast_to(_concentrations(prior), fixed.shape)
    fixed = np.where(np.isnan(fixed) & (a == 0), 0.0, fixed)
    free, rest = np.isnan(fixed), 1 - np.nansum(fixed, axis=-1, keepdims=True)
    n_free, endless = free.sum(axis=-1, keepdims=True), ~a.any(axis=-1, keepdims=True)
    if not np.where(n_free, rest > 1e-8, np.isclose(1 - rest, 1) | endless).all():
        raise ValueError(
            f"`{name}` must sum to 1, and leave some of that to any NaN, but is fixed at "
            f"{fixed.tolist()}."
        )
    fixed, free = np.where(free & (n_free == 1), rest, fixed), free & (n_free > 1)
    if not free.any():
        return pm.Deterministic(name, pt.constant(fixed), dims=tuple(dims))
    if made_by(prior, JumpMatrixRV) and np.isin(fixed[~free], [0, 1]).all():
        return _register(name, JumpMatrixRV.rv_op(pt.constant(a * (fixed != 0))), dims)
    pm.modelcontext(None).add_coord(f"{name}_term", _labels(dims, free))
    if one_row := free.any(axis=-1).sum() == 1:
        weights = pm.Dirichlet(f"{name}_free", a[free], dims=(f"{name}_term",))
    else:  # gamma variables over their sum are a Dirichlet, in rows of any length
        weights = pm.Gamma(f"{name}_free", a[free], 1.0, dims=(f"{name}_term",))
    shares = _placed(weights, _numbered(free), np.where(free, np.nan, 0.0))
    shares = shares if one_row else normalized(shares)
    if np.nansum(fixed):
        shares = np.nan_to_num(fixed) + rest * shares
    return pm.Deterministic(name, shares, dims=tuple(dims))


def _without_states(name: str, prior: TensorVariable, n_later: int) -> TensorVariable:
    """Return the prior of a tied parameter, which has `n_later` axes after that of the states."""
    if prior.ndim <= n_later:
        return prior
    raise ValueError(
        f"`{name}` is tied, so it needs one prior for all states, but `priors` gives it the "
        f"shape {peek(prior).shape}."
    )


class Parameters:
    """Declares parameters in the model in context, and remembers which it has seen."""

    def __init__(self, priors: str | Mapping[str, Any], tied: Sequence[str] = ()) -> None:
        self.given = dict(priors) if isinstance(priors, Mapping) else {}
        self.tied = tied
        self.names: list[str] = []

    def __call__(
        self,
        name: str,
        default: TensorVariable,
        dims: Sequence[str],
        bounds: Bounds = REAL,
        active: np.ndarray | None = None,
        otherwise: float = 0.0,
    ) -> TensorVariable:
        """Declare a parameter. Where it is not `active` it is `otherwise`, and is not sampled."""
        self.names.append(name)
        shape = tuple(len(pm.modelcontext(None).coords[dim]) for dim in dims)
        tied = name in self.tied and "state" in dims
        if tied and name in _NEVER_TIED:
            raise ValueError(
                f"`{name}` holds probabilities of the states, and cannot be tied. To make them "
                "equal, fix them with numbers in `priors`."
            )
        prior, fixed = self.given.get(name, default), np.full(shape, np.nan)
        prior = parsed(prior) if isinstance(prior, str) else prior
        if not isinstance(prior, TensorVariable):
            prior, fixed = default, _fixed_values(name, prior, shape, bounds)
        elif prior is not default:
            _require_fitting(name, prior, default, shape, bounds)
        if tied and not np.allclose(fixed, fixed[:1], 0, 0, equal_nan=True):
            raise ValueError(f"`{name}` is tied, but `priors` gives its states different values.")
        zeros = made_by(prior, DirichletRV) and not _concentrations(prior).all()
        if prior.owner.op.ndim_supp and (zeros or not np.isnan(fixed).all()):
            if not tied:
                return _probabilities(name, prior, dims, fixed)
            prior = _without_states(name, prior, len(dims) - 1)
            row = _probabilities(f"{name}_tied", prior, dims[1:], fixed[0])
            return pm.Deterministic(name, pt.broadcast_to(row, shape), dims=tuple(dims))
        fixed = fixed if active is None else np.where(active, fixed, otherwise)
        free = np.isnan(fixed)
        if not free.any():
            return pm.Deterministic(name, pt.constant(fixed), dims=tuple(dims) or None)
        if free.all() and not tied:
            return _register(name, _sized(prior, shape), dims)
        own_dims = dims
        if tied:  # the states are the first axis
            prior = _without_states(name, prior, len(dims) - 1)
            own_dims, free = dims[1:], np.array(free.any(axis=0))
        if free.all():
            sampled = _register(f"{name}_free", _sized(prior, free.shape), own_dims)
        else:
            sampled = _some_elements(name, prior, own_dims, free)
        return pm.Deterministic(name, _placed(sampled, _numbered(free), fixed), dims=tuple(dims))

    def require_all_used(self) -> None:
        """Raise if `priors` or `tied` names what the model does not have."""
        for argument, names in [("priors", self.given), ("tied", self.tied)]:
            if unknown := [name for name in names if name not in self.names]:
                raise ValueError(
                    f"`{argument}` names {unknown[0]!r}, but the parameters are {self.names}."
                )
