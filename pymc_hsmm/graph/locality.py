"""Prove which step of the path each element of an expression depends on.

Every array downstream of the path gets a span: for each element, the first and the last step
that can influence it. Spans follow the structure of the graph, not its values, so a dependence
cannot hide behind a coefficient that happens to be zero. An unknown operation mixes all steps.
"""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc, ExtractDiag, Join, MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_hsmm._compat import GATHERS, SCATTERS
from pymc_hsmm.distributions.entries import Entries
from pymc_hsmm.distributions.ops import score_stays
from pymc_hsmm.symbolic.expressions import leaf_value, perform, stored_value, value_ancestors

NO_STEP = 2**31 - 1  # the first step of an element that depends on none; its last step is -1

VIEWS = (CheckAndRaise, SpecifyShape, TypeCastingOp)
# These copy elements of their first input.
MOVES = (*GATHERS, DimShuffle, Reshape, Alloc, ExtractDiag)
# These put the elements of several inputs into one array.
ASSEMBLIES = (Join, MakeVector, *SCATTERS)

Span = tuple[np.ndarray, np.ndarray]


def run(node: Apply, inputs: list[Any]) -> list[Any]:
    """Apply one node to arrays. Checks pass, since only the structure matters here."""
    return [inputs[0]] if isinstance(node.op, VIEWS) else perform(node, inputs)


def _union(spans: list[Span], shape: tuple[int, ...]) -> Span:
    first, last = np.full(shape, NO_STEP), np.full(shape, -1)
    for low, high in spans:
        first, last = np.minimum(first, low), np.maximum(last, high)
    return first, last


def _along(span: Span, axis: Any, keepdims: bool = True) -> Span:
    return (
        span[0].min(axis, keepdims=keepdims, initial=NO_STEP),
        span[1].max(axis, keepdims=keepdims, initial=-1),
    )


