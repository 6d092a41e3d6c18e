"""A start must lie within the support of the priors. From outside, most steps never move."""

from collections.abc import Sequence

import numpy as np
from pymc.exceptions import SamplingError

from pymc_hsmm.distributions.chain import is_chain
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.model_logp import Point
from pymc_hsmm.symbolic.expressions import Interpreter


class StartError(SamplingError, ValueError):
    """A start value at which a prior has no density."""


def require_inside_support(reading: ChainModel, points: Sequence[Point]) -> None:
    """Raise, naming the variable, unless each chain's parameters have a finite prior density.

    A path that the data rule out is no obstacle: it is drawn anew in the first iteration.
    """
    model, space = reading.model, reading.space
    of_paths = {x for rv in model.basic_RVs if is_chain(rv) for x in (rv, *reading.children(rv))}
    rvs = [rv for rv in reading.parameters if rv not in of_paths]
    priors = Interpreter([reading.sampled_factors.terms[rv] for rv in rvs])
    for number, start in enumerate(points):
        point = space.typical_point | start
        terms = priors(space.bind(point))
        undefined = [x for x in rvs if not np.isfinite(point[model.rvs_to_values[x].name]).all()]
        impossible = [
            rv for rv, term in zip(rvs, terms, strict=True) if not np.isfinite(term).all()
        ]
        if wrong := undefined or impossible:
            raise StartError(
                f"Chain {number} would start with `{wrong[0].name}` outside the support of its "
                "prior, or on its edge. Give it a value inside, in `initvals`."
            )
