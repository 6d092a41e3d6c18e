"""A hand-written model over a longer series, complete enough to take the first one's place.

`other_steps` keeps only what a forecast needs. This also keeps the `pm.Data`, the designs, the
dimensions and the Deterministics, so that the result can be sampled, stored and lengthened again.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_hsmm.errors import UnsupportedModelError, warn
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.copying import empty_like
from pymc_hsmm.graph.extension import Extension, Rows, StepLayout
from pymc_hsmm.spec.design import Design
from pymc_hsmm.symbolic.expressions import stored_value


class _Lasting(Extension):
    keeps_censoring = True

    def __init__(
        self,
        reading: ChainModel,
        layout: StepLayout,
        rows: Rows,
        time: pd.Index,
        designs: Mapping[Variable, Design],
    ) -> None:
        super().__init__(reading, layout, rows)
        self.time, self.designs, self.result = time, designs, empty_like(reading.model)
        self.time_dims: set[str] = set()

    def dims(self, name: str, axis: int) -> tuple[str | None, ...] | None:
        """Return the dimensions of a variable, and lengthen the one at its time `axis`."""
        model = self.reading.model
        dims = model.named_vars_to_dims.get(name)
        if dims and axis < len(dims) and (dim := dims[axis]) and dim not in self.time_dims:
            self.time_dims.add(dim)
            del self.result._coords[dim], self.result._dim_lengths[dim]
            labels = None if model.coords[dim] is None else self.time
            self.result.add_coord(dim, labels, length=self.new)
        return dims

    def store(self, x: Variable, values: np.ndarray) -> TensorVariable:
        values = self.designs.get(x, values)
        if x not in self.reading.model.data_vars:
            constant = pt.constant(np.asarray(values), name=x.name)
            constant.tag.design = self.designs.get(x)
            return constant
        if x.name not in self.result.named_vars:
            dims = self.dims(x.name, values.shape.index(self.new))
            pm.Data(x.name, values, dims=dims, model=self.result)
        return self.result[x.name]

    def add_deterministic(self, x: TensorVariable) -> None:
        shape, reading = self.shape(x), self.reading
        over_time = any(y in self.copies or (y, 0) in self._done for y in ancestors([x]))
        dims = reading.model.named_vars_to_dims.get(x.name)
        if over_time and self.old in shape:
            longer, dims = self(x, shape.index(self.old)), self.dims(x.name, shape.index(self.old))
        else:
            longer = self.by_length(x) if reading.reads_path(x) else x
        pm.Deterministic(x.name, longer, dims=dims, model=self.result)

    def add_other_data(self, longer: ChainModel) -> None:
        """Add the `pm.Data` that do not run over time, and those that held the observations."""
        model, values = self.reading.model, {o.name: o.values for o in longer.observations}
        lengths = set(ancestors([self.reading.parts.lengths]))
        for x in (x for x in model.data_vars if x.name not in self.result.named_vars):
            if (name := observed_in(self.reading, x)) is not None:
                self.store(x, values[name]).tag.observes = name
            elif self.old not in np.shape(stored_value(x)) and x not in lengths:
                self.result.register_data_var(x, model.named_vars_to_dims.get(x.name))


def observed_in(reading: ChainModel, data: TensorVariable) -> str | None:
    """Name the observed variable whose values come from a `pm.Data`, if any do."""
    for o in reading.observations:
        if data in ancestors([reading.model.rvs_to_values[o.seen]]):
            return o.name
    return getattr(data.tag, "observes", None)


def longer_model(
    reading: ChainModel,
    layout: StepLayout,
    rows: Rows,
    time: pd.Index,
    designs: Mapping[Variable, Design],
) -> pm.Model:
    """Return the model over the steps of `layout`, with their `time` and the longer `designs`."""
    extension = _Lasting(reading, layout, rows, time, designs)
    longer = extension.build(extension.result, expected=True)
    for x in (x for x in reading.model.deterministics if x.name not in longer.model.named_vars):
        try:
            extension.add_deterministic(x)
        except (UnsupportedModelError, AssertionError, TypeError, IndexError, NotImplementedError):
            warn(
                f"`{x.name}` cannot be extended to more time steps, so it is left out of the "
                "longer model."
            )
    extension.add_other_data(longer)
    return longer.model
