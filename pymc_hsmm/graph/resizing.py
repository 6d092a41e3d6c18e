"""Rebuild an expression over another number of steps.

The time axis is followed backwards from the expression to its data. A length alone does not mark
that axis: a series may have as many steps as states. What has no time axis keeps its fitted
value, so the mean in `X - X.mean(axis=0)` does not move when rows are added.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc, ARange
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape

from pymc_hsmm._compat import GATHERS
from pymc_hsmm.distributions.chain import parts_of
from pymc_hsmm.distributions.rebuilding import distribution_like
from pymc_hsmm.errors import UnsupportedModelError
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.locality import VIEWS, run
from pymc_hsmm.symbolic.expressions import (
    Typical,
    is_random,
    stored_value,
    substitute,
    value_ancestors,
)

# Takes a stored array, as variable and as (time, ...) values, and returns its new rows.
NewRows = Callable[[TensorVariable, np.ndarray], np.ndarray]
Axes = list[int | None]

_MAX_GUESSES = 200


class Moment(IntEnum):
    """When a covariate acts on a stay: in the order of `Law.split`, and then on where it leads."""

    ENTRY = 0
    DURING = 1
    JUMP = 2


def _unpacked(x: Variable) -> Variable:
    """Write an output of an `OpFromGraph` out in the operations that it holds."""
    op = x.owner.op
    copies = dict(zip(op.inner_inputs, x.owner.inputs, strict=True))
    for node in toposort(op.inner_outputs):
        copy = node.op.make_node(*(copies.get(part, part) for part in node.inputs))
        copies.update(zip(node.outputs, copy.outputs, strict=True))
    return copies.get(op.inner_outputs[x.index], op.inner_outputs[x.index])


class Resizer:
    """Rebuilds expressions of a model's variables for `n_steps` steps.

    Parameters stay themselves. `copies` holds what stands for the chain and the observations.
    """

    def __init__(self, reading: ChainModel, n_steps: int, new_rows: NewRows) -> None:
        self.reading = reading
        self.old = reading.n_steps
        self.new = n_steps
        self.new_rows = new_rows
        self.copies: dict[Variable, Variable] = {}
        self.value = Typical()
        self._done: dict[tuple[Variable, int], Variable] = {}
        model = reading.model
        self._data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        # What is frozen can read the old path's shape at most.
        self._old = self._data | {reading.chain: pt.zeros(self.old, "int16")}

    def shape(self, x: Variable) -> tuple[int, ...]:
        return np.shape(self.value(x)) if isinstance(x.type, pt.TensorType) else ()

    def law_params(self, moment: Moment | None = None) -> tuple[TensorVariable, ...]:
        """Rebuild the parameters of the chain's law of durations, or those of one `moment`."""
        parts = parts_of(self.reading.chain)
        if moment is Moment.JUMP:
            return (self.aligned(parts.P, 0),)
        pairs = list(zip(parts.params, parts.law.time_axes(parts.params), strict=True))
        chosen = pairs if moment is None else parts.law.split(pairs)[moment]
        return tuple(self.aligned(x, axis) for x, axis in chosen)

    def aligned(self, x: Variable, axis: int | None) -> TensorVariable:
        """Rebuild something that broadcasts against a time axis, and so may lack one."""
        timed = axis is not None and axis >= 0 and self.shape(x)[axis] == self.old
        return self(x, axis if timed else None)

    def __call__(self, x: Variable, axis: int | None) -> TensorVariable:
        """Rebuild `x`, whose `axis` runs over time."""
        if axis is None:
            if self._is_timed(x):
                raise UnsupportedModelError(
                    "This model cannot be applied to other time steps: it reads "
                    f"`{self.reading.chain.name}` at a fixed step."
                )
            return substitute([x], self._old)[0]
        if x in self.copies:
            return self.copies[x]
        if (x, axis) not in self._done:
            self._done[x, axis] = self._rebuild(x, axis)
        return self._done[x, axis]

    def _rebuild(self, x: Variable, axis: int) -> TensorVariable:
        if x in self.reading.model.free_RVs:
            if self.shape(x)[axis] == 1:
                return x
            raise UnsupportedModelError(
                f"This model cannot be applied to other time steps: `{x.name}` has a value for "
                "each step."
            )
        if x in self._data or x.owner is None:
            return self._leaf(x, axis)
        if is_random(x):
            return self.distribution(x, axis)
        node, op, first = x.owner, x.owner.op, x.owner.inputs[0]
        if isinstance(op, VIEWS):
            return self(first, axis)
        if isinstance(op, OpFromGraph) and any(
            self.old in getattr(inner.type, "shape", ()) for inner in op.inner_inputs
        ):
            # A packed graph, such as the softmax of PyTensor 3, accepts only the length it knows.
            return self(_unpacked(x), axis)
        if isinstance(op, Elemwise):
            n = self.shape(x)[axis]
            inputs = [self(y, axis if self.shape(y)[axis] == n else None) for y in node.inputs]
        elif isinstance(op, DimShuffle):
            inputs = [self(first, None if op.new_order[axis] == "x" else op.new_order[axis])]
        elif isinstance(op, Alloc):
            own = axis - x.ndim + first.ndim
            timed = own >= 0 and self.shape(first)[own] == self.shape(x)[axis]
            return pt.alloc(self(first, own if timed else None), *self.grown(x, axis))
        elif isinstance(op, Reshape):
            shape = [-1 if i == axis else n for i, n in enumerate(self.shape(x))]
            own = (*self.shape(first), self.old).index(self.old) % first.ndim
            return self(first, own).reshape(shape)
        elif isinstance(op, ARange):
            start, step = (self(part, None) for part in node.inputs[::2])
            return (start + step * pt.arange(self.grown(x, 0)[0])).astype(x.dtype)
        elif (axes := self._tried_axes(x, axis)) is not None:
            inputs = [self(part, own) for part, own in zip(node.inputs, axes, strict=True)]
        else:
            return self.by_length(x)
        return op.make_node(*inputs).outputs[x.index]

    def grown(self, x: Variable, axis: int) -> list[int]:
        """Return the new shape."""
        return [n + (self.new - self.old) * (i == axis) for i, n in enumerate(self.shape(x))]

    def _leaf(self, x: Variable, axis: int) -> TensorVariable:
        values = np.moveaxis(self.value(self._data.get(x, x)), axis, 0)
        if len(values) != self.old:
            name = f"`{x.name}`" if x.name else "an array"
            raise UnsupportedModelError(
                f"This model cannot be applied to other time steps: {name} runs over time, but "
                f"has {len(values)} rows and not {self.old}."
            )
        return self.store(x, np.moveaxis(self.new_rows(x, values), 0, axis))

    def store(self, x: Variable, values: np.ndarray) -> TensorVariable:
        """Return the variable that holds the new values of an array, under its name."""
        return pt.constant(values, name=x.name)

    def distribution(self, rv: TensorVariable, axis: int) -> TensorVariable:
        """Rebuild a distribution, one of whose batch axes is time."""
        node, op = rv.owner, rv.owner.op
        n_batch = rv.ndim - op.ndim_supp
        if axis >= n_batch:
            raise NotImplementedError(f"the steps of `{rv.name}` are not separate")
        cores = dict.fromkeys(node.inputs, 0)
        if op.signature:
            cores = dict(zip(op.dist_params(node), op.ndims_params, strict=True))
        inputs = [
            self.aligned(x, axis - n_batch + x.ndim - cores[x])
            if x in cores and isinstance(x.type, pt.TensorType)
            else x
            for x in node.inputs
        ]
        return distribution_like(rv, inputs, self.grown(rv, axis)[:n_batch])

    def _guesses(self, node: Apply) -> Iterator[Axes]:
        """Yield which axis of each input may be time: the fewest first, then the likeliest."""
        options = [
            (abs(n - self.old), i, axis)
            for i, x in enumerate(node.inputs)
            for axis, n in enumerate(self.shape(x))
            if 2 * n >= self.old
        ]
        for count in range(1, len(node.inputs) + 1):
            for chosen in itertools.combinations(sorted(options), count):
                axes = {i: axis for _, i, axis in chosen}
                if len(axes) == count:
                    yield [axes.get(i) for i in range(len(node.inputs))]

    def _tried_axes(self, x: Variable, axis: int) -> Axes | None:
        """Find the inputs' time axes by trial: with one more row of those, `x` has one more."""
        node, arrays = x.owner, [self.value(part) for part in x.owner.inputs]
        expected = tuple(n + (i == axis) for i, n in enumerate(self.shape(x)))
        for axes in itertools.islice(self._guesses(node), _MAX_GUESSES):
            if any(
                own is None and self._is_timed(part)
                for part, own in zip(node.inputs, axes, strict=True)
            ):
                continue
            longer = [
                a if own is None else np.concatenate([a, np.take(a, [-1], own)], own)
                for a, own in zip(arrays, axes, strict=True)
            ]
            with contextlib.suppress(ValueError, IndexError, AssertionError, TypeError):
                if np.shape(run(node, longer)[x.index]) == expected:
                    return self._with_table(node, axes) if isinstance(node.op, GATHERS) else axes
        return None

    def _is_timed(self, x: Variable) -> bool:
        return self.reading.chain in value_ancestors([x]) and x not in self.reading.parameters

    def _with_table(self, node: Apply, axes: Axes) -> Axes:
        """In `table[arange(n), states]` the table has a time axis too."""
        table, *indices = node.inputs
        for index, axis in zip(indices, axes[1:], strict=True):
            if axis is None or self._is_timed(index) or self.old not in self.shape(table):
                continue
            counts = np.array_equal(np.ravel(self.value(index)), np.arange(self.old))
            if counts and not any(
                x in self.reading.model.data_vars for x in value_ancestors([index])
            ):
                return [self.shape(table).index(self.old), *axes[1:]]
        return axes

    def by_length(self, output: Variable) -> TensorVariable:
        """Behind an operation that defies the trial, take any axis of the old length for time."""
        stops = self.reading.model.basic_RVs
        copies = {
            x: self(x, self.shape(x).index(self.old))
            for x in ancestors([output], stops)
            if (x in stops or stored_value(x) is not None) and self.old in self.shape(x)
        }
        for node in toposort([output], blockers=stops):
            if any(x in copies for x in node.inputs):
                made = node.op.make_node(*(copies.get(x, x) for x in node.inputs))
                copies.update(zip(node.outputs, made.outputs, strict=True))
        return copies.get(output, output)


