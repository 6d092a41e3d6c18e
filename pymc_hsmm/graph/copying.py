"""Carry variables from one model into another. Unlike PyMC's own copies, start values survive."""

from typing import Any

import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_hsmm.symbolic.expressions import substitute


def empty_like(model: pm.Model) -> pm.Model:
    """Return a model with the same dimensions, and no variable."""
    copy = pm.Model(check_bounds=model.check_bounds, model=None)
    copy._coords.update(model.coords)
    copy._dim_lengths.update(model.dim_lengths)
    return copy


def carry(
    x: TensorVariable,
    source: pm.Model,
    target: pm.Model,
    copies: dict[Variable, Variable],
    initval: Any = None,
) -> None:
    """Declare a variable of `source` in `target`, reading the `copies`, and add it to those."""
    name, dims = x.name, source.named_vars_to_dims.get(x.name)
    if x in source.data_vars:
        target.register_data_var(x, dims)
    elif x in source.basic_RVs:
        if x not in copies:  # else it is the other half of a partly observed variable
            node = x.owner.clone_with_new_inputs(substitute(x.owner.inputs, copies))
            copies.update(zip(x.owner.outputs, node.outputs, strict=True))
        if x in source.observed_RVs:
            [observed] = substitute([source.rvs_to_values[x]], copies)
            target.register_rv(copies[x], name, observed=observed, dims=dims)
        else:
            transform = source.rvs_to_transforms[x]
            target.register_rv(
                copies[x], name, dims=dims, default_transform=transform, initval=initval
            )
    else:
        kind = pm.Potential if x in source.potentials else pm.Deterministic
        copies[x] = kind(name, substitute([x], copies)[0].copy(), model=target, dims=dims)
