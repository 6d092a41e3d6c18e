"""A ready-made model from a data frame and a formula."""

from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

from pymc_hsmm.models.assembly import model_of
from pymc_hsmm.models.choice import described
from pymc_hsmm.spec import options
from pymc_hsmm.spec.settings import Limits, Settings


def _by_column(emission: Mapping[Any, str]) -> dict[Hashable, str]:
    """Spell out a tuple of columns that share a family."""
    joint = [key for key, family in emission.items() if family == "mvnormal"]
    if len(joint) > 1 and any(isinstance(key, tuple) for key in joint):
        raise ValueError(
            f"All mvnormal columns form one correlated block, so {joint[0]!r} cannot stand apart "
            f"from {joint[1]!r}. Name them in one tuple."
        )
    return {
        column: family
        for key, family in emission.items()
        for column in (key if isinstance(key, tuple) else [key])
    }


def _limits(column: Hashable, given: Any) -> Limits:
    pair = [given, None] if np.ndim(given) == 0 else list(given)
    if len(pair) != 2:
        raise ValueError(f"`censored` needs a lower limit or (lower, upper) for {column!r}.")
    lower, upper = (None if x is None else float(x) for x in pair)
    return lower, upper


def _mask(allowed: ArrayLike) -> tuple[tuple[bool, ...], ...]:
    mask = np.asarray(allowed)
    if mask.ndim != 2 or not np.isin(mask, [0, 1]).all():
        raise ValueError("`allowed_jumps` must be a (state, state) table of True and False.")
    return tuple(map(tuple, mask.astype(bool).tolist()))


def _own(value: Any) -> Any:
    return dict(value) if isinstance(value, Mapping) else value


def _names(given: Any) -> tuple[Any, ...]:
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(dict.fromkeys(sorted(given) if isinstance(given, Set) else given))
    return () if given is None else (given,)


