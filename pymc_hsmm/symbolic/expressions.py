"""Small tools for PyTensor expressions."""

import contextlib
import gc
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, support_point
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape, Shape_i

from pymc_hsmm._compat import GATHERS

_UFUNCS: dict[type, np.ufunc] = {
    ps.Add: np.add, ps.Sub: np.subtract, ps.Mul: np.multiply, ps.TrueDiv: np.divide,
    ps.Neg: np.negative, ps.Exp: np.exp, ps.Log: np.log, ps.Sqrt: np.sqrt, ps.Pow: np.power,
    ps.LT: np.less, ps.GT: np.greater, ps.LE: np.less_equal, ps.GE: np.greater_equal,
    ps.EQ: np.equal,
}  # fmt: skip


def is_random(variable: Variable) -> bool:
    """Tell whether a variable is the output of a distribution."""
    return variable.owner is not None and isinstance(
        variable.owner.op, RandomVariable | SymbolicRandomVariable
    )


@contextlib.contextmanager
def quick_graphs() -> Iterator[None]:
    """Spare the work that building graphs wastes, which would be a third of a short fit.

    They are many small objects, which Python's collector keeps visiting. And PyTensor notes where
    each was made, which here is always our own code.
    """
    thresholds = gc.get_threshold()
    gc.set_threshold(thresholds[0] and max(thresholds[0], 100_000))
    try:
        with pytensor.config.change_flags(traceback__limit=0):
            yield
    finally:
        gc.set_threshold(*thresholds)


def made_by(variable: Variable, kind: Any) -> bool:
    """Tell whether a variable comes from this kind of Op, or of elementwise scalar Op."""
    op = variable.owner.op if variable.owner else None
    return isinstance(op, kind) or (isinstance(op, Elemwise) and isinstance(op.scalar_op, kind))


def value_ancestors(
    outputs: Sequence[Variable], blockers: Sequence[Variable] = ()
) -> set[Variable]:
    """Return the variables whose values, not just shapes, reach the outputs."""
    shapes = [x for x in ancestors(outputs) if made_by(x, Shape | Shape_i)]
    return set(ancestors(outputs, [*shapes, *blockers]))


def substitute(
    outputs: Iterable[Variable], replacements: Mapping[Variable, Variable]
) -> list[TensorVariable]:
    """Copy the part of a graph that lies downstream of the replaced variables."""
    outputs, copies = list(outputs), dict(replacements)
    for node in toposort(outputs, blockers=list(replacements)):
        if any(x in copies for x in node.inputs):
            copy = node.clone_with_new_inputs([copies.get(x, x) for x in node.inputs])
            for old, new in zip(node.outputs, copy.outputs, strict=True):
                copies.setdefault(old, new)
    return [copies.get(x, x) for x in outputs]


def leaf_value(x: Variable) -> Any:
    """Return what a constant or a shared variable holds."""
    return x.get_value(borrow=True) if isinstance(x, SharedVariable) else x.data


def perform(node: Apply, inputs: list[Any]) -> list[Any]:
    """Apply one node to arrays, without compiling it."""
    if isinstance(node.op, OpFromGraph):
        given = dict(zip(node.op.inner_inputs, inputs, strict=True))
        return Interpreter(node.op.inner_outputs)(given)
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    if isinstance(node.op, Elemwise):
        ufunc = _UFUNCS.get(type(node.op.scalar_op))
        if ufunc and ufunc.nin == len(inputs) and any(x.dtype == "float64" for x in node.inputs):
            with np.errstate(all="ignore"):  # the same call, without the wrapping
                return [np.asarray(ufunc(*inputs), node.outputs[0].dtype)]
        node.op.prepare_node(node, None, None, "py")
    with np.errstate(all="ignore"):
        node.op.perform(node, inputs, storage)
    return [cell[0] for cell in storage]


class Interpreter:
    """Evaluates expressions node by node, as they stand. For a few calls, nothing is quicker."""

    def __init__(self, outputs: Iterable[Variable]) -> None:
        self.outputs = list(outputs)
        self.nodes = list(toposort(self.outputs))

    def __call__(self, inputs: Mapping[Variable, Any]) -> list[Any]:
        values = dict(inputs)

        def value(x: Variable) -> Any:
            return values[x] if x in values else leaf_value(x)

        for node in self.nodes:
            found = self.run(node, [value(x) for x in node.inputs])
            values.update(zip(node.outputs, found, strict=True))
        return [value(x) for x in self.outputs]

    @staticmethod
    def run(node: Apply, arrays: list[Any]) -> list[Any]:
        """Apply one node. A parameter check fails as PyMC compiles it."""
        if isinstance(node.op, CheckParameterValue):
            return [np.where(all(arrays[1:]), arrays[0], -np.inf)]
        return perform(node, arrays)


@lru_cache(maxsize=64)
def _support_expression(rv: TensorVariable, *inputs: Variable) -> TensorVariable:
    """A chain's takes a twentieth of a second to build. The `inputs` are only part of the key."""
    return support_point(rv)