class Trace:
    """The values and spans of everything behind `outputs`, given those of the `inputs`.

    `layout` lists the index arrays that the spans rest on, with their values. `ragged` holds
    what may change its very shape with the path, as `x[states > 0]` does, and all that follows.
    """

    def __init__(
        self,
        outputs: Sequence[Variable],
        inputs: Mapping[Variable, Any],
        spans: dict[Variable, Span],
    ) -> None:
        self.inputs = inputs
        self.sources = list(spans)
        self.nodes = list(toposort(outputs))
        self.values = dict(inputs)
        self.spans = dict(spans)
        self.layout: dict[Variable, np.ndarray] = {}
        self.ragged: set[Variable] = set()
        for node in self.nodes:
            arrays = [self.value(x) for x in node.inputs]
            self.values.update(zip(node.outputs, run(node, arrays), strict=True))
            sources = node.inputs[:1] if isinstance(node.op, VIEWS) else node.inputs
            if not self.ragged.isdisjoint(sources):
                self.ragged.update(node.outputs)
            elif any(x in self.spans for x in sources) and not isinstance(node.op, Shape | Shape_i):
                for output in node.outputs:
                    self.spans[output] = self._span(output)

    def value(self, x: Variable) -> Any:
        if x not in self.values:
            self.values[x] = leaf_value(x)
        return self.values[x]

    def _span_or_none(self, x: Variable) -> Span:
        return self.spans.get(x) or _union([], np.shape(self.value(x)))

    def is_local(self, x: Variable) -> bool:
        """Tell whether each element depends on one step at most."""
        first, last = self._span_or_none(x)
        return x not in self.ragged and not (first < last).any()

    def steps(self, x: Variable) -> np.ndarray:
        """Return the step of each element of a local expression, or -1 where it has none."""
        return np.asarray(self._span_or_none(x)[1])

    def mixer(self, x: Variable) -> str:
        """Name the first operation behind `x` that mixes steps."""
        behind = set(ancestors([x]))
        outputs = (y for node in self.nodes for y in node.outputs if y in behind)
        return str(next(y.owner.op for y in outputs if not self.is_local(y)))

    def _marks_entries(self, node: Apply) -> bool:
        """Whether a stay begins at a step counts as known at that step, like its state."""
        return isinstance(node.op, Entries) and node.inputs[0] in self.sources

    @property
    def reads_entries(self) -> bool:
        return any(map(self._marks_entries, self.nodes))

    def _span(self, output: Variable) -> Span:
        node, shape = output.owner, np.shape(self.value(output))
        op, spans = node.op, [self.spans.get(x) for x in node.inputs]
        present = [span for span in spans if span is not None]
        if isinstance(op, Elemwise) or op == score_stays:
            return _union(present, shape)
        if isinstance(op, VIEWS) or self._marks_entries(node):
            return present[0]
        if isinstance(op, CAReduce):
            return _along(present[0], op.axis, keepdims=False)
        if isinstance(op, CumOp) or type(op).__name__ in ("Softmax", "LogSoftmax"):
            return _union([_along(present[0], op.axis)], shape)  # type: ignore[attr-defined]
        if isinstance(op, Dot) and all(x.ndim == 2 for x in node.inputs):
            return _union([_along(s, 1 - i) for i, s in enumerate(spans) if s is not None], shape)
        if isinstance(op, Blockwise):
            return self._blockwise(node, spans, shape)
        if isinstance(op, MOVES) and not any(spans[1:]) and self._fixed(node.inputs[1:]):
            others = [self.value(x) for x in node.inputs[1:]]
            first, last = (run(node, [bound, *others])[0] for bound in present[0])
            return np.asarray(first), np.asarray(last)
        if isinstance(op, GATHERS) and spans[0] is None and (span := self._lookup(node, shape)):
            return span
        if isinstance(op, Join):
            return self._join(node)
        if isinstance(op, MakeVector):
            first, last = np.transpose([self._span_or_none(x) for x in node.inputs])
            return first, last
        if isinstance(op, OpFromGraph):
            return self._inside(output)
        if not hasattr(output.type, "dtype") or None in getattr(output.type, "shape", ()):
            self.ragged.add(output)
        return _union([_along(span, None, keepdims=False) for span in present], shape)

    def _inside(self, output: Variable) -> Span:
        """Follow the steps through an operation that is itself a graph."""
        op = output.owner.op
        outer = dict(zip(op.inner_inputs, output.owner.inputs, strict=True))
        result = op.inner_outputs[output.index]
        inner = Trace(
            [result],
            {x: self.value(source) for x, source in outer.items()},
            {x: self.spans[source] for x, source in outer.items() if source in self.spans},
        )
        if result in inner.ragged:
            self.ragged.add(output)
        return inner._span_or_none(result)

    def _fixed(self, indices: list[Any]) -> bool:
        """Tell whether indices are free of model variables; note those that data could change."""
        for x in indices:
            sources = value_ancestors([x])
            if not sources.isdisjoint(self.inputs):
                return False
            shared = (s for s in sources if stored_value(s) is not None)
            if getattr(x, "ndim", 0) and any(not isinstance(s, Constant) for s in shared):
                self.layout[x] = self.value(x)
        return True

    def _blockwise(self, node: Apply, spans: list[Any], shape: tuple[int, ...]) -> Span:
        n_batch, merged = node.op.batch_ndim(node), []
        for span in filter(None, spans):
            batch = _along(span, tuple(range(n_batch, span[0].ndim)), keepdims=False)
            padded = batch[0].shape + (1,) * (len(shape) - n_batch)
            merged.append((batch[0].reshape(padded), batch[1].reshape(padded)))
        return _union(merged, shape)

    def _join(self, node: Apply) -> Span:
        pieces = [
            self.spans.get(x) or (_union([], np.shape(self.value(x))) if x.ndim else None)
            for x in node.inputs
        ]
        first, last = (
            run(
                node,
                [p[i] if p else self.value(x) for x, p in zip(node.inputs, pieces, strict=True)],
            )
            for i in (0, 1)
        )
        return first[0].astype(int), last[0].astype(int)

    def _lookup(self, node: Apply, shape: tuple[int, ...]) -> Span | None:
        """Follow an index such as `mu[states]`: find where its axes land in the output."""
        arrays = [self.value(x) for x in node.inputs]
        moving = [i for i, x in enumerate(node.inputs) if x in self.spans]
        if any(getattr(node.inputs[i], "dtype", "bool") == "bool" for i in moving):
            return None
        still = [np.zeros_like(x) if i in moving else x for i, x in enumerate(arrays)]
        for axis in np.flatnonzero(np.equal(arrays[0].shape, 1)):  # a single state, say
            longer = np.repeat(still[0], 2, axis)
            with contextlib.suppress(IndexError):
                if np.shape(run(node, [longer, *still[1:]])[0]) == shape:
                    still[0] = longer
        still[0] = sum(np.indices(still[0].shape, sparse=True))
        origin, spans = run(node, still)[0], []
        for i in moving:
            # Spell each index element's position in binary, since every axis allows 0 and 1.
            position, numbers = np.zeros(shape, int), np.arange(arrays[i].size)
            if numbers.size == 1 and not self._keeps_shape(node, still, i):
                return None
            for bit in range((numbers.size - 1).bit_length()):
                digits = (numbers >> bit & 1).reshape(arrays[i].shape)
                try:
                    moved = run(node, [*still[:i], digits, *still[i + 1 :]])[0]
                except IndexError:
                    return None
                if np.shape(moved) != shape:
                    return None
                position += (moved - origin).astype(int) << bit
            first, last = self.spans[node.inputs[i]]
            spans.append((first.ravel()[position], last.ravel()[position]))
        return _union(spans, shape)

    @staticmethod
    def _keeps_shape(node: Apply, arrays: list[Any], i: int) -> bool:
        """Tell whether input i picks elements, and is not the end of a slice."""
        shapes = set()
        for index in (0, 1, -1):
            with contextlib.suppress(IndexError, ValueError):
                inputs = [*arrays[:i], np.full_like(arrays[i], index), *arrays[i + 1 :]]
                shapes.add(np.shape(run(node, inputs)[0]))
        return len(shapes) == 1

    def widened(self, x: Variable, narrow: TensorVariable) -> TensorVariable:
        """Broadcast a result of `in_state` to the shape of the expression that it stands for."""
        shape = np.shape(self.value(x))
        return pt.alloc(narrow, *shape) if shape and narrow is not x else narrow

    def in_state(
        self, outputs: Sequence[Variable], state: int, entering: bool = False
    ) -> list[TensorVariable]:
        """Rebuild the outputs for a path that never leaves `state`, or is ever `entering` it.

        What no longer varies in time keeps a broadcast axis, so `log(sigma[states])` is one log.
        """
        [path] = self.sources
        small = {path: pt.constant(np.full(1, state, path.dtype))}

        def whole(x: Variable) -> Variable:
            return self.widened(x, small.get(x, x))

        for node in toposort(outputs):
            if not any(x in small for x in node.inputs):
                continue
            op, first = node.op, node.inputs[0]
            narrow = [small.get(x, x) for x in node.inputs]
            shape = np.shape(self.values[node.outputs[0]])
            if isinstance(op, Shape | Shape_i):
                made = [pt.constant(self.values[node.outputs[0]])]
            elif self._marks_entries(node):
                made = [pt.constant(np.full(1, entering))]
            elif isinstance(op, Elemwise | DimShuffle | CheckAndRaise | pt.math.All):
                made = op.make_node(*narrow).outputs
            elif isinstance(op, SpecifyShape | Alloc) and first in self.spans:
                made = [pt.atleast_Nd(narrow[0], n=len(shape))]
            elif isinstance(op, GATHERS) and first in self.spans and all(narrow[0].broadcastable):
                made = [narrow[0].dimshuffle(["x"] * len(shape))]
            elif (
                isinstance(op, GATHERS)
                and first not in self.spans
                and node.outputs[0] in self.spans
            ):
                made = [self._narrow_lookup(node, [whole(first), *narrow[1:]])]
            else:
                made = op.make_node(*map(whole, node.inputs)).outputs
            small.update(zip(node.outputs, made, strict=True))
        return [small.get(x, x) for x in outputs]

    def _narrow_lookup(self, node: Apply, inputs: list[Any]) -> Any:
        arrays = [self.value(x) for x in node.inputs]
        for i, x in enumerate(node.inputs):
            if x in self.spans and x.ndim:
                cut = tuple(slice(1 if flag else None) for flag in inputs[i].broadcastable)
                arrays[i] = arrays[i][cut]
        shape = np.shape(run(node, arrays)[0])
        result = node.op.make_node(*inputs).outputs[0]
        return pt.specify_shape(result, [1 if n == 1 else None for n in shape]) if shape else result