def build_model(
    data: pd.DataFrame,
    y: Hashable | Sequence[Hashable] | None = None,
    duration: str | Mapping[Any, str] = "1",
    n_states: int = 3,
    durations: options.Durations = "negbinomial",
    priors: options.Priors | Mapping[str, Any] = "weak",
    *,
    hazard: str | Mapping[Any, str] | None = None,
    emission: options.Emission | Mapping[Any, options.Emission] = "normal",
    mean: str | Mapping[Any, str] | None = None,
    censored: Mapping[Any, float | Limits] | None = None,
    jumps: str | None = None,
    allowed_jumps: ArrayLike | None = None,
    time: Hashable | None = None,
    sequence: Hashable | list[Hashable] | None = None,
    group: Hashable | None = None,
    known_states: Hashable | None = None,
    state_names: Sequence[Hashable] | None = None,
    standardize: bool = False,
    discount: float = 0.95,
    shift: bool = False,
    left_censored: bool = False,
    right_censored: bool | None = None,
    tied: str | Sequence[str] | None = None,
    transform: str | Sequence[str | None] | Mapping[Any, str | None] | None = None,
) -> pm.Model:
    """Build a plain, editable `pm.Model` with one row of `data` for each step.

    Its variables are `init`, `P`, `beta` (state, coef), `alpha`, `mu`, `sigma2`, `states` and the
    observed `y`; the lagged, standardised design is the `pm.Data` called `X`.

    Parameters
    ----------
    data : DataFrame
        Readings and covariates on a regular grid, as `read_series` gives them.
    y : column name, or list of them
        Several columns are independent given the state, unless "mvnormal". NaN marks a missing
        value. States are ordered by the first. By default the columns that `emission` names.
    duration : str, or dict from state to str
        The covariates of the log duration rate, such as "air_temp * wind + mean(par, 24)". They
        act once, when a stay starts. A state that a dict leaves out has none.
    hazard : str, or dict from state to str, optional
        Covariates that act at every step of a stay, on the log odds that it ends. Adds
        `beta_hazard` (state, hazard_coef), per standard deviation; positive means sooner.
    n_states : int
        1 is the model without regimes, in which only the emissions play a part.
    durations : "negbinomial", "poisson", "geometric" or "gamma"
        The distribution of a stay's length. Only "gamma" can be narrower than the Poisson.
    priors : "weak", "paper" or dict
        Weak priors are scaled to the data. With Poisson stays, "paper" is the paper's model. A
        dict replaces the weak priors that it names, by a `.dist()` or by text such as
        "Normal(0, 5)"; numbers fix the parameter, and NaN among them leaves that element free.
    emission : family, or dict from column to family
        "normal", "student", "ar1", "mvnormal", "lognormal", "gamma", "weibull", "beta",
        "poisson", "negbinomial", those two after ``zero_inflated_``, "bernoulli", "categorical" or
        "vonmises"; the noise models "ar2" to "ar4", any order after ``student_``, and "ar1" or
        "student_ar1" after ``restarting_`` or ``drifting_``; or "auto", which chooses a column's
        noise model by held-out forecasts. With a dict, each column is an observed variable of its
        own name, with parameters such as `<column>_mu`; one that it leaves out is Normal.
    mean : str, or dict from column to str, optional
        Covariates of the emissions' location, on its link scale and from the same row. Adds
        `slope` (state, mean_coef), per standard deviation.
    censored : dict from column to a lower limit or (lower, upper), optional
        A reading at or beyond a detection limit says only that the value lay there or beyond.
    jumps : str, optional
        Covariates of the jumps, as a formula. Adds `gamma` (state, next_state, jump_coef).
    allowed_jumps : (state, state) of bool, optional
        The diagonal is ignored. A state with no allowed jump is absorbing.
    time : column name, optional
        The times, if they are not the index: timestamps, dates, text, periods or numbers.
    sequence : column name or list of them, optional
        Cuts the rows into independent sequences, such as the seasons of each lake.
    group : column name, optional
        Gives each group its own sequences, coefficients `beta_group` and `beta_hazard_group`, and
        means `mu_group`, partially pooled around `beta`, `beta_hazard` and `mu`.
    known_states : column name, optional
        States' names where they are known, missing elsewhere. Numbers from 0 serve too, unless
        the names are other numbers.
    state_names : list, optional
        From the lowest level to the highest, or for equal levels from the steadiest state to the
        most variable. By default the states are numbered.
    standardize : bool
        Fit the `standardized_level` of `y` in each sequence, with `discount` and `shift`.
    discount : float
        As in `standardized_level`.
    shift : bool
        As in `standardized_level`.
    left_censored, right_censored : bool
        As in `SemiMarkovChain`. The last stay is censored except in the paper's model, which
        has no `hazard`.
    tied : list of str, optional
        Parameters that have one value for all states, as in ["sigma2"]. With `mean="C(year)"`,
        ["slope"] gives each year its own baseline.
    transform : "log", "log10", "log1p" or "sqrt", or one for each column as a dict or list
        Fit the readings on that scale, which is then that of the parameters and their priors. New
        rows, `censored` limits, thresholds, forecasts and scores are in the readings' own units.

    Returns
    -------
    pm.Model

    Examples
    --------
    >>> import pymc_hsmm as hsmm
    >>> lake = hsmm.simulate_lake(300, random_seed=0).data  # simulated
    >>> model = hsmm.build_model(lake, y="y", duration="wind_speed", n_states=2)
    >>> model.coords["coef"]
    ('intercept', 'wind_speed')
    """
    if right_censored is None:
        right_censored = options.right_censored_by_default(durations, priors, hazard)
    families = _by_column(emission) if isinstance(emission, Mapping) else emission
    if y is None and not isinstance(families, dict):
        raise TypeError("Name the observed columns, in `y` or as the keys of `emission`.")
    y = list(families) if y is None else y
    columns = tuple(y) if isinstance(y, list | tuple | pd.Index | np.ndarray) else (y,)
    if isinstance(transform, list | tuple):
        if len(transform) != len(columns):
            raise ValueError(f"`transform` needs one name, or one for each of {list(columns)}.")
        transform = dict(zip(columns, transform, strict=True))
    settings = Settings(
        y=columns,
        duration=_own(duration),
        hazard=_own(hazard),
        n_states=n_states,
        durations=durations,
        priors=_own(priors),
        tied=_names(tied),
        emission=families,
        transform=_own(transform),
        mean=_own(mean),
        censored={c: _limits(c, x) for c, x in censored.items()} if censored else None,
        jumps=jumps,
        allowed_jumps=None if allowed_jumps is None else _mask(allowed_jumps),
        time=time,
        sequence=sequence,
        group=group,
        known_states=known_states,
        state_names=None if state_names is None else tuple(state_names),
        standardize=bool(standardize),
        discount=discount,
        shift=bool(shift),
        left_censored=bool(left_censored),
        right_censored=bool(right_censored),
    )
    return model_of(described(data, settings))
