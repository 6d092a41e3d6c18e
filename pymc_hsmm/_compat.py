"""Everything that differs between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1.x."""

import warnings
from collections.abc import Callable, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile import Mode
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor import subtensor
from pytensor.tensor.rewriting import math as rewrites

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6

QUICK = Mode(linker="py", optimizer="fast_compile")  # for what a `Program` cannot run
if not PYMC_6:  # its logsumexp underflows unless it is rewritten
    QUICK = QUICK.register((in2out(rewrites.local_log_sum_exp), 0.5))


@node_rewriter([pt.add, pt.mul])
def _in_pairs(fgraph: FunctionGraph, node: Apply) -> list[pt.TensorVariable] | None:
    """Interpreted, a sum or product of three arrays is a Python loop, and one of two is NumPy's."""
    if len(node.inputs) < 3:
        return None
    return [reduce(node.op, (x.astype(node.outputs[0].dtype) for x in node.inputs))]


QUICK = QUICK.register((in2out(_in_pairs), 48))

if TYPE_CHECKING:
    from arviz import InferenceData

    Draws: TypeAlias = xr.DataTree | InferenceData  # what `pm.sample` returns
else:  # ArviZ 1 has no InferenceData
    Draws = Any
Seed = int | Sequence[int] | np.random.Generator | None

# The Ops behind `x[index]`.
GATHERS = tuple(
    getattr(subtensor, name)
    for name in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
    if hasattr(subtensor, name)
)
# The Ops behind `x[index].set(values)`.
SCATTERS = tuple(
    getattr(subtensor, name)
    for name in ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
    if hasattr(subtensor, name)
)


def draw_from(
    rv_op: Any, *params: Any, rng: Any, size: Any = None, **named: Any
) -> tuple[Any, Any]:
    """Return the next generator and a symbolic draw."""
    extra = {"return_next_rng": True} if PYMC_6 else {}
    result = rv_op(*params, size=size, rng=rng, **named, **extra)
    return tuple(result if PYMC_6 else result.owner.outputs)


def draw_seed(rng: Any) -> tuple[Any, Any]:
    """Return the next generator and a symbolic seed for a kernel."""
    return draw_from(pt.random.integers, 0, 2**32, rng=rng)


class DifferentiableOp(Op):
    """An Op whose `reverse(inputs, outputs, weights)` gives its vector-Jacobian product."""

    reverse: Callable[..., list[Any]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return self.reverse(inputs, outputs, cotangents)

    def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> list[Any]:
        return self.reverse(inputs, outputs, output_grads)


def group(idata: Draws, name: str = "posterior") -> xr.Dataset:
    """Return one group of an InferenceData or a DataTree."""
    if name not in group_names(idata):
        raise ValueError(f"Expected the result of sampling, with a `{name}` group.")
    found = idata[name]
    return found if isinstance(found, xr.Dataset) else found.to_dataset()


def group_names(idata: Draws) -> list[str]:
    """List the groups of an InferenceData or a DataTree."""
    if hasattr(idata, "children"):
        return list(idata.children)
    return list(idata.groups()) if hasattr(idata, "groups") else []


def with_groups(idata: Draws, **groups: xr.Dataset | None) -> Any:
    """Return a shallow copy of a fit, with some groups added, replaced, or by None removed."""
    merged = {name: group(idata, name) for name in group_names(idata)} | groups
    merged = {name: dataset for name, dataset in merged.items() if dataset is not None}
    if PYMC_6:
        result = xr.DataTree.from_dict(merged)
    else:
        import arviz as az

        result = az.InferenceData(**merged)
    result.attrs = dict(getattr(idata, "attrs", {}))
    return result


def set_group(idata: Draws, name: str, dataset: xr.Dataset) -> None:
    """Add or replace one group in place."""
    if hasattr(idata, "children"):
        idata[name] = dataset
    elif name in idata.groups():
        setattr(idata, name, dataset)
    else:
        idata.add_groups({name: dataset})


def pareto_k(log_weights: np.ndarray) -> float:
    """Return the shape of the tail of importance weights, by ArviZ; infinity if it has none."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            if PYMC_6:
                from arviz_stats.base import array_stats

                return float(array_stats.psislw(-log_weights)[1])  # which takes log-likelihoods
            import arviz as az

            return float(az.psislw(log_weights.copy())[1])
        except ValueError:  # too few different weights
            return np.inf
