"""The user's own priors and fixed values, in place of the defaults."""

import ast
import inspect
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import ParameterValueError
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import DirichletRV
from pytensor.tensor.random.op import RandomVariable

from pymc_hsmm._compat import draw_from
from pymc_hsmm.distributions.direction import Direction
from pymc_hsmm.distributions.jump_matrix import JumpMatrix, JumpMatrixRV
from pymc_hsmm.families import family_of
from pymc_hsmm.families.block import REAL, Bounds
from pymc_hsmm.limits import MAX_PRIOR_SIZE, MAX_TERMS, require_at_most
from pymc_hsmm.symbolic.expressions import is_random, made_by, peek

# What text may name, and a results folder can hold.
_NAMES = """Beta Cauchy Dirichlet Exponential Gamma HalfCauchy HalfNormal HalfStudentT InverseGamma
Laplace LogNormal LogitNormal Normal StudentT TruncatedNormal Uniform VonMises Weibull"""
LAWS: dict[str, Any] = {name: getattr(pm, name) for name in _NAMES.split()} | {
    "JumpMatrix": JumpMatrix
}
_MALFORMED = (TypeError, ValueError, OverflowError, RecursionError, MemoryError)


def _parameters(law: Any) -> list[str]:
    """Name the parameters of a distribution; not what sets its size, which the model decides."""
    own = inspect.signature(law.dist).parameters.values()
    named = [x.name for x in own if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)]
    return [name for name in named if name not in ("n_states", "shape", "size")]


def _numbers(given: Sequence[Any]) -> list[np.ndarray]:
    """Return a prior's parameters as arrays, unless they would broadcast to a huge one."""
    arrays = [np.array(x, float) for x in given]
    shape = np.broadcast_shapes(*(x.shape for x in arrays))
    require_at_most(math.prod(shape), MAX_PRIOR_SIZE, "elements in a prior")
    require_at_most(max(shape, default=0), MAX_TERMS + 1, "entries along an axis of a prior")
    return arrays


def parsed(text: str) -> TensorVariable | np.ndarray:
    """Read "Normal(0, 5)", a number, or a list. Nothing in the text is run."""
    try:
        node = ast.parse(text.strip(), mode="eval").body
        if not isinstance(node, ast.Call):
            return np.array(ast.literal_eval(node), float)
        law = LAWS[ast.unparse(node.func)]
        known = _parameters(law)
        names = [*known[: len(node.args)], *(str(x.arg) for x in node.keywords)]
        given = [ast.literal_eval(x) for x in [*node.args, *(x.value for x in node.keywords)]]
        if len({*names} & {*known}) != len(given):
            raise ValueError(f"its parameters are {', '.join(known)}")
        return law.dist(**dict(zip(names, _numbers(given), strict=True)))
    except (*_MALFORMED, SyntaxError, KeyError) as error:
        raise ValueError(
            f"Cannot read the prior {text[:200]!r} ({error}). Give numbers, or as in Normal(0, 5) "
            f"or StudentT(nu=3, mu=0, sigma=5) one of {', '.join(LAWS)}."
        ) from None


def to_json(prior: Any) -> Any:
    """Return a prior as text or numbers; a distribution as its name and its Op's parameters."""
    if not isinstance(prior, TensorVariable):
        return prior if isinstance(prior, str) else np.asarray(prior, float).tolist()
    op = prior.owner.op
    if type(op).__name__ == "LogitNormal":  # PyMC makes a new type of Op for each
        return "LogitNormal({}, {})".format(*(x.tolist() for x in peek(prior.owner.inputs[1:3])))
    kinds = {getattr(law, "rv_type", None): name for name, law in LAWS.items()}
    name = kinds.get(type(op))
    if name is None:
        raise ValueError(f"Cannot store the prior {op}. Those that can be are {', '.join(LAWS)}.")
    return {"law": name, "params": [x.tolist() for x in peek(list(op.dist_params(prior.owner)))]}


def from_json(stored: Any) -> Any:
    """Undo `to_json`."""
    if not isinstance(stored, dict):
        return stored
    return _made(LAWS[stored["law"]].rv_op, _numbers(stored["params"]))


def _made(op: Any, params: Sequence[np.ndarray], size: tuple[int] | None = None) -> TensorVariable:
    """Apply a random Op, or the function that builds a composite one, to its own parameters."""
    constants = map(pt.constant, params)
    if isinstance(op, RandomVariable):
        return draw_from(op, *constants, rng=normalize_rng_param(None), size=size)[1]
    return op(*constants) if size is None else op(*constants, size=size)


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


