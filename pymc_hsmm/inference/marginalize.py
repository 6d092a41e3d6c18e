"""`marginalize`: the model with its chain summed out, and start values for it."""

import pymc as pm

from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.marginal import summed_out
from pymc_hsmm.inference.starts.start_values import start_values


def marginalize(model: pm.Model, *, initvals: bool = True) -> pm.Model:
    """Return a new model in which the chain is summed out exactly.

    Its logp is smooth, so NUTS, `pm.find_MAP` and `pm.sample_smc` apply. Missing observations
    are summed out too, and Deterministics of the path are left out. `recover_states` draws the
    paths afterwards. The two models share their `pm.Data`; after a change of length,
    marginalize again. `sample` and the analysis functions take either model, and heed whatever
    is added to this one.

    Parameters
    ----------
    model : pm.Model
        Any model that `StateStep` takes.
    initvals : bool
        Start the variables that have no `initval` at a fit to a data-driven path. From equal
        means, a sampler cannot tell the states apart.

    Returns
    -------
    pm.Model
        Its free variables are the parameters alone.

    Examples
    --------
    >>> import pymc_hsmm as hsmm
    >>> model = hsmm.build_model(hsmm.simulate_lake(200, random_seed=0).data, y="y")
    >>> "states" in [rv.name for rv in hsmm.marginalize(model).free_RVs]
    False
    """
    reading = ChainModel(model)
    fitted = initvals and reading.observed_path is None
    return summed_out(reading, start_values(reading, [0])[0] if fitted else {})
