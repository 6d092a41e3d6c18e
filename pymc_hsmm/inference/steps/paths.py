"""What a step that draws the path must see to: a possible start, and all that follows the path."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.evaluate import explain, impossible_steps
from pymc_hsmm.graph.model_logp import Point
from pymc_hsmm.inference.starts.warm_path import neutral_tables, placeholder_path
from pymc_hsmm.inference.steps.imputation import Imputer
from pymc_hsmm.kernels.dispatch import draw_path
from pymc_hsmm.kernels.tables import Tables


class PathWriter:
    """Puts paths into points. `values` are the value variables that it changes."""

    def __init__(self, reading: ChainModel, compile_kwargs: Mapping[str, Any]) -> None:
        self.reading, model = reading, reading.model
        self.values = [model.rvs_to_values[rv] for rv in (reading.chain, *reading.missing)]
        self.impute = Imputer(reading, reading.missing, compile_kwargs)
        self.placeholder = placeholder_path(reading)
        moved = reading.space.moved_by(reading.chain)
        self.bounded = [model.rvs_to_values[rv].name for rv in moved if rv not in reading.missing]

    def make_start_possible(self, point: Point, tables: Tables) -> None:
        """PyMC refuses to start at logp -inf, and a default path knows nothing of the data."""
        reading, path = self.reading, point[self.reading.chain.name]
        impossible = impossible_steps(tables).size
        if 0 < impossible < reading.n_steps:
            raise explain(reading, tables)
        if not impossible and np.isneginf(tables.emission[path, np.arange(path.size)]).any():
            pattern = np.where(np.isneginf(tables.emission), -np.inf, 0.0)
            drawn = draw_path(neutral_tables(reading)._replace(emission=pattern), False, 0)
            if drawn.n_stays == 0:
                raise explain(reading, tables)
            if reading.model.rvs_to_initial_values[reading.chain] is None:
                reading.model.set_initval(reading.chain, drawn.path)
                self.placeholder = drawn.path

    def with_path(self, point: Point, path: np.ndarray, rng: np.random.Generator) -> Point:
        """Move the path, and draw the missing values anew.

        A variable whose bounds follow the path keeps its value, not its transform.
        """
        moved = {self.values[0].name: path}
        if self.bounded:
            space = self.reading.space
            again = space.point(space.draw(point) | moved)
            moved |= {name: again[name] for name in self.bounded}
        return self.impute(point | moved, rng)