def _labels(dims: Sequence[str], active: np.ndarray) -> list[str]:
    """Name each active element of a parameter by its coordinates."""
    coords = pm.modelcontext(None).coords
    return [
        ", ".join(str(coords[dim][i]) for dim, i in zip(dims, at, strict=True))
        for at in np.argwhere(active)
    ]


def _placed(
    name: str, free: TensorVariable, dims: Sequence[str], active: np.ndarray, otherwise: float
) -> TensorVariable:
    """Declare a parameter whose active elements are `free`."""
    place = np.where(active, active.cumsum().reshape(active.shape), 0)
    values = pt.concatenate([np.array([otherwise]), free])[place.ravel()].reshape(active.shape)
    return pm.Deterministic(name, values, dims=tuple(dims))


class Priors:
    """Declares parameters in the model in context, and remembers which it has seen."""

    def __init__(self, given: str | Mapping[str, Any]) -> None:
        self.given = dict(given) if isinstance(given, Mapping) else {}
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
        model = pm.modelcontext(None)
        self.names.append(name)
        shape = tuple(len(model.coords[dim]) for dim in dims)
        named = tuple(dims) or None
        prior = self.given.get(name, default)
        prior = parsed(prior) if isinstance(prior, str) else prior
        if not isinstance(prior, TensorVariable):
            values = self._fixed(name, prior, shape, bounds, default.owner.op.ndim_supp == 1)
            values = values if active is None else np.where(active, values, otherwise)
            return pm.Deterministic(name, pt.constant(values), dims=named)
        if prior is not default:
            _require_fitting(name, prior, default, shape, bounds)
            if made_by(prior, DirichletRV) and not (a := _concentrations(prior)).all():
                return self._with_zeros(name, a, dims)
        if active is None or active.all():
            own = {"default_transform": Direction()} if family_of(prior).circular else {}
            return model.register_rv(_sized(prior, shape), name, dims=named, **own)
        return self._partly(name, prior, dims, np.broadcast_to(active, shape), otherwise)

    @staticmethod
    def _fixed(name: str, given: Any, shape: tuple, bounds: Bounds, shares: bool) -> np.ndarray:
        try:
            values = np.array(given, float)
        except (TypeError, ValueError):
            raise ValueError(f"The prior of `{name}` must be a `.dist()` or numbers.") from None
        _require_shape(name, values.shape, shape)
        values = np.array(np.broadcast_to(values, shape))
        inside = np.isfinite(values) & (bounds[0] <= values) & (values <= bounds[1])
        if not inside.all() or (bounds[1] == np.inf and (values == bounds[0]).any()):
            raise ValueError(f"`{name}` lies within {bounds}, but is fixed at {given}.")
        if shares and not np.allclose(values.sum(axis=-1), 1):
            raise ValueError(f"`{name}` must sum to 1, but is fixed at {given}.")
        return values

    @staticmethod
    def _partly(
        name: str, prior: TensorVariable, dims: Sequence[str], active: np.ndarray, otherwise: float
    ) -> TensorVariable:
        model, op = pm.modelcontext(None), prior.owner.op
        if op.ndim_supp or any(map(is_random, ancestors(prior.owner.inputs))):
            raise ValueError(f"Only some elements of `{name}` are free, so give it a plain prior.")
        params = [
            np.broadcast_to(x, active.shape)[active]
            for x in peek(list(op.dist_params(prior.owner)))
        ]
        model.add_coord(f"{name}_term", _labels(dims, active))
        law = _made(getattr(op, "rv_op", op), params, (int(active.sum()),))
        free = model.register_rv(law, f"{name}_free", dims=(f"{name}_term",))
        return _placed(name, free, dims, active, otherwise)

    @staticmethod
    def _with_zeros(name: str, a: np.ndarray, dims: Sequence[str]) -> TensorVariable:
        """Declare probabilities of which some are 0, as their Dirichlet concentrations are."""
        if len(dims) > 1:
            raise ValueError(
                f"The prior of `{name}` has a concentration of 0. Give a small one, such as 0.01, "
                "or fix the probabilities with numbers."
            )
        active = a > 0
        if active.sum() == 1:
            return pm.Deterministic(name, pt.constant(active.astype(float)), dims=tuple(dims))
        pm.modelcontext(None).add_coord(f"{name}_term", _labels(dims, active))
        free = pm.Dirichlet(f"{name}_free", a[active], dims=(f"{name}_term",))
        return _placed(name, free, dims, active, 0.0)

    def require_all_used(self) -> None:
        """Raise if a prior was given for what the model does not have."""
        if unknown := [name for name in self.given if name not in self.names]:
            raise ValueError(f"`priors` names {unknown[0]!r}, but the parameters are {self.names}.")
