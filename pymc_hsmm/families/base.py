"""What the rest of the package may ask of an emission family."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_hsmm.families.block import Block
from pymc_hsmm.families.memory import Memory


class Family:
    """The answers for any distribution on the real line. A family overrides what differs.

    Attributes
    ----------
    ops : the types of random variable by which it is known in a model, also a hand-written one
    needs : its support in words
    continuous : whether the values have a density, but for any masses at `points`
    coded : whether the values are labels, which the model holds as numbers
    joint : whether its columns always form one variable
    circular : whether the values are angles
    own_gaps : whether it sums NaN out itself, where PyMC would add a variable for them
    with_memory : the advice that gives these readings autoregressive noise, if any does
    """

    ops: tuple[type, ...] = ()
    needs = "numbers"
    continuous = True
    coded = False
    joint = False
    circular = False
    own_gaps = False
    has_location = True
    censorable = True
    with_memory = ""

    @property
    def points(self) -> tuple[float, ...]:
        """The values at which a continuous family can have a mass."""
        return ()

    # Building a model.

    def outside(self, y: np.ndarray) -> np.ndarray:
        """Tell which values the family cannot emit."""
        return np.zeros(y.shape, bool)

    def unforeseen(self, y: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """Tell which later values the model that was built on `fitted` gives no chance."""
        return np.zeros(y.shape, bool)

    def canonical(self, y: np.ndarray) -> np.ndarray:
        """Return the values as the distribution takes them."""
        return y

    def distribution(self, block: Block) -> TensorVariable:
        """Declare the parameters, and return the unnamed distribution of the observations."""
        raise NotImplementedError

    # Starting, and reading a fit.

    def features(self, y: np.ndarray) -> np.ndarray:
        """Turn a column into (time, feature) values that are roughly Normal within a state."""
        return y[:, None]

    def on_a_line(self, y: np.ndarray) -> np.ndarray:
        """Return (time, feature) values in which one state that wanders is an autoregression."""
        return self.features(y)

    def level(self, y: np.ndarray) -> np.ndarray:
        """Return the values by whose mean the states are ordered."""
        return y

    def marginal(self, dist: TensorVariable, y: np.ndarray) -> TensorVariable:
        """Return the law of each value of `y` given the state, without the pull of the last."""
        return dist

    def cdf(self, dist: TensorVariable, value: TensorVariable) -> TensorVariable:
        """Return P(y <= value) for each element given the past, or raise NotImplementedError."""
        if dist.owner.op.ndim_supp:
            raise NotImplementedError
        return pt.exp(pm.logcdf(dist, value, warn_rvs=False))

    # Forecasting.

    def over_steps(
        self,
        dist: TensorVariable,
        resized: Callable[[TensorVariable], TensorVariable],
        shape: tuple[int, ...],
        lengths: np.ndarray,
        n_fitted: int,
    ) -> TensorVariable | None:
        """Rebuild `dist` over sequences of other `lengths`; None if PyMC's own resizing will do.

        `resized` rebuilds one of its parameters, and `n_fitted` counts the fitted sequences.
        """
        return None

    def completed(self, dist: TensorVariable, y: np.ndarray) -> TensorVariable:
        """With `own_gaps`: return `y` with the steps at its end drawn, which are all NaN."""
        return pt.switch(np.isnan(y), dist, y)

    def memory(self, dist: TensorVariable) -> Memory | None:
        """Return None if the state alone decides the law of a step."""
        return None

    def describe(self, draws: np.ndarray, prob: float) -> dict[str, Any]:
        """Summarise (draw, step) forecasts by their `mean`, `median`, `lower` and `upper`."""
        lower, median, upper = np.quantile(draws, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
        return {"mean": draws.mean(axis=0), "median": median, "lower": lower, "upper": upper}
