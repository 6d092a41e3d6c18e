"""The same model with its chain summed out."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_hsmm.errors import UnsupportedModelError
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.copying import carry, empty_like
from pymc_hsmm.symbolic.expressions import substitute


class _SummedOut(NamedTuple):
    """What the Potential stands for: the variables of these `names` in the `original` model."""

    original: pm.Model
    names: tuple[str, ...]


def summed_out(reading: ChainModel, starts: Mapping[str, Any]) -> pm.Model:
    """Return the model without its chain. `starts` replace the variables' own start values."""
    model = reading.model
    if reading.observed_path is not None:
        raise UnsupportedModelError(f"`{reading.chain.name}` is observed: nothing is hidden.")
    tables = reading.parts.tables(reading.emission)
    if (entry := reading.evidence.entry) is not None:
        tables = tables._replace(log_jump=tables.log_jump + entry.T[:, None])
    loglik = reading.parts.law.kernels.marginal_loglik(*tables)[0]
    loglik = pm.math.switch(reading.parts.valid_probabilities(), loglik, -np.inf)

    marginal, hidden = empty_like(model), []
    copies: dict[Variable, Variable] = {
        rv: model.rvs_to_values[rv] for rv in reading.dependents if rv in model.observed_RVs
    }
    for name, x in _parents_first(model).items():
        initval = starts.get(name, model.rvs_to_initial_values.get(x))
        if x not in reading.dependents and (x in reading.parameters or not reading.reads_path(x)):
            carry(x, model, marginal, copies, initval)
            continue
        hidden.append(name)
        if x in reading.parameters:
            copies[x] = marginal.register_rv(
                _stand_in(reading, x),
                name,
                dims=model.named_vars_to_dims.get(name),
                default_transform=model.rvs_to_transforms[x],
                initval=initval,
            )
    [loglik] = substitute(
        [loglik], {reading.placeholders[x]: copies[x] for x in reading.parameters}
    )
    potential = pm.Potential(f"{reading.chain.name}_summed_out", loglik, model=marginal)
    potential.tag.summed_out = _SummedOut(model, tuple(hidden))  # a copy of the model keeps tags
    return marginal


def _parents_first(model: pm.Model) -> dict[str, TensorVariable]:
    """Order the variables so that each follows those it reads, which a copy does not promise."""
    ordered: dict[str, TensorVariable] = {}

    def add(x: TensorVariable) -> None:
        if x.name not in ordered:
            for parent in _parents(model, x):
                add(parent)
            ordered[x.name] = x

    for x in model.named_vars.values():
        add(x)
    return ordered


def _parents(model: pm.Model, x: TensorVariable) -> list[TensorVariable]:
    named = set(model.named_vars.values())
    inputs = [
        *(x.owner.inputs if x.owner else []),
        *[model.rvs_to_values.get(x)] * (x in model.observed_RVs),
    ]
    return [parent for parent in ancestors(inputs, blockers=named) if parent in named]


def _stand_in(reading: ChainModel, rv: TensorVariable) -> TensorVariable:
    """Replace a latent variable that depends on the path: its density is in the emission table."""
    transform = getattr(reading.model.rvs_to_transforms[rv], "name", None)
    if transform not in (None, "log") or not rv.dtype.startswith("float"):
        raise UnsupportedModelError(
            f"`{rv.name}` depends on the path and is discrete or bounded, so it cannot stay in a "
            "model without the path. Sample the original model with StateStep."
        )
    shape = reading.space.typical[rv.name].shape
    return (pm.Flat if transform is None else pm.HalfFlat).dist(shape=shape)


def with_chain(model: pm.Model) -> pm.Model:
    """Undo `marginalize`, keeping every change made since. Any other model is returned as it is."""
    sums = [x for x in model.potentials if hasattr(x.tag, "summed_out")]
    if not sums:
        return model
    original, hidden = sums[0].tag.summed_out
    for name in hidden:
        if name in model.named_vars and model[name] not in model.free_RVs:
            raise UnsupportedModelError(
                f"`{name}` depends on the path, so change it before `marginalize`, not after."
            )
    result = empty_like(model)
    copies = {original.dim_lengths[dim]: model.dim_lengths[dim] for dim in original.dim_lengths}
    copies = {old: new for old, new in copies.items() if old.owner is None and old is not new}

    def add(name: str) -> None:
        if name in result.named_vars:
            return
        source = original if name in hidden or name not in model.named_vars else model
        x = source[name]
        for parent in _parents(source, x):
            add(parent.name)
            if parent is not result[parent.name]:
                copies[parent] = result[parent.name]
        # The marginal model's own start values are one fit, and chains should start apart.
        owner = original if name in original.named_vars else model
        carry(x, source, result, copies, owner.rvs_to_initial_values.get(owner[name]))

    for name in [*model.named_vars, *hidden]:
        if name != sums[0].name:
            add(name)
    return result
