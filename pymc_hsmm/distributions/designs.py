"""Designs inside a graph. Each rides on its own variable, so that copies of a model keep it."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pytensor.compile.sharedvalue import shared_constructor
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.sharedvar import TensorSharedVariable, tensor_constructor

from pymc_hsmm.errors import FitWarning
from pymc_hsmm.spec.design import Design, lagged_design
from pymc_hsmm.symbolic.expressions import stored_value
from pymc_hsmm.timeaxis.clock import Clock, Lengths


class DesignData(TensorSharedVariable):
    """The `pm.Data` of a design."""

    def set_value(self, new_value: Any, borrow: bool = False) -> None:
        if isinstance(new_value, Design):
            self.tag.design = new_value
        super().set_value(np.asarray(new_value), borrow)


@shared_constructor.register(Design)
def _share(design: Design, **options: Any) -> DesignData:
    plain = tensor_constructor(np.asarray(design), **options)
    data = DesignData(plain.type, None, None, container=plain.container, name=plain.name)
    data.tag.design = design
    return data


def mark_designs(outputs: Iterable[Variable]) -> None:
    """Tag the constants that were made from a design; a pickle would forget their `base`."""
    for x in ancestors(list(outputs)):
        for array in (x.data, getattr(x.data, "base", None)) if isinstance(x, Constant) else ():
            if isinstance(array, Design) and array.shape == x.data.shape:
                x.tag.design = array


def design_of(variable: Variable, values: np.ndarray) -> Design | None:
    """Return the design that a variable was made from, unless its `values` have changed since."""
    mark_designs([variable])
    design = getattr(variable.tag, "design", None)
    return design if design is not None and design.describes(values) else None


def designs_in(outputs: Iterable[Variable]) -> dict[Variable, Design]:
    """Return the designs that expressions read."""
    arrays = {x: stored_value(x) for x in ancestors(list(outputs))}
    found = {x: design_of(x, a) for x, a in arrays.items() if a is not None and a.ndim == 2}
    return {x: design for x, design in found.items() if design is not None}


def duration_design(
    covariates: pd.DataFrame | ArrayLike,
    *,
    window: int = 1,
    summary: str | Callable[[np.ndarray], float] | None = None,
    standardize: bool = True,
    intercept: bool = True,
    lengths: Lengths | None = None,
    initial: Any = None,
) -> Design:
    """Build the (time, coef) matrix whose row t governs a stay that starts at step t.

    Row t summarises the covariates up to step t - 1.

    Parameters
    ----------
    covariates : DataFrame or array_like, (time, covariate)
        In their own units, with a row for each step.
    window : int
        How many past steps are summarised; fewer at the start of a sequence.
    summary : "last", "mean", "sum", "min", "max", or a function of a 1-d array
        By default the mean, which for a window of 1 is the last value.
    standardize : bool
        Centre each column and divide it by its sample standard deviation.
    intercept : bool
        Put a column of ones first.
    lengths : sequence of int, optional
        The chain's `lengths`: no row looks back into another sequence.
    initial : array_like or dict, optional
        The summaries for the first row of each sequence, in the covariates' units. By default
        that row's own covariates.

    Returns
    -------
    Design
        A NumPy array with `columns`, `center`, `scale`, `future(covariates)`,
        `transform(covariates)` and `to_frame()`. Give the model this very array, directly or
        through `pm.Data`: it then reports effects and takes new frames in the covariates' own
        units.

    Examples
    --------
    >>> import pandas as pd
    >>> import pymc_hsmm as hsmm
    >>> X = hsmm.duration_design(pd.DataFrame({"wind": [2.0, 4.0, 9.0]}), standardize=False)
    >>> X.to_frame()["wind"].tolist()
    [2.0, 2.0, 4.0]
    """
    design = lagged_design(
        covariates,
        window=window,
        summary=summary,
        standardize=standardize,
        intercept=intercept,
        lengths=lengths,
        initial=initial,
    )
    if isinstance(design.index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        pieces = [len(design)] if lengths is None else lengths
        if fault := Clock.of(design.index, pieces).fault(design.index, pieces):
            message = f"The time steps are not regular: {fault}. Each row is taken as one step."
            warnings.warn(message, FitWarning, stacklevel=2)
    return design
