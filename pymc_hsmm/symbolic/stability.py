"""PyTensor's stabilising rewrites, for expressions that its compiler never sees.

PyMC writes `log(1 - sigmoid(x))` and leaves it to the compiler to make that `-softplus(x)`.
Rewriting a whole model takes seconds. So only the small pieces that can overflow or cancel are cut
out, rewritten and put back: each logarithm or quotient, with the arithmetic that leads to it from
an exponential.
"""

from collections.abc import Iterable

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_hsmm.symbolic.expressions import made_by, peek, substitute

_SATURATING = {"Exp", "Expm1", "Sigmoid", "Erf", "Erfc", "Softmax"}
_ARITHMETIC = {"Add", "Sub", "Mul", "TrueDiv", "Neg", "Reciprocal", "Sum", "DimShuffle"}

# The rewritten piece for each shape of piece, as (placeholders, expression).
_rewritten: dict[tuple[object, ...], tuple[list[Variable], Variable]] = {}


def _kind(x: Variable) -> str:
    op = x.owner.op if x.owner else None
    return type(getattr(op, "scalar_op", op)).__name__


def _scalar_constant(x: Variable) -> float | None:
    while made_by(x, DimShuffle):
        x = x.owner.inputs[0]
    return x.data.item() if isinstance(x, Constant) and x.data.size == 1 else None


def _is_at_risk(node: Apply, saturates: set[Variable]) -> bool:
    """A product of exponentials, such as a variance, cancels nothing, and has no rewrite."""
    [output, *_], kind = node.outputs, _kind(node.outputs[0])
    if kind in ("Log", "Log1p"):
        return node.inputs[0] in saturates
    if kind == "TrueDiv" and made_by(node.inputs[1], ps.Add):  # a sigmoid, spelled out
        terms = node.inputs[1].owner.inputs
        return any(made_by(x, ps.Exp) for x in terms) and 1 in map(_scalar_constant, terms)
    return made_by(output, ps.Sub) and _kind(node.inputs[1]) in ("Sigmoid", "Erf", "Erfc")


def _stable_piece(output: Variable, saturates: set[Variable]) -> Variable:
    leaves: dict[Variable, Variable] = {}

    def cut(x: Variable) -> tuple[object, Variable]:
        """Return a key for the piece that ends in x, and a copy of it on placeholders."""
        if (value := _scalar_constant(x)) is not None:
            return (value, x.type), pt.constant(peek(x))
        if x is not output and x not in saturates:
            shape = [1 if flag else None for flag in x.type.broadcastable]
            leaves.setdefault(x, pt.tensor(dtype=x.dtype, shape=shape))
            return (list(leaves).index(x), leaves[x].type), leaves[x]
        keys, inputs = zip(*map(cut, x.owner.inputs), strict=True)
        return (x.owner.op, *keys), x.owner.op(*inputs)

    key, piece = cut(output)
    if (key,) not in _rewritten:
        stable = rewrite_graph(piece, include=("canonicalize", "stabilize", "specialize"))
        _rewritten[key,] = list(leaves.values()), stable
    placeholders, stable = _rewritten[key,]
    [result] = substitute([stable], dict(zip(placeholders, leaves, strict=True)))
    if result.type.broadcastable != output.type.broadcastable:
        return output
    return result.astype(output.dtype)


def stabilised(outputs: Iterable[Variable]) -> list[Variable]:
    """Return the same expressions, in the forms in which PyTensor would evaluate them."""
    outputs = list(outputs)
    copies: dict[Variable, Variable] = {}
    saturates: set[Variable] = set()
    for old in toposort(outputs):
        node = old
        if any(x in copies for x in old.inputs):
            # The inner nodes of PyTensor 3 cannot be cloned.
            node = Apply(
                old.op, [copies.get(x, x) for x in old.inputs], [x.type() for x in old.outputs]
            )
            copies.update(zip(old.outputs, node.outputs, strict=True))
        result = node.outputs[0]
        if isinstance(node.op, Elemwise) and _is_at_risk(node, saturates):
            result = copies[old.outputs[0]] = _stable_piece(result, saturates)
        kind = _kind(result)
        if kind in _SATURATING or (
            kind in _ARITHMETIC and not saturates.isdisjoint(result.owner.inputs)
        ):
            saturates.add(result)
    return [copies.get(x, x) for x in outputs]
