"""The user's own priors as text and as JSON."""

import ast
import inspect
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_hsmm._compat import draw_from
from pymc_hsmm.distributions.jump_matrix import JumpMatrix
from pymc_hsmm.limits import MAX_PRIOR_SIZE, MAX_TERMS, require_at_most
from pymc_hsmm.symbolic.expressions import peek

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
    """Read "Normal(0, 5)", a number, or a list that may hold nan. Nothing in the text is run."""
    try:
        node = ast.parse(text.strip(), mode="eval").body
        if not isinstance(node, ast.Call):
            return np.array(ast.literal_eval(re.sub(r"(?i)\bnan\b", "None", text.strip())), float)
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
    return made(LAWS[stored["law"]].rv_op, _numbers(stored["params"]))


def made(op: Any, params: Sequence[np.ndarray], size: tuple[int] | None = None) -> TensorVariable:
    """Apply a random Op, or the function that builds a composite one, to its own parameters."""
    constants = map(pt.constant, params)
    if isinstance(op, RandomVariable):
        return draw_from(op, *constants, rng=normalize_rng_param(None), size=size)[1]
    return op(*constants) if size is None else op(*constants, size=size)
