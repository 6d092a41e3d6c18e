"""Prove that an expression is a regression on the parameters, and return its design.

The graph is evaluated on symbols. With the n numbers that a sampler holds called theta, and
u = (1, theta, exp(theta)), every element comes out as a sum of terms `coef * u[first] * u[second]`.
That covers X @ beta, coefficients pooled as beta + spread * z, and rates with a log transform.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Shape, Shape_i

from pymc_hsmm.graph.locality import MOVES, VIEWS, Trace
from pymc_hsmm.symbolic.expressions import made_by, perform

MAX_TERMS = 128
_NONE = np.zeros((), "int32")


class NotARegressionError(ValueError):
    """The message names the operation at which the proof ends."""


class Term(NamedTuple):
    """Arrays that broadcast to the expression's shape."""

    coef: np.ndarray
    first: np.ndarray = _NONE
    second: np.ndarray = _NONE


class _Symbol(NamedTuple):
    """A sum of terms, or with `raised` its exponential."""

    terms: list[Term]
    raised: bool = False


def _product(one: Term, other: Term) -> Term:
    coef = one.coef * other.coef
    for constant, term in [(one, other), (other, one)]:
        if not constant.first.any():
            return term._replace(coef=coef)
    factors = np.sort(np.broadcast_arrays(one.first, one.second, other.first, other.second), axis=0)
    if factors[1].any():
        raise NotARegressionError("a product of three parameters")
    single = factors[2] == 0
    return Term(coef, np.where(single, factors[3], factors[2]), np.where(single, 0, factors[3]))