class Typical:
    """Evaluates expressions with random variables at their support points, and remembers."""

    def __init__(self) -> None:
        self.values: dict[Variable, Any] = {}

    def __call__(self, x: Variable) -> Any:
        values = self.values
        if x not in values and is_random(x) and isinstance(x.type, pt.TensorType):
            values[x] = self._support_point(x)
        elif x not in values and x.owner is None:
            values[x] = leaf_value(x)
        elif x not in values:
            done = [*values, *filter(is_random, ancestors([x], blockers=values))]
            for node in toposort([x], blockers=done):
                results = perform(node, [self(part) for part in node.inputs])
                values.update(zip(node.outputs, results, strict=True))
        return values[x]

    def _support_point(self, rv: TensorVariable) -> np.ndarray:
        try:
            point = _support_expression(rv, *rv.owner.inputs)
        except (NotImplementedError, AttributeError):  # PyMC's, of a Mixture in a CustomDist
            point = rv
        if rv in ancestors([point]):  # a draw stands in, as for the shape in `zeros_like(rv)`
            self.values[rv] = perform(rv.owner, [self(x) for x in rv.owner.inputs])[rv.index]
        return np.asarray(self(point), rv.dtype)


def peek(expression: Any) -> Any:
    """Evaluate an expression, or a list of them, with random variables at their support points."""
    value = Typical()
    if isinstance(expression, list):
        return [np.array(value(pt.as_tensor(x))) for x in expression]
    return np.array(value(pt.as_tensor(expression)))


def stored_value(variable: Variable) -> Any:
    """Return the array behind a constant or `pm.Data`, or None for anything else."""
    if not isinstance(variable.type, pt.TensorType):
        return None
    if isinstance(variable, SharedVariable):
        return variable.get_value(borrow=True)
    return variable.data if isinstance(variable, Constant) else None


def require_finite_data(outputs: Iterable[Any], role: str, blockers: Iterable[Any] = ()) -> None:
    """Raise, naming row and column, if a data array behind these expressions holds a NaN."""
    for variable in ancestors(list(outputs), blockers=list(blockers)):
        value = stored_value(variable)
        if value is not None and value.ndim > 0 and np.isnan(value).any():
            row, *rest = np.argwhere(np.isnan(value))[0]
            place = f"row {row}" + (f", column {rest[0]}" if rest else "")
            name = f"`{variable.name}`" if variable.name else "A covariate"
            raise ValueError(f"{name} in {role} is NaN at {place}. Fill the gap, or split there.")


def require(value: TensorVariable, condition: Any, message: str) -> TensorVariable:
    """Return `value`, raising ValueError when it is evaluated unless `condition` holds."""
    return CheckAndRaise(ValueError, message)(value, pt.all(condition))


def safe_log(probability: Any) -> Any:
    """Take a logarithm whose gradient at 0 is 0 rather than NaN."""
    zero = pt.eq(probability, 0)
    return pt.switch(zero, -np.inf, pt.log(pt.switch(zero, 1.0, probability)))


def is_row_lookup(x: Any) -> bool:
    """Tell whether x is `table[index]`, with a vector of integers."""
    table, *indices = x.owner.inputs
    return [(getattr(i, "ndim", 0), getattr(i, "dtype", "")[:3]) for i in indices] == [
        (1, "int")
    ] and table[indices[0]].owner.op == x.owner.op


def take_rows(x: Any, rows: Any, axis: int = 0) -> Any:
    """Index an axis as early in the graph as possible; a broadcast axis stays as it is.

    A path needs rates at its few starts only, and Metropolis asks twice per coefficient.
    """
    done: dict[tuple[Any, int], Any] = {}

    def take(x: Any, axis: int) -> Any:
        if (x, axis) not in done:
            done[x, axis] = x if x.type.broadcastable[axis] else push(x, axis)
        return done[x, axis]

    def push(x: Any, axis: int) -> Any:
        op, inputs = (x.owner.op, x.owner.inputs) if x.owner else (None, [])
        if isinstance(op, Elemwise) and len(x.owner.outputs) == 1:
            return op(*(take(part, axis) for part in inputs))
        if isinstance(op, DimShuffle):
            return op(take(inputs[0], op.new_order[axis]))
        if isinstance(op, CheckAndRaise):
            return op(take(inputs[0], axis), *inputs[1:])
        if isinstance(op, Dot) and x.ndim == 2:
            return op(*(take(part, axis) if i == axis else part for i, part in enumerate(inputs)))
        if isinstance(op, Alloc):
            shape = [rows.shape[0] if i == axis else n for i, n in enumerate(inputs[1:])]
            return pt.alloc(take(pt.atleast_Nd(inputs[0], n=x.ndim), axis), *shape)
        if isinstance(op, Sum) and op.axis is not None and axis < min(op.axis):
            return op(take(inputs[0], axis))
        if isinstance(op, GATHERS) and axis == 0 and is_row_lookup(x):
            return inputs[0][take(inputs[1], 0)]
        return x[(slice(None),) * axis + (rows,)]

    return take(x, axis)
