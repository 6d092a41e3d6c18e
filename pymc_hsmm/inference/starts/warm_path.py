"""A data-driven path to start from.

With equal means and zero coefficients a chain cuts the series into far too many stays, and
keeps them. So the parameters first adapt to a path from a rough, sticky Gaussian model, which
is a random draw and therefore differs between chains.
"""

import itertools

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.optimize import linear_sum_assignment

from pymc_hsmm.graph.chain_model import ChainModel, once_per_reading
from pymc_hsmm.graph.evaluate import absorbing
from pymc_hsmm.graph.resizing import covariates_of_likelihood
from pymc_hsmm.kernels.coarse import Bins, widest
from pymc_hsmm.kernels.dispatch import draw_path
from pymc_hsmm.kernels.entry.paths import PathDraw
from pymc_hsmm.kernels.negbinomial import LOG_MU_LIMIT
from pymc_hsmm.kernels.stays import Stays
from pymc_hsmm.kernels.tables import Tables, as_tables
from pymc_hsmm.screening.autocorrelation import matching_rate, within_stay_correlation
from pymc_hsmm.screening.ordering import state_order
from pymc_hsmm.symbolic.expressions import stored_value

ROUNDS = 12  # of stochastic EM, from each start
RESTARTS = 4  # by level; one more start is by spread
FINAL_ROUNDS = 4  # draws of the path that is returned
FINAL_ALPHA = 4.0  # their stays are negative binomial with this shape


@once_per_reading
def neutral_tables(reading: ChainModel) -> Tables:
    """Return a chain that allows the same paths as the model's, and prefers none strongly."""
    return as_tables(*reading.peek(reading.parts.neutral_tables()))


def any_path(neutral: Tables, rng: np.random.Generator) -> np.ndarray:
    """Draw one of the paths that the model allows."""
    return draw_path(neutral, False, int(rng.integers(2**32))).path


@once_per_reading
def placeholder_path(reading: ChainModel) -> np.ndarray:
    """Return the path that PyMC starts from when the user gives none."""
    if reading.observed_path is not None:
        return np.zeros(0, "int16")
    return draw_path(neutral_tables(reading), False, 0).path


def _sticky_draw(
    rng: np.random.Generator, neutral: Tables, emission: np.ndarray, stay: float, alpha: float = 1.0
) -> PathDraw:
    """Draw a path with stays of this mean, by default geometric, within the zeros of `neutral`."""
    n_states = len(emission)
    cost = np.log(stay) * (neutral.log_pmf.size > 0)  # a neutral table does not charge for a jump
    tables = neutral._replace(
        emission=np.ascontiguousarray(emission + neutral.emission),
        log_jump=neutral.log_jump - np.log(n_states - 1) - cost,
        log_mu=np.where(absorbing(neutral), LOG_MU_LIMIT, np.log(stay))[:, None].copy(),
        log_alpha=np.full(n_states, np.log(alpha)),
    )
    return draw_path(tables, False, int(rng.integers(2**32)))


def _gaussian_table(z: np.ndarray, path: np.ndarray, n_states: int) -> np.ndarray:
    table = np.zeros((n_states, len(z)))
    for column in z.T:
        seen = ~np.isnan(column)
        y = np.where(seen, column, 0)
        count = np.bincount(path, seen, n_states) + 1
        mean = np.bincount(path, y, n_states) / count
        variance = (np.bincount(path, seen * (y - mean[path]) ** 2, n_states) + 1) / count
        table -= (
            0.5 * seen * ((y - mean[:, None]) ** 2 / variance[:, None] + np.log(variance)[:, None])
        )
    return table


def _initial_clusters(rng: np.random.Generator, z: np.ndarray, n: int, even: bool) -> np.ndarray:
    z = np.nan_to_num(z)
    if even:  # equal shares along the main axis
        main = z @ np.linalg.eigh(z.T @ z)[1][:, -1]
        return np.argsort(np.argsort(main, kind="stable")) * n // len(z)
    if len(z) <= n:
        return np.arange(len(z))
    spread = z + 1e-6 * rng.standard_normal(z.shape)  # k-means++ needs distinct points
    return kmeans2(spread, n, iter=1, minit="++", seed=rng)[1].astype(int)


