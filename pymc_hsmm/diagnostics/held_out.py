"""Do the covariates of the stays predict data that they were not fitted to?

The series is cut into blocks at the starts of stays. Each tenth is scored, states summed out, by
stays that were fitted to the rest, with and without the covariates. Emissions and jumps keep their
fitted values. Both rivals have a free shape, so that no covariate gains by widening the stays. They
are gamma if the fitted stays are, and otherwise negative binomial.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pymc_hsmm.graph.evaluate import absorbing
from pymc_hsmm.kernels.coarse import Bins, widest
from pymc_hsmm.kernels.dispatch import draw_path, smooth
from pymc_hsmm.kernels.negbinomial import LEFT_CENSORED, LOG_MU_LIMIT
from pymc_hsmm.kernels.stays import Stays
from pymc_hsmm.kernels.tables import (
    NEGATIVE_BINOMIAL,
    NO_FIRST,
    NO_SHIFT,
    Tables,
    as_tables,
    at_steps,
)
from pymc_hsmm.posterior.covariates import Covariates
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.stay_distribution import DurationLaw
from pymc_hsmm.posterior.verdict import Verdict

FOLDS, BLOCKS, LEAST_STAYS = 10, 20, 10
KEPT_VARIANCE = 0.97  # of each covariate, when very long stays are taken in bins
STANDARD_ERRORS = 1.65  # that a gain must reach
_OVERLAP = 5  # steps of the next stay, which show that a block's last one has ended
_FREE, _AT_ENTRY, _DURING = 2.0, 0.25, 0.5  # prior sds; wider ones overfit a season's few stays


class Gain(NamedTuple):
    """Of the held-out log score, with its standard error across blocks."""

    total: float
    error: float


class _Terms(NamedTuple):
    """Standardised `rows` (term, time), and each one's prior sd in each state; 0 leaves it out."""

    rows: np.ndarray
    sd: np.ndarray

    @classmethod
    def of(cls, covariates: Covariates, sd: float) -> "_Terms":
        rows = covariates.values
        rows = (rows - rows.mean(axis=1, keepdims=True)) / rows.std(axis=1, keepdims=True)
        return cls(rows, sd * covariates.acts.T)

    def binned(self, bins: Bins) -> "_Terms":
        return self._replace(rows=bins.means(self.rows))

    def beside(self, other: "_Terms") -> "_Terms":
        return _Terms(np.vstack([self.rows, other.rows]), np.hstack([self.sd, other.sd]))


class _Rival:
    """Stays over some blocks, as a function of (state, term) weights. The first is log `alpha`."""

    def __init__(
        self, tables: Tables, blocks: list[np.ndarray], entry: _Terms, during: _Terms
    ) -> None:
        steps = np.concatenate(blocks)
        self.tables = at_steps(tables, steps, list(map(len, blocks)))
        self.entry, self.during = entry.rows[:, steps], during.rows[:, steps]
        if len(self.entry) == 1:  # the intercept, which spares the kernels a law for each step
            self.entry = self.entry[:, :1]
        self.sd = np.hstack([np.full((len(entry.sd), 1), _FREE), entry.sd, during.sd])
        self.sd *= ~absorbing(tables)[:, None]

    def at(self, weights: np.ndarray) -> Tables:
        log_alpha, entry, during = np.split(weights, [1, 1 + len(self.entry)], axis=1)
        changed = self.tables._replace(
            log_mu=self.tables.log_mu + entry @ self.entry,
            log_alpha=self.tables.log_alpha + log_alpha[:, 0],
            shift=during @ self.during if during.size else NO_SHIFT,
        )
        return as_tables(*changed)

    def fitted(self, start: np.ndarray, n_stays: float) -> np.ndarray:
        """Return the posterior mode, climbing in units of its rough standard deviations."""
        units = np.minimum(self.sd, n_stays**-0.5)
        units[:, 0] *= 2
        precision = np.where(self.sd, self.sd, np.inf) ** -2.0

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            weights = start + units * x.reshape(units.shape)
            found = smooth(self.at(weights), True)
            slopes = [found.log_alpha[:, None], found.log_mu @ self.entry.T]
            slopes += [found.shift @ self.during.T] if len(self.during) else []
            logp = found.loglik.sum() - (precision * weights**2).sum() / 2
            if not np.isfinite(logp):
                return 1e30, 0 * x
            return -logp, (units * (precision * weights - np.hstack(slopes))).ravel()

        options = {"maxfun": 30, "gtol": 0.1, "ftol": 1e-12}
        bounds = [(-6 * n_stays**0.5, 6 * n_stays**0.5)] * units.size
        best = minimize(
            loss, 0 * units.ravel(), (), "L-BFGS-B", True, bounds=bounds, options=options
        )
        return start + units * best.x.reshape(units.shape)


