"""A chain's durations as a regression for the kernels: its design, priors and blocks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pymc.distributions.continuous import FlatRV
from pymc.distributions.transforms import log as log_transform
from pytensor.tensor import TensorVariable
from pytensor.tensor.random import basic as laws
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pymc_hsmm.distributions.laws.formula import FormulaLaw
from pymc_hsmm.distributions.laws.shifted import ShiftedLaw
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.conjugacy import prior_parameters, refusal
from pymc_hsmm.graph.polynomial import NotARegressionError, Term, regressions
from pymc_hsmm.kernels.newton import Blocks
from pymc_hsmm.kernels.regression import Predictor
from pymc_hsmm.symbolic.expressions import made_by, value_ancestors

STEP = "DurationStep"
MAX_BLOCK = 64  # beyond this, NUTS does better than Newton's proposals
_WORTH_MERGING = 20  # stays


class StayDesign(NamedTuple):
    """`predictors` are log mu, log alpha and any shift. theta is the `start` of its `values`."""

    predictors: list[Predictor]
    values: list[TensorVariable]
    start: list[np.ndarray]
    family: int

    @property
    def size(self) -> int:
        return sum(x.size for x in self.start)

    def element(self, index: np.ndarray) -> np.ndarray:
        """Return the place in theta behind each index of u, or -1 for its constant."""
        return np.where(index > self.size, index - self.size, index) - 1


def prior_of(reading: ChainModel, rv: TensorVariable) -> list[TensorVariable | float]:
    """Return the rows of `Regression.prior`, on the sampler's scale, or raise."""
    transform = reading.model.rvs_to_transforms[rv]
    logged = transform is log_transform
    known: tuple[type, ...] = (laws.NormalRV, FlatRV) if transform is None else ()
    if logged:
        known = (
            laws.LogNormalRV,
            laws.HalfNormalRV,
            laws.GammaRV,
            laws.ExponentialRV,
            laws.InvGammaRV,
        )
    if not known or not made_by(rv, known):
        reason = "its prior is not Normal, LogNormal, HalfNormal, Gamma, Exponential or "
        raise refusal(STEP, rv, reason + "InverseGamma, under the default transform")
    params = [x.astype("float64") for x in prior_parameters(reading, rv)]
    if made_by(rv, FlatRV):
        return [0.0] * 5
    if made_by(rv, laws.HalfNormalRV):
        return [0.0, 0.0, 1.0, 0.5 / params[1] ** 2, 2.0]
    if made_by(rv, laws.GammaRV | laws.ExponentialRV):
        return [0.0, 0.0, params[0] if params[1:] else 1.0, 1 / params[-1], 1.0]
    if made_by(rv, laws.InvGammaRV):
        return [0.0, 0.0, -params[0], params[1], -1.0]
    return [1 / params[1] ** 2, params[0], 0.0, 0.0, 0.0]


def _predictor(terms: list[Term], n_states: int) -> Predictor:
    def stacked(arrays: list[np.ndarray]) -> np.ndarray:
        if all((x == x[:1]).all() for x in arrays):
            arrays = [x[:1] for x in arrays]
        return np.stack([np.broadcast_to(x, (len(x), n_states)) for x in arrays], axis=-1)

    terms = terms or [Term(*np.zeros((3, 1, 1)))]
    indices = stacked([x for term in terms for x in (term.first, term.second)]).astype("int32")
    arrays = stacked([term.coef for term in terms]), indices[..., ::2], indices[..., 1::2]
    return Predictor(*(np.array(x, order="C") for x in arrays))


