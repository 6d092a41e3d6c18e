"""When the current regime will end, and what follows it.

Durations are in steps. `new_data` and `future` are as in `forecast`.
"""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm

from pymc_hsmm._compat import Draws, Seed
from pymc_hsmm.errors import warn
from pymc_hsmm.graph.evaluate import absorbing
from pymc_hsmm.graph.model_logp import Draw
from pymc_hsmm.graph.resizing import Moment
from pymc_hsmm.kernels.dispatch import smooth
from pymc_hsmm.kernels.negbinomial import LEFT_CENSORED, RIGHT_CENSORED
from pymc_hsmm.kernels.tables import NO_SHIFT, Tables, seen_from
from pymc_hsmm.posterior.fit import Fit, interval
from pymc_hsmm.posterior.sequences import about_last_sequence
from pymc_hsmm.posterior.stay_distribution import DurationLaw
from pymc_hsmm.predict.caveats import warn_if_too_narrow
from pymc_hsmm.predict.ensembles import Future, by_member, members_of
from pymc_hsmm.predict.new_steps import Data, looking_ahead

SAMPLES = 20_000  # of the time left, spread over the parameter draws
LONGEST = 2**40  # steps; a stay that outlasts this is reported as endless
_AHEAD, _FURTHEST = 512, 2**17  # steps for which cycles and windows go on: at first, and at most
_NEGLIGIBLE = 0.002  # the chance that the stay outlasts those


def _looks(fit: Fit, new_data: Data | None, data: Data | None) -> Iterator[tuple[Fit, int]]:
    """Carry a fit ever further ahead, each time with its first unobserved step."""
    ahead, reached = _AHEAD, 0
    while ahead <= _FURTHEST:
        longer, now = looking_ahead(fit, new_data, data, ahead)
        if longer.n_steps == reached:  # the calendar ends
            break
        yield longer, now
        ahead, reached = 4 * ahead, longer.n_steps
    warn(
        f"The stay may outlast the {reached - now:,} steps for which the covariates' cycles are "
        "followed. Their last values are held from there, which may distort the answer."
    )


def _n_moving(rows: np.ndarray) -> int:
    """Count the rows up to the first of those that all equal the last."""
    differs = ~np.isclose(rows, rows[-1], rtol=1e-9).reshape(len(rows), -1).all(axis=1)
    return 2 + int(np.flatnonzero(differs).max(initial=-1))


