"""Expressions and their gradients at the speed of compiled code, without waiting for a compiler.

A `Tape` walks a graph once, with the shapes that its inputs have and with its data as constants.
What `lowering.py` knows becomes instructions for one kernel that serves all models. Any other
operation is left to PyTensor, between two stretches of instructions.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.math import BetaInc, GammaInc, GammaIncC
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise

from pymc_hsmm._compat import GATHERS
from pymc_hsmm.interrupts import uninterrupted
from pymc_hsmm.kernels import tape as machine
from pymc_hsmm.kernels.support.simd import LANES
from pymc_hsmm.symbolic.assembler import Cells, TapeError
from pymc_hsmm.symbolic.evaluators import evaluator
from pymc_hsmm.symbolic.expressions import Interpreter, leaf_value, made_by
from pymc_hsmm.symbolic.lowering import Lowering
from pymc_hsmm.symbolic.stability import stabilised

_INCOMPLETE = (GammaInc, GammaIncC, BetaInc)
_NONE, _NO_WEIGHTS = np.zeros(0, "int32"), np.zeros(0)


class ByPyTensor:
    """The interface of a `Tape`, for any expressions and the inputs that are `wanted`."""

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        wanted: Sequence[Variable],
        options: Any = None,
    ) -> None:
        self.inputs, self.wanted, self.options = list(inputs), list(wanted), options
        self.outputs = stabilised(outputs)
        self.active = [i for i, x in enumerate(outputs) if wanted and x.dtype.startswith("float")]
        self.function = evaluator(inputs, self.outputs, options)

    @cached_property
    def gradient(self) -> Callable[..., list[np.ndarray]]:
        weights = [self.outputs[i].type() for i in self.active]
        cost = pt.sum(
            [(self.outputs[i] * x).sum() for i, x in zip(self.active, weights, strict=True)]
        )
        slopes = pt.grad(cost, self.wanted, disconnected_inputs="ignore")
        return evaluator([*self.inputs, *weights], slopes, self.options)

    def __call__(self, *arrays: Any) -> list[np.ndarray]:
        self.arrays = [np.asarray(a, x.dtype) for x, a in zip(self.inputs, arrays, strict=True)]
        return self.function(*self.arrays)

    def pull_back(self, weights: Sequence[Any]) -> list[np.ndarray]:
        pairs = zip(self.active, weights, strict=True)
        return self.gradient(
            *self.arrays, *(np.asarray(x, self.outputs[i].dtype) for i, x in pairs)
        )


class _ByDifferences(ByPyTensor):
    """An incomplete gamma or beta function, whose gradient comes from central differences.

    PyTensor's own is a loop that must be compiled, and is far off for a large shape.
    """

    def pull_back(self, weights: Sequence[Any]) -> list[np.ndarray]:
        slopes, node = [], self.outputs[0].owner
        for i in map(self.inputs.index, self.wanted):
            before, x, after = self.arrays[:i], self.arrays[i], self.arrays[i + 1 :]
            is_share = len(node.inputs) == 3 and self.inputs[i] is node.inputs[2]
            nudge = 1e-6 * (np.minimum(x, 1 - x) if is_share else x)
            low, high = (self.function(*before, x + own, *after)[0] for own in (-nudge, nudge))
            with np.errstate(all="ignore"):
                slope = np.where(
                    (weights[0] == 0) | (nudge == 0), 0, weights[0] * (high - low) / (2 * nudge)
                )
            slopes.append(slope.sum(tuple(np.flatnonzero(np.equal(x.shape, 1))), keepdims=True))
        return slopes


class _Call(NamedTuple):
    """An operation that is left to PyTensor, before instruction number `before`."""

    before: int
    function: ByPyTensor
    inputs: list[Cells]
    outputs: list[Cells]


def _keeps_its_shape(node: Apply, inputs: list[Any]) -> bool:
    """Whole numbers that vary may decide a shape, as the stays of a path do."""
    if not all(isinstance(x.type, pt.TensorType) for x in node.outputs):
        return False
    if isinstance(node.op, Elemwise | Blockwise | CheckAndRaise):
        return True
    varying = [x for x, own in zip(node.inputs, inputs, strict=True) if isinstance(own, Cells)]
    whole = [x for x in varying if not x.dtype.startswith("float")]
    if isinstance(node.op, GATHERS) or getattr(node.op, "keeps_shape", False):
        return all(getattr(x, "ndim", 0) > 0 and x.dtype != "bool" for x in whole)
    return not whole and all(x.dtype.startswith("float") for x in node.outputs)


class Tape:
    """A function of arrays shaped like the `examples`, with its gradient in the first `n_wanted`.

    It raises `TapeError` if a shape follows the inputs' values, or if it would fill memory.
    `results` are the outputs as `Cells` or constants, and `active` the places of those that depend
    on the differentiated inputs.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        examples: Sequence[Any],
        n_wanted: int = 0,
    ) -> None:
        self._lowering, self._examples = Lowering(), examples
        self.calls: list[_Call] = []
        self.inputs = [
            self._lowering.new(np.shape(x), i < n_wanted) for i, x in enumerate(examples)
        ]
        self.spans = [
            slice(x.address.flat[0], x.address.flat[-1] + 1) if x.address.size else slice(0)
            for x in self.inputs
        ]
        self.n_wanted, self.dtypes = n_wanted, [x.dtype for x in outputs]
        with np.errstate(all="ignore"):
            results = self._walk(stabilised(outputs), dict(zip(inputs, self.inputs, strict=True)))
        self._assemble()
        self.give(results)
        del self._lowering, self._examples

    def give(self, results: Sequence[Any]) -> None:
        """Return these from now on: the `results`, or parts of them."""
        self.results: list[Any] = [
            x if isinstance(x, Cells) else np.array(x, dtype, order="C")
            for x, dtype in zip(results, self.dtypes, strict=True)
        ]
        varying = [i for i, x in enumerate(results) if isinstance(x, Cells)]
        self.active = [i for i in varying if results[i].active]
        order, end = [*self.active, *(i for i in varying if i not in self.active)], 0
        self.places = []
        for i in order:
            begin, end = end, end + results[i].address.size
            self.places.append((i, slice(begin, end), results[i].shape, self.dtypes[i]))
        self.wanted = np.concatenate(
            [_NONE, *(results[i].address.ravel() for i in order)], dtype="int32"
        )
        self.weighted = self.wanted[: sum(results[i].address.size for i in self.active)]

    def _walk(self, outputs: list[Variable], known: dict[Variable, Any]) -> list[Any]:
        def of(x: Variable) -> Any:
            return known[x] if x in known else leaf_value(x)

        for node in toposort(outputs, blockers=list(known)):
            inputs = list(map(of, node.inputs))
            if not any(isinstance(x, Cells) for x in inputs):
                found = Interpreter.run(node, inputs)
            elif isinstance(node.op, OpFromGraph):
                inner = dict(zip(node.op.inner_inputs, inputs, strict=True))
                found = self._walk(stabilised(node.op.inner_outputs), inner)
            elif len(node.outputs) == 1 and (own := self._lowering.lower(node, inputs)) is not None:
                found = [own if isinstance(own, Cells) else np.asarray(own, node.outputs[0].dtype)]
            else:
                found = self._leave_to_pytensor(node, inputs)
            known.update(zip(node.outputs, found, strict=True))
        return list(map(of, outputs))

    def _leave_to_pytensor(self, node: Apply, inputs: list[Any]) -> list[Cells]:
        if not _keeps_its_shape(node, inputs):
            raise TapeError(f"the shape of {node.op} may vary")
        own, varying = [], []
        for x, value in zip(node.inputs, inputs, strict=True):
            if isinstance(value, Cells):
                own.append(pt.as_tensor(x).type())
                varying.append((own[-1], value))
            else:
                own.append(x.type.make_constant(x.type.filter(value)))
        wanted = [x for x, cells in varying if cells.active]
        kind = _ByDifferences if made_by(node.outputs[0], _INCOMPLETE) else ByPyTensor
        function = kind([x for x, _ in varying], node.op.make_node(*own).outputs, wanted)
        self._assemble()
        self._run(self._examples, _NONE)
        shapes = map(np.shape, function(*(self.memory[cells.address] for _, cells in varying)))
        outputs = [self._lowering.new(x, i in function.active) for i, x in enumerate(shapes)]
        self.calls.append(_Call(len(self.code), function, [x for _, x in varying], outputs))
        return outputs

    def _assemble(self) -> None:
        built = self._lowering
        self.code = np.array(built.code, "int64").reshape(-1, 9)
        self.index = np.concatenate([_NONE, *built.index], dtype="int32")
        self.memory, self.adjoint = np.zeros(built.size + LANES), np.zeros(built.size + LANES)
        for start, values in built.constants:
            self.memory[start : start + values.size] = values

    @uninterrupted
    def _run(self, arrays: Sequence[Any], wanted: np.ndarray) -> np.ndarray:
        memory, done = self.memory, 0
        for span, array in zip(self.spans, arrays, strict=True):
            memory[span] = np.ravel(array)
        for before, function, inputs, outputs in self.calls:
            machine.forward(self.code[done:before], self.index, memory, _NONE)
            found, done = function(*(memory[x.address] for x in inputs)), before
            for cells, array in zip(outputs, found, strict=True):
                if np.shape(array) != cells.shape:
                    raise ValueError(f"The shape of {function.outputs[0]} follows the parameters.")
                memory[cells.address] = array
        return machine.forward(self.code[done:], self.index, memory, wanted)

    def __call__(self, *arrays: Any) -> list[np.ndarray]:
        flat, results = self._run(arrays, self.wanted), self.results.copy()
        for i, span, shape, dtype in self.places:
            results[i] = flat[span].reshape(shape).astype(dtype, copy=False)
        return results

    @uninterrupted
    def pull_back(self, weights: Sequence[Any]) -> list[np.ndarray]:
        """Return the gradient of the last call's `active` outputs, each times its weights."""
        adjoint, state, left = self.adjoint, (self.index, self.memory, self.adjoint), len(self.code)
        seeds = self.weighted, np.concatenate([_NO_WEIGHTS, *weights], axis=None)
        for span in self.spans[: self.n_wanted]:
            adjoint[span] = 0
        for before, function, inputs, outputs in reversed(self.calls):
            machine.backward(self.code[before:left], *state, *seeds)
            left, seeds = before, (_NONE, _NO_WEIGHTS)
            if function.active:
                slopes = function.pull_back([adjoint[outputs[i].address] for i in function.active])
                for cells, slope in zip([x for x in inputs if x.active], slopes, strict=True):
                    np.add.at(adjoint, cells.address, slope)
                for cells in outputs:
                    adjoint[cells.address] = 0
        machine.backward(self.code[:left], *state, *seeds)
        pairs = zip(self.spans[: self.n_wanted], self.inputs, strict=False)
        return [adjoint[span].reshape(x.shape).copy() for span, x in pairs]
