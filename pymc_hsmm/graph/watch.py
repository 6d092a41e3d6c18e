"""Notice `pm.set_data`."""

from collections.abc import Iterable

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable


class DataWatch:
    """Remembers the arrays that a model's `pm.Data` hold. Setting data replaces an array."""

    def __init__(self, model: pm.Model) -> None:
        shared = [*model.data_vars, *model.dim_lengths.values()]
        self.held = {x: x.get_value(borrow=True) for x in shared if isinstance(x, SharedVariable)}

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