def covariates_of_likelihood(
    reading: ChainModel, with_indices: bool = False
) -> list[TensorVariable]:
    """Return the stored (time, ...) arrays of floats that the observations' parameters read.

    `with_indices` adds those of whole numbers and truth values, such as each step's group.
    """
    inputs = [x for o in reading.observations for x in o.seen.owner.inputs]
    # An observed `pm.Data` gives its variable a shape, which does not make it a covariate.
    used = value_ancestors(inputs, reading.model.basic_RVs)
    arrays = {x: stored_value(x) for x in ancestors(inputs) if x in used}  # in a fixed order
    return [
        x
        for x, a in arrays.items()
        if a is not None
        and a.shape[:1] == (reading.n_steps,)
        and a.dtype.kind in ("fiub" if with_indices else "f")
        and np.isfinite(a).all()
        and (a != a[0]).any()
    ]


def params_at(reading: ChainModel, moment: Moment | None) -> Sequence[TensorVariable]:
    """Return the chain's parameters that act at one `moment`, or else those of the durations."""
    parts = reading.parts
    return parts.params if moment is None else [*parts.law.split(parts.params), [parts.P]][moment]


def covariates_of_stays(
    reading: ChainModel, moment: Moment | None = None
) -> dict[TensorVariable, np.ndarray]:
    """Return the stored (time, ...) arrays on which stays depend, at any `moment` or at one."""
    found = {}

    def note(x: TensorVariable, values: np.ndarray) -> np.ndarray:
        stored = stored_value(x)
        unit = isinstance(x, Constant) and x.type.broadcastable[0]
        if stored is not None and stored.shape == values.shape and not unit:
            found[x] = stored
        return values

    with contextlib.suppress(UnsupportedModelError):  # a rate with a parameter for each step
        Resizer(reading, reading.n_steps, note).law_params(moment)
        return found
    arrays = {x: stored_value(x) for x in ancestors(params_at(reading, moment))}
    return {x: a for x, a in arrays.items() if a is not None and a.shape[:1] == (reading.n_steps,)}
