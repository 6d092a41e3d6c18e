"""PyTensor's operations in terms of the instructions of a tape."""

import copy
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, ExtractDiag, Join, MakeVector
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_hsmm._compat import GATHERS
from pymc_hsmm.kernels import tape as machine
from pymc_hsmm.kernels.support.simd import LANES
from pymc_hsmm.symbolic.assembler import Array, Assembler, Cells, like, raw
from pymc_hsmm.symbolic.expressions import perform

_INSTRUCTIONS = {
    "Exp": machine.EXP, "Log": machine.LOG, "Log1p": machine.LOG1P, "Sqrt": machine.SQRT,
    "Expm1": machine.EXPM1, "Sin": machine.SIN, "Cos": machine.COS, "ArcTan2": machine.ARCTAN2,
    "Tanh": machine.TANH, "GammaLn": machine.LGAMMA, "Erf": machine.ERF, "Erfc": machine.ERFC,
    "Erfcx": machine.ERFCX, "I0": machine.I0, "LT": machine.LESS, "EQ": machine.EQUAL,
}  # fmt: skip
_SAME = ("Identity", "TensorFromScalar", "ScalarFromTensor", "DeepCopyOp")
_LOGICAL = ("AND", "OR", "Invert")  # on whole numbers these act bit by bit


def _is(x: Array, value: float) -> bool:
    return not isinstance(x, Cells) and bool(np.all(np.equal(x, value)))


def _widened(x: Array, *others: Array) -> Array:
    return like(x, np.broadcast_arrays(raw(x), *map(raw, others))[0])


def _rearranged(x: Array, move: Callable[..., np.ndarray], *arguments: Any) -> Array:
    return like(x, move(raw(x), *arguments))


