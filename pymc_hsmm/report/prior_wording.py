"""A prior, written so that a reader could declare it again."""

import numpy as np
import pymc as pm
from pymc.distributions.censored import CensoredRV
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_hsmm.report.wording import listed, number
from pymc_hsmm.symbolic.expressions import peek

_MOST_VALUES = 12  # of one parameter of a prior; of more, only the range is given
# The parameters of each Op, where those are not PyMC's own or a reader could mistake them.
_PARAMETERS = {
    "normal": ["mean", "sd"],
    "halfnormal": ["lower end", "scale"],
    "lognormal": ["mean of log", "sd of log"],
    "gamma": ["shape", "scale"],
    "invgamma": ["shape", "scale"],
    "exponential": ["mean"],
    "studentt": ["degrees of freedom", "location", "scale"],
    "t": ["degrees of freedom", "location", "scale"],
}


def law_name(rv: TensorVariable) -> str:
    """Name a variable's distribution."""
    op = rv.owner.op
    if isinstance(op, CensoredRV):
        return f"censored {law_name(rv.owner.inputs[0])}"
    return str(getattr(op, "_print_name", [type(op).__name__])[0])


def _value(model: pm.Model, x: TensorVariable) -> str:
    parents = [y.name for y in ancestors([x], model.basic_RVs) if y in model.basic_RVs]
    if parents:
        while x.owner is not None and x.name is None and type(x.owner.op).__name__ == "DimShuffle":
            x = x.owner.inputs[0]
        return x.name if x.name in parents else f"a function of {listed(parents)}"
    values = np.squeeze(peek(x)).astype(float)
    while values.ndim and (values == values[:1]).all():
        values = values[0]
    if values.size > _MOST_VALUES:
        return f"from {number(values.min())} to {number(values.max())}"
    texts = [number(value).replace(",", "") for value in values.ravel()]
    return f"[{', '.join(texts)}]" if values.ndim else texts[0]


def _law(model: pm.Model, rv: TensorVariable) -> str:
    op, name = rv.owner.op, law_name(rv)
    given = rv.owner.inputs[2:] if isinstance(op, TruncatedRV) else op.dist_params(rv.owner)
    params = [x for x in given if hasattr(x, "dtype")]
    if op.name == "variance":
        floor = f" above {_value(model, params[1])}" * bool(peek(params[1]).any())
        return f"InverseGamma(shape 0.5, scale {_value(model, params[0])}){floor}"
    if name == "JumpMatrix":
        fixed = set(ancestors(params)).isdisjoint(model.free_RVs)
        weights = {*peek(params[0]).ravel().tolist()} - {0} if fixed else set()
        value = number(weights.pop()) if len(weights) == 1 else _value(model, params[0])
        return f"Dirichlet({value}) in each row, over the possible jumps"
    ends = ""
    if isinstance(op, TruncatedRV):
        *params, lower, upper = params
        ends, op = f" between {_value(model, lower)} and {_value(model, upper)}", op.base_rv_op
        name = op._print_name[0]
    values = [_value(model, x) for x in params]
    if len(labels := _PARAMETERS.get(op.name, [])) == len(values):
        values = [f"{label} {value}" for label, value in zip(labels, values, strict=True)]
    return f"{name}({', '.join(x for x in values if x != 'lower end 0')}){ends}"


def prior_in_words(model: pm.Model, rv: TensorVariable) -> str:
    """Write a parameter and its prior, as in "mu ~ Normal(mean 0, sd 5)"."""
    try:
        law = _law(model, rv)
    except (
        AttributeError,
        TypeError,
        ValueError,
        IndexError,
        NotImplementedError,
    ):  # a user's own distribution
        law = law_name(rv)
    ordered = "ordered" in str(getattr(model.rvs_to_transforms[rv], "name", ""))
    return f"{rv.name} ~ {law}" + ", in rising order" * ordered
