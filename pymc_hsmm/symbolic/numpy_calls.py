"""The NumPy function behind each common PyTensor operation, without the checks around it."""

import importlib
from collections.abc import Callable
from functools import partial, reduce
from operator import getitem
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Constant
from pytensor.scalar.math import Softplus
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Dot, Max, Sum
from pytensor.tensor.math import Any as AnyOp
from pytensor.tensor.shape import Reshape, Shape
from pytensor.tensor.subtensor import Subtensor, indices_from_subtensor

from pymc_hsmm._compat import GATHERS
from pymc_hsmm.symbolic.expressions import is_row_lookup

Call = Callable[..., Any]
_REDUCTIONS = {Sum: np.add, Max: np.maximum, All: np.logical_and, AnyOp: np.logical_or}


def _checked(value: np.ndarray, *conditions: np.ndarray) -> np.ndarray:
    """Fail as PyMC compiles it."""
    return value if all(conditions) else np.full(np.shape(value), -np.inf)


def _filled(like: np.ndarray, value: np.ndarray) -> np.ndarray:
    return value * np.ones(np.shape(like), bool)


def _allocated(value: np.ndarray, *shape: np.ndarray) -> np.ndarray:
    return np.full(tuple(map(int, shape)), value)


def _sliced(index: tuple, array: np.ndarray, *constants: Any) -> np.ndarray:
    return array[index]


def _shape(array: np.ndarray) -> np.ndarray:
    return np.array(np.shape(array), "int64")


def _in_pairs(function: Call, *arrays: np.ndarray) -> np.ndarray:
    return reduce(function, arrays)


def _shuffled(drop: tuple, order: tuple, index: tuple, array: np.ndarray) -> np.ndarray:
    return np.asarray(array).squeeze(drop).transpose(order)[index]


def _elementwise(node: Apply) -> Call | None:
    op, dtype = node.op.scalar_op, node.outputs[0].dtype
    if isinstance(op, ps.Second):
        return _filled
    if isinstance(op, ps.Cast | ps.Identity):
        return partial(np.asarray, dtype=dtype)
    if isinstance(op, Softplus) and dtype == "float64":
        return partial(np.logaddexp, 0.0)
    spec = getattr(op, "nfunc_spec", None)
    whole = isinstance(op, ps.Add | ps.Sub | ps.Mul) and {x.dtype for x in node.inputs} == {"int64"}
    if spec is None or not (whole or dtype in ("float64", "bool")):  # NumPy might take another type
        return None
    module, _, name = spec[0].rpartition(".")
    function = getattr(importlib.import_module(module or "numpy"), name)
    if len(node.inputs) == spec[1]:
        return function
    return partial(_in_pairs, function) if isinstance(op, ps.Add | ps.Mul) else None


def numpy_twin(node: Apply) -> Call | None:
    """Return a function of a node's inputs that gives its one output, if there is such."""
    op, [output] = node.op, node.outputs
    if isinstance(op, Elemwise):
        return _elementwise(node)
    if isinstance(op, DimShuffle):
        index = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        order = np.argsort(np.argsort(op.shuffle)).tolist()
        return partial(_shuffled, tuple(op.drop), tuple(order), (*index, ...))
    if type(op) in _REDUCTIONS and output.dtype in ("float64", "bool"):
        return partial(_REDUCTIONS[type(op)].reduce, axis=op.axis, dtype=output.dtype)
    if isinstance(op, GATHERS) and is_row_lookup(output):
        return getitem
    if isinstance(op, Subtensor) and all(isinstance(x, Constant) for x in node.inputs[1:]):
        constants = [x.data for x in node.inputs[1:]]
        return partial(_sliced, indices_from_subtensor(constants, op.idx_list))
    twins: dict[type, Call] = {
        CheckParameterValue: _checked,
        Alloc: _allocated,
        Dot: np.dot,
        Reshape: np.reshape,
        Shape: _shape,
    }
    return twins.get(type(op))