class Lowering(Assembler):
    """Knows the common operations. `lower` returns None for any other."""

    def _binary(self, op: int, neutral: float, a: Array, b: Array) -> Array:
        if _is(b, neutral):
            return _widened(a, b)
        if _is(a, neutral) and op in (machine.ADD, machine.MULTIPLY):
            return _widened(b, a)
        return self.apply(op, a, b)

    def add(self, a: Array, b: Array) -> Array:
        return self._binary(machine.ADD, 0, a, b)

    def subtract(self, a: Array, b: Array) -> Array:
        return self._binary(machine.SUBTRACT, 0, a, b)

    def multiply(self, a: Array, b: Array) -> Array:
        return self._binary(machine.MULTIPLY, 1, a, b)

    def divide(self, a: Array, b: Array) -> Array:
        return self._binary(machine.DIVIDE, 1, a, b)

    def less(self, a: Array, b: Array) -> Array:
        return self.apply(machine.LESS, a, b)

    def equal(self, a: Array, b: Array) -> Array:
        return self.apply(machine.EQUAL, a, b)

    def select(self, condition: Array, a: Array, b: Array) -> Array:
        if isinstance(condition, Cells):
            return self.apply(machine.SELECT, a, b, condition)
        if np.all(condition) or not np.any(condition):
            return _widened(a if np.all(condition) else b, condition, a, b)
        return self._joined(partial(np.where, condition), a, b)

    def _joined(self, join: Callable[..., Any], *parts: Array) -> Cells:
        active = any(isinstance(x, Cells) and x.active for x in parts)
        return Cells(np.asarray(join(*map(self.addresses, parts))), active)

    def maximum(self, a: Array, b: Array) -> Array:
        return self.select(self.less(a, b), b, a)

    def minimum(self, a: Array, b: Array) -> Array:
        return self.select(self.less(b, a), b, a)

    def negative(self, x: Array) -> Array:
        return self.multiply(x, -1.0)

    def power(self, x: Array, exponent: Array) -> Array:
        if _is(exponent, 2):
            return _widened(self.multiply(x, x), exponent)
        return self._binary(machine.POWER, 1, x, exponent)

    def softplus(self, x: Array) -> Array:
        below, minus = self.less(x, 0.0), self.negative(x)
        small = self.apply(machine.EXP, self.select(below, x, minus))
        return self.add(self.select(below, 0.0, x), self.apply(machine.LOG1P, small))

    def log1mexp(self, x: Array) -> Array:
        far = self.apply(machine.LOG1P, self.negative(self.apply(machine.EXP, x)))
        near = self.apply(machine.LOG, self.negative(self.apply(machine.EXPM1, x)))
        return self.select(self.less(x, -np.log(2)), far, near)

    def _times_log(self, log: int, x: Array, y: Array) -> Array:
        zero = self.equal(x, 0.0) if isinstance(x, Cells) else np.equal(x, 0)
        return self.select(zero, 0.0, self.multiply(x, self.apply(log, y)))

    def _elementwise(self, name: str) -> Callable[..., Array] | None:
        if name in _INSTRUCTIONS:
            return partial(self.apply, _INSTRUCTIONS[name])
        exp = partial(self.apply, machine.EXP)
        composed: dict[str, Callable[..., Array]] = {
            "Add": lambda *terms: reduce(self.add, terms),
            "Mul": lambda *factors: reduce(self.multiply, factors),
            "Sub": self.subtract,
            "TrueDiv": self.divide,
            "Neg": self.negative,
            "Reciprocal": partial(self.divide, 1.0),
            "Sqr": lambda x: self.multiply(x, x),
            "Pow": self.power,
            "Abs": lambda x: self.maximum(x, self.negative(x)),
            "Sign": lambda x: self.subtract(self.less(0.0, x), self.less(x, 0.0)),
            "Maximum": self.maximum,
            "Minimum": self.minimum,
            "Clip": lambda x, low, high: self.minimum(self.maximum(x, low), high),
            "Switch": self.select,
            "Second": lambda shaped, x: _widened(x, shaped),
            "GT": lambda a, b: self.less(b, a),
            "LE": lambda a, b: self.add(self.less(a, b), self.equal(a, b)),
            "GE": lambda a, b: self.add(self.less(b, a), self.equal(a, b)),
            "NEQ": lambda a, b: self.subtract(1.0, self.equal(a, b)),
            "AND": lambda *flags: reduce(self.multiply, flags),
            "OR": lambda a, b: self.select(a, 1.0, b),
            "Invert": partial(self.subtract, 1.0),
            "IsNan": lambda x: self.subtract(1.0, self.equal(x, x)),
            "IsInf": lambda x: self.add(self.equal(x, np.inf), self.equal(x, -np.inf)),
            "Sigmoid": lambda x: self.divide(1.0, self.add(1.0, exp(self.negative(x)))),
            "Softplus": self.softplus,
            "Log1mexp": self.log1mexp,
            "ArcTan": lambda x: self.apply(machine.ARCTAN2, x, 1.0),
            "Log10": lambda x: self.divide(self.apply(machine.LOG, x), np.log(10)),
            "Log2": lambda x: self.divide(self.apply(machine.LOG, x), np.log(2)),
            "XLogY": partial(self._times_log, machine.LOG),
            "XLog1PY": partial(self._times_log, machine.LOG1P),
        }
        return composed.get(name.removeprefix("Scalar"))

    def _scalar(self, op: Any, node: Apply, inputs: Sequence[Any]) -> Array | None:
        name, dtype = type(op).__name__, np.dtype(node.outputs[0].dtype)
        if name == "Cast" and dtype.kind == "b":
            return self.subtract(1.0, self.equal(inputs[0], 0.0))
        if name == "Cast":
            exact = dtype.kind == "f" or np.can_cast(node.inputs[0].dtype, dtype)
            return inputs[0] if exact else None
        if name in _SAME:
            return inputs[0]
        if (name in _LOGICAL and dtype.kind != "b") or (name == "Add" and dtype.kind == "b"):
            return None
        function = self._elementwise(name)
        return function(*inputs) if function else None

    def _reduced(self, name: str, x: Cells, axes: Any) -> Array | None:
        axes = range(len(x.shape)) if axes is None else np.atleast_1d(axes).astype(int).tolist()
        moved = np.moveaxis(x.address, list(axes), list(range(-len(axes), 0)))
        kept = moved.shape[: moved.ndim - len(axes)]
        rows = moved.reshape(*kept, int(np.prod(moved.shape[len(kept) :])))
        if name in ("AND", "OR") and not kept:
            rows = np.unique(rows)
        if rows.shape[-1] == 0:
            neutral = {"Add": 0.0, "OR": 0.0, "Mul": 1.0, "AND": 1.0}.get(name)
            return None if neutral is None else np.full(kept, neutral)
        result: Array = Cells(rows, x.active)
        if name == "Add":
            return self.total(result)
        if name in ("AND", "OR"):
            n_zeros = self.total(self.equal(result, 0.0))
            return self.equal(n_zeros, 0.0) if name == "AND" else self.less(n_zeros, rows.shape[-1])
        if (combine := self._elementwise(name)) is None or rows.shape[-1] > LANES**2:
            return None
        columns: list[Array] = [Cells(rows[..., k], x.active) for k in range(rows.shape[-1])]
        return reduce(combine, columns)

    def _softmax(self, x: Cells, axis: Any, log: bool) -> Array | None:
        def reduced(name: str, x: Any) -> Any:
            found = self._reduced(name, x, axis)
            return found if axis is None or not found else _rearranged(found, np.expand_dims, axis)

        if (top := reduced("Maximum", x)) is None:
            return None
        below = self.subtract(x, top)
        raised = self.apply(machine.EXP, below)
        total = reduced("Add", raised)
        return (
            self.subtract(below, self.apply(machine.LOG, total))
            if log
            else self.divide(raised, total)
        )

    def _dot(self, a: Array, b: Array) -> Array:
        if raw(b).ndim == 2:
            a = _rearranged(a, np.expand_dims, -2) if raw(a).ndim == 2 else a
            b = _rearranged(b, np.transpose)
        return self.total(self.multiply(a, b))

    def _running(self, x: Cells, op: CumOp) -> Array | None:
        rows = x.address.ravel() if op.axis is None else np.moveaxis(x.address, op.axis, 0)
        if not 0 < len(rows) <= LANES**2:
            return None
        results: list[Array] = [Cells(np.asarray(rows[0]), x.active)]
        for row in rows[1:]:
            combine = self.add if op.mode == "add" else self.multiply
            results.append(combine(results[-1], Cells(np.asarray(row), x.active)))
        return self._joined(lambda *parts: np.stack(parts, op.axis or 0), *results)

    def _assigned(self, node: Apply, x: Array, y: Array, indices: list[Any]) -> Array | None:
        """Follow `x[indices].set(y)`, or `.inc(y)` unless an element is increased twice."""

        def run(sets: bool, whole: np.ndarray, part: np.ndarray) -> np.ndarray:
            op = copy.copy(node.op)
            op.set_instead_of_inc = sets
            return perform(
                Apply(op, node.inputs, [node.outputs[0].type()]), [whole, part, *indices]
            )[0]

        if node.op.set_instead_of_inc:
            return self._joined(partial(run, True), x, y)
        zeros = np.zeros(raw(x).shape)
        if run(False, zeros, np.ones(raw(y).shape)).max(initial=0) > 1:
            return None
        return self.add(x, self._joined(partial(run, True), zeros, y))

    def lower(self, node: Apply, inputs: list[Any]) -> Any:
        """Return the output of a node that has one, and some input that varies."""
        op, name, (first, *others) = node.op, type(node.op).__name__, inputs
        rest_is_constant = not any(isinstance(x, Cells) for x in others)
        if isinstance(op, Elemwise):
            return self._scalar(op.scalar_op, node, inputs)
        if isinstance(op, Shape | Shape_i):
            return perform(node, [first.address])[0]
        if isinstance(op, CheckAndRaise):
            if not isinstance(op, CheckParameterValue):  # it raises, which a tape cannot
                return first if rest_is_constant and all(others) else None
            return self.select(reduce(self._both, [1.0, *others]), first, -np.inf)
        if name in _SAME or isinstance(op, SpecifyShape | TypeCastingOp):
            return first
        if isinstance(op, (*GATHERS, DimShuffle, Reshape, ExtractDiag)) and rest_is_constant:
            return like(first, perform(node, [first.address, *others])[0])
        if isinstance(op, Alloc) and rest_is_constant:
            return _rearranged(first, np.broadcast_to, tuple(map(int, others)))
        if isinstance(op, MakeVector):
            return self._joined(lambda *parts: np.stack(parts), *inputs)
        if isinstance(op, Join):
            axis, parts = (first, others) if node.inputs[0].ndim == 0 else (op.axis, inputs)
            return self._joined(lambda *parts: np.concatenate(parts, int(axis)), *parts)
        if isinstance(op, CAReduce):
            return self._reduced(type(op.scalar_op).__name__.removeprefix("Scalar"), first, op.axis)
        if name in ("Softmax", "LogSoftmax"):
            return self._softmax(first, op.axis, name == "LogSoftmax")
        if isinstance(op, Dot):
            return self._dot(*inputs)
        if isinstance(op, CumOp):
            return self._running(first, op)
        if hasattr(op, "set_instead_of_inc") and not any(isinstance(x, Cells) for x in inputs[2:]):
            return self._assigned(node, first, others[0], inputs[2:])
        return None

    def _both(self, a: Array, b: Array) -> Array:
        if isinstance(a, Cells) and isinstance(b, Cells):
            return self.multiply(a, b)
        return self.select(b, a, 0.0) if isinstance(a, Cells) else self.select(a, b, 0.0)
