"""The one definition of converged, for `draws="auto"` and for `check`.

Every draw is finite, no continuous parameter stands still in any chain, and every scalar has a
rank-normalised split R-hat of at most 1.01 and a bulk effective sample size of at least 400, as
Vehtari and others (2021) recommend.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_hsmm.distributions.chain import is_chain, parts_of
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.parameters import diagnostics, scalars

MAX_R_HAT = 1.01
MIN_ESS = 400
MIN_DRAWS = 8  # in each chain; fewer cannot be judged


class Convergence(NamedTuple):
    """The largest R-hat and the smallest effective sample size, and the scalars that have them.

    `fault` is a sentence, if the draws are NaN, frozen or too few, whatever those figures say.
    """

    r_hat: float = 1.0
    ess: float = np.inf
    r_hat_of: str = ""
    ess_of: str = ""
    fault: str = ""
    has_nan: bool = False

    @classmethod
    def of(cls, fit: Fit) -> "Convergence":
        """Judge the parameters of a fit, and the Deterministics that are made of them."""
        labels, draws = scalars(fit, derived=True)
        return _judge(labels.index, draws, fit.arrays, fit.reading)

    @classmethod
    def of_arrays(cls, arrays: Mapping[str, np.ndarray], reading: ChainModel) -> "Convergence":
        """Judge the (chain, draw, ...) draws of some variables as they are, without labels."""
        columns = [x.reshape(*x.shape[:2], -1) for x in arrays.values()]
        if not columns:
            return cls()
        names = np.repeat(list(arrays), [x.shape[2] for x in columns])
        return _judge(names.tolist(), np.concatenate(columns, axis=2, dtype=float), arrays, reading)

    @property
    def reached(self) -> bool:
        return not self.fault and self.r_hat <= MAX_R_HAT and self.ess >= MIN_ESS

    def __str__(self) -> str:
        return self.fault.removesuffix(".") or f"R-hat {self.r_hat:.3f}, ESS {self.ess:.0f}"


def _frozen(arrays: Mapping[str, np.ndarray], reading: ChainModel) -> str | None:
    """Name a continuous parameter with a free element that never moves in some chain."""
    chains = [parts_of(rv) for rv in reading.model.basic_RVs if is_chain(rv)]
    probabilities = set(ancestors([x for parts in chains for x in (parts.P, parts.init)]))
    probes = None
    for rv in reading.parameters:
        if rv.name not in arrays or not rv.dtype.startswith("float"):
            continue
        still = np.ptp(draws := arrays[rv.name], axis=1) == 0
        if rv in probabilities:  # of a forbidden jump, or of the only one
            still &= ~np.isin(draws[:, 0], [0, 1])
        if still.any():  # a transform can fix an element too, as on the diagonal of a correlation
            probes = probes or list(reading.space.probes(np.random.default_rng(0)))
            if (still & (np.ptp([x[rv.name] for x in probes], axis=0) > 1e-12)).any():
                return rv.name
    return None


def _judge(
    names: Sequence[str], draws: np.ndarray, arrays: Mapping[str, np.ndarray], reading: ChainModel
) -> Convergence:
    unjudged = Convergence(r_hat=np.inf, ess=0.0)
    for rv in reading.parameters:
        if rv.name in arrays and not np.isfinite(arrays[rv.name]).all():
            fault = f"Some draws of `{rv.name}` are NaN or infinite."
            return unjudged._replace(fault=fault, has_nan=True)
    if draws.shape[1] < MIN_DRAWS and len(names):
        return unjudged._replace(fault="There are too few draws to judge.")
    if name := _frozen(arrays, reading):
        return unjudged._replace(fault=f"`{name}` never moves in one chain or more.")
    found = diagnostics(draws)
    varies = np.flatnonzero(~np.isnan(found["r_hat"]))
    if not varies.size:
        return Convergence()
    r_hat, ess = found["r_hat"][varies], np.nan_to_num(found["ess_bulk"][varies])
    r_hat_of, ess_of = names[varies[r_hat.argmax()]], names[varies[ess.argmin()]]
    return Convergence(float(r_hat.max()), float(ess.min()), r_hat_of, ess_of)
