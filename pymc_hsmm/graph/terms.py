"""Take a logp apart into the pieces that may each belong to one step."""

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Join, MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import All, Sum

from pymc_hsmm._compat import GATHERS
from pymc_hsmm.symbolic.expressions import made_by, value_ancestors


def _conditions(x: Variable) -> list[TensorVariable]:
    """Undo the `all` around the conditions of a check."""
    if made_by(x, All | MakeVector | DimShuffle | ScalarFromTensor | ps.Cast):
        return [part for inner in x.owner.inputs for part in _conditions(inner)]
    if made_by(x, Join) or (made_by(x, ps.AND) and x.ndim == 0):
        return [
            part for inner in x.owner.inputs if inner.ndim == x.ndim for part in _conditions(inner)
        ]
    return [pt.as_tensor(x)]


def without_checks(
    term: TensorVariable, path: TensorVariable
) -> tuple[TensorVariable, list[TensorVariable]]:
    """Return a logp without the parameter checks that read the path, and their conditions.

    PyMC rules out the whole variable if one element is invalid. A table must blame that
    element's step alone, since other paths may avoid it.
    """
    copies: dict[Variable, Variable] = {}
    conditions = []
    for node in toposort([term]):
        inputs = [copies.get(x, x) for x in node.inputs]
        if isinstance(node.op, CheckParameterValue) and path in value_ancestors(inputs[1:]):
            conditions += [part for x in inputs[1:] for part in _conditions(x)]
            copies[node.outputs[0]] = inputs[0]
        elif any(x in copies for x in node.inputs):
            copies.update(
                zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True)
            )
    return copies.get(term, term), conditions


def _unmasked(term: TensorVariable, path: TensorVariable) -> TensorVariable:
    """Rewrite `x[mask]`, whose length follows the path, as x with zeros outside the mask."""
    if not made_by(term, GATHERS) or len(term.owner.inputs) != 2:
        return term
    x, mask = term.owner.inputs
    if getattr(mask, "dtype", "") != "bool" or path not in value_ancestors([mask]):
        return term
    if x[mask].owner.op != term.owner.op:
        return term
    return pt.switch(pt.shape_padright(mask, x.ndim - mask.ndim), x, np.zeros((), x.dtype))


def summands(term: TensorVariable, path: TensorVariable) -> list[TensorVariable]:
    """Undo the summing in a Potential such as `0.5 * (a.sum() - b.sum())`."""
    inputs = term.owner.inputs if term.owner else []
    moving = [x for x in inputs if path in value_ancestors([x])]
    if made_by(term, Sum) or made_by(term, ps.Identity):
        return [x.astype(term.dtype) for x in summands(inputs[0], path)] if moving else [term]
    if term.ndim > 0 or not moving:
        return [_unmasked(term, path)]
    if made_by(term, CheckAndRaise):
        return [term.owner.op(part, *inputs[1:]) for part in summands(inputs[0], path)]
    if made_by(term, ps.Add):
        return [part for x in inputs for part in summands(x, path)]
    if made_by(term, ps.Sub):
        return summands(inputs[0], path) + [-part for part in summands(inputs[1], path)]
    scaled = made_by(term, ps.Mul | ps.Neg) or (made_by(term, ps.TrueDiv) and moving == inputs[:1])
    if scaled and len(moving) == 1:
        return [
            term.owner.op(*(part if x is moving[0] else x for x in inputs))
            for part in summands(moving[0], path)
        ]
    return [term]
