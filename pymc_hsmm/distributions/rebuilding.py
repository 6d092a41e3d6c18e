"""Copies of a distribution over another number of steps than its types allow."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType


def _new_generators(inputs: Sequence[Variable]) -> list[Variable]:
    return [
        pytensor.shared(np.random.default_rng()) if isinstance(x.type, RandomType) else x
        for x in inputs
    ]


def _custom_like(rv: TensorVariable, inputs: list[Variable], size: Sequence[Any]) -> TensorVariable:
    """PyMC's own resizing of a `CustomDist(dist=...)` goes back to its first parameters."""
    op = rv.owner.op
    if isinstance(inputs[0].type, pt.TensorType):
        inputs = [pt.as_tensor(list(size), dtype="int64"), *inputs[1:]]
    copies = {old: new.type() for old, new in zip(op.inner_inputs, inputs, strict=True)}
    for node in toposort(op.inner_outputs):
        made = node.op.make_node(*(copies.get(x, x) for x in node.inputs))
        copies.update(zip(node.outputs, made.outputs, strict=True))
    rebuilt = type(op)(
        inputs=[copies[x] for x in op.inner_inputs],
        outputs=[copies[x] for x in op.inner_outputs],
        extended_signature=op.extended_signature,
    )
    return rebuilt.make_node(*inputs).outputs[rv.index]


def distribution_like(
    rv: TensorVariable, inputs: Sequence[Variable], size: Sequence[Any]
) -> TensorVariable:
    """Return the distribution of `rv` with other inputs, and a batch of this `size`."""
    op, inputs = rv.owner.op, _new_generators(inputs)
    if isinstance(op, RandomVariable):
        return op.make_node(inputs[0], list(size), *inputs[2:]).outputs[1]
    if isinstance(op, CustomSymbolicDistRV):
        return _custom_like(rv, inputs, size)
    # PyMC knows how to resize each of its composite distributions from that one's inputs.
    unchecked = Apply(op, inputs, [output.type() for output in rv.owner.outputs])
    return change_dist_size(unchecked.outputs[rv.index], list(size))
