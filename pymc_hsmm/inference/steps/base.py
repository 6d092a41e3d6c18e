"""What the steps share."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.evaluate import Function
from pymc_hsmm.graph.model_logp import Point
from pymc_hsmm.graph.watch import DataWatch
from pymc_hsmm.inference.pymc_internals import (
    BlockedStep,
    ChainSetup,
    Stats,
    get_random_generator,
    get_value_vars_from_user_vars,
)
from pymc_hsmm.inference.steps.divergences import SharesDivergences
from pymc_hsmm.inference.tuning.ladder import Heat
from pymc_hsmm.interrupts import uninterrupted


class ChainStep(SharesDivergences, ChainSetup, BlockedStep):
    """A step that reads the model around one chain.

    It follows `pm.set_data`: values reach its functions by themselves, and it reads the model
    again when a shape changes, or data that its shortcuts rest on.
    """

    heat = Heat()  # of its rung, in a tempered run

    def __init__(
        self,
        vars: Sequence[TensorVariable],
        model: pm.Model | None = None,
        rng: Any = None,
        compile_kwargs: dict[str, Any] | None = None,
        initial_point: Point | None = None,
        blocked: bool = True,
        _reading: ChainModel | None = None,
    ) -> None:
        self.model = pm.modelcontext(model)
        self.vars = get_value_vars_from_user_vars(vars, self.model)
        self.var_names = [value.name for value in self.vars]
        self.rvs = [self.model.values_to_rvs[value] for value in self.vars]
        self.rng = get_random_generator(rng)
        self.compile_kwargs = dict(compile_kwargs or {})
        self.tune = True
        self._build(_reading or self.read())

    def _build(self, reading: ChainModel) -> None:
        self.reading = reading
        self.rests_on = self.prepare()
        self.watch = DataWatch(self.model)

    def read(self) -> ChainModel:
        """Read the chain that this step works with."""
        return ChainModel.around(self.model, self.rvs[0])

    @abstractmethod
    def prepare(self) -> set[Variable]:
        """Build the step from `reading`. Return the variables whose values it takes for fixed."""

    @abstractmethod
    def update(self, point: Point) -> tuple[Point, Stats]:
        """Draw the step's variables."""

    @uninterrupted
    def step(self, point: Point) -> tuple[Point, Stats]:
        if self.watch.changed(self.rests_on):
            self._build(self.read())
        point, stats = self.update(point)
        return point, self.shared_stats(stats)

    def begin_chain(self) -> None:
        self.tune = True

    def settings(self) -> dict[str, Any]:
        """Return the arguments, beyond the variables, that decide the step's draws."""
        return {}

    def seed(self) -> int:
        """Draw a seed for a kernel."""
        return int(self.rng.random() * 2**32)

    def path(self, point: Point) -> np.ndarray:
        """Return the current path, whether it is sampled or observed."""
        if self.reading.observed_path is not None:
            return self.reading.observed_path
        return np.require(point[self.reading.chain.name], "int16", ["C", "W"])

    def function(self, outputs: list[TensorVariable]) -> Callable[[Point], list[np.ndarray]]:
        """Make a function of the point, compiling nothing if the outputs are constant."""
        if self.reading.is_constant(outputs):
            return _Constant(self.reading.peek(outputs))
        return Function(self.reading, outputs, self.compile_kwargs, taped=True)

    def layout_of_path(self) -> list[Variable]:
        """Return the data that `reading` has taken the sequences and an observed path from."""
        observed = self.model.rvs_to_values[self.reading.chain]
        return [self.reading.parts.lengths, observed]


class _Constant:
    def __init__(self, values: list[np.ndarray]) -> None:
        self.values = values

    def __call__(self, point: Point) -> list[np.ndarray]:
        return self.values