def _settled(tables: Tables, now: int) -> bool:
    """Tell whether the covariates have stopped changing, well before the last step."""
    arrays = [x[now:] for x in (tables.log_jump, tables.shift.T) if len(x) > now]
    return all(_n_moving(x) <= len(x) - min(_AHEAD, len(x)) // 2 for x in arrays)


def _current_stay(fit: Fit, values: Draw, now: int) -> tuple[np.ndarray, Tables]:
    """Return the law of its state and its start within the last sequence, as (state, time)."""
    result, tables = fit.tables.run(lambda t: smooth(seen_from(t, now, now, False)), values)
    if not result.last_stay.any():
        raise fit.tables.explain(tables)
    return result.last_stay, tables


def _log_survival(
    law: DurationLaw,
    values: Draw,
    begin: int | np.ndarray,
    starts: np.ndarray,
    states: np.ndarray,
    d: np.ndarray,
) -> np.ndarray:
    """Return log P(duration >= d) of stays whose `starts` count from a sequence's `begin`."""
    rows, starts, states, d = np.broadcast_arrays(begin + starts, starts, states, d)
    residual = (starts == 0) & bool(law.parts.censoring & LEFT_CENSORED)
    result = np.empty(d.shape)
    for kind in np.unique(residual).tolist():
        own = residual == kind
        result[own] = law.log_survival(values, rows[own], states[own], d[own], kind)
    return result


def draw_time_left(
    law: DurationLaw,
    values: Draw,
    weights: np.ndarray,
    begin: int,
    n: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the current state, its age and its remaining steps, as (3, n).

    `weights` (state, time) is the law of the current stay's start, in a sequence from `begin`.
    """
    picked = rng.choice(weights.size, n, p=weights.ravel() / weights.sum())
    states, starts = np.divmod(picked, weights.shape[1])
    age = weights.shape[1] - starts
    return np.array([states, age, draw_remaining(law, values, begin, starts, states, age, rng)])


def draw_remaining(
    law: DurationLaw,
    values: Draw,
    begin: int | np.ndarray,
    starts: np.ndarray,
    states: np.ndarray,
    age: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw how many more steps each stay lasts. `starts` count from its sequence's `begin`."""
    n, log_survival = age.size, partial(_log_survival, law, values, begin, starts, states)
    level = log_survival(age) - rng.exponential(size=n)

    def lasts(more: np.ndarray) -> np.ndarray:
        return log_survival(age + more) >= level

    low, high = np.zeros(n, int), np.full(n, 64)
    while (open_ended := lasts(high) & (high < LONGEST)).any():
        low, high = np.where(open_ended, high, low), np.where(open_ended, 4 * high, high)
    while (high - low > 1).any():
        middle = (low + high) // 2
        longer = lasts(middle)
        low, high = np.where(longer, middle, low), np.where(longer, high, middle)
    return low


def _draws_of_time_left(
    past: Fit,
    new_data: Data | None,
    future: Data | None,
    draws: list[Draw],
    n: int,
    rng: np.random.Generator,
) -> tuple[Fit, np.ndarray]:
    """Return the fit carried ahead, and n results of `draw_time_left` for each draw."""
    parts = past.reading.parts
    if parts.law.split(parts.params)[Moment.DURING]:
        looks: Iterable[tuple[Fit, int]] = _looks(past, new_data, future)
    elif new_data is None and future is None and parts.censoring & RIGHT_CENSORED:
        looks = [(past, past.n_steps)]
    else:
        looks = [looking_ahead(past, new_data, future, 0)]
    for fit, now in looks:
        law, begin, samples = DurationLaw(fit), fit.n_steps - fit.reading.lengths[-1], []
        for values in draws:
            weights, tables = _current_stay(fit, values, now)
            samples.append(draw_time_left(law, values, weights, begin, n, rng))
        left = np.hstack(samples)[2]
        beyond = (left >= fit.n_steps - now) & (left < LONGEST - 1)
        if beyond.mean() < _NEGLIGIBLE or _settled(tables._replace(log_jump=np.zeros(0)), now):
            break
    return fit, np.hstack(samples)


def time_left(
    idata: Draws,
    model: pm.Model | None = None,
    data: Future = None,
    *,
    future: Future = None,
    new_data: Data | None = None,
    prob: float = 0.9,
    max_draws: int | None = 200,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Predict how many more steps the current state lasts, after the last step of the series.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    data : optional
        Another name for `future`.
    future : DataFrame or dict, or a list of them, optional
        Any number of rows of future covariates, the last of which is then held. They matter only if
        covariates act during a stay. A list is an ensemble, as in `forecast`.
    new_data : DataFrame or dict, optional
        Steps observed since the fit, as in `forecast`.
    prob : float
        The mass of the central intervals.
    max_draws : int or None
        How many posterior draws are used, evenly spaced; None for all.
    random_seed : int or Generator, optional
        Makes the result repeatable.

    Returns
    -------
    DataFrame
        The row "overall" allows for not knowing the state; the others suppose that it is that one.
        Columns: the `probability` of the state, its mean `age`, and the `mean`, `median`, `lower`
        and `upper` of the time left. 0 means that the next step is in another state.

    Examples
    --------
    With `idata` from the example of `sample`:

    >>> left = hsmm.time_left(idata, random_seed=0)
    >>> lower, upper = left.loc["overall", ["lower", "upper"]]
    >>> list(left.index)
    ['overall', 0, 1, 2]
    """
    past, rng = Fit.of(idata, model), np.random.default_rng(random_seed)
    members, draws = members_of(past, future, data), list(past.draws(max_draws))
    n = -(-SAMPLES // (len(draws) * len(members)))
    fit, samples = by_member(_draws_of_time_left(past, new_data, x, draws, n, rng) for x in members)
    state, age, left = np.hstack(samples)
    warn_if_too_narrow(past, of_readings=False)
    rows = {}
    for name, chosen in [
        ("overall", state >= 0),
        *((s, state == j) for j, s in enumerate(fit.states)),
    ]:
        rows[name] = {"probability": chosen.mean()}
        if chosen.any():
            rows[name] |= {"age": age[chosen].mean(), "median": np.median(left[chosen])}
            rows[name] |= interval(left[chosen], prob)
            if left[chosen].max() >= LONGEST - 1:
                endless = [key for key, x in rows[name].items() if x >= LONGEST - 1]
                rows[name] |= dict.fromkeys(["mean", *endless], np.inf)
    columns = ["probability", "age", "mean", "median", "lower", "upper"]
    table = pd.DataFrame(list(rows.values()), pd.Index(rows, name=fit.states.name), columns)
    return about_last_sequence(fit, table)


def _chances_of_next(
    past: Fit, new_data: Data | None, future: Data | None, max_draws: int | None
) -> tuple[Fit, np.ndarray]:
    """Return the fit carried ahead, and the chances as (draw, state)."""
    steady = past.reading.parts.P.type.broadcastable[0]
    for fit, now in (
        [looking_ahead(past, new_data, future, 1)] if steady else _looks(past, new_data, future)
    ):
        law, chances, beyond = DurationLaw(fit), [], []
        for values in fit.draws(max_draws):
            weights, tables = _current_stay(fit, values, now)
            jumps = np.exp(tables.log_jump[-1 if steady else now :])
            alive = _alive(law, values, weights, now, _n_moving(jumps))
            ending = -np.diff(alive, append=0)
            chances.append(np.einsum("jt,tjk->k", ending, jumps[: alive.shape[1]]))
            beyond.append(alive[~absorbing(tables), -1].sum())
        if np.mean(beyond) < _NEGLIGIBLE or _settled(tables._replace(shift=NO_SHIFT), now):
            break
    return fit, np.array(chances)


def next_state(
    idata: Draws,
    model: pm.Model | None = None,
    data: Future = None,
    *,
    future: Future = None,
    new_data: Data | None = None,
    prob: float = 0.9,
    max_draws: int | None = 400,
) -> pd.DataFrame:
    """Return the probability that each state follows the current one: `mean`, `lower`, `upper`.

    A time-varying `P` is taken at the step where the stay ends. Beyond the future covariates
    `future` their last values are held, while cycles and windows go on.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    data : optional
        Another name for `future`.
    future : DataFrame or dict, or a list of them, optional
        Any number of rows of future covariates, as in `forecast`.
    new_data : DataFrame or dict, optional
        Steps observed since the fit, as in `forecast`.
    prob : float
        The mass of the central intervals.
    max_draws : int or None
        How many posterior draws are used, evenly spaced; None for all.

    Returns
    -------
    DataFrame
        A row for each state.

    Examples
    --------
    With `idata` from the example of `sample`:

    >>> chances = hsmm.next_state(idata)["mean"]
    >>> print(f"{chances.sum():.2f}")
    1.00
    """
    past = Fit.of(idata, model)
    members = members_of(past, future, data)
    fit, each = by_member(_chances_of_next(past, new_data, x, max_draws) for x in members)
    chances = np.mean(each, axis=0)
    return about_last_sequence(fit, pd.DataFrame(interval(chances, prob), fit.states))


def _alive(law: DurationLaw, values: Draw, weights: np.ndarray, now: int, n: int) -> np.ndarray:
    """Return the chance of each state's stay lasting to just before each of up to n steps."""
    states, starts = np.nonzero(weights > 1e-9)
    begin, alive = now - weights.shape[1], weights.sum(axis=1, keepdims=True)
    log_survival = partial(_log_survival, law, values, begin, starts[:, None], states[:, None])
    ages = (weights.shape[1] - starts)[:, None]
    while alive.shape[1] < n and alive[:, -1].sum() > 1e-7:
        steps = np.arange(alive.shape[1], min(2 * alive.shape[1] + 64, n))
        log = log_survival(ages + np.r_[0, steps])
        more = np.zeros((len(alive), steps.size))
        np.add.at(more, states, weights[states, starts, None] * np.exp(log[:, 1:] - log[:, :1]))
        alive = np.hstack([alive, more])
    return alive
