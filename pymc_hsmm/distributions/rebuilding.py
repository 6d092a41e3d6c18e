"""Copies of a distribution over another number of steps than its types allow."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import collect_default_updates
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType


def _is_generator(x: Variable) -> bool:
    return isinstance(x.type, RandomType)


def _new_generators(inputs: Sequence[Variable]) -> list[Variable]:
    return [pytensor.shared(np.random.default_rng()) if _is_generator(x) else x for x in inputs]


def _custom_like(rv: TensorVariable, inputs: list[Variable], size: Sequence[Any]) -> TensorVariable:
    """PyMC's own resizing of a `CustomDist(dist=...)` goes back to its first parameters."""
    op = rv.owner.op
    outer = [pt.as_tensor(list(size), dtype="int64", ndim=1), *inputs[1:]]
    copies = {old: new.type() for old, new in zip(op.inner_inputs, outer, strict=True)}
    batch = [copies[op.inner_inputs[0]][axis] for axis in range(len(size))]
    for node in toposort([op.inner_outputs[rv.index]]):
        given = [copies.get(x, x) for x in node.inputs]
        draws = [x for x in node.outputs if isinstance(x.type, pt.TensorType)]
        if isinstance(node.op, SymbolicRandomVariable) and draws[0].ndim == rv.ndim:
            copies[draws[0]] = distribution_like(draws[0], given, batch)  # its types hold a length
        else:
            given = _new_generators(given)
            copies.update(zip(node.outputs, node.op.make_node(*given).outputs, strict=True))
    draw, params = copies[op.inner_outputs[rv.index]], [x for x in outer if not _is_generator(x)]
    inner = [copies[x] for x in op.inner_inputs if not _is_generator(x)]
    updates = collect_default_updates(inputs=inner, outputs=[draw])
    before, after = (re.sub(r",?\[rng\]", "", x) for x in op.extended_signature.split("->"))
    generators = ",[rng]" * len(updates)
    rebuilt = type(op)(
        inputs=[*inner, *updates],
        outputs=[draw, *updates.values()],
        extended_signature=f"{before}{generators}->{after}{generators}",
    )
    return rebuilt(*params, *updates)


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
