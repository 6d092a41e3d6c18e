"""From the posterior of a series to that of a longer one, by importance resampling.

A draw's weight is the density of the new rows given the old. It is worked out on the end of each
sequence alone, given the draw's own path before that, which leaves the weights valid and makes
their cost independent of the series' length. Each chain is resampled by itself and in its order,
so R-hat and the effective sample size go on telling the truth about repeated draws.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.graph.evaluate import TableFunction
from pymc_hsmm.graph.model_logp import Draw
from pymc_hsmm.kernels.dispatch import draw_path
from pymc_hsmm.kernels.entry.paths import PathDraw
from pymc_hsmm.kernels.tables import Tables
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.predict.recent import given_path

SUMMED = 100  # steps before the first new one, whose states are summed out and drawn again
_TYPICAL = 20  # draws whose emissions are averaged, for a fit that was subsampled


class _Sequence(NamedTuple):
    """Its steps in each model; how many are `unchanged`; and how many keep their drawn states."""

    old: range
    new: range
    unchanged: int

    @property
    def is_changed(self) -> bool:
        return self.unchanged < len(self.new)

    @property
    def n_kept(self) -> int:
        return max(self.unchanged - SUMMED, 0) if self.is_changed else self.unchanged


def _spans(lengths: np.ndarray) -> list[range]:
    return [range(end - n, end) for n, end in zip(lengths, lengths.cumsum(), strict=True)]


def _ending(
    kept: np.ndarray,
    seed: int,
    span: range,
    edit: Callable[[Tables], Tables] | None,
    tables: Tables,
) -> PathDraw:
    """Draw the end of a sequence, and score it, given the states that are `kept`."""
    return draw_path(given_path(edit(tables) if edit else tables, span, kept), False, seed)


class Reweighting:
    """Weighs the draws of a fit under a `longer` model with the same parameters and priors."""

    def __init__(self, fit: Fit, longer: ChainModel, unchanged: np.ndarray) -> None:
        self.fit, self.longer = fit, longer
        n_new = len(longer.lengths) - len(fit.lengths)
        old, same = _spans(fit.lengths) + [range(0)] * n_new, [*unchanged, *[0] * n_new]
        self.sequences = list(map(_Sequence, old, _spans(longer.lengths), same))
        self.old_tables, self.new_tables = (
            TableFunction(reading, taped=True) for reading in (fit.reading, longer)
        )
        rate = fit.stat("subsample")
        self.power = 1.0 if rate is None else float(rate.mean() / (2 - rate.mean()))
        if self.power < 1:
            self.new_steps = np.concatenate([x.new[x.unchanged :] for x in self.sequences]).astype(
                int
            )
            each = [self.new_tables(x, 1).emission[:, self.new_steps] for x in fit.draws(_TYPICAL)]
            self.typical = np.mean(each, axis=0)

    def _as_sampled(self, tables: Tables) -> Tables:
        """Let new readings tell no more of the emission parameters than the fitted ones did.

        Subsampling at the rate r widens their posterior as a power r / (2 - r) of the likelihood
        would. The readings still tell the states apart in full, by their typical emissions.
        """
        if self.power == 1:
            return tables
        emission = tables.emission.copy()
        own = emission[:, self.new_steps]
        emission[:, self.new_steps] = self.power * own + (1 - self.power) * self.typical
        return tables._replace(emission=emission)

    def __call__(self, values: Draw, rng: np.random.Generator) -> tuple[float, np.ndarray]:
        """Return the log weight of a draw, and its path over the longer series."""
        path, weight = self.fit.path(values), 0.0
        longer = np.zeros(self.longer.n_steps, "int16")
        for own in self.sequences:
            kept = path[own.old.start : own.old.start + own.n_kept]
            longer[own.new.start : own.new.start + own.n_kept] = kept
            if not own.is_changed:
                continue
            ending = partial(_ending, kept, int(rng.integers(2**32)))
            drawn = self.new_tables.run(partial(ending, own.new, self._as_sampled), values)[0]
            if not drawn.n_stays:
                return -np.inf, longer
            longer[own.new.stop - drawn.path.size : own.new.stop] = drawn.path
            weight += drawn.loglik[0]
            if own.old:
                weight -= self.old_tables.run(partial(ending, own.old, None), values)[0].loglik[0]
        return weight, longer


def resampled(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the (chain, draw) numbers of the draws that are kept, by systematic resampling."""
    n_chains, n_draws = log_weights.shape
    points = (np.arange(n_draws) + rng.random((n_chains, 1))) / n_draws
    edges = softmax(log_weights, axis=1).cumsum(axis=1)
    return np.minimum(list(map(np.searchsorted, edges, points)), n_draws - 1)
