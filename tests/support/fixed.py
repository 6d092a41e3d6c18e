"""A two-state chain whose parameters are all fixed, and fits that therefore hold none."""

import numpy as np
import xarray as xr

from oracles import Reference, zero_truncated
from pymc_hsmm._compat import with_groups

CHAIN = {"init": [0.3, 0.7], "beta": [[0.5], [1.0]], "alpha": [2.0, 4.0], "P": 1 - np.eye(2)}


def no_parameters(draws):
    unused = xr.DataArray(np.zeros((1, draws)), {"chain": [0], "draw": range(draws)})
    return with_groups(None, posterior=unused.to_dataset(name="unused"))


NOTHING = no_parameters(1)


def reference(table):
    law = zero_truncated(np.exp([0.5, 1.0]), CHAIN["alpha"])
    return Reference(table, CHAIN["init"], CHAIN["P"], law, support=300)