class _Algebra:
    def __init__(self, n: int, trace: Trace) -> None:
        self.n, self.trace = n, trace
        self.symbols: dict[Variable, _Symbol] = {}

    def terms(self, x: Variable) -> list[Term]:
        if x not in self.symbols:
            return [Term(np.asarray(self.trace.value(x), float))]
        terms, raised = self.symbols[x]
        if not raised:
            return terms
        level = sum((t.coef * (t.first == 0) for t in terms), np.zeros(()))
        moving = [t for t in terms if t.first.any()]
        [(coef, first, second), *others] = moving or [Term(np.ones(()))]
        if others or second.any() or (first > self.n).any() or ((coef != 1) & (first > 0)).any():
            raise NotARegressionError("an exponential inside a sum")
        return [Term(np.exp(level), np.where(first > 0, first + self.n, 0))]

    def is_positive(self, x: Variable) -> bool:
        if x in self.symbols:
            return self.symbols[x].raised
        return bool(np.all(self.trace.value(x) > 0))

    def logarithm(self, x: Variable) -> list[Term]:
        if not self.is_positive(x):
            raise NotARegressionError("the logarithm of a sum")
        if x in self.symbols:
            return self.symbols[x].terms
        return [Term(np.log(np.asarray(self.trace.value(x), float)))]

    def whole(self, x: Variable, term: Term) -> Term:
        return Term(*(np.broadcast_to(part, np.shape(self.trace.value(x))) for part in term))

    def elementwise(self, node: Apply) -> _Symbol:
        op, inputs = node.op.scalar_op, node.inputs
        if isinstance(op, ps.Exp):
            return _Symbol(self.terms(inputs[0]), True)
        if isinstance(op, ps.Log):
            return _Symbol(self.logarithm(inputs[0]))
        if isinstance(op, ps.Identity | ps.Cast | ps.Second) and node.outputs[0].dtype == "float64":
            return self.symbols[inputs[-1]]
        if isinstance(op, ps.Mul) and all(map(self.is_positive, inputs)):
            return _Symbol([t for x in inputs for t in self.logarithm(x)], True)
        sums = list(map(self.terms, inputs))
        if isinstance(op, ps.Neg | ps.Sub):
            sums[-1] = [t._replace(coef=-t.coef) for t in sums[-1]]
        if isinstance(op, ps.Add | ps.Neg | ps.Sub):
            return _Symbol([t for terms in sums for t in terms])
        if isinstance(op, ps.TrueDiv) and inputs[1] not in self.symbols:
            return _Symbol([t._replace(coef=t.coef / sums[1][0].coef) for t in sums[0]])
        if isinstance(op, ps.Mul):
            return _Symbol(reduce(lambda a, b: [_product(s, t) for s in a for t in b], sums))
        raise NotARegressionError(str(op))

    def rearranged(self, node: Apply, sources: Sequence[Variable]) -> _Symbol:
        """Follow an operation that only copies elements of its `sources`."""
        if any(x in self.symbols and x not in sources for x in node.inputs):
            raise NotARegressionError("an index that is a parameter")
        raised = all(map(self.is_positive, sources))
        sums = [self.logarithm(x) if raised else self.terms(x) for x in sources]
        shapes = [np.shape(self.trace.value(x)) for x in sources]
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
        numbers = np.split(np.arange(ends[-1], dtype=float), ends[:-1])
        given = {x: a.reshape(shape) for x, a, shape in zip(sources, numbers, shapes, strict=True)}
        places = perform(node, [given.get(x, self.trace.value(x)) for x in node.inputs])[0]
        places, terms = np.asarray(places).astype(int), []
        for m in range(max(map(len, sums))):
            padded = [own[m] if m < len(own) else Term(np.zeros(())) for own in sums]
            fields = zip(*map(self.whole, sources, padded), strict=True)
            terms.append(Term(*(np.concatenate([a.ravel() for a in f])[places] for f in fields)))
        return _Symbol(terms, raised)

    def sliced(self, x: Variable, length: int, cut: Callable[[Any, int], Any]) -> list[list[Term]]:
        """Return the terms of each of the slices that an operation adds up."""
        if length > MAX_TERMS:
            raise NotARegressionError("a very long sum")
        terms = [self.whole(x, term) for term in self.terms(x)]
        return [[Term(*(cut(a, k) for a in term)) for term in terms] for k in range(length)]

    def apply(self, node: Apply) -> _Symbol:
        op, inputs = getattr(node.op, "core_op", node.op), node.inputs
        if isinstance(node.op, VIEWS):
            return self.symbols[inputs[0]]
        if isinstance(node.op, Elemwise):
            return self.elementwise(node)
        if isinstance(node.op, (*MOVES, Join)):
            floats = [x for x in inputs if getattr(x, "dtype", "").startswith("float")]
            return self.rearranged(node, floats if isinstance(op, Join) else inputs[:1])
        shape = np.shape(self.trace.value(inputs[0]))
        if isinstance(node.op, Sum) and len(op.axis or ()) == 1:
            [axis] = op.axis
            parts = self.sliced(inputs[0], shape[axis], lambda a, k: np.moveaxis(a, axis, 0)[k])
            return _Symbol([term for part in parts for term in part])
        if isinstance(op, Dot) and all(x.ndim >= 2 for x in inputs):
            left = self.sliced(inputs[0], shape[-1], lambda a, k: a[..., :, k, None])
            right = self.sliced(inputs[1], shape[-1], lambda a, k: a[..., None, k, :])
            pairs = zip(left, right, strict=True)
            return _Symbol([_product(s, t) for one, other in pairs for s in one for t in other])
        raise NotARegressionError(str(op))


def regressions(
    outputs: Sequence[TensorVariable],
    values: Mapping[TensorVariable, np.ndarray],
    point: Mapping[TensorVariable, np.ndarray],
) -> list[list[Term]]:
    """Return the terms of each output, at its shape. theta is the `values`, flattened in turn.

    `point` has a value for every input, since some are read for their shape.
    """
    trace = Trace(outputs, point, {})
    algebra, count = _Algebra(sum(a.size for a in values.values()), trace), 1
    for x, array in values.items():
        numbers = np.arange(count, count + array.size, dtype="int32").reshape(array.shape)
        algebra.symbols[x] = _Symbol([Term(np.ones(()), numbers)])
        count += array.size
    for node in trace.nodes:
        sources = node.inputs[:1] if isinstance(node.op, VIEWS) else node.inputs
        if made_by(node.outputs[0], ps.Second):  # as in `zeros_like`, the first gives a shape only
            sources = node.inputs[1:]
        if isinstance(node.op, Shape | Shape_i) or not any(x in algebra.symbols for x in sources):
            continue
        terms, raised = algebra.apply(node)
        if len(terms) > MAX_TERMS:
            raise NotARegressionError("a very long sum")
        kept = [term for term in terms if term.coef.any()]
        algebra.symbols[node.outputs[0]] = _Symbol(kept, raised)
    return [[algebra.whole(x, term) for term in algebra.terms(x)] for x in outputs]
