"""The observed variables that depend on a chain."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.tensor import TensorVariable

from pymc_hsmm._compat import GATHERS
from pymc_hsmm.families import family_of
from pymc_hsmm.families.base import Family
from pymc_hsmm.symbolic.expressions import made_by, peek, substitute


@dataclass
class Observation:
    """An observed variable, put back together if NaN values made PyMC split it.

    Attributes
    ----------
    name : the name that the user gave it
    values : all its values as floats, with NaN where one is missing
    seen, unseen : the model's variables for the observed and for the missing part
    """

    name: str
    values: np.ndarray
    seen: TensorVariable
    unseen: TensorVariable

    @property
    def wrapped(self) -> bool:
        """Whether PyMC kept the whole distribution, and masks its output."""
        return made_by(self.seen, PartialObservedRV)

    @property
    def separable(self) -> bool:
        """Whether the missing values are independent of the observed ones."""
        return not self.wrapped or self.seen.owner.op.ndim_supp == 0

    @cached_property
    def declared(self) -> TensorVariable:
        """The distribution as the user declared it, before NaN values split it."""
        node = self.seen.owner
        if self.unseen is None or self.wrapped:
            return node.inputs[0] if self.wrapped else self.seen
        n_seen = peek(self.seen.shape[0])
        params = []
        for x in node.op.dist_params(node):
            gathered = made_by(x, GATHERS) and peek(x.shape[0]) == n_seen
            params.append(x.owner.inputs[0] if gathered else x)
        size = self.values.shape[: self.values.ndim - node.op.ndim_supp]
        return node.op.make_node(node.inputs[0], size, *params).outputs[1]

    @property
    def family(self) -> Family:
        return family_of(self.seen.owner.inputs[0] if self.wrapped else self.seen)

    def filled(self) -> np.ndarray:
        """Return the values with some observed value in place of each NaN."""
        present = self.values[~np.isnan(self.values)]
        filler = present[0] if present.size else 1
        return np.where(np.isnan(self.values), filler, self.values).astype(self.seen.dtype)


def read_observation(model: pm.Model, rv: TensorVariable) -> Observation:
    """Describe one of `model.observed_RVs`."""
    data, name = peek(model.rvs_to_values[rv]), rv.name.removesuffix("_observed")
    unseen = model.named_vars.get(f"{name}_unobserved")
    if unseen is None or name == rv.name:
        return Observation(rv.name, data.astype(float), rv, None)
    shape = peek(unseen.shape)
    low, high = (
        peek(substitute([model[name]], {rv: pt.constant(data), unseen: pt.constant(fill)})[0])
        for fill in (np.zeros(shape, unseen.dtype), np.ones(shape, unseen.dtype))
    )
    return Observation(name, np.where(low == high, low, np.nan), rv, unseen)
