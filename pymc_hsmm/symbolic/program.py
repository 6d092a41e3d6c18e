"""PyTensor expressions as a list of NumPy calls, ready in a few milliseconds.

PyTensor takes seconds to compile a graph, and its own Python back end spends far longer on a node
than NumPy does. Only what is numerically unsafe is rewritten here, and equal nodes and constants
are evaluated once.
"""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable

from pymc_hsmm.symbolic.expressions import leaf_value, perform
from pymc_hsmm.symbolic.numpy_calls import Call, numpy_twin
from pymc_hsmm.symbolic.stability import stabilised


def _first_output(node: Apply, *arrays: Any) -> Any:
    return _outputs(node, *arrays)[0]


def _outputs(node: Apply, *arrays: Any) -> list[Any]:
    pairs = zip(node.inputs, arrays, strict=True)
    return perform(node, [np.asarray(a) if hasattr(x.type, "ndim") else a for x, a in pairs])


def _draw(node: Apply, rng: np.random.Generator, size: Any, *params: Any) -> list[Any]:
    """PyTensor would first copy the generator, which takes far longer than a few draws."""
    size = None if size is None else tuple(size)
    return [rng, np.asarray(node.op.rng_fn(rng, *params, size), node.outputs[1].dtype)]


def _item(position: int, values: list[Any]) -> Any:
    return values[position]


def is_plain(outputs: Iterable[Variable]) -> bool:
    """Tell whether a `Program` can run these: it has no loops, and no branches that it skips."""
    ops = [node.op for node in toposort(list(outputs))]
    return all(
        is_plain(op.inner_outputs)
        if isinstance(op, OpFromGraph)
        else type(getattr(op, "scalar_op", op)).__name__ not in ("Scan", "ScalarLoop", "IfElse")
        for op in ops
    )


class Program:
    """Evaluates expressions. Inputs that are not given are read from their shared variable.

    One that `spends` its random generators advances them in place.
    """

    def __init__(self, outputs: Iterable[Variable], spends: bool = False) -> None:
        self.spends = spends
        self.start: list[Any] = []  # by slot: the value of a constant
        self.constants: set[int] = set()
        self.leaves: dict[Variable, int] = {}
        self.steps: list[tuple[Call, list[int], int]] = []
        self._known: dict[Any, int] = {}
        with np.errstate(all="ignore"):
            self.results = self._walk(stabilised(outputs), {})
        del self._known
        needed, last_use = set(self.results), {}
        for step in reversed(self.steps):
            if step[2] in needed:
                last_use[step[2]] = [slot for slot in step[1] if slot not in needed]
                needed.update(step[1])
        self.plan = [(*step, last_use[step[2]]) for step in self.steps if step[2] in needed]
        self.start = [x if slot in needed else None for slot, x in enumerate(self.start)]
        del self.steps

    def _slot(self, value: Any = None, constant: bool = False) -> int:
        self.start.append(value)
        if constant:
            self.constants.add(len(self.start) - 1)
        return len(self.start) - 1

    def _emit(self, key: Any, call: Call, slots: list[int]) -> int:
        if (key := (key, *slots)) not in self._known:
            if self.constants.issuperset(slots):
                self._known[key] = self._slot(call(*(self.start[slot] for slot in slots)), True)
            else:
                self._known[key] = self._slot()
                self.steps.append((call, slots, self._known[key]))
        return self._known[key]

    def _leaf(self, x: Variable) -> int:
        if not isinstance(x, Constant):
            if x not in self.leaves:
                self.leaves[x] = self._slot()
            return self.leaves[x]
        small = isinstance(x.data, np.ndarray) and x.data.size < 8
        key = (x.type, x.data.shape, x.data.tobytes()) if small else x
        if key not in self._known:
            self._known[key] = self._slot(x.data, True)
        return self._known[key]

    def _walk(self, outputs: list[Variable], slots: dict[Variable, int]) -> list[int]:
        def of(x: Variable) -> int:
            return slots[x] if x in slots else self._leaf(x)

        for node in toposort(outputs):
            given = list(map(of, node.inputs))
            if isinstance(node.op, OpFromGraph):
                inner = dict(zip(node.op.inner_inputs, given, strict=True))
                found = self._walk(stabilised(node.op.inner_outputs), inner)
            elif len(node.outputs) > 1:
                call = _draw if isinstance(node.op, RandomVariable) and self.spends else _outputs
                both = self._emit(node, partial(call, node), given)
                found = [self._emit(i, partial(_item, i), [both]) for i in range(len(node.outputs))]
            else:
                found = [self._single(node, given)]
            slots.update(zip(node.outputs, found, strict=True))
        return list(map(of, outputs))

    def _single(self, node: Apply, slots: list[int]) -> int:
        twin = numpy_twin(node)
        if (
            twin is not None
            and isinstance(node.op, Elemwise)
            and node.outputs[0].dtype == "float64"
        ):
            chooses = isinstance(node.op.scalar_op, ps.Switch | ps.Second)
            for i, x in enumerate(node.inputs):
                if x.dtype != "float64" and not (chooses and i == 0):
                    slots[i] = self._emit(float, partial(np.asarray, dtype=float), [slots[i]])
        return self._emit(node.op, twin or partial(_first_output, node), slots)

    def __call__(self, inputs: Mapping[Variable, Any]) -> list[Any]:
        values = self.start.copy()
        for x, slot in self.leaves.items():
            values[slot] = inputs[x] if x in inputs else leaf_value(x)
        with np.errstate(all="ignore"):
            for call, slots, result, done in self.plan:
                values[result] = call(*[values[slot] for slot in slots])
                for slot in done:
                    values[slot] = None
        return [np.array(values[slot]) for slot in self.results]
