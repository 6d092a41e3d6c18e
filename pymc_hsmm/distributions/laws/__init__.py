"""From the user's `duration_dist` to a `Law`."""

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import GeometricRV
from pytensor.tensor.random.op import RandomVariable

from pymc_hsmm.distributions.discrete_gamma import DiscreteGammaRV
from pymc_hsmm.distributions.laws.base import Law
from pymc_hsmm.distributions.laws.formula import FormulaLaw
from pymc_hsmm.distributions.laws.tabulated import MASS_AT_ZERO, TabulatedLaw
from pymc_hsmm.distributions.rebuilding import distribution_like
from pymc_hsmm.distributions.zero_truncated import (
    ZeroTruncatedNegativeBinomialRV,
    ZeroTruncatedPoissonRV,
)
from pymc_hsmm.kernels.tables import GAMMA, NEGATIVE_BINOMIAL
from pymc_hsmm.symbolic.expressions import is_random, made_by, peek


def _log(x: TensorVariable) -> TensorVariable:
    x = x.owner.inputs[0] if made_by(x, ps.Exp) else pt.log(x)  # exp(800) must not overflow
    return pt.atleast_2d(x).astype("float64")


def _formula_params(dist: TensorVariable) -> list[TensorVariable] | None:
    op = dist.owner.op
    params = op.dist_params(dist.owner) if is_random(dist) and op.signature else []
    if isinstance(op, ZeroTruncatedPoissonRV):
        return [_log(params[0]), pt.constant(np.full((1, 1), np.inf))]
    if isinstance(op, GeometricRV):
        log_odds = pt.log1p(-params[0].astype("float64")) - pt.log(params[0].astype("float64"))
        return [pt.atleast_2d(log_odds), pt.constant(np.zeros((1, 1)))]
    shaped = isinstance(op, ZeroTruncatedNegativeBinomialRV | DiscreteGammaRV)
    if shaped and _log(params[1]).type.broadcastable[0]:
        return [_log(params[0]), _log(params[1])]
    return None


def _of_any_length(dist: TensorVariable, placeholders: dict[Variable, Variable]) -> TensorVariable:
    """Copy a distribution onto placeholders, whose rows then decide how many laws it holds.

    PyMC gives a composite distribution the size that it had when it was declared.
    """
    timed = [x for x in placeholders.values() if x.ndim > 1 and not x.type.broadcastable[0]]
    n_rows, copies = timed[0].shape[0] if timed else 1, dict(placeholders)
    for node in toposort([dist], blockers=placeholders):
        inputs = [copies.get(x, x) for x in node.inputs]
        draws = [x for x in node.outputs if is_random(x) and isinstance(x.type, pt.TensorType)]
        if not draws or (isinstance(node.op, RandomVariable) and rv_size_is_none(inputs[1])):
            copies.update(zip(node.outputs, node.op.make_node(*inputs).outputs, strict=True))
            continue
        size = peek(draws[0]).shape[: draws[0].ndim - node.op.ndim_supp]
        if dist.ndim == 2 and len(size) > 1 and size[0] > 1:
            size = (n_rows, *size[1:])
        copies[draws[0]] = distribution_like(draws[0], inputs, size)
    return copies[dist]


def read_law(dist: TensorVariable) -> tuple[Law, list[TensorVariable]]:
    """Split a `duration_dist` into a law and its parameters."""
    if not isinstance(dist, pt.TensorVariable) or dist.owner is None or dist.name is not None:
        raise TypeError("`duration_dist` must be an unnamed distribution, made with `.dist()`.")
    if dist.ndim > 2:
        raise ValueError(f"`duration_dist` must broadcast to (time, state), not {dist.ndim} axes.")
    if (known := _formula_params(dist)) is not None:
        return FormulaLaw(GAMMA if made_by(dist, DiscreteGammaRV) else NEGATIVE_BINOMIAL), known

    # The law is what lies between its own unnamed distributions and the output.
    own: set[TensorVariable] = set()
    for node in toposort([dist], blockers=[x for x in ancestors([dist]) if x.name]):
        if is_random(node.outputs[0]) or own.intersection(node.inputs):
            own.update(node.outputs)
    # A truncated count that PyMC draws by its inverse cdf has the type of a float.
    dtype = getattr(getattr(dist.owner.op, "base_rv_op", None), "dtype", dist.dtype)
    if dist not in own or not dtype.startswith(("int", "uint")):
        raise TypeError("`duration_dist` must be a discrete distribution, made with `.dist()`.")
    params = [
        x
        for x in ancestors([dist], blockers=[x for x in ancestors([dist]) if x not in own])
        if x not in own
        and isinstance(x.type, pt.TensorType)
        and not (isinstance(x, Constant) and (x.data.size == 1 or x.dtype.startswith("int")))
    ]
    placeholders = [
        pt.tensor(dtype=x.dtype, shape=[1 if flag else None for flag in x.type.broadcastable])
        if x.ndim > 1 or x.dtype.startswith("float")
        else x.type()
        for x in params
    ]
    template = _of_any_length(dist, dict(zip(params, placeholders, strict=True)))
    used = set(ancestors([template]))
    params = [x for x, own in zip(params, placeholders, strict=True) if own in used]
    law = TabulatedLaw(template, [x for x in placeholders if x in used])
    if (peek(law.log_pmf(params, pt.arange(-1, 1))) > -np.inf).any():
        raise ValueError(MASS_AT_ZERO)
    return law, params