def design_of(reading: ChainModel, rvs: Sequence[TensorVariable]) -> StayDesign:
    """Put the variables first in theta, or raise unless they feed such a regression alone."""
    model, parts = reading.model, reading.parts
    law = parts.law.base if isinstance(parts.law, ShiftedLaw) else parts.law
    if not isinstance(law, FormulaLaw):
        raise refusal(
            STEP, rvs[0], "the stays are not Poisson, negative binomial, geometric or gamma"
        )
    of_stays, of_jumps = value_ancestors(parts.params), value_ancestors([parts.P, parts.init])
    for rv in rvs:
        others = [x.name for x in reading.children(rv) if x is not reading.chain]
        if others or reading.placeholders[rv] in of_jumps:
            raise refusal(STEP, rv, f"it is also used by `{(*others, 'P')[0]}`")
        if reading.placeholders[rv] not in of_stays:
            raise refusal(STEP, rv, "the durations do not depend on it")
    outputs = model.replace_rvs_by_values(reading.in_model(parts.params))
    point = reading.space.bind(reading.space.point({}))
    used = value_ancestors(outputs)
    values = [model.rvs_to_values[rv] for rv in rvs]
    values += [x for x in point if x in used and x not in values]
    if whole := [x.name for x in values if x.dtype != "float64"]:
        raise refusal(STEP, rvs[0], f"the durations depend on `{whole[0]}`, which is not float64")
    try:
        found = regressions(outputs, {x: point[x] for x in values}, point)
    except NotARegressionError as error:
        reason = f"the logs of `mu` and `alpha`, or `hazard_shift`, are not linear ({error})"
        raise refusal(STEP, rvs[0], reason) from None
    predictors = [_predictor(terms, reading.n_states) for terms in found]
    return StayDesign(predictors, values, [point[x] for x in values], law.family)


def _uses(design: StayDesign, lengths: np.ndarray) -> np.ndarray:
    """List each (sequence and state, element of theta, role) once.

    The role is 0 alone in a term, 1 as the first of two factors and 2 as the second.
    """
    sequence, found = np.repeat(np.arange(lengths.size), lengths), []
    for p in design.predictors:
        n_states = p.coef.shape[1]
        changes = np.diff(sequence, prepend=-1) > 0
        if len(p.first) > 1:
            changes[1:] |= ((p.first[1:] != p.first[:-1]) | (p.second[1:] != p.second[:-1])).any(
                axis=(1, 2)
            )
        steps = np.flatnonzero(changes)
        first, second = (x[np.minimum(steps, len(x) - 1)] for x in (p.first, p.second))
        cell = (sequence[steps, None] * n_states + np.arange(n_states))[..., None]
        for index, role in [(first, second > 0), (second, 2)]:
            columns = np.broadcast_arrays(cell, design.element(index), role)
            found.append(np.stack(columns, axis=-1).reshape(-1, 3))
    uses = np.unique(np.concatenate(found), axis=0)
    return uses[uses[:, 1] >= 0]


def blocks_of(design: StayDesign, n_own: int, lengths: np.ndarray) -> Blocks:
    """Cut the first `n_own` elements into blocks that are independent within each of three rounds.

    Shared coefficients, the groups' own offsets and their spreads take a round each.
    """
    uses, n_states = _uses(design, lengths), design.predictors[0].coef.shape[1]
    uses = uses[uses[:, 1] < n_own]
    rounds, n_cells = np.zeros(n_own, int), lengths.size * n_states
    np.maximum.at(rounds, uses[:, 1], uses[:, 2])
    element = uses[:, 1]
    place = rounds[element] * n_cells + uses[:, 0]
    n_nodes = n_own + 3 * n_cells
    links = coo_array((np.ones(len(uses)), (element, n_own + place)), (n_nodes, n_nodes))
    _, block = np.unique(
        connected_components(links, directed=False)[1][:n_own], return_inverse=True
    )
    owners = np.full(3 * n_cells, -1)
    owners[place] = block[element]
    ends = np.r_[0, np.bincount(block).cumsum()]
    return Blocks(np.argsort(block, kind="stable"), ends, owners.reshape(3, -1, n_states))


def first_rows_alike(design: StayDesign, lengths: np.ndarray) -> np.ndarray | None:
    """Return for each step the first of its run of steps with one law, if such runs are long."""
    changes = np.zeros(lengths.sum(), bool)
    changes[lengths.cumsum() - lengths] = True
    for rows in (x for predictor in design.predictors for x in predictor if len(x) > 1):
        changes[1:] |= (rows[1:] != rows[:-1]).any(axis=(1, 2))
    return np.flatnonzero(changes)[changes.cumsum() - 1] if changes.mean() < 0.1 else None


def counted(stays: np.ndarray, first_alike: np.ndarray | None) -> np.ndarray:
    """Add a row of counts to those of `find_stays`, merging the stays that must score alike."""
    counts = np.ones(stays.shape[1], int)
    if first_alike is not None and counts.size > _WORTH_MERGING:
        start, state, length, _, censoring = stays
        key = (
            (first_alike[start] * (first_alike.size + 1) + length) * (state.max() + 1) + state
        ) * 4
        _, first, counts = np.unique(key + censoring, return_index=True, return_counts=True)
        stays = stays[:, first]
    return np.ascontiguousarray(np.concatenate([stays, counts[None]]))