def _cluster(
    rng: np.random.Generator, z: np.ndarray, free: Tables, only: int | None
) -> tuple[np.ndarray, float]:
    """Fit the rough model by stochastic EM. Return its emission table, and its mean stay.

    The best of all restarts wins. If `only` one is run, it is cut short, to stay unlike the others.
    """
    n_states, fits = len(free.emission), []
    unrest = np.log(np.abs(z - np.nanmedian(z, axis=0)) + 1e-9)  # for states that differ in spread
    for restart in range(RESTARTS + 1) if only is None else [only]:
        basis = unrest if restart == RESTARTS else z
        path, stay = _initial_clusters(rng, basis, n_states, restart in (0, RESTARTS)), 20.0
        for left in reversed(range(ROUNDS if only is None else ROUNDS // 4)):
            # The last round takes no bins, so that the fits compare.
            width = widest(Stays.of(path.astype("int16"), free.lengths)) if left else 1
            bins = Bins.of(free.lengths, width)
            table = bins.sums(_gaussian_table(z, path, n_states))
            coarse = free._replace(emission=np.zeros(table.shape), lengths=bins.lengths)
            drawn = _sticky_draw(rng, coarse, table, stay / width)
            path = np.repeat(drawn.path, bins.size)
            stay = len(path) / max(drawn.n_stays, 1)
        fits.append((drawn.loglik.sum(), restart, path, stay))
    _, _, path, stay = max(fits)
    # Correlated noise would pass for short stays, so count the evidence at its real worth.
    rate = matching_rate(within_stay_correlation(z, path, free.lengths), stay)
    table = _gaussian_table(z, path, n_states) * max(rate, 0.25)
    return table[state_order(z.T, path == np.arange(n_states)[:, None])[0]], stay


@once_per_reading
def _features(reading: ChainModel) -> np.ndarray:
    """Return the columns that vary, as their families see them, less what covariates explain."""
    pieces = [o.family.features(y) for o, y in reading.columns()]
    series = np.hstack([np.zeros((reading.n_steps, 0)), *pieces])
    series = series[:, [np.unique(y[~np.isnan(y)]).size > 1 for y in series.T]]
    arrays = [
        stored_value(x).reshape(reading.n_steps, -1) for x in covariates_of_likelihood(reading)
    ]
    X = np.hstack([np.ones((reading.n_steps, 1)), *arrays])
    for y in series.T if arrays else ():
        seen = ~np.isnan(y)
        rest = y - X @ np.linalg.lstsq(X[seen], y[seen])[0]
        if np.nanstd(rest) > 1e-6 * np.nanstd(y):
            y[:] = rest
    return series


def _within_the_jumps(
    rng: np.random.Generator, allowed: Tables, table: np.ndarray, stay: float
) -> np.ndarray:
    """Renumber the clusters, if the forbidden jumps clearly fit another order better."""
    orders = [list(x) for x in itertools.islice(itertools.permutations(range(len(table))), 120)]
    fits = np.array([_sticky_draw(rng, allowed, table[x], stay).loglik.sum() for x in orders])
    return table[orders[np.argmax(fits >= fits.max() - 5)]]


def preferences(emission: np.ndarray) -> np.ndarray:
    """Return a table relative to each step's best state: all zeros, if it tells none apart."""
    least = np.nan_to_num(emission, neginf=np.inf).min(axis=0)
    finite = np.where(np.isfinite(emission), emission, least - 20)
    return np.nan_to_num(finite - finite.max(axis=0), posinf=0, neginf=0)


def tells_states_apart(emission: np.ndarray) -> bool:
    """Tell whether every state emits differently, and none is ruled out anywhere."""
    rows = {(row + 0.0).tobytes() for row in preferences(emission).round(9)}
    return len(rows) == len(emission) and bool(np.isfinite(emission).all())


def warm_path(
    rng: np.random.Generator,
    reading: ChainModel,
    neutral: Tables,
    emission: np.ndarray,
    guide: np.ndarray | None = None,
    restart: int | None = None,
) -> np.ndarray | None:
    """Return a possible path that follows the data, or None if there is nothing to follow.

    The labels follow the path `guide`. Without one, the model's own `emission` table at the start
    decides them if it tells the states apart, through `initvals`, priors or known states.
    Otherwise they rise with the level of the first observed column. With `restart`, up to
    `RESTARTS`, the path follows that one start of the rough model, and not the best.
    """
    n_states, possible = len(emission), np.isfinite(emission)
    if n_states == 1:
        return np.zeros(reading.n_steps, "int16")
    allowed = neutral._replace(emission=np.where(possible, 0.0, -np.inf))
    own, series = preferences(emission), _features(reading)

    if guide is None and tells_states_apart(emission):
        drawn = _sticky_draw(rng, allowed, own, 50.0)
        if drawn.n_stays and (series.size == 0 or np.unique(drawn.path).size == n_states):
            return drawn.path
    if series.size == 0:
        return None
    low, high = np.nanquantile(series, [0.001, 0.999], axis=0)
    clipped = np.where(high > low, np.clip(series, low, high), series)  # outliers get no state
    z = (clipped - np.nanmean(clipped, axis=0)) / np.nanstd(clipped, axis=0)
    free = neutral._replace(
        emission=np.zeros(emission.shape),
        log_init=np.zeros(n_states),
        log_jump=np.where(np.eye(n_states), -np.inf, 0.0)[None],
        log_pmf=np.zeros((0, 0, 0)),
        log_survival=np.zeros((0, 0, 0)),
        right_censored=np.ones((), "int64"),
    )
    table, stay = _cluster(rng, z, free, restart)
    clusters = _sticky_draw(rng, free, table, stay).path
    if guide is not None:
        own = (guide == np.arange(n_states)[:, None]) - 1.0
    agreement = np.array([own[:, clusters == k].sum(axis=1) for k in range(n_states)]).T
    order = linear_sum_assignment(agreement + 1e-6 * np.eye(n_states), maximize=True)[1]
    table = table[order]
    forbidden = np.isneginf(neutral.log_jump).all(axis=0) & ~np.eye(n_states, dtype=bool)
    if forbidden.any() and not own.any():
        table = _within_the_jumps(rng, allowed, table, stay)
    # Geometric stays leave a few spurious short ones, and a Poisson fit would bend to keep them.
    for _ in range(FINAL_ROUNDS):
        drawn = _sticky_draw(rng, allowed, table, stay, FINAL_ALPHA)
        stay = len(drawn.path) / max(drawn.n_stays, 1)
    return drawn.path if drawn.n_stays else None