def _widened(weights: np.ndarray, tables: Tables, n_terms: np.ndarray, n: np.ndarray) -> np.ndarray:
    """A fit of `n` stays in a state understates their variance, and its weights err too.

    Akaike's final prediction error allows for both, as a posterior predictive would.
    """
    noise = np.exp(-tables.log_mu[:, 0] - weights[:, 1])
    spread = np.exp(-tables.log_alpha - weights[:, 0])
    factor = (n + n_terms + 1) / np.maximum(n - n_terms, n / 4 + 1)
    noise *= tables.family == NEGATIVE_BINOMIAL  # the Poisson part of the variance
    log_alpha = -np.log(spread + np.maximum(factor - 1, 0) * (spread + noise))
    return np.column_stack([log_alpha - tables.log_alpha, weights[:, 1:]])


def _plain(fit: Fit) -> Tables:
    """Return the tables of a typical draw, with stays of each state's mean length."""
    draws = list(fit.draws(8))
    values = draws[np.argsort([fit.loglik(x).sum() for x in draws])[len(draws) // 2]]
    drawn, tables = fit.decode(values, 0)
    stays, n = fit.stays(drawn.path), fit.n_states
    means = (np.bincount(stays.state, stays.length, n) + 1) / (
        np.bincount(stays.state, None, n) + 1
    )
    changed = tables._replace(
        log_init=np.full(n, -np.log(n)),
        log_mu=np.where(absorbing(tables), LOG_MU_LIMIT, np.log(means))[:, None],
        log_alpha=np.ones(n),
        log_pmf=np.zeros((0, 0, 0)),
        log_survival=np.zeros((0, 0, 0)),
        first=NO_FIRST,
        right_censored=1,
        shift=NO_SHIFT,
    )
    return as_tables(*changed)


def _coarsened(tables: Tables, path: np.ndarray, covariates: np.ndarray) -> tuple[Tables, Bins]:
    """Take the widest bins that keep the stays, the standardised covariates and a path.

    A bin is scored by its steps in the state of its first: a blend could pass for a third state.
    """
    width = widest(Stays.of(path, tables.lengths))
    while width > 1:
        bins = Bins.of(tables.lengths, width)
        kept = bins.means(covariates) ** 2 @ bins.size / bins.size.sum()
        if kept.min() > KEPT_VARIANCE:
            alike = path == np.repeat(path[bins.first], bins.size)
            coarse = at_steps(tables, bins.first, bins.lengths)._replace(
                emission=bins.sums(np.where(alike, tables.emission, 0)),
                log_mu=tables.log_mu - np.log(width) * ~absorbing(tables)[:, None],
            )
            if draw_path(coarse, False, 0).n_stays:
                return coarse, bins
        width //= 2
    return tables, Bins.of(tables.lengths, 1)


def _blocks(stays: Stays, lengths: np.ndarray) -> list[list[np.ndarray]]:
    """Share the stays out in order. A block holds the steps of a piece of each of its sequences."""
    ends, stops = lengths.cumsum(), stays.start + stays.length
    sequence = np.searchsorted(ends, stays.start, side="right")
    beyond = np.where(np.isin(stops, ends), 0, np.minimum(np.roll(stays.length, -1), _OVERLAP))
    blocks = []
    for own in np.array_split(np.arange(stops.size), min(BLOCKS, stops.size)):
        pieces = np.split(own, 1 + np.flatnonzero(np.diff(sequence[own])))
        blocks.append([np.arange(stays.start[x[0]], (stops + beyond)[x[-1]]) for x in pieces])
    return blocks


def _intercepts(fit: Fit) -> _Terms:
    rows, sds = [np.ones(fit.n_steps)], [_FREE]
    if fit.description is not None and len(fit.description.groups) > 1:
        numbers = fit.description.group_numbers(fit.description.frame)
        rows += [1.0 * (numbers == k) for k in np.unique(numbers)]
        sds += [2 * _AT_ENTRY] * (len(rows) - 1)
    return _Terms(np.array(rows), np.tile(sds, (fit.n_states, 1)))


def held_out_gain(law: DurationLaw) -> Gain | None:
    """Return what the covariates gain, or None if there are too few stays to hold some out."""
    fit, tables = law.fit, _plain(law.fit)
    drawn, observed = draw_path(tables, False, 0), fit.reading.observed_path
    if drawn.n_stays == 0:
        return None
    path = drawn.path if observed is None else observed
    entry, during = _Terms.of(law.entry, _AT_ENTRY), _Terms.of(law.during, _DURING)
    tables, bins = _coarsened(tables, path, np.vstack([entry.rows, during.rows]))
    base, entry, during = (x.binned(bins) for x in (_intercepts(fit), entry, during))
    path = path[bins.first]
    stays = Stays.of(path, bins.lengths, fit.reading.parts.censoring)
    stays = stays.where(stays.censoring & LEFT_CENSORED == 0)  # a covariate could spot those
    if stays.start.size < LEAST_STAYS:
        return None
    if observed is not None:
        known = np.where(path == np.arange(fit.n_states)[:, None], 0.0, -np.inf)
        tables = tables._replace(emission=known)
    blocks, n_stays = _blocks(stays, bins.lengths), stays.start.size / fit.n_states
    rivals = [
        (base, _Terms(during.rows[:0], during.sd[:, :0])),
        (base.beside(entry), during),
    ]
    gains = np.zeros(len(blocks))
    counts = np.bincount(stays.state, None, fit.n_states) * (1 - 1 / FOLDS)
    for held in np.array_split(np.arange(len(blocks)), FOLDS):
        rest = [piece for k, block in enumerate(blocks) if k not in held for piece in block]
        pieces, weights = [piece for k in held for piece in blocks[k]], np.zeros((fit.n_states, 0))
        owners = np.repeat(held, [len(blocks[k]) for k in held])
        for sign, terms in zip((-1, 1), rivals, strict=True):
            rival = _Rival(tables, rest, *terms)
            start = np.pad(weights, ((0, 0), (0, rival.sd.shape[1] - weights.shape[1])))
            weights = rival.fitted(start, n_stays)
            wider = _widened(weights, tables, (terms[0].sd > 0).sum(axis=1), counts)
            scores = draw_path(_Rival(tables, pieces, *terms).at(wider), False, 0).loglik
            np.add.at(gains, owners, sign * scores)
    return Gain(gains.sum(), gains.std(ddof=1) * np.sqrt(gains.size))


def covariates(fit: Fit) -> Verdict:
    """Judge the covariates of the stays together, at entry and during the stay."""
    law = DurationLaw(fit)
    if fit.n_states == 1 or not any(x.acts.any() for x in (law.entry, law.during)):
        return Verdict(None, "No covariates of the stays were found, so none were judged.")
    remedy = "Do not report their effects as findings, even where an interval excludes zero. "
    hazard = "`hazard_shift`" if fit.description is None else "`hazard`"
    remedy += (
        "Try fewer covariates."
        if law.during.acts.any()
        else f"Try fewer covariates, or {hazard} for those that act during a stay."
    )
    if (gain := held_out_gain(law)) is None:
        text = f"The covariates cannot be tested on held-out data: that needs {LEAST_STAYS} stays."
        return Verdict(
            False,
            text,
            "Do not report their effects as findings. Pool several series to get more stays.",
        )
    figure = f"the log score changes by {gain.total:+.1f} ± {gain.error:.1f}"
    if gain.total > STANDARD_ERRORS * gain.error:
        return Verdict(True, f"The covariates improve predictions of held-out data: {figure}.")
    text = f"The covariates do not clearly improve predictions of held-out data: {figure}."
    return Verdict(False, text, remedy)
