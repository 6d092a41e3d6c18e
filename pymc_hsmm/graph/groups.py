"""Find the groups of a model, such as lakes or animals, and the effects that belong to each.

A grouping is an array of whole numbers with one for each step, together with the variables that
have a slice for each number. Which those are is found by trial: changing a slice changes the model
at that group's steps, and at no other.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_hsmm.graph.chain_model import ChainModel, once_per_reading
from pymc_hsmm.graph.extension import by_row
from pymc_hsmm.graph.model_logp import Draw
from pymc_hsmm.symbolic.expressions import Interpreter, stored_value, value_ancestors


@dataclass(frozen=True, eq=False)
class Grouping:
    """The groups of one kind.

    Attributes
    ----------
    name, labels : what the user calls the kind, and each group
    index : the number of each step's group
    arrays : the constants and `pm.Data` that hold the `index`
    axes : the variables with a slice for each group, and along which axis
    """

    name: Hashable
    labels: list[Hashable]
    index: np.ndarray
    arrays: list[TensorVariable]
    axes: dict[TensorVariable, int]

    def of_sequences(self, lengths: np.ndarray) -> np.ndarray | None:
        """Return the number of each sequence's group, or None if one passes through several."""
        own = self.index[lengths.cumsum() - 1]
        return own if np.array_equal(np.repeat(own, lengths), self.index) else None


def _indices(reading: ChainModel) -> Iterator[tuple[np.ndarray, list[TensorVariable]]]:
    """Yield each array that could number groups, with the variables that hold it."""
    dists = [reading.chain, *(o.declared for o in reading.observations)]
    inputs = [x for dist in dists for x in dist.owner.inputs]
    used = value_ancestors(inputs, reading.model.basic_RVs)
    found: dict[bytes, tuple[np.ndarray, list[TensorVariable]]] = {}
    for x in (x for x in ancestors(inputs) if x in used):  # in a fixed order
        values = stored_value(x)
        if values is None or values.dtype.kind not in "iu" or values.size != reading.n_steps:
            continue
        index = values.ravel().astype("int64")
        if index.min() >= 0 and 1 < np.unique(index).size <= index.size / 2:
            found.setdefault(index.tobytes(), (index, []))[1].append(x)
    yield from found.values()


def _changed_steps(
    reading: ChainModel, tables: Interpreter, before: list[np.ndarray], draw: Draw
) -> np.ndarray:
    changed = np.zeros(reading.n_steps, bool)
    for old, new in zip(before, tables(reading.bind(draw)), strict=True):
        changed |= ~np.isclose(old, new, 1e-12, 0, equal_nan=True).reshape(len(old), -1).all(axis=1)
    return changed


def _axes(reading: ChainModel, index: np.ndarray) -> dict[TensorVariable, int]:
    rng, tables = np.random.default_rng(0), Interpreter(by_row(reading).values())
    draw, other = (next(reading.space.probes(rng)) for _ in range(2))
    before, commonest, axes = tables(reading.bind(draw)), np.bincount(index).argmax(), {}
    for rv in reading.parameters:
        for axis in np.flatnonzero(np.array(draw[rv.name].shape) > index.max()).tolist():
            moved = np.array(draw[rv.name])
            np.moveaxis(moved, axis, 0)[commonest] = np.take(other[rv.name], commonest, axis)
            with np.errstate(all="ignore"):
                changed = _changed_steps(reading, tables, before, draw | {rv.name: moved})
            if changed.any() and (index[changed] == commonest).all():
                axes[rv] = axis
    return axes


def axes_along(reading: ChainModel, dim: str) -> dict[TensorVariable, int]:
    """Return the parameters that have a named dimension, and where."""
    dims = {
        rv: list(reading.model.named_vars_to_dims.get(rv.name) or ()) for rv in reading.parameters
    }
    return {rv: own.index(dim) for rv, own in dims.items() if dim in own}


@once_per_reading
def find_groupings(reading: ChainModel) -> list[Grouping]:
    """List the groupings. Each is named after its dimension, or else after its `pm.Data`."""
    model, found = reading.model, []
    for index, arrays in _indices(reading):
        if not (axes := _axes(reading, index)):
            continue
        dims = [own[a] for rv, a in axes.items() if (own := model.named_vars_to_dims.get(rv.name))]
        dim = next(filter(None, dims), None)
        rv, axis = next(iter(axes.items()))
        labels = model.coords.get(dim) or range(reading.space.typical[rv.name].shape[axis])
        name = next(filter(None, [dim, *(x.name for x in arrays)]), "group")
        axes |= axes_along(reading, dim) if dim else {}  # a group's variable may feed another
        found.append(Grouping(name, list(labels), index, arrays, axes))
    return found
