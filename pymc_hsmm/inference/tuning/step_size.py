"""Step sizes that reach a target acceptance rate."""

from typing import Any

import numpy as np


def adapted(
    step_size: Any, acceptance: Any, target: float, iteration: int, rate: float = 1.0
) -> Any:
    """Return the next step size, by the recursion of Robbins and Monro on its logarithm."""
    return step_size * np.exp(rate * (acceptance - target) / np.sqrt(iteration + 3))
