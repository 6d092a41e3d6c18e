"""Notice `pm.set_data`."""

from collections.abc import Iterable

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.sharedvar import TensorSharedVariable


class DataWatch:
    """Remembers the arrays in a model's `pm.Data` and shared variables. Setting one replaces it."""

    def __init__(self, model: pm.Model) -> None:
        observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
        used = ancestors([*model.named_vars.values(), *model.dim_lengths.values(), *observed])
        self.held = {
            x: x.get_value(borrow=True) for x in used if isinstance(x, TensorSharedVariable)
        }

    def changed(self, among: Iterable[Variable] | None = None) -> bool:
        """Tell whether any array has another shape, or one of those `among` other values."""
        for x, before in self.held.items():
            now = x.get_value(borrow=True)
            if now is before:
                continue
            compared = among is None or x in among
            if now.shape != before.shape or (compared and not np.array_equal(now, before)):
                return True
        return False
